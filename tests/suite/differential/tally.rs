//! Compares answers to the byte, and counts the outcomes.

use std::collections::BTreeMap;
use std::fmt;

use coconut::Error;
use coconut::bson::Document;

use super::oracle::Answer;

#[derive(Default)]
struct Counts {
    same: u64,
    both_refuse: u64,
    different: u64,
}

#[derive(Default)]
pub struct Tally {
    /// Of the round in play, so that a difference can be had again.
    pub seed: u64,
    kinds: BTreeMap<&'static str, Counts>,
}

impl Tally {
    pub fn cases(&self) -> u64 {
        self.kinds
            .values()
            .map(|counts| counts.same + counts.both_refuse + counts.different)
            .sum()
    }

    pub fn differences(&self) -> u64 {
        self.kinds.values().map(|counts| counts.different).sum()
    }

    pub fn record(
        &mut self,
        kind: &'static str,
        case: &Document,
        ours: coconut::Result<Vec<Document>>,
        theirs: Answer,
    ) {
        let counts = self.kinds.entry(kind).or_default();
        let difference = match (ours, theirs) {
            (Err(error), Err(_))
                if !matches!(
                    error.root_cause(),
                    Error::Corrupt { .. } | Error::UnknownOutcome { .. }
                ) =>
            {
                counts.both_refuse += 1;
                return;
            }
            (Ok(ours), Ok(theirs)) => first_difference(&ours, &theirs),
            (ours, theirs) => Some(format!(
                "ours   {:?}\nserver {:?}",
                ours.map(|rows| rows.len()),
                theirs.map(|rows| rows.len())
            )),
        };
        match difference {
            None => counts.same += 1,
            Some(difference) => {
                counts.different += 1;
                println!("seed {}, {kind}: {case}\n{difference}\n", self.seed);
            }
        }
    }
}

pub fn first_difference(ours: &[Document], theirs: &[Document]) -> Option<String> {
    let bytes = |row: Option<&Document>| row.map(|row| row.to_vec().unwrap());
    let show = |row: Option<&Document>| row.map_or("nothing".into(), Document::to_string);
    let place = (0..ours.len().max(theirs.len()))
        .find(|&at| bytes(ours.get(at)) != bytes(theirs.get(at)))?;
    Some(format!(
        "ours   {}\nserver {}",
        show(ours.get(place)),
        show(theirs.get(place))
    ))
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (
            kind,
            Counts {
                same,
                both_refuse,
                different,
            },
        ) in &self.kinds
        {
            writeln!(
                f,
                "{kind}: {same} the same, {both_refuse} refused by both, {different} different"
            )?;
        }
        write!(f, "{} cases in all", self.cases())
    }
}
