//! Indexes that another program made.

use coconut::Collection;
use coconut::bson::{Document, doc};

use super::{assert_refused, is_duplicate, listing};
use crate::support::{Site, TestResult};

on_mongodb!(
    a_replaced_index_keeps_its_collation,
    a_replaced_index_keeps_its_time_to_live,
    a_partial_index_that_counts_tombstones_is_replaced,
    an_index_with_options_that_a_schema_lacks_is_never_dropped,
    an_index_is_known_by_its_keys_and_options_whatever_its_name,
    another_text_index_holds_up_no_write,
);

const USERS: &str = "User: {_id: int, email: {str: any, index: unique}}";

async fn users_with(site: &Site, indexes: &[Document], schemas: &str) -> TestResult<Collection> {
    site.keep_unique_indexes();
    let command = doc! { "createIndexes": "User", "indexes": indexes };
    site.driver().await.run_command(command).await?;
    Ok(site.open(schemas).await?.collection("User")?)
}

/// The server's descriptions of the indexes that have `option`.
async fn those_with(site: &Site, option: &str) -> TestResult<Vec<Document>> {
    let listing = doc! { "listIndexes": "User" };
    let reply = site.driver().await.run_command(listing).await?;
    let all = reply.get_document("cursor")?.get_array("firstBatch")?;
    let all = all.iter().filter_map(|index| index.as_document());
    Ok(all
        .filter(|index| index.contains_key(option))
        .cloned()
        .collect())
}

async fn create_two_and_delete_one(users: &Collection) -> TestResult {
    let both = [(1, "ann"), (2, "bo")].map(|(id, email)| doc! { "_id": id, "email": email });
    users.create_many(both).await?;
    users.delete(1).await?;
    Ok(())
}

async fn a_replaced_index_keeps_its_collation(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let declaring = "
User:
  dict: {_id: int, email: str}
  indexes: [{keys: {email: 1}, unique: true, collation: {locale: en, strength: 2}}]";
    let caseless = doc! { "locale": "en", "strength": 2 };
    let beyond_schemas = doc! { "locale": "en", "strength": 2, "alternate": "shifted" };

    for (schemas, collation) in [
        (declaring, &caseless),
        (USERS, &caseless),
        (declaring, &beyond_schemas),
    ] {
        let site = Site::new(site.kind);
        let index = doc! { "name": "email_1", "key": { "email": 1 }, "unique": true, "collation": collation };
        let users = users_with(&site, &[index], schemas).await?;
        create_two_and_delete_one(&users).await?;
        assert_refused(users.delete(2).await, &["`email_1`", "indexes --apply"]);

        assert_eq!(users.apply_indexes().await?.dropped, ["email_1"]);
        users.apply_indexes().drop_undeclared().await?;
        users.delete(2).await?;

        assert!(!is_duplicate(&users, doc! { "_id": 3, "email": "cy" }).await?);
        assert!(is_duplicate(&users, doc! { "_id": 4, "email": "CY" }).await?);
        let spaced = is_duplicate(&users, doc! { "_id": 4, "email": "c y" }).await?;
        assert_eq!(spaced, *collation == beyond_schemas);
    }
    Ok(())
}

async fn a_replaced_index_keeps_its_time_to_live(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let index = doc! { "name": "email_1", "key": { "email": 1 }, "unique": true, "expireAfterSeconds": 3600 };
    let users = users_with(&site, &[index], USERS).await?;
    create_two_and_delete_one(&users).await?;

    let applied = users.apply_indexes().drop_undeclared().await?;
    let warning = applied.replaced[0].note.as_deref().unwrap_or_default();
    assert!(warning.contains("createIndex"), "{warning}");
    users.delete(2).await?;

    let expiring = those_with(&site, "expireAfterSeconds").await?;
    assert_eq!(expiring.len(), 1);
    assert_eq!(expiring[0].get_i32("expireAfterSeconds")?, 3600);
    assert_eq!(expiring[0].get_document("key")?, &doc! { "email": 1 });
    assert_eq!(listing(&users).await?, ["email_1_unique present"]);

    // Nor does it go with the unique index that it has come to serve.
    let users = site.open("User: {email: str}").await?.collection("User")?;
    users.apply_indexes().drop_undeclared().await?;
    assert_eq!(listing(&users).await?, ["email_1_plain unmanaged"]);
    Ok(())
}

async fn a_partial_index_that_counts_tombstones_is_replaced(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "
User:
  dict: {_id: int, email: str, left: datetime}
  indexes: [{keys: {email: 1}, unique: true, where: {left: null}}]";
    let index = doc! {
        "name": "theirs", "key": { "email": 1 }, "unique": true, "partialFilterExpression": { "left": null },
    };
    let users = users_with(&site, &[index], schemas).await?;
    create_two_and_delete_one(&users).await?;
    assert_refused(users.delete(2).await, &["`theirs`"]);

    assert_eq!(users.apply_indexes().await?.dropped, ["theirs"]);
    users.delete(2).await?;
    assert_eq!(listing(&users).await?.len(), 1);
    Ok(())
}

async fn an_index_with_options_that_a_schema_lacks_is_never_dropped(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let indexes = [
        doc! { "name": "expiring", "key": { "seen": 1 }, "expireAfterSeconds": 0 },
        doc! { "name": "weighted", "key": { "bio": "text" }, "weights": { "bio": 5 } },
        doc! { "name": "stray", "key": { "age": 1 }, "background": true },
    ];
    let users = users_with(&site, &indexes, "User: any").await?;

    let applied = users.apply_indexes().drop_undeclared().await?;
    assert_eq!(applied.dropped, ["stray"]);
    assert_eq!(
        listing(&users).await?,
        ["expiring unmanaged", "weighted unmanaged"]
    );
    let note = users.indexes().await?.remove(0).note.unwrap_or_default();
    assert!(note.contains("`expireAfterSeconds`"), "{note}");
    Ok(())
}

async fn an_index_is_known_by_its_keys_and_options_whatever_its_name(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "
User:
  dict: any
  indexes:
    - keys: {seen: 1}
    - keys: {team: 1, name: text, bio: text}
    - {keys: {name: 1}, collation: {locale: da, numericOrdering: true}}
    - {keys: {age: -1}, where: {active: true, age: {$gte: 18}}}";
    let adults = doc! { "age": { "$gte": 18.0 }, "active": { "$eq": true } };
    let indexes = [
        doc! { "name": "a", "key": { "seen": 1.0 }, "expireAfterSeconds": 60 },
        doc! { "name": "b", "key": { "team": 1, "bio": "text", "name": "text" }, "weights": { "name": 9 } },
        doc! { "name": "c", "key": { "name": 1 }, "collation": { "locale": "da", "numericOrdering": true } },
        doc! { "name": "d", "key": { "age": -1 }, "partialFilterExpression": adults },
    ];
    let users = users_with(&site, &indexes, schemas).await?;

    assert_eq!(
        users.apply_indexes().drop_undeclared().await?,
        Default::default()
    );
    // With the index on ids, and the one on pending revisions.
    assert_eq!(those_with(&site, "key").await?.len(), indexes.len() + 2);
    Ok(())
}

async fn another_text_index_holds_up_no_write(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "User: {dict: any, indexes: [{keys: {name: text}}]}";
    let index = doc! { "name": "theirs", "key": { "bio": "text" } };
    let users = users_with(&site, &[index], schemas).await?;
    users.create(doc! { "name": "Ann" }).await?;

    assert_refused(
        users.apply_indexes().await,
        &["only one text index", "`theirs`"],
    );
    users.apply_indexes().drop_undeclared().await?;
    assert_eq!(listing(&users).await?, ["name_text present"]);
    Ok(())
}
