//! Changing a working copy through serde: by a program's own type, or by a request's body.

use std::any::type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::WorkingCopy;
use crate::codec::{Given, GivenDict};
use crate::runtime::context::CollectionContext;
use crate::validate::{Purpose, Source, Untraceable};
use crate::value::{Path, Tree, Value, View, diff};
use crate::{Error, Result, Schema, Violation, ViolationCode};

/// What `value` says of itself. One that BSON cannot hold is refused as a document of `schema`.
pub(crate) fn record<T: Serialize + ?Sized>(schema: &Schema, value: &T) -> Result<Given> {
    Given::of(value).map_err(|fault| {
        let expected = "a value that BSON can hold";
        let (steps, cause) = fault.into_parts();
        schema.invalid([Violation::new(
            steps,
            ViolationCode::Malformed,
            expected,
            cause,
        )])
    })
}

pub(crate) fn whole_document<'g>(schema: &Schema, given: &'g Given) -> Result<&'g GivenDict> {
    let found = match given {
        Given::Dict(dict) => return Ok(dict),
        Given::None => "null",
        Given::Exact(value) => crate::value::type_name(value.tag),
        Given::Text(..) => "str",
        Given::List(_) => "list",
    };
    Err(schema.invalid([Violation::new(
        Vec::new(),
        ViolationCode::Type,
        "dict",
        found,
    )]))
}

/// The fields of a document that is to be created from `value`.
pub(crate) fn new_fields<T: Serialize + ?Sized>(
    collection: &CollectionContext,
    value: &T,
    source: Source,
) -> Result<Value> {
    let schema = collection.schema();
    let given = record(schema, value)?;
    Ok(schema.fitted(whole_document(schema, &given)?, None, source))
}

impl WorkingCopy {
    /// Edits the value at a dot path as a `T`.
    pub fn edit_as<T: Serialize + DeserializeOwned, R>(
        &mut self,
        path: &str,
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R> {
        let mut typed: T = self.read_as(path)?;
        let before = record(&self.class, &typed)?;
        let returned = change(&mut typed);
        let after = record(&self.class, &typed)?;
        self.carry::<T>(path, &before, &after)?;
        Ok(returned)
    }

    /// Only what differs between a `T`'s own before and after is written back, so that what it
    /// lacks, or reads differently, is kept.
    pub fn carry<T>(&mut self, text: &str, before: &Given, after: &Given) -> Result<()> {
        if before == after {
            return Ok(());
        }
        let current = self.fields()?;
        let path = self.position_of(text)?;
        self.has_unnamed_edits = true;
        let stored = current.view().at(&path).unwrap_or(View::NULL);

        let fitter = self.class.fitter(Source::Typed).at(current.view(), &path);
        let carried = fitter
            .carried(stored, before, after)
            .map_err(|fault| self.cannot_trace(&path, type_name::<T>(), &fault))?;

        let changed = if path.is_root() {
            whole_document(&self.class, after)?;
            carried
        } else {
            let mut tree = Tree::from(current.view());
            tree.set(path.parts(), carried)
                .map_err(|why| Error::Usage(format!("cannot change `{text}`: {why}")))?;
            tree.into_value()
        };
        let edits = diff(current.view(), changed.view());
        let paths: Vec<_> = edits
            .iter()
            .map(|edit| Path::from_steps(&edit.path))
            .collect();
        self.accept(&current, &changed, &paths)
    }

    fn cannot_trace(&self, base: &Path, rust_type: &str, fault: &Untraceable) -> Error {
        let steps = Path::from_steps(&fault.steps);
        let list: Path = base.parts().iter().chain(steps.parts()).collect();
        let cause = match &fault.hidden_key {
            Some(key) => format!("they have a field `{key}` that {rust_type} lacks"),
            None => format!("{rust_type} does not show them all"),
        };
        Error::Refused(format!(
            "cannot tell which items of `{list}` in {} were kept, and {cause}; give the type all \
             their fields or their key, or change one item by its path, as in `at_mut(\"{list}.0\")`",
            self.class.name()
        ))
    }

    /// Takes `body` as all the fields.
    pub fn replace<T: Serialize + ?Sized>(&mut self, body: &T) -> Result<()> {
        let given = record(&self.class, body)?;
        let given = whole_document(&self.class, &given)?;
        let current = self.fields()?;

        let fields = self.class.fitted(given, Some(current.view()), Source::Body);
        self.accept_whole(&current, &fields, Purpose::Replace)
    }

    /// Applies `patch` by RFC 7386.
    pub fn merge_patch<T: Serialize + ?Sized>(&mut self, patch: &T) -> Result<()> {
        let patch = record(&self.class, patch)?;
        whole_document(&self.class, &patch)?;
        let current = self.fields()?;

        let fitter = self.class.fitter(Source::Body);
        let fields = fitter.patched(Some(current.view()), &patch);
        self.accept_whole(&current, &fields, Purpose::Edit)
    }

    /// A body is checked as a whole, so that its sender hears of every violation at once.
    fn accept_whole(&mut self, current: &Value, changed: &Value, purpose: Purpose) -> Result<()> {
        let schema = self.collection.schema();
        let fields = schema.converted(changed.view(), Some(current.view()), purpose);

        let violations = schema.new_violations(fields.view(), self.saved());
        if !violations.is_empty() {
            return Err(self.class.invalid(violations));
        }
        self.take_as_checked(fields);
        Ok(())
    }
}
