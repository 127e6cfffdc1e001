use super::*;

fn number(text: &str) -> Decimal {
    Decimal::parse(text).unwrap()
}

fn shown(number: Decimal) -> String {
    Decimal128::from(number).to_string()
}

#[test]
fn an_exact_result_keeps_the_preferred_exponent() {
    assert_eq!(shown(number("1.50").plus(number("1"))), "2.50");
    assert_eq!(shown(number("1.00").divided_by(number("4"))), "0.25");
    assert_eq!(shown(number("100.00").sqrt()), "10.0");
    assert_eq!(shown(Decimal::from_f64_long(2.5)), "2.5");
    assert_eq!(shown(Decimal::from_f64_short(2.5)), "2.50000000000000");
}

#[test]
fn an_inexact_result_rounds_half_to_even() {
    assert_eq!(
        shown(number("2").divided_by(number("3"))),
        "0.6666666666666666666666666666666667"
    );
    assert_eq!(shown(number("2.5").with_places(0, Rounding::HalfEven)), "2");
    assert_eq!(shown(number("-2.5").with_places(0, Rounding::Down)), "-3");
}

#[test]
fn text_out_of_range_is_no_number() {
    for text in [
        "1e9999",
        "1e-9999",
        "",
        ".",
        "1e",
        " 1",
        "1e99999999999999999999",
    ] {
        assert!(Decimal::parse(text).is_none(), "{text}");
    }
}
