//! `history: false`.

use coconut::Error;
use coconut::bson::doc;

use super::{create, history_holds, redeploy};
use crate::support::history::{assert_sound, fields, set};
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    a_change_to_it_alone_makes_no_revision,
    conflicts_are_still_detected,
    no_increment_is_lost_among_rivals,
    revert_and_undo_leave_it_as_it_is,
    a_restored_document_has_its_default,
    the_option_can_come_and_go,
    a_copy_brings_it_up_to_date,
);

const USERS: &str = "
U: {_id: int, name: str, seen: {str: any, history: false}, hits: {int: any, history: false, min: 0}}";

async fn a_change_to_it_alone_makes_no_revision(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let mut user = users.create(doc! { "_id": 1, "seen": "MONDAY" }).await?;
    user.unset("seen")?;
    user.save().await?;
    user.set("seen", "TUESDAY")?;
    user.save().await?;

    assert_eq!(user.version(), 1);
    assert_eq!(
        users
            .find(doc! { "seen": "TUESDAY" })
            .one()
            .await?
            .version(),
        1
    );
    assert_eq!(db.log().await?.len(), 1);
    let invalid = users
        .update_one(doc! {}, doc! { "$set": { "hits": -1 } })
        .await;
    assert!(matches!(invalid, Err(Error::Invalid { .. })), "{invalid:?}");

    set(&users, 1, doc! { "name": "a", "seen": "FRIDAY" }).await?;
    let changes = users.diff(1, 1, 2).await?;
    assert_eq!(
        changes.iter().map(|one| one.path()).collect::<Vec<_>>(),
        ["name"]
    );
    assert!(users.history(1, "seen").all().await?.is_empty());
    assert!(
        users
            .blame(1)
            .await?
            .iter()
            .all(|blame| blame.path != "seen")
    );
    assert_eq!(
        users.get_at_version(1, 2).await?.to_document()?,
        doc! { "_id": 1, "name": "a" }
    );
    assert!(!history_holds(&site, "DAY").await?);
    assert_sound(&db).await
}

async fn conflicts_are_still_detected(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let mut first = users.create(doc! { "_id": 1, "hits": 0 }).await?;
    let mut second = users.get(1).await?;

    first.set("hits", 1)?;
    first.save().await?;
    second.set("hits", 2)?;
    let lost = second.save().await;
    assert!(matches!(lost, Err(Error::Conflict { .. })), "{lost:?}");
    assert_eq!(fields(&users, 1).await?, doc! { "_id": 1, "hits": 1 });
    Ok(())
}

async fn no_increment_is_lost_among_rivals(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    create(&users, doc! { "_id": 1, "hits": 0 }).await?;

    let rivals = (0..3).map(async |rival| {
        for round in 0..8 {
            // One of them makes revisions, between the others' writes.
            let mut update = doc! { "$inc": { "hits": 1 } };
            if rival == 0 {
                update.insert("$set", doc! { "name": round.to_string() });
            }
            users.update_one(doc! { "_id": 1 }, update).await?;
        }
        Ok::<(), Error>(())
    });
    futures_util::future::try_join_all(rivals).await?;

    let user = users.get(1).await?;
    assert_eq!((user.get::<i32>("hits")?, user.version()), (24, 9));
    assert_sound(&db).await
}

async fn revert_and_undo_leave_it_as_it_is(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let creation = create(&users, doc! { "_id": 2, "hits": 1 }).await?;
    create(&users, doc! { "_id": 1, "name": "a", "hits": 1 }).await?;
    let both = set(&users, 1, doc! { "name": "b", "hits": 2 }).await?;
    users
        .update_many(doc! {}, doc! { "$set": { "hits": 3 } })
        .await?;

    db.undo(both).await?;
    assert_eq!(
        fields(&users, 1).await?,
        doc! { "_id": 1, "name": "a", "hits": 3 }
    );
    let reverted = users.revert(1, 2).await?.to_document()?;
    assert_eq!(reverted, doc! { "_id": 1, "name": "b", "hits": 3 });
    assert_eq!(db.undo(creation).await?.written, 1);
    assert_sound(&db).await
}

async fn a_restored_document_has_its_default(site: Site) -> TestResult {
    let db = site.open(&USERS.replace("min: 0", "default: 0")).await?;
    let users = db.collection("U")?;
    create(&users, doc! { "_id": 1, "seen": "MONDAY", "hits": 5 }).await?;
    users.delete(1).await?;

    assert_eq!(
        users.restore(1).await?.to_document()?,
        doc! { "_id": 1, "hits": 0 }
    );
    assert_sound(&db).await
}

async fn the_option_can_come_and_go(site: Site) -> TestResult {
    let recorded = "U: {_id: int, name: str, seen: str}";
    let mut db = site.open(recorded).await?;
    create(&db.collection("U")?, doc! { "_id": 1, "seen": "first" }).await?;

    for (yaml, change, version) in [
        (USERS, doc! { "seen": "HIDDEN" }, 1),
        (USERS, doc! { "name": "a" }, 2),
        (USERS, doc! { "seen": "second" }, 2),
        (recorded, doc! { "seen": "third" }, 3),
    ] {
        db = redeploy(&site, db, yaml).await?;
        assert_sound(&db).await?;
        let users = db.collection("U")?;
        set(&users, 1, change).await?;
        assert_eq!(users.get(1).await?.version(), version);
        assert_sound(&db).await?;
    }

    let entries = db.collection("U")?.history(1, "seen").all().await?;
    let entries: Vec<_> = entries
        .iter()
        .map(|one| (one.version(), one.value().cloned()))
        .collect();
    assert_eq!(
        entries,
        [(3, Some("third".into())), (1, Some("first".into()))]
    );
    assert!(!history_holds(&site, "HIDDEN").await?);
    Ok(())
}

async fn a_copy_brings_it_up_to_date(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let backup = Site::new(StoreKind::Embedded);
    let copy = backup.open(USERS).await?;
    let users = db.collection("U")?;
    create(&users, doc! { "_id": 1, "hits": 1 }).await?;
    db.copy_to(&copy).await?;

    set(&users, 1, doc! { "hits": 2 }).await?;
    db.copy_to(&copy).await?;
    assert_eq!(
        fields(&copy.collection("U")?, 1).await?,
        doc! { "_id": 1, "hits": 2 }
    );
    assert_sound(&copy).await
}
