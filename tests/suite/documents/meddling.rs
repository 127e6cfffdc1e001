//! MongoDB databases that other programs have set up, edited or restored in ways that we would not.

use coconut::bson::{Bson, Document, doc};
use coconut::{Database, Error, FaultKind, RevisionKind};

use crate::support::history::faults;
use crate::support::{Site, TestResult, values};

on_mongodb!(
    a_save_goes_on_after_a_replacement_by_an_old_copy,
    repair_rejoins_a_restored_document_with_its_history,
    a_fork_below_a_pruned_version_keeps_its_saves_and_redacts,
    an_edit_before_the_first_copy_is_not_credited_to_the_creator,
    erased_revisions_that_a_dead_copier_left_are_hidden_and_swept,
    a_default_collation_is_refused_by_name,
    gridfs_indexes_of_another_driver_serve,
);

const NOTES: &str = "Note: any";

async fn set(db: &Database, id: i32, n: i32) -> TestResult {
    Ok(db
        .collection("Note")?
        .modify(id, |note| note.set("n", n))
        .await
        .map(drop)?)
}

async fn numbers(db: &Database) -> TestResult<Vec<i32>> {
    let found = values(&db.collection("Note")?.get(1).await?, "n").await?;
    Ok(found
        .iter()
        .flatten()
        .filter_map(Bson::as_i32)
        .rev()
        .collect())
}

/// Note 1 counts to 3, and is then put back as it was at 1, with `edit`.
async fn put_back(site: &Site, edit: Document) -> TestResult<Database> {
    let (db, theirs) = (
        site.open(NOTES).await?,
        site.driver().await.collection::<Document>("Note"),
    );
    db.collection("Note")?
        .create_many([doc! { "_id": 1, "n": 1 }, doc! { "_id": 2, "n": 1 }])
        .await?;
    db.flush().await?;
    let mut copy = theirs.find_one(doc! { "_id": 1 }).await?.unwrap();
    set(&db, 1, 2).await?;
    set(&db, 1, 3).await?;
    db.flush().await?;
    copy.extend(edit);
    theirs.replace_one(doc! { "_id": 1 }, copy).await?;
    assert_eq!(faults(&db).await?, [FaultKind::Fork]);
    Ok(db)
}

async fn a_save_goes_on_after_a_replacement_by_an_old_copy(site: Site) -> TestResult {
    let db = put_back(&site, doc! { "n": 10 }).await?;
    set(&db, 1, 11).await?;
    db.flush().await?;
    assert_eq!(
        (numbers(&db).await?, faults(&db).await?),
        (vec![1, 2, 3, 10, 11], vec![])
    );
    Ok(())
}

async fn repair_rejoins_a_restored_document_with_its_history(site: Site) -> TestResult {
    let db = put_back(&site, doc! {}).await?;
    for n in 20..24 {
        set(&db, 1, n).await?;
    }
    set(&db, 2, 2).await?;
    // It fails whether or not the copier has met the fork already, and until that is mended.
    for _ in 0..2 {
        let stuck = db.flush().await.unwrap_err();
        assert!(matches!(stuck, coconut::Error::Corrupt { .. }), "{stuck:?}");
        assert!(stuck.to_string().contains("verify --repair"), "{stuck}");
    }
    // The fork holds up no other document, and none of its revisions gets into the other history.
    let (reopened, driver) = (site.open(NOTES).await?, site.driver().await);
    assert_eq!(
        driver
            .collection::<Document>("Revision")
            .count_documents(doc! {})
            .await?,
        5
    );
    assert_eq!(
        driver
            .collection::<Document>("Note")
            .count_documents(doc! { "__queued__": true })
            .await?,
        1
    );
    assert_eq!(faults(&reopened).await?, [FaultKind::Fork]);

    assert_eq!(reopened.verify().repair().await?.repaired, 1);
    db.flush().await?;
    set(&reopened, 1, 24).await?;
    reopened.flush().await?;
    assert_eq!(
        (numbers(&reopened).await?, faults(&reopened).await?),
        (vec![1, 2, 3, 1, 20, 21, 22, 23, 24], vec![])
    );
    assert_eq!(
        reopened
            .collection("Note")?
            .get_at_version(1, 6)
            .await?
            .get::<i32>("n")?,
        21
    );
    Ok(())
}

async fn a_fork_below_a_pruned_version_keeps_its_saves_and_redacts(site: Site) -> TestResult {
    let (db, theirs) = (
        site.open(NOTES).await?,
        site.driver().await.collection::<Document>("Note"),
    );
    let notes = db.collection("Note")?;
    notes
        .create(doc! { "_id": 1, "n": 1, "text": "secret" })
        .await?;
    db.flush().await?;
    let copy = theirs.find_one(doc! {}).await?.unwrap();
    for n in 2..=6 {
        set(&db, 1, n).await?;
    }
    notes.prune().keep(2).await?;
    theirs.replace_one(doc! {}, copy).await?;
    for n in [20, 21] {
        set(&db, 1, n).await?;
        db.flush().await?;
    }
    notes.redact(1, "text").await?;
    assert_eq!(
        (numbers(&db).await?, faults(&db).await?),
        (vec![5, 6, 1, 20, 21], vec![])
    );
    assert!(!format!("{:?}", db.log().await?).contains("secret"));
    Ok(())
}

async fn an_edit_before_the_first_copy_is_not_credited_to_the_creator(site: Site) -> TestResult {
    let (location, driver) = (site.location.clone(), site.driver().await);
    driver
        .create_collection("Revision")
        .validator(doc! { "never": true })
        .await?;
    let create_and_die = move || {
        coconut::Blocking::new()?.run(async {
            let notes = Database::open(location, coconut::Schemas::from_yaml(NOTES)?)
                .await?
                .collection("Note")?;
            notes
                .create_many([doc! { "_id": 1, "n": 1 }, doc! { "_id": 2, "n": 1 }])
                .author("ann")
                .await
        })
    };
    std::thread::spawn(create_and_die).join().unwrap()?;
    driver
        .run_command(doc! { "collMod": "Revision", "validator": {} })
        .await?;
    driver
        .collection::<Document>("Note")
        .update_one(doc! { "_id": 1 }, doc! { "$set": { "n": 9 } })
        .await?;
    let log = site.open(NOTES).await?.log().await?;
    let summary: Vec<_> = log
        .iter()
        .rev()
        .map(|revision| (revision.kind(), revision.author()))
        .collect();
    assert_eq!(
        summary,
        [
            (RevisionKind::Adopt, None),
            (RevisionKind::Create, Some("ann"))
        ]
    );
    Ok(())
}

async fn erased_revisions_that_a_dead_copier_left_are_hidden_and_swept(site: Site) -> TestResult {
    let (db, driver) = (site.open(NOTES).await?, site.driver().await);
    let (notes, revisions) = (
        db.collection("Note")?,
        driver.collection::<Document>("Revision"),
    );
    notes.create(doc! { "_id": 1, "n": 1 }).await?;
    for n in 2..=4 {
        set(&db, 1, n).await?;
    }
    db.flush().await?;
    let [first, last] = [1, 4].map(|version| revisions.find_one(doc! { "version": version }));
    let (first, last) = (first.await?.unwrap(), last.await?.unwrap());
    notes.prune().keep(3).await?;
    revisions.insert_one(first).await?;
    assert_eq!(
        (notes.prune().keep(3).await?.revisions, numbers(&db).await?),
        (0, vec![2, 3, 4])
    );

    let untrimmed = doc! { "$set": { "__queued__": true, "__pending__": [last] } };
    driver
        .collection::<Document>("Note")
        .update_one(doc! {}, untrimmed)
        .await?;
    assert_eq!(faults(&site.open(NOTES).await?).await?, []);
    assert_eq!(revisions.count_documents(doc! {}).await?, 3);
    Ok(())
}

async fn a_default_collation_is_refused_by_name(site: Site) -> TestResult {
    let driver = site.driver().await;
    driver
        .run_command(doc! { "create": "Note", "collation": { "locale": "en", "strength": 2 } })
        .await?;
    driver
        .collection("Note")
        .insert_one(doc! { "_id": "A" })
        .await?;
    let notes = site.open(NOTES).await?.collection("Note")?;
    assert_eq!(notes.all().await?.len(), 1);
    let refusal = notes.create(doc! { "_id": "a" }).await.unwrap_err();
    assert!(
        matches!(&refusal, Error::Unsupported(why) if why.contains("Note has a default collation")),
        "{refusal}"
    );
    Ok(())
}

async fn gridfs_indexes_of_another_driver_serve(site: Site) -> TestResult {
    let index = doc! { "name": "theirs", "key": { "filename": 1, "uploadDate": 1 } };
    site.driver()
        .await
        .run_command(doc! { "createIndexes": "fs.files", "indexes": [index] })
        .await?;
    assert_eq!(
        site.open(NOTES)
            .await?
            .upload("a", &b"abc"[..])
            .await?
            .length(),
        3
    );
    Ok(())
}
