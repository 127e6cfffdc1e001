//! Functions and types that a program registers.

use coconut::bson::{Bson, doc};
use coconut::codec::Codec;
use coconut::{Dialect, SchemaLoader, Schemas};

use super::support::{convert, faults, verdict, violations};

const YAML: &str = "
T:
  dict:
    low: {int: any, validators: [even], default: {$call: two}}
    high: int
    at: {point: any, required: true}
  validators: ordered
  version: 2
  migrations: {2: {call: tidy}}
Child: {dict: {}, extends: T, validators: [has_high]}
Holder: {inner: {embed: T}}
";

struct Point(i32);

fn loader() -> SchemaLoader {
    let decode = |value: &Bson| value.as_i32().map(Point).ok_or("not one number".to_owned());
    Schemas::loader()
        .codec(
            Codec::new()
                .register("point", |point: &Point| point.0.into(), decode)
                .unwrap(),
        )
        .validator("even", |value| {
            if value.as_i32().unwrap() % 2 == 0 {
                Ok(())
            } else {
                Err("it is odd".into())
            }
        })
        .rule("ordered", |document| {
            match (document.get_i32("low"), document.get_i32("high")) {
                (Ok(low), Ok(high)) if low > high => Err("low is above high".into()),
                _ => Ok(()),
            }
        })
        .rule("has_high", |document| {
            document
                .get("high")
                .map(drop)
                .ok_or("high is missing".into())
        })
        .generator("two", || 2.into())
        .migration("tidy", |_| Ok(()))
}

#[test]
fn validators_rules_and_types_give_their_reasons() {
    let schema = loader().load_yaml(YAML).unwrap().get("T").unwrap();
    assert_eq!(
        violations(&schema, &doc! { "low": 3, "high": 1, "at": "x" }).to_string(),
        "low: expected what `even` accepts (it is odd), found int 3; \
         at: expected point (not one number), found str \"x\"; \
         the document: expected what `ordered` accepts, found that low is above high"
    );
    assert_eq!(
        convert(&schema, &doc! { "at": 1 }),
        Ok(doc! { "at": 1, "low": 2 })
    );
}

#[test]
fn a_validator_sees_neither_null_nor_the_wrong_type() {
    let schema = loader().load_yaml(YAML).unwrap().get("T").unwrap();
    assert_eq!(verdict(&schema, &doc! { "low": null, "at": null }), "");
    assert_eq!(verdict(&schema, &doc! { "low": "a", "at": 1 }), "low:type");
}

#[test]
fn rules_hold_for_children_and_where_the_type_is_embedded() {
    let schemas = loader().load_yaml(YAML).unwrap();
    let holder = schemas.get("Holder").unwrap();
    assert_eq!(
        verdict(&holder, &doc! { "inner": { "low": 2, "high": 1, "at": 1 } }),
        "inner:rule"
    );
    assert_eq!(
        verdict(&holder, &doc! { "inner": { "_cls": "Child", "at": 1 } }),
        "inner:rule"
    );
    assert_eq!(
        verdict(
            &schemas.get("Child").unwrap(),
            &doc! { "low": 2, "high": 1, "at": 1 }
        ),
        ":rule"
    );
}

#[test]
fn an_export_names_everything_that_is_registered() {
    let omitted = loader()
        .load_yaml(YAML)
        .unwrap()
        .get("T")
        .unwrap()
        .json_schema(Dialect::MongoDb)
        .omitted;
    let expected = [
        "low: the validator `even`",
        "at: the registered type `point`",
        "the validator `ordered`",
        "the validator `has_high`",
    ];
    assert_eq!(omitted, expected);
}

#[test]
fn a_name_that_nobody_registered_is_a_fault_unless_skipped() {
    assert_eq!(faults(Schemas::from_yaml(YAML)).len(), 6);
    let schemas = Schemas::loader()
        .skip_unregistered()
        .load_yaml(YAML)
        .unwrap();
    let mut skipped = schemas.skipped().to_vec();
    skipped.sort();
    assert_eq!(
        skipped,
        ["even", "has_high", "ordered", "point", "tidy", "two"]
    );
    assert_eq!(
        verdict(&schemas.get("T").unwrap(), &doc! { "low": 3, "high": 1 }),
        "at:required"
    );
}

#[test]
fn a_slip_is_told_from_an_unregistered_name() {
    let found =
        faults(loader().load_yaml("T: {a: pointt, b: money, c: {int: any, validators: evne}}"));
    assert_eq!(found[0].suggestion(), Some("did you mean `point`?"));
    assert_eq!(found[2].suggestion(), Some("did you mean `even`?"));
    assert_eq!(
        [0, 1].map(|index| found[index].is_unregistered_name()),
        [false, true]
    );
}
