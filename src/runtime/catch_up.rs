//! Before a change is recorded, so is all that happened to its document unrecorded: another
//! program's writes, Python Coconut's history, a migration that so far was only applied on reading.
//! So every revision starts exactly where the one before it ended.

use std::sync::Arc;

use super::Collection;
use super::commit::Draft;
use super::ledger::Ledger;
use super::loaded::Loaded;
use super::operation::Operation;
use super::stage::Staged;
use crate::revision::{
    Attribution, Head, Lineage, Redaction, RevisionKind, RevisionRecord, fingerprint,
};
use crate::store::{DocumentWrite, StoredDocument};
use crate::value::{Edit, Tag, Tree, Value, View, diff_with, patch};
use crate::{OperationId, Result};

impl Collection {
    /// Returns whether each change can go ahead, as opposed to being stale.
    pub(super) async fn catch_up(
        &self,
        operation: &Operation,
        staged: &mut [Staged],
    ) -> Result<Vec<bool>> {
        let mut is_current = vec![true; staged.len()];
        if staged
            .iter()
            .filter_map(|change| change.prior.as_ref())
            .all(|prior| prior.upgraded().is_none() && prior.stored.is_as_we_left_it())
        {
            return Ok(is_current);
        }
        // These are not the caller's doing, and undoing the caller's operation leaves them.
        let unattributed = self.db().unattributed();
        let migrating = Operation {
            attribution: operation.attribution.clone(),
            ..unattributed
        };
        for is_migrating in [false, true] {
            let (mut writes, mut places) = (Vec::new(), Vec::new());
            for (place, change) in staged
                .iter()
                .enumerate()
                .filter(|(place, _)| is_current[*place])
            {
                let write = match &change.prior {
                    Some(prior) if is_migrating => prior.upgraded().map(|upgraded| {
                        self.migration(
                            &migrating,
                            &prior.stored,
                            upgraded.view(),
                            &change.redactions,
                        )
                    }),
                    Some(prior) if !prior.stored.is_as_we_left_it() => Some(
                        self.finding(&unattributed, &prior.stored, &change.redactions)
                            .await,
                    ),
                    _ => None,
                };
                places.extend(write.is_some().then_some(place));
                writes.extend(write.transpose()?);
            }
            for (place, outcome) in places.into_iter().zip(self.send(writes).await?) {
                match outcome? {
                    Some(stored) => staged[place].prior = Some(Loaded::new(self.schema(), stored)?),
                    None => is_current[place] = false,
                }
            }
        }
        Ok(is_current)
    }

    pub(super) fn migration(
        &self,
        operation: &Operation,
        stored: &Arc<StoredDocument>,
        upgraded: View<'_>,
        redactions: &[Redaction],
    ) -> Result<DocumentWrite> {
        let (class, schema_version) = (
            &self.schema().class_of(upgraded),
            self.schema().def().version,
        );
        let draft = Draft {
            class,
            id: stored.id(),
            prior: Some(stored),
            recorded: None,
            body: Some(upgraded),
            kind: RevisionKind::Migrate,
            schema_version,
            redactions,
        };
        self.write(operation, draft)
    }

    /// The revision that records a document as another program left it.
    pub(super) async fn finding(
        &self,
        operation: &Operation,
        stored: &Arc<StoredDocument>,
        redactions: &[Redaction],
    ) -> Result<DocumentWrite> {
        let rejoined = self.rejoin(stored, redactions).await?;
        let stored = rejoined
            .as_ref()
            .map_or(stored, |rejoined| &rejoined.stored);
        let last = match Ledger::open(self, stored.clone()).await? {
            Some(_) if let Some(rejoined) = &rejoined => {
                Some((rejoined.head, rejoined.state.clone()))
            }
            // A gap in the old history must not keep the document from being saved.
            Some(ledger) => Some((
                ledger.head,
                ledger
                    .state_at(ledger.head.version)
                    .await
                    .or_else(forgive_gap)?,
            )),
            None if stored.is_from_python => self.convert_python_history(stored).await?,
            None => None,
        };
        let kind = match &last {
            Some(_) if !stored.is_live => RevisionKind::Delete,
            Some(_) if !stored.is_from_python => RevisionKind::Outside,
            _ => RevisionKind::Adopt,
        };
        let draft = Draft {
            class: &self.schema().class_of(stored.fields.view()),
            id: stored.id(),
            prior: Some(stored),
            recorded: last
                .as_ref()
                .map(|(head, state)| (*head, state.as_ref().map(Value::view))),
            body: stored.body(),
            kind,
            schema_version: last.as_ref().map_or(1, |(head, _)| head.schema),
            redactions,
        };
        self.write(operation, draft)
    }

    /// Stores Python Coconut's records of a document as revisions, and returns where they end.
    /// Each takes its token from its record, so doing this twice stores nothing new.
    async fn convert_python_history(
        &self,
        stored: &StoredDocument,
    ) -> Result<Option<(Head, Option<Value>)>> {
        let records = self
            .db()
            .store
            .python_revisions(self.target(), stored.id())
            .await?;
        let mut states = Vec::new();
        let mut tree = Tree::from(Value::from_entries([("_id", stored.id())]));
        for record in records.iter().map(Value::view) {
            let changes = |key| {
                record
                    .get("changes")
                    .and_then(|changes| changes.get(key))
                    .into_iter()
                    .flat_map(View::fields)
            };
            for (key, value) in changes("set")
                .filter(|(key, _)| key != "_id" && !crate::schema::is_reserved(key.as_bytes()))
            {
                let _ = tree.set(&[key.into_owned()], value.to_value());
            }
            changes("unset").for_each(|(key, _)| drop(tree.remove(&[key.into_owned()])));
            let millis = record
                .get("date")
                .and_then(View::as_number)
                .map(|seconds| (seconds.to_f64() * 1000.0) as i64);
            let state = self.with_booleans(
                self.schema().def().root,
                tree.to_value().view(),
                Some(stored.fields.view()),
            );
            states.extend(
                record
                    .get("_id")
                    .and_then(View::as_object_id)
                    .zip(millis)
                    .map(|(token, date)| (token, date, state)),
            );
        }
        if !stored.is_live {
            // Python keeps a deleted document's fields, and this is the last chance to record them.
            // Its token must be the same each time, and its first seven bytes a time in the past.
            let earlier = states
                .last()
                .map(|(token, ..)| *token)
                .or(stored.id().as_object_id());
            let mut token = earlier.map_or([0; 12], |earlier| earlier.bytes());
            token[7..].copy_from_slice(&fingerprint(Some(stored.fields.view())).to_be_bytes()[..5]);
            let token = bson::oid::ObjectId::from_bytes(token);
            let date = states
                .last()
                .map_or_else(crate::codec::dates::now, |(_, date, _)| *date);
            states.push((token, date, stored.fields.clone()));
        }
        let (mut last, mut revisions): (Option<(Head, Value)>, Vec<Value>) = (None, Vec::new());
        for (token, date, state) in states {
            let edits = match &last {
                Some((_, old)) => diff_with(old.view(), state.view(), &|_| false),
                None => vec![Edit::new(Vec::new(), None, Some(state.view()))],
            };
            let Some(state) = patch(
                last.as_ref().map_or(View::EMPTY_DOC, |(_, old)| old.view()),
                &edits,
            )
            .filter(|_| !edits.is_empty()) else {
                continue;
            };
            let (version, incarnation, date) =
                last.as_ref().map_or((1, token, date), |(head, _)| {
                    (head.version + 1, head.incarnation, date.max(head.date))
                });
            let base = version - (version - 1) % 64;
            let entry = RevisionRecord {
                key: Lineage::new(&self.target().name, stored.id(), incarnation).at(version),
                collection: self.target().name.to_string(),
                id: stored.id().to_value(),
                token,
                kind: if version > 1 {
                    RevisionKind::Update
                } else if records.is_empty() {
                    RevisionKind::Adopt
                } else {
                    RevisionKind::Create
                },
                type_name: self.schema().name().to_owned(),
                schema: 1,
                date,
                operation: OperationId(token),
                undoes: None,
                attribution: Attribution::default(),
                base,
                edits,
                snapshot: (version > 1 && base == version).then(|| state.clone()),
                pruned_since: None,
                redacted: Vec::new(),
            };
            revisions.push(entry.encode());
            last = Some((Head::after(&entry, Some(state.view())), state));
        }
        self.db().store.graft_revisions(revisions).await?;
        Ok(last.map(|(head, state)| (head, Some(state))))
    }

    /// Python's records hold 1 and 0 where the schema, or the document itself, has a boolean.
    fn with_booleans(
        &self,
        node: crate::schema::NodeId,
        value: View<'_>,
        live: Option<View<'_>>,
    ) -> Value {
        let model = self.schema().model();
        if !value.is_container() {
            let is_boolean = matches!(
                model.nodes[node].kind,
                crate::schema::Kind::Scalar(crate::schema::Scalar::Bool)
            ) || live.is_some_and(|live| live.tag == Tag::Boolean);
            return value
                .as_int()
                .filter(|flag| is_boolean && matches!(flag, 0 | 1))
                .map_or_else(|| value.to_value(), |flag| (flag == 1).into());
        }
        let mut converted = crate::value::Builder::like(value);
        for (index, (key, child)) in value.fields().enumerate() {
            let step = if value.is_list() {
                crate::Step::Index(index)
            } else {
                crate::Step::Key(key.to_string())
            };
            let (_, inner) = model.follow(node, &[step], crate::schema::Naming::Declared);
            converted.put(
                &*key,
                self.with_booleans(inner, child, live.and_then(|live| live.child(&key)))
                    .view(),
            );
        }
        converted.finish()
    }
}

pub(super) fn forgive_gap(error: crate::Error) -> Result<Option<Value>> {
    if matches!(
        error,
        crate::Error::Corrupt { .. } | crate::Error::NoHistory { .. }
    ) {
        Ok(None)
    } else {
        Err(error)
    }
}
