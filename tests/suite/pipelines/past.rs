//! A report on a view of the past gives what it gave then.

use coconut::bson::{DateTime, doc};
use coconut::{Database, Error};

use super::{assert_gives, failure, many, one};
use crate::support::{Site, TestResult};

on_every_store!(
    a_report_runs_again_as_it_stood,
    now_is_the_moment_of_the_view,
    a_child_type_sees_only_its_own,
    what_has_no_past_is_refused,
    a_report_may_use_the_old_names_or_the_new,
    what_history_does_not_hold_cannot_be_counted,
);

const SCHEMAS: &str = "
Client: {_id: int, name: {str: any, stored_as: n}, parent: int}
Order: {_id: int, client: {int: any, index: true}, total: int}";

const REPORTS: &[&str] = &[
    "[{$sort: {_id: 1}}]",
    "[{$match: {total: {$gte: 20}, $expr: {$lt: ['$client', 3]}}}, {$count: 'n'}]",
    "[{$lookup: {from: 'Client', localField: 'client', foreignField: '_id', as: 'c'}}, {$sort: {_id: 1}}]",
    "[{$lookup: {from: 'Client', let: {c: '$client'}, pipeline: [{$match: {$expr: {$lte: ['$_id', '$$c']}}}, {$sort: {n: 1}}], as: 'c'}}, {$sort: {_id: 1}}]",
    "[{$graphLookup: {from: 'Client', startWith: '$client', connectFromField: 'parent', connectToField: '_id', as: 'c'}}, {$project: {c: {$sortArray: {input: '$c.n', sortBy: 1}}}}, {$sort: {_id: 1}}]",
    "[{$unionWith: 'Client'}, {$facet: {n: [{$count: 'n'}], sum: [{$group: {_id: null, sum: {$sum: '$total'}}}]}}]",
];

fn at(second: i64) -> DateTime {
    DateTime::from_millis(second * 1000)
}

async fn filled(site: &Site) -> TestResult<Database> {
    let db = site.open(SCHEMAS).await?;
    let early = db.with_date(at(10));
    let clients =
        "[{_id: 1, name: 'a'}, {_id: 2, name: 'b', parent: 1}, {_id: 3, name: 'c', parent: 2}]";
    let orders = "[{_id: 1, client: 1, total: 10}, {_id: 2, client: 2, total: 20}, {_id: 3, client: 3, total: 30}]";
    early
        .collection("Client")?
        .create_many(many(clients))
        .await?;
    early.collection("Order")?.create_many(many(orders)).await?;
    Ok(db)
}

async fn reports(db: &Database) -> TestResult<Vec<Vec<coconut::bson::Document>>> {
    let mut results = Vec::new();
    for report in REPORTS {
        results.push(
            db.collection("Order")?
                .aggregate(many(report))
                .all()
                .await?,
        );
    }
    Ok(results)
}

async fn a_report_runs_again_as_it_stood(site: Site) -> TestResult {
    let db = filled(&site).await?;
    let before = reports(&db).await?;

    let clients = db.with_date(at(20)).collection("Client")?;
    let orders = db.with_date(at(20)).collection("Order")?;
    clients.delete(1).await?;
    clients
        .update_many(doc! {}, one("{$set: {name: 'z'}}"))
        .await?;
    orders.delete(2).await?;
    orders
        .update_many(doc! {}, one("{$inc: {total: 1}}"))
        .await?;
    orders.create(one("{_id: 4, client: 3, total: 5}")).await?;
    let after = reports(&db).await?;
    assert!(before.iter().zip(&after).all(|(old, new)| old != new));

    assert_eq!(reports(&db.as_of(at(15))).await?, before);
    assert_eq!(reports(&db.as_of(at(20))).await?, after);
    assert_gives(&db.as_of(at(5)).collection("Order")?, "[]", "[]").await
}

async fn now_is_the_moment_of_the_view(site: Site) -> TestResult {
    let db = filled(&site).await?;
    let orders = db.as_of(at(15)).collection("Order")?;
    let pipeline = "[{$limit: 1}, {$replaceWith: {now: {$toLong: '$$NOW'}}}]";
    assert_gives(&orders, pipeline, "[{now: NumberLong(15000)}]").await?;

    let filter = one("{$expr: {$gt: ['$total', {$second: '$$NOW'}]}}");
    assert_eq!(orders.find(filter).count().await?, 2);
    Ok(())
}

async fn a_child_type_sees_only_its_own(site: Site) -> TestResult {
    let yaml = "Animal: {_id: int}\nDog: {dict: {}, extends: Animal}";
    let db = site.open(yaml).await?;
    let early = db.with_date(at(10));
    early
        .collection("Animal")?
        .create(doc! { "_id": 1 })
        .await?;
    early.collection("Dog")?.create(doc! { "_id": 2 }).await?;
    db.collection("Dog")?.delete(2).await?;

    let dogs = db.as_of(at(10)).collection("Dog")?;
    let pipeline = "[{$lookup: {from: 'Animal', pipeline: [], as: 'all'}}, {$project: {all: {$size: '$all'}}}]";
    assert_gives(&dogs, pipeline, "[{_id: 2, all: 2}]").await
}

async fn what_has_no_past_is_refused(site: Site) -> TestResult {
    let db = filled(&site).await?;
    let orders = db.as_of(at(15)).collection("Order")?;
    let run = async |pipeline| orders.aggregate(many(pipeline)).all().await;

    let stranger = run("[{$unionWith: 'Elsewhere'}]").await;
    assert!(matches!(failure(stranger, "Elsewhere"), Error::Usage(_)));
    let search = run("[{$match: {$text: {$search: 'a'}}}]").await;
    assert!(matches!(failure(search, "$text"), Error::Unsupported(_)));

    // A joined document whose past is pruned must not pass for one that was not there.
    let clients = db.with_date(at(20)).collection("Client")?;
    clients
        .update_many(doc! {}, one("{$set: {name: 'z'}}"))
        .await?;
    clients.prune().before(at(30)).await?;
    let outcome = run(REPORTS[2]).await;
    assert!(matches!(
        failure(outcome, "Client"),
        Error::NoHistory { .. }
    ));
    Ok(())
}

async fn a_report_may_use_the_old_names_or_the_new(site: Site) -> TestResult {
    filled(&site).await?.close().await?;
    // `parent` is now a name of the past for orders, and still one of today for clients.
    let yaml = "
Client: {_id: int, name: {str: any, stored_as: n}, parent: int}
Order:
  dict: {_id: int, client: {int: any, index: true}, sum: int}
  version: 2
  migrations: {2: [{rename: {total: sum}}, {unset: [parent]}]}";
    let db = site.open(yaml).await?;
    let orders = db.as_of(at(15)).collection("Order")?;

    for field in ["total", "sum"] {
        let report = format!(
            "[{{$lookup: {{from: 'Client', localField: 'client', foreignField: '_id', as: 'c'}}}},
              {{$match: {{'c.parent': {{$gte: 1}}}}}},
              {{$group: {{_id: null, total: {{$sum: '${field}'}}}}}}, {{$sort: {{total: 1}}}}]"
        );
        assert_gives(&orders, &report, "[{_id: null, total: 50}]").await?;
    }
    let untouched = "[{_id: 1, client: 1, total: 10}]";
    assert_gives(&orders, "[{$match: {client: 1}}]", untouched).await
}

async fn what_history_does_not_hold_cannot_be_counted(site: Site) -> TestResult {
    let yaml = "
User:
  _id: int
  visits: {int: any, history: false}
  keys: {list: [{dict: {kind: str, secret: {str: any, history: masked}}}], range: all}
Post: {_id: int, user: int}";
    let db = site.open(yaml).await?;
    let early = db.with_date(at(10));
    let user = one("{_id: 1, visits: 3, keys: [{kind: 'ssh', secret: 's'}]}");
    early.collection("User")?.create(user).await?;
    early
        .collection("Post")?
        .create(one("{_id: 1, user: 1}"))
        .await?;
    db.collection("User")?.delete(1).await?;
    let users = db.as_of(at(15)).collection("User")?;
    let posts = db.as_of(at(15)).collection("Post")?;

    let join = "{$lookup: {from: 'User', localField: 'user', foreignField: '_id', as: 'u'}}";
    for (collection, pipeline) in [
        (
            &users,
            "{$group: {_id: null, n: {$sum: '$visits'}}}".to_owned(),
        ),
        (
            &users,
            "{$unwind: '$keys'}, {$sortByCount: '$keys.secret'}".to_owned(),
        ),
        (
            &users,
            "{$project: {n: {$map: {input: '$keys', in: '$$this.secret'}}}}".to_owned(),
        ),
        (
            &users,
            "{$match: {$jsonSchema: {required: ['visits']}}}".to_owned(),
        ),
        (
            &posts,
            format!("{join}, {{$project: {{n: {{$sum: '$u.visits'}}}}}}"),
        ),
        (
            &posts,
            format!("{join}, {{$replaceWith: {{$first: '$u'}}}}, {{$sort: {{visits: 1}}}}"),
        ),
    ] {
        let outcome = collection
            .aggregate(many(&format!("[{pipeline}]")))
            .all()
            .await;
        assert!(matches!(
            failure(outcome, "history does not hold"),
            Error::NoHistory { .. }
        ));
    }
    for query in [
        users.all().project(one("{n: {$add: ['$visits', 1]}}")),
        users.find(one("{$jsonSchema: {required: ['visits']}}")),
    ] {
        failure(query.await, "history does not hold");
    }

    let kinds = format!(
        "[{join}, {{$unwind: '$u'}}, {{$unwind: '$u.keys'}}, {{$sortByCount: '$u.keys.kind'}}]"
    );
    assert_gives(&posts, &kinds, "[{_id: 'ssh', count: 1}]").await
}
