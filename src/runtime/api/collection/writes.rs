//! A collection's calls that create, change and delete.

use bson::Bson;
use serde::Serialize;

use super::Collection;
use crate::codec::{CodecError, Record};
use crate::runtime::api::options::{ApplyIndexes, Create, Delete, Import, Migrate, Modify, Update};
use crate::runtime::api::{Action, Document};
use crate::runtime::context::{Origin, Retries, Written, fetch};
use crate::runtime::edit::create::{create, create_many};
use crate::runtime::edit::delete::delete_by_id;
use crate::runtime::edit::import::import;
use crate::runtime::edit::import::options::Imported;
use crate::runtime::edit::modify::LostTry;
use crate::runtime::edit::working_copy::new_fields;
use crate::runtime::upkeep::indexes::{IndexesApplied, apply_indexes, index_statuses};
use crate::runtime::upkeep::migrate::{Migrated, migrate};
use crate::validate::Source;
use crate::value::Value;
use crate::{Error, IndexStatus, Result};

impl Collection {
    /// Validates and stores a new document. An id that is absent is generated. So is one that is
    /// null, unless the schema says `any` of the id or of the whole type.
    pub fn create(&self, fields: bson::Document) -> Action<'static, Document, Create> {
        Action::on(&self.context, |collection, Create| async move {
            let fields = collection.encode_new(&fields)?;
            create(collection, fields).await.map(Document::new)
        })
    }

    /// The same from a request's body, which is read as [`Document::replace`] reads it.
    pub fn create_from<T: Serialize + ?Sized>(
        &self,
        body: &T,
    ) -> Action<'static, Document, Create> {
        let fields = new_fields(&self.context, body, Source::Body);
        Action::on(&self.context, |collection, Create| async move {
            create(collection, fields?).await.map(Document::new)
        })
    }

    /// Creates documents in order. If one is refused, those before it in earlier batches of 1,000
    /// are stored, and the error is an [`Error::Partial`] that says how many. On a sharded
    /// collection, a refusal by the server does not stop the rest of its batch.
    pub fn create_many<'a>(
        &self,
        documents: impl IntoIterator<Item = bson::Document, IntoIter: Send + 'a>,
    ) -> Action<'a, Written, Create> {
        let documents = documents.into_iter();
        Action::on(&self.context, |collection, Create| async move {
            let encoded = documents.map(|fields| collection.encode_new(&fields));
            create_many(&collection, encoded).await
        })
    }

    /// Reads a document, changes it and saves it, and does all that again if a rival saved first.
    ///
    /// It fails with [`Error::Conflict`] if `change` edits a list by position, and the rival has put
    /// another item there. A path with `@KEY` finds its item wherever that has gone.
    pub fn modify<'a>(
        &self,
        id: impl Into<Bson>,
        mut change: impl FnMut(&mut Document) -> Result<()> + Send + 'a,
    ) -> Action<'a, Document, Modify> {
        let id = id.into();
        Action::on(&self.context, |collection, options: Modify| async move {
            let _turn = collection.take_turn(Value::from_bson(&id)?.view()).await;
            let mut retries = Retries::new();
            let mut lost: Option<LostTry> = None;
            loop {
                let read = fetch::load_live(&collection, &id).await?;
                options.condition.check(&collection, &read.stored)?;
                let mut document = Document::of(collection.clone(), Origin::Whole(read.clone()));
                let changed = change(&mut document);
                if let Some(lost) = &lost {
                    lost.check_next(&read, document.working_copy())?;
                }
                changed?;

                match document.save().await {
                    Ok(()) => return Ok(document),
                    Err(conflict @ Error::Conflict { .. }) => {
                        lost = Some(LostTry::new(read, document.working_copy()));
                        retries.after(conflict).await?;
                    }
                    Err(error) => return Err(error),
                }
            }
        })
    }

    /// Applies MongoDB's update operators to every match. Each changed document is validated and
    /// gets its revision.
    pub fn update_many(
        &self,
        filter: bson::Document,
        update: bson::Document,
    ) -> Action<'static, Written, Update> {
        self.find(filter).update(update)
    }

    /// The same for the first match.
    pub fn update_one(
        &self,
        filter: bson::Document,
        update: bson::Document,
    ) -> Action<'static, Written, Update> {
        self.find(filter).limit(1).update(update)
    }

    /// Deletes a document, and applies the delete rules of those that refer to it.
    pub fn delete(&self, id: impl Into<Bson>) -> Action<'static, Written, Delete> {
        let id = id.into();
        Action::on(&self.context, |collection, options: Delete| async move {
            delete_by_id(&collection, &id, options.condition).await
        })
    }

    /// Deletes every match. See [`delete`](Self::delete).
    pub fn delete_many(&self, filter: bson::Document) -> Action<'static, Written, Delete> {
        self.find(filter).delete()
    }

    /// Creates or replaces a document for each record, revising only what differs.
    ///
    /// All the input is checked first, duplicates included, so a bad one changes nothing. After an
    /// interruption, importing the same records again finishes the job, if they have keys.
    ///
    /// ```
    /// use coconut::codec::{ReadOptions, Reader};
    /// # use coconut::{Database, Schemas};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int}")?).await?;
    ///
    /// let records = Reader::new(&b"name,age\nAnn,29\nBo,41\n"[..], ReadOptions::new())?;
    /// let imported = db.collection("Person")?.import(records).key("name").await?;
    /// assert_eq!(imported.created, 2);
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn import(
        &self,
        records: impl Iterator<Item = Result<Record, CodecError>> + Send + 'static,
    ) -> Action<'static, Imported, Import> {
        Action::on(&self.context, |collection, options| async move {
            import(&collection, Box::new(records), options).await
        })
    }

    /// Carries every document to today's version of its type, with a revision for each. One that
    /// cannot be migrated, or would be invalid, is left and reported. Run it again to resume.
    pub fn migrate(&self) -> Action<'static, Migrated, Migrate> {
        Action::on(&self.context, |collection, options| async move {
            migrate(&collection, options).await
        })
    }

    /// The declared indexes beside those that exist.
    pub async fn indexes(&self) -> Result<Vec<IndexStatus>> {
        index_statuses(&self.context).await
    }

    /// Creates the missing indexes, and replaces those that are
    /// [obstructing](crate::IndexState::Obstructing), keeping their collation and other options.
    /// If documents share a value that is declared unique, the error names them.
    pub fn apply_indexes(&self) -> Action<'static, IndexesApplied, ApplyIndexes> {
        Action::on(&self.context, |collection, options| async move {
            apply_indexes(&collection, options).await
        })
    }
}
