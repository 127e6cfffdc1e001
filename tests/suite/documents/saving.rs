//! Versions, conflicts, and what a save does and does not write.

use coconut::Error;
use coconut::bson::{Bson, bson, doc};

use super::SCHEMAS;
use crate::support::{Site, TestResult, assert_identical, values};

on_every_store!(
    changing_a_nested_field_keeps_its_sibling,
    edits_inside_lists_are_saved_and_revised,
    the_second_of_two_appends_conflicts_and_a_retry_keeps_both,
    saving_a_deleted_document_brings_nothing_back,
    a_save_without_a_change_writes_nothing,
    null_empty_and_absent_are_three_states,
    a_long_is_stored_in_64_bits,
    a_zoned_time_reloads_without_a_false_change,
    an_operator_given_as_a_value_is_data,
    unrelated_saves_never_conflict,
    a_changed_type_leaves_old_data_readable_and_savable,
    ids_follow_mongodbs_equality,
    odd_keys_and_their_order_are_kept,
);

async fn changing_a_nested_field_keeps_its_sibling(site: Site) -> TestResult {
    let drawings = site.open(SCHEMAS).await?.collection("Drawing")?;
    let mut drawing = drawings
        .create(doc! { "Shape": { "Dimensions": { "Width": 1, "Height": 2 } } })
        .await?;
    drawing.set("Shape.Dimensions.Width", 5)?;
    drawing.save().await?;
    drawing.reload().await?;
    assert_eq!(
        (drawing.version(), drawing.get_path("Shape.Dimensions")),
        (2, Some(&bson!({ "Width": 5, "Height": 2 })))
    );
    Ok(())
}

async fn edits_inside_lists_are_saved_and_revised(site: Site) -> TestResult {
    let drawings = site.open(SCHEMAS).await?.collection("Drawing")?;
    let mut drawing = drawings
        .create(doc! { "tags": ["a"], "data": [{ "tags": [] }] })
        .await?;
    drawing.push("data.0.tags", "x")?;
    drawing.set("tags.0", "b")?;
    drawing.save().await?;
    drawing.reload().await?;
    assert_eq!(
        (&drawing["tags"], &drawing["data"]),
        (&bson!(["b"]), &bson!([{ "tags": ["x"] }]))
    );
    assert_eq!(
        values(&drawing, "data.0.tags").await?,
        [Some(bson!(["x"])), Some(bson!([]))]
    );
    assert_eq!(
        values(&drawing, "tags.0").await?,
        [Some("b".into()), Some("a".into())]
    );
    Ok(())
}

async fn the_second_of_two_appends_conflicts_and_a_retry_keeps_both(site: Site) -> TestResult {
    let drawings = site.open(SCHEMAS).await?.collection("Drawing")?;
    let mut first = drawings.create(doc! { "_id": 1 }).await?;
    let mut second = drawings.get(1).await?;
    first.push("tags", "a")?;
    second.push("tags", "b")?;
    first.save().await?;
    let conflict = second.save().await.unwrap_err();
    assert_eq!(
        conflict.to_string(),
        "Drawing 1 changed since version 1 was read; reload it and try again"
    );
    assert!(matches!(second.delete().await, Err(Error::Conflict { .. })));
    let retried = drawings
        .modify(1, |drawing| drawing.push("tags", "b"))
        .await?;
    assert_eq!(
        (retried.version(), &retried["tags"]),
        (3, &bson!(["a", "b"]))
    );
    Ok(())
}

async fn saving_a_deleted_document_brings_nothing_back(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let mut john = people.create(doc! { "_id": 1, "name": "John" }).await?;
    people.get(1).await?.delete().await?;
    john.set("age", 1)?;
    assert!(matches!(john.save().await, Err(Error::Conflict { .. })));
    assert_eq!(
        people.get(1).await.unwrap_err().to_string(),
        "Person 1 was not found"
    );
    assert_eq!(people.all().count().await?, 0);

    let back = people.create(doc! { "_id": 1, "name": "Jon" }).await?;
    assert_eq!(
        (back.version(), values(&back, "name").await?),
        (3, vec![Some("Jon".into()), None, Some("John".into())])
    );
    Ok(())
}

async fn a_save_without_a_change_writes_nothing(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let mut note = db
        .collection("Note")?
        .create(doc! { "n": 5, "pair": { "a": 1, "b": 2 }, "nan": f64::NAN })
        .await?;
    note.save().await?;
    note.set("n", 5)?;
    note.set("nan", f64::NAN)?;
    note.set("pair", doc! { "b": 2, "a": 1 })?;
    note.save().await?;
    assert_eq!((note.version(), db.log().await?.len()), (1, 1));
    note.set("n", 5.0)?;
    note.save().await?;
    assert_eq!(
        values(&note, "n").await?,
        [Some(5.0.into()), Some(5.into())]
    );
    Ok(())
}

async fn null_empty_and_absent_are_three_states(site: Site) -> TestResult {
    let drawings = site.open(SCHEMAS).await?.collection("Drawing")?;
    let mut drawing = drawings.create(doc! { "tags": ["a"] }).await?;
    for state in [Some(Bson::Null), Some(bson!([])), None] {
        match state.clone() {
            Some(value) => drawing.set("tags", value)?,
            None => drop(drawing.unset("tags")?),
        }
        drawing.save().await?;
        assert_eq!(
            drawings.get(drawing.id()).await?.get_path("tags"),
            state.as_ref()
        );
    }
    assert_eq!(
        values(&drawing, "tags").await?,
        [None, Some(bson!([])), Some(Bson::Null), Some(bson!(["a"]))]
    );
    Ok(())
}

async fn a_long_is_stored_in_64_bits(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    people
        .create(doc! { "_id": 1, "visits": 3, "age": 3 })
        .await?;
    assert_identical(
        &people.get(1).await?.to_document()?,
        &doc! { "_id": 1, "visits": 3_i64, "age": 3 },
    );
    Ok(())
}

async fn a_zoned_time_reloads_without_a_false_change(site: Site) -> TestResult {
    let mut john = site
        .open(SCHEMAS)
        .await?
        .collection("Person")?
        .new_document(doc! {})?;
    john.set("seen", "2021-04-03T12:30:00.123456+05:30")?;
    let before = john["seen"].clone();
    john.save().await?;
    john.reload().await?;
    john.set("seen", "2021-04-03T12:30:00.123456+05:30")?;
    john.save().await?;
    assert_eq!((john.version(), &john["seen"]), (1, &before));
    assert_eq!(
        before.as_datetime().unwrap().try_to_rfc3339_string()?,
        "2021-04-03T07:00:00.123Z"
    );
    Ok(())
}

async fn an_operator_given_as_a_value_is_data(site: Site) -> TestResult {
    let notes = site.open(SCHEMAS).await?.collection("Note")?;
    let (hostile, mut note) = (
        doc! { "$ne": null },
        notes.create(doc! { "text": "secret" }).await?,
    );
    assert!(matches!(
        notes.get(hostile.clone()).await,
        Err(Error::NotFound { .. })
    ));
    assert!(matches!(
        notes.delete(hostile.clone()).await,
        Err(Error::NotFound { .. })
    ));
    assert!(matches!(
        notes.create(doc! { "_id": hostile.clone() }).await,
        Err(Error::Invalid { .. })
    ));
    assert_eq!(notes.all().eq("text", hostile.clone()).count().await?, 0);
    for value in [
        bson!(hostile.clone()),
        bson!("$text"),
        bson!({ "$inc": 1 }),
        bson!(hostile.clone()),
    ] {
        note.set("text", value.clone())?;
        note.save().await?;
        assert_eq!(notes.get(note.id()).await?["text"], value);
    }
    assert_eq!(notes.all().eq("text", hostile).count().await?, 1);
    Ok(())
}

async fn unrelated_saves_never_conflict(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let tasks = (0..16).map(|number| {
        let people = db.collection("Person").unwrap();
        tokio::spawn(async move {
            let mut person = people.create(doc! { "name": format!("p{number}") }).await?;
            for age in 0..10 {
                person.set("age", age)?;
                person.save().await?;
            }
            Ok::<_, Error>(person.version())
        })
    });
    for task in tasks.collect::<Vec<_>>() {
        assert_eq!(task.await??, 11);
    }
    assert_eq!(db.log().await?.len(), 176);
    Ok(())
}

async fn a_changed_type_leaves_old_data_readable_and_savable(site: Site) -> TestResult {
    let old = site
        .open("Thing: {size: int, gone: str, score: int}")
        .await?;
    old.collection("Thing")?
        .create(doc! { "_id": 1, "size": 5, "gone": "x", "score": 1 })
        .await?;
    old.close().await?;
    let things = site
        .open("Thing: {size: str, name: str, score: float}")
        .await?
        .collection("Thing")?;
    let mut thing = things.get(1).await?;
    thing.set("name", "a")?;
    thing.save().await?;
    assert_eq!(
        thing
            .validate()
            .iter()
            .map(|violation| violation.path())
            .collect::<Vec<_>>(),
        ["size", "gone"]
    );
    assert!(matches!(thing.set("size", 6), Err(Error::Invalid { .. })));
    thing.set("size", "large")?;
    thing.save().await?;
    assert_identical(
        &thing.to_document()?,
        &doc! { "_id": 1, "size": "large", "gone": "x", "score": 1, "name": "a" },
    );
    assert_eq!(
        values(&thing, "size").await?,
        [Some("large".into()), Some(5.into())]
    );
    Ok(())
}

async fn ids_follow_mongodbs_equality(site: Site) -> TestResult {
    let notes = site.open(SCHEMAS).await?.collection("Note")?;
    for id in [
        bson!(1),
        bson!("1"),
        bson!({ "a": 1 }),
        Bson::Null,
        bson!(true),
        bson!("$x"),
    ] {
        let mut note = notes.create(doc! { "n": 1, "_id": id.clone() }).await?;
        note.set("n", 2)?;
        note.save().await?;
        assert_identical(
            &notes.get(id.clone()).await?.to_document()?,
            &doc! { "_id": id, "n": 2 },
        );
        note.delete().await?;
        notes.restore(note.id()).await?;
    }
    assert_eq!(
        notes
            .create(doc! { "_id": 1.0 })
            .await
            .unwrap_err()
            .to_string(),
        "another Note has the same _id: 1.0"
    );
    notes.delete(1_i64).await?;
    assert_eq!(notes.create(doc! { "_id": 1.0 }).await?.version(), 6);
    Ok(())
}

async fn odd_keys_and_their_order_are_kept(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let notes = db.collection("Note")?;
    let mut note = notes
        .create(doc! { "_id": 1, "a.b": 1, "$top": 1, "in": { "$x": 1, "": 1 } })
        .await?;
    for paths in [
        &["z", "y"][..],
        &[r"a\.b"],
        &["$top"],
        &["in.$x", "in."],
        &["in.10", "in.9"],
        &["m"],
    ] {
        note.set_many(paths.iter().map(|path| (path, 2.into())))?;
        note.save().await?;
    }
    let expected = doc! { "_id": 1, "a.b": 2, "$top": 2, "in": { "$x": 2, "": 2, "10": 2, "9": 2 }, "z": 2, "y": 2, "m": 2 };
    assert_identical(&notes.get(1).await?.to_document()?, &expected);
    assert_identical(&notes.get_at_version(1, 7).await?.to_document()?, &expected);
    assert!(matches!(
        note.set("__head__", 1),
        Err(Error::Invalid { .. })
    ));
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}
