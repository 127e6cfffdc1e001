//! History: reading it, taking it back, erasing it, and carrying it along.

mod copying;
mod erasure;
mod finding;
mod interruption;
mod migration;
mod model;
#[cfg(feature = "mongodb")]
mod outside;
mod past;
#[cfg(feature = "mongodb")]
mod python;
mod taking_back;

use std::fmt::Debug;

use coconut::bson::{DateTime, Document, doc};
use coconut::{Collection, Database, Error, FaultKind, OperationId};

use crate::support::{TestResult, holds};

fn at(second: i64) -> DateTime {
    DateTime::from_millis(second * 1000)
}

async fn fields(collection: &Collection, id: i32) -> coconut::Result<Document> {
    collection.get(id).await?.to_document()
}

async fn set(collection: &Collection, id: i32, values: Document) -> coconut::Result<OperationId> {
    let written = collection
        .update_one(doc! { "_id": id }, doc! { "$set": values })
        .await?;
    assert_eq!(written.written, 1);
    Ok(written.operation)
}

#[track_caller]
fn refusal<T: Debug>(outcome: coconut::Result<T>) -> String {
    match outcome {
        Err(Error::Refused(why)) => why,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

async fn faults(db: &Database) -> coconut::Result<Vec<FaultKind>> {
    Ok(db
        .verify()
        .await?
        .faults
        .iter()
        .map(|fault| fault.kind)
        .collect())
}

async fn assert_sound(db: &Database) -> TestResult {
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}

/// Every live document of a type and every revision, as text to compare.
async fn contents(db: &Database, type_name: &str) -> coconut::Result<Vec<String>> {
    let mut lines = Vec::new();
    for document in db
        .collection(type_name)?
        .all()
        .sort(doc! { "_id": 1 })
        .await?
    {
        lines.push(format!(
            "{} {}",
            document.version(),
            document.to_document()?
        ));
    }
    lines.extend(
        db.log()
            .await?
            .iter()
            .map(|revision| format!("{revision:?}")),
    );
    Ok(lines)
}
