//! Choosing one collection of what `mongodump` wrote, and finding its file in a folder.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::{ReadOptions, Result};
use crate::codec::note::listed;
use crate::codec::{CodecError, Note};

/// A collection in a dump.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Namespace {
    pub database: String,
    pub collection: String,
}

impl Namespace {
    /// The server's own records come along in a dump of everything.
    fn is_the_servers(&self) -> bool {
        self.collection.starts_with("system.")
            || self.collection == "oplog" && self.database.is_empty()
    }

    /// As `people` or `People` is for the type `People`, and `orders` for `Order`.
    fn suits(&self, type_name: &str) -> bool {
        let collection = self.collection.to_lowercase();
        let ending = collection.strip_prefix(&type_name.to_lowercase());
        matches!(ending, Some("" | "s" | "es"))
    }
}

impl std::fmt::Display for Namespace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.database.as_str() {
            "" => f.write_str(&self.collection),
            database => write!(f, "{database}.{}", self.collection),
        }
    }
}

/// The position in `all` of the collection to read.
pub(super) fn choose(
    all: &[Namespace],
    options: &ReadOptions,
    notes: &mut Vec<Note>,
) -> Result<usize> {
    let those = |is_wanted: &dyn Fn(&Namespace) -> bool| -> Vec<usize> {
        (0..all.len()).filter(|&at| is_wanted(&all[at])).collect()
    };
    let names = |positions: &[usize]| listed(positions.iter().map(|&at| &all[at]));
    let users = those(&|one| !one.is_the_servers());
    if all.is_empty() {
        return Err(CodecError::new(
            "found no collection that mongodump wrote; name a file, or a folder with .bson files",
        ));
    }

    let mut candidates = match &options.collection {
        Some(name) => those(&|one| one.collection == *name || one.to_string() == *name),
        None => users.clone(),
    };
    if candidates.len() > 1 && options.collection.is_none() {
        let suiting = options
            .type_names
            .iter()
            .map(|name| those(&|one| one.suits(name)));
        candidates = suiting
            .into_iter()
            .find(|found| !found.is_empty())
            .unwrap_or(candidates);
    }

    let chosen = match (&candidates[..], &options.collection) {
        (&[chosen], _) => chosen,
        ([], Some(name)) => {
            let message = format!(
                "the dump has no collection {name:?}; --collection takes {}",
                listed(all)
            );
            return Err(CodecError::new(message));
        }
        _ => {
            let choice = if candidates.is_empty() {
                listed(all)
            } else {
                names(&candidates)
            };
            return Err(CodecError::new(format!(
                "the dump has {choice}; name one with --collection"
            )));
        }
    };
    if all[chosen].collection.starts_with("system.buckets.") {
        return Err(CodecError::new(
            "the dump holds a time series in the server's own packing; export it with mongoexport",
        ));
    }

    let others: Vec<usize> = users.into_iter().filter(|&at| at != chosen).collect();
    if options.collection.is_none() && !others.is_empty() {
        notes.push(Note::new(format!(
            "read the collection {}, and not {}; --collection names another",
            all[chosen],
            names(&others)
        )));
    }
    Ok(chosen)
}

/// The file to read in the folder of a whole dump, or of one database in it.
pub(super) fn file_in(
    folder: &Path,
    options: &ReadOptions,
    notes: &mut Vec<Note>,
) -> Result<PathBuf> {
    let mut files = Vec::new();
    for entry in sorted_entries(folder)? {
        if entry.is_dir() {
            files.extend(sorted_entries(&entry)?);
        } else {
            files.push(entry);
        }
    }

    let (namespaces, mut files): (Vec<Namespace>, Vec<PathBuf>) = files
        .into_iter()
        .filter_map(|file| Some((namespace_of(&file, folder)?, file)))
        .unzip();
    Ok(files.swap_remove(choose(&namespaces, options, notes)?))
}

fn sorted_entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut entries = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if !entry.file_name().as_encoded_bytes().starts_with(b".") {
            entries.push(entry.path());
        }
    }
    entries.sort();
    Ok(entries)
}

fn namespace_of(file: &Path, folder: &Path) -> Option<Namespace> {
    let name = file.file_name()?.to_str()?;
    let stem = name
        .strip_suffix(".gz")
        .unwrap_or(name)
        .strip_suffix(".bson")?;
    let parent = file.parent()?;
    let is_oplog = stem == "oplog" && parent == folder;
    let database = parent.file_name().filter(|_| !is_oplog).unwrap_or_default();

    // A character that a file's name cannot hold is escaped as in a URL's query.
    let query = format!("name={stem}");
    let (_, collection) = url::form_urlencoded::parse(query.as_bytes()).next()?;
    Some(Namespace {
        database: database.to_string_lossy().into(),
        collection: collection.into(),
    })
}
