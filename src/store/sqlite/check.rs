//! Looks for damage below the level of documents.

use std::collections::BTreeSet;

use rusqlite::{Connection, params};

use super::catalog::{self, Table};
use super::connection::Attempt;
use super::documents::Found;
use crate::store::index::ID_INDEX;
use crate::value::{View, key_of};

/// SQLite checks its own structures. It cannot know what our keys and index entries should be.
pub(super) fn findings(connection: &Connection) -> Attempt<Vec<String>> {
    let mut findings = Vec::new();
    let mut statement = connection.prepare("PRAGMA integrity_check")?;
    for finding in statement.query_map([], |row| row.get::<_, String>(0))? {
        let finding = finding?;
        if finding != "ok" {
            findings.push(finding);
        }
    }
    // Nothing that we would read from a broken file could be believed.
    if !findings.is_empty() {
        return Ok(findings);
    }

    for name in catalog::names(connection)? {
        let Some(table) = Table::find(connection, &name)? else {
            continue;
        };
        for index in misfits(connection, &table)? {
            findings.push(format!(
                "the index `{index}` of {name} does not match its documents; `copy` builds it anew"
            ));
        }
    }
    Ok(findings)
}

/// The names of the indexes that lack an entry or have one too many.
fn misfits<'t>(connection: &Connection, table: &'t Table) -> Attempt<BTreeSet<&'t str>> {
    let mut misfits = BTreeSet::new();
    let mut expected_counts = vec![0; table.indexes.len()];

    // Every key that a document should have is there.
    let mut has_entry =
        connection.prepare("SELECT 1 FROM entries WHERE idx = ? AND key = ? AND row = ?")?;
    let mut documents = connection
        .prepare("SELECT row, live, head, fields, key FROM documents WHERE row >= ? AND row < ?")?;
    let range = table.rows(connection)?;
    let mut rows = documents.query([range.start, range.end])?;
    while let Some(row) = rows.next()? {
        let found = Found::read(row)?;
        let id = found.fields.get("_id").unwrap_or(View::NULL);
        if row.get_ref(4)?.as_blob()? != key_of(id) {
            misfits.insert(ID_INDEX);
        }

        let body = found.is_live.then_some(found.fields);
        for (index, expected) in table.indexes.iter().zip(&mut expected_counts) {
            for key in index.keys_of(body)?.keys {
                *expected += 1;
                if !has_entry.exists(params![index.id, key, found.row])? {
                    misfits.insert(&index.name);
                }
            }
        }
    }

    // And there are no others.
    for (index, expected) in table.indexes.iter().zip(expected_counts) {
        let query = "SELECT count(*) FROM entries WHERE idx = ?";
        let count: i64 = connection.query_row(query, [index.id], |row| row.get(0))?;
        if count != expected {
            misfits.insert(&index.name);
        }
    }
    Ok(misfits)
}
