//! The order of results.

use std::cmp::Ordering;
use std::sync::Arc;

use super::QueryError;
use super::error::{Result, require};
use super::index::each_key;
use super::operand::{self, wrong};
use crate::value::{Collator, Key, Path, Value, View, compare_with};

const MAX_SORT_FIELDS: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    pub(super) fn applied_to(self, ascending: Ordering) -> Ordering {
        match self {
            Direction::Ascending => ascending,
            Direction::Descending => ascending.reverse(),
        }
    }

    pub(super) fn parse(value: View<'_>) -> Result<Direction> {
        match value.as_number().and_then(|number| number.truncate()) {
            Some(1) => Ok(Direction::Ascending),
            Some(-1) => Ok(Direction::Descending),
            _ => Err(wrong("$sort", "1 or -1", value)),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Sort {
    pub fields: Vec<(Path, Direction)>,
    pub(super) collator: Option<Arc<Collator>>,
}

impl Sort {
    pub fn parse(sort: View<'_>, collator: Option<Arc<Collator>>) -> Result<Sort> {
        let mut fields = Vec::new();
        for (key, value) in operand::doc("$sort", sort)?.fields() {
            if key == "$natural" {
                return Err(QueryError::Unsupported(key.into()));
            }
            if value.get("$meta").is_some() {
                return Err(QueryError::Unsupported("$meta".into()));
            }
            fields.push((operand::field_path(&key)?, Direction::parse(value)?));
        }
        require!(
            fields.len() <= MAX_SORT_FIELDS,
            "a sort has at most {MAX_SORT_FIELDS} fields"
        );
        Ok(Sort { fields, collator })
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    /// Ties stay in the order that they came.
    pub(super) fn sorted(&self, docs: Vec<Value>) -> Result<Vec<Value>> {
        let mut rows = Vec::with_capacity(docs.len());
        for doc in docs {
            rows.push((self.key(doc.view())?, doc));
        }
        rows.sort_by(|left, right| left.0.cmp(&right.0));
        Ok(rows.into_iter().map(|(_, doc)| doc).collect())
    }

    /// Bytes whose ascending order is the sort order. A document sorts by the first of the keys
    /// that an index on the same fields would hold for it.
    pub fn key(&self, doc: View<'_>) -> Result<Key> {
        let mut least: Option<Key> = None;
        each_key(doc, &self.fields, self.collator.as_deref(), &mut |key| {
            if least.as_ref().is_none_or(|least| key < *least) {
                least = Some(key);
            }
        })?;
        Ok(least.unwrap_or_default())
    }
}

/// The order of a list's items, for `$push` and `$sortArray`. Unlike a query's, it takes a list as a whole.
#[derive(Debug, Clone, Default)]
pub(super) struct ItemOrder {
    /// The empty path stands for the item itself.
    fields: Vec<(Path, Direction)>,
}

impl ItemOrder {
    pub fn parse(sort: View<'_>) -> Result<ItemOrder> {
        if !sort.is_doc() || sort.is_empty() {
            return Ok(ItemOrder {
                fields: vec![(Path::default(), exact_direction(sort)?)],
            });
        }

        let mut fields = Vec::new();
        for (key, value) in sort.fields() {
            let path = operand::path(&key)?;
            require!(
                !path.parts().iter().any(String::is_empty),
                "the path {key:?} has an empty part"
            );
            fields.push((path, exact_direction(value)?));
        }
        Ok(ItemOrder { fields })
    }

    pub fn compare(
        &self,
        left: View<'_>,
        right: View<'_>,
        collator: Option<&Collator>,
    ) -> Ordering {
        for (path, direction) in &self.fields {
            let order = compare_with(item_field(left, path), item_field(right, path), collator);
            if order.is_ne() {
                return direction.applied_to(order);
            }
        }
        Ordering::Equal
    }
}

fn item_field<'a>(item: View<'a>, path: &Path) -> View<'a> {
    if item.is_doc() || path.is_root() {
        item.at(path).unwrap_or(View::NULL)
    } else {
        View::NULL
    }
}

/// A query's sort takes 1.5 for 1. This one does not.
fn exact_direction(value: View<'_>) -> Result<Direction> {
    operand::integer("$sort", value)?;
    Direction::parse(value)
}
