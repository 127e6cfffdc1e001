//! Coconut beside the bare driver, under the same write concern. Our clock stops after `close`.

use std::hint::black_box;

use coconut::bson::{Document, doc, oid::ObjectId};
use coconut::mongodb::{Client, Collection};
use futures_util::TryStreamExt;

use crate::measure::{Table, timed};
use crate::samples::{open, row, save_times};
use crate::{Outcome, past, tasks};

fn consume<T>(value: T) -> Outcome {
    black_box(value);
    Ok(())
}

/// A new database for each run.
pub fn fresh(url: &str) -> String {
    url.replacen("/?", &format!("/b{}?", ObjectId::new()), 1)
}

pub async fn bare(url: &str, collection: &str) -> Outcome<Collection<Document>> {
    let database = Client::with_uri_str(url)
        .await?
        .default_database()
        .ok_or("no database")?;
    database.run_command(doc! { "ping": 1 }).await?;
    Ok(database.collection(collection))
}

async fn bare_updates(url: &str, documents: usize, each: usize) -> Outcome<std::time::Duration> {
    let rows = bare(&fresh(url), "Row").await?;
    let ids = rows
        .insert_many((0..documents).map(row))
        .await?
        .inserted_ids;
    timed(async {
        for (index, visits) in
            (0..documents).flat_map(|index| (1..=each as i32).map(move |visits| (index, visits)))
        {
            rows.update_one(
                doc! { "_id": &ids[&index] },
                doc! { "$set": { "visits": visits } },
            )
            .await?;
        }
        Ok(())
    })
    .await
}

async fn our_saves(url: &str, documents: usize, each: usize) -> Outcome<std::time::Duration> {
    let (db, rows) = open(&fresh(url), "Row").await?;
    rows.create_many((0..documents).map(row)).await?;
    db.flush().await?;
    let mut loaded = rows.all().await?;
    timed(async {
        for document in &mut loaded {
            save_times(document, each).await?;
        }
        Ok(db.close().await?)
    })
    .await
}

pub async fn run(table: &Table, server: &str, url: &str) -> Outcome {
    let durable = match server {
        "standalone" => format!("{url}&w=1&journal=true"),
        _ => format!("{url}&w=majority"),
    };
    saves(table, server, &durable).await?;
    bulk(table, server, &durable).await?;
    tasks::own_documents(table, server, &durable).await?;
    tasks::one_document(table, server, || fresh(&durable)).await?;
    past::run(table, server, || fresh(&durable)).await?;
    if server != "standalone" {
        return Ok(());
    }

    let hasty = format!("{url}&w=1&journal=false");
    saves(table, "standalone, journal off", &hasty).await?;
    bulk(table, "standalone, journal off", &hasty).await?;
    finds(table, url).await?;
    walk(table, &hasty).await?;
    sizes(table, &hasty).await?;
    crate::pipelines::run(table, &hasty).await?;
    crate::history::versions(table, "standalone", &fresh(&hasty)).await
}

async fn saves(table: &Table, server: &str, url: &str) -> Outcome {
    for (name, documents, each) in [
        ("one hot document", 1, 1000),
        ("2,000 documents once each", 2000, 1),
    ] {
        let (ours, theirs) = (
            async || our_saves(url, documents, each).await,
            async || bare_updates(url, documents, each).await,
        );
        table
            .row(
                &format!("save, {server}: {name}"),
                documents * each,
                ours,
                theirs,
            )
            .await?;
    }
    Ok(())
}

async fn bulk(table: &Table, server: &str, url: &str) -> Outcome {
    const COUNT: usize = 100_000;
    let ours = async || {
        let ((db, rows), documents) = (
            open(&fresh(url), "Row").await?,
            (0..COUNT).map(row).collect::<Vec<_>>(),
        );
        timed(async { Ok(rows.create_many(documents).await.and(db.close().await)?) }).await
    };
    let theirs = async || {
        let (rows, documents) = (
            bare(&fresh(url), "Row").await?,
            (0..COUNT).map(row).collect::<Vec<_>>(),
        );
        timed(async { Ok(rows.insert_many(documents).await.map(drop)?) }).await
    };
    table
        .row(
            &format!("bulk create 100,000, {server}"),
            COUNT,
            ours,
            theirs,
        )
        .await
}

async fn finds(table: &Table, url: &str) -> Outcome {
    const COUNT: usize = 10_000;
    if !table.wants("find 10,000") {
        return Ok(());
    }
    let (db, rows) = open(&fresh(url), "Row").await?;
    let plain = bare(&fresh(url), "Row").await?;
    rows.create_many((0..COUNT).map(row)).await?;
    db.flush().await?;
    plain.insert_many((0..COUNT).map(row)).await?;
    let theirs = async || {
        timed(async { consume(plain.find(doc! {}).await?.try_collect::<Vec<_>>().await?) }).await
    };
    let one = async || {
        timed(async {
            rows.all().await?.iter().try_for_each(|row| {
                black_box(row.get_path("visits"))
                    .map(drop)
                    .ok_or("no field".into())
            })
        })
        .await
    };
    table
        .row("find 10,000, read one field", COUNT, one, theirs)
        .await?;
    let all = async || {
        timed(async {
            consume(
                rows.all()
                    .await?
                    .iter()
                    .map(|row| row.to_document())
                    .collect::<Result<Vec<_>, _>>()?,
            )
        })
        .await
    };
    table
        .row("find 10,000, read all fields", COUNT, all, theirs)
        .await
}

async fn walk(table: &Table, url: &str) -> Outcome {
    const NAME: &str = "walk 10,000 revisions of one path";
    if !table.wants(NAME) {
        return Ok(());
    }
    let url = fresh(url);
    let (db, rows) = open(&url, "Row").await?;
    let mut document = rows.create(row(0)).await?;
    save_times(&mut document, 9_999).await?;
    db.flush().await?;
    let records = bare(&url, "Revision").await?;
    let ours = async || timed(async { consume(document.history("visits").all().await?) }).await;
    let theirs = async || {
        timed(async {
            consume(
                records
                    .find(doc! {})
                    .sort(doc! { "_id": -1 })
                    .await?
                    .try_collect::<Vec<_>>()
                    .await?,
            )
        })
        .await
    };
    table.row(NAME, 10_000, ours, theirs).await
}

/// One number changes, again and again, in a small document and in a large one.
async fn sizes(table: &Table, url: &str) -> Outcome {
    for (size, padding) in [("300 bytes", 0), ("100 kB", 100_000)] {
        let (name, url) = (
            format!("bytes for each of 10,000 revisions, document of {size}"),
            fresh(url),
        );
        if !table.wants(&name) {
            continue;
        }
        let (db, rows) = open(&url, "Row").await?;
        let mut fields = row(0);
        fields.insert(
            "address",
            "12 Long Street".to_owned() + &" ".repeat(padding),
        );
        save_times(&mut rows.create(fields).await?, 9_999).await?;
        db.close().await?;
        let mean =
            doc! { "$group": { "_id": null, "bytes": { "$avg": { "$bsonSize": "$$ROOT" } } } };
        let found = bare(&url, "Revision")
            .await?
            .aggregate([mean])
            .await?
            .try_next()
            .await?;
        println!(
            "| {name} | {:.0} | | |",
            found.ok_or("no revisions")?.get_f64("bytes")?
        );
    }
    Ok(())
}
