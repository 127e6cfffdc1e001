//! Which items moved, as against those that others only pushed along.

/// For each item of a list, given by its earlier index if it has one, whether it moved.
///
/// The items that stay are the longest run that is still in order. Where several runs are as long,
/// nothing says which of them stayed: of two neighbours that swap, both have moved. An item that
/// only some of those runs hold stays if it has as many items before it as it had.
pub(crate) fn find_moved(sources: &[Option<usize>]) -> Vec<bool> {
    let mut moved = vec![false; sources.len()];
    let order: Vec<usize> = sources.iter().flatten().copied().collect();
    if order.is_sorted() {
        return moved;
    }

    let ending_at = run_lengths(order.iter().copied());
    let mut starting_at = run_lengths(order.iter().rev().map(|&index| usize::MAX - index));
    starting_at.reverse();
    let longest = ending_at.iter().copied().max().unwrap_or(0);

    // Every longest run has one item at each place, so an item without a rival is in them all.
    let mut rivals = vec![0; longest + 1];
    for (&ending, &starting) in ending_at.iter().zip(&starting_at) {
        if ending + starting - 1 == longest {
            rivals[ending] += 1;
        }
    }

    let mut sorted = order.clone();
    sorted.sort_unstable();
    let paired = (0..sources.len()).filter(|&index| sources[index].is_some());
    for (rank, index) in paired.enumerate() {
        let is_in_a_run = ending_at[rank] + starting_at[rank] - 1 == longest;
        let stays = is_in_a_run && (rivals[ending_at[rank]] == 1 || sorted[rank] == order[rank]);
        moved[index] = !stays;
    }
    moved
}

/// For each number, the length of the longest rising run that ends with it.
fn run_lengths(numbers: impl Iterator<Item = usize>) -> Vec<usize> {
    // The least number that a run of each length can end with.
    let mut least_ends: Vec<usize> = Vec::new();
    let mut lengths = Vec::new();
    for number in numbers {
        let shorter = least_ends.partition_point(|&end| end < number);
        if shorter == least_ends.len() {
            least_ends.push(number);
        } else {
            least_ends[shorter] = number;
        }
        lengths.push(shorter + 1);
    }
    lengths
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moved(order: &[usize]) -> Vec<usize> {
        let sources: Vec<_> = order.iter().copied().map(Some).collect();
        let flags = find_moved(&sources);
        (0..order.len())
            .filter(|&index| flags[index])
            .map(|index| order[index])
            .collect()
    }

    #[test]
    fn an_item_that_jumps_is_the_only_one_that_moved() {
        assert_eq!(moved(&[1, 2, 3, 0]), [0]);
        assert_eq!(moved(&[0, 4, 1, 2, 3]), [4]);
    }

    #[test]
    fn both_of_a_swap_moved_and_what_lies_between_did_not() {
        assert_eq!(moved(&[0, 2, 1, 3]), [2, 1]);
        assert_eq!(moved(&[2, 1, 0]), [2, 0]);
    }

    #[test]
    fn additions_and_removals_move_nothing() {
        assert_eq!(find_moved(&[None, Some(2), None, Some(7)]), [false; 4]);
    }
}
