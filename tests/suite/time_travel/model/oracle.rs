//! History the plain way: every version of a document, whole.

use std::collections::BTreeSet;

use coconut::OperationId;
use coconut::bson::{Bson, Document};

/// Stands where a value was redacted. The generator never makes it.
const ERASED: Bson = Bson::MaxKey;

pub struct Version {
    pub number: u64,
    pub date: i64,
    /// `None` where it cannot be undone.
    pub operation: Option<OperationId>,
    /// `None` while the document is deleted.
    pub fields: Option<Document>,
}

#[derive(Default)]
pub struct Oracle {
    /// Oldest first, without those that were pruned.
    pub versions: Vec<Version>,
}

impl Oracle {
    pub fn newest(&self) -> &Version {
        self.versions.last().unwrap()
    }

    pub fn live(&self) -> Option<Document> {
        self.versions.last()?.fields.clone()
    }

    pub fn push(&mut self, date: i64, operation: Option<OperationId>, fields: Option<Document>) {
        let number = self.versions.last().map_or(1, |last| last.number + 1);
        self.versions.push(Version {
            number,
            date,
            operation,
            fields,
        });
    }

    /// Adds a version, unless nothing changes.
    pub fn save(&mut self, date: i64, operation: Option<OperationId>, fields: Option<Document>) {
        if fields != self.live() {
            self.push(date, operation, fields);
        }
    }

    pub fn redact(&mut self, date: i64, path: &[&str]) {
        for fields in self
            .versions
            .iter_mut()
            .filter_map(|version| version.fields.as_mut())
        {
            erase(fields, path);
        }
        self.push(date, None, self.live().map(|fields| visible(&fields, None)));
    }

    /// Every path that any version has.
    pub fn paths(&self) -> BTreeSet<Vec<String>> {
        fn collect(value: &Bson, path: Vec<String>, found: &mut BTreeSet<Vec<String>>) {
            let children: Vec<(String, &Bson)> = match value {
                Bson::Document(fields) => fields
                    .iter()
                    .map(|(key, child)| (key.clone(), child))
                    .collect(),
                Bson::Array(items) => (0..)
                    .map(|index: u32| index.to_string())
                    .zip(items)
                    .collect(),
                _ => Vec::new(),
            };
            for (part, child) in children {
                collect(child, [path.clone(), vec![part]].concat(), found);
            }
            found.insert(path);
        }
        let mut found = BTreeSet::new();
        for fields in self
            .versions
            .iter()
            .filter_map(|version| version.fields.clone())
        {
            collect(&fields.into(), Vec::new(), &mut found);
        }
        found
    }

    /// The versions that changed the value at `path`, oldest first, with what can be seen of it.
    pub fn history(&self, path: &[String]) -> Vec<(u64, Option<Bson>)> {
        let (mut entries, mut last) = (Vec::new(), None);
        for version in &self.versions {
            let value = version
                .fields
                .clone()
                .and_then(|fields| read(&fields.into(), path));
            if value != last {
                entries.push((
                    version.number,
                    value.as_ref().and_then(|value| visible_value(value, None)),
                ));
            }
            last = value;
        }
        entries
    }
}

fn read(value: &Bson, path: &[String]) -> Option<Bson> {
    match (value, path) {
        (_, []) | (&ERASED, _) => Some(value.clone()),
        (Bson::Document(fields), [key, rest @ ..]) => read(fields.get(key)?, rest),
        (Bson::Array(items), [index, rest @ ..]) => {
            read(items.get(index.parse::<usize>().ok()?)?, rest)
        }
        _ => None,
    }
}

fn erase(fields: &mut Document, path: &[&str]) {
    fn inside(value: &mut Bson, path: &[&str]) {
        match value {
            _ if path.is_empty() => *value = ERASED,
            Bson::Document(fields) => erase(fields, path),
            Bson::Array(items) => items.iter_mut().for_each(|item| inside(item, path)),
            _ => {}
        }
    }
    if let Some(value) = fields.get_mut(path[0]) {
        inside(value, &path[1..]);
    }
}

pub fn is_partly_erased(value: &Bson) -> bool {
    visible_value(value, None).as_ref() != Some(value)
}

/// `fields` with each erased key as it is `now`, or left out.
pub fn visible(fields: &Document, now: Option<&Document>) -> Document {
    let shown = |(key, value): (&String, &Bson)| {
        Some((
            key.clone(),
            visible_value(value, now.and_then(|now| now.get(key)))?,
        ))
    };
    fields.iter().filter_map(shown).collect()
}

fn visible_value(value: &Bson, now: Option<&Bson>) -> Option<Bson> {
    match value {
        &ERASED => now.cloned(),
        Bson::Document(fields) => Some(visible(fields, now.and_then(Bson::as_document)).into()),
        Bson::Array(items) => Some(
            items
                .iter()
                .filter_map(|item| visible_value(item, None))
                .collect(),
        ),
        _ => Some(value.clone()),
    }
}
