//! The `jsonschema` crate, given our export, agrees with our validator.

use coconut::bson::{Document, doc};
use coconut::codec::{Codec, JsonFormat};
use coconut::{Dialect, JsonSchema};

use super::samples::{Tally, samples};
use super::support::{schema, violations};

fn relaxed(document: &Document) -> serde_json::Value {
    serde_json::from_str(
        &Codec::new()
            .to_json(&document.into(), JsonFormat::Relaxed)
            .unwrap(),
    )
    .unwrap()
}

pub fn compile(export: &JsonSchema) -> jsonschema::Validator {
    let json = relaxed(&export.schema);
    jsonschema::validator_for(&json).unwrap_or_else(|error| panic!("{error} in {json}"))
}

#[test]
fn the_jsonschema_crate_agrees() {
    let mut tally = Tally::default();
    for sample in samples() {
        let export = sample.schema.json_schema(Dialect::Standard);
        let theirs = compile(&export);
        for document in &sample.documents {
            tally.add(
                &sample,
                &export.omitted,
                document,
                theirs.is_valid(&relaxed(document)),
            );
        }
    }
    tally.conclude();
}

#[test]
fn it_agrees_on_the_top_level_too() {
    let schema = schema(
        "T: {dict: {name: {str: any, stored_as: n}, inner: {embed: T}, odd: {embed: a/b c}}, extra: any}
Child: {dict: {flag: {bool: any, required: true}}, extends: T}
a/b c: {flag: bool}",
    );
    let theirs = compile(&schema.json_schema(Dialect::Standard));
    for (document, is_valid) in [
        (doc! { "_id": 1, "name": "a", "other": 1 }, true),
        (
            doc! { "inner": { "__a__": 1 }, "odd": { "flag": true } },
            true,
        ),
        (doc! { "_cls": "Child", "flag": true }, true),
        (doc! { "_cls": "Child" }, false),
        (doc! { "_id": [] }, false),
        (doc! { "__a__": 1 }, false),
        (doc! { "n": "a" }, false),
        (doc! { "odd": { "flag": 1 } }, false),
    ] {
        assert_eq!(
            violations(&schema, &document).is_empty(),
            is_valid,
            "{document}"
        );
        assert_eq!(theirs.is_valid(&relaxed(&document)), is_valid, "{document}");
    }
}
