//! Applying MongoDB's update operators to many documents.
//!
//! They are evaluated here on both stores: a server's own update could be neither validated nor revised.

use super::condition::VersionCondition;
use super::create::create_one;
use crate::codec::dates;
use crate::query;
use crate::runtime::context::{CollectionContext, LoadedDocument, Operation, Written};
use crate::runtime::read::query::QuerySpec;
use crate::runtime::write::rewrite::rewrite_matches;
use crate::runtime::write::stage::{Proposal, StagedChange, stage};
use crate::schema::Naming;
use crate::store::Select;
use crate::value::{Value, View};
use crate::{Error, Result};

/// The options of [`Collection::update_many`](crate::Collection::update_many),
/// [`Collection::update_one`](crate::Collection::update_one) and [`Query::update`](crate::Query::update).
#[derive(Debug, Default)]
pub struct Update {
    pub(crate) upserts: bool,
    pub(crate) is_raw: bool,
    pub(crate) array_filters: Vec<bson::Document>,
    pub(crate) condition: VersionCondition,
}

pub(crate) async fn update(
    mut query: QuerySpec,
    update: bson::Document,
    options: Update,
) -> Result<Written> {
    query.is_raw |= options.is_raw;
    let db = query.collection.db();
    let mut operation = Operation::begin(db)?;
    let matched = update_or_insert(&query, &mut operation, &update, &options).await;
    operation.conclude(db, matched)
}

/// Returns how many matched.
async fn update_or_insert(
    query: &QuerySpec,
    operation: &mut Operation,
    update: &bson::Document,
    options: &Update,
) -> Result<u64> {
    let collection = &query.collection;
    let updater = Updater {
        collection,
        select: query.select()?,
        update: parse(query, update, options)?,
        condition: options.condition,
        now: dates::now(),
    };

    let matched = updater.update_matches(operation).await?;
    if matched > 0 || !options.upserts || !options.condition.allows_creation() {
        return Ok(matched);
    }

    let fields = updater.update.upsert(updater.now)?;
    match create_one(collection, operation, fields).await {
        Ok(_) => Ok(0),
        // A rival upsert may have created the document first.
        Err(duplicate @ Error::Duplicate { .. }) if !collection.db().is_in_transaction() => {
            match updater.update_matches(operation).await? {
                0 => Err(duplicate),
                matched => Ok(matched),
            }
        }
        Err(error) => Err(error),
    }
}

/// The update is applied to documents as the program sees them, so it keeps declared names.
fn parse(query: &QuerySpec, update: &bson::Document, options: &Update) -> Result<query::Update> {
    let update = Value::from_document(update)?;
    if query.collation.is_some() && may_compare_text(update.view()) {
        return Err(Error::Usage(
            "with a collation, an update cannot use positional paths or operators that compare values"
                .into(),
        ));
    }

    let mut array_filters = Vec::new();
    for filter in &options.array_filters {
        array_filters.push(Value::from_document(filter)?);
    }
    let checked = query.checker(Naming::Declared).update(update.view())?;
    let filter = query.conditions(Naming::Declared)?;
    let parsed = query::Update::parse(checked.view(), &array_filters, filter.view())?;
    Ok(parsed)
}

fn may_compare_text(update: View<'_>) -> bool {
    const NEVER_COMPARE: [&str; 8] = [
        "$set",
        "$unset",
        "$inc",
        "$mul",
        "$rename",
        "$currentDate",
        "$setOnInsert",
        "$pop",
    ];
    update.fields().any(|(operator, fields)| {
        let is_positional = fields.entries().any(|(path, _)| path.contains(&b'$'));
        is_positional || !NEVER_COMPARE.contains(&&*operator)
    })
}

struct Updater<'a> {
    collection: &'a CollectionContext,
    select: Select,
    update: query::Update,
    condition: VersionCondition,
    /// One time for all that `$currentDate` sets.
    now: i64,
}

impl Updater<'_> {
    async fn update_matches(&self, operation: &mut Operation) -> Result<u64> {
        let select = self.select.clone();
        rewrite_matches(self.collection, operation, select, |old| self.stage(old)).await
    }

    fn stage(&self, old: &LoadedDocument) -> Result<Option<StagedChange>> {
        self.condition.check(self.collection, &old.stored)?;

        let updated = self.update.apply(old.view(), self.now).map_err(|error| {
            let label = self.collection.label(old.stored.id());
            Error::Refused(format!("cannot update {label}: {error}"))
        })?;
        stage(self.collection, Proposal::update(old, updated.view()))
    }
}
