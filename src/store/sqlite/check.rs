//! Looks for damage below the level of documents.

use rusqlite::{Connection, params};

use super::catalog::Table;
use super::connection::Attempt;
use super::documents::Found;
use crate::value::{View, key_of};

/// SQLite checks its own structures. It cannot know what our keys and index entries should be.
pub(super) fn findings(connection: &Connection) -> Attempt<Vec<String>> {
    let texts = |query| -> rusqlite::Result<Vec<String>> {
        connection
            .prepare(query)?
            .query_map([], |row| row.get(0))?
            .collect()
    };
    let mut findings = texts("PRAGMA integrity_check")?;
    findings.retain(|finding| finding != "ok");
    if findings.is_empty() {
        for name in texts("SELECT name FROM collections")? {
            let Some(table) = Table::find(connection, &name)? else {
                continue;
            };
            findings.extend(misfits(connection, &table)?.iter().map(|index| {
                format!("the index `{index}` of {name} does not match its documents; `copy` builds it anew")
            }));
        }
    }
    Ok(findings)
}

/// The names of the indexes that lack an entry or have one too many.
fn misfits<'t>(
    connection: &Connection,
    table: &'t Table,
) -> Attempt<std::collections::BTreeSet<&'t str>> {
    let (mut misfits, mut counts) = (
        std::collections::BTreeSet::new(),
        vec![0; table.indexes.len()],
    );
    let mut has_entry =
        connection.prepare("SELECT 1 FROM entries WHERE idx = ? AND key = ? AND row = ?")?;
    let mut documents = connection
        .prepare("SELECT row, live, head, fields, key FROM documents WHERE row >= ? AND row < ?")?;
    let range = table.rows(connection)?;
    let mut rows = documents.query([range.start, range.end])?;
    while let Some(row) = rows.next()? {
        let found = Found::read(row)?;
        if row.get_ref(4)?.as_blob()? != key_of(found.fields.get("_id").unwrap_or(View::NULL)) {
            misfits.insert("_id_");
        }
        for (index, count) in table.indexes.iter().zip(&mut counts) {
            for key in index.entries(found.is_live.then_some(found.fields))?.keys {
                *count += 1;
                if !has_entry.exists(params![index.id, key, found.row])? {
                    misfits.insert(&index.name);
                }
            }
        }
    }
    for (index, count) in table.indexes.iter().zip(counts) {
        let query = "SELECT count(*) FROM entries WHERE idx = ?";
        if connection.query_row(query, [index.id], |row| row.get::<_, i64>(0))? != count {
            misfits.insert(&index.name);
        }
    }
    Ok(misfits)
}
