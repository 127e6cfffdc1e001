//! Unique, compound and geo indexes.

use coconut::bson::{Bson, bson, doc};
use coconut::{Collection, Error, IndexState};

use super::SCHEMAS;
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    a_duplicate_names_its_field_and_can_be_mended,
    absent_and_null_values_are_never_duplicates,
    a_deleted_documents_unique_value_is_free,
    uniqueness_holds_at_nested_paths_in_lists_and_in_pairs,
    lookups_ranges_and_sorts_use_a_unique_index,
    declared_indexes_are_shown_against_existing_ones,
    a_unique_index_is_not_built_over_duplicates,
    a_geo_query_is_answered_by_mongodb_and_refused_by_name_elsewhere,
);

async fn a_duplicate_names_its_field_and_can_be_mended(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site.open(SCHEMAS).await?;
    db.collection("Person")?
        .create(doc! { "name": "Ann" })
        .await?;
    let mut bo = db
        .collection("Person")?
        .create(doc! { "name": "Bo" })
        .await?;
    bo.set("name", "Ann")?;
    let refused = bo.save().await.unwrap_err();
    assert!(matches!(&refused, Error::Duplicate { paths: fields, .. } if fields == &["name"]));
    assert_eq!(
        (refused.to_string().as_str(), db.log().await?.len()),
        (r#"another Person has the same name: "Ann""#, 2)
    );
    bo.set("name", "Cy")?;
    bo.save().await?;
    assert_eq!(bo.version(), 2);
    Ok(())
}

async fn absent_and_null_values_are_never_duplicates(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    for fields in [
        doc! {},
        doc! {},
        doc! { "name": null },
        doc! { "name": null },
    ] {
        people.create(fields).await?;
    }
    assert_eq!(people.find(doc! { "name": null }).count().await?, 4);
    Ok(())
}

async fn a_deleted_documents_unique_value_is_free(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    for id in 1..=2 {
        people
            .create(doc! { "_id": id, "name": "Ann" })
            .await?
            .delete()
            .await?;
    }
    people.create(doc! { "_id": 3, "name": "Ann" }).await?;
    assert!(matches!(
        people.restore(1).await,
        Err(Error::Duplicate { .. })
    ));
    assert_eq!(
        (
            people.all().count().await?,
            people.history(1, "").all().await?.len()
        ),
        (1, 2)
    );
    Ok(())
}

async fn uniqueness_holds_at_nested_paths_in_lists_and_in_pairs(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "
Item:
  dict:
    code: {dict: {value: {any: any, index: unique}}}
    tags: {list: [{str: any, nullable: false}], range: all, index: unique}
    row: int
    seat: int
  indexes: [{keys: {row: 1, seat: -1}, unique: true}]";
    let items = site.open(schemas).await?.collection("Item")?;
    let refused_by = async |fields| match items.create(fields).await {
        Err(Error::Duplicate { paths: fields, .. }) => fields.join(" "),
        other => other.map(|_| String::new()).unwrap(),
    };
    for value in [
        bson!(1),
        bson!("a"),
        bson!({ "x": 1 }),
        bson!(false),
        Bson::MinKey,
    ] {
        assert_eq!(
            refused_by(doc! { "code": { "value": value.clone() } }).await,
            ""
        );
        assert_eq!(
            refused_by(doc! { "code": { "value": value } }).await,
            "code.value"
        );
    }
    assert_eq!(
        refused_by(doc! { "code": { "value": 1.0 } }).await,
        "code.value"
    );
    for accepted in [
        doc! { "tags": [] },
        doc! { "tags": [] },
        doc! { "tags": ["a", "a", "b"] },
        doc! { "row": 1 },
        doc! { "row": 1 },
        doc! { "row": 1, "seat": 1 },
    ] {
        assert_eq!(refused_by(accepted).await, "");
    }
    assert_eq!(refused_by(doc! { "tags": ["c", "b"] }).await, "tags");
    assert_eq!(refused_by(doc! { "row": 1, "seat": 1 }).await, "row seat");
    Ok(())
}

async fn lookups_ranges_and_sorts_use_a_unique_index(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    people
        .create_many(["c", "a", "b"].map(|name| doc! { "name": name }))
        .await?;
    let sorted = people.all().sort(doc! { "name": -1 }).limit(2);
    for query in [
        people.find(doc! { "name": "a" }),
        people.find(doc! { "name": { "$gt": "a" } }),
        sorted.clone(),
    ] {
        let explanation = query.explain().await?;
        assert!(
            explanation
                .index
                .as_ref()
                .is_some_and(|name| name.starts_with("name_1"))
                && !explanation.sorts_in_memory,
            "{explanation:?}"
        );
    }
    assert_eq!(
        sorted
            .await?
            .iter()
            .map(|person| person["name"].clone())
            .collect::<Vec<_>>(),
        [bson!("c"), bson!("b")]
    );
    Ok(())
}

async fn states(collection: &Collection) -> coconut::Result<Vec<(String, IndexState)>> {
    Ok(collection
        .indexes()
        .await?
        .into_iter()
        .map(|index| (index.name, index.state))
        .collect())
}

async fn declared_indexes_are_shown_against_existing_ones(site: Site) -> TestResult {
    let old = site
        .open("Place: {name: {str: any, index: true}}")
        .await?
        .collection("Place")?;
    old.create(doc! { "name": "Home" }).await?;
    let schemas = "Place: {dict: {name: str, size: int, at: {geo: Point, index: true}}, indexes: [{keys: {size: -1, name: 1}}]}";
    let places = site.open(schemas).await?.collection("Place")?;
    let listing = |declared| {
        vec![
            ("at_2dsphere".to_owned(), declared),
            ("size_-1_name_1".into(), declared),
            ("name_1".into(), IndexState::Undeclared),
        ]
    };
    assert_eq!(states(&places).await?, listing(IndexState::Missing));
    places.create(doc! { "at": [2.35, 48.85] }).await?;
    assert_eq!(states(&places).await?, listing(IndexState::Present));
    places.apply_indexes().drop_undeclared().await?;
    assert_eq!(states(&places).await?, listing(IndexState::Present)[..2]);
    Ok(())
}

async fn a_unique_index_is_not_built_over_duplicates(site: Site) -> TestResult {
    site.keep_unique_indexes();
    site.open("Tag: {name: str}")
        .await?
        .collection("Tag")?
        .create_many([doc! { "name": "a" }, doc! { "name": "a" }])
        .await?;
    let tags = site
        .open("Tag: {name: {str: any, index: unique}}")
        .await?
        .collection("Tag")?;
    let refusal = tags
        .create(doc! { "name": "b" })
        .await
        .unwrap_err()
        .to_string();
    assert!(
        refusal.starts_with("cannot build the unique index `name_1_unique`"),
        "{refusal}"
    );
    assert_eq!(tags.all().count().await?, 2);
    Ok(())
}

async fn a_geo_query_is_answered_by_mongodb_and_refused_by_name_elsewhere(
    site: Site,
) -> TestResult {
    let places = site
        .open("Place: {at: {geo: Point, index: true}}")
        .await?
        .collection("Place")?;
    places
        .create_many([1, 2, 3].map(|id| doc! { "_id": id, "at": [id, 0] }))
        .await?;
    places.delete(3).await?;
    let near = places
        .find(
            doc! { "at": { "$near": { "$geometry": { "type": "Point", "coordinates": [4, 0] } } } },
        )
        .await;
    match site.kind {
        StoreKind::Embedded => {
            assert!(matches!(near, Err(Error::Unsupported(message)) if message.contains("`$near`")))
        }
        _ => {
            assert_eq!(
                near?
                    .iter()
                    .map(|place| place.id().clone())
                    .collect::<Vec<_>>(),
                [bson!(2), bson!(1)]
            )
        }
    }
    Ok(())
}
