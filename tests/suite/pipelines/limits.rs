//! What the embedded store cannot do, or should not, is an error that names it.

use coconut::bson::doc;
use coconut::{Collection, Error};

use super::{failure, many};
use crate::support::{Site, StoreKind, TestResult, run};

async fn single(site: &Site) -> TestResult<Collection> {
    let things = site.open("Thing: any").await?.collection("Thing")?;
    things.create(doc! { "_id": 1, "n": 1_000_000_000 }).await?;
    Ok(things)
}

#[test]
fn what_is_lacking_is_named_even_if_no_document_reaches_it() {
    run(StoreKind::Embedded, |site| async move {
        let things = single(&site).await?;
        for (stage, name) in [
            ("{$geoNear: {near: [0, 0], distanceField: 'd'}}", "$geoNear"),
            ("{$search: {text: {query: 'a', path: 'b'}}}", "$search"),
            (
                "{$facet: {a: [{$match: {$text: {$search: 'a'}}}]}}",
                "$text",
            ),
            (
                "{$set: {a: {$cond: [false, {$meta: 'textScore'}, 1]}}}",
                "$meta",
            ),
            (
                "{$unionWith: {coll: 'Thing', pipeline: [{$indexStats: {}}]}}",
                "$indexStats",
            ),
            ("{$set: {a: '$$USER_ROLES'}}", "$$USER_ROLES"),
        ] {
            let pipeline = many(&format!("[{{$match: {{_id: 0}}}}, {stage}]"));
            let outcome = things.aggregate(pipeline).all().await;
            assert!(matches!(failure(outcome, name), Error::Unsupported(_)));
        }
        Ok(())
    });
}

#[test]
fn a_huge_value_is_refused() {
    run(StoreKind::Embedded, |site| async move {
        let things = single(&site).await?;
        let repeated = |times: u32, start: &str, step: &str| {
            format!(
                "{{$reduce: {{input: {{$range: [0, {times}]}}, initialValue: {start}, in: {step}}}}}"
            )
        };
        let doubled = "{$concat: ['$$value', '$$value']}";
        let megabyte = repeated(20, "'a'", doubled);

        for (expression, text) in [
            ("{$range: [0, '$n']}".to_owned(), "`$range` of 1000000000"),
            (repeated(60, "'a'", doubled), "larger than"),
            (
                repeated(60, &megabyte, "['$$value', '$$value']"),
                "larger than",
            ),
            (repeated(100_000, "1", "{a: '$$value'}"), "levels deep"),
            (
                format!("{{$map: {{input: {{$range: [0, 9999]}}, in: {megabyte}}}}}"),
                "larger than",
            ),
            (repeated(25, "'a'", doubled), "a result of the pipeline"),
        ] {
            let pipeline = many(&format!("[{{$set: {{v: {expression}}}}}]"));
            let outcome = things.aggregate(pipeline).all().await;
            assert!(matches!(failure(outcome, text), Error::Usage(_)));
        }

        let endless = "[{$densify: {field: 'n', range: {step: 1, bounds: [0, 2000000000]}}}]";
        failure(things.aggregate(many(endless)).all().await, "$densify");
        Ok(())
    });
}
