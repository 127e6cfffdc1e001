//! Redacts, prunes and purges. The erased bytes stay in the file until the [`scrub`].

use rusqlite::Connection;

use super::catalog::Table;
use super::connection::Attempt;
use super::revisions::{self, Stretch};
use super::{documents, scrub};
use crate::revision::{Lineage, Redaction, RevisionRecord, redact};
use crate::store::{Baseline, Erasure, ErasureKind, Order};

/// All in one transaction, so no fence is needed.
pub(super) fn run(connection: &Connection, collection: &str, erasure: Erasure) -> Attempt<()> {
    let lineage = erasure.lineage;
    match erasure.kind {
        ErasureKind::Redact(redactions) => redact_all(connection, lineage, &redactions)?,
        ErasureKind::Purge { through, tombstone } => {
            let table = Table::find_or_create(connection, collection)?;
            // Under another head the id has come back to life, and the document stays.
            if let Some(current) = documents::by_id(connection, table.id, erasure.id.view())?
                && !current.document.is_live
                && current.document.head == tombstone
            {
                connection.execute("DELETE FROM documents WHERE row = ?", [current.row])?;
            }
            remove_through(connection, lineage, through)?;
        }
    }
    scrub::request(connection)
}

pub(super) fn prune(connection: &Connection, baselines: &[Baseline]) -> Attempt<()> {
    for Baseline { key, revision, .. } in baselines {
        revisions::rewrite(connection, revision.view())?;
        remove_through(connection, key.lineage(), key.version() - 1)?;
    }
    scrub::request(connection)
}

fn redact_all(connection: &Connection, lineage: Lineage, redactions: &[Redaction]) -> Attempt<()> {
    let keys = lineage.versions(0..=u64::MAX);
    let mut left = Some(Stretch::new(keys, Order::OldestFirst, None));
    while let Some(stretch) = left {
        let page = stretch.page(connection)?;
        for stored in page.items {
            let mut record = RevisionRecord::decode(stored.view())?;
            if redact(&mut record, redactions) {
                revisions::rewrite(connection, record.encode().view())?;
            }
        }
        left = page.next;
    }
    Ok(())
}

fn remove_through(connection: &Connection, lineage: Lineage, version: u64) -> Attempt<()> {
    let keys = [lineage.at(0).0, lineage.at(version).0];
    connection
        .prepare_cached("DELETE FROM revisions WHERE key BETWEEN ? AND ?")?
        .execute(keys)?;
    Ok(())
}
