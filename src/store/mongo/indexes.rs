//! Declared indexes, and our own, as MongoDB needs them.

use super::layout::{self, COLLECTIONS, FENCES, QUEUED, REVISIONS, list, object, upsert};
use super::server::{DUPLICATE_KEY, Server};
use crate::schema::{IndexKind, IndexSpec};
use crate::store::{IndexState, IndexStatus, gather};
use crate::value::{Builder, Encode, Value, View, compare};
use crate::{Error, Result};

const QUEUE_INDEX: &str = "coconut_queued";

/// One index on the server. A unique one leaves out documents without a value, and the planner
/// will not use such an index for most queries, so it has a plain companion.
struct Wanted {
    name: String,
    keys: Value,
    unique_among: Option<Value>,
}

impl Wanted {
    fn for_spec(spec: &IndexSpec) -> Vec<Wanted> {
        let keys = spec.keys.iter().fold(Builder::doc(), |keys, (path, kind)| {
            let kind = match kind {
                IndexKind::Ascending => Value::from(1),
                IndexKind::Descending => Value::from(-1),
                geo => geo.word().into(),
            };
            keys.with(&path.parts().join("."), kind)
        });
        let plain = Wanted {
            name: IndexSpec {
                is_unique: false,
                ..spec.clone()
            }
            .name(),
            keys: keys.finish(),
            unique_among: None,
        };
        let unique = spec.is_unique.then(|| Wanted {
            name: spec.name(),
            keys: plain.keys.clone(),
            unique_among: Some(spec.unique_filter()),
        });
        unique.into_iter().chain([plain]).collect()
    }

    /// Whatever its name. A plain unique index also serves as a companion, until it is replaced.
    fn is_met_by(&self, existing: View<'_>) -> bool {
        let has_keys = existing
            .get("key")
            .is_some_and(|keys| compare(keys, self.keys.view()).is_eq())
            && existing.get("collation").is_none();
        has_keys
            && match (&self.unique_among, existing.get("partialFilterExpression")) {
                (Some(ours), Some(theirs)) => {
                    is_set(existing, "unique") && compare(ours.view(), theirs).is_eq()
                }
                (None, None) => !is_set(existing, "sparse"),
                _ => false,
            }
    }
}

fn is_set(index: View<'_>, option: &str) -> bool {
    index
        .get(option)
        .is_some_and(|flag| flag.as_bool().unwrap_or(flag.as_int() != Some(0)))
}

fn name_of(index: View<'_>) -> &str {
    index.get("name").and_then(View::as_str).unwrap_or_default()
}

async fn existing(server: &Server, collection: &str) -> Result<Vec<Value>> {
    let names = Builder::doc()
        .with("listCollections", 1)
        .with("filter", object("name", collection))
        .with("nameOnly", true)
        .with("authorizedCollections", true);
    if gather(server.cursor(names, None, |_| Ok(())).await?)
        .await?
        .is_empty()
    {
        return Ok(Vec::new());
    }
    gather(
        server
            .cursor(
                Builder::doc().with("listIndexes", collection),
                None,
                layout::plain,
            )
            .await?,
    )
    .await
}

fn definition(name: &str, keys: impl Encode) -> Builder {
    Builder::doc().with("name", name).with("key", keys)
}

fn create(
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

fn sparse(name: &str, key: &str) -> Builder {
    definition(name, object(key, 1)).with("sparse", true)
}

pub(super) async fn prepare_revisions(server: &Server) -> Result<()> {
    let by_date = definition(
        "coconut_date",
        Builder::doc().with("date", 1).with("token", 1),
    );
    server
        .write(create(
            server,
            REVISIONS,
            [
                by_date,
                definition("coconut_operation", object("operation", 1)),
            ],
        ))
        .await?;
    server
        .write(create(server, FENCES, [sparse("coconut_open", "open")]))
        .await
        .map(drop)
}

/// Python Coconut's records are looked up by `item`, which it may not have indexed.
pub(super) async fn prepare_python(server: &Server) -> Result<()> {
    let is_indexed = existing(server, REVISIONS).await?.iter().any(|index| {
        index
            .view()
            .get("key")
            .is_some_and(|keys| keys.get("item").is_some())
    });
    if is_indexed {
        Ok(())
    } else {
        server
            .write(create(
                server,
                REVISIONS,
                [sparse("coconut_python", "item")],
            ))
            .await
            .map(drop)
    }
}

/// The indexes that GridFS specifies.
pub(super) async fn prepare_files(server: &Server) -> Result<()> {
    let by_file = Builder::doc().with("files_id", 1).with("n", 1);
    let by_name = Builder::doc().with("filename", 1).with("uploadDate", 1);
    for (collection, index) in [
        (
            "fs.chunks",
            definition("files_id_1_n_1", by_file).with("unique", true),
        ),
        ("fs.files", definition("filename_1_uploadDate_1", by_name)),
    ] {
        // Another driver's index on the same keys has another name or other options, and serves as well.
        let created = server
            .write_repeatably(create(server, collection, [index]))
            .await;
        if let Some(refusal) = created
            .err()
            .filter(|refusal| !matches!(refusal.code, Some(85 | 86)))
        {
            return Err(server.explain(refusal));
        }
    }
    Ok(())
}

pub(super) async fn prepare(
    server: &Server,
    collection: &str,
    declared: &[IndexSpec],
) -> Result<()> {
    let present = existing(server, collection).await?;
    // Ids, unique values and the conditions of a commit would all be compared under it.
    if present
        .iter()
        .any(|index| name_of(index.view()) == "_id_" && index.view().get("collation").is_some())
    {
        return Err(Error::Unsupported(format!(
            "the collection {collection} has a default collation, so it can be read but not written; `copy` moves it to one without"
        )));
    }
    // Listed before its first write, so that recovery knows where to look.
    server
        .write(upsert(
            COLLECTIONS,
            object("_id", collection),
            object("_id", collection),
        ))
        .await?;
    if !present
        .iter()
        .any(|index| name_of(index.view()) == QUEUE_INDEX)
    {
        server
            .write(create(
                server,
                collection,
                [definition(QUEUE_INDEX, object(QUEUED, 1))
                    .with("partialFilterExpression", object(QUEUED, true))],
            ))
            .await?;
    }
    for spec in declared {
        for wanted in Wanted::for_spec(spec)
            .into_iter()
            .filter(|wanted| !present.iter().any(|index| wanted.is_met_by(index.view())))
        {
            let is_name_taken = present
                .iter()
                .any(|index| name_of(index.view()) == wanted.name);
            let index = definition(
                &if is_name_taken {
                    format!("coconut_{}", wanted.name)
                } else {
                    wanted.name
                },
                wanted.keys,
            );
            let index = wanted.unique_among.into_iter().fold(index, |index, among| {
                index
                    .with("unique", true)
                    .with("partialFilterExpression", among)
            });
            server
                .write_repeatably(create(server, collection, [index]))
                .await
                .map_err(|refusal| match refusal.code {
                    Some(DUPLICATE_KEY) => spec.cannot_build(collection),
                    _ => Error::store(format!(
                        "cannot build the index `{}` of {collection}: {}",
                        spec.name(),
                        server.explain(refusal)
                    )),
                })?;
        }
    }
    Ok(())
}

pub(super) async fn statuses(
    server: &Server,
    collection: &str,
    declared: &[IndexSpec],
) -> Result<Vec<IndexStatus>> {
    let mut present = existing(server, collection).await?;
    present.retain(|index| !["_id_", QUEUE_INDEX].contains(&name_of(index.view())));
    let obstructs = |index: View<'_>| {
        is_set(index, "unique")
            && !is_set(index, "sparse")
            && index.get("partialFilterExpression").is_none()
    };
    let is_met = |wanted: &Wanted| {
        present
            .iter()
            .any(|index| wanted.is_met_by(index.view()) && !obstructs(index.view()))
    };
    let mut statuses = Vec::new();
    for spec in declared {
        statuses.push(IndexStatus {
            name: spec.name(),
            state: if Wanted::for_spec(spec).iter().all(is_met) {
                IndexState::Present
            } else {
                IndexState::Missing
            },
        });
    }
    for index in present.iter().map(Value::view) {
        let serves = |spec: &IndexSpec| {
            Wanted::for_spec(spec)
                .iter()
                .any(|wanted| wanted.is_met_by(index))
        };
        // Replacing is safe only where a declared unique index takes over.
        let is_replaceable =
            obstructs(index) && declared.iter().any(|spec| spec.is_unique && serves(spec));
        if is_replaceable || obstructs(index) || !declared.iter().any(serves) {
            statuses.push(IndexStatus {
                name: name_of(index).into(),
                state: if is_replaceable {
                    IndexState::Obstructing
                } else {
                    IndexState::Undeclared
                },
            });
        }
    }
    Ok(statuses)
}
