//! Python Coconut's history, read as revisions of ours.
//!
//! Each revision takes its token from its record. So converting a document twice gives the same
//! revisions, and storing them again stores nothing new.

use bson::oid::ObjectId;

use super::policy::{Forms, Policy};
use crate::OperationId;
use crate::codec::dates;
use crate::revision::{
    Attribution, Head, Lineage, RevisionKind, RevisionRecord, Withheld, fingerprint,
};
use crate::runtime::context::CollectionContext;
use crate::schema::{Kind, Model, Naming, NodeId, Scalar, is_reserved};
use crate::store::StoredDocument;
use crate::value::{Builder, Edit, Step, Tag, Tree, Value, View, diff_with, patch};

const REVISIONS_BETWEEN_SNAPSHOTS: u64 = 64;
/// A token starts with a time: four bytes of seconds and three of microseconds.
const TOKEN_TIME_BYTES: usize = 7;

/// A document's converted history.
#[derive(Default)]
pub(crate) struct Converted {
    /// Encoded, oldest first.
    pub revisions: Vec<Value>,
    /// The head and the fields that they lead to. `None` if there are none.
    pub end: Option<(Head, Value)>,
    /// The last save that made a revision, with what the schema withholds still in it.
    last_saved: Option<Value>,
}

/// The document after one of Python's saves.
struct Save {
    token: ObjectId,
    date: i64,
    fields: Value,
}

/// `records` are Python's, oldest first.
pub(crate) fn convert_history(
    collection: &CollectionContext,
    stored: &StoredDocument,
    records: &[Value],
) -> Converted {
    let mut saves = replay_records(collection, stored, records);
    if !stored.is_live {
        saves.push(last_state_of_deleted(collection, stored, saves.last()));
    }

    let first_kind = if records.is_empty() {
        RevisionKind::Adopt
    } else {
        RevisionKind::Create
    };
    let mut converted = Converted::default();
    for save in saves {
        converted.add(collection, stored.id(), save, first_kind);
    }
    converted
}

/// A record sets and unsets whole top-level fields.
fn replay_records(
    collection: &CollectionContext,
    stored: &StoredDocument,
    records: &[Value],
) -> Vec<Save> {
    let mut saves = Vec::new();
    let mut tree = Tree::from(Value::from_entries([("_id", stored.id())]));

    for record in records.iter().map(Value::view) {
        for (key, value) in changes(record, "set").fields() {
            if key != "_id" && !is_reserved(key.as_bytes()) {
                // A top-level key can always be set.
                let _ = tree.set(&[key.into_owned()], value.to_value());
            }
        }
        for (key, _) in changes(record, "unset").fields() {
            tree.remove(&[key.into_owned()]);
        }

        let token = record.get("_id").and_then(View::as_object_id);
        let seconds = record.get("date").and_then(View::as_number);
        if let (Some(token), Some(seconds)) = (token, seconds) {
            let fields = with_booleans(
                collection.model(),
                collection.root(),
                tree.to_value().view(),
                Some(stored.fields.view()),
            );
            saves.push(Save {
                token,
                date: (seconds.to_f64() * 1000.0) as i64,
                fields,
            });
        }
    }
    saves
}

/// The top-level fields that a record has under `set` or `unset`.
pub(crate) fn changes<'a>(record: View<'a>, verb: &str) -> View<'a> {
    let changes = record.get("changes").and_then(|changes| changes.get(verb));
    changes.unwrap_or(View::EMPTY_DOC)
}

/// Python keeps a deleted document's fields, and this is the last chance to record them.
fn last_state_of_deleted(
    collection: &CollectionContext,
    stored: &StoredDocument,
    last_save: Option<&Save>,
) -> Save {
    // No record gives it a token. This one is the same each time, and starts with a time in the past.
    let earlier = last_save
        .map(|save| save.token)
        .or(stored.id().as_object_id());
    let mut token = earlier.map_or([0; 12], |earlier| earlier.bytes());
    // A hash of a masked value would let a reader of history confirm a guess of it.
    let recorded = Policy::of(collection.schema(), 1).recorded(stored.fields.view());
    let hash = fingerprint(Some(recorded.view())).to_be_bytes();
    let tail = &mut token[TOKEN_TIME_BYTES..];
    tail.copy_from_slice(&hash[..tail.len()]);

    Save {
        token: ObjectId::from_bytes(token),
        date: last_save.map_or_else(dates::now, |save| save.date),
        fields: stored.fields.clone(),
    }
}

impl Converted {
    fn add(
        &mut self,
        collection: &CollectionContext,
        id: View<'_>,
        save: Save,
        first_kind: RevisionKind,
    ) {
        let last_head = self.end.as_ref().map(|(head, _)| *head);
        let old = self.end.as_ref().map(|(_, fields)| fields.view());
        let policy = Policy::of(collection.schema(), 1);
        let recorded = policy.recorded(save.fields.view());
        let mut edits = match old {
            Some(old) => diff_with(old, recorded.view(), &|_| false),
            None => vec![Edit::new(Vec::new(), None, Some(recorded.view()))],
        };
        if let (Some(last), Some(old)) = (&self.last_saved, old) {
            edits.extend(policy.changed_secrets(
                Forms {
                    real: last.view(),
                    recorded: old,
                },
                Forms {
                    real: save.fields.view(),
                    recorded: recorded.view(),
                },
            ));
        }
        // Python also records a save that changed nothing.
        if edits.is_empty() {
            return;
        }
        let Some(fields) = patch(old.unwrap_or(View::EMPTY_DOC), &edits) else {
            return;
        };

        let version = last_head.map_or(1, |head| head.version + 1);
        let incarnation = last_head.map_or(save.token, |head| head.incarnation);
        let base = version - (version - 1) % REVISIONS_BETWEEN_SNAPSHOTS;
        let revision = RevisionRecord {
            key: Lineage::new(collection.name(), id, incarnation).at(version),
            collection: collection.name().to_owned(),
            id: id.to_value(),
            token: save.token,
            kind: last_head.map_or(first_kind, |_| RevisionKind::Update),
            type_name: collection.schema().name().to_owned(),
            schema: 1,
            date: last_head.map_or(save.date, |head| save.date.max(head.date)),
            operation: OperationId(save.token),
            undoes: None,
            attribution: Attribution::default(),
            base,
            edits,
            snapshot: (version > 1 && base == version).then(|| fields.clone()),
            pruned_since: None,
            redacted: Vec::new(),
            is_reframed: false,
        };

        self.revisions.push(revision.encode());
        let mut head = Head::after(&revision, Some(fields.view()));
        head.withheld = Withheld::of(save.fields.view(), recorded.view());
        self.end = Some((head, fields));
        self.last_saved = Some(save.fields);
    }
}

/// Python's records hold 1 and 0 where the schema, or the `live` document, has a boolean.
fn with_booleans(model: &Model, node: NodeId, value: View<'_>, live: Option<View<'_>>) -> Value {
    if !value.is_container() {
        let is_boolean = matches!(model.nodes[node].kind, Kind::Scalar(Scalar::Bool))
            || live.is_some_and(|live| live.tag == Tag::Boolean);
        return match value.as_int() {
            Some(flag @ (0 | 1)) if is_boolean => (flag == 1).into(),
            _ => value.to_value(),
        };
    }

    let mut converted = Builder::like(value);
    for (index, (key, child)) in value.fields().enumerate() {
        let step = if value.is_list() {
            Step::Index(index)
        } else {
            Step::Key(key.to_string())
        };
        let (_, child_node) = model.follow(node, &[step], Naming::Declared);
        let live_child = live.and_then(|live| live.child(&key));
        let child = with_booleans(model, child_node, child, live_child);
        converted.put(&*key, child.view());
    }
    converted.finish()
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;
    use crate::Schemas;

    #[test]
    fn ones_and_zeros_are_booleans_only_where_something_says_so() {
        let schemas = Schemas::from_yaml("T: {declared: bool, count: int, extra: any}").unwrap();
        let schema = schemas.get("T").unwrap();
        let recorded = doc! { "declared": 1, "count": 1, "extra": [0, 0] };
        let recorded = Value::from_document(&recorded).unwrap();
        let live = Value::from_document(&doc! { "extra": [true, 5] }).unwrap();

        let root = schema.def().root;
        let converted = with_booleans(schema.model(), root, recorded.view(), Some(live.view()));
        assert_eq!(
            converted.view().to_document(),
            doc! { "declared": true, "count": 1, "extra": [false, 0] }
        );
    }
}
