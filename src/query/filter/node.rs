//! A parsed filter, and its evaluation.

use super::json_schema::JsonSchema;
use super::scalar::{self, Bits};
use super::search::{ListAtEnd, PathSearch};
use crate::query::error::Result;
use crate::query::expression::Expression;
use crate::query::pattern::Pattern;

use crate::value::{Collator, Path, Tag, Value, View, compare_with};

#[derive(Debug, Clone)]
pub(in crate::query) enum Node {
    And(Vec<Node>),
    Or(Vec<Node>),
    Not(Box<Node>),
    Field(Path, Test),
    /// `$expr`
    Expression(Expression),
    Schema(JsonSchema),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::query) enum Comparison {
    Eq,
    Lte,
    Lt,
    Gt,
    Gte,
}

#[derive(Debug, Clone)]
pub(in crate::query) enum Test {
    Compare(Comparison, Value),
    /// The values are sorted and distinct.
    In {
        values: Vec<Value>,
        patterns: Vec<Pattern>,
    },
    Regex(Pattern),
    Exists,
    Type(Vec<Tag>),
    Mod {
        divisor: i64,
        remainder: i64,
    },
    Bits(Bits),
    Size(usize),
    /// `$elemMatch` with a filter, for items that have fields.
    ItemMatches(Box<Node>),
    /// `$elemMatch` with operators, which test the item itself. Their paths are not used.
    ItemIs(Box<Node>),
}

impl Node {
    /// Flattened, and in MongoDB's order: the last clause to match in a list decides `$`.
    pub fn all(nodes: Vec<Node>) -> Node {
        let mut clauses = Vec::with_capacity(nodes.len());
        for node in nodes {
            match node {
                Node::And(inner) => clauses.extend(inner),
                other => clauses.push(other),
            }
        }
        clauses.sort_by(|left, right| left.precedence().cmp(&right.precedence()));
        <[Node; 1]>::try_from(clauses).map_or_else(Node::And, |[only]| only)
    }

    pub fn any(nodes: Vec<Node>) -> Node {
        <[Node; 1]>::try_from(nodes).map_or_else(Node::Or, |[only]| only)
    }

    pub fn negated(self) -> Node {
        Node::Not(Box::new(self))
    }

    /// The nodes that must all match.
    pub fn clauses(&self) -> &[Node] {
        match self {
            Node::And(clauses) => clauses,
            other => std::slice::from_ref(other),
        }
    }

    /// The answer, if the logic alone gives it, as with `$all: []`.
    fn constant(&self) -> Option<bool> {
        match self {
            Node::And(nodes) => constant_of(nodes, false),
            Node::Or(nodes) => constant_of(nodes, true),
            Node::Field(_, Test::In { values, patterns })
                if values.is_empty() && patterns.is_empty() =>
            {
                Some(false)
            }
            Node::Field(_, Test::ItemIs(node) | Test::ItemMatches(node)) => {
                node.constant().filter(|holds| !holds)
            }
            _ => None,
        }
    }

    /// The equalities that are left once MongoDB has simplified the logic.
    pub fn equalities(&self) -> Vec<(&Path, &Value)> {
        match self {
            Node::Field(path, Test::Compare(Comparison::Eq, value)) => vec![(path, value)],
            _ if self.constant().is_some() => Vec::new(),
            Node::And(nodes) => nodes.iter().flat_map(Node::equalities).collect(),
            Node::Or(nodes) => {
                let open: Vec<&Node> = nodes
                    .iter()
                    .filter(|node| node.constant().is_none())
                    .collect();
                match open[..] {
                    [only] => only.equalities(),
                    // Branches that ask the same are one.
                    [first @ Node::Field(..), ..]
                        if open.iter().all(|other| {
                            matches!(other, Node::Field(..))
                                && other.equalities() == first.equalities()
                        }) =>
                    {
                        first.equalities()
                    }
                    _ => Vec::new(),
                }
            }
            _ => Vec::new(),
        }
    }

    /// Where a clause stands once MongoDB has sorted them: by kind of test, then by path.
    fn precedence(&self) -> (u8, Option<&Path>) {
        let (path, test) = match self {
            Node::Field(path, test) => (path, test),
            // Last, so that the other clauses can keep from it the documents on which it would fail.
            Node::Expression(_) => return (u8::MAX, None),
            _ => return (0, None),
        };
        let place = match test {
            Test::ItemMatches(_) => 0,
            Test::ItemIs(_) => 1,
            Test::Size(_) => 2,
            Test::Compare(comparison, _) => 3 + *comparison as u8,
            Test::Regex(_) => 8,
            Test::Mod { .. } => 9,
            Test::Exists => 10,
            Test::In { .. } => 11,
            Test::Bits(bits) => 12 + bits.rule as u8,
            Test::Type(_) => 16,
        };
        (place, Some(path))
    }

    /// Notes in `position` the item of the outermost list that the match went through.
    pub fn matches(
        &self,
        doc: View<'_>,
        collator: Option<&Collator>,
        position: &mut Option<usize>,
    ) -> Result<bool> {
        match self {
            Node::And(nodes) => every(nodes, |node| node.matches(doc, collator, position)),
            Node::Or(nodes) => some(nodes, |node| node.matches(doc, collator, &mut None)),
            Node::Not(node) => Ok(!node.matches(doc, collator, &mut None)?),
            Node::Field(path, test) => test.passes_at(doc, path, collator, position),
            Node::Expression(expression) => Ok(expression.evaluate(doc)?.is_truthy()),
            Node::Schema(schema) => schema.accepts(doc),
        }
    }

    /// Tests the item itself, whatever paths the clauses have.
    fn holds_for(&self, item: View<'_>, collator: Option<&Collator>) -> Result<bool> {
        match self {
            Node::And(nodes) => every(nodes, |node| node.holds_for(item, collator)),
            Node::Or(nodes) => some(nodes, |node| node.holds_for(item, collator)),
            Node::Not(node) => Ok(!node.holds_for(item, collator)?),
            Node::Field(_, test) => test.passes(Some(item), collator, &mut None),
            Node::Expression(_) | Node::Schema(_) => self.matches(item, collator, &mut None),
        }
    }
}

impl Test {
    pub fn one_of(
        mut values: Vec<Value>,
        mut patterns: Vec<Pattern>,
        collator: Option<&Collator>,
    ) -> Test {
        values.sort_by(|left, right| compare_with(left.view(), right.view(), collator));
        values.dedup_by(|left, right| compare_with(left.view(), right.view(), collator).is_eq());
        // MongoDB reads a list of one as an equality, which an upsert then takes into its document.
        match (values.len(), patterns.len()) {
            (1, 0) => Test::Compare(Comparison::Eq, values.remove(0)),
            (0, 1) => Test::Regex(patterns.remove(0)),
            _ => Test::In { values, patterns },
        }
    }

    fn passes_at(
        &self,
        doc: View<'_>,
        path: &Path,
        collator: Option<&Collator>,
        position: &mut Option<usize>,
    ) -> Result<bool> {
        let at_end = match self {
            Test::Size(_) | Test::ItemMatches(_) | Test::ItemIs(_) => ListAtEnd::Whole,
            _ => ListAtEnd::ItemsThenWhole,
        };
        let mut search = PathSearch {
            at_end,
            visit: |value: Option<View<'_>>, through: Option<usize>| {
                let mut item = None;
                let passes = self.passes(value, collator, &mut item)?;
                if passes {
                    *position = through.or(item).or(*position);
                }
                Ok(passes)
            },
        };
        search.fields(doc, path.parts(), None)
    }

    fn passes(
        &self,
        value: Option<View<'_>>,
        collator: Option<&Collator>,
        position: &mut Option<usize>,
    ) -> Result<bool> {
        let is_present = value.is_some();
        // Comparisons take a missing field for null.
        let value = value.unwrap_or(View::NULL);
        Ok(match self {
            Test::Compare(comparison, operand) => {
                scalar::compares(value, *comparison, operand.view(), collator)
            }
            Test::In { values, patterns } => {
                values
                    .binary_search_by(|known| compare_with(known.view(), value, collator))
                    .is_ok()
                    || some(patterns, |pattern| pattern.matches(value))?
            }
            Test::Regex(pattern) => pattern.matches(value)?,
            Test::Exists => is_present,
            Test::Type(tags) => is_present && tags.contains(&value.tag),
            Test::Mod { divisor, remainder } => value
                .as_number()
                .and_then(|number| number.truncate())
                .is_some_and(|number| number.wrapping_rem(*divisor) == *remainder),
            Test::Bits(bits) => bits.matches(value),
            Test::Size(size) => value.is_list() && value.items().count() == *size,
            Test::ItemMatches(node) => find_item(value, position, |item| {
                Ok(item.is_container() && node.matches(item, collator, &mut None)?)
            })?,
            Test::ItemIs(node) => {
                find_item(value, position, |item| node.holds_for(item, collator))?
            }
        })
    }
}

/// What `$and` or `$or` gives without a look at the document. One `decisive` answer settles it.
fn constant_of(nodes: &[Node], decisive: bool) -> Option<bool> {
    let answers: Vec<_> = nodes.iter().map(Node::constant).collect();
    if answers.contains(&Some(decisive)) {
        Some(decisive)
    } else if answers.contains(&None) {
        None
    } else {
        Some(!decisive)
    }
}

fn find_item(
    list: View<'_>,
    position: &mut Option<usize>,
    test: impl Fn(View<'_>) -> Result<bool>,
) -> Result<bool> {
    if !list.is_list() {
        return Ok(false);
    }
    for (index, item) in list.items().enumerate() {
        if test(item)? {
            *position = Some(index);
            return Ok(true);
        }
    }
    Ok(false)
}

/// `Iterator::all` for a test that can fail.
pub(super) fn every<T>(
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> Result<bool>,
) -> Result<bool> {
    for item in items {
        if !test(item)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// `Iterator::any` for a test that can fail.
pub(super) fn some<T>(
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> Result<bool>,
) -> Result<bool> {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}
