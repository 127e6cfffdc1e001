//! Attachments, laid out as GridFS so that other programs can read them.

use async_trait::async_trait;
use bson::oid::ObjectId;

use super::Mongo;
use super::command::{among, bytes, delete, find, object, upsert};
use super::layout;
use super::server::Reading;
use super::sharding::delete_surely;
use crate::Result;
use crate::store::Files;
use crate::value::{Builder, Value, View};

pub(super) const FILES: &str = "fs.files";
pub(super) const CHUNKS: &str = "fs.chunks";

fn chunk_of(file: ObjectId, number: u32) -> Builder {
    Builder::doc()
        .with("files_id", file)
        .with("n", number as i32)
}

fn chunk_data(chunk: View<'_>) -> Result<Option<Vec<u8>>> {
    let data = chunk.get("data").and_then(View::as_binary);
    Ok(data.map(|(_subtype, data)| data.to_vec()))
}

// Each write is an upsert or a delete, and so does no harm when it is sent again.
#[async_trait]
impl Files for Mongo {
    async fn put_chunk(&self, file: ObjectId, number: u32, data: Vec<u8>) -> Result<()> {
        let server = self.direct();
        self.ensure_file_indexes(&server).await?;

        let chunk = chunk_of(file, number).with("data", bytes(&data));
        let command = upsert(CHUNKS, chunk_of(file, number), chunk);
        server.write(command).await?;
        Ok(())
    }

    async fn chunk(&self, file: ObjectId, number: u32) -> Result<Option<Vec<u8>>> {
        let server = self.direct();
        let command = find(CHUNKS, chunk_of(file, number));
        let mut found = server.all(command, Reading::Newest, chunk_data).await?;
        Ok(found.pop().flatten())
    }

    async fn put_file(&self, file: ObjectId, description: Value) -> Result<()> {
        let command = upsert(FILES, object("_id", file), description);
        self.direct().write(command).await?;
        Ok(())
    }

    async fn files(&self, ids: Option<Vec<ObjectId>>) -> Result<Vec<Value>> {
        let wanted = match ids {
            Some(ids) => among(ids),
            // A file with any other id is another program's.
            None => object("$type", "objectId"),
        };
        let server = self.direct();
        let command = find(FILES, object("_id", wanted));
        server.all(command, Reading::Newest, layout::plain).await
    }

    async fn delete_file(&self, file: ObjectId) -> Result<()> {
        // The description goes last, since it is how a deletion that was cut short is found again.
        let server = self.direct();
        delete_surely(&server, CHUNKS, &[object("files_id", file)]).await?;
        server.write(delete(FILES, [object("_id", file)])).await?;
        Ok(())
    }
}
