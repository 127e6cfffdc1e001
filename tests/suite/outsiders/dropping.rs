//! A collection that another program drops while ours runs.

use coconut::bson::doc;
use coconut::mongodb::Client;
use coconut::mongodb::options::{ClientOptions, ServerApi, ServerApiVersion};
use coconut::{Database, Error, Schemas};

use super::{NOTES, listing, theirs};
use crate::support::{Site, StoreKind, TestResult};

on_mongodb!(
    unique_indexes_come_back_after_a_drop,
    a_collection_that_was_made_anew_gets_its_indexes_at_an_update,
    our_own_collections_come_back_after_the_database_is_dropped,
    a_client_under_the_strict_api_can_write,
);

async fn unique_indexes_come_back_after_a_drop(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes.create(doc! { "_id": 1, "email": "a" }).await?;
    theirs(&site).await.drop().await?;

    let both = [2, 3].map(|id| doc! { "_id": id, "n": 1, "email": "a" });
    assert!(notes.create_many(both).await.is_err());
    assert_eq!(listing(&db).await?, [(2, 1)]);

    if site.kind != StoreKind::Standalone {
        theirs(&site).await.drop().await?;
        db.transaction(|db| async move {
            let note = doc! { "_id": 4, "email": "a" };
            db.collection("Note")?.create(note).await
        })
        .await?;
    }
    let again = notes.create(doc! { "_id": 5, "email": "a" }).await;
    assert!(matches!(again, Err(Error::Duplicate { .. })), "{again:?}");
    Ok(())
}

async fn a_collection_that_was_made_anew_gets_its_indexes_at_an_update(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let notes = site.open(NOTES).await?.collection("Note")?;
    notes.create(doc! { "_id": 1 }).await?;
    let theirs = theirs(&site).await;
    theirs.drop().await?;
    let reloaded = [doc! { "_id": 2, "email": "a" }, doc! { "_id": 3 }];
    theirs.insert_many(reloaded).await?;

    let clash = notes.modify(3, |note| note.set("email", "a")).await;
    assert!(matches!(clash, Err(Error::Duplicate { .. })), "{clash:?}");
    Ok(())
}

async fn our_own_collections_come_back_after_the_database_is_dropped(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let notes = db.collection("Note")?;
    notes.create(doc! { "_id": 1 }).await?;
    db.flush().await?;
    let driver = site.driver().await;
    driver.drop().await?;

    notes.create(doc! { "_id": 1 }).await?;

    let revisions = driver.collection::<()>("Revision");
    let indexes = revisions.list_index_names().await?;
    assert!(indexes.contains(&"coconut_date".into()), "{indexes:?}");
    let listed = driver.collection::<()>("Revision.collections");
    assert_eq!(listed.count_documents(doc! { "_id": "Note" }).await?, 1);
    Ok(())
}

async fn a_client_under_the_strict_api_can_write(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let mut options = ClientOptions::parse(&site.location).await?;
    let api = ServerApi::builder().version(ServerApiVersion::V1);
    options.server_api = Some(api.strict(true).build());
    let client = Client::with_options(options)?;
    let name = site.driver().await.name().to_owned();

    // Our own indexes are not all within that API, so another client has made them.
    let notes = site.open(NOTES).await?.collection("Note")?;
    notes.create(doc! { "_id": 1, "n": 1 }).await?;

    let db = Database::on_client(&client, &name, Schemas::from_yaml(NOTES)?).await?;
    db.collection("Note")?
        .create(doc! { "_id": 2, "n": 1 })
        .await?;
    assert_eq!(listing(&db).await?, [(1, 1), (2, 1)]);
    Ok(())
}
