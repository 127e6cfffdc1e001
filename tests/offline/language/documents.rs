//! Rules for whole documents: keys, inheritance, and what a violation says.

use coconut::bson::{RawDocument, RawDocumentBuf, doc, rawdoc};
use coconut::{Error, Schemas, Step, ViolationCode};

use super::support::{canonical, convert, document, field, schema, summary, verdict, violations};

const FAMILY: &str = "
Puppy: {dict: {weeks: int}, extends: Dog, final: true}
T: {dict: {name: {str: any, required: true}, legs: int}, collection: animals}
Dog: {dict: {legs: {int: any, max: 4}, breed: str}, extends: T}
Cat: {dict: {}, extends: T, extra: bool}
";

/// The violations that no schema of a single field gives.
pub fn rarer_violations() -> Vec<String> {
    let never = Schemas::loader()
        .rule("never", |_| Err("no".into()))
        .load_yaml("T: {dict: any, validators: never}");
    let Err(Error::Invalid {
        violations: text, ..
    }) = field("datetime").parse_value("v", "03/04/2021")
    else {
        panic!("an ambiguous date was read");
    };
    let odd = Schemas::loader()
        .validator("odd", |_| Err("no".into()))
        .load_yaml("T: {v: {int: any, validators: odd}}");
    vec![
        verdict(&odd.unwrap().get("T").unwrap(), &doc! { "v": 2 }),
        verdict(&schema("T: any"), &doc! { "_id": [], "__a__": 1 }),
        verdict(&never.unwrap().get("T").unwrap(), &doc! {}),
        summary(&text),
        summary(&schema("T: any").validate(&doc! { "a\0": 1 })),
        verdict(
            &field("{list: [{dict: {k: int}}], range: all, key: k}"),
            &doc! { "v": [{ "k": 1 }, { "k": 1 }] },
        ),
    ]
}

#[test]
fn violations_of_whole_documents_have_their_paths() {
    assert_eq!(
        rarer_violations(),
        [
            "v:validator",
            "_id:id __a__:reserved_key",
            ":rule",
            "v:text",
            "a\0:malformed",
            "v.1.k:duplicate_key"
        ]
    );
}

#[test]
fn an_id_is_anything_that_mongodb_allows() {
    let open = schema("T: {}");
    for id in [
        "1",
        "null",
        r#""a""#,
        r#"{"a": [1]}"#,
        r#"{"$ref": "a", "$id": 1}"#,
    ] {
        assert_eq!(
            verdict(&open, &document(&format!(r#"{{"_id": {id}}}"#))),
            "",
            "{id}"
        );
    }
    for id in ["[1]", r#"{"a": {"$b": 1}}"#, r#"{"$undefined": true}"#] {
        assert_eq!(
            verdict(&open, &document(&format!(r#"{{"_id": {id}}}"#))),
            "_id:id",
            "{id}"
        );
    }
    assert_eq!(
        verdict(&schema("T: {_id: int}"), &doc! { "_id": "a" }),
        "_id:type"
    );
}

#[test]
fn a_primary_key_is_required_and_may_be_given_as_id() {
    let keyed = schema("T: {code: {any: any, primary_key: true}}\nChild: {dict: {}, extends: T}");
    assert_eq!(verdict(&keyed, &doc! {}), "code:required");
    assert_eq!(verdict(&keyed, &doc! { "code": null }), "code:null");
    assert_eq!(
        verdict(&keyed, &doc! { "code": [] }),
        "code:id",
        "once, though a child inherits it"
    );
    assert_eq!(
        convert(&keyed, &doc! { "_id": "a" }),
        Ok(doc! { "code": "a" })
    );
    assert_eq!(
        convert(&keyed, &doc! { "_id": "a", "code": "b" }),
        Err("_id:unknown_key".into())
    );
}

#[test]
fn an_extra_key_cannot_take_a_stored_name() {
    let renamed = schema("T: {dict: {name: {str: any, stored_as: n}}, extra: any}");
    assert_eq!(verdict(&renamed, &doc! { "name": "a", "m": 1 }), "");
    assert_eq!(verdict(&renamed, &doc! { "n": "a" }), "n:unknown_key");
}

#[test]
fn only_top_level_keys_are_reserved() {
    let nested = doc! { "v": { "__a__": "2021-04-03" } };
    assert!(
        convert(
            &field("{one_of: [int, {dict: {}, extra: datetime}]}"),
            &nested
        )
        .is_ok()
    );
    assert_eq!(
        verdict(&schema("T: any"), &doc! { "____": 1, "__a": 1 }),
        ""
    );
}

#[test]
fn a_document_is_checked_as_the_type_that_it_names() {
    let animal = schema(FAMILY);
    assert_eq!(verdict(&animal, &doc! { "name": "a", "legs": 6 }), "");
    assert_eq!(
        verdict(&animal, &doc! { "name": "a", "legs": 6, "_cls": "Dog" }),
        "legs:max"
    );
    assert_eq!(
        verdict(&animal, &doc! { "_cls": "Puppy", "weeks": 1, "breed": "b" }),
        "name:required"
    );
    assert_eq!(
        verdict(&animal, &doc! { "_cls": "Cat", "name": "a", "breed": "b" }),
        "breed:type"
    );
    assert_eq!(verdict(&animal, &doc! { "_cls": "Cow" }), "_cls:class");
}

#[test]
fn a_child_shares_the_collection_and_is_marked() {
    let schemas = Schemas::from_yaml(FAMILY).unwrap();
    let puppy = schemas.get("Puppy").unwrap();
    assert_eq!(
        (puppy.collection_name(), puppy.parent_name()),
        (Some("animals"), Some("Dog"))
    );
    let stored = convert(&puppy, &doc! { "name": "a" }).unwrap();
    assert_eq!(
        canonical(stored),
        canonical(doc! { "name": "a", "_cls": "Puppy" })
    );
    assert_eq!(
        verdict(&puppy, &doc! { "name": "a", "_cls": "Cat" }),
        "_cls:class"
    );
    assert_eq!(
        schemas.get("Pupy").unwrap_err().to_string(),
        "there is no type `Pupy`; did you mean `Puppy`?"
    );
}

#[test]
fn every_violation_says_what_was_expected_and_found() {
    let person = schema(
        "T: {name: {str: any, required: true}, age: {int: any, min: 0}, kind: {str: any, choices: [a, b]},
             tags: {list: [{str: any, max_length: 2}], range: all}}",
    );
    let found = violations(
        &person,
        &doc! { "nmae": "\u{1b}", "age": -1, "kind": "c", "tags": [1, "abc"] },
    );
    insta::assert_snapshot!(
        found
            .iter()
            .map(|violation| format!("{violation}\n"))
            .collect::<String>()
    );
    assert_eq!(found[3].steps(), [Step::Key("tags".into()), Step::Index(0)]);
    assert_eq!(
        (found[3].code(), found[3].expected(), found[3].found()),
        (ViolationCode::Type, "str", "int 1")
    );
}

#[test]
fn a_repeated_key_does_not_stand_in_for_a_required_one() {
    let pair = schema("T: {a: {int: any, required: true}, b: {int: any, required: true}}");
    assert_eq!(
        summary(&pair.validate_raw(&rawdoc! { "a": 1, "a": 2 })),
        "b:required"
    );
}

#[test]
fn damaged_bytes_are_valid_only_if_they_still_decode() {
    let typed = "T: {s: str, l: {list: [int], range: all}, d: {dict: {b: bool}}, g: geo, r: regex, c: code}";
    let sound = document(
        r#"{"s": "é", "l": [1, 2], "d": {"b": true}, "g": {"type": "Point", "coordinates": [1, 2]},
            "r": {"$regularExpression": {"pattern": "a", "options": ""}}, "c": {"$code": "f", "$scope": {"a": 1}}}"#,
    );
    let sound = RawDocumentBuf::try_from(&sound).unwrap().into_bytes();
    for schema in [schema(typed), schema("T: any")] {
        for (position, byte) in
            (0..sound.len()).flat_map(|at| [0, 1, 3, 5, 0x7f, 0xff].map(|byte| (at, byte)))
        {
            let mut bytes = sound.clone();
            bytes[position] = byte;
            let Ok(raw) = RawDocument::from_bytes(&bytes) else {
                continue;
            };
            let is_valid = schema.is_valid_raw(raw);
            assert_eq!(is_valid, schema.validate_raw(raw).is_empty());
            assert!(
                !is_valid || coconut::codec::Codec::new().is_valid(&bytes),
                "{byte} at {position}"
            );
        }
    }
}

#[test]
fn bounds_hold_exactly_at_their_edges() {
    use coconut::bson::Bson;

    let (big, wide) = (1_i64 << 53, |count| Bson::from("𝄞".repeat(count)));
    let cases: [(&str, Vec<Bson>, Vec<Bson>); 6] = [
        (
            "{str: any, min_length: 2, max_length: 3}",
            vec!["ab".into(), wide(2), wide(3)],
            vec![wide(1), "abcd".into()],
        ),
        (
            "{str: any, blank: false, nullable: false}",
            vec!["a".into()],
            vec!["".into(), Bson::Null, 1.into()],
        ),
        (
            "{int: any, min: -2, max: 2}",
            vec![(-2).into(), 2_i64.into()],
            vec![(-3).into(), 3.into(), 1.0.into()],
        ),
        (
            "{float: any, min: 0.5, max: 2.5}",
            vec![0.5.into(), 2.5.into(), 2.into()],
            vec![0.into(), 3.into(), f64::NAN.into()],
        ),
        (
            "{float: any, min: 0}",
            vec![big.into(), f64::INFINITY.into()],
            vec![(big + 1).into(), (-1e-300).into()],
        ),
        (
            "{long: any, max: 9007199254740993}",
            vec![(big + 1).into(), i64::MIN.into()],
            vec![(big + 2).into()],
        ),
    ];
    for (field, valid, invalid) in cases {
        let schema = coconut::Schemas::from_yaml(&format!("T: {{v: {field}}}"))
            .unwrap()
            .get("T")
            .unwrap();
        for value in valid.iter().chain(&invalid) {
            let document = doc! { "v": value };
            let raw = coconut::bson::RawDocumentBuf::try_from(&document).unwrap();
            let verdicts = [schema.is_valid(&document), schema.is_valid_raw(&raw)];
            assert_eq!(verdicts, [valid.contains(value); 2], "{field}: {value}");
        }
    }
}
