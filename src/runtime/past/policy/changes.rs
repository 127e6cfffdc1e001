//! What a revision says of a change to a document that has withheld fields.

use super::Policy;
use crate::Schema;
use crate::revision::{Mark, Secrets, Withheld, fingerprint, has_policy_mark};
use crate::store::StoredDocument;
use crate::value::{Builder, Edit, Lists, Matching, Origin, Step, Value, View, diff, same};

const MASK: View<'static> = Mark::Masked.view();

/// One value as it is, and as history holds it.
#[derive(Clone, Copy)]
pub(crate) struct Forms<'a> {
    pub real: View<'a>,
    pub recorded: View<'a>,
}

impl Policy<'_> {
    /// An edit from mask to mask for each masked value that differs between two documents. A mask
    /// among the real values of `old` stands for one that is known only to differ.
    pub fn changed_secrets(&self, old: Forms<'_>, new: Forms<'_>) -> Vec<Edit> {
        let class = self.schema.class_of(new.real);
        let mut comparison = Comparison {
            lists: &self.lists(&class),
            steps: Vec::new(),
            changed: Vec::new(),
        };
        comparison.values(old, new);
        comparison.changed
    }

    /// The fields of `stored` as replay gives them. `None` if only its history can say, as when that
    /// has masks which `schema` lacks.
    pub fn recorded_form(schema: &Schema, stored: &StoredDocument) -> Option<Value> {
        let head = stored.head?;
        let Some(withheld) = head.withheld else {
            return Some(stored.fields.clone());
        };
        let recorded = Policy::of(schema, head.schema).recorded(stored.fields.view());
        (fingerprint(Some(recorded.view())) == withheld.recorded).then_some(recorded)
    }

    /// Whether a document that withholds fields is what its head says, but for unrecorded ones. If
    /// not, another program has changed it, or the schema's options are other ones now.
    pub fn is_as_recorded(&self, stored: &StoredDocument) -> bool {
        let (Some(fields), Some(withheld)) =
            (stored.body(), stored.head.and_then(|head| head.withheld))
        else {
            return false;
        };
        let recorded = self.recorded(fields);
        stored.tampering.is_none()
            && fingerprint(Some(recorded.view())) == withheld.recorded
            && Secrets::of(fields, recorded.view()) == withheld.secrets
    }

    /// What history would say of the way from `state`, which replay gives, to the fields that were `found`.
    pub fn outside_edits(
        &self,
        state: View<'_>,
        withheld: Option<Withheld>,
        found: View<'_>,
    ) -> Vec<Edit> {
        let written = Policy::as_last_written(state, withheld, found);
        let old = self.recorded(written.view());
        let new = self.recorded(found);

        let mut edits = diff(old.view(), new.view());
        edits.extend(self.changed_secrets(
            Forms {
                real: written.view(),
                recorded: old.view(),
            },
            Forms {
                real: found,
                recorded: new.view(),
            },
        ));
        edits
    }

    /// The document as we last wrote it, as far as that can be told from the `state` that replay
    /// gives and the fields that were `found`. A mask stays where its value is another one now.
    pub fn as_last_written(state: View<'_>, withheld: Option<Withheld>, found: View<'_>) -> Value {
        // A head that was lost with its document cannot say. No change is claimed then.
        let changed = withheld.map(|withheld| withheld.secrets.changed(found, state));
        let changed: foldhash::HashSet<Vec<Step>> = changed.into_iter().flatten().collect();
        fill_in(state, Some(found), &changed, &mut Vec::new()).unwrap_or_else(|| state.to_value())
    }
}

struct Comparison<'a> {
    lists: &'a dyn Lists,
    steps: Vec<Step>,
    changed: Vec<Edit>,
}

impl Comparison<'_> {
    fn values(&mut self, old: Forms<'_>, new: Forms<'_>) {
        if old.real == new.real
            || old.recorded.tag != new.recorded.tag
            || !Mark::Masked.is_in(new.recorded)
        {
            return;
        }

        if new.recorded.is_list() {
            self.lists(old, new);
        } else if new.recorded.is_doc() {
            self.dicts(old, new);
        } else if old.recorded == MASK && !same(old.real, new.real) {
            self.changed
                .push(Edit::new(self.steps.clone(), Some(MASK), Some(MASK)));
        }
    }

    fn child(&mut self, step: Step, old: Forms<'_>, new: Forms<'_>) {
        self.steps.push(step);
        self.values(old, new);
        self.steps.pop();
    }

    fn dicts(&mut self, old: Forms<'_>, new: Forms<'_>) {
        let old_real = children(Some(old.real));
        let old_recorded = children(Some(old.recorded));
        let new_real = children(Some(new.real));

        for (key, recorded) in new.recorded.entries() {
            if let (Some(&real), Some(&was), Some(&was_recorded)) =
                (new_real.get(key), old_real.get(key), old_recorded.get(key))
            {
                let old = Forms {
                    real: was,
                    recorded: was_recorded,
                };
                self.child(step_to(new.recorded, 0, key), old, Forms { real, recorded });
            }
        }
    }

    /// Items are matched as a reader of history will match them: by their recorded forms.
    fn lists(&mut self, old: Forms<'_>, new: Forms<'_>) {
        let [old_real, old_recorded, new_real, new_recorded] =
            [old.real, old.recorded, new.real, new.recorded]
                .map(|list| list.items().collect::<Vec<_>>());
        let matching = Matching::new(
            &old_recorded,
            &new_recorded,
            &self.lists.identity(&self.steps),
        );

        let mut sources = matching.sources();
        for twins in &matching.twins {
            // Where some came or went, the others have only shifted if they are as they were.
            let mut unchanged = foldhash::HashSet::default();
            if twins.old.len() != twins.new.len() {
                unchanged.extend(twins.old.iter().map(|&from| old_real[from]));
            }
            for (&to, &from) in twins.new.iter().zip(twins.old.iter().cycle()) {
                sources[to] = (!unchanged.contains(&new_real[to])).then_some(from);
            }
        }
        for &index in &matching.suspects {
            if matching.origins.get(index) == Some(&Origin::Unknown) {
                sources[index] = Some(index);
            }
        }

        for (to, source) in sources.into_iter().enumerate() {
            let Some(from) = source else { continue };
            let old = Forms {
                real: old_real[from],
                recorded: old_recorded[from],
            };
            let new = Forms {
                real: new_real[to],
                recorded: new_recorded[to],
            };
            self.child(Step::Index(to), old, new);
        }
    }
}

fn step_to(container: View<'_>, index: usize, key: &[u8]) -> Step {
    if container.is_list() {
        Step::Index(index)
    } else {
        Step::Key(String::from_utf8_lossy(key).into())
    }
}

/// A list's items have their indexes as keys.
fn children(value: Option<View<'_>>) -> foldhash::HashMap<&[u8], View<'_>> {
    value.into_iter().flat_map(View::entries).collect()
}

/// `None` for an unrecorded field that is not there.
fn fill_in(
    state: View<'_>,
    found: Option<View<'_>>,
    changed: &foldhash::HashSet<Vec<Step>>,
    steps: &mut Vec<Step>,
) -> Option<Value> {
    match Mark::of(state) {
        Some(Mark::Unrecorded) => return found.map(View::to_value),
        Some(Mark::Masked) if !changed.contains(steps) => {
            return Some(found.unwrap_or(MASK).to_value());
        }
        _ if !state.is_container() || !has_policy_mark(state) => return Some(state.to_value()),
        _ => {}
    }

    let found_children = children(found);
    let mut filled = Builder::like(state);
    for (index, (key, child)) in state.entries().enumerate() {
        steps.push(step_to(state, index, key));
        if let Some(child) = fill_in(child, found_children.get(key).copied(), changed, steps) {
            filled.put(key, child.view());
        }
        steps.pop();
    }
    Some(filled.finish())
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::super::samples::{schema, value};
    use super::*;
    use crate::value::show_steps;

    const CARDS: &str =
        "T: {cards: {list: [{dict: {bank: str, pin: {int: any, history: masked}}}], range: all}}";

    fn changed(old: Bson, new: Bson) -> Vec<String> {
        let schema = schema(CARDS);
        let policy = Policy::of(&schema, 1);
        let [old, new] = [old, new].map(|cards| value(bson!({ "cards": cards })));
        let recorded = [&old, &new].map(|real| policy.recorded(real.view()));
        let changed = policy.changed_secrets(
            Forms {
                real: old.view(),
                recorded: recorded[0].view(),
            },
            Forms {
                real: new.view(),
                recorded: recorded[1].view(),
            },
        );
        changed.iter().map(|edit| show_steps(&edit.path)).collect()
    }

    #[test]
    fn a_secret_that_only_shifts_has_not_changed() {
        let old = bson!([{ "bank": "A", "pin": 1 }, { "bank": "B", "pin": 2 }]);
        let shifted = bson!([{ "bank": "C", "pin": 3 }, { "bank": "A", "pin": 1 }, { "bank": "B", "pin": 2 }]);
        assert!(changed(old.clone(), shifted).is_empty());
        assert_eq!(
            changed(old, bson!([{ "bank": "B", "pin": 9 }])),
            ["cards.0.pin"]
        );
    }
}
