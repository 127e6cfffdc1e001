//! Takes one change back out of a document that has changed again since.

use foldhash::HashSet;

use super::is_mark;
use super::provenance::{Items, Provenance, Stamp};
use crate::value::{
    Builder, ByKey, Content, Identity, Key, Lists, Matching, Origin, Step, Value, View, by_key,
    find_moved, item_key, same,
};

/// Why a change cannot be taken back.
#[derive(Debug, PartialEq)]
pub(crate) struct Clash {
    pub path: Vec<Step>,
    pub kind: ClashKind,
}

#[derive(Debug, PartialEq)]
pub(crate) enum ClashKind {
    /// A later revision changed the value at the path.
    Changed,
    /// The item that the change left at the path is gone.
    Removed,
    /// The change moved the item at the path, and so did a later one.
    Moved,
    /// The change removed an item from the list at the path, and one with its key has come since.
    KeyTaken,
    /// The list at the path has no key, and nothing says which item is the one in question.
    Unclear,
}

/// One value in three states. The change led from `before` to `after`.
#[derive(Clone, Copy)]
pub(crate) struct Sides<T> {
    pub before: T,
    pub after: T,
    pub now: T,
}

/// `now` without the change. `provenance` began at `after`, and has been carried to `now`.
pub(crate) fn reverse(
    sides: Sides<View<'_>>,
    provenance: &Provenance,
    lists: &dyn Lists,
) -> Result<Value, Clash> {
    let mut reversal = Reversal {
        path: Vec::new(),
        lists,
    };
    reversal.values(sides, provenance)
}

struct Reversal<'a> {
    path: Vec<Step>,
    lists: &'a dyn Lists,
}

/// What becomes of an item that the list had before the change.
enum Fate {
    /// Neither the change nor a later one moved it, so others can be placed by it. It is at this index now.
    Anchor(usize),
    /// The change removed or moved it, and it has to be put back.
    Returns(Value),
    /// It may be anywhere now, or gone.
    Lost,
    /// A later change removed or moved it, and that stands.
    Left,
}

impl Reversal<'_> {
    fn clash(&self, below: impl IntoIterator<Item = Step>, kind: ClashKind) -> Clash {
        let path = self.path.iter().cloned().chain(below).collect();
        Clash { path, kind }
    }

    fn require_untouched(&self, step: Option<Step>, provenance: &Provenance) -> Result<(), Clash> {
        match provenance.first_change() {
            Some(below) => Err(self.clash(step.into_iter().chain(below), ClashKind::Changed)),
            None => Ok(()),
        }
    }

    fn child(
        &mut self,
        step: Step,
        sides: Sides<View<'_>>,
        provenance: &Provenance,
    ) -> Result<Value, Clash> {
        self.path.push(step);
        let reversed = self.values(sides, provenance);
        self.path.pop();
        reversed
    }

    fn values(&mut self, sides: Sides<View<'_>>, provenance: &Provenance) -> Result<Value, Clash> {
        let Sides { before, after, now } = sides;
        if same(before, after) {
            return Ok(now.to_value());
        }

        // Parts can be taken back one by one only while the container is the one that held them.
        if provenance.written == Stamp::Start {
            if before.is_list() && after.is_list() && now.is_list() {
                return self.lists(sides, provenance);
            }
            if let Some(reversed) = self.dicts(sides, provenance) {
                return reversed;
            }
        }
        self.require_untouched(None, provenance)?;
        Ok(before.to_value())
    }

    /// `None` unless all three are dicts whose keys a path can tell apart.
    fn dicts(
        &mut self,
        sides: Sides<View<'_>>,
        provenance: &Provenance,
    ) -> Option<Result<Value, Clash>> {
        let sides = Sides {
            before: by_key(sides.before)?,
            after: by_key(sides.after)?,
            now: by_key(sides.now)?,
        };
        Some(self.fields(&sides, provenance))
    }

    fn fields(
        &mut self,
        sides: &Sides<ByKey<'_>>,
        provenance: &Provenance,
    ) -> Result<Value, Clash> {
        let added = sides
            .after
            .keys()
            .filter(|key| !sides.before.contains_key(*key));
        let mut reversed = foldhash::HashMap::default();
        for &key in sides.before.keys().chain(added) {
            let before = sides.before.get(key).copied();
            let after = sides.after.get(key).copied();
            // What was erased is never restored.
            if before == after || before.is_some_and(is_mark) || after.is_some_and(is_mark) {
                continue;
            }

            let step = Step::Key(key.into());
            let value = match (before, after, sides.now.get(key)) {
                (Some(before), Some(after), Some(&now)) => {
                    Some(self.child(step, Sides { before, after, now }, &provenance.field(key))?)
                }
                (Some(before), Some(after), None) if same(before, after) => continue,
                _ => {
                    self.require_untouched(Some(step), &provenance.field(key))?;
                    before.map(View::to_value)
                }
            };
            reversed.insert(key, value);
        }

        // A key that comes back takes its old place, as near as the others allow.
        let mut returning = (sides.before.keys().enumerate())
            .filter(|(_, key)| !sides.now.contains_key(*key))
            .filter_map(|(position, key)| Some((position, *key, reversed.get(key)?.as_ref()?)))
            .peekable();
        let mut dict = Builder::doc();
        for (&key, &now) in &sides.now {
            while let Some((_, key, value)) =
                returning.next_if(|(position, ..)| *position <= dict.count())
            {
                dict.put(key, value.view());
            }
            match reversed.get(key) {
                None => dict.put(key, now),
                Some(Some(value)) => dict.put(key, value.view()),
                Some(None) => {}
            }
        }
        for (_, key, value) in returning {
            dict.put(key, value.view());
        }
        Ok(dict.finish())
    }

    fn lists(&mut self, sides: Sides<View<'_>>, provenance: &Provenance) -> Result<Value, Clash> {
        let before: Vec<_> = sides.before.items().collect();
        let after: Vec<_> = sides.after.items().collect();
        let now: Vec<_> = sides.now.items().collect();
        let identity = self.lists.identity(&self.path);
        let ours = Matching::new(&before, &after, &identity);
        let we_moved = find_moved(&ours.sources());
        let later = provenance.items(now.len());
        let they_moved = find_moved(&later.sources);

        // Each item of `now` stays in its slot unless the change added or moved it.
        let mut slots: Vec<Option<Value>> = now.iter().map(|item| Some(item.to_value())).collect();
        let mut fates: Vec<Option<Fate>> = before.iter().map(|_| None).collect();
        for (index, found) in indexes_now(&later, after.len()).into_iter().enumerate() {
            let origin = ours.origins[index];
            let Some(at) = found else {
                let is_lost = later.lost.contains(&index);
                match origin {
                    Origin::Same(from)
                        if same(before[from], after[index]) && !(is_lost && we_moved[index]) =>
                    {
                        fates[from] = Some(if is_lost { Fate::Lost } else { Fate::Left });
                        continue;
                    }
                    _ if is_lost => return Err(self.clash(None, ClashKind::Unclear)),
                    _ => return Err(self.clash([Step::Index(index)], ClashKind::Removed)),
                }
            };

            let step = Step::Index(at);
            slots[at] = None;
            match origin {
                Origin::Same(_) if we_moved[index] && they_moved[at] => {
                    return Err(self.clash([step], ClashKind::Moved));
                }
                Origin::Same(from) => {
                    let sides = Sides {
                        before: before[from],
                        after: after[index],
                        now: now[at],
                    };
                    let item = self.child(step, sides, &later.provenances[at])?;
                    if we_moved[index] {
                        fates[from] = Some(Fate::Returns(item));
                    } else {
                        slots[at] = Some(item);
                        fates[from] = Some(if they_moved[at] {
                            Fate::Left
                        } else {
                            Fate::Anchor(at)
                        });
                    }
                }
                Origin::Added => self.require_untouched(Some(step), &later.provenances[at])?,
                // It goes, and the items that it may have been come back. That is right whichever
                // it was, as long as nothing has happened to it since.
                Origin::Twin(_) | Origin::Unknown => {
                    if they_moved[at] || later.provenances[at].first_change().is_some() {
                        return Err(self.clash(None, ClashKind::Unclear));
                    }
                }
            }
        }

        let taken = keys_in(&now, &identity, &ours);
        let newcomers = newcomers_in(&now, &later, &ours);
        let mut settled = Vec::with_capacity(before.len());
        for (fate, &item) in fates.into_iter().zip(&before) {
            if fate.is_none() && key_in(item, &identity).is_some_and(|key| taken.contains(&key)) {
                return Err(self.clash(None, ClashKind::KeyTaken));
            }
            // Someone may have put it back already.
            if fate.is_none() && newcomers.contains(&Content(item)) {
                return Err(self.clash(None, ClashKind::Unclear));
            }
            settled.push(fate.unwrap_or_else(|| Fate::Returns(item.to_value())));
        }

        let has_doubt = ours.lost().next().is_some();
        put_back(settled, slots, has_doubt).ok_or_else(|| self.clash(None, ClashKind::Unclear))
    }
}

/// For each of the `count` items that the list had when the provenance began, its index now.
fn indexes_now(later: &Items, count: usize) -> Vec<Option<usize>> {
    let mut indexes = vec![None; count];
    for (at, source) in later.sources.iter().enumerate() {
        if let Some(index) = source.and_then(|source| indexes.get_mut(source)) {
            *index = Some(at);
        }
    }
    indexes
}

fn key_in(item: View<'_>, identity: &Identity) -> Option<Key> {
    match identity {
        Identity::Key(key) => item_key(item, key),
        Identity::Position => None,
    }
}

/// The keys of `items`, if the change was to a list that has keys.
fn keys_in(items: &[View<'_>], identity: &Identity, ours: &Matching) -> HashSet<Key> {
    if !ours.is_keyed {
        return HashSet::default();
    }
    items
        .iter()
        .filter_map(|&item| key_in(item, identity))
        .collect()
}

/// Those of `items` that came after the change, if that was to a list without keys.
fn newcomers_in<'a>(items: &[View<'a>], later: &Items, ours: &Matching) -> HashSet<Content<'a>> {
    if ours.is_keyed {
        return HashSet::default();
    }
    let newcomers = (items.iter().zip(&later.sources)).filter(|(_, source)| source.is_none());
    newcomers.map(|(&item, _)| Content(item)).collect()
}

/// The list of the filled `slots`, with each returning item between the anchors that it lay between.
/// `None` if nothing says on which side of another item there it belongs.
fn put_back(fates: Vec<Fate>, mut slots: Vec<Option<Value>>, has_doubt: bool) -> Option<Value> {
    let mut list = Builder::list();
    let mut gap = Gap {
        has_doubt,
        ..Gap::default()
    };
    for (index, fate) in fates.into_iter().enumerate() {
        match fate {
            Fate::Returns(item) => {
                gap.first_index.get_or_insert(index);
                gap.returning.push(item);
            }
            Fate::Lost => gap.has_lost = true,
            Fate::Left => {}
            Fate::Anchor(at) => {
                // Items with no anchor before them go just before the one after them.
                let fallback = if gap.start == 0 { at } else { 0 };
                gap.fill(&mut list, &slots[gap.start..at], fallback)?;
                list.push(slots[at].take()?.view());
                gap = Gap {
                    start: at + 1,
                    has_doubt,
                    ..Gap::default()
                };
            }
        }
    }

    // With no anchor at all, an item's old index is all there is to go by.
    let fallback = if gap.start == 0 {
        gap.first_index.unwrap_or(0)
    } else {
        0
    };
    gap.fill(&mut list, &slots[gap.start..], fallback)?;
    Some(list.finish())
}

/// What lies between two anchors.
#[derive(Default)]
struct Gap {
    /// The first of its slots.
    start: usize,
    returning: Vec<Value>,
    /// The index that the first of those had.
    first_index: Option<usize>,
    has_lost: bool,
    /// The change left unclear which item became which, so any empty slot may be a returning one's.
    has_doubt: bool,
}

impl Gap {
    /// Writes the gap's items. Those that return take the empty slots in order, and any that are
    /// over follow the last. With no empty slot they go after `fallback` of the others.
    fn fill(&self, list: &mut Builder, slots: &[Option<Value>], fallback: usize) -> Option<()> {
        if !self.returning.is_empty() && (self.has_lost || self.has_choice_of_slots(slots)) {
            return None;
        }
        let last_empty = slots.iter().rposition(Option::is_none);
        let (head, tail) = slots.split_at(last_empty.unwrap_or(fallback.min(slots.len())));

        let mut returning = self.returning.iter();
        for slot in head {
            if let Some(item) = slot.as_ref().or_else(|| returning.next()) {
                list.push(item.view());
            }
        }
        for item in returning.chain(tail.iter().flatten()) {
            list.push(item.view());
        }
        Some(())
    }

    /// Whether the result depends on which of the empty slots are filled.
    fn has_choice_of_slots(&self, slots: &[Option<Value>]) -> bool {
        let empty = slots.iter().filter(|slot| slot.is_none()).count();
        let stretches = slots.split(Option::is_some).filter(|run| !run.is_empty());
        self.has_doubt && empty != self.returning.len() && stretches.count() > 1
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::revision::provenance::tests::through;
    use crate::revision::samples::value;

    /// Takes back the change from the first state to the second.
    fn undo(states: &[Bson]) -> Result<Bson, ClashKind> {
        let before = value(states[0].clone());
        let after = value(states[1].clone());
        let now = value(states[states.len() - 1].clone());
        let sides = Sides {
            before: before.view(),
            after: after.view(),
            now: now.view(),
        };
        match reverse(sides, &through(&states[1..]), &Identity::default()) {
            Ok(reversed) => Ok(reversed.view().to_bson()),
            Err(clash) => Err(clash.kind),
        }
    }

    /// Items whose ids are the letters. A capital is the same item, edited.
    fn list(letters: &str) -> Bson {
        let items = letters.chars().map(|letter| {
            bson!({ "_id": letter.to_ascii_lowercase().to_string(), "edited": letter.is_uppercase() })
        });
        items.collect()
    }

    fn undo_letters(states: &str) -> Result<Bson, ClashKind> {
        undo(&states.split(' ').map(list).collect::<Vec<_>>())
    }

    #[test]
    fn an_edit_is_taken_back_wherever_its_item_has_gone() {
        assert_eq!(undo_letters("abc Abc cbA xcBA"), Ok(list("xcBa")));
        assert_eq!(undo_letters("abc Abc bc"), Err(ClashKind::Removed));
        assert_eq!(undo_letters("abc Abc bca"), Err(ClashKind::Changed));
    }

    #[test]
    fn a_removed_item_returns_beside_its_neighbour() {
        assert_eq!(undo_letters("abc ac xyac"), Ok(list("xyabc")));
        assert_eq!(undo_letters("abc bc xbc"), Ok(list("xabc")));
        assert_eq!(undo_letters("abc ab abx"), Ok(list("abcx")));
        assert_eq!(undo_letters("abc ac ca"), Ok(list("cba")));
        assert_eq!(undo_letters("abc ac acb"), Err(ClashKind::KeyTaken));
    }

    #[test]
    fn an_added_item_goes_unless_it_was_edited() {
        assert_eq!(undo_letters("ab axb bax"), Ok(list("ba")));
        assert_eq!(undo_letters("ab axb aXb"), Err(ClashKind::Changed));
    }

    #[test]
    fn a_move_is_taken_back_and_later_edits_stay() {
        assert_eq!(undo_letters("abcd bcda bcxdA"), Ok(list("Abcxd")));
        assert_eq!(undo_letters("cab abc aBcx"), Ok(list("caBx")));
        assert_eq!(undo_letters("abcde bacde ebacd"), Ok(list("eabcd")));
        assert_eq!(undo_letters("abcd bcda bacd"), Err(ClashKind::Moved));
    }

    #[test]
    fn a_twin_is_taken_back_only_while_it_does_not_matter_which() {
        let one = bson!([{ "n": 1 }]);
        let two = bson!([{ "n": 1 }, { "n": 1 }]);
        let edited = bson!([{ "n": 2 }, { "n": 1 }]);
        assert_eq!(undo(&[one.clone(), two.clone()]), Ok(one.clone()));
        assert_eq!(
            undo(&[one.clone(), two.clone(), edited.clone()]),
            Err(ClashKind::Unclear)
        );
        assert_eq!(undo(&[edited, two, one]), Err(ClashKind::Unclear));
    }

    #[test]
    fn a_removed_key_returns_to_its_place() {
        let states = [
            bson!({ "a": 1, "b": 2, "c": 3 }),
            bson!({ "a": 1, "c": 3, "d": 4 }),
            bson!({ "a": 1, "c": 5, "d": 4 }),
        ];
        assert_eq!(
            undo(&states).unwrap().to_string(),
            r#"{ "a": 1, "b": 2, "c": 5 }"#
        );
    }
}
