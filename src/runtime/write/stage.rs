//! The first half of every write: convert, run the hooks, and validate.

use bson::oid::ObjectId;

use super::hooks;
use super::versions::check_not_newer;
use crate::codec::dates;
use crate::revision::{Redaction, RevisionKind};
use crate::runtime::context::{CollectionContext, LoadedDocument, Notice};
use crate::runtime::past::policy::{Policy, Stamp};
use crate::schema::Naming;
use crate::validate::Purpose;
use crate::value::{Builder, Path, Step, Value, View, same};
use crate::{Result, Schema, Violation, ViolationCode};

/// A change to one document that has passed validation.
pub(crate) struct StagedChange {
    /// The document's own type.
    pub class: Schema,
    pub id: Value,
    /// What the change was made on. It is kept current if catching up writes to the document first.
    pub prior: Option<LoadedDocument>,
    /// The fields as they are to be stored. `None` deletes.
    pub body: Option<Value>,
    pub kind: RevisionKind,
    /// Erased from the revision before it is stored.
    pub redactions: Vec<Redaction>,
    /// The version of the type that `body` is in, if that is not the one that `prior` leads to.
    pub schema_version: Option<u32>,
    /// The moment that its `auto` fields were given.
    pub stamped_at: Option<i64>,
    /// To be told once it is stored.
    pub notices: Vec<Notice>,
}

impl StagedChange {
    /// A change to `prior` that needs no validation.
    pub fn unchecked(
        schema: &Schema,
        prior: &LoadedDocument,
        body: Option<Value>,
        kind: RevisionKind,
    ) -> Self {
        StagedChange {
            class: schema.class_of(body.as_ref().map_or(prior.view(), Value::view)),
            id: prior.stored.id().to_value(),
            prior: Some(prior.clone()),
            body,
            kind,
            redactions: Vec::new(),
            schema_version: None,
            stamped_at: None,
            notices: Vec::new(),
        }
    }

    /// Whether it brings a deleted document back as it last was.
    pub fn is_restoration(&self) -> bool {
        let was_deleted = self
            .prior
            .as_ref()
            .is_some_and(|prior| !prior.stored.is_live);
        was_deleted && matches!(self.kind, RevisionKind::Restore | RevisionKind::Undo)
    }

    /// Has the change's own revision hold the migration that is due, and so the older names too.
    pub(super) fn migrate_in_one_step(&mut self, schema: &Schema) {
        let today = schema.def().version;
        let older = self
            .prior
            .as_ref()
            .map_or(today, |prior| prior.stored.schema_version());
        for Redaction { path, versions } in self.redactions.clone() {
            for path in schema.former_paths(&path, today, older) {
                let versions = versions.clone();
                self.redactions.push(Redaction { path, versions });
            }
        }
        self.schema_version = Some(today);
    }

    pub fn is_deletion(&self) -> bool {
        self.body.is_none()
    }

    /// What it was made on, unless that is a tombstone.
    pub fn live_prior(&self) -> Option<&LoadedDocument> {
        self.prior.as_ref().filter(|prior| prior.stored.is_live)
    }

    /// 1 and 1.0 are one id, and MongoDB lets a document keep only the one that it first had.
    pub fn keep_first_id(&mut self) {
        let (Some(prior), Some(body)) = (&self.prior, &mut self.body) else {
            return;
        };
        let first_id = prior.stored.id();
        if first_id == self.id.view() {
            return;
        }

        let after_id = body.view().entries().skip(1);
        *body = Value::from_entries(std::iter::once((&b"_id"[..], first_id)).chain(after_id));
        self.id = first_id.to_value();
    }
}

/// Fields that a caller wants a document to have.
pub(crate) struct Proposal<'a> {
    /// `None` if the id should be free.
    pub prior: Option<&'a LoadedDocument>,
    /// Under declared names.
    pub fields: View<'a>,
    pub purpose: Purpose,
    pub kind: RevisionKind,
    /// Stored paths that were redacted, and so may be absent though they are required.
    pub erased: &'a [Path],
    /// What a deleted `prior` last was, under declared names. Its violations come back with it.
    pub revives: Option<View<'a>>,
}

impl<'a> Proposal<'a> {
    pub fn creation(fields: View<'a>) -> Self {
        Proposal {
            prior: None,
            fields,
            purpose: Purpose::Edit,
            kind: RevisionKind::Create,
            erased: &[],
            revives: None,
        }
    }

    pub fn update(prior: &'a LoadedDocument, fields: View<'a>) -> Self {
        Proposal {
            prior: Some(prior),
            fields,
            purpose: Purpose::Edit,
            kind: RevisionKind::Update,
            erased: &[],
            revives: None,
        }
    }
}

/// `None` if the proposal changes nothing.
pub(crate) fn stage(
    collection: &CollectionContext,
    proposal: Proposal<'_>,
) -> Result<Option<StagedChange>> {
    let schema = collection.schema();
    let old = proposal.prior.and_then(LoadedDocument::live_view);
    if let Some(prior) = proposal.prior {
        check_not_newer(collection, &prior.stored)?;
    }

    // A hook that stamps the time must not make a change out of none.
    let stamper = Stamper::new(collection, proposal.kind);
    let mut fields = stamper.stamped(
        schema.converted(proposal.fields, old.or(proposal.revives), proposal.purpose),
        old,
    );
    if is_unchanged(old, &fields) {
        return Ok(None);
    }
    let class = schema.class_of(fields.view());
    if let Some(changed) = hooks::before_save(collection, &class, &fields)? {
        fields = stamper.stamped(
            schema.converted(changed.view(), old.or(proposal.revives), Purpose::Edit),
            old,
        );
    }
    let fields = with_id(schema, fields);

    // Only new violations count, so that a document from before a rule can still be saved.
    let mut violations = match (old, proposal.revives) {
        (None, Some(as_it_was)) => schema.violations_beyond(fields.view(), as_it_was),
        _ => schema.new_violations(fields.view(), old),
    };
    violations.retain(|violation| !is_absence_of(collection, violation, proposal.erased));
    let class = schema.class_of(fields.view());
    if !violations.is_empty() {
        return Err(class.invalid(violations));
    }
    // A hook may have taken the change back.
    if is_unchanged(old, &fields) {
        return Ok(None);
    }

    let body = with_id_first(match proposal.prior {
        Some(prior) => prior.to_stored(schema, fields),
        None => schema
            .rename(fields.view(), Naming::Stored)
            .unwrap_or(fields),
    });
    let mut staged = StagedChange {
        class,
        id: body.view().get("_id").unwrap_or(View::NULL).to_value(),
        prior: proposal.prior.cloned(),
        body: Some(body),
        kind: proposal.kind,
        redactions: Vec::new(),
        schema_version: None,
        stamped_at: stamper.stamp.map(|stamp| stamp.now),
        notices: Vec::new(),
    };
    staged.keep_first_id();
    Ok(Some(staged))
}

pub(crate) fn stage_deletion(
    collection: &CollectionContext,
    prior: &LoadedDocument,
    kind: RevisionKind,
) -> Result<StagedChange> {
    check_not_newer(collection, &prior.stored)?;
    let change = StagedChange::unchecked(collection.schema(), prior, None, kind);
    hooks::before_delete(collection, &change.class, prior)?;
    Ok(change)
}

/// Sets the `auto` fields of one change.
struct Stamper<'a> {
    policy: Policy<'a>,
    /// `None` if the type has no such options.
    stamp: Option<Stamp>,
}

impl<'a> Stamper<'a> {
    fn new(collection: &'a CollectionContext, kind: RevisionKind) -> Self {
        let policy = Policy::declared(collection.schema());
        if policy.is_empty() {
            return Stamper {
                policy,
                stamp: None,
            };
        }

        let db = collection.db();
        let chosen = db
            .revision_date()
            .or(db.open_transaction().map(|open| open.date));
        let stamp = Stamp {
            now: chosen.unwrap_or_else(dates::now),
            is_creation: kind == RevisionKind::Create,
        };
        Stamper {
            policy,
            stamp: Some(stamp),
        }
    }

    fn stamped(&self, fields: Value, old: Option<View<'_>>) -> Value {
        match self.stamp {
            Some(stamp) => self.policy.stamped(fields.view(), old, stamp),
            None => fields,
        }
    }
}

fn is_unchanged(old: Option<View<'_>>, new: &Value) -> bool {
    old.is_some_and(|old| same(old, new.view()))
}

/// Whether `violation` says only that one of `stored_paths`, which have no list indexes, is absent.
fn is_absence_of(
    collection: &CollectionContext,
    violation: &Violation,
    stored_paths: &[Path],
) -> bool {
    if violation.code() != ViolationCode::Required || stored_paths.is_empty() {
        return false;
    }

    let model = collection.model();
    let (mut steps, _) = model.follow(collection.root(), violation.steps(), Naming::Stored);
    steps.retain(|step| matches!(step, Step::Key(_)));
    stored_paths.contains(&Path::from_steps(&steps))
}

/// Gives a new document an ObjectId, unless it has an id or its schema requires a primary key.
pub(crate) fn with_id(schema: &Schema, fields: Value) -> Value {
    if fields.view().get(schema.id_name()).is_some() {
        return fields;
    }
    let model = schema.model();
    let is_callers_to_give =
        schema.id_name() != "_id" && model.nodes[model.id_node(schema.id)].is_required;
    if is_callers_to_give {
        return fields;
    }

    let mut with_id = Builder::like(fields.view()).with(schema.id_name(), ObjectId::new());
    for (key, value) in fields.view().entries() {
        with_id.put(key, value);
    }
    with_id.finish()
}

/// MongoDB moves `_id` to the front, and the fingerprint must be of what is stored.
fn with_id_first(fields: Value) -> Value {
    let view = fields.view();
    let position = view.entries().position(|(key, _)| key == b"_id");
    if matches!(position, None | Some(0)) {
        return fields;
    }

    let id = view.entries().filter(|(key, _)| *key == b"_id");
    let others = view.entries().filter(|(key, _)| *key != b"_id");
    Value::from_entries(id.chain(others))
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    #[test]
    fn the_id_moves_to_the_front_and_the_rest_keeps_its_order() {
        let given = Value::from_document(&doc! { "b": 1, "_id": 2, "a": 3 }).unwrap();
        let expected = Value::from_document(&doc! { "_id": 2, "b": 1, "a": 3 }).unwrap();
        assert_eq!(with_id_first(given), expected);
    }
}
