//! Saving a working copy.

use super::create::create_one;
use super::working_copy::WorkingCopy;
use crate::runtime::context::{
    CollectionContext, DatabaseContext, LoadedDocument, Operation, Origin, fetch,
};
use crate::runtime::write::commit::commit_one;
use crate::runtime::write::send::Attempt;
use crate::runtime::write::stage::{Proposal, stage};
use crate::value::{Value, View, diff, merge, patch, same, show_steps};
use crate::{Error, Result};

/// How often a save is carried over another program's edits before it counts as a conflict.
const MOST_TRIES: usize = 8;

/// Stores the pending changes, through `db` and under `operation`. After an error they are still pending.
pub(crate) async fn save(
    db: &DatabaseContext,
    operation: &mut Operation,
    copy: &mut WorkingCopy,
) -> Result<()> {
    copy.check_no_stray_write()?;
    let collection = copy.collection.through(db.clone());
    let written_before = operation.written;

    let saved = match &copy.origin {
        Origin::Past(_) => {
            return Err(Error::Usage(
                "an earlier version cannot be saved; use `revert`".into(),
            ));
        }
        Origin::Deleted(_) => return Err(collection.not_found(copy.id())),
        Origin::Unsaved => create_one(&collection, operation, copy.fields()?).await?,
        Origin::Whole(_) | Origin::Partial(_) if !copy.is_edited() => return Ok(()),
        Origin::Partial(part) => {
            let mut whole = fetch::reread(&collection, part).await?;
            let merged = merge_into_whole(whole.view(), part.view(), copy.fields()?.view())?;
            save_over(&collection, operation, &mut whole, merged).await?
        }
        Origin::Whole(loaded) => {
            let mut prior = loaded.clone();
            let saved = save_over(&collection, operation, &mut prior, copy.fields()?).await;
            // Catching up may have moved the head even though the save failed.
            copy.origin = Origin::Whole(prior);
            saved?
        }
    };

    let last_operation = if operation.written > written_before {
        Some(operation.id)
    } else {
        copy.last_operation
    };
    copy.settle(Origin::Whole(saved), last_operation);
    Ok(())
}

/// Stores `fields` in place of `prior`, which follows any revisions that catching up adds.
async fn save_over(
    collection: &CollectionContext,
    operation: &mut Operation,
    prior: &mut LoadedDocument,
    mut fields: Value,
) -> Result<LoadedDocument> {
    let mut base = prior.clone();

    for attempt in 0..MOST_TRIES {
        let Some(mut change) = stage(collection, Proposal::update(&base, fields.view()))? else {
            return Ok(base);
        };
        let outcome = commit_one(collection, operation, &mut change).await;

        base = change.prior.unwrap_or(base);
        // A later base holds another program's edits. The caller's fields lack those, and beside
        // that base they would seem to take them back.
        if attempt == 0 {
            *prior = base.clone();
        }
        if let Attempt::Stored(saved) = outcome? {
            return Ok(saved);
        }

        // A rival of ours would have moved the head, and rereading would fail. So it was another
        // program, whose edit stands if it is to other fields.
        let fresh = fetch::reread(collection, &base).await?;
        fields = rebase(base.view(), fields.view(), fresh.view())
            .ok_or_else(|| collection.conflict(&base.stored))?;
        base = fresh;
    }
    Err(collection.conflict(&base.stored))
}

/// Makes on `theirs` the edits that lead from `base` to `ours`. `None` if both changed one value.
fn rebase(base: View<'_>, ours: View<'_>, theirs: View<'_>) -> Option<Value> {
    let edits = diff(base, ours);
    for edit in &edits {
        // Positions may have shifted, so a list counts as one value.
        let place = edit.outside_lists();
        match (base.at_steps(place), theirs.at_steps(place)) {
            (Some(old), Some(new)) if same(old, new) => {}
            (None, None) => {}
            _ => return None,
        }
    }
    patch(theirs, &edits)
}

/// Carries an edit of some fields, from `before` to `after`, over to the whole. A list that was not
/// loaded whole cannot be edited, since its positions and its hidden parts are unknown.
fn merge_into_whole(whole: View<'_>, before: View<'_>, after: View<'_>) -> Result<Value> {
    for edit in diff(before, after) {
        let place = edit.outside_lists();
        let stored = whole.at_steps(place);

        let is_inside_list = place.len() < edit.path.len();
        let is_unsafe = match (&edit.before, &edit.after) {
            _ if is_inside_list => stored != before.at_steps(place),
            (None, Some(added)) => would_replace_list(stored, added.view()),
            _ => false,
        };
        if is_unsafe {
            return Err(Error::Usage(format!(
                "the list at `{}` was not loaded whole; reload the document to edit it",
                show_steps(place)
            )));
        }
    }
    Ok(merge(whole, before, after))
}

/// Whether `added`, which the caller took for new, has a list where `stored` has one with items.
fn would_replace_list(stored: Option<View<'_>>, added: View<'_>) -> bool {
    let Some(stored) = stored else { return false };
    if stored.is_list() && !stored.is_empty() && added.is_list() {
        return true;
    }
    added
        .entries()
        .any(|(key, inner)| would_replace_list(stored.get(key), inner))
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    fn encode(fields: bson::Document) -> Value {
        Value::from_document(&fields).unwrap()
    }

    #[test]
    fn an_outside_edit_to_another_field_stands() {
        let base = encode(doc! { "a": 1, "b": 1 });
        let ours = encode(doc! { "a": 2, "b": 1 });
        let theirs = encode(doc! { "a": 1, "b": 3 });
        let rebased = rebase(base.view(), ours.view(), theirs.view());
        assert_eq!(rebased, Some(encode(doc! { "a": 2, "b": 3 })));
    }

    #[test]
    fn an_outside_edit_anywhere_in_the_same_list_is_a_conflict() {
        let base = encode(doc! { "list": [1, 2] });
        let ours = encode(doc! { "list": [5, 2] });
        let theirs = encode(doc! { "list": [1, 6] });
        assert_eq!(rebase(base.view(), ours.view(), theirs.view()), None);
    }

    #[test]
    fn a_list_that_was_left_out_cannot_be_replaced_unseen() {
        let whole = encode(doc! { "name": "a", "tags": [1] });
        let part = encode(doc! { "name": "a" });

        let renamed = encode(doc! { "name": "b" });
        let merged = merge_into_whole(whole.view(), part.view(), renamed.view());
        assert_eq!(merged.unwrap(), encode(doc! { "name": "b", "tags": [1] }));

        let pushed = encode(doc! { "name": "a", "tags": [2] });
        assert!(merge_into_whole(whole.view(), part.view(), pushed.view()).is_err());
    }
}
