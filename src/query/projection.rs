//! Which fields of a document `find` returns.

use super::error::{Result, invalid, require};
use super::field_tree::{Branch, FieldTree, flatten};
use super::operand::{self, leading_operator, wrong};
use super::{Filter, QueryError};
use crate::value::{Builder, Path, Tag, Value, View};

#[derive(Debug, Clone)]
pub(crate) struct Projection {
    /// Whether the fields that are not named are dropped.
    pub is_inclusion: bool,
    fields: FieldTree<Rule>,
}

#[derive(Debug, Clone)]
enum Rule {
    Keep,
    Drop,
    /// A negative `skip` counts from the end.
    Slice {
        skip: i64,
        limit: usize,
    },
    FirstMatch(Filter),
}

/// Whether a value includes or excludes its field, if it does either.
pub(super) fn flag(value: View<'_>) -> Option<bool> {
    (value.tag == Tag::Boolean || value.as_number().is_some()).then(|| operand::is_truthy(value))
}

pub(super) fn is_id(path: &Path) -> bool {
    path.parts() == ["_id"]
}

impl Projection {
    pub fn parse(projection: View<'_>) -> Result<Projection> {
        require!(projection.is_doc(), "a projection must be a dict");
        if projection.entries().any(|(key, _)| key.ends_with(b".$")) {
            return Err(QueryError::Unsupported("$".into()));
        }
        Self::from_entries(&flatten(projection)?)
    }

    pub(super) fn from_entries(entries: &[(Path, View<'_>)]) -> Result<Projection> {
        let (mut fields, mut is_inclusion) = (FieldTree::default(), None);
        for (path, value) in entries {
            if let Some(keeps) = flag(*value).filter(|_| !is_id(path)) {
                require!(
                    *is_inclusion.get_or_insert(keeps) == keeps,
                    "a projection cannot both include and exclude fields, as it does at `{path}`"
                );
            }
            fields.insert(path, Rule::parse(path, *value)?)?;
        }
        let is_inclusion = is_inclusion.unwrap_or_else(|| {
            matches!(fields.get(b"_id"), Some(Branch::Leaf(Rule::Keep)))
                || (fields.has_leaf(&|rule| matches!(rule, Rule::FirstMatch(_)))
                    && !fields.has_leaf(&|rule| matches!(rule, Rule::Slice { .. })))
        });
        if is_inclusion {
            fields
                .0
                .entry(b"_id".into())
                .or_insert(Branch::Leaf(Rule::Keep));
        }
        Ok(Projection {
            is_inclusion,
            fields,
        })
    }

    pub fn apply(&self, doc: View<'_>) -> Value {
        self.project(&self.fields, doc, true)
    }

    fn project(&self, tree: &FieldTree<Rule>, container: View<'_>, slices: bool) -> Value {
        let mut result = Builder::like(container);
        if container.is_list() {
            for item in container.items() {
                if item.is_container() {
                    // Unlike the flags, `$slice` does not reach into a list within a list.
                    result.push(self.project(tree, item, slices && item.is_doc()).view());
                } else if !self.is_inclusion {
                    result.push(item);
                }
            }
            return result.finish();
        }
        for (key, value) in container.entries() {
            match tree.get(key) {
                Some(Branch::Nested(tree)) if value.is_container() => {
                    result.put(key, self.project(tree, value, slices).view());
                }
                None | Some(Branch::Nested(_) | Branch::Leaf(Rule::FirstMatch(_)))
                    if self.is_inclusion => {}
                Some(Branch::Leaf(Rule::Drop)) => {}
                Some(Branch::Leaf(Rule::FirstMatch(filter))) => {
                    put_match(&mut result, key, filter, container)
                }
                Some(&Branch::Leaf(Rule::Slice { skip, limit })) if slices && value.is_list() => {
                    let distance = usize::try_from(skip.unsigned_abs()).unwrap_or(usize::MAX);
                    let start = if skip < 0 {
                        value.items().count().saturating_sub(distance)
                    } else {
                        distance
                    };
                    result.put(
                        key,
                        Value::list(value.items().skip(start).take(limit)).view(),
                    );
                }
                _ => result.put(key, value),
            }
        }
        for (key, branch) in tree.0.iter().filter(|_| self.is_inclusion) {
            if let Branch::Leaf(Rule::FirstMatch(filter)) = branch {
                put_match(&mut result, key, filter, container);
            }
        }
        result.finish()
    }
}

fn put_match(result: &mut Builder, key: &[u8], filter: &Filter, doc: View<'_>) {
    // Only a regular expression that gives up can fail here, which MongoDB 6.0 counts as no match.
    let position = filter.matched_position(doc).ok().flatten();
    if let Some(item) = position.and_then(|position| doc.get(key)?.items().nth(position)) {
        result.put(key, Value::list([item]).view());
    }
}

impl Rule {
    fn parse(path: &Path, value: View<'_>) -> Result<Rule> {
        if let Some(keeps) = flag(value) {
            return Ok(if keeps { Rule::Keep } else { Rule::Drop });
        }
        require!(
            value != View::EMPTY_DOC,
            "the projection of `{path}` is empty"
        );
        match leading_operator(value) {
            Some((name, _)) if value.entries().count() > 1 => {
                Err(invalid!("`{name}` must stand alone"))
            }
            Some(("$slice", operand)) => Rule::slice(operand),
            Some(("$elemMatch", _)) => {
                require!(
                    path.parts().len() == 1,
                    "`$elemMatch` cannot project the nested field `{path}`"
                );
                let filter = Value::from_entries([(path.to_string(), value)]);
                Filter::parse(filter.view(), None).map(Rule::FirstMatch)
            }
            Some((name, _)) => Err(QueryError::Unsupported(name.into())),
            None => Err(QueryError::Unsupported(format!("{path}: <expression>"))),
        }
    }

    fn slice(operand: View<'_>) -> Result<Rule> {
        let int = |value: View<'_>| {
            value
                .as_number()
                .map(|number| i64::from(number.to_f64() as i32))
        };
        if let Some(count) = int(operand) {
            return Ok(Rule::Slice {
                skip: count.min(0),
                limit: count.unsigned_abs() as usize,
            });
        }
        match operand.items().map(int).collect::<Vec<_>>()[..] {
            [Some(skip), Some(limit)] if operand.is_list() && limit > 0 => Ok(Rule::Slice {
                skip,
                limit: limit as usize,
            }),
            // With a list for its first argument it is the aggregation operator of the same name.
            [None, _] | [None, _, _] if operand.is_list() => Err(QueryError::Unsupported(
                "$slice: [<expression>, ...]".into(),
            )),
            _ => Err(wrong(
                "$slice",
                "a count, or a position and a count above 0",
                operand,
            )),
        }
    }
}
