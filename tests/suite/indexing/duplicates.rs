//! An index that is declared over documents which keep it from being built.

use coconut::bson::doc;
use coconut::{Database, Error};

use super::{assert_refused, is_duplicate, listing, records};
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    duplicates_are_named_and_can_be_deleted_or_mended,
    duplicates_hold_up_no_other_collection_and_no_cascade,
    an_import_is_refused_whole_unless_it_removes_the_duplicates,
    a_document_that_an_index_cannot_hold_can_be_mended,
    an_undeclared_unique_index_is_listed_and_dropped_as_one,
);

const TAGS: &str = "
Tag: {_id: int, name: {str: any, index: unique}, uses: int}
Note: {_id: int, tag: {id: Tag, on_delete: cascade}}";

/// Opens [`TAGS`] on tags of which 1 and 2 share a name, and so do 3, 4 and 5.
async fn with_duplicates(site: &Site) -> TestResult<Database> {
    site.keep_unique_indexes();
    let db = site.open(&TAGS.replace(", index: unique", "")).await?;
    let names = (1..).zip(["a", "a", "b", "b", "b", "c"]);
    let tags = names.map(|(id, name)| doc! { "_id": id, "name": name });
    db.collection("Tag")?.create_many(tags).await?;
    db.close().await?;
    Ok(site.open(TAGS).await?)
}

async fn duplicates_are_named_and_can_be_deleted_or_mended(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = with_duplicates(&site).await?;
    let tags = db.collection("Tag")?;
    let rename = async |filter, name: &str| {
        tags.update_many(filter, doc! { "$set": { "name": name } })
            .await
    };

    let named = [
        "`name_1_unique`",
        r#""a" in the ids 1, 2; "b" in the ids 3, 4, 5"#,
    ];
    assert_refused(tags.apply_indexes().await, &named);
    assert_refused(tags.create(doc! { "_id": 7, "name": "d" }).await, &named);
    tags.create(doc! { "_id": 7 }).await?;

    // A duplicate can change in other ways, but no change makes one more.
    let counted = tags.update_many(doc! {}, doc! { "$inc": { "uses": 1 } });
    assert_eq!(counted.await?.written, 7);
    for (filter, name) in [(doc! { "_id": 2 }, "c"), (doc! { "name": "b" }, "d")] {
        let outcome = rename(filter, name).await;
        assert!(
            matches!(outcome, Err(Error::Duplicate { .. })),
            "{outcome:?}"
        );
    }

    tags.delete(2).await?;
    assert_refused(tags.restore(2).await, &[r#"("b" in the ids 3, 4, 5)"#]);
    rename(doc! { "_id": 4 }, "d").await?;
    tags.delete(5).await?;

    assert!(!is_duplicate(&tags, doc! { "_id": 8, "name": "e" }).await?);
    assert!(is_duplicate(&tags, doc! { "_id": 9, "name": "a" }).await?);
    assert_eq!(listing(&tags).await?, ["name_1_unique present"]);
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}

async fn duplicates_hold_up_no_other_collection_and_no_cascade(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = with_duplicates(&site).await?;
    let notes = db.collection("Note")?;
    let created = notes.create_many([doc! { "_id": 1, "tag": 1 }]).await?;
    db.undo(created.operation).await?;

    notes.create(doc! { "_id": 2, "tag": 2 }).await?;
    assert_eq!(db.collection("Tag")?.delete(2).await?.written, 2);
    if site.kind == StoreKind::Standalone {
        return Ok(());
    }

    let mend_and_add = async |db: Database, name: &str| {
        let tags = db.collection("Tag")?;
        tags.delete_many(doc! { "_id": { "$in": [4, 5] } }).await?;
        tags.create(doc! { "_id": 7, "name": name }).await.map(drop)
    };
    assert_refused(
        db.transaction(|db| mend_and_add(db, "b")).await,
        &["same name"],
    );
    db.transaction(|db| mend_and_add(db, "d")).await?;
    Ok(())
}

async fn an_import_is_refused_whole_unless_it_removes_the_duplicates(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = with_duplicates(&site).await?;
    let tags = db.collection("Tag")?;
    let input = || {
        let tags = [(1, "a"), (3, "b"), (6, "f"), (7, "g")];
        records(tags.map(|(id, name)| doc! { "_id": id, "name": name }))
    };

    assert_refused(tags.import(input()).dry_run().await, &["ids 1, 2"]);
    assert_refused(tags.import(input()).await, &["ids 1, 2"]);
    assert_eq!(db.log().await?.len(), 6);

    tags.import(input()).sync().await?;
    assert_eq!(listing(&tags).await?, ["name_1_unique present"]);
    Ok(())
}

async fn a_document_that_an_index_cannot_hold_can_be_mended(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let lax = site.open("Grid: any").await?.collection("Grid")?;
    lax.create(doc! { "_id": 1, "x": [1, 2], "y": [3, 4] })
        .await?;

    let schemas = "Grid: {dict: any, indexes: [{keys: {x: 1, y: 1}}]}";
    let grids = site.open(schemas).await?.collection("Grid")?;
    assert_refused(
        grids.create(doc! { "_id": 2 }).await,
        &["`x_1_y_1`", "parallel"],
    );

    grids
        .update_many(doc! {}, doc! { "$set": { "y": 3 } })
        .await?;
    grids.create(doc! { "_id": 2 }).await?;
    assert_eq!(listing(&grids).await?, ["x_1_y_1 present"]);
    Ok(())
}

async fn an_undeclared_unique_index_is_listed_and_dropped_as_one(site: Site) -> TestResult {
    site.keep_unique_indexes();
    site.open(TAGS)
        .await?
        .collection("Tag")?
        .apply_indexes()
        .await?;

    let tags = site.open("Tag: {name: str}").await?.collection("Tag")?;
    assert_eq!(listing(&tags).await?, ["name_1_unique undeclared"]);
    let applied = tags.apply_indexes().drop_undeclared().await?;
    assert_eq!(applied.dropped, ["name_1_unique"]);
    assert_eq!(listing(&tags).await?, [""; 0]);
    Ok(())
}
