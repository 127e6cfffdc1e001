//! The conditions on the log that no store can check: kind, metadata and path.

use std::collections::hash_map::Entry;

use futures_util::TryStreamExt;

use super::change::Change;
use super::history::{HistoryRequest, entries};
use super::names::stored_path;
use crate::query::{Filter, QueryError, refuse_code};
use crate::revision::{Lineage, RevisionRecord};
use crate::runtime::context::{CollectionContext, DatabaseContext};
use crate::schema::Naming;
use crate::validate::parse_path;
use crate::value::{Path, Step, Value, View, index_of, same};
use crate::{Error, Result, RevisionKind};

/// As the caller gave them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Conditions {
    /// Any of these. None stands for all.
    pub kinds: Vec<RevisionKind>,
    /// MongoDB filters, which must all match.
    pub metadata: Vec<bson::Document>,
    pub path: Option<String>,
}

pub(super) struct Sieve {
    kinds: Vec<RevisionKind>,
    metadata: Vec<Filter>,
    path: Option<Path>,
    /// For a path that names an item: the versions in that path's history, by document.
    histories: foldhash::HashMap<Lineage, foldhash::HashSet<u64>>,
}

impl Sieve {
    pub fn new(conditions: Conditions) -> Result<Sieve> {
        let mut metadata = Vec::new();
        for filter in &conditions.metadata {
            metadata.push(parse_filter(filter)?);
        }
        Ok(Sieve {
            kinds: conditions.kinds,
            metadata,
            path: conditions.path.as_deref().map(parse_path).transpose()?,
            histories: foldhash::HashMap::default(),
        })
    }

    /// What can be told before a revision's changes are worked out.
    pub fn may_keep(&self, record: &RevisionRecord) -> Result<bool> {
        if !self.kinds.is_empty() && !self.kinds.contains(&record.kind) {
            return Ok(false);
        }

        let metadata = record.attribution.metadata.as_deref();
        for filter in &self.metadata {
            if !filter.matches(metadata.map_or(View::EMPTY_DOC, Value::view))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the revision changed the value at the path, or one inside it.
    pub async fn keeps(
        &mut self,
        db: &DatabaseContext,
        record: &RevisionRecord,
        changes: &[Change],
    ) -> Result<bool> {
        let Some(path) = &self.path else {
            return Ok(true);
        };
        let Some(class) = db
            .schemas()
            .of_revision(&record.type_name, &record.collection)
        else {
            return Ok(changes.iter().any(|change| touches(change, path.parts())));
        };
        let collection = db.collection_of(class.id);

        let keys = path.parts().iter().take_while(|part| !names_an_item(part));
        let outside_lists = Path::from_iter(keys);
        let names_then = names_at(&collection, &outside_lists, record.schema)?;
        if !changes.iter().any(|change| touches(change, &names_then)) {
            return Ok(false);
        }
        if outside_lists == *path {
            return Ok(true);
        }

        // Which item a change was to shows only in the whole document, so its history is asked.
        let versions = match self.histories.entry(record.key.lineage()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let collection = collection.with_name(&record.collection)?;
                let id = record.id.view().to_bson();
                let request = HistoryRequest::new(&collection, Some(id), &path.to_string());
                let versions = entries(request).map_ok(|entry| entry.version());
                unknown.insert(versions.try_collect().await?)
            }
        };
        Ok(versions.contains(&record.version()))
    }
}

fn parse_filter(filter: &bson::Document) -> Result<Filter> {
    let filter = Value::from_document(filter)?;
    refuse_code(filter.view())?;
    Filter::parse(filter.view(), None).map_err(|error| match error {
        QueryError::Unsupported(operator) => {
            Error::Usage(format!("a filter on metadata cannot use `{operator}`"))
        }
        invalid => invalid.into(),
    })
}

fn names_an_item(part: &str) -> bool {
    index_of(part).is_some() || part.starts_with('@')
}

/// How the changes of a revision in `type_version` spell what today is `path`.
fn names_at(collection: &CollectionContext, path: &Path, type_version: u32) -> Result<Vec<String>> {
    let (stored, _) = stored_path(collection, &path.to_string())?;
    if stored == *path && type_version >= collection.type_version() {
        return Ok(path.parts().to_vec());
    }

    let then = collection
        .schema()
        .def()
        .path_at_version(&stored, type_version);
    if then == stored {
        return Ok(path.parts().to_vec());
    }
    let steps: Vec<Step> = then.parts().iter().cloned().map(Step::Key).collect();
    let model = collection.model();
    let (declared, _) = model.follow(collection.root(), &steps, Naming::Declared);
    Ok(Path::from_steps(&declared).parts().to_vec())
}

/// Whether `change` is to the value at `parts`, which may run through lists without naming an item.
fn touches(change: &Change, mut parts: &[String]) -> bool {
    for step in change.steps() {
        match parts.split_first() {
            None => return true,
            Some((part, rest)) if step.is_named_by(part) => parts = rest,
            Some(_) if matches!(step, Step::Index(_)) => {}
            Some(_) => return false,
        }
    }
    if parts.is_empty() {
        return true;
    }

    // An item that moves takes its values along.
    if change.moved_from().or(change.moved_to()).is_some() {
        return false;
    }

    // It replaced something around the path, in which the path's own value may be as it was.
    let before = values_inside(change.before(), parts);
    let after = values_inside(change.after(), parts);
    before.len() != after.len()
        || before
            .iter()
            .zip(&after)
            .any(|(before, after)| !same(before.view(), after.view()))
}

fn values_inside(value: Option<&bson::Bson>, parts: &[String]) -> Vec<Value> {
    let mut found = Vec::new();
    if let Some(Ok(value)) = value.map(Value::from_stored_bson) {
        collect_values(value.view(), parts, &mut found);
    }
    found
}

fn collect_values(value: View<'_>, parts: &[String], found: &mut Vec<Value>) {
    let Some((part, rest)) = parts.split_first() else {
        found.push(value.to_value());
        return;
    };

    if let Some(child) = value.child(part) {
        collect_values(child, rest, found);
    } else if value.is_list() {
        for item in value.items() {
            collect_values(item, parts, found);
        }
    }
}
