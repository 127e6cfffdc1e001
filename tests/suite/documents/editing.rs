//! Reading and changing a document in memory, and its references.

use coconut::bson::{Bson, bson, doc, oid::ObjectId};
use coconut::{Blocking, Collection, Database, Document, Error, History, Schemas, ViolationCode};
use serde::{Deserialize, Serialize};

use super::SCHEMAS;
use crate::support::{Site, TestResult, assert_identical};

on_every_store!(
    a_refused_edit_leaves_the_document_as_it_was,
    dict_style_writes_are_checked_at_save,
    a_struct_edit_keeps_what_the_struct_lacks,
    typed_reads_name_what_went_wrong,
    lists_are_edited_by_position,
    references_are_stored_short_and_followed,
    links_to_the_wrong_type_or_to_nothing_are_refused,
);

fn codes(error: Error) -> Vec<(String, ViolationCode)> {
    let Error::Invalid { violations, .. } = error else {
        panic!("not invalid: {error}")
    };
    violations
        .iter()
        .map(|violation| (violation.path().to_owned(), violation.code()))
        .collect()
}

async fn a_refused_edit_leaves_the_document_as_it_was(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let mut john = people.create(doc! { "name": "John", "age": 32 }).await?;
    assert_eq!(
        codes(john.set("age", "32").unwrap_err()),
        [("age".into(), ViolationCode::Type)]
    );
    assert_eq!(
        codes(john.set("_id", 7).unwrap_err()),
        [("_id".into(), ViolationCode::Immutable)]
    );
    assert!(
        john.set("nmae", "x")
            .unwrap_err()
            .to_string()
            .contains("did you mean `name`?")
    );
    assert_eq!(
        john.set("age.years", 1).unwrap_err().to_string(),
        "cannot set `age.years`: a value of type int has no `years`"
    );
    assert_eq!(john.pending_changes()?, []);

    john.set("age", 33)?;
    let pending = john.pending_changes()?;
    assert_eq!(
        (pending[0].path(), pending[0].before(), pending[0].after()),
        ("age", Some(&32.into()), Some(&33.into()))
    );
    john.reload().await?;
    assert_eq!(john["age"], 32.into());
    Ok(())
}

async fn dict_style_writes_are_checked_at_save(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let mut john = people.create(doc! { "name": "John" }).await?;
    assert_eq!((&john["age"], john.get_path("age")), (&Bson::Null, None));
    john["age"] = (-1).into();
    john["name"] = 5.into();
    let expected = [
        ("name".into(), ViolationCode::Type),
        ("age".into(), ViolationCode::Min),
    ];
    assert_eq!(codes(john.save().await.unwrap_err()), expected);
    john["age"] = 1.into();
    john["name"] = "Jon".into();
    john.save().await?;
    assert_identical(
        &people.get(john.id()).await?.to_document()?,
        &doc! { "_id": john.id(), "name": "Jon", "age": 1 },
    );
    Ok(())
}

async fn a_struct_edit_keeps_what_the_struct_lacks(site: Site) -> TestResult {
    #[derive(Serialize, Deserialize)]
    struct Item {
        size: i64,
    }
    #[derive(Serialize, Deserialize)]
    struct Drawing {
        data: Vec<Item>,
        owner: Option<Bson>,
    }
    let drawings = site.open(SCHEMAS).await?.collection("Drawing")?;
    let item = |size: i32| doc! { "tags": [format!("t{size}")], "size": size };
    let mut drawing = drawings
        .create(doc! { "_id": 1, "tags": ["a"], "data": [item(1), item(2), item(3)] })
        .await?;
    drawing.edit(|drawing: &mut Drawing| drawing.data.reverse())?;
    drawing.edit(|drawing: &mut Drawing| drawing.data.remove(1))?;
    drawing.edit(|drawing: &mut Drawing| drawing.data[0].size = 30)?;
    drawing.save().await?;
    let expected =
        doc! { "_id": 1, "tags": ["a"], "data": [{ "tags": ["t3"], "size": 30 }, item(1)] };
    assert_identical(&drawings.get(1).await?.to_document()?, &expected);
    Ok(())
}

async fn typed_reads_name_what_went_wrong(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let john = people
        .create(doc! { "name": "John", "age": 32, "seen": "2020-01-02T03:04:05Z" })
        .await?;
    assert_eq!(
        (john.get::<u8>("age")?, john.get::<Option<i64>>("visits")?),
        (32, None)
    );
    assert_eq!(
        john.get::<jiff::Timestamp>("seen")?.to_string(),
        "2020-01-02T03:04:05Z"
    );
    assert_eq!(
        john.get::<i64>("visits").unwrap_err().to_string(),
        "cannot read `visits` of Person as i64: it is absent"
    );
    assert!(
        john.get::<i64>("name")
            .unwrap_err()
            .to_string()
            .starts_with("cannot read `name` of Person as i64: invalid type")
    );
    #[cfg(feature = "chrono")]
    {
        let (mut john, seen) = (
            john.clone(),
            john.get::<chrono::DateTime<chrono::Utc>>("seen")?,
        );
        john.set("seen", seen)?;
        assert_eq!(
            (seen.timestamp(), john.pending_changes()?),
            (1_577_934_245, vec![])
        );
    }
    Ok(())
}

async fn lists_are_edited_by_position(site: Site) -> TestResult {
    let mut drawing = site
        .open(SCHEMAS)
        .await?
        .collection("Drawing")?
        .create(doc! {})
        .await?;
    drawing.push("tags", "b")?;
    drawing.insert("tags", 0, "a")?;
    drawing.set("tags.2", "c")?;
    assert_eq!(drawing.remove("tags", 1)?, "b".into());
    assert_eq!(
        codes(drawing.push("tags", 1).unwrap_err()),
        [("tags.2".into(), ViolationCode::Type)]
    );
    let too_far = drawing.set("tags.999999999", "x").unwrap_err().to_string();
    assert_eq!(
        too_far,
        "cannot set `tags.999999999`: index 999999999 is past the end of a list of 2"
    );
    drawing.save().await?;
    drawing.reload().await?;
    assert_eq!(drawing["tags"], bson!(["a", "c"]));
    Ok(())
}

async fn references_are_stored_short_and_followed(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let (people, drawings) = (db.collection("Person")?, db.collection("Drawing")?);
    let mut john = people.create(doc! { "name": "John" }).await?;
    let fred = people
        .create(doc! { "name": "Fred", "referer": john.link()? })
        .await?;
    let drawing = drawings.create(doc! { "owner": john.link()? }).await?;
    assert_eq!(&fred["referer"], john.id());
    assert_eq!(
        drawing["owner"],
        bson!({ "$ref": "Person", "$id": john.id() })
    );
    assert_eq!(
        fred.follow("referer").await?.unwrap()["name"],
        "John".into()
    );
    assert_eq!(
        drawing.follow("owner").await?.unwrap().schema().name(),
        "Person"
    );
    assert!(john.follow("referer").await?.is_none());
    assert_eq!(
        john.follow("age").await.unwrap_err().to_string(),
        "`age` of Person is not a reference"
    );
    john.delete().await?;
    assert!(fred.follow("referer").await?.is_none());
    Ok(())
}

async fn links_to_the_wrong_type_or_to_nothing_are_refused(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let (people, note) = (
        db.collection("Person")?,
        db.collection("Note")?.create(doc! {}).await?,
    );
    let refused = people
        .create(doc! { "referer": note.link()? })
        .await
        .unwrap_err();
    assert_eq!(
        codes(refused),
        [("referer".into(), ViolationCode::Reference)]
    );
    let unsaved = people.new_document(doc! {})?.link().unwrap_err();
    assert_eq!(
        unsaved.to_string(),
        "this Person must be saved before anything can link to it"
    );
    let bare = db
        .collection("Drawing")?
        .create(doc! { "owner": ObjectId::new() })
        .await
        .unwrap_err();
    assert_eq!(codes(bare), [("owner".into(), ViolationCode::Type)]);
    assert_eq!(people.all().count().await?, 0);
    Ok(())
}

#[test]
fn a_program_without_async_iterates_history() -> TestResult {
    fn is_shareable<T: Send + Sync>() {}
    is_shareable::<(Database, Collection, Document, Schemas, Error, Blocking)>();
    fn is_send<T: Send>() {}
    is_send::<History>();

    let blocking = Blocking::new()?;
    let db = blocking.run(Database::open(":memory:", Schemas::from_yaml(SCHEMAS)?))?;
    let mut john = blocking.run(db.collection("Person")?.create(doc! { "age": 1 }))?;
    john.set("age", 2)?;
    blocking.run(john.save())?;
    let versions: Vec<u64> = blocking
        .iter(john.history("age"))
        .map(|entry| entry.map(|entry| entry.version()))
        .collect::<Result<_, _>>()?;
    assert_eq!(versions, [2, 1]);
    Ok(())
}
