//! Expressions, wherever they are taken, and pipelines of many stages. The differential test holds
//! each operator to a server; these show that they reach users, with schemas and with history.

mod expressions;
mod limits;
mod past;
mod reports;
mod updates;

use coconut::bson::{Bson, Document};
use coconut::codec::{Codec, JsonSyntax};
use coconut::{Collection, Error};

use crate::support::TestResult;

fn json(text: &str) -> Bson {
    let parsed = Codec::default().parse_json(text, JsonSyntax::Lenient);
    parsed.unwrap_or_else(|error| panic!("{error} in {text}"))
}

/// A document in the shell's syntax.
fn one(text: &str) -> Document {
    json(text).as_document().unwrap().clone()
}

/// A list of them.
fn many(text: &str) -> Vec<Document> {
    let list = json(text);
    let items = list.as_array().unwrap().iter();
    items
        .map(|item| item.as_document().unwrap().clone())
        .collect()
}

async fn assert_gives(collection: &Collection, pipeline: &str, expected: &str) -> TestResult {
    let results = collection.aggregate(many(pipeline)).all().await?;
    assert_eq!(results, many(expected), "{pipeline}");
    Ok(())
}

/// Asserts a failure whose message has the text, and gives its root cause.
#[track_caller]
fn failure<T>(outcome: coconut::Result<T>, text: &str) -> Error {
    let Err(error) = outcome else {
        panic!("expected a failure with {text:?}");
    };
    assert!(error.to_string().contains(text), "{error:?}");
    error.root_cause().clone()
}
