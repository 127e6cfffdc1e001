//! The audit must fail on each kind of harm. `scripts/faults.sh` also shows it failing on broken code.

use coconut::Database;

use super::audit::problems;
use super::journal::Answer;
use super::writer::{Work, Writer, schemas};
use crate::support::{Site, StoreKind, TestResult, run};

const NEWEST: &str = "(SELECT max(rowid) FROM revisions)";

#[test]
fn the_audit_finds_each_kind_of_harm() {
    let old_documents = "DELETE FROM documents; INSERT INTO documents SELECT * FROM earlier";
    let no_revision = format!("DELETE FROM revisions WHERE rowid = {NEWEST}");
    for (harm, finding) in [
        (no_revision.clone(), "a change lacks its revision"),
        (old_documents.into(), "a revision lacks its change"),
        (
            format!("{no_revision}; {old_documents}"),
            "an acknowledged write is lost",
        ),
        (
            format!("DELETE FROM revisions WHERE rowid = {NEWEST} - 2"),
            "versions have a gap",
        ),
    ] {
        run(StoreKind::Embedded, async |site: Site| {
            let (mut writer, file) = after_saves(&site).await?;
            file.execute_batch("CREATE TEMP TABLE earlier AS SELECT * FROM documents")?;
            writer.run(Work::Save).await?;
            file.execute_batch(&harm)?;
            let found = problems(
                &Database::open(&site.location, schemas(1)).await?,
                &writer.journal,
            )
            .await?;
            assert!(
                found.iter().any(|problem| problem.contains(finding)),
                "{harm}: {found:?}"
            );
            Ok(())
        });
    }
}

#[test]
fn the_audit_finds_a_failure_that_was_none() {
    run(StoreKind::Embedded, async |site: Site| {
        let (writer, _) = after_saves(&site).await?;
        let (call, _) = writer.journal.calls()?.pop_last().unwrap().1;
        writer.journal.ended(&call, Answer::Failed(0));
        let expected = format!(
            "a failed call said that it wrote 0: {} wrote 1 of 1",
            call.stamp
        );
        assert_eq!(problems(&writer.db, &writer.journal).await?, [expected]);
        Ok(())
    });
}

async fn after_saves(site: &Site) -> TestResult<(Writer, rusqlite::Connection)> {
    let mut writer = Writer::open(&site.location, &Writer::begin(site).await?).await?;
    for _ in 0..4 {
        writer.run(Work::Save).await?;
    }
    assert_eq!(problems(&writer.db, &writer.journal).await?, [""; 0]);
    Ok((writer, rusqlite::Connection::open(&site.location)?))
}
