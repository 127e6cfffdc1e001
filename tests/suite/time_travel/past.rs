//! Attribution, versions, views of a moment, diff, blame and log.

use coconut::bson::{Bson, doc};
use coconut::{Error, RevisionKind};

use super::{at, fields};
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    every_write_takes_an_author_a_message_and_metadata,
    a_view_sees_the_documents_of_its_moment,
    links_lead_to_the_same_moment,
    dates_never_run_backwards,
    an_insertion_at_the_front_is_one_change,
    blame_follows_items_that_shift,
    the_log_narrows_by_type_document_time_author_and_operation,
);

const BLOG: &str = "
Author: {name: str, age: int}
Post: {title: str, author: {id: Author}, tags: {list: any}}";

async fn every_write_takes_an_author_a_message_and_metadata(site: Site) -> TestResult {
    let db = site
        .open(BLOG)
        .await?
        .with_author("ann")
        .with_metadata(doc! { "request": 7 });
    let authors = db.collection("Author")?;
    let created = authors
        .create_many((1..=3).map(|id| doc! { "_id": id, "age": id / 3 }))
        .await?;
    let updated = authors
        .update_many(doc! {}, doc! { "$set": { "age": 1 } })
        .author("bob")
        .message("why")
        .await?;
    assert_eq!(db.log().operation(created.operation).await?.len(), 3);
    let revisions = db.log().operation(updated.operation).await?;
    assert_eq!((updated.matched, revisions.len()), (3, 2));
    for revision in revisions {
        assert_eq!(
            (revision.author(), revision.message()),
            (Some("bob"), Some("why"))
        );
        assert_eq!(revision.metadata(), Some(doc! { "request": 7 }));
    }
    let first = authors.history(1, "").first().await?.unwrap();
    assert_eq!((first.author(), first.message()), (Some("ann"), None));
    if site.kind != StoreKind::Standalone {
        let both = db.transaction(|db| async move {
            db.collection("Author")?.delete(1).await?;
            db.collection("Post")?.create(doc! {}).await
        });
        let revisions = db
            .log()
            .operation(both.await?.last_operation().unwrap())
            .await?;
        assert_eq!(
            (revisions.len(), revisions[0].date()),
            (2, revisions[1].date())
        );
    }
    Ok(())
}

async fn a_view_sees_the_documents_of_its_moment(site: Site) -> TestResult {
    let db = site.open(BLOG).await?;
    let on = |second| db.with_date(at(second)).collection("Author");
    on(10)?
        .create_many((1..=3).map(|id| doc! { "_id": id, "age": 10 * id }))
        .await?;
    on(20)?.delete(1).await?;
    on(20)?
        .update_one(doc! { "_id": 2 }, doc! { "$set": { "age": 99 } })
        .await?;
    on(20)?.create(doc! { "_id": 4, "age": 40 }).await?;
    for (second, expected) in [
        (9, vec![]),
        (10, vec![3, 2, 1]),
        (19, vec![3, 2, 1]),
        (20, vec![2, 4, 3]),
    ] {
        let then = db.as_of(at(second)).collection("Author")?;
        let found = then.all().sort(doc! { "age": -1 }).stream().all().await?;
        assert_eq!(
            found
                .iter()
                .map(|one| one.id().as_i32().unwrap())
                .collect::<Vec<_>>(),
            expected
        );
        assert_eq!(then.all().count().await?, expected.len() as u64);
    }
    let then = db.as_of(at(15)).collection("Author")?;
    assert_eq!(
        then.find(doc! { "age": 20 }).one().await?.id(),
        &Bson::Int32(2)
    );
    assert_eq!(
        then.all()
            .sort(doc! { "age": 1 })
            .skip(1)
            .first()
            .await?
            .unwrap()
            .id(),
        &Bson::Int32(2)
    );
    assert_eq!(
        then.all().distinct("age").await?,
        [10, 20, 30].map(Bson::from)
    );
    assert_eq!(then.history(2, "age").all().await?.len(), 1);
    assert_eq!(then.blame(2).await?[1].entry.value(), Some(&20.into()));
    assert!(matches!(then.get(4).await, Err(Error::NotFound { .. })));
    assert!(matches!(then.create(doc! {}).await, Err(Error::Usage(_))));
    assert_eq!(
        then.aggregate([doc! { "$count": "n" }]).all().await?,
        [doc! { "n": 3 }]
    );
    let mut old = then.get(2).await?;
    old["age"] = 1.into();
    assert!(matches!(old.save().await, Err(Error::Usage(_))));
    Ok(())
}

async fn links_lead_to_the_same_moment(site: Site) -> TestResult {
    let db = site.open(BLOG).await?;
    let on = |second, name| db.with_date(at(second)).collection(name);
    on(10, "Author")?
        .create(doc! { "_id": 1, "name": "Old" })
        .await?;
    on(20, "Post")?
        .create(doc! { "_id": 1, "author": 1 })
        .await?;
    on(30, "Author")?
        .update_many(doc! {}, doc! { "$set": { "name": "New" } })
        .await?;
    on(40, "Author")?.delete(1).await?;
    let (posts, then) = (db.collection("Post")?, db.as_of(at(25)).collection("Post")?);
    for post in [
        then.get(1).await?,
        posts.get_at_version(1, 1).await?,
        then.all().one().await?,
    ] {
        assert_eq!(
            post.follow("author")
                .await?
                .unwrap()
                .get::<String>("name")?,
            "Old"
        );
    }
    let populated = then.all().populate("author").one().await?.to_populated()?;
    assert_eq!(populated.get_document("author")?.get_str("name")?, "Old");
    assert!(matches!(
        posts.get_at_version(1, 2).await,
        Err(Error::NoHistory { .. })
    ));
    Ok(())
}

async fn dates_never_run_backwards(site: Site) -> TestResult {
    let db = site.open(BLOG).await?;
    db.with_date(at(20))
        .collection("Author")?
        .create(doc! { "_id": 1 })
        .await?;
    let earlier = db.with_date(at(10)).collection("Author")?;
    assert!(matches!(
        earlier
            .update_many(doc! {}, doc! { "$set": { "age": 1 } })
            .await,
        Err(Error::Refused(_))
    ));
    assert_eq!(fields(&earlier, 1).await?, doc! { "_id": 1 });
    Ok(())
}

async fn an_insertion_at_the_front_is_one_change(site: Site) -> TestResult {
    let db = site.open(BLOG).await?;
    let posts = db.collection("Post")?;
    let mut post = posts
        .create(doc! { "_id": 1, "tags": (0..2000).collect::<Vec<i32>>() })
        .await?;
    post.insert("tags", 0, -1)?;
    post.save().await?;
    let shown = |changes: &[coconut::Change]| -> Vec<_> {
        changes
            .iter()
            .map(|change| {
                (
                    change.path().to_owned(),
                    change.before().cloned(),
                    change.after().cloned(),
                )
            })
            .collect()
    };
    let inserted = [("tags.0".to_owned(), None, Some(Bson::Int32(-1)))];
    assert_eq!(shown(db.log().limit(1).await?[0].changes()), inserted);
    assert_eq!(shown(&posts.diff(1, 1, 2).await?), inserted);
    assert_eq!(
        shown(&posts.diff(1, 2, 1).await?),
        [("tags.0".to_owned(), Some(Bson::Int32(-1)), None)]
    );
    assert_eq!(posts.diff(1, 0, 1).await?.len(), 2);
    assert!(matches!(
        posts.diff(1, 1, 3).await,
        Err(Error::NoHistory { .. })
    ));
    Ok(())
}

async fn blame_follows_items_that_shift(site: Site) -> TestResult {
    let posts = site.open(BLOG).await?.collection("Post")?;
    let mut post = posts
        .create(doc! { "_id": 1, "title": "A", "tags": ["x", "y"] })
        .author("ann")
        .await?;
    post.insert("tags", 0, "w")?;
    post.save().author("bob").await?;
    post.set("tags.2", "z")?;
    post.save().author("cy").await?;
    let blame = posts.blame(1).await?;
    assert_eq!(
        blame
            .iter()
            .map(|leaf| (leaf.path.as_str(), leaf.entry.author().unwrap()))
            .collect::<Vec<_>>(),
        [
            ("_id", "ann"),
            ("title", "ann"),
            ("tags.0", "bob"),
            ("tags.1", "ann"),
            ("tags.2", "cy")
        ]
    );
    Ok(())
}

async fn the_log_narrows_by_type_document_time_author_and_operation(site: Site) -> TestResult {
    let db = site.open(BLOG).await?;
    let on = |second, name| db.with_date(at(second)).collection(name);
    on(1, "Author")?
        .create(doc! { "_id": 1 })
        .author("ann")
        .await?;
    on(2, "Post")?
        .create(doc! { "_id": 1 })
        .author("bob")
        .await?;
    db.flush().await?;
    on(3, "Author")?
        .create(doc! { "_id": 2 })
        .author("bob")
        .await?;
    let deleted = on(4, "Author")?.delete(1).author("ann").await?;
    for (log, expected) in [
        (db.log(), vec![4, 3, 2, 1]),
        (db.log().limit(2), vec![4, 3]),
        (db.log().of_type("Author"), vec![4, 3, 1]),
        (db.log().of_document("Author", 1), vec![4, 1]),
        (db.log().of_document("Author", 1).until(at(3)), vec![1]),
        (db.log().since(at(2)).until(at(3)), vec![3, 2]),
        (db.log().author("bob").of_type("Post"), vec![2]),
        (db.log().operation(deleted.operation), vec![4]),
        (db.as_of(at(2)).log(), vec![2, 1]),
    ] {
        let dates: Vec<_> = log.await?.iter().map(coconut::Revision::date).collect();
        assert_eq!(dates, expected.into_iter().map(at).collect::<Vec<_>>());
    }
    assert_eq!(db.log().await?[0].kind(), RevisionKind::Delete);
    Ok(())
}
