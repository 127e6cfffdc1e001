//! Schemas with valid and invalid documents, for comparing our validator with others.

use std::collections::BTreeSet;

use coconut::bson::{Bson, Document, doc};
use coconut::{Schema, Step, Violation, ViolationCode as Code};
use rand::prelude::*;

use super::cases::{CASES, Case};
use super::support::{field, value, violations};

pub struct Sample {
    pub yaml: String,
    pub schema: Schema,
    pub documents: Vec<Document>,
}

/// Each case's schema with the values of all cases, then seeded compositions of them.
pub fn samples() -> Vec<Sample> {
    let texts = CASES.iter().flat_map(|case| {
        case.valid
            .iter()
            .chain(case.invalid.iter().map(|(text, _)| text))
    });
    let values: Vec<Bson> = texts
        .collect::<BTreeSet<_>>()
        .into_iter()
        .map(|text| value(text))
        .collect();
    let sample = |yaml: String, values: Vec<Bson>| Sample {
        schema: field(&yaml),
        yaml,
        documents: values
            .into_iter()
            .map(|value| doc! { "v": value })
            .collect(),
    };
    let mut samples: Vec<Sample> = CASES
        .iter()
        .map(|case| sample(case.schema.into(), values.clone()))
        .collect();
    let mut random = StdRng::seed_from_u64(2013);
    for _ in 0..200 {
        let shape = Shape::random(&mut random, 3);
        samples.push(sample(
            shape.yaml(),
            (0..40).map(|_| shape.value(&mut random, &values)).collect(),
        ));
    }
    samples
}

enum Shape {
    Leaf(&'static Case),
    All(Box<Shape>),
    Positional(Vec<Shape>),
    OneOf(Vec<Shape>),
    Dict(Vec<Shape>),
    Map(Box<Shape>),
}

impl Shape {
    fn random(random: &mut StdRng, levels: usize) -> Shape {
        if levels == 0 || (levels < 3 && random.random_bool(0.4)) {
            // `immutable` applies only to a named field.
            let leaves = CASES
                .iter()
                .filter(|case| !case.schema.contains("immutable"));
            return Shape::Leaf(leaves.choose(random).unwrap());
        }
        let kind = random.random_range(0..6);
        let mut inner = || Shape::random(random, levels - 1);
        match kind {
            0 => Shape::All(inner().into()),
            1 => Shape::Positional(vec![inner(), inner()]),
            2 => Shape::OneOf(vec![inner(), inner()]),
            3 => Shape::Map(inner().into()),
            _ => Shape::Dict(vec![inner(), inner(), inner()]),
        }
    }

    fn yaml(&self) -> String {
        let list = |shapes: &[Shape]| {
            shapes
                .iter()
                .map(Shape::yaml)
                .collect::<Vec<_>>()
                .join(", ")
        };
        match self {
            Shape::Leaf(case) => case.schema.into(),
            Shape::All(item) => format!("{{list: [{}], range: all, max_length: 3}}", item.yaml()),
            Shape::Positional(items) => format!("{{list: [{}]}}", list(items)),
            Shape::OneOf(shapes) => format!("{{one_of: [{}]}}", list(shapes)),
            Shape::Map(extra) => {
                format!("{{dict: {{}}, extra: {}, nullable: false}}", extra.yaml())
            }
            Shape::Dict(fields) => {
                let fields = fields
                    .iter()
                    .enumerate()
                    .map(|(index, shape)| format!("f{index}: {}", shape.yaml()));
                format!("{{dict: {{{}}}}}", fields.collect::<Vec<_>>().join(", "))
            }
        }
    }

    /// Mostly a value that fits.
    fn value(&self, random: &mut StdRng, strays: &[Bson]) -> Bson {
        if random.random_bool(0.06) {
            return strays.choose(random).unwrap().clone();
        }
        match self {
            Shape::Leaf(case) => match case
                .invalid
                .choose(random)
                .filter(|_| random.random_bool(0.12))
            {
                Some((text, _)) => value(text),
                None => value(case.valid.choose(random).unwrap()),
            },
            Shape::All(item) => (0..random.random_range(0..5))
                .map(|_| item.value(random, strays))
                .collect(),
            Shape::Positional(items) => items
                .iter()
                .map(|item| item.value(random, strays))
                .collect(),
            Shape::OneOf(shapes) => shapes.choose(random).unwrap().value(random, strays),
            Shape::Map(extra) => doc! { "x": extra.value(random, strays) }.into(),
            Shape::Dict(fields) => {
                let entry = |(index, shape): (usize, &Shape)| {
                    (format!("f{index}"), shape.value(random, strays))
                };
                fields
                    .iter()
                    .enumerate()
                    .map(entry)
                    .collect::<Document>()
                    .into()
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Tally {
    both_accept: usize,
    both_refuse: usize,
    /// Only the export accepts, for a reason that it names.
    let_through: usize,
    disagreements: Vec<String>,
}

impl Tally {
    pub fn add(
        &mut self,
        sample: &Sample,
        omitted: &[String],
        document: &Document,
        export_accepts: bool,
    ) {
        let ours = violations(&sample.schema, document);
        let is_named = |violation| omitted.iter().any(|line| explains(line, violation));
        match (ours.is_empty(), export_accepts) {
            (true, true) => self.both_accept += 1,
            (false, false) => self.both_refuse += 1,
            (false, true) if ours.iter().all(is_named) => self.let_through += 1,
            _ => self.disagreements.push(format!(
                "{} on {document}: [{ours}] {omitted:?}",
                sample.yaml
            )),
        }
    }

    pub fn conclude(self) {
        let shown = &self.disagreements[..self.disagreements.len().min(20)];
        assert!(
            shown.is_empty(),
            "{} disagreements:\n{}",
            self.disagreements.len(),
            shown.join("\n")
        );
        println!("{self:?}");
        assert!(
            self.both_accept > 4000 && self.both_refuse > 4000 && self.let_through < 1500,
            "{self:?}"
        );
    }
}

/// Whether a line of `omitted` is about this violation's place and kind.
fn explains(line: &str, violation: &Violation) -> bool {
    let Some((path, what)) = line.split_once(": ") else {
        return false;
    };
    let named: Vec<&str> = path
        .split('.')
        .filter(|part| part.parse::<usize>().is_err())
        .collect();
    let keys = violation.steps().iter().filter_map(|step| {
        if let Step::Key(key) = step {
            Some(key)
        } else {
            None
        }
    });
    let found: Vec<&str> = keys.flat_map(|key| key.split('.')).collect();
    let is_along = named
        .iter()
        .zip(&found)
        .all(|(named, found)| *named == "*" || named.trim_end_matches('\\') == *found);
    let words: &[&str] = match violation.code() {
        Code::OneOf => return is_along,
        // A wrapper that passes for a dict, and what lies below a recursion, can break anything.
        _ if what.contains("recursion") || what.contains("not a dict") => {
            return is_along && named.len() <= found.len();
        }
        Code::Type => &["not an integer", "converts exactly", "UUID"],
        Code::Min => &["min", "bounds"],
        Code::Max => &["max", "bounds"],
        Code::Geometry => &["coordinates"],
        Code::Reference => &["an id"],
        code => &[code.as_str()],
    };
    is_along && named.len() == found.len() && words.iter().any(|word| what.contains(word))
}
