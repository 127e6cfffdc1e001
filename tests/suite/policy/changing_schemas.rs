//! Two versions of a schema on one database.

use coconut::bson::{Bson, Document, doc};
use coconut::codec::{ReadOptions, Reader};
use coconut::{Collection, Database, Error, RevisionKind};

use super::{create, redeploy};
use crate::support::history::{assert_sound, at, fields, refusal, set};
use crate::support::{Site, TestResult};

on_every_store!(
    an_older_schema_cannot_write_a_newer_document_by_any_route,
    a_delete_rule_of_an_older_schema_cannot_either,
    the_past_is_asked_by_todays_names,
    the_past_is_refused_where_it_cannot_be_migrated,
    a_document_whose_new_value_is_taken_can_be_mended,
    a_document_whose_new_value_is_taken_can_be_deleted_and_come_back,
    a_dry_run_of_a_migration_finds_what_the_real_one_does,
    a_deletion_is_undone_whatever_violations_it_had,
    a_document_that_cannot_be_migrated_comes_back_as_it_was,
    what_comes_back_gets_the_defaults_added_since,
    a_field_that_was_removed_on_purpose_gets_no_default,
);

const FIRST: &str = "P: {_id: int, mail: str, n: int}";
const SECOND: &str = "
P: {dict: {_id: int, email: str, n: int}, version: 2, migrations: {2: {rename: {mail: email}}}}";

const FIRST_UNIQUE: &str = "P: {_id: int, mail: {str: any, index: unique}}";
const SECOND_UNIQUE: &str = "
P:
  dict: {_id: int, email: {str: any, index: unique}}
  version: 2
  migrations: {2: {rename: {mail: email}}}";

#[track_caller]
fn assert_newer<T: std::fmt::Debug>(outcome: coconut::Result<T>) {
    let why = outcome.unwrap_err().to_string();
    assert!(why.contains("is of a newer version"), "{why}");
}

async fn an_older_schema_cannot_write_a_newer_document_by_any_route(site: Site) -> TestResult {
    let old_db = site.open(FIRST).await?;
    let old = old_db.collection("P")?;
    create(&old, doc! { "_id": 1, "mail": "a", "n": 1 }).await?;
    create(&old, doc! { "_id": 2, "mail": "b" }).await?;
    let edit = set(&old, 1, doc! { "n": 2 }).await?;
    let mut read_before = old.get(1).await?;

    let new_db = site.open(SECOND).await?;
    let new = new_db.collection("P")?;
    new.migrate().await?;
    new.delete(2).await?;

    read_before.set("mail", "new")?;
    let stale = read_before.save().await;
    assert!(matches!(stale, Err(Error::Conflict { .. })), "{stale:?}");

    let mut read_after = old.get(1).await?;
    read_after.set("mail", "new")?;
    assert_newer(read_after.save().await);

    let update = doc! { "$set": { "mail": "new" } };
    assert_newer(old.update_many(doc! {}, update.clone()).await);
    assert_newer(old.update_one(doc! { "_id": 1 }, update).upsert().await);
    assert_newer(old.modify(1, |p| p.set("mail", "new")).await);
    let record = std::io::Cursor::new(r#"{"_id": 1, "mail": "new"}"#);
    assert_newer(old.import(Reader::new(record, ReadOptions::new())?).await);
    assert_newer(old.delete(1).await);
    assert_newer(old.delete_many(doc! {}).await);
    assert_newer(old.purge(1).await);
    assert_newer(old.redact(1, "mail").await);
    assert_newer(old.revert(1, 1).await);
    assert_newer(old_db.undo(edit).await);
    assert_newer(old.restore(2).await);
    assert_newer(old.create(doc! { "_id": 2, "mail": "new" }).await);

    let expected = doc! { "_id": 1, "email": "a", "n": 2 };
    assert_eq!(fields(&new, 1).await?, expected);
    assert_eq!(new.get(1).await?.version(), 3);

    // What it creates is of its own version, and so is migrated in its turn.
    create(&old, doc! { "_id": 3, "mail": "c" }).await?;
    assert_eq!(new.migrate().await?.migrated, 1);
    assert_sound(&new_db).await
}

async fn a_delete_rule_of_an_older_schema_cannot_either(site: Site) -> TestResult {
    let first = "{Team: {_id: int}, P: {_id: int, team: {id: Team, on_delete: nullify}}}";
    let second = "
Team: {_id: int}
P:
  dict: {_id: int, team: {id: Team, on_delete: nullify}, n: int}
  version: 2
  migrations: {2: {set: {n: 0}}}";
    let old = site.open(first).await?;
    let teams = old.collection("Team")?;
    create(&teams, doc! { "_id": 1 }).await?;
    let new = site.open(second).await?;
    create(&new.collection("P")?, doc! { "_id": 1, "team": 1 }).await?;

    assert_newer(teams.delete(1).await);
    assert_eq!(teams.all().count().await?, 1);
    assert_sound(&new).await
}

async fn found(query: coconut::Query) -> coconut::Result<Vec<Document>> {
    query.await?.iter().map(|one| one.to_document()).collect()
}

async fn the_past_is_asked_by_todays_names(site: Site) -> TestResult {
    let db = site.open(FIRST).await?;
    let loader = db.with_date(at(10)).collection("P")?;
    create(&loader, doc! { "_id": 1, "mail": "b" }).await?;
    create(&loader, doc! { "_id": 2, "mail": "a" }).await?;

    let db = redeploy(&site, db, SECOND).await?;
    // Before the migration and after it.
    for _ in 0..2 {
        let then = db.as_of(at(20)).collection("P")?;
        let by_email = || then.find(doc! { "email": "a" });
        assert_eq!(found(by_email()).await?, [doc! { "_id": 2, "mail": "a" }]);
        assert_eq!(by_email().count().await?, 1);
        assert_eq!(
            found(by_email().only(["email"])).await?,
            [doc! { "_id": 2, "email": "a" }]
        );

        let absent = then.find(doc! { "email": { "$exists": false } });
        assert_eq!(absent.count().await?, 0);
        let sorted = then.all().sort(doc! { "email": 1 }).first().await?;
        assert_eq!(sorted.unwrap().id(), &Bson::Int32(2));
        assert_eq!(
            then.all().distinct("email").await?,
            ["a".into(), Bson::from("b")]
        );

        let stages = [
            doc! { "$match": { "email": "a" } },
            doc! { "$group": { "_id": "$email" } },
        ];
        assert_eq!(then.aggregate(stages).all().await?, [doc! { "_id": "a" }]);

        db.collection("P")?.migrate().await?;
    }
    Ok(())
}

const AS_TEXT: &str = "P: {_id: int, age: str, n: int}";
const AS_NUMBER: &str = "
P: {dict: {_id: int, age: int, n: int}, version: 2, migrations: {2: {convert: {age: int}}}}";

async fn the_past_is_refused_where_it_cannot_be_migrated(site: Site) -> TestResult {
    let db = site.open(AS_TEXT).await?;
    let loader = db.with_date(at(10)).collection("P")?;
    create(&loader, doc! { "_id": 1, "age": "old", "n": 1 }).await?;

    let db = redeploy(&site, db, AS_NUMBER).await?;
    let then = db.as_of(at(20)).collection("P")?;
    let why = refusal(then.find(doc! { "age": { "$gt": 1 } }).await);
    assert!(why.contains("cannot be migrated"), "{why}");
    assert_eq!(then.find(doc! { "n": 1 }).count().await?, 1);
    Ok(())
}

/// Document 1 is not migrated, and document 2 has taken its address under the new name.
async fn with_a_taken_address(site: &Site) -> TestResult<(Database, Collection)> {
    let db = site.open(FIRST_UNIQUE).await?;
    create(&db.collection("P")?, doc! { "_id": 1, "mail": "a" }).await?;

    let db = redeploy(site, db, SECOND_UNIQUE).await?;
    let people = db.collection("P")?;
    create(&people, doc! { "_id": 2, "email": "a" }).await?;
    Ok((db, people))
}

async fn a_document_whose_new_value_is_taken_can_be_mended(site: Site) -> TestResult {
    let (db, people) = with_a_taken_address(&site).await?;
    assert_eq!(people.migrate().await?.failures.len(), 1);

    set(&people, 1, doc! { "email": "b" }).await?;
    assert_eq!(fields(&people, 1).await?, doc! { "_id": 1, "email": "b" });
    assert_eq!(people.find(doc! { "email": "b" }).count().await?, 1);
    assert_eq!(people.migrate().await?.failures.len(), 0);
    assert_sound(&db).await
}

async fn a_document_whose_new_value_is_taken_can_be_deleted_and_come_back(
    site: Site,
) -> TestResult {
    site.keep_unique_indexes();
    let (db, people) = with_a_taken_address(&site).await?;
    let deleted = people.delete(1).await?;

    let clash = db.undo(deleted.operation).await;
    assert!(matches!(clash, Err(Error::Duplicate { .. })), "{clash:?}");
    set(&people, 2, doc! { "email": "b" }).await?;
    db.undo(deleted.operation).await?;
    assert_eq!(fields(&people, 1).await?, doc! { "_id": 1, "email": "a" });
    assert_sound(&db).await
}

async fn a_dry_run_of_a_migration_finds_what_the_real_one_does(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let second = "
P:
  dict: {_id: int, email: {str: any, index: unique, max_length: 3}}
  version: 2
  migrations: {2: {rename: {mail: email}}}";
    let db = site.open(FIRST).await?;
    let old = db.collection("P")?;
    for (id, mail) in (1..).zip(["a", "b", "b", "too long", "c"]) {
        create(&old, doc! { "_id": id, "mail": mail }).await?;
    }
    let db = redeploy(&site, db, second).await?;
    let people = db.collection("P")?;
    create(&people, doc! { "_id": 6, "email": "c" }).await?;

    let mut reports = Vec::new();
    for report in [people.migrate().dry_run().await?, people.migrate().await?] {
        let failures = report.failures.iter();
        let mut failures: Vec<_> = failures
            .map(|one| format!("{} {}", one.id, one.error))
            .collect();
        failures.sort();
        reports.push((report.migrated, failures));
    }
    assert_eq!(reports[0], reports[1]);
    assert_eq!((reports[0].0, reports[0].1.len()), (2, 3));
    Ok(())
}

async fn a_deletion_is_undone_whatever_violations_it_had(site: Site) -> TestResult {
    let db = site.open("P: any").await?;
    let stored = doc! { "_id": 1, "__v": 0, "n": "many", "inner": { "x": -1 } };
    create(&db.collection("P")?, stored.clone()).await?;

    let strict = "
P: {_id: int, n: int, name: {str: any, required: true}, inner: {dict: {x: {int: any, min: 0}}}}";
    let db = redeploy(&site, db, strict).await?;
    let people = db.collection("P")?;

    let deleted = people.delete(1).await?;
    db.undo(deleted.operation).await?;
    assert_eq!(fields(&people, 1).await?, stored);

    people.delete(1).await?;
    assert_eq!(people.restore(1).await?.to_document()?, stored);

    // That is no licence for a new one.
    let worse = people
        .update_one(doc! {}, doc! { "$set": { "name": 1 } })
        .await;
    assert!(matches!(worse, Err(Error::Invalid { .. })), "{worse:?}");
    assert_sound(&db).await
}

async fn a_document_that_cannot_be_migrated_comes_back_as_it_was(site: Site) -> TestResult {
    let db = site.open(AS_TEXT).await?;
    let stored = doc! { "_id": 1, "age": "old" };
    create(&db.collection("P")?, stored.clone()).await?;

    let db = redeploy(&site, db, AS_NUMBER).await?;
    let people = db.collection("P")?;
    let deleted = people.delete(1).await?;
    db.undo(deleted.operation).await?;

    assert_eq!(fields(&people, 1).await?, stored);
    assert_eq!(people.migrate().await?.failures.len(), 1);
    assert_sound(&db).await
}

async fn what_comes_back_gets_the_defaults_added_since(site: Site) -> TestResult {
    let first = "P: {_id: int, lines: {list: [{dict: {sku: str}}], range: all}}";
    let second = "
P:
  _id: int
  lines: {list: [{dict: {sku: str, qty: {int: any, default: 1}}}], range: all}
  plan: {str: any, required: true, default: free}";
    let db = site.open(first).await?;
    let old = db.collection("P")?;
    let mut deletions = Vec::new();
    for id in 1..=3 {
        create(&old, doc! { "_id": id, "lines": [{ "sku": "a" }] }).await?;
        deletions.push(old.delete(id).await?.operation);
    }

    let db = redeploy(&site, db, second).await?;
    let people = db.collection("P")?;
    people.restore(1).await?;
    db.undo(deletions[1]).await?;
    people.revert(3, 1).await?;

    for id in 1..=3 {
        let expected = doc! { "_id": id, "lines": [{ "sku": "a", "qty": 1 }], "plan": "free" };
        assert_eq!(fields(&people, id).await?, expected);
    }
    let newest = people.history(1, "plan").next().await.unwrap()?;
    assert_eq!(newest.kind(), RevisionKind::Restore);
    assert_sound(&db).await
}

async fn a_field_that_was_removed_on_purpose_gets_no_default(site: Site) -> TestResult {
    let db = site
        .open("P: {_id: int, plan: {str: any, default: free}}")
        .await?;
    let people = db.collection("P")?;
    create(&people, doc! { "_id": 1 }).await?;
    people
        .update_one(doc! {}, doc! { "$unset": { "plan": 1 } })
        .await?;

    people.delete(1).await?;
    assert_eq!(people.restore(1).await?.to_document()?, doc! { "_id": 1 });
    Ok(())
}
