//! What writers were told, in a file that outlives them.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::support::TestResult;

/// Names one call. The call writes it into each document that it changes, and as its message.
pub type Stamp = String;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Call {
    pub stamp: Stamp,
    /// The type and id of each document that it is to write.
    pub documents: Vec<(String, String)>,
    /// It must write all of them or none.
    pub is_atomic: bool,
    pub schema_version: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Acknowledged,
    /// It failed, and said that it had written exactly this many documents.
    Failed(u64),
    /// It said that its outcome is unknown, or it never returned.
    Unknown,
}

#[derive(Serialize, Deserialize)]
enum Line {
    Began(Call),
    Ended(Stamp, Answer),
}

#[derive(Clone)]
pub struct Journal {
    pub path: PathBuf,
    file: Arc<File>,
}

impl Journal {
    pub fn at(path: &Path) -> TestResult<Journal> {
        let file = OpenOptions::new().create(true).append(true).open(path)?;
        Ok(Journal {
            path: path.into(),
            file: Arc::new(file),
        })
    }

    /// A line starts with its break, so one that a kill cuts short does not spoil the next.
    fn append(&self, line: &Line) {
        (&*self.file)
            .write_all(format!("\n{}", serde_json::to_string(line).unwrap()).as_bytes())
            .unwrap();
    }

    pub fn began(&self, call: &Call) {
        self.append(&Line::Began(call.clone()));
    }

    pub fn ended(&self, call: &Call, answer: Answer) {
        self.append(&Line::Ended(call.stamp.clone(), answer));
    }

    pub fn calls(&self) -> TestResult<BTreeMap<Stamp, (Call, Answer)>> {
        let mut calls = BTreeMap::new();
        for line in std::fs::read_to_string(&self.path)?
            .lines()
            .flat_map(serde_json::from_str)
        {
            match line {
                Line::Began(call) => {
                    drop(calls.insert(call.stamp.clone(), (call, Answer::Unknown)))
                }
                Line::Ended(stamp, answer) => {
                    calls.get_mut(&stamp).ok_or("a call never began")?.1 = answer
                }
            }
        }
        Ok(calls)
    }

    /// A journal at `path` of the same calls, in which only those among `settled` have ended.
    #[cfg(feature = "mongodb")]
    pub fn with_only_ended(
        &self,
        settled: &BTreeMap<Stamp, (Call, Answer)>,
        path: &Path,
    ) -> TestResult<Journal> {
        let copy = Journal::at(path)?;
        for (stamp, (call, _)) in self.calls()? {
            copy.began(&call);
            if let Some((_, answer)) = settled.get(&stamp) {
                copy.ended(&call, answer.clone());
            }
        }
        Ok(copy)
    }

    /// The newest that any writer has used.
    pub fn schema_version(&self) -> TestResult<u32> {
        Ok(self
            .calls()?
            .values()
            .map(|(call, _)| call.schema_version)
            .max()
            .unwrap_or(1))
    }
}
