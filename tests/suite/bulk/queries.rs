//! The query builder, and the checks of a filter against its schema.

use coconut::bson::{Bson, doc, oid::ObjectId};
use coconut::{Collation, Collection, Error};

use super::{assert_fails, ids};
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    conditions_chain,
    a_limit_of_zero_takes_none,
    first_one_and_distinct,
    results_stream_past_a_page,
    a_partly_loaded_document_saves_without_harm,
    projections_mix_operators,
    a_child_type_sees_only_its_own,
    collation_ignores_case,
    indexes_serve_equality_ranges_and_sorts,
    filters_are_checked_against_the_schema,
    untrusted_values_are_data,
    deleted_documents_never_match,
    what_the_embedded_store_lacks_is_named,
);

const SCHEMAS: &str = "
Person:
  dict:
    name: str
    age: {int: any, stored_as: a}
    city: str
    tags: {list: [str], range: all, index: true}
    labels: {list: [str], range: all}
    born: datetime
    badge: objectid
    size: {dict: {width: int, height: int}}
  indexes:
    - keys: {city: 1, age: -1}
";

async fn people(site: &Site) -> TestResult<Collection> {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    people
        .create_many([
            doc! { "_id": 1, "name": "ann", "age": 29, "city": "Oslo", "tags": ["a", "b"], "labels": ["a", "b"] },
            doc! { "_id": 2, "name": "Bo", "age": 41, "city": "Oslo", "tags": ["b"], "size": { "width": 1, "height": 2 } },
            doc! { "_id": 3, "name": "Ann", "age": 17, "city": "Rome", "born": "2001-02-03T00:00:00Z" },
            doc! { "_id": 4, "name": "cy", "age": 35, "badge": ObjectId::from_bytes([1; 12]) },
        ])
        .await?;
    Ok(people)
}

async fn conditions_chain(site: Site) -> TestResult {
    let people = people(&site)
        .await?
        .with_scope("adult", doc! { "age": { "$gte": 18 } });
    let adults = people.all().scope("adult").sort(doc! { "age": 1 });
    assert_eq!(ids(adults.clone()).await?, [1, 4, 2]);
    assert_eq!(ids(adults.clone().reverse()).await?, [2, 4, 1]);
    assert_eq!(
        ids(adults.clone().filter(doc! { "age": { "$lt": 40 } })).await?,
        [1, 4]
    );
    assert_eq!(ids(adults.clone().skip(1).limit(1)).await?, [4]);
    assert_eq!(adults.clone().skip(1).count().await?, 2);
    assert_eq!(adults.skip(u64::MAX).limit(u64::MAX).count().await?, 0);
    assert_eq!(ids(people.all().reverse()).await?, [4, 3, 2, 1]);
    assert_fails!(people.all().scope("child").await, Error::Usage(_), "child");
    Ok(())
}

async fn a_limit_of_zero_takes_none(site: Site) -> TestResult {
    let people = people(&site).await?;
    let none = people.all().limit(0);
    assert!(none.clone().await?.is_empty());
    assert_eq!(none.clone().count().await?, 0);
    assert_eq!(
        none.clone()
            .update(doc! { "$set": { "age": 1 } })
            .await?
            .written,
        0
    );
    assert_eq!(none.delete().await?.written, 0);
    Ok(())
}

async fn first_one_and_distinct(site: Site) -> TestResult {
    let people = people(&site).await?;
    assert_eq!(
        people
            .all()
            .sort(doc! { "age": -1 })
            .first()
            .await?
            .unwrap()
            .get::<i32>("age")?,
        41
    );
    assert_eq!(
        people
            .all()
            .eq("city", "Rome")
            .one()
            .await?
            .get::<i32>("age")?,
        17
    );
    assert_fails!(
        people.all().eq("city", "Oslo").one().await,
        Error::Refused(_),
        "more than one"
    );
    assert_fails!(
        people.all().eq("city", "Bern").one().await,
        Error::NotFound { .. },
        "Person"
    );
    assert_eq!(
        people.all().distinct("tags").await?,
        [Bson::from("a"), "b".into()]
    );
    assert_eq!(
        people
            .all()
            .sort(doc! { "age": 1 })
            .limit(2)
            .distinct("age")
            .await?,
        [Bson::from(17), 29.into()]
    );
    Ok(())
}

async fn results_stream_past_a_page(site: Site) -> TestResult {
    #[derive(serde::Deserialize)]
    struct Person {
        age: i32,
    }
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    people
        .create_many(
            (0..300).map(|age| doc! { "age": age, "city": "Oslo", "name": "x".repeat(20_000) }),
        )
        .await?;
    for query in [people.all(), people.all().eq("city", "Oslo")] {
        let found = query
            .sort(doc! { "age": 1 })
            .skip(5)
            .typed::<Person>()
            .all()
            .await?;
        assert!(found.iter().map(|person| person.age).eq(5..300));
    }
    Ok(())
}

async fn a_partly_loaded_document_saves_without_harm(site: Site) -> TestResult {
    let people = people(&site).await?;
    let mut bo = people
        .all()
        .eq("_id", 2)
        .only(["age", "size.width"])
        .one()
        .await?;
    assert_eq!(
        bo.to_document()?,
        doc! { "_id": 2, "age": 41, "size": { "width": 1 } }
    );
    bo.set("size.width", 5)?;
    bo.save().await?;
    let mut bo = people
        .all()
        .eq("_id", 2)
        .exclude(["tags", "name"])
        .one()
        .await?;
    bo.unset("city")?;
    bo.save().await?;
    assert_eq!(
        people.get(2).await?.to_document()?,
        doc! { "_id": 2, "name": "Bo", "age": 41, "tags": ["b"], "size": { "width": 5, "height": 2 } }
    );
    Ok(())
}

async fn projections_mix_operators(site: Site) -> TestResult {
    let ann = people(&site).await?.all().eq("_id", 1);
    let mixed =
        doc! { "city": 0, "labels": { "$slice": 1 }, "tags": { "$elemMatch": { "$eq": "b" } } };
    assert_eq!(
        ann.clone().project(mixed).one().await?.to_document()?,
        doc! { "_id": 1, "name": "ann", "age": 29, "labels": ["a"], "tags": ["b"] }
    );
    assert_fails!(
        ann.project(doc! { "name": { "$meta": "textScore" } }).await,
        Error::Usage(_),
        "aggregate"
    );
    Ok(())
}

async fn a_child_type_sees_only_its_own(site: Site) -> TestResult {
    let db = site
        .open("{Animal: {name: str}, Dog: {extends: Animal, dict: {breed: str}}}")
        .await?;
    let (animals, dogs) = (db.collection("Animal")?, db.collection("Dog")?);
    animals.create(doc! { "name": "Rex" }).await?;
    let done = dogs
        .update_one(doc! { "name": "Rex" }, doc! { "$set": { "breed": "pug" } })
        .upsert()
        .await?;
    assert_eq!((done.matched, done.written), (0, 1));
    assert_eq!(
        animals
            .update_many(doc! {}, doc! { "$set": { "name": "Max" } })
            .await?
            .written,
        2
    );
    assert_eq!(
        dogs.aggregate([doc! { "$match": { "name": "Max" } }])
            .all()
            .await?
            .len(),
        1
    );
    assert_eq!(dogs.delete_many(doc! {}).await?.written, 1);
    assert_eq!(animals.all().one().await?.schema().name(), "Animal");
    Ok(())
}

async fn collation_ignores_case(site: Site) -> TestResult {
    let all = people(&site)
        .await?
        .all()
        .collation(Collation::case_insensitive());
    assert_eq!(
        ids(all.clone().sort(doc! { "name": 1, "_id": 1 })).await?,
        [1, 3, 2, 4]
    );
    assert_eq!(all.clone().eq("city", "OSLO").count().await?, 2);
    assert_eq!(all.distinct("name").await?.len(), 3);
    Ok(())
}

async fn indexes_serve_equality_ranges_and_sorts(site: Site) -> TestResult {
    let people = people(&site).await?;
    for (path, is_indexed) in [("tags", true), ("labels", false)] {
        let query = people.find(doc! { path: { "$in": ["a"] } });
        assert_eq!(query.clone().explain().await?.index.is_some(), is_indexed);
        assert_eq!(ids(query).await?, [1]);
    }
    let by_age = people
        .find(doc! { "city": "Oslo", "age": { "$gt": 20 } })
        .sort(doc! { "age": 1 });
    let explanation = by_age.clone().explain().await?;
    assert!(
        explanation.index.is_some() && !explanation.sorts_in_memory,
        "{explanation:?}"
    );
    assert_eq!(ids(by_age).await?, [1, 2]);
    assert!(
        people
            .all()
            .sort(doc! { "name": 1 })
            .explain()
            .await?
            .sorts_in_memory
    );
    Ok(())
}

async fn filters_are_checked_against_the_schema(site: Site) -> TestResult {
    let people = people(&site).await?;
    let typo = doc! { "nmae": "x" };
    assert_fails!(
        people.find(doc! { "$or": [&typo] }).await,
        Error::Usage(_),
        "`name`"
    );
    assert_fails!(
        people.all().sort(doc! { "nmae": 1 }).await,
        Error::Usage(_),
        "`name`"
    );
    assert_fails!(
        people.delete_many(typo.clone()).await,
        Error::Usage(_),
        "`name`"
    );
    assert_fails!(
        people
            .update_many(typo, doc! { "$set": { "age": 1 } })
            .await,
        Error::Usage(_),
        "`name`"
    );
    assert_eq!(people.find(doc! { "age": { "$gt": 1 } }).count().await?, 4);
    assert_eq!(
        people
            .find(doc! { "nmae": null, "a": 29 })
            .raw()
            .count()
            .await?,
        1
    );
    assert_eq!(
        ids(people.find(doc! { "born": { "$lt": "2002-01-01" } })).await?,
        [3]
    );
    assert_eq!(
        ids(people.find(doc! { "badge": { "$in": ["01".repeat(12)] } })).await?,
        [4]
    );
    assert_fails!(
        people.find(doc! { "$where": "true" }).raw().await,
        Error::Usage(_),
        "JavaScript"
    );
    Ok(())
}

async fn untrusted_values_are_data(site: Site) -> TestResult {
    let people = people(&site).await?;
    for value in [doc! { "$ne": null }, doc! { "$where": "true" }] {
        assert_eq!(people.all().eq("name", value).count().await?, 0);
    }
    Ok(())
}

async fn deleted_documents_never_match(site: Site) -> TestResult {
    let people = people(&site).await?;
    people.delete(3).await?;
    assert_eq!(ids(people.find(doc! { "city": null })).await?, [4]);
    assert_eq!(people.all().count().await?, 3);
    assert_eq!(people.all().distinct("_id").await?.len(), 3);
    Ok(())
}

async fn what_the_embedded_store_lacks_is_named(site: Site) -> TestResult {
    let found = people(&site)
        .await?
        .find(doc! { "city": { "$not": { "$geoWithin": { "$center": [[0, 0], 1] } }, "$eq": "Rome" } })
        .await;
    if site.kind == StoreKind::Embedded {
        assert_fails!(found.clone(), Error::Unsupported(_), "$geoWithin");
        assert_fails!(found, Error::Unsupported(_), "MongoDB");
    } else {
        assert_eq!(found?.len(), 1);
    }
    Ok(())
}
