//! Work on a whole collection's past, beside the like work on its present.

use std::hint::black_box;
use std::time::Duration;

use coconut::bson::{DateTime, doc};
use coconut::codec::JsonFormat;
use coconut::{Collection, Database, Written};

use crate::Outcome;
use crate::measure::{Table, timed};
use crate::samples::{open, row};

const COUNT: usize = 20_000;
const LOOKUPS: usize = 3;

/// `fresh` gives the location of a new database.
pub async fn run(table: &Table, store: &str, fresh: impl Fn() -> String) -> Outcome {
    for (changed, one_in) in [("every document", 1), ("1 in 100", 100)] {
        let export = format!("past, {store}: export when {changed} has changed since");
        let find = format!("past, {store}: find by an index when {changed} has changed since");
        if table.wants(&export) || table.wants(&find) {
            reads(table, [&export, &find], &fresh(), one_in).await?;
        }
    }

    let name = format!("past, {store}: undo a bulk update");
    if table.wants(&name) {
        let (db, rows) = filled(&fresh()).await?;
        let undo = async || {
            let updated = update_all(&db, &rows).await?;
            timed(async {
                db.undo(updated.operation).await?;
                Ok(db.flush().await?)
            })
            .await
        };
        let update = async || timed_update(&db, &rows).await;
        table.row(&name, COUNT, undo, update).await?;
    }

    let name = format!("past, {store}: prune every document");
    if table.wants(&name) {
        let (db, rows) = filled(&fresh()).await?;
        update_all(&db, &rows).await?;
        // The baseline leaves each document one more revision for the next round to prune.
        let prune = async || timed(async { Ok(rows.prune().keep(1).await.map(drop)?) }).await;
        let update = async || timed_update(&db, &rows).await;
        table.row(&name, COUNT, prune, update).await?;
    }
    Ok(())
}

async fn filled(location: &str) -> Outcome<(Database, Collection)> {
    let (db, rows) = open(location, "Indexed").await?;
    rows.create_many((0..COUNT).map(row)).await?;
    db.flush().await?;
    Ok((db, rows))
}

async fn update_all(db: &Database, rows: &Collection) -> Outcome<Written> {
    let increment = doc! { "$inc": { "visits": 1 } };
    let written = rows.update_many(doc! {}, increment).await?;
    db.flush().await?;
    Ok(written)
}

async fn timed_update(db: &Database, rows: &Collection) -> Outcome<Duration> {
    timed(async { update_all(db, rows).await.map(drop) }).await
}

async fn reads(table: &Table, names: [&str; 2], location: &str, one_in: usize) -> Outcome {
    let (db, present) = filled(location).await?;
    let past = db.as_of(DateTime::now()).collection("Indexed")?;
    // Dates are in milliseconds, and the changes must come after the moment.
    tokio::time::sleep(Duration::from_millis(2)).await;

    let changed: Vec<String> = (0..COUNT).step_by(one_in).map(name_of).collect();
    let increment = doc! { "$inc": { "visits": 1 } };
    present
        .update_many(doc! { "name": { "$in": changed } }, increment)
        .await?;
    db.flush().await?;

    let [export_name, find_name] = names;
    let then = async || timed(export(&past)).await;
    let now = async || timed(export(&present)).await;
    table.row(export_name, COUNT, then, now).await?;

    let then = async || timed(look_up(&past)).await;
    let now = async || timed(look_up(&present)).await;
    table.row(find_name, LOOKUPS, then, now).await
}

fn name_of(number: usize) -> String {
    format!("customer {number}")
}

async fn export(rows: &Collection) -> Outcome {
    let mut documents = rows.all().stream();
    while let Some(document) = documents.next().await {
        black_box(document?.to_json(JsonFormat::Relaxed)?);
    }
    Ok(())
}

async fn look_up(rows: &Collection) -> Outcome {
    for step in 0..LOOKUPS {
        let name = name_of(step * 7919 % COUNT);
        black_box(rows.all().eq("name", name).one().await?);
    }
    Ok(())
}
