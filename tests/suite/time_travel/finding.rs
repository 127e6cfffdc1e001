//! Finding things in history, and writing on condition of a version.

use coconut::bson::{Document, doc};
use coconut::{Collection, Error, History, Log, Query, RevisionKind};

use super::{assert_sound, at, fields, set};
use crate::support::{Site, TestResult};

const TICKETS: &str = "
Ticket:
  _id: int
  title: str
  owner: {dict: {name: str, desk: int}}
  steps: {list: [{dict: {text: str, done: bool}}], range: all}";

/// The id and version of each revision, newest first.
async fn listed(log: Log) -> coconut::Result<Vec<(i32, u64)>> {
    let revisions = log.await?;
    Ok(revisions
        .iter()
        .map(|revision| (revision.id().as_i32().unwrap(), revision.version()))
        .collect())
}

async fn versions(history: History) -> coconut::Result<Vec<u64>> {
    let entries = history.all().await?;
    Ok(entries.iter().map(|entry| entry.version()).collect())
}

async fn found(query: Query) -> coconut::Result<Vec<Document>> {
    query.await?.iter().map(|each| each.to_document()).collect()
}

async fn deleted_documents_are_found_as_they_last_were(site: Site) -> TestResult {
    let db = site.open(TICKETS).await?;
    let on = |second| db.with_date(at(second)).collection("Ticket");
    let tickets = db.collection("Ticket")?;
    let first = (1..=4).map(|id| doc! { "_id": id, "title": "new" });
    on(10)?.create_many(first).await?;
    set(&on(20)?, 1, doc! { "title": "last" }).await?;
    on(30)?.delete_many(doc! { "_id": { "$lte": 3 } }).await?;
    on(40)?.restore(3).await?;

    let deleted = tickets.all().deleted().sort(doc! { "_id": 1 });
    let expected = [
        doc! { "_id": 1, "title": "last" },
        doc! { "_id": 2, "title": "new" },
    ];
    assert_eq!(found(deleted.clone()).await?, expected);
    assert_eq!(
        found(deleted.clone().eq("title", "new")).await?,
        expected[1..]
    );
    assert_eq!(found(deleted.clone().eq("_id", 1)).await?, expected[..1]);
    assert_eq!(
        found(deleted.clone().exclude(["title"]).skip(1)).await?,
        [doc! { "_id": 2 }]
    );
    assert_eq!(
        deleted.clone().distinct("title").await?,
        ["last".into(), "new".into()]
    );

    for (second, count) in [(25, 0), (35, 3), (45, 2)] {
        let then = db.as_of(at(second)).collection("Ticket")?;
        assert_eq!(then.all().deleted().count().await?, count);
    }

    let change = doc! { "$set": { "title": "x" } };
    assert!(matches!(
        deleted.clone().update(change).await,
        Err(Error::Usage(_))
    ));
    assert!(matches!(
        deleted.clone().delete().await,
        Err(Error::Usage(_))
    ));
    let mut gone = deleted.first().await?.unwrap();
    assert_eq!(versions(gone.history("")).await?, [3, 2, 1]);
    gone.set("title", "x")?;
    assert!(gone.save().await.is_err());
    tickets.restore(1).if_version(gone.version()).await?;

    #[cfg(feature = "mongodb")]
    if site.kind != crate::support::StoreKind::Embedded {
        db.flush().await?;
        let theirs = site.driver().await.collection::<Document>("Ticket");
        theirs.delete_one(doc! { "_id": 4 }).await?;
        theirs.insert_one(doc! { "_id": 5 }).await?;
        let expected = [
            doc! { "_id": 2, "title": "new" },
            doc! { "_id": 4, "title": "new" },
        ];
        assert_eq!(found(tickets.all().deleted()).await?, expected);
    }
    Ok(())
}

async fn a_deleted_document_shows_nothing_that_was_erased(site: Site) -> TestResult {
    let schemas = "User: {_id: int, name: str, mail: str, hash: {str: any, history: masked}}";
    let users = site.open(schemas).await?.collection("User")?;
    let user = |id| doc! { "_id": id, "name": "Ann", "mail": "a@example.test", "hash": "x" };
    users.create_many((1..=3).map(user)).await?;
    users.delete_many(doc! {}).await?;

    users.redact(1, "mail").await?;
    users.prune().id(2).keep(1).await?;
    users.purge(3).await?;

    let deleted = users.all().deleted().sort(doc! { "_id": 1 });
    assert_eq!(
        found(deleted).await?,
        [doc! { "_id": 1, "name": "Ann" }, doc! { "_id": 2 }]
    );
    Ok(())
}

async fn the_log_is_narrowed_by_kind_and_metadata(site: Site) -> TestResult {
    let db = site.open(TICKETS).await?;
    let tickets = db.collection("Ticket")?;
    let from_web = doc! { "request": { "source": "web", "number": 7 } };
    tickets.create(doc! { "_id": 1 }).metadata(from_web).await?;
    tickets.create(doc! { "_id": 2 }).await?;
    let from_job = doc! { "request": { "source": "job", "number": 9 } };
    tickets.delete(1).metadata(from_job).await?;
    tickets.restore(1).await?;

    let deletions = db.log().kind(RevisionKind::Delete);
    assert_eq!(listed(deletions.clone()).await?, [(1, 2)]);
    let either = deletions.kind("restore".parse()?);
    assert_eq!(listed(either).await?, [(1, 3), (1, 2)]);
    let creations = db.log().kind(RevisionKind::Create).limit(1);
    assert_eq!(listed(creations).await?, [(2, 1)]);

    let numbered = db.log().metadata(doc! { "request.number": { "$gt": 5 } });
    assert_eq!(listed(numbered.clone()).await?, [(1, 2), (1, 1)]);
    let both = numbered.metadata(doc! { "request.source": "web" });
    assert_eq!(listed(both).await?, [(1, 1)]);
    let without = db.log().metadata(doc! { "request": { "$exists": false } });
    assert_eq!(listed(without).await?, [(1, 3), (2, 1)]);

    let nonsense = db.log().metadata(doc! { "a": { "$nonsense": 1 } }).await;
    assert!(matches!(nonsense, Err(Error::Usage(_))), "{nonsense:?}");
    let unknown = "removed".parse::<RevisionKind>().unwrap_err().to_string();
    assert!(unknown.contains("delete"), "{unknown}");
    Ok(db.close().await?)
}

async fn the_log_is_narrowed_by_path(site: Site) -> TestResult {
    let db = site.open(TICKETS).await?;
    let tickets = db.collection("Ticket")?;
    let steps = [doc! { "text": "a" }, doc! { "text": "b" }];
    let first = doc! { "_id": 1, "owner": { "name": "Ann" }, "steps": steps.to_vec() };
    tickets.create(first).await?;
    set(&tickets, 1, doc! { "owner.desk": 4 }).await?;
    set(&tickets, 1, doc! { "steps.1.done": true }).await?;
    set(&tickets, 1, doc! { "title": "Lamp" }).await?;
    tickets.create(doc! { "_id": 2, "title": "Door" }).await?;
    tickets.delete(1).await?;

    for (path, expected) in [
        ("title", vec![(1, 5), (2, 1), (1, 4)]),
        ("owner", vec![(1, 5), (1, 2), (1, 1)]),
        ("owner.desk", vec![(1, 5), (1, 2)]),
        ("owner.name", vec![(1, 5), (1, 1)]),
        ("steps.done", vec![(1, 5), (1, 3)]),
        ("steps.1", vec![(1, 5), (1, 3), (1, 1)]),
        ("steps.0.done", vec![]),
    ] {
        assert_eq!(listed(db.log().path(path)).await?, expected, "{path}");
    }
    let of_one = db.log().of_document("Ticket", 1).path("title").limit(1);
    assert_eq!(listed(of_one).await?, [(1, 5)]);
    Ok(db.close().await?)
}

async fn the_log_of_a_path_goes_on_across_a_rename(site: Site) -> TestResult {
    let old = site.open("P: {_id: int, mail: str, age: int}").await?;
    let people = old.collection("P")?;
    people.create(doc! { "_id": 1, "age": 3 }).await?;
    set(&people, 1, doc! { "mail": "a" }).await?;
    set(&people, 1, doc! { "age": 4 }).await?;
    old.close().await?;

    let renamed = "
P:
  dict: {_id: int, email: str, age: int}
  version: 2
  migrations: {2: [{rename: {mail: email}}]}";
    let db = site.open(renamed).await?;
    set(&db.collection("P")?, 1, doc! { "email": "b" }).await?;
    let updates = db.log().path("email").kind(RevisionKind::Update);
    assert_eq!(listed(updates).await?, [(1, 5), (1, 2)]);
    Ok(db.close().await?)
}

async fn history_is_read_a_page_at_a_time(site: Site) -> TestResult {
    let db = site.open(TICKETS).await?;
    let on_day = |day| db.with_date(at(day)).collection("Ticket");
    on_day(1)?.create(doc! { "_id": 1, "title": "a" }).await?;
    set(&on_day(2)?, 1, doc! { "title": "b" }).await?;
    set(&on_day(3)?, 1, doc! { "owner.desk": 1 }).await?;
    set(&on_day(4)?, 1, doc! { "title": "c" }).await?;
    set(&on_day(5)?, 1, doc! { "title": "d" }).await?;

    let tickets = db.collection("Ticket")?;
    let titles = || tickets.history(1, "title");
    assert_eq!(versions(titles().limit(2)).await?, [5, 4]);
    assert_eq!(versions(titles().from_version(3).limit(2)).await?, [2, 1]);
    assert_eq!(versions(titles().from_version(99)).await?, [5, 4, 2, 1]);
    assert_eq!(versions(titles().limit(0)).await?, [0; 0]);
    let forwards = titles().from_version(3).oldest_first();
    assert_eq!(versions(forwards).await?, [4, 5]);

    // Neither a view nor an earlier version shows what came after it.
    let then = db.as_of(at(2)).collection("Ticket")?;
    let in_view = then.history(1, "title").from_version(5);
    assert_eq!(versions(in_view).await?, [2, 1]);
    let earlier = tickets.get_at_version(1, 4).await?;
    let of_earlier = earlier.history("title").from_version(5).limit(1);
    assert_eq!(versions(of_earlier).await?, [4]);
    Ok(db.close().await?)
}

#[track_caller]
fn assert_conflict<T: std::fmt::Debug>(outcome: coconut::Result<T>, expected: u64) {
    assert!(
        matches!(outcome, Err(Error::Conflict { version, .. }) if version == expected),
        "{outcome:?}"
    );
}

async fn retitle(tickets: &Collection, version: u64) -> coconut::Result<coconut::Document> {
    let change = tickets.modify(1, |ticket| ticket.set("title", "mine"));
    change.if_version(version).await
}

async fn a_write_can_ask_for_a_version(site: Site) -> TestResult {
    let db = site.open(TICKETS).await?;
    let tickets = db.collection("Ticket")?;
    tickets.create(doc! { "_id": 1, "title": "a" }).await?;
    set(&tickets, 1, doc! { "title": "b" }).await?;
    let update =
        |id: i32| tickets.update_one(doc! { "_id": id }, doc! { "$set": { "title": "c" } });

    assert_conflict(retitle(&tickets, 1).await, 1);
    assert_conflict(update(1).if_version(1).await, 1);
    assert_conflict(tickets.delete(1).if_version(3).await, 3);
    assert_conflict(tickets.delete_many(Document::new()).if_version(1).await, 1);
    assert_conflict(tickets.get(1).await?.delete().if_version(1).await, 1);
    assert_conflict(tickets.revert(1, 1).if_version(1).await, 1);
    assert_eq!(update(2).upsert().if_version(1).await?.written, 0);
    assert_eq!(tickets.get(1).await?.version(), 2);

    assert_eq!(retitle(&tickets, 2).await?.version(), 3);
    update(1).if_version(3).await?;
    tickets.revert(1, 1).if_version(4).await?;
    tickets.delete(1).if_version(5).await?;
    assert_conflict(tickets.restore(1).if_version(5).await, 5);
    tickets.restore(1).if_version(6).await?;
    assert_eq!(fields(&tickets, 1).await?, doc! { "_id": 1, "title": "a" });
    assert_sound(&db).await?;
    Ok(db.close().await?)
}

async fn of_rivals_who_saw_one_version_one_writes(site: Site) -> TestResult {
    let db = site.open(TICKETS).await?;
    let tickets = db.collection("Ticket")?;
    tickets.create(doc! { "_id": 1 }).await?;

    let mut rivals = tokio::task::JoinSet::new();
    for desk in 0..8 {
        let claim = tickets.modify(1, move |ticket| ticket.set("owner.desk", desk));
        rivals.spawn(claim.if_version(1).into_future());
    }
    let outcomes = rivals.join_all().await;
    let (won, lost): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);

    assert_eq!(won.len(), 1);
    for outcome in lost {
        assert_conflict(outcome, 1);
    }
    assert_eq!(tickets.get(1).await?.version(), 2);
    Ok(db.close().await?)
}

on_every_store!(
    deleted_documents_are_found_as_they_last_were,
    a_deleted_document_shows_nothing_that_was_erased,
    the_log_is_narrowed_by_kind_and_metadata,
    the_log_is_narrowed_by_path,
    the_log_of_a_path_goes_on_across_a_rename,
    history_is_read_a_page_at_a_time,
    a_write_can_ask_for_a_version,
    of_rivals_who_saw_one_version_one_writes,
);
