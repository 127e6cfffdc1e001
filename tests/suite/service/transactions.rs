//! Handles and documents from outside a transaction, used inside it.

use coconut::bson::doc;
use coconut::{Database, Error, Schemas};

use super::message_of;
use crate::support::{Site, StoreKind, TestResult, run};

on_every_store!(an_earlier_document_joins);

const SCHEMAS: &str = "Person: {age: {int: any, index: unique}}";

async fn an_earlier_document_joins(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let people = db.collection("Person")?;
    let mut ann = people.create(doc! { "_id": 1, "age": 29 }).await?;
    ann.set("age", 30)?;
    let ann = &ann;
    let save_and_end = |ending: coconut::Result<()>| {
        db.transaction(move |tx| {
            let ending = ending.clone();
            async move {
                let mut ann = ann.join(&tx)?;
                ann.save().await?;
                ending.map(|()| ann)
            }
        })
    };
    if site.kind == StoreKind::Standalone {
        assert!(matches!(
            save_and_end(Ok(())).await,
            Err(Error::Unsupported(_))
        ));
        return Ok(());
    }

    assert_eq!(
        message_of(save_and_end(Err(Error::Refused("no".into()))).await),
        "no"
    );
    assert_eq!(people.get(1).await?["age"], 29.into());

    let mut saved = save_and_end(Ok(())).await?;
    assert_eq!(people.get(1).await?["age"], 30.into());
    assert!(matches!(
        save_and_end(Ok(())).await,
        Err(Error::Conflict { .. })
    ));

    // The copy outlives its transaction.
    saved.set("age", 31)?;
    saved.save().await?;

    let elsewhere = Database::open(":memory:", db.schemas().clone()).await?;
    assert!(message_of(ann.join(&elsewhere)).contains("another database"));
    Ok(())
}

async fn on_a_site(site: Site) -> TestResult {
    use_the_outer_handle(site.open(SCHEMAS).await?, site.kind).await
}

#[test]
fn the_outer_handle_stays_outside_on_a_file() {
    run(StoreKind::Embedded, on_a_site);
}

#[test]
#[ignore = "needs a MongoDB server"]
fn the_outer_handle_stays_outside_on_a_replica_set() {
    run(StoreKind::ReplicaSet, on_a_site);
}

#[tokio::test]
async fn the_outer_handle_stays_outside_in_memory() -> TestResult {
    let db = Database::open(":memory:", Schemas::from_yaml(SCHEMAS)?).await?;
    use_the_outer_handle(db, StoreKind::Embedded).await
}

async fn use_the_outer_handle(db: Database, kind: StoreKind) -> TestResult {
    let outer = &db.collection("Person")?;
    let ann = &outer.create(doc! { "_id": 1, "age": 29 }).await?;

    for commits in [false, true] {
        let ended = db.transaction(|tx| async move {
            let inner = tx.collection("Person")?;
            inner.create(doc! { "_id": 2, "age": 1 }).await?;
            assert_eq!(outer.all().count().await?, 1);

            inner.create(doc! { "_id": 3, "age": 2 }).await?;
            assert_eq!(inner.all().count().await?, 3);
            assert_eq!(tokio::spawn(outer.all().count()).await.unwrap()?, 1);

            if kind == StoreKind::Embedded {
                let mut ann = ann.clone();
                ann.set("age", 30)?;
                let refusal = ann.save().await.unwrap_err();
                assert!(matches!(&refusal, Error::Usage(why) if why.contains("`join`")));
            }
            if commits {
                Ok(())
            } else {
                Err(Error::Refused("no".into()))
            }
        });
        assert_eq!(ended.await.is_ok(), commits);
        assert_eq!(outer.all().count().await?, if commits { 3 } else { 1 });
    }

    assert!(matches!(
        outer.create(doc! { "age": 1 }).await,
        Err(Error::Duplicate { .. })
    ));
    assert_eq!(db.log().await?.len(), 3);
    Ok(db.close().await?)
}
