//! Makes a state from history fit to be stored again. What history does not hold, and what a
//! schema's options govern, stays as it is now.

use foldhash::HashMap;

use super::pairing::{Pairing, pair_items, without_stamps};
use super::place::Place;
use super::{Policy, ungoverned};
use crate::revision::{Mark, has_mark, has_policy_mark};
use crate::validate::TypeLists;
use crate::value::{Builder, Lists, Step, Value, View};

/// Where the fields that are to be stored come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// All of them come from history.
    History,
    /// They are the present ones with some edits taken back, so an item still has its own values.
    Present,
}

pub(crate) struct Revival {
    pub fields: Value,
    /// The marks that nothing could be put in place of.
    pub lacking: Vec<(Vec<Step>, Mark)>,
}

impl Policy<'_> {
    /// The error is the path of a list whose items hold withheld values and cannot be told apart.
    pub fn revive(
        &self,
        state: View<'_>,
        current: Option<View<'_>>,
        source: Source,
    ) -> Result<Revival, Vec<Step>> {
        let class = self.schema.class_of(state);
        let mut reviver = Reviver {
            lists: self.lists(&class),
            source,
            steps: Vec::new(),
            lacking: Vec::new(),
        };
        let fields = reviver.value(&Place::root(self), state, current)?;
        Ok(Revival {
            fields: fields.unwrap_or_else(|| state.to_value()),
            lacking: reviver.lacking,
        })
    }
}

struct Reviver<'a> {
    lists: TypeLists<'a>,
    source: Source,
    steps: Vec<Step>,
    lacking: Vec<(Vec<Step>, Mark)>,
}

type Revived<T> = Result<T, Vec<Step>>;

impl Reviver<'_> {
    /// `None` if the value is to be absent.
    fn value(
        &mut self,
        place: &Place<'_>,
        old: View<'_>,
        current: Option<View<'_>>,
    ) -> Revived<Option<Value>> {
        if let Some(mark) = Mark::of(old) {
            if current.is_none() {
                self.lacking.push((self.steps.clone(), mark));
            }
            return Ok(current.map(View::to_value));
        }
        if current == Some(old) || (place.is_plain() && !has_mark(old)) {
            return Ok(Some(old.to_value()));
        }

        if old.is_list() {
            self.list(place, old, current.filter(|current| current.is_list()))
                .map(Some)
        } else if old.is_doc() {
            self.dict(place, old, current.filter(|current| current.is_doc()))
                .map(Some)
        } else {
            let kept = current
                .filter(|_| old.is_null())
                .and_then(|current| only_withheld(place, current));
            Ok(kept.or_else(|| Some(old.to_value())))
        }
    }

    fn dict(
        &mut self,
        place: &Place<'_>,
        old: View<'_>,
        current: Option<View<'_>>,
    ) -> Revived<Value> {
        let dict = place.open(Some(old));
        let mut present: indexmap::IndexMap<&[u8], Option<View<'_>>> = current
            .into_iter()
            .flat_map(View::entries)
            .map(|(key, child)| (key, Some(child)))
            .collect();

        let mut revived = Builder::like(old);
        for (key, child) in old.entries() {
            let slot = dict.slot(key);
            let now = present.get_mut(key).and_then(Option::take);
            let kept = if slot.is_governed() && current.is_some() {
                now.map(View::to_value)
            } else {
                self.steps
                    .push(Step::Key(String::from_utf8_lossy(key).into()));
                let kept = self.value(&slot.inside, child, now)?;
                self.steps.pop();
                kept
            };
            if let Some(kept) = kept {
                revived.put(key, kept.view());
            }
        }

        // What was not there then goes, but for what could never be brought back.
        for (key, now) in present {
            let Some(now) = now else { continue };
            let slot = dict.slot(key);
            if slot.is_governed() {
                revived.put(key, now);
            } else if let Some(kept) = only_withheld(&slot.inside, now) {
                revived.put(key, kept.view());
            }
        }
        Ok(revived.finish())
    }

    fn list(
        &mut self,
        place: &Place<'_>,
        old: View<'_>,
        current: Option<View<'_>>,
    ) -> Revived<Value> {
        let old_items: Vec<View<'_>> = old.items().collect();
        let present: Vec<View<'_>> = current.into_iter().flat_map(View::items).collect();
        let origins = self
            .origins(place, &present, &old_items)
            .ok_or_else(|| self.steps.clone())?;

        let mut revived = Builder::like(old);
        for (index, (&item, origin)) in old_items.iter().zip(origins).enumerate() {
            self.steps.push(Step::Index(index));
            if let Some(item) = self.value(
                &place.item(index),
                item,
                origin.map(|origin| present[origin]),
            )? {
                revived.push(item.view());
            }
            self.steps.pop();
        }
        Ok(revived.finish())
    }

    /// For each old item, the present one whose values it keeps. `None` if a withheld value might
    /// be lost, or go to the wrong item.
    fn origins(
        &self,
        list: &Place<'_>,
        present: &[View<'_>],
        old: &[View<'_>],
    ) -> Option<Vec<Option<usize>>> {
        // A value that was only redacted is not filled in, inside a list.
        if list.is_plain() && !old.iter().any(|&item| has_policy_mark(item)) {
            return Some(vec![None; old.len()]);
        }
        let mut pairing = pair_items(list, &self.lists.identity(&self.steps), present, old);
        if pairing.is_by_key {
            return Some(pairing.origins);
        }
        if self.source == Source::Present {
            return origins_after_undo(list, present, old);
        }

        let unpaired = pairing.unpaired(present.len());
        if let [only] = unpaired[..]
            && old.len() == present.len()
            && is_all_else_in_place(&pairing, only)
        {
            pairing.origins[only] = Some(only);
            return Some(pairing.origins);
        }

        let some_come_back = pairing.origins.contains(&None);
        let loses_values = unpaired
            .iter()
            .any(|&index| has_withheld(&list.item(index), present[index]));
        let is_in_doubt = pairing.drops_a_twin || (some_come_back && loses_values);
        (!is_in_doubt).then_some(pairing.origins)
    }
}

/// Most items still have their own values. But where an undo cannot tell which item became which, it
/// puts back those of history, with marks, in place of those that they may have been.
fn origins_after_undo(
    list: &Place<'_>,
    present: &[View<'_>],
    undone: &[View<'_>],
) -> Option<Vec<Option<usize>>> {
    let mut origins = vec![None; undone.len()];
    let returning: Vec<usize> = (0..undone.len())
        .filter(|&index| has_policy_mark(undone[index]))
        .collect();
    if returning.is_empty() {
        return Some(origins);
    }

    let mut kept = Vec::new();
    for (index, &item) in undone.iter().enumerate() {
        collect_withheld(&list.item(index), item, &mut kept);
    }
    let mut spare: HashMap<View<'_>, usize> = HashMap::default();
    for value in kept {
        *spare.entry(value).or_default() += 1;
    }

    let mut losers = Vec::new();
    for (index, &item) in present.iter().enumerate() {
        let mut values = Vec::new();
        collect_withheld(&list.item(index), item, &mut values);
        for value in values {
            match spare.get_mut(&value) {
                Some(count) if *count > 0 => *count -= 1,
                _ => losers.push(index),
            }
        }
    }
    losers.dedup();

    match (&losers[..], &returning[..]) {
        ([], _) => {}
        (&[loser], &[only]) if loser == only && present.len() == undone.len() => {
            origins[only] = Some(only)
        }
        _ => return None,
    }
    Some(origins)
}

fn collect_withheld<'a>(place: &Place<'_>, value: View<'a>, found: &mut Vec<View<'a>>) {
    if place.is_plain() {
        return;
    }
    if value.is_list() {
        for (index, item) in value.items().enumerate() {
            collect_withheld(&place.item(index), item, found);
        }
        return;
    }

    let dict = place.open(Some(value));
    for (key, child) in value.entries() {
        let slot = dict.slot(key);
        if slot.is_withheld() && slot.auto.is_none() {
            found.push(child);
        } else {
            collect_withheld(&slot.inside, child, found);
        }
    }
}

fn is_all_else_in_place(pairing: &Pairing, edited: usize) -> bool {
    let mut origins = pairing.origins.iter().enumerate();
    origins.all(|(index, &origin)| index == edited || origin == Some(index))
}

fn has_withheld(place: &Place<'_>, value: View<'_>) -> bool {
    without_stamps(place, value) != ungoverned(place, value)
}

/// A dict cut down to its withheld fields, if it has any. A list's items go with all that they hold.
fn only_withheld(place: &Place<'_>, value: View<'_>) -> Option<Value> {
    if place.is_plain() || !value.is_doc() {
        return None;
    }

    let dict = place.open(Some(value));
    let mut kept = Builder::doc();
    for (key, child) in value.entries() {
        let slot = dict.slot(key);
        if slot.auto.is_some() {
            continue;
        }
        if slot.is_withheld() {
            kept.put(key, child);
        } else if let Some(inner) = only_withheld(&slot.inside, child) {
            kept.put(key, inner.view());
        }
    }
    (kept.count() > 0).then(|| kept.finish())
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::super::samples::{schema, value};
    use super::*;
    use crate::value::show_steps;

    const CARDS: &str = "
Card: {embedded: true, dict: {_id: int, bank: str, pin: {int: any, history: masked}}}
T: {main: {embed: Card}, cards: {list: [{embed: Card}], range: all}}";

    /// Reverts `current` to what history holds of `then`.
    fn revert(then: Bson, current: Bson) -> Result<Bson, String> {
        let schema = schema(CARDS);
        let policy = Policy::of(&schema, 1);
        let state = policy.recorded(value(then).view());
        match policy.revive(state.view(), Some(value(current).view()), Source::History) {
            Ok(revival) => Ok(revival.fields.view().to_bson()),
            Err(list) => Err(show_steps(&list)),
        }
    }

    fn revert_cards(then: Bson, current: Bson) -> Result<Bson, String> {
        let reverted = revert(bson!({ "cards": then }), bson!({ "cards": current }))?;
        Ok(reverted
            .as_document()
            .unwrap()
            .get("cards")
            .unwrap()
            .clone())
    }

    #[test]
    fn a_secret_outlives_the_dict_around_it() {
        let current = bson!({ "main": { "bank": "A", "pin": 1 } });
        assert_eq!(
            revert(bson!({}), current),
            Ok(bson!({ "main": { "pin": 1 } }))
        );
    }

    #[test]
    fn a_secret_stays_with_its_item() {
        let then = bson!([{ "_id": 1, "bank": "A", "pin": 0 }, { "_id": 2, "pin": 0 }]);
        let current = bson!([{ "_id": 3, "pin": 3 }, { "_id": 1, "bank": "B", "pin": 1 }]);
        assert_eq!(
            revert_cards(then, current),
            Ok(bson!([{ "_id": 1, "bank": "A", "pin": 1 }, { "_id": 2 }]))
        );

        let then = bson!([{ "bank": "A", "pin": 0 }, { "bank": "B", "pin": 0 }]);
        let swapped = bson!([{ "bank": "B", "pin": 2 }, { "bank": "A", "pin": 1 }]);
        let edited = bson!([{ "bank": "A", "pin": 1 }, { "bank": "C", "pin": 2 }]);
        for current in [swapped, edited] {
            let expected = bson!([{ "bank": "A", "pin": 1 }, { "bank": "B", "pin": 2 }]);
            assert_eq!(revert_cards(then.clone(), current), Ok(expected));
        }
    }

    #[test]
    fn items_that_cannot_be_told_apart_are_refused() {
        let twins = bson!([{ "pin": 1 }, { "pin": 2 }]);
        assert_eq!(
            revert_cards(bson!([{ "pin": 0 }]), twins),
            Err("cards".into())
        );

        let then = bson!([{ "bank": "A", "pin": 0 }, { "bank": "B", "pin": 0 }]);
        let both_edited = bson!([{ "bank": "C", "pin": 1 }, { "bank": "D", "pin": 2 }]);
        assert_eq!(revert_cards(then, both_edited), Err("cards".into()));
    }
}
