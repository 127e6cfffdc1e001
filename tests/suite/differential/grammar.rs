//! Draws documents and queries from `grammar.txt`, which says how it is written.

use std::collections::{BTreeMap, VecDeque};

use coconut::bson::Document;
use coconut::codec::{Codec, JsonSyntax};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

/// It is read when the test runs, so that a new line needs no new build.
const FILE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/suite/differential/grammar.txt"
);
/// The version of the server whose answers we give where versions differ.
const FOLLOWED: (i32, i32) = (8, 0);
/// The section of whole cases.
pub const ROOT: &str = "case";
const NOTHING: char = '~';

pub struct Line {
    pub section: String,
    pub text: String,
    weight: u32,
}

impl Line {
    /// Whether it has an operator or a stage, and is meant to be answered.
    pub fn needs_answers(&self) -> bool {
        let has_operator = self.text.split('$').skip(1).any(|rest| {
            rest.trim_start_matches(|next: char| next.is_ascii_alphanumeric())
                .starts_with(':')
        });
        has_operator && !self.section.starts_with("odd")
    }
}

pub struct Grammar {
    pub lines: Vec<Line>,
    /// The numbers of each section's lines.
    sections: BTreeMap<String, Vec<usize>>,
    /// For each section, the shortest chain of lines that leads to it from the root.
    routes: BTreeMap<String, Vec<usize>>,
}

#[derive(Default)]
pub struct Drawn {
    pub text: String,
    /// The lines that made it, by number.
    pub lines: Vec<usize>,
}

impl Drawn {
    pub fn document(&self) -> Document {
        let parsed = Codec::default().parse_json(&self.text, JsonSyntax::Lenient);
        parsed
            .unwrap_or_else(|error| panic!("{error} in {}", self.text))
            .as_document()
            .unwrap()
            .clone()
    }
}

impl Grammar {
    pub fn read(version: (i32, i32)) -> Grammar {
        let mut grammar = Grammar {
            lines: Vec::new(),
            sections: BTreeMap::new(),
            routes: BTreeMap::new(),
        };
        let mut section = "";
        let source = std::fs::read_to_string(FILE).unwrap();
        for line in source
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            if let Some(name) = line.strip_prefix("== ") {
                section = name;
            } else if let Some(line) = for_version(line, version) {
                let (weight, texts) = line.split_once(' ').unwrap();
                for text in texts.split(" | ") {
                    grammar.add(section, weight.parse().expect(line), text);
                }
            }
        }
        grammar.find_routes();
        grammar
    }

    fn find_routes(&mut self) {
        let mut queue = VecDeque::from([(ROOT, Vec::new())]);
        while let Some((section, route)) = queue.pop_front() {
            if self.routes.contains_key(section) || section.starts_with("odd") {
                continue;
            }
            for &number in &self.sections[section] {
                for piece in self.lines[number].text.split('<').skip(1) {
                    let (inner, _) = piece.split_once('>').unwrap();
                    queue.push_back((inner, [&route[..], &[number]].concat()));
                }
            }
            self.routes.insert(section.to_owned(), route);
        }
    }

    fn add(&mut self, section: &str, weight: u32, text: &str) {
        self.sections
            .entry(section.into())
            .or_default()
            .push(self.lines.len());
        self.lines.push(Line {
            section: section.into(),
            text: text.replace(NOTHING, ""),
            weight,
        });
    }

    pub fn draw(&self, section: &str, rng: &mut StdRng) -> Drawn {
        let mut drawn = Drawn::default();
        self.expand(section, &mut &[][..], rng, &mut drawn);
        drawn
    }

    /// A case that has the line of this number.
    pub fn draw_with(&self, target: usize, rng: &mut StdRng) -> Drawn {
        let route = [&self.routes[&self.lines[target].section][..], &[target]].concat();
        let mut drawn = Drawn::default();
        self.expand(ROOT, &mut &route[..], rng, &mut drawn);
        drawn
    }

    /// Takes the first line of the `route` if that is of this section, and otherwise draws one.
    fn expand(&self, section: &str, route: &mut &[usize], rng: &mut StdRng, drawn: &mut Drawn) {
        let choices = &self.sections[section];
        let mut onward: &[usize] = &[];
        let number = match **route {
            [next, ..] if choices.contains(&next) => {
                onward = &std::mem::take(route)[1..];
                next
            }
            _ => *choices
                .choose_weighted(rng, |&number| self.lines[number].weight)
                .unwrap(),
        };
        drawn.lines.push(number);

        let mut rest = &*self.lines[number].text;
        while let Some((before, after)) = rest.split_once('<') {
            let (inner, after) = after.split_once('>').unwrap();
            drawn.text.push_str(before);
            self.expand(inner, &mut onward, rng, drawn);
            rest = after;
        }
        drawn.text.push_str(rest);
    }
}

/// A line without its mark, or `None` if the mark excludes this version of the server.
fn for_version(line: &str, version: (i32, i32)) -> Option<&str> {
    match line.strip_prefix("8.0+ ") {
        Some(rest) => (version >= FOLLOWED).then_some(rest),
        None => Some(line),
    }
}

/// With a unit test that the manual lacks no operator, this gives each of them a floor.
#[test]
fn each_operator_of_the_manual_must_be_answered() {
    let manual = include_str!("../../../docs/queries.md");
    let (_, tables) = manual.split_once("## Stages and expressions").unwrap();
    let (tables, _) = tables.split_once("\n## ").unwrap();
    let grammar = Grammar::read(FOLLOWED);

    let mut count = 0;
    for row in tables.lines().filter(|line| line.starts_with('|')) {
        let words = row.split([' ', '`']);
        for name in words.filter(|word| word.starts_with('$') && !word.starts_with("$$")) {
            let call = format!("{name}:");
            let mut lines = grammar.lines.iter();
            assert!(
                lines.any(|line| line.needs_answers() && line.text.contains(&call)),
                "{name}"
            );
            count += 1;
        }
    }
    assert!(count > 200, "{count}");
}
