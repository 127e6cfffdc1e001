//! What cannot be opened is named, and left as it was.

use std::path::Path;

use coconut::bson::doc;
use coconut::{Database, Error, Schemas};

use crate::support::{Site, TestResult};

on_every_store!(a_read_only_handle_reads_and_refuses_to_write);

async fn refusal(location: impl AsRef<Path>) -> Error {
    Database::open(location, Schemas::from_yaml("Note: any").unwrap())
        .await
        .unwrap_err()
}

async fn a_read_only_handle_reads_and_refuses_to_write(site: Site) -> TestResult {
    site.open("Note: any")
        .await?
        .collection("Note")?
        .create(doc! { "_id": 1 })
        .await?;
    let db = Database::open(&site.location, Schemas::from_yaml("Note: any")?)
        .read_only()
        .await?;
    let notes = db.collection("Note")?;
    assert_eq!(
        (notes.get(1).await?.version(), db.log().await?.len()),
        (1, 1)
    );
    assert_eq!(
        notes.delete(1).await.unwrap_err().to_string(),
        "the database was opened read-only"
    );
    Ok(db.close().await?)
}

#[tokio::test]
async fn a_file_that_is_not_ours_is_left_alone() -> TestResult {
    let folder = tempfile::tempdir()?;
    let [text, byte, other] =
        ["notes.txt", "byte", "other.db"].map(|name| folder.path().join(name));
    std::fs::write(&text, "Dear diary, ".repeat(100))?;
    std::fs::write(&byte, "x")?;
    rusqlite::Connection::open(&other)?.execute_batch("CREATE TABLE t (x)")?;
    for path in [text, byte, other] {
        let before = std::fs::read(&path)?;
        assert_eq!(
            refusal(&path).await.to_string(),
            format!("{} is not a Coconut database", path.display())
        );
        assert_eq!(std::fs::read(&path)?, before);
    }
    assert_eq!(std::fs::read_dir(folder.path())?.count(), 3);
    assert!(
        refusal(folder.path())
            .await
            .to_string()
            .ends_with("it is a folder")
    );
    Ok(())
}

#[tokio::test]
async fn a_newer_format_and_a_cut_off_file_are_refused() -> TestResult {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("a.db");
    let db = Database::open(&path, Schemas::from_yaml("Note: any")?).await?;
    db.collection("Note")?.create(doc! {}).await?;
    db.close().await?;
    let bytes = std::fs::read(&path)?;
    rusqlite::Connection::open(&path)?.execute_batch("PRAGMA user_version = 3")?;
    assert!(
        refusal(&path)
            .await
            .to_string()
            .ends_with("is in format 3, but this release reads up to 2; upgrade Coconut")
    );
    std::fs::write(&path, &bytes[..bytes.len() / 2])?;
    assert!(
        matches!(refusal(&path).await, Error::Corrupt { message, .. } if message.contains("is damaged or cut off"))
    );
    Ok(())
}

#[tokio::test]
async fn a_compact_backup_opens_in_the_mode_of_its_source() -> TestResult {
    let folder = tempfile::tempdir()?;
    let [source, backup] = ["a.db", "b.db"].map(|name| folder.path().join(name));
    Database::open(&source, Schemas::from_yaml("Note: any")?)
        .await?
        .collection("Note")?
        .create(doc! {})
        .await?;
    rusqlite::Connection::open(&source)?.execute("VACUUM INTO ?", [backup.to_str()])?;
    assert_eq!(
        Database::open(&backup, Schemas::from_yaml("Note: any")?)
            .await?
            .verify()
            .await?
            .revisions,
        1
    );
    let mode: String =
        rusqlite::Connection::open(&backup)?
            .query_row("PRAGMA journal_mode", [], |row| row.get(0))?;
    assert_eq!(mode, "wal");
    Ok(())
}

#[cfg(feature = "mongodb")]
#[tokio::test]
async fn an_unreachable_server_is_named_without_its_password() -> TestResult {
    // A port that is ours, and on which nothing answers.
    let silent = std::net::TcpListener::bind("127.0.0.1:0")?;
    let host = silent.local_addr()?;
    let unreachable = refusal(format!(
        "mongodb://ann:s3cret@{host}/app?serverSelectionTimeoutMS=200"
    ))
    .await;
    assert!(
        unreachable
            .to_string()
            .starts_with(&format!("mongodb://{host}/app: no server answers")),
        "{unreachable}"
    );
    let mut errors = vec![unreachable];
    for malformed in [
        "mongodb://ann:s3cret@HOST",
        "mongodb://ann:s3cret/@HOST/app",
        "mongodb://ann:s3cret%zz@HOST/app",
        "mongo://ann:s3cret@HOST/app",
    ] {
        errors.push(refusal(malformed.replace("HOST", &host.to_string())).await);
    }
    assert!(
        errors
            .iter()
            .all(|error| !format!("{error} {error:?}").contains("s3cret")),
        "{errors:?}"
    );
    Ok(())
}
