//! What an import foresees, and how it merges and matches.

use std::io::Cursor;
use std::sync::{Arc, Mutex};

use coconut::bson::{self, doc};
use coconut::codec::{ReadOptions, Reader};
use coconut::options::Import;
use coconut::{Action, Collection, Database, Error, Hooks, Imported};

use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    a_dry_run_meets_a_deny_rule,
    a_dry_run_counts_what_a_cascade_takes_and_the_file_brings_back,
    a_unique_index_that_is_no_longer_declared_is_foreseen,
    a_missing_target_and_a_hooks_objection_are_foreseen,
    a_dry_run_finds_that_an_index_cannot_be_built,
    a_value_that_a_rejected_record_keeps_stays_taken,
    merging_changes_only_what_the_records_have,
    merging_foresees_the_unique_values_that_documents_keep,
    replacing_tells_which_fields_went,
    a_key_may_have_several_fields,
    the_rehearsal_tells_its_progress,
);

#[cfg(feature = "mongodb")]
on_mongodb!(another_programs_unique_indexes_are_foreseen);

fn import(collection: &Collection, text: &str) -> Action<'static, Imported, Import> {
    let input = Cursor::new(text.to_owned());
    collection.import(Reader::new(input, ReadOptions::new()).unwrap())
}

fn counts(imported: Imported) -> [u64; 5] {
    [
        imported.created,
        imported.changed,
        imported.unchanged,
        imported.deleted,
        imported.rejected,
    ]
}

async fn contents(collection: &Collection) -> TestResult<Vec<bson::Document>> {
    let mut found = Vec::new();
    for document in collection.find(doc! {}).sort(doc! { "_id": 1 }).await? {
        found.push(bson::Document::try_from(document.to_raw()?)?);
    }
    Ok(found)
}

/// The dry run and the real one fail alike, and nothing is written.
async fn assert_foreseen(
    collection: &Collection,
    import: impl Fn() -> Action<'static, Imported, Import>,
    cause: &str,
) -> TestResult {
    let before = contents(collection).await?;
    for error in [
        import().dry_run().await.unwrap_err(),
        import().await.unwrap_err(),
    ] {
        assert!(!matches!(error, Error::Partial { .. }), "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(contents(collection).await?, before);
    Ok(())
}

async fn assert_counts(
    import: impl Fn() -> Action<'static, Imported, Import>,
    expected: [u64; 5],
) -> TestResult {
    assert_eq!(counts(import().dry_run().await?), expected, "dry run");
    assert_eq!(counts(import().await?), expected);
    Ok(())
}

async fn a_dry_run_meets_a_deny_rule(site: Site) -> TestResult {
    let db = site
        .open("Shop: {_id: int, name: str}\nLease: {shop: {id: Shop, on_delete: deny}}")
        .await?;
    let shops = db.collection("Shop")?;
    import(&shops, "_id,name\n1,a\n2,b\n3,c\n").await?;
    db.collection("Lease")?.create(doc! { "shop": 3 }).await?;

    let without_3 = || import(&shops, "_id,name\n1,x\n2,b\n").sync();
    assert_foreseen(&shops, without_3, "cannot delete Shop 3").await?;
    assert_counts(
        || import(&shops, "_id,name\n1,x\n3,c\n").sync(),
        [0, 1, 1, 1, 0],
    )
    .await
}

async fn a_dry_run_counts_what_a_cascade_takes_and_the_file_brings_back(site: Site) -> TestResult {
    let yaml = "Part: {_id: int, of: {id: Part, on_delete: cascade}, like: {id: Part, on_delete: nullify}}";
    let parts = site.open(yaml).await?.collection("Part")?;
    import(&parts, "{_id: 1} {_id: 2, of: 1} {_id: 3, like: 1}").await?;

    let without_1 = || import(&parts, "{_id: 2} {_id: 3, like: null}").sync();
    assert_counts(without_1, [1, 0, 1, 1, 0]).await
}

async fn a_unique_index_that_is_no_longer_declared_is_foreseen(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site
        .open("Shop: {_id: int, code: {str: any, index: unique}}")
        .await?;
    import(&db.collection("Shop")?, "_id,code\n1,a\n2,b\n").await?;
    db.close().await?;

    let db = site.open("Shop: {_id: int, code: str}").await?;
    let shops = db.collection("Shop")?;
    for text in ["_id,code\n3,c\n4,a\n", "_id,code\n3,c\n4,c\n"] {
        assert_foreseen(&shops, || import(&shops, text), "line 3").await?;
    }
    let keeping = || import(&shops, "_id,code\n3,c\n4,a\n1,a\n2,b\n").sync();
    assert_foreseen(&shops, keeping, "line 3").await?;

    // A value is free once its document is deleted, or changed by a later record.
    let passing_on = || import(&shops, "_id,code\n3,a\n4,b\n1,z\n").sync();
    assert_counts(passing_on, [2, 1, 0, 1, 0]).await
}

#[cfg(feature = "mongodb")]
async fn another_programs_unique_indexes_are_foreseen(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site
        .open("Shop: {_id: int, code: str, mail: str, desk: int, open: bool}")
        .await?;
    let shops = db.collection("Shop")?;
    let stored = "{_id: 1, code: 'a', mail: 'x@y', desk: 1, open: true} {_id: 2, code: 'b'} {_id: 3, code: 'c'}";
    import(&shops, stored).await?;

    let indexes = [
        doc! { "name": "plain", "key": { "code": 1 }, "unique": true },
        doc! {
            "name": "caseless", "key": { "mail": 1 }, "unique": true, "sparse": true,
            "collation": { "locale": "en", "strength": 2 },
        },
        doc! {
            "name": "partial", "key": { "desk": 1 }, "unique": true,
            "partialFilterExpression": { "open": true },
        },
    ];
    let command = doc! { "createIndexes": "Shop", "indexes": indexes.to_vec() };
    site.driver().await.run_command(command).await?;

    for (text, cause) in [
        ("{_id: 4, code: 'd'}\n{_id: 5, code: 'a'}", "code"),
        ("{_id: 4}\n{_id: 5}", "code"),
        (
            "{_id: 4, code: 'd'}\n{_id: 5, code: 'e', mail: 'X@Y'}",
            "mail",
        ),
        (
            "{_id: 4, code: 'd'}\n{_id: 5, code: 'e', desk: 1, open: true}",
            "desk",
        ),
    ] {
        assert_foreseen(&shops, || import(&shops, text), cause).await?;
    }
    let two_deleted = || {
        import(&shops, "{_id: 1, code: 'a'}")
            .sync()
            .allow_mass_delete()
    };
    assert_foreseen(&shops, two_deleted, "`plain` of Shop counts absent values").await?;

    let uncounted = || import(&shops, "{_id: 4, code: 'd', desk: 1} {_id: 5, code: 'e'}");
    assert_counts(uncounted, [2, 0, 0, 0, 0]).await
}

async fn a_missing_target_and_a_hooks_objection_are_foreseen(site: Site) -> TestResult {
    let hooks = Hooks::new().before_write(|write| async move {
        if write
            .after()
            .is_some_and(|part| part.get_path("seal").is_some())
        {
            return Err(write.violation("seal", "no seal"));
        }
        Ok(())
    });
    let db = site
        .open("Part: {_id: int, seal: bool, of: {id: Part, must_exist: true}}")
        .await?;
    let parts = db.with_hooks("Part", hooks)?.collection("Part")?;
    assert_foreseen(
        &parts,
        || import(&parts, "_id,of\n1,\n2,9\n"),
        "existing Part",
    )
    .await?;
    assert_foreseen(
        &parts,
        || import(&parts, "_id,seal\n1,\n2,true\n"),
        "no seal",
    )
    .await?;
    assert_counts(|| import(&parts, "_id,of\n1,1\n2,1\n3,\n"), [3, 0, 0, 0, 0]).await?;

    let to_a_deleted_one = || import(&parts, "_id,of\n1,1\n2,1\n4,3\n").sync();
    assert_foreseen(&parts, to_a_deleted_one, "existing Part").await
}

async fn a_dry_run_finds_that_an_index_cannot_be_built(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let db = site.open("Shop: {_id: int, code: str}").await?;
    import(&db.collection("Shop")?, "_id,code\n1,a\n2,a\n").await?;
    db.close().await?;

    let db = site
        .open("Shop: {_id: int, code: {str: any, index: unique}}")
        .await?;
    let shops = db.collection("Shop")?;
    let another = || import(&shops, "_id,code\n3,c\n");
    assert_foreseen(&shops, another, "cannot build the unique index").await
}

async fn a_value_that_a_rejected_record_keeps_stays_taken(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let yaml = "Shop: {_id: int, code: {str: any, index: unique}, size: {int: any, min: 0}}";
    let shops = site.open(yaml).await?.collection("Shop")?;
    import(&shops, "_id,code\n1,a\n2,b\n").await?;

    let text = "_id,code,size\n3,b,1\n2,a,1\n1,z,-1\n4,d,1\n";
    assert_counts(|| import(&shops, text).skip_invalid(), [1, 0, 0, 0, 3]).await
}

const PEOPLE: &str = "
Person:
  _id: int
  name: {str: any, required: true, index: unique}
  age: int
  rank: {str: any, default: guest}
  home: {dict: {city: str, zip: str}}
  tags: {list: [str], range: all}
";

async fn people(site: &Site) -> TestResult<Collection> {
    let people = site.open(PEOPLE).await?.collection("Person")?;
    let text = "{_id: 1, name: 'Ann', age: 29, rank: 'chief', home: {city: 'Oslo', zip: '0150'}, tags: ['a', 'b', 'c']}
                {_id: 2, name: 'Bo', age: 41}";
    import(&people, text).await?;
    Ok(people)
}

async fn merging_changes_only_what_the_records_have(site: Site) -> TestResult {
    let people = people(&site).await?;
    let text = "_id,age,home.city,tags.1\n1,,Rome,x\n2,\\N,,\n";
    assert_counts(|| import(&people, text).merge(), [0, 2, 0, 0, 0]).await?;
    assert_counts(|| import(&people, text).merge(), [0, 0, 2, 0, 0]).await?;
    let expected = [
        doc! {
            "_id": 1, "name": "Ann", "age": 29, "rank": "chief",
            "home": { "city": "Rome", "zip": "0150" }, "tags": ["a", "x", "c"],
        },
        doc! { "_id": 2, "name": "Bo", "age": null, "rank": "guest" },
    ];
    assert_eq!(contents(&people).await?, expected);

    // A new document must be whole, and a merged one valid.
    for (text, cause) in [
        ("_id,age\n1,5\n3,5\n", "name"),
        ("{_id: 1, age: 'old'}", "age"),
    ] {
        assert_foreseen(&people, || import(&people, text).merge(), cause).await?;
    }
    let by_name = || {
        import(&people, "{name: 'Ann', tags: []} {_id: 3, name: 'Cy'}")
            .key("name")
            .merge()
    };
    assert_counts(by_name, [1, 1, 0, 0, 0]).await
}

async fn merging_foresees_the_unique_values_that_documents_keep(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let people = people(&site).await?;
    for text in ["_id,name,age\n1,,30\n2,Ann,\n", "_id,name\n1,Cy\n2,Cy\n"] {
        assert_foreseen(&people, || import(&people, text).merge(), "line 3").await?;
    }
    let passing_on = || import(&people, "_id,name\n2,Ann\n1,Cy\n").merge();
    assert_counts(passing_on, [0, 2, 0, 0, 0]).await
}

async fn replacing_tells_which_fields_went(site: Site) -> TestResult {
    let people = people(&site).await?;
    let told = Arc::new(Mutex::new(Vec::new()));
    let notice = told.clone();
    import(&people, "_id,name,home.city\n1,Ann,Rome\n2,Bo,\n")
        .on_removal(move |path, count| notice.lock().unwrap().push(format!("{path} {count}")))
        .await?;
    assert_eq!(
        *told.lock().unwrap(),
        ["age 2", "rank 1", "home.zip 1", "tags 1"]
    );
    Ok(())
}

async fn a_key_may_have_several_fields(site: Site) -> TestResult {
    let yaml = "Stock: {shop: str, sku: int, count: int, 'a,b': int}";
    let stock = site.open(yaml).await?.collection("Stock")?;
    let keyed = |text: &str| import(&stock, text).key("shop,sku");
    assert_counts(
        || keyed("shop,sku,count\nn,1,5\nn,2,6\ns,1,7\n"),
        [3, 0, 0, 0, 0],
    )
    .await?;

    let next = "shop,sku,count\nn,1,5\ns,1,8\ns,2,9\n";
    assert_counts(
        || import(&stock, next).keys(["sku", "shop"]).sync(),
        [1, 1, 1, 1, 0],
    )
    .await?;
    assert_foreseen(&stock, || keyed("shop,sku\nw,1\nw,1\n"), "line 3").await?;
    assert_foreseen(&stock, || keyed("shop,sku\nw,\n"), "sku").await?;
    assert_foreseen(&stock, || import(&stock, next).key("shop,skew"), "skew").await?;
    assert_counts(|| import(&stock, "{'a,b': 1}").key("a,b"), [1, 0, 0, 0, 0]).await
}

async fn the_rehearsal_tells_its_progress(site: Site) -> TestResult {
    let people = people(&site).await?;
    let told = Arc::new(Mutex::new(Vec::new()));
    let notice = told.clone();
    import(&people, "_id,name\n3,Cy\n4,Di\n")
        .dry_run()
        .on_rehearsal(move |so_far| notice.lock().unwrap().push((so_far.done, so_far.total)))
        .await?;
    assert_eq!(*told.lock().unwrap(), [(2, 2)]);
    Ok(())
}

#[test]
fn only_a_file_that_is_empty_and_closed_is_removed() {
    crate::support::run(StoreKind::Embedded, |site| async move {
        let db = site.open(PEOPLE).await?;
        assert!(!Database::remove_if_unused(&site.location)?);
        db.close().await?;
        assert!(Database::remove_if_unused(&site.location)?);
        assert_eq!(std::fs::read_dir(site.folder.path())?.count(), 0);

        let db = site.open(PEOPLE).await?;
        db.collection("Person")?
            .create(doc! { "_id": 1, "name": "Ann" })
            .await?;
        db.close().await?;
        assert!(!Database::remove_if_unused(&site.location)?);
        Ok(())
    });
}
