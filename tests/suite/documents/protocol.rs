//! The commit on MongoDB, as other programs and a failing server meet it.

use std::sync::Arc;

use coconut::bson::{Bson, Document, RawDocumentBuf, doc};
use coconut::codec::{Codec, InvalidUtf8};
use coconut::mongodb::event::{EventHandler, command::CommandEvent};
use coconut::mongodb::{Client, options::ClientOptions};
use coconut::{Blocking, Database, Error, FaultKind, RevisionKind, Schemas, WriteConcern};

use crate::support::{Site, TestResult, assert_identical, values};

on_mongodb!(
    other_programs_see_plain_fields_and_bare_tombstones,
    a_change_and_its_revision_travel_in_one_command,
    a_foreign_document_is_recorded_before_its_first_change,
    a_save_keeps_an_outside_edit_or_conflicts_with_it,
    what_a_dead_writer_left_pending_is_read_and_then_copied,
    a_lost_reply_is_never_applied_twice,
    a_weak_write_concern_still_keeps_every_revision,
    lossy_text_is_never_saved_over_the_original,
    a_newer_revision_format_is_refused,
);

const NOTES: &str = "Note: any";

async fn other_programs_see_plain_fields_and_bare_tombstones(site: Site) -> TestResult {
    let (db, driver) = (site.open(NOTES).await?, site.driver().await);
    db.collection("Note")?
        .create_many([
            doc! { "text": "a", "_id": 1 },
            doc! { "_id": 2, "text": "b" },
        ])
        .await?;
    db.collection("Note")?.delete(2).await?;
    db.close().await?;
    let keys = async |id: i32| {
        driver
            .collection::<Document>("Note")
            .find_one(doc! { "_id": id })
            .await
            .unwrap()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
    };
    assert_eq!(keys(1).await, ["_id", "text", "__version__", "__head__"]);
    assert_eq!(
        keys(2).await,
        ["_id", "__active__", "__version__", "__head__"]
    );
    assert_eq!(
        driver
            .collection::<Document>("Revision")
            .count_documents(doc! { "format": 1 })
            .await?,
        3
    );
    Ok(())
}

async fn a_change_and_its_revision_travel_in_one_command(site: Site) -> TestResult {
    let (mut options, commands) = (
        ClientOptions::parse(&site.location).await?,
        Arc::new(std::sync::Mutex::new(Vec::new())),
    );
    let (name, seen) = (options.default_database.clone().unwrap(), commands.clone());
    options.command_event_handler = Some(EventHandler::callback(move |event| {
        if let CommandEvent::Started(started) = event {
            seen.lock().unwrap().push(started.command.to_string());
        }
    }));
    let db = Database::on_client(
        &Client::with_options(options)?,
        &name,
        Schemas::from_yaml(NOTES)?,
    )
    .await?;
    let mut note = db
        .collection("Note")?
        .create(doc! { "n": 1, "untouched": "ballast" })
        .await?;
    db.flush().await?;
    commands.lock().unwrap().clear();
    note.set("n", 2)?;
    note.save().await?;
    let first = commands.lock().unwrap()[0].clone();
    assert!(
        first.contains(r#""update": "Note""#)
            && first.contains(r#""before": 1, "after": 2"#)
            && !first.contains("ballast"),
        "{first}"
    );
    Ok(())
}

async fn a_foreign_document_is_recorded_before_its_first_change(site: Site) -> TestResult {
    site.driver()
        .await
        .collection("Note")
        .insert_one(doc! { "_id": 1, "n": 1 })
        .await?;
    let mut note = site.open(NOTES).await?.collection("Note")?.get(1).await?;
    assert_eq!((note.version(), values(&note, "n").await?), (0, vec![]));
    note.set("n", 2)?;
    note.save().await?;
    let entries = note.history("n").all().await?;
    let summary: Vec<_> = entries
        .iter()
        .map(|entry| (entry.kind(), entry.value().and_then(Bson::as_i32)))
        .collect();
    assert_eq!(
        summary,
        [
            (RevisionKind::Update, Some(2)),
            (RevisionKind::Adopt, Some(1))
        ]
    );
    Ok(())
}

async fn a_save_keeps_an_outside_edit_or_conflicts_with_it(site: Site) -> TestResult {
    let (db, theirs) = (
        site.open(NOTES).await?,
        site.driver().await.collection::<Document>("Note"),
    );
    let notes = db.collection("Note")?;
    let mut note = notes
        .create(doc! { "_id": 1, "ours": 1, "theirs": 1, "list": [1, 2] })
        .await?;
    theirs
        .update_one(doc! {}, doc! { "$set": { "theirs": 2 } })
        .await?;
    note.set("ours", 2)?;
    note.save().await?;
    assert_eq!(
        db.verify()
            .await?
            .faults
            .iter()
            .map(|fault| fault.kind)
            .collect::<Vec<_>>(),
        [FaultKind::OutsideEdit]
    );
    // This one rewrites the document whole.
    note.set(r"d\.t", 1)?;
    note.save().await?;
    assert_identical(
        &notes.get(1).await?.to_document()?,
        &doc! { "_id": 1, "ours": 2, "theirs": 2, "list": [1, 2], "d.t": 1 },
    );

    for (outside, path) in [
        (doc! { "ours": 2.0 }, "ours"),
        (doc! { "ours": [2.0] }, "ours"),
        (doc! { "list.1": 9 }, "list.0"),
        (doc! { "new": 1 }, "new"),
    ] {
        notes
            .modify(1, |note| {
                note.set("tick", coconut::bson::oid::ObjectId::new())
            })
            .await?;
        note.reload().await?;
        theirs
            .update_one(doc! {}, doc! { "$set": &outside })
            .await?;
        note.set(path, 7)?;
        assert!(
            matches!(note.save().await, Err(Error::Conflict { .. })),
            "{outside}"
        );
    }
    Ok(())
}

async fn what_a_dead_writer_left_pending_is_read_and_then_copied(site: Site) -> TestResult {
    let (location, driver) = (site.location.clone(), site.driver().await);
    // `Revision` refuses every copy until the writer's runtime is gone.
    driver
        .create_collection("Revision")
        .validator(doc! { "never": true })
        .await?;
    let write_and_die = move || {
        Blocking::new()?.run(async {
            let notes = Database::open(location, Schemas::from_yaml(NOTES)?)
                .await?
                .collection("Note")?;
            notes
                .create_many([doc! { "_id": 1, "n": 1 }, doc! { "_id": 2, "n": 1 }])
                .await?;
            notes.create(doc! { "_id": 3, "n": 1 }).await?;
            notes.modify(3, |note| note.set("n", 2)).await.map(drop)
        })
    };
    std::thread::spawn(write_and_die).join().unwrap()?;
    driver
        .run_command(doc! { "collMod": "Revision", "validator": {} })
        .await?;
    let count = async |collection: &str, filter| {
        driver
            .collection::<Document>(collection)
            .count_documents(filter)
            .await
            .unwrap()
    };

    let reader = Database::open(&site.location, Schemas::from_yaml(NOTES)?)
        .read_only()
        .await?;
    assert_eq!(
        (count("Revision", doc! {}).await, reader.log().await?.len()),
        (0, 4)
    );
    assert_eq!(
        values(&reader.collection("Note")?.get(1).await?, "n").await?,
        [Some(1.into())]
    );

    let (first, second) = tokio::join!(site.open(NOTES), site.open(NOTES));
    assert_eq!(
        (
            count("Revision", doc! {}).await,
            count("Note", doc! { "__queued__": true }).await
        ),
        (4, 0)
    );
    assert_eq!(
        (first?.verify().await?.faults, second?.log().await?.len()),
        (vec![], 4)
    );
    Ok(())
}

async fn a_lost_reply_is_never_applied_twice(site: Site) -> TestResult {
    let _only_user = crate::support::FAIL_POINT.lock().await;
    let (admin, name) = (
        site.driver().await.client().database("admin"),
        site.driver().await.name().to_owned(),
    );
    let db = Database::open(
        format!("{}&appName={name}", site.location),
        Schemas::from_yaml(NOTES)?,
    )
    .await?;
    let notes = db.collection("Note")?;
    let mut note = notes.create(doc! { "list": [] }).await?;
    let failures = [
        doc! { "closeConnection": true },
        doc! { "errorCode": 11601 },
        doc! { "writeConcernError": { "code": 64, "errmsg": "timed out" } },
    ];
    let fail = async |failure: &Document, mode: Bson| {
        db.flush().await.unwrap();
        let mut data = doc! { "failCommands": ["insert", "update"], "appName": &name };
        data.extend(failure.clone());
        admin
            .run_command(doc! { "configureFailPoint": "failCommand", "mode": mode, "data": data })
            .await
            .unwrap();
    };
    for (round, failure) in (0..).zip(&failures) {
        fail(failure, doc! { "times": 1 }.into()).await;
        note.push("list", round)?;
        note.save().await?;
        fail(failure, doc! { "times": 1 }.into()).await;
        assert_eq!(notes.create_many([doc! {}, doc! {}]).await?.written, 2);
    }
    fail(&failures[2], "alwaysOn".into()).await;
    note.push("list", 3)?;
    let unknown = note.save().await;
    admin
        .run_command(doc! { "configureFailPoint": "failCommand", "mode": "off" })
        .await?;
    assert!(
        matches!(unknown, Err(Error::UnknownOutcome { .. })),
        "{unknown:?}"
    );
    note.reload().await?;
    let report = db.verify().await?;
    assert_eq!(
        (
            note.get::<Vec<i32>>("list")?,
            report.documents,
            report.revisions,
            report.faults
        ),
        (vec![0, 1, 2, 3], 7, 11, vec![])
    );
    Ok(())
}

async fn a_weak_write_concern_still_keeps_every_revision(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    let mut note = db
        .collection("Note")?
        .with_write_concern(WriteConcern::members(1))
        .create(doc! {})
        .await?;
    for number in 0..150 {
        note.set("n", number)?;
        note.save().await?;
    }
    db.close().await?;
    assert_eq!(
        site.driver()
            .await
            .collection::<Document>("Revision")
            .count_documents(doc! {})
            .await?,
        151
    );
    Ok(())
}

async fn lossy_text_is_never_saved_over_the_original(site: Site) -> TestResult {
    let theirs = site.driver().await.collection::<RawDocumentBuf>("Note");
    let bytes: Vec<u8> = doc! { "_id": 1, "in": { "bad": "a?b", "n": 1 } }
        .to_vec()?
        .into_iter()
        .map(|byte| if byte == b'?' { 0xFF } else { byte })
        .collect();
    theirs
        .insert_one(RawDocumentBuf::from_bytes(bytes)?)
        .await?;
    let strict = site
        .open(NOTES)
        .await?
        .collection("Note")?
        .get(1)
        .await
        .unwrap_err();
    assert!(
        strict
            .to_string()
            .starts_with("Note 1 has text that is not valid UTF-8"),
        "{strict}"
    );

    let schemas = Schemas::loader()
        .codec(Codec::new().invalid_utf8(InvalidUtf8::Replace))
        .load_yaml(NOTES)?;
    let db = Database::open(&site.location, schemas).await?;
    let note = db
        .collection("Note")?
        .modify(1, |note| note.set("in.n", 2))
        .await?;
    db.close().await?;
    assert_eq!(
        (
            note.get::<String>("in.bad")?.as_str(),
            note.get::<i32>("in.n")?
        ),
        ("a\u{fffd}b", 2)
    );
    assert!(
        theirs
            .find_one(doc! {})
            .await?
            .unwrap()
            .as_bytes()
            .windows(3)
            .any(|window| window == b"a\xFFb")
    );
    Ok(())
}

async fn a_newer_revision_format_is_refused(site: Site) -> TestResult {
    let db = site.open(NOTES).await?;
    db.collection("Note")?.create(doc! { "_id": 1 }).await?;
    db.flush().await?;
    site.driver()
        .await
        .collection::<Document>("Revision")
        .update_many(doc! {}, doc! { "$set": { "format": 3 } })
        .await?;
    let refusal = db
        .collection("Note")?
        .history(1, "")
        .all()
        .await
        .unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "a revision is in format 3, but this release reads up to 2; upgrade Coconut"
    );
    Ok(())
}
