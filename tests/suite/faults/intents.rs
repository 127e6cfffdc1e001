//! Bulk creations that are cut short between their record of intent and the copy of their revisions.

use coconut::bson::{Document, doc, oid::ObjectId};
use coconut::{Database, Schemas};

use super::fail_points::set_fail_point;
use crate::support::{FAIL_POINT, Site, TestResult, values};

on_mongodb!(
    history_is_whole_before_its_revisions_are_copied,
    a_refused_document_leaves_no_revision,
    an_intent_without_documents_is_no_history_and_goes_in_time
);

const SCHEMAS: &str = "Row: {_id: int, secret: str, code: {int: any, index: unique}}";
const COUNT: i32 = 20;

fn row(id: i32) -> Document {
    doc! { "_id": id, "secret": format!("secret of {id}."), "code": id }
}

async fn intents(site: &Site) -> TestResult<Vec<Document>> {
    let found = site.driver().await.collection("Revision.intents");
    Ok(futures_util::TryStreamExt::try_collect(found.find(doc! {}).await?).await?)
}

/// Leaves what a writer would that died after inserting the documents.
async fn create_without_copying(site: &Site) -> TestResult {
    let _only_user = FAIL_POINT.lock().await;
    let name = site.driver().await.name().to_owned();
    let db = Database::open(site.writers_location(), Schemas::from_yaml(SCHEMAS)?).await?;
    let rows = db.collection("Row")?;
    rows.apply_indexes().await?;

    // The intent and the documents are the first two inserts.
    let failure = doc! {
        "failCommands": ["insert"], "errorCode": 8, "appName": format!("{name}-writer"),
    };
    set_fail_point(&site.location, doc! { "skip": 2 }.into(), failure);
    let created = rows.create_many((0..COUNT).map(row)).await;
    let flushed = db.flush().await;
    set_fail_point(&site.location, "off".into(), doc! {});

    created?;
    assert!(flushed.is_err());
    assert_eq!(intents(site).await?.len(), 1);
    Ok(())
}

async fn history_is_whole_before_its_revisions_are_copied(site: Site) -> TestResult {
    // Opened first, so that it does not tidy up.
    let db = site.open(SCHEMAS).await?;
    let rows = db.collection("Row")?;
    create_without_copying(&site).await?;

    rows.modify(3, |row| row.set("secret", "new")).await?;
    let secrets = values(&rows.get(3).await?, "secret").await?;
    assert_eq!(secrets, [Some("new".into()), Some("secret of 3.".into())]);
    assert_eq!(db.log().await?.len(), COUNT as usize + 1);
    assert!(db.verify().await?.faults.is_empty());

    rows.redact(3, "secret").await?;
    rows.delete(4).await?;
    rows.purge(4).await?;
    let left = format!("{:?}", intents(&site).await?);
    assert!(left.contains("secret of 5."));
    assert!(!left.contains("secret of 3.") && !left.contains("secret of 4."));

    let logged = db.log().await?.len();
    db.close().await?;
    let db = site.open(SCHEMAS).await?;
    assert!(intents(&site).await?.is_empty());
    assert_eq!(db.log().await?.len(), logged);
    assert!(db.verify().await?.faults.is_empty());
    Ok(())
}

async fn a_refused_document_leaves_no_revision(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let rows = db.collection("Row")?;
    let clashing = doc! { "_id": 100, "code": 3 };
    let batch = (0..COUNT).map(row).chain([clashing, row(101)]);

    assert!(rows.create_many(batch.collect::<Vec<_>>()).await.is_err());

    assert_eq!(db.log().await?.len(), COUNT as usize);
    db.flush().await?;
    assert_eq!(db.log().await?.len(), COUNT as usize);
    assert!(intents(&site).await?.is_empty());
    Ok(())
}

async fn an_intent_without_documents_is_no_history_and_goes_in_time(site: Site) -> TestResult {
    create_without_copying(&site).await?;
    let driver = site.driver().await;
    let never_inserted = doc! { "_id": { "$gte": 5 } };
    driver
        .collection::<Document>("Row")
        .delete_many(never_inserted)
        .await?;

    // Its writer might still be about to insert them.
    let db = site.open(SCHEMAS).await?;
    assert_eq!(db.log().await?.len(), 5);
    let [mut intent] = <[Document; 1]>::try_from(intents(&site).await?).unwrap();
    assert_eq!(intent.get_array("revisions")?.len(), COUNT as usize - 5);

    let stored = driver.collection::<Document>("Revision.intents");
    stored.delete_many(doc! {}).await?;
    intent.insert("_id", ObjectId::from_bytes([1; 12]));
    stored.insert_one(intent).await?;

    let db = site.open(SCHEMAS).await?;
    assert!(intents(&site).await?.is_empty());
    assert_eq!(db.log().await?.len(), 5);
    Ok(())
}
