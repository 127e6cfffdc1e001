//! The second half of every write: diff and commit.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError};

use super::Collection;
use super::loaded::Loaded;
use super::operation::Operation;
use super::stage::Staged;
use crate::codec::{dates, json};
use crate::limits::MAX_STORED_BYTES;
use crate::revision::{Head, Redaction, RevisionKind, RevisionRecord, fingerprint, redact};
use crate::schema::Naming;
use crate::store::{DocumentWrite, Outcome, StoredDocument};
use crate::value::{Edit, Path, Tag, Value, View, diff_with, patch};
use crate::{Error, Result, Schema, Violation, ViolationCode};

/// How many documents a bulk call writes at once, and about how many bytes.
pub(super) const BATCH: usize = 1000;
pub(super) const BATCH_BYTES: usize = 8 << 20;
/// A snapshot is due once replay would cost as much as reading one, within these counts of revisions.
const SNAPSHOT_SPACING: std::ops::RangeInclusive<u64> = 32..=1000;

/// What a revision says, apart from who made it.
pub(super) struct Draft<'a> {
    pub class: &'a Schema,
    pub id: View<'a>,
    pub prior: Option<&'a Arc<StoredDocument>>,
    /// Where the revision starts, if that is not `prior` as it stands.
    pub recorded: Option<(Head, Option<View<'a>>)>,
    pub body: Option<View<'a>>,
    pub kind: RevisionKind,
    pub schema_version: u32,
    pub redactions: &'a [Redaction],
}

/// `Ok(None)` if the document had changed meanwhile.
pub(super) type Committed = Result<Option<Loaded>>;

/// MongoDB puts the current time in place of a zero timestamp at the top level of a document.
fn check_storable(class: &Schema, old: Option<View<'_>>, new: Option<View<'_>>) -> Result<()> {
    let is_new_zero = |(key, value): &(&[u8], View<'_>)| {
        value.tag == Tag::Timestamp
            && value.bytes == [0; 8]
            && old.and_then(|old| old.get(key)) != Some(*value)
    };
    let Some((key, _)) = new.and_then(|new| new.entries().find(is_new_zero)) else {
        return Ok(());
    };
    let path = vec![crate::Step::Key(String::from_utf8_lossy(key).into())];
    let expected = "a timestamp other than zero, which MongoDB would replace";
    Err(class.invalid([Violation::new(
        path,
        ViolationCode::Malformed,
        expected,
        "zero",
    )]))
}

impl Collection {
    /// Creates the declared indexes, once for each collection.
    pub(super) async fn prepare(&self) -> Result<()> {
        let prepared = &self.db().shared.prepared;
        if !prepared
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .contains(&self.target().name)
        {
            self.db()
                .store
                .prepare(self.target(), &self.schema().def().indexes)
                .await?;
            // A rollback would take the indexes with it.
            if self.db().open_transaction().is_none() {
                prepared
                    .write()
                    .unwrap_or_else(PoisonError::into_inner)
                    .insert(self.target().name.clone());
            }
        }
        Ok(())
    }

    pub(super) async fn commit_one(
        &self,
        operation: &mut Operation,
        staged: &mut Staged,
    ) -> Committed {
        self.commit(operation, std::slice::from_mut(staged))
            .await?
            .pop()
            .unwrap_or(Ok(None))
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
            staged
                .iter()
                .zip(&is_current)
                .filter(|(_, is_current)| **is_current)
                .map(|(change, _)| change)
        };
        let draft = |change: &Staged| {
            let prior = change.prior.as_ref().map(|prior| &prior.stored);
            let version = prior
                .filter(|prior| prior.is_live)
                .map_or(self.schema().def().version, |prior| prior.schema_version());
            let Staged {
                class,
                id,
                body,
                kind,
                redactions,
                ..
            } = change;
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
        let mut outcomes = self
            .send(current().map(draft).collect::<Result<_>>()?)
            .await?
            .into_iter();
        let mut committed = Vec::with_capacity(staged.len());
        for (change, is_current) in staged.iter().zip(is_current) {
            let Some(outcome) = (if is_current {
                outcomes.next()
            } else {
                Some(Ok(None))
            }) else {
                break;
            };
            operation.written += u64::from(matches!(outcome, Ok(Some(_))));
            committed.push(outcome.and_then(|stored| {
                stored
                    .map(|stored| self.announce(change, stored))
                    .transpose()
            }));
        }
        Ok(committed)
    }

    fn announce(&self, change: &Staged, stored: Arc<StoredDocument>) -> Result<Loaded> {
        let loaded = Loaded::new(self.schema(), stored)?;
        match (&change.body, &change.prior) {
            _ if !self.has_hooks() || change.kind == RevisionKind::Redact => {}
            (None, Some(prior)) => self.after_delete(self.document(prior.clone())),
            _ => self.after_save(self.document(loaded.clone())),
        }
        Ok(loaded)
    }

    /// Hands writes to the store, and words its refusals.
    pub(super) async fn send(
        &self,
        writes: Vec<DocumentWrite>,
    ) -> Result<Vec<Result<Option<Arc<StoredDocument>>>>> {
        if writes.is_empty() {
            return Ok(Vec::new());
        }
        let transaction = self.db().open_transaction();
        transaction.map_or(Ok(()), |transaction| transaction.doomed())?;
        let doom = |error: &Error| {
            transaction
                .into_iter()
                .for_each(|transaction| transaction.doom(error))
        };
        let writes = Arc::new(writes);
        let outcomes = self
            .db()
            .store
            .commit(self.target(), writes.clone())
            .await
            .inspect_err(doom)?;
        let written: Vec<StoredDocument> = match Arc::try_unwrap(writes) {
            Ok(writes) => writes.into_iter().map(|write| write.next).collect(),
            Err(writes) => writes.iter().map(|write| write.next.clone()).collect(),
        };
        let worded = outcomes
            .into_iter()
            .zip(written)
            .map(|(outcome, next)| match outcome {
                Outcome::Stored(pending) => Ok(Some(Arc::new(StoredDocument { pending, ..next }))),
                Outcome::Stale => Ok(None),
                Outcome::Duplicate(paths) => Err(self.duplicate(&paths, next.fields.view())),
                Outcome::Failed(error) => Err(error),
            });
        Ok(worded.map(|outcome| outcome.inspect_err(doom)).collect())
    }

    pub(super) fn duplicate(&self, stored_paths: &[Path], fields: View<'_>) -> Error {
        let declared = |path: &Path| {
            let steps: Vec<_> = path.parts().iter().cloned().map(crate::Step::Key).collect();
            crate::value::show_steps(
                &self
                    .schema()
                    .model()
                    .follow(self.schema().def().root, &steps, Naming::Declared)
                    .0,
            )
        };
        let values = stored_paths
            .iter()
            .filter_map(|path| fields.at(path))
            .map(View::to_bson)
            .collect();
        Error::Duplicate {
            type_name: self.schema().name().into(),
            paths: stored_paths.iter().map(declared).collect(),
            values,
        }
    }

    /// The date for the revision after one dated `last`.
    pub(super) fn date_after(&self, last: i64, id: View<'_>) -> Result<i64> {
        match (self.db().scope.date, self.db().open_transaction()) {
            (Some(date), _) if date < last => {
                let [date, last] =
                    [date, last].map(|millis| json::show(Value::date(millis).view()));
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

    pub(super) fn edits(
        &self,
        class: &Schema,
        old: Option<View<'_>>,
        new: Option<View<'_>>,
    ) -> Vec<Edit> {
        // MongoDB takes one command of 16 MiB. With both states in one edit, each is sent once.
        const LARGEST_DIFF: usize = 4 << 20;
        let whole = Edit::new(Vec::new(), None, None);
        let (Some(old), Some(new)) = (old, new) else {
            return vec![Edit::new(whole.path, old, new)];
        };
        let is_opaque = |steps: &[crate::Step]| {
            class.model().nodes[class
                .model()
                .follow(class.def().root, steps, Naming::Declared)
                .1]
                .is_opaque
        };
        let edits = diff_with(old, new, &is_opaque);
        match edits.iter().map(Edit::size).sum::<usize>() > LARGEST_DIFF
            && old.bytes.len() + 2 * new.bytes.len() < MAX_STORED_BYTES - (1 << 17)
        {
            true => vec![Edit {
                packed: true,
                ..Edit::new(whole.path, Some(old), Some(new))
            }],
            false => edits,
        }
    }

    pub(super) fn write(&self, operation: &Operation, draft: Draft<'_>) -> Result<DocumentWrite> {
        let Draft {
            class,
            id,
            prior,
            recorded,
            body,
            kind,
            schema_version,
            redactions,
        } = draft;
        let (last, old) = match recorded {
            Some((head, state)) => (Some(head), state),
            None => prior
                .and_then(|prior| prior.head.map(|head| (Some(head), prior.body())))
                .unwrap_or_default(),
        };
        check_storable(class, prior.and_then(|prior| prior.body()), body)?;
        let edits = self.edits(class, old, body);
        let describes_prior = recorded.is_none() && last.is_some();
        // The stored fields are what replay will give, whatever order `body` has its keys in.
        let patched = old
            .filter(|_| describes_prior && body.is_some())
            .and_then(|old| patch(old, &edits));
        let fields = patched.or_else(|| body.map(View::to_value));
        let (version, token) = (
            last.map_or(1, |head| head.version + 1),
            self.db().shared.clock.tick(last.map(|head| head.token)),
        );
        let (size, change_size) = (
            fields.as_ref().map_or(0, |fields| fields.bytes.len()),
            edits.iter().map(Edit::size).sum::<usize>(),
        );
        let is_whole = matches!(&edits[..], [only] if only.path.is_empty());
        let (base, weight) = last.map_or((0, 0), |head| {
            (
                head.base,
                head.weight.saturating_add(change_size as u32 + 256),
            )
        });
        let is_due = version - base >= *SNAPSHOT_SPACING.end()
            || version - base >= *SNAPSHOT_SPACING.start() && weight as usize >= size;
        let takes_snapshot = !is_whole
            && (is_due || recorded.is_some())
            && 3 * size + 2 * change_size < MAX_STORED_BYTES - (1 << 17);
        let (base, weight) = if is_whole || takes_snapshot {
            (version, 0)
        } else {
            (base, weight)
        };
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
        let mut entry = RevisionRecord {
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
        let replaced = entry
            .edits
            .iter()
            .filter(|_| !is_whole)
            .filter_map(|edit| edit.before.as_ref());
        let beside = beside.max(replaced.map(|value| value.bytes.len()).sum());
        if revision.bytes.len() + beside + 4096 > MAX_STORED_BYTES {
            let expected =
                "a change that fits in 16 MiB beside its document; make it in smaller steps";
            return Err(class.invalid([Violation::new(
                Vec::new(),
                ViolationCode::Malformed,
                expected,
                format!("one of {} bytes", revision.bytes.len()),
            )]));
        }
        let edits = if describes_prior {
            unredacted.unwrap_or(entry.edits)
        } else {
            Vec::new()
        };
        let is_whole = is_whole && is_exact && (describes_prior || old.is_none());
        Ok(DocumentWrite {
            prior: prior.cloned(),
            next: StoredDocument::new(id, fields, head),
            edits,
            revision,
            is_whole,
        })
    }
}
