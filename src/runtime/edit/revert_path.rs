//! Where the value that a path names today stood in an earlier version.
//!
//! A position counts today's list, as it does in `get` and `set`. The item there is followed back:
//! by its key in one step, or without one through each revision in turn.

use crate::revision::{Lookalikes, RevisionRecord, State, is_mark, without_marks};
use crate::runtime::context::{CollectionContext, LoadedDocument};
use crate::runtime::past::items::lists_across;
use crate::runtime::past::ledger::Ledger;
use crate::runtime::write::positions::has_position;
use crate::schema::Naming;
use crate::store::Order;
use crate::validate::{Unlocated, parse_path};
use crate::value::{
    Lists, Matching, Path, Step, Traced, Tree, Value, View, index_of, key_text, show_steps,
    trace_back,
};
use crate::{Error, Result, Schema};

/// One value's place in two versions of a document, under today's declared names.
pub(super) struct Places {
    /// As the caller gave it.
    pub path: Path,
    /// `None` for an item that was not there yet.
    pub then: Option<Path>,
    pub now: Destination,
}

pub(super) enum Destination {
    At(Path),
    /// The item is gone, and comes back at this index of this list.
    Into(Path, usize),
}

impl Destination {
    /// Puts `value` there.
    pub fn put(&self, tree: &mut Tree, value: Value) -> Result<(), String> {
        let (list, index) = match self {
            Destination::At(path) => return tree.set(path.parts(), value),
            Destination::Into(list, index) => (list.parts(), *index),
        };
        if tree.at_mut(list).is_none_or(|found| found.is_null()) {
            tree.set(list, View::EMPTY_LIST.to_value())?;
        }
        match tree.at_mut(list).map(Tree::open) {
            Some(Tree::List(items)) if index <= items.len() => items.insert(index, value.into()),
            Some(Tree::List(items)) => {
                return Err(format!(
                    "index {index} is past the end of a list of {}",
                    items.len()
                ));
            }
            _ => return Err("it is no longer in a list".into()),
        }
        Ok(())
    }
}

/// `fields` are those that `revision` left.
pub(super) async fn find_places(
    collection: &CollectionContext,
    current: &LoadedDocument,
    ledger: &Ledger,
    revision: &RevisionRecord,
    fields: View<'_>,
    text: &str,
) -> Result<Places> {
    let path = parse_path(text)?;
    if !current.stored.is_live || !has_position(&path) && !path.may_name_items() {
        return Ok(Places {
            then: Some(path.clone()),
            now: Destination::At(path.clone()),
            path,
        });
    }

    let class = collection.schema().class_of(current.view());
    let search = Search {
        then: as_today(&class, fields, revision.schema)?,
        class,
        ledger,
        version: revision.version(),
        now: current.view(),
        path: &path,
    };
    let (then, now) = search.places().await?;
    Ok(Places { path, then, now })
}

/// Stored fields as today's program would see them, without what was erased.
fn as_today(class: &Schema, fields: View<'_>, type_version: u32) -> Result<Value> {
    let migrated = class
        .upgrade_between(fields, type_version, class.def().version, is_mark)
        .map_err(|why| {
            Error::Refused(format!(
                "the old {} cannot be migrated: {why}",
                class.name()
            ))
        })?;
    let kept = without_marks(migrated.view(), None).unwrap_or(migrated);
    Ok(class.rename(kept.view(), Naming::Declared).unwrap_or(kept))
}

struct Search<'a> {
    class: Schema,
    ledger: &'a Ledger,
    version: u64,
    then: Value,
    now: View<'a>,
    path: &'a Path,
}

impl Search<'_> {
    fn refusal(&self, why: impl std::fmt::Display) -> Error {
        Error::Refused(format!("cannot put `{}` back: {why}", self.path))
    }

    /// The first `depth` parts of the path.
    fn prefix(&self, depth: usize) -> Path {
        Path::from_iter(&self.path.parts()[..depth])
    }

    fn unclear(&self, depth: usize) -> Error {
        self.refusal(format_args!(
            "`{}` has no key, and it is unclear which of its items at version {} this is",
            self.prefix(depth - 1),
            self.version
        ))
    }

    async fn places(&self) -> Result<(Option<Path>, Destination)> {
        // The path as far as it names items that are there now.
        let lists = self.class.declared_lists();
        let mut located = match lists.locate(self.now, self.path) {
            Ok(located) => located,
            Err(Unlocated::Absent { depth }) => lists
                .locate(self.now, &self.prefix(depth - 1))
                .unwrap_or_default(),
            Err(fault) => return Err(Error::Usage(fault.explain(self.path))),
        };
        let to_item = self.now.steps_to_last_item(&located);
        let depth_of_item = to_item.len();

        let mut then = match self.trace(to_item).await? {
            Traced::At(steps) => Path::from_steps(&steps),
            Traced::Added { depth } if depth == self.path.parts().len() => {
                return Ok((None, Destination::At(located)));
            }
            Traced::Added { depth } => {
                let item = self.prefix(depth);
                return Err(self.refusal(format_args!(
                    "`{item}` was not there at version {}",
                    self.version
                )));
            }
            Traced::Unknown { depth } => return Err(self.unclear(depth)),
        };

        // Any list further on lacks the item now, or is gone itself.
        located = Path::from_iter(&located.parts()[..depth_of_item]);
        for (above, part) in self.path.parts().iter().enumerate().skip(depth_of_item) {
            let names_an_item = index_of(part).is_some() || key_text(part).is_some();
            let was_list = self.then.view().at(&then).is_some_and(View::is_list);
            if names_an_item && was_list && !self.now.at(&located).is_some_and(View::is_doc) {
                return self.gone_item(then, located, above + 1);
            }
            then = then.join(part);
            located = located.join(part);
        }
        Ok((Some(then), Destination::At(located)))
    }

    /// The places of an item that the list lacks now. The path names it in `depth` parts.
    fn gone_item(
        &self,
        list_then: Path,
        list_now: Path,
        depth: usize,
    ) -> Result<(Option<Path>, Destination)> {
        let item = self.prefix(depth);
        if depth < self.path.parts().len() {
            return Err(self.refusal(format_args!(
                "`{item}` is not there now; put that back first"
            )));
        }

        let lists = self.class.declared_lists();
        let part = &self.path.parts()[depth - 1];
        let then = lists
            .locate(self.then.view(), &list_then.join(part))
            .map_err(|fault| {
                self.refusal(format_args!(
                    "at version {}, {}",
                    self.version,
                    fault.explain(self.path)
                ))
            })?;
        let old: Vec<_> = self
            .then
            .view()
            .at(&list_then)
            .iter()
            .flat_map(|list| list.items())
            .collect();
        let new: Vec<_> = self
            .now
            .at(&list_now)
            .iter()
            .flat_map(|list| list.items())
            .collect();
        let steps = self.then.view().steps_to_last_item(&then);
        let Some(&Step::Index(from)) = steps.get(depth - 1) else {
            // Absent then and now.
            return Ok((None, Destination::At(list_now.join(part))));
        };

        let matching = Matching::new(&old, &new, &lists.identity(&steps[..depth - 1]));
        let destinations = matching.destinations(old.len());
        if let Some(to) = destinations[from] {
            let place = show_steps(&[Step::Index(to)]);
            return Err(self.refusal(format_args!("that item is now `{list_now}.{place}`")));
        }
        if matching.suspects.contains(&from) {
            return Err(self.unclear(depth));
        }

        let after_neighbour = destinations[..from]
            .iter()
            .rev()
            .find_map(|&to| Some(to? + 1));
        let index = index_of(part).or(after_neighbour).unwrap_or(0);
        Ok((Some(then), Destination::Into(list_now, index)))
    }

    async fn trace(&self, mut steps: Vec<Step>) -> Result<Traced> {
        let at_once = trace_back(
            &steps,
            self.then.view(),
            self.now,
            &self.class.declared_lists(),
        );
        if at_once.is_keyed {
            return Ok(at_once.outcome);
        }

        let head = self.ledger.head.version;
        let mut state = State::new(self.ledger.state_at(head).await?);
        let mut newer = None;
        if !self.ledger.document().is_untouched() {
            newer = Some(self.now.to_value());
        }

        let mut later: Option<RevisionRecord> = None;
        let mut walk = self.ledger.walk(self.version..=head, Order::NewestFirst);
        while let Some(revision) = walk.next().await? {
            if let Some(later) = &later
                && let Some(depth) = self.mixed_up_at(&steps, &mut state, later)
            {
                return Ok(Traced::Unknown { depth });
            }
            match &later {
                Some(later) if later.is_reframed => {
                    state = State::new(self.ledger.state_after(&revision).await?);
                }
                Some(later) => state.retreat(later)?,
                None => {}
            }
            // While it was deleted its lists stood still.
            if let Some(fields) = state.to_value() {
                let older = as_today(&self.class, fields.view(), revision.schema)?;
                if let Some(newer) = &newer {
                    match trace_back(
                        &steps,
                        older.view(),
                        newer.view(),
                        &self.class.declared_lists(),
                    )
                    .outcome
                    {
                        Traced::At(earlier) => steps = earlier,
                        lost => return Ok(lost),
                    }
                }
                newer = Some(older);
            }
            later = Some(revision);
        }
        Ok(Traced::At(steps))
    }

    /// How many of `steps` lead to an item that `revision`, which left `state`, may have put in
    /// another's place unseen.
    fn mixed_up_at(
        &self,
        steps: &[Step],
        state: &mut State,
        revision: &RevisionRecord,
    ) -> Option<usize> {
        let lists = lists_across(&self.class, revision, 1);
        for Lookalikes { list, indexes } in Lookalikes::find(state, revision, &*lists) {
            // Names may have changed since, so every list that is as deep is taken for that one.
            let ours = indexes_in(steps).nth(indexes_in(&list).count());
            if let Some((depth, _)) = ours.filter(|(_, index)| indexes.contains(index)) {
                return Some(depth);
            }
        }
        None
    }
}

/// Each index, after the count of the steps up to and with it.
fn indexes_in(steps: &[Step]) -> impl Iterator<Item = (usize, usize)> {
    (1..).zip(steps).filter_map(|(depth, step)| match *step {
        Step::Index(index) => Some((depth, index)),
        Step::Key(_) => None,
    })
}
