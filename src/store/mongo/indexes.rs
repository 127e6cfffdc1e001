//! Declared indexes, as MongoDB needs them.

use super::command::{list, object};
use super::layout;
use super::server::{Reading, Server, codes};
use crate::schema::{IndexKind, IndexSpec};
use crate::store::index::ID_INDEX;
use crate::store::{IndexState, IndexStatus, UniqueIndex};
use crate::value::{Builder, Collation, Encode, Value, View, compare};
use crate::{Error, Result};

/// Finds the documents that have pending revisions.
pub(super) const QUEUE_INDEX: &str = "coconut_queued";

/// One index on the server. A unique one leaves out documents without a value, and the planner
/// will not use such an index for most queries, so it has a plain companion.
struct Wanted {
    name: String,
    keys: Value,
    /// The documents among which it is unique, if it is.
    unique_among: Option<Value>,
}

impl Wanted {
    fn for_spec(spec: &IndexSpec) -> Vec<Wanted> {
        let mut keys = Builder::doc();
        for (path, kind) in &spec.keys {
            let kind = match kind {
                IndexKind::Ascending => Value::from(1),
                IndexKind::Descending => Value::from(-1),
                geo => geo.word().into(),
            };
            keys.put(path.parts().join("."), kind.view());
        }
        let keys = keys.finish();

        let mut wanted = Vec::new();
        if spec.is_unique {
            wanted.push(Wanted {
                name: spec.name(),
                keys: keys.clone(),
                unique_among: Some(spec.unique_filter()),
            });
        }
        let plain = IndexSpec {
            is_unique: false,
            ..spec.clone()
        };
        wanted.push(Wanted {
            name: plain.name(),
            keys,
            unique_among: None,
        });
        wanted
    }

    /// Whatever its name. A plain unique index also serves as a companion, until it is replaced.
    fn is_met_by(&self, existing: View<'_>) -> bool {
        let has_keys = existing
            .get("key")
            .is_some_and(|keys| compare(keys, self.keys.view()).is_eq());
        if !has_keys || existing.get("collation").is_some() {
            return false;
        }

        match (&self.unique_among, existing.get("partialFilterExpression")) {
            (Some(ours), Some(theirs)) => {
                is_set(existing, "unique") && compare(ours.view(), theirs).is_eq()
            }
            (None, None) => !is_set(existing, "sparse"),
            _ => false,
        }
    }
}

/// Old clients wrote a flag as a number.
fn is_set(index: View<'_>, option: &str) -> bool {
    index
        .get(option)
        .is_some_and(|flag| flag.as_bool().unwrap_or(flag.as_int() != Some(0)))
}

/// Whether the index counts absent values, and so would refuse a second tombstone.
fn obstructs(index: View<'_>) -> bool {
    is_set(index, "unique")
        && !is_set(index, "sparse")
        && index.get("partialFilterExpression").is_none()
}

pub(super) fn name_of(index: View<'_>) -> &str {
    index.get("name").and_then(View::as_str).unwrap_or_default()
}

/// The collection's indexes, as the server describes them.
pub(super) async fn existing(server: &Server, collection: &str) -> Result<Vec<Value>> {
    // Asking for the indexes of a collection that is not there is an error.
    let command = Builder::doc()
        .with("listCollections", 1)
        .with("filter", object("name", collection))
        .with("nameOnly", true)
        .with("authorizedCollections", true);
    let found = server.all(command, Reading::Catalog, |_| Ok(())).await?;
    if found.is_empty() {
        return Ok(Vec::new());
    }

    let command = Builder::doc().with("listIndexes", collection);
    server.all(command, Reading::Catalog, layout::plain).await
}

pub(super) fn definition(name: &str, keys: impl Encode) -> Builder {
    Builder::doc().with("name", name).with("key", keys)
}

pub(super) fn create(
    server: &Server,
    collection: &str,
    definitions: impl IntoIterator<Item = Builder>,
) -> Builder {
    let command = Builder::doc()
        .with("createIndexes", collection)
        .with("indexes", list(definitions));
    // By default the build waits for every voting member, even one that is down.
    if server.is_replicated {
        command.with("commitQuorum", "majority")
    } else {
        command
    }
}

/// Builds whatever `spec` needs that is not among the `present` indexes.
pub(super) async fn build_missing(
    server: &Server,
    collection: &str,
    spec: &IndexSpec,
    present: &[Value],
) -> Result<()> {
    for wanted in Wanted::for_spec(spec) {
        if present.iter().any(|index| wanted.is_met_by(index.view())) {
            continue;
        }

        let mut name = wanted.name;
        if present.iter().any(|index| name_of(index.view()) == name) {
            name = format!("coconut_{name}");
        }
        let mut index = definition(&name, wanted.keys);
        if let Some(among) = wanted.unique_among {
            index = index
                .with("unique", true)
                .with("partialFilterExpression", among);
        }

        let command = create(server, collection, [index]);
        if let Err(refusal) = server.write_repeatably(command).await {
            if refusal.code == Some(codes::DUPLICATE_KEY) {
                return Err(spec.cannot_build(collection));
            }
            return Err(Error::store(format!(
                "cannot build the index `{}` of {collection}: {}",
                spec.name(),
                server.explain(refusal)
            )));
        }
    }
    Ok(())
}

pub(super) fn statuses(present: &[Value], declared: &[IndexSpec]) -> Vec<IndexStatus> {
    let present: Vec<View<'_>> = present
        .iter()
        .map(Value::view)
        .filter(|&index| ![ID_INDEX, QUEUE_INDEX].contains(&name_of(index)))
        .collect();

    let mut statuses = Vec::new();
    for spec in declared {
        let is_present = Wanted::for_spec(spec).iter().all(|wanted| {
            let mut sound = present.iter().filter(|&&index| !obstructs(index));
            sound.any(|&index| wanted.is_met_by(index))
        });
        let state = if is_present {
            IndexState::Present
        } else {
            IndexState::Missing
        };
        let name = spec.name();
        statuses.push(IndexStatus { name, state });
    }

    for index in present {
        let served: Vec<_> = declared.iter().filter(|spec| serves(index, spec)).collect();
        // Replacing is safe only where a declared unique index takes over.
        let state = if obstructs(index) && served.iter().any(|spec| spec.is_unique) {
            IndexState::Obstructing
        } else if obstructs(index) || served.is_empty() {
            IndexState::Undeclared
        } else {
            continue;
        };
        let name = name_of(index).into();
        statuses.push(IndexStatus { name, state });
    }
    statuses
}

pub(super) fn undeclared_unique(present: &[Value], declared: &[IndexSpec]) -> Vec<UniqueIndex> {
    let mut found = Vec::new();
    for index in present.iter().map(Value::view) {
        let is_ours = !obstructs(index) && declared.iter().any(|spec| serves(index, spec));
        if !is_set(index, "unique") || is_ours {
            continue;
        }

        let keys = index.get("key").unwrap_or(View::EMPTY_DOC);
        let among = match index.get("partialFilterExpression") {
            Some(filter) => Some(filter.to_value()),
            None => is_set(index, "sparse").then(|| has_any_of(keys)),
        };
        found.push(UniqueIndex {
            name: name_of(index).into(),
            paths: keys
                .fields()
                .map(|(path, _)| path.split('.').collect())
                .collect(),
            among,
            collation: index.get("collation").and_then(collation_of),
        });
    }
    found
}

/// A filter for the documents that a sparse index holds.
fn has_any_of(keys: View<'_>) -> Value {
    let exists = keys
        .fields()
        .map(|(path, _)| object(&path, object("$exists", true)));
    Builder::doc().with("$or", list(exists)).finish()
}

/// An option that we lack is dropped only so that fewer texts are equal, never more.
fn collation_of(options: View<'_>) -> Option<Collation> {
    let mut collation = Collation::new(options.get("locale")?.as_str()?);
    if is_set(options, "numericOrdering") {
        collation = collation.numeric();
    }
    Some(match options.get("strength")?.as_int()? {
        _ if is_set(options, "caseLevel") => collation,
        1 => collation.ignore_accents(),
        2 => collation.ignore_case(),
        3 => collation,
        _ => return None,
    })
}

fn serves(index: View<'_>, spec: &IndexSpec) -> bool {
    let wanted = Wanted::for_spec(spec);
    wanted.iter().any(|wanted| wanted.is_met_by(index))
}
