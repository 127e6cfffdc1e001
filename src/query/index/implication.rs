//! Whether a partial index holds every match of a query.
//!
//! A wrong yes would lose documents, and a wrong no costs only time. So this knows a few plain rules.

use std::cmp::Ordering;

use crate::query::Filter;
use crate::query::filter::{Comparison, Node, Test};
use crate::value::{Collator, Tag, View, compare_with, rank};

/// Whether every document that matches `query` is sure to match `condition`.
pub(super) fn implies(query: &Filter, condition: &Filter) -> bool {
    let rules = Rules {
        collator: query.collator.as_deref(),
        agree_on_text: query.collator == condition.collator,
    };
    rules.implies(&query.root, &condition.root)
}

struct Rules<'a> {
    collator: Option<&'a Collator>,
    /// Both filters have the same collation.
    agree_on_text: bool,
}

impl Rules<'_> {
    fn implies(&self, query: &Node, condition: &Node) -> bool {
        match (query, condition) {
            (_, Node::And(all)) => all.iter().all(|each| self.implies(query, each)),
            (Node::Or(cases), _) => cases.iter().all(|case| self.implies(case, condition)),
            (_, Node::Or(any)) if any.iter().any(|one| self.implies(query, one)) => true,
            (Node::And(clauses), _) => clauses.iter().any(|one| self.implies(one, condition)),
            (Node::Field(path, test), Node::Field(other, wanted)) => {
                path == other && self.test_implies(test, wanted)
            }
            _ => false,
        }
    }

    fn test_implies(&self, test: &Test, wanted: &Test) -> bool {
        match (test, wanted) {
            (Test::Exists | Test::Type(_), Test::Exists) => true,
            (Test::Type(tags), Test::Type(allowed)) => tags.iter().all(|tag| allowed.contains(tag)),
            (Test::Compare(comparison, operand), _) => {
                self.comparison_implies(*comparison, operand.view(), wanted)
            }
            (Test::In { values, patterns }, _) if patterns.is_empty() => values
                .iter()
                .all(|value| self.comparison_implies(Comparison::Eq, value.view(), wanted)),
            _ => false,
        }
    }

    fn comparison_implies(&self, comparison: Comparison, operand: View<'_>, wanted: &Test) -> bool {
        use Comparison::{Eq, Gt, Gte, Lt, Lte};

        if operand.is_null() {
            return comparison == Eq
                && matches!(wanted, Test::Compare(Eq, value) if value.view().is_null());
        }
        if !is_plain(operand) {
            return false;
        }

        match wanted {
            Test::Exists => true,
            Test::In { values, .. } if comparison == Eq => values
                .iter()
                .any(|value| self.order(operand, value.view()) == Some(Ordering::Equal)),
            Test::Compare(limit, bound) => match self.order(operand, bound.view()) {
                Some(Ordering::Greater) => matches!((comparison, limit), (Eq | Gt | Gte, Gt | Gte)),
                Some(Ordering::Less) => matches!((comparison, limit), (Eq | Lt | Lte, Lt | Lte)),
                Some(Ordering::Equal) => {
                    comparison == *limit
                        || matches!((comparison, limit), (Eq | Gt, Gte) | (Eq | Lt, Lte))
                }
                None => false,
            },
            _ => false,
        }
    }

    /// `None` if the two filters might not compare these alike.
    fn order(&self, operand: View<'_>, bound: View<'_>) -> Option<Ordering> {
        let is_comparable = is_plain(bound)
            && rank(operand.tag) == rank(bound.tag)
            && (self.agree_on_text || operand.text().is_none());
        is_comparable.then(|| compare_with(operand, bound, self.collator))
    }
}

/// The others have rules of their own in a comparison.
fn is_plain(value: View<'_>) -> bool {
    let is_nan = value.as_number().is_some_and(|number| number.is_nan());
    let is_special = matches!(
        value.tag,
        Tag::Null | Tag::Undefined | Tag::MinKey | Tag::MaxKey | Tag::RegularExpression
    );
    !is_nan && !is_special && !value.is_container()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use bson::{Bson, bson};

    use super::*;
    use crate::value::{Collation, Value};

    fn filter(filter: &Bson, collation: Option<Collation>) -> Filter {
        let collator = collation.map(|collation| Arc::new(collation.collator().unwrap()));
        Filter::parse(Value::from_bson(filter).unwrap().view(), collator).unwrap()
    }

    #[test]
    fn a_yes_holds_for_every_document() {
        let operands = [
            bson!(1),
            bson!(2.0),
            bson!("a"),
            bson!(null),
            bson!([1]),
            bson!(f64::NAN),
        ];
        let mut filters = vec![
            bson!({ "a": { "$exists": true } }),
            bson!({ "a": { "$type": "int" } }),
            bson!({ "a": { "$in": [1, 2] } }),
            bson!({ "a": { "$gt": 0, "$lt": 2 } }),
            bson!({ "$or": [{ "a": 1 }, { "a": "a" }] }),
        ];
        let mut documents = vec![bson!({}), bson!({ "a": [] }), bson!({ "a": [0, 3] })];
        for operand in operands {
            for operator in ["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"] {
                filters.push(bson!({ "a": { operator: operand.clone() } }));
            }
            documents.push(bson!({ "a": operand }));
        }
        documents.extend([0.0, 1.0, 1.5, 3.0].map(|number| bson!({ "a": number })));

        let mut yeses = 0;
        for query in &filters {
            for condition in &filters {
                let [narrow, wide] = [query, condition].map(|each| filter(each, None));
                if !implies(&narrow, &wide) {
                    continue;
                }
                yeses += 1;
                for document in &documents {
                    let body = Value::from_bson(document).unwrap();
                    let is_lost =
                        narrow.matches(body.view()).unwrap() && !wide.matches(body.view()).unwrap();
                    assert!(
                        !is_lost,
                        "{query} finds {document}, and {condition} does not"
                    );
                }
            }
        }
        assert!(yeses > 60, "{yeses}");
    }

    #[test]
    fn text_decides_only_under_one_collation() {
        let active = bson!({ "status": "active" });
        let caseless = filter(&active, Some(Collation::case_insensitive()));

        assert!(implies(&caseless, &caseless));
        assert!(!implies(&caseless, &filter(&active, None)));
    }
}
