//! Following references, either way.

use coconut::bson::doc;
use coconut::{Database, Document, Error};

use super::assert_fails;
use crate::support::{Site, TestResult};

on_every_store!(
    populate_keeps_order_and_repeats,
    referrers_are_found_at_any_depth,
    loaded_targets_are_saved_with_their_owner,
);

const SCHEMAS: &str = "
Author: {name: str}
Post:
  readers: {list: [{id: Author}], range: all}
  notes: {list: [{dict: {by: {id: Author, stored_as: b}}}], range: all}
  subject: {id: any}
";

async fn library(site: &Site) -> TestResult<Database> {
    let db = site.open(SCHEMAS).await?;
    let authors = db.collection("Author")?;
    authors
        .create_many(
            (1..)
                .zip(["a", "b", "c"])
                .map(|(id, name)| doc! { "_id": id, "name": name }),
        )
        .await?;
    let subject = authors.get(2).await?.link()?;
    db.collection("Post")?
        .create_many([
            doc! { "_id": 1, "readers": [3, 1, 3], "notes": [{ "by": 2 }, {}, { "by": 1 }] },
            doc! { "_id": 2, "subject": subject },
        ])
        .await?;
    Ok(db)
}

fn names<'a>(post: &'a Document, path: &str) -> Vec<Option<&'a str>> {
    post.targets(path)
        .unwrap()
        .into_iter()
        .map(|author| author?["name"].as_str())
        .collect()
}

async fn populate_keeps_order_and_repeats(site: Site) -> TestResult {
    let db = library(&site).await?;
    let posts = db.collection("Post")?;
    db.collection("Author")?.delete(1).await?;
    let found = posts
        .all()
        .sort(doc! { "_id": 1 })
        .populate("readers")
        .populate("notes.by")
        .populate("subject")
        .await?;
    assert_eq!(names(&found[0], "readers"), [Some("c"), None, Some("c")]);
    assert_eq!(names(&found[0], "notes.by"), [Some("b"), None]);
    assert_eq!(names(&found[1], "subject"), [Some("b")]);
    assert_fails!(
        posts.all().populate("raeders").await,
        Error::Usage(_),
        "`readers`"
    );
    Ok(())
}

async fn referrers_are_found_at_any_depth(site: Site) -> TestResult {
    let authors = library(&site).await?.collection("Author")?;
    for (id, count) in [(1, 1), (2, 2), (3, 1)] {
        assert_eq!(authors.get(id).await?.referrers().await?.len(), count);
    }
    Ok(())
}

async fn loaded_targets_are_saved_with_their_owner(site: Site) -> TestResult {
    let db = library(&site).await?;
    let mut post = db
        .collection("Post")?
        .all()
        .eq("_id", 2)
        .populate("subject")
        .one()
        .await?;
    post.target_mut("subject")?.unwrap().set("name", "bee")?;
    post.set("readers", vec![1])?;
    post.save().include_targets().await?;
    assert_eq!(
        post.follow("subject").await?.unwrap()["name"].as_str(),
        Some("bee")
    );
    assert_eq!(
        super::revisions_in(&db, post.last_operation().unwrap()).await?,
        2
    );
    Ok(())
}
