//! An edit of long text, as only the stretches that changed.

use std::ops::Range;

use imara_diff::{Algorithm, Diff, InternedInput};

use super::{Edit, Step, Value, View};

/// Shorter text is stored whole, which the first format can say.
const LONG_TEXT: usize = 1024;

/// One stretch of a text that gave way to another. All three count bytes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Splice {
    /// How much text is unchanged between the splice before, or the start, and this one.
    pub kept: usize,
    pub removed: usize,
    pub inserted: usize,
}

impl Splice {
    /// About how many bytes one takes in a revision.
    pub const SIZE: usize = 28;

    pub fn reversed(self) -> Splice {
        Splice {
            kept: self.kept,
            removed: self.inserted,
            inserted: self.removed,
        }
    }
}

/// The edit from `old` to `new` as splices. `None` unless both are text and that saves half or more.
pub(super) fn spliced(path: &[Step], old: View<'_>, new: View<'_>) -> Option<Edit> {
    if old.bytes.len().max(new.bytes.len()) < LONG_TEXT {
        return None;
    }
    let old = old.as_str()?;
    let new = new.as_str()?;

    let mut splices = Vec::new();
    let mut removed = String::new();
    let mut inserted = String::new();
    let mut done = 0;
    for (from, to) in changed_stretches(old, new) {
        splices.push(Splice {
            kept: from.start - done,
            removed: from.len(),
            inserted: to.len(),
        });
        done = from.end;
        removed.push_str(&old[from]);
        inserted.push_str(&new[to]);
    }

    let size = removed.len() + inserted.len() + splices.len() * Splice::SIZE;
    if splices.is_empty() || 2 * size > old.len() + new.len() {
        return None;
    }
    Some(Edit {
        before: Some(removed.as_str().into()),
        after: Some(inserted.as_str().into()),
        splices,
        ..Edit::new(path.to_vec(), None, None)
    })
}

/// `text` with the splices made. `None` unless it has `removed` just where they say.
pub(super) fn apply(
    text: View<'_>,
    splices: impl Iterator<Item = Splice>,
    removed: View<'_>,
    inserted: View<'_>,
) -> Option<Value> {
    let mut rest = text.text()?;
    let mut removed = removed.text()?;
    let mut inserted = inserted.text()?;

    let mut result = Vec::with_capacity(rest.len() + inserted.len());
    for splice in splices {
        result.extend_from_slice(rest.split_off(..splice.kept)?);
        rest = rest.strip_prefix(removed.split_off(..splice.removed)?)?;
        result.extend_from_slice(inserted.split_off(..splice.inserted)?);
    }
    result.extend_from_slice(rest);
    (removed.is_empty() && inserted.is_empty()).then(|| Value::text(text.tag, &result))
}

type Stretch = (Range<usize>, Range<usize>);

/// The stretches of `old` that give way to stretches of `new`, in order and on whole characters.
fn changed_stretches(old: &str, new: &str) -> Vec<Stretch> {
    let (from, to) = narrowed(old, new, (0..old.len(), 0..new.len()));
    if from.len().min(to.len()) <= Splice::SIZE {
        return vec![(from, to)];
    }

    // The cost of an alignment can grow with the square of the count, so longer text is cut coarser.
    const CHUNKS: usize = 2048;
    const LEAST_CHUNK: usize = 16;
    let usual_length = (from.len().max(to.len()) / CHUNKS).max(LEAST_CHUNK);
    let old_cuts = cuts(old, from, usual_length);
    let new_cuts = cuts(new, to, usual_length);

    let mut input = InternedInput::default();
    input.update_before(old_cuts.windows(2).map(|cut| &old[cut[0]..cut[1]]));
    input.update_after(new_cuts.windows(2).map(|cut| &new[cut[0]..cut[1]]));
    let mut stretches = Vec::new();
    for hunk in Diff::compute(Algorithm::Myers, &input).hunks() {
        let from = old_cuts[hunk.before.start as usize]..old_cuts[hunk.before.end as usize];
        let to = new_cuts[hunk.after.start as usize]..new_cuts[hunk.after.end as usize];
        stretches.push(narrowed(old, new, (from, to)));
    }
    stretches
}

/// The stretch without what its two sides begin and end with alike.
fn narrowed(old: &str, new: &str, (from, to): Stretch) -> Stretch {
    let ours = &old[from.clone()];
    let theirs = &new[to.clone()];
    let alike = ours
        .bytes()
        .zip(theirs.bytes())
        .take_while(|(a, b)| a == b)
        .count();
    let head = ours.floor_char_boundary(alike);

    let ours = &ours[head..];
    let theirs = &theirs[head..];
    let alike = ours
        .bytes()
        .rev()
        .zip(theirs.bytes().rev())
        .take_while(|(a, b)| a == b)
        .count();
    let tail = ours.len() - ours.ceil_char_boundary(ours.len() - alike);
    (
        from.start + head..from.end - tail,
        to.start + head..to.end - tail,
    )
}

/// Where to cut `within` into chunks, its two ends included.
///
/// The last few characters decide each cut, so after an insertion the cuts fall as they did before.
/// Lines or words would do that too, but not all text has them.
fn cuts(text: &str, within: Range<usize>, usual_length: usize) -> Vec<usize> {
    // Spreads a character over all 64 bits: 2^64 over the golden ratio.
    const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;
    let threshold = u64::MAX / usual_length as u64;

    let mut cuts = vec![within.start];
    let mut last = within.start;
    let mut recent: u64 = 0;
    for (offset, character) in text[within.clone()].char_indices() {
        let at = within.start + offset;
        // Text that repeats itself would otherwise be cut everywhere, or nowhere.
        let is_allowed = at - last >= usual_length / 4;
        let is_overdue = at - last >= usual_length * 8;
        if is_overdue || is_allowed && recent.wrapping_mul(SCATTER) < threshold {
            cuts.push(at);
            last = at;
        }
        // After sixteen more characters this one has been shifted out.
        recent = (recent << 4).wrapping_add(u64::from(character).wrapping_mul(SCATTER));
    }
    cuts.push(within.end);
    cuts
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::value::Tree;

    /// The edit, once it is seen to lead there and back.
    fn edit(old: &str, new: &str) -> Option<Edit> {
        let old = Value::from(old);
        let new = Value::from(new);
        let edit = spliced(&[], old.view(), new.view())?;

        let mut tree = Tree::from(old.clone());
        tree.apply(&edit).unwrap();
        assert_eq!(tree.to_value(), new);
        tree.undo(&edit).unwrap();
        assert_eq!(tree.to_value(), old);
        Some(edit)
    }

    fn random_text(random: &mut StdRng, length: usize) -> String {
        const LETTERS: [char; 8] = ['a', 'b', 'é', 'è', 'ũ', '語', '誤', '🥥'];
        (0..length)
            .map(|_| LETTERS[random.random_range(0..LETTERS.len())])
            .collect()
    }

    #[test]
    fn scattered_edits_of_text_without_lines_or_words_stay_small() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..40 {
            let old = random_text(&mut random, 5000);
            let mut new = old.clone();
            for _ in 0..5 {
                let start = new.floor_char_boundary(random.random_range(0..new.len()));
                let end = new.floor_char_boundary(start + random.random_range(0..8));
                new.replace_range(start..end, &random_text(&mut random, 2));
            }
            assert!(edit(&old, &new).unwrap().size() < 1000);
        }
    }

    #[test]
    fn edits_at_both_ends_of_text_that_repeats_itself_stay_small() {
        for unit in ["a", "ab", "the same line again\n"] {
            let middle = unit.repeat(48_000 / unit.len());
            let edit = edit(&format!("1{middle}2"), &format!("one{middle}two")).unwrap();
            assert!(edit.size() < 1000, "{unit:?}: {}", edit.size());
        }
    }

    #[test]
    fn short_text_and_a_rewrite_are_stored_whole() {
        assert_eq!(edit(&"a".repeat(900), &"a".repeat(901)), None);
        assert_eq!(edit(&"a".repeat(2000), &"b".repeat(2000)), None);
    }

    #[test]
    fn a_splice_does_not_apply_to_other_text() {
        let filler = "-".repeat(2000);
        let edit = edit(&format!("{filler}old"), &format!("{filler}new")).unwrap();
        assert_eq!(Tree::from(Value::from("short")).apply(&edit), None);
        assert_eq!(
            Tree::from(Value::from(&*format!("{filler}odd"))).apply(&edit),
            None
        );
    }
}
