//! One revision, as it is stored.

use std::sync::Arc;

use super::{FORMAT, OperationId, RevisionKey, Token, newer_format};
use crate::limits::MAX_STORED_DEPTH;
use crate::value::{Builder, Edit, Path, Step, Tag, Utf8, Value, View, check};
use crate::words::words;
use crate::{Error, Result};

words! {
    /// What made a revision.
    #[non_exhaustive]
    pub enum RevisionKind {
        /// The document was created, or its key came back.
        Create = "create",
        /// Fields changed.
        Update = "update",
        /// It was deleted.
        Delete = "delete",
        /// It was restored after a deletion.
        Restore = "restore",
        /// It was put back, whole or in part, to an earlier version.
        Revert = "revert",
        /// An operation was taken back.
        Undo = "undo",
        /// It was carried to a newer version of its type.
        Migrate = "migrate",
        /// A path was erased from it and from its history.
        Redact = "redact",
        /// Another program wrote it; this is how it was found.
        Adopt = "adopt",
        /// Another program changed it; this is how it was found.
        Outside = "outside",
    }
}

/// Who made a change, and why.
#[derive(Debug, Clone, Default)]
pub(crate) struct Attribution {
    pub author: Option<Arc<str>>,
    pub message: Option<Arc<str>>,
    pub metadata: Option<Arc<Value>>,
}

/// An edit at the empty path creates, replaces or deletes the whole document.
#[derive(Debug, Clone)]
pub(crate) struct RevisionRecord {
    pub key: RevisionKey,
    pub collection: String,
    pub id: Value,
    pub token: Token,
    pub kind: RevisionKind,
    pub type_name: String,
    pub schema: u32,
    pub date: i64,
    pub operation: OperationId,
    pub undoes: Option<OperationId>,
    pub attribution: Attribution,
    /// The newest version, up to this one, that replay can start from.
    pub base: u64,
    pub edits: Vec<Edit>,
    /// The document after the edits.
    pub snapshot: Option<Value>,
    /// The revisions from this date on were removed, and this one holds only the state that they led to.
    pub pruned_since: Option<i64>,
    /// The stored paths that a redaction erased from this version and all before it.
    pub redacted: Vec<Path>,
}

impl RevisionRecord {
    pub fn version(&self) -> u64 {
        self.key.version()
    }

    /// The state after this revision, if it holds that whole. The inner `None` is a deletion.
    pub fn whole(&self) -> Option<Option<&Value>> {
        let at_root = self.edits.last().filter(|edit| edit.path.is_empty());
        self.snapshot
            .as_ref()
            .map(Some)
            .or(at_root.map(|edit| edit.after.as_ref()))
    }

    /// Whether history can be walked back no further.
    pub fn is_first(&self) -> bool {
        self.pruned_since.is_some() || self.version() == 1
    }

    pub fn encode(&self) -> Value {
        let text = |text: &Option<Arc<str>>| text.as_deref().map(Value::from);
        let Attribution {
            author,
            message,
            metadata,
        } = &self.attribution;
        let mut changes = Builder::with_capacity(
            Tag::Array,
            self.edits.iter().map(Edit::size).sum::<usize>() + 32,
        );
        self.edits
            .iter()
            .for_each(|edit| changes.push(encode_edit(edit).view()));
        Builder::with_capacity(Tag::EmbeddedDocument, 320 + changes.size())
            .with("_id", Value::binary(0, &self.key.0))
            .with("format", i32::from(FORMAT))
            .with("token", self.token)
            .with("date", Value::date(self.date))
            .with("operation", self.operation.0)
            .with("collection", self.collection.as_str())
            .with_view("id", self.id.view())
            .with("version", self.version() as i64)
            .with("kind", self.kind.word())
            .with("type", self.type_name.as_str())
            .with("schema", self.schema as i32)
            .with("base", self.base as i64)
            .with_some("author", text(author).as_ref().map(Value::view))
            .with_some("message", text(message).as_ref().map(Value::view))
            .with_some("metadata", metadata.as_deref().map(Value::view))
            .with_some(
                "undoes",
                self.undoes
                    .map(|undone| Value::from(undone.0))
                    .as_ref()
                    .map(Value::view),
            )
            .with_some(
                "pruned",
                self.pruned_since.map(Value::date).as_ref().map(Value::view),
            )
            .with_some(
                "redacted",
                encode_paths(&self.redacted).as_ref().map(Value::view),
            )
            .with("changes", changes)
            .with_some("snapshot", self.snapshot.as_ref().map(Value::view))
            .finish()
    }

    pub fn decode(record: View<'_>) -> Result<RevisionRecord> {
        let damaged = || {
            let place = ["collection", "id", "version"].map(|key| {
                record
                    .get(key)
                    .filter(|v| !v.is_container())
                    .map(crate::codec::json::show)
            });
            Error::corrupt(format!(
                "a revision is damaged ({})",
                place.into_iter().flatten().collect::<Vec<_>>().join(" ")
            ))
        };
        if let Some(format) = record
            .get("format")
            .and_then(View::as_int)
            .filter(|&format| format > FORMAT.into())
        {
            return Err(newer_format("a revision", format));
        }
        check(record, MAX_STORED_DEPTH, Utf8::Unchecked)
            .ok()
            .and_then(|()| Self::read(record))
            .ok_or_else(damaged)
    }

    fn read(record: View<'_>) -> Option<RevisionRecord> {
        const KEYS: [&[u8]; 18] = [
            b"_id",
            b"token",
            b"date",
            b"operation",
            b"collection",
            b"id",
            b"kind",
            b"type",
            b"schema",
            b"base",
            b"author",
            b"message",
            b"metadata",
            b"undoes",
            b"pruned",
            b"redacted",
            b"changes",
            b"snapshot",
        ];
        let mut fields = [None; KEYS.len()];
        for (key, value) in record.entries() {
            KEYS.iter()
                .position(|known| *known == key)
                .into_iter()
                .for_each(|index| fields[index] = Some(value));
        }
        let [
            key,
            token,
            date,
            operation,
            collection,
            id,
            kind,
            type_name,
            schema,
            base,
            author,
            message,
            metadata,
            undoes,
            pruned,
            redacted,
            changes,
            snapshot,
        ] = fields;
        let text = |field: Option<View<'_>>| field.and_then(View::as_str).map(Arc::from);
        Some(RevisionRecord {
            key: RevisionKey(key?.as_binary()?.1.try_into().ok()?),
            collection: collection?.as_str()?.to_owned(),
            id: id?.to_value(),
            token: token?.as_object_id()?,
            kind: RevisionKind::WORDS
                .iter()
                .find(|(word, _)| kind.and_then(View::text) == Some(word.as_bytes()))?
                .1,
            type_name: type_name?.as_str()?.to_owned(),
            schema: schema?.as_int()?.try_into().ok()?,
            date: date?.as_millis()?,
            operation: OperationId(operation?.as_object_id()?),
            undoes: undoes.and_then(View::as_object_id).map(OperationId),
            attribution: Attribution {
                author: text(author),
                message: text(message),
                metadata: metadata.map(|value| Arc::new(value.to_value())),
            },
            base: base?.as_int()?.try_into().ok()?,
            edits: changes?.items().map(decode_edit).collect::<Option<_>>()?,
            snapshot: snapshot.map(View::to_value),
            pruned_since: pruned.and_then(View::as_millis),
            redacted: redacted
                .into_iter()
                .flat_map(View::items)
                .map(|path| path.items().map(View::as_str).collect())
                .collect::<Option<_>>()?,
        })
        .filter(|entry| (1..1 << 62).contains(&entry.version()))
    }
}

fn encode_paths(paths: &[Path]) -> Option<Value> {
    let encode = |path: &Path| {
        let mut parts = Builder::list();
        path.parts()
            .iter()
            .for_each(|part| parts.push(Value::from(part.as_str()).view()));
        parts.finish()
    };
    let paths: Vec<Value> = paths.iter().map(encode).collect();
    (!paths.is_empty()).then(|| Value::list(paths.iter().map(Value::view)))
}

fn encode_edit(edit: &Edit) -> Value {
    let mut path = Builder::list();
    for step in &edit.path {
        match step {
            Step::Key(key) => path.push(Value::from(key.as_str()).view()),
            Step::Index(index) => path.push(Value::int(*index as i64).view()),
        }
    }
    let change = Builder::with_capacity(Tag::EmbeddedDocument, edit.size() + 32)
        .with("path", path)
        .with_some("before", edit.before.as_ref().map(Value::view))
        .with_some("after", edit.after.as_ref().map(Value::view));
    let change = if edit.position > 0 {
        change.with("position", Value::int(edit.position as i64))
    } else {
        change
    };
    if edit.packed {
        change.with("packed", true)
    } else {
        change
    }
    .finish()
}

fn decode_edit(change: View<'_>) -> Option<Edit> {
    let step = |step: View<'_>| {
        step.as_str()
            .map(|key| Step::Key(key.into()))
            .or_else(|| Some(Step::Index(step.as_int()?.try_into().ok()?)))
    };
    let mut entries = change.entries();
    let path = entries
        .next()
        .filter(|(key, _)| *key == b"path")?
        .1
        .items()
        .map(step)
        .collect::<Option<_>>()?;
    let mut edit = Edit::new(path, None, None);
    for (key, value) in entries {
        match key {
            b"before" => edit.before = Some(value.to_value()),
            b"after" => edit.after = Some(value.to_value()),
            b"position" => edit.position = value.as_int()?.try_into().ok()?,
            b"packed" => edit.packed = true,
            _ => {}
        }
    }
    Some(edit)
}
