//! Builds, lists, replaces and drops a collection's indexes, among those of other programs.

mod existing;
mod survey;
mod wanted;

use self::existing::Existing;
use self::survey::{STAND_IN_SUFFIX, Survey};
use self::wanted::Wanted;
use super::command::list;
use super::layout;
use super::server::{Answer, Reading, Refusal, Server, codes};
use super::shape::Shape;
use crate::schema::IndexSpec;
use crate::store::{IndexStatus, Obstacle, UnbuiltIndex, UniqueIndex};
use crate::value::{Builder, Encode, Value, View};
use crate::{Error, Result};

/// Finds the documents that have pending revisions.
pub(super) const QUEUE_INDEX: &str = "coconut_queued";

pub(super) fn name_of(index: View<'_>) -> &str {
    index.get("name").and_then(View::as_str).unwrap_or_default()
}

/// The collection's indexes, as the server describes them.
pub(super) async fn existing(server: &Server, collection: &str) -> Result<Vec<Value>> {
    existing_in(server, collection, Shape::of(server, collection).await?).await
}

/// The same where the collection's shape is known.
pub(super) async fn existing_in(
    server: &Server,
    collection: &str,
    shape: Shape,
) -> Result<Vec<Value>> {
    // To ask for theirs is an error.
    if matches!(shape, Shape::Absent | Shape::View) {
        return Ok(Vec::new());
    }
    let command = Builder::doc().with("listIndexes", collection);
    let with_builds = command.clone().with("includeBuildUUIDs", true);
    match server
        .all(with_builds, Reading::Catalog, layout::plain)
        .await
    {
        Ok(listed) => Ok(listed.into_iter().filter_map(if_reliable).collect()),
        // The strict Stable API lacks that option. If the fault is another, this meets it too.
        Err(_) => server.all(command, Reading::Catalog, layout::plain).await,
    }
}

/// The server lists an index from the start of its build, even while a failed build is cleared away.
/// No write need wait for a plain one. A unique one forbids nothing yet, so it counts as missing, and
/// to create it is then to wait for that build's outcome.
fn if_reliable(listed: Value) -> Option<Value> {
    match listed.view().get("spec") {
        None => Some(listed),
        Some(unfinished) if Existing(unfinished).is_set("unique") => None,
        Some(unfinished) => Some(unfinished.to_value()),
    }
}

pub(super) fn statuses(present: &[Value], declared: &[IndexSpec]) -> Vec<IndexStatus> {
    Survey::new(present, declared).statuses()
}

pub(super) fn undeclared_unique(present: &[Value], declared: &[IndexSpec]) -> Vec<UniqueIndex> {
    Survey::new(present, declared).undeclared_unique()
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

/// Changes the indexes of one collection.
pub(super) struct IndexWork<'a> {
    server: &'a Server,
    collection: &'a str,
    survey: Survey<'a>,
}

impl<'a> IndexWork<'a> {
    pub fn new(
        server: &'a Server,
        collection: &'a str,
        present: &'a [Value],
        declared: &'a [IndexSpec],
    ) -> Self {
        IndexWork {
            server,
            collection,
            survey: Survey::new(present, declared),
        }
    }

    /// Builds what the declared indexes need and the collection lacks.
    pub async fn build_missing(&self) -> Result<Vec<UnbuiltIndex>> {
        let mut unbuilt = Vec::new();
        for spec in self.survey.declared {
            // Writes do not depend on it, and the listing says why it is missing.
            if self.survey.rival_of(spec).is_some() {
                continue;
            }

            if let Some(obstacle) = self.build_for(spec).await? {
                let spec = spec.clone();
                unbuilt.push(UnbuiltIndex { spec, obstacle });
            }
        }

        // Only now, and not whenever both are there: later, the wider one may be a newer schema's.
        let has_narrowed = self.survey.lacks_a_childs_index()
            && unbuilt.iter().all(|index| index.spec.classes.is_empty());
        if has_narrowed {
            for &index in &self.survey.present {
                if self.survey.binds_too_many(index) && index.unmanaged_option().is_none() {
                    self.drop_one(index.name()).await?;
                }
            }
        }
        Ok(unbuilt)
    }

    async fn build_for(&self, spec: &IndexSpec) -> Result<Option<Obstacle>> {
        let mut obstacle = None;
        for wanted in Wanted::for_spec(spec) {
            if self.survey.has(&wanted) {
                continue;
            }
            let name = self.survey.free_name(wanted.0.name());
            let Err(refusal) = self.build(wanted.definition(&name)).await else {
                continue;
            };

            // The companion is built even so, since it serves the search for the duplicates.
            if refusal.code == Some(codes::DUPLICATE_KEY) {
                obstacle = Some(Obstacle::Duplicates);
            } else if refusal.is_verdict() {
                let error = self.cannot_build(&spec.name(), refusal);
                return Ok(Some(Obstacle::Other(error)));
            } else {
                return Err(self.cannot_build(&spec.name(), refusal));
            }
        }
        Ok(obstacle)
    }

    async fn build(&self, definition: Builder) -> Answer<()> {
        let command = create(self.server, self.collection, [definition]);
        self.server.write_repeatably(command).await?;
        Ok(())
    }

    fn cannot_build(&self, name: &str, refusal: Refusal) -> Error {
        Error::store(format!(
            "cannot build the index `{name}` of {}: {}",
            self.collection,
            self.server.explain(refusal)
        ))
    }

    /// Drops an obstructing index, once all that it does and no declared one does is done by another.
    pub async fn replace(&self, name: &str) -> Result<()> {
        let Some(index) = self.survey.named(name) else {
            return Ok(());
        };
        self.keep_collation(index).await?;
        self.keep_options(index).await?;
        self.drop_one(name).await
    }

    /// Values that the index took as equal must stay so, though the schema may not say it.
    async fn keep_collation(&self, index: Existing<'a>) -> Result<()> {
        let Some(collation) = index.collation() else {
            return Ok(());
        };
        for (number, heir) in self.survey.heirs_of(index).enumerate() {
            let wanted = Wanted(heir.clone());
            let is_kept = self.survey.present.iter().any(|&other| {
                other.collation() == Some(collation) && wanted.is_met_but_for_collation(other)
            });
            if is_kept {
                continue;
            }

            let name = match number {
                0 => format!("{}{STAND_IN_SUFFIX}", index.name()),
                _ => format!("{}_{number}{STAND_IN_SUFFIX}", index.name()),
            };
            let name = self.survey.free_name(name);
            let stand_in = wanted.bare_definition(&name);
            let built = self.build(stand_in.with_view("collation", collation)).await;
            built.map_err(|refusal| self.cannot_build(&name, refusal))?;
        }
        Ok(())
    }

    /// Leaves the index's twin, which is not unique, to expire documents and to serve queries.
    async fn keep_options(&self, index: Existing<'a>) -> Result<()> {
        let has_more = index.unmanaged_option().is_some();
        // Then a declared companion does the twin's work. It is there, or is built afterwards.
        let has_companion = self.survey.is_wanted(index) || self.survey.binds_too_many(index);
        if has_companion && !has_more {
            return Ok(());
        }

        let name = self.survey.free_name(format!("{}_plain", index.name()));
        let Err(refusal) = self.build(index.without_uniqueness(&name)).await else {
            return Ok(());
        };
        // The twin may be there already, from a run that was cut off.
        let has_twin = self.survey.present.iter().any(|&other| {
            !other.is_set("unique")
                && other.without_uniqueness("").finish() == index.without_uniqueness("").finish()
        });
        if refusal.code == Some(codes::INDEX_OPTIONS_CONFLICT) && (has_twin || !has_more) {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the index `{}` of {} is not replaced, since its options would be lost: {}",
            index.name(),
            self.collection,
            refusal.message
        )))
    }

    /// Drops an undeclared index, with its companion if it has one.
    pub async fn drop_undeclared(&self, name: &str) -> Result<()> {
        let index = self.survey.named(name);
        if let Some(companion) = index.and_then(|index| self.survey.companion_of(index)) {
            self.drop_one(companion.name()).await?;
        }
        self.drop_one(name).await
    }

    async fn drop_one(&self, name: &str) -> Result<()> {
        // In a list, the name `*` is a name and not every index.
        let command = Builder::doc()
            .with("dropIndexes", self.collection)
            .with("index", list([name]));
        match self.server.write_repeatably(command).await {
            // Another process was first, or an earlier try of ours.
            Err(refusal) if refusal.code != Some(codes::INDEX_NOT_FOUND) => {
                Err(self.server.explain(refusal))
            }
            _ => Ok(()),
        }
    }
}
