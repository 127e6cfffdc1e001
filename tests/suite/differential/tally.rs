//! Compares answers to the byte and refusals by their cause, and counts the outcomes.

use std::collections::BTreeMap;
use std::fmt;

use coconut::Error;
use coconut::bson::Document;

use super::oracle::{Answer, Refusal};

/// For each kind of case, the least percentage that both sides must answer. A generator that made
/// only invalid queries would otherwise find no difference, and prove nothing.
const FLOORS: [(&str, u64); 6] = [
    ("count", 85),
    ("filter", 85),
    ("pipeline", 80),
    ("projection", 70),
    ("sort", 80),
    ("update", 40),
];

// The server's error codes.
const INTERNAL_ERROR: i32 = 1;
const BAD_VALUE: i32 = 2;
const UNAUTHORIZED: i32 = 13;
const TYPE_MISMATCH: i32 = 14;
const PATH_NOT_VIABLE: i32 = 28;
const CONFLICTING_UPDATES: i32 = 40;
const TIME_EXPIRED: i32 = 50;
const INVALID_ID: i32 = 53;
const IMMUTABLE_FIELD: i32 = 66;
const SHUTTING_DOWN: i32 = 91;
const DUPLICATE_KEY: i32 = 11000;
const INTERRUPTED: i32 = 11601;

/// Whether both sides blame the same thing. An operator that we lack, or a store that failed, is no
/// verdict on the case, and agrees with nothing.
fn have_the_same_cause(ours: &Error, theirs: &Refusal) -> bool {
    match ours.root_cause() {
        // The server has hundreds of codes for a bad query, so it is the others that are listed.
        Error::Usage(_) => !matches!(
            theirs.code,
            INTERNAL_ERROR
                | UNAUTHORIZED
                | TIME_EXPIRED
                | SHUTTING_DOWN
                | DUPLICATE_KEY
                | INTERRUPTED
        ),
        // The update is well formed, but does not fit the document that it met.
        Error::Refused(_) => matches!(
            theirs.code,
            BAD_VALUE | TYPE_MISMATCH | PATH_NOT_VIABLE | CONFLICTING_UPDATES | IMMUTABLE_FIELD
        ),
        // These types take any fields, so only an `_id` can be invalid.
        Error::Invalid { .. } => matches!(theirs.code, INVALID_ID | IMMUTABLE_FIELD),
        Error::Duplicate { .. } => theirs.code == DUPLICATE_KEY,
        _ => false,
    }
}

#[derive(Debug, PartialEq)]
enum Outcome {
    SameAnswer,
    SameRefusal,
    /// With what each side said.
    Different(String),
}

fn compare(ours: coconut::Result<Vec<Document>>, theirs: Answer) -> Outcome {
    match (ours, theirs) {
        (Ok(ours), Ok(theirs)) => {
            first_difference(&ours, &theirs).map_or(Outcome::SameAnswer, Outcome::Different)
        }
        (Err(ours), Err(theirs)) if have_the_same_cause(&ours, &theirs) => Outcome::SameRefusal,
        (ours, theirs) => Outcome::Different(format!(
            "ours   {:?}\nserver {:?}",
            ours.map(|rows| rows.len()),
            theirs.map(|rows| rows.len())
        )),
    }
}

pub fn first_difference(ours: &[Document], theirs: &[Document]) -> Option<String> {
    let place = (0..ours.len().max(theirs.len()))
        .find(|&place| bytes(ours.get(place)) != bytes(theirs.get(place)))?;
    Some(format!(
        "ours   {}\nserver {}",
        show(ours.get(place)),
        show(theirs.get(place))
    ))
}

fn bytes(row: Option<&Document>) -> Option<Vec<u8>> {
    row.map(|row| row.to_vec().unwrap())
}

fn show(row: Option<&Document>) -> String {
    row.map_or("nothing".into(), Document::to_string)
}

#[derive(Default)]
struct Counts {
    same: u64,
    both_refuse: u64,
    different: u64,
}

impl Counts {
    fn cases(&self) -> u64 {
        self.same + self.both_refuse + self.different
    }
}

#[derive(Default)]
pub struct Tally {
    /// Of the round in play, so that a difference can be had again.
    pub seed: u64,
    kinds: BTreeMap<&'static str, Counts>,
}

impl Tally {
    pub fn record(
        &mut self,
        kind: &'static str,
        case: &Document,
        ours: coconut::Result<Vec<Document>>,
        theirs: Answer,
    ) {
        let counts = self.kinds.entry(kind).or_default();
        match compare(ours, theirs) {
            Outcome::SameAnswer => counts.same += 1,
            Outcome::SameRefusal => counts.both_refuse += 1,
            Outcome::Different(difference) => {
                counts.different += 1;
                println!("seed {}, {kind}: {case}\n{difference}\n", self.seed);
            }
        }
    }

    pub fn cases(&self) -> u64 {
        self.kinds.values().map(Counts::cases).sum()
    }

    pub fn answers(&self) -> u64 {
        self.kinds.values().map(|counts| counts.same).sum()
    }

    pub fn differences(&self) -> u64 {
        self.kinds.values().map(|counts| counts.different).sum()
    }

    /// The kinds of case that fall below their floor of real answers, or were never asked.
    pub fn rarely_answered(&self) -> Vec<&'static str> {
        let mut kinds = Vec::new();
        for (kind, floor) in FLOORS {
            let counts = self.kinds.get(kind);
            if counts.is_none_or(|counts| counts.same * 100 < counts.cases() * floor) {
                kinds.push(kind);
            }
        }
        kinds
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, counts) in &self.kinds {
            writeln!(
                f,
                "{kind}: {} the same, {} refused by both, {} different",
                counts.same, counts.both_refuse, counts.different
            )?;
        }
        write!(f, "{} cases in all", self.cases())
    }
}

fn refusal(code: i32) -> Answer {
    Err(Refusal {
        code,
        message: "no".into(),
    })
}

#[test]
fn two_refusals_agree_only_on_the_same_cause() {
    let usage = Error::Usage("no".into());
    let unsupported = Error::Unsupported("no".into());

    assert_eq!(
        compare(Err(usage.clone()), refusal(BAD_VALUE)),
        Outcome::SameRefusal
    );
    for (ours, code) in [
        (usage.clone(), DUPLICATE_KEY),
        (usage, INTERNAL_ERROR),
        (Error::Refused("no".into()), INVALID_ID),
        (unsupported.clone(), BAD_VALUE),
        (unsupported, INTERNAL_ERROR),
    ] {
        let outcome = compare(Err(ours), refusal(code));
        assert!(matches!(outcome, Outcome::Different(_)), "{code}");
    }
}

#[test]
fn refusals_alone_do_not_pass() {
    let mut tally = Tally::default();
    let case = Document::new();
    tally.record("filter", &case, Ok(Vec::new()), Ok(Vec::new()));
    let refused = Err(Error::Usage("no".into()));
    tally.record("update", &case, refused, refusal(BAD_VALUE));

    assert_eq!(tally.differences(), 0);
    assert_eq!(
        tally.rarely_answered(),
        ["count", "pipeline", "projection", "sort", "update"]
    );
}
