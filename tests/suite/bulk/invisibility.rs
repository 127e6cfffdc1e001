//! No filter and no stage can tell that a collection is ours. Each is run through us, and through the
//! bare driver on a twin that holds only the user's fields of the live documents.

use coconut::bson::{Bson, Document, doc};
use coconut::{Collection, Error};
use futures_util::TryStreamExt;

use super::assert_fails;
use crate::support::{Site, TestResult};

on_mongodb!(
    filters_see_only_the_users_fields,
    an_update_meant_for_invalid_documents_leaves_the_valid_ones,
    stages_see_only_the_users_fields_at_any_depth,
    statistics_leave_out_what_is_ours,
    a_join_may_unwind_more_than_a_document_holds,
);

const SCHEMAS: &str = "Item: {dict: any, indexes: [{keys: {at: 2dsphere}}]}";

/// The same documents under Coconut, with tombstones among them, and in a database of their own.
struct Twins {
    ours: Collection,
    bare: coconut::mongodb::Collection<Document>,
    _bare_site: Site,
}

async fn twins(site: &Site) -> TestResult<Twins> {
    let documents = [
        doc! { "_id": 1, "next": 2 },
        doc! { "_id": 2, "next": 3, "tags": ["a", "b"], "at": [1, 1] },
        doc! { "_id": 4, "text": "$$ROOT", "at": [2, 2] },
        doc! { "_id": 5, "next": 1, "tags": ["b"] },
    ];
    let ours = site.open(SCHEMAS).await?.collection("Item")?;
    ours.create_many(documents.clone()).await?;
    for id in [3, 6] {
        let doomed = doc! { "_id": id, "next": 4 };
        ours.create(doomed).await?.delete().await?;
    }

    let bare_site = Site::new(site.kind);
    let database = bare_site.driver().await;
    let index = doc! { "key": { "at": "2dsphere" }, "name": "at" };
    let indexing = doc! { "createIndexes": "Item", "indexes": [index] };
    database.run_command(indexing).await?;
    let bare = database.collection("Item");
    bare.insert_many(documents).await?;
    Ok(Twins {
        ours,
        bare,
        _bare_site: bare_site,
    })
}

/// Filters that each match some of the documents and not others, and would see our keys if they could.
fn filters() -> Vec<Document> {
    let key_count = doc! { "$size": { "$objectToArray": "$$ROOT" } };
    let closed = doc! { "additionalProperties": false, "properties": { "_id": {}, "next": {} } };
    vec![
        doc! { "$jsonSchema": { "maxProperties": 2 } },
        doc! { "$jsonSchema": { "minProperties": 4 } },
        doc! { "$jsonSchema": closed.clone() },
        doc! { "$jsonSchema": { "not": closed.clone() } },
        doc! { "$jsonSchema": { "patternProperties": { "^(__|te)": { "bsonType": "int" } } } },
        doc! { "$jsonSchema": { "enum": [{ "_id": 1, "next": 2 }] } },
        doc! { "$jsonSchema": { "oneOf": [{ "required": ["__version__"] }, { "required": ["at"] }] } },
        doc! { "$jsonSchema": { "dependencies": { "tags": ["__head__"] } } },
        doc! { "$nor": [{ "$jsonSchema": closed.clone() }], "_id": { "$lt": 5 } },
        doc! { "$or": [
            { "$jsonSchema": closed },
            { "tags": "a" },
            { "$expr": { "$eq": ["$text", { "$literal": "$$ROOT" }] } },
        ] },
        doc! { "$expr": { "$eq": [key_count, 3] } },
        // On the ids of the tombstones, and only there, this divides by zero.
        doc! { "$or": [
            { "$expr": { "$eq": [{ "$divide": [2, { "$mod": ["$_id", 3] }] }, 2] } },
            { "tags": "a" },
        ] },
        doc! { "$expr": { "$eq": ["$$CURRENT", { "_id": 1, "next": 2 }] } },
        doc! { "$expr": { "$lt": [{ "$bsonSize": "$$ROOT" }, 30] } },
        doc! { "$expr": { "$gt": [{ "$ifNull": ["$__version__", "$$ROOT.next"] }, 1] } },
        doc! { "$expr": { "$gt": [{ "$ifNull": [{ "$getField": "__version__" }, "$next"] }, 1] } },
    ]
}

async fn filters_see_only_the_users_fields(site: Site) -> TestResult {
    let twins = twins(&site).await?;
    for filter in filters() {
        let newest_first = doc! { "_id": -1 };
        let bare = twins.bare.find(filter.clone()).sort(newest_first.clone());
        let expected: Vec<Document> = bare.await?.try_collect().await?;
        assert!((1..4).contains(&expected.len()), "{filter} tells nothing");

        let query = twins.ours.find(filter.clone()).sort(newest_first);
        let found: Vec<Document> = query.clone().typed().all().await?;
        assert_eq!(found, expected, "{filter}");
        assert_eq!(
            query.clone().count().await?,
            expected.len() as u64,
            "{filter}"
        );

        let mut tags = twins.bare.distinct("tags", filter.clone()).await?;
        tags.sort_by_key(Bson::to_string);
        assert_eq!(query.clone().distinct("tags").await?, tags, "{filter}");

        let part = query.skip(expected.len() as u64 - 1).only(["_id"]).await?;
        let last = &expected[expected.len() - 1];
        assert_eq!(part.len(), 1, "{filter}");
        assert_eq!(Some(part[0].id()), last.get("_id"), "{filter}");
        assert_eq!(part[0].version(), 1, "{filter}");
        assert_eq!(part[0]["next"], Bson::Null, "{filter}");
    }

    // What only `find` takes still works beside a schema, and a projection is no way around.
    let point = doc! { "type": "Point", "coordinates": [3, 3] };
    let near =
        doc! { "at": { "$near": { "$geometry": point } }, "$jsonSchema": { "required": ["at"] } };
    assert_eq!(super::ids(twins.ours.find(near)).await?, [4, 2]);
    let small = twins
        .ours
        .find(doc! { "$jsonSchema": { "maxProperties": 3 } });
    let backwards = small.sort(doc! { "$natural": -1 });
    assert_eq!(super::ids(backwards).await?, [5, 4, 1]);
    let first = twins.ours.find(doc! { "_id": 1 }).raw();
    let peek = first.project(doc! { "all": "$$ROOT" }).one().await?;
    assert_eq!(peek["all"], doc! { "_id": 1, "next": 2 }.into());
    Ok(())
}

async fn an_update_meant_for_invalid_documents_leaves_the_valid_ones(site: Site) -> TestResult {
    let items = twins(&site).await?.ours;
    let invalid = doc! { "$nor": [{ "$jsonSchema": { "maxProperties": 3 } }] };

    let flag = doc! { "$set": { "flagged": true } };
    assert_eq!(items.update_many(invalid.clone(), flag).await?.written, 1);
    assert_eq!(super::ids(items.find(doc! { "flagged": true })).await?, [2]);
    assert_eq!(items.get(2).await?.version(), 2);

    assert_eq!(items.delete_many(invalid).await?.written, 1);
    assert_eq!(items.all().count().await?, 3);
    Ok(())
}

fn join(local: &str, foreign: &str, output: &str) -> Document {
    doc! { "$lookup": { "from": "Item", "localField": local, "foreignField": foreign, "as": output } }
}

fn walk(from: &str, to: &str, restriction: Document) -> Vec<Document> {
    let options = doc! {
        "from": "Item", "startWith": "$next", "connectFromField": from, "connectToField": to,
        "as": "chain", "restrictSearchWithMatch": restriction,
    };
    // The order of a chain is not defined.
    let sorted = doc! { "$sortArray": { "input": "$chain", "sortBy": { "_id": 1 } } };
    vec![
        doc! { "$graphLookup": options },
        doc! { "$set": { "chain": sorted } },
    ]
}

fn nearest(query: Document) -> Vec<Document> {
    let near = doc! { "near": [3, 3], "spherical": true, "distanceField": "d", "query": query };
    vec![doc! { "$geoNear": near }]
}

fn pipelines() -> Vec<Vec<Document>> {
    let outer = doc! { "$unwind": { "path": "$to", "preserveNullAndEmptyArrays": true } };
    let numbered = doc! { "$unwind": { "path": "$to", "includeArrayIndex": "place" } };
    let with_version = doc! { "__version__": { "$exists": true } };
    let two_keys = doc! { "$expr": { "$eq": [{ "$size": { "$objectToArray": "$$ROOT" } }, 2] } };
    let mut pipelines = vec![
        vec![doc! { "$match": { "$or": [with_version.clone(), { "_id": 1 }] } }],
        vec![join("next", "_id", "deep.to")],
        // A tombstone has no fields, so it would match every absent value.
        vec![join("text", "next", "to")],
        vec![join("_id", "__version__", "to")],
        vec![join("text", "__active__", "to")],
        walk("next", "_id", doc! {}),
        walk("__version__", "_id", doc! {}),
        walk("next", "__version__", doc! {}),
        walk("next", "_id", with_version),
        walk("next", "_id", two_keys),
        vec![
            walk("next", "_id", doc! {}).remove(0),
            doc! { "$unwind": "$chain" },
            doc! { "$sort": { "_id": 1, "chain._id": 1 } },
        ],
    ];
    for unwind in [doc! { "$unwind": "$to" }, outer, numbered] {
        pipelines.push(vec![join("next", "_id", "to"), unwind.clone()]);
        pipelines.push(vec![join("text", "next", "to"), unwind]);
    }
    for filter in filters() {
        pipelines.push(vec![doc! { "$match": filter }, doc! { "$limit": 2 }]);
    }
    pipelines
}

/// `stages` at the top, and inside each stage that holds a pipeline.
fn nestings(stages: &[Document]) -> [Vec<Document>; 5] {
    let within_join = doc! { "$lookup": { "from": "Item", "pipeline": stages, "as": "inner" } };
    let within_union = doc! { "$unionWith": { "coll": "Item", "pipeline": stages } };
    [
        stages.to_vec(),
        vec![doc! { "$facet": { "only": stages } }],
        vec![within_join.clone()],
        vec![within_union],
        vec![
            doc! { "$facet": { "only": [{ "$unionWith": { "coll": "Item", "pipeline": [within_join] } }] } },
        ],
    ]
}

async fn stages_see_only_the_users_fields_at_any_depth(site: Site) -> TestResult {
    let twins = twins(&site).await?;
    let mut all: Vec<_> = pipelines().iter().flat_map(|each| nestings(each)).collect();
    let expressions = filters().into_iter().filter(|it| it.contains_key("$expr"));
    all.extend(expressions.map(nearest));

    for stages in all {
        let bare = twins.bare.aggregate(stages.clone()).await?;
        let expected: Vec<Document> = bare.try_collect().await?;
        let found = twins.ours.aggregate(stages.clone()).all().await?;
        assert_eq!(found, expected, "{}", Bson::from(stages));
    }

    let counting = doc! { "$jsonSchema": { "maxProperties": 2 } };
    for stages in [nearest(counting.clone()), walk("next", "_id", counting)] {
        let refused = twins.ours.aggregate(stages);
        assert_fails!(refused.all().await, Error::Unsupported(_), "$jsonSchema");
    }
    let endless = twins.ours.aggregate([doc! { "$changeStream": {} }]);
    assert_fails!(endless.all().await, Error::Usage(_), "$changeStream");
    Ok(())
}

async fn statistics_leave_out_what_is_ours(site: Site) -> TestResult {
    let schemas = "
Animal: {name: {str: any, index: true}}
Dog: {dict: {}, extends: Animal}";
    let db = site.open(schemas).await?;
    let dogs = db.collection("Dog")?;
    dogs.create_many((1..=3).map(|id| doc! { "_id": id }))
        .await?;
    dogs.delete(3).await?;

    for collection in [db.collection("Animal")?, dogs] {
        let names = [
            doc! { "$indexStats": {} },
            doc! { "$group": { "_id": "$name" } },
            doc! { "$sort": { "_id": 1 } },
        ];
        assert_eq!(
            collection.aggregate(names).all().await?,
            [doc! { "_id": "_id_" }, doc! { "_id": "name_1" }]
        );

        let counting = [doc! { "$collStats": { "count": {} } }];
        let statistics = collection.aggregate(counting).all().await?;
        // A shard counts what it stores.
        if !statistics[0].contains_key("shard") {
            assert_eq!(statistics[0].get_i32("count")?, 2);
        }
        assert!(statistics[0].get_str("ns")?.ends_with(".Animal"));
    }
    Ok(())
}

async fn a_join_may_unwind_more_than_a_document_holds(site: Site) -> TestResult {
    let items = site.open("Item: any").await?.collection("Item")?;
    let large = "x".repeat(1 << 20);
    let documents = (0..20).map(|id| doc! { "_id": id, "group": 1, "text": &large });
    items.create_many(documents).await?;
    items.delete(19).await?;

    for preserves in [false, true] {
        let stages = [
            doc! { "$match": { "_id": 0 } },
            join("group", "group", "to"),
            doc! { "$unwind": { "path": "$to", "preserveNullAndEmptyArrays": preserves } },
            doc! { "$count": "n" },
        ];
        assert_eq!(items.aggregate(stages).all().await?, [doc! { "n": 19 }]);
    }
    Ok(())
}
