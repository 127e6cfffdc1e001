//! Reads documents by id, and writes them with their index entries and their revisions.

use std::sync::Arc;

use async_trait::async_trait;
use rusqlite::{Connection, Row, params};

use super::catalog::Table;
use super::connection::Attempt;
use super::{Sqlite, revisions};
use crate::limits::MAX_STORED_DEPTH;
use crate::revision::Head;
use crate::store::{DocumentWrite, Outcome, StoredDocument, Target, Writes};
use crate::value::{Utf8, Value, View, check, key_of};
use crate::{Error, Result};

#[async_trait]
impl Writes for Sqlite {
    async fn commit(
        &self,
        target: &Target,
        writes: Arc<Vec<DocumentWrite>>,
    ) -> Result<Vec<Outcome>> {
        let name = target.name.clone();
        self.worker
            .write(move |connection| commit(connection, &name, &writes))
            .await
    }

    async fn graft_documents(&self, target: &Target, documents: Vec<StoredDocument>) -> Result<()> {
        let name = target.name.clone();
        self.worker
            .write(move |connection| graft(connection, &name, &documents))
            .await
    }

    async fn remove_documents(
        &self,
        target: &Target,
        documents: Vec<StoredDocument>,
    ) -> Result<()> {
        let name = target.name.clone();
        self.worker
            .write(move |connection| remove(connection, &name, &documents))
            .await
    }
}

/// A row that starts with the columns `row, live, head, fields`, borrowed.
pub(super) struct Found<'a> {
    pub row: i64,
    pub is_live: bool,
    head: Option<&'a [u8]>,
    pub fields: View<'a>,
}

pub(super) fn checked(fields: &[u8]) -> Result<View<'_>> {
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

    /// The document, with `fields` as its fields. They are its own, or a projection of them.
    pub fn with_fields(&self, fields: Value) -> Attempt<StoredDocument> {
        let head = self.head.map(Head::from_bytes).transpose()?;
        Ok(StoredDocument {
            fields,
            is_live: self.is_live,
            head,
            is_from_python: false,
            pending: Vec::new(),
            tampering: None,
        })
    }
}

/// A document as it is now, and the row that holds it.
pub(super) struct Current {
    pub row: i64,
    pub document: StoredDocument,
}

pub(super) fn by_id(
    connection: &Connection,
    collection: i64,
    id: View<'_>,
) -> Attempt<Option<Current>> {
    let mut statement = connection.prepare_cached(
        "SELECT row, live, head, fields FROM documents WHERE collection = ? AND key = ?",
    )?;
    let mut rows = statement.query(params![collection, key_of(id)])?;
    let Some(row) = rows.next()? else {
        return Ok(None);
    };

    let found = Found::read(row)?;
    Ok(Some(Current {
        row: found.row,
        document: found.with_fields(found.fields.to_value())?,
    }))
}

/// Runs in one transaction that holds the write lock. So nothing comes between a check and its
/// write, nor between a change and its revision.
fn commit(
    connection: &Connection,
    collection: &str,
    writes: &[DocumentWrite],
) -> Attempt<Vec<Outcome>> {
    let mut table = Table::find_or_create(connection, collection)?;
    let mut outcomes = Vec::with_capacity(writes.len());
    for write in writes {
        let current = by_id(connection, table.id, write.next.id())?;
        if !was_made_on(write, current.as_ref()) {
            outcomes.push(Outcome::Stale);
            continue;
        }

        let outcome = put(connection, &mut table, current, &write.next)?;
        if outcome.stops_the_commit() {
            outcomes.push(outcome);
            break;
        }
        if let Some(revision) = &write.revision {
            revisions::insert(connection, revision.view())?;
        }
        outcomes.push(outcome);
    }
    Ok(outcomes)
}

fn was_made_on(write: &DocumentWrite, current: Option<&Current>) -> bool {
    match (current, &write.prior) {
        // Another program's edit leaves the head as it was, so the fields are compared too.
        (Some(Current { document, .. }), Some(prior)) => {
            document.head == prior.found_head() && document.fields == prior.fields
        }
        (None, None) => true,
        _ => false,
    }
}

fn graft(connection: &Connection, collection: &str, documents: &[StoredDocument]) -> Attempt<()> {
    let mut table = Table::find_or_create(connection, collection)?;
    for document in documents {
        let current = by_id(connection, table.id, document.id())?;
        match put(connection, &mut table, current, document)? {
            Outcome::Failed(error) => return Err(error.into()),
            Outcome::Duplicate(_) => {
                let refusal = format!("a document breaks a unique index of {collection}");
                return Err(Error::Refused(refusal).into());
            }
            Outcome::Stored(_) | Outcome::Stale => {}
        }
    }
    Ok(())
}

fn remove(connection: &Connection, collection: &str, documents: &[StoredDocument]) -> Attempt<()> {
    let mut table = Table::find_or_create(connection, collection)?;
    for document in documents {
        let Some(current) = by_id(connection, table.id, document.id())? else {
            continue;
        };
        if current.document.head != document.head {
            continue;
        }

        for index in &mut table.indexes {
            let old = index.keys_of(current.document.body())?;
            let none = index.keys_of(None)?;
            index.replace(connection, current.row, &old, &none)?;
        }
        connection
            .prepare_cached("DELETE FROM documents WHERE row = ?")?
            .execute([current.row])?;
    }
    Ok(())
}

/// Puts `next` in place of `current`, unless an index refuses it.
fn put(
    connection: &Connection,
    table: &mut Table,
    current: Option<Current>,
    next: &StoredDocument,
) -> Attempt<Outcome> {
    let row = match &current {
        Some(current) => current.row,
        None => table.rows(connection)?.end,
    };

    // Every index is checked before any is written, since the earlier writes of a commit stay when
    // this one is refused, and there is then nothing to roll back.
    let old_body = current.as_ref().and_then(|current| current.document.body());
    let mut changes = Vec::new();
    for index in &mut table.indexes {
        let old = index.keys_of(old_body)?;
        let new = match index.keys_of(next.body()) {
            Ok(new) => new,
            Err(error) => return Ok(Outcome::Failed(error)),
        };
        if new == old {
            continue;
        }
        if index.is_taken(connection, row, &new)? {
            return Ok(Outcome::Duplicate(index.spec().paths()));
        }
        changes.push((index, old, new));
    }
    for (index, old, new) in changes {
        index.replace(connection, row, &old, &new)?;
    }

    let head = next.head.map(Head::to_bytes);
    let fields = &next.fields.bytes;
    if current.is_some() {
        connection
            .prepare_cached("UPDATE documents SET live = ?, head = ?, fields = ? WHERE row = ?")?
            .execute(params![next.is_live, head, fields, row])?;
    } else {
        let key = key_of(next.id());
        connection
            .prepare_cached("INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?)")?
            .execute(params![row, table.id, key, next.is_live, head, fields])?;
    }
    Ok(Outcome::Stored(Vec::new()))
}
