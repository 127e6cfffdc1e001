use bson::{Bson, Document, doc};

use crate::value::View;

/// MongoDB's convention for a reference: `{"$ref": collection, "$id": id}`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DbRef {
    /// The collection that holds the target.
    pub collection: String,
    /// The target's `_id`.
    pub id: Bson,
    /// The database that holds the collection, if it is another.
    pub database: Option<String>,
    /// Any further fields.
    pub extra: Document,
}

impl DbRef {
    /// A reference within the same database.
    pub fn new(collection: impl Into<String>, id: impl Into<Bson>) -> Self {
        DbRef {
            collection: collection.into(),
            id: id.into(),
            database: None,
            extra: Document::new(),
        }
    }

    /// The collection and id, if `value` is a DBRef.
    pub(crate) fn parts(value: View<'_>) -> Option<(&str, View<'_>)> {
        Some((value.get("$ref")?.as_str()?, value.get("$id")?))
    }

    pub(super) fn read(value: View<'_>) -> Option<Self> {
        let (collection, id) = Self::parts(value)?;
        let database = value.get("$db").and_then(View::as_str).map(str::to_owned);

        let mut extra = value.to_document();
        extra.remove("$ref");
        extra.remove("$id");
        // A `$db` that is no text names no database, and is kept like any other field.
        if database.is_some() {
            extra.remove("$db");
        }
        Some(DbRef {
            database,
            extra,
            ..DbRef::new(collection, id.to_bson())
        })
    }
}

impl From<DbRef> for Bson {
    fn from(reference: DbRef) -> Bson {
        let mut fields = doc! { "$ref": reference.collection, "$id": reference.id };
        if let Some(name) = reference.database {
            fields.insert("$db", name);
        }
        fields.extend(reference.extra);
        fields.into()
    }
}
