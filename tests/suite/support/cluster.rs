//! Sharding a test's collections, and moving their chunks.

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

/// Shards each collection that is not there yet and declares nothing unique. `Revision` is hashed too:
/// that is slower than ranges, but puts every history across both shards from the start.
pub async fn spread(database: &mongodb::Database, schemas: &Schemas) -> TestResult {
    let declared = Database::open(":memory:", schemas.clone()).await?;
    let mut wanted = vec!["Revision".to_owned()];
    let mut left_alone = database.list_collection_names().await?;
    for schema in schemas.iter() {
        let Some(name) = schema.collection_name() else {
            continue;
        };
        wanted.push(name.to_owned());
        let indexes = declared.collection(schema.name())?.indexes().await?;
        if indexes.iter().any(|index| index.name.contains("_unique")) {
            left_alone.push(name.to_owned());
        }
    }

    for name in wanted {
        if !left_alone.contains(&name) {
            shard(database, &name, doc! { "_id": "hashed" }).await?;
            left_alone.push(name);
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
