//! Redaction of revisions.
//!
//! An erased value gives way to a mark, not to nothing. So every revision keeps its shape and can
//! be redacted alone, in any order and any number of times, and replay still works.

use std::ops::RangeInclusive;

use super::{Mark, RevisionRecord, is_mark};
use crate::value::{Builder, Edit, Path, Step, Value, View};

const MARK: View<'static> = Mark::Redacted.view();

/// A stored path to erase from some versions of one document. It runs through every item of a list.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Redaction {
    pub path: Path,
    pub versions: RangeInclusive<u64>,
}

/// `value` with a mark in place of whatever it holds at `parts`, in every item of a list on the way.
pub(crate) fn mark_path(value: View<'_>, parts: &[String]) -> Value {
    let Some((first, rest)) = parts.split_first() else {
        // Another mark holds nothing to erase, and says why the value was never there.
        return if is_mark(value) { value } else { MARK }.to_value();
    };
    if !value.is_container() {
        return value.to_value();
    }

    let mut marked = Builder::like(value);
    for (key, child) in value.entries() {
        if value.is_list() {
            marked.push(mark_path(child, parts).view());
        } else if key == first.as_bytes() {
            marked.put(key, mark_path(child, rest).view());
        } else {
            marked.put(key, child);
        }
    }
    marked.finish()
}

/// Applies those of `redactions` that cover this version. Returns whether anything was left to erase.
pub(crate) fn redact(record: &mut RevisionRecord, redactions: &[Redaction]) -> bool {
    let old_edits = record.edits.clone();
    let old_snapshot = record.snapshot.clone();
    let mut named_a_key = false;

    for redaction in redactions {
        if !redaction.versions.contains(&record.version()) {
            continue;
        }
        let parts = redaction.path.parts();
        if let Some(snapshot) = &mut record.snapshot {
            *snapshot = mark_path(snapshot.view(), parts);
        }
        for edit in &mut record.edits {
            redact_edit(edit, parts);
        }
        // An earlier redaction names the keys that it went through, which are part of this value.
        for earlier in &mut record.redacted {
            if earlier.parts().len() > parts.len() && earlier.parts().starts_with(parts) {
                *earlier = redaction.path.clone();
                named_a_key = true;
            }
        }
        // Several edits inside the erased value are now all "mark to mark". Their number would tell
        // something of the value, so only one stays.
        record.edits.dedup_by(|a, b| a == b && a.before == a.after);
    }

    named_a_key || record.edits != old_edits || record.snapshot != old_snapshot
}

/// Where an edit lies, seen from a path that is being erased.
enum Overlap<'a> {
    /// They part ways.
    Apart,
    /// The edit is inside the erased value, which is this many steps deep.
    Inside { depth: usize },
    /// The erased value is at this path within the edit's values.
    Around(&'a [String]),
}

fn overlap<'a>(steps: &[Step], mut erased: &'a [String]) -> Overlap<'a> {
    for (depth, step) in steps.iter().enumerate() {
        let Some((first, rest)) = erased.split_first() else {
            return Overlap::Inside { depth };
        };
        match step {
            Step::Key(key) if key == first => erased = rest,
            Step::Key(_) => return Overlap::Apart,
            // An erased path runs through every item, so an index uses up none of it.
            Step::Index(_) => {}
        }
    }
    Overlap::Around(erased)
}

fn redact_edit(edit: &mut Edit, erased: &[String]) {
    match overlap(&edit.path, erased) {
        Overlap::Apart => {}
        // The keys inside an erased value may tell as much as its values, so the path is cut too.
        Overlap::Inside { depth } => {
            *edit = Edit::new(edit.path[..depth].to_vec(), Some(MARK), Some(MARK));
        }
        Overlap::Around(rest) => {
            // A mark has no edits inside it to unpack, and no stretches to splice.
            if rest.is_empty() {
                edit.packed = false;
                edit.splices.clear();
            }
            if let Some(before) = &mut edit.before {
                *before = mark_path(before.view(), rest);
            }
            if let Some(after) = &mut edit.after {
                *after = mark_path(after.view(), rest);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;
    use crate::revision::samples::{revision, value};
    use crate::revision::{has_mark, without_marks};

    fn erasing(path: &str, versions: RangeInclusive<u64>) -> [Redaction; 1] {
        let path = Path::parse(path).unwrap();
        [Redaction { path, versions }]
    }

    #[test]
    fn edits_inside_an_erased_value_become_one_that_names_no_key() {
        let before = bson!({ "home": { "street": "High St", "flat": 2 }, "age": 30 });
        let after = bson!({ "home": { "street": "Low St", "floor": 1 }, "age": 31 });
        let mut record = revision(2, Some(before), Some(after));
        let age_edit = record.edits.last().unwrap().clone();

        assert!(redact(&mut record, &erasing("home", 1..=2)));

        let home_edit = Edit::new(vec![Step::Key("home".into())], Some(MARK), Some(MARK));
        assert_eq!(record.edits, [home_edit, age_edit]);
        assert!(!redact(&mut record, &erasing("home", 1..=2)));
    }

    #[test]
    fn a_version_outside_the_range_is_left_alone() {
        let mut record = revision(3, Some(bson!({ "pin": 1 })), Some(bson!({ "pin": 2 })));
        assert!(!redact(&mut record, &erasing("pin", 1..=2)));
    }

    #[test]
    fn a_path_runs_through_every_item_of_a_list() {
        let cards = value(bson!({ "cards": [{ "pin": 1, "bank": "A" }, { "pin": 2 }, 5] }));
        let marked = mark_path(cards.view(), Path::parse("cards.pin").unwrap().parts());

        assert!(has_mark(marked.view()));
        let expected = value(bson!({ "cards": [{ "bank": "A" }, {}, 5] }));
        assert_eq!(without_marks(marked.view(), None), Some(expected));
    }

    #[test]
    fn a_mark_is_filled_in_from_a_dict_but_not_from_a_list() {
        let old = value(bson!({ "pin": 1, "cards": [{ "pin": 1 }] }));
        let old = mark_path(old.view(), Path::parse("pin").unwrap().parts());
        let old = mark_path(old.view(), Path::parse("cards.pin").unwrap().parts());
        let current = value(bson!({ "pin": 9, "cards": [{ "pin": 9 }] }));

        let filled = without_marks(old.view(), Some(current.view()));
        assert_eq!(filled, Some(value(bson!({ "pin": 9, "cards": [{}] }))));
    }
}
