//! Takes the withheld fields out of a value that is to be shown, whichever version it is from.

use super::place::Place;
use super::{Policy, Treatment, treated};
use crate::Schema;
use crate::schema::Naming;
use crate::value::{Path, Step, Value, View, index_of, key_text};

/// `value` is at the declared `path`. `None` if that is at or inside a withheld field.
pub(crate) fn without_withheld(schema: &Schema, path: &Path, value: View<'_>) -> Option<Value> {
    let policy = under_every_name(schema);
    let mut place = Place::root(&policy);
    for part in path.parts() {
        let slot = place.open(None).slot(part.as_bytes());
        // A part such as `0` may be a key or an index, so both count.
        let index = index_of(part).or(key_text(part).map(|_| 0));
        if slot.is_withheld() {
            return None;
        }
        place = match index {
            Some(index) => place.item(index).or(slot.inside),
            None => slot.inside,
        };
    }

    Some(treated(&place, value, |slot| {
        if slot.is_withheld() {
            Treatment::Drop
        } else {
            Treatment::Keep
        }
    }))
}

/// An earlier version is shown under the names that it had.
fn under_every_name(schema: &Schema) -> Policy<'_> {
    let mut policy = Policy::declared(schema);
    let family = &policy.model.types[policy.model.family_of(schema.id)];
    for (version, _) in &family.migrations {
        for (former, recording) in Policy::of(schema, version - 1).former_paths {
            let steps: Vec<Step> = former.parts().iter().cloned().map(Step::Key).collect();
            let (shown, _) = policy.model.follow(policy.root, &steps, Naming::Declared);
            policy
                .former_paths
                .push((Path::from_steps(&shown), recording));
        }
    }
    policy
}
