//! The best form of each validation task for `jsonschema`: plain JSON, and a schema with nothing in it
//! that a person would not write. As in our schemas, what stands between `<` and `>` is a constraint.

use coconut::bson::Bson;
use serde_json::Value as Json;

pub const CUSTOMER: &str = r#"{
  "type": "object", "additionalProperties": false<, "required": ["name", "email"]>,
  "properties": {
    "_id": {"type": "string"},
    "username": {"type": "string"<, "minLength": 2, "maxLength": 40, "pattern": "^[a-z0-9]+$">},
    "name": {"type": "string"},
    "address": {"type": "string"<, "maxLength": 200>},
    "birthdate": {"type": "string"},
    "email": {"type": "string"<, "minLength": 3>},
    "active": {"type": "boolean"},
    "accounts": {
      "type": "array"<, "maxItems": 10>,
      "items": {"type": "integer"<, "minimum": 0, "maximum": 1000000>}
    },
    "tier_and_details": {
      "type": "object",
      "additionalProperties": {
        "type": "object", "additionalProperties": false,
        "properties": {
          "tier": {"type": "string"<, "enum": ["Bronze", "Silver", "Gold", "Platinum"]>},
          "id": {"type": "string"},
          "active": {"type": "boolean"},
          "benefits": {"type": "array", "items": {"type": "string"}}
        }
      }
    }
  }
}"#;

pub const THEATER: &str = r#"{
  "type": "object", "additionalProperties": false<, "required": ["theaterId"]>,
  "properties": {
    "_id": {"type": "string"},
    "theaterId": {"type": "integer"<, "minimum": 1>},
    "location": {
      "type": "object", "additionalProperties": false,
      "properties": {
        "address": {
          "type": "object", "additionalProperties": false<, "required": ["street1"]>,
          "properties": {
            "street1": {"type": "string"<, "maxLength": 200>},
            "street2": {"type": ["string", "null"]},
            "city": {"type": "string"<, "minLength": 1>},
            "state": {"type": "string"<, "pattern": "^[A-Z]{2}$">},
            "zipcode": {"type": "string"}
          }
        },
        "geo": {
          "type": "object", "additionalProperties": false,
          "properties": {
            "type": {"type": "string"<, "const": "Point">},
            "coordinates": {"type": "array", "items": {"type": "number"<, "minimum": -180, "maximum": 180>}}
          }
        }
      }
    }
  }
}"#;

/// For a document of text, integers, dicts and lists, from its own shape.
pub fn schema_of(value: &Bson) -> String {
    match value {
        Bson::Document(fields) => {
            let mut properties = Vec::new();
            for (key, value) in fields {
                properties.push(format!(r#""{key}": {}"#, schema_of(value)));
            }
            let properties = properties.join(", ");
            format!(
                r#"{{"type": "object", "additionalProperties": false, "properties": {{{properties}}}}}"#
            )
        }
        Bson::Array(items) => format!(r#"{{"type": "array", "items": {}}}"#, schema_of(&items[0])),
        Bson::String(_) => r#"{"type": "string"<, "maxLength": 100>}"#.into(),
        _ => r#"{"type": "integer"<, "minimum": 0>}"#.into(),
    }
}

/// Ids and dates become text.
pub fn from_bson(value: &Bson) -> Json {
    match value {
        Bson::Document(fields) => {
            let fields = fields.iter();
            fields
                .map(|(key, value)| (key.clone(), from_bson(value)))
                .collect()
        }
        Bson::Array(items) => items.iter().map(from_bson).collect(),
        Bson::ObjectId(id) => id.to_hex().into(),
        Bson::DateTime(date) => date.try_to_rfc3339_string().unwrap_or_default().into(),
        Bson::String(text) => text.as_str().into(),
        Bson::Boolean(truth) => (*truth).into(),
        Bson::Int32(number) => (*number).into(),
        Bson::Int64(number) => (*number).into(),
        Bson::Double(number) => (*number).into(),
        _ => Json::Null,
    }
}
