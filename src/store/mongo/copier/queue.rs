//! The documents that wait for the copier.

use std::sync::Arc;

use indexmap::IndexMap;

use crate::revision::{Head, Token};
use crate::store::PendingRevision;
use crate::value::{Key, Value, View, key_of};

/// One document whose pending revisions are to be copied.
pub(super) struct Job {
    pub id: Value,
    pub knowledge: Knowledge,
}

pub(super) enum Knowledge {
    /// We wrote this head and this list, so they can be copied from memory.
    Written(Head, Vec<Arc<PendingRevision>>),
    /// The document must be read back first.
    Unknown,
}

impl Job {
    fn incarnation(&self) -> Option<Token> {
        match &self.knowledge {
            Knowledge::Written(head, _) => Some(head.incarnation),
            Knowledge::Unknown => None,
        }
    }

    /// Whether doing this job leaves nothing for `other`, which is for the same document.
    fn covers(&self, other: &Job) -> bool {
        match (&self.knowledge, &other.knowledge) {
            (Knowledge::Unknown, _) => true,
            (Knowledge::Written(..), Knowledge::Unknown) => false,
            // A later write has kept in its list whatever of the earlier one had no copy.
            (Knowledge::Written(ours, _), Knowledge::Written(theirs, _)) => {
                ours.token >= theirs.token
            }
        }
    }
}

/// A collection's jobs, one for each document, by the key of its id.
pub(super) type Jobs = IndexMap<Key, Job>;

#[derive(Default)]
pub(super) struct Queue {
    by_collection: IndexMap<Arc<str>, Jobs>,
    /// The size of the revisions that were written since the queue was last taken.
    pub bytes: usize,
    /// A task is running, and will not end without looking here again.
    pub has_task: bool,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.by_collection.is_empty()
    }

    pub fn holds(&self, collection: &str, id: View<'_>) -> bool {
        self.by_collection
            .get(collection)
            .is_some_and(|jobs| jobs.contains_key(&key_of(id)))
    }

    pub fn add(&mut self, collection: &Arc<str>, job: Job) {
        let jobs = self.by_collection.entry(collection.clone()).or_default();
        let mut key = key_of(job.id.view());
        // Another program has deleted the document that the waiting job is for. That job has the
        // only copy of its revisions, so the id's new life gets a place of its own.
        if let Some(incarnation) = job.incarnation()
            && let Some(waiting) = jobs.get(&key).and_then(Job::incarnation)
            && waiting != incarnation
        {
            key.extend(incarnation.bytes());
        }

        let is_covered = jobs.get(&key).is_some_and(|waiting| waiting.covers(&job));
        if !is_covered {
            jobs.insert(key, job);
        }
    }

    pub fn take(&mut self) -> IndexMap<Arc<str>, Jobs> {
        self.bytes = 0;
        std::mem::take(&mut self.by_collection)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(version: u8) -> Knowledge {
        let head = Head {
            version: version.into(),
            token: Token::from_bytes([version; 12]),
            incarnation: Token::from_bytes([1; 12]),
            date: 0,
            schema: 1,
            fingerprint: 0,
            base: 1,
            weight: 0,
            withheld: None,
        };
        Knowledge::Written(head, Vec::new())
    }

    /// What is left of these jobs for one document.
    fn remaining(jobs: impl IntoIterator<Item = Knowledge>) -> Knowledge {
        let mut queue = Queue::default();
        for knowledge in jobs {
            let id = Value::from(7);
            queue.add(&"people".into(), Job { id, knowledge });
        }

        let (_, mut jobs) = queue.take().pop().unwrap();
        assert_eq!(jobs.len(), 1);
        jobs.pop().unwrap().1.knowledge
    }

    #[test]
    fn the_newest_write_stays_in_whatever_order_they_come() {
        let kept = remaining([written(2), written(3), written(1)]);
        assert!(matches!(kept, Knowledge::Written(head, _) if head.version == 3));
    }

    #[test]
    fn reading_back_covers_any_write() {
        let kept = remaining([written(2), Knowledge::Unknown, written(3)]);
        assert!(matches!(kept, Knowledge::Unknown));
    }
}
