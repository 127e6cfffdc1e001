//! Answers the many small queries of a join, without reading the collection for each.

use std::cell::RefCell;
use std::ops::ControlFlow::{Break, Continue};
use std::rc::Rc;

use super::{Source, Visit};
use crate::query::Filter;
use crate::query::budget::Budget;
use crate::query::error::Result;
use crate::value::{Key, Path, Value, View};

/// Past this, a table keeps ids, and reads each document again when it is asked for.
const MAX_TABLE_DOCUMENT_BYTES: usize = 128 * 1024 * 1024;
/// About how many documents can be put in a table in the time of one query through an index.
const ROWS_PER_QUERY: usize = 8;

pub(super) struct Joins<'s, S> {
    pub source: &'s S,
    joins: RefCell<Vec<Join>>,
}

/// The queries on one collection that compare one field, or that compare none for equality.
struct Join {
    collection: String,
    key: Option<Path>,
    queries: usize,
    has_index: bool,
    table: Option<Rc<Table>>,
}

/// A collection in memory, by the values that a filter finds at the join's key.
#[derive(Default)]
struct Table {
    rows: Vec<Row>,
    places: foldhash::HashMap<Key, Vec<usize>>,
}

enum Row {
    Whole(Value),
    Id(Value),
}

/// How large a table may grow before it is given up.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Allowance {
    /// So many documents, all of them whole.
    Whole(usize),
    Unlimited,
}

impl Join {
    /// Whether a table is worth a try before the latest query is answered.
    fn allowance(&self) -> Option<Allowance> {
        match (&self.key, self.has_index) {
            // The first query is left to the source: a join of a single document needs no more.
            (Some(_), false) if self.queries == 2 => Some(Allowance::Unlimited),
            (None, false) if self.queries == 2 => Some(Allowance::Whole(usize::MAX)),
            // The size of the collection is not known. Each try may cost what the queries have cost
            // so far, and the tries grow rarer, so those that fail add a bounded share.
            (Some(_), true) if self.queries >= 16 && is_power_of_four(self.queries) => {
                Some(Allowance::Whole(self.queries * ROWS_PER_QUERY))
            }
            _ => None,
        }
    }
}

fn is_power_of_four(number: usize) -> bool {
    number.is_power_of_two() && number.trailing_zeros().is_multiple_of(2)
}

impl Table {
    /// The rows that have one of the values, in the collection's order.
    fn places_of(&self, values: &[Value], filter: &Filter) -> Vec<usize> {
        let mut places = Vec::new();
        for value in values {
            if let Some(found) = self.places.get(&filter.key_of(value.view())) {
                places.extend(found);
            }
        }
        places.sort_unstable();
        places.dedup();
        places
    }
}

impl<'s, S: Source> Joins<'s, S> {
    pub fn new(source: &'s S) -> Self {
        Joins {
            source,
            joins: RefCell::default(),
        }
    }

    /// As [`Source::scan`]. `key` is the field that the join compares, if that is known.
    pub fn scan(
        &self,
        collection: &str,
        filter: &Filter,
        key: Option<&Path>,
        visit: Visit<'_, S::Error>,
    ) -> Result<(), S::Error> {
        let equality = filter.equality(key);
        let key = equality.map(|(path, _)| path);
        let Some(table) = self.table_for(collection, key, filter)? else {
            return self.source.scan(collection, filter, visit);
        };
        let places = match equality {
            Some((_, values)) => table.places_of(values, filter),
            None => (0..table.rows.len()).collect(),
        };

        for place in places {
            let reread;
            let doc = match &table.rows[place] {
                Row::Whole(doc) => doc,
                Row::Id(id) => {
                    reread = self.read(collection, id)?;
                    let Some(doc) = &reread else { continue };
                    doc
                }
            };
            if filter.matches(doc.view())? && visit(doc.view())?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, collection: &str, id: &Value) -> Result<Option<Value>, S::Error> {
        let mut found = None;
        self.source
            .scan(collection, &Filter::by_id(id.clone()), &mut |doc| {
                found = Some(doc.to_value());
                Ok(Break(()))
            })?;
        Ok(found)
    }

    /// Counts a query. `None` if the source should answer it.
    fn table_for(
        &self,
        collection: &str,
        key: Option<&Path>,
        filter: &Filter,
    ) -> Result<Option<Rc<Table>>, S::Error> {
        let mut joins = self.joins.borrow_mut();
        let known = joins
            .iter_mut()
            .find(|join| join.collection == collection && join.key.as_ref() == key);
        let Some(join) = known else {
            let asked = key.map_or_else(|| filter.clone(), |key| filter.only_equality(key));
            joins.push(Join {
                collection: collection.to_owned(),
                key: key.cloned(),
                queries: 1,
                has_index: self.source.has_index_for(collection, &asked)?,
                table: None,
            });
            return Ok(None);
        };

        join.queries += 1;
        if join.table.is_none()
            && let Some(allowance) = join.allowance()
        {
            join.table = self.load(join, filter, allowance)?.map(Rc::new);
        }
        Ok(join.table.clone())
    }

    /// `None` if the collection is more than the allowance.
    fn load(
        &self,
        join: &Join,
        filter: &Filter,
        allowance: Allowance,
    ) -> Result<Option<Table>, S::Error> {
        let mut table = Table::default();
        let mut budget = Budget::default();
        let mut document_bytes = 0;
        let mut is_complete = true;

        let everything = filter.without_clauses();
        self.source
            .scan(&join.collection, &everything, &mut |doc| {
                document_bytes += doc.bytes.len();
                let fits = document_bytes <= MAX_TABLE_DOCUMENT_BYTES;
                if let Allowance::Whole(most) = allowance
                    && (!fits || table.rows.len() == most)
                {
                    is_complete = false;
                    return Ok(Break(()));
                }

                if let Some(path) = &join.key {
                    for key in filter.keys_at(doc, path)? {
                        budget.keep("$lookup", key.len())?;
                        table.places.entry(key).or_default().push(table.rows.len());
                    }
                }
                table.rows.push(if fits {
                    Row::Whole(doc.to_value())
                } else {
                    Row::Id(doc.get("_id").unwrap_or(View::NULL).to_value())
                });
                Ok(Continue(()))
            })?;
        Ok(is_complete.then_some(table))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use bson::doc;

    use super::*;
    use crate::query::{Context, Pipeline, QueryError};

    /// Documents `{_id: n, k: n}`, in a source that counts its work.
    struct Counting {
        size: i32,
        has_index: bool,
        scans: Cell<usize>,
        visits: Cell<usize>,
    }

    impl Source for Counting {
        type Error = QueryError;

        fn scan(&self, _: &str, filter: &Filter, visit: Visit<'_, QueryError>) -> Result<()> {
            self.scans.set(self.scans.get() + 1);
            for number in 0..self.size {
                let doc = Value::from_document(&doc! { "_id": number, "k": number }).unwrap();
                if filter.matches(doc.view())? {
                    self.visits.set(self.visits.get() + 1);
                    if visit(doc.view())?.is_break() {
                        break;
                    }
                }
            }
            Ok(())
        }

        fn has_index_for(&self, _: &str, _: &Filter) -> Result<bool> {
            Ok(self.has_index)
        }
    }

    /// Joins the first `outer` of `size` documents, each to one. Gives the scans and the visits.
    fn work(join: &bson::Document, outer: i32, size: i32, has_index: bool) -> (usize, usize) {
        let stages = [
            doc! { "$limit": outer },
            doc! { "$lookup": join },
            doc! { "$match": { "$expr": { "$eq": ["$found.k", ["$k"]] } } },
        ];
        let stages = stages.map(|stage| Value::from_document(&stage).unwrap());
        let source = Counting {
            size,
            has_index,
            scans: Cell::new(0),
            visits: Cell::new(0),
        };

        let pipeline = Pipeline::parse(&stages, &Context::new(None)).unwrap();
        assert_eq!(pipeline.run(&source, "c").unwrap().len(), outer as usize);
        (source.scans.get(), source.visits.get())
    }

    fn by_fields() -> bson::Document {
        doc! { "from": "c", "localField": "k", "foreignField": "k", "as": "found" }
    }

    #[test]
    fn without_an_index_the_collection_is_read_twice() {
        let matching = |test| doc! { "from": "c", "let": { "k": "$k" }, "pipeline": [{ "$match": { "$expr": test } }], "as": "found" };
        for join in [
            by_fields(),
            matching(doc! { "$eq": ["$k", "$$k"] }),
            matching(doc! { "$not": { "$cmp": ["$k", "$$k"] } }),
        ] {
            let (scans, _) = work(&join, 50, 50, false);
            assert_eq!(scans, 1 + 2, "{join}");
        }
    }

    #[test]
    fn an_index_gives_way_to_a_table_only_where_that_pays() {
        let (scans, _) = work(&by_fields(), 100, 100, true);
        assert_eq!(scans, 1 + 16);

        let (scans, visits) = work(&by_fields(), 20, 1000, true);
        assert_eq!(scans, 1 + 20 + 1);
        assert!(visits < 200, "{visits}");
    }
}
