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

use coconut::Database;
use coconut::bson::doc;

use crate::support::history::*;
use crate::support::holds;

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
