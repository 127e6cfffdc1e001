//! Updating, replacing or deleting the first match of a query, among rivals.
//!
//! The write holds only if the document is still as it matched. If not, the query runs again, so of
//! several callers that claim one job exactly one gets it.

use bson::{Bson, doc};

use super::apply::{Applied, apply_plan};
use super::condition::VersionCondition;
use super::create::create_one;
use super::delete_rules::{has_delete_rules, plan_deletion};
use super::update::{Update, Updater};
use super::working_copy::whole_document;
use crate::codec::{Given, GivenDict};
use crate::revision::RevisionKind;
use crate::runtime::context::{CollectionContext, LoadedDocument, Operation, Retries};
use crate::runtime::read::query::QuerySpec;
use crate::runtime::write::commit::commit_one;
use crate::runtime::write::positions::name_the_same_items;
use crate::runtime::write::send::Attempt;
use crate::runtime::write::stage::{Proposal, StagedChange, stage, stage_deletion};
use crate::runtime::write::transaction::atomically_if_possible;
use crate::store::{Select, gather};
use crate::validate::{Purpose, Source};
use crate::value::{Builder, Value};
use crate::{Error, OperationId, Result};

/// What a call on at most one document did.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct WrittenOne {
    /// The operation of its revision.
    pub operation: OperationId,
    /// 1 if a document matched, and otherwise 0.
    pub matched: u64,
    /// 1 if it changed or created a document, and otherwise 0.
    pub written: u64,
    /// The id of the document that it created, since none matched.
    pub upserted_id: Option<Bson>,
}

/// What a caller wants done to a match.
#[derive(Debug, Clone)]
pub(crate) enum Wish {
    Update(bson::Document),
    Replace(Given),
    Delete,
}

enum Step {
    Update(Updater),
    /// The update changes nothing. It knows what the filter says of an upsert's id.
    Replace(GivenDict, Updater),
    Delete,
}

/// A wish that has been checked against the schema.
pub(super) struct SingleWrite {
    pub select: Select,
    step: Step,
    upserts: bool,
    condition: VersionCondition,
}

/// A document on both sides of a write. If nothing matched and nothing was created, it has neither.
#[derive(Default)]
pub(crate) struct Sides {
    pub before: Option<LoadedDocument>,
    pub after: Option<LoadedDocument>,
}

impl Sides {
    pub fn created_id(&self) -> Option<Bson> {
        let created = self.after.as_ref().filter(|_| self.before.is_none())?;
        Some(created.stored.id().to_bson())
    }
}

/// The options that all calls on a first match have.
#[derive(Debug, Default)]
pub(crate) struct FirstMatch {
    pub sort: bson::Document,
    pub update: Update,
}

/// Runs one wish as an operation of its own.
pub(crate) async fn write_first_match(
    collection: &CollectionContext,
    filter: &bson::Document,
    wish: Wish,
    options: FirstMatch,
) -> Result<(WrittenOne, Sides)> {
    let mut query = QuerySpec::all(collection);
    query.add_filter(filter);
    query.sort = options.sort;

    let write = &SingleWrite::new(&query, wish, &options.update)?;
    if !write.follows_rules(collection) {
        return write.run_as_operation(collection.clone()).await;
    }
    atomically_if_possible(collection.db(), |db| {
        write.run_as_operation(collection.through(db))
    })
    .await
}

impl SingleWrite {
    pub fn new(query: &QuerySpec, wish: Wish, options: &Update) -> Result<SingleWrite> {
        let step = match wish {
            Wish::Update(update) => Step::Update(Updater::by_operators(query, &update, options)?),
            Wish::Replace(given) => {
                let fields = whole_document(query.collection.schema(), &given)?;
                check_is_no_update(fields)?;
                Step::Replace(
                    fields.clone(),
                    Updater::by_operators(query, &doc! { "$set": {} }, options)?,
                )
            }
            Wish::Delete => Step::Delete,
        };

        Ok(SingleWrite {
            select: Select {
                limit: Some(1),
                needs_primary: true,
                ..query.select()?
            },
            upserts: options.upserts
                && options.condition.allows_creation()
                && !matches!(step, Step::Delete),
            step,
            condition: options.condition,
        })
    }

    /// Whether it may change other documents too.
    pub fn follows_rules(&self, collection: &CollectionContext) -> bool {
        matches!(self.step, Step::Delete) && has_delete_rules(collection)
    }

    async fn run_as_operation(&self, collection: CollectionContext) -> Result<(WrittenOne, Sides)> {
        let mut operation = Operation::begin(collection.db())?;
        let sides = self.run(&collection, &mut operation, None).await;
        let sides = sides.map_err(|error| operation.stopped_by(collection.db(), error))?;

        let written = WrittenOne {
            operation: operation.id,
            matched: sides.before.is_some().into(),
            written: operation.written,
            upserted_id: sides.created_id(),
        };
        Ok((written, sides))
    }

    /// `lost` is the match of an earlier try, if a rival changed that first.
    pub async fn run(
        &self,
        collection: &CollectionContext,
        operation: &mut Operation,
        lost: Option<LoadedDocument>,
    ) -> Result<Sides> {
        collection.prepare().await?;
        if let Some(sides) = self.write_match(collection, operation, lost).await? {
            return Ok(sides);
        }
        let Some(fields) = self.insertion(collection)? else {
            return Ok(Sides::default());
        };

        match create_one(collection, operation, fields).await {
            Ok(created) => Ok(Sides {
                before: None,
                after: Some(created),
            }),
            // A rival upsert may have created the document first.
            Err(duplicate @ Error::Duplicate { .. }) if !collection.db().is_in_transaction() => {
                let sides = self.write_match(collection, operation, None).await?;
                sides.ok_or(duplicate)
            }
            Err(error) => Err(error),
        }
    }

    /// `None` if nothing matches.
    async fn write_match(
        &self,
        collection: &CollectionContext,
        operation: &mut Operation,
        mut lost: Option<LoadedDocument>,
    ) -> Result<Option<Sides>> {
        let mut retries = Retries::new();
        loop {
            let matches = collection
                .store()
                .select(collection.target(), self.select.clone());
            let Some(stored) = gather(matches.await?).await?.pop() else {
                return Ok(None);
            };
            let old = collection.load(stored)?;
            if let Some(lost) = &lost {
                self.check_positions(collection, lost, &old)?;
            }

            match self.write_over(collection, operation, &old).await? {
                Attempt::Stored(after) => {
                    let before = Some(old);
                    return Ok(Some(Sides { before, after }));
                }
                Attempt::Stale => retries.after(collection.conflict(&old.stored)).await?,
            }
            lost = Some(old);
        }
    }

    /// An update by position is not tried again on another item of the same document.
    fn check_positions(
        &self,
        collection: &CollectionContext,
        old: &LoadedDocument,
        new: &LoadedDocument,
    ) -> Result<()> {
        if let Step::Update(update) = &self.step
            && old.stored.id() == new.stored.id()
            && !name_the_same_items(
                collection.schema(),
                &update.positions,
                old.view(),
                new.view(),
            )
        {
            return Err(collection.conflict(&old.stored));
        }
        Ok(())
    }

    /// Gives the document as it then is, unless it is deleted.
    async fn write_over(
        &self,
        collection: &CollectionContext,
        operation: &mut Operation,
        old: &LoadedDocument,
    ) -> Result<Attempt<Option<LoadedDocument>>> {
        if self.follows_rules(collection) {
            self.condition.check(collection, &old.stored)?;
            let plan = plan_deletion(collection, vec![old.clone()]).await?;
            return Ok(match apply_plan(operation, plan).await? {
                Applied::Whole => Attempt::Stored(None),
                Applied::UpToConflict(_) => Attempt::Stale,
            });
        }

        let Some(mut change) = self.stage(collection, old)? else {
            return Ok(Attempt::Stored(Some(old.clone())));
        };
        Ok(
            match commit_one(collection, operation, &mut change).await? {
                Attempt::Stored(new) => Attempt::Stored(new.stored.is_live.then_some(new)),
                Attempt::Stale => Attempt::Stale,
            },
        )
    }

    /// `None` if it would change nothing.
    pub fn stage(
        &self,
        collection: &CollectionContext,
        old: &LoadedDocument,
    ) -> Result<Option<StagedChange>> {
        self.condition.check(collection, &old.stored)?;
        match &self.step {
            Step::Update(update) => update.stage(old),
            Step::Replace(given, _) => {
                let class = collection.schema().class_of(old.view());
                let fields = class.fitted(given, Some(old.view()), Source::Body);
                let proposal = Proposal {
                    purpose: Purpose::Replace,
                    ..Proposal::update(old, fields.view())
                };
                stage(collection, proposal)
            }
            Step::Delete => stage_deletion(collection, old, RevisionKind::Delete).map(Some),
        }
    }

    /// The document to create if nothing matches.
    pub fn insertion(&self, collection: &CollectionContext) -> Result<Option<Value>> {
        let (given, from_filter) = match &self.step {
            Step::Update(update) if self.upserts => return Ok(Some(update.insertion()?)),
            Step::Replace(given, filter) if self.upserts => (given, filter.insertion()?),
            _ => return Ok(None),
        };

        // As in MongoDB, a replacement takes only the id from its filter.
        let schema = collection.schema();
        let from_filter = from_filter.view();
        let id = from_filter.get(schema.id_name()).or(from_filter.get("_id"));
        let only_id = Builder::doc().with_some(schema.id_name(), id).finish();
        let fields = schema.fitted(given, Some(only_id.view()), Source::Body);

        let own_id = fields.view().get(schema.id_name());
        if id.is_some() && own_id != id {
            return Err(Error::Usage(
                "the replacement has another id than its filter".into(),
            ));
        }
        Ok(Some(fields))
    }
}

/// Stored as data, `{"$set": …}` would wipe out a document whose schema is open.
fn check_is_no_update(replacement: &GivenDict) -> Result<()> {
    let keys = &replacement.fields;
    if keys.is_empty() || !keys.keys().all(|key| key.starts_with('$')) {
        return Ok(());
    }
    Err(Error::Usage(
        "a replacement is a whole document, but this has only operators; use an update".into(),
    ))
}
