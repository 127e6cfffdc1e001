//! Work that stops partway, because the store starts to refuse some writes.

use coconut::bson::{self, doc};
use coconut::{Error, FaultKind};

use super::{assert_sound, contents, faults, fields, holds, set};
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    verify_finds_an_interrupted_redaction_and_repair_finishes_it,
    an_interrupted_redaction_is_finished_by_running_it_again,
    an_interrupted_copy_resumes,
    a_repair_leaves_an_unfinished_copy_alone,
    an_attachment_that_an_erasure_left_is_found_and_deleted,
);
on_mongodb!(
    an_interrupted_undo_resumes,
    an_interrupted_migration_resumes,
    a_half_rewritten_history_is_hidden_and_the_next_open_finishes_it,
    a_late_copier_brings_nothing_back,
);

const NOTES: &str = "Note: {n: int, text: str}";

/// Has MongoDB refuse every write to `collection` that leaves a document outside `filter`.
async fn admit_only(site: &Site, collection: &str, filter: bson::Document) -> TestResult {
    #[cfg(feature = "mongodb")]
    {
        let driver = site.driver().await;
        if !driver
            .list_collection_names()
            .await?
            .iter()
            .any(|name| name == collection)
        {
            driver.create_collection(collection).await?;
        }
        driver
            .run_command(doc! { "collMod": collection, "validator": filter })
            .await?;
        Ok(())
    }
    #[cfg(not(feature = "mongodb"))]
    Err(format!(
        "{} has no validator for {collection}: {filter}",
        site.location
    )
    .into())
}

/// Has the embedded file refuse `event`, or MongoDB every write to `collection`.
async fn obstruct(site: &Site, event: &str, collection: &str) -> TestResult {
    if site.kind != StoreKind::Embedded {
        return admit_only(site, collection, doc! { "never": true }).await;
    }
    let trigger = format!(
        "CREATE TRIGGER obstacle BEFORE {event} BEGIN SELECT RAISE(ABORT, 'disk full'); END"
    );
    Ok(rusqlite::Connection::open(&site.location)?.execute_batch(&trigger)?)
}

async fn clear(site: &Site, collection: &str) -> TestResult {
    if site.kind != StoreKind::Embedded {
        return admit_only(site, collection, doc! {}).await;
    }
    Ok(rusqlite::Connection::open(&site.location)?.execute_batch("DROP TRIGGER obstacle")?)
}

/// The live note no longer has the path, so only the record of the redaction can name it.
async fn interrupt_a_redaction(site: &Site) -> TestResult<coconut::Database> {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes.create(doc! { "_id": 1, "text": "secret" }).await?;
    notes
        .update_many(doc! {}, doc! { "$unset": { "text": 1 } })
        .await?;
    obstruct(site, "UPDATE ON revisions", "Revision.fences").await?;
    assert!(notes.redact(1, "text").await.is_err());
    clear(site, "Revision.fences").await?;
    assert_eq!(faults(&db).await?, [FaultKind::UnfinishedRedaction]);
    Ok(db)
}

async fn verify_finds_an_interrupted_redaction_and_repair_finishes_it(site: Site) -> TestResult {
    let db = interrupt_a_redaction(&site).await?;
    let notes = db.collection("Note")?;
    set(&notes, 1, doc! { "text": "set later" }).await?;
    assert_eq!(db.verify().repair().await?.repaired, 1);
    assert_eq!(
        notes.get_at_version(1, 4).await?.get::<String>("text")?,
        "set later"
    );
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn an_interrupted_redaction_is_finished_by_running_it_again(site: Site) -> TestResult {
    let db = interrupt_a_redaction(&site).await?;
    db.collection("Note")?.redact(1, "text").await?;
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn a_half_rewritten_history_is_hidden_and_the_next_open_finishes_it(
    site: Site,
) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes.create(doc! { "_id": 1, "text": "secret" }).await?;
    admit_only(&site, "Revision", doc! { "rewrites": { "$exists": false } }).await?;
    assert!(notes.redact(1, "text").await.is_err());
    assert_eq!(
        notes.get_at_version(1, 1).await?.to_document()?,
        doc! { "_id": 1 }
    );
    assert!(holds(&site, "secret").await?);
    clear(&site, "Revision").await?;
    site.open(NOTES).await?.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

/// The writer's runtime stands still while another program erases, so its copier wakes afterwards
/// with the old revisions in hand.
async fn a_late_copier_brings_nothing_back(site: Site) -> TestResult {
    let frozen = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let writer = std::thread::scope(|scope| {
        let writing = async {
            let db = site.open(NOTES).await?;
            let notes = db.collection("Note")?;
            notes
                .create_many((1..=3).map(|id| doc! { "_id": id, "text": "first" }))
                .await?;
            db.flush().await?;
            notes
                .update_many(doc! {}, doc! { "$set": { "text": "secret" } })
                .await?;
            Ok::<_, Error>(db)
        };
        scope.spawn(|| frozen.block_on(writing)).join().unwrap()
    })?;
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes.redact(1, "text").await?;
    set(&notes, 2, doc! { "text": "new" }).await?;
    notes.prune().id(2).keep(1).await?;
    notes.purge(3).await?;
    std::thread::spawn(move || frozen.block_on(writer.close()))
        .join()
        .unwrap()?;
    assert!(!holds(&site, "secret").await?);
    assert_sound(&db).await
}

async fn an_interrupted_undo_resumes(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes
        .create_many((1..=10).map(|id| doc! { "_id": id, "n": id }))
        .await?;
    let mistake = notes
        .update_many(doc! {}, doc! { "$set": { "n": 0 } })
        .await?;
    admit_only(&site, "Note", doc! { "n": { "$ne": 5 } }).await?;
    let done = match (db.undo(mistake.operation).await, site.kind) {
        (
            Err(Error::Partial {
                written: written @ 1..10,
                ..
            }),
            StoreKind::Standalone,
        ) => written,
        (Err(_), StoreKind::ReplicaSet) => 0,
        (other, _) => panic!("{other:?}"),
    };
    assert_eq!(notes.find(doc! { "n": 0 }).count().await?, 10 - done);
    clear(&site, "Note").await?;
    assert_eq!(db.undo(mistake.operation).await?.written, 10 - done);
    for id in 1..=10 {
        let note = notes.get(id).await?;
        assert_eq!((note.version(), note.get::<i32>("n")?), (3, id));
    }
    assert_sound(&db).await
}

async fn an_interrupted_migration_resumes(site: Site) -> TestResult {
    site.open(NOTES)
        .await?
        .collection("Note")?
        .create_many((1..=10).map(|id| doc! { "_id": id, "n": id }))
        .await?;
    let db = site
        .open("Note: {dict: {m: int}, version: 2, migrations: {2: {rename: {n: m}}}}")
        .await?;
    let notes = db.collection("Note")?;
    admit_only(&site, "Note", doc! { "m": { "$ne": 5 } }).await?;
    let done = match notes.migrate().await {
        Err(Error::Partial { written, .. }) => written,
        other => other?.migrated,
    };
    assert!((4..10).contains(&done), "{done}");
    clear(&site, "Note").await?;
    assert_eq!(notes.migrate().await?.migrated, 10 - done);
    assert_eq!(
        (fields(&notes, 5).await?, db.log().await?.len()),
        (doc! { "_id": 5, "m": 5 }, 20)
    );
    assert_sound(&db).await
}

async fn an_interrupted_copy_resumes(site: Site) -> TestResult {
    let file = Site::new(StoreKind::Embedded);
    let (db, target) = (file.open(NOTES).await?, site.open(NOTES).await?);
    let notes = db.collection("Note")?;
    notes
        .create_many(
            (1..=10).map(|id| doc! { "_id": id, "text": if id == 1 { "secret" } else { "a" } }),
        )
        .await?;
    obstruct(&site, "INSERT ON documents", "Note").await?;
    assert!(db.copy_to(&target).await.is_err());
    clear(&site, "Note").await?;
    // The revisions arrived without their documents, and some are erased at the source meanwhile.
    notes.redact(1, "text").await?;
    assert_eq!(db.copy_to(&target).await?.documents, 10);
    assert_eq!(
        contents(&target, "Note").await?,
        contents(&db, "Note").await?
    );
    assert_sound(&target).await?;
    target.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn a_repair_leaves_an_unfinished_copy_alone(site: Site) -> TestResult {
    let file = Site::new(StoreKind::Embedded);
    let db = file.open(NOTES).await?;
    let target = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes.create(doc! { "_id": 1, "n": 1 }).await?;
    db.copy_to(&target).await?;

    // One history gets ahead of its document, and another arrives without one.
    set(&notes, 1, doc! { "n": 2 }).await?;
    notes.create(doc! { "_id": 2 }).await?;
    obstruct(&site, "INSERT ON documents", "Note").await?;
    assert!(db.copy_to(&target).await.is_err());
    clear(&site, "Note").await?;

    assert_eq!(target.verify().repair().await?.repaired, 0);
    assert_eq!(faults(&target).await?, [FaultKind::UnfinishedCopy]);
    db.copy_to(&target).await?;
    assert_eq!(
        contents(&target, "Note").await?,
        contents(&db, "Note").await?
    );
    assert_sound(&target).await?;

    // A copy that is refused has nothing to finish.
    set(&target.collection("Note")?, 1, doc! { "n": 3 }).await?;
    assert!(matches!(db.copy_to(&target).await, Err(Error::Refused(_))));
    assert_sound(&target).await
}

async fn an_attachment_that_an_erasure_left_is_found_and_deleted(site: Site) -> TestResult {
    let db = site.open("Note: {scan: file}").await?;
    let notes = db.collection("Note")?;
    let mut scans = Vec::new();
    for id in 1..=3 {
        let scan = db.upload("scan", &b"secret"[..]).await?.id();
        notes.create(doc! { "_id": id, "scan": scan }).await?;
        scans.push(scan);
    }

    // Each erasure is done, and stops before its attachment has gone.
    for id in [1, 2] {
        if site.kind == StoreKind::Embedded {
            obstruct(&site, "DELETE ON files", "").await?;
            assert!(notes.purge(id).await.is_err());
            clear(&site, "").await?;
        } else {
            purge_without_deleting_files(&site, &notes, id).await?;
        }
        assert_eq!(faults(&db).await?, [FaultKind::UnusedAttachment]);

        if id == 1 {
            assert_eq!(db.verify().repair().await?.repaired, 1);
        } else {
            assert!(matches!(notes.purge(id).await, Err(Error::NotFound { .. })));
        }
        assert_sound(&db).await?;
    }

    for (scan, is_kept) in scans.into_iter().zip([false, false, true]) {
        assert_eq!(db.attachment(scan).await.is_ok(), is_kept);
    }
    Ok(())
}

/// No validator refuses a deletion, but a view does, so one stands in for the chunks meanwhile.
async fn purge_without_deleting_files(
    site: &Site,
    notes: &coconut::Collection,
    id: i32,
) -> TestResult {
    #[cfg(feature = "mongodb")]
    {
        let driver = site.driver().await;
        let chunks = driver.collection::<()>("fs.chunks");
        chunks.aggregate([doc! { "$out": "aside" }]).await?;
        chunks.drop().await?;
        driver
            .run_command(doc! { "create": "fs.chunks", "viewOn": "aside" })
            .await?;
        assert!(notes.purge(id).await.is_err());

        chunks.drop().await?;
        let aside = driver.collection::<()>("aside");
        aside.aggregate([doc! { "$out": "fs.chunks" }]).await?;
        Ok(())
    }
    #[cfg(not(feature = "mongodb"))]
    Err(format!("{} has no views, so {notes:?} {id} stays", site.location).into())
}
