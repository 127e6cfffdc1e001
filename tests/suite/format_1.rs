//! Databases in format 1, as the first release wrote them, must open whole in every later one.
//! The files in `tests/format-1` never change.

use std::path::{Path, PathBuf};

use coconut::bson::{Bson, doc};
use coconut::codec::JsonFormat;
use coconut::{Database, Error, Schemas};

use crate::support::{Site, StoreKind, TestResult};

on_every_store!(the_kept_database_opens_whole);

fn kept(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/format-1")
        .join(name)
}

/// Everything that the database holds and has held.
async fn transcript(db: &Database) -> TestResult<String> {
    let mut lines = Vec::new();
    for revision in db.log().await?.iter().rev() {
        let (type_name, id, version) = (revision.type_name(), revision.id(), revision.version());
        let who = [revision.author(), revision.message()]
            .map(|text| text.unwrap_or("-"))
            .join(" ");
        let (kind, date, operation) = (revision.kind(), revision.date(), revision.operation());
        let metadata = revision.metadata().unwrap_or_default();
        lines.push(format!(
            "{type_name} {id} {version} {kind} {} {operation} {who} {metadata}",
            date.timestamp_millis()
        ));
        lines.extend(
            revision
                .redacted_paths()
                .iter()
                .map(|path| format!("  redacted {path}")),
        );
        for change in revision.changes() {
            let [before, after] = [change.before(), change.after()]
                .map(|value| value.map_or("-".into(), Bson::to_string));
            lines.push(format!("  {}: {before} > {after}", change.path()));
        }
        lines.push(
            match db.collection(type_name)?.get_at_version(id, version).await {
                Err(Error::NotFound { .. }) => "  = deleted".into(),
                document => format!("  = {}", document?.to_json(JsonFormat::Canonical)?),
            },
        );
    }
    let people = db.collection("Person")?;
    for filter in [
        doc! {},
        doc! { "name": "Ann" },
        doc! { "age": { "$gte": 30.5 } },
        doc! { "tags": "b" },
    ] {
        for person in people.find(filter.clone()).sort(doc! { "_id": 1 }).await? {
            lines.push(format!("{filter} finds {person:?}"));
        }
    }
    let mut photo = Vec::new();
    people
        .get(1)
        .await?
        .attachment("photo")
        .await?
        .ok_or("no photo")?
        .copy_to(&mut photo)
        .await?;
    lines.push(format!("the photo is {}\n", String::from_utf8(photo)?));
    Ok(lines.join("\n"))
}

/// The dump has a document for each collection: its `name`, `indexes` and `documents`.
#[cfg(feature = "mongodb")]
async fn restore_dump(site: &Site) -> TestResult {
    let (driver, dump) = (site.driver().await, std::fs::read(kept("mongodb.bson"))?);
    let mut rest = &dump[..];
    while !rest.is_empty() {
        let part = coconut::bson::Document::from_reader(&mut rest)?;
        let name = part.get_str("name")?;
        driver
            .run_command(doc! { "createIndexes": name, "indexes": part.get_array("indexes")? })
            .await?;
        driver
            .run_command(doc! { "insert": name, "documents": part.get_array("documents")? })
            .await?;
    }
    let notes = driver.collection::<coconut::bson::Document>("Note");
    assert_eq!(notes.count_documents(doc! { "__queued__": true }).await?, 3);
    Ok(())
}

async fn the_kept_database_opens_whole(site: Site) -> TestResult {
    if site.kind == StoreKind::Embedded {
        std::fs::write(&site.location, std::fs::read(kept("embedded.sqlite"))?)?;
    } else {
        #[cfg(feature = "mongodb")]
        restore_dump(&site).await?;
    }
    let (schemas, expected) = (
        Schemas::load(kept("schemas.yaml"))?,
        std::fs::read_to_string(kept("history.txt"))?,
    );
    let reader = Database::open(&site.location, schemas.clone())
        .read_only()
        .await?;
    assert_eq!(
        (transcript(&reader).await?, reader.verify().await?.faults),
        (expected.clone(), vec![])
    );
    let db = Database::open(&site.location, schemas).await?;
    assert_eq!(transcript(&db).await?, expected);

    let kinds: std::collections::HashSet<_> = db
        .log()
        .await?
        .iter()
        .map(|revision| revision.kind())
        .collect();
    assert_eq!(kinds.len(), 10, "{kinds:?}");
    let (people, notes) = (db.collection("Person")?, db.collection("Note")?);
    assert!(matches!(
        people.create(doc! { "name": "Ann" }).await,
        Err(Error::Duplicate { .. })
    ));
    people
        .update_many(doc! {}, doc! { "$inc": { "age": 1 } })
        .await?;
    notes
        .update_many(doc! {}, doc! { "$set": { "seen": true } })
        .await?;
    assert_eq!(notes.restore("deleted").await?.version(), 3);
    assert_eq!(db.verify().await?.faults, []);
    Ok(db.close().await?)
}
