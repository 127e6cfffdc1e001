//! A query as its caller put it, and its translation for a store.

use bson::Bson;

use crate::query::{
    Checker, Context, Projection, QueryError, collect_paths, is_computed, refuse_code,
    refuse_code_in_expression,
};
use crate::runtime::context::CollectionContext;
use crate::runtime::past::rebuild::Sought;
use crate::schema::{CLASS_KEY, Naming};
use crate::store::Select;
use crate::value::{Builder, Path, Value, View};
use crate::{Collation, Error, Result};

#[derive(Debug, Clone)]
pub(crate) struct QuerySpec {
    pub collection: CollectionContext,
    /// A builder's call cannot fail, so a bad filter waits here until the query runs.
    pub filters: Vec<Result<Value>>,
    pub sort: bson::Document,
    pub is_reversed: bool,
    pub projection: bson::Document,
    pub skip: u64,
    pub limit: Option<u64>,
    pub collation: Option<Collation>,
    /// The variables of `let`, already computed. A bad one waits here too.
    pub variables: Result<Context>,
    /// Paths are stored keys, and are not checked.
    pub is_raw: bool,
    /// It is of the deleted documents, as they last were.
    pub is_of_deleted: bool,
}

/// Who leaves out the fields that a query does not want.
pub(crate) enum Projecting {
    Nobody,
    Store(Value),
    /// The store sends whole documents.
    Runtime(Box<Projection>),
}

impl QuerySpec {
    pub fn all(collection: &CollectionContext) -> QuerySpec {
        QuerySpec {
            collection: collection.clone(),
            filters: Vec::new(),
            sort: bson::Document::new(),
            is_reversed: false,
            projection: bson::Document::new(),
            skip: 0,
            limit: None,
            collation: None,
            variables: compute_variables(collection, &bson::Document::new()),
            is_raw: false,
            is_of_deleted: false,
        }
    }

    pub fn add_filter(&mut self, filter: &bson::Document) {
        let encoded = Value::from_document(filter);
        self.filters
            .push(encoded.map_err(|flaw| Error::Usage(format!("the filter is {flaw}"))));
    }

    /// The variables and the collation, for what is evaluated here and not by a store.
    pub fn context(&self) -> Result<Context> {
        let mut context = self.variables.clone()?;
        context.restart_clock();
        if let Some(collation) = &self.collation {
            context.collator = Some(collation.collator().map_err(Error::Usage)?.into());
        }
        Ok(context)
    }

    /// Checks paths against the schema, and gives them under `naming`.
    pub fn checker(&self, naming: Naming) -> Checker<'_> {
        Checker {
            model: self.collection.model(),
            root: self.collection.root(),
            naming,
            is_raw: self.is_raw,
        }
    }

    /// The caller's filters as one.
    pub fn conditions(&self, naming: Naming) -> Result<Value> {
        let checker = self.checker(naming);
        let variables = self.variables.as_ref().map_err(Error::clone)?;
        let mut checked = Vec::with_capacity(self.filters.len());
        for filter in &self.filters {
            let filter = filter.as_ref().map_err(Error::clone)?.view();
            refuse_code(filter)?;
            checked.push(checker.filter(variables.inline_in_filter(filter).view())?);
        }
        Ok(all_of(checked))
    }

    /// What to rebuild from history. `None` if the store's own documents answer.
    pub fn sought(&self) -> Option<Sought> {
        match (self.collection.db().as_of(), self.is_of_deleted) {
            (None, false) => None,
            (None, true) => Some(Sought::DeletedNow),
            (Some(moment), false) => Some(Sought::LiveAt(moment)),
            (Some(moment), true) => Some(Sought::DeletedAt(moment)),
        }
    }

    /// All of it but the projection, for the store, which would apply it to live documents.
    pub fn select(&self) -> Result<Select> {
        if self.is_of_deleted {
            return Err(Error::Usage(
                "deleted documents can only be read; `restore` brings one back".into(),
            ));
        }
        self.select_among_sought()
    }

    /// The same for a caller who heeds [`sought`](Self::sought).
    pub fn select_among_sought(&self) -> Result<Select> {
        let mut filters = vec![self.conditions(Naming::Stored)?];
        filters.extend(family_filter(&self.collection));

        Ok(Select {
            filter: Some(all_of(filters)),
            sort: self.stored_sort()?,
            skip: self.skip,
            limit: self.limit,
            collation: self.collation.clone(),
            ..Select::default()
        })
    }

    fn stored_sort(&self) -> Result<Option<Value>> {
        let sort = if self.is_reversed {
            reversed(&self.sort)?
        } else {
            self.sort.clone()
        };
        if sort.is_empty() {
            return Ok(None);
        }

        let sort = Value::from_document(&sort)?;
        let checker = self.checker(Naming::Stored);
        Ok(Some(checker.keyed_by_path(sort.view())?))
    }

    /// The stored paths that the projection asks for, as opposed to leaving out.
    pub fn projected_paths(&self) -> Result<Vec<Path>> {
        let given = Value::from_document(&self.projection)?;
        let stored = self.checker(Naming::Stored).keyed_by_path(given.view())?;

        let mut paths = Vec::new();
        for (dotted, wanted) in stored.view().fields() {
            let is_left_out = wanted.as_bool() == Some(false)
                || wanted
                    .as_number()
                    .is_some_and(|number| number.to_f64() == 0.0);
            if is_computed(wanted) {
                collect_paths(wanted, &mut paths);
            } else if !is_left_out {
                paths.push(dotted.split('.').collect());
            }
        }
        Ok(paths)
    }

    pub fn projecting(&self) -> Result<Projecting> {
        if self.projection.is_empty() {
            return Ok(Projecting::Nobody);
        }

        let given = Value::from_document(&self.projection)?;
        refuse_code_in_expression(given.view())?;
        let stored = self.checker(Naming::Stored).keyed_by_path(given.view())?;
        let filter = self.conditions(Naming::Stored)?;
        let projection = Projection::of_find(stored.view(), filter.view(), &self.context()?)
            .map_err(|error| match error {
                QueryError::Unsupported(operator) => Error::Usage(format!(
                    "a document cannot be loaded through `{operator}`; use `aggregate`"
                )),
                invalid => invalid.into(),
            })?;

        // Migrations, `_cls` and replay need the whole document, and a handle needs its id.
        let def = self.collection.schema().def();
        let needs_whole = def.version > 1
            || def.parent.is_some()
            || !def.descendants.is_empty()
            || self.sought().is_some();
        let touches_id = stored
            .view()
            .fields()
            .any(|(path, _)| path == "_id" || path.starts_with("_id."));

        if needs_whole || touches_id || !projection.only_omits() {
            Ok(Projecting::Runtime(Box::new(projection)))
        } else {
            Ok(Projecting::Store(stored))
        }
    }
}

/// Computes the variables of a `let`. On a view of the past, `$$NOW` is the view's moment.
pub(crate) fn compute_variables(
    collection: &CollectionContext,
    given: &bson::Document,
) -> Result<Context> {
    let mut context = Context::new(None);
    if let Some(moment) = collection.db().as_of() {
        context = context.at_moment(moment);
    }
    if given.is_empty() {
        return Ok(context);
    }

    let given = Value::from_document(given)?;
    refuse_code_in_expression(given.view())?;
    Ok(context.with_variables(&given)?)
}

/// The opposite order. That of no order is descending `_id`.
fn reversed(sort: &bson::Document) -> Result<bson::Document> {
    if sort.is_empty() {
        return Ok(bson::doc! { "_id": -1.0 });
    }

    let mut reversed = sort.clone();
    for (_, direction) in reversed.iter_mut() {
        if let Some(number) = Value::from_bson(direction)?.view().as_number() {
            *direction = Bson::Double(-number.to_f64());
        }
    }
    Ok(reversed)
}

/// What narrows the stored collection to this type, if it is a child.
pub(crate) fn family_filter(collection: &CollectionContext) -> Option<Value> {
    let schema = collection.schema();
    schema.def().parent?;

    let mut names = Builder::list();
    for &id in std::iter::once(&schema.id).chain(&schema.def().descendants) {
        for name in schema.model().class_names(id) {
            names.push(Value::from(name.as_str()).view());
        }
    }
    let is_among = Builder::doc().with("$in", names);
    Some(Builder::doc().with(CLASS_KEY, is_among).finish())
}

fn all_of(mut filters: Vec<Value>) -> Value {
    filters.retain(|filter| !filter.view().is_empty());
    if filters.len() > 1 {
        let all = Value::list(filters.iter().map(Value::view));
        return Builder::doc().with("$and", all).finish();
    }
    filters.pop().unwrap_or_else(|| View::EMPTY_DOC.to_value())
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    #[test]
    fn reversing_turns_only_numbers() {
        let sort = doc! { "age": 1, "score": { "$meta": "textScore" } };
        let expected = doc! { "age": -1.0, "score": { "$meta": "textScore" } };
        assert_eq!(reversed(&sort).unwrap(), expected);
    }

    #[test]
    fn a_lone_filter_needs_no_and() {
        let filters = [doc! {}, doc! { "a": 1 }, doc! { "b": 2 }];
        let filters = filters.map(|filter| Value::from_document(&filter).unwrap());

        for (count, expected) in [
            (1, doc! {}),
            (2, doc! { "a": 1 }),
            (3, doc! { "$and": [{ "a": 1 }, { "b": 2 }] }),
        ] {
            let joined = all_of(filters[..count].to_vec());
            assert_eq!(joined.view().to_document(), expected);
        }
    }
}
