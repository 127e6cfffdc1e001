//! Putting a document back, as a new revision.

use bson::Bson;

use super::condition::VersionCondition;
use super::revert_path::{Destination, Places, find_places};
use super::working_copy::WorkingCopy;
use crate::revision::{RevisionKind, RevisionRecord, has_mark, is_mark, without_marks};
use crate::runtime::context::{
    CollectionContext, LoadedDocument, Operation, Origin, Retries, fetch,
};
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::runtime::write::commit::commit_one;
use crate::runtime::write::positions::name_the_same_items;
use crate::runtime::write::send::Attempt;
use crate::runtime::write::stage::{Proposal, StagedChange, stage};
use crate::schema::Naming;
use crate::store::Order;
use crate::validate::{Purpose, parse_path};
use crate::value::{Path, Tree, Value, View};
use crate::{Error, Result};

/// The options of [`Collection::revert`](crate::Collection::revert).
#[derive(Debug, Default)]
pub struct Revert {
    pub(crate) path: Option<String>,
    pub(crate) condition: VersionCondition,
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

/// A state from history that is to be stored again.
pub(super) struct OldState<'a> {
    /// Stored fields, with the marks of redactions.
    pub fields: View<'a>,
    /// The version of the type that they are in.
    pub schema_version: u32,
    /// Set if only one value comes back.
    pub only: Option<Places>,
}

pub(crate) async fn put_back(
    collection: &CollectionContext,
    id: &Bson,
    goal: Goal<'_>,
    condition: VersionCondition,
) -> Result<WorkingCopy> {
    let mut operation = Operation::begin(collection.db())?;
    let mut retries = Retries::new();

    let mut stale: Option<LoadedDocument> = None;
    loop {
        let current = fetch::load_any(collection, id).await?;
        condition.check(collection, &current.stored)?;
        if let Some(stale) = &stale {
            check_same_items(collection, goal, stale, &current)?;
        }

        let ledger = Ledger::of_id(collection, id).await?;
        let Some(mut change) = stage_goal(collection, &current, &ledger, goal).await? else {
            return Ok(WorkingCopy::new(collection.clone(), Origin::Whole(current)));
        };

        match commit_one(collection, &mut operation, &mut change).await? {
            Attempt::Stored(saved) => {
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
    let old = OldState {
        fields: fields.view(),
        schema_version: revision.schema,
        only,
    };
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

/// Stages `old` in place of `current`, carried through the migrations since. What was redacted
/// keeps the value that it has now.
pub(super) fn stage_old_state(
    collection: &CollectionContext,
    current: &LoadedDocument,
    old: OldState<'_>,
    kind: RevisionKind,
) -> Result<Option<StagedChange>> {
    let schema = collection.schema();
    let migrated = migrated_to_today(collection, &old)?;
    let mut erased = Vec::new();
    collect_erased_paths(migrated.view(), &Path::default(), &mut erased);

    let marked = schema
        .rename(migrated.view(), Naming::Declared)
        .unwrap_or(migrated);
    let mut fields = without_marks(marked.view(), current.live_view())
        .unwrap_or_else(|| current.view().to_value());
    if let Some(places) = &old.only {
        fields = with_one_value_back(collection, current, places, marked.view(), fields.view())?;
    }

    let proposal = Proposal {
        prior: Some(current),
        fields: fields.view(),
        // This adds no default: what was absent then stays absent.
        purpose: Purpose::Compare,
        kind,
        erased: &erased,
    };
    stage(collection, proposal)
}

fn migrated_to_today(collection: &CollectionContext, old: &OldState<'_>) -> Result<Value> {
    let today = collection.type_version();
    if old.schema_version >= today {
        return Ok(old.fields.to_value());
    }

    let schema = collection.schema();
    let migrated = schema.upgrade_between(old.fields, old.schema_version, today, is_mark);
    migrated.map_err(|why| {
        Error::Refused(format!(
            "the old {} cannot be migrated: {why}",
            schema.name()
        ))
    })
}

/// `current`, with the value that `old` has at one dot path. `marked` is `old` with its redactions showing.
fn with_one_value_back(
    collection: &CollectionContext,
    current: &LoadedDocument,
    places: &Places,
    marked: View<'_>,
    old: View<'_>,
) -> Result<Value> {
    let Places { path, then, .. } = places;
    let Some(now) = current.live_view() else {
        return Err(collection.not_found(&current.stored.id().to_bson()));
    };
    if then.as_ref().is_some_and(|then| is_erased_at(marked, then)) {
        return Err(Error::Refused(format!(
            "the old value of `{path}` was redacted"
        )));
    }

    let mut tree = Tree::from(now);
    if let Some(value) = then.as_ref().and_then(|then| old.at(then)) {
        let put = places.now.put(&mut tree, value.to_value());
        put.map_err(|why| Error::Refused(format!("cannot put `{path}` back: {why}")))?;
    } else if let Destination::At(place) = &places.now
        && tree.remove(place.parts()).is_none()
    {
        // Absent then and now is no change, unless the path is a slip.
        let resolved = collection.schema().resolve_item_path(path);
        resolved.map_err(Error::Usage)?;
    }
    Ok(tree.into_value())
}

/// Whether the value at `path`, or one around it, was redacted.
fn is_erased_at(marked: View<'_>, path: &Path) -> bool {
    (0..=path.parts().len()).any(|depth| {
        let outer = Path::from_iter(&path.parts()[..depth]);
        marked.at(&outer).is_some_and(is_mark)
    })
}

/// The paths of the marks in `value`, without list indexes, as a redaction names them.
fn collect_erased_paths(value: View<'_>, path: &Path, found: &mut Vec<Path>) {
    if is_mark(value) {
        found.push(path.clone());
        return;
    }

    for (key, child) in value.fields() {
        if !has_mark(child) {
            continue;
        }
        if value.is_list() {
            collect_erased_paths(child, path, found);
        } else {
            collect_erased_paths(child, &path.join(key), found);
        }
    }
}
