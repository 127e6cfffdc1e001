//! `auto: created` and `auto: updated`.

use coconut::bson::{DateTime, doc};
use coconut::codec::{ReadOptions, Reader};
use coconut::{Collection, Hooks};

use super::create;
use crate::support::history::{assert_sound, at, set};
use crate::support::{Site, TestResult};

on_every_store!(
    stamps_bear_the_date_of_their_revision,
    a_stamp_makes_no_change_by_itself,
    a_stamp_never_blocks_an_undo,
    what_comes_back_keeps_its_creation_and_is_updated,
);

const TASKS: &str = "
T:
  _id: int
  state: str
  title: str
  seen: {int: any, history: false}
  created_at: {datetime: any, auto: created, required: true}
  updated_at: {datetime: any, auto: updated}";

async fn stamps(tasks: &Collection, id: i32) -> coconut::Result<[DateTime; 2]> {
    let task = tasks.get(id).await?;
    Ok([task.get("created_at")?, task.get("updated_at")?])
}

async fn stamps_bear_the_date_of_their_revision(site: Site) -> TestResult {
    let db = site.open(TASKS).await?;
    let tasks = db.collection("T")?;
    create(&db.with_date(at(10)).collection("T")?, doc! { "_id": 1 }).await?;
    assert_eq!(stamps(&tasks, 1).await?, [at(10); 2]);

    set(&tasks, 1, doc! { "state": "open", "created_at": at(99) }).await?;
    let date = db.log().await?[0].date();
    assert_eq!(stamps(&tasks, 1).await?, [at(10), date]);

    // Old data brings its own.
    create(
        &tasks,
        doc! { "_id": 2, "created_at": at(1), "updated_at": at(2) },
    )
    .await?;
    assert_eq!(stamps(&tasks, 2).await?, [at(1), at(2)]);
    assert_sound(&db).await
}

async fn a_stamp_makes_no_change_by_itself(site: Site) -> TestResult {
    let db = site.open(TASKS).await?;
    let tasks = db.collection("T")?;
    create(
        &db.with_date(at(10)).collection("T")?,
        doc! { "_id": 1, "state": "open" },
    )
    .await?;

    let same = doc! { "$set": { "state": "open" }, "$currentDate": { "updated_at": true } };
    assert_eq!(tasks.update_many(doc! {}, same).await?.written, 0);
    let record = std::io::Cursor::new(r#"{"_id": 1, "state": "open"}"#);
    assert_eq!(
        tasks
            .import(Reader::new(record, ReadOptions::new())?)
            .await?
            .unchanged,
        1
    );
    set(&tasks, 1, doc! { "seen": 1 }).await?;

    assert_eq!(tasks.get(1).await?.version(), 1);
    assert_eq!(stamps(&tasks, 1).await?, [at(10); 2]);
    Ok(())
}

async fn a_stamp_never_blocks_an_undo(site: Site) -> TestResult {
    let stamping = Hooks::new().before_save(|task| {
        task.insert("updated_at", DateTime::now());
        Ok(())
    });
    let db = site.open(TASKS).await?.with_hooks("T", stamping)?;
    let on = |second| db.with_date(at(second)).collection("T");
    create(&on(10)?, doc! { "_id": 1, "state": "open", "title": "a" }).await?;
    let closing = set(&on(20)?, 1, doc! { "state": "closed" }).await?;
    let retitle = doc! { "$set": { "title": "b" }, "$currentDate": { "updated_at": true } };
    on(30)?.update_one(doc! {}, retitle).await?;

    db.with_date(at(40)).undo(closing).await?;
    let tasks = db.collection("T")?;
    let task = tasks.get(1).await?;
    assert_eq!(
        [task.get::<String>("state")?, task.get("title")?],
        ["open", "b"]
    );
    assert_eq!(stamps(&tasks, 1).await?, [at(10), at(40)]);
    assert_sound(&db).await
}

async fn what_comes_back_keeps_its_creation_and_is_updated(site: Site) -> TestResult {
    let db = site.open(TASKS).await?;
    let tasks = db.collection("T")?;
    let on = |second| db.with_date(at(second)).collection("T");
    create(&on(10)?, doc! { "_id": 1, "state": "open" }).await?;
    set(&on(20)?, 1, doc! { "state": "closed" }).await?;

    on(30)?.revert(1, 1).await?;
    assert_eq!(stamps(&tasks, 1).await?, [at(10), at(30)]);
    assert_eq!(on(40)?.revert(1, 1).await?.version(), 3);

    on(50)?.delete(1).await?;
    on(60)?.restore(1).await?;
    assert_eq!(stamps(&tasks, 1).await?, [at(10), at(60)]);
    assert_sound(&db).await
}
