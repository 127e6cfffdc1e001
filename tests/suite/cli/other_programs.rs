//! `adopt`, `verify --repair` and `indexes` on a collection that the bare driver writes too.

use coconut::bson::{Document, doc};
use coconut::mongodb::IndexModel;
use coconut::mongodb::options::IndexOptions;

use super::sandbox::Sandbox;
use crate::support::{Site, TestResult};

async fn taking_over(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    let people = site.driver().await.collection::<Document>("Person");
    people
        .insert_one(doc! { "_id": "ann", "name": "Ann", "email": "ann@example.com" })
        .await?;
    let unique = IndexOptions::builder().unique(true).build();
    people
        .create_index(
            IndexModel::builder()
                .keys(doc! { "email": 1 })
                .options(unique)
                .build(),
        )
        .await?;
    sandbox.run(0, "indexes Person");
    sandbox.run(0, "indexes Person --apply");
    let plan = sandbox.stdout("find Person '{email: \"ann@example.com\"}' --explain");
    assert!(plan.starts_with("uses the index"), "{plan}");
    sandbox.run(0, "adopt");
    people
        .update_one(doc! { "_id": "ann" }, doc! { "$set": { "name": "Anne" } })
        .await?;
    sandbox.run(1, "verify");
    sandbox.run(0, "verify --repair --author ops");
    sandbox.run(0, "verify");
    sandbox.run(0, "log Person ann");
    sandbox.matches("taking_over");
    Ok(())
}

on_mongodb!(taking_over);
