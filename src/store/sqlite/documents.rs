//! Reads documents by id, and writes them with their index entries.

use rusqlite::{Connection, Row, params};

use super::catalog::Table;
use super::connection::Attempt;
use super::revisions;
use crate::Error;
use crate::limits::MAX_STORED_DEPTH;
use crate::revision::Head;
use crate::store::{DocumentWrite, Outcome, StoredDocument};
use crate::value::{Utf8, Value, View, check, key_of};

pub(super) const COLUMNS: &str = "row, live, head, fields";

/// A row of [`COLUMNS`], borrowed.
pub(super) struct Found<'a> {
    pub row: i64,
    pub is_live: bool,
    head: Option<&'a [u8]>,
    pub fields: View<'a>,
}

pub(super) fn checked(fields: &[u8]) -> crate::Result<View<'_>> {
    let fields = View::doc(fields);
    check(fields, MAX_STORED_DEPTH, Utf8::Unchecked)
        .map_err(|flaw| Error::corrupt(format!("a stored document is damaged: {flaw}")))?;
    Ok(fields)
}

impl<'a> Found<'a> {
    pub fn read(row: &'a Row<'_>) -> Attempt<Self> {
        Ok(Found {
            row: row.get(0)?,
            is_live: row.get(1)?,
            head: row.get_ref(2)?.as_blob_or_null()?,
            fields: checked(row.get_ref(3)?.as_blob()?)?,
        })
    }

    pub fn with_fields(&self, fields: Value) -> Attempt<StoredDocument> {
        let head = self.head.map(Head::from_bytes).transpose()?;
        Ok(StoredDocument {
            fields,
            is_live: self.is_live,
            head,
            is_from_python: false,
            pending: Vec::new(),
        })
    }
}

pub(super) fn by_id(
    connection: &Connection,
    collection: i64,
    id: View<'_>,
) -> Attempt<Option<(i64, StoredDocument)>> {
    let mut statement = connection.prepare_cached(
        "SELECT row, live, head, fields FROM documents WHERE collection = ? AND key = ?",
    )?;
    let mut rows = statement.query(params![collection, key_of(id)])?;
    let Some(row) = rows.next()? else {
        return Ok(None);
    };
    let found = Found::read(row)?;
    Ok(Some((
        found.row,
        found.with_fields(found.fields.to_value())?,
    )))
}

pub(super) fn commit(
    connection: &Connection,
    collection: &str,
    writes: &[DocumentWrite],
) -> Attempt<Vec<Outcome>> {
    let mut table = Table::find_or_create(connection, collection)?;
    let mut outcomes = Vec::with_capacity(writes.len());
    for write in writes {
        let current = by_id(connection, table.id, write.next.id())?;
        let is_current = match (&current, &write.prior) {
            (Some((_, current)), Some(prior)) => {
                current.head == prior.head && current.fields == prior.fields
            }
            (current, prior) => current.is_none() && prior.is_none(),
        };
        match outcomes.push_mut(if is_current {
            put(connection, &mut table, current, &write.next)?
        } else {
            Outcome::Stale
        }) {
            Outcome::Stored(_) => revisions::insert(connection, write.revision.view())?,
            Outcome::Stale => {}
            Outcome::Duplicate(_) | Outcome::Failed(_) => break,
        }
    }
    Ok(outcomes)
}

/// Checks every index before it writes anything.
pub(super) fn put(
    connection: &Connection,
    table: &mut Table,
    current: Option<(i64, StoredDocument)>,
    next: &StoredDocument,
) -> Attempt<Outcome> {
    let row = current.as_ref().map_or_else(
        || table.rows(connection).map(|rows| rows.end),
        |(row, _)| Ok(*row),
    )?;
    let mut changes = Vec::new();
    for index in &mut table.indexes {
        let old = index.entries(current.as_ref().and_then(|(_, current)| current.body()))?;
        match index.entries(next.body()) {
            Ok(new) if new == old => {}
            Ok(new) if index.is_taken(connection, row, &new)? => {
                return Ok(Outcome::Duplicate(
                    index
                        .spec
                        .keys
                        .iter()
                        .map(|(path, _)| path.clone())
                        .collect(),
                ));
            }
            Ok(new) => changes.push((index, old, new)),
            Err(error) => return Ok(Outcome::Failed(error)),
        }
    }
    for (index, old, new) in changes {
        index.replace(connection, row, &old, &new)?;
    }
    let head = next.head.map(Head::to_bytes);
    match current {
        Some(_) => connection
            .prepare_cached("UPDATE documents SET live = ?, head = ?, fields = ? WHERE row = ?")?
            .execute(params![next.is_live, head, next.fields.bytes, row])?,
        None => connection
            .prepare_cached("INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?)")?
            .execute(params![
                row,
                table.id,
                key_of(next.id()),
                next.is_live,
                head,
                next.fields.bytes
            ])?,
    };
    Ok(Outcome::Stored(Vec::new()))
}
