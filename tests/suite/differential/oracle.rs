//! The server's own answers, with none of our code in between.

use std::fmt;

use coconut::bson::{Document, doc};
use coconut::mongodb::{self, error::ErrorKind};

use super::generate::GeneratedUpdate;
use crate::support::TestResult;

/// The results, or why the server refused.
pub type Answer<T = Vec<Document>> = Result<T, Refusal>;

/// An error in the server's reply.
#[derive(Debug)]
pub struct Refusal {
    pub code: i32,
    pub message: String,
}

impl Refusal {
    /// Any other failure, such as a lost connection, says nothing about `request` and ends the test.
    fn of(error: mongodb::error::Error, request: &Document) -> Refusal {
        match *error.kind {
            ErrorKind::Command(refusal) => Refusal {
                code: refusal.code,
                message: refusal.message,
            },
            failure => panic!("{failure} on {request}"),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (code {})", self.message, self.code)
    }
}

impl std::error::Error for Refusal {}

pub struct Oracle {
    db: mongodb::Database,
    pub major_version: i32,
    minor_version: i32,
}

impl Oracle {
    pub async fn new(db: mongodb::Database) -> TestResult<Oracle> {
        let build = db.run_command(doc! { "buildInfo": 1 }).await?;
        let major_version = build.get_array("versionArray")?[0].as_i32().unwrap();
        let minor_version = build.get_array("versionArray")?[1].as_i32().unwrap();
        Ok(Oracle {
            db,
            major_version,
            minor_version,
        })
    }

    pub fn version(&self) -> (i32, i32) {
        (self.major_version, self.minor_version)
    }

    pub async fn command(&self, command: Document) -> Answer<Document> {
        let reply = self
            .db
            .run_command(command.clone())
            .await
            .map_err(|error| Refusal::of(error, &command))?;

        let Ok(errors) = reply.get_array("writeErrors") else {
            return Ok(reply);
        };
        let first = errors[0].as_document().unwrap();
        Err(Refusal {
            code: first.get_i32("code").unwrap(),
            message: first.get_str("errmsg").unwrap().to_owned(),
        })
    }

    pub async fn rows(&self, command: Document) -> Answer {
        let reply = self.command(command).await?;
        let cursor = reply.get_document("cursor").unwrap();
        assert_eq!(
            cursor.get_i64("id").unwrap(),
            0,
            "the results fit one batch"
        );
        Ok(cursor
            .get_array("firstBatch")
            .unwrap()
            .iter()
            .map(|row| row.as_document().unwrap().clone())
            .collect())
    }

    /// Runs each stage by itself, on the documents that the one before it returned.
    pub async fn one_stage_at_a_time(&self, collection: &str, stages: &[Document]) -> Answer {
        let mut rows = self
            .rows(doc! { "find": collection, "batchSize": 100_000 })
            .await?;
        for stage in stages {
            let pipeline = [&doc! { "$documents": { "$literal": rows } }, stage];
            rows = self.rows(doc! { "aggregate": 1, "pipeline": pipeline.to_vec(), "cursor": { "batchSize": 100_000 } }).await?;
        }
        Ok(rows)
    }

    pub async fn count_by_pipeline(&self, collection: &str, filter: Document) -> Answer {
        let count = self
            .db
            .collection::<Document>(collection)
            .count_documents(filter.clone())
            .await;
        count
            .map(|count| vec![doc! { "n": count as i32 }])
            .map_err(|error| Refusal::of(error, &filter))
    }

    pub async fn fill(&self, collection: &str, documents: &[Document]) -> Answer<()> {
        self.command(doc! { "delete": collection, "deletes": [{ "q": {}, "limit": 0 }] })
            .await?;
        self.command(doc! { "insert": collection, "documents": documents })
            .await
            .map(drop)
    }

    /// The collection's documents after an upsert.
    pub async fn upsert(&self, collection: &str, update: &GeneratedUpdate) -> Answer {
        let statement = doc! {
            "q": &update.filter,
            "u": &update.update,
            "arrayFilters": &update.array_filters,
            "upsert": true,
            "multi": true,
        };
        self.command(doc! { "update": collection, "updates": [statement] })
            .await?;
        self.rows(doc! { "find": collection, "sort": { "_id": 1 } })
            .await
    }
}
