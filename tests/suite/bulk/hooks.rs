//! A program's own code around saves and deletes.

use std::sync::{Arc, Mutex};

use coconut::bson::doc;
use coconut::{Document, Error, Hooks};

use super::assert_fails;
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    before_hooks_change_or_stop_a_write,
    after_hooks_see_each_stored_write
);

const SCHEMAS: &str =
    "Page: {title: str, slug: {str: any, max_length: 5}, parent: {id: Page, on_delete: cascade}}";

async fn before_hooks_change_or_stop_a_write(site: Site) -> TestResult {
    let hooks = Hooks::new()
        .before_save(|page| {
            page.insert(
                "slug",
                page.get_str("title").unwrap_or_default().to_lowercase(),
            );
            Ok(())
        })
        .before_delete(|page| match page["slug"].as_str() {
            Some("home") => Err(Error::Refused("the home page stays".into())),
            _ => Ok(()),
        });
    let pages = site
        .open(SCHEMAS)
        .await?
        .with_hooks("Page", hooks)?
        .collection("Page")?;
    assert_eq!(
        pages.create(doc! { "_id": 1, "title": "Top" }).await?["slug"].as_str(),
        Some("top")
    );
    assert_fails!(
        pages.create(doc! { "title": "Too long" }).await,
        Error::Invalid { .. },
        "slug"
    );
    pages.create(doc! { "_id": 2, "parent": 1 }).await?;
    pages
        .update_one(doc! { "_id": 2 }, doc! { "$set": { "title": "Home" } })
        .await?;
    assert_fails!(pages.delete(1).await, Error::Refused(_), "home page");
    assert_eq!(pages.all().count().await?, 2);
    Ok(())
}

async fn after_hooks_see_each_stored_write(site: Site) -> TestResult {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let note = |event: &'static str| {
        let seen = seen.clone();
        move |page: &Document| seen.lock().unwrap().push(format!("{event} {}", page.id()))
    };
    let hooks = Hooks::new()
        .after_save(note("saved"))
        .after_delete(note("deleted"));
    let db = site.open(SCHEMAS).await?.with_hooks("Page", hooks)?;
    let pages = db.collection("Page")?;
    pages
        .create_many([
            doc! { "_id": 1, "title": "a" },
            doc! { "_id": 2, "parent": 1 },
        ])
        .await?;
    pages
        .update_many(doc! {}, doc! { "$set": { "title": "a" } })
        .await?;
    if site.kind != StoreKind::Standalone {
        let abandoned = db.transaction(|tx| async move {
            tx.collection("Page")?.create(doc! { "_id": 3 }).await?;
            Err::<(), _>(Error::Refused("abandoned".into()))
        });
        assert_fails!(abandoned.await, Error::Refused(_), "abandoned");
    }
    pages.delete(1).await?;
    assert_eq!(
        *seen.lock().unwrap(),
        ["saved 1", "saved 2", "saved 2", "deleted 2", "deleted 1"]
    );
    Ok(())
}
