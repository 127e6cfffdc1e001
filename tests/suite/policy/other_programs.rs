//! Withheld fields in a MongoDB collection that others write too.

use coconut::bson::oid::ObjectId;
use coconut::bson::{Document, doc};
use coconut::{Error, FaultKind, RevisionKind};

use super::{create, history_holds, redeploy};
use crate::support::history::{assert_sound, faults, fields, set};
use crate::support::{FAIL_POINT, Site, TestResult};

on_mongodb!(
    an_outside_change_to_a_masked_value_is_recorded_without_it,
    an_outside_change_to_an_unrecorded_field_is_no_fault,
    adoption_and_outside_replacement_record_no_masked_value,
    pythons_records_are_converted_without_it_and_can_be_erased,
    what_was_recorded_of_a_document_that_has_vanished_can_be_erased,
    a_repair_leaves_a_document_of_a_newer_version,
    a_write_without_a_revision_is_stored_once_though_its_reply_fails,
);

const USERS: &str = "
U: {name: str, hash: {str: any, history: masked}, hits: {int: any, history: false}}";

async fn bare(site: &Site) -> coconut::mongodb::Collection<Document> {
    site.driver().await.collection("U")
}

async fn an_outside_change_to_a_masked_value_is_recorded_without_it(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    create(&users, doc! { "_id": 1, "hash": "SECRET1" }).await?;
    let change = doc! { "$set": { "hash": "SECRET2" } };
    bare(&site).await.update_one(doc! {}, change).await?;
    assert_eq!(faults(&db).await?, [FaultKind::OutsideEdit]);

    set(&users, 1, doc! { "name": "a" }).await?;
    let newest = users.history(1, "hash").next().await.unwrap()?;
    assert_eq!(
        (newest.version(), newest.kind()),
        (2, RevisionKind::Outside)
    );
    assert!(!history_holds(&site, "SECRET").await?);
    assert_sound(&db).await
}

async fn an_outside_change_to_an_unrecorded_field_is_no_fault(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let bare = bare(&site).await;
    let mut user = users.create(doc! { "_id": 1, "hits": 1 }).await?;
    bare.update_one(doc! {}, doc! { "$inc": { "hits": 1 } })
        .await?;
    assert_sound(&db).await?;

    user.set("name", "a")?;
    user.save().await?;
    assert_eq!(
        fields(&users, 1).await?,
        doc! { "_id": 1, "hits": 2, "name": "a" }
    );
    assert_eq!(user.version(), 2);

    user.reload().await?;
    bare.update_one(doc! {}, doc! { "$inc": { "hits": 1 } })
        .await?;
    user.set("hits", 0)?;
    let lost = user.save().await;
    assert!(matches!(lost, Err(Error::Conflict { .. })), "{lost:?}");
    assert_sound(&db).await
}

async fn adoption_and_outside_replacement_record_no_masked_value(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let bare = bare(&site).await;
    bare.insert_many((1..=2).map(|id| doc! { "_id": id, "hash": "SECRET1" }))
        .await?;
    users.adopt().await?;
    db.flush().await?;

    bare.replace_one(doc! { "_id": 1 }, doc! { "hash": "SECRET2", "name": "a" })
        .await?;
    bare.delete_one(doc! { "_id": 2 }).await?;
    assert_eq!(db.verify().repair().await?.repaired, 2);
    assert!(!history_holds(&site, "SECRET").await?);
    assert_sound(&db).await
}

async fn pythons_records_are_converted_without_it_and_can_be_erased(site: Site) -> TestResult {
    let id = ObjectId::new();
    let item = doc! { "$ref": "U", "$id": id.to_hex() };
    let records = site.driver().await.collection("Revision");
    for (date, hash) in [(10.0, "SECRET1"), (20.0, "SECRET2")] {
        let changes = doc! { "set": { "hash": hash }, "unset": {} };
        records
            .insert_one(doc! { "date": date, "item": &item, "changes": changes })
            .await?;
    }
    let user = doc! { "_id": id, "__active__": true, "hash": "SECRET2" };
    bare(&site).await.insert_one(user).await?;

    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    users.adopt().await?;
    let entries = users.history(id, "hash").all().await?;
    assert_eq!(
        entries
            .iter()
            .map(|one| one.is_masked())
            .collect::<Vec<_>>(),
        [true; 2]
    );

    assert_eq!(users.redact_withheld().await?.erased.revisions, 2);
    assert!(!history_holds(&site, "SECRET").await?);
    assert_eq!(users.get(id).await?.get::<String>("hash")?, "SECRET2");
    assert_sound(&db).await
}

async fn what_was_recorded_of_a_document_that_has_vanished_can_be_erased(site: Site) -> TestResult {
    let db = site.open("U: any").await?;
    create(&db.collection("U")?, doc! { "_id": 1, "hash": "SECRET" }).await?;
    let db = redeploy(&site, db, USERS).await?;
    bare(&site).await.delete_one(doc! {}).await?;

    assert_eq!(db.collection("U")?.redact_withheld().await?.written, 1);
    assert!(!history_holds(&site, "SECRET").await?);
    assert_sound(&db).await
}

async fn a_repair_leaves_a_document_of_a_newer_version(site: Site) -> TestResult {
    let newer = "U: {dict: {name: str}, version: 2, migrations: {2: {unset: [hash]}}}";
    let new = site.open(newer).await?;
    create(&new.collection("U")?, doc! { "_id": 1 }).await?;
    new.flush().await?;
    let bare = bare(&site).await;
    bare.update_one(doc! {}, doc! { "$set": { "name": "a" } })
        .await?;
    bare.insert_one(doc! { "_id": 2 }).await?;

    let report = site.open(USERS).await?.verify().repair().await?;
    assert_eq!((report.repaired, report.faults.len()), (1, 1));
    Ok(())
}

async fn a_write_without_a_revision_is_stored_once_though_its_reply_fails(
    site: Site,
) -> TestResult {
    let _only_user = FAIL_POINT.lock().await;
    let driver = site.driver().await;
    let schemas = coconut::Schemas::from_yaml(USERS)?;
    let db = coconut::Database::open(site.writers_location(), schemas).await?;
    let users = db.collection("U")?;
    create(&users, doc! { "_id": 1, "hits": 0 }).await?;
    db.flush().await?;

    // The server applies the write, and then reports a failure. It is sent again, and matches nothing.
    let failure = doc! {
        "failCommands": ["update"],
        "appName": format!("{}-writer", driver.name()),
        "writeConcernError": { "code": 64, "errmsg": "injected" },
    };
    let command =
        doc! { "configureFailPoint": "failCommand", "mode": { "times": 1 }, "data": failure };
    driver
        .client()
        .database("admin")
        .run_command(command)
        .await?;

    users
        .update_one(doc! { "_id": 1 }, doc! { "$inc": { "hits": 1 } })
        .await?;
    assert_eq!(fields(&users, 1).await?, doc! { "_id": 1, "hits": 1 });
    assert_sound(&db).await
}
