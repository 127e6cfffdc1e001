//! The first half of every write: convert and validate.

use super::Collection;
use super::loaded::Loaded;
use crate::revision::{Redaction, RevisionKind};
use crate::schema::Naming;
use crate::validate::Purpose;
use crate::value::{Builder, Path, Value, View, same};
use crate::{Result, Schema, Violation, ViolationCode};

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
            self.prior
                .as_ref()
                .map(|prior| prior.stored.id())
                .filter(|first| *first != self.id.view()),
            &mut self.body,
        ) {
            *body = Value::from_entries(
                [(&b"_id"[..], first)]
                    .into_iter()
                    .chain(body.view().entries().skip(1)),
            );
            self.id = first.to_value();
        }
    }
}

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

impl Collection {
    /// Converts and validates `new`, under declared names. `None` if it changes nothing.
    pub(super) fn stage(
        &self,
        prior: Option<&Loaded>,
        new: View<'_>,
        purpose: Purpose,
        kind: RevisionKind,
    ) -> Result<Option<Staged>> {
        self.stage_tolerating(prior, new, purpose, kind, &[])
    }

    /// The same, where the stored paths `erased` may be absent though they are required.
    pub(super) fn stage_tolerating(
        &self,
        prior: Option<&Loaded>,
        new: View<'_>,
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
        let id = body.view().get("_id").unwrap_or(View::NULL).to_value();
        let mut staged = Staged {
            class,
            id,
            prior: prior.cloned(),
            body: Some(body),
            kind,
            redactions: Vec::new(),
        };
        staged.keep_first_id();
        Ok(Some(staged))
    }

    fn is_at(&self, violation: &Violation, stored: &Path) -> bool {
        let (steps, _) = self.schema().model().follow(
            self.schema().def().root,
            violation.steps(),
            Naming::Stored,
        );
        let keys: Vec<_> = steps
            .into_iter()
            .filter(|step| matches!(step, crate::Step::Key(_)))
            .collect();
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
        if !is_generated {
            return view;
        }
        let mut fields =
            Builder::like(view.view()).with(schema.id_name(), bson::oid::ObjectId::new());
        view.view()
            .entries()
            .for_each(|(key, value)| fields.put(key, value));
        fields.finish()
    }

    pub(super) fn stage_delete(&self, prior: &Loaded, kind: RevisionKind) -> Result<Staged> {
        if self.has_hooks() {
            self.before_delete(&self.document(prior.clone()))?;
        }
        let (class, id) = (
            self.schema().class_of(prior.view()),
            prior.stored.id().to_value(),
        );
        Ok(Staged {
            class,
            id,
            prior: Some(prior.clone()),
            body: None,
            kind,
            redactions: Vec::new(),
        })
    }
}
