//! Reads a filter document, refusing what MongoDB refuses.

use super::json_schema::JsonSchema;
use super::scalar::{self, BitRule, Bits};
use super::{Comparison, Node, Test};
use crate::query::Context;
use crate::query::error::{Result, invalid, require};
use crate::query::expression::Expression;
use crate::query::operand::{self, is_dbref_key, leading_operator, wrong};
use crate::query::pattern::Pattern;
use crate::value::{Builder, Path, Tag, Value, View};

const AT_TOP: &[&str] = &[
    "$expr",
    "$jsonSchema",
    "$sampleRate",
    "$and",
    "$or",
    "$nor",
    "$comment",
    "$alwaysTrue",
    "$alwaysFalse",
];
const ON_FIELDS: &[&str] = &[
    "$eq",
    "$ne",
    "$lt",
    "$lte",
    "$gt",
    "$gte",
    "$in",
    "$nin",
    "$not",
    "$exists",
    "$type",
    "$regex",
    "$options",
    "$mod",
    "$size",
    "$all",
    "$elemMatch",
    "$bitsAllSet",
    "$bitsAllClear",
    "$bitsAnySet",
    "$bitsAnyClear",
];
const LACKING_AT_TOP: &[&str] = &["$text", "$where"];
const LACKING_ON_FIELDS: &[&str] = &[
    "$geoWithin",
    "$geoIntersects",
    "$within",
    "$near",
    "$nearSphere",
    "$geoNear",
    "$maxDistance",
    "$minDistance",
];

/// Whether `key` is an operator that goes under a field, as `$gt` does and `$or` does not.
pub(in crate::query) fn is_field_operator(key: &str) -> bool {
    key.starts_with('$')
        && !is_dbref_key(key)
        && !AT_TOP.contains(&key)
        && !LACKING_AT_TOP.contains(&key)
}

pub(super) struct Parsed {
    pub root: Node,
    /// The first operator that we lack. The node says nothing of that clause.
    pub lacking: Option<String>,
    pub has_expression: bool,
}

pub(super) fn parse(filter: View<'_>, context: &Context) -> Result<Parsed> {
    require!(filter.is_doc(), "a filter must be a dict");
    let mut parser = Parser {
        context,
        lacking: None,
        has_expression: false,
        is_in_item: false,
    };
    Ok(Parsed {
        root: parser.filter(filter)?,
        lacking: parser.lacking,
        has_expression: parser.has_expression,
    })
}

struct Parser<'c> {
    context: &'c Context,
    lacking: Option<String>,
    has_expression: bool,
    /// Inside `$elemMatch`.
    is_in_item: bool,
}

/// Whether a filter's equality finds every document in which an expression finds the value.
fn is_plain(value: View<'_>) -> bool {
    !matches!(
        value.tag,
        Tag::Array | Tag::Undefined | Tag::RegularExpression
    )
}

/// A DBRef has keys that start with `$`, and is a value all the same.
fn is_operators(value: View<'_>) -> bool {
    leading_operator(value).is_some()
        && !(value.get("$ref").is_some() && value.get("$id").is_some())
}

fn comparison(comparison: Comparison, operand: View<'_>) -> Result<Test> {
    require!(
        operand.tag != Tag::Undefined,
        "a filter cannot compare with `undefined`"
    );
    require!(
        comparison == Comparison::Eq || operand.tag != Tag::RegularExpression,
        "a regular expression cannot be the bound of a range"
    );
    Ok(Test::Compare(comparison, operand.to_value()))
}

/// What `{field: value}` asks.
fn implicit(value: View<'_>) -> Result<Test> {
    match value.as_regex() {
        Some((source, options)) => Pattern::new(source, options).map(Test::Regex),
        None => comparison(Comparison::Eq, value),
    }
}

fn regex(operand: View<'_>, options: Option<View<'_>>) -> Result<Test> {
    let options = options
        .map(|options| operand::text("$options", options))
        .transpose()?
        .unwrap_or("");
    let (source, own) = match operand.as_regex() {
        Some(regex) => regex,
        None => (operand::text("$regex", operand)?.as_bytes(), &[][..]),
    };
    require!(
        own.is_empty() || options.is_empty(),
        "options are set in both `$regex` and `$options`"
    );
    Pattern::new(source, &[own, options.as_bytes()].concat()).map(Test::Regex)
}

fn modulo(operand: View<'_>) -> Result<Test> {
    let numbers: Option<Vec<i64>> = operand::list("$mod", operand)?
        .items()
        .map(|item| item.as_number()?.truncate())
        .collect();
    match numbers.as_deref() {
        Some(&[divisor, remainder]) if divisor != 0 => Ok(Test::Mod { divisor, remainder }),
        _ => Err(wrong(
            "$mod",
            "a divisor other than 0 and a remainder",
            operand,
        )),
    }
}

impl Parser<'_> {
    fn skip(&mut self, operator: &str) -> Node {
        self.lacking.get_or_insert_with(|| operator.to_owned());
        Node::And(Vec::new())
    }

    fn filter(&mut self, filter: View<'_>) -> Result<Node> {
        filter
            .fields()
            .map(|(key, value)| self.clause(&key, value))
            .collect::<Result<_>>()
            .map(Node::all)
    }

    fn clause(&mut self, key: &str, value: View<'_>) -> Result<Node> {
        Ok(match key {
            "$and" => Node::all(self.branches(key, value)?),
            "$or" => Node::any(self.branches(key, value)?),
            "$nor" => Node::any(self.branches(key, value)?).negated(),
            "$comment" => Node::And(Vec::new()),
            "$expr" => self.expression(key, value)?,
            "$sampleRate" => {
                let rate = value
                    .as_number()
                    .map(|rate| rate.to_f64())
                    .filter(|rate| (0.0..=1.0).contains(rate));
                let rate =
                    Value::from(rate.ok_or_else(|| wrong(key, "a number from 0 to 1", value))?);
                let random = Value::from_entries([("$rand", View::EMPTY_DOC)]);
                self.expression(
                    key,
                    Builder::doc()
                        .with("$lt", Value::list([random.view(), rate.view()]))
                        .finish()
                        .view(),
                )?
            }
            "$jsonSchema" => Node::Schema(JsonSchema::parse(value)?),
            "$alwaysTrue" | "$alwaysFalse" => {
                require!(operand::integer(key, value)? == 1, "`{key}` takes only 1");
                if key == "$alwaysTrue" {
                    Node::And(Vec::new())
                } else {
                    Node::Or(Vec::new())
                }
            }
            _ if LACKING_AT_TOP.contains(&key) => self.skip(key),
            _ if is_field_operator(key) => {
                return Err(invalid!(
                    "`{key}` is not an operator that can start a filter"
                ));
            }
            _ if is_operators(value) => self.operators(&operand::path(key)?, value)?,
            _ => Node::Field(operand::path(key)?, implicit(value)?),
        })
    }

    fn expression(&mut self, operator: &str, value: View<'_>) -> Result<Node> {
        require!(
            !self.is_in_item,
            "`{operator}` cannot be used inside `$elemMatch`"
        );
        self.has_expression = true;
        let expression = Expression::parse(value, self.context)?;

        // Clauses that follow from the expression change no answer, but an index can serve them.
        let mut nodes = Vec::new();
        for (path, values) in expression.required_values() {
            if !path.is_root() && values.iter().all(|value| is_plain(*value)) {
                let values = values.into_iter().map(View::to_value).collect();
                nodes.push(Node::Field(
                    path.clone(),
                    Test::one_of(values, Vec::new(), self.context.collator.as_deref()),
                ));
            }
        }
        nodes.push(Node::Expression(expression));
        Ok(Node::all(nodes))
    }

    fn branches(&mut self, operator: &str, list: View<'_>) -> Result<Vec<Node>> {
        if !list.is_list() || list.is_empty() || !list.items().all(View::is_doc) {
            return Err(wrong(operator, "a list of one or more filters", list));
        }
        list.items().map(|branch| self.filter(branch)).collect()
    }

    fn operators(&mut self, path: &Path, all: View<'_>) -> Result<Node> {
        let nodes = all
            .fields()
            .map(|(name, operand)| self.operator(path, &name, operand, all));
        nodes.collect::<Result<_>>().map(Node::all)
    }

    fn operator(
        &mut self,
        path: &Path,
        name: &str,
        operand: View<'_>,
        siblings: View<'_>,
    ) -> Result<Node> {
        let test = match name {
            "$eq" => comparison(Comparison::Eq, operand)?,
            "$ne" => {
                require!(
                    operand.as_regex().is_none(),
                    "`$ne` cannot take a regular expression; use `$not`"
                );
                comparison(Comparison::Eq, operand)?
            }
            "$lt" => comparison(Comparison::Lt, operand)?,
            "$lte" => comparison(Comparison::Lte, operand)?,
            "$gt" => comparison(Comparison::Gt, operand)?,
            "$gte" => comparison(Comparison::Gte, operand)?,
            "$in" | "$nin" => self.one_of(name, operand)?,
            "$not" if operand.is_doc() && !operand.is_empty() => {
                return Ok(self.operators(path, operand)?.negated());
            }
            "$not" if operand.as_regex().is_some() => implicit(operand)?,
            "$not" => return Err(wrong(name, "operators or a regular expression", operand)),
            "$exists" => Test::Exists,
            "$type" => Test::Type(scalar::types(operand)?),
            "$regex" => regex(operand, siblings.get("$options"))?,
            "$options" => {
                require!(
                    siblings.get("$regex").is_some(),
                    "`$options` needs a `$regex`"
                );
                return Ok(Node::And(Vec::new()));
            }
            "$mod" => modulo(operand)?,
            "$size" => Test::Size(scalar::small_count(name, operand)?),
            "$all" => return self.all(path, operand),
            "$elemMatch" => self.item(operand)?,
            "$bitsAllSet" => Test::Bits(Bits::parse(name, BitRule::AllSet, operand)?),
            "$bitsAllClear" => Test::Bits(Bits::parse(name, BitRule::AllClear, operand)?),
            "$bitsAnySet" => Test::Bits(Bits::parse(name, BitRule::AnySet, operand)?),
            "$bitsAnyClear" => Test::Bits(Bits::parse(name, BitRule::AnyClear, operand)?),
            _ if LACKING_ON_FIELDS.contains(&name) => return Ok(self.skip(name)),
            _ => {
                return Err(invalid!(
                    "`{name}` is not an operator that can test `{path}`"
                ));
            }
        };

        // The negation stands outside the path: `$ne` asks that no item of a list be equal.
        let is_negated = matches!(name, "$ne" | "$nin" | "$not")
            || (name == "$exists" && !operand::is_truthy(operand));
        let node = Node::Field(path.clone(), test);
        Ok(if is_negated { node.negated() } else { node })
    }

    fn one_of(&self, operator: &str, list: View<'_>) -> Result<Test> {
        let mut values = Vec::new();
        let mut patterns = Vec::new();
        for item in operand::list(operator, list)?.items() {
            require!(
                !is_operators(item),
                "`{operator}` takes values, not operators"
            );
            require!(
                item.tag != Tag::Undefined,
                "a filter cannot compare with `undefined`"
            );
            match item.as_regex() {
                Some((source, options)) => patterns.push(Pattern::new(source, options)?),
                None => values.push(item.to_value()),
            }
        }
        Ok(Test::one_of(
            values,
            patterns,
            self.context.collator.as_deref(),
        ))
    }

    fn all(&mut self, path: &Path, list: View<'_>) -> Result<Node> {
        let Some(first) = operand::list("$all", list)?.items().next() else {
            return Ok(Node::Or(Vec::new()));
        };
        let is_searching = matches!(leading_operator(first), Some(("$elemMatch", _)));

        let mut nodes = Vec::new();
        for item in list.items() {
            let operator = leading_operator(item);
            let test = match operator {
                Some(("$elemMatch", operand)) if is_searching => self.item(operand)?,
                _ => {
                    let is_condition = operator.is_some_and(|(name, _)| {
                        ON_FIELDS.contains(&name) || LACKING_ON_FIELDS.contains(&name)
                    });
                    require!(
                        !is_searching && !is_condition,
                        "`$all` takes either values or `$elemMatch` conditions"
                    );
                    implicit(item)?
                }
            };
            nodes.push(Node::Field(path.clone(), test));
        }
        Ok(Node::all(nodes))
    }

    fn item(&mut self, condition: View<'_>) -> Result<Test> {
        let condition = operand::doc("$elemMatch", condition)?;
        Ok(match leading_operator(condition) {
            Some((name, _)) if is_field_operator(name) => {
                Test::ItemIs(Box::new(self.operators(&Path::default(), condition)?))
            }
            _ => {
                let was_in_item = std::mem::replace(&mut self.is_in_item, true);
                let node = self.filter(condition)?;
                self.is_in_item = was_in_item;
                Test::ItemMatches(Box::new(node))
            }
        })
    }
}
