//! Erasing one path from a document and from its history.
//!
//! First a revision removes the live value and names the path; then the older revisions are
//! rewritten. So a redaction that stops between the two can be found, and finished.

use std::sync::Arc;

use bson::Bson;

use super::attachment::collect_ids;
use super::stage::Staged;

use super::erase::FileIds;
use super::ledger::Ledger;
use super::loaded::Loaded;
use super::transaction::Retries;
use super::{Action, Collection, Written};
use crate::revision::{Redaction, RevisionKind, RevisionRecord, mark_path, redact, without_marks};
use crate::schema::{CLASS_KEY, Kind};
use crate::store::{ErasureKind, Order, StoredDocument};
use crate::validate::parse_path;
use crate::value::{Path, View, index_of};
use crate::{Error, Result};

fn in_every_version(paths: Vec<Path>) -> Vec<Redaction> {
    paths
        .into_iter()
        .map(|path| Redaction {
            path,
            versions: 0..=u64::MAX,
        })
        .collect()
}

/// The options of [`Collection::redact`]. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Redact;

impl Collection {
    /// Removes the value at a dot path from a document and from all its history, under its old
    /// names too, and records that it did. The path runs through every item of a list.
    ///
    /// If it is interrupted, [`verify`](super::Database::verify) says so, and calling it again finishes it.
    pub fn redact(&self, id: impl Into<Bson>, path: &str) -> Action<'static, Written, Redact> {
        let (id, text) = (id.into(), path.to_owned());
        self.act(|collection, Redact| async move {
            collection.check_erasable()?;
            let (path, _) = collection.stored_path(&text)?;
            let (mut operation, mut retries) = (collection.db().operation()?, Retries::new());
            loop {
                let current = collection.load_with_history(&id).await?;
                collection.check_path(&text, &path, current.stored.fields.view())?;
                collection
                    .check_known(&text, &path, &current.stored)
                    .await?;
                let mut staged = collection.stage_redaction(&current, &path);
                let Some(saved) = collection.commit_one(&mut operation, &mut staged).await? else {
                    retries.after(collection.conflict(&current.stored)).await?;
                    continue;
                };
                let mut ids = FileIds::default();
                collect_ids(current.stored.fields.view(), &mut ids);
                let mut files = collection
                    .db()
                    .attachments_among(ids)
                    .await?
                    .into_keys()
                    .collect();
                let scope = Scope {
                    paths: vec![path],
                    schema: collection.schema().def().version,
                    through: saved.stored.version(),
                };
                collection
                    .redact_history(&saved.stored, &scope, &mut files)
                    .await?;
                return collection
                    .db()
                    .delete_unused(files)
                    .await
                    .map(|()| operation.report(1));
            }
        })
    }

    /// The document, once its history is within reach: Python's is converted, a fork is mended,
    /// and a deletion by another program has its tombstone.
    async fn load_with_history(&self, id: &Bson) -> Result<Loaded> {
        match self.find_stored(id).await? {
            Some(stored) if stored.is_from_python || self.fork_of(&stored).await?.is_some() => {
                self.record_findings(&mut self.db().unattributed(), &[stored])
                    .await?;
            }
            Some(_) => {}
            None => {
                for id in self.spellings(id)? {
                    if let Some(ledger) = self.all_ledgers(id.view(), None).await?.first() {
                        self.record_deletion(&ledger.entry(ledger.head.version).await?)
                            .await?;
                    }
                }
            }
        }
        self.load_any(id).await
    }

    fn stage_redaction(&self, current: &Loaded, path: &Path) -> Staged {
        let (stored, today) = (&current.stored, self.schema().def().version);
        let fields = current.upgraded().unwrap_or(&stored.fields);
        // A document whose migration fails keeps its old names.
        let is_behind = stored.is_live && current.upgraded().is_none();
        let paths = self.schema().former_paths(
            path,
            today,
            if is_behind {
                stored.schema_version()
            } else {
                today
            },
        );
        let marked = paths.iter().fold(fields.clone(), |fields, path| {
            mark_path(fields.view(), path.parts())
        });
        Staged {
            class: self.schema().class_of(fields.view()),
            id: stored.id().to_value(),
            prior: Some(current.clone()),
            body: without_marks(marked.view(), None).filter(|_| stored.is_live),
            kind: RevisionKind::Redact,
            redactions: in_every_version(paths),
        }
    }

    fn check_path(&self, text: &str, path: &Path, fields: View<'_>) -> Result<()> {
        let (model, root) = (self.schema().model(), self.schema().def().root);
        if path
            .parts()
            .first()
            .is_none_or(|first| first == "_id" || first == CLASS_KEY)
        {
            return Err(Error::Usage(
                "a document's id and type cannot be redacted; `purge` removes it whole".into(),
            ));
        }
        let declared = parse_path(text)?;
        let is_list = |depth: usize| {
            let place = model.resolve(root, &Path::from_iter(&declared.parts()[..depth]));
            let nodes = place.map(|place| place.nodes).unwrap_or_default();
            let mut alternatives = nodes.iter().flat_map(|&node| model.alternatives(node));
            alternatives.any(|node| matches!(model.nodes[node].kind, Kind::List(_)))
                || fields
                    .at(&Path::from_iter(path.parts().iter().take(depth)))
                    .is_some_and(View::is_list)
        };
        let is_position =
            |part: &str| index_of(part).is_some() || part == "$" || part.starts_with("$[");
        if declared
            .parts()
            .iter()
            .enumerate()
            .any(|(depth, part)| is_position(part) && is_list(depth))
        {
            return Err(Error::Usage(format!(
                "an item's index changes over time, so `{text}` cannot be redacted; leave the index out to redact every item"
            )));
        }
        Ok(())
    }

    /// A path that the schema lacks may have had values once. One that never did is a slip.
    async fn check_known(
        &self,
        text: &str,
        path: &Path,
        stored: &Arc<StoredDocument>,
    ) -> Result<()> {
        let schema = self.schema();
        let Err(unknown) = schema
            .model()
            .resolve(schema.def().root, &parse_path(text)?)
        else {
            return Ok(());
        };
        if mark_path(stored.fields.view(), path.parts()) != stored.fields {
            return Ok(());
        }
        for ledger in self.all_ledgers(stored.id(), Some(stored)).await? {
            let mut entries = ledger.entries(1..=u64::MAX, Order::OldestFirst);
            while let Some(mut entry) = entries.next_unchecked().await? {
                let names = schema.former_paths(path, schema.def().version, entry.schema);
                let was_redacted = entry
                    .redacted
                    .iter()
                    .any(|erased| path.parts().starts_with(erased.parts()));
                if was_redacted || redact(&mut entry, &in_every_version(names)) {
                    return Ok(());
                }
            }
        }
        Err(Error::Usage(unknown))
    }

    /// The document's own ledger goes last: it is the one in which `verify` looks for unfinished work.
    pub(super) async fn redact_history(
        &self,
        stored: &Arc<StoredDocument>,
        scope: &Scope,
        files: &mut FileIds,
    ) -> Result<()> {
        let ledgers = self.all_ledgers(stored.id(), Some(stored)).await?;
        for ledger in ledgers.iter().rev().collect::<Vec<_>>() {
            let through = if Some(ledger.head) == stored.head {
                scope.through
            } else {
                ledger.head.version
            };
            let redactions = self.redactions(ledger, scope, through).await?;
            self.erase(ledger, through, ErasureKind::Redact(redactions), files)
                .await?;
        }
        Ok(())
    }

    /// Repeats any redaction that ran while the baseline at `floor` was being built, with its values.
    pub(super) async fn redact_again(
        &self,
        seen: &Ledger,
        floor: u64,
        files: &mut FileIds,
    ) -> Result<()> {
        let found = self
            .db()
            .store
            .fetch(self.target(), vec![seen.stored.id().to_value()])
            .await?
            .pop();
        let Some((head, stored)) = found.and_then(|stored| Some((stored.head?, Arc::new(stored))))
        else {
            return Ok(());
        };
        let ledger = Ledger::at(self, stored.clone(), head);
        let mut kept = ledger.entries(floor..=u64::MAX, Order::OldestFirst);
        while let Some(entry) = kept.next_unchecked().await? {
            if let Some(scope) = Scope::of(&entry)
                && self.is_unfinished(&ledger, &scope).await?
            {
                self.redact_history(&stored, &scope, files).await?;
            }
        }
        Ok(())
    }

    /// Whether a revision still holds a value that `scope` should have erased.
    pub(super) async fn is_unfinished(&self, ledger: &Ledger, scope: &Scope) -> Result<bool> {
        let redactions = self.redactions(ledger, scope, scope.through).await?;
        let mut entries = ledger.entries(1..=scope.through, Order::OldestFirst);
        while let Some(mut entry) = entries.next_unchecked().await? {
            if redact(&mut entry, &redactions) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The names that the paths had in each run of versions. The migration between two runs holds both.
    async fn redactions(
        &self,
        ledger: &Ledger,
        scope: &Scope,
        through: u64,
    ) -> Result<Vec<Redaction>> {
        let mut entries = ledger.entries(1..=through, Order::OldestFirst);
        // Each run's version of the type, and its first version of the document.
        let mut runs: Vec<(u32, u64)> = Vec::new();
        while let Some(entry) = entries.next_unchecked().await? {
            if runs
                .last()
                .is_none_or(|(schema, _)| *schema != entry.schema)
            {
                runs.push((entry.schema, entry.version()));
            }
        }
        let mut redactions = Vec::new();
        for (index, &(schema, first)) in runs.iter().enumerate() {
            let last = runs.get(index + 1).map_or(through, |(_, next)| *next);
            let names = scope
                .paths
                .iter()
                .flat_map(|path| self.schema().former_paths(path, scope.schema, schema));
            redactions.extend(names.map(|path| Redaction {
                path,
                versions: first..=last,
            }));
        }
        Ok(redactions)
    }
}

/// What one redaction covers.
pub(super) struct Scope {
    pub paths: Vec<Path>,
    /// The version of the type whose names the paths have.
    schema: u32,
    /// The version that it made. Values that were set later stay.
    through: u64,
}

impl Scope {
    /// `None` unless `entry` records a redaction.
    pub fn of(entry: &RevisionRecord) -> Option<Scope> {
        let scope = || Scope {
            paths: entry.redacted.clone(),
            schema: entry.schema,
            through: entry.version(),
        };
        (!entry.redacted.is_empty()).then(scope)
    }
}
