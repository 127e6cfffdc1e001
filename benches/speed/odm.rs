//! Our side of the tasks of MongoDB's ODM benchmark. `scripts/bench-peers.sh` runs it beside
//! `benches/peers`, whose scripts do the same work and print the same lines.

use std::hint::black_box;

use coconut::bson::{Bson, Document, doc};
use coconut::codec::{ReadOptions, Reader};
use coconut::{Collection, Database, Schemas};

use crate::Outcome;
use crate::measure::timed;

const COUNT: usize = 10_000;

fn schemas() -> Outcome<Schemas> {
    let fields = |numbers: std::ops::RangeInclusive<usize>, kind: &str| -> String {
        numbers
            .map(|number| format!("field{number}: {kind}, "))
            .collect()
    };
    let small = fields(1..=7, "str") + &fields(8..=13, "int");
    let (texts, numbers) = (fields(1..=15, "str"), fields(1..=15, "int"));
    let keyed = format!("{{dict: {{{texts} unique_field: {{str: any, index: true}}}}}}");
    let parts = (2..=5).map(|number| format!("embedded_str_doc_{number}: {{dict: {{{texts}}}}}, "));
    let parts: String = parts
        .chain(
            (8..=14).map(|number| format!("embedded_int_doc_{number}: {{dict: {{{numbers}}}}}, ")),
        )
        .collect();
    Ok(Schemas::from_yaml(&format!(
        "Small: {{{small}}}\nOwned: {{{small} owner: {{id: Small}}}}
Nested: {{embedded_str_doc_1: {keyed}, {parts} embedded_str_doc_array: {{list: [{keyed}], range: all}}}}"
    ))?)
}

/// The clock stops when the revisions have been copied.
async fn task(
    db: &Database,
    name: &str,
    mut operation: impl AsyncFnMut(usize) -> Outcome,
) -> Outcome {
    let time = timed(async {
        for number in 0..COUNT {
            operation(number).await?;
        }
        Ok(db.flush().await?)
    });
    println!("Coconut\t{name}\t{}", time.await?.as_secs_f64());
    Ok(())
}

async fn find_one(collection: &Collection, filter: Document) -> Outcome<coconut::Document> {
    Ok(black_box(
        collection.find(filter).first().await?.ok_or("not found")?,
    ))
}

pub async fn run(url: &str, data: &str) -> Outcome {
    let read = |name: &str| -> Outcome<Document> {
        let file = std::fs::File::open(format!("{data}/odm-bench/{name}.json"))?;
        Ok(Reader::new(file, ReadOptions::new())?
            .next()
            .ok_or("an empty file")??
            .to_document())
    };
    let (small, nested, db) = (
        read("small_doc")?,
        read("large_doc_nested")?,
        Database::open(url, schemas()?).await?,
    );
    let [smalls, owned, nesteds] = [
        db.collection("Small")?,
        db.collection("Owned")?,
        db.collection("Nested")?,
    ];
    for collection in [&smalls, &owned, &nesteds] {
        collection.apply_indexes().await?;
    }

    task(&db, "create, small", async |_| {
        Ok(smalls.create(small.clone()).await.map(drop)?)
    })
    .await?;
    let mut loaded = smalls.all().await?;
    task(&db, "update one field, small", async |number| {
        loaded[number].set("field1", "updated")?;
        Ok(loaded[number].save().await?)
    })
    .await?;
    let ids: Vec<Bson> = loaded
        .iter()
        .map(|document| document.id().clone())
        .collect();
    task(&db, "find by id", async |number| {
        Ok(smalls.get(&ids[number]).await.map(black_box).map(drop)?)
    })
    .await?;

    let with_owner = |id: &Bson| {
        small
            .clone()
            .into_iter()
            .chain(doc! { "_id": id, "owner": id })
            .collect()
    };
    owned
        .create_many(ids.iter().map(with_owner).collect::<Vec<Document>>())
        .await?;
    db.flush().await?;
    task(&db, "find with its foreign key", async |number| {
        black_box(
            owned
                .get(&ids[number])
                .await?
                .follow("owner")
                .await?
                .ok_or("not found")?,
        );
        Ok(())
    })
    .await?;

    task(&db, "create, nested", async |number| {
        let mut fields = nested.clone();
        fields
            .get_document_mut("embedded_str_doc_1")?
            .insert("unique_field", number.to_string());
        let item = fields.get_array_mut("embedded_str_doc_array")?[0]
            .as_document_mut()
            .ok_or("no item")?;
        item.insert("unique_field", number.to_string());
        Ok(nesteds.create(fields).await.map(drop)?)
    })
    .await?;
    let mut loaded = nesteds.all().await?;
    task(&db, "update one field, nested", async |number| {
        loaded[number].set("embedded_str_doc_1.field1", "updated")?;
        Ok(loaded[number].save().await?)
    })
    .await?;
    for (name, path) in [
        ("find by a nested field", "embedded_str_doc_1.unique_field"),
        (
            "find by a field in a nested list",
            "embedded_str_doc_array.unique_field",
        ),
    ] {
        task(&db, name, async |number| {
            find_one(&nesteds, doc! { path: number.to_string() })
                .await
                .map(drop)
        })
        .await?;
    }
    Ok(db.close().await?)
}
