//! Short ways to write schemas and documents, and to run every mode of the validator.

use coconut::bson::{Bson, Document, RawDocumentBuf, doc};
use coconut::codec::{Codec, JsonFormat, JsonSyntax, Record};
use coconut::{Error, Schema, SchemaFaults, Schemas, Violations};

/// Types for a field under test to embed or refer to.
const NEIGHBOURS: &str = "
Plain: any
Keyed: {code: {str: any, primary_key: true, max_length: 3}}
Tree: {dict: {n: {bool: any, required: true}, kids: {list: [{embed: Tree}], range: all}}, embedded: true}
Pet: {dict: {name: str}, embedded: true}
Dog: {dict: {barks: {bool: any, required: true}}, extends: Pet}
";

/// The type `T` of a schema file.
#[track_caller]
pub fn schema(yaml: &str) -> Schema {
    match Schemas::from_yaml(yaml) {
        Ok(schemas) => schemas.get("T").unwrap(),
        Err(error) => panic!("{error}\nin {yaml}"),
    }
}

/// A type whose only field, `v`, has this schema.
#[track_caller]
pub fn field(yaml: &str) -> Schema {
    schema(&format!("T: {{v: {yaml}}}{NEIGHBOURS}"))
}

#[track_caller]
pub fn value(extended_json: &str) -> Bson {
    let parsed = Codec::new().parse_json(extended_json, JsonSyntax::Strict);
    parsed.unwrap_or_else(|error| panic!("{error} in {extended_json}"))
}

#[track_caller]
pub fn document(extended_json: &str) -> Document {
    value(extended_json).as_document().unwrap().clone()
}

/// A document for a type from [`field`].
#[track_caller]
pub fn holding(extended_json: &str) -> Document {
    doc! { "v": value(extended_json) }
}

/// Unlike `==`, this tells key orders apart.
pub fn canonical(value: impl Into<Bson>) -> String {
    Codec::new()
        .to_json(&value.into(), JsonFormat::Canonical)
        .unwrap()
}

/// The violations, once all four modes have agreed on them.
#[track_caller]
pub fn violations(schema: &Schema, document: &Document) -> Violations {
    let raw = RawDocumentBuf::try_from(document).unwrap();
    let violations = schema.validate(document);
    assert_eq!(
        schema.validate_raw(&raw),
        violations,
        "validate_raw on {document}"
    );
    assert_eq!(
        schema.is_valid(document),
        violations.is_empty(),
        "is_valid on {document}"
    );
    assert_eq!(
        schema.is_valid_raw(&raw),
        violations.is_empty(),
        "is_valid_raw on {document}"
    );
    violations
}

/// `path:code` for each violation.
pub fn summary(violations: &Violations) -> String {
    let each = violations
        .iter()
        .map(|violation| format!("{}:{}", violation.path(), violation.code().as_str()));
    each.collect::<Vec<_>>().join(" ")
}

#[track_caller]
pub fn verdict(schema: &Schema, document: &Document) -> String {
    summary(&violations(schema, document))
}

/// The document as it would be stored, or the summary of why not.
#[track_caller]
pub fn convert(schema: &Schema, document: &Document) -> Result<Document, String> {
    let record = Record::new(1, document).unwrap();
    let converted = schema.convert(&record);
    assert_eq!(
        schema.validate_record(&record),
        converted.clone().err().unwrap_or_default()
    );
    let raw = converted.map_err(|violations| summary(&violations))?;
    assert!(
        schema.is_valid_raw(&raw),
        "{document} was converted to an invalid document"
    );
    Ok(Codec::new().decode(raw.as_bytes()).unwrap())
}

#[track_caller]
pub fn faults(loaded: coconut::Result<Schemas>) -> SchemaFaults {
    match loaded {
        Err(Error::Schema(faults)) => faults,
        other => panic!("expected faults, got {other:?}"),
    }
}
