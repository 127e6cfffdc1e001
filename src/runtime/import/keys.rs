//! Which document each record is, and whether two records clash.

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::super::Collection;
use super::super::batch::{Digest, digest};
use super::super::ledger::Ledger;
use super::super::loaded::Loaded;
use super::super::stage::Staged;
use super::spool::{Item, Spool, SpoolWriter};
use super::{Records, Rejects};
use crate::codec::{Place, Record, json};
use crate::query::{Direction, distinct_values, index_keys};
use crate::schema::Naming;
use crate::store::{Select, StoredDocument};
use crate::validate::{Purpose, parse_path};
use crate::value::{Builder, Path, Value, View, key_of};
use crate::{Error, Result, Violation, ViolationCode};

/// A document's entries in the unique indexes, each with its index's stored paths.
pub(super) fn unique_keys(collection: &Collection, body: View<'_>) -> Vec<(Vec<Path>, Digest)> {
    let mut found = Vec::new();
    for (number, spec) in collection
        .schema()
        .def()
        .indexes
        .iter()
        .enumerate()
        .filter(|(_, spec)| spec.is_unique)
    {
        let paths: Vec<Path> = spec.keys.iter().map(|(path, _)| path.clone()).collect();
        if paths.iter().all(|path| {
            distinct_values(body, path)
                .iter()
                .any(|value| !value.is_null())
        }) {
            let fields: Vec<_> = paths
                .iter()
                .map(|path| (path.clone(), Direction::Ascending))
                .collect();
            let keys = index_keys(body, &fields)
                .map(|entries| entries.keys)
                .unwrap_or_default();
            found.extend(
                keys.into_iter()
                    .map(|key| (paths.clone(), digest(&[&[number as u8], &key[..]].concat()))),
            );
        }
    }
    found
}

impl Collection {
    /// The id of the stored document that holds each unique value that `changes` may want.
    pub(super) async fn holders(
        &self,
        changes: Vec<&Staged>,
    ) -> Result<foldhash::HashMap<Digest, Digest>> {
        let mut holders = foldhash::HashMap::default();
        for spec in self
            .schema()
            .def()
            .indexes
            .iter()
            .filter(|spec| spec.is_unique && !changes.is_empty())
        {
            let among = |path: &Path| {
                let values = changes
                    .iter()
                    .filter_map(|change| change.body.as_ref())
                    .flat_map(|body| distinct_values(body.view(), path));
                let is_plain = |value: &View<'_>| {
                    !matches!(
                        value.tag,
                        crate::value::Tag::Null
                            | crate::value::Tag::Undefined
                            | crate::value::Tag::RegularExpression
                    )
                };
                Builder::doc().with("$in", Value::list(values.filter(is_plain)))
            };
            let filter = spec.keys.iter().fold(Builder::doc(), |filter, (path, _)| {
                filter.with(&path.to_string(), among(path))
            });
            let mut batches = self
                .db()
                .store
                .select(
                    self.target(),
                    Select {
                        filter: Some(filter.finish()),
                        needs_primary: true,
                        ..Select::default()
                    },
                )
                .await?;
            while let Some(batch) = batches.try_next().await? {
                for stored in batch {
                    holders.extend(
                        unique_keys(self, stored.fields.view())
                            .into_iter()
                            .map(|(_, key)| (key, digest(&key_of(stored.id())))),
                    );
                }
            }
        }
        Ok(holders)
    }
}

/// The document that a key belongs to.
enum Owner {
    Live(Value),
    Deleted(Value, i64),
    Several,
}

#[derive(Default)]
pub(super) struct Identities {
    /// The declared path of the key, unless that is the id.
    key: Option<Path>,
    owners: foldhash::HashMap<Digest, Owner>,
    /// The ids that the input names, bad records' too.
    named: foldhash::HashSet<Digest>,
    /// Keys and unique values that a record has taken.
    taken: foldhash::HashSet<Digest>,
}

impl Identities {
    /// Reads the key of every document, so that a key needs no index and a deleted one is found too.
    pub async fn load(collection: &Collection, key: Option<&str>) -> Result<Identities> {
        let schema = collection.schema();
        let Some(text) = key.filter(|key| *key != "_id" && *key != schema.id_name()) else {
            return Ok(Identities::default());
        };
        let key = parse_path(text)?;
        schema
            .model()
            .resolve(schema.def().root, &key)
            .map_err(Error::Usage)?;
        let (mut owners, mut batches) =
            (foldhash::HashMap::default(), collection.everything().await?);
        while let Some(batch) = batches.try_next().await? {
            for stored in batch.into_iter().map(Arc::new) {
                let last = if stored.is_live {
                    Some(stored.clone())
                } else {
                    last_alive(collection, &stored).await?
                };
                let Some(last) = last.filter(|last| collection.includes(last.fields.view())) else {
                    continue;
                };
                let Some(value) = Loaded::new(schema, last)?
                    .view()
                    .at(&key)
                    .map(|value| digest(&key_of(value)))
                else {
                    continue;
                };
                let (id, date) = (
                    stored.id().to_value(),
                    stored.head.map_or(0, |head| head.date),
                );
                let owner = match (owners.remove(&value), stored.is_live) {
                    (Some(Owner::Live(_) | Owner::Several), true) => Owner::Several,
                    (_, true) => Owner::Live(id),
                    (Some(Owner::Deleted(_, earlier)), false) if earlier <= date => {
                        Owner::Deleted(id, date)
                    }
                    (known, false) => known.unwrap_or(Owner::Deleted(id, date)),
                };
                owners.insert(value, owner);
            }
        }
        Ok(Identities {
            key: Some(key),
            owners,
            ..Identities::default()
        })
    }

    pub fn into_named(self) -> foldhash::HashSet<Digest> {
        self.named
    }

    /// Checks each record by itself and against the others, and spools the good ones.
    pub fn read(
        &mut self,
        collection: &Collection,
        records: Records,
        rejects: &mut Rejects,
        syncs: bool,
    ) -> Result<Spool> {
        let mut spool = SpoolWriter::new()?;
        for record in records {
            let (place, known) = (
                record.as_ref().map_or_else(
                    |error| error.place().unwrap_or(Place::Record(0)),
                    Record::place,
                ),
                self.named.len(),
            );
            match record {
                Ok(record) => match self.admit(collection, &record) {
                    Ok(item) => spool.push(&item)?,
                    Err(error @ Error::Duplicate { .. } | error @ Error::Refused(_)) => {
                        rejects.add_document(place, error, record.document.view());
                        continue;
                    }
                    Err(error) => rejects.add_document(place, error, record.document.view()),
                },
                Err(error) => match error.record_text().map(str::to_owned) {
                    Some(text) => rejects.add(place, error.into(), text),
                    None => return Err(error.into()),
                },
            }
            if syncs && rejects.are_skipped && self.named.len() == known {
                let cause = Error::Refused("this bad record has no readable key, so syncing might delete its document; mend it or do not sync".into());
                return Err(Error::Record {
                    place,
                    cause: Box::new(cause),
                });
            }
        }
        spool.finish()
    }

    fn admit(&mut self, collection: &Collection, record: &Record) -> Result<Item> {
        let schema = collection.schema();
        let typed = schema
            .type_cells(record)
            .map_err(|violations| schema.invalid(violations))?;
        let mut fields = schema.converted(typed.view(), None, Purpose::Compare);
        let key = self
            .key
            .as_ref()
            .map(|path| {
                fields
                    .view()
                    .at(path)
                    .filter(|value| !value.is_null())
                    .map(View::to_value)
                    .ok_or(path)
            })
            .transpose();
        let missing = |path: &Path| {
            schema.invalid([Violation::new(
                path.parts().iter().cloned().map(crate::Step::Key).collect(),
                ViolationCode::Required,
                "the key of the import",
                "nothing",
            )])
        };
        let key = key.map_err(missing)?;
        let given = fields.view().get(schema.id_name()).map(View::to_value);
        let owner = match (
            key.as_ref()
                .and_then(|key| self.owners.get(&digest(&key_of(key.view())))),
            &given,
        ) {
            (Some(Owner::Several), _) => {
                return Err(Error::Refused(
                    "several stored documents have this record's key".into(),
                ));
            }
            (Some(Owner::Live(id)), Some(given)) if key_of(id.view()) != key_of(given.view()) => {
                self.named.insert(digest(&key_of(id.view())));
                return Err(Error::Refused(format!(
                    "the document with this record's key has the id {}",
                    json::show(id.view())
                )));
            }
            (Some(Owner::Live(id) | Owner::Deleted(id, _)), None) => Some(id.clone()),
            _ => None,
        };
        let is_new = given.is_none() && owner.is_none();
        let full = collection.with_id(schema.converted(fields.view(), None, Purpose::Edit));
        let id = owner.or_else(|| full.view().get(schema.id_name()).map(View::to_value));
        if let (None, Some(id)) = (given, &id) {
            fields = Value::from_entries(
                [(schema.id_name().as_bytes(), id.view())]
                    .into_iter()
                    .chain(fields.view().entries()),
            );
        }
        let id = id.unwrap_or_else(Value::null);
        let is_repeated = !self.named.insert(digest(&key_of(id.view())));
        // A hook may yet fill what is missing, so with hooks only the rehearsal can judge.
        let violations = if collection.has_hooks() {
            Vec::new()
        } else {
            schema.new_violations(full.view(), None)
        };
        if !violations.is_empty() {
            return Err(schema.class_of(full.view()).invalid(violations));
        }
        let stored = schema.rename(full.view(), Naming::Stored).unwrap_or(full);
        let mut claims = unique_keys(collection, stored.view());
        if let (Some(path), Some(key)) = (&self.key, &key) {
            claims.insert(
                0,
                (
                    vec![collection.stored_path(&path.to_string())?.0],
                    digest(&[&[u8::MAX], &key_of(key.view())[..]].concat()),
                ),
            );
        }
        if let Some((paths, _)) = claims.iter().find(|(_, claim)| self.taken.contains(claim)) {
            return Err(collection.duplicate(paths, stored.view()));
        }
        if is_repeated {
            return Err(collection.duplicate(&[Path::from_iter(["_id"])], stored.view()));
        }
        self.taken
            .extend(claims.into_iter().map(|(_, claim)| claim));
        Ok(Item {
            place: record.place(),
            id,
            is_new,
            fields,
        })
    }
}

/// What a deleted document last held, unless that was pruned.
async fn last_alive(
    collection: &Collection,
    tombstone: &Arc<StoredDocument>,
) -> Result<Option<Arc<StoredDocument>>> {
    let Some(ledger) = tombstone
        .head
        .map(|head| Ledger::at(collection, tombstone.clone(), head))
    else {
        return Ok(None);
    };
    let mut entries = ledger.entries(1..=u64::MAX, crate::store::Order::NewestFirst);
    while let Some(entry) = entries.next_unchecked().await? {
        if let Some(fields) = entry
            .edits
            .first()
            .filter(|edit| edit.path.is_empty())
            .and_then(|edit| edit.before.clone())
        {
            return Ok(Some(Arc::new(StoredDocument::new(
                tombstone.id(),
                Some(fields),
                crate::revision::Head::after(&entry, None),
            ))));
        }
    }
    Ok(None)
}
