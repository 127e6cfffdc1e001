//! Keeps `auto` fields. What a caller writes to one counts only where nothing is stored yet.

use super::pairing::pair_items;
use super::place::Place;
use super::{Policy, Treatment, treated};
use crate::schema::{Auto, Recording};
use crate::validate::TypeLists;
use crate::value::{Builder, Lists, Step, Value, View, same};

/// One write's stamping.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub now: i64,
    /// The document is new. Stamps that it brings along stay, so that old data can be loaded.
    pub is_creation: bool,
}

impl Policy<'_> {
    /// `new` with its stamps set. Where nothing else differs from `old`, neither do they.
    pub fn stamped(&self, new: View<'_>, old: Option<View<'_>>, stamp: Stamp) -> Value {
        let is_restored = old.is_none() && !stamp.is_creation;
        let class = self.schema.class_of(new);
        let mut stamper = Stamper {
            stamp,
            is_restored,
            lists: self.lists(&class),
            steps: Vec::new(),
        };
        stamper.value(&Place::root(self), new, old)
    }
}

struct Stamper<'a> {
    lists: TypeLists<'a>,
    steps: Vec<Step>,
    stamp: Stamp,
    /// The document comes back from a deletion, so none of its dicts is created now.
    is_restored: bool,
}

impl Stamper<'_> {
    fn child(
        &mut self,
        step: Step,
        place: &Place<'_>,
        new: View<'_>,
        old: Option<View<'_>>,
    ) -> Value {
        self.steps.push(step);
        let stamped = self.value(place, new, old);
        self.steps.pop();
        stamped
    }

    fn value(&mut self, place: &Place<'_>, new: View<'_>, old: Option<View<'_>>) -> Value {
        let old = old.filter(|old| old.tag == new.tag);
        if place.is_plain() || !new.is_container() || old == Some(new) {
            new.to_value()
        } else if new.is_list() {
            self.list(place, new, old)
        } else {
            self.dict(place, new, old)
        }
    }

    fn list(&mut self, place: &Place<'_>, new: View<'_>, old: Option<View<'_>>) -> Value {
        let old_items: Vec<View<'_>> = old.into_iter().flat_map(View::items).collect();
        let new_items: Vec<View<'_>> = new.items().collect();
        let pairing = pair_items(
            place,
            &self.lists.identity(&self.steps),
            &old_items,
            &new_items,
        );

        // In a list that keeps its length, an item without a key is an edit of the one in its place.
        let mut edited_in_place = Vec::new();
        if !pairing.is_by_key && old_items.len() == new_items.len() {
            edited_in_place = pairing.unpaired(old_items.len());
        }

        let mut stamped = Builder::like(new);
        for (index, &item) in new_items.iter().enumerate() {
            let in_place = edited_in_place
                .binary_search(&index)
                .is_ok()
                .then_some(index);
            let origin = pairing.origins[index].or(in_place);
            let was = origin.map(|origin| old_items[origin]);
            stamped.push(
                self.child(Step::Index(index), &place.item(index), item, was)
                    .view(),
            );
        }
        stamped.finish()
    }

    fn dict(&mut self, place: &Place<'_>, new: View<'_>, old: Option<View<'_>>) -> Value {
        let dict = place.open(Some(new));
        let mut stamps = Vec::new();
        for key in dict.governed_keys() {
            if let Some(auto) = dict.slot(key).auto {
                stamps.push((key, self.stamp_for(auto, key, place, new, old)));
            }
        }

        let mut stamped = Builder::like(new);
        for (key, child) in new.entries() {
            if let Some(position) = stamps.iter().position(|(stamp_key, _)| *stamp_key == key) {
                if let (_, Some(stamp)) = stamps.remove(position) {
                    stamped.put(key, stamp.view());
                }
                continue;
            }
            let inside = dict.slot(key).inside;
            if inside.is_plain() {
                stamped.put(key, child);
            } else {
                let was = old.and_then(|old| old.get(key));
                let step = Step::Key(String::from_utf8_lossy(key).into());
                stamped.put(key, self.child(step, &inside, child, was).view());
            }
        }
        for (key, stamp) in stamps {
            if let Some(stamp) = stamp {
                stamped.put(key, stamp.view());
            }
        }
        stamped.finish()
    }

    /// `None` if the field stays absent.
    fn stamp_for(
        &self,
        auto: Auto,
        key: &[u8],
        place: &Place<'_>,
        new: View<'_>,
        old: Option<View<'_>>,
    ) -> Option<Value> {
        let now = Value::date(self.stamp.now);
        let given = new
            .get(key)
            .filter(|given| !given.is_null())
            .map(View::to_value);
        let Some(old) = old else {
            return match auto {
                Auto::Created if self.is_restored => given,
                Auto::Created => given.or(Some(now)),
                Auto::Updated if self.stamp.is_creation => given.or(Some(now)),
                Auto::Updated => Some(now),
            };
        };

        let stored = old.get(key).map(View::to_value);
        match auto {
            // Nothing knows when a dict from before the option was created, but the caller may.
            Auto::Created if stored.as_ref().is_none_or(|stored| stored.view().is_null()) => {
                given.or(stored)
            }
            Auto::Created => stored,
            Auto::Updated if same(content(place, old).view(), content(place, new).view()) => stored,
            Auto::Updated => Some(now),
        }
    }
}

/// The fields whose change counts as an update.
fn content(place: &Place<'_>, value: View<'_>) -> Value {
    treated(place, value, |slot| {
        if slot.auto.is_some() || slot.recording == Recording::Off {
            Treatment::Drop
        } else {
            Treatment::Keep
        }
    })
}

#[cfg(test)]
mod tests {
    use bson::{Bson, DateTime, bson};

    use super::super::samples::{schema, value};
    use super::*;

    const NOTES: &str = "
Note: {embedded: true, dict: {text: str, made: {datetime: any, auto: created}, at: {datetime: any, auto: updated}}}
T: {notes: {list: [{embed: Note}], range: all}, seen: {int: any, history: false}, at: {datetime: any, auto: updated}}";

    fn stamped(old: &Bson, new: Bson) -> Bson {
        let schema = schema(NOTES);
        let stamp = Stamp {
            now: 9,
            is_creation: false,
        };
        let old = value(old.clone());
        Policy::declared(&schema)
            .stamped(value(new).view(), Some(old.view()), stamp)
            .view()
            .to_bson()
    }

    fn note(text: &str, made: i64, at: i64) -> Bson {
        bson!({ "text": text, "made": DateTime::from_millis(made), "at": DateTime::from_millis(at) })
    }

    #[test]
    fn stamps_and_unrecorded_fields_do_not_move_a_stamp() {
        let at = DateTime::from_millis(1);
        let old = bson!({ "notes": [note("a", 1, 1)], "at": at });
        let new = bson!({ "notes": [note("a", 5, 5)], "seen": 1 });
        assert_eq!(
            stamped(&old, new),
            bson!({ "notes": [note("a", 1, 1)], "seen": 1, "at": at })
        );
    }

    #[test]
    fn only_the_dicts_that_changed_are_stamped() {
        let old = bson!({ "notes": [note("a", 1, 1), note("b", 2, 2)] });
        let now = DateTime::from_millis(9);

        let edited = stamped(&old, bson!({ "notes": [{ "text": "a" }, { "text": "B" }] }));
        assert_eq!(
            edited,
            bson!({ "notes": [note("a", 1, 1), note("B", 2, 9)], "at": now })
        );

        let grown = stamped(
            &old,
            bson!({ "notes": [{ "text": "c" }, { "text": "b" }, { "text": "a" }] }),
        );
        assert_eq!(
            grown,
            bson!({ "notes": [note("c", 9, 9), note("b", 2, 2), note("a", 1, 1)], "at": now })
        );
    }
}
