//! What is particular to a sharded cluster. The behaviour tests run there too, in the replica set's place.

use coconut::bson::{Bson, Document, doc};
use coconut::mongodb::{self, Client};
use coconut::{Database, Error, IndexState, Schemas};
use futures_util::TryStreamExt;

use crate::support::cluster::{chunks_of, move_chunk, shard};
use crate::support::{Site, StoreKind, TestResult, has_cluster, holds, run};

const NOTES: &str = "Note: {_id: int, city: str, n: {int: any, index: true}}";

/// Makes a test of each `async fn NAME(Site) -> TestResult`.
macro_rules! on_a_cluster {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            #[ignore = "needs a sharded cluster"]
            fn sharded() {
                assert!(super::has_cluster(), "there is no cluster; run scripts/test.sh");
                super::run(super::StoreKind::ReplicaSet, super::$name);
            }
        }
    )*};
}

on_a_cluster!(
    documents_and_revisions_lie_on_both_shards,
    a_batch_that_is_partly_refused_counts_all_that_it_stored,
    the_shard_keys_index_is_never_dropped,
    ids_in_ranges_serve_as_a_shard_key,
    another_shard_key_is_refused_before_any_write,
    revisions_under_another_shard_key_are_refused,
    a_unique_index_is_refused_by_name,
    attachments_may_be_sharded_as_gridfs_allows,
    a_bulk_create_takes_few_commands_of_the_shards,
    a_purge_leaves_nothing_in_a_chunk_that_moves_meanwhile,
    a_redacted_value_stays_only_among_the_orphans_of_a_moved_chunk,
);

fn notes(count: i32) -> impl Iterator<Item = Document> {
    (0..count).map(|id| doc! { "_id": id, "city": "Oslo", "n": 0 })
}

async fn count(database: &mongodb::Database, collection: &str) -> TestResult<u64> {
    let collection = database.collection::<Document>(collection);
    Ok(collection.count_documents(doc! {}).await?)
}

async fn index_names(database: &mongodb::Database, collection: &str) -> TestResult<Vec<String>> {
    let mut names = database
        .collection::<Document>(collection)
        .list_index_names()
        .await?;
    names.sort();
    Ok(names)
}

#[track_caller]
fn assert_unsupported<T: std::fmt::Debug>(outcome: coconut::Result<T>, words: &str) {
    let error = outcome.unwrap_err();
    assert!(
        matches!(error.root_cause(), Error::Unsupported(_)),
        "{error:?}"
    );
    assert!(error.to_string().contains(words), "{error}");
}

/// Without this, the behaviour tests could pass on a cluster that shards nothing.
async fn documents_and_revisions_lie_on_both_shards(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let collection = db.collection("Note")?;
    collection.create_many(notes(100)).await?;
    let update = collection
        .update_many(doc! {}, doc! { "$inc": { "n": 1 } })
        .await?;
    assert_eq!(update.written, 100);
    assert_eq!(db.undo(update.operation).await?.written, 100);
    db.flush().await?;
    assert_eq!(db.verify().await?.faults.len(), 0);

    let driver = site.driver().await;
    for (name, total) in [("Note", 100), ("Revision", 300)] {
        let stats = driver.run_command(doc! { "collStats": name }).await?;
        let mut counts = Vec::new();
        for shard in stats
            .get_document("shards")?
            .values()
            .filter_map(Bson::as_document)
        {
            counts.push(shard.get_i32("count")?);
        }
        assert!(
            counts.len() == 2 && !counts.contains(&0),
            "{name}: {counts:?}"
        );
        assert_eq!(counts.iter().sum::<i32>(), total, "{name}");
    }
    Ok(())
}

async fn a_batch_that_is_partly_refused_counts_all_that_it_stored(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let driver = site.driver().await;
    let validator = doc! { "_id": { "$nin": [10, 30] } };
    driver
        .run_command(doc! { "collMod": "Note", "validator": validator })
        .await?;

    let error = db
        .collection("Note")?
        .create_many(notes(50))
        .await
        .unwrap_err();
    assert!(error.to_string().contains("record 11"), "{error}");
    let Error::Partial {
        written, operation, ..
    } = error
    else {
        panic!("{error:?}");
    };
    assert_eq!(written, 48);
    assert_eq!(count(&driver, "Note").await?, 48);
    assert_eq!(db.log().operation(operation).await?.len(), 48);
    db.flush().await?;
    assert_eq!(count(&driver, "Revision").await?, 48);
    Ok(())
}

async fn the_shard_keys_index_is_never_dropped(site: Site) -> TestResult {
    let collection = site.open(NOTES).await?.collection("Note")?;
    let driver = site.driver().await;
    let stray = doc! { "key": { "city": 1 }, "name": "stray" };
    driver
        .run_command(doc! { "createIndexes": "Note", "indexes": [stray] })
        .await?;

    let applied = collection.apply_indexes().drop_undeclared().await?;
    assert_eq!(applied.dropped, ["stray"]);
    assert!(
        index_names(&driver, "Note")
            .await?
            .contains(&"_id_hashed".to_owned())
    );
    let listed = collection.indexes().await?;
    assert!(
        listed
            .iter()
            .all(|index| index.state == IndexState::Present),
        "{listed:?}"
    );
    Ok(())
}

async fn ids_in_ranges_serve_as_a_shard_key(site: Site) -> TestResult {
    let driver = site.driver().await;
    driver.collection::<Document>("Revision").drop().await?;
    for name in ["Note", "Revision"] {
        shard(&driver, name, doc! { "_id": 1 }).await?;
    }

    let db = site.open(NOTES).await?;
    let collection = db.collection("Note")?;
    collection.create_many(notes(10)).await?;
    collection.delete(3).await?;
    assert_eq!(collection.restore(3).await?.version(), 3);
    assert_eq!(db.verify().await?.faults.len(), 0);
    Ok(())
}

async fn another_shard_key_is_refused_before_any_write(site: Site) -> TestResult {
    let driver = site.driver().await;
    shard(&driver, "Note", doc! { "city": 1 }).await?;
    shard(&driver, "Pair", doc! { "_id": 1, "city": 1 }).await?;
    driver.collection("Note").insert_many(notes(1)).await?;

    let db = site
        .open(&format!("{NOTES}\nPair: any\nOther: any"))
        .await?;
    let collection = db.collection("Note")?;
    let words = r#"Note is sharded by {"city":1}"#;
    assert_unsupported(collection.create(doc! { "_id": 1 }).await, words);
    assert_unsupported(collection.delete(0).await, words);
    assert_unsupported(collection.apply_indexes().drop_undeclared().await, words);
    assert_unsupported(
        db.collection("Pair")?.create(doc! {}).await,
        "Pair is sharded by",
    );
    assert_eq!(index_names(&driver, "Note").await?, ["_id_", "city_1"]);
    assert_eq!(count(&driver, "Note").await?, 1);

    assert_eq!(collection.get(0).await?.get::<String>("city")?, "Oslo");
    db.collection("Other")?.create(doc! {}).await?;
    Ok(())
}

async fn revisions_under_another_shard_key_are_refused(site: Site) -> TestResult {
    let driver = site.driver().await;
    driver.collection::<Document>("Revision").drop().await?;
    shard(&driver, "Revision", doc! { "date": 1 }).await?;

    let collection = site.open(NOTES).await?.collection("Note")?;
    assert_unsupported(
        collection.create_many(notes(2)).await,
        "Revision is sharded by",
    );
    assert_eq!(count(&driver, "Note").await?, 0);
    Ok(())
}

async fn a_unique_index_is_refused_by_name(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let driver = site.driver().await;
    shard(&driver, "User", doc! { "_id": "hashed" }).await?;

    let db = site
        .open("User: {email: {str: any, index: unique}}")
        .await?;
    let created = db.collection("User")?.create(doc! { "email": "a" }).await;
    assert_unsupported(created, "`email_1_unique` unique across shards");
    assert_eq!(count(&driver, "User").await?, 0);
    Ok(())
}

async fn attachments_may_be_sharded_as_gridfs_allows(site: Site) -> TestResult {
    let driver = site.driver().await;
    let content = vec![7; 600_000];
    shard(&driver, "fs.chunks", doc! { "n": 1 }).await?;
    let refused = site.open(NOTES).await?.upload("a", &content[..]).await;
    assert_unsupported(refused, "fs.chunks is sharded by");

    driver.collection::<Document>("fs.chunks").drop().await?;
    shard(&driver, "fs.chunks", doc! { "files_id": 1, "n": 1 }).await?;
    shard(&driver, "fs.files", doc! { "_id": "hashed" }).await?;
    let attachment = site.open(NOTES).await?.upload("a", &content[..]).await?;
    let mut read = Vec::new();
    attachment.copy_to(&mut read).await?;
    assert!(read == content);
    Ok(())
}

/// A client of each shard, by the shard's name.
async fn shards(database: &mongodb::Database) -> TestResult<Vec<(String, Client)>> {
    let admin = database.client().database("admin");
    let reply = admin.run_command(doc! { "listShards": 1 }).await?;

    let mut shards = Vec::new();
    for shard in reply
        .get_array("shards")?
        .iter()
        .filter_map(Bson::as_document)
    {
        let (name, host) = shard.get_str("host")?.split_once('/').ok_or("no host")?;
        let client =
            Client::with_uri_str(format!("mongodb://{host}/?directConnection=true")).await?;
        shards.push((name.to_owned(), client));
    }
    Ok(shards)
}

async fn move_revisions(database: &mongodb::Database, from: &str, to: &str) -> TestResult {
    for chunk in chunks_of(database, "Revision").await? {
        if chunk.get_str("shard")? == from {
            move_chunk(database, "Revision", &chunk, to).await?;
        }
    }
    Ok(())
}

/// In order, they would take a command for about every second document.
async fn a_bulk_create_takes_few_commands_of_the_shards(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let driver = site.driver().await;
    let mut profiled = Vec::new();
    for (_, shard) in shards(&driver).await? {
        let database = shard.database(driver.name());
        database.run_command(doc! { "profile": 2 }).await?;
        profiled.push(database);
    }

    db.collection("Note")?.create_many(notes(1000)).await?;
    db.flush().await?;

    for database in profiled {
        database.run_command(doc! { "profile": 0 }).await?;
        for collection in ["Note", "Revision"] {
            let commands = database
                .collection::<Document>("system.profile")
                .count_documents(
                    doc! { "op": "insert", "ns": format!("{}.{collection}", driver.name()) },
                )
                .await?;
            assert!((1..10).contains(&commands), "{collection}: {commands}");
        }
    }
    Ok(())
}

/// The deletion reaches one shard before the chunk has come, and the other after it has left.
async fn a_purge_leaves_nothing_in_a_chunk_that_moves_meanwhile(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let collection = db.collection("Note")?;
    let mut note = collection.create(doc! { "_id": 1, "n": 0 }).await?;
    for n in 1..30 {
        note.set("n", n)?;
        note.save().await?;
    }
    collection.delete(1).await?;
    db.flush().await?;

    let driver = site.driver().await;
    let mut shards = shards(&driver).await?;
    let (from, donor) = shards.remove(0);
    let (to, _) = shards.remove(0);
    let donor = donor.database("admin");
    let namespace = format!("{}.Revision", driver.name());
    let _only_user = crate::support::FAIL_POINT.lock().await;
    let delay = doc! {
        "failCommands": ["delete"],
        "namespace": &namespace,
        "failInternalCommands": true,
        "blockConnection": true,
        "blockTimeMS": 5000,
    };
    let fail_point =
        doc! { "configureFailPoint": "failCommand", "mode": { "times": 1 }, "data": delay };
    let entered = donor.run_command(fail_point).await?.get_i32("count")?;

    let moved = async {
        let wait = doc! { "waitForFailPoint": "failCommand", "timesEntered": entered + 1, "maxTimeMS": 60_000 };
        donor.run_command(wait).await?;
        move_revisions(&driver, &from, &to).await
    };
    let (purged, moved) = tokio::join!(collection.purge(1).into_future(), moved);
    moved?;
    purged?;
    assert_eq!(count(&driver, "Revision").await?, 0);
    Ok(())
}

/// As the table of what is left says, in `docs/history.md`.
async fn a_redacted_value_stays_only_among_the_orphans_of_a_moved_chunk(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let collection = db.collection("Note")?;
    let mut note = collection.create(doc! { "_id": 1 }).await?;
    for n in 0..30 {
        note.set("city", format!("secret {n}"))?;
        note.save().await?;
    }
    db.flush().await?;

    let driver = site.driver().await;
    let mut shards = shards(&driver).await?;
    let (from, donor) = shards.remove(0);
    let (to, _) = shards.remove(0);
    move_revisions(&driver, &from, &to).await?;
    collection.redact(1, "city").await?;

    assert!(!holds(&site, "secret").await?);
    assert_eq!(db.verify().await?.faults.len(), 0);
    let orphans = donor.database(driver.name()).collection("Revision");
    let orphans: Vec<Document> = orphans.find(doc! {}).await?.try_collect().await?;
    assert!(format!("{orphans:?}").contains("secret"));
    Ok(())
}

/// A user with the usual roles may not read the cluster's list of shard keys.
#[test]
#[ignore = "needs a sharded cluster"]
fn shard_keys_are_told_apart_without_the_right_to_read_them() {
    run(StoreKind::ReplicaSet, async |site: Site| {
        assert!(has_cluster(), "there is no cluster; run scripts/test.sh");
        let driver = site.driver().await;
        shard(&driver, "Hashed", doc! { "_id": "hashed" }).await?;
        shard(&driver, "Ranged", doc! { "_id": 1 }).await?;
        shard(&driver, "ByCity", doc! { "city": 1 }).await?;

        let name = driver.name();
        let client = Client::with_uri_str(format!("{}&appName={name}", site.location)).await?;
        let types = "{Hashed: any, Ranged: any, ByCity: any, Whole: any}";
        let db = Database::on_client(&client, name, Schemas::from_yaml(types)?).await?;

        const UNAUTHORIZED: i32 = 13;
        let _only_user = crate::support::FAIL_POINT.lock().await;
        let admin = client.database("admin");
        let denial = doc! {
            "failCommands": ["find"],
            "namespace": "config.collections",
            "appName": name,
            "errorCode": UNAUTHORIZED,
        };
        let fail_point =
            doc! { "configureFailPoint": "failCommand", "mode": "alwaysOn", "data": denial };
        admin.run_command(fail_point).await?;

        for name in ["Hashed", "Ranged", "Whole"] {
            db.collection(name)?.create(doc! {}).await?;
        }
        let refused = db.collection("ByCity")?.create(doc! {}).await;
        assert_unsupported(refused, "ByCity is sharded by a key other than `_id`");
        let applied = db
            .collection("Hashed")?
            .apply_indexes()
            .drop_undeclared()
            .await?;
        assert_eq!(applied.dropped, [""; 0]);

        admin
            .run_command(doc! { "configureFailPoint": "failCommand", "mode": "off" })
            .await?;
        Ok(db.close().await?)
    });
}
