//! Reserved keys that another program has changed, and tombstones that it has written to.

use coconut::bson::spec::BinarySubtype;
use coconut::bson::{Binary, Bson, Document, Regex, doc};
use coconut::{Database, Error, FaultKind, RevisionKind, Schemas};

use super::{NOTES, faults, listing, moment, numbers, repair, set, theirs};
use crate::support::{Site, TestResult};

on_mongodb!(
    mangled_keys_read_and_are_mended_like_any_outside_edit,
    a_save_mends_mangled_keys_by_itself,
    pending_revisions_outlive_a_mangled_head,
    a_head_of_a_later_release_is_refused_and_left_alone,
    an_upsert_onto_a_tombstone_is_an_outside_edit,
    a_large_upsert_onto_a_tombstone_is_recorded,
    a_mangled_tombstone_can_be_restored_or_purged,
);

fn binary(bytes: &[u8]) -> Bson {
    let subtype = BinarySubtype::Generic;
    let bytes = bytes.to_vec();
    Bson::Binary(Binary { subtype, bytes })
}

/// Updates that each spoil the reserved keys in another way.
pub(super) fn manglings() -> Vec<Document> {
    let pattern = Regex {
        pattern: "^a".try_into().unwrap(),
        options: "".try_into().unwrap(),
    };
    let heads = [
        "AWdyZWVuIHRlYQ==".into(),
        doc! { "type": "Buffer", "data": [1, 2] }.into(),
        vec![1, 2, 3].into(),
        Bson::Null,
        Bson::Undefined,
        false.into(),
        pattern.into(),
        binary(&[]),
        binary(&[1; 20]),
        binary(&[0xFF; 65]),
    ];

    let mut updates = Vec::new();
    for head in heads {
        updates.push(doc! { "$set": { "__head__": head } });
    }
    updates.extend([
        doc! { "$unset": { "__head__": 1 } },
        doc! { "$set": { "__pending__": "[]" } },
        doc! { "$set": { "__pending__": [1, { "lean": true }], "__queued__": true } },
        doc! { "$set": { "__version__": "1" } },
        doc! { "$inc": { "__version__": 1 } },
        doc! { "$set": { "__active__": "yes" } },
    ]);
    updates
}

/// A note for each mangling, which has counted to 2 before it. Returns their ids.
async fn mangle_some(site: &Site, db: &Database) -> TestResult<Vec<i32>> {
    let notes = db.collection("Note")?;
    let ids: Vec<i32> = (0..manglings().len() as i32).collect();
    let created = ids.iter().map(|id| doc! { "_id": id, "n": 1 });
    notes.create_many(created).await?;
    notes
        .update_many(doc! {}, doc! { "$inc": { "n": 1 } })
        .await?;
    db.flush().await?;

    let theirs = theirs(site).await;
    for (id, update) in ids.iter().zip(manglings()) {
        theirs.update_one(doc! { "_id": id }, update).await?;
    }
    Ok(ids)
}

async fn mangled_keys_read_and_are_mended_like_any_outside_edit(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    let ids = mangle_some(&site, &db).await?;
    let then = db.as_of(moment().await);
    let edit = doc! { "$set": { "n": 3 } };
    theirs(&site)
        .await
        .update_one(doc! { "_id": 0 }, edit)
        .await?;

    let at_two: Vec<_> = ids.iter().map(|&id| (id, 2)).collect();
    assert_eq!(listing(&db).await?[1..], at_two[1..]);
    assert_eq!(listing(&then).await?, at_two);
    assert_eq!(db.log().await?.len(), 2 * ids.len());

    let backup = Database::open(":memory:", Schemas::from_yaml(NOTES)?).await?;
    db.copy_to(&backup).await?;
    assert_eq!(listing(&backup).await?, listing(&db).await?);

    let named: Vec<_> = ids
        .iter()
        .map(|&id| (FaultKind::OutsideEdit, Some(id)))
        .collect();
    assert_eq!(faults(&db).await?, named);
    assert_eq!(repair(&db).await?, ids.len() as u64);
    assert_eq!(numbers(&notes, 0).await?, [1, 2, 3].map(Some));
    assert_eq!(numbers(&notes, 1).await?, [1, 2].map(Some));
    assert_eq!(listing(&then).await?, at_two);
    Ok(())
}

async fn a_save_mends_mangled_keys_by_itself(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    let ids = mangle_some(&site, &db).await?;

    notes
        .update_many(doc! {}, doc! { "$inc": { "n": 1 } })
        .await?;

    for id in ids {
        assert_eq!(numbers(&notes, id).await?, [1, 2, 3].map(Some), "{id}");
    }
    assert_eq!(faults(&db).await?, []);
    Ok(())
}

async fn pending_revisions_outlive_a_mangled_head(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes.create(doc! { "_id": 1, "n": 1 }).await?;
    set(&notes, 1, 2).await?;
    db.close().await?;

    // As if the writer had died before it copied its last revision.
    let revisions = site.driver().await.collection::<Document>("Revision");
    let last = revisions.find_one_and_delete(doc! { "version": 2 }).await?;
    let keys = doc! { "__pending__": [last], "__queued__": true, "__head__": "text" };
    theirs(&site)
        .await
        .update_one(doc! {}, doc! { "$set": keys })
        .await?;

    let db = site.open(NOTES).await?;
    assert_eq!(repair(&db).await?, 1);
    assert_eq!(numbers(&db.collection("Note")?, 1).await?, [1, 2].map(Some));
    Ok(())
}

async fn a_head_of_a_later_release_is_refused_and_left_alone(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    db.collection("Note")?.create(doc! { "_id": 7 }).await?;
    db.flush().await?;
    let theirs = theirs(&site).await;
    let stored = theirs.find_one(doc! {}).await?.unwrap();
    let mut head = stored.get_binary_generic("__head__")?.clone();
    head[0] = 99;
    let update = doc! { "$set": { "__head__": binary(&head) } };
    theirs.update_one(doc! {}, update).await?;

    let error = db.verify().repair().await.unwrap_err().to_string();
    assert!(
        error.starts_with("7: a document is in format 99"),
        "{error}"
    );
    Ok(())
}

async fn upsert_onto_a_tombstone(site: &Site, db: &Database, fields: Document) -> TestResult {
    let notes = db.collection("Note")?;
    notes
        .create(doc! { "_id": 1, "n": 1 })
        .await?
        .delete()
        .await?;
    db.flush().await?;

    let theirs = theirs(site).await;
    let upsert = theirs.update_one(doc! { "_id": 1 }, doc! { "$set": fields });
    upsert.upsert(true).await?;
    Ok(())
}

async fn an_upsert_onto_a_tombstone_is_an_outside_edit(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    upsert_onto_a_tombstone(&site, &db, doc! { "n": 5 }).await?;

    assert!(matches!(notes.restore(1).await, Err(Error::Refused(_))));
    let created = notes.create(doc! { "_id": 1 }).await;
    assert!(matches!(created, Err(Error::Duplicate { .. })));
    assert_eq!(notes.get(1).await?.get::<i32>("n")?, 5);
    assert_eq!(faults(&db).await?, [(FaultKind::OutsideEdit, Some(1))]);

    assert_eq!(repair(&db).await?, 1);
    assert_eq!(listing(&db).await?, [(1, 5)]);
    assert_eq!(numbers(&notes, 1).await?, [Some(1), None, Some(5)]);
    assert_eq!(db.log().await?[0].kind(), RevisionKind::Outside);
    Ok(())
}

async fn a_large_upsert_onto_a_tombstone_is_recorded(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let fields = doc! { "n": 5, "text": "x".repeat(2 << 20) };
    upsert_onto_a_tombstone(&site, &db, fields).await?;

    assert_eq!(repair(&db).await?, 1);
    assert_eq!(listing(&db).await?, [(1, 5)]);
    Ok(())
}

async fn a_mangled_tombstone_can_be_restored_or_purged(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes
        .create_many((1..=2).map(|id| doc! { "_id": id, "n": id }))
        .await?;
    notes.delete_many(doc! {}).await?;
    db.flush().await?;
    let theirs = theirs(&site).await;
    let mangling = doc! { "$set": { "__head__": "text" } };
    theirs.update_many(doc! {}, mangling).await?;

    notes.restore(1).await?;
    notes.purge(2).await?;

    assert_eq!(listing(&db).await?, [(1, 1)]);
    assert_eq!(theirs.count_documents(doc! {}).await?, 1);
    assert_eq!(faults(&db).await?, []);
    Ok(())
}
