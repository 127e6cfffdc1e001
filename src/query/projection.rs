//! Which fields of a document `find` and `$project` return.

use super::error::{Result, invalid, require};
use super::field_edit::with_field;
use super::field_tree::{Branch, FieldTree, flatten};
use super::operand::{self, leading_operator};
use super::reshape::Reshape;
use super::{Context, Filter};
use crate::value::{Builder, Path, Tag, Value, View};

#[derive(Debug, Clone)]
pub(crate) struct Projection {
    /// Whether the fields that are not named are dropped.
    pub is_inclusion: bool,
    fields: FieldTree<Rule>,
    /// If there are expressions, this runs first, and the rules cut down the lists that it keeps.
    computed: Option<Reshape>,
    /// The path before `.$`, and the filter whose match picks the item.
    positional: Option<(Path, Filter)>,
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
    Computed,
}

/// Whether a value includes or excludes its field, if it does either.
pub(super) fn flag(value: View<'_>) -> Option<bool> {
    (value.tag == Tag::Boolean || value.as_number().is_some()).then(|| operand::is_truthy(value))
}

/// Whether the value that a projection has for a path is an expression.
pub(crate) fn is_computed(value: View<'_>) -> bool {
    match leading_operator(value) {
        Some(("$elemMatch", _)) => false,
        Some(("$slice", operand)) => Rule::slice(operand).is_none(),
        Some(_) => true,
        None if value.is_doc() => value.items().any(is_computed),
        None => flag(value).is_none(),
    }
}

pub(super) fn is_id(path: &Path) -> bool {
    path.parts() == ["_id"]
}

impl Projection {
    pub fn parse(projection: View<'_>) -> Result<Projection> {
        Self::of_find(projection, View::EMPTY_DOC, &Context::new(None))
    }

    pub fn of_find(
        projection: View<'_>,
        filter: View<'_>,
        context: &Context,
    ) -> Result<Projection> {
        require!(projection.is_doc(), "a projection must be a dict");
        let mut positional = None;
        let mut plain = Builder::like(projection);
        for (key, value) in projection.fields() {
            let Some(list) = key.strip_suffix(".$") else {
                plain.put(&*key, value);
                continue;
            };
            require!(
                flag(value) == Some(true),
                "the positional path `{key}` can only be included"
            );
            require!(
                positional.is_none(),
                "a projection has at most one positional path"
            );
            positional = Some((
                operand::field_path(list)?,
                Filter::parse_in(filter, context)?,
            ));
            plain.put(list, value);
        }

        let plain = plain.finish();
        let mut entries = Vec::new();
        for (path, value) in flatten(plain.view())? {
            entries.push((Rule::of_find(&path, value, context)?, path, value));
        }
        let projection = Self::from_rules(entries, context)?;
        let picks_items = projection
            .fields
            .has_leaf(&|rule| matches!(rule, Rule::FirstMatch(_)));
        require!(
            positional.is_none() || !picks_items,
            "a projection cannot have both a positional path and `$elemMatch`"
        );
        Ok(Projection {
            positional,
            ..projection
        })
    }

    /// In a pipeline every operator is an expression.
    pub(super) fn of_stage(projection: View<'_>, context: &Context) -> Result<Projection> {
        let entries = flatten(projection)?
            .into_iter()
            .map(|(path, value)| (Rule::plain(value), path, value));
        Self::from_rules(entries.collect(), context)
    }

    fn from_rules(entries: Vec<(Rule, Path, View<'_>)>, context: &Context) -> Result<Projection> {
        let mut fields = FieldTree::default();
        let mut is_inclusion = None;
        let mut reshaping = Vec::new();
        for (rule, path, value) in entries {
            require!(
                value != View::EMPTY_DOC,
                "the projection of `{path}` is empty"
            );
            let includes = match rule {
                Rule::Computed => Some(true),
                Rule::Keep | Rule::Drop if !is_id(&path) => Some(matches!(rule, Rule::Keep)),
                _ => None,
            };
            if let Some(includes) = includes {
                require!(
                    *is_inclusion.get_or_insert(includes) == includes,
                    "a projection cannot both include and exclude fields, as it does at `{path}`"
                );
            }
            // A list that is cut passes through whole. That of `$elemMatch` stands among the computed fields.
            let value = match rule {
                Rule::Slice { .. } => Value::from(true),
                Rule::FirstMatch(_) => Value::from(&*format!("${path}")),
                _ => value.to_value(),
            };
            fields.insert(&path, rule)?;
            reshaping.push((path, value));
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
        let computes = fields.has_leaf(&|rule| matches!(rule, Rule::Computed));
        let computed = computes
            .then(|| Reshape::project(&reshaping, context))
            .transpose()?;
        Ok(Projection {
            is_inclusion,
            fields,
            computed,
            positional: None,
        })
    }

    /// Whether it only leaves things out, by rules that need nothing but the document.
    pub fn only_omits(&self) -> bool {
        self.computed.is_none() && self.positional.is_none()
    }

    pub fn apply(&self, doc: View<'_>) -> Result<Value> {
        let projected = match &self.computed {
            None => self.project(&self.fields, doc, true),
            Some(reshape)
                if self
                    .fields
                    .has_leaf(&|rule| matches!(rule, Rule::Slice { .. } | Rule::FirstMatch(_))) =>
            {
                self.project(&self.fields, reshape.apply(doc)?.view(), true)
            }
            Some(reshape) => reshape.apply(doc)?,
        };
        match &self.positional {
            Some((path, filter)) => {
                with_matched_item(projected, path, filter.matched_position(doc)?)
            }
            None => Ok(projected),
        }
    }

    fn project(&self, tree: &FieldTree<Rule>, container: View<'_>, slices: bool) -> Value {
        if container.is_list() {
            return self.project_items(tree, container, slices);
        }

        // Among included fields those of `$elemMatch` come last, unless computing has placed them.
        let matches_come_last = self.is_inclusion && self.computed.is_none();
        let mut result = Builder::like(container);
        for (key, value) in container.entries() {
            match tree.get(key) {
                Some(Branch::Nested(tree)) if value.is_container() => {
                    result.put(key, self.project(tree, value, slices).view())
                }
                None | Some(Branch::Nested(_)) if self.is_inclusion => {}
                Some(Branch::Leaf(Rule::FirstMatch(_))) if matches_come_last => {}
                Some(Branch::Leaf(Rule::Drop)) => {}
                Some(Branch::Leaf(Rule::FirstMatch(filter))) => {
                    put_match(&mut result, key, filter, container)
                }
                Some(&Branch::Leaf(Rule::Slice { skip, limit })) if slices && value.is_list() => {
                    result.put(key, sliced(value, skip, limit).view())
                }
                _ => result.put(key, value),
            }
        }

        if matches_come_last {
            for (key, branch) in &tree.0 {
                if let Branch::Leaf(Rule::FirstMatch(filter)) = branch {
                    put_match(&mut result, key, filter, container);
                }
            }
        }
        result.finish()
    }

    fn project_items(&self, tree: &FieldTree<Rule>, list: View<'_>, slices: bool) -> Value {
        let mut result = Builder::like(list);
        for item in list.items() {
            if item.is_container() {
                // Unlike the flags, `$slice` does not reach into a list within a list.
                result.push(self.project(tree, item, slices && item.is_doc()).view());
            } else if !self.is_inclusion {
                result.push(item);
            }
        }
        result.finish()
    }
}

fn sliced(list: View<'_>, skip: i64, limit: usize) -> Value {
    let distance = usize::try_from(skip.unsigned_abs()).unwrap_or(usize::MAX);
    let start = if skip < 0 {
        list.items().count().saturating_sub(distance)
    } else {
        distance
    };
    Value::list(list.items().skip(start).take(limit))
}

fn put_match(result: &mut Builder, key: &[u8], filter: &Filter, doc: View<'_>) {
    // Only a regular expression that gives up can fail here, which MongoDB counts as no match.
    let position = filter.matched_position(doc).ok().flatten();
    if let Some(item) = position.and_then(|position| doc.get(key)?.items().nth(position)) {
        result.put(key, Value::list([item]).view());
    }
}

/// Cuts the first list on the path down to the item at `position`.
fn with_matched_item(doc: Value, path: &Path, position: Option<usize>) -> Result<Value> {
    let Some((list, rest)) =
        operand::until_list(doc.view(), path.parts()).filter(|(value, _)| value.is_list())
    else {
        return Ok(doc);
    };
    let item = position.and_then(|position| list.items().nth(position));
    let item =
        item.ok_or_else(|| invalid!("the filter matched no item for the `$` in `{path}.$`"))?;
    let to_list = &path.parts()[..path.parts().len() - rest.len()];
    Ok(with_field(
        doc.view(),
        to_list,
        Some(Value::list([item]).view()),
    ))
}

/// As C casts it.
fn to_int(value: View<'_>) -> Option<i64> {
    Some(i64::from(value.as_number()?.to_f64() as i32))
}

impl Rule {
    fn plain(value: View<'_>) -> Rule {
        match flag(value) {
            Some(true) => Rule::Keep,
            Some(false) => Rule::Drop,
            None => Rule::Computed,
        }
    }

    fn of_find(path: &Path, value: View<'_>, context: &Context) -> Result<Rule> {
        match leading_operator(value) {
            Some((name, _)) if value.entries().count() > 1 => {
                Err(invalid!("`{name}` must stand alone"))
            }
            // With other arguments it is the expression of the same name.
            Some(("$slice", operand)) => Ok(Rule::slice(operand).unwrap_or(Rule::Computed)),
            Some(("$elemMatch", _)) => {
                require!(
                    path.parts().len() == 1,
                    "`$elemMatch` cannot project the nested field `{path}`"
                );
                let filter = Value::from_entries([(path.to_string(), value)]);
                Filter::parse_in(filter.view(), context).map(Rule::FirstMatch)
            }
            _ => Ok(Rule::plain(value)),
        }
    }

    /// A count, or a position and a count above 0.
    fn slice(operand: View<'_>) -> Option<Rule> {
        if let Some(count) = to_int(operand) {
            return Some(Rule::Slice {
                skip: count.min(0),
                limit: count.unsigned_abs() as usize,
            });
        }
        match operand.items().map(to_int).collect::<Vec<_>>()[..] {
            [Some(skip), Some(limit)] if operand.is_list() && limit > 0 => Some(Rule::Slice {
                skip,
                limit: limit as usize,
            }),
            _ => None,
        }
    }
}
