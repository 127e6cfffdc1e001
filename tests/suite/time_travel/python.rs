//! Taking over a database that Python Coconut wrote.

use coconut::bson::oid::ObjectId;
use coconut::bson::{Bson, Document, doc};
use coconut::{Error, IndexState};

use super::{assert_sound, at, holds};
use crate::support::{Site, TestResult, values};

on_mongodb!(
    retired_documents_are_adopted_once_the_plain_index_is_replaced,
    erasure_reaches_pythons_records
);

const PEOPLE: &str = "Person: {name: {str: any, index: unique}, age: int}";

/// Writes a person as Python does, with a record at seconds 10, 20 and so on for each of `changes`.
async fn write(site: &Site, is_active: bool, changes: &[Document]) -> TestResult<ObjectId> {
    let (driver, id) = (site.driver().await, ObjectId::new());
    let mut person = doc! { "_id": id, "__active__": is_active };
    for (index, set) in changes.iter().enumerate() {
        let item = doc! { "$ref": "Person", "$id": id.to_hex() };
        let date = 10.0 * (index + 1) as f64;
        let record = doc! { "date": date, "item": item, "__active__": true, "changes": { "set": set, "unset": {} } };
        driver.collection("Revision").insert_one(record).await?;
        person.extend(set.clone());
    }
    driver.collection("Person").insert_one(person).await?;
    Ok(id)
}

async fn retired_documents_are_adopted_once_the_plain_index_is_replaced(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let index = doc! { "key": { "name": 1 }, "name": "name_1", "unique": true };
    site.driver()
        .await
        .run_command(doc! { "createIndexes": "Person", "indexes": [index] })
        .await?;
    let ann = write(
        &site,
        false,
        &[doc! { "name": "Ann", "age": 1 }, doc! { "age": 2 }],
    )
    .await?;
    write(&site, false, &[doc! { "name": "Bob" }]).await?;
    write(&site, true, &[doc! { "name": "Cy" }]).await?;
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    assert_eq!(people.all().count().await?, 1);
    let error = people.adopt().await.unwrap_err().to_string();
    assert!(error.contains("name_1"), "{error}");
    assert!(
        people
            .indexes()
            .await?
            .iter()
            .any(|index| index.state == IndexState::Obstructing)
    );
    people.apply_indexes().await?;
    people.adopt().await?;
    assert_eq!(people.all().count().await?, 1);
    assert!(matches!(
        people.create(doc! { "name": "Cy" }).await,
        Err(Error::Duplicate { .. })
    ));
    people.create(doc! { "name": "Bob" }).await?;
    assert_eq!(
        db.as_of(at(15))
            .collection("Person")?
            .get(ann)
            .await?
            .get::<i32>("age")?,
        1
    );
    let restored = people.restore(ann).await?;
    assert_eq!(
        values(&restored, "age").await?,
        [Some(2), None, Some(2), Some(1)].map(|age| age.map(Bson::Int32))
    );
    assert_sound(&db).await
}

async fn erasure_reaches_pythons_records(site: Site) -> TestResult {
    let redacted = write(
        &site,
        true,
        &[
            doc! { "name": "secret 1", "age": 1 },
            doc! { "name": "secret 2" },
        ],
    )
    .await?;
    let retired = write(&site, false, &[doc! { "name": "secret 3" }]).await?;
    let purged = write(&site, true, &[doc! { "name": "secret 4" }]).await?;
    let pruned = write(
        &site,
        true,
        &[doc! { "name": "secret 5" }, doc! { "name": "Ann" }],
    )
    .await?;
    let db = site.open(PEOPLE).await?;
    let people = db.collection("Person")?;
    people.redact(redacted, "name").await?;
    people.redact(retired, "name").await?;
    people.purge(purged).await?;
    people.adopt().await?;
    people.prune().id(pruned).before(at(25)).await?;
    assert_eq!(
        values(&people.get(redacted).await?, "age").await?,
        [Some(1.into())]
    );
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "secret").await?);
    Ok(())
}

mod with_data {
    use std::fs::read_to_string;

    use futures_util::TryStreamExt;

    use super::*;
    use crate::support::data;

    on_mongodb!(adopted_histories_are_pythons_and_go_on);

    /// Enough Extended JSON for these files.
    fn from_json(value: serde_json::Value) -> Bson {
        use serde_json::Value::{Array, Bool, Null, Number, Object, String};
        match value {
            Null => Bson::Null,
            Bool(flag) => flag.into(),
            Number(number) => Bson::Int32(number.to_string().parse().unwrap()),
            String(text) => text.into(),
            Array(items) => items.into_iter().map(from_json).collect(),
            Object(fields) => match fields
                .iter()
                .next()
                .map(|(key, value)| (key.as_str(), value.as_str()))
            {
                Some(("$oid", Some(text))) => ObjectId::parse_str(text).unwrap().into(),
                Some(("$numberInt", Some(text))) => Bson::Int32(text.parse().unwrap()),
                Some(("$numberDouble", Some(text))) => Bson::Double(text.parse().unwrap()),
                _ => Bson::Document(
                    fields
                        .into_iter()
                        .map(|(key, value)| (key, from_json(value)))
                        .collect(),
                ),
            },
        }
    }

    fn lines(name: &str) -> Vec<Document> {
        let parse = |line| {
            from_json(serde_json::from_str(line).unwrap())
                .as_document()
                .unwrap()
                .clone()
        };
        read_to_string(data(&format!("coconut-py/{name}.json")))
            .unwrap()
            .lines()
            .map(parse)
            .collect()
    }

    async fn adopted_histories_are_pythons_and_go_on(site: Site) -> TestResult {
        let driver = site.driver().await;
        for name in ["Person", "Drawing", "Revision"] {
            driver.collection(name).insert_many(lines(name)).await?;
        }
        let db = site
            .open(&read_to_string(data("coconut-py/schemas.yaml"))?)
            .await?;
        let (people, drawings) = (db.collection("Person")?, db.collection("Drawing")?);
        assert_eq!(
            (
                people.adopt().await?.written,
                drawings.adopt().await?.written
            ),
            (2, 1)
        );
        let count = db.log().await?.len();
        assert_eq!(
            (people.adopt().await?.written, db.log().await?.len()),
            (0, count)
        );
        for case in lines("expected-history") {
            let document = db
                .collection(case.get_str("type")?)?
                .get(ObjectId::parse_str(case.get_str("id")?)?)
                .await?;
            let expected: Vec<_> = case
                .get_array("history")?
                .iter()
                .cloned()
                .map(Some)
                .collect();
            assert_eq!(
                values(&document, case.get_str("path")?).await?,
                expected,
                "{case}"
            );
        }
        let drawing = drawings.all().one().await?;
        assert_eq!(values(&drawing, "public").await?, [Some(true.into())]);
        assert_eq!(
            values(&drawing, "Shape.Dimensions.Height").await?,
            [None, Some(2.into())]
        );
        let mut john = drawing.follow("owner").await?.unwrap();
        let fred = people.find(doc! { "name": "Fred" }).one().await?;
        assert_eq!(fred.follow("referer").await?.unwrap().id(), john.id());
        john.set("age", 38)?;
        john.save().await?;
        assert_eq!(
            values(&john, "age").await?,
            (32..=38)
                .rev()
                .map(|age| Some(age.into()))
                .collect::<Vec<_>>()
        );
        assert_sound(&db).await?;
        let records = driver
            .collection::<Document>("Revision")
            .find(doc! { "item": { "$exists": true } })
            .sort(doc! { "_id": 1 })
            .await?;
        assert_eq!(records.try_collect::<Vec<_>>().await?, lines("Revision"));
        Ok(())
    }
}
