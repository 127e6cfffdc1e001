//! A child type's unique index binds that type alone.

use coconut::bson::doc;

use super::{is_duplicate, listing, records};
use crate::support::{Site, TestResult};

on_every_store!(
    uniqueness_binds_a_child_and_its_own_children,
    siblings_that_both_declare_it_do_not_bind_each_other,
    an_index_that_bound_the_whole_family_is_narrowed_at_the_first_write,
    an_older_schema_leaves_a_newer_ones_wider_index,
);

const ITEMS: &str = "
Item: {name: str}
Book: {extends: Item, dict: {code: {str: any, index: unique}}}
Novel: {extends: Book, dict: {}}
Film: {extends: Item, dict: {code: str}}";

/// Its index is, to the byte, what the first release built for [`ITEMS`].
const WHOLE_FAMILY: &str = "
Item: {name: str, code: {str: any, index: unique}}
Book: {extends: Item, dict: {}}";

async fn clashes(site: &Site, schemas: &str, types: &[&str]) -> TestResult<Vec<bool>> {
    site.keep_unique_indexes();
    let db = site.open(schemas).await?;
    let mut answers = Vec::new();
    for name in types {
        answers.push(is_duplicate(&db.collection(name)?, doc! { "code": "A" }).await?);
    }
    db.close().await?;
    Ok(answers)
}

async fn uniqueness_binds_a_child_and_its_own_children(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let types = ["Film", "Film", "Book", "Book", "Novel", "Film"];
    let expected = [false, false, false, true, true, false];
    assert_eq!(clashes(&site, ITEMS, &types).await?, expected);

    let db = site.open(ITEMS).await?;
    let films = db.collection("Film")?;
    assert_eq!(listing(&films).await?, ["code_1_unique_Book_Novel present"]);
    films
        .import(records([doc! { "code": "A" }, doc! { "code": "A" }]))
        .await?;

    let query = films.find(doc! { "code": "A" });
    assert!(query.clone().explain().await?.index.is_some());
    assert_eq!(query.count().await?, 5);
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}

async fn siblings_that_both_declare_it_do_not_bind_each_other(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "
Item: {code: {str: any, index: true}}
Book: {extends: Item, dict: {}, indexes: [{keys: {code: 1}, unique: true}]}
Film: {extends: Item, dict: {}, indexes: [{keys: {code: 1}, unique: true}]}";
    let types = ["Item", "Item", "Book", "Film", "Book", "Film"];
    let expected = [false, false, false, false, true, true];
    assert_eq!(clashes(&site, schemas, &types).await?, expected);

    let items = site.open(schemas).await?.collection("Item")?;
    let both = ["code_1_unique_Book present", "code_1_unique_Film present"];
    assert_eq!(listing(&items).await?, both);
    Ok(())
}

async fn an_index_that_bound_the_whole_family_is_narrowed_at_the_first_write(
    site: Site,
) -> TestResult {
    site.keep_unique_indexes();
    assert_eq!(clashes(&site, WHOLE_FAMILY, &["Book"]).await?, [false]);
    let items = site.open(ITEMS).await?.collection("Item")?;
    let before = [
        "code_1_unique_Book_Novel missing",
        "code_1_unique obstructing",
    ];
    assert_eq!(listing(&items).await?, before);

    let types = ["Film", "Film", "Book"];
    assert_eq!(clashes(&site, ITEMS, &types).await?, [false, false, true]);
    assert_eq!(listing(&items).await?, ["code_1_unique_Book_Novel present"]);
    Ok(())
}

async fn an_older_schema_leaves_a_newer_ones_wider_index(site: Site) -> TestResult {
    site.keep_unique_indexes();
    assert_eq!(clashes(&site, ITEMS, &["Book"]).await?, [false]);
    assert_eq!(clashes(&site, WHOLE_FAMILY, &["Item"]).await?, [true]);
    assert_eq!(clashes(&site, ITEMS, &["Film"]).await?, [true]);

    let items = site.open(ITEMS).await?.collection("Item")?;
    assert_eq!(items.apply_indexes().await?.dropped, ["code_1_unique"]);
    assert_eq!(listing(&items).await?, ["code_1_unique_Book_Novel present"]);
    assert_eq!(
        clashes(&site, ITEMS, &["Film", "Book"]).await?,
        [false, true]
    );
    Ok(())
}
