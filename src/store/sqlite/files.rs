//! Attachments.

use async_trait::async_trait;
use bson::oid::ObjectId;
use rusqlite::{Connection, OptionalExtension, params};

use super::connection::Attempt;
use super::{Sqlite, documents, scrub};
use crate::Result;
use crate::store::Files;
use crate::value::Value;

#[async_trait]
impl Files for Sqlite {
    async fn put_chunk(&self, file: ObjectId, number: u32, data: Vec<u8>) -> Result<()> {
        self.worker
            .write(move |connection| {
                let insert = "INSERT OR REPLACE INTO chunks VALUES (?, ?, ?)";
                connection.execute(insert, params![file.bytes(), number, data])?;
                Ok(())
            })
            .await
    }

    async fn chunk(&self, file: ObjectId, number: u32) -> Result<Option<Vec<u8>>> {
        self.worker
            .read(move |connection| {
                let query = "SELECT data FROM chunks WHERE file = ? AND number = ?";
                let place = params![file.bytes(), number];
                let data = connection.query_row(query, place, |row| row.get(0));
                Ok(data.optional()?)
            })
            .await
    }

    async fn put_file(&self, file: ObjectId, description: Value) -> Result<()> {
        self.worker
            .write(move |connection| {
                let insert = "INSERT OR REPLACE INTO files VALUES (?, ?)";
                connection.execute(insert, params![file.bytes(), description.bytes])?;
                Ok(())
            })
            .await
    }

    async fn files(&self, ids: Option<Vec<ObjectId>>) -> Result<Vec<Value>> {
        let stored = self
            .worker
            .read(move |connection| match ids {
                Some(ids) => descriptions_of(connection, &ids),
                None => all_descriptions(connection),
            })
            .await?;

        let mut descriptions = Vec::with_capacity(stored.len());
        for bytes in stored {
            descriptions.push(documents::checked(&bytes)?.to_value());
        }
        Ok(descriptions)
    }

    async fn delete_file(&self, file: ObjectId) -> Result<()> {
        self.worker
            .write(move |connection| {
                connection.execute("DELETE FROM files WHERE id = ?", [file.bytes()])?;
                connection.execute("DELETE FROM chunks WHERE file = ?", [file.bytes()])?;
                scrub::request(connection)
            })
            .await
    }
}

fn all_descriptions(connection: &Connection) -> Attempt<Vec<Vec<u8>>> {
    let mut statement = connection.prepare("SELECT description FROM files")?;
    let found = statement.query_map([], |row| row.get(0))?;
    Ok(found.collect::<rusqlite::Result<_>>()?)
}

fn descriptions_of(connection: &Connection, ids: &[ObjectId]) -> Attempt<Vec<Vec<u8>>> {
    let mut statement = connection.prepare_cached("SELECT description FROM files WHERE id = ?")?;
    let mut found = Vec::new();
    for id in ids {
        let description = statement.query_row([id.bytes()], |row| row.get::<_, Vec<u8>>(0));
        found.extend(description.optional()?);
    }
    Ok(found)
}
