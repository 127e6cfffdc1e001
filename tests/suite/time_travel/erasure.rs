//! Redact, prune and purge.

use coconut::bson::{Bson, doc};
use coconut::{Error, RevisionKind};

use super::{assert_sound, at, fields, holds, refusal, set};
use crate::support::{Site, TestResult, values};

on_every_store!(
    a_redacted_value_is_nowhere_in_the_store,
    a_redacted_value_is_never_restored,
    a_deleted_document_is_redacted_and_comes_back_without_the_value,
    a_path_that_the_schema_dropped_can_be_redacted_twice,
    redaction_refuses_paths_that_would_miss_values,
    pruning_leaves_a_baseline,
    pruning_a_deleted_document_keeps_its_deletion,
    purging_leaves_nothing_and_frees_the_id,
    attachments_go_with_the_last_revision_that_names_them,
);

const PEOPLE: &str = "
Person:
  name: str
  age: int
  email: {str: any, index: unique, required: true}
  phones: {list: [{dict: {kind: str, number: str}}], range: all}
  cv: file";

async fn a_redacted_value_is_nowhere_in_the_store(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    let mut ann = people
        .create(doc! { "_id": 1, "name": "Visible", "email": "secret@0", "phones": [] })
        .await?;
    for age in 1..=70 {
        ann.set("age", age)?;
        if age % 10 == 0 {
            ann.set("email", format!("secret@{age}"))?;
            ann.insert(
                "phones",
                0,
                doc! { "kind": "home", "number": format!("secret {age}") },
            )?;
        }
        ann.save().await?;
    }
    assert!(holds(&site, "secret").await?);
    people.redact(1, "email").author("privacy").await?;
    people.redact(1, "phones.number").await?;
    ann.reload().await?;
    assert_eq!(values(&ann, "age").await?.len(), 70);
    assert_eq!(values(&ann, "email").await?, vec![None; 9]);
    let record = db.log().author("privacy").await?.remove(0);
    assert_eq!(
        (record.kind(), record.redacted_paths()),
        (RevisionKind::Redact, vec!["email".to_owned()])
    );
    let then = doc! { "_id": 1, "name": "Visible", "phones": [{ "kind": "home" }], "age": 10 };
    assert_eq!(people.get_at_version(1, 11).await?.to_document()?, then);
    assert_sound(&db).await?;
    db.close().await?;
    assert_eq!(
        (
            holds(&site, "secret").await?,
            holds(&site, "Visible").await?
        ),
        (false, true)
    );
    Ok(())
}

async fn a_redacted_value_is_never_restored(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    people
        .create(doc! { "_id": 1, "age": 1, "email": "secret@1" })
        .await?;
    let change = set(&people, 1, doc! { "age": 2, "email": "secret@2" }).await?;
    people.redact(1, "email").await?;
    assert!(refusal(db.undo(db.log().await?[0].operation()).await).contains("cannot be undone"));
    db.undo(change).await?;
    assert_eq!(fields(&people, 1).await?, doc! { "_id": 1, "age": 1 });
    assert!(refusal(people.revert(1, 1).path("email").await).contains("redacted"));
    set(&people, 1, doc! { "email": "new" }).await?;
    assert_eq!(
        people.revert(1, 2).await?.to_document()?,
        doc! { "_id": 1, "age": 2, "email": "new" }
    );
    assert_sound(&db).await
}

async fn a_deleted_document_is_redacted_and_comes_back_without_the_value(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    let mut deletions = Vec::new();
    for id in [1, 2] {
        people
            .create(doc! { "_id": id, "age": 1, "email": "secret" })
            .await?;
        deletions.push(people.delete(id).await?.operation);
        people.redact(id, "email").await?;
    }
    assert_eq!(people.all().count().await?, 0);
    assert_eq!(
        people.restore(1).await?.to_document()?,
        doc! { "_id": 1, "age": 1 }
    );
    db.undo(deletions[1]).await?;
    assert_eq!(fields(&people, 2).await?, doc! { "_id": 2, "age": 1 });
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn a_path_that_the_schema_dropped_can_be_redacted_twice(site: Site) -> TestResult {
    let old = site.open("Person: any").await?.collection("Person")?;
    old.create(doc! { "_id": 1, "fax": "secret" }).await?;
    old.update_many(doc! {}, doc! { "$unset": { "fax": 1 } })
        .await?;
    let db = site.open(PEOPLE).await?;
    db.collection("Person")?.redact(1, "fax").await?;
    db.collection("Person")?.redact(1, "fax").await?;
    assert_eq!(
        old.get_at_version(1, 1).await?.to_document()?,
        doc! { "_id": 1 }
    );
    assert_sound(&db).await
}

async fn redaction_refuses_paths_that_would_miss_values(site: Site) -> TestResult {
    let people = site.open(PEOPLE).await?.collection("Person")?;
    people.create(doc! { "_id": 1, "email": "a" }).await?;
    for path in [
        "",
        "_id",
        "emial",
        "phones.0.number",
        "phones.$.number",
        "phones.$[].number",
    ] {
        assert!(
            matches!(people.redact(1, path).await, Err(Error::Usage(_))),
            "{path}"
        );
    }
    assert!(matches!(
        people.redact(2, "email").await,
        Err(Error::NotFound { .. })
    ));
    assert_eq!(people.get(1).await?.version(), 1);
    Ok(())
}

async fn pruning_leaves_a_baseline(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let (on, people) = (
        |second| db.with_date(at(second)).collection("Person"),
        db.collection("Person")?,
    );
    on(10)?
        .create(doc! { "_id": 1, "name": "A", "email": "secret" })
        .await?;
    let change = set(&on(20)?, 1, doc! { "email": "b" }).await?;
    on(10)?.create(doc! { "_id": 2, "email": "idle" }).await?;
    assert!(matches!(people.prune().await, Err(Error::Usage(_))));
    assert_eq!(people.prune().before(at(1000)).keep(2).await?.revisions, 0);
    let pruned = people.prune().before(at(1000)).await?;
    assert_eq!((pruned.documents, pruned.revisions), (1, 1));
    assert_eq!(db.as_of(at(20)).collection("Person")?.all().await?.len(), 2);
    assert_eq!(db.as_of(at(9)).collection("Person")?.all().await?.len(), 0);
    assert!(matches!(
        db.as_of(at(15)).collection("Person")?.all().await,
        Err(Error::NoHistory { .. })
    ));
    assert!(matches!(
        db.undo(change).await,
        Err(Error::NoHistory { .. })
    ));
    set(&people, 1, doc! { "name": "B" }).await?;
    assert_eq!(
        values(&people.get(1).await?, "name").await?,
        [Some("B".into()), Some(Bson::from("A"))]
    );
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn pruning_a_deleted_document_keeps_its_deletion(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    people
        .create(doc! { "_id": 1, "email": "secret" })
        .await?
        .delete()
        .await?;
    assert_eq!(people.prune().keep(1).await?.revisions, 1);
    assert!(matches!(
        people.restore(1).await,
        Err(Error::NoHistory { .. })
    ));
    assert_eq!(
        db.log()
            .await?
            .iter()
            .map(coconut::Revision::kind)
            .collect::<Vec<_>>(),
        [RevisionKind::Delete]
    );
    assert_eq!(
        people
            .create(doc! { "_id": 1, "email": "b" })
            .await?
            .version(),
        3
    );
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn purging_leaves_nothing_and_frees_the_id(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    people
        .create(doc! { "_id": "secret id", "email": "secret" })
        .await?;
    let mut stale = people
        .create(doc! { "_id": 1, "email": "secret 1" })
        .await?;
    people.purge("secret id").await?;
    people.purge(1).await?;
    assert!(matches!(people.purge(1).await, Err(Error::NotFound { .. })));
    assert_eq!(
        people
            .create(doc! { "_id": 1, "email": "b" })
            .await?
            .version(),
        1
    );
    stale.set("age", 1)?;
    assert!(matches!(stale.save().await, Err(Error::Conflict { .. })));
    assert_eq!(db.log().await?.len(), 1);
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn attachments_go_with_the_last_revision_that_names_them(site: Site) -> TestResult {
    let db = site.open(PEOPLE).await?;
    let (people, mut files) = (db.collection("Person")?, Vec::new());
    for _ in 0..3 {
        files.push(db.upload("cv", &b"secret"[..]).await?.id());
    }
    let kept = async || {
        let mut kept = Vec::new();
        for file in &files {
            kept.push(db.attachment(*file).await.is_ok());
        }
        kept
    };
    people
        .create(doc! { "_id": 1, "email": "a", "cv": files[0] })
        .await?;
    set(&people, 1, doc! { "cv": files[1] }).await?;
    set(&people, 1, doc! { "cv": files[2] }).await?;
    people
        .create(doc! { "_id": 2, "email": "b", "cv": files[2] })
        .await?
        .delete()
        .await?;
    people.prune().id(1).keep(2).await?;
    assert_eq!(kept().await, [false, true, true]);
    people.redact(1, "cv").await?;
    assert_eq!(kept().await, [false, false, true]);
    people.purge(2).await?;
    assert_eq!(kept().await, [false, false, false]);
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}
