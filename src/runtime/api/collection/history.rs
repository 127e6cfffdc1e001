//! A collection's calls that read its past, put it back, and erase it.

use bson::Bson;

use super::Collection;
use crate::Result;
use crate::runtime::api::options::{Adopt, Prune, Purge, Redact, RedactWithheld, Restore, Revert};
use crate::runtime::api::{Action, Document, History};
use crate::runtime::context::{Origin, Written};
use crate::runtime::edit::revert::{Goal, put_back};
use crate::runtime::past::as_of::load_at_version;
use crate::runtime::past::blame::{Blame, blame, blame_with_doubts};
use crate::runtime::past::change::{Change, diff_versions};
use crate::runtime::past::history::HistoryRequest;
use crate::runtime::past::policy::without_withheld;
use crate::runtime::upkeep::adopt::adopt;
use crate::runtime::upkeep::prune::{Pruned, prune};
use crate::runtime::upkeep::purge::{Purged, purge};
use crate::runtime::upkeep::redact::redact;
use crate::runtime::upkeep::redact_withheld::redact_withheld;
use crate::validate::parse_path;
use crate::value::Value;

impl Collection {
    /// The history of a dot path, or with `""` of the whole document, which may be deleted.
    pub fn history(&self, id: impl Into<Bson>, path: &str) -> History {
        History::new(HistoryRequest::new(&self.context, Some(id.into()), path))
    }

    /// A document as it was at a version, without migrations and without what was redacted since.
    /// It is read-only, and its references lead to their targets as of that version's date.
    pub async fn get_at_version(&self, id: impl Into<Bson>, version: u64) -> Result<Document> {
        let id = id.into();
        let loading = load_at_version(&self.context, &id, version);
        let (view, loaded) = self.context.traced("GetAtVersion", loading).await?;
        Ok(Document::of(view, Origin::Past(loaded)))
    }

    /// The changes that lead from one version of a document to another, in either direction.
    /// Version 0 is the document before it existed.
    pub async fn diff(&self, id: impl Into<Bson>, from: u64, to: u64) -> Result<Vec<Change>> {
        let id = id.into();
        let changes = diff_versions(&self.context, &id, from, to);
        self.context.traced("Diff", changes).await
    }

    /// For each leaf of a live document, the revision that gave it its value. A list's item keeps
    /// its blame wherever it moves.
    ///
    /// It is [refused](crate::Error::Refused) if that is not certain for some item of a list without a key.
    pub async fn blame(&self, id: impl Into<Bson>) -> Result<Vec<Blame>> {
        let id = id.into();
        self.context
            .traced("Blame", blame(&self.context, &id))
            .await
    }

    /// The same without that refusal: each leaf says whether it [is certain](Blame::is_certain).
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Note: any")?).await?;
    /// let notes = db.collection("Note")?;
    /// notes.create(doc! { "_id": 1, "tags": ["a"] }).await?;
    /// notes.modify(1, |note| note.push("tags", "a")).await?;
    ///
    /// // Either of the two could be the new one.
    /// let leaves = notes.blame_with_doubts(1).await?;
    /// let certain: Vec<_> = leaves.iter().map(|leaf| leaf.is_certain).collect();
    /// assert_eq!(certain, [true, false, false]);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub async fn blame_with_doubts(&self, id: impl Into<Bson>) -> Result<Vec<Blame>> {
        let id = id.into();
        blame_with_doubts(&self.context, &id).await
    }

    /// Makes a document what it was at `version`, carried through any migrations since. It is
    /// validated, and a redacted, masked or unrecorded path keeps the value that it has now.
    pub fn revert(&self, id: impl Into<Bson>, version: u64) -> Action<'static, Document, Revert> {
        let id = id.into();
        Action::on(
            &self.context,
            move |collection, options: Revert| async move {
                let only = options.path.as_deref();
                let goal = Goal::Version { version, only };
                let reverted =
                    put_back(&collection, &id, goal, options.condition, options.listener).await;
                reverted.map(Document::new)
            },
        )
    }

    /// Brings a deleted document back as it last was, whatever violations it had, and with the
    /// defaults that have been added since. History holds no masked or unrecorded value to give back.
    pub fn restore(&self, id: impl Into<Bson>) -> Action<'static, Document, Restore> {
        let id = id.into();
        Action::on(&self.context, |collection, options: Restore| async move {
            let restored = put_back(
                &collection,
                &id,
                Goal::LastAlive,
                options.condition,
                options.listener,
            )
            .await;
            restored.map(Document::new)
        })
    }

    /// Starts the history of each document that another program wrote, carrying over any that
    /// Python Coconut kept. Running it again changes nothing.
    pub fn adopt(&self) -> Action<'static, Written, Adopt> {
        Action::on(&self.context, |collection, Adopt| async move {
            adopt(&collection).await
        })
    }

    /// Removes the value at a dot path from a document and from all its history, under its old
    /// names too, and records that it did. The path runs through every item of a list.
    /// [`Written::erased`] says how much there was.
    ///
    /// If it is interrupted, [`verify`](crate::Database::verify) says so, and calling it again finishes it.
    pub fn redact(&self, id: impl Into<Bson>, path: &str) -> Action<'static, Written, Redact> {
        let id = id.into();
        let path = path.to_owned();
        Action::on(&self.context, |collection, options: Redact| async move {
            redact(&collection, &id, &path, options.listener).await
        })
    }

    /// Erases from history the values of masked and unrecorded fields that were recorded before the
    /// schema had those options. The documents keep their present values.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let file = folder.path().join("users.db").display().to_string();
    /// let db = Database::open(&file, Schemas::from_yaml("User: {hash: str}")?).await?;
    /// db.collection("User")?.create(doc! { "hash": "x1" }).await?;
    /// db.close().await?;
    ///
    /// let masking = Schemas::from_yaml("User: {hash: {str: any, history: masked}}")?;
    /// let db = Database::open(&file, masking).await?;
    /// let done = db.collection("User")?.redact_withheld().await?;
    /// assert_eq!(done.erased.revisions, 1);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn redact_withheld(&self) -> Action<'static, Written, RedactWithheld> {
        Action::on(&self.context, |collection, options| async move {
            redact_withheld(&collection, options).await
        })
    }

    /// `value`, which is at a dot path or with `""` a whole document, without its masked and
    /// unrecorded fields. `None` if the path is at or inside one.
    ///
    /// The present document has such values, and so may history from before the option was set.
    /// Put each value through this where none may be shown.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::bson};
    /// # coconut::Blocking::new()?.run(async {
    /// let schemas = Schemas::from_yaml("User: {name: str, hash: {str: any, history: masked}}")?;
    /// let users = Database::open(":memory:", schemas).await?.collection("User")?;
    ///
    /// let ann = bson!({ "name": "Ann", "hash": "x1" });
    /// assert_eq!(users.without_withheld("", &ann)?, Some(bson!({ "name": "Ann" })));
    /// assert_eq!(users.without_withheld("hash", &"x1".into())?, None);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn without_withheld(&self, path: &str, value: &Bson) -> Result<Option<Bson>> {
        let value = Value::from_stored_bson(value)?;
        let shown = without_withheld(self.schema(), &parse_path(path)?, value.view());
        Ok(shown.map(|shown| shown.view().to_bson()))
    }

    /// Removes old revisions, [by age](Action::before), [by count](Action::keep) or both. The
    /// oldest one that is kept becomes a baseline, which holds the whole document. With neither
    /// bound it applies the schema's `retain`.
    pub fn prune(&self) -> Action<'static, Pruned, Prune> {
        Action::on(&self.context, |collection, options| async move {
            prune(&collection, options).await
        })
    }

    /// Removes a document and all its history. A live one is deleted first, under its delete rules.
    pub fn purge(&self, id: impl Into<Bson>) -> Action<'static, Purged, Purge> {
        let id = id.into();
        Action::on(&self.context, |collection, Purge| async move {
            purge(&collection, &id).await
        })
    }
}
