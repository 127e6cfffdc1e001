//! Updates by pipeline take the path of every other write.

use coconut::bson::{DateTime, doc};
use coconut::{Collection, Database, Error};

use super::{failure, many, one};
use crate::support::{Site, TestResult};

on_every_store!(
    each_change_is_revised_and_can_be_undone,
    a_result_is_converted_and_validated,
    a_misspelt_path_erases_nothing,
    what_cannot_be_computed_names_its_document,
    an_upsert_starts_from_the_filter,
    rivals_lose_no_increment,
    now_is_when_the_update_runs,
    bits_are_set_and_cleared,
);

const SCHEMAS: &str = "
Line:
  _id: int
  price: {int: any, stored_as: p}
  count: int
  total: {int: any, max: 100}
  at: datetime";

async fn lines(site: &Site) -> TestResult<(Database, Collection)> {
    let db = site.open(SCHEMAS).await?;
    let lines = db.collection("Line")?;
    let rows = "[{_id: 1, price: 3, count: 4}, {_id: 2, price: 5, count: 0, total: 0}]";
    lines.create_many(many(rows)).await?;
    Ok((db, lines))
}

async fn assert_untouched(lines: &Collection) -> TestResult {
    for line in lines.all().await? {
        assert_eq!(line.version(), 1);
    }
    Ok(())
}

async fn each_change_is_revised_and_can_be_undone(site: Site) -> TestResult {
    let (db, lines) = lines(&site).await?;
    let stages = many(
        "[{$set: {scratch: {$multiply: ['$price', '$count']}}}, {$set: {total: '$scratch'}}, {$unset: 'scratch'}]",
    );
    let done = lines.all().update_by_pipeline(stages).author("ann").await?;
    assert_eq!((done.matched, done.written), (2, 1));
    assert_eq!(
        lines.get(1).await?.to_document()?,
        one("{_id: 1, price: 3, count: 4, total: 12}")
    );
    let revisions = db.log().operation(done.operation).await?;
    assert_eq!((revisions.len(), revisions[0].author()), (1, Some("ann")));

    db.undo(done.operation).await?;
    assert_eq!(lines.find(doc! { "total": 12 }).count().await?, 0);
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}

async fn a_result_is_converted_and_validated(site: Site) -> TestResult {
    let (_db, lines) = lines(&site).await?;
    for (stages, text) in [
        ("[{$set: {total: {$add: ['$price', 100]}}}]", "total"),
        (
            "[{$set: {count: {$toString: '$$ROOT.price'}, other: 1}}]",
            "other",
        ),
        ("[{$replaceWith: {__head__: 1}}]", "__head__"),
    ] {
        let outcome = lines.all().update_by_pipeline(many(stages)).await;
        assert!(matches!(failure(outcome, text), Error::Invalid { .. }));
    }
    assert_untouched(&lines).await?;

    let stages = many("[{$set: {at: {$concat: ['2020-01-0', {$toString: '$price'}]}}}]");
    lines.all().update_by_pipeline(stages).await?;
    let third = one("{at: ISODate('2020-01-03T00:00:00Z')}");
    assert_eq!(lines.find(third).distinct("_id").await?, [1.into()]);
    Ok(())
}

async fn a_misspelt_path_erases_nothing(site: Site) -> TestResult {
    let (_db, lines) = lines(&site).await?;
    for (stages, text) in [
        ("[{$set: {count: '$cuont'}}]", "cuont"),
        ("[{$set: {count: {$ifNull: ['$$ROOT.cuont', 0]}}}]", "cuont"),
        ("[{$project: {price: 1, cuont: 1}}]", "cuont"),
        ("[{$unset: ['total', 'cuont']}]", "cuont"),
        ("[{$replaceWith: {count: '$cuont'}}]", "cuont"),
        // An update takes field names, and not stored keys.
        ("[{$set: {count: '$p'}}]", "`p`"),
        ("[{$match: {count: 4}}]", "$match"),
    ] {
        let outcome = lines.all().update_by_pipeline(many(stages)).await;
        assert!(matches!(failure(outcome, text), Error::Usage(_)));
    }
    assert_untouched(&lines).await
}

async fn what_cannot_be_computed_names_its_document(site: Site) -> TestResult {
    let (_db, lines) = lines(&site).await?;
    let second = lines.find(doc! { "_id": 2 });
    for (stages, text) in [
        ("[{$set: {total: {$mod: ['$price', '$count']}}}]", "by zero"),
        ("[{$set: {_id: 3}}]", "`_id`"),
    ] {
        let outcome = second.clone().update_by_pipeline(many(stages)).await;
        assert!(matches!(failure(outcome, text), Error::Refused(why) if why.contains("Line 2")));
    }
    assert_untouched(&lines).await
}

async fn an_upsert_starts_from_the_filter(site: Site) -> TestResult {
    let (_db, lines) = lines(&site).await?;
    let stages = many("[{$set: {count: {$add: [{$ifNull: ['$count', 0]}, '$price', '$$more']}}}]");
    for _ in 0..2 {
        let query = lines.find(doc! { "_id": 7, "price": 2 });
        let query = query.let_vars(doc! { "more": 1 });
        query.update_by_pipeline(stages.clone()).upsert().await?;
    }
    assert_eq!(
        lines.get(7).await?.to_document()?,
        one("{_id: 7, price: 2, count: 6}")
    );
    Ok(())
}

async fn rivals_lose_no_increment(site: Site) -> TestResult {
    let (_db, lines) = lines(&site).await?;
    let stages = many("[{$set: {count: {$add: ['$count', 1]}}}]");
    let mut rivals = tokio::task::JoinSet::new();
    for _ in 0..8 {
        // The condition is tested anew on each try, so only five get through.
        let query = lines.find(one("{_id: 2, $expr: {$lt: ['$count', 5]}}"));
        let stages = stages.clone();
        rivals.spawn(async move { query.update_by_pipeline(stages).await });
    }
    for outcome in rivals.join_all().await {
        outcome?;
    }

    let line = lines.get(2).await?;
    assert_eq!((line.version(), &line["count"]), (6, &5.into()));
    Ok(())
}

async fn now_is_when_the_update_runs(site: Site) -> TestResult {
    let (_db, lines) = lines(&site).await?;
    let kept = lines.all();
    tokio::time::sleep(std::time::Duration::from_millis(2)).await;

    let start = DateTime::now();
    kept.update_by_pipeline(many("[{$set: {at: '$$NOW'}}]"))
        .await?;
    let times = lines.all().distinct("at").await?;
    assert!(matches!(&times[..], [time] if time.as_datetime() >= Some(&start)));
    Ok(())
}

async fn bits_are_set_and_cleared(site: Site) -> TestResult {
    let (_db, lines) = lines(&site).await?;
    let update = one("{$bit: {price: {and: 1, or: 8}, total: {xor: 2}}}");
    lines.update_one(doc! { "_id": 1 }, update).await?;
    assert_eq!(
        lines.get(1).await?.to_document()?,
        one("{_id: 1, price: 9, count: 4, total: 2}")
    );
    Ok(())
}
