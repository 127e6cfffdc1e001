//! Sharding a test's collections, and moving their chunks.

use std::collections::BTreeMap;

use coconut::bson::{Document, doc};
use coconut::{Database, Schemas, mongodb};
use futures_util::TryStreamExt;

use super::TestResult;

pub async fn shard(database: &mongodb::Database, collection: &str, key: Document) -> TestResult {
    let namespace = format!("{}.{collection}", database.name());
    let command = doc! { "shardCollection": namespace, "key": key };
    database
        .client()
        .database("admin")
        .run_command(command)
        .await?;
    Ok(())
}

async fn shard_if_new(database: &mongodb::Database, collection: &str) -> TestResult {
    let names = database.list_collection_names().await?;
    if names.iter().any(|name| name == collection) {
        return Ok(());
    }
    shard(database, collection, doc! { "_id": "hashed" }).await
}

/// Hashing them is slower than ranges, but puts every history across both shards from the start.
pub async fn spread_revisions(database: &mongodb::Database) -> TestResult {
    shard_if_new(database, "Revision").await
}

/// Shards each of the types' collections that is not there yet, and has no unique index.
pub async fn spread_documents(database: &mongodb::Database, schemas: &Schemas) -> TestResult {
    let declared = Database::open(":memory:", schemas.clone()).await?;
    let mut can_be_sharded = BTreeMap::new();
    for schema in schemas.iter() {
        if let Some(name) = schema.collection_name() {
            let indexes = declared.collection(schema.name())?.indexes().await?;
            let has_unique = indexes.iter().any(|index| index.name.contains("_unique"));
            *can_be_sharded.entry(name.to_owned()).or_insert(true) &= !has_unique;
        }
    }

    for (name, can_be) in can_be_sharded {
        if can_be {
            shard_if_new(database, &name).await?;
        }
    }
    Ok(declared.close().await?)
}

/// The cluster's entries for a sharded collection's chunks, in the order of their keys.
pub async fn chunks_of(
    database: &mongodb::Database,
    collection: &str,
) -> TestResult<Vec<Document>> {
    let namespace = format!("{}.{collection}", database.name());
    let config = database.client().database("config");
    let entry = config
        .collection::<Document>("collections")
        .find_one(doc! { "_id": namespace })
        .await?
        .ok_or("the collection is not sharded")?;

    let chunks = config
        .collection("chunks")
        .find(doc! { "uuid": entry.get("uuid") })
        .sort(doc! { "min": 1 })
        .await?;
    Ok(chunks.try_collect().await?)
}

pub async fn move_chunk(
    database: &mongodb::Database,
    collection: &str,
    chunk: &Document,
    to: &str,
) -> TestResult {
    let command = doc! {
        "moveChunk": format!("{}.{collection}", database.name()),
        "bounds": [chunk.get("min"), chunk.get("max")],
        "to": to,
    };
    let admin = database.client().database("admin");
    admin.run_command(command).await?;
    Ok(())
}
