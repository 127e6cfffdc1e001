//! Pipelines on both stores, beside the same pipeline on the bare server.

use coconut::bson::{DateTime, Document, doc};
use coconut::{Collection, Database, Schemas, mongodb};
use futures_util::TryStreamExt;

use crate::Outcome;
use crate::measure::{Table, timed};
use crate::mongo::{bare, fresh};

const SCHEMAS: &str = "
Sale: {_id: int, product: int, region: str, price: float, count: int, at: datetime}
Product: {_id: int, code: int, name: str}
IndexedProduct: {_id: int, code: {int: any, index: true}, name: str}
";
const SALES: i32 = 100_000;
const PRODUCTS: i32 = 5_000;

fn sale(number: i32) -> Document {
    const TEN_MINUTES: i64 = 600_000;
    doc! {
        "_id": number,
        "product": number * 7919 % PRODUCTS,
        "region": format!("region {}", number % 20),
        "price": f64::from(number % 997) / 4.0,
        "count": number % 7 + 1,
        "at": DateTime::from_millis(1_600_000_000_000 + i64::from(number) * TEN_MINUTES),
    }
}

fn product(number: i32) -> Document {
    doc! { "_id": number, "code": number, "name": format!("product {number}") }
}

/// `url` is a standalone server's.
pub async fn run(table: &Table, url: &str) -> Outcome {
    let folder = tempfile::tempdir()?;
    let file = |name: &str| folder.path().join(name).display().to_string();

    group(table, &file("group.db"), url).await?;
    for (from, index) in [("IndexedProduct", "an index"), ("Product", "no index")] {
        for (store, location) in [("embedded", file(from)), ("standalone", fresh(url))] {
            let name = format!("$lookup of 5,000 by 5,000 with {index}, {store}");
            lookup(table, &name, &location, url, from).await?;
        }
    }
    Ok(())
}

async fn group(table: &Table, file: &str, url: &str) -> Outcome {
    const NAME: &str = "$group of 100,000 with computed fields, embedded";
    if !table.wants(NAME) {
        return Ok(());
    }
    let db = Database::open(file, Schemas::from_yaml(SCHEMAS)?).await?;
    let ours = db.collection("Sale")?;
    let theirs = bare(&fresh(url), "Sale").await?;
    ours.create_many((0..SALES).map(sale)).await?;
    theirs.insert_many((0..SALES).map(sale)).await?;

    let stages = [
        doc! { "$group": {
            "_id": { "region": { "$toUpper": "$region" }, "year": { "$year": "$at" } },
            "revenue": { "$sum": { "$multiply": ["$price", "$count"] } },
            "large": { "$sum": { "$cond": [{ "$gte": ["$count", 5] }, 1, 0] } },
            "dearest": { "$max": { "$round": [{ "$add": ["$price", 0.3] }, 1] } },
        } },
        doc! { "$sort": { "_id": 1 } },
    ];
    compare(table, NAME, SALES, &stages, &ours, &theirs).await
}

async fn lookup(table: &Table, name: &str, location: &str, url: &str, from: &str) -> Outcome {
    if !table.wants(name) {
        return Ok(());
    }
    let db = Database::open(location, Schemas::from_yaml(SCHEMAS)?).await?;
    let ours = db.collection("Sale")?;
    let our_products = db.collection(from)?;
    our_products.apply_indexes().await?;
    our_products.create_many((0..PRODUCTS).map(product)).await?;
    ours.create_many((0..PRODUCTS).map(sale)).await?;
    db.flush().await?;

    let url = fresh(url);
    let theirs = bare(&url, "Sale").await?;
    let their_products = bare(&url, from).await?;
    their_products
        .insert_many((0..PRODUCTS).map(product))
        .await?;
    theirs.insert_many((0..PRODUCTS).map(sale)).await?;
    if from == "IndexedProduct" {
        let index = mongodb::IndexModel::builder().keys(doc! { "code": 1 });
        their_products.create_index(index.build()).await?;
    }

    let join =
        doc! { "from": from, "localField": "product", "foreignField": "code", "as": "found" };
    let stages = [doc! { "$lookup": join }];
    compare(table, name, PRODUCTS, &stages, &ours, &theirs).await?;
    Ok(db.close().await?)
}

/// Times the two sides, once they are seen to give the same results.
async fn compare(
    table: &Table,
    name: &str,
    count: i32,
    stages: &[Document],
    ours: &Collection,
    theirs: &mongodb::Collection<Document>,
) -> Outcome {
    let our_results = async || Outcome::Ok(ours.aggregate(stages.to_vec()).all().await?);
    let their_results = async || {
        let cursor = theirs.aggregate(stages.to_vec()).await?;
        Outcome::<Vec<Document>>::Ok(cursor.try_collect().await?)
    };

    let mut sides = [our_results().await?, their_results().await?];
    for results in &mut sides {
        results.sort_by_cached_key(Document::to_string);
    }
    if sides[0] != sides[1] {
        return Err(format!("{name}: the results differ from the server's").into());
    }

    table
        .row(
            name,
            count as usize,
            async || timed(async { our_results().await.map(drop) }).await,
            async || timed(async { their_results().await.map(drop) }).await,
        )
        .await
}
