//! Lines up two lists whose items have been given numbers, the same for equal ones.

use std::ops::Range;

use foldhash::HashSet;
use imara_diff::{Algorithm, Diff, Token};

/// Up to this length any two lists are quick to align.
const SHORT: usize = 2048;

/// The runs of `old` that give way to runs of `new`, in order. Every token is below `kinds`.
pub(super) fn align(old: &[Token], new: &[Token], kinds: u32) -> Vec<(Range<usize>, Range<usize>)> {
    if are_unrelated(old, new) {
        return vec![(0..old.len(), 0..new.len())];
    }

    let mut alignment = Diff::default();
    alignment.compute_with(Algorithm::Myers, old, new, kinds);
    let widened = |run: Range<u32>| run.start as usize..run.end as usize;
    let hunks = alignment.hunks();
    hunks
        .map(|hunk| (widened(hunk.before), widened(hunk.after)))
        .collect()
}

/// Whether two long lists of a few repeated values share hardly a run, as after a shuffle. Their
/// items match by chance everywhere, which makes an alignment nearly quadratic, and worth nothing.
fn are_unrelated(old: &[Token], new: &[Token]) -> bool {
    let length = old.len().min(new.len());
    if length <= SHORT {
        return false;
    }
    let kinds = old.iter().collect::<HashSet<_>>().len();
    if kinds < 2 || kinds > length / 4 {
        return false;
    }

    // There are at least `length` squared runs of this width, so few are shared by chance.
    let width = 2 * (length.ilog(kinds) as usize + 1);
    let runs: HashSet<&[Token]> = old.windows(width).collect();
    let shared = new.windows(width).filter(|run| runs.contains(run)).count();
    shared < length / 10
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn only_a_long_list_that_is_all_mixed_up_is_not_aligned() {
        let mut random = StdRng::seed_from_u64(1);
        for kinds in [2, 50] {
            let old: Vec<_> = (0..5000)
                .map(|_| Token(random.random_range(0..kinds)))
                .collect();
            let mut new = old.clone();
            for index in (0..4900).step_by(100) {
                new.remove(index);
            }
            assert!(!are_unrelated(&old, &new));

            new.shuffle(&mut random);
            assert_eq!(align(&old, &new, kinds), [(0..old.len(), 0..new.len())]);
        }
    }
}
