//! What it means that the server refused one statement of a commit.

use bson::{Bson, Document};

use crate::Error;
use crate::store::mongo::server::{Refusal, Server, codes};
use crate::store::{Outcome, Target};
use crate::value::Path;

/// `error` is an item of `writeErrors`.
pub(super) fn outcome(
    server: &Server,
    target: &Target,
    error: &Document,
    is_in_transaction: bool,
) -> Outcome {
    let refusal = Refusal::from_reply(error);
    let collection = &target.name;

    if shows_staleness(&refusal, error) {
        // Any write error has aborted a transaction, so it has to start again.
        if is_in_transaction {
            return Outcome::Failed(Error::transient(refusal.message));
        }
        return Outcome::Stale;
    }

    match refusal.code {
        Some(codes::DUPLICATE_KEY) if clashes_on_nulls(error) => {
            let index = index_named_in(&refusal.message).unwrap_or("?");
            Outcome::Failed(Error::Refused(format!(
                "the unique index `{index}` of {collection} counts absent values, so it refuses a second deleted document or a second without the field; declare the field `index: unique`, and `indexes --apply` replaces it"
            )))
        }
        Some(codes::DUPLICATE_KEY) => Outcome::Duplicate(index_paths(error)),
        Some(
            codes::DOCUMENT_VALIDATION_FAILURE
            | codes::CANNOT_INDEX_PARALLEL_ARRAYS
            | codes::CANNOT_EXTRACT_GEO_KEYS,
        ) => Outcome::Failed(Error::Refused(format!(
            "{collection} refuses the document: {}",
            refusal.message
        ))),
        _ => Outcome::Failed(server.explain(refusal)),
    }
}

/// Whether the statement failed because the document is not what the write was made on.
fn shows_staleness(refusal: &Refusal, error: &Document) -> bool {
    match refusal.code {
        // Another program has put a plain value where we add a key.
        Some(codes::PATH_NOT_VIABLE) => true,
        // It has dropped the collection in the middle of the command.
        Some(codes::COLLECTION_UUID_MISMATCH) => true,
        // The id that we took for free is not.
        Some(codes::DUPLICATE_KEY) => {
            matches!(&index_paths(error)[..], [path] if path.parts() == ["_id"])
        }
        _ => false,
    }
}

/// The paths of the unique index that refused.
fn index_paths(error: &Document) -> Vec<Path> {
    match error.get_document("keyPattern") {
        Ok(keys) => keys.keys().map(|path| path.split('.').collect()).collect(),
        Err(_) => Vec::new(),
    }
}

/// Our own unique indexes leave out absent values, so this is another program's.
fn clashes_on_nulls(error: &Document) -> bool {
    error
        .get_document("keyValue")
        .is_ok_and(|values| values.values().all(|value| *value == Bson::Null))
}

/// The server gives the index's name only in its message.
fn index_named_in(message: &str) -> Option<&str> {
    let rest = message.split("index: ").nth(1)?;
    rest.split(" dup key").next()
}
