//! Hooks that await, and that outlive their callers.

use std::future::IntoFuture;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use coconut::bson::doc;
use coconut::{Database, Hooks, RevisionKind, ViolationCode};
use futures_util::FutureExt;

use super::violations_of;
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    a_before_hook_sees_both_sides_and_refuses_at_a_path,
    a_refusal_leaves_no_part_of_a_cascade_done,
    an_after_hook_gets_the_revision_and_may_write,
    after_hooks_run_for_every_write_whose_caller_hung_up,
    a_hook_that_panics_costs_no_other_its_call,
);

const SCHEMAS: &str = "
Ticket:
  state: str
  n: int
  tags: {list: [str], range: all}
  parent: {id: Ticket, on_delete: cascade}
Admin: {}
Notice: any
";

async fn a_before_hook_sees_both_sides_and_refuses_at_a_path(site: Site) -> TestResult {
    let hooks = Hooks::new().before_write(|write| async move {
        let admins = write.database().collection("Admin")?;
        let is_admin = admins.all().eq("_id", write.author()).count().await? == 1;
        let was_closed = write
            .before()
            .is_some_and(|old| old["state"] == "closed".into());
        match write.changes().first() {
            Some(change) if was_closed && !is_admin => {
                Err(write.violation(change.path(), "no change to a closed ticket"))
            }
            _ => Ok(()),
        }
    });
    let db = site.open(SCHEMAS).await?.with_hooks("Ticket", hooks)?;
    db.collection("Admin")?
        .create(doc! { "_id": "ann" })
        .await?;
    let tickets = db.collection("Ticket")?;
    let mut ticket = tickets
        .create(doc! { "state": "closed", "tags": [] })
        .await?;

    ticket.push("tags", "late")?;
    let refusal = ticket.save().author("bo").await.unwrap_err();
    assert_eq!(
        refusal.to_string(),
        r#"invalid Ticket: tags.0: expected no change to a closed ticket, found "late""#
    );
    let in_bulk = tickets.update_many(doc! {}, doc! { "$set": { "n": 1 } });
    assert_eq!(
        violations_of(in_bulk.await),
        [("n".into(), ViolationCode::Rule)]
    );
    assert!(tickets.delete(ticket.id()).await.is_err());

    ticket.save().author("ann").await?;
    assert_eq!(ticket.version(), 2);
    Ok(())
}

async fn a_refusal_leaves_no_part_of_a_cascade_done(site: Site) -> TestResult {
    let hooks = Hooks::new().before_write(|write| async move {
        match (write.before(), write.after()) {
            (Some(old), None) if old.id() == &1.into() => Err(write.violation("", "that it stays")),
            _ => Ok(()),
        }
    });
    let db = site.open(SCHEMAS).await?.with_hooks("Ticket", hooks)?;
    let tickets = db.collection("Ticket")?;
    let family = [doc! { "_id": 1 }, doc! { "_id": 2, "parent": 1 }];
    tickets.create_many(family).await?;

    assert_eq!(
        violations_of(tickets.delete(1).await),
        [("".into(), ViolationCode::Rule)]
    );
    assert_eq!(tickets.all().count().await?, 2);
    Ok(())
}

async fn an_after_hook_gets_the_revision_and_may_write(site: Site) -> TestResult {
    let hooks = Hooks::new().after_write(|write| async move {
        let revision = write.revision();
        let notice = doc! {
            "_id": revision.version() as i32,
            "kind": revision.kind().as_str(),
            "by": revision.author(),
            "changes": revision.changes().len() as i32,
            "old": write.before().map(|old| old["n"].clone()),
            "new": write.after().map(|new| new["n"].clone()),
        };
        let notices = write.database().collection("Notice").unwrap();
        notices.create(notice).await.unwrap();
        // It must not wait for itself.
        write.database().flush().await.unwrap();
    });
    let db = site.open(SCHEMAS).await?.with_hooks("Ticket", hooks)?;
    let mut ticket = db.collection("Ticket")?.create(doc! { "n": 1 }).await?;
    ticket.set("n", 2)?;
    ticket.save().author("ann").await?;
    // Where there are transactions, its delete rule makes this one.
    ticket.delete().await?;

    let notices = db.collection("Notice")?.all().sort(doc! { "_id": 1 });
    let notices: Vec<coconut::bson::Document> = notices.typed().all().await?;
    let kind = RevisionKind::as_str;
    assert_eq!(
        notices,
        [
            doc! { "_id": 1, "kind": kind(RevisionKind::Create), "by": null, "changes": 2, "old": null, "new": 1 },
            doc! { "_id": 2, "kind": kind(RevisionKind::Update), "by": "ann", "changes": 1, "old": 1, "new": 2 },
            doc! { "_id": 3, "kind": kind(RevisionKind::Delete), "by": null, "changes": 2, "old": 2, "new": null },
        ]
    );
    Ok(())
}

/// Polls `work` so many times, with time between for the store to answer, and then drops it.
async fn hang_up_after(polls: i32, work: impl IntoFuture) {
    let mut work = Box::pin(work.into_future());
    for _ in 0..polls {
        if (&mut work).now_or_never().is_some() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

async fn create_two(tx: Database, id: i32) -> coconut::Result<()> {
    let tickets = tx.collection("Ticket")?;
    tickets.create(doc! { "_id": id + 100 }).await?;
    hang_up_after(2, tickets.create(doc! { "_id": id + 200 })).await;
    Ok(())
}

async fn after_hooks_run_for_every_write_whose_caller_hung_up(site: Site) -> TestResult {
    let plain = Arc::new(Mutex::new(Vec::new()));
    let awaited = Arc::new(Mutex::new(Vec::new()));
    let hooks = Hooks::new()
        .after_save({
            let plain = plain.clone();
            move |saved| plain.lock().unwrap().push(saved.id().as_i32())
        })
        .after_write({
            let awaited = awaited.clone();
            move |write| {
                let awaited = awaited.clone();
                async move {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                    awaited.lock().unwrap().push(write.revision().id().as_i32());
                }
            }
        });
    let db = site.open(SCHEMAS).await?.with_hooks("Ticket", hooks)?;
    let tickets = db.collection("Ticket")?;
    tickets.create(doc! { "_id": 0 }).await?;

    for id in 1..20 {
        hang_up_after(1 + id % 3, tickets.create(doc! { "_id": id })).await;
        if site.kind != StoreKind::Standalone {
            hang_up_after(id, db.transaction(|tx| create_two(tx, id))).await;
        }
    }
    db.flush().await?;

    let log = db.log().await?;
    let mut stored: Vec<_> = log.iter().map(|revision| revision.id().as_i32()).collect();
    stored.sort();
    assert!(stored.len() >= 20, "{stored:?}");
    for heard in [plain, awaited] {
        let mut heard = heard.lock().unwrap().clone();
        heard.sort();
        assert_eq!(heard, stored);
    }
    Ok(())
}

async fn a_hook_that_panics_costs_no_other_its_call(site: Site) -> TestResult {
    let heard = Arc::new(Mutex::new(0));
    let counter = heard.clone();
    let hooks = Hooks::new()
        .after_save(|saved| assert_ne!(saved.id(), &1.into()))
        .after_save(move |_| *counter.lock().unwrap() += 1);
    let db = site.open(SCHEMAS).await?.with_hooks("Ticket", hooks)?;

    let both = [doc! { "_id": 1 }, doc! { "_id": 2 }];
    let creating = tokio::spawn(db.collection("Ticket")?.create_many(both).into_future());
    assert!(creating.await.unwrap_err().is_panic());
    db.close().await?;
    assert_eq!(*heard.lock().unwrap(), 2);
    Ok(())
}
