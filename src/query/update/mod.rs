//! Updates, by operators or by pipeline. We evaluate them for both stores, so that each change is validated and revised.

mod action;
mod edit;
mod lists;
mod target;

use action::Action;
use edit::{Change, Editor};
use target::{ItemFilters, Part};

use super::error::{Result, invalid, require};
use super::pipeline::Transform;
use super::{Context, Filter, QueryError, operand};
use crate::limits::MAX_STORED_DEPTH;
use crate::value::{Tag, Tree, Value, View, depth, type_name};

#[derive(Debug, Clone)]
pub(crate) struct Update {
    operations: Vec<(Vec<Part>, Action)>,
    /// An update has either these or operations.
    stages: Vec<Transform>,
    item_filters: ItemFilters,
    filter: Filter,

    is_positional: bool,
}

/// "MongoDB has it" is no help in an update, which the server never sees.
fn never_supported(error: QueryError) -> QueryError {
    match error {
        QueryError::Unsupported(operator) => {
            invalid!("`{operator}` cannot be used inside an update")
        }
        other => other,
    }
}

/// A filter for the items of a list.
fn parse_filter(filter: View<'_>) -> Result<Filter> {
    let filter = Filter::parse(filter, None).map_err(never_supported)?;
    require!(
        !filter.has_expression,
        "`$expr` cannot select the items that an update changes"
    );
    Ok(filter)
}

impl Update {
    pub fn by_pipeline(stages: &[Value], filter: View<'_>, context: &Context) -> Result<Update> {
        let stages = stages
            .iter()
            .map(|stage| Transform::in_update(stage.view(), context));
        let stages = stages.collect::<Result<_>>().map_err(never_supported)?;
        let (filter, _) = Filter::parse_known(filter, context)?;
        Ok(Update {
            operations: Vec::new(),
            stages,
            item_filters: ItemFilters::parse(&[], &[])?,
            filter,
            is_positional: false,
        })
    }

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

        let (filter, lacking) = Filter::parse_known(filter, &Context::new(None))?;
        if let Some(operator) = lacking.as_ref().filter(|_| is_positional) {
            return Err(invalid!(
                "the positional `$` cannot be used with a filter that has `{operator}`"
            ));
        }
        Ok(Update {
            operations,
            item_filters,
            filter,
            stages: Vec::new(),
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
            !self.filter.has_expression,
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

        let Some(id) = doc.view().get("_id") else {
            return Ok(doc);
        };
        require!(
            !matches!(id.tag, Tag::Array | Tag::RegularExpression | Tag::Undefined),
            "`_id` cannot be of type {}",
            type_name(id.tag)
        );
        Ok(with_id_first(doc.view(), Some(id)))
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

    fn transformed(&self, before: View<'_>) -> Result<Value> {
        let mut doc = before.to_value();
        if self.stages.is_empty() {
            return Ok(doc);
        }
        for stage in &self.stages {
            doc = stage.apply(doc.view())?;
        }

        // A pipeline that drops `_id` does not change it, and it stays in front.
        let id = doc.view().get("_id").or(before.get("_id"));
        Ok(with_id_first(doc.view(), id))
    }

    fn run(&self, editor: Editor<'_>) -> Result<Value> {
        let before = editor.root;
        let after = match editor.run(&self.operations)? {
            Change::Set(after) => after,
            Change::Keep | Change::Remove => self.transformed(before)?,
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

fn with_id_first(doc: View<'_>, id: Option<View<'_>>) -> Value {
    let others = doc.entries().filter(|(key, _)| *key != b"_id");
    Value::from_entries(id.map(|id| (&b"_id"[..], id)).into_iter().chain(others))
}
