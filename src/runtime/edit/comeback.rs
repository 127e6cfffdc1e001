//! What a state from history goes through before it is stored again.
//!
//! It is migrated, keeps what it has now wherever history has no say, and gets the defaults that
//! have been added since. A deleted document comes back whatever today's schema thinks of it.

use indexmap::IndexMap;

use super::revert_path::{Destination, Places};
use crate::revision::{Mark, RevisionKind, is_mark, without_marks};
use crate::runtime::context::{CollectionContext, LoadedDocument, Notice, NoticeKind};
use crate::runtime::past::ledger::Ledger;
use crate::runtime::past::policy::{Policy, Source, keys_of};
use crate::runtime::write::stage::{Proposal, StagedChange, stage};
use crate::runtime::write::versions::check_not_newer;
use crate::schema::Naming;
use crate::store::Order;
use crate::validate::Purpose;
use crate::value::{Path, Step, Tree, Value, View, diff, show_steps};
use crate::{Error, Result};

/// A state from history that is to be stored again.
pub(super) struct OldState<'a> {
    /// Stored fields, with their marks.
    pub fields: View<'a>,
    /// The version of the type that they are in.
    pub schema_version: u32,
    /// Set if only one value comes back.
    pub only: Option<Places>,
    pub source: Source,
    /// The optional fields that get their defaults: stored paths of today, without indexes.
    pub new_defaults: Vec<Path>,
}

impl<'a> OldState<'a> {
    /// The present fields with some edits taken back.
    pub fn edited(fields: View<'a>, schema_version: u32) -> Self {
        OldState {
            fields,
            schema_version,
            only: None,
            source: Source::Present,
            new_defaults: Vec::new(),
        }
    }

    /// `fields` are what the document was at `version`.
    pub async fn at(
        collection: &CollectionContext,
        ledger: &Ledger,
        version: u64,
        fields: View<'a>,
        schema_version: u32,
    ) -> Result<Self> {
        let mut old = OldState {
            source: Source::History,
            ..OldState::edited(fields, schema_version)
        };
        old.new_defaults = absent_defaults(collection, &old);

        // No schema of the past is kept. But a default fills a field from the start, so one that is
        // absent has either been added since, or been removed on purpose.
        let mut walk = ledger.walk(1..=version, Order::NewestFirst);
        while !old.new_defaults.is_empty()
            && let Some(revision) = walk.next_despite_gaps().await?
        {
            let mut removed = Vec::new();
            for edit in &revision.edits {
                match (&edit.before, &edit.after) {
                    (Some(_), None) => removed.push(keys_of(&edit.path)),
                    (Some(before), Some(after)) => {
                        for inner in diff(before.view(), after.view())
                            .iter()
                            .filter(|inner| inner.after.is_none())
                        {
                            removed.push(keys_of(&[&edit.path[..], &inner.path[..]].concat()));
                        }
                    }
                    (None, _) => {}
                }
            }
            let def = collection.schema().def();
            old.new_defaults
                .retain(|path| !removed.contains(&def.path_at_version(path, revision.schema)));
        }
        Ok(old)
    }

    fn migrated(&self, collection: &CollectionContext) -> Result<Value, String> {
        let today = collection.type_version();
        if self.schema_version >= today {
            return Ok(self.fields.to_value());
        }
        collection
            .schema()
            .upgrade_between(self.fields, self.schema_version, today, is_mark)
    }
}

fn absent_defaults(collection: &CollectionContext, old: &OldState<'_>) -> Vec<Path> {
    let mut absent = Vec::new();
    if let Ok(migrated) = old.migrated(collection) {
        let schema = collection.schema();
        let declared = schema
            .rename(migrated.view(), Naming::Declared)
            .unwrap_or(migrated);
        schema.with_missing_defaults(declared.view(), None, &mut |path, node| {
            if !node.is_required && !absent.contains(path) {
                absent.push(path.clone());
            }
            false
        });
    }
    absent
}

/// Stages `old` in place of `current`. `None` if that changes nothing.
pub(super) fn stage_old_state(
    collection: &CollectionContext,
    current: &LoadedDocument,
    old: OldState<'_>,
    kind: RevisionKind,
) -> Result<Option<StagedChange>> {
    check_not_newer(collection, &current.stored)?;
    let schema = collection.schema();
    let id = current.stored.id();
    let is_restoration = !current.stored.is_live && kind != RevisionKind::Revert;

    let migrated = match old.migrated(collection) {
        Ok(migrated) => migrated,
        Err(_) if is_restoration => return Ok(Some(unmigrated(collection, current, &old, kind))),
        Err(why) => {
            return Err(Error::Refused(format!(
                "the old {} cannot be migrated: {why}",
                schema.name()
            )));
        }
    };
    let mut marked = schema
        .rename(migrated.view(), Naming::Declared)
        .unwrap_or(migrated);
    if let Some(places) = &old.only {
        marked = with_one_value_back(collection, current, places, marked.view())?;
    }

    let class = schema.class_of(marked.view());
    let policy = Policy::declared(&class);
    let inherited = policy.unclaimed_masks(marked.view());
    let revival = policy
        .masking(inherited)
        .revive(marked.view(), current.live_view(), old.source);
    let revival = revival.map_err(|list| Error::Refused(format!(
        "cannot put {} back: the items of `{}` hold values that history does not, and nothing says which item is which; give the list a `key`",
        collection.label(id),
        show_steps(&list)
    )))?;

    let mut lacking: IndexMap<Path, (Mark, &[Step])> = IndexMap::new();
    for (steps, mark) in &revival.lacking {
        let (stored, _) = collection
            .model()
            .follow(collection.root(), steps, Naming::Stored);
        lacking.insert(keys_of(&stored), (*mark, steps));
    }
    let fields = schema.with_missing_defaults(
        revival.fields.view(),
        current.live_view(),
        &mut |path, node| match lacking.get(path) {
            Some((mark, _)) => *mark != Mark::Redacted,
            None => node.is_required || old.new_defaults.contains(path),
        },
    );

    let erased: Vec<Path> = lacking.keys().cloned().collect();
    let proposal = Proposal {
        prior: Some(current),
        fields: fields.view(),
        purpose: Purpose::Compare,
        kind,
        erased: &erased,
        revives: is_restoration.then(|| fields.view()),
    };
    let Some(mut change) = stage(collection, proposal)? else {
        return Ok(None);
    };

    for &(mark, steps) in lacking.values().filter(|(mark, _)| *mark != Mark::Redacted) {
        let has_default = fields.view().at_steps(steps).is_some();
        let what = if has_default {
            "is not in history, so it has its default"
        } else {
            "is not in history, so it did not come back"
        };
        // Of an unrecorded field nobody knows whether it was there, so only a default is news.
        if mark == Mark::Masked || has_default {
            let path = keys_of(steps).to_string();
            change.notices.push(Notice::new(
                NoticeKind::NotInHistory,
                collection,
                id,
                path,
                what,
            ));
        }
    }
    Ok(Some(change))
}

/// A document whose migration fails was stored in its old version, and so it is again.
fn unmigrated(
    collection: &CollectionContext,
    tombstone: &LoadedDocument,
    old: &OldState<'_>,
    kind: RevisionKind,
) -> StagedChange {
    StagedChange {
        schema_version: Some(old.schema_version),
        ..StagedChange::unchecked(
            collection.schema(),
            tombstone,
            without_marks(old.fields, None),
            kind,
        )
    }
}

/// `current`, with the value that `old` has at one dot path, marks and all.
fn with_one_value_back(
    collection: &CollectionContext,
    current: &LoadedDocument,
    places: &Places,
    old: View<'_>,
) -> Result<Value> {
    let Places { path, then, .. } = places;
    let Some(now) = current.live_view() else {
        return Err(collection.not_found(&current.stored.id().to_bson()));
    };
    if let Some(then) = then {
        check_in_history(collection, path, then, old)?;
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

/// Refuses a path that is at or in a value which history does not hold, or may not put back.
fn check_in_history(
    collection: &CollectionContext,
    given: &Path,
    path: &Path,
    old: View<'_>,
) -> Result<()> {
    let mark = (0..=path.parts().len())
        .find_map(|depth| Mark::of(old.at(&Path::from_iter(&path.parts()[..depth]))?));
    let why = match mark {
        Some(Mark::Redacted) => format!("the old value of `{given}` was redacted"),
        Some(Mark::Masked | Mark::Unrecorded) => {
            format!("the old value of `{given}` is not in history")
        }
        None if Policy::declared(collection.schema()).governs_path(old, path) => {
            format!("`{given}` has the option `history` or `auto`, so a revert leaves it as it is")
        }
        None => return Ok(()),
    };
    Err(Error::Refused(why))
}
