//! A rival that gets in at the worst moment: just before one chosen command is sent.

use std::sync::Mutex;

use coconut::bson::{Document, doc};
use coconut::mongodb::event::{EventHandler, command::CommandEvent};
use coconut::mongodb::{Client, options::ClientOptions};
use coconut::{Database, Error, Schemas};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryStreamExt};

use super::fail_points::set_fail_point;
use crate::support::{FAIL_POINT, Site, StoreKind, TestResult};

on_mongodb!(
    a_prune_does_not_put_back_what_was_redacted_meanwhile,
    a_redaction_empties_a_list_that_a_rival_took_over,
    a_lost_reply_whose_revision_was_pruned_is_unknown,
    an_undo_too_large_for_a_transaction_runs_without_one,
);

const NOTES: &str = "Note: any";

type Rival = fn(Database) -> BoxFuture<'static, coconut::Result<()>>;

/// A database with one note, and a handle on it. Before the handle's first command that `is_chosen`,
/// a rival does its work and stops.
async fn ambushed(
    site: &Site,
    is_chosen: impl FnMut(&Document) -> bool + Send + 'static,
    rival: Rival,
) -> TestResult<Database> {
    let db = site.open(NOTES).await?;
    db.collection("Note")?
        .create(doc! { "_id": 1, "n": 0, "text": "secret" })
        .await?;
    db.collection("Note")?
        .modify(1, |note| note.set("n", 1))
        .await?;
    db.close().await?;
    let (mut options, location) = (
        ClientOptions::parse(&site.location).await?,
        site.location.clone(),
    );
    // The rival's runtime has no thread of its own, so its copier stands still once the work is done.
    let open = move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let opened =
            runtime.block_on(async { Database::open(location, Schemas::from_yaml(NOTES)?).await });
        opened.map(|db| (&*Box::leak(Box::new(runtime)), db))
    };
    let (runtime, rivals) = std::thread::spawn(open).join().unwrap()?;
    let (name, is_chosen) = (
        options.default_database.clone().unwrap(),
        Mutex::new(Some(is_chosen)),
    );
    options.app_name = Some(name.clone());
    options.command_event_handler = Some(EventHandler::callback(move |event| {
        let CommandEvent::Started(started) = event else {
            return;
        };
        if is_chosen
            .lock()
            .unwrap()
            .take_if(|is_chosen| is_chosen(&started.command))
            .is_some()
        {
            let db = rivals.clone();
            std::thread::spawn(move || runtime.block_on(rival(db)))
                .join()
                .unwrap()
                .unwrap();
        }
    }));
    Ok(Database::on_client(
        &Client::with_options(options)?,
        &name,
        Schemas::from_yaml(NOTES)?,
    )
    .await?)
}

async fn assert_secret_is_gone(site: &Site) -> TestResult {
    for name in ["Note", "Revision"] {
        let stored: Vec<Document> = site
            .driver()
            .await
            .collection(name)
            .find(doc! {})
            .await?
            .try_collect()
            .await?;
        assert!(!format!("{stored:?}").contains("secret"), "{stored:?}");
    }
    Ok(())
}

fn updates(command: &Document, collection: &str) -> bool {
    command
        .get_str("update")
        .is_ok_and(|name| name == collection)
}

async fn a_prune_does_not_put_back_what_was_redacted_meanwhile(site: Site) -> TestResult {
    let redact: Rival =
        |db| async move { db.collection("Note")?.redact(1, "text").await.map(drop) }.boxed();
    let db = ambushed(&site, |command| updates(command, "Revision"), redact).await?;
    db.collection("Note")?.prune().keep(1).await?;
    assert_eq!(
        (db.log().await?.len(), db.verify().await?.faults),
        (2, vec![])
    );
    assert_secret_is_gone(&site).await
}

async fn a_redaction_empties_a_list_that_a_rival_took_over(site: Site) -> TestResult {
    let is_trim = |command: &Document| {
        updates(command, "Note") && command.to_string().contains(r#""$unset": { "__pending__""#)
    };
    let save: Rival = |db| {
        async move {
            db.collection("Note")?
                .modify(1, |note| note.set("n", 2))
                .await
                .map(drop)
        }
        .boxed()
    };
    let notes = ambushed(&site, is_trim, save).await?.collection("Note")?;
    notes
        .modify(1, |note| note.set("text", "another secret"))
        .await?;
    notes.redact(1, "text").await?;
    assert_eq!(notes.get(1).await?.get::<i32>("n")?, 2);
    assert_secret_is_gone(&site).await
}

async fn a_lost_reply_whose_revision_was_pruned_is_unknown(site: Site) -> TestResult {
    let _only_user = FAIL_POINT.lock().await;
    let overtake_and_prune: Rival = |db| {
        async move {
            db.collection("Note")?
                .modify(1, |note| note.set("text", "later"))
                .await?;
            db.collection("Note")?.prune().keep(1).await.map(drop)
        }
        .boxed()
    };
    let mut sent = 0;
    let is_resend = move |command: &Document| {
        sent += usize::from(updates(command, "Note"));
        sent == 2
    };
    let notes = ambushed(&site, is_resend, overtake_and_prune)
        .await?
        .collection("Note")?;
    notes.apply_indexes().await?;
    let name = site.driver().await.name().to_owned();
    let lost = doc! { "code": 91, "errmsg": "injected" };
    let data = doc! { "failCommands": ["update"], "namespace": format!("{name}.Note"), "appName": name, "writeConcernError": lost };
    set_fail_point(&site.location, doc! { "times": 1 }.into(), data);
    let outcome = notes.update_one(doc! {}, doc! { "$inc": { "n": 1 } }).await;
    assert!(
        matches!(outcome, Err(Error::UnknownOutcome { .. })),
        "{outcome:?}"
    );
    assert_eq!(notes.get(1).await?.get::<i32>("n")?, 2);
    Ok(())
}

async fn an_undo_too_large_for_a_transaction_runs_without_one(site: Site) -> TestResult {
    const TOO_LARGE_FOR_CACHE: i32 = 388;
    let _only_user = FAIL_POINT.lock().await;
    let db = ambushed(&site, |_| false, |_| async { Ok(()) }.boxed()).await?;
    let mistake = db
        .collection("Note")?
        .update_many(doc! {}, doc! { "$set": { "n": 7 } })
        .await?;
    let name = site.driver().await.name().to_owned();
    let data =
        doc! { "failCommands": ["insert"], "appName": name, "errorCode": TOO_LARGE_FOR_CACHE };
    db.flush().await?;
    if site.kind == StoreKind::ReplicaSet {
        set_fail_point(&site.location, doc! { "times": 1 }.into(), data);
    }
    assert_eq!(db.undo(mistake.operation).await?.written, 1);
    assert_eq!(
        (
            db.collection("Note")?.get(1).await?.get::<i32>("n")?,
            db.log().await?.len()
        ),
        (1, 4)
    );
    Ok(())
}

#[test]
#[ignore = "needs a MongoDB server"]
fn a_transaction_does_not_commit_after_a_cancelled_write_has_failed() {
    crate::support::run(StoreKind::ReplicaSet, async |site: Site| {
        let _only_user = FAIL_POINT.lock().await;
        let db = ambushed(&site, |_| false, |_| async { Ok(()) }.boxed()).await?;
        let name = site.driver().await.name().to_owned();
        // The update is applied, and the transaction stays open on the server.
        let lost = doc! { "code": 64, "errmsg": "injected" };
        let data = doc! { "failCommands": ["update"], "appName": name, "writeConcernError": lost };
        let mut failure = Some(data);
        let transaction = db.transaction(|tx| {
            let (failure, location) = (failure.take(), site.location.clone());
            async move {
                let mut note = tx.collection("Note")?.get(1).await?;
                note.set("n", 7)?;
                let Some(data) = failure else {
                    return note.save().await;
                };
                set_fail_point(&location, doc! { "times": 1 }.into(), data);
                assert!(note.save().into_future().now_or_never().is_none());
                Ok(())
            }
        });
        transaction.await?;
        assert_eq!(
            (db.log().await?.len(), db.verify().await?.faults),
            (3, vec![])
        );
        Ok(())
    });
}
