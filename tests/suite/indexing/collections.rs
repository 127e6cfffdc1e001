//! Collections that another program made: views, time series, capped, clustered, collated and validated.

use coconut::bson::{DateTime, Document, doc};
use coconut::{Dialect, Error, Schemas};

use super::{assert_refused, listing, records};
use crate::support::{Site, StoreKind, TestResult};

on_mongodb!(
    a_collection_that_cannot_be_served_is_refused_before_any_write,
    it_takes_no_transaction_from_the_others,
    a_cascade_that_would_reach_it_writes_nothing,
    a_repair_goes_on_to_the_others,
    a_capped_collection_cannot_hold_history,
    a_clustered_collection_works_whatever_its_index_is_called,
    a_validators_refusal_names_its_cause,
);

const SCHEMAS: &str = "
Person: {_id: int, name: {str: any, index: unique}}
Event: {_id: int, at: datetime, who: {id: Person, on_delete: cascade}}";

async fn create(site: &Site, name: &str, options: Document) -> TestResult {
    site.keep_unique_indexes();
    let mut command = doc! { "create": name };
    command.extend(options);
    site.driver().await.run_command(command).await?;
    Ok(())
}

/// The options of each kind, and the words by which it is refused.
fn unservable() -> [(Document, &'static str); 4] {
    [
        (
            doc! { "viewOn": "Elsewhere", "pipeline": [] },
            "Event is a view",
        ),
        (
            doc! { "timeseries": { "timeField": "at" } },
            "Event is a time series",
        ),
        (doc! { "capped": true, "size": 4096 }, "Event is capped"),
        (
            doc! { "collation": { "locale": "fr" } },
            "Event has a default collation",
        ),
    ]
}

async fn a_collection_that_cannot_be_served_is_refused_before_any_write(site: Site) -> TestResult {
    site.keep_unique_indexes();
    for (options, words) in unservable() {
        let site = Site::new(site.kind);
        create(&site, "Event", options).await?;
        let db = site.open(SCHEMAS).await?;
        let events = db.collection("Event")?;

        let event = doc! { "_id": 1, "at": DateTime::now() };
        assert_refused(events.create(event.clone()).await, &[words]);
        assert_refused(events.import(records([event])).dry_run().await, &[words]);
        assert_refused(events.apply_indexes().await, &[words]);
        assert_eq!(events.all().count().await?, 0);
        assert!(
            listing(&events)
                .await?
                .iter()
                .all(|line| !line.contains("coconut"))
        );

        let people = db.collection("Person")?;
        let created = people.create_many([doc! { "_id": 1 }]).await?;
        db.undo(created.operation).await?;
        assert_eq!(db.verify().await?.faults, []);
        assert_eq!(db.log().await?.len(), 2);
    }
    Ok(())
}

async fn it_takes_no_transaction_from_the_others(site: Site) -> TestResult {
    site.keep_unique_indexes();
    for (options, _) in unservable() {
        let site = Site::new(site.kind);
        create(&site, "Event", options).await?;
        let db = site.open(SCHEMAS).await?;
        let people = db.collection("Person")?;
        let names = [(1, "a"), (2, "b"), (3, "c")];
        people
            .create_many(names.map(|(id, name)| doc! { "_id": id, "name": name }))
            .await?;

        // Whichever end the undo starts from, it meets a taken name after it has written one.
        let cleared = people
            .update_many(doc! {}, doc! { "$unset": { "name": 1 } })
            .await?;
        people.create(doc! { "_id": 4, "name": "b" }).await?;
        let error = db.undo(cleared.operation).await.unwrap_err();

        assert!(
            matches!(error.root_cause(), Error::Duplicate { .. }),
            "{error}"
        );
        let restored = doc! { "_id": { "$lt": 4 }, "name": { "$exists": true } };
        let without_transaction = u64::from(site.kind == StoreKind::Standalone);
        assert_eq!(people.find(restored).count().await?, without_transaction);
    }
    Ok(())
}

async fn a_cascade_that_would_reach_it_writes_nothing(site: Site) -> TestResult {
    site.keep_unique_indexes();
    create(&site, "Event", doc! { "capped": true, "size": 4096 }).await?;
    let schemas = format!("{SCHEMAS}\nPet: {{_id: int, who: {{id: Person, on_delete: cascade}}}}");
    let db = site.open(&schemas).await?;
    let people = db.collection("Person")?;
    people
        .create_many([doc! { "_id": 1 }, doc! { "_id": 2 }])
        .await?;
    db.collection("Pet")?
        .create(doc! { "_id": 1, "who": 1 })
        .await?;
    let events = site.driver().await.collection("Event");
    events.insert_one(doc! { "_id": 1, "who": 1 }).await?;

    assert_refused(people.delete(1).await, &["Event is capped"]);
    assert_eq!(db.log().await?.len(), 3);
    assert_eq!(people.delete(2).await?.written, 1);
    Ok(())
}

async fn a_repair_goes_on_to_the_others(site: Site) -> TestResult {
    site.keep_unique_indexes();
    create(&site, "Event", doc! { "capped": true, "size": 4096 }).await?;
    let driver = site.driver().await;
    for name in ["Event", "Person"] {
        driver
            .collection(name)
            .insert_one(doc! { "_id": 1 })
            .await?;
    }

    let db = site.open("Event: any\nPerson: any").await?;
    let report = db.verify().repair().await?;
    assert_eq!((report.repaired, report.faults.len()), (1, 1));
    let fault = report.faults[0].to_string();
    assert!(fault.contains("Event is capped"), "{fault}");
    Ok(())
}

async fn a_capped_collection_cannot_hold_history(site: Site) -> TestResult {
    site.keep_unique_indexes();
    // On a cluster the given one has its `Revision` already.
    let site = Site::new(site.kind);
    create(&site, "Revision", doc! { "capped": true, "size": 4096 }).await?;
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    assert_refused(
        people.create(doc! { "_id": 1 }).await,
        &["Revision is capped"],
    );
    assert_eq!(people.all().count().await?, 0);
    Ok(())
}

async fn a_clustered_collection_works_whatever_its_index_is_called(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let index = doc! { "key": { "_id": 1 }, "unique": true, "name": "by id" };
    create(&site, "Person", doc! { "clusteredIndex": index }).await?;
    let db = site.open(SCHEMAS).await?;
    let people = db.collection("Person")?;

    people
        .create_many([doc! { "_id": 1 }, doc! { "_id": 2 }])
        .await?;
    assert_refused(people.create(doc! { "_id": 1 }).await, &["same _id"]);
    let named = people
        .update_many(doc! { "_id": 1 }, doc! { "$set": { "name": "a" } })
        .await?;
    db.flush().await?;
    db.undo(named.operation).await?;
    people.delete(2).await?;
    people.restore(2).await?;

    people.apply_indexes().drop_undeclared().await?;
    assert_eq!(listing(&people).await?, ["name_1_unique present"]);
    db.flush().await?;
    assert_eq!(db.verify().await?.faults, []);
    assert_eq!(db.log().await?.len(), 6);
    Ok(())
}

async fn a_validators_refusal_names_its_cause(site: Site) -> TestResult {
    site.keep_unique_indexes();
    const ADVICE: &str = "json-schema TYPE --mongodb";
    let validate = async |schema: Document| {
        let command = doc! { "collMod": "Person", "validator": { "$jsonSchema": schema } };
        site.driver().await.run_command(command).await
    };
    let db = site.open(SCHEMAS).await?;
    let people = db.collection("Person")?;
    people.create(doc! { "_id": 1, "name": "Ann" }).await?;
    db.flush().await?;

    validate(doc! { "required": ["name"] }).await?;
    assert_refused(
        people.delete(1).await,
        &["Person", "tombstone of 1", ADVICE],
    );
    let nameless = people
        .create(doc! { "_id": 2 })
        .await
        .unwrap_err()
        .to_string();
    assert!(
        nameless.ends_with("the document 2, for `name`"),
        "{nameless}"
    );

    let closed = doc! { "additionalProperties": false, "properties": { "_id": {}, "name": {} } };
    for schema in [closed, doc! { "maxProperties": 2 }] {
        validate(schema).await?;
        assert_refused(
            people.create(doc! { "_id": 2 }).await,
            &["reserved keys", ADVICE],
        );
    }

    let schemas = Schemas::from_yaml(SCHEMAS)?;
    validate(schemas.get("Person")?.json_schema(Dialect::MongoDb).schema).await?;
    people.create(doc! { "_id": 2 }).await?;
    people.delete(1).await?;
    Ok(())
}
