//! Merges a few revisions from elsewhere into a sorted stream of those in `Revision`.

use std::collections::VecDeque;

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Result;
use crate::store::Batches;
use crate::value::Value;

/// Both are in the order of `rank`. A revision that is in both comes once, as `Revision` has it.
pub(super) fn merged<R: Ord + 'static>(
    copied: Batches<Value>,
    others: Vec<Value>,
    rank: fn(&Value) -> R,
) -> Batches<Value> {
    if others.is_empty() {
        return copied;
    }
    let merge = Merge {
        copied: Some(copied),
        others: others.into(),
        rank,
    };
    stream::try_unfold(merge, Merge::next_batch).boxed()
}

struct Merge<R> {
    /// `None` once all of it has been given out.
    copied: Option<Batches<Value>>,
    others: VecDeque<Value>,
    rank: fn(&Value) -> R,
}

impl<R: Ord> Merge<R> {
    async fn next_batch(mut self) -> Result<Option<(Vec<Value>, Self)>> {
        let Some(copied) = &mut self.copied else {
            return Ok(None);
        };
        let batch = match copied.try_next().await? {
            Some(batch) => interleave(batch, &mut self.others, self.rank),
            None => {
                self.copied = None;
                self.others.drain(..).collect()
            }
        };
        Ok(Some((batch, self)))
    }
}

/// `copied`, with the others that belong before or among them.
fn interleave<R: Ord>(
    copied: Vec<Value>,
    others: &mut VecDeque<Value>,
    rank: fn(&Value) -> R,
) -> Vec<Value> {
    let mut merged = Vec::with_capacity(copied.len());
    for record in copied {
        let own_rank = rank(&record);
        while let Some(earlier) = others.pop_front_if(|other| rank(other) <= own_rank) {
            if rank(&earlier) != own_rank {
                merged.push(earlier);
            }
        }
        merged.push(record);
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers<const N: usize>(numbers: [i32; N]) -> Vec<Value> {
        Vec::from(numbers.map(Value::from))
    }

    #[test]
    fn the_others_take_their_places_and_none_comes_twice() {
        let mut others = VecDeque::from(numbers([1, 3, 4, 8]));

        let merged = interleave(numbers([2, 3, 5]), &mut others, |each| each.view().as_int());

        assert_eq!(merged, numbers([1, 2, 3, 4, 5]));
        assert_eq!(others, numbers([8]));
    }
}
