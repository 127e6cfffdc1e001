//! A collection's calls that write the first match of a filter, and the one that mixes writes.

use serde::Serialize;

use super::Collection;
use crate::Result;
use crate::runtime::api::options::{BulkWrites, FindOneAndDelete, FindOneAndWrite, WriteOne};
use crate::runtime::api::{Action, Document};
use crate::runtime::context::{CollectionContext, Origin};
use crate::runtime::edit::bulk::{BulkWrite, BulkWritten, bulk_write};
use crate::runtime::edit::single::{Wish, WrittenOne, write_first_match};
use crate::runtime::edit::working_copy::{WorkingCopy, record};

impl Collection {
    /// Applies update operators to the first match, and returns it as it was before, or with
    /// [`return_after`](Action::return_after) as it is after. If a rival changes the match first
    /// the query runs again, so this can claim a job.
    ///
    /// ```
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Job: {worker: str, rank: int}")?).await?;
    /// let jobs = db.collection("Job")?;
    /// jobs.create_many([doc! { "rank": 1 }, doc! { "rank": 2 }]).await?;
    ///
    /// let claim = jobs.find_one_and_update(doc! { "worker": null }, doc! { "$set": { "worker": "w1" } });
    /// let job = claim.sort(doc! { "rank": -1 }).return_after().await?.unwrap();
    /// assert_eq!((job["rank"].as_i32(), job["worker"].as_str()), (Some(2), Some("w1")));
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn find_one_and_update(
        &self,
        filter: bson::Document,
        update: bson::Document,
    ) -> Action<'static, Option<Document>, FindOneAndWrite> {
        self.find_one_and_write(filter, Ok(Wish::Update(update)))
    }

    /// The same, but it replaces the fields as [`Document::replace`] does.
    pub fn find_one_and_replace(
        &self,
        filter: bson::Document,
        fields: impl Serialize,
    ) -> Action<'static, Option<Document>, FindOneAndWrite> {
        self.find_one_and_write(filter, record(self.schema(), &fields).map(Wish::Replace))
    }

    fn find_one_and_write(
        &self,
        filter: bson::Document,
        wish: Result<Wish>,
    ) -> Action<'static, Option<Document>, FindOneAndWrite> {
        Action::on(
            &self.context,
            |collection, options: FindOneAndWrite| async move {
                let (written, sides) =
                    write_first_match(&collection, &filter, wish?, options.first).await?;
                let wanted = if options.returns_after {
                    sides.after
                } else {
                    sides.before
                };
                Ok(wanted.map(|loaded| handle(collection, Origin::Whole(loaded), &written)))
            },
        )
    }

    /// Deletes the first match under the delete rules, and returns it. Only one rival gets it.
    pub fn find_one_and_delete(
        &self,
        filter: bson::Document,
    ) -> Action<'static, Option<Document>, FindOneAndDelete> {
        Action::on(
            &self.context,
            |collection, options: FindOneAndDelete| async move {
                let (written, sides) =
                    write_first_match(&collection, &filter, Wish::Delete, options.first).await?;
                let deleted = sides.before.map(Origin::Deleted);
                Ok(deleted.map(|origin| handle(collection, origin, &written)))
            },
        )
    }

    /// Replaces the fields of the first match as [`Document::replace`] does.
    pub fn replace_one(
        &self,
        filter: bson::Document,
        fields: impl Serialize,
    ) -> Action<'static, WrittenOne, WriteOne> {
        self.write_one(filter, record(self.schema(), &fields).map(Wish::Replace))
    }

    /// Applies update operators to the first match. If there is none, it creates a document from
    /// the filter and the update, and gives its id.
    pub fn upsert_one(
        &self,
        filter: bson::Document,
        update: bson::Document,
    ) -> Action<'static, WrittenOne, WriteOne> {
        self.write_one(filter, Ok(Wish::Update(update))).upsert()
    }

    fn write_one(
        &self,
        filter: bson::Document,
        wish: Result<Wish>,
    ) -> Action<'static, WrittenOne, WriteOne> {
        Action::on(&self.context, |collection, options: WriteOne| async move {
            let (written, _) =
                write_first_match(&collection, &filter, wish?, options.first).await?;
            Ok(written)
        })
    }

    /// Makes several writes in order, under one operation. It stops at the first that is refused,
    /// with an [`Error::Partial`](crate::Error::Partial) if any was stored.
    ///
    /// ```
    /// # use coconut::{BulkWrite, Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Part: {stock: int}")?).await?;
    /// let done = db.collection("Part")?.bulk_write([
    ///     BulkWrite::create(doc! { "_id": 1, "stock": 0 }),
    ///     BulkWrite::update_one(doc! { "_id": 2 }, doc! { "$inc": { "stock": 5 } }).upsert(),
    ///     BulkWrite::delete_many(doc! { "stock": 0 }),
    /// ]).await?;
    /// assert_eq!((done.written, &done.created_ids[&1]), (3, &2.into()));
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn bulk_write(
        &self,
        writes: impl IntoIterator<Item = BulkWrite>,
    ) -> Action<'static, BulkWritten, BulkWrites> {
        let writes = writes.into_iter().collect();
        Action::on(&self.context, |collection, BulkWrites| async move {
            bulk_write(&collection, writes).await
        })
    }
}

fn handle(collection: CollectionContext, origin: Origin, written: &WrittenOne) -> Document {
    let mut copy = WorkingCopy::new(collection, origin);
    copy.last_operation = (written.written > 0).then_some(written.operation);
    Document::new(copy)
}
