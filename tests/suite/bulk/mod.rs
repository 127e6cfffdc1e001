//! Queries, and calls that write many documents.

mod aggregation;
mod counter;
mod delete_rules;
mod hooks;
#[cfg(feature = "mongodb")]
mod invisibility;
#[cfg(feature = "mongodb")]
mod overrides;
mod queries;
mod references;
mod rivals;
mod together;
mod transactions;
mod updates;

use coconut::{Collection, Database, OperationId, Query};

use crate::support::TestResult;

/// The ids of the matches, in the query's order.
async fn ids(query: Query) -> TestResult<Vec<i32>> {
    Ok(query
        .await?
        .iter()
        .map(|document| document.id().as_i32().unwrap())
        .collect())
}

async fn revisions_of(collection: &Collection, id: i32) -> TestResult<usize> {
    Ok(collection.history(id, "").all().await?.len())
}

async fn revisions_in(db: &Database, operation: OperationId) -> TestResult<usize> {
    Ok(db.log().operation(operation).stream().all().await?.len())
}

/// Asserts that a result is an error of the given kind, whose message has the given text.
macro_rules! assert_fails {
    ($result:expr, $kind:pat, $text:expr) => {{
        let error = $result.map(drop).expect_err("it should fail");
        assert!(
            matches!(error.root_cause(), $kind) && error.to_string().contains($text),
            "{error:?}"
        );
    }};
}
use assert_fails;
