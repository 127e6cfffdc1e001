//! Input that is too deep or too large is refused by name.

use coconut::bson::doc;
use coconut::limits::MAX_DEPTH;

use super::*;

fn nested_bson(levels: usize) -> Vec<u8> {
    let opening = (1..levels)
        .rev()
        .flat_map(|inside| [&(5 + 8 * inside as i32).to_le_bytes()[..], b"\x03a\0"].concat());
    opening.chain([5, 0, 0, 0]).chain(vec![0; levels]).collect()
}

#[test]
fn every_format_stops_at_the_same_depth() {
    let json = |levels: usize| {
        format!(
            "{}{{$numberLong: '1'}}{}",
            "{a: ".repeat(levels),
            "}".repeat(levels)
        )
        .into_bytes()
    };
    let yaml = |levels: usize| {
        format!("a: {}1{}", "[".repeat(levels - 1), "]".repeat(levels - 1)).into_bytes()
    };
    let csv = |levels: usize| format!("b,{}a\n1,2\n", "a.".repeat(levels - 1)).into_bytes();
    for input in [
        &json as &dyn Fn(usize) -> Vec<u8>,
        &yaml,
        &csv,
        &nested_bson,
    ] {
        assert_eq!(documents(input(MAX_DEPTH)).len(), 1);
        assert_says(
            first_error(input(MAX_DEPTH + 1), ReadOptions::new()),
            "more than 100 levels deep",
        );
        assert!(outcomes(input(20_000), ReadOptions::new())[0].is_err());
    }
}

#[test]
fn the_codec_stops_there_too() {
    let deepest = Codec::new()
        .decode_as::<Document>(&nested_bson(MAX_DEPTH))
        .unwrap();
    assert_says(
        Codec::new().encode(&doc! { "a": deepest }).unwrap_err(),
        "levels deep",
    );
    for opening in ["[", "Code(", "-a(", "{$code: '', $scope: "] {
        assert_says(
            Codec::new()
                .parse_json(&opening.repeat(50_000), JsonSyntax::Lenient)
                .unwrap_err(),
            "levels deep",
        );
    }
}

#[test]
fn yaml_aliases_work_but_cannot_multiply_without_end() {
    assert_eq!(
        documents("- &a {n: 1}\n- {<<: *a, m: 2}\n")[1],
        doc! { "n": 1, "m": 2 }
    );
    let levels: String = (1..12)
        .map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9)))
        .collect();
    assert_says(
        first_error(format!("a0: &a0 [x]\n{levels}"), ReadOptions::new()),
        "too large or too complex",
    );
}

#[test]
fn gzip_cannot_grow_without_end() {
    let document = Codec::new()
        .encode(&doc! { "a": "x".repeat(4 << 20) })
        .unwrap();
    let reader = Reader::new(Cursor::new(gzip(document).repeat(20)), ReadOptions::new()).unwrap();
    assert_says(
        reader.filter_map(Result::err).next().unwrap(),
        "grows more than 500 times",
    );
}

#[test]
fn a_document_has_at_most_16_mib() {
    let text = format!("{{a: '{}'}}", "x".repeat(16 << 20));
    assert_says(
        Codec::new()
            .parse_json(&text, JsonSyntax::Lenient)
            .unwrap_err(),
        "larger than 16 MiB",
    );
    assert_says(
        Codec::new()
            .decode_all(&i32::MAX.to_le_bytes())
            .unwrap_err(),
        "over the limit",
    );
}
