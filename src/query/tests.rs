//! Cases in which MongoDB surprises. Each expected value is the answer of an 8.0 server.

use std::ops::ControlFlow;

use super::error::Result;
use super::*;
use crate::codec::json::{self, JsonSyntax};
use crate::value::{Value, View};

fn value(text: &str) -> Value {
    json::parse(text, JsonSyntax::Lenient, &Default::default()).unwrap()
}

struct Documents(Value);

impl Source for Documents {
    type Error = QueryError;

    fn scan(
        &self,
        _: &str,
        filter: &Filter,
        visit: &mut dyn FnMut(View<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        for doc in self.0.view().items() {
            if filter.matches(doc)? && visit(doc)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

fn aggregate(docs: &str, stages: &str) -> Result<Value> {
    let stages: Vec<Value> = value(stages).view().items().map(View::to_value).collect();
    let results =
        Pipeline::parse(&stages, &Context::new(None))?.run(&Documents(value(docs)), "docs")?;
    Ok(Value::list(results.iter().map(Value::view)))
}

fn update(filter: &str, update: &str) -> Result<Update> {
    Update::parse(value(update).view(), &[], value(filter).view())
}

#[test]
fn bit_tests_see_only_whole_numbers_that_fit_64_bits() {
    let filter = Filter::parse(value("{a: {$bitsAllSet: []}}").view(), None).unwrap();
    let matches = |number: &str| {
        filter
            .matches(value(&format!("{{a: {number}}}")).view())
            .unwrap()
    };
    for whole in [
        "2.0",
        "-0",
        "9007199254740993",
        "9223372036854775807",
        "-9223372036854775808",
    ] {
        assert!(matches(&format!("NumberDecimal('{whole}')")), "{whole}");
    }
    for other in [
        "2.5",
        "2.0000000000000000000000001",
        "1E-400",
        "9223372036854775808",
        "-1E+30",
        "NaN",
    ] {
        assert!(!matches(&format!("NumberDecimal('{other}')")), "{other}");
    }
    assert!(!matches("2.5"));
}

#[test]
fn an_upsert_starts_from_the_simplified_filter() {
    let upsert = |filter| update(filter, "{$set: {z: 1}}")?.upsert(0);
    assert_eq!(upsert("{a: 1, b: {$all: []}}"), Ok(value("{z: 1}")));
    assert_eq!(upsert("{a: 1, b: {$in: []}}"), Ok(value("{z: 1}")));
    assert_eq!(
        upsert("{$or: [{a: 1}, {b: {$all: []}}]}"),
        Ok(value("{a: 1, z: 1}"))
    );
}

#[test]
fn pull_refuses_a_leading_not() {
    assert!(matches!(
        update("{}", "{$pull: {a: {$not: {$gt: 2}}}}"),
        Err(QueryError::Invalid(_))
    ));
}

#[test]
fn the_only_field_of_a_group_id_is_null_when_missing() {
    assert_eq!(
        aggregate("[{}, {a: null}]", "[{$group: {_id: {b: '$a'}}}]"),
        Ok(value("[{_id: {b: null}}]"))
    );
}

#[test]
fn a_match_runs_before_the_sort_that_it_follows() {
    let stages = "[{$sort: {a: 1, b: 1}}, {$match: {a: 3}}]";
    assert_eq!(aggregate("[{a: [1], b: [2]}]", stages), Ok(value("[]")));
}

#[test]
fn add_fields_takes_an_empty_dict_but_no_nested_dot_path() {
    assert_eq!(
        aggregate("[{}]", "[{$addFields: {b: {}}}]"),
        Ok(value("[{b: {}}]"))
    );
    let nested = aggregate("[]", "[{$addFields: {b: {'c.d': 1}}}]");
    assert!(matches!(nested, Err(QueryError::Invalid(_))));
}

#[test]
fn all_takes_an_unknown_operator_for_a_value() {
    assert!(Filter::parse(value("{a: {$all: [{$foo: 1}]}}").view(), None).is_ok());
}

#[test]
fn a_top_level_dollar_key_can_be_unset_but_not_set() {
    let apply = |change| update("{}", change)?.apply(value("{a: 1}").view(), 0);
    assert_eq!(apply("{$unset: {$x: 1}}"), Ok(value("{a: 1}")));
    assert!(apply("{$set: {$x: 1}}").is_err());
}

#[test]
fn null_does_not_find_undefined() {
    let filter = Filter::parse(value("{a: null}").view(), None).unwrap();
    assert_eq!(filter.matches(value("{}").view()), Ok(true));
    assert_eq!(
        filter.matches(value("{a: {$undefined: true}}").view()),
        Ok(false)
    );
}

#[test]
fn variables_are_inlined_only_where_they_are_seen() {
    let context = Context::new(None)
        .with_variables(&value("{x: {$add: [1, 2]}}"))
        .unwrap();
    let stage =
        value("{$match: {a: '$$x', $expr: ['$$x', {$map: {input: '$$x', as: 'x', in: '$$x'}}]}}");
    let expected = "{$match: {a: '$$x', $expr: [{$literal: 3}, {$map: {input: {$literal: 3}, as: 'x', in: '$$x'}}]}}";
    assert_eq!(context.inline(stage.view()), value(expected));
}
