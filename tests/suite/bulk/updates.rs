//! Updating, creating and deleting many documents.

use coconut::bson::doc;
use coconut::{Database, Error};

use super::{assert_fails, revisions_in, revisions_of};
use crate::support::{Site, TestResult};

on_every_store!(
    only_changed_documents_get_revisions,
    an_update_is_validated,
    upserts_create_once,
    positional_paths_use_declared_names,
    a_document_that_moves_in_its_index_is_updated_once,
    a_call_that_stops_says_what_it_wrote,
    a_duplicate_among_many_is_reported_exactly,
);

const SCHEMAS: &str = "
Account:
  name: {str: any, index: unique}
  balance: {int: any, min: 0, index: true}
  plan: {str: any, default: free}
  seen: datetime
  lines: {list: [{dict: {sku: str, quantity: {int: any, stored_as: q}}}], range: all}
";

async fn with_balances(
    site: &Site,
    balances: impl Iterator<Item = i32> + Send,
) -> TestResult<Database> {
    let db = site.open(SCHEMAS).await?;
    let accounts = (1..)
        .zip(balances)
        .map(|(id, balance)| doc! { "_id": id, "balance": balance });
    db.collection("Account")?.create_many(accounts).await?;
    Ok(db)
}

async fn only_changed_documents_get_revisions(site: Site) -> TestResult {
    let db = with_balances(&site, [1, 2, 3].into_iter()).await?;
    let accounts = db.collection("Account")?;
    let done = accounts
        .update_many(doc! {}, doc! { "$set": { "balance": 2 } })
        .await?;
    assert_eq!(
        (
            done.matched,
            done.written,
            revisions_in(&db, done.operation).await?
        ),
        (3, 2, 2)
    );
    assert_eq!(
        accounts
            .update_one(doc! {}, doc! { "$currentDate": { "seen": true } })
            .await?
            .written,
        1
    );
    assert_eq!(
        accounts
            .find(doc! { "seen": { "$type": "date" } })
            .count()
            .await?,
        1
    );
    let done = accounts.delete_many(doc! { "seen": null }).await?;
    assert_eq!(
        (
            done.matched,
            done.written,
            revisions_in(&db, done.operation).await?
        ),
        (2, 2, 2)
    );
    Ok(())
}

async fn an_update_is_validated(site: Site) -> TestResult {
    let accounts = with_balances(&site, [5].into_iter())
        .await?
        .collection("Account")?;
    let update = |update| accounts.update_one(doc! {}, update);
    assert_fails!(
        update(doc! { "$inc": { "balance": -10 } }).await,
        Error::Invalid { .. },
        "balance"
    );
    assert_fails!(
        update(doc! { "$set": { "balanse": 1 } }).await,
        Error::Usage(_),
        "`balance`"
    );
    assert_fails!(
        update(doc! { "$set": { "other": 1 } }).raw().await,
        Error::Invalid { .. },
        "other"
    );
    assert_fails!(update(doc! { "$set": { "_id": 2 } }).await, _, "_id");
    assert_fails!(update(doc! { "balance": 1 }).await, Error::Usage(_), "");
    assert_eq!(revisions_of(&accounts, 1).await?, 1);
    Ok(())
}

async fn upserts_create_once(site: Site) -> TestResult {
    let accounts = site.open(SCHEMAS).await?.collection("Account")?;
    let update = doc! { "$inc": { "balance": 1 }, "$setOnInsert": { "seen": "2020-01-01" } };
    let upsert = || {
        accounts
            .update_one(doc! { "name": "Ann" }, update.clone())
            .upsert()
            .into_future()
    };
    let done = futures_util::future::try_join_all((0..6).map(|_| upsert())).await?;
    assert_eq!(done.iter().filter(|done| done.matched == 0).count(), 1);
    let ann = accounts.all().one().await?;
    assert_eq!(
        (ann.get::<i32>("balance")?, ann["plan"].as_str()),
        (6, Some("free"))
    );
    assert!(ann["seen"].as_datetime().is_some());
    Ok(())
}

async fn positional_paths_use_declared_names(site: Site) -> TestResult {
    let accounts = site.open(SCHEMAS).await?.collection("Account")?;
    let line = |sku: &str, quantity: i32| doc! { "sku": sku, "quantity": quantity };
    accounts
        .create(doc! { "_id": 1, "lines": [line("a", 1), line("b", 2), line("c", 3)] })
        .await?;
    accounts
        .update_one(
            doc! { "lines.quantity": 2 },
            doc! { "$inc": { "lines.$.quantity": 10 } },
        )
        .await?;
    accounts
        .update_one(doc! {}, doc! { "$mul": { "lines.$[].quantity": 2 } })
        .await?;
    let small = accounts.update_one(doc! {}, doc! { "$set": { "lines.$[small].sku": "z" } });
    small
        .array_filters([doc! { "small.quantity": { "$lt": 3 } }])
        .await?;
    accounts
        .update_one(doc! {}, doc! { "$pull": { "lines": { "quantity": 6 } } })
        .await?;
    assert_eq!(
        accounts.get(1).await?["lines"],
        vec![line("z", 2), line("b", 24)].into()
    );
    Ok(())
}

async fn a_document_that_moves_in_its_index_is_updated_once(site: Site) -> TestResult {
    let accounts = with_balances(&site, 0..1_200)
        .await?
        .collection("Account")?;
    let done = accounts
        .update_many(
            doc! { "balance": { "$gte": 0 } },
            doc! { "$inc": { "balance": 2_000 } },
        )
        .await?;
    assert_eq!((done.matched, done.written), (1_200, 1_200));
    assert_eq!(
        accounts
            .find(doc! { "balance": { "$gte": 2_000, "$lt": 3_200 } })
            .count()
            .await?,
        1_200
    );
    Ok(())
}

async fn a_call_that_stops_says_what_it_wrote(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let accounts = db.collection("Account")?;
    let error = accounts
        .create_many((-1..1_100).rev().map(|n| doc! { "balance": n }))
        .await
        .unwrap_err();
    assert!(error.to_string().contains("1101"), "{error}");
    let Error::Partial {
        written, operation, ..
    } = error
    else {
        panic!("{error:?}")
    };
    assert_eq!(
        (
            accounts.all().count().await?,
            revisions_in(&db, operation).await? as u64
        ),
        (written, written)
    );
    Ok(())
}

async fn a_duplicate_among_many_is_reported_exactly(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = with_balances(&site, 0..3).await?;
    let accounts = db.collection("Account")?;
    let error = accounts
        .update_many(doc! {}, doc! { "$set": { "name": "same" } })
        .await
        .unwrap_err();
    assert!(
        matches!(error.root_cause(), Error::Duplicate { .. }),
        "{error:?}"
    );
    let written = if let Error::Partial { written, .. } = error {
        written
    } else {
        0
    };
    assert_eq!(accounts.all().eq("name", "same").count().await?, written);
    assert_eq!(db.log().stream().all().await?.len() as u64, 3 + written);
    Ok(())
}
