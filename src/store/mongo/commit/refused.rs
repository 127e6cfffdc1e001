//! What it means that the server refused one statement of a commit.

use bson::{Bson, Document};
use indexmap::IndexSet;

use crate::Error;
use crate::codec::json;
use crate::store::mongo::layout::RESERVED;
use crate::store::mongo::server::{Refusal, Server, codes};
use crate::store::{Outcome, StoredDocument, Target};
use crate::value::Path;

/// `error` is an item of `writeErrors`, about the write of `refused`.
pub(super) fn outcome(
    server: &Server,
    target: &Target,
    refused: &StoredDocument,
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
        Some(codes::DOCUMENT_VALIDATION_FAILURE) => {
            Outcome::Failed(by_validator(collection, refused, error))
        }
        Some(
            codes::CANNOT_INDEX_PARALLEL_ARRAYS
            | codes::LANGUAGE_IS_NOT_TEXT
            | codes::LANGUAGE_IS_UNKNOWN
            | codes::CANNOT_EXTRACT_GEO_KEYS,
        ) => Outcome::Failed(Error::Refused(format!(
            "{collection} refuses the document: {}",
            refusal.message
        ))),
        _ => Outcome::Failed(server.explain(refusal)),
    }
}

/// The server says only that validation failed. Its details name keys, and also quote values, which
/// we leave out.
pub(super) fn by_validator(collection: &str, refused: &StoredDocument, error: &Document) -> Error {
    const ADVICE: &str = "`coconut json-schema TYPE --mongodb` prints a validator that allows";
    let id = json::show(refused.id());
    let start = format!("the server's validator of {collection} refuses");
    if !refused.is_live {
        return Error::Refused(format!(
            "{start} the tombstone of {id}, which has no field but `_id`, so it cannot be deleted; {ADVICE} tombstones"
        ));
    }

    let mut blame = Blame::default();
    if let Some(details) = error.get("errInfo") {
        blame.gather(details);
    }
    let (ours, theirs): (Vec<_>, Vec<_>) = blame
        .keys
        .into_iter()
        .partition(|key| RESERVED.contains(key));

    let mut causes = Vec::new();
    if !theirs.is_empty() {
        causes.push(format!(" for `{}`", theirs.join("`, `")));
    }
    if !ours.is_empty() || theirs.is_empty() || blame.counts_keys {
        let doubt = if ours.is_empty() { " perhaps" } else { "" };
        causes.push(format!(
            "{doubt} for the reserved keys that Coconut adds, such as `__head__`; {ADVICE} them"
        ));
    }
    Error::Refused(format!(
        "{start} the document {id},{}",
        causes.join(", and")
    ))
}

/// What the details of a failed validation find fault with.
#[derive(Default)]
struct Blame<'a> {
    keys: IndexSet<&'a str>,
    counts_keys: bool,
}

impl<'a> Blame<'a> {
    fn gather(&mut self, details: &'a Bson) {
        for item in details.as_array().into_iter().flatten() {
            self.gather(item);
        }
        for (key, value) in details.as_document().into_iter().flatten() {
            match (key.as_str(), value) {
                ("propertyName", Bson::String(name)) => self.keys.extend([name.as_str()]),
                ("missingProperties" | "additionalProperties", Bson::Array(names)) => {
                    self.keys.extend(names.iter().filter_map(Bson::as_str));
                }
                ("numberOfProperties", _) => self.counts_keys = true,
                // These are the user's own data and rules, whose keys may be spelled like the server's.
                (
                    "consideredValue" | "consideredValues" | "specifiedAs" | "failingDocumentId",
                    _,
                ) => {}
                _ => self.gather(value),
            }
        }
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
    rest.split(" dup key").next()?.split(" collation: ").next()
}
