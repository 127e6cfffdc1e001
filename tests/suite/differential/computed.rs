//! Expressions and stages, drawn from a grammar so that most have arguments that the server accepts.

use std::fmt;

use coconut::bson::{Bson, Decimal128, Document, doc};
use coconut::{Database, Error};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::grammar::{Drawn, Grammar, ROOT};
use super::oracle::{Answer, Oracle};
use super::round::rows;
use super::tally::{Tally, first_difference};
use crate::support::TestResult;

const CASES_IN_A_ROUND: usize = 100;
/// Each line with an operator must be in one answered case out of so many.
const CASES_PER_ANSWER: u64 = 4_000;
/// How far apart the last digits of a logarithm, a power, an angle or a deviation may be.
const DECIMAL_SLACK: u128 = 500;
const DOUBLE_SLACK: u64 = 4;

pub const SCHEMAS: &str = "{main: any, other: any, edited: any}";
pub const INDEXED_SCHEMAS: &str = "{main: any, edited: any, other: {dict: {}, extra: any, indexes: [{keys: {k: 1}}, {keys: {ints: 1}}, {keys: {g: 1, i: -1}}]}}";

pub struct Trial<'a> {
    grammar: &'a Grammar,
    oracle: &'a Oracle,
    /// The numbers of the lines that must be answered.
    targets: Vec<usize>,
    /// Whether only the targets are asked about.
    is_focused: bool,
    /// For each line of the grammar, the cases with it that both sides answered alike.
    answered: Vec<u64>,
    pub tally: Tally,
}

impl<'a> Trial<'a> {
    pub fn new(grammar: &'a Grammar, oracle: &'a Oracle, focus: &str) -> Trial<'a> {
        let mut targets = Vec::new();
        for (number, line) in grammar.lines.iter().enumerate() {
            if line.needs_answers() && line.text.contains(focus) {
                targets.push(number);
            }
        }
        assert!(!targets.is_empty(), "no line has {focus}");

        Trial {
            grammar,
            oracle,
            targets,
            is_focused: !focus.is_empty(),
            answered: vec![0; grammar.lines.len()],
            tally: Tally::default(),
        }
    }

    pub async fn play(&mut self, db: &Database, seed: u64) -> TestResult {
        self.tally.seed = seed;
        let mut rng = StdRng::seed_from_u64(seed);
        let main = self.documents(if seed.is_multiple_of(3) { 9 } else { 4 }, &mut rng);
        self.fill(db, "main", &main).await?;
        self.fill(db, "other", &self.documents(6, &mut rng)).await?;

        // Every second case is aimed at a line, each in turn, so that the rare ones get their share.
        let aimed = CASES_IN_A_ROUND / 2;
        for turn in 0..aimed {
            let target = self.targets[(seed as usize * aimed + turn) % self.targets.len()];
            let drawn = self.grammar.draw_with(target, &mut rng);
            self.ask(db, &drawn, &main).await?;

            let drawn = if self.is_focused {
                self.grammar.draw_with(target, &mut rng)
            } else {
                self.grammar.draw(ROOT, &mut rng)
            };
            self.ask(db, &drawn, &main).await?;
        }
        Ok(())
    }

    fn documents(&self, count: i32, rng: &mut StdRng) -> Vec<Document> {
        let mut documents = Vec::new();
        for id in 0..count {
            let mut document = doc! { "_id": id };
            document.extend(self.grammar.draw("document", rng).document());
            documents.push(document);
        }
        documents
    }

    async fn fill(&self, db: &Database, name: &str, documents: &[Document]) -> TestResult {
        let collection = db.collection(name)?;
        collection.delete_many(doc! {}).await?;
        collection.create_many(documents.to_vec()).await?;
        Ok(self.oracle.fill(name, documents).await?)
    }

    async fn ask(&mut self, db: &Database, drawn: &Drawn, main: &[Document]) -> TestResult {
        let case = drawn.document();
        let (kind, (mut ours, mut theirs)) = if case.contains_key("pipeline") {
            ("pipeline", self.pipeline(db, &case).await?)
        } else if case.contains_key("update") {
            ("update", self.update(db, &case, &main[0]).await?)
        } else {
            ("filter", self.find(db, &case).await?)
        };

        if let (Ok(ours), Ok(theirs)) = (&mut ours, &mut theirs) {
            if case.contains_key("unordered") {
                ours.sort_by_cached_key(Document::to_string);
                theirs.sort_by_cached_key(Document::to_string);
            }
            if case.contains_key("approximate") {
                forgive_last_digits(ours, theirs);
            }
            if first_difference(ours, theirs).is_none() {
                for &line in &drawn.lines {
                    self.answered[line] += 1;
                }
            } else {
                show_input(ours, theirs, main, &drawn.text);
            }
        }
        self.tally.record(kind, &case, ours, theirs);
        Ok(())
    }

    async fn pipeline(&self, db: &Database, case: &Document) -> TestResult<Answers> {
        let stages = stages_of(case.get_array("pipeline")?);
        let ours = db
            .collection("main")?
            .aggregate_with(stages.clone(), part(case, "let"))
            .all()
            .await;
        let command = doc! { "aggregate": "main", "pipeline": stages, "let": part(case, "let"), "cursor": { "batchSize": 100_000 } };
        Ok((ours, self.oracle.rows(command).await))
    }

    async fn find(&self, db: &Database, case: &Document) -> TestResult<Answers> {
        let query = db
            .collection("main")?
            .find(part(case, "filter"))
            .let_vars(part(case, "let"));
        let ours = rows(
            query
                .project(part(case, "projection"))
                .sort(doc! { "_id": 1 }),
        )
        .await;
        let command = doc! { "find": "main", "filter": part(case, "filter"), "projection": part(case, "projection"), "let": part(case, "let"), "sort": { "_id": 1 } };
        Ok((ours, self.oracle.rows(command).await))
    }

    async fn update(
        &self,
        db: &Database,
        case: &Document,
        document: &Document,
    ) -> TestResult<Answers> {
        self.fill(db, "edited", std::slice::from_ref(document))
            .await?;
        let edited = db.collection("edited")?;
        let query = edited
            .find(part(case, "filter"))
            .let_vars(part(case, "let"));
        let action = match case.get_array("update") {
            Ok(stages) => query.update_by_pipeline(stages_of(stages)),
            Err(_) => query.update(part(case, "update")),
        };
        let upserts = case.contains_key("upsert");
        let action = if upserts { action.upsert() } else { action };
        let ours = match action.await {
            Ok(_) => rows(edited.all().sort(doc! { "_id": 1 })).await,
            // An expression that fails on a document has any of the server's codes for a bad query.
            Err(Error::Refused(why)) if case.get_array("update").is_ok() => Err(Error::Usage(why)),
            Err(error) => Err(error),
        };

        let statement =
            doc! { "q": part(case, "filter"), "u": case.get("update"), "upsert": upserts };
        let theirs = match self
            .oracle
            .command(doc! { "update": "edited", "updates": [statement], "let": part(case, "let") })
            .await
        {
            Ok(_) => {
                self.oracle
                    .rows(doc! { "find": "edited", "sort": { "_id": 1 } })
                    .await
            }
            Err(refusal) => Err(refusal),
        };
        Ok((ours, theirs))
    }

    /// The lines that fall below their floor, each with its count.
    pub fn rarely_answered(&self) -> Vec<String> {
        let floor = self.tally.cases() / CASES_PER_ANSWER;
        let mut rare = Vec::new();
        for &number in &self.targets {
            let line = &self.grammar.lines[number];
            let count = self.answered[number];
            if count < floor {
                rare.push(format!("{count} of {}: {}", line.section, line.text));
            }
        }
        rare
    }
}

impl fmt::Display for Trial<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = self.targets.iter().map(|&number| self.answered[number]);
        let least = counts.min().unwrap_or(0);
        let forms = self.targets.len();
        write!(
            f,
            "each of {forms} forms was answered at least {least} times"
        )
    }
}

type Answers = (coconut::Result<Vec<Document>>, Answer);

fn part(case: &Document, name: &str) -> Document {
    case.get_document(name).cloned().unwrap_or_default()
}

fn stages_of(list: &[Bson]) -> Vec<Document> {
    list.iter()
        .map(|stage| stage.as_document().unwrap().clone())
        .collect()
}

/// Prints the fields that the case names, of the document whose result differs.
fn show_input(ours: &[Document], theirs: &[Document], main: &[Document], case: &str) {
    let differing = ours
        .iter()
        .zip(theirs)
        .find(|(ours, theirs)| ours.to_vec().ok() != theirs.to_vec().ok());
    let id = differing.and_then(|(row, _)| row.get("_id"));
    if let Some(input) = main.iter().find(|document| document.get("_id") == id) {
        let named = input.iter().filter(|(key, _)| {
            case.contains(&format!("'${key}'")) || case.contains(&format!("'${key}."))
        });
        println!("on     {:?}", named.collect::<Vec<_>>());
    }
}

/// Takes the server's `v` where ours differs only in its last digits.
fn forgive_last_digits(ours: &mut [Document], theirs: &[Document]) {
    for (ours, theirs) in ours.iter_mut().zip(theirs) {
        let is_near = match (ours.get("v"), theirs.get("v")) {
            (Some(Bson::Double(ours)), Some(Bson::Double(theirs))) => {
                ours.to_bits().abs_diff(theirs.to_bits()) <= DOUBLE_SLACK
            }
            (Some(Bson::Decimal128(ours)), Some(Bson::Decimal128(theirs))) => {
                are_near(significant_digits(ours), significant_digits(theirs))
            }
            _ => false,
        };
        if is_near {
            ours.insert("v", theirs.get("v"));
        }
    }
}

/// All 34 digits of a decimal, and their power of ten. `None` unless it is finite.
fn significant_digits(number: &Decimal128) -> Option<(i128, i64)> {
    let text = number.to_string();
    let (mantissa, exponent) = text.split_once('E').unwrap_or((&text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: i128 = format!("{whole}{fraction}").parse().ok()?;
    if digits == 0 {
        return Some((0, 0));
    }

    let padding = 33 - digits.abs().ilog10();
    let exponent = exponent.parse::<i64>().ok()? - fraction.len() as i64 - i64::from(padding);
    Some((digits * 10_i128.pow(padding), exponent))
}

fn are_near(left: Option<(i128, i64)>, right: Option<(i128, i64)>) -> bool {
    let (Some((left, left_scale)), Some((right, right_scale))) = (left, right) else {
        return false;
    };
    // 0.999… and 1.000… have different powers of ten.
    let distance = match left_scale - right_scale {
        0 => left.abs_diff(right),
        1 => left.abs_diff(right / 10),
        -1 => right.abs_diff(left / 10),
        _ => return false,
    };
    distance <= DECIMAL_SLACK
}
