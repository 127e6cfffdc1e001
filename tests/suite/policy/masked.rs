//! `history: masked`. Every masked value here starts with `SECRET`.

use std::sync::{Arc, Mutex};

use coconut::NoticeKind::NotInHistory;
use coconut::bson::{Bson, Document, bson, doc};
use coconut::codec::{ReadOptions, Reader};
use coconut::{Database, Error, Hooks};

use super::{Heard, create, history_holds, redeploy};
use crate::support::history::{assert_sound, at, fields, refusal, set};
use crate::support::{Site, StoreKind, TestResult, holds};

on_every_store!(
    history_says_when_it_changed_and_no_more,
    no_route_puts_the_value_into_history,
    a_replaced_value_is_nowhere_in_the_store,
    history_does_not_depend_on_the_value,
    revert_and_undo_leave_it_as_it_is,
    a_restored_document_lacks_it_and_says_so,
    it_stays_with_its_item,
    the_past_cannot_be_asked_by_it,
    what_was_recorded_before_the_option_can_be_erased,
    a_schema_without_the_option_does_not_record_a_value_that_was_masked,
    a_migration_does_not_record_it,
    a_change_is_recorded_on_the_item_that_it_was_made_to,
    undo_keeps_it_in_a_list_without_keys,
    a_hook_sees_a_revision_without_it,
    it_can_be_taken_out_of_whatever_is_shown,
);

const USERS: &str = "
U:
  _id: int
  name: str
  hash: {str: any, history: masked, required: true}
  keys: {list: [{dict: {_id: int, label: str, token: {str: any, history: masked}}}], range: all}";
const UNMASKED: &str = "U: {_id: int, name: str, hash: str, keys: list}";

async fn history_says_when_it_changed_and_no_more(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    create(&users, doc! { "_id": 1, "name": "a", "hash": "SECRET1" }).await?;
    set(&users, 1, doc! { "name": "b" }).await?;
    let by_ann = db.with_author("ann").collection("U")?;
    set(&by_ann, 1, doc! { "hash": "SECRET2" }).await?;
    assert_eq!(users.find(doc! { "hash": "SECRET2" }).count().await?, 1);

    let entries = users.history(1, "hash").all().await?;
    let entries = entries.iter();
    let entries: Vec<_> = entries
        .map(|one| (one.version(), one.value(), one.is_masked()))
        .collect();
    assert_eq!(entries, [(3, None, true), (1, None, true)]);

    assert!(
        users
            .diff(1, 1, 2)
            .await?
            .iter()
            .all(|change| change.path() == "name")
    );
    let logged = db.log().path("hash").limit(1).await?[0].changes().to_vec();
    for changes in [
        users.diff(1, 2, 3).await?,
        users.diff(1, 3, 2).await?,
        logged,
    ] {
        let [change] = &changes[..] else {
            panic!("{changes:?}")
        };
        assert_eq!((change.path(), change.is_masked()), ("hash", true));
        assert_eq!((change.before(), change.after()), (None, None));
    }

    let blames = users.blame(1).await?;
    let blame = blames.iter().find(|blame| blame.path == "hash").unwrap();
    assert_eq!(
        (blame.entry.author(), blame.entry.value()),
        (Some("ann"), None)
    );

    // The newest version too, though the document is at hand.
    let newest = users.get_at_version(1, 3).await?;
    assert_eq!(newest.to_document()?, doc! { "_id": 1, "name": "b" });
    assert_sound(&db).await
}

async fn no_route_puts_the_value_into_history(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let check = async |route: &str| -> TestResult {
        assert!(!history_holds(&site, "SECRET").await?, "{route}");
        Ok(())
    };

    let key = doc! { "_id": 1, "token": "SECRET" };
    let user = |id| doc! { "_id": id, "hash": "SECRET", "keys": [&key] };
    let mut first = users.create(user(1)).await?;
    users.create_many([user(2), user(3)]).await?;
    users.create_many((10..40).map(user)).await?;
    let large = doc! { "_id": 4, "hash": "SECRET", "name": "x".repeat(100_000) };
    users.create(large).await?;
    check("create").await?;

    // Enough for a snapshot.
    for round in 0..40 {
        first.set("hash", format!("SECRET{round}"))?;
        first.save().await?;
    }
    check("save").await?;

    let push = doc! { "$push": { "keys": { "_id": 2, "token": "SECRET" } } };
    let pushed = users.update_many(doc! {}, push).await?;
    let upsert = doc! { "$set": { "hash": "SECRET" } };
    users.update_one(doc! { "_id": 5 }, upsert).upsert().await?;
    db.undo(pushed.operation).await?;
    users.revert(1, 1).await?;
    check("update, undo and revert").await?;

    let record = std::io::Cursor::new(r#"{"_id": 2, "name": "b", "hash": "SECRET-imported"}"#);
    users
        .import(Reader::new(record, ReadOptions::new())?)
        .await?;
    users.delete_many(doc! { "_id": { "$in": [3, 4] } }).await?;
    users.restore(3).await?;
    check("import, delete and restore").await?;

    users.redact(2, "name").await?;
    users.prune().keep(1).await?;
    check("redact and prune").await?;

    // The search can find what is there.
    set(&users, 1, doc! { "name": "in plain sight" }).await?;
    assert!(history_holds(&site, "in plain sight").await?);
    assert_sound(&db).await
}

async fn a_replaced_value_is_nowhere_in_the_store(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let indexed = "U: {_id: int, name: str, hash: {str: any, history: masked, index: unique}}";
    let db = site.open(indexed).await?;
    let users = db.collection("U")?;

    // Rows of many sizes, so that pages split, spill over and merge.
    let count = if site.kind == StoreKind::Embedded {
        400
    } else {
        20
    };
    let user = |id: usize, hash: &str, round: usize| {
        let name =
            "x".repeat((id * 37 + round * 211) % if id.is_multiple_of(20) { 9000 } else { 600 });
        doc! { "_id": id as i32, "name": name, "hash": format!("{hash}-{id}-{round}") }
    };
    for (round, hash) in ["SECRET", "SECRET", "SECRET", "present"].iter().enumerate() {
        let lines: String = (0..count)
            .map(|id| format!("{}\n", user(id, hash, round)))
            .collect();
        let records = Reader::new(std::io::Cursor::new(lines), ReadOptions::new())?;
        users.import(records).await?;
        let deleted = doc! { "_id": { "$mod": [7, round as i32] } };
        users.delete_many(deleted).await?;
    }

    db.close().await?;
    assert!(holds(&site, "present").await?);
    assert!(!holds(&site, "SECRET").await?);

    // SQLite does not promise that of a page's slack, so there is a way to be sure.
    if site.kind == StoreKind::Embedded {
        let litter = "CREATE TABLE litter AS SELECT 'SECRET'; DROP TABLE litter";
        let connection = rusqlite::Connection::open(&site.location)?;
        connection.execute_batch(&format!("PRAGMA secure_delete = OFF; {litter}"))?;
        drop(connection);
        assert!(holds(&site, "SECRET").await?);

        let db = site.open(indexed).await?;
        assert_eq!(
            db.collection("U")?.redact_withheld().id(1).await?.written,
            0
        );
        db.close().await?;
        assert!(!holds(&site, "SECRET").await?);
    }
    Ok(())
}

/// Every stored revision of a document, without what is random or the clock's.
async fn stored_revisions(
    site: &Site,
    db: &Database,
    collection: &str,
) -> TestResult<Vec<Document>> {
    db.flush().await?;
    let mut revisions = Vec::new();
    if site.kind == StoreKind::Embedded {
        let connection = rusqlite::Connection::open(&site.location)?;
        let mut records = connection.prepare("SELECT record FROM revisions ORDER BY key")?;
        for record in records.query_map([], |row| row.get::<_, Vec<u8>>(0))? {
            revisions.push(Document::from_reader(&record?[..])?);
        }
    }
    #[cfg(feature = "mongodb")]
    if site.kind != StoreKind::Embedded {
        let stored = site.driver().await.collection::<Document>("Revision");
        let mut found = stored.find(doc! {}).sort(doc! { "_id": 1 }).await?;
        while found.advance().await? {
            revisions.push(found.deserialize_current()?);
        }
    }

    revisions.retain(|revision| {
        revision
            .get_str("collection")
            .is_ok_and(|name| name == collection)
    });
    for revision in &mut revisions {
        for key in ["_id", "token", "operation", "date", "collection"] {
            revision.remove(key);
        }
    }
    Ok(revisions)
}

/// So there is no hash of it, and not even its length, to confirm a guess against.
async fn history_does_not_depend_on_the_value(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let mut histories = Vec::new();
    for (name, secret) in [("short", "a".to_owned()), ("long", "b".repeat(30_000))] {
        let users = db.collection("U")?.with_name(name)?;
        let mut user = users.create(doc! { "_id": 1, "hash": &secret }).await?;
        for round in 0..40 {
            user.set("hash", format!("{secret}{round}"))?;
            user.save().await?;
        }
        user.delete().await?;
        histories.push(stored_revisions(&site, &db, name).await?);
    }

    assert_eq!(histories[0].len(), 42);
    assert_eq!(histories[0], histories[1]);
    Ok(())
}

async fn revert_and_undo_leave_it_as_it_is(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let creation = create(&users, doc! { "_id": 1, "name": "a", "hash": "SECRET1" }).await?;
    let both = set(&users, 1, doc! { "name": "b", "hash": "SECRET2" }).await?;
    set(&users, 1, doc! { "hash": "SECRET3" }).await?;

    let heard = Heard::default();
    db.undo(both).on_notice(heard.listener()).await?;
    heard.assert(&[(NotInHistory, "hash")]);
    assert_eq!(
        fields(&users, 1).await?,
        doc! { "_id": 1, "name": "a", "hash": "SECRET3" }
    );

    let reverted = users.revert(1, 2).await?.to_document()?;
    assert_eq!(reverted, doc! { "_id": 1, "name": "b", "hash": "SECRET3" });
    assert!(refusal(users.revert(1, 1).path("hash").await).contains("not in history"));
    assert!(refusal(db.undo(creation).await).contains("changed since"));
    assert_sound(&db).await
}

async fn a_restored_document_lacks_it_and_says_so(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let heard = Heard::default();
    for id in [1, 2] {
        create(&users, doc! { "_id": id, "name": "a", "hash": "SECRET" }).await?;
    }

    users.delete(1).await?;
    users.restore(1).on_notice(heard.listener()).await?;
    let deletion = users.delete(2).await?.operation;
    db.undo(deletion).on_notice(heard.listener()).await?;
    heard.assert(&[(NotInHistory, "hash"); 2]);

    for id in [1, 2] {
        assert_eq!(fields(&users, id).await?, doc! { "_id": id, "name": "a" });
    }
    assert_sound(&db).await
}

async fn it_stays_with_its_item(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let key =
        |id: i32, label: &str, token: &str| doc! { "_id": id, "label": label, "token": token };
    let keys = [key(1, "a", "SECRET1"), key(2, "b", "SECRET2")];
    create(&users, doc! { "_id": 1, "hash": "h", "keys": &keys[..] }).await?;
    let keys = [key(2, "B", "SECRET2"), key(1, "A", "SECRET3")];
    let swap = set(&users, 1, doc! { "keys": &keys[..] }).await?;

    let expected = Bson::from(vec![key(1, "a", "SECRET3"), key(2, "b", "SECRET2")]);
    db.undo(swap).await?;
    assert_eq!(users.get(1).await?.get_path("keys"), Some(&expected));
    users.revert(1, 2).await?;
    assert_eq!(users.revert(1, 1).await?.get_path("keys"), Some(&expected));

    // Without ids, nothing says which of two that look alike is the one to keep.
    set(&users, 1, doc! { "keys": [{ "token": "SECRET4" }] }).await?;
    let one = users.get(1).await?.version();
    set(
        &users,
        1,
        doc! { "keys": [{ "token": "SECRET5" }, { "token": "SECRET4" }] },
    )
    .await?;
    assert!(refusal(users.revert(1, one).await).contains("which item is which"));
    assert_sound(&db).await
}

async fn the_past_cannot_be_asked_by_it(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let loader = db.with_date(at(10)).collection("U")?;
    let keys = [doc! { "token": "SECRET" }];
    create(
        &loader,
        doc! { "_id": 1, "name": "a", "hash": "SECRET", "keys": &keys[..] },
    )
    .await?;

    let then = db.as_of(at(20)).collection("U")?;
    for query in [
        then.find(doc! { "hash": "SECRET" }),
        then.find(doc! { "hash": { "$ne": "SECRET" } }),
        then.find(doc! { "keys": { "$elemMatch": { "token": "SECRET" } } }),
        then.find(doc! { "keys": { "token": "SECRET" } }),
        then.all().sort(doc! { "hash": 1 }),
    ] {
        let outcome = query.await;
        assert!(
            matches!(outcome, Err(Error::NoHistory { .. })),
            "{outcome:?}"
        );
    }

    let grouped = then
        .aggregate([doc! { "$group": { "_id": "$hash" } }])
        .all()
        .await;
    assert!(
        matches!(grouped, Err(Error::NoHistory { .. })),
        "{grouped:?}"
    );

    let found = then
        .find(doc! { "name": "a", "keys": { "$size": 1 } })
        .one()
        .await?;
    assert_eq!(
        found.to_document()?,
        doc! { "_id": 1, "name": "a", "keys": [{}] }
    );
    Ok(())
}

async fn what_was_recorded_before_the_option_can_be_erased(site: Site) -> TestResult {
    let db = site.open(UNMASKED).await?;
    let users = db.collection("U")?;
    for id in 1..=3 {
        let keys = [doc! { "token": "SECRET-old" }];
        create(
            &users,
            doc! { "_id": id, "hash": "SECRET-old", "keys": &keys[..] },
        )
        .await?;
        set(&users, id, doc! { "hash": "SECRET-now", "keys": [] }).await?;
    }
    users.delete(3).await?;

    let db = redeploy(&site, db, USERS).await?;
    let users = db.collection("U")?;
    let edit = set(&users, 1, doc! { "name": "a" }).await?;
    db.undo(users.delete(2).await?.operation).await?;
    // Nothing is erased unasked.
    assert_eq!(
        users.get_at_version(1, 1).await?.get::<String>("hash")?,
        "SECRET-old"
    );
    assert_sound(&db).await?;

    assert_eq!(users.redact_withheld().id(2).await?.erased.revisions, 2);
    assert_eq!(users.redact_withheld().await?.written, 2);
    assert_eq!(users.redact_withheld().await?.written, 0);
    assert!(!history_holds(&site, "SECRET").await?);

    db.undo(edit).await?;
    for id in [1, 2] {
        let expected = doc! { "_id": id, "hash": "SECRET-now", "keys": [] };
        assert_eq!(fields(&users, id).await?, expected);
    }
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "SECRET-old").await?);
    Ok(())
}

/// Such as that of an old program, during the deploy that adds the option.
async fn a_schema_without_the_option_does_not_record_a_value_that_was_masked(
    site: Site,
) -> TestResult {
    let db = site.open(USERS).await?;
    for id in 1..=3 {
        let keys = [doc! { "token": "SECRET" }];
        create(
            &db.collection("U")?,
            doc! { "_id": id, "hash": "SECRET", "keys": &keys[..] },
        )
        .await?;
    }

    let db = redeploy(&site, db, UNMASKED).await?;
    let users = db.collection("U")?;
    set(&users, 1, doc! { "name": "a" }).await?;
    users.delete(2).await?;
    set(&users, 3, doc! { "hash": "in plain sight" }).await?;
    set(&users, 3, doc! { "keys": [] }).await?;

    assert!(!history_holds(&site, "SECRET").await?);
    let newest = users.history(3, "hash").next().await.unwrap()?;
    assert_eq!(newest.value(), Some(&"in plain sight".into()));
    assert_eq!(users.revert(1, 1).await?.get::<String>("hash")?, "SECRET");
    assert_sound(&db).await
}

async fn a_migration_does_not_record_it(site: Site) -> TestResult {
    let first = "
U: {_id: int, hash: {str: any, history: masked}, pin: {str: any, history: masked}, name: str}";
    let second = "
U:
  dict: {_id: int, login: {dict: {hash: {str: any, history: masked}}}, name: str}
  version: 2
  migrations: {2: [{rename: {hash: login.hash}}, {unset: [pin]}]}";
    let db = site.open(first).await?;
    for id in 1..=3 {
        create(
            &db.collection("U")?,
            doc! { "_id": id, "hash": "SECRET", "pin": "SECRET" },
        )
        .await?;
    }

    let db = redeploy(&site, db, second).await?;
    let users = db.collection("U")?;
    set(&users, 1, doc! { "name": "a" }).await?;
    users.delete(2).await?;
    assert_eq!(users.migrate().await?.migrated, 1);

    assert!(!history_holds(&site, "SECRET").await?);
    let reverted = users.revert(1, 1).await?.to_document()?;
    assert_eq!(reverted, doc! { "_id": 1, "login": { "hash": "SECRET" } });
    assert_sound(&db).await
}

async fn a_change_is_recorded_on_the_item_that_it_was_made_to(site: Site) -> TestResult {
    let yaml = "
U:
  _id: int
  keys: {list: [{dict: {label: str, token: {str: any, history: masked}}}], range: all, key: label}";
    let db = site.open(yaml).await?;
    let users = db.collection("U")?;
    let keys = |pairs: [(&str, &str); 3]| {
        let keys = pairs.map(|(label, token)| doc! { "label": label, "token": token });
        doc! { "keys": &keys[..] }
    };
    let mut user = keys([("a", "SECRET1"), ("b", "SECRET2"), ("c", "SECRET3")]);
    user.insert("_id", 1);
    create(&users, user).await?;
    set(
        &users,
        1,
        keys([("c", "SECRET4"), ("a", "SECRET1"), ("b", "SECRET2")]),
    )
    .await?;
    set(
        &users,
        1,
        keys([("b", "SECRET2"), ("a", "SECRET1"), ("c", "SECRET4")]),
    )
    .await?;

    for (label, expected) in [("a", &[1][..]), ("b", &[1]), ("c", &[2, 1])] {
        let entries = users
            .history(1, &format!("keys.@{label}.token"))
            .all()
            .await?;
        let versions: Vec<u64> = entries.iter().map(|entry| entry.version()).collect();
        assert_eq!(versions, expected, "{label}");
    }
    for (from, to, expected) in [
        (1, 3, &["keys.2.token"][..]),
        (2, 1, &["keys.2.token"]),
        (2, 3, &[]),
    ] {
        let changes = users.diff(1, from, to).await?;
        let mut paths: Vec<&str> = changes.iter().map(|change| change.path()).collect();
        paths.retain(|path| path.ends_with("token"));
        assert_eq!(paths, expected, "{from} to {to}");
    }
    assert_sound(&db).await
}

async fn undo_keeps_it_in_a_list_without_keys(site: Site) -> TestResult {
    let db = site.open(USERS).await?;
    let users = db.collection("U")?;
    let key = |label: &str, token: &str| doc! { "label": label, "token": token };
    let keys = [key("a", "SECRET1"), key("b", "SECRET2")];
    create(&users, doc! { "_id": 1, "hash": "h", "keys": &keys[..] }).await?;
    let relabelling = set(&users, 1, doc! { "keys.0.label": "c" }).await?;
    let push = doc! { "$push": { "keys": key("d", "SECRET3") } };
    let addition = users.update_one(doc! {}, push).await?.operation;
    set(&users, 1, doc! { "keys.2.token": "SECRET4" }).await?;

    db.undo(relabelling).await?;
    let expected = Bson::from(vec![
        key("a", "SECRET1"),
        key("b", "SECRET2"),
        key("d", "SECRET4"),
    ]);
    assert_eq!(users.get(1).await?.get_path("keys"), Some(&expected));

    // The item would go, and the later value with it.
    assert!(refusal(db.undo(addition).await).contains("`keys.2.token` changed since"));
    assert_sound(&db).await
}

async fn a_hook_sees_a_revision_without_it(site: Site) -> TestResult {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let list = seen.clone();
    let hooks = Hooks::new().after_write(move |write| {
        list.lock()
            .unwrap()
            .push(format!("{:?}", write.revision().changes()));
        std::future::ready(())
    });
    let users = site
        .open(USERS)
        .await?
        .with_hooks("U", hooks)?
        .collection("U")?;

    let keys = [1, 2].map(|id| doc! { "_id": id, "token": format!("SECRET{id}") });
    create(
        &users,
        doc! { "_id": 1, "hash": "SECRET", "keys": &keys[..] },
    )
    .await?;
    set(&users, 1, doc! { "keys": [&keys[1], &keys[0]] }).await?;

    let seen = seen.lock().unwrap();
    assert_eq!(seen.len(), 2);
    assert!(!seen.concat().contains("SECRET"), "{seen:?}");
    Ok(())
}

async fn it_can_be_taken_out_of_whatever_is_shown(site: Site) -> TestResult {
    let yaml = "
Key: {embedded: true, dict: {label: str, token: {str: any, history: masked, stored_as: t}}}
U:
  dict:
    hash: {dict: any, history: masked}
    keys: {list: [{embed: Key}], range: all}
    by_year: {dict: {}, extra: {embed: Key}}
  version: 3
  migrations: {2: {rename: {pw: password}}, 3: {rename: {password: hash}}}";
    let users = site.open(yaml).await?.collection("U")?;
    let key = bson!({ "label": "a", "token": "SECRET" });

    for path in [
        "hash",
        "hash.salt",
        "pw",
        "password",
        "keys.token",
        "keys.@a.token",
        "by_year.0.token",
    ] {
        assert_eq!(
            users.without_withheld(path, &"SECRET".into())?,
            None,
            "{path}"
        );
    }
    for path in ["keys.1", "keys.@a", "by_year.2020"] {
        assert_eq!(
            users.without_withheld(path, &key)?,
            Some(bson!({ "label": "a" })),
            "{path}"
        );
    }
    let old = bson!({ "pw": "SECRET", "keys": [&key], "token": 1 });
    let expected = bson!({ "keys": [{ "label": "a" }], "token": 1 });
    assert_eq!(users.without_withheld("", &old)?, Some(expected));
    Ok(())
}
