//! Turns a write into the one conditional statement that stores its change and its revision.
//!
//! The condition always includes the old head, which no other write of ours leaves in place. It also
//! includes the old values, since another program's edit does not move the head, and the revision's
//! `before` must be what the write really replaced.

mod operators;
mod replacement;

use super::command::{self, bytes, id_index, object, with_id};
use super::layout::{self, HEAD, PENDING, QUEUED};
use crate::limits::MAX_STORED_BYTES;
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Builder, Tag, Value, View};

pub(super) enum Statement {
    Insert(Value),
    Update(Value),
    /// Variables belong to a whole command, so this one goes alone.
    UpdateWithVariables {
        update: Value,
        variables: Value,
    },
}

impl Statement {
    fn item(&self) -> &Value {
        match self {
            Statement::Insert(document) => document,
            Statement::Update(update) | Statement::UpdateWithVariables { update, .. } => update,
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Statement::UpdateWithVariables { update, variables } => {
                update.bytes.len() + variables.bytes.len()
            }
            _ => self.item().bytes.len(),
        }
    }

    /// Whether the two can go in one command.
    pub fn travels_with(&self, other: &Statement) -> bool {
        matches!(
            (self, other),
            (Statement::Insert(_), Statement::Insert(_))
                | (Statement::Update(_), Statement::Update(_))
        )
    }
}

/// The command for some statements, at least one, that [travel together](Statement::travels_with).
pub(super) fn command(collection: &str, statements: &[&Statement]) -> Builder {
    let capacity = statements.iter().map(|each| each.size() + 8).sum();
    let mut items = Builder::with_capacity(Tag::Array, capacity);
    for statement in statements {
        items.push(statement.item().view());
    }

    match statements[0] {
        Statement::Insert(_) => command::insert(collection, items),
        Statement::Update(_) => command::update(collection, items),
        Statement::UpdateWithVariables { variables, .. } => {
            command::update(collection, items).with_view("let", variables.view())
        }
    }
}

/// What a statement does to the pending list.
#[derive(Clone, Copy)]
pub(super) struct Append<'a> {
    pub revision: View<'a>,
    pub is_lean: bool,
    /// How many of the newest entries have no copy yet. The others are trimmed on the way.
    pub keep: usize,
}

/// Without `append`, as in a transaction or with no revision, the statement empties the pending list.
pub(super) fn build(write: &DocumentWrite, append: Option<Append<'_>>) -> Statement {
    let Some(prior) = &write.prior else {
        return insertion(write, append);
    };
    if prior.is_live
        && write.next.is_live
        && prior.tampering.is_none()
        && let Some(statement) = operators::build(write, prior, append)
        && statement.size() < MAX_STORED_BYTES
    {
        return statement;
    }
    replacement::build(write, prior, append)
}

/// The index on `_id` is its condition: it fails if the id is taken.
fn insertion(write: &DocumentWrite, append: Option<Append<'_>>) -> Statement {
    let mut document = layout::whole(&write.next);
    if let Some(append) = append {
        document = document
            .with(QUEUED, true)
            .with(PENDING, Value::list([append.revision]));
    }
    Statement::Insert(document.finish())
}

/// The start of every update's condition.
pub(super) fn with_unchanged_head(prior: &StoredDocument) -> Builder {
    let found = match &prior.tampering {
        Some(tampering) => tampering
            .found_head
            .as_ref()
            .map(|found| is_exactly(found.view())),
        None => prior.head.map(|head| bytes(&head.to_bytes())),
    };
    let head = found.unwrap_or_else(|| object("$exists", false));
    with_id(prior.id()).with(HEAD, head)
}

/// The condition for a value that another program chose, and that may look like an operator.
fn is_exactly(value: View<'_>) -> Value {
    // The server compares nothing with that.
    if value.tag == Tag::Undefined {
        return object("$type", Tag::Undefined as i32);
    }
    Value::from_entries([("$eq", value)])
}

fn conditional_update(filter: Builder, change: Value) -> Value {
    let capacity = filter.size() + change.bytes.len() + 64;
    Builder::with_capacity(Tag::EmbeddedDocument, capacity)
        .with("q", filter)
        .with("u", change)
        // The old values in the filter may be indexed too, and the server would weigh those plans.
        .with("hint", id_index())
        .finish()
}
