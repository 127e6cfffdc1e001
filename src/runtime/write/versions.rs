//! Writing to a document that is of another version of its type than the program's schemas.

use crate::query::distinct_values;
use crate::runtime::context::CollectionContext;
use crate::schema::IndexSpec;
use crate::store::{Select, StoredDocument};
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

/// An older schema would bring back names that a migration took away, and knows neither the newer
/// one's rules nor what it keeps out of history.
pub(crate) fn check_not_newer(
    collection: &CollectionContext,
    stored: &StoredDocument,
) -> Result<()> {
    let theirs = stored.schema_version();
    let ours = collection.type_version();
    if theirs <= ours {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "{} is of a newer version of its type: it has version {theirs}, and these schemas have version {ours}; write it with the newer schemas",
        collection.label(stored.id())
    )))
}

/// Whether the migration to `upgraded` would take a unique value that another document has, and
/// `body` gives that value up. The two can then be stored only in one step.
pub(super) async fn mends_a_clash(
    collection: &CollectionContext,
    prior: &StoredDocument,
    upgraded: View<'_>,
    body: View<'_>,
) -> Result<bool> {
    for index in &collection.schema().def().indexes {
        if !index.is_unique {
            continue;
        }
        let migrated = indexed_values(index, upgraded);
        let is_passing = migrated != indexed_values(index, prior.fields.view())
            && migrated != indexed_values(index, body);
        if is_passing && is_taken(collection, index, migrated, prior.id()).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// For each path of the index, the values that `fields` have there.
fn indexed_values<'a>(index: &IndexSpec, fields: View<'a>) -> Vec<Vec<View<'a>>> {
    index
        .keys
        .iter()
        .map(|(path, _)| distinct_values(fields, path))
        .collect()
}

async fn is_taken(
    collection: &CollectionContext,
    index: &IndexSpec,
    values: Vec<Vec<View<'_>>>,
    id: View<'_>,
) -> Result<bool> {
    let mut clauses = Builder::list();
    clauses.push(
        Builder::doc()
            .with("_id", Builder::doc().with_view("$ne", id))
            .finish()
            .view(),
    );
    for ((path, _), values) in index.keys.iter().zip(values) {
        let values = Value::list(values.into_iter().filter(|value| !value.is_null()));
        let clause = Builder::doc().with(&path.to_string(), Builder::doc().with("$in", values));
        clauses.push(clause.finish().view());
    }

    let select = Select {
        filter: Some(Builder::doc().with("$and", clauses).finish()),
        limit: Some(1),
        needs_primary: true,
        ..Select::default()
    };
    Ok(collection
        .store()
        .count(collection.target(), select)
        .await?
        > 0)
}
