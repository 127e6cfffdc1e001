//! Coconut's tutorial: `cargo run --example tutorial [FILE or MongoDB URL]`.

use coconut::bson::doc;
use coconut::{Database, Error, Schemas};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Person {
    age: i64,
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    let location = std::env::args().nth(1).unwrap_or_else(|| ":memory:".into());
    match play(&location).await {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            std::process::ExitCode::FAILURE
        }
    }
}

async fn play(location: &str) -> Result<(), Error> {
    let schemas = Schemas::from_yaml(include_str!("../schemas/tutorial.yaml"))?;
    let db = Database::open(location, schemas).await?;
    let people = db.collection("Person")?;

    // Create and change documents, by path or dict style.
    let mut john = people.new_document(doc! { "name": "Jonno", "age": 32 })?;
    john.set("name", "Jonathan")?;
    john["name"] = "John".into();
    john.save().await?;
    let mut fred = people
        .create(doc! { "name": "Fred", "age": 29, "referer": john.link()? })
        .await?;

    // Find them by id, by query and by reference.
    let again = people.get(john.id()).await?;
    let young = people.find(doc! { "age": { "$lt": 30 } }).one().await?;
    if let Some(referer) = young.follow("referer").await? {
        println!(
            "{} was referred by {}.",
            young.get::<String>("name")?,
            referer.get::<String>("name")?
        );
    }

    // Five birthdays, attribute style. Each leaves a revision.
    for _ in 0..5 {
        john.edit(|person: &mut Person| person.age += 1)?;
        john.save().await?;
    }
    let history = again.history("age").all().await?;
    let ages: Vec<String> = history
        .iter()
        .filter_map(|entry| Some(entry.value()?.to_string()))
        .collect();
    println!("John's ages: {}", ages.join(", "));

    // Names are unique, so free them for the next run. Their history stays.
    fred.delete().await?;
    john.delete().await?;
    db.close().await
}
