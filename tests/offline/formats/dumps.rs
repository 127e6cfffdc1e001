//! The folders and archives that `mongodump` writes.

use std::fs;

use coconut::bson::doc;

use super::*;

/// `mongodump --archive` of the database `moor`: two `birds`, one of `nests`, an empty `eggs`, and a view.
const ARCHIVE: &[u8] = include_bytes!("moor.archive");
const BIRDS: &str = "[{_id: 1, name: 'wren'}, {_id: 2, name: 'kite'}]";

fn of(collection: &str) -> ReadOptions {
    ReadOptions::new().collection(collection)
}

#[test]
fn an_archive_gives_the_collection_that_is_asked_for() {
    assert_loads(ARCHIVE, "", of("birds"), BIRDS);
    assert_loads(gzip(ARCHIVE), "", of("moor.nests"), "[{_id: 1, bird: 2}]");
    assert_loads(ARCHIVE, "any", of("eggs"), "[]");
    let said = assert_loads(ARCHIVE, "", ReadOptions::new().type_name("Bird"), BIRDS);
    assert_says(said, "read the collection moor.birds, and not");

    assert_says(
        first_error(ARCHIVE, ReadOptions::new()),
        "name one with --collection",
    );
    assert_says(first_error(ARCHIVE, of("owls")), "no collection \"owls\"");
}

#[test]
fn an_archive_that_is_cut_off_or_damaged_is_refused() {
    let start = ARCHIVE
        .windows(4)
        .position(|bytes| bytes == b"kite")
        .unwrap();
    let mut damaged = ARCHIVE.to_vec();
    damaged[start] = b'b';
    assert_says(first_error(damaged, of("birds")), "checksum is wrong");

    // A cut between two blocks may leave the collection whole, but never short of a record unseen.
    for length in 4..ARCHIVE.len() {
        let read: Result<Vec<_>, _> = outcomes(&ARCHIVE[..length], of("birds"))
            .into_iter()
            .collect();
        assert!(read.map_or(true, |records| records.len() == 2), "{length}");
    }
}

#[test]
fn a_folder_gives_the_collection_that_is_asked_for() {
    let dump = tempfile::tempdir().unwrap();
    let add = |name: &str, bytes: Vec<u8>| {
        let path = dump.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    };
    let bson = |n: i32| doc! { "_id": n }.to_vec().unwrap();
    let read = |folder: &str, options| {
        let reader =
            Reader::open(dump.path().join(folder), options).map_err(|error| error.to_string())?;
        let ids = reader.map(|record| record.unwrap().to_document().get_i32("_id").unwrap());
        Ok::<Vec<i32>, String>(ids.collect())
    };
    assert_says(
        read("", ReadOptions::new()).unwrap_err(),
        "found no collection",
    );

    add("admin/system.version.bson", bson(0));
    add("oplog.bson", bson(0));
    add("moor/birds.bson", bson(1));
    add("moor/birds.metadata.json", b"{}".into());
    assert_eq!(read("", ReadOptions::new()), Ok(vec![1]));

    add("wood/birds.bson.gz", gzip(bson(2)));
    add("wood/old%2Fnests.bson.gz", gzip(bson(3)));
    assert_says(
        read("", of("birds")).unwrap_err(),
        "moor.birds and wood.birds",
    );
    assert_eq!(read("", of("wood.birds")), Ok(vec![2]));
    assert_eq!(
        read("wood", ReadOptions::new().type_name("Bird")),
        Ok(vec![2])
    );
    assert_eq!(read("wood", of("old/nests")), Ok(vec![3]));
}
