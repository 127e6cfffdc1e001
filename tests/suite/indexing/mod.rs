//! The indexes and collections that real databases have.

#[cfg(feature = "mongodb")]
mod collections;
mod duplicates;
mod families;
#[cfg(feature = "mongodb")]
mod foreign;
mod options;

use coconut::bson::Document;
use coconut::codec::{CodecError, Record};
use coconut::{Collection, Error};

use crate::support::TestResult;

/// Each index with its state, as `coconut indexes` lists them.
async fn listing(collection: &Collection) -> TestResult<Vec<String>> {
    let indexes = collection.indexes().await?.into_iter();
    let lines = indexes.map(|index| format!("{} {}", index.name, index.state));
    Ok(lines.collect())
}

/// Whether a unique index refuses the document. If none does, it is created.
async fn is_duplicate(collection: &Collection, fields: Document) -> TestResult<bool> {
    match collection.create(fields).await {
        Ok(_) => Ok(false),
        Err(Error::Duplicate { .. }) => Ok(true),
        Err(other) => Err(other.into()),
    }
}

fn records<const N: usize>(
    documents: [Document; N],
) -> impl Iterator<Item = Result<Record, CodecError>> {
    (1..)
        .zip(documents)
        .map(|(number, fields)| Record::new(number, &fields))
}

/// Asserts that a call failed with all of `words` in its message.
#[track_caller]
fn assert_refused<T>(outcome: coconut::Result<T>, words: &[&str]) {
    let message = outcome.map(drop).expect_err("it should fail").to_string();
    for word in words {
        assert!(message.contains(word), "no {word:?} in: {message}");
    }
}
