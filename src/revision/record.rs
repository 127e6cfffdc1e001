//! One revision, as it is stored.

use std::sync::Arc;

use super::{
    FIRST_FORMAT, FORMAT, OperationId, RevisionKey, Token, VERSIONS, has_policy_mark, newer_format,
};
use crate::codec::json;
use crate::limits::MAX_STORED_DEPTH;
use crate::value::{Builder, Edit, Path, Splice, Step, Tag, Utf8, Value, View, check};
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

impl std::str::FromStr for RevisionKind {
    type Err = crate::Error;

    fn from_str(text: &str) -> crate::Result<Self> {
        if let Some((_, kind)) = Self::WORDS.iter().find(|(word, _)| *word == text) {
            return Ok(*kind);
        }
        let words: Vec<&str> = Self::WORDS.iter().map(|(word, _)| *word).collect();
        Err(crate::Error::Usage(format!(
            "{text:?} is not a kind of revision; the kinds are {}",
            words.join(", ")
        )))
    }
}

/// Who made a change, and why.
#[derive(Debug, Clone, Default)]
pub(crate) struct Attribution {
    pub author: Option<Arc<str>>,
    pub message: Option<Arc<str>>,
    pub metadata: Option<Arc<Value>>,
}

/// One change to one document, with who made it and when.
#[derive(Debug, Clone)]
pub(crate) struct RevisionRecord {
    pub key: RevisionKey,
    /// The key holds only hashes of the collection and the id, so they are here as well.
    pub collection: String,
    pub id: Value,
    pub token: Token,
    pub kind: RevisionKind,
    pub type_name: String,
    /// The version of the type.
    pub schema: u32,
    /// Milliseconds since 1970.
    pub date: i64,
    pub operation: OperationId,
    /// The operation that this revision takes back.
    pub undoes: Option<OperationId>,
    pub attribution: Attribution,
    /// The newest version, up to this one, that replay can start from.
    pub base: u64,
    /// Applied in order. One at the empty path creates, replaces or deletes the whole document.
    pub edits: Vec<Edit>,
    /// The document after the edits.
    pub snapshot: Option<Value>,
    /// The revisions from this date on were removed, and this one holds only the state that they led to.
    /// Before it the document was absent, which is also all that it says on the adoption of a copy.
    pub pruned_since: Option<i64>,
    /// The stored paths that a redaction erased from this version and all before it.
    pub redacted: Vec<Path>,
    /// The schema withholds other fields than it did for the revision before. The edits start from
    /// that one's state as today's schema would have recorded it, and this one holds its own whole.
    pub is_reframed: bool,
}

/// Room for the fields of a typical revision, other than its changes.
const ENVELOPE_BYTES: usize = 320;

impl RevisionRecord {
    pub fn version(&self) -> u64 {
        self.key.version()
    }

    /// The state after this revision, if it holds that whole. The inner `None` is a deletion.
    pub fn whole(&self) -> Option<Option<&Value>> {
        if let Some(snapshot) = &self.snapshot {
            return Some(Some(snapshot));
        }
        let last = self.edits.last()?;
        last.path.is_empty().then_some(last.after.as_ref())
    }

    /// Whether history can be walked back no further.
    pub fn is_first(&self) -> bool {
        self.pruned_since.is_some() || self.version() == 1
    }

    /// The oldest format that can say all of this revision, so that an older release refuses only
    /// what it would misread.
    fn format(&self) -> u8 {
        if self.edits.iter().any(Edit::is_spliced) || self.withholds_fields() {
            FORMAT
        } else {
            FIRST_FORMAT
        }
    }

    fn withholds_fields(&self) -> bool {
        let edited = self
            .edits
            .iter()
            .flat_map(|edit| edit.before.iter().chain(&edit.after));
        self.is_reframed
            || edited
                .chain(&self.snapshot)
                .any(|value| has_policy_mark(value.view()))
    }

    pub fn encode(&self) -> Value {
        let changes = encode_edits(&self.edits);
        let capacity = ENVELOPE_BYTES + changes.size();
        let mut record = Builder::with_capacity(Tag::EmbeddedDocument, capacity)
            .with("_id", Value::binary(0, &self.key.0))
            .with("format", i32::from(self.format()))
            .with("token", self.token)
            .with("date", Value::date(self.date))
            .with("operation", self.operation.0)
            .with("collection", self.collection.as_str())
            .with_view("id", self.id.view())
            .with("version", self.version() as i64)
            .with("kind", self.kind.word())
            .with("type", self.type_name.as_str())
            .with("schema", self.schema as i32)
            .with("base", self.base as i64);

        if let Some(author) = &self.attribution.author {
            record = record.with("author", &**author);
        }
        if let Some(message) = &self.attribution.message {
            record = record.with("message", &**message);
        }
        if let Some(metadata) = &self.attribution.metadata {
            record = record.with_view("metadata", metadata.view());
        }
        if let Some(undone) = self.undoes {
            record = record.with("undoes", undone.0);
        }
        if let Some(since) = self.pruned_since {
            record = record.with("pruned", Value::date(since));
        }
        if !self.redacted.is_empty() {
            record = record.with("redacted", encode_paths(&self.redacted));
        }
        if self.is_reframed {
            record = record.with("reframed", true);
        }

        record
            .with("changes", changes)
            .with_some("snapshot", self.snapshot.as_ref().map(Value::view))
            .finish()
    }

    pub fn decode(record: View<'_>) -> Result<RevisionRecord> {
        if let Some(format) = record.get("format").and_then(View::as_int)
            && format > FORMAT.into()
        {
            return Err(newer_format("a revision", format));
        }
        if check(record, MAX_STORED_DEPTH, Utf8::Unchecked).is_err() {
            return Err(damaged(record));
        }
        Fields::of(record).decode().ok_or_else(|| damaged(record))
    }
}

/// Names the revision by whatever can still be read of it.
fn damaged(record: View<'_>) -> Error {
    let mut place = Vec::new();
    for key in ["collection", "id", "version"] {
        if let Some(value) = record.get(key)
            && !value.is_container()
        {
            place.push(json::show(value));
        }
    }
    Error::corrupt(format!("a revision is damaged ({})", place.join(" ")))
}

/// The fields of an encoded revision. They are found in one pass, since each `get` would start anew.
#[derive(Default)]
struct Fields<'a> {
    key: Option<View<'a>>,
    token: Option<View<'a>>,
    date: Option<View<'a>>,
    operation: Option<View<'a>>,
    collection: Option<View<'a>>,
    id: Option<View<'a>>,
    kind: Option<View<'a>>,
    type_name: Option<View<'a>>,
    schema: Option<View<'a>>,
    base: Option<View<'a>>,
    author: Option<View<'a>>,
    message: Option<View<'a>>,
    metadata: Option<View<'a>>,
    undoes: Option<View<'a>>,
    pruned: Option<View<'a>>,
    redacted: Option<View<'a>>,
    reframed: Option<View<'a>>,
    changes: Option<View<'a>>,
    snapshot: Option<View<'a>>,
}

impl<'a> Fields<'a> {
    fn of(record: View<'a>) -> Self {
        let mut fields = Fields::default();
        for (key, value) in record.entries() {
            let field = match key {
                b"_id" => &mut fields.key,
                b"token" => &mut fields.token,
                b"date" => &mut fields.date,
                b"operation" => &mut fields.operation,
                b"collection" => &mut fields.collection,
                b"id" => &mut fields.id,
                b"kind" => &mut fields.kind,
                b"type" => &mut fields.type_name,
                b"schema" => &mut fields.schema,
                b"base" => &mut fields.base,
                b"author" => &mut fields.author,
                b"message" => &mut fields.message,
                b"metadata" => &mut fields.metadata,
                b"undoes" => &mut fields.undoes,
                b"pruned" => &mut fields.pruned,
                b"redacted" => &mut fields.redacted,
                b"reframed" => &mut fields.reframed,
                b"changes" => &mut fields.changes,
                b"snapshot" => &mut fields.snapshot,
                // Such as `version`, which repeats the end of the key for people to read.
                _ => continue,
            };
            *field = Some(value);
        }
        fields
    }

    /// `None` if a field that every revision has is absent, or is not what it should be.
    fn decode(self) -> Option<RevisionRecord> {
        let key = RevisionKey::from_id(self.key?)?;
        if !VERSIONS.contains(&key.version()) {
            return None;
        }

        let attribution = Attribution {
            author: self.author.and_then(View::as_str).map(Arc::from),
            message: self.message.and_then(View::as_str).map(Arc::from),
            metadata: self.metadata.map(View::to_value).map(Arc::new),
        };
        Some(RevisionRecord {
            key,
            collection: self.collection?.as_str()?.to_owned(),
            id: self.id?.to_value(),
            token: self.token?.as_object_id()?,
            kind: decode_kind(self.kind?)?,
            type_name: self.type_name?.as_str()?.to_owned(),
            schema: self.schema?.as_int()?.try_into().ok()?,
            date: self.date?.as_millis()?,
            operation: OperationId(self.operation?.as_object_id()?),
            undoes: self.undoes.and_then(View::as_object_id).map(OperationId),
            attribution,
            base: self.base?.as_int()?.try_into().ok()?,
            edits: decode_edits(self.changes?)?,
            snapshot: self.snapshot.map(View::to_value),
            pruned_since: self.pruned.and_then(View::as_millis),
            redacted: decode_paths(self.redacted.unwrap_or(View::EMPTY_LIST))?,
            is_reframed: self.reframed.is_some(),
        })
    }
}

fn decode_kind(stored: View<'_>) -> Option<RevisionKind> {
    let text = stored.text()?;
    let (_, kind) = RevisionKind::WORDS
        .iter()
        .find(|(word, _)| word.as_bytes() == text)?;
    Some(*kind)
}

/// Each path is a list of its keys, since a key may hold a dot.
fn encode_paths(paths: &[Path]) -> Value {
    let mut encoded = Builder::list();
    for path in paths {
        let mut parts = Builder::list();
        for part in path.parts() {
            parts.push(Value::from(part.as_str()).view());
        }
        encoded.push(parts.finish().view());
    }
    encoded.finish()
}

fn decode_paths(paths: View<'_>) -> Option<Vec<Path>> {
    paths
        .items()
        .map(|path| path.items().map(View::as_str).collect())
        .collect()
}

fn encode_edits(edits: &[Edit]) -> Builder {
    let size: usize = edits.iter().map(Edit::size).sum();
    let mut changes = Builder::with_capacity(Tag::Array, size + 32);
    for edit in edits {
        changes.push(encode_edit(edit).view());
    }
    changes
}

fn decode_edits(changes: View<'_>) -> Option<Vec<Edit>> {
    changes.items().map(decode_edit).collect()
}

fn encode_edit(edit: &Edit) -> Value {
    let mut path = Builder::list();
    for step in &edit.path {
        path.push(encode_step(step).view());
    }

    let mut change =
        Builder::with_capacity(Tag::EmbeddedDocument, edit.size() + 32).with("path", path);
    if edit.is_spliced() {
        // Under other names, so that nobody takes the stretches for the whole text.
        return change
            .with_some("removed", edit.before.as_ref().map(Value::view))
            .with_some("inserted", edit.after.as_ref().map(Value::view))
            .with("splices", encode_splices(&edit.splices))
            .finish();
    }

    change = change
        .with_some("before", edit.before.as_ref().map(Value::view))
        .with_some("after", edit.after.as_ref().map(Value::view));
    if edit.position > 0 {
        change = change.with("position", Value::int(edit.position as i64));
    }
    if edit.packed {
        change = change.with("packed", true);
    }
    change.finish()
}

fn decode_edit(change: View<'_>) -> Option<Edit> {
    let mut entries = change.entries();
    let (b"path", path) = entries.next()? else {
        return None;
    };
    let path = path.items().map(decode_step).collect::<Option<_>>()?;

    let mut edit = Edit::new(path, None, None);
    for (key, value) in entries {
        match key {
            b"before" | b"removed" => edit.before = Some(value.to_value()),
            b"after" | b"inserted" => edit.after = Some(value.to_value()),
            b"position" => edit.position = value.as_int()?.try_into().ok()?,
            b"packed" => edit.packed = true,
            b"splices" => edit.splices = value.items().map(decode_splice).collect::<Option<_>>()?,
            _ => {}
        }
    }
    Some(edit)
}

fn encode_splices(splices: &[Splice]) -> Builder {
    let mut list = Builder::list();
    for splice in splices {
        let counts =
            [splice.kept, splice.removed, splice.inserted].map(|count| Value::int(count as i64));
        list.push(Value::list(counts.iter().map(Value::view)).view());
    }
    list
}

fn decode_splice(splice: View<'_>) -> Option<Splice> {
    let mut counts = splice
        .items()
        .map(|count| usize::try_from(count.as_int()?).ok());
    Some(Splice {
        kept: counts.next()??,
        removed: counts.next()??,
        inserted: counts.next()??,
    })
}

/// A key is text and an index is an integer, so the key `"0"` is never taken for a list's first item.
fn encode_step(step: &Step) -> Value {
    match step {
        Step::Key(key) => Value::from(key.as_str()),
        Step::Index(index) => Value::int(*index as i64),
    }
}

fn decode_step(step: View<'_>) -> Option<Step> {
    match step.as_str() {
        Some(key) => Some(Step::Key(key.into())),
        None => step.as_int()?.try_into().ok().map(Step::Index),
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;
    use crate::revision::samples::{revision, value};

    fn with_field(record: &Value, key: &str, replacement: impl Into<Value>) -> Value {
        let others = record.view().fields().filter(|(name, _)| name != key);
        let mut changed = Builder::doc().with(key, replacement.into());
        for (name, field) in others {
            changed.put(&*name, field);
        }
        changed.finish()
    }

    #[test]
    fn every_field_comes_back_from_its_encoding() {
        let before = bson!({ "a": 1, "gone": 2, "0": [1] });
        let after = bson!({ "a": 1, "0": [1, 2] });
        let mut record = revision(4, Some(before), Some(after.clone()));
        record.edits[0].packed = true;
        record.snapshot = Some(value(after));
        record.undoes = Some(record.operation);
        record.pruned_since = Some(5);
        record.redacted = vec![Path::from_iter(["a.b", "c"])];
        record.attribution = Attribution {
            author: Some("ann".into()),
            message: Some("tidy".into()),
            metadata: Some(Arc::new(value(bson!({ "ticket": 9 })))),
        };

        let decoded = RevisionRecord::decode(record.encode().view()).unwrap();
        assert_eq!(format!("{decoded:?}"), format!("{record:?}"));
    }

    #[test]
    fn only_a_revision_with_splices_is_in_the_second_format() {
        let old = value(bson!({ "text": "a".repeat(2000) }));
        let new = value(bson!({ "text": "a".repeat(2001) }));
        let mut record = revision(2, None, Some(bson!({})));
        assert_eq!(
            record.encode().view().get("format").and_then(View::as_int),
            Some(1)
        );

        record.edits = crate::value::diff_with(old.view(), new.view(), &|_| false);
        let encoded = record.encode();
        assert_eq!(encoded.view().get("format").and_then(View::as_int), Some(2));
        assert_eq!(
            RevisionRecord::decode(encoded.view()).unwrap().edits,
            record.edits
        );
    }

    #[test]
    fn a_damaged_revision_is_named_and_a_newer_one_refused() {
        let encoded = revision(4, None, Some(bson!({}))).encode();

        let damaged = with_field(&encoded, "kind", "teleport");
        let error = RevisionRecord::decode(damaged.view()).unwrap_err();
        assert_eq!(error.to_string(), r#"a revision is damaged ("people" 7 4)"#);

        let newer = with_field(&damaged, "format", 200);
        let error = RevisionRecord::decode(newer.view()).unwrap_err();
        assert!(error.to_string().contains("format 200"), "{error}");
    }

    #[test]
    fn a_creation_and_a_deletion_hold_the_whole_state() {
        let body = bson!({ "a": 1 });
        let creation = revision(1, None, Some(body.clone()));
        let update = revision(2, Some(body.clone()), Some(bson!({ "a": 2 })));
        let deletion = revision(3, Some(body.clone()), None);

        assert_eq!(creation.whole(), Some(Some(&value(body))));
        assert_eq!(update.whole(), None);
        assert_eq!(deletion.whole(), Some(None));
    }
}
