//! Bulk calls whose documents change between the read and the write.

use std::sync::Once;

use coconut::bson::{Bson, doc};
use coconut::{Blocking, Collation, Collection, Hooks};

use super::ids;
use crate::support::{Site, TestResult};

on_every_store!(
    each_job_is_claimed_once,
    a_retry_under_a_collation_keeps_to_its_own_ids
);
// The embedded store applies delete rules under its write lock, so no rival gets in.
on_mongodb!(
    a_cascade_outlasts_a_conflict,
    a_retried_delete_keeps_to_its_limit
);

const SCHEMAS: &str = "Note: {n: int, parent: {id: Note, on_delete: cascade}}";

/// For a hook: the first call adds 10 to a note, through a connection of its own.
fn rival(
    site: &Site,
    id: impl Into<Bson>,
) -> impl Fn() -> coconut::Result<()> + Send + Sync + 'static {
    let (location, id, once) = (site.location.clone(), id.into(), Once::new());
    move || {
        let write = async {
            let db =
                coconut::Database::open(&location, coconut::Schemas::from_yaml(SCHEMAS)?).await?;
            db.collection("Note")?
                .update_one(doc! { "_id": &id }, doc! { "$inc": { "n": 10 } })
                .await?;
            db.close().await
        };
        once.call_once(|| {
            let run = || Blocking::new().unwrap().run(write).unwrap();
            std::thread::scope(|scope| scope.spawn(run).join().unwrap());
        });
        Ok(())
    }
}

async fn notes(site: &Site, hooks: Hooks) -> TestResult<Collection> {
    Ok(site
        .open(SCHEMAS)
        .await?
        .with_hooks("Note", hooks)?
        .collection("Note")?)
}

async fn each_job_is_claimed_once(site: Site) -> TestResult {
    let jobs = notes(&site, Hooks::new()).await?;
    jobs.create_many(vec![doc! { "n": 0 }; 6]).await?;
    let claim = |worker| {
        jobs.update_one(doc! { "n": 0 }, doc! { "$set": { "n": worker } })
            .into_future()
    };
    let claims = futures_util::future::try_join_all((1..=6).map(claim)).await?;
    assert!(
        claims
            .iter()
            .all(|claim| (claim.matched, claim.written) == (1, 1)),
        "{claims:?}"
    );
    assert_eq!(
        jobs.all().distinct("n").await?,
        (1..=6).map(Bson::from).collect::<Vec<_>>()
    );
    Ok(())
}

async fn a_retry_under_a_collation_keeps_to_its_own_ids(site: Site) -> TestResult {
    notes(&site, Hooks::new())
        .await?
        .create_many(["a", "A"].map(|id| doc! { "_id": id, "n": 0 }))
        .await?;
    let rival = rival(&site, "a");
    let notes = notes(&site, Hooks::new().before_save(move |_| rival())).await?;
    notes
        .all()
        .collation(Collation::case_insensitive())
        .update(doc! { "$inc": { "n": 1 } })
        .await?;
    assert_eq!(notes.all().distinct("n").await?, [Bson::from(1), 11.into()]);
    Ok(())
}

async fn a_cascade_outlasts_a_conflict(site: Site) -> TestResult {
    let rival = rival(&site, 3);
    let notes = notes(&site, Hooks::new().before_delete(move |_| rival())).await?;
    notes
        .create_many((1..=3).map(|id| doc! { "_id": id, "parent": id - 1 }))
        .await?;
    assert_eq!(notes.delete(1).await?.written, 3);
    assert_eq!(notes.all().count().await?, 0);
    Ok(())
}

async fn a_retried_delete_keeps_to_its_limit(site: Site) -> TestResult {
    let rival = rival(&site, 2);
    let notes = notes(&site, Hooks::new().before_delete(move |_| rival())).await?;
    notes
        .create_many((1..=4).map(|id| doc! { "_id": id }))
        .await?;
    let in_order = notes.all().sort(doc! { "_id": 1 });
    in_order.clone().limit(2).delete().await?;
    assert_eq!(ids(in_order).await?, [3, 4]);
    Ok(())
}
