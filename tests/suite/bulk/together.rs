//! Tasks of one program that write at the same time, and so share commands or take turns.

use coconut::Error;
use coconut::bson::doc;
use futures_util::future::join_all;

use crate::support::{Site, TestResult};

on_every_store!(
    saves_at_one_time_each_have_their_own_outcome,
    increments_of_one_document_are_all_counted
);

const SCHEMAS: &str = "Row: {_id: int, n: int, code: {str: any, index: unique}}";

async fn saves_at_one_time_each_have_their_own_outcome(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let rows = db.collection("Row")?;
    rows.create(doc! { "_id": -1, "code": "taken" }).await?;
    let creations = (0..60).map(|id| rows.create(doc! { "_id": id, "n": 0 }).into_future());
    let mut documents: Vec<_> = join_all(creations)
        .await
        .into_iter()
        .collect::<Result<_, _>>()?;

    // Of every three, one is stale, one takes a unique value that is not free, and one is sound.
    let stale: Vec<i32> = (0..60).step_by(3).collect();
    rows.update_many(
        doc! { "_id": { "$in": stale } },
        doc! { "$set": { "n": 5 } },
    )
    .await?;
    for (id, document) in documents.iter_mut().enumerate() {
        document.set("n", 1)?;
        if id % 3 == 1 {
            document.set("code", "taken")?;
        }
    }
    let outcomes = join_all(documents.iter_mut().map(|row| row.save().into_future())).await;

    for (id, outcome) in outcomes.into_iter().enumerate() {
        let expected = match (id % 3, outcome) {
            (0, Err(Error::Conflict { .. })) => (2, 5),
            (1, Err(Error::Duplicate { .. })) => (1, 0),
            (2, Ok(())) => (2, 1),
            (_, outcome) => panic!("the save of {id} gave {outcome:?}"),
        };
        let stored = rows.get(id as i32).await?;
        assert_eq!((stored.version(), stored.get::<i32>("n")?), expected);
    }
    db.flush().await?;
    assert!(db.verify().await?.faults.is_empty());
    Ok(())
}

async fn increments_of_one_document_are_all_counted(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let rows = db.collection("Row")?;
    rows.create(doc! { "_id": 1, "n": 0 }).await?;

    let increment = || rows.update_one(doc! { "_id": 1 }, doc! { "$inc": { "n": 1 } });
    for outcome in join_all((0..40).map(|_| increment().into_future())).await {
        outcome?;
    }

    let row = rows.get(1).await?;
    assert_eq!((row.get::<i32>("n")?, row.version()), (40, 41));
    Ok(())
}

#[cfg(feature = "mongodb")]
#[test]
#[ignore = "needs a MongoDB replica set"]
fn a_transaction_holds_up_only_the_save_of_its_own_document_on_a_replica_set() {
    use crate::support::{StoreKind, run};

    run(StoreKind::ReplicaSet, async |site| {
        let db = site.open(SCHEMAS).await?;
        let rows = db.collection("Row")?;
        rows.create_many((0..40).map(|id| doc! { "_id": id, "n": 0 }))
            .await?;
        db.flush().await?;
        let mut documents = rows.all().sort(doc! { "_id": 1 }).await?;

        let driver = site.driver().await;
        let mut session = driver.client().start_session().await?;
        session.start_transaction().await?;
        driver
            .collection::<coconut::bson::Document>("Row")
            .update_one(doc! { "_id": 20 }, doc! { "$set": { "code": "held" } })
            .session(&mut session)
            .await?;

        let mut saves = Vec::new();
        for mut document in documents.drain(..) {
            document.set("n", 1)?;
            saves.push(tokio::spawn(async move { document.save().await }));
        }
        let held = saves.remove(20);
        for save in saves {
            save.await??;
        }

        // The server would have ended the transaction had the others waited for it.
        assert!(!held.is_finished());
        session.commit_transaction().await?;
        held.await??;
        assert_eq!(rows.find(doc! { "n": 1 }).count().await?, 40);
        assert_eq!(db.log().await?.len(), 80);
        Ok(())
    });
}
