//! A type or a collection that is given another name.

use coconut::Error;
use coconut::bson::{Bson, doc};

use super::{create, redeploy};
use crate::support::history::{assert_sound, at, fields, refusal, set};
use crate::support::{Site, TestResult, holds, values};

on_every_store!(
    a_renamed_type_keeps_its_history_and_its_undo,
    a_renamed_child_type_keeps_its_documents,
    a_collection_moves_with_its_history_and_its_undo,
    references_follow_a_collection_that_has_moved,
    a_move_onto_another_document_is_refused,
);

const CLIENTS: &str = "Client: {_id: int, name: {str: any, index: unique}}";
const MOVED: &str = "
Customer:
  dict: {_id: int, name: {str: any, index: unique}}
  collection: customers
  renamed_from: Client";

async fn a_renamed_type_keeps_its_history_and_its_undo(site: Site) -> TestResult {
    let db = site.open(CLIENTS).await?;
    let clients = db.collection("Client")?;
    create(&clients, doc! { "_id": 1, "name": "a" }).await?;
    let edit = set(&clients, 1, doc! { "name": "b" }).await?;

    let renamed = "Customer: {dict: {_id: int, name: str}, collection: Client}";
    let db = redeploy(&site, db, renamed).await?;
    db.undo(edit).await?;

    let customer = db.collection("Customer")?.get(1).await?;
    let names = ["a", "b", "a"].map(|name| Some(name.into()));
    assert_eq!(values(&customer, "name").await?, names);
    assert_eq!(db.log().of_type("Customer").await?.len(), 3);
    assert_sound(&db).await
}

async fn a_renamed_child_type_keeps_its_documents(site: Site) -> TestResult {
    let first = "{Item: {_id: int}, Tape: {extends: Item, dict: {minutes: int}}}";
    let second = "
Item: {_id: int}
Film: {extends: Item, dict: {minutes: int}, renamed_from: Tape}";
    let db = site.open(first).await?;
    let tapes = db.collection("Tape")?;
    create(&tapes, doc! { "_id": 1, "minutes": 90 }).await?;
    let edit = set(&tapes, 1, doc! { "minutes": 95 }).await?;

    let db = redeploy(&site, db, second).await?;
    let films = db.collection("Film")?;
    create(&films, doc! { "_id": 2 }).await?;
    db.undo(edit).await?;

    assert_eq!(films.all().count().await?, 2);
    let film = db.collection("Item")?.get(1).await?;
    assert_eq!(film.schema().name(), "Film");
    assert_eq!(film.get::<i32>("minutes")?, 90);
    assert!(film.validate().is_empty());
    assert_eq!(db.log().of_type("Film").await?.len(), 4);
    assert_sound(&db).await
}

async fn a_collection_moves_with_its_history_and_its_undo(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site.open(CLIENTS).await?;
    let loader = db.with_date(at(10)).collection("Client")?;
    create(&loader, doc! { "_id": 1, "name": "first-name" }).await?;
    create(&loader, doc! { "_id": 2, "name": "b" }).await?;
    let clients = db.collection("Client")?;
    let edit = set(&clients, 1, doc! { "name": "c" }).await?;
    let deletion = clients.delete(2).await?.operation;

    let db = redeploy(&site, db, MOVED).await?;
    let customers = db.collection("Customer")?;
    // Until then, any answer would miss them.
    for why in [
        refusal(customers.get(1).await),
        refusal(customers.all().await),
        refusal(customers.all().count().await),
        refusal(customers.create(doc! { "_id": 1 }).await),
        refusal(db.verify().await),
    ] {
        assert!(
            why.ends_with("Client has yet to be moved to customers; run `migrate`"),
            "{why}"
        );
    }

    assert_eq!(customers.migrate().dry_run().await?.moved, 2);
    assert_eq!(customers.migrate().await?.moved, 2);
    assert_eq!(customers.migrate().await?.moved, 0);
    assert_eq!(db.log().await?.len(), 4);

    db.undo(edit).await?;
    db.undo(deletion).await?;
    assert_eq!(
        fields(&customers, 1).await?,
        doc! { "_id": 1, "name": "first-name" }
    );
    let then = db.as_of(at(20)).collection("Customer")?;
    assert_eq!(then.all().count().await?, 2);
    let twin = customers.create(doc! { "_id": 3, "name": "b" }).await;
    assert!(matches!(twin, Err(Error::Duplicate { .. })), "{twin:?}");
    assert_sound(&db).await?;

    // Nothing stays behind, out of an erasure's reach.
    customers.purge(1).await?;
    db.close().await?;
    assert!(!holds(&site, "first-name").await?);
    Ok(())
}

async fn references_follow_a_collection_that_has_moved(site: Site) -> TestResult {
    let notes = "\nNote: {_id: int, about: {id: any, on_delete: deny}}";
    let db = site.open(&format!("{CLIENTS}{notes}")).await?;
    let client = db.collection("Client")?.create(doc! { "_id": 1 }).await?;
    create(
        &db.collection("Note")?,
        doc! { "_id": 1, "about": client.link()? },
    )
    .await?;

    let db = redeploy(&site, db, &format!("{MOVED}{notes}")).await?;
    let customers = db.collection("Customer")?;
    customers.migrate().await?;

    let note = db.collection("Note")?.get(1).await?;
    assert_eq!(note.follow("about").await?.unwrap().id(), &Bson::Int32(1));
    assert!(refusal(customers.delete(1).await).contains("Note 1"));
    assert_sound(&db).await
}

async fn a_move_onto_another_document_is_refused(site: Site) -> TestResult {
    let before = site.open(CLIENTS).await?;
    let clients = before.collection("Client")?;
    let others = clients.with_name("customers")?;
    create(&clients, doc! { "_id": 1, "name": "ours" }).await?;
    create(&others, doc! { "_id": 1, "name": "theirs" }).await?;
    before.flush().await?;

    let db = site.open(MOVED).await?;
    let customers = db.collection("Customer")?;
    let why = refusal(customers.migrate().await);
    assert!(why.contains("another document has that id"), "{why}");
    assert_eq!(refusal(customers.migrate().dry_run().await), why);

    others.purge(1).await?;
    customers.migrate().await?;
    assert_eq!(
        fields(&customers, 1).await?,
        doc! { "_id": 1, "name": "ours" }
    );
    assert_sound(&db).await
}
