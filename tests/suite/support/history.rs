//! Shorthands for the tests of history.

use std::fmt::Debug;

use coconut::bson::{DateTime, Document, doc};
use coconut::{Collection, Database, Error, FaultKind, OperationId};

use super::TestResult;

pub fn at(second: i64) -> DateTime {
    DateTime::from_millis(second * 1000)
}

pub async fn fields(collection: &Collection, id: i32) -> coconut::Result<Document> {
    collection.get(id).await?.to_document()
}

pub async fn set(
    collection: &Collection,
    id: i32,
    values: Document,
) -> coconut::Result<OperationId> {
    let written = collection
        .update_one(doc! { "_id": id }, doc! { "$set": values })
        .await?;
    assert_eq!(written.written, 1);
    Ok(written.operation)
}

#[track_caller]
pub fn refusal<T: Debug>(outcome: coconut::Result<T>) -> String {
    match outcome {
        Err(Error::Refused(why)) => why,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

pub async fn faults(db: &Database) -> coconut::Result<Vec<FaultKind>> {
    Ok(db
        .verify()
        .await?
        .faults
        .iter()
        .map(|fault| fault.kind)
        .collect())
}

pub async fn assert_sound(db: &Database) -> TestResult {
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}

pub fn contains(bytes: &[u8], text: &str) -> bool {
    bytes
        .windows(text.len())
        .any(|window| window == text.as_bytes())
}
