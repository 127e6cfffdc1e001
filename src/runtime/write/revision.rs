//! Building a change's revision, and the document and head that it leads to. Nothing here reads or
//! writes a store.
//!
//! Two things must hold of what is built. The revision starts exactly where the one before it
//! ended, and the fields that are stored are, byte for byte, what replaying it will give,
//! but for those that the schema [withholds](super::withholding).

use std::sync::Arc;

use super::sizes::{ReplayCost, fits_beside, has_room_for_snapshot, is_better_whole};
use super::versions::check_not_newer;
use super::withholding::{RealChange, RecordedChange, touch};
use crate::codec::{dates, json};
use crate::revision::{Head, Redaction, RevisionKind, RevisionRecord, fingerprint, redact};
use crate::runtime::context::{CollectionContext, Operation};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Edit, Path, Step, Tag, Value, View, diff_with, patch};
use crate::{Error, Result, Schema, Violation, ViolationCode};

/// What a revision says, apart from who made it.
pub(crate) struct RevisionDraft<'a> {
    /// The document's own type.
    pub class: &'a Schema,
    pub id: View<'a>,
    /// What the store must still hold for the write to succeed. `None` if the id should be free.
    pub prior: Option<&'a Arc<StoredDocument>>,
    /// Where history ends, if another program has since made `prior` something else.
    pub history_end: Option<&'a HistoryEnd>,
    /// The stored fields afterwards. `None` deletes.
    pub body: Option<View<'a>>,
    pub kind: RevisionKind,
    pub schema_version: u32,
    pub redactions: &'a [Redaction],
    /// The [masks](super::masks) of `prior` that the schema lacks. A `history_end` shows its own.
    pub inherited_masks: &'a [Path],
    /// The moment that its `auto` fields were given, which the revision bears too if it can.
    pub stamped_at: Option<i64>,
}

/// A document's newest revision, and what that left it as.
pub(crate) struct HistoryEnd {
    pub head: Head,
    /// `None` if it was deleted, or cannot be rebuilt.
    pub state: Option<Value>,
}

/// What a revision follows.
#[derive(Clone, Copy)]
enum Start<'a> {
    /// It is the first.
    Nothing,
    /// The stored document, which is as its newest revision left it. This is the usual case.
    Prior(Head, Option<View<'a>>),
    /// A state that only history has.
    Recorded(Head, Option<View<'a>>),
}

impl<'a> Start<'a> {
    fn of(draft: &RevisionDraft<'a>) -> Start<'a> {
        if let Some(end) = draft.history_end {
            return Start::Recorded(end.head, end.state.as_ref().map(Value::view));
        }
        match draft.prior.map(|prior| (prior.head, prior.body())) {
            Some((Some(head), body)) => Start::Prior(head, body),
            _ => Start::Nothing,
        }
    }

    fn head(self) -> Option<Head> {
        match self {
            Start::Nothing => None,
            Start::Prior(head, _) | Start::Recorded(head, _) => Some(head),
        }
    }

    fn state(self) -> Option<View<'a>> {
        match self {
            Start::Nothing => None,
            Start::Prior(_, state) | Start::Recorded(_, state) => state,
        }
    }
}

pub(crate) fn build_write(
    collection: &CollectionContext,
    operation: &Operation,
    draft: RevisionDraft<'_>,
) -> Result<DocumentWrite> {
    check_no_zero_timestamp(&draft)?;
    if let Some(prior) = draft.prior {
        check_not_newer(collection, prior)?;
    }

    let start = Start::of(&draft);
    let follows_prior = matches!(start, Start::Prior(..));
    let mut edits = edits_between(draft.class, start.state(), draft.body);
    let fields = fields_after(start, &edits, draft.body);

    // The store needs the real values, to make the change and to check its condition. Where the
    // revision must not hold them, they are set aside.
    let mut real_edits = None;
    let change = RealChange {
        class: draft.class,
        schema_version: draft.schema_version,
        last: start.head(),
        old: start.state(),
        inherited_masks: draft.inherited_masks,
        is_replayed: draft.history_end.is_some(),
        new: fields.as_ref().map(Value::view),
    };
    let mut recorded = RecordedChange::of(change, |old, new| edits_between(draft.class, old, new));
    if let Some(recorded) = &mut recorded {
        if let (Some(prior), Some(last)) = (draft.prior, start.head())
            && recorded.edits.is_empty()
            && may_go_unrecorded(&draft, prior, last)
        {
            let edits = if follows_prior { edits } else { Vec::new() };
            return Ok(touch(prior, last, fields, edits));
        }
        if recorded.edits != edits {
            real_edits = Some(std::mem::replace(
                &mut edits,
                std::mem::take(&mut recorded.edits),
            ));
        }
    }
    let is_reframed = recorded
        .as_ref()
        .is_some_and(|recorded| recorded.is_reframed);
    let document_bytes = fields.as_ref().map_or(0, |fields| fields.bytes.len());
    let edit_bytes = edits.iter().map(Edit::size).sum();

    // After another program's edit there is always a snapshot: the edits alone would not give the
    // order that it left the keys in. Reframed edits cannot be replayed without one.
    let replaces_whole = is_one_edit_at_root(&edits);
    let mut cost = ReplayCost::after(start.head(), edit_bytes);
    // Not even the length of a masked value shows in history.
    let recorded_state = recorded
        .as_ref()
        .and_then(|recorded| recorded.state.as_ref());
    let state_bytes = recorded_state.map_or(document_bytes, |state| state.bytes.len());
    let wants_snapshot = cost.is_snapshot_due(state_bytes) || matches!(start, Start::Recorded(..));
    let takes_snapshot = !replaces_whole
        && (is_reframed || (wants_snapshot && has_room_for_snapshot(document_bytes, edit_bytes)));
    if replaces_whole || takes_snapshot {
        cost = cost.restarted();
    }

    let mut head = next_head(collection, &draft, start.head(), cost, fields.as_ref())?;
    head.withheld = recorded.as_ref().and_then(|recorded| recorded.withheld);
    let snapshot = match recorded {
        _ if !takes_snapshot => None,
        Some(recorded) => recorded.state,
        None => fields.clone(),
    };
    let mut record = new_record(collection, operation, &draft, head, edits, snapshot);
    record.is_reframed = is_reframed;

    let mut holds_real_values = real_edits.is_none();
    if !draft.redactions.is_empty() {
        real_edits.get_or_insert_with(|| record.edits.clone());
        holds_real_values &= !redact(&mut record, draft.redactions);
    }

    let revision = record.encode();
    // A first state need not lie beside its document, which can stand in for it.
    let is_first_state = start.state().is_none() && holds_real_values;
    let beside = if is_first_state { 0 } else { document_bytes };
    let beside = beside.max(replaced_bytes(&record)) + spliced_bytes(&record, fields.as_ref());
    check_fits(draft.class, &revision, beside)?;

    let edits_of_prior = if follows_prior {
        real_edits.unwrap_or(record.edits)
    } else {
        Vec::new()
    };
    Ok(DocumentWrite {
        prior: draft.prior.cloned(),
        next: StoredDocument::new(draft.id, fields, head),
        edits: edits_of_prior,
        revision: Some(revision),
        is_whole: replaces_whole && holds_real_values && (follows_prior || is_first_state),
    })
}

/// Whether a write that changes nothing recorded can do without a revision.
fn may_go_unrecorded(draft: &RevisionDraft<'_>, prior: &StoredDocument, last: Head) -> bool {
    prior.head == Some(last)
        && prior.tampering.is_none()
        && draft.kind != RevisionKind::Redact
        && draft.schema_version == last.schema
}

/// The edits that a revision records. `None` is a document that is not there.
pub(super) fn edits_between(
    class: &Schema,
    old: Option<View<'_>>,
    new: Option<View<'_>>,
) -> Vec<Edit> {
    let (Some(old), Some(new)) = (old, new) else {
        return vec![Edit::new(Vec::new(), old, new)];
    };

    let edits = diff_with(old, new, &|steps| class.is_opaque_at(steps));
    let edit_bytes = edits.iter().map(Edit::size).sum();
    if !is_better_whole(edit_bytes, old.bytes.len(), new.bytes.len()) {
        return edits;
    }

    let mut whole = Edit::new(Vec::new(), Some(old), Some(new));
    whole.packed = true;
    vec![whole]
}

fn is_one_edit_at_root(edits: &[Edit]) -> bool {
    matches!(edits, [only] if only.path.is_empty())
}

/// A diff passes over the order of keys, so the edits are applied to the old bytes: what is stored
/// is then what replay will give, whatever order `body` has its keys in.
fn fields_after(start: Start<'_>, edits: &[Edit], body: Option<View<'_>>) -> Option<Value> {
    let body = body?;
    let patched = match start {
        Start::Prior(_, Some(old)) => patch(old, edits),
        _ => None,
    };
    Some(patched.unwrap_or_else(|| body.to_value()))
}

fn next_head(
    collection: &CollectionContext,
    draft: &RevisionDraft<'_>,
    last: Option<Head>,
    cost: ReplayCost,
    fields: Option<&Value>,
) -> Result<Head> {
    let token = collection.db().clock().tick(last.map(|head| head.token));
    Ok(Head {
        version: cost.version,
        token,
        incarnation: last.map_or(token, |head| head.incarnation),
        date: date_after(collection, last, draft.id, draft.stamped_at)?,
        schema: draft.schema_version,
        fingerprint: fingerprint(fields.map(Value::view)),
        base: cost.base,
        weight: cost.weight,
        withheld: None,
    })
}

fn new_record(
    collection: &CollectionContext,
    operation: &Operation,
    draft: &RevisionDraft<'_>,
    head: Head,
    edits: Vec<Edit>,
    snapshot: Option<Value>,
) -> RevisionRecord {
    RevisionRecord {
        key: head.lineage(collection.name(), draft.id).at(head.version),
        collection: collection.name().to_owned(),
        id: draft.id.to_value(),
        token: head.token,
        kind: draft.kind,
        type_name: draft.class.name().to_owned(),
        schema: head.schema,
        date: head.date,
        operation: operation.id,
        undoes: operation.undoes,
        attribution: operation.attribution.clone(),
        base: head.base,
        edits,
        snapshot,
        // Unlike any other adopted document, a copy is taken to have been absent until now.
        pruned_since: is_adopted_copy(draft).then_some(head.date),
        redacted: redacted_paths(draft),
        is_reframed: false,
    }
}

fn is_adopted_copy(draft: &RevisionDraft<'_>) -> bool {
    draft.kind == RevisionKind::Adopt && draft.prior.is_some_and(|prior| prior.is_copy())
}

/// Revisions that catch up before a redaction are redacted too, but only its own names the paths.
fn redacted_paths(draft: &RevisionDraft<'_>) -> Vec<Path> {
    if draft.kind != RevisionKind::Redact {
        return Vec::new();
    }
    let redactions = draft.redactions.iter();
    redactions.map(|redaction| redaction.path.clone()).collect()
}

/// The date for the revision after `last`. A document's dates never run backwards, whatever the
/// clocks of its writers say, since as-of reads bisect them.
pub(crate) fn date_after(
    collection: &CollectionContext,
    last: Option<Head>,
    id: View<'_>,
    now: Option<i64>,
) -> Result<i64> {
    let db = collection.db();
    let last_date = last.map_or(i64::MIN, |head| head.date);

    match (db.revision_date(), db.open_transaction()) {
        (Some(chosen), _) if chosen < last_date => Err(Error::Refused(format!(
            "the date {} is before the last revision of {}, at {}",
            json::show(Value::date(chosen).view()),
            collection.label(id),
            json::show(Value::date(last_date).view())
        ))),
        (Some(chosen), _) => Ok(chosen),
        (None, Some(transaction)) => transaction.date_after(last_date),
        (None, None) => Ok(now.unwrap_or_else(dates::now).max(last_date)),
    }
}

/// MongoDB puts the current time in place of a zero timestamp at the top level of a document.
fn check_no_zero_timestamp(draft: &RevisionDraft<'_>) -> Result<()> {
    let old = draft.prior.and_then(|prior| prior.body());

    for (key, value) in draft.body.unwrap_or(View::EMPTY_DOC).entries() {
        let is_zero = value.tag == Tag::Timestamp && value.bytes == [0; 8];
        if is_zero && old.and_then(|old| old.get(key)) != Some(value) {
            return Err(draft.class.invalid([Violation::new(
                vec![Step::Key(String::from_utf8_lossy(key).into())],
                ViolationCode::Malformed,
                "a timestamp other than zero, which MongoDB would replace",
                "zero",
            )]));
        }
    }
    Ok(())
}

/// The values that a change replaces are sent again, as its condition.
fn replaced_bytes(record: &RevisionRecord) -> usize {
    if is_one_edit_at_root(&record.edits) {
        return 0;
    }
    let replaced = record.edits.iter().filter_map(|edit| edit.before.as_ref());
    replaced.map(|value| value.bytes.len()).sum()
}

/// A spliced text is sent whole too, as the change itself.
fn spliced_bytes(record: &RevisionRecord, fields: Option<&Value>) -> usize {
    let spliced = record.edits.iter().filter(|edit| edit.is_spliced());
    let texts = spliced.filter_map(|edit| fields?.view().at_steps(&edit.path));
    texts.map(|text| text.bytes.len()).sum()
}

fn check_fits(class: &Schema, revision: &Value, bytes_beside: usize) -> Result<()> {
    if fits_beside(revision.bytes.len(), bytes_beside) {
        return Ok(());
    }
    Err(class.invalid([Violation::new(
        Vec::new(),
        ViolationCode::Malformed,
        "a change that fits in 16 MiB beside its document; make it in smaller steps",
        format!("one of {} bytes", revision.bytes.len()),
    )]))
}
