//! Revert, restore and undo.

use coconut::bson::doc;
use coconut::{Error, RevisionKind};

use super::{assert_sound, fields, refusal, set};
use crate::support::{Site, TestResult};

on_every_store!(
    revert_puts_back_a_document_or_one_path,
    taking_back_is_validated,
    restore_fails_cleanly_once_its_unique_value_is_taken,
    undo_keeps_later_edits_to_other_paths,
    undo_names_the_documents_that_are_in_the_way,
    undo_takes_back_a_cascade,
    an_undo_can_be_undone,
);

const SHOP: &str = "
Person: {name: {str: any, index: unique}, age: int, tags: {list: any}}
Pet: {owner: {id: Person, on_delete: cascade}}
Car: {owner: {id: Person, on_delete: nullify}}";

async fn revert_puts_back_a_document_or_one_path(site: Site) -> TestResult {
    let db = site.open(SHOP).await?;
    let people = db.collection("Person")?;
    people
        .create(doc! { "_id": 1, "name": "A", "age": 1 })
        .await?;
    set(&people, 1, doc! { "name": "B", "age": 2, "tags": ["x"] }).await?;
    assert_eq!(people.revert(1, 1).path("age").await?.version(), 3);
    assert_eq!(
        people.revert(1, 1).path("tags").await?.to_document()?,
        doc! { "_id": 1, "name": "B", "age": 1 }
    );
    assert!(matches!(
        people.revert(1, 1).path("aeg").await,
        Err(Error::Usage(_))
    ));
    assert_eq!(
        people.revert(1, 1).await?.to_document()?,
        doc! { "_id": 1, "name": "A", "age": 1 }
    );
    assert_eq!(people.revert(1, 1).await?.version(), 5);
    assert_eq!(db.log().await?[0].kind(), RevisionKind::Revert);
    assert!(refusal(people.restore(1).await).contains("not deleted"));
    assert_sound(&db).await
}

async fn taking_back_is_validated(site: Site) -> TestResult {
    let loose = site
        .open("Person: {age: int}")
        .await?
        .collection("Person")?;
    loose.create(doc! { "_id": 1, "age": -1 }).await?;
    let mended = set(&loose, 1, doc! { "age": 1 }).await?;
    let db = site.open("Person: {age: {int: any, min: 0}}").await?;
    assert!(matches!(
        db.collection("Person")?.revert(1, 1).await,
        Err(Error::Invalid { .. })
    ));
    assert!(matches!(db.undo(mended).await, Err(Error::Invalid { .. })));
    assert_eq!(db.log().await?.len(), 2);
    Ok(())
}

async fn restore_fails_cleanly_once_its_unique_value_is_taken(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site.open(SHOP).await?;
    let people = db.collection("Person")?;
    people
        .create(doc! { "_id": 1, "name": "A" })
        .await?
        .delete()
        .await?;
    people.create(doc! { "_id": 2, "name": "A" }).await?;
    assert!(
        matches!(people.restore(1).await, Err(Error::Duplicate { paths: fields, .. }) if fields == ["name"])
    );
    people.delete(2).await?;
    assert_eq!(people.restore(1).await?.version(), 3);
    assert_sound(&db).await
}

async fn undo_keeps_later_edits_to_other_paths(site: Site) -> TestResult {
    let db = site.open(SHOP).await?;
    let people = db.collection("Person")?;
    people
        .create_many((0..30).map(|id| doc! { "_id": id, "age": id + 1, "tags": ["a", "b"] }))
        .await?;
    let mistake = people
        .update_many(doc! {}, doc! { "$set": { "age": 0, "tags.0": "z" } })
        .await?;
    set(&people, 1, doc! { "name": "Kept", "tags.1": "c" }).await?;
    assert_eq!(db.undo(mistake.operation).author("ann").await?.written, 30);
    assert_eq!(
        fields(&people, 1).await?,
        doc! { "_id": 1, "age": 2, "tags": ["a", "c"], "name": "Kept" }
    );
    assert_eq!(people.find(doc! { "age": 0 }).count().await?, 0);
    assert_eq!(db.undo(mistake.operation).await?.written, 0);
    assert_sound(&db).await
}

async fn undo_names_the_documents_that_are_in_the_way(site: Site) -> TestResult {
    let db = site.open(SHOP).await?;
    let people = db.collection("Person")?;
    people
        .create_many((1..=4).map(|id| doc! { "_id": id, "age": id, "tags": ["a", "b"] }))
        .await?;
    let mistake = people
        .update_many(doc! {}, doc! { "$set": { "age": 0, "tags.1": "z" } })
        .await?;
    set(&people, 1, doc! { "age": 50 }).await?;
    people.modify(2, |person| person.set("tags.1", "y")).await?;
    people.delete(3).await?;
    let why = refusal(db.undo(mistake.operation).await);
    for named in [
        "Person 1 (`age` changed",
        "Person 2 (`tags.1` changed",
        "Person 3 (it was deleted",
    ] {
        assert!(why.contains(named), "{why}");
    }
    assert!(!why.contains("Person 4"), "{why}");
    assert_eq!(people.get(4).await?.version(), 2);
    Ok(())
}

async fn undo_takes_back_a_cascade(site: Site) -> TestResult {
    let db = site.open(SHOP).await?;
    let people = db.collection("Person")?;
    people.create(doc! { "_id": 1, "name": "A" }).await?;
    for name in ["Pet", "Car"] {
        db.collection(name)?
            .create(doc! { "_id": 1, "owner": 1 })
            .await?;
    }
    let deleted = people.delete(1).await?;
    assert_eq!(
        (deleted.written, db.undo(deleted.operation).await?.written),
        (3, 3)
    );
    for name in ["Pet", "Car"] {
        assert_eq!(
            fields(&db.collection(name)?, 1).await?,
            doc! { "_id": 1, "owner": 1 }
        );
    }
    assert_sound(&db).await
}

async fn an_undo_can_be_undone(site: Site) -> TestResult {
    let db = site.open(SHOP).await?;
    let people = db.collection("Person")?;
    people.create(doc! { "_id": 1, "age": 1 }).await?;
    let change = set(&people, 1, doc! { "age": 2 }).await?;
    let redo = db.undo(db.undo(change).await?.operation).await?;
    assert_eq!(fields(&people, 1).await?, doc! { "_id": 1, "age": 2 });
    // The change stands again, so to report it as undone already would be false.
    assert!(refusal(db.undo(change).await).contains("`age` changed"));
    db.undo(redo.operation).await?;
    assert_eq!(fields(&people, 1).await?, doc! { "_id": 1, "age": 1 });
    Ok(())
}
