//! Handles that differ from their schema, and the commands that reach the server.

use std::sync::{Arc, Mutex};

use coconut::bson::{Document, doc};
use coconut::mongodb::event::{EventHandler, command::CommandEvent};
use coconut::mongodb::{Client, options::ClientOptions};
use coconut::{Database, ReadConcern, ReadPreference, Schemas, WriteConcern};

use crate::support::{Site, StoreKind, TestResult};

on_every_store!(another_name_is_another_collection);
on_mongodb!(
    populate_takes_one_query_for_each_type,
    concerns_reach_the_server
);

const SCHEMAS: &str = "{Author: {name: str}, Post: {readers: {list: [{id: Author}], range: all}}}";

type Commands = Arc<Mutex<Vec<Document>>>;

async fn monitored(site: &Site) -> TestResult<(Database, Commands)> {
    let commands = Commands::default();
    let seen = commands.clone();
    let mut options = ClientOptions::parse(&site.location).await?;
    options.command_event_handler = Some(EventHandler::callback(move |event| {
        if let CommandEvent::Started(started) = event {
            seen.lock().unwrap().push(started.command);
        }
    }));
    let name = options.default_database.clone().unwrap();
    let db = Database::on_client(
        &Client::with_options(options)?,
        &name,
        Schemas::from_yaml(SCHEMAS)?,
    )
    .await?;
    Ok((db, commands))
}

/// Takes the commands called `name` that were sent to `Author` since the last call.
fn take(commands: &Commands, name: &str) -> Vec<Document> {
    let sent = std::mem::take(&mut *commands.lock().unwrap());
    sent.into_iter()
        .filter(|command| command.get_str(name).is_ok_and(|target| target == "Author"))
        .collect()
}

async fn another_name_is_another_collection(site: Site) -> TestResult {
    let authors = site.open(SCHEMAS).await?.collection("Author")?;
    let archive = authors.with_name("archive")?;
    authors.create(doc! { "_id": 1, "name": "a" }).await?;
    archive.create(doc! { "_id": 1, "name": "b" }).await?;
    archive
        .update_many(doc! {}, doc! { "$set": { "name": "c" } })
        .await?;
    assert_eq!(authors.all().one().await?["name"].as_str(), Some("a"));
    assert_eq!(
        (
            super::revisions_of(&authors, 1).await?,
            super::revisions_of(&archive, 1).await?
        ),
        (1, 2)
    );
    assert!(authors.with_name("Revision").is_err());
    Ok(())
}

async fn populate_takes_one_query_for_each_type(site: Site) -> TestResult {
    let (db, commands) = monitored(&site).await?;
    db.collection("Author")?
        .create_many(["a", "b", "c"].map(|id| doc! { "_id": id }))
        .await?;
    let posts = db.collection("Post")?;
    posts
        .create_many(vec![doc! { "readers": ["c", "a", "c"] }; 100])
        .await?;
    db.flush().await?;
    take(&commands, "find");
    let found = posts.all().populate("readers").await?;
    assert_eq!((found.len(), take(&commands, "find").len()), (100, 1));
    for post in &found {
        let readers = post.targets("readers")?;
        assert!(
            readers
                .iter()
                .map(|reader| reader.unwrap().id().as_str().unwrap())
                .eq(["c", "a", "c"])
        );
    }
    Ok(())
}

async fn concerns_reach_the_server(site: Site) -> TestResult {
    let (db, commands) = monitored(&site).await?;
    let authors = (db.collection("Author")?)
        .with_write_concern(WriteConcern::members(1).journal(true))
        .with_read_concern(ReadConcern::Majority)
        .with_read_preference(ReadPreference::Nearest);
    authors.create(doc! { "name": "a" }).await?;
    assert_eq!(
        take(&commands, "insert")[0].get_document("writeConcern")?,
        &doc! { "w": 1, "j": true, "wtimeout": 10_000 }
    );
    authors.all().await?;
    let find = take(&commands, "find").pop().unwrap();
    assert_eq!(
        find.get_document("readConcern")?.get_str("level")?,
        "majority"
    );
    // The driver tells a standalone server no preference.
    if site.kind == StoreKind::ReplicaSet {
        assert_eq!(
            find.get_document("$readPreference")?.get_str("mode")?,
            "nearest"
        );
    }
    Ok(())
}
