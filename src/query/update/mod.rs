//! Update operators. We evaluate them for both stores, so that each change is validated and revised.

mod action;
mod edit;
mod lists;
mod target;

use action::Action;
use edit::{Change, Editor};
use target::{ItemFilters, Part};

use super::error::{Result, invalid, require};
use super::{Filter, QueryError, operand};
use crate::limits::MAX_STORED_DEPTH;
use crate::value::{Tag, Tree, Value, View, depth, type_name};

#[derive(Debug, Clone)]
pub(crate) struct Update {
    operations: Vec<(Vec<Part>, Action)>,
    item_filters: ItemFilters,
    filter: Filter,
    /// An operator of the filter that we cannot evaluate.
    lacking: Option<String>,
    is_positional: bool,
}

/// "MongoDB has it" is no help in an update, which the server never sees.
fn parse_filter(filter: View<'_>) -> Result<Filter> {
    Filter::parse(filter, None).map_err(|error| match error {
        QueryError::Unsupported(operator) => {
            invalid!("`{operator}` cannot be used inside an update")
        }
        other => other,
    })
}

impl Update {
    pub fn parse(update: View<'_>, array_filters: &[Value], filter: View<'_>) -> Result<Update> {
        require!(
            update.is_doc() && !update.is_empty(),
            "an update must be a dict of operators such as `$set`"
        );
        let mut operations = Vec::new();
        for (operator, fields) in update.fields() {
            require!(
                action::OPERATORS.contains(&&*operator),
                "`{operator}` is not an update operator that Coconut has"
            );
            for (key, operand) in operand::doc(&operator, fields)?.fields() {
                let parts = target::parse(&key)?;
                if operator == "$rename" {
                    let destination = target::parse(operand::text("$rename", operand)?)?;
                    let from = target::fixed(&parts)?;
                    let to = target::fixed(&destination)?;
                    operations.push((destination, Action::Rename { from, to }));
                    operations.push((parts, Action::Unset));
                } else {
                    operations.push((parts, Action::parse(&operator, operand)?));
                }
            }
        }

        let targets: Vec<&[Part]> = operations.iter().map(|(parts, _)| &parts[..]).collect();
        let item_filters = ItemFilters::parse(array_filters, &targets)?;
        let is_positional = targets.iter().any(|parts| parts.contains(&Part::Matched));
        target::check_conflicts(targets)?;

        let (filter, lacking) = Filter::parse_known(filter)?;
        if let Some(operator) = lacking.as_ref().filter(|_| is_positional) {
            return Err(invalid!(
                "the positional `$` cannot be used with a filter that has `{operator}`"
            ));
        }
        Ok(Update {
            operations,
            item_filters,
            filter,
            lacking,
            is_positional,
        })
    }

    pub fn apply(&self, doc: View<'_>, now_millis: i64) -> Result<Value> {
        let position = if self.is_positional {
            self.filter.matched_position(doc)?
        } else {
            None
        };
        self.run(Editor {
            root: doc,
            now_millis,
            position,
            is_insert: false,
            filters: &self.item_filters,
        })
    }

    /// The document to insert when nothing matched. It has an `_id` only if one was given.
    pub fn upsert(&self, now_millis: i64) -> Result<Value> {
        require!(
            self.lacking.as_deref() != Some("$expr"),
            "the filter of an upsert cannot have `$expr`"
        );
        let seed = self.seed()?;
        let filters = &self.item_filters;
        let doc = self.run(Editor {
            root: seed.view(),
            now_millis,
            position: None,
            is_insert: true,
            filters,
        })?;

        // The server moves `_id` to the front.
        let Some(id) = doc.view().get("_id") else {
            return Ok(doc);
        };
        require!(
            !matches!(id.tag, Tag::Array | Tag::RegularExpression | Tag::Undefined),
            "`_id` cannot be of type {}",
            type_name(id.tag)
        );
        let others = doc.view().entries().filter(|(key, _)| *key != b"_id");
        Ok(Value::from_entries(
            [(&b"_id"[..], id)].into_iter().chain(others),
        ))
    }

    fn seed(&self) -> Result<Value> {
        let mut equalities = self.filter.equalities();
        equalities.sort_by_key(|(path, _)| *path);
        for pair in equalities.windows(2) {
            let path = pair[0].0;
            require!(
                !path.overlaps(pair[1].0),
                "an upsert cannot fill `{path}`, which its filter matches twice"
            );
        }

        let mut seed = Tree::from(View::EMPTY_DOC);
        for (path, value) in equalities {
            seed.set(path.parts(), value.clone())
                .map_err(QueryError::Invalid)?;
        }
        Ok(seed.into_value())
    }

    fn run(&self, editor: Editor<'_>) -> Result<Value> {
        let before = editor.root;
        let after = match editor.run(&self.operations)? {
            Change::Set(after) => after,
            Change::Keep | Change::Remove => before.to_value(),
        };

        let keeps_id = before
            .get("_id")
            .is_none_or(|id| after.view().get("_id") == Some(id));
        require!(keeps_id, "an update cannot change `_id`");
        require!(
            depth(after.view()) <= MAX_STORED_DEPTH,
            "the update nests the document more than {MAX_STORED_DEPTH} levels deep"
        );
        Ok(after)
    }
}
