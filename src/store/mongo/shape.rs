//! What kind of collection another program may have made under a name, and which kinds we can write.

use std::sync::{Mutex, PoisonError};

use super::command::object;
use super::indexes::name_of;
use super::server::{Reading, Server};
use crate::store::index::ID_INDEX;
use crate::value::{Builder, View};
use crate::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Shape {
    Absent,
    /// Clustered or not.
    Plain,
    View,
    /// Its documents cannot be changed one by one, and their ids are not unique.
    TimeSeries,
    /// It drops documents by itself, and allows no write in a transaction.
    Capped,
    /// Ids, unique values and the conditions of a commit would all be compared under its collation.
    Collated,
    /// Only a client that has the keys can write its fields.
    Encrypted,
}

impl Shape {
    pub async fn of(server: &Server, collection: &str) -> Result<Shape> {
        let command = Builder::doc()
            .with("listCollections", 1)
            .with("filter", object("name", collection));
        let read = |entry: View<'_>| Ok(Shape::in_entry(entry));
        match server.all(command.clone(), Reading::Catalog, read).await {
            Ok(mut found) => Ok(found.pop().unwrap_or(Shape::Absent)),
            // A role on single collections may not ask. If the fault is another, this meets it too.
            Err(_) => Shape::with_few_rights(server, collection, command).await,
        }
    }

    /// It cannot tell a capped or an encrypted collection from a plain one.
    async fn with_few_rights(server: &Server, collection: &str, listing: Builder) -> Result<Shape> {
        let names = listing
            .with("nameOnly", true)
            .with("authorizedCollections", true);
        let found = server.all(names, Reading::Catalog, |entry| Ok(Shape::in_entry(entry)));
        let shape = found.await?.pop().unwrap_or(Shape::Absent);
        if shape != Shape::Plain {
            return Ok(shape);
        }

        // The index on ids has the collection's collation.
        let indexes = Builder::doc().with("listIndexes", collection);
        let found = server.all(indexes, Reading::Catalog, |index| {
            Ok(name_of(index) == ID_INDEX && index.get("collation").is_some())
        });
        Ok(if found.await?.contains(&true) {
            Shape::Collated
        } else {
            Shape::Plain
        })
    }

    fn in_entry(entry: View<'_>) -> Shape {
        let options = entry.get("options").unwrap_or(View::EMPTY_DOC);
        let locale = options.get("collation").and_then(|it| it.get("locale"));
        let kind = entry.get("type").and_then(View::as_str);

        if kind == Some("timeseries") {
            Shape::TimeSeries
        } else if kind == Some("view") {
            Shape::View
        } else if options.get("capped").and_then(View::as_bool) == Some(true) {
            Shape::Capped
        } else if options.get("encryptedFields").is_some() {
            Shape::Encrypted
        } else if locale.is_some_and(|locale| locale.as_str() != Some("simple")) {
            Shape::Collated
        } else {
            Shape::Plain
        }
    }

    /// Why a collection of this shape cannot be written, as a part of a sentence.
    fn drawback(self) -> Option<&'static str> {
        match self {
            Shape::Absent | Shape::Plain => None,
            Shape::View => Some("is a view"),
            Shape::TimeSeries => Some("is a time series"),
            Shape::Capped => Some("is capped"),
            Shape::Collated => Some("has a default collation"),
            Shape::Encrypted => Some("has encrypted fields"),
        }
    }

    pub fn ensure_writable(self, collection: &str) -> Result<()> {
        let Some(drawback) = self.drawback() else {
            return Ok(());
        };
        Err(Error::Unsupported(format!(
            "the collection {collection} {drawback}, so it can be read but not written; `copy` moves it to an ordinary one"
        )))
    }

    /// For a collection of ours that another program has made first. Our keys there are bytes, which
    /// no collation touches.
    pub fn ensure_fit_for_history(self, collection: &str) -> Result<()> {
        match self.drawback() {
            Some(drawback) if self != Shape::Collated => Err(Error::Unsupported(format!(
                "the collection {collection} {drawback}, so it cannot hold history, and nothing can be written; rename it, or use another database"
            ))),
            _ => Ok(()),
        }
    }
}

/// The collections that were capped when we last looked.
#[derive(Default)]
pub(super) struct Capped(Mutex<foldhash::HashSet<String>>);

impl Capped {
    pub fn contains(&self, collection: &str) -> bool {
        let names = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        names.contains(collection)
    }

    pub fn note(&self, collection: &str, shape: Shape) {
        let mut names = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if shape == Shape::Capped {
            names.insert(collection.to_owned());
        } else {
            names.remove(collection);
        }
    }
}
