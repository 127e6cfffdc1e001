//! Copying a database to the embedded file and back.

use coconut::bson::doc;

use super::{assert_sound, at, contents, refusal, set};
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(
    a_copy_has_all_history_each_way,
    a_copy_is_brought_up_to_date_unless_it_diverged
);

const NOTES: &str = "Note: {name: {str: any, index: unique}, n: int, scan: file}";

async fn a_copy_has_all_history_each_way(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let (file, back) = (Site::new(StoreKind::Embedded), Site::new(site.kind));
    let db = site.open(NOTES).await?;
    let scan = db.upload("scan", &vec![7; 600_000][..]).await?.id();
    let notes = db.with_date(at(1)).with_author("ann").collection("Note")?;
    notes
        .create_many((1..=3).map(|id| doc! { "_id": id, "name": format!("n{id}"), "scan": scan }))
        .await?;
    for n in 0..40 {
        set(&db.collection("Note")?, 1, doc! { "n": n }).await?;
    }
    notes.delete(2).await?;
    notes.redact(3, "name").await?;
    notes.prune().keep(38).await?;
    let mut source = db.clone();
    for target in [file.open(NOTES).await?, back.open(NOTES).await?] {
        let copied = source.copy_to(&target).await?;
        assert_eq!(
            (copied.documents, copied.revisions, copied.attachments),
            (3, 42, 1)
        );
        assert_eq!(
            contents(&target, "Note").await?,
            contents(&db, "Note").await?
        );
        assert_eq!(
            target
                .attachment(scan)
                .await?
                .chunks()
                .all()
                .await?
                .concat(),
            vec![7; 600_000]
        );
        assert_eq!(source.copy_to(&target).await?, coconut::Copied::default());
        assert_sound(&target).await?;
        source = target;
    }
    let notes = source.collection("Note")?;
    assert!(matches!(
        notes.create(doc! { "name": "n1" }).await,
        Err(coconut::Error::Duplicate { .. })
    ));
    assert_eq!(
        (
            notes.restore(2).await?.version(),
            notes.revert(1, 10).await?.version()
        ),
        (3, 42)
    );
    assert_sound(&source).await
}

async fn a_copy_is_brought_up_to_date_unless_it_diverged(site: Site) -> TestResult {
    let file = Site::new(StoreKind::Embedded);
    let (db, target) = (file.open(NOTES).await?, site.open(NOTES).await?);
    let notes = db.collection("Note")?;
    notes
        .create_many((1..=3).map(|id| doc! { "_id": id, "n": id }))
        .await?;
    db.copy_to(&target).await?;
    set(&notes, 1, doc! { "n": 0 }).await?;
    notes.delete(2).await?;
    assert_eq!(db.copy_to(&target).await?.revisions, 2);
    assert_eq!(
        contents(&target, "Note").await?,
        contents(&db, "Note").await?
    );
    notes.redact(1, "n").await?;
    assert_eq!(db.copy_to(&target).await?.revisions, 1);
    assert_eq!(
        target
            .collection("Note")?
            .get_at_version(1, 1)
            .await?
            .to_document()?,
        doc! { "_id": 1 }
    );
    set(&target.collection("Note")?, 1, doc! { "n": 9 }).await?;
    assert!(refusal(db.copy_to(&target).await).contains("does not continue"));
    Ok(())
}
