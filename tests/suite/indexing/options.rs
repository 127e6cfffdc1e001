//! `collation`, `where` and `text`.

use coconut::bson::{Document, doc};
use coconut::{Collation, IndexState, Query};

use super::{assert_refused, is_duplicate, listing, records};
use crate::support::{Site, StoreKind, TestResult, run};

on_every_store!(
    a_collated_index_is_unique_under_its_collation,
    a_collated_index_serves_only_queries_under_its_collation,
    a_partial_index_binds_only_the_documents_that_match,
    a_partial_index_serves_only_queries_that_it_holds_whole,
    a_text_index_is_recorded_everywhere_and_searched_on_mongodb,
    an_import_foresees_collations_and_filters,
    a_changed_option_makes_another_index,
);

const USERS: &str = "
User:
  dict: {_id: int, email: str}
  indexes: [{keys: {email: 1}, unique: true, collation: {locale: en, strength: 2}}]";

async fn ids(query: Query) -> TestResult<Vec<i32>> {
    let found = query.await?;
    Ok(found.iter().filter_map(|one| one.id().as_i32()).collect())
}

async fn uses_an_index(query: &Query) -> TestResult<bool> {
    Ok(query.clone().explain().await?.index.is_some())
}

async fn a_collated_index_is_unique_under_its_collation(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site.open(USERS).await?;
    let users = db.collection("User")?;
    let mut ann = users
        .create(doc! { "_id": 1, "email": "ann@x.org" })
        .await?;

    let shouted = users.create(doc! { "_id": 2, "email": "ANN@x.org" }).await;
    assert_refused(
        shouted,
        &[r#"another User has the same email: "ANN@x.org""#],
    );
    assert!(!is_duplicate(&users, doc! { "_id": 2, "email": "ánn@x.org" }).await?);
    ann.set("email", "Ann@x.org")?;
    ann.save().await?;

    users.delete(1).await?;
    users.delete(2).await?;
    assert!(!is_duplicate(&users, doc! { "_id": 3, "email": "ANN@X.ORG" }).await?);
    assert_refused(users.restore(1).await, &["the same email"]);
    assert_eq!(listing(&users).await?, ["email_1_unique_en_2 present"]);
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}

async fn a_collated_index_serves_only_queries_under_its_collation(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let users = site.open(USERS).await?.collection("User")?;
    let all = [(1, "b"), (2, "C"), (3, "a")].map(|(id, email)| doc! { "_id": id, "email": email });
    users.create_many(all).await?;
    let by_email = doc! { "email": 1 };

    let exact = users.find(doc! { "email": "c" });
    assert!(!uses_an_index(&exact).await?);
    assert_eq!(ids(exact.clone()).await?, [0; 0]);
    assert_eq!(ids(users.all().sort(by_email.clone())).await?, [2, 3, 1]);

    let caseless = exact.collation(Collation::case_insensitive());
    assert!(uses_an_index(&caseless).await?);
    assert_eq!(ids(caseless).await?, [2]);

    let range = users.find(doc! { "email": { "$gt": "A" } }).sort(by_email);
    let range = range.collation(Collation::case_insensitive());
    assert!(!range.clone().explain().await?.sorts_in_memory);
    assert_eq!(ids(range).await?, [1, 2]);
    Ok(())
}

const ORDERS: &str = "
Order:
  dict:
    _id: int
    code: str
    state: {str: any, stored_as: s}
    placed: datetime
    closed: datetime
  indexes:
    - keys: {code: 1}
      unique: true
      where:
        closed: null
        $or: [{state: {$in: [new, paid]}}, {state: held, placed: {$gte: 2020-01-01}}]";

async fn a_partial_index_binds_only_the_documents_that_match(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site.open(ORDERS).await?;
    let orders = db.collection("Order")?;
    let order = |id: i32, state: &str, more: Document| {
        let mut fields = doc! { "_id": id, "code": "A", "state": state };
        fields.extend(more);
        fields
    };
    let early = coconut::bson::DateTime::from_millis(0);
    let late = coconut::bson::DateTime::now();

    for (fields, clashes) in [
        (order(1, "new", doc! {}), false),
        (order(2, "paid", doc! {}), true),
        (order(2, "void", doc! {}), false),
        (order(3, "new", doc! { "closed": late }), false),
        (order(4, "held", doc! { "placed": early }), false),
        (order(5, "held", doc! { "placed": late }), true),
    ] {
        assert_eq!(
            is_duplicate(&orders, fields.clone()).await?,
            clashes,
            "{fields}"
        );
    }

    // A change to no key of the index still takes a document into it, or out.
    let pay = doc! { "$set": { "state": "paid" } };
    assert_refused(
        orders.update_many(doc! { "_id": 2 }, pay.clone()).await,
        &["same code"],
    );
    orders
        .update_many(doc! { "_id": 1 }, doc! { "$set": { "closed": late } })
        .await?;
    orders.update_many(doc! { "_id": 2 }, pay).await?;

    assert_eq!(orders.delete_many(doc! {}).await?.written, 4);
    assert_eq!(orders.indexes().await?[0].state, IndexState::Present);
    assert_eq!(orders.indexes().await?.len(), 1);
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}

async fn a_partial_index_serves_only_queries_that_it_holds_whole(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "
Item:
  dict: {_id: int, name: str, stock: int}
  indexes: [{keys: {name: 1}, where: {stock: {$gt: 0}}}]";
    let items = site.open(schemas).await?.collection("Item")?;
    let all = (0..3).map(|stock| doc! { "_id": stock, "name": "a", "stock": stock });
    items.create_many(all).await?;

    for (filter, is_served, count) in [
        (doc! { "name": "a" }, false, 3),
        (doc! { "name": "a", "stock": { "$gte": 0 } }, false, 3),
        (doc! { "name": "a", "stock": { "$gt": 0 } }, true, 2),
        (doc! { "name": "a", "stock": 2 }, true, 1),
    ] {
        let query = items.find(filter.clone());
        assert_eq!(uses_an_index(&query).await?, is_served, "{filter}");
        assert_eq!(ids(query).await?.len(), count, "{filter}");
    }
    assert_eq!(ids(items.all().sort(doc! { "name": 1 })).await?.len(), 3);
    Ok(())
}

async fn a_text_index_is_recorded_everywhere_and_searched_on_mongodb(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "
Post:
  dict: {_id: int, title: str, body: str, language: str}
  indexes: [{keys: {title: text, body: text}}]";
    let posts = site.open(schemas).await?.collection("Post")?;
    let all = [
        doc! { "_id": 1, "title": "Running", "language": "Rust" },
        doc! { "_id": 2, "body": "she runs" },
        doc! { "_id": 3, "body": "they run" },
    ];
    posts.create_many(all).await?;
    posts.delete(3).await?;

    assert_eq!(listing(&posts).await?, ["title_text_body_text present"]);
    assert_eq!(
        posts.apply_indexes().drop_undeclared().await?,
        Default::default()
    );
    let by_title = posts.find(doc! { "title": "Running" });
    assert!(!uses_an_index(&by_title).await?);
    assert_eq!(ids(by_title).await?, [1]);

    let search = posts.find(doc! { "$text": { "$search": "run" } });
    if site.kind == StoreKind::Embedded {
        assert_refused(search.await, &["`$text`"]);
    } else {
        assert_eq!(ids(search.sort(doc! { "_id": 1 })).await?, [1, 2]);
    }
    Ok(())
}

async fn an_import_foresees_collations_and_filters(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = USERS
        .replace("email: str", "email: str, active: bool")
        .replace("unique: true", "unique: true, where: {active: true}");
    let users = site.open(&schemas).await?.collection("User")?;
    let user =
        |id: i32, email: &str, active: bool| doc! { "_id": id, "email": email, "active": active };
    users.create(user(1, "ann", true)).await?;

    for clashing in [
        [user(2, "bo", true), user(3, "ANN", true)],
        [user(2, "bo", true), user(3, "BO", true)],
    ] {
        assert_refused(
            users.import(records(clashing)).dry_run().await,
            &["same email"],
        );
    }
    users
        .import(records([user(2, "ann", false), user(3, "ann", false)]))
        .await?;
    assert_eq!(users.all().count().await?, 3);
    Ok(())
}

async fn a_changed_option_makes_another_index(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let caseless = site.open(USERS).await?.collection("User")?;
    caseless.create(doc! { "_id": 1, "email": "ann" }).await?;

    let exact = "User: {_id: int, email: {str: any, index: unique}}";
    let users = site.open(exact).await?.collection("User")?;
    let both = ["email_1_unique missing", "email_1_unique_en_2 undeclared"];
    assert_eq!(listing(&users).await?, both);
    assert!(is_duplicate(&users, doc! { "_id": 2, "email": "ANN" }).await?);

    let applied = users.apply_indexes().drop_undeclared().await?;
    assert_eq!(applied.dropped, ["email_1_unique_en_2"]);
    assert_eq!(listing(&users).await?, ["email_1_unique present"]);
    assert!(!is_duplicate(&users, doc! { "_id": 2, "email": "ANN" }).await?);
    Ok(())
}

fn format_of(site: &Site) -> TestResult<i32> {
    let file = rusqlite::Connection::open(&site.location)?;
    Ok(file.pragma_query_value(None, "user_version", |row| row.get(0))?)
}

#[test]
fn only_an_index_that_the_first_release_would_misread_raises_the_files_format() {
    run(StoreKind::Embedded, async |site: Site| {
        let plain = "User: {_id: int, email: {str: any, index: unique}}";
        for (schemas, format) in [(plain, 1), (USERS, 2)] {
            let db = site.open(schemas).await?;
            db.collection("User")?.apply_indexes().await?;
            db.close().await?;
            assert_eq!(format_of(&site)?, format);
        }
        Ok(())
    });
}

#[test]
fn entries_made_with_other_unicode_tables_are_not_used_and_are_built_anew() {
    run(StoreKind::Embedded, async |site: Site| {
        let db = site.open(USERS).await?;
        db.collection("User")?
            .create(doc! { "_id": 1, "email": "ann" })
            .await?;
        db.close().await?;

        let file = rusqlite::Connection::open(&site.location)?;
        let stored: Vec<u8> =
            file.query_row("SELECT definition FROM indexes", [], |row| row.get(0))?;
        let mut definition = Document::from_reader(&stored[..])?;
        definition.insert("sample", 0_i64);
        file.execute("UPDATE indexes SET definition = ?", [definition.to_vec()?])?;
        file.execute("UPDATE entries SET key = x'0501'", [])?;
        drop(file);

        let db = site.open(USERS).await?;
        let users = db.collection("User")?;
        let ann = users
            .find(doc! { "email": "ANN" })
            .collation(Collation::case_insensitive());
        assert_eq!(ids(ann.clone()).await?, [1]);
        assert!(is_duplicate(&users, doc! { "_id": 2, "email": "ANN" }).await?);
        assert!(uses_an_index(&ann).await?);
        assert_eq!(db.verify().await?.faults, []);
        Ok(())
    });
}
