//! The order of results.

use std::cmp::Ordering;
use std::sync::Arc;

use super::QueryError;
use super::error::{Result, require};
use super::index::each_key;
use super::operand::{self, wrong};
use crate::value::{Collator, Key, Path, View};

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
