//! Sharded collections beside unsharded ones, through the same router.

use std::time::Duration;

use coconut::bson::{Document, doc, oid::ObjectId};
use coconut::mongodb::Client;

use crate::Outcome;
use crate::measure::{Table, timed};
use crate::samples::{open, row};

const COUNT: usize = 100_000;

pub async fn run(table: &Table, router: &str) -> Outcome {
    let client = Client::with_uri_str(router).await?;
    // In ranges, new revisions all go to one shard. Hashed, they go to both by turns.
    for (layout, key) in [
        ("in ranges", doc! { "_id": 1 }),
        ("hashed", doc! { "_id": "hashed" }),
    ] {
        let sharded = async || {
            let name = format!("b{}", ObjectId::new());
            shard(&client, &name, key.clone()).await?;
            bulk_create(&client, router, &name).await
        };
        let unsharded =
            async || bulk_create(&client, router, &format!("b{}", ObjectId::new())).await;

        let name = format!("bulk create 100,000, sharded against unsharded, revisions {layout}");
        table.row(&name, COUNT, sharded, unsharded).await?;
    }
    Ok(())
}

async fn shard(client: &Client, database: &str, key_of_revisions: Document) -> Outcome {
    for (collection, key) in [
        ("Row", doc! { "_id": "hashed" }),
        ("Revision", key_of_revisions),
    ] {
        let command = doc! { "shardCollection": format!("{database}.{collection}"), "key": key };
        client.database("admin").run_command(command).await?;
    }
    Ok(())
}

async fn bulk_create(client: &Client, router: &str, database: &str) -> Outcome<Duration> {
    let url = router.replacen("/?", &format!("/{database}?"), 1);
    let (db, rows) = open(&url, "Row").await?;
    let documents: Vec<_> = (0..COUNT).map(row).collect();

    let time = timed(async {
        rows.create_many(documents).await?;
        Ok(db.close().await?)
    })
    .await?;
    client.database(database).drop().await?;
    Ok(time)
}
