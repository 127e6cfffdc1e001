//! Answers queries, a page at a time. No lock or snapshot is held between pages.

use std::collections::{BinaryHeap, VecDeque};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use rusqlite::{Connection, params};

use super::catalog::Table;
use super::connection::{Attempt, Failure};
use super::documents::{COLUMNS, Found};
use super::revisions::PAGE_BYTES;
use crate::Result;
use crate::query::{Filter, IndexShape, PlanOrder, Projection, Sort, Source, plan};
use crate::store::{Explanation, Select, StoredDocument};
use crate::value::{Key, Value, View, key_of};

type Visit<'v> = &'v mut dyn FnMut(&Found<'_>) -> Attempt<ControlFlow<()>>;

/// The rows that are still to be looked at.
enum Route {
    Table(Range<i64>),
    Index {
        id: i64,
        ranges: VecDeque<Range<Key>>,
        is_backward: bool,
        after: Option<(Key, i64)>,
        seen: foldhash::HashSet<i64>,
    },
    Listed(VecDeque<i64>),
}

impl Route {
    fn choose(
        connection: &Connection,
        collection: &str,
        filter: &Filter,
        sort: &Sort,
    ) -> Attempt<(Route, Explanation)> {
        let explain = |index: Option<&str>, is_sorted: bool| Explanation {
            index: index.map(str::to_owned),
            sorts_in_memory: !is_sorted && !sort.is_empty(),
        };
        let Some(table) = Table::find(connection, collection)? else {
            return Ok((Route::Table(0..0), explain(None, true)));
        };
        if let Some(ids) = filter.pinned_ids() {
            let mut statement = connection
                .prepare_cached("SELECT row FROM documents WHERE collection = ? AND key = ?")?;
            let mut rows = Vec::new();
            for key in ids
                .iter()
                .map(|id| key_of(id.view()))
                .collect::<std::collections::BTreeSet<_>>()
            {
                rows.extend(
                    statement
                        .query(params![table.id, key])?
                        .next()?
                        .map(|row| row.get::<_, i64>(0))
                        .transpose()?,
                );
            }
            return Ok((Route::Listed(rows.into()), explain(Some("_id_"), false)));
        }
        // The table's own index on its keys serves ranges and sorts on `_id`.
        let id_fields = [(
            crate::value::Path::from_iter(["_id"]),
            crate::query::Direction::Ascending,
        )];
        let usable = table
            .indexes
            .iter()
            .filter(|index| !index.fields.is_empty());
        let mut indexes: Vec<_> = usable
            .map(|index| {
                (
                    index.id,
                    index.name.as_str(),
                    &index.fields[..],
                    index.is_multikey,
                )
            })
            .collect();
        indexes.push((-table.id, "_id_", &id_fields, false));
        let shapes: Vec<IndexShape<'_>> = indexes
            .iter()
            .map(|&(_, _, fields, is_multikey)| IndexShape {
                fields,
                is_multikey,
            })
            .collect();
        Ok(match plan(filter, sort, &shapes) {
            None => (Route::Table(table.rows(connection)?), explain(None, false)),
            Some(plan) => {
                let ((id, name, ..), is_backward) = (
                    indexes[plan.index],
                    matches!(plan.order, PlanOrder::Backward),
                );
                let explanation = explain(Some(name), !matches!(plan.order, PlanOrder::Unsorted));
                let ranges = if is_backward {
                    plan.ranges.into_iter().rev().collect()
                } else {
                    plan.ranges.into()
                };
                (
                    Route::Index {
                        id,
                        ranges,
                        is_backward,
                        after: None,
                        seen: Default::default(),
                    },
                    explanation,
                )
            }
        })
    }

    /// Visits rows until `visit` breaks, after which it can be resumed, or until there are no more.
    fn walk(&mut self, connection: &Connection, visit: Visit<'_>) -> Attempt<ControlFlow<()>> {
        let visit_row = |row: i64, visit: Visit<'_>| {
            let mut statement = connection
                .prepare_cached("SELECT row, live, head, fields FROM documents WHERE row = ?")?;
            statement
                .query([row])?
                .next()?
                .map_or(Ok(ControlFlow::Continue(())), |row| {
                    visit(&Found::read(row)?)
                })
        };
        match self {
            Route::Table(left) => {
                let mut statement = connection.prepare_cached(&format!(
                    "SELECT {COLUMNS} FROM documents WHERE row >= ? AND row < ? ORDER BY row"
                ))?;
                let mut rows = statement.query([left.start, left.end])?;
                while let Some(found) = rows.next()?.map(Found::read).transpose()? {
                    left.start = found.row + 1;
                    if visit(&found)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                }
            }
            Route::Listed(rows) => {
                while let Some(row) = rows.pop_front() {
                    if visit_row(row, visit)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                }
            }
            Route::Index {
                id,
                ranges,
                is_backward,
                after,
                seen,
            } => {
                let source = if *id < 0 {
                    "documents WHERE collection = -?1"
                } else {
                    "entries WHERE idx = ?1"
                };
                let mut statement = connection.prepare_cached(&match *is_backward {
                    false => format!("SELECT key, row FROM {source} AND (key, row) > (?2, ?3) AND key < ?4 ORDER BY key, row"),
                    true => format!("SELECT key, row FROM {source} AND (key, row) < (?2, ?3) AND key >= ?4 ORDER BY key DESC, row DESC"),
                })?;
                while let Some(range) = ranges.front() {
                    let (near, far) = if *is_backward {
                        (&range.end, &range.start)
                    } else {
                        (&range.start, &range.end)
                    };
                    let (key, row) = after.take().unwrap_or_else(|| (near.clone(), -1));
                    let mut entries = statement.query(params![*id, key, row, far])?;
                    while let Some(entry) = entries.next()? {
                        // A document has several entries if it holds a list, or if it moved between pages.
                        let row = entry.get(1)?;
                        if seen.insert(row) && visit_row(row, visit)?.is_break() {
                            *after = Some((entry.get(0)?, row));
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                    ranges.pop_front();
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

pub(super) struct Scan {
    collection: Arc<str>,
    filter: Filter,
    sort: Sort,
    projection: Option<Projection>,
    with_tombstones: bool,
    skip: u64,
    limit: u64,
    route: Option<Route>,
}

impl Scan {
    pub fn new(collection: &Arc<str>, select: &Select) -> Result<Scan> {
        let collator = select.collator()?;
        fn or_empty(part: &Option<Value>) -> View<'_> {
            part.as_ref().map_or(View::EMPTY_DOC, Value::view)
        }
        Ok(Scan {
            collection: collection.clone(),
            filter: Filter::parse(or_empty(&select.filter), collator.clone())?,
            sort: Sort::parse(or_empty(&select.sort), collator)?,
            projection: select
                .projection
                .as_ref()
                .map(|projection| Projection::parse(projection.view()))
                .transpose()?,
            with_tombstones: select.with_tombstones,
            skip: select.skip,
            limit: select.limit.unwrap_or(u64::MAX),
            route: None,
        })
    }

    pub fn explain(&self, connection: &Connection) -> Attempt<Explanation> {
        Ok(Route::choose(connection, &self.collection, &self.filter, &self.sort)?.1)
    }

    fn wants(&self, found: &Found<'_>) -> Attempt<bool> {
        Ok((found.is_live || self.with_tombstones) && self.filter.matches(found.fields)?)
    }

    /// Without an index for the sort, keeps the keys of as many matches as will be returned.
    fn start(&self, connection: &Connection) -> Attempt<Route> {
        let (mut route, explanation) =
            Route::choose(connection, &self.collection, &self.filter, &self.sort)?;
        if !explanation.sorts_in_memory {
            return Ok(route);
        }
        let mut best = BinaryHeap::new();
        let _ = route.walk(connection, &mut |found| {
            if self.wants(found)? {
                best.push((self.sort.key(found.fields)?, found.row));
            }
            if best.len() as u64 > self.skip.saturating_add(self.limit) {
                best.pop();
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Route::Listed(
            best.into_sorted_vec()
                .into_iter()
                .map(|(_, row)| row)
                .collect(),
        ))
    }

    /// Visits the matches within skip and limit. Returns whether there may be more.
    pub fn run(&mut self, connection: &Connection, visit: Visit<'_>) -> Attempt<bool> {
        let mut route = self
            .route
            .take()
            .map_or_else(|| self.start(connection), Ok)?;
        let (mut skip, mut limit) = (self.skip, self.limit);
        let is_paused = limit > 0
            && (route.walk(connection, &mut |found| {
                if !self.wants(found)? {
                    return Ok(ControlFlow::Continue(()));
                }
                if skip > 0 {
                    skip -= 1;
                    return Ok(ControlFlow::Continue(()));
                }
                limit -= 1;
                visit(found).map(|flow| {
                    if limit == 0 {
                        ControlFlow::Break(())
                    } else {
                        flow
                    }
                })
            }))?
            .is_break();
        (self.skip, self.limit, self.route) = (skip, limit, Some(route));
        Ok(is_paused && limit > 0)
    }

    pub fn page(mut self, connection: &Connection) -> Attempt<(Vec<StoredDocument>, Option<Scan>)> {
        let (mut page, mut size, projection) = (Vec::new(), 0, self.projection.take());
        let has_more = self.run(connection, &mut |found| {
            let fields = projection.as_ref().map_or_else(
                || found.fields.to_value(),
                |projection| projection.apply(found.fields),
            );
            size += fields.bytes.len() + 200;
            page.push(found.with_fields(fields)?);
            Ok(if size > PAGE_BYTES {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        Ok((page, has_more.then_some(Scan { projection, ..self })))
    }
}

/// What a pipeline reads from.
pub(super) struct LiveDocuments<'c>(pub &'c Connection);

impl Source for LiveDocuments<'_> {
    type Error = Failure;

    fn scan(
        &self,
        collection: &str,
        filter: &Filter,
        visit: &mut dyn FnMut(View<'_>) -> Attempt<ControlFlow<()>>,
    ) -> Attempt<()> {
        let (mut route, _) = Route::choose(
            self.0,
            collection,
            filter,
            &Sort::parse(View::EMPTY_DOC, None)?,
        )?;
        let mut visit_match = |found: &Found<'_>| {
            if found.is_live && filter.matches(found.fields)? {
                visit(found.fields)
            } else {
                Ok(ControlFlow::Continue(()))
            }
        };
        route.walk(self.0, &mut visit_match).map(drop)
    }
}
