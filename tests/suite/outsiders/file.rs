//! The embedded file, among other processes and in a program that changes its folder.

use std::path::Path;
use std::process::Command;

use coconut::bson::doc;
use coconut::{Database, Schemas};

use super::{NOTES, listing, set};
use crate::support::{Site, StoreKind, TestResult, run};

fn holds_secret(site: &Site) -> TestResult<bool> {
    let mut bytes = std::fs::read(&site.location)?;
    bytes.extend(std::fs::read(format!("{}-wal", site.location)).unwrap_or_default());
    Ok(bytes.windows(6).any(|window| window == b"secret"))
}

#[test]
fn a_scrub_waits_for_a_long_read_and_holds_up_no_write() {
    run(StoreKind::Embedded, async |site| {
        let db = site.open(NOTES).await?;
        let notes = db.collection("Note")?;
        notes.create(doc! { "_id": 1, "text": "secret" }).await?;
        notes
            .create(doc! { "_id": 2, "text": "x".repeat(1 << 20) })
            .await?;
        db.close().await?;

        let reader = rusqlite::Connection::open(&site.location)?;
        reader.execute_batch("BEGIN; SELECT count(*) FROM documents")?;
        let db = site.open(NOTES).await?;
        db.collection("Note")?.redact(1, "text").await?;
        assert!(!db.scrub().await?);
        db.close().await?;

        for n in 1..=3 {
            let db = site.open(NOTES).await?;
            set(&db.collection("Note")?, 1, n).await?;
            db.close().await?;
        }
        let log_bytes = std::fs::metadata(format!("{}-wal", site.location))?.len();
        assert!(log_bytes < 1 << 20, "the log has {log_bytes} bytes");

        reader.execute_batch("COMMIT")?;
        site.open(NOTES).await?.close().await?;
        assert!(!holds_secret(&site)?);
        Ok(())
    });
}

/// The folder belongs to the whole process, so the test runs again in one of its own.
#[test]
fn a_relative_path_keeps_its_file_after_a_change_of_folder() -> TestResult {
    const IS_CHILD: &str = "COCONUT_TEST_CHANGES_FOLDER";
    if std::env::var_os(IS_CHILD).is_some() {
        return coconut::Blocking::new()?.run(read_after_changing_folder());
    }

    let folder = tempfile::tempdir()?;
    let name = std::thread::current().name().unwrap().to_owned();
    let output = Command::new(std::env::current_exe()?)
        .args(["--exact", &name])
        .env(IS_CHILD, "1")
        .current_dir(folder.path())
        .output()?;
    assert!(output.status.success(), "{output:?}");
    assert!(folder.path().join("elsewhere/notes.db").exists());
    Ok(())
}

async fn read_after_changing_folder() -> TestResult {
    async fn with_one_note(path: &Path, n: i32) -> TestResult<Database> {
        let db = Database::open(path, Schemas::from_yaml(NOTES)?).await?;
        db.collection("Note")?
            .create(doc! { "_id": 1, "n": n })
            .await?;
        Ok(db)
    }

    std::fs::create_dir("elsewhere")?;
    let other = with_one_note(Path::new("elsewhere/notes.db"), 2).await?;
    other.close().await?;
    let db = with_one_note(Path::new("notes.db"), 1).await?;

    std::env::set_current_dir("elsewhere")?;
    assert_eq!(listing(&db).await?, [(1, 1)]);
    Ok(())
}
