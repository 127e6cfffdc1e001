//! Keeps masked and unrecorded fields out of a revision, and notes in the head what was kept out.

use std::sync::Arc;

use crate::Schema;
use crate::revision::{Head, Withheld, fingerprint, has_policy_mark};
use crate::runtime::past::policy::{Forms, Policy};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Edit, Path, Value, View, diff, same};

/// A change as history is to hold it, where that is not as it was made.
pub(super) struct RecordedChange {
    pub edits: Vec<Edit>,
    /// The recorded form of the document afterwards. `None` if it is deleted.
    pub state: Option<Value>,
    /// History so far ends in another form of the document than the edits start from.
    pub is_reframed: bool,
    pub withheld: Option<Withheld>,
}

/// A change with its real values.
#[derive(Clone, Copy)]
pub(super) struct RealChange<'a> {
    pub class: &'a Schema,
    /// The version of the type that `new` is in.
    pub schema_version: u32,
    /// The head that it follows.
    pub last: Option<Head>,
    /// The state after `last`.
    pub old: Option<View<'a>>,
    /// `old` is what replay gives, marks and all, and not the stored fields.
    pub is_replayed: bool,
    pub new: Option<View<'a>>,
    /// The [masks](super::masks) that history has and the schema lacks, unless `old` shows them.
    pub inherited_masks: &'a [Path],
}

impl RealChange<'_> {
    /// Those of the `inherited` paths, which have the names of `old_version`, that may still hold a
    /// value which was written under a mask.
    fn masks_that_stay(&self, inherited: &[Path], old_version: u32) -> Vec<Path> {
        let mut paths = inherited.to_vec();
        if self.schema_version > old_version {
            let def = self.class.def();
            paths.extend(
                inherited
                    .iter()
                    .map(|path| def.path_today(path, old_version)),
            );
        } else if let (Some(old), Some(new), false) = (self.old, self.new, self.is_replayed) {
            paths.retain(|path| may_keep_a_value(old, new, path.parts()));
        }
        paths
    }
}

/// Whether `new` has at `keys`, in any item of a list, what `old` had there or perhaps part of it.
fn may_keep_a_value(old: View<'_>, new: View<'_>, keys: &[String]) -> bool {
    let mut had = foldhash::HashSet::default();
    collect_values(old, keys, &mut had);
    let mut has = foldhash::HashSet::default();
    collect_values(new, keys, &mut has);
    had.iter()
        .any(|value| value.is_container() || has.contains(value))
}

fn collect_values<'a>(value: View<'a>, keys: &[String], found: &mut foldhash::HashSet<View<'a>>) {
    let Some((key, rest)) = keys.split_first() else {
        found.insert(value);
        return;
    };
    if value.is_list() {
        for item in value.items() {
            collect_values(item, keys, found);
        }
    } else if let Some(child) = value.get(key) {
        collect_values(child, rest, found);
    }
}

impl RecordedChange {
    /// `None` if neither the schema nor the history withholds anything.
    pub fn of(
        change: RealChange<'_>,
        edits_between: impl Fn(Option<View<'_>>, Option<View<'_>>) -> Vec<Edit>,
    ) -> Option<RecordedChange> {
        let RealChange {
            last,
            old,
            is_replayed,
            new,
            ..
        } = change;
        let policy = Policy::of(change.class, change.schema_version);
        let last_withheld = last.and_then(|head| head.withheld);
        if policy.is_empty()
            && last_withheld.is_none()
            && !(is_replayed && old.is_some_and(has_policy_mark))
        {
            return None;
        }

        let rebuilt = match (old, new) {
            (Some(state), Some(found)) if is_replayed => {
                Some(Policy::as_last_written(state, last_withheld, found))
            }
            _ => None,
        };
        let written = rebuilt.as_ref().map(Value::view).or(old);

        let old_version = last.map_or(1, |head| head.schema);
        let old_policy = Policy::of(change.class, old_version);
        let inherited = match old {
            Some(state) if is_replayed => old_policy.unclaimed_masks(state),
            _ => change.inherited_masks.to_vec(),
        };
        let policy = policy.masking(change.masks_that_stay(&inherited, old_version));
        let old_policy = old_policy.masking(inherited);

        let start = written.map(|written| old_policy.recorded(written));
        let start = start.as_ref().map(Value::view);
        let state = new.map(|new| policy.recorded(new));

        let mut edits = edits_between(start, state.as_ref().map(Value::view));
        if let (Some(written), Some(start), Some(new), Some(state)) = (written, start, new, &state)
        {
            let secrets = policy.changed_secrets(
                Forms {
                    real: written,
                    recorded: start,
                },
                Forms {
                    real: new,
                    recorded: state.view(),
                },
            );
            // An edit of the whole document must be its revision's only one.
            if !secrets.is_empty() && edits.iter().any(|edit| edit.path.is_empty()) {
                edits = diff(start, state.view());
            }
            edits.extend(secrets);
        }

        let is_reframed = match (old, start, last) {
            (Some(state), Some(start), _) if is_replayed => !same(state, start),
            (Some(_), _, Some(last)) => fingerprint(start) != last.recorded_fingerprint(),
            _ => false,
        };
        let mut withheld = match (new, &state) {
            (Some(new), Some(state)) => Withheld::of(new, state.view()),
            _ => None,
        };
        // A writer in doubt looks for its touch, whatever has been written since.
        if let (Some(withheld), Some(last)) = (&mut withheld, last_withheld) {
            withheld.touches = last.touches;
        }
        Some(RecordedChange {
            edits,
            state,
            is_reframed,
            withheld,
        })
    }
}

/// A write without a revision. History ends where it did, so the head keeps what it says of that.
pub(super) fn touch(
    prior: &Arc<StoredDocument>,
    last: Head,
    fields: Option<Value>,
    edits: Vec<Edit>,
) -> DocumentWrite {
    let mut withheld = last.withheld.unwrap_or_default();
    withheld.recorded = last.recorded_fingerprint();
    withheld.touches = withheld.touches.next();

    let head = Head {
        fingerprint: fingerprint(fields.as_ref().map(Value::view)),
        withheld: Some(withheld),
        ..last
    };
    DocumentWrite {
        prior: Some(prior.clone()),
        next: StoredDocument::new(prior.id(), fields, head),
        edits,
        revision: None,
        is_whole: false,
    }
}
