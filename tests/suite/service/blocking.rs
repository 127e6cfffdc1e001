//! Blocking code, alone and beside async code.

use coconut::bson::doc;
use coconut::{Blocking, Collection, Database, Document, Error, Schemas};

use crate::support::{Site, TestResult};

on_every_store!(blocking_code_works_beside_async_code);

const SCHEMAS: &str = "Person: {age: int}";

fn ages(person: &Document) -> coconut::Result<Vec<i32>> {
    let mut ages = Vec::new();
    for entry in person.history("age") {
        ages.extend(entry?.value().and_then(|age| age.as_i32()));
    }
    Ok(ages)
}

fn grow_up(people: &Collection) -> coconut::Result<Vec<i32>> {
    let blocking = Blocking::new()?;
    let mut ann = blocking.run(people.get(1))?;
    ann.set("age", 30)?;
    blocking.run(ann.save())?;
    ages(&ann)
}

async fn blocking_code_works_beside_async_code(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let ann = people.create(doc! { "_id": 1, "age": 29 }).await?;

    let shared = people.clone();
    assert_eq!(
        tokio::task::spawn_blocking(move || grow_up(&shared)).await??,
        [30, 29]
    );

    // The runtime of that `Blocking` is gone, and the database is none the worse.
    let seen: Vec<_> = people.get(1).await?.history("age").into_iter().collect();
    assert!(matches!(&seen[..], [Err(Error::Usage(why))] if why.contains(".await")));
    assert!(matches!(Blocking::new(), Err(Error::Usage(_))));

    let on_a_thread = std::thread::spawn(move || ages(&ann));
    assert_eq!(on_a_thread.join().unwrap()?, [30, 29]);
    Ok(())
}

#[test]
fn history_is_read_after_its_runtime_has_gone() -> TestResult {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let ann = runtime.block_on(async {
        let db = Database::open(":memory:", Schemas::from_yaml(SCHEMAS)?).await?;
        let ann = db.collection("Person")?.create(doc! { "age": 29 }).await?;
        assert!(matches!(ages(&ann), Err(Error::Usage(_))));
        Ok::<_, Error>(ann)
    })?;

    assert_eq!(ages(&ann)?, [29]);
    drop(runtime);
    assert_eq!(ages(&ann)?, [29]);
    Ok(())
}
