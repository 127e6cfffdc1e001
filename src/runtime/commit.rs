//! The one path of every write: convert, validate, diff, commit.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError};

use super::loaded::Loaded;
use super::{Collection, Database, Written};
use crate::codec::{dates, json};
use crate::limits::MAX_STORED_BYTES;
use crate::revision::{Attribution, Entry, Head, Redaction, RevisionKind, fingerprint, redact};
use crate::schema::Naming;
use crate::store::{Outcome, Stored, Write};
use crate::validate::Purpose;
use crate::value::{Edit, Path, Tag, Val, Value, diff_with, patch, same};
use crate::{Error, OperationId, Result, Schema, Violation, ViolationCode};

/// How many documents a bulk call writes at once, and about how many bytes.
pub(super) const BATCH: usize = 1000;
pub(super) const BATCH_BYTES: usize = 8 << 20;
/// Author, message and metadata must fit in the room that a largest document leaves.
const MAX_ATTRIBUTION_BYTES: usize = 16 << 10;
/// A snapshot is due once replay would cost as much as reading one, within these counts of revisions.
const SNAPSHOT_SPACING: std::ops::RangeInclusive<u64> = 32..=1000;

/// One call that writes, and what it has written so far.
pub(super) struct Operation {
    pub id: OperationId,
    pub undoes: Option<OperationId>,
    pub attribution: Attribution,
    pub written: u64,
}

impl Operation {
    pub fn report(&self, matched: u64) -> Written {
        Written { operation: self.id, matched, written: self.written }
    }
}

impl Database {
    pub(super) fn check_writable(&self) -> Result<()> {
        let Attribution { author, message, metadata } = &self.scope.attribution;
        let size = author.iter().chain(message).map(|text| text.len()).sum::<usize>()
            + metadata.as_ref().map_or(0, |metadata| metadata.bytes.len());
        let refusal = match () {
            () if self.shared.is_read_only => "the database was opened read-only",
            () if self.scope.as_of.is_some() => "a view of the past is read-only",
            () if self.scope.date.is_some_and(|date| date > dates::now()) => {
                "a revision cannot be dated in the future"
            }
            () if size > MAX_ATTRIBUTION_BYTES => "author, message and metadata may take 16 KiB together",
            () => return self.scope.fault.clone().map_or(Ok(()), Err),
        };
        Err(Error::Usage(refusal.into()))
    }

    /// An operation that nobody asked for, or that will write nothing.
    pub(super) fn unattributed(&self) -> Operation {
        Operation {
            id: OperationId(self.shared.clock.tick(None)),
            undoes: None,
            attribution: Attribution::default(),
            written: 0,
        }
    }

    pub(super) fn operation(&self) -> Result<Operation> {
        self.check_writable()?;
        let id = self
            .open_transaction()
            .map_or_else(|| OperationId(self.shared.clock.tick(None)), |transaction| transaction.operation);
        Ok(Operation { id, undoes: None, attribution: self.scope.attribution.clone(), written: 0 })
    }

    /// Says what a call had written when `cause` stopped it. In a transaction that will be nothing.
    pub(super) fn stopped(&self, operation: &Operation, cause: Error) -> Error {
        match (operation.written, self.open_transaction()) {
            (0, _) | (_, Some(_)) => cause,
            (written, None) => Error::Partial { written, operation: operation.id, cause: Box::new(cause) },
        }
    }
}

/// A change that has passed validation.
pub(super) struct Staged {
    pub class: Schema,
    pub id: Value,
    /// Kept current if catching up writes to the document first.
    pub prior: Option<Loaded>,
    /// The fields as they are to be stored. `None` deletes.
    pub body: Option<Value>,
    pub kind: RevisionKind,
    /// Erased from the revision before it is stored.
    pub redactions: Vec<Redaction>,
}

impl Staged {
    /// 1 and 1.0 are one id, and MongoDB lets a document keep only the one that it first had.
    pub fn keep_first_id(&mut self) {
        if let (Some(first), Some(body)) = (
            self.prior.as_ref().map(|prior| prior.stored.id()).filter(|first| *first != self.id.view()),
            &mut self.body,
        ) {
            *body =
                Value::from_entries([(&b"_id"[..], first)].into_iter().chain(body.view().entries().skip(1)));
            self.id = first.to_value();
        }
    }
}

/// What a revision says, apart from who made it.
pub(super) struct Draft<'a> {
    pub class: &'a Schema,
    pub id: Val<'a>,
    pub prior: Option<&'a Arc<Stored>>,
    /// Where the revision starts, if that is not `prior` as it stands.
    pub recorded: Option<(Head, Option<Val<'a>>)>,
    pub body: Option<Val<'a>>,
    pub kind: RevisionKind,
    pub schema_version: u32,
    pub redactions: &'a [Redaction],
}

/// `Ok(None)` if the document had changed meanwhile.
pub(super) type Committed = Result<Option<Loaded>>;

fn with_id_first(fields: Value) -> Value {
    let view = fields.view();
    match view.entries().position(|(key, _)| key == b"_id") {
        None | Some(0) => fields,
        Some(_) => Value::from_entries(
            view.entries()
                .filter(|(key, _)| *key == b"_id")
                .chain(view.entries().filter(|(key, _)| *key != b"_id")),
        ),
    }
}

/// MongoDB puts the current time in place of a zero timestamp at the top level of a document.
fn check_storable(class: &Schema, old: Option<Val<'_>>, new: Option<Val<'_>>) -> Result<()> {
    let is_new_zero = |(key, value): &(&[u8], Val<'_>)| {
        value.tag == Tag::Timestamp && value.bytes == [0; 8] && old.and_then(|old| old.get(key)) != Some(*value)
    };
    let Some((key, _)) = new.and_then(|new| new.entries().find(is_new_zero)) else { return Ok(()) };
    let path = vec![crate::Step::Key(String::from_utf8_lossy(key).into())];
    let expected = "a timestamp other than zero, which MongoDB would replace";
    Err(class.invalid([Violation::new(path, ViolationCode::Malformed, expected, "zero")]))
}

impl Collection {
    /// Converts and validates `new`, under declared names. `None` if it changes nothing.
    pub(super) fn stage(
        &self,
        prior: Option<&Loaded>,
        new: Val<'_>,
        purpose: Purpose,
        kind: RevisionKind,
    ) -> Result<Option<Staged>> {
        self.stage_tolerating(prior, new, purpose, kind, &[])
    }

    /// The same, where the stored paths `erased` may be absent though they are required.
    pub(super) fn stage_tolerating(
        &self,
        prior: Option<&Loaded>,
        new: Val<'_>,
        purpose: Purpose,
        kind: RevisionKind,
        erased: &[Path],
    ) -> Result<Option<Staged>> {
        let old = prior.and_then(Loaded::live_view);
        let schema = self.schema();
        let mut view = schema.converted(new, old, purpose);
        if old.is_some_and(|old| same(old, view.view())) {
            return Ok(None);
        }
        if let Some(changed) = self.before_save(&schema.class_of(view.view()), &view)? {
            view = schema.converted(changed.view(), old, Purpose::Edit);
        }
        let view = self.with_id(view);
        let mut violations = schema.new_violations(view.view(), old);
        violations.retain(|violation| {
            violation.code() != ViolationCode::Required
                || !erased.iter().any(|path| self.is_at(violation, path))
        });
        let class = schema.class_of(view.view());
        if !violations.is_empty() {
            return Err(class.invalid(violations));
        }
        if old.is_some_and(|old| same(old, view.view())) {
            return Ok(None);
        }
        let body = with_id_first(match prior {
            Some(prior) => prior.to_stored(schema, view),
            None => schema.rename(view.view(), Naming::Stored).unwrap_or(view),
        });
        let id = body.view().get("_id").unwrap_or(Val::NULL).to_value();
        let mut staged =
            Staged { class, id, prior: prior.cloned(), body: Some(body), kind, redactions: Vec::new() };
        staged.keep_first_id();
        Ok(Some(staged))
    }

    fn is_at(&self, violation: &Violation, stored: &Path) -> bool {
        let (steps, _) =
            self.schema().model().follow(self.schema().def().root, violation.steps(), Naming::Stored);
        let keys: Vec<_> = steps.into_iter().filter(|step| matches!(step, crate::Step::Key(_))).collect();
        Path::from_steps(&keys) == *stored
    }

    /// Gives a new document an ObjectId, unless it has an id or its schema asks for another type.
    pub(super) fn with_id(&self, view: Value) -> Value {
        let (schema, model) = (self.schema(), self.schema().model());
        if view.view().get(schema.id_name()).is_some() {
            return view;
        }
        let key = &model.nodes[model.id_node(schema.id)];
        let is_generated = schema.id_name() == "_id" || !key.is_required;
        let id = Value::from(bson::oid::ObjectId::new());
        match is_generated {
            true => Value::from_entries(
                [(schema.id_name().as_bytes(), id.view())].into_iter().chain(view.view().entries()),
            ),
            false => view,
        }
    }

    pub(super) fn stage_delete(&self, prior: &Loaded, kind: RevisionKind) -> Result<Staged> {
        if self.has_hooks() {
            self.before_delete(&self.document(prior.clone()))?;
        }
        let (class, id) = (self.schema().class_of(prior.view()), prior.stored.id().to_value());
        Ok(Staged { class, id, prior: Some(prior.clone()), body: None, kind, redactions: Vec::new() })
    }

    /// Creates the declared indexes, once for each collection.
    pub(super) async fn prepare(&self) -> Result<()> {
        let prepared = &self.db().shared.prepared;
        if !prepared.read().unwrap_or_else(PoisonError::into_inner).contains(&self.target().name) {
            self.db().store.prepare(self.target(), &self.schema().def().indexes).await?;
            // A rollback would take the indexes with it.
            if self.db().open_transaction().is_none() {
                prepared.write().unwrap_or_else(PoisonError::into_inner).insert(self.target().name.clone());
            }
        }
        Ok(())
    }

    pub(super) async fn commit_one(&self, operation: &mut Operation, staged: &mut Staged) -> Committed {
        self.commit(operation, std::slice::from_mut(staged)).await?.pop().unwrap_or(Ok(None))
    }

    /// Goes in order, and ends with the first change that fails. If it fails as a whole, none was stored.
    pub(super) async fn commit(
        &self,
        operation: &mut Operation,
        staged: &mut [Staged],
    ) -> Result<Vec<Committed>> {
        if staged.is_empty() {
            return Ok(Vec::new());
        }
        self.prepare().await?;
        self.check_attachments(staged).await?;
        let is_current = self.catch_up(operation, staged).await?;
        let current = || {
            staged.iter().zip(&is_current).filter(|(_, is_current)| **is_current).map(|(change, _)| change)
        };
        let draft = |change: &Staged| {
            let prior = change.prior.as_ref().map(|prior| &prior.stored);
            let version = prior
                .filter(|prior| prior.is_live)
                .map_or(self.schema().def().version, |prior| prior.schema_version());
            let Staged { class, id, body, kind, redactions, .. } = change;
            let body = body.as_ref().map(Value::view);
            self.write(
                operation,
                Draft {
                    class,
                    id: id.view(),
                    prior,
                    recorded: None,
                    body,
                    kind: *kind,
                    schema_version: version,
                    redactions,
                },
            )
        };
        let mut outcomes = self.send(current().map(draft).collect::<Result<_>>()?).await?.into_iter();
        let mut committed = Vec::with_capacity(staged.len());
        for (change, is_current) in staged.iter().zip(is_current) {
            let Some(outcome) = (if is_current { outcomes.next() } else { Some(Ok(None)) }) else { break };
            operation.written += u64::from(matches!(outcome, Ok(Some(_))));
            committed.push(
                outcome.and_then(|stored| stored.map(|stored| self.announce(change, stored)).transpose()),
            );
        }
        Ok(committed)
    }

    fn announce(&self, change: &Staged, stored: Arc<Stored>) -> Result<Loaded> {
        let loaded = Loaded::new(self.schema(), stored)?;
        match (&change.body, &change.prior) {
            _ if !self.has_hooks() || change.kind == RevisionKind::Redact => {}
            (None, Some(prior)) => self.after_delete(self.document(prior.clone())),
            _ => self.after_save(self.document(loaded.clone())),
        }
        Ok(loaded)
    }

    /// Hands writes to the store, and words its refusals.
    pub(super) async fn send(&self, writes: Vec<Write>) -> Result<Vec<Result<Option<Arc<Stored>>>>> {
        if writes.is_empty() {
            return Ok(Vec::new());
        }
        let transaction = self.db().open_transaction();
        transaction.map_or(Ok(()), |transaction| transaction.doomed())?;
        let doom = |error: &Error| transaction.into_iter().for_each(|transaction| transaction.doom(error));
        let writes = Arc::new(writes);
        let outcomes = self.db().store.commit(self.target(), writes.clone()).await.inspect_err(doom)?;
        let written: Vec<Stored> = match Arc::try_unwrap(writes) {
            Ok(writes) => writes.into_iter().map(|write| write.next).collect(),
            Err(writes) => writes.iter().map(|write| write.next.clone()).collect(),
        };
        let worded = outcomes.into_iter().zip(written).map(|(outcome, next)| match outcome {
            Outcome::Stored(pending) => Ok(Some(Arc::new(Stored { pending, ..next }))),
            Outcome::Stale => Ok(None),
            Outcome::Duplicate(paths) => Err(self.duplicate(&paths, next.fields.view())),
            Outcome::Failed(error) => Err(error),
        });
        Ok(worded.map(|outcome| outcome.inspect_err(doom)).collect())
    }

    pub(super) fn duplicate(&self, stored_paths: &[Path], fields: Val<'_>) -> Error {
        let declared = |path: &Path| {
            let steps: Vec<_> = path.parts().iter().cloned().map(crate::Step::Key).collect();
            crate::value::show_steps(
                &self.schema().model().follow(self.schema().def().root, &steps, Naming::Declared).0,
            )
        };
        let value = stored_paths.iter().filter_map(|path| fields.at(path)).map(Val::to_bson).collect();
        Error::Duplicate {
            type_name: self.schema().name().into(),
            fields: stored_paths.iter().map(declared).collect(),
            value,
        }
    }

    /// The date for the revision after one dated `last`.
    pub(super) fn date_after(&self, last: i64, id: Val<'_>) -> Result<i64> {
        match (self.db().scope.date, self.db().open_transaction()) {
            (Some(date), _) if date < last => {
                let [date, last] = [date, last].map(|millis| json::show(Value::date(millis).view()));
                Err(Error::Refused(format!(
                    "the date {date} is before the last revision of {} {}, at {last}",
                    self.schema().name(),
                    json::show(id)
                )))
            }
            (Some(date), _) => Ok(date),
            (None, Some(transaction)) if transaction.date < last => {
                transaction.latest.fetch_max(last, SeqCst);
                Err(Error::transient("a document is newer than the transaction"))
                    .inspect_err(|error| transaction.doom(error))
            }
            (None, Some(transaction)) => Ok(transaction.date),
            (None, None) => Ok(dates::now().max(last)),
        }
    }

    fn edits(&self, class: &Schema, old: Option<Val<'_>>, new: Option<Val<'_>>) -> Vec<Edit> {
        // MongoDB takes one command of 16 MiB. With both states in one edit, each is sent once.
        const LARGEST_DIFF: usize = 4 << 20;
        let whole = Edit::new(Vec::new(), None, None);
        let (Some(old), Some(new)) = (old, new) else { return vec![Edit::new(whole.path, old, new)] };
        let is_opaque = |steps: &[crate::Step]| {
            class.model().nodes[class.model().follow(class.def().root, steps, Naming::Declared).1].is_opaque
        };
        let edits = diff_with(old, new, &is_opaque);
        match edits.iter().map(Edit::size).sum::<usize>() > LARGEST_DIFF
            && old.bytes.len() + 2 * new.bytes.len() < MAX_STORED_BYTES - (1 << 17)
        {
            true => vec![Edit { packed: true, ..Edit::new(whole.path, Some(old), Some(new)) }],
            false => edits,
        }
    }

    pub(super) fn write(&self, operation: &Operation, draft: Draft<'_>) -> Result<Write> {
        let Draft { class, id, prior, recorded, body, kind, schema_version, redactions } = draft;
        let (last, old) = match recorded {
            Some((head, state)) => (Some(head), state),
            None => {
                prior.and_then(|prior| prior.head.map(|head| (Some(head), prior.body()))).unwrap_or_default()
            }
        };
        check_storable(class, prior.and_then(|prior| prior.body()), body)?;
        let edits = self.edits(class, old, body);
        let describes_prior = recorded.is_none() && last.is_some();
        // The stored fields are what replay will give, whatever order `body` has its keys in.
        let patched = old.filter(|_| describes_prior && body.is_some()).and_then(|old| patch(old, &edits));
        let fields = patched.or_else(|| body.map(Val::to_value));
        let (version, token) = (
            last.map_or(1, |head| head.version + 1),
            self.db().shared.clock.tick(last.map(|head| head.token)),
        );
        let (size, change_size) = (
            fields.as_ref().map_or(0, |fields| fields.bytes.len()),
            edits.iter().map(Edit::size).sum::<usize>(),
        );
        let is_whole = matches!(&edits[..], [only] if only.path.is_empty());
        let (base, weight) =
            last.map_or((0, 0), |head| (head.base, head.weight.saturating_add(change_size as u32 + 256)));
        let is_due = version - base >= *SNAPSHOT_SPACING.end()
            || version - base >= *SNAPSHOT_SPACING.start() && weight as usize >= size;
        let takes_snapshot = !is_whole
            && (is_due || recorded.is_some())
            && 3 * size + 2 * change_size < MAX_STORED_BYTES - (1 << 17);
        let (base, weight) = if is_whole || takes_snapshot { (version, 0) } else { (base, weight) };
        let head = Head {
            version,
            token,
            incarnation: last.map_or(token, |head| head.incarnation),
            date: self.date_after(last.map_or(i64::MIN, |head| head.date), id)?,
            schema: schema_version,
            fingerprint: fingerprint(fields.as_ref().map(Value::view)),
            base,
            weight,
        };
        let mut entry = Entry {
            key: head.lineage(&self.target().name, id).at(version),
            collection: self.target().name.to_string(),
            id: id.to_value(),
            token,
            kind,
            type_name: class.name().to_owned(),
            schema: schema_version,
            date: head.date,
            operation: operation.id,
            undoes: operation.undoes,
            attribution: operation.attribution.clone(),
            base,
            edits,
            snapshot: fields.clone().filter(|_| takes_snapshot),
            pruned_since: None,
            redacted: redactions
                .iter()
                .filter(|_| kind == RevisionKind::Redact)
                .map(|redaction| redaction.path.clone())
                .collect(),
        };
        let unredacted = (!redactions.is_empty()).then(|| entry.edits.clone());
        let is_exact = unredacted.is_none() || !redact(&mut entry, redactions);
        let revision = entry.encode();
        // A first snapshot need not lie beside its document.
        let beside = if old.is_none() && is_exact { 0 } else { size };
        // The values that a change replaces are sent again, as its condition.
        let replaced = entry.edits.iter().filter(|_| !is_whole).filter_map(|edit| edit.before.as_ref());
        let beside = beside.max(replaced.map(|value| value.bytes.len()).sum());
        if revision.bytes.len() + beside + 4096 > MAX_STORED_BYTES {
            let expected = "a change that fits in 16 MiB beside its document; make it in smaller steps";
            return Err(class.invalid([Violation::new(
                Vec::new(),
                ViolationCode::Malformed,
                expected,
                format!("one of {} bytes", revision.bytes.len()),
            )]));
        }
        let edits = if describes_prior { unredacted.unwrap_or(entry.edits) } else { Vec::new() };
        let is_whole = is_whole && is_exact && (describes_prior || old.is_none());
        Ok(Write { prior: prior.cloned(), next: Stored::new(id, fields, head), edits, revision, is_whole })
    }
}
