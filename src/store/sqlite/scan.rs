//! One query under way: it filters, sorts, skips and limits the rows of its [`Route`].

use std::collections::BinaryHeap;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use rusqlite::Connection;

use super::connection::Attempt;
use super::documents::Found;
use super::route::{Route, Visit};
use super::{PAGE_BYTES, Page};
use crate::Result;
use crate::query::{Filter, Projection, Sort};
use crate::store::{Explanation, Select, StoredDocument};
use crate::value::{Value, View};

/// What a document takes in memory beyond its fields, so that a page of tiny ones is bounded too.
const DOCUMENT_OVERHEAD: usize = 200;

pub(super) struct Scan {
    collection: Arc<str>,
    filter: Filter,
    sort: Sort,
    projection: Option<Projection>,
    with_tombstones: bool,
    /// How many matches are still to be passed over, and how many still to be given.
    skip: u64,
    limit: u64,
    /// `None` until the first run.
    route: Option<Route>,
}

fn or_empty(part: &Option<Value>) -> View<'_> {
    part.as_ref().map_or(View::EMPTY_DOC, Value::view)
}

impl Scan {
    pub fn new(collection: &Arc<str>, select: &Select) -> Result<Scan> {
        let collator = select.collator()?;
        let filter = Filter::parse(or_empty(&select.filter), collator.clone())?;
        let sort = Sort::parse(or_empty(&select.sort), collator)?;
        let projection = match &select.projection {
            Some(projection) => Some(Projection::parse(projection.view())?),
            None => None,
        };

        Ok(Scan {
            collection: collection.clone(),
            filter,
            sort,
            projection,
            with_tombstones: select.with_tombstones,
            skip: select.skip,
            limit: select.limit.unwrap_or(u64::MAX),
            route: None,
        })
    }

    fn choose_route(&self, connection: &Connection) -> Attempt<(Route, Explanation)> {
        Route::choose(connection, &self.collection, &self.filter, &self.sort)
    }

    pub fn explain(&self, connection: &Connection) -> Attempt<Explanation> {
        let (_, explanation) = self.choose_route(connection)?;
        Ok(explanation)
    }

    fn wants(&self, found: &Found<'_>) -> Attempt<bool> {
        Ok((found.is_live || self.with_tombstones) && self.filter.matches(found.fields)?)
    }

    /// A route that gives the matches in the order of the sort.
    fn sorted_route(&self, connection: &Connection) -> Attempt<Route> {
        let (mut route, explanation) = self.choose_route(connection)?;
        if !explanation.sorts_in_memory {
            return Ok(route);
        }

        // Only sort keys are held, and only of as many matches as can be returned. The heap has the
        // last of them on top, which is the one to drop.
        let needed = self.skip.saturating_add(self.limit);
        let mut first = BinaryHeap::new();
        let _ = route.walk(connection, &mut |found| {
            if self.wants(found)? {
                first.push((self.sort.key(found.fields)?, found.row));
            }
            if first.len() as u64 > needed {
                first.pop();
            }
            Ok(Continue(()))
        })?;

        let rows = first.into_sorted_vec().into_iter().map(|(_, row)| row);
        Ok(Route::Listed(rows.collect()))
    }

    /// Visits the matches within skip and limit, until `visit` breaks. Returns whether there may be
    /// more, in which case another run goes on from there.
    pub fn run(&mut self, connection: &Connection, visit: Visit<'_>) -> Attempt<bool> {
        let mut route = match self.route.take() {
            Some(route) => route,
            None => self.sorted_route(connection)?,
        };
        if self.limit == 0 {
            return Ok(false);
        }

        let flow = route.walk(connection, &mut |found| {
            if !self.wants(found)? {
                return Ok(Continue(()));
            }
            if self.skip > 0 {
                self.skip -= 1;
                return Ok(Continue(()));
            }
            self.limit -= 1;
            let flow = visit(found)?;
            Ok(if self.limit == 0 { Break(()) } else { flow })
        })?;

        self.route = Some(route);
        Ok(flow.is_break() && self.limit > 0)
    }

    pub fn page(mut self, connection: &Connection) -> Attempt<Page<StoredDocument, Scan>> {
        // Lent to the visitor, while the run has the rest of the scan.
        let projection = self.projection.take();
        let mut items = Vec::new();
        let mut size = 0;
        let has_more = self.run(connection, &mut |found| {
            let fields = match &projection {
                Some(projection) => projection.apply(found.fields)?,
                None => found.fields.to_value(),
            };
            size += fields.bytes.len() + DOCUMENT_OVERHEAD;
            items.push(found.with_fields(fields)?);
            if size > PAGE_BYTES {
                return Ok(Break(()));
            }
            Ok(Continue(()))
        })?;

        self.projection = projection;
        let next = has_more.then_some(self);
        Ok(Page { items, next })
    }
}
