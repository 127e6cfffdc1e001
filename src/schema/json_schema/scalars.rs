//! Single values as JSON Schema.

use bson::{Document, doc};

use super::Exporter;
use crate::schema::Scalar;
use crate::value::{Path, Tag};

impl Exporter<'_> {
    pub(super) fn scalar(&mut self, scalar: Scalar, path: &Path) -> Document {
        match scalar {
            Scalar::Uuid => self.omit(path, "that the binary value is a UUID"),
            Scalar::Float => self.omit(path, "that an integer beyond 2^53 converts exactly"),
            Scalar::File | Scalar::Image => self.omit(path, "that the attachment is stored"),
            Scalar::Int | Scalar::Long | Scalar::Decimal if !self.is_mongo() => {
                self.omit(path, "that 5.0 is not an integer")
            }
            _ => {}
        }

        if self.is_mongo() {
            let names: Vec<&str> = scalar.tags().iter().map(|&tag| bson_type(tag)).collect();
            return if let [only] = names[..] {
                self.typed(only)
            } else {
                doc! { "bsonType": names }
            };
        }

        match scalar {
            Scalar::Str => doc! { "type": "string" },
            Scalar::Bool => doc! { "type": "boolean" },
            Scalar::Int | Scalar::Long => doc! { "type": "integer" },
            Scalar::Float => doc! { "type": ["number", "object"], "required": ["$numberDouble"] },
            Scalar::Decimal => {
                doc! { "type": ["integer", "object"], "required": ["$numberDecimal"] }
            }
            Scalar::DateTime => wrapper("$date"),
            Scalar::Timestamp => wrapper("$timestamp"),
            Scalar::ObjectId | Scalar::File | Scalar::Image => wrapper("$oid"),
            Scalar::Binary | Scalar::Uuid => wrapper("$binary"),
            Scalar::Regex => wrapper("$regularExpression"),
            Scalar::Code => wrapper("$code"),
        }
    }
}

/// An Extended JSON wrapper, such as `{"$oid": …}`.
fn wrapper(key: &str) -> Document {
    doc! { "type": "object", "required": [key] }
}

fn bson_type(tag: Tag) -> &'static str {
    match tag {
        Tag::String => "string",
        Tag::Double => "double",
        Tag::DateTime => "date",
        Tag::ObjectId => "objectId",
        Tag::Binary => "binData",
        Tag::JavaScriptCode => "javascript",
        Tag::JavaScriptCodeWithScope => "javascriptWithScope",
        spelled_alike => crate::value::type_name(spelled_alike),
    }
}
