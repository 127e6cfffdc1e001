//! The values that a path has had.
//!
//! A revision says what changed, not what a path then held. So a walk keeps the whole document,
//! moves it from version to version, reads the path at each, and reports where that differs.

use bson::Bson;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};

use super::entry::HistoryEntry;
use super::item_path::{ItemPath, Reading, check_keyed};
use super::ledger::Ledger;
use super::lives;
use super::locate::history_in_view;
use super::names::{check_ever_declared, shown, stored_path};
use super::walk::RevisionWalk;
use crate::revision::{Mark, RevisionRecord, State, has_mark, is_mark};
use crate::runtime::context::CollectionContext;
use crate::schema::NodeId;
use crate::store::Order;
use crate::value::{Edit, Path, Value, key_text, same};
use crate::{Result, RevisionKind, Schema};

#[derive(Debug, Clone)]
pub(crate) struct HistoryRequest {
    pub collection: CollectionContext,
    /// `None` for a document that was never saved.
    pub id: Option<Bson>,
    pub path: String,
    pub order: Order,
    /// Where history ends, if not at the moment that the collection is a view of.
    pub newest_version: Option<u64>,
    /// Where the walk starts, in either direction.
    pub from_version: Option<u64>,
    pub limit: Option<u64>,
    /// No entries is an error if the schema never had the path.
    pub is_strict: bool,
}

impl HistoryRequest {
    pub fn new(collection: &CollectionContext, id: Option<Bson>, path: &str) -> Self {
        HistoryRequest {
            collection: collection.clone(),
            id,
            path: path.to_owned(),
            order: Order::NewestFirst,
            newest_version: None,
            from_version: None,
            limit: None,
            is_strict: false,
        }
    }
}

pub(crate) fn entries(request: HistoryRequest) -> BoxStream<'static, Result<HistoryEntry>> {
    let mut if_empty = Ok(());
    if request.is_strict {
        if_empty = check_ever_declared(&request.collection, &request.path);
    }
    let entries = requested_entries(request);
    let Err(slip) = if_empty else {
        return entries;
    };

    // Values show that some schema had the path, though it left no migration.
    StreamExt::into_future(entries.fuse())
        .map(|(first, rest)| stream::iter([first.unwrap_or(Err(slip))]).chain(rest))
        .flatten_stream()
        .boxed()
}

fn requested_entries(request: HistoryRequest) -> BoxStream<'static, Result<HistoryEntry>> {
    let limit = request.limit.and_then(|limit| usize::try_from(limit).ok());
    // Going forwards, what came before the start is needed to know the first value.
    let oldest = match request.order {
        Order::OldestFirst => request.from_version.unwrap_or(0),
        Order::NewestFirst => 0,
    };

    of_every_life(request)
        .try_flatten_stream()
        .try_filter(move |entry| std::future::ready(entry.version() >= oldest))
        .take(limit.unwrap_or(usize::MAX))
        .boxed()
}

type Entries = BoxStream<'static, Result<HistoryEntry>>;

async fn of_every_life(request: HistoryRequest) -> Result<Entries> {
    stored_path(&request.collection, &request.path)?;
    let ledger = match &request.id {
        Some(id) => history_in_view(&request.collection, id).await?,
        None => None,
    };
    let Some(ledger) = ledger else {
        return Ok(stream::empty().boxed());
    };

    // Each life counts its versions from 1, so a version names a place in only one.
    let own = of_one_life(request.clone(), ledger.clone());
    if request.from_version.is_some() {
        return Ok(own);
    }

    let order = request.order;
    let earlier = of_earlier_lives(request, ledger).try_flatten_stream();
    Ok(match order {
        Order::NewestFirst => own.chain(earlier).boxed(),
        Order::OldestFirst => earlier.chain(own).boxed(),
    })
}

async fn of_earlier_lives(mut request: HistoryRequest, ledger: Ledger) -> Result<Entries> {
    let mut earlier = lives::before(&request.collection, &ledger).await?;
    if request.order == Order::OldestFirst {
        earlier.reverse();
    }
    request.newest_version = None;
    let entries = stream::iter(earlier).flat_map(move |life| of_one_life(request.clone(), life));
    Ok(entries.boxed())
}

fn of_one_life(request: HistoryRequest, ledger: Ledger) -> Entries {
    PathWalk::start(request, ledger)
        .map_ok(|walk| stream::try_unfold(walk.map(Box::new), step))
        .try_flatten_stream()
        .boxed()
}

/// No walk stands for an empty history.
async fn step(
    walk: Option<Box<PathWalk>>,
) -> Result<Option<(HistoryEntry, Option<Box<PathWalk>>)>> {
    let Some(mut walk) = walk else {
        return Ok(None);
    };
    let entry = match walk.order {
        Order::NewestFirst => walk.next_older().await?,
        Order::OldestFirst => walk.next_newer().await?,
    };
    Ok(entry.map(|entry| (entry, Some(walk))))
}

/// A revision, and the value at the path after it.
struct Visited {
    revision: RevisionRecord,
    reading: Reading,
}

struct PathWalk {
    collection: CollectionContext,
    /// The document's own type.
    class: Schema,
    /// Under today's stored names.
    path: Path,
    node: NodeId,
    order: Order,
    ledger: Ledger,
    revisions: RevisionWalk,
    /// The document after the revision that was visited last.
    state: State,
    last: Option<Visited>,
    /// The path under the name that it had at that revision.
    path_then: Path,
}

impl PathWalk {
    async fn start(request: HistoryRequest, ledger: Ledger) -> Result<Option<PathWalk>> {
        let collection = request.collection;
        let (path, node) = stored_path(&collection, &request.path)?;
        let class = collection
            .schema()
            .class_of(ledger.document().fields.view());

        let mut newest = match (request.newest_version, collection.db().as_of()) {
            (Some(version), _) => version.min(ledger.head.version),
            (None, Some(moment)) => match ledger.revision_at(moment).await? {
                Some(revision) => revision.version(),
                None => return Ok(None),
            },
            (None, None) => ledger.head.version,
        };
        if let (Order::NewestFirst, Some(start)) = (request.order, request.from_version) {
            newest = newest.min(start);
        }
        if newest == 0 {
            return Ok(None);
        }

        if path.may_name_items() {
            check_keyed(&class, &ledger, newest, &path).await?;
        }

        let first_state = match request.order {
            Order::NewestFirst => ledger.state_at(newest).await?,
            Order::OldestFirst => None,
        };
        Ok(Some(PathWalk {
            revisions: ledger.walk(1..=newest, request.order),
            ledger,
            path_then: path.clone(),
            collection,
            class,
            path,
            node,
            order: request.order,
            state: State::new(first_state),
            last: None,
        }))
    }

    /// Going back, whether a revision changed the value shows only at the one before it. So each is
    /// reported a step late.
    async fn next_older(&mut self) -> Result<Option<HistoryEntry>> {
        loop {
            let later = self.last.take();
            let Some(revision) = self.revisions.next().await? else {
                // Before the oldest revision there was no value.
                return Ok(later.and_then(|oldest| self.entry_if_changed(None, &oldest)));
            };

            if let Some(later) = &later {
                self.state.retreat(&later.revision)?;
            }
            let crossed = later
                .as_ref()
                .map_or(&[][..], |later| &later.revision.edits);
            let mut reading = self.read_value(revision.schema, later.as_ref(), crossed)?;

            let before = reading.value.as_ref();
            let entry = later
                .as_ref()
                .and_then(|later| self.entry_if_changed(before, later));
            if later.is_some_and(|later| later.revision.is_reframed) {
                self.state = State::new(self.ledger.state_after(&revision).await?);
                reading = self.read_value(revision.schema, None, &[])?;
            }
            self.last = Some(Visited { revision, reading });
            if entry.is_some() {
                return Ok(entry);
            }
        }
    }

    async fn next_newer(&mut self) -> Result<Option<HistoryEntry>> {
        while let Some(revision) = self.revisions.next().await? {
            let mut earlier = self.last.take();
            if earlier.is_none() && !revision.is_first() {
                return Err(self.revisions.gap_before(&revision));
            }

            // A value that only comes into view, or leaves it, has not changed.
            if let Some(earlier) = earlier.as_mut().filter(|_| revision.is_reframed) {
                self.state.reframe_for(&revision)?;
                earlier.reading = self.read_value(earlier.revision.schema, None, &[])?;
            }

            self.state.advance(&revision)?;
            let reading = self.read_value(revision.schema, earlier.as_ref(), &revision.edits)?;

            let visited = Visited { revision, reading };
            let before = earlier.and_then(|earlier| earlier.reading.value);
            let entry = self.entry_if_changed(before.as_ref(), &visited);
            self.last = Some(visited);
            if entry.is_some() {
                return Ok(entry);
            }
        }
        Ok(None)
    }

    /// The value in the present state, which is of `type_version` and which the `crossed` edits
    /// separate from `neighbour`.
    fn read_value(
        &mut self,
        type_version: u32,
        neighbour: Option<&Visited>,
        crossed: &[Edit],
    ) -> Result<Reading> {
        match neighbour {
            Some(neighbour) if neighbour.revision.schema == type_version => {
                // Most revisions are about other paths, and reading a large value is not free.
                if !crossed.iter().any(|edit| may_touch(edit, &self.path_then)) {
                    return Ok(neighbour.reading.clone());
                }
                if let Some(path) = ItemPath::new(&self.class, type_version, &self.path_then)
                    && let Some(reading) = path.carry(&neighbour.reading, crossed, self.order)
                {
                    return Ok(reading);
                }
            }
            _ => {
                let def = self.collection.schema().def();
                self.path_then = def.path_at_version(&self.path, type_version);
            }
        }
        if let Some(path) = ItemPath::new(&self.class, type_version, &self.path_then) {
            return path.read(&mut self.state);
        }
        Ok(Reading {
            value: self.state.read(&self.path_then),
            place: None,
        })
    }

    fn entry_if_changed(&self, before: Option<&Value>, visited: &Visited) -> Option<HistoryEntry> {
        let before = before.filter(is_recorded);
        let after = visited.reading.value.as_ref().filter(is_recorded);
        let after = after.map(Value::view);
        let is_redacted = after.is_some_and(|after| Mark::Redacted.is_in(after));
        let is_same = match (before, after) {
            (Some(before), Some(after)) => same(before.view(), after),
            (None, None) => true,
            _ => false,
        };

        // Two erased or masked values look alike, but the revision still says that it changed one.
        if is_same && !(after.is_some_and(has_mark) && self.wrote_an_erased_value(visited)) {
            return None;
        }
        let value = after.and_then(|after| shown(&self.collection, self.node, after));
        Some(HistoryEntry::new(&visited.revision, value, is_redacted).noting_masks(after))
    }

    fn wrote_an_erased_value(&self, visited: &Visited) -> bool {
        let revision = &visited.revision;
        let place = visited.reading.place.as_ref().unwrap_or(&self.path_then);
        // A migration only moves it.
        if revision.kind == RevisionKind::Migrate {
            return false;
        }
        revision.edits.iter().any(|edit| {
            let after = edit.after.as_ref().map(Value::view);
            may_touch(edit, place) && after.is_some_and(is_mark)
        })
    }
}

fn is_recorded(value: &&Value) -> bool {
    value.view() != Mark::Unrecorded.view()
}

/// Whether `edit` could change the value at `path`: it is at, above or below it, or shifts a list
/// on the way. Any edit in a list may change which item `@KEY` names.
fn may_touch(edit: &Edit, path: &Path) -> bool {
    let reach = match edit.path.split_last() {
        Some((_, list)) if edit.shifts_a_list() => list,
        _ => &edit.path,
    };
    reach
        .iter()
        .zip(path.parts())
        .take_while(|(_, part)| key_text(part).is_none())
        .all(|(step, part)| step.is_named_by(part))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::Step;

    #[test]
    fn an_insertion_may_touch_every_item_and_a_replacement_only_its_own() {
        let one = Value::from(1);
        let place = vec![Step::Key("tags".into()), Step::Index(0)];
        let insertion = Edit::new(place.clone(), None, Some(one.view()));
        let replacement = Edit::new(place, Some(one.view()), Some(one.view()));

        for (path, by_insertion, by_replacement) in [
            ("tags", true, true),
            ("tags.0.name", true, true),
            ("tags.1", true, false),
            ("name", false, false),
        ] {
            let parsed = Path::parse(path).unwrap();
            assert_eq!(may_touch(&insertion, &parsed), by_insertion, "{path}");
            assert_eq!(may_touch(&replacement, &parsed), by_replacement, "{path}");
        }
    }
}
