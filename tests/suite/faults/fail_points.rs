//! A server's fail point, set off at each command in turn that a write and the copy of its revisions send.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use coconut::Database;
use coconut::bson::{Bson, Document, doc};
use coconut::mongodb::event::{EventHandler, command::CommandEvent};
use coconut::mongodb::{Client, options::ClientOptions};

use super::audit::audit;
use super::writer::{Work, Writer};
use super::{Tally, effort};
use crate::support::{FAIL_POINT, Site, TestResult};

on_mongodb!(
    every_step_may_fail,
    saves_whose_shared_reply_is_lost_are_each_stored_once
);

/// What the server does, and to how many commands in a row.
fn failures() -> Vec<(Document, i32)> {
    let after_applying =
        |code: i32| doc! { "writeConcernError": { "code": code, "errmsg": "injected" } };
    let (stepped_down, shutting_down, timed_out, not_retryable) = (11602, 91, 64, 8);
    vec![
        (doc! { "closeConnection": true }, 1),
        (after_applying(shutting_down), 1),
        (after_applying(timed_out), 1),
        (after_applying(timed_out), 4),
        (doc! { "errorCode": stepped_down }, 1),
        (doc! { "errorCode": not_retryable }, 1),
        (doc! { "closeConnection": true }, 3),
    ]
}

#[derive(Default)]
struct Trap {
    /// How many commands to let by, and the failure for the next.
    armed: Option<(usize, (Document, i32))>,
    /// The commands, with their collections, at which it went off.
    sprung_at: BTreeSet<String>,
}

/// Runs on a runtime of its own, so that the driver's event handler can wait for it.
pub fn set_fail_point(location: &str, mode: Bson, data: Document) {
    let command = doc! { "configureFailPoint": "failCommand", "mode": mode, "data": data };
    let send = async {
        Client::with_uri_str(location)
            .await?
            .database("admin")
            .run_command(command)
            .await
    };
    std::thread::scope(|scope| {
        scope
            .spawn(|| coconut::Blocking::new().unwrap().run(send).unwrap())
            .join()
    })
    .unwrap();
}

async fn trapped_client(site: &Site, trap: Arc<Mutex<Trap>>) -> TestResult<(Client, String)> {
    let (mut options, location) = (
        ClientOptions::parse(&site.location).await?,
        site.location.clone(),
    );
    let name = options.default_database.clone().ok_or("no database")?;
    options.app_name = Some(name.clone());
    let app_name = name.clone();
    options.command_event_handler = Some(EventHandler::callback(move |event| {
        let (CommandEvent::Started(started), mut trap) = (event, trap.lock().unwrap()) else {
            return;
        };
        match trap.armed.take() {
            Some((0, (mut failure, times))) => {
                let collection = started
                    .command
                    .get_str(&started.command_name)
                    .unwrap_or_default();
                trap.sprung_at
                    .insert(format!("{} {collection}", started.command_name));
                failure
                    .extend(doc! { "failCommands": [started.command_name], "appName": &app_name });
                set_fail_point(&location, doc! { "times": times }.into(), failure);
            }
            armed => trap.armed = armed.map(|(left, failure)| (left - 1, failure)),
        }
    }));
    Ok((Client::with_options(options)?, name))
}

async fn every_step_may_fail(site: Site) -> TestResult {
    let _only_user = FAIL_POINT.lock().await;
    let (journal, trap) = (
        Writer::begin(&site).await?,
        Arc::new(Mutex::new(Trap::default())),
    );
    let (client, name) = trapped_client(&site, trap.clone()).await?;
    let opener = Arc::new(move |schemas| Database::on_client(&client, &name, schemas));
    let (mut writer, mut faults) = (Writer::open_with(opener, &journal).await?, 0);
    let mut audited = Tally::default();
    let mut failures = failures().into_iter().cycle();
    for work in Work::all_on(site.kind) {
        writer.run(work).await?;
        'steps: for step in 0.. {
            for failure in failures.by_ref().take(effort(1, self::failures().len())) {
                writer.db.flush().await?;
                trap.lock().unwrap().armed = Some((step, failure));
                // Either may fail. The journal has what the writer was told, and the audit holds it to that.
                let outcome = writer.run(work).await.and(writer.db.flush().await);
                if trap.lock().unwrap().armed.take().is_some() {
                    outcome?;
                    break 'steps;
                }
                set_fail_point(&site.location, "off".into(), doc! {});
                faults += 1;
            }
        }
        audited = audit(&site.location, &journal).await?;
    }
    writer.db.close().await?;
    let sprung_at = std::mem::take(&mut trap.lock().unwrap().sprung_at);
    for step in [
        "insert Row",
        "update Account",
        "insert Revision",
        "insert Revision.intents",
        "delete Revision.intents",
        "find Revision.fences",
    ] {
        assert!(
            sprung_at.contains(step),
            "{step} is not among {sprung_at:?}"
        );
    }
    println!("{}", Tally { faults, ..audited });
    Ok(())
}

async fn saves_whose_shared_reply_is_lost_are_each_stored_once(site: Site) -> TestResult {
    let _only_user = FAIL_POINT.lock().await;
    let (client, name) = trapped_client(&site, Arc::default()).await?;
    let schemas = coconut::Schemas::from_yaml("Row: {_id: int, n: int}")?;
    let db = Database::on_client(&client, &name, schemas).await?;
    let rows = db.collection("Row")?;
    rows.create_many((0..30).map(|id| doc! { "_id": id, "n": 0 }))
        .await?;
    db.flush().await?;
    let mut documents = rows.all().await?;
    for document in &mut documents {
        document.set("n", 1)?;
    }

    // Two saves go alone and are held up, so the third command is that of all the others.
    let failure = doc! {
        "failCommands": ["update"], "appName": &name, "blockConnection": true, "blockTimeMS": 300,
        "writeConcernError": { "code": 91, "errmsg": "injected" },
    };
    set_fail_point(&site.location, doc! { "times": 3 }.into(), failure);
    let saves = documents.iter_mut().map(|row| row.save().into_future());
    let outcomes = futures_util::future::join_all(saves).await;
    set_fail_point(&site.location, "off".into(), doc! {});

    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    assert_eq!(db.log().await?.len(), 60);
    Ok(())
}
