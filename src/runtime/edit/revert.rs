//! Putting a document back, as a new revision.

use bson::Bson;

use super::comeback::{OldState, stage_old_state};
use super::condition::VersionCondition;
use super::dangling::NewReferences;
use super::revert_path::find_places;
use super::working_copy::WorkingCopy;
use crate::revision::{RevisionKind, RevisionRecord};
use crate::runtime::context::{
    CollectionContext, Listener, LoadedDocument, Operation, Origin, Retries,
};
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::runtime::past::locate::history_of;
use crate::runtime::write::commit::commit_one;
use crate::runtime::write::outside::load_even_if_vanished;
use crate::runtime::write::positions::name_the_same_items;
use crate::runtime::write::send::Attempt;
use crate::runtime::write::stage::StagedChange;
use crate::store::Order;
use crate::validate::parse_path;
use crate::{Error, Result};

/// The options of [`Collection::revert`](crate::Collection::revert).
#[derive(Debug, Default)]
pub struct Revert {
    pub(crate) path: Option<String>,
    pub(crate) condition: VersionCondition,
    pub(crate) listener: Listener,
}

/// Which of a document's states comes back.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'a> {
    Version {
        version: u64,
        /// A dot path, if only its value comes back.
        only: Option<&'a str>,
    },
    /// The last before its deletion.
    LastAlive,
}

pub(crate) async fn put_back(
    collection: &CollectionContext,
    id: &Bson,
    goal: Goal<'_>,
    condition: VersionCondition,
    mut listener: Listener,
) -> Result<WorkingCopy> {
    let mut operation = Operation::begin(collection.db())?;
    let mut retries = Retries::new();

    let mut stale: Option<LoadedDocument> = None;
    loop {
        let current = load_even_if_vanished(collection, id).await?;
        condition.check(collection, &current.stored)?;
        if let Some(stale) = &stale {
            check_same_items(collection, goal, stale, &current)?;
        }

        let ledger = history_of(collection, id).await?;
        let Some(mut change) = stage_goal(collection, &current, &ledger, goal).await? else {
            return Ok(WorkingCopy::new(collection.clone(), Origin::Whole(current)));
        };

        let mut references = NewReferences::default();
        references.note(collection, &change);
        let dangling = references.dangling(collection.db()).await?;

        match commit_one(collection, &mut operation, &mut change).await? {
            Attempt::Stored(saved) => {
                listener.tell(change.notices);
                listener.tell(dangling);
                return Ok(WorkingCopy::written(
                    collection.clone(),
                    saved,
                    operation.id,
                ));
            }
            Attempt::Stale => retries.after(collection.conflict(&current.stored)).await?,
        }
        stale = Some(current);
    }
}

/// A position in the goal's path must name the item that it did before a rival saved.
fn check_same_items(
    collection: &CollectionContext,
    goal: Goal<'_>,
    stale: &LoadedDocument,
    current: &LoadedDocument,
) -> Result<()> {
    if let Goal::Version {
        only: Some(text), ..
    } = goal
    {
        let paths = [parse_path(text)?];
        if !name_the_same_items(collection.schema(), &paths, stale.view(), current.view()) {
            return Err(collection.conflict(&stale.stored));
        }
    }
    Ok(())
}

async fn stage_goal(
    collection: &CollectionContext,
    current: &LoadedDocument,
    ledger: &Ledger,
    goal: Goal<'_>,
) -> Result<Option<StagedChange>> {
    let revision = match goal {
        Goal::Version { version, .. } => ledger.revision(version).await?,
        Goal::LastAlive if current.stored.is_live => {
            return Err(Error::Refused(format!("{} is not deleted", ledger.label())));
        }
        Goal::LastAlive => last_alive(ledger).await?,
    };
    let Some(fields) = ledger.state_after(&revision).await? else {
        return Err(Error::Refused(format!(
            "{} was deleted at version {}; choose another",
            ledger.label(),
            revision.version()
        )));
    };

    let (kind, only) = match goal {
        Goal::Version { only, .. } => (RevisionKind::Revert, only),
        Goal::LastAlive => (RevisionKind::Restore, None),
    };
    let only = match only {
        Some(text) => {
            Some(find_places(collection, current, ledger, &revision, fields.view(), text).await?)
        }
        None => None,
    };
    let mut old = OldState::at(
        collection,
        ledger,
        revision.version(),
        fields.view(),
        revision.schema,
    )
    .await?;
    old.only = only;
    stage_old_state(collection, current, old, kind)
}

async fn last_alive(ledger: &Ledger) -> Result<RevisionRecord> {
    let mut walk = ledger.walk(ALL_VERSIONS, Order::NewestFirst);
    while let Some(revision) = walk.next().await? {
        if !leaves_deleted(&revision) {
            return Ok(revision);
        }
    }
    Err(Error::no_history(format!(
        "what {} held before its deletion was pruned",
        ledger.label()
    )))
}

pub(super) fn leaves_deleted(revision: &RevisionRecord) -> bool {
    revision.whole() == Some(None)
}
