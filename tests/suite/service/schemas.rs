//! Schemas that change while the program runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use coconut::bson::doc;
use coconut::{Error, Hooks, Schemas};

use super::message_of;
use crate::support::{Site, TestResult};

on_every_store!(
    other_schemas_share_the_store_and_the_hooks,
    a_strict_history_tells_a_slip_from_a_path_without_values
);

async fn other_schemas_share_the_store_and_the_hooks(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let saves = Arc::new(AtomicUsize::new(0));
    let counter = saves.clone();
    let hooks = Hooks::new().after_save(move |_| _ = counter.fetch_add(1, SeqCst));
    let old = site
        .open("Person: {name: str}")
        .await?
        .with_hooks("Person", hooks)?;
    let ann = old
        .collection("Person")?
        .create(doc! { "name": "Ann" })
        .await?;

    // Another type now comes first, and there is a new index.
    let yaml = "Pet: any\nPerson: {name: {str: any, index: unique}, age: int}";
    let new = old.with_schemas(Schemas::from_yaml(yaml)?);
    let people = new.collection("Person")?;
    new.collection("Pet")?.create(doc! {}).await?;
    people.modify(ann.id(), |ann| ann.set("age", 29)).await?;
    let twin = people.create(doc! { "name": "Ann" }).await;

    assert!(matches!(twin, Err(Error::Duplicate { .. })));
    assert_eq!(saves.load(SeqCst), 2);
    assert!(
        old.collection("Person")?
            .create(doc! { "age": 1 })
            .await
            .is_err()
    );
    assert!(message_of(ann.join(&new)).contains("other schemas"));
    Ok(())
}

async fn a_strict_history_tells_a_slip_from_a_path_without_values(site: Site) -> TestResult {
    let old = site.open("Person: {age: int, nick: str}").await?;
    old.collection("Person")?
        .create(doc! { "_id": 1, "nick": "A" })
        .await?;
    let new = old.with_schemas(Schemas::from_yaml("Person: {age: int}")?);
    let ann = new.collection("Person")?.get(1).await?;

    assert!(ann.history("agee").all().await?.is_empty());
    assert_eq!(
        message_of(ann.history("agee").strict().all().await),
        "Person has no such history: there is no field `agee`; did you mean `age`?"
    );
    assert!(ann.history("age").strict().all().await?.is_empty());
    assert_eq!(ann.history("nick").strict().all().await?.len(), 1);
    Ok(())
}
