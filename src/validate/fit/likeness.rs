//! Which stored item each item of a new list takes its types from. Only types hang on this: no
//! field is ever copied from a counterpart.

use std::hash::{BuildHasher, Hash};

use super::Stored;
use crate::codec::{Codec, Given};
use crate::value::View;

/// Looking no further keeps a long list from taking quadratic time.
const MOST_CANDIDATES: usize = 16;

pub(super) struct Counterparts<'a> {
    codec: &'a Codec,
    stored: Vec<View<'a>>,
    is_own: bool,
    /// For each new item, the stored one that looks the same in plain JSON.
    twins: Vec<Option<usize>>,
    /// The stored items that have no twin, in order.
    left_over: Vec<usize>,
}

impl<'a> Counterparts<'a> {
    pub fn find(codec: &'a Codec, items: &[Given], list: Option<Stored<'a>>) -> Self {
        let stored: Vec<_> = list.iter().flat_map(|list| list.value.items()).collect();
        let looks: Vec<u64> = stored.iter().map(|&item| look_of(codec, item)).collect();
        let by_look: foldhash::HashMap<u64, usize> = looks.iter().copied().zip(0..).collect();

        let mut twins = vec![None; items.len()];
        let mut has_twin = vec![false; stored.len()];
        if !stored.is_empty() {
            for (index, item) in items.iter().enumerate() {
                let look = look_of_given(codec, item);
                let in_place = (looks.get(index) == Some(&look)).then_some(index);
                twins[index] = in_place.or_else(|| by_look.get(&look).copied());
                if let Some(twin) = twins[index] {
                    has_twin[twin] = true;
                }
            }
        }

        Counterparts {
            codec,
            is_own: list.is_some_and(|list| list.is_own),
            twins,
            left_over: (0..stored.len()).filter(|&at| !has_twin[at]).collect(),
            stored,
        }
    }

    /// Its twin, or else the nearby item that it was most likely made from, or else any neighbour.
    pub fn of(&self, index: usize, item: &Given) -> Option<Stored<'a>> {
        if let Some(twin) = self.twins[index] {
            return Some(Stored {
                value: self.stored[twin],
                is_own: self.is_own,
            });
        }

        let nearest = self.left_over.partition_point(|&at| at < index);
        let nearby = self.left_over.iter().copied();
        let likeliest = nearby
            .skip(nearest.saturating_sub(MOST_CANDIDATES / 2))
            .take(MOST_CANDIDATES)
            .max_by_key(|&at| {
                (
                    self.shared_fields(item, at),
                    usize::MAX - at.abs_diff(index),
                )
            });
        let place = likeliest.unwrap_or(index.min(self.stored.len().checked_sub(1)?));
        Some(Stored {
            value: self.stored[place],
            is_own: false,
        })
    }

    fn shared_fields(&self, item: &Given, place: usize) -> usize {
        let is_shared = |key: &str, value| {
            let given = item.field(key);
            given
                .is_some_and(|given| look_of_given(self.codec, given) == look_of(self.codec, value))
        };
        let fields = self.stored[place].fields();
        fields.filter(|(key, value)| is_shared(key, *value)).count()
    }
}

fn hash(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

/// A hash of how a value looks in plain JSON, whatever the order of keys, and without null fields.
fn look_of(codec: &Codec, value: View<'_>) -> u64 {
    if value.is_list() {
        return look_of_list(value.items().map(|item| look_of(codec, item)));
    }
    if value.is_doc() {
        let fields = value.entries().filter(|(_, value)| !value.is_null());
        return look_of_dict(fields.map(|(key, value)| (key, look_of(codec, value))));
    }
    if let Some(text) = codec.plain_text(value) {
        return hash(text);
    }
    match (value.as_str(), value.as_number()) {
        (Some(text), _) => hash(text),
        (_, Some(number)) => hash(number.to_f64().to_bits()),
        _ => hash(value),
    }
}

fn look_of_given(codec: &Codec, given: &Given) -> u64 {
    match given {
        Given::None => hash(View::NULL),
        Given::Exact(value) => look_of(codec, value.view()),
        Given::Text(text, _) => hash(text),
        Given::List(items) => look_of_list(items.iter().map(|item| look_of_given(codec, item))),
        Given::Dict(dict) => {
            let fields = dict.fields.iter().filter(|(_, value)| !value.is_null());
            look_of_dict(fields.map(|(key, value)| (key.as_bytes(), look_of_given(codec, value))))
        }
    }
}

fn look_of_list(items: impl Iterator<Item = u64>) -> u64 {
    items.fold(1, |before, item| hash((before, item)))
}

fn look_of_dict<'k>(fields: impl Iterator<Item = (&'k [u8], u64)>) -> u64 {
    fields.map(hash).fold(0, u64::wrapping_add)
}
