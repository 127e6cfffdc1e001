//! The way through a collection's rows that a query takes, and how far along it the query is.

use std::collections::{BTreeSet, VecDeque};
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;

use foldhash::HashSet;
use rusqlite::{Connection, OptionalExtension, params};

use super::catalog::Table;
use super::connection::Attempt;
use super::documents::Found;
use crate::query::{Direction, Filter, IndexShape, PlanOrder, Sort, plan};
use crate::store::Explanation;
use crate::store::index::ID_INDEX;
use crate::value::{Key, Path, Value, key_of};

/// Row numbers are positive, so this sorts before every entry that has the same key.
const BEFORE_EVERY_ROW: i64 = -1;

pub(super) type Visit<'v> = &'v mut dyn FnMut(&Found<'_>) -> Attempt<ControlFlow<()>>;

/// The rows that are still to be looked at. They include every match, and perhaps more.
pub(super) enum Route {
    /// In the order of creation.
    Table(Range<i64>),
    Index(IndexWalk),
    Listed(VecDeque<i64>),
}

/// Where the keys of an index are kept.
#[derive(Clone, Copy)]
enum KeySource {
    /// The table's own index on its keys, which serves ranges and sorts on `_id`.
    Ids {
        collection: i64,
    },
    Entries {
        index: i64,
    },
}

pub(super) struct IndexWalk {
    source: KeySource,
    /// In the order in which they are walked.
    ranges: VecDeque<Range<Key>>,
    is_backward: bool,
    /// The key and row at which the walk paused, in the first range.
    paused_at: Option<(Key, i64)>,
    /// A document has several entries if it holds a list, or if it moved between two pages.
    seen: HashSet<i64>,
}

impl Route {
    pub fn choose(
        connection: &Connection,
        collection: &str,
        filter: &Filter,
        sort: &Sort,
    ) -> Attempt<(Route, Explanation)> {
        let mut explanation = Explanation {
            index: None,
            sorts_in_memory: !sort.is_empty(),
        };
        let Some(table) = Table::find(connection, collection)? else {
            explanation.sorts_in_memory = false;
            return Ok((Route::Table(0..0), explanation));
        };
        if let Some(ids) = filter.pinned_ids() {
            explanation.index = Some(ID_INDEX.to_owned());
            let rows = rows_with_ids(connection, &table, ids.iter())?;
            return Ok((Route::Listed(rows), explanation));
        }

        // The planner chooses among shapes. Beside each we keep which index it is the shape of.
        let mut shapes = Vec::new();
        let mut candidates = Vec::new();
        for index in &table.indexes {
            let indexer = &index.indexer;
            if !indexer.fields.is_empty() {
                shapes.push(IndexShape {
                    fields: &indexer.fields,
                    is_multikey: index.is_multikey,
                    collator: indexer.collator.as_deref(),
                    filter: indexer.filter.as_ref(),
                });
                candidates.push((index.name.as_str(), KeySource::Entries { index: index.id }));
            }
        }
        let id_fields = [(Path::from_iter(["_id"]), Direction::Ascending)];
        shapes.push(IndexShape {
            fields: &id_fields,
            is_multikey: false,
            collator: None,
            filter: None,
        });
        let collection = table.id;
        candidates.push((ID_INDEX, KeySource::Ids { collection }));

        let Some(mut plan) = plan(filter, sort, &shapes) else {
            return Ok((Route::Table(table.rows(connection)?), explanation));
        };
        let (name, source) = candidates[plan.index];
        explanation.index = Some(name.to_owned());
        explanation.sorts_in_memory &= matches!(plan.order, PlanOrder::Unsorted);

        let is_backward = matches!(plan.order, PlanOrder::Backward);
        if is_backward {
            plan.ranges.reverse();
        }
        let walk = IndexWalk {
            source,
            ranges: plan.ranges.into(),
            is_backward,
            paused_at: None,
            seen: HashSet::default(),
        };
        Ok((Route::Index(walk), explanation))
    }

    /// Visits rows until `visit` breaks, after which it can be resumed, or until there are no more.
    pub fn walk(&mut self, connection: &Connection, visit: Visit<'_>) -> Attempt<ControlFlow<()>> {
        match self {
            Route::Table(left) => walk_table(connection, left, visit),
            Route::Index(walk) => walk.resume(connection, visit),
            Route::Listed(rows) => {
                while let Some(row) = rows.pop_front() {
                    if visit_row(connection, row, visit)?.is_break() {
                        return Ok(Break(()));
                    }
                }
                Ok(Continue(()))
            }
        }
    }
}

/// In the order of the ids' keys, and each once.
fn rows_with_ids<'v>(
    connection: &Connection,
    table: &Table,
    ids: impl Iterator<Item = &'v Value>,
) -> Attempt<VecDeque<i64>> {
    let keys: BTreeSet<Key> = ids.map(|id| key_of(id.view())).collect();
    let mut statement =
        connection.prepare_cached("SELECT row FROM documents WHERE collection = ? AND key = ?")?;

    let mut rows = VecDeque::new();
    for key in keys {
        let found = statement.query_row(params![table.id, key], |row| row.get::<_, i64>(0));
        rows.extend(found.optional()?);
    }
    Ok(rows)
}

fn walk_table(
    connection: &Connection,
    left: &mut Range<i64>,
    visit: Visit<'_>,
) -> Attempt<ControlFlow<()>> {
    let mut statement = connection.prepare_cached(
        "SELECT row, live, head, fields FROM documents WHERE row >= ? AND row < ? ORDER BY row",
    )?;
    let mut rows = statement.query([left.start, left.end])?;
    while let Some(row) = rows.next()? {
        let found = Found::read(row)?;
        left.start = found.row + 1;
        if visit(&found)?.is_break() {
            return Ok(Break(()));
        }
    }
    Ok(Continue(()))
}

/// A row that was purged since it was listed is passed over.
fn visit_row(connection: &Connection, row: i64, visit: Visit<'_>) -> Attempt<ControlFlow<()>> {
    let mut statement =
        connection.prepare_cached("SELECT row, live, head, fields FROM documents WHERE row = ?")?;
    let mut rows = statement.query([row])?;
    match rows.next()? {
        Some(row) => visit(&Found::read(row)?),
        None => Ok(Continue(())),
    }
}

impl IndexWalk {
    fn resume(&mut self, connection: &Connection, visit: Visit<'_>) -> Attempt<ControlFlow<()>> {
        let (table, owner) = match self.source {
            KeySource::Ids { collection } => ("documents WHERE collection = ?1", collection),
            KeySource::Entries { index } => ("entries WHERE idx = ?1", index),
        };
        // From just past one entry (?2, ?3) to the far end of its range (?4).
        let stretch = if self.is_backward {
            "(key, row) < (?2, ?3) AND key >= ?4 ORDER BY key DESC, row DESC"
        } else {
            "(key, row) > (?2, ?3) AND key < ?4 ORDER BY key, row"
        };
        let query = format!("SELECT key, row FROM {table} AND {stretch}");
        let mut statement = connection.prepare_cached(&query)?;

        while let Some(range) = self.ranges.front() {
            let mut near = &range.start;
            let mut far = &range.end;
            if self.is_backward {
                std::mem::swap(&mut near, &mut far);
            }
            let (key, row) = match self.paused_at.take() {
                Some(entry) => entry,
                None => (near.clone(), BEFORE_EVERY_ROW),
            };

            let mut entries = statement.query(params![owner, key, row, far])?;
            while let Some(entry) = entries.next()? {
                let row = entry.get(1)?;
                if self.seen.insert(row) && visit_row(connection, row, visit)?.is_break() {
                    self.paused_at = Some((entry.get(0)?, row));
                    return Ok(Break(()));
                }
            }
            self.ranges.pop_front();
        }
        Ok(Continue(()))
    }
}
