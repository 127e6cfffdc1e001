//! What `history` yields.

use coconut::bson::{bson, doc};

use super::SCHEMAS;
use crate::support::{Site, TestResult, values};

on_every_store!(
    the_tutorials_birthdays,
    a_path_is_changed_by_its_parent_its_child_and_a_shift,
    an_opaque_value_is_revised_whole,
    a_long_history_survives_reopening
);

async fn the_tutorials_birthdays(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let mut john = people.new_document(doc! { "name": "John", "age": 32 })?;
    assert_eq!((john.version(), values(&john, "age").await?), (0, vec![]));
    john.save().await?;
    for age in 33..=37 {
        john.set("age", age)?;
        john.save().author("ann").message("birthday").await?;
    }
    assert_eq!(
        values(&john, "age").await?,
        [37, 36, 35, 34, 33, 32].map(|age| Some(age.into()))
    );
    assert_eq!(values(&john, "name").await?, [Some("John".into())]);
    let (first, newest) = (
        john.history("age").first().await?.unwrap(),
        john.history("").next().await.unwrap()?,
    );
    assert_eq!(
        (first.version(), first.value(), first.author()),
        (1, Some(&32.into()), None)
    );
    assert_eq!(
        (newest.value(), newest.author(), newest.message()),
        (
            Some(&john.to_document()?.into()),
            Some("ann"),
            Some("birthday")
        )
    );
    assert!(first.date() <= newest.date());
    Ok(())
}

async fn a_path_is_changed_by_its_parent_its_child_and_a_shift(site: Site) -> TestResult {
    let notes = site.open(SCHEMAS).await?.collection("Note")?;
    notes
        .create(doc! { "_id": 1, "a": { "list": [{ "n": 1 }] } })
        .await?;
    notes.modify(1, |note| note.set("a.list.0.n", 2)).await?;
    notes
        .modify(1, |note| note.push("a.list", "not at 0"))
        .await?;
    notes
        .modify(1, |note| note.insert("a.list", 0, "first"))
        .await?;
    let note = notes.modify(1, |note| note.set("a", 0)).await?;
    assert_eq!(
        values(&note, "a.list.0").await?,
        [
            None,
            Some("first".into()),
            Some(bson!({ "n": 2 })),
            Some(bson!({ "n": 1 }))
        ]
    );
    Ok(())
}

async fn an_opaque_value_is_revised_whole(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    db.collection("Drawing")?
        .create(doc! { "_id": 1, "blob": { "a": 1, "b": 1 } })
        .await?;
    let drawing = db
        .collection("Drawing")?
        .modify(1, |drawing| drawing.set("blob.a", 2))
        .await?;
    let change = db.log().limit(1).await?[0].changes()[0].clone();
    assert_eq!(
        (change.path(), change.after()),
        ("blob", Some(&bson!({ "a": 2, "b": 1 })))
    );
    assert_eq!(values(&drawing, "blob.b").await?, [Some(1.into())]);
    Ok(())
}

async fn a_long_history_survives_reopening(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let mut john = db
        .collection("Person")?
        .create(doc! { "_id": 1, "age": 0 })
        .await?;
    for age in 1..600 {
        john.set("age", age)?;
        john.save().await?;
    }
    db.close().await?;
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let expected: Vec<_> = (0..600).rev().map(|age| Some(age.into())).collect();
    assert_eq!(values(&people.get(1).await?, "age").await?, expected);
    assert_eq!(people.get_at_version(1, 300).await?["age"], 299.into());
    Ok(())
}

on_every_store!(the_author_of_one_call_is_not_the_author_of_the_next);

#[tokio::test]
async fn a_transactions_author_ends_with_it() -> TestResult {
    let db = coconut::Database::open(":memory:", coconut::Schemas::from_yaml("Note: any")?).await?;
    let work = async |tx: coconut::Database| {
        tx.with_message("scoped")
            .collection("Note")?
            .create(doc! {})
            .await?;
        tx.collection("Note")?.create(doc! {}).author("bo").await?;
        tx.collection("Note")?.create(doc! {}).await
    };
    let mut note = db.transaction(work).author("ann").message("once").await?;
    note.set("n", 1)?;
    note.save().await?;
    let log = db.log().await?;
    assert_eq!(
        log.iter()
            .rev()
            .map(|revision| (revision.author(), revision.message()))
            .collect::<Vec<_>>(),
        [
            (Some("ann"), Some("scoped")),
            (Some("bo"), Some("once")),
            (Some("ann"), Some("once")),
            (None, None)
        ]
    );
    Ok(())
}

async fn the_author_of_one_call_is_not_the_author_of_the_next(site: Site) -> TestResult {
    let notes = site
        .open("Note: any")
        .await?
        .with_author("service")
        .collection("Note")?;
    let save = async |mut note: coconut::Document| {
        note.set("n", note.version() as i64)?;
        note.save().await
    };
    save(
        notes
            .create(doc! { "_id": 1 })
            .author("ann")
            .message("once")
            .await?,
    )
    .await?;
    save(
        notes
            .modify(1, |note| note.set("m", 1))
            .author("ann")
            .message("once")
            .await?,
    )
    .await?;
    save(notes.revert(1, 1).author("ann").message("once").await?).await?;
    notes.delete(1).await?;
    save(notes.restore(1).author("ann").message("once").await?).await?;
    let entries = notes.history(1, "").oldest_first().all().await?;
    let [own, handles] = [(Some("ann"), Some("once")), (Some("service"), None)];
    assert_eq!(
        entries
            .iter()
            .map(|entry| (entry.author(), entry.message()))
            .collect::<Vec<_>>(),
        [
            own, handles, own, handles, own, handles, handles, own, handles
        ]
    );
    Ok(())
}
