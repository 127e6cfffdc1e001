//! How the items of lists are followed across one revision.

use crate::Schema;
use crate::revision::{RevisionKind, RevisionRecord};
use crate::schema::Migration;
use crate::value::{Identity, Lists};

/// What tells items apart on the two sides of `revision`, which follows one that was written under
/// `earlier_version` of the type.
pub(crate) fn lists_across<'a>(
    class: &'a Schema,
    revision: &RevisionRecord,
    earlier_version: u32,
) -> Box<dyn Lists + 'a> {
    // These change every item at once, perhaps its key too, but leave each where it is. Only a
    // program's own migration could do otherwise.
    let keeps_places = match revision.kind {
        RevisionKind::Redact => true,
        RevisionKind::Migrate => !class
            .steps_between(earlier_version, revision.schema)
            .any(|step| matches!(step, Migration::Call(..))),
        _ => false,
    };
    if keeps_places {
        Box::new(Identity::Position)
    } else {
        Box::new(class.stored_lists(revision.schema))
    }
}
