//! Names and values stay text: none becomes SQL, an operator or a file path.

use coconut::bson::{Bson, doc};
use coconut::{Error, Schemas};

use crate::support::{Site, TestResult, assert_identical, values};

on_every_store!(
    hostile_names_and_values_stay_text,
    a_value_that_mongodb_would_rewrite_is_refused
);

async fn hostile_names_and_values_stay_text(site: Site) -> TestResult {
    let (collection, field) = (
        "x/../y'\"; DROP TABLE documents; --",
        "a'); DELETE FROM revisions; --",
    );
    let yaml = format!(
        "T: {{dict: {{{field:?}: {{any: any, index: true}}}}, extra: any, collection: {collection:?}}}"
    );
    let db = site
        .open(&yaml)
        .await?
        .with_author("$where")
        .with_message("'; --");
    let (things, mut created) = (db.collection("T")?, 0);
    let hostile: [Bson; 5] = [
        "$__head__".into(),
        "$$ROOT".into(),
        "' OR 1=1; --".into(),
        doc! { "$ne": null }.into(),
        doc! { "$function": { "body": "return 1", "args": [], "lang": "js" } }.into(),
    ];
    for (id, value) in ["../../etc/passwd", "$_id", "%", "_", "*"]
        .into_iter()
        .zip(hostile)
    {
        let mut thing = things.create(doc! { "_id": id, field: 0 }).await?;
        // On MongoDB the first save uses update operators, and the second a pipeline.
        for path in [field, r"$set\.x"] {
            thing.set(path, value.clone())?;
            thing.save().await?;
        }
        let expected = doc! { "_id": id, field: &value, "$set.x": &value };
        assert_identical(
            &things
                .all()
                .eq(field, value.clone())
                .one()
                .await?
                .to_document()?,
            &expected,
        );
        assert_eq!(
            values(&things.get(id).await?, field).await?,
            [Some(value), Some(0.into())]
        );
        created += 1;
    }
    assert!(matches!(
        things.get(doc! { "$ne": null }).await,
        Err(Error::NotFound { .. })
    ));
    assert_eq!(
        db.upload("../../escape", &b"x"[..]).await?.name(),
        "../../escape"
    );
    assert_eq!(
        (
            db.log().author("$where").await?.len(),
            db.verify().await?.faults
        ),
        (3 * created, vec![])
    );
    db.close().await?;
    let files: Vec<_> = std::fs::read_dir(site.folder.path())?
        .map(|file| file.unwrap().file_name())
        .collect();
    assert!(files.iter().all(|name| name == "test.db"), "{files:?}");
    Ok(())
}

#[test]
fn a_collection_cannot_be_one_of_ours_or_the_servers() {
    for name in [
        "$cmd",
        "system.users",
        "Revision",
        "Revision.fences",
        "fs.files",
    ] {
        let refusal =
            Schemas::from_yaml(&format!("T: {{dict: {{}}, collection: {name:?}}}")).unwrap_err();
        assert!(refusal.to_string().contains(name), "{refusal}");
    }
}

async fn a_value_that_mongodb_would_rewrite_is_refused(site: Site) -> TestResult {
    let (notes, zero) = (
        site.open("Note: any").await?.collection("Note")?,
        coconut::bson::Timestamp {
            time: 0,
            increment: 0,
        },
    );
    let refusal = notes
        .create(doc! { "at": zero })
        .await
        .unwrap_err()
        .to_string();
    assert!(
        refusal.contains("at: expected a timestamp other than zero"),
        "{refusal}"
    );
    notes
        .create(doc! { "_id": 1, "in": { "at": zero } })
        .await?;
    assert_eq!(notes.get(1).await?.get_path("in.at"), Some(&zero.into()));
    Ok(())
}
