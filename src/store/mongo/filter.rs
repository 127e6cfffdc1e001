//! Rewrites a user's filter so that, run on stored documents, it answers as it would on the user's
//! fields alone.
//!
//! Nearly every filter names only the user's paths, and goes out as it came. The others could see
//! our keys in three ways:
//!
//! - A path names one. It is turned into a path that no document has.
//! - `$expr` reads the whole document. It is given one without our keys, and no tombstone.
//! - `$jsonSchema` looks at every key. It cannot be given another document, so it is
//!   [split off](Split), to run in a later stage of a pipeline.

use super::command::{list, object};
use super::layout::{self, ACTIVE, RESERVED};
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

/// A key that no document has. Schemas refuse keys of this form, and we never write it.
const NO_SUCH_KEY: &str = "__absent__";
/// The variable that stands for `$$ROOT` in a rewritten expression.
const FIELDS_VARIABLE: &str = "coconut_fields";
/// The keys under which [`Split::late_stages`] holds the two parts of a document.
const USERS_PART: &str = "fields";
const OUR_PART: &str = "ours";

/// The filter that leaves out tombstones.
pub(super) fn live() -> Value {
    object(ACTIVE, object("$ne", false))
}

/// A filter in two parts, both of which must match.
pub(super) struct Split {
    /// Runs on stored documents, and can use their indexes.
    pub early: Value,
    /// Must run on documents without our keys. There is seldom any.
    pub late: Option<Value>,
}

impl Split {
    pub fn of(filter: View<'_>) -> Split {
        if !needs_own_stage(filter) {
            return Split {
                early: rewritten(filter, Fields::AtTop),
                late: None,
            };
        }

        let mut early = Vec::new();
        let mut late = Vec::new();
        for clause in clauses(filter) {
            if needs_own_stage(clause.view()) {
                late.push(clause);
            } else {
                early.push(rewritten(clause.view(), Fields::AtTop));
            }
        }
        Split {
            early: all_of(early),
            late: Some(all_of(late)),
        }
    }

    /// The filter for a `place` that has no later stage.
    pub fn without_late_part(self, place: &str) -> Result<Value> {
        if self.late.is_some() {
            return Err(Error::Unsupported(format!(
                "a `$jsonSchema` in {place} can use only `required`, `properties` and the logical keywords at its top level; put it in a `$match`"
            )));
        }
        Ok(self.early)
    }

    /// Stages that keep the stored documents which match the late part, our keys and all.
    pub fn late_stages(&self) -> Vec<Value> {
        let Some(late) = &self.late else {
            return Vec::new();
        };

        let mut our_keys = Builder::doc();
        for key in RESERVED {
            our_keys = our_keys.with(key, format!("${key}").as_str());
        }
        let apart = Builder::doc()
            .with(USERS_PART, layout::users_fields())
            .with(OUR_PART, our_keys);
        let parts = [USERS_PART, OUR_PART].map(|part| Value::from(format!("${part}").as_str()));
        vec![
            object("$replaceWith", apart),
            object("$match", rewritten(late.view(), Fields::Apart)),
            object("$replaceWith", object("$mergeObjects", list(parts))),
        ]
    }
}

/// The smallest filters that must all match for `filter` to.
fn clauses(filter: View<'_>) -> Vec<Value> {
    let mut found = Vec::new();
    for (key, value) in filter.entries() {
        // A malformed `$and` stays whole, for the server to refuse.
        let is_sound_list = value.is_list() && !value.is_empty() && value.items().all(View::is_doc);
        if key == b"$and" && is_sound_list {
            found.extend(value.items().flat_map(clauses));
        } else {
            found.push(Value::from_entries([(key, value)]));
        }
    }
    found
}

fn all_of(clauses: Vec<Value>) -> Value {
    if clauses.is_empty() {
        View::EMPTY_DOC.to_value()
    } else {
        object("$and", list(clauses))
    }
}

fn is_logical(key: &str) -> bool {
    matches!(key, "$and" | "$or" | "$nor")
}

/// Whether `filter` holds a `$jsonSchema` that our keys could sway.
fn needs_own_stage(filter: View<'_>) -> bool {
    filter.fields().any(|(key, value)| match &*key {
        "$jsonSchema" => schema_sees_our_keys(value),
        key if is_logical(key) => value.items().any(needs_own_stage),
        _ => false,
    })
}

fn schema_sees_our_keys(schema: View<'_>) -> bool {
    schema.fields().any(|(keyword, value)| match &*keyword {
        "type" | "bsonType" | "title" | "description" => false,
        "required" => value.items().filter_map(View::as_str).any(is_our_path),
        "properties" => value.fields().any(|(name, _)| is_our_path(&name)),
        "allOf" | "anyOf" | "oneOf" => value.items().any(schema_sees_our_keys),
        "not" => schema_sees_our_keys(value),
        _ => true,
    })
}

/// Whether a dot path starts at one of our keys.
pub(super) fn is_our_path(path: &str) -> bool {
    let first = path.split('.').next().unwrap_or(path);
    RESERVED.contains(&first)
}

/// `path`, or if it leads to one of our keys, a path that leads nowhere.
pub(super) fn visible_path(path: &str) -> String {
    if is_our_path(path) {
        format!("{NO_SUCH_KEY}.{path}")
    } else {
        path.to_owned()
    }
}

/// Where the user's fields lie in the documents that a filter will run on.
#[derive(Clone, Copy, PartialEq)]
enum Fields {
    /// Beside our keys, as they are stored.
    AtTop,
    /// By themselves, under [`USERS_PART`].
    Apart,
}

fn rewritten(filter: View<'_>, fields: Fields) -> Value {
    if !filter.is_doc() {
        return filter.to_value();
    }

    let mut result = Builder::like(filter);
    for (raw_key, value) in filter.entries() {
        let key = String::from_utf8_lossy(raw_key);
        match &*key {
            key if is_logical(key) && value.is_list() => {
                let branches = value.items().map(|branch| rewritten(branch, fields));
                result.put(key, list(branches).view());
            }
            "$expr" if fields == Fields::AtTop => {
                result.put("$expr", if_live(on_users_fields(value, fields)).view());
            }
            "$expr" => result.put("$expr", on_users_fields(value, fields).view()),
            "$jsonSchema" if fields == Fields::Apart => {
                let of_part = Builder::doc().with_view(USERS_PART, value);
                result.put("$jsonSchema", object("properties", of_part).view());
            }
            operator if operator.starts_with('$') => result.put(operator, value),
            path if fields == Fields::Apart => result.put(format!("{USERS_PART}.{path}"), value),
            path if is_our_path(path) => result.put(visible_path(path), value),
            _ => result.put(raw_key, value),
        }
    }
    result.finish()
}

/// An expression can fail on a tombstone, and the server tests a filter's clauses in an order of its
/// own. Under `$and` the expression can still use an index.
fn if_live(expression: Value) -> Value {
    let flag = Value::from(format!("${ACTIVE}").as_str());
    let is_live = object("$ne", list([flag, false.into()]));
    object("$and", list([is_live, expression]))
}

/// An expression that is `expression`, evaluated on the user's fields.
fn on_users_fields(expression: View<'_>, fields: Fields) -> Value {
    let users_fields = match fields {
        // Left as it is, it can use an index.
        Fields::AtTop if !expression_sees_our_keys(expression) => return expression.to_value(),
        Fields::AtTop => layout::users_fields(),
        Fields::Apart => Value::from(format!("${USERS_PART}").as_str()),
    };

    // Every field path starts from `$$CURRENT`, which can be bound anew. `$$ROOT` cannot.
    let variable = Value::from(format!("$${FIELDS_VARIABLE}").as_str());
    let inner = bind("CURRENT", variable, without_root(expression));
    bind(FIELDS_VARIABLE, users_fields, inner)
}

fn bind(variable: &str, value: Value, expression: Value) -> Value {
    let binding = Builder::doc()
        .with("vars", object(variable, value))
        .with("in", expression);
    object("$let", binding)
}

/// It may say yes needlessly, which costs only time.
fn expression_sees_our_keys(expression: View<'_>) -> bool {
    if let Some(text) = expression.as_str() {
        return text.starts_with("$$ROOT")
            || text.starts_with("$$CURRENT")
            || text.strip_prefix('$').is_some_and(is_our_path);
    }
    // Without an input, `$getField` reads the whole document.
    expression
        .entries()
        .any(|(key, inner)| key == b"$getField" || expression_sees_our_keys(inner))
}

fn without_root(expression: View<'_>) -> Value {
    if let Some(text) = expression.as_str()
        && let Some(rest) = text.strip_prefix("$$ROOT")
        && (rest.is_empty() || rest.starts_with('.'))
    {
        return Value::from(format!("$${FIELDS_VARIABLE}{rest}").as_str());
    }
    if !expression.is_container() {
        return expression.to_value();
    }

    let mut result = Builder::like(expression);
    for (key, inner) in expression.entries() {
        // What these hold is the user's text, however it is spelled.
        if key == b"$literal" || key == b"$const" {
            result.put(key, inner);
        } else {
            result.put(key, without_root(inner).view());
        }
    }
    result.finish()
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;

    fn value(bson: Bson) -> Value {
        Value::from_bson(&bson).unwrap()
    }

    #[test]
    fn a_filter_that_cannot_see_our_keys_goes_out_as_it_came() {
        let filter = value(bson!({
            "a.__head__": "$$ROOT",
            "$or": [{ "b": 1 }, { "c": { "$ne": "$__head__" } }],
            "$jsonSchema": { "required": ["a"], "properties": { "a": { "maxProperties": 1 } } },
        }));

        let split = Split::of(filter.view());
        assert_eq!(split.early, filter);
        assert_eq!(split.late, None);
    }

    #[test]
    fn only_the_clauses_that_hold_a_whole_document_schema_run_late() {
        let counting = bson!({ "$nor": [{ "$jsonSchema": { "maxProperties": 2 } }] });
        let filter = value(bson!({ "a": 1, "$and": [{ "b": 2 }, counting.clone()] }));

        let split = Split::of(filter.view());
        assert_eq!(
            split.early,
            value(bson!({ "$and": [{ "a": 1 }, { "b": 2 }] }))
        );
        assert_eq!(split.late, Some(value(bson!({ "$and": [counting] }))));
    }

    #[test]
    fn root_is_replaced_as_a_variable_and_not_as_text() {
        let given = bson!(["$$ROOT", "$$ROOT.a", "$$ROOTS", { "$literal": "$$ROOT" }]);
        let expected = bson!([
            "$$coconut_fields",
            "$$coconut_fields.a",
            "$$ROOTS",
            { "$literal": "$$ROOT" },
        ]);
        assert_eq!(without_root(value(given).view()), value(expected));
    }
}
