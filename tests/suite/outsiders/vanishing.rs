//! Documents that another program has deleted or copied.

use std::time::Duration;

use coconut::bson::{DateTime, Document, doc};
use coconut::{Database, Error, FaultKind, RevisionKind, Schemas};

use super::{NOTES, faults, listing, moment, numbers, repair, set, theirs};
use crate::support::{Site, TestResult};

on_mongodb!(
    the_past_of_a_deleted_document_reads_and_can_be_pruned,
    a_deleted_document_can_be_followed_restored_and_copied,
    an_id_that_is_created_again_keeps_its_old_history,
    an_earlier_life_is_pruned_and_is_not_undone_on_the_next,
    a_backup_from_an_earlier_life_is_a_fork,
    a_copy_under_a_new_id_is_adopted,
    a_copy_of_a_tombstone_or_of_pending_revisions_harms_nothing,
    a_history_that_is_gone_is_not_taken_for_a_copy,
    a_mangled_or_copied_document_is_not_migrated_twice,
    a_field_that_was_masked_later_leaves_the_history_of_a_deleted_document,
    a_repair_records_no_masked_value,
    a_repair_is_one_operation_and_goes_on_past_a_refusal,
);

/// Note 1 counts to 2 and note 2 stays at 1. Returns a moment from between the two counts.
async fn count_to_two(db: &Database) -> TestResult<DateTime> {
    let notes = db.collection("Note")?;
    notes
        .create_many((1..=2).map(|id| doc! { "_id": id, "n": 1 }))
        .await?;
    let between = moment().await;
    set(&notes, 1, 2).await?;
    db.flush().await?;
    Ok(between)
}

/// Inserts the stored document `from` under the id `to`, reserved keys and all.
async fn copy_under(site: &Site, from: i32, to: i32) -> TestResult {
    let theirs = theirs(site).await;
    let mut copy = theirs.find_one(doc! { "_id": from }).await?.unwrap();
    copy.insert("_id", to);
    theirs.insert_one(copy).await?;
    Ok(())
}

async fn the_past_of_a_deleted_document_reads_and_can_be_pruned(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    let then = db.as_of(count_to_two(&db).await?);
    theirs(&site).await.delete_one(doc! { "_id": 1 }).await?;

    assert_eq!(listing(&then).await?, [(1, 1), (2, 1)]);
    let past = then.collection("Note")?;
    assert_eq!(past.get(1).await?.get::<i32>("n")?, 1);
    assert_eq!(past.find(doc! { "_id": 1 }).count().await?, 1);
    assert_eq!(numbers(&notes, 1).await?, [1, 2].map(Some));
    assert_eq!(notes.get_at_version(1, 2).await?.get::<i32>("n")?, 2);
    assert_eq!(db.log().of_document("Note", 1).await?.len(), 2);
    assert!(matches!(notes.get(1).await, Err(Error::NotFound { .. })));
    assert!(matches!(
        notes.history(9, "n").all().await,
        Err(Error::NotFound { .. })
    ));

    assert_eq!(notes.prune().keep(1).await?.revisions, 1);
    assert_eq!(numbers(&notes, 1).await?, [Some(2)]);
    assert_eq!(faults(&db).await?, [(FaultKind::OutsideDelete, Some(1))]);
    assert_eq!(repair(&db).await?, 1);
    assert_eq!(numbers(&notes, 1).await?, [Some(2), None]);
    Ok(())
}

/// It waits for the server's monitor, so once is enough.
#[test]
#[ignore = "needs a MongoDB server"]
fn the_past_of_an_expired_document_reads_and_can_be_pruned() {
    crate::support::run(crate::support::StoreKind::Standalone, async |site| {
        let db = site.open(NOTES).await?;
        let then = db.as_of(count_to_two(&db).await?);
        let driver = site.driver().await;
        let theirs = theirs(&site).await;
        let expiring = doc! { "name": "ttl", "key": { "seen": 1 }, "expireAfterSeconds": 0 };
        driver
            .run_command(doc! { "createIndexes": "Note", "indexes": [expiring] })
            .await?;
        let seen = doc! { "$set": { "seen": DateTime::from_millis(0) } };
        theirs.update_one(doc! { "_id": 1 }, seen).await?;

        let often = doc! { "setParameter": 1, "ttlMonitorSleepSecs": 1 };
        driver.client().database("admin").run_command(often).await?;
        while theirs.count_documents(doc! {}).await? > 1 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }

        assert_eq!(listing(&then).await?, [(1, 1), (2, 1)]);
        let notes = db.collection("Note")?;
        assert_eq!(notes.prune().id(1).keep(1).await?.revisions, 1);
        Ok(())
    });
}

async fn a_deleted_document_can_be_followed_restored_and_copied(site: Site) -> TestResult {
    let schemas = format!("{NOTES}\nPin: {{_id: int, note: {{id: Note}}}}");
    let db = site.open(&schemas).await?;
    db.collection("Pin")?
        .create(doc! { "_id": 1, "note": 1 })
        .await?;
    let between = count_to_two(&db).await?;
    let backup = Database::open(":memory:", Schemas::from_yaml(&schemas)?).await?;
    db.copy_to(&backup).await?;
    set(&db.collection("Note")?, 1, 3).await?;
    theirs(&site).await.drop().await?;

    let pin = db.as_of(between).collection("Pin")?.get(1).await?;
    let note = pin.follow("note").await?.unwrap();
    assert_eq!(note.get::<i32>("n")?, 1);

    let copied = db.copy_to(&backup).await?;
    assert_eq!(
        (copied.revisions, db.copy_to(&backup).await?.revisions),
        (1, 0)
    );
    assert_eq!(listing(&backup).await?, []);
    assert_eq!(listing(&backup.as_of(between)).await?, [(1, 1), (2, 1)]);

    for db in [db, backup] {
        let notes = db.collection("Note")?;
        notes.restore(1).await?;
        assert_eq!(
            numbers(&notes, 1).await?,
            [Some(1), Some(2), Some(3), None, Some(3)]
        );
        assert_eq!(faults(&db).await?, [(FaultKind::OutsideDelete, Some(2))]);
    }
    Ok(())
}

async fn an_id_that_is_created_again_keeps_its_old_history(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    let then = db.as_of(count_to_two(&db).await?);
    theirs(&site).await.drop().await?;
    notes.create(doc! { "_id": 1, "n": 7 }).await?;
    let later = db.as_of(moment().await);
    theirs(&site).await.delete_one(doc! { "_id": 1 }).await?;
    notes.create(doc! { "_id": 1, "n": 8 }).await?;

    assert_eq!(numbers(&notes, 1).await?, [1, 2, 7, 8].map(Some));
    assert_eq!(notes.history(1, "n").all().await?.len(), 4);
    assert_eq!(db.log().of_document("Note", 1).await?.len(), 4);
    assert_eq!(listing(&then).await?, [(1, 1), (2, 1)]);
    assert_eq!(listing(&later).await?[0], (1, 7));
    assert_eq!(numbers(&then.collection("Note")?, 1).await?, [Some(1)]);
    assert_eq!(
        numbers(&later.collection("Note")?, 1).await?,
        [1, 2, 7].map(Some)
    );
    assert!(!then.collection("Note")?.blame(1).await?.is_empty());
    Ok(())
}

async fn an_earlier_life_is_pruned_and_is_not_undone_on_the_next(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    let between = count_to_two(&db).await?;
    let update = db.log().await?[0].operation();
    theirs(&site).await.delete_one(doc! { "_id": 1 }).await?;
    assert!(matches!(db.undo(update).await, Err(Error::Refused(_))));
    notes.create(doc! { "_id": 1, "n": 7 }).await?;
    assert!(matches!(db.undo(update).await, Err(Error::Refused(_))));

    notes.prune().before(moment().await).await?;

    assert_eq!(numbers(&notes, 1).await?, [Some(7)]);
    let then = db.as_of(between).collection("Note")?;
    assert!(matches!(then.get(1).await, Err(Error::NoHistory { .. })));
    assert_eq!(faults(&db).await?, []);
    Ok(())
}

async fn a_backup_from_an_earlier_life_is_a_fork(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    count_to_two(&db).await?;
    let theirs = theirs(&site).await;
    let backup = theirs
        .find_one_and_delete(doc! { "_id": 1 })
        .await?
        .unwrap();
    notes.create(doc! { "_id": 1, "n": 7 }).await?;
    let then = db.as_of(moment().await);
    theirs.replace_one(doc! { "_id": 1 }, backup).await?;

    assert_eq!(faults(&db).await?, [(FaultKind::Fork, Some(1))]);
    assert_eq!(repair(&db).await?, 1);
    assert_eq!(numbers(&notes, 1).await?, [1, 2, 7, 2].map(Some));
    assert_eq!(listing(&then).await?, [(1, 7), (2, 1)]);
    Ok(())
}

async fn a_copy_under_a_new_id_is_adopted(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    let then = db.as_of(count_to_two(&db).await?);
    for id in 3..=5 {
        copy_under(&site, 1, id).await?;
    }

    assert_eq!(listing(&then).await?, [(1, 1), (2, 1)]);
    set(&notes, 3, 9).await?;
    let named = [4, 5].map(|id| (FaultKind::Unadopted, Some(id)));
    assert_eq!(faults(&db).await?, named);
    assert_eq!(repair(&db).await?, 2);
    copy_under(&site, 1, 6).await?;
    assert_eq!(notes.prune().keep(5).await?.revisions, 0);
    assert_eq!(notes.adopt().await?.written, 1);

    assert_eq!(faults(&db).await?, []);
    assert_eq!(numbers(&notes, 3).await?, [2, 9].map(Some));
    let first = notes.history(4, "n").first().await?.unwrap();
    assert_eq!((first.kind(), first.version()), (RevisionKind::Adopt, 1));
    assert_eq!(listing(&then).await?, [(1, 1), (2, 1)]);
    assert_eq!(
        listing(&db.as_of(moment().await)).await?,
        listing(&db).await?
    );
    Ok(())
}

async fn a_copy_of_a_tombstone_or_of_pending_revisions_harms_nothing(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    let then = db.as_of(count_to_two(&db).await?);
    notes.delete(2).await?;
    db.flush().await?;
    copy_under(&site, 2, 3).await?;

    let revisions = site.driver().await.collection::<Document>("Revision");
    let last = revisions.find_one(doc! { "id": 1, "version": 2 }).await?;
    copy_under(&site, 1, 4).await?;
    let pending = doc! { "$set": { "__pending__": [last], "__queued__": true } };
    theirs(&site)
        .await
        .update_one(doc! { "_id": 4 }, pending)
        .await?;

    assert_eq!(db.log().await?.len(), 4);
    assert_eq!(listing(&then).await?, [(1, 1), (2, 1)]);
    assert_eq!(repair(&db).await?, 2);
    assert_eq!(listing(&then).await?, [(1, 1), (2, 1)]);
    assert_eq!(listing(&db).await?, [(1, 2), (4, 2)]);
    Ok(())
}

async fn a_history_that_is_gone_is_not_taken_for_a_copy(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let then = db.as_of(count_to_two(&db).await?).collection("Note")?;
    site.driver()
        .await
        .collection::<()>("Revision")
        .drop()
        .await?;
    let edit = doc! { "$set": { "n": 5 } };
    theirs(&site)
        .await
        .update_one(doc! { "_id": 2 }, edit)
        .await?;

    assert!(matches!(then.get(2).await, Err(Error::NoHistory { .. })));
    assert_eq!(
        faults(&db).await?,
        [1, 2].map(|id| (FaultKind::Gap, Some(id)))
    );
    assert_eq!(repair(&db).await?, 2);
    for id in [1, 2] {
        assert!(matches!(then.get(id).await, Err(Error::NoHistory { .. })));
    }
    Ok(())
}

async fn a_mangled_or_copied_document_is_not_migrated_twice(site: Site) -> TestResult {
    let swapped = "
Note:
  version: 2
  migrations:
    2: [{rename: {text: title}}, {rename: {body: text}}]
  dict: {_id: int, n: int, title: str, text: str}";
    let db = site.open(swapped).await?;
    let notes = db.collection("Note")?;
    notes
        .create_many((1..=2).map(|id| doc! { "_id": id, "text": "a" }))
        .await?;
    db.flush().await?;
    copy_under(&site, 1, 3).await?;
    let theirs = theirs(&site).await;
    theirs
        .update_one(doc! { "_id": 1 }, doc! { "$set": { "__head__": "text" } })
        .await?;
    theirs
        .replace_one(doc! { "_id": 2 }, doc! { "text": "a" })
        .await?;

    assert_eq!(
        notes.get(1).await?.to_document()?,
        doc! { "_id": 1, "text": "a" }
    );
    notes
        .update_many(doc! {}, doc! { "$set": { "n": 1 } })
        .await?;
    for id in 1..=3 {
        let expected = doc! { "_id": id, "text": "a", "n": 1 };
        assert_eq!(notes.get(id).await?.to_document()?, expected);
    }
    Ok(())
}

async fn a_repair_is_one_operation_and_goes_on_past_a_refusal(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes
        .create_many((1..=4).map(|id| doc! { "_id": id, "n": 1 }))
        .await?;
    db.flush().await?;
    let theirs = theirs(&site).await;
    theirs
        .update_many(doc! {}, doc! { "$set": { "n": 2 } })
        .await?;
    theirs.delete_one(doc! { "_id": 4 }).await?;
    theirs.insert_one(doc! { "_id": 5, "n": 2 }).await?;
    let refusing = doc! { "collMod": "Note", "validator": { "_id": { "$ne": 1 } } };
    site.driver().await.run_command(refusing).await?;

    let report = db.verify().repair().await?;
    assert_eq!((report.repaired, report.faults.len()), (4, 1));
    let left = report.faults[0].to_string();
    assert!(
        left.starts_with("Note 1: another program changed `n`; it cannot be repaired"),
        "{left}"
    );

    db.undo(report.operation.unwrap()).await?;
    assert_eq!(
        listing(&db).await?,
        [(1, 2), (2, 1), (3, 1), (4, 1), (5, 2)]
    );
    Ok(())
}

const MASKED: &str = "Note: {_id: int, n: int, email: {str: any, history: masked}}";

async fn assert_no_secret_in_history(site: &Site) -> TestResult {
    let revisions = site.driver().await.collection::<Document>("Revision");
    let mut all = revisions.find(doc! {}).await?;
    while all.advance().await? {
        let revision = all.deserialize_current()?.to_string();
        assert!(!revision.contains("secret"), "{revision}");
    }
    Ok(())
}

async fn a_field_that_was_masked_later_leaves_the_history_of_a_deleted_document(
    site: Site,
) -> TestResult {
    let db = site.open(NOTES).await?;
    db.collection("Note")?
        .create(doc! { "_id": 1, "email": "secret" })
        .await?;
    db.close().await?;
    theirs(&site).await.delete_one(doc! {}).await?;

    let db = site.open(MASKED).await?;
    db.collection("Note")?.redact_withheld().await?;

    assert_eq!(faults(&db).await?, []);
    db.flush().await?;
    assert_no_secret_in_history(&site).await
}

async fn a_repair_records_no_masked_value(site: Site) -> TestResult {
    let db = site.open(MASKED).await?;
    let notes = db.collection("Note")?;
    let created = (1..=4).map(|id| doc! { "_id": id, "n": 1, "email": "secret" });
    notes.create_many(created).await?;
    notes.delete(4).await?;
    db.flush().await?;

    copy_under(&site, 1, 5).await?;
    let theirs = theirs(&site).await;
    let updates = [
        (1, doc! { "__head__": "text" }),
        (2, doc! { "__pending__": "text" }),
        (4, doc! { "n": 2, "email": "another secret" }),
    ];
    for (id, fields) in updates {
        theirs
            .update_one(doc! { "_id": id }, doc! { "$set": fields })
            .await?;
    }
    theirs.delete_one(doc! { "_id": 3 }).await?;

    assert_eq!(repair(&db).await?, 5);
    assert_eq!(listing(&db).await?, [(1, 1), (2, 1), (4, 2), (5, 1)]);
    assert_eq!(notes.get(1).await?.get::<String>("email")?, "secret");
    assert_no_secret_in_history(&site).await
}
