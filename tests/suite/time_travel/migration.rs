//! History across changes of schema.

use coconut::bson::{Bson, doc};
use coconut::{Database, RevisionKind, Schemas};

use super::{assert_sound, fields, holds, refusal, set};
use crate::support::{Site, TestResult, values};

on_every_store!(
    a_document_is_upgraded_when_read_and_its_history_crosses_the_rename,
    migrate_has_a_dry_run_and_resumes,
    undo_revert_and_restore_cross_a_migration,
    redaction_reaches_old_names_and_values_that_moved_inside,
    a_redacted_value_does_not_stop_a_conversion,
    old_revisions_read_after_a_field_changes_type,
);

const OLD: &str = "Person: {mail: str, age: str, city: str, note: str}";
const NEW: &str = "
Person:
  dict: {email: str, age: int, home: {dict: {city: str}}, active: bool, note: str}
  version: 3
  migrations:
    2: [{rename: {mail: email}}, {convert: {age: int}}]
    3: [{rename: {city: home.city}}, {set: {active: true}}]";

async fn a_document_is_upgraded_when_read_and_its_history_crosses_the_rename(
    site: Site,
) -> TestResult {
    let old = site.open(OLD).await?.collection("Person")?;
    old.create(doc! { "_id": 1, "mail": "a", "age": "1" })
        .await?;
    set(&old, 1, doc! { "mail": "b" }).await?;
    let db = site.open(NEW).await?;
    let mut ann = db.collection("Person")?.get(1).await?;
    assert_eq!(
        (ann.version(), ann.to_document()?),
        (2, doc! { "_id": 1, "email": "b", "age": 1, "active": true })
    );
    assert_eq!(
        values(&ann, "email").await?,
        ["b", "a"].map(|text| Some(text.into()))
    );
    ann.set("email", "c")?;
    ann.save().await?;
    assert_eq!(
        values(&ann, "email").await?,
        ["c", "b", "a"].map(|text| Some(text.into()))
    );
    assert_eq!(ann.history("email").oldest_first().all().await?.len(), 3);
    let kinds: Vec<_> = db
        .log()
        .limit(2)
        .await?
        .iter()
        .map(coconut::Revision::kind)
        .collect();
    assert_eq!(kinds, [RevisionKind::Update, RevisionKind::Migrate]);
    assert_sound(&db).await
}

async fn migrate_has_a_dry_run_and_resumes(site: Site) -> TestResult {
    let old = site.open("Item: {n: int}").await?.collection("Item")?;
    old.create_many((0..10).map(|n| doc! { "_id": n, "n": n }))
        .await?;
    let open = async |fails_from: i32| {
        let loader = Schemas::loader().migration("double", move |item| {
            let n = item
                .get_i32("n")
                .ok()
                .filter(|n| *n < fails_from)
                .ok_or("the service is down")?;
            item.insert("n", 2 * n);
            Ok(())
        });
        Database::open(
            &site.location,
            loader
                .load_yaml("Item: {dict: {n: int}, version: 2, migrations: {2: {call: double}}}")?,
        )
        .await
    };
    let db = open(6).await?;
    let items = db.collection("Item")?;
    let dry = items.migrate().dry_run().await?;
    assert_eq!(
        (dry.migrated, dry.failures.len(), db.log().await?.len()),
        (6, 4, 10)
    );
    assert_eq!(items.migrate().await?.migrated, 6);
    let db = open(i32::MAX).await?;
    let items = db.collection("Item")?;
    assert_eq!(
        (
            items.migrate().await?.migrated,
            items.migrate().await?.migrated
        ),
        (4, 0)
    );
    for n in 0..10 {
        assert_eq!(items.find(doc! { "n": 2 * n }).one().await?.version(), 2);
    }
    assert_sound(&db).await
}

async fn undo_revert_and_restore_cross_a_migration(site: Site) -> TestResult {
    let (old, mut changes) = (site.open(OLD).await?.collection("Person")?, Vec::new());
    for id in 1..=4 {
        old.create(doc! { "_id": id, "mail": "a", "age": "1" })
            .await?;
        changes.push(set(&old, id, doc! { "mail": "b", "age": "2" }).await?);
    }
    let creation = old
        .create(doc! { "_id": 5, "mail": "a" })
        .await?
        .last_operation()
        .unwrap();
    old.delete(4).await?;
    let db = site.open(NEW).await?;
    let people = db.collection("Person")?;
    let expected = |id, email, age| doc! { "_id": id, "email": email, "age": age, "active": true };
    db.undo(changes[0]).await?;
    people.migrate().await?;
    db.undo(changes[1]).await?;
    set(&people, 3, doc! { "email": "c" }).await?;
    assert!(refusal(db.undo(changes[2]).await).contains("`email` changed"));
    people.revert(3, 1).await?;
    for id in 1..=3 {
        assert_eq!(fields(&people, id).await?, expected(id, "a", 1));
    }
    assert_eq!(people.restore(4).await?.to_document()?, expected(4, "b", 2));
    assert_eq!(
        (
            db.undo(creation).await?.written,
            people.all().count().await?
        ),
        (1, 4)
    );
    assert_sound(&db).await
}

async fn redaction_reaches_old_names_and_values_that_moved_inside(site: Site) -> TestResult {
    let first = site.open(OLD).await?;
    let old = first.collection("Person")?;
    for id in 1..=3 {
        old.create(doc! { "_id": id, "mail": "secret 1", "city": "secret 2", "note": "kept" })
            .await?;
        set(&old, id, doc! { "mail": "secret 3" }).await?;
    }
    set(&old, 2, doc! { "age": "no number, so its migration fails" }).await?;
    old.delete(3).await?;
    first.close().await?;
    let db = site.open(NEW).await?;
    let people = db.collection("Person")?;
    for id in 1..=3 {
        people.redact(id, "email").await?;
        people.redact(id, "home").await?;
        assert_eq!(
            people.get_at_version(id, 1).await?.to_document()?,
            doc! { "_id": id, "note": "kept" }
        );
        let both = [
            people.history(id, "email").all().await?,
            people.history(id, "email").oldest_first().all().await?,
        ];
        assert_eq!(both.map(|entries| entries.len()), [3, 3]);
    }
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

async fn a_redacted_value_does_not_stop_a_conversion(site: Site) -> TestResult {
    let old = site.open(OLD).await?.collection("Person")?;
    old.create(doc! { "_id": 1, "mail": "a", "age": "1" })
        .await?;
    set(&old, 1, doc! { "mail": "b" }).await?;
    old.redact(1, "age").await?;
    let reverted = site
        .open(NEW)
        .await?
        .collection("Person")?
        .revert(1, 1)
        .await?;
    assert_eq!(
        reverted.to_document()?,
        doc! { "_id": 1, "email": "a", "active": true }
    );
    Ok(())
}

async fn old_revisions_read_after_a_field_changes_type(site: Site) -> TestResult {
    site.open(OLD)
        .await?
        .collection("Person")?
        .create(doc! { "_id": 1, "age": "old" })
        .await?;
    let people = site
        .open("Person: {age: int, note: str}")
        .await?
        .collection("Person")?;
    set(&people, 1, doc! { "note": "saves still work" }).await?;
    set(&people, 1, doc! { "age": 2 }).await?;
    assert_eq!(
        values(&people.get(1).await?, "age").await?,
        [Some(Bson::Int32(2)), Some("old".into())]
    );
    Ok(())
}
