//! Putting a document back, as a new revision.

use bson::Bson;

use super::stage::Staged;

use super::ledger::Ledger;
use super::loaded::Loaded;
use super::transaction::Retries;
use super::{Action, Collection, Document};
use crate::revision::{RevisionKind, RevisionRecord, has_mark, is_mark, without_marks};
use crate::schema::Naming;
use crate::store::Order;
use crate::validate::{Purpose, parse_path};
use crate::value::{Path, Tree, View};
use crate::{Error, Result};

/// The options of [`Collection::revert`].
#[derive(Debug, Default)]
pub struct Revert {
    path: Option<String>,
}

impl<T> Action<'_, T, Revert> {
    /// Puts back only the value at this dot path.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.options.path = Some(path.into());
        self
    }
}

/// The options of [`Collection::restore`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Restore;

impl Collection {
    /// Makes a document what it was at `version`, carried through any migrations since. It is
    /// validated, and a redacted path keeps the value that it has now.
    pub fn revert(&self, id: impl Into<Bson>, version: u64) -> Action<'static, Document, Revert> {
        let id = id.into();
        self.act(move |collection, options: Revert| async move {
            collection
                .put_back(&id, Some(version), options.path.as_deref())
                .await
        })
    }

    /// Brings a deleted document back as it last was.
    pub fn restore(&self, id: impl Into<Bson>) -> Action<'static, Document, Restore> {
        let id = id.into();
        self.act(|collection, Restore| async move { collection.put_back(&id, None, None).await })
    }

    async fn put_back(
        &self,
        id: &Bson,
        version: Option<u64>,
        path: Option<&str>,
    ) -> Result<Document> {
        let (mut operation, mut retries) = (self.db().operation()?, Retries::new());
        loop {
            let current = self.load_any(id).await?;
            let ledger = self.ledger(id).await?;
            let (entry, kind) = match version {
                Some(version) => (ledger.entry(version).await?, RevisionKind::Revert),
                None if current.stored.is_live => {
                    return Err(Error::Refused(format!("{} is not deleted", ledger.name)));
                }
                None => (last_alive(&ledger).await?, RevisionKind::Restore),
            };
            let deleted_then = || {
                Error::Refused(format!(
                    "{} was deleted at version {}; choose another",
                    ledger.name,
                    entry.version()
                ))
            };
            let then = ledger.state_after(&entry).await?.ok_or_else(deleted_then)?;
            let Some(mut staged) =
                self.stage_past(&current, then.view(), entry.schema, path, kind)?
            else {
                return Ok(self.document(current));
            };
            match self.commit_one(&mut operation, &mut staged).await? {
                Some(saved) => return Ok(self.document(saved).written_in(operation.id)),
                None => retries.after(self.conflict(&current.stored)).await?,
            }
        }
    }

    /// Stages `then`, which are stored fields of an older version of the type, in place of `current`.
    pub(super) fn stage_past(
        &self,
        current: &Loaded,
        then: View<'_>,
        schema_version: u32,
        only: Option<&str>,
        kind: RevisionKind,
    ) -> Result<Option<Staged>> {
        let schema = self.schema();
        let refusal = |why| {
            Error::Refused(format!(
                "the old {} cannot be migrated: {why}",
                schema.name()
            ))
        };
        let then = if schema_version < schema.def().version {
            schema
                .upgrade_between(then, schema_version, u32::MAX, is_mark)
                .map_err(refusal)?
        } else {
            then.to_value()
        };
        let mut erased = Vec::new();
        collect_marks(then.view(), &Path::default(), &mut erased);
        let then = schema.rename(then.view(), Naming::Declared).unwrap_or(then);
        let mut fields = without_marks(then.view(), current.live_view())
            .unwrap_or_else(|| current.view().to_value());
        if let Some(text) = only {
            let (path, now) = (
                parse_path(text)?,
                current
                    .live_view()
                    .ok_or_else(|| self.not_found(&current.stored.id().to_bson()))?,
            );
            if (0..=path.parts().len()).any(|depth| {
                then.view()
                    .at(&Path::from_iter(&path.parts()[..depth]))
                    .is_some_and(is_mark)
            }) {
                return Err(Error::Refused(format!(
                    "the old value of `{text}` was redacted"
                )));
            }
            let mut tree = Tree::from(now);
            match fields.view().at(&path) {
                Some(value) => tree
                    .set(path.parts(), value.to_value())
                    .map_err(|why| Error::Refused(format!("cannot put `{text}` back: {why}")))?,
                None if tree.remove(path.parts()).is_some() => {}
                None => drop(
                    schema
                        .model()
                        .resolve(schema.def().root, &path)
                        .map_err(Error::Usage)?,
                ),
            }
            fields = tree.into_value();
        }
        // `Compare` adds no default: what was absent then stays absent.
        self.stage_tolerating(
            Some(current),
            fields.view(),
            Purpose::Compare,
            kind,
            &erased,
        )
    }
}

async fn last_alive(ledger: &Ledger) -> Result<RevisionRecord> {
    let mut entries = ledger.entries(1..=u64::MAX, Order::NewestFirst);
    while let Some(entry) = entries.next().await? {
        if entry.whole() != Some(None) {
            return Ok(entry);
        }
    }
    Err(Error::no_history(format!(
        "what {} held before its deletion was pruned",
        ledger.name
    )))
}

fn collect_marks(value: View<'_>, path: &Path, found: &mut Vec<Path>) {
    if is_mark(value) {
        return found.push(path.clone());
    }
    for (key, child) in value.fields().filter(|(_, child)| has_mark(*child)) {
        collect_marks(
            child,
            &if value.is_list() {
                path.clone()
            } else {
                path.join(key)
            },
            found,
        );
    }
}
