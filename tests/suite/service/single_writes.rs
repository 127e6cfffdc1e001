//! Find and modify, replace, upsert and the mixed bulk write.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use coconut::bson::{self, doc};
use coconut::{BulkWrite, Collection, Error, Hooks, ViolationCode};

use super::{message_of, violations_of};
use crate::support::{Site, TestResult};

on_every_store!(
    a_match_is_returned_before_or_after,
    each_job_is_claimed_by_one_rival,
    a_replacement_or_an_upsert_gives_the_new_id,
    a_bulk_write_goes_in_order,
    a_bulk_write_stops_at_the_first_refusal,
    a_bulk_write_goes_on_past_a_rival,
);

const SCHEMAS: &str = "
Job:
  key: {str: any, index: unique}
  n: {int: any, min: 0}
  worker: int
  state: {str: any, default: new}
Queue: {n: int}
Entry: {queue: {id: Queue, on_delete: cascade}}
";

async fn numbers(jobs: &Collection) -> coconut::Result<Vec<(i32, i32)>> {
    let all = jobs.all().sort(doc! { "_id": 1 }).await?;
    all.iter()
        .map(|job| Ok((job.get("_id")?, job.get("n")?)))
        .collect()
}

fn job(id: i32, n: i32) -> bson::Document {
    doc! { "_id": id, "key": id.to_string(), "n": n }
}

fn add(id: i32, n: i32) -> BulkWrite {
    BulkWrite::update_one(doc! { "_id": id }, doc! { "$inc": { "n": n } })
}

async fn a_match_is_returned_before_or_after(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let jobs = db.collection("Job")?;
    jobs.create_many([job(1, 1), job(2, 2)]).await?;
    let add = |n: i32| {
        let update = jobs.find_one_and_update(doc! {}, doc! { "$inc": { "n": n } });
        update.sort(doc! { "n": -1 })
    };

    assert_eq!(add(1).await?.unwrap()["n"], 2.into());
    let after = add(1).return_after().author("ann").await?.unwrap();
    assert_eq!((&after["n"], after.version()), (&4.into(), 3));
    assert_eq!(after.history("n").all().await?[0].author(), Some("ann"));
    assert_eq!(add(0).return_after().await?.unwrap().version(), 3);
    assert_eq!(
        violations_of(add(-9).await),
        [("n".into(), ViolationCode::Min)]
    );
    assert!(matches!(
        add(1).if_version(2).await,
        Err(Error::Conflict { .. })
    ));

    let replaced = jobs.find_one_and_replace(doc! { "n": 4 }, doc! { "key": "b", "n": 9 });
    let expected = doc! { "_id": 2, "key": "b", "n": 9, "state": "new" };
    assert_eq!(
        replaced.return_after().await?.unwrap().to_document()?,
        expected
    );
    assert!(jobs.find_one_and_delete(doc! { "n": 4 }).await?.is_none());
    let deleted = jobs
        .find_one_and_delete(doc! { "n": 9 })
        .if_version(4)
        .await?;
    db.undo(deleted.unwrap().last_operation().unwrap()).await?;
    assert_eq!(numbers(&jobs).await?, [(1, 1), (2, 9)]);

    let queues = db.collection("Queue")?;
    queues.create(doc! { "_id": 1 }).await?;
    db.collection("Entry")?.create(doc! { "queue": 1 }).await?;
    assert_eq!(
        queues.find_one_and_delete(doc! {}).await?.unwrap().id(),
        &1.into()
    );
    assert_eq!(db.collection("Entry")?.all().count().await?, 0);
    Ok(())
}

/// The ids of the jobs that it got. Every other worker takes them by deleting them.
async fn work(jobs: Collection, worker: i32) -> coconut::Result<Vec<i32>> {
    let mut claimed = Vec::new();
    loop {
        let free = doc! { "worker": null };
        let job = if worker % 2 == 0 {
            let claim = jobs.find_one_and_update(free, doc! { "$set": { "worker": worker } });
            claim.sort(doc! { "n": 1 }).await?
        } else {
            jobs.find_one_and_delete(free).sort(doc! { "n": 1 }).await?
        };
        match job {
            Some(job) => claimed.push(job.get("_id")?),
            None => return Ok(claimed),
        }
    }
}

async fn each_job_is_claimed_by_one_rival(site: Site) -> TestResult {
    let jobs = site.open(SCHEMAS).await?.collection("Job")?;
    jobs.create_many((0..30).map(|id| job(id, id))).await?;

    let workers: Vec<_> = (0..6)
        .map(|worker| tokio::spawn(work(jobs.clone(), worker)))
        .collect();
    let mut claimed = Vec::new();
    for worker in workers {
        claimed.extend(worker.await??);
    }
    claimed.sort();
    assert_eq!(claimed, Vec::from_iter(0..30));
    Ok(())
}

async fn a_replacement_or_an_upsert_gives_the_new_id(site: Site) -> TestResult {
    let jobs = site.open(SCHEMAS).await?.collection("Job")?;
    let count = || jobs.upsert_one(doc! { "key": "a" }, doc! { "$inc": { "n": 1 } });
    let id = count().await?.upserted_id.unwrap();
    let again = count().await?;
    assert_eq!(
        (again.matched, again.written, again.upserted_id),
        (1, 1, None)
    );
    assert_eq!(jobs.get(id).await?["n"], 2.into());

    let replace = |fields| jobs.replace_one(doc! { "_id": 5, "n": 7 }, fields);
    assert_eq!(replace(doc! { "n": 1 }).await?.written, 0);
    assert!(message_of(replace(doc! { "_id": 6 }).upsert().await).contains("another id"));
    assert!(message_of(replace(doc! { "$set": { "n": 1 } }).await).contains("only operators"));
    assert_eq!(
        replace(doc! { "key": "b" }).upsert().await?.upserted_id,
        Some(5.into())
    );
    assert_eq!(
        jobs.get(5).await?.to_document()?,
        doc! { "_id": 5, "key": "b", "state": "new" }
    );
    Ok(())
}

async fn a_bulk_write_goes_in_order(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let jobs = db.collection("Job")?;
    jobs.create_many([job(1, 1), job(2, 2), job(3, 3), job(6, 6)])
        .await?;
    jobs.delete(6).await?;

    let done = jobs.bulk_write([
        BulkWrite::delete_one(doc! { "_id": 1 }),
        // It takes the key that has just been freed.
        BulkWrite::create(doc! { "_id": 4, "key": "1", "n": 4 }),
        add(2, 10).if_version(1),
        add(9, 1),
        add(6, 60).upsert(),
        add(4, 10),
        BulkWrite::replace_one(doc! { "key": "3" }, job(3, 30)),
        BulkWrite::update_many(doc! { "n": { "$lt": 20 } }, doc! { "$inc": { "n": 100 } }),
        BulkWrite::delete_many(doc! { "n": 30 }),
    ]);
    let done = done.await?;
    assert_eq!((done.matched, done.written), (7, 9));
    assert_eq!(done.created_ids, [(1, 4.into()), (4, 6.into())].into());
    assert_eq!(numbers(&jobs).await?, [(2, 112), (4, 114), (6, 60)]);
    assert_eq!(db.log().operation(done.operation).await?.len(), 9);
    assert_eq!(jobs.get(6).await?.version(), 3);
    Ok(())
}

async fn a_bulk_write_stops_at_the_first_refusal(site: Site) -> TestResult {
    let hooks = Hooks::new().before_write(|write| async move {
        match write.after() {
            Some(new) if new["n"] == 99.into() => Err(write.violation("n", "another")),
            _ => Ok(()),
        }
    });
    let jobs = site
        .open(SCHEMAS)
        .await?
        .with_hooks("Job", hooks)?
        .collection("Job")?;
    jobs.create_many([job(1, 0), job(2, 0), job(3, 0)]).await?;

    let refused = [
        (add(2, -1), "invalid"),
        (add(2, 99), "invalid"),
        (add(2, 1).if_version(7), "conflict"),
        (BulkWrite::create(job(2, 0)), "duplicate"),
        (BulkWrite::create(doc! { "key": "2" }), "duplicate"),
    ];
    for (round, (write, code)) in (1..).zip(refused) {
        let error = jobs
            .bulk_write([add(1, 1), write, add(3, 1)])
            .await
            .unwrap_err();
        assert!(
            matches!(error, Error::Partial { written: 1, .. }),
            "{error}"
        );
        assert!(
            error.code() == code && error.to_string().contains("record 2"),
            "{error}"
        );
        assert_eq!(numbers(&jobs).await?, [(1, round), (2, 0), (3, 0)]);
    }
    Ok(())
}

async fn a_bulk_write_goes_on_past_a_rival(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let rival = db.collection("Job")?;
    rival.create_many([job(1, 0), job(2, 0)]).await?;

    // The hook runs between the read and the write.
    let is_first = Arc::new(AtomicBool::new(true));
    let hooks = Hooks::new().before_write(move |_| {
        let writes = [add(1, 5), BulkWrite::create(job(3, 5))];
        let meddling = is_first
            .swap(false, SeqCst)
            .then(|| rival.bulk_write(writes));
        async move {
            match meddling {
                Some(meddling) => meddling.await.map(drop),
                None => Ok(()),
            }
        }
    });
    let jobs = db.with_hooks("Job", hooks)?.collection("Job")?;
    let done = jobs
        .bulk_write([add(1, 1), add(3, 1).upsert(), add(2, 1)])
        .await?;

    assert_eq!(
        (done.matched, done.written, done.created_ids.len()),
        (3, 3, 0)
    );
    assert_eq!(numbers(&jobs).await?, [(1, 6), (2, 1), (3, 6)]);
    Ok(())
}
