//! The limits on size and depth are the same on every store.

use coconut::bson::{Bson, Document, bson, doc};
use coconut::{Collection, Error};

use crate::support::{Site, TestResult};

on_every_store!(
    any_save_of_5_mib_works,
    a_document_of_15_mib_can_be_changed_a_little,
    a_hundred_levels_work_and_one_more_is_refused
);

const MIB: usize = 1 << 20;

fn filler(character: char, bytes: usize) -> String {
    character.to_string().repeat(bytes)
}

async fn is_stored(notes: &Collection, expected: &Document) -> coconut::Result<bool> {
    Ok(notes.get(1).await?.to_raw()?.as_bytes() == expected.to_vec().unwrap())
}

async fn any_save_of_5_mib_works(site: Site) -> TestResult {
    let db = site.open("Note: any").await?;
    let notes = db.collection("Note")?;
    let mut note = notes
        .create(doc! { "_id": 1, "a": filler('a', 5 * MIB - 64) })
        .await?;
    let parts = |characters: &str| {
        characters
            .chars()
            .map(|character| filler(character, MIB - 32))
            .collect::<Vec<_>>()
    };
    for value in [
        bson!(filler('b', 5 * MIB - 64)),
        bson!(parts("abcde")),
        bson!(parts("xbcdy")),
        bson!(parts("bcdy")),
        bson!({ "d.t": parts("vwxyz") }),
    ] {
        note.set("a", value.clone())?;
        note.save().await?;
        assert!(is_stored(&notes, &doc! { "_id": 1, "a": value }).await?);
    }
    note.delete().await?;
    notes.restore(1).await?;
    let report = db.verify().await?;
    assert_eq!((report.revisions, report.faults), (8, vec![]));
    Ok(())
}

async fn a_document_of_15_mib_can_be_changed_a_little(site: Site) -> TestResult {
    let db = site.open("Note: any").await?;
    let (notes, big) = (db.collection("Note")?, filler('a', 15 * MIB));
    let too_large = notes
        .create(doc! { "a": filler('a', coconut::limits::MAX_DOCUMENT_BYTES) })
        .await
        .unwrap_err();
    assert!(
        too_large.to_string().contains("16 MiB less 64 KiB"),
        "{too_large}"
    );

    let mut note = notes
        .create(doc! { "_id": 1, "list": ["x", &big, "y"] })
        .await?;
    note.push("list", "z")?;
    note.save().await?;
    note.remove("list", 0)?;
    note.save().await?;
    note.set(r"d\.t", 1)?;
    note.save().await?;
    let expected = doc! { "_id": 1, "list": [&big, "y", "z"], "d.t": 1 };
    assert!(is_stored(&notes, &expected).await?);

    note.set("list.0", filler('b', 15 * MIB))?;
    assert!(
        note.save()
            .await
            .unwrap_err()
            .to_string()
            .contains("make it in smaller steps")
    );
    notes.delete(1).await?;
    notes.restore(1).await?;
    assert!(is_stored(&notes, &expected).await?);
    let report = db.verify().await?;
    assert_eq!((report.revisions, report.faults), (6, vec![]));
    Ok(())
}

async fn a_hundred_levels_work_and_one_more_is_refused(site: Site) -> TestResult {
    let db = site.open("Note: any").await?;
    let notes = db.collection("Note")?;
    let nested = |levels: usize| (1..levels).fold(doc! { "a": 1 }, |inner, _| doc! { "a": inner });
    let mut note = notes.create(nested(100)).await?;
    let path = vec!["a"; 100].join(".");
    note.set(&path, 2)?;
    note.save().await?;
    note.reload().await?;
    assert_eq!(
        (note.get_path(&path), note.get::<Document>("")?.len()),
        (Some(&Bson::Int32(2)), 2)
    );
    assert!(matches!(
        note.set(&path, doc! {}),
        Err(Error::Invalid { .. })
    ));
    assert!(
        notes
            .create(nested(101))
            .await
            .unwrap_err()
            .to_string()
            .contains("nested more than 100 levels deep")
    );
    note.delete().await?;
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}
