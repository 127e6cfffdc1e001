//! What other programs do to a MongoDB collection, and what `verify` makes of it.

use coconut::bson::{Bson, Document, doc};
use coconut::{Error, FaultKind, RevisionKind};

use super::{assert_sound, at, faults, fields, holds, set};
use crate::support::{Site, TestResult, values};

on_mongodb!(
    edits_replacements_creations_and_deletions_are_found_and_repaired,
    a_save_keeps_an_outside_edit_to_another_field,
    gaps_and_dangling_references_are_reported_and_not_repaired,
    a_gap_at_either_end_is_an_error_in_both_directions,
    the_time_before_adoption_is_unknown,
    erasure_reaches_a_document_that_another_program_deleted,
);

const PEOPLE: &str = "Person: {name: str, age: int, friend: {id: Person}}";

async fn bare(site: &Site, name: &str) -> coconut::mongodb::Collection<Document> {
    site.driver().await.collection(name)
}

async fn edits_replacements_creations_and_deletions_are_found_and_repaired(
    site: Site,
) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let (people, bare) = (db.collection("Person")?, bare(&site, "Person").await);
    people
        .create_many((1..=3).map(|id| doc! { "_id": id, "age": 1 }))
        .await?;
    db.flush().await?;
    bare.update_one(doc! { "_id": 1 }, doc! { "$set": { "age": 2 } })
        .await?;
    bare.replace_one(doc! { "_id": 2 }, doc! { "age": 2 })
        .await?;
    bare.delete_one(doc! { "_id": 3 }).await?;
    bare.insert_one(doc! { "_id": 4, "age": 2 }).await?;
    let expected = [
        FaultKind::OutsideEdit,
        FaultKind::OutsideEdit,
        FaultKind::Unadopted,
        FaultKind::OutsideDelete,
    ];
    assert_eq!(faults(&db).await?, expected);
    let report = db.verify().repair().await?;
    assert_eq!((report.repaired, report.faults), (4, vec![]));
    for id in [1, 2] {
        assert_eq!(
            values(&people.get(id).await?, "age").await?,
            [2, 1].map(|age| Some(Bson::Int32(age)))
        );
    }
    assert_eq!(
        people.restore(3).await?.to_document()?,
        doc! { "_id": 3, "age": 1 }
    );
    assert_sound(&db).await
}

async fn a_save_keeps_an_outside_edit_to_another_field(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let (people, bare) = (db.collection("Person")?, bare(&site, "Person").await);
    let mut ann = people
        .create(doc! { "_id": 1, "name": "A", "age": 1 })
        .await?;
    bare.update_one(doc! {}, doc! { "$set": { "name": "Outside" } })
        .await?;
    ann.set("age", 2)?;
    ann.save().await?;
    assert_eq!(
        fields(&people, 1).await?,
        doc! { "_id": 1, "name": "Outside", "age": 2 }
    );
    set(&people, 1, doc! { "age": 3 }).await?;
    assert_eq!(
        people.history(1, "name").next().await.unwrap()?.kind(),
        RevisionKind::Outside
    );
    assert_sound(&db).await?;
    ann.reload().await?;
    bare.update_one(doc! {}, doc! { "$set": { "age": 50 } })
        .await?;
    ann.set("age", 4)?;
    assert!(matches!(ann.save().await, Err(Error::Conflict { .. })));
    Ok(())
}

async fn gaps_and_dangling_references_are_reported_and_not_repaired(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    people
        .create(doc! { "_id": 1, "age": 1, "friend": 9 })
        .await?;
    set(&people, 1, doc! { "age": 2 }).await?;
    set(&people, 1, doc! { "age": 3 }).await?;
    db.flush().await?;
    bare(&site, "Revision")
        .await
        .delete_one(doc! { "version": 2 })
        .await?;
    assert_eq!(db.verify().repair().await?.repaired, 0);
    assert_eq!(
        faults(&db).await?,
        [FaultKind::Gap, FaultKind::DanglingReference]
    );
    assert!(matches!(
        people.history(1, "age").all().await,
        Err(Error::Corrupt { .. })
    ));
    assert!(matches!(
        people.history(1, "age").oldest_first().all().await,
        Err(Error::Corrupt { .. })
    ));
    assert!(matches!(
        people.get_at_version(1, 2).await,
        Err(Error::Corrupt { .. })
    ));
    set(&people, 1, doc! { "age": 4 }).await?;
    Ok(())
}

async fn a_gap_at_either_end_is_an_error_in_both_directions(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    for (id, lost) in [(1, vec![1, 2]), (2, vec![4])] {
        people
            .create(doc! { "_id": id, "age": 1 })
            .await?
            .delete()
            .await?;
        people.create(doc! { "_id": id, "age": 2 }).await?;
        set(&people, id, doc! { "age": 3 }).await?;
        db.flush().await?;
        bare(&site, "Revision")
            .await
            .delete_many(doc! { "id": id, "version": { "$in": lost } })
            .await?;
        assert!(matches!(
            people.history(id, "age").all().await,
            Err(Error::Corrupt { .. })
        ));
        assert!(matches!(
            people.history(id, "age").oldest_first().all().await,
            Err(Error::Corrupt { .. })
        ));
    }
    assert_eq!(faults(&db).await?, [FaultKind::Gap, FaultKind::Gap]);
    Ok(())
}

async fn the_time_before_adoption_is_unknown(site: Site) -> TestResult {
    bare(&site, "Person")
        .await
        .insert_many((1..=3).map(|id| doc! { "_id": id, "age": id }))
        .await?;
    let db = site.open(PEOPLE).await?;
    let (people, then) = (
        db.collection("Person")?,
        db.as_of(at(1)).collection("Person")?,
    );
    assert!(matches!(then.get(1).await, Err(Error::NoHistory { .. })));
    assert_eq!(
        (people.adopt().await?.written, people.adopt().await?.written),
        (3, 0)
    );
    assert!(matches!(then.all().await, Err(Error::NoHistory { .. })));
    assert_eq!(
        people.get_at_version(2, 1).await?.to_document()?,
        doc! { "_id": 2, "age": 2 }
    );
    assert_sound(&db).await
}

async fn erasure_reaches_a_document_that_another_program_deleted(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    people
        .create_many((1..=3).map(|id| doc! { "_id": id, "name": "secret" }))
        .await?;
    db.flush().await?;
    bare(&site, "Person").await.delete_many(doc! {}).await?;
    people.create(doc! { "_id": 3 }).await?;
    people.redact(1, "name").await?;
    people.purge(2).await?;
    people.redact(3, "name").await?;
    assert!(!holds(&site, "secret").await?);
    assert_sound(&db).await
}
