//! Pipelines see the user's fields of live documents, and cannot write.

use coconut::bson::{Document, doc};
use coconut::{Collection, Error};

use super::assert_fails;
use crate::support::{Site, StoreKind, TestResult, run};

on_every_store!(
    pipelines_see_live_documents_without_reserved_keys,
    a_leading_match_cannot_see_reserved_keys,
    a_leading_sort_cannot_see_reserved_keys,
    a_leading_sort_sees_what_a_later_projection_drops,
    stages_that_write_or_run_code_are_refused,
    a_union_sees_live_documents_without_reserved_keys,
);

async fn items(site: &Site) -> TestResult<Collection> {
    let items = site
        .open("Item: {n: int, next: int}")
        .await?
        .collection("Item")?;
    items
        .create_many((1..=3).map(|id| doc! { "_id": id, "n": id * 10, "next": id + 1 }))
        .await?;
    items.delete(3).await?;
    Ok(items)
}

async fn pipelines_see_live_documents_without_reserved_keys(site: Site) -> TestResult {
    let items = items(&site).await?;
    let join = doc! { "$lookup": { "from": "Item", "localField": "next", "foreignField": "_id", "as": "to" } };
    assert_eq!(
        items
            .aggregate([doc! { "$sort": { "_id": 1 } }, join])
            .all()
            .await?,
        [
            doc! { "_id": 1, "n": 10, "next": 2, "to": [{ "_id": 2, "n": 20, "next": 3 }] },
            doc! { "_id": 2, "n": 20, "next": 3, "to": [] },
        ]
    );
    let total = doc! { "$group": { "_id": null, "sum": { "$sum": "$n" }, "count": { "$sum": 1 } } };
    assert_eq!(
        items.aggregate([total]).all().await?,
        [doc! { "_id": null, "sum": 30, "count": 2 }]
    );
    Ok(())
}

async fn a_leading_match_cannot_see_reserved_keys(site: Site) -> TestResult {
    let items = items(&site).await?;
    let matching =
        doc! { "$match": { "$or": [{ "__version__": { "$exists": true } }, { "n": 10 }] } };
    assert_eq!(items.aggregate([matching]).all().await?.len(), 1);
    for (filter, count) in [
        (doc! { "$expr": { "$gt": ["$__version__", 0] } }, 0),
        (
            doc! { "$expr": { "$eq": [{ "$size": { "$objectToArray": "$$ROOT" } }, 3] } },
            2,
        ),
        (doc! { "$jsonSchema": { "maxProperties": 3 } }, 2),
    ] {
        assert_eq!(
            items
                .aggregate([doc! { "$match": &filter }])
                .all()
                .await?
                .len(),
            count,
            "{filter}"
        );
    }
    Ok(())
}

async fn a_leading_sort_cannot_see_reserved_keys(site: Site) -> TestResult {
    let items = items(&site).await?;
    items
        .update_one(doc! { "_id": 2 }, doc! { "$inc": { "n": 1 } })
        .await?;
    let stages = [
        doc! { "$sort": { "__version__": -1, "_id": 1 } },
        doc! { "$limit": 1 },
    ];
    assert_eq!(
        items.aggregate(stages).all().await?,
        [doc! { "_id": 1, "n": 10, "next": 2 }]
    );
    Ok(())
}

async fn a_leading_sort_sees_what_a_later_projection_drops(site: Site) -> TestResult {
    let items = site.open("Item: any").await?.collection("Item")?;
    // The 5 has no `a`, so it sorts as null, and first.
    items
        .create_many([
            doc! { "_id": 1, "l": [{ "a": 1 }] },
            doc! { "_id": 2, "l": [5, { "a": 2 }] },
        ])
        .await?;
    let stages = [
        doc! { "$sort": { "l.a": 1 } },
        doc! { "$project": { "_id": 1 } },
    ];
    assert_eq!(
        items.aggregate(stages).all().await?,
        [doc! { "_id": 2 }, doc! { "_id": 1 }]
    );
    Ok(())
}

/// `$indexStats` counts how often the server has used each index.
#[test]
#[ignore = "needs a MongoDB server"]
fn a_leading_sort_uses_an_index_on_mongodb() {
    run(StoreKind::Standalone, |site| async move {
        let items = site
            .open("Item: {n: {int: any, index: true}}")
            .await?
            .collection("Item")?;
        items
            .create_many((1..=3).map(|id| doc! { "_id": id, "n": -id }))
            .await?;
        let stages = [doc! { "$sort": { "n": 1 } }, doc! { "$limit": 1 }];
        assert_eq!(
            items.aggregate(stages).all().await?,
            [doc! { "_id": 3, "n": -3 }]
        );
        let usage = [
            doc! { "$indexStats": {} },
            doc! { "$match": { "key.n": 1 } },
        ];
        let mut usage = site
            .driver()
            .await
            .collection::<Document>("Item")
            .aggregate(usage)
            .await?;
        assert!(usage.advance().await?);
        assert_eq!(usage.current().get_document("accesses")?.get_i64("ops")?, 1);
        Ok(())
    });
}

async fn stages_that_write_or_run_code_are_refused(site: Site) -> TestResult {
    let items = items(&site).await?;
    let code = doc! { "$function": { "body": "function() {}", "args": [], "lang": "js" } };
    for (stage, name) in [
        (doc! { "$out": "copy" }, "$out"),
        (doc! { "$facet": { "a": [{ "$merge": "copy" }] } }, "$merge"),
        (doc! { "$addFields": { "a": &code } }, "$function"),
        (
            doc! { "$addFields": { "a": { "$eq": [&code, 1] } } },
            "$function",
        ),
        (
            doc! { "$match": { "$expr": { "$eq": [&code, 1] } } },
            "$function",
        ),
    ] {
        assert_fails!(items.aggregate([stage]).all().await, Error::Usage(_), name);
    }
    assert_fails!(
        items.find(doc! { "$expr": { "$eq": [code, 1] } }).await,
        Error::Usage(_),
        "$function"
    );
    Ok(())
}

async fn a_union_sees_live_documents_without_reserved_keys(site: Site) -> TestResult {
    let results = items(&site)
        .await?
        .aggregate([doc! { "$unionWith": "Item" }])
        .all()
        .await?;
    assert_eq!(
        results.iter().map(|row| row.len()).collect::<Vec<_>>(),
        [3; 4]
    );
    Ok(())
}
