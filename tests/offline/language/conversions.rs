//! Conversions, defaults, and text read as a field's type.

use coconut::Schemas;
use coconut::bson::{Bson, DateTime, doc};
use coconut::codec::{Codec, UuidRepresentation};

use super::support::{canonical, convert, document, field, holding, schema, value, verdict};

const OID: &str = r#"{"$oid": "5f1d7f3b9c4e2a0012345678"}"#;
const HEX: &str = r#""5f1d7f3b9c4e2a0012345678""#;
const DATE: &str = r#"{"$date": "2021-04-03T00:00:00Z"}"#;
const UUID: &str = "00112233-4455-6677-8899-aabbccddeeff";

#[test]
fn lossless_conversions_are_made() {
    for (schema, given, stored) in [
        ("int", r#"{"$numberLong": "3"}"#, r#"{"$numberLong": "3"}"#),
        ("long", "3", r#"{"$numberLong": "3"}"#),
        ("float", "3", "3.0"),
        ("decimal", "3", r#"{"$numberDecimal": "3"}"#),
        ("decimal", r#""9.90""#, r#"{"$numberDecimal": "9.90"}"#),
        ("datetime", r#""2021-04-03""#, DATE),
        ("datetime", r#""2021-04-03T02:00:00.000400+02:00""#, DATE),
        ("objectid", HEX, OID),
        ("file", HEX, OID),
        (
            "uuid",
            &format!("{UUID:?}"),
            &format!(r#"{{"$uuid": "{UUID}"}}"#),
        ),
        ("{id: Plain}", HEX, OID),
        ("{id: Plain}", r#""other text""#, r#""other text""#),
        ("{id: Plain}", r#"{"$ref": "Plain", "$id": 7}"#, "7"),
        (
            "{id: Plain}",
            &format!(r#"{{"$ref": "Plain", "$id": {HEX}}}"#),
            HEX,
        ),
        (
            "{id: any}",
            r#"{"$ref": "a", "$id": 7, "_cls": "B"}"#,
            r#"{"$ref": "a", "$id": 7}"#,
        ),
        (
            "geo",
            "[1, 2]",
            r#"{"type": "Point", "coordinates": [1, 2]}"#,
        ),
        (
            "{geo: MultiPoint}",
            "[[1, 2]]",
            r#"{"type": "MultiPoint", "coordinates": [[1, 2]]}"#,
        ),
        ("{list: [float, long]}", "[1, null]", "[1.0, null]"),
        (
            "{dict: {}, extra: float}",
            r#"{"b": 1, "a": 2}"#,
            r#"{"b": 1.0, "a": 2.0}"#,
        ),
        (
            "{dict: {a: int}, filter: true}",
            r#"{"x": 1, "a": 2}"#,
            r#"{"a": 2}"#,
        ),
        (
            "{dict: {a: float}, traverse: false}",
            r#"{"a": 1}"#,
            r#"{"a": 1}"#,
        ),
        ("{one_of: [float, int]}", "1", "1"),
        ("{one_of: [float, str]}", "1", "1.0"),
        (
            "{one_of: [datetime, str]}",
            r#""2021-04-03""#,
            r#""2021-04-03""#,
        ),
        (
            "{one_of: [int, objectid, datetime]}",
            r#""2021-04-03""#,
            DATE,
        ),
    ] {
        let converted = convert(&field(schema), &holding(given)).map(canonical);
        assert_eq!(
            converted,
            Ok(canonical(holding(stored))),
            "{schema} on {given}"
        );
    }
}

#[test]
fn what_would_lose_something_is_refused() {
    for (schema, given, why) in [
        ("int", r#""32""#, "v:type"),
        ("int", "5.0", "v:type"),
        ("str", "5", "v:type"),
        ("float", "9007199254740993", "v:type"),
        ("decimal", "0.1", "v:type"),
        ("decimal", r#""1,5""#, "v:type"),
        (
            "decimal",
            r#""1.00000000000000000000000000000000001""#,
            "v:type",
        ),
        ("datetime", r#""03/04/2021""#, "v:type"),
        ("datetime", r#""2021-02-30""#, "v:type"),
        ("datetime", "1617408000", "v:type"),
        ("objectid", r#""5f1d""#, "v:type"),
        (
            "{id: Plain}",
            r#"{"$ref": "Keyed", "$id": "a"}"#,
            "v:reference",
        ),
        (
            "{id: Plain}",
            r#"{"$ref": "Plain", "$id": 1, "$db": "other"}"#,
            "v:reference",
        ),
        ("{id: Plain}", r#"{"$ne": null}"#, "v:reference"),
        ("geo", "[1]", "v:geometry"),
    ] {
        assert_eq!(
            convert(&field(schema), &holding(given)),
            Err(why.into()),
            "{schema} on {given}"
        );
    }
}

#[test]
fn a_link_must_lead_to_the_target_or_a_child_of_it() {
    let kennel = schema(
        "T: {v: {id: Dog}}\nPet: {}\nDog: {dict: {}, extends: Pet}\nPug: {dict: {}, extends: Dog}",
    );
    let link = |class: &str| {
        convert(
            &kennel,
            &doc! { "v": { "$ref": "Pet", "$id": 1, "_cls": class } },
        )
    };
    assert_eq!(link("Pug"), Ok(doc! { "v": 1 }));
    assert_eq!(link("Pet"), Err("v:reference".into()));
}

#[test]
fn the_codec_decides_the_zone_and_the_order_of_uuid_bytes() {
    let codec = Codec::new()
        .time_zone("+02:00")
        .unwrap()
        .uuid_representation(UuidRepresentation::JavaLegacy);
    let schemas = Schemas::loader()
        .codec(codec)
        .load_yaml("T: {at: datetime, id: uuid}")
        .unwrap();
    let stored = convert(
        &schemas.get("T").unwrap(),
        &doc! { "at": "2021-04-03T02:00", "id": UUID },
    )
    .unwrap();
    let legacy = value(r#"{"$binary": {"base64": "d2ZVRDMiEQD/7t3Mu6qZiA==", "subType": "03"}}"#);
    assert_eq!(stored, doc! { "at": value(DATE), "id": legacy });
}

#[test]
fn defaults_fill_only_what_is_absent() {
    let filled = schema(
        "T:
           a: {long: any, default: 1, required: true}
           b: {str: any, default: now}
           c: {decimal: any, default: 0.1}
           d: {dict: {e: {list: any, default: []}}, default: {}}
           f: {dict: {g: {int: any, default: 1}}}
           h: {list: [{dict: {i: {bool: any, default: false}}}], range: all}",
    );
    let expected = r#"{"b": null, "h": [{"i": false}, {"i": true}], "a": {"$numberLong": "1"},
                       "c": {"$numberDecimal": "0.1"}, "d": {"e": []}}"#;
    let stored = convert(&filled, &doc! { "b": null, "h": [{}, { "i": true }] }).unwrap();
    assert_eq!(canonical(stored), canonical(document(expected)));
    assert_eq!(
        convert(&filled, &doc! {}).unwrap().get_str("b").unwrap(),
        "now"
    );
    assert_eq!(
        verdict(&filled, &doc! {}),
        "a:required",
        "validation fills nothing"
    );
}

#[test]
fn computed_defaults_are_new_for_each_document() {
    let stamped = schema(
        "T: {at: {datetime: any, default: now}, u: {uuid: any, default: new},
             o: {objectid: any, default: new}}",
    );
    let before = DateTime::now();
    let [first, second] = [(); 2].map(|()| convert(&stamped, &doc! {}).unwrap());
    assert!((before..=DateTime::now()).contains(first.get_datetime("at").unwrap()));
    assert_ne!(first.get("u"), second.get("u"));
    assert_ne!(first.get("o"), second.get("o"));
}

#[test]
fn a_default_may_embed_a_type_that_is_declared_later() {
    let early = schema(
        "T: {v: {embed: Late, default: {o: 5f1d7f3b9c4e2a0012345678}}}
Late: {o: {objectid: any, choices: [5f1d7f3b9c4e2a0012345678]}}",
    );
    assert_eq!(
        convert(&early, &doc! {}),
        Ok(doc! { "v": { "o": value(OID) } })
    );
}

#[test]
fn text_is_read_as_the_type_at_its_path() {
    for (schema, path, text, expected) in [
        ("str", "v", "32", r#""32""#),
        ("str", "v", "null", r#""null""#),
        ("int", "v", "32", "32"),
        ("int", "v", "null", "null"),
        ("long", "v", "32", r#"{"$numberLong": "32"}"#),
        ("float", "v", "32", "32.0"),
        ("decimal", "v", "9.90", r#"{"$numberDecimal": "9.90"}"#),
        ("bool", "v", "true", "true"),
        ("datetime", "v", "2021-04-03", DATE),
        ("any", "v", "32", "32"),
        ("any", "v.deep.er", "text", r#""text""#),
        ("list", "v", "[1, 2]", "[1, 2]"),
        ("{list: [int, str]}", "v.1", "32", r#""32""#),
        ("{embed: Tree}", "v.kids.0.n", "false", "false"),
        ("{id: Keyed}", "v", "32", r#""32""#),
        ("{id: Plain}", "v", "32", "32"),
    ] {
        let read: Bson = field(schema).parse_value(path, text).unwrap();
        assert_eq!(
            canonical(read),
            canonical(value(expected)),
            "{schema} on {text}"
        );
    }
    let error = field("int").parse_value("v", "007").unwrap_err();
    assert!(error.to_string().contains("leading zero"), "{error}");
}
