//! `retain`, and dry runs of what erases or takes back.

use coconut::bson::{DateTime, doc};
use coconut::{Database, Error};

use super::create;
use crate::support::history::{assert_sound, set};
use crate::support::{Site, TestResult};

on_every_store!(
    a_bare_prune_keeps_what_either_bound_keeps,
    each_type_of_a_family_has_its_own
);

/// Gives a document a version on each of these days in the past.
async fn write(db: &Database, type_name: &str, id: i32, days_ago: &[i64]) -> TestResult {
    let now = DateTime::now().timestamp_millis();
    for (index, days) in days_ago.iter().enumerate() {
        let date = DateTime::from_millis(now - days * 86_400_000);
        let collection = db.with_date(date).collection(type_name)?;
        if index == 0 {
            create(&collection, doc! { "_id": id }).await?;
        } else {
            set(&collection, id, doc! { "n": days }).await?;
        }
    }
    Ok(())
}

async fn kept(db: &Database, type_name: &str, id: i32) -> coconut::Result<usize> {
    Ok(db.log().of_document(type_name, id).await?.len())
}

async fn a_bare_prune_keeps_what_either_bound_keeps(site: Site) -> TestResult {
    let yaml = "{T: {dict: {_id: int, n: int}, retain: {days: 30, versions: 2}}, Forever: any}";
    let db = site.open(yaml).await?;
    write(&db, "T", 1, &[90, 80, 70, 60, 50]).await?;
    write(&db, "T", 2, &[90, 80, 20, 10, 5]).await?;
    assert_eq!(db.log().await?.len(), 10);

    let things = db.collection("T")?;
    let rehearsed = things.prune().dry_run().await?;
    assert_eq!(db.log().await?.len(), 10);
    assert_eq!(things.prune().await?, rehearsed);
    // The version that was in force 30 days ago stays too.
    assert_eq!([kept(&db, "T", 1).await?, kept(&db, "T", 2).await?], [2, 4]);

    // The caller's bounds stand alone.
    assert_eq!(things.prune().keep(1).await?.revisions, 4);
    let unasked = db.collection("Forever")?.prune().await;
    assert!(matches!(unasked, Err(Error::Usage(_))), "{unasked:?}");
    assert_sound(&db).await
}

async fn each_type_of_a_family_has_its_own(site: Site) -> TestResult {
    let yaml = "
Item: {_id: int, n: int}
Draft: {extends: Item, dict: {}, retain: {versions: 2}}
Sketch: {extends: Draft, dict: {}}";
    let db = site.open(yaml).await?;
    for (id, type_name) in (1..).zip(["Item", "Draft", "Sketch", "Item", "Draft"]) {
        write(&db, type_name, id, &[4, 3, 2, 1]).await?;
    }
    let items = db.collection("Item")?;
    items.delete_many(doc! { "_id": { "$gt": 3 } }).await?;

    items.prune().await?;
    for (id, expected) in (1..).zip([4, 2, 2, 5, 2]) {
        assert_eq!(kept(&db, "Item", id).await?, expected, "{id}");
    }
    assert_sound(&db).await
}
