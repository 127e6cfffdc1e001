//! The values that a filter finds at a path.

use super::node::some;
use crate::query::error::Result;
use crate::query::operand::until_list;
use crate::value::View;

/// What to offer of a list at the end of the path.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ListAtEnd {
    Whole,
    ItemsThenWhole,
}

/// Offers values to `visit` until it accepts one. It gets `None` for a missing field, and the
/// position in the outermost list that was searched (not indexed) on the way.
pub(super) struct PathSearch<F> {
    pub at_end: ListAtEnd,
    pub visit: F,
}

impl<F: FnMut(Option<View<'_>>, Option<usize>) -> Result<bool>> PathSearch<F> {
    pub fn fields(
        &mut self,
        doc: View<'_>,
        parts: &[String],
        through: Option<usize>,
    ) -> Result<bool> {
        match until_list(doc, parts) {
            Some((list, rest)) if list.is_list() => self.items(list, rest, through),
            found => (self.visit)(found.map(|(value, _)| value), through),
        }
    }

    fn items(&mut self, list: View<'_>, parts: &[String], through: Option<usize>) -> Result<bool> {
        let Some((part, rest)) = parts.split_first() else {
            let in_items = self.at_end == ListAtEnd::ItemsThenWhole
                && some(list.items().enumerate(), |(index, item)| {
                    (self.visit)(Some(item), through.or(Some(index)))
                })?;
            return Ok(in_items || (self.visit)(Some(list), through)?);
        };

        // A numeric part is both a key in each item and a position in the list.
        some(list.entries().enumerate(), |(index, (key, item))| {
            if item.is_doc() && self.fields(item, parts, through.or(Some(index)))? {
                Ok(true)
            } else if key != part.as_bytes() {
                Ok(false)
            } else if rest.is_empty() {
                (self.visit)(Some(item), through)
            } else if item.is_doc() {
                self.fields(item, rest, through)
            } else {
                Ok(item.is_list() && self.items(item, rest, through)?)
            }
        })
    }
}
