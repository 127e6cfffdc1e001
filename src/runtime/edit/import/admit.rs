//! The first pass: which document each record is, whether it is valid, and whether two records clash.

use super::options::{Mode, Rejects, at_record};
use super::owners::{KeyOwners, Owner, key_in};
use super::spool::{Item, Spool, SpoolWriter};
use super::unique::{Claim, claims_of};
use crate::codec::{CodecError, Place, Record, json};
use crate::runtime::context::CollectionContext;
use crate::runtime::context::batch::{Digest, digest_of};
use crate::runtime::past::names::stored_path;
use crate::runtime::write::stage::with_id;
use crate::schema::Naming;
use crate::validate::Purpose;
use crate::value::{Step, Value, View, key_of};
use crate::{Error, Result, Violation, ViolationCode};

pub(super) struct Admission {
    collection: CollectionContext,
    owners: KeyOwners,
    rejects: Rejects,
    syncs: bool,
    mode: Mode,
    named_ids: foldhash::HashSet<Digest>,
    /// The claims of the good records so far.
    claimed: foldhash::HashSet<Digest>,
}

pub(super) struct Admitted {
    /// The good records.
    pub spool: Spool,
    /// The ids that the input names, bad records' too.
    pub named_ids: foldhash::HashSet<Digest>,
    pub rejects: Rejects,
}

impl Admission {
    pub fn new(
        collection: CollectionContext,
        owners: KeyOwners,
        rejects: Rejects,
        syncs: bool,
        mode: Mode,
    ) -> Self {
        Admission {
            collection,
            owners,
            rejects,
            syncs,
            mode,
            named_ids: foldhash::HashSet::default(),
            claimed: foldhash::HashSet::default(),
        }
    }

    pub fn read(
        mut self,
        records: impl Iterator<Item = Result<Record, CodecError>>,
    ) -> Result<Admitted> {
        let mut spool = SpoolWriter::new()?;
        for record in records {
            match record {
                Ok(record) => self.take(&record, &mut spool)?,
                Err(error) => self.reject_unreadable(error)?,
            }
        }

        Ok(Admitted {
            spool: spool.finish()?,
            named_ids: self.named_ids,
            rejects: self.rejects,
        })
    }

    fn take(&mut self, record: &Record, spool: &mut SpoolWriter) -> Result<()> {
        let named_before = self.named_ids.len();
        let error = match self.admit(record) {
            Ok(item) => return spool.push(&item),
            Err(error) => error,
        };

        // A record that clashes does so by a key that could be read.
        let has_key = self.named_ids.len() > named_before
            || matches!(error, Error::Duplicate { .. } | Error::Refused(_));
        self.rejects
            .add_document(record.place(), error, record.as_read().view());
        if has_key {
            return Ok(());
        }
        self.check_can_skip_keyless(record.place())
    }

    fn reject_unreadable(&mut self, error: CodecError) -> Result<()> {
        // Without its text it is not one record that is bad, but the input.
        let Some(text) = error.record_text().map(str::to_owned) else {
            return Err(error.into());
        };
        let place = error.place().unwrap_or(Place::Record(0));
        self.rejects.add(place, error.into(), text);
        self.check_can_skip_keyless(place)
    }

    fn check_can_skip_keyless(&self, place: Place) -> Result<()> {
        if self.syncs && self.rejects.are_skipped {
            let why = "this bad record has no readable key, so syncing might delete its document; mend it or do not sync";
            return Err(at_record(place, Error::Refused(why.into())));
        }
        Ok(())
    }

    fn admit(&mut self, record: &Record) -> Result<Item> {
        let collection = self.collection.clone();
        let schema = collection.schema();
        let typed = schema.type_cells(record);
        let typed = typed.map_err(|violations| schema.invalid(violations))?;
        let mut fields = schema.converted(typed.view(), None, Purpose::Compare);

        let key = self.key_in(fields.view())?;
        let given_id = fields.view().get(schema.id_name()).map(View::to_value);
        let owners_id = self.id_by_key(key.as_ref(), given_id.as_ref())?;
        let is_new = given_id.is_none() && owners_id.is_none();

        // The document as it would be created: with defaults and an id.
        let full = with_id(schema, schema.converted(fields.view(), None, Purpose::Edit));
        let id = owners_id.or_else(|| full.view().get(schema.id_name()).map(View::to_value));
        if let (None, Some(id)) = (given_id, &id) {
            let id_field = std::iter::once((schema.id_name().as_bytes(), id.view()));
            fields = Value::from_entries(id_field.chain(fields.view().entries()));
        }
        let id = id.unwrap_or_else(Value::null);

        // Noted even if the record proves bad, so that a sync spares its document.
        let is_repeated = !self.named_ids.insert(digest_of(id.view()));

        // A hook may yet fill what is missing, and so may the stored document in a merge. Only the
        // rehearsal can judge then.
        if !collection.db().has_hooks() && self.mode == Mode::Replace {
            let violations = schema.new_violations(full.view(), None);
            if !violations.is_empty() {
                return Err(schema.class_of(full.view()).invalid(violations));
            }
        }

        let stored = schema.rename(full.view(), Naming::Stored).unwrap_or(full);
        let claims = self.unclaimed(key.as_ref(), stored.view())?;
        if is_repeated {
            return Err(collection.duplicate_id(stored.view()));
        }
        self.claimed.extend(claims.iter().map(|claim| claim.digest));

        let outline = match self.mode {
            Mode::Merge => schema.outline_cells(record),
            Mode::Replace => None,
        };
        Ok(Item {
            place: record.place(),
            id,
            is_new,
            fields,
            outline,
        })
    }

    /// The value of the import's key, if it has one apart from the id.
    fn key_in(&self, fields: View<'_>) -> Result<Option<Value>> {
        if self.owners.key.is_empty() {
            return Ok(None);
        }
        match key_in(fields, &self.owners.key) {
            Ok(value) => Ok(Some(value)),
            Err(path) => Err(self.collection.schema().invalid([Violation::new(
                path.parts().iter().cloned().map(Step::Key).collect(),
                ViolationCode::Required,
                "the key of the import",
                "nothing",
            )])),
        }
    }

    /// The id that a record without one takes from the document that has its key.
    fn id_by_key(
        &mut self,
        key: Option<&Value>,
        given_id: Option<&Value>,
    ) -> Result<Option<Value>> {
        let owner = key.and_then(|key| self.owners.owner_of(key.view()));
        match (owner, given_id) {
            (Some(Owner::SeveralLive), _) => Err(Error::Refused(
                "several stored documents have this record's key".into(),
            )),
            (Some(Owner::Live { id }), Some(given))
                if key_of(id.view()) != key_of(given.view()) =>
            {
                self.named_ids.insert(digest_of(id.view()));
                Err(Error::Refused(format!(
                    "the document with this record's key has the id {}",
                    json::show(id.view())
                )))
            }
            (Some(Owner::Live { id } | Owner::Deleted { id, .. }), None) => Ok(Some(id.clone())),
            _ => Ok(None),
        }
    }

    /// A record's claims, or the error for the first that an earlier record has made.
    fn unclaimed(&self, key: Option<&Value>, stored: View<'_>) -> Result<Vec<Claim>> {
        let mut claims = match self.mode {
            Mode::Replace => claims_of(&self.collection, stored),
            // The record is only a part of its document, whose claims the rehearsal compares.
            Mode::Merge => Vec::new(),
        };
        if let Some(key) = key {
            let mut paths = Vec::new();
            for path in &self.owners.key {
                paths.push(stored_path(&self.collection, &path.to_string())?.0);
            }
            claims.insert(0, Claim::of_key(paths, key.view()));
        }

        for claim in &claims {
            if self.claimed.contains(&claim.digest) {
                return Err(self.collection.duplicate(&claim.paths, stored));
            }
        }
        Ok(claims)
    }
}
