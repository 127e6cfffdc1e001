//! One document in memory, with the changes that have not been saved yet.
//!
//! Its fields are in three layers: what was read, the bytes after checked edits, and top-level
//! values that were lent out for unchecked writing. A later layer wins.

mod items;
mod nested;
mod through_serde;

use std::sync::OnceLock;

use bson::Bson;
use indexmap::IndexMap;
use serde::de::DeserializeOwned;

use self::nested::StrayWrite;
pub(crate) use self::through_serde::{new_fields, record, whole_document};
use crate::codec::{Codec, CodecError, DbRef};
use crate::runtime::context::{CollectionContext, DatabaseContext, LoadedDocument, Origin};
use crate::runtime::past::change::Change;
use crate::runtime::write::stage::with_id;
use crate::schema::{CLASS_KEY, Kind};
use crate::validate::{Purpose, Reference, parse_path};
use crate::value::{Builder, Path, Tree, Value, View, differences};
use crate::{Error, OperationId, Result, Schema, ViolationCode, Violations};

pub(crate) static NULL: Bson = Bson::Null;

#[derive(Clone)]
pub(crate) struct WorkingCopy {
    pub collection: CollectionContext,
    /// The document's own type, which may extend the collection's.
    pub class: Schema,
    pub origin: Origin,
    /// The operation of the last write through this copy.
    pub last_operation: Option<OperationId>,
    /// The fields after checked edits.
    edited: Option<Value>,
    /// Top-level fields that were lent out for writing.
    lent: Option<Box<IndexMap<String, Bson>>>,
    /// The paths of checked edits that named an item by its position.
    positions: Vec<Path>,
    /// Whether it was edited through a serde type or a lent value.
    has_unnamed_edits: bool,
    stray_write: Option<Box<StrayWrite>>,
    /// One cell for each top-level field of [`checked`](Self::checked), filled when it is first read.
    decoded: OnceLock<Box<[OnceLock<Bson>]>>,
}

impl WorkingCopy {
    pub fn new(collection: CollectionContext, origin: Origin) -> Self {
        Self::with_edits(collection, origin, None)
    }

    /// A document as `operation` has just stored it.
    pub(super) fn written(
        collection: CollectionContext,
        stored: LoadedDocument,
        operation: OperationId,
    ) -> Self {
        let mut copy = Self::new(collection, Origin::Whole(stored));
        copy.last_operation = Some(operation);
        copy
    }

    pub fn with_edits(
        collection: CollectionContext,
        origin: Origin,
        edited: Option<Value>,
    ) -> Self {
        let mut copy = WorkingCopy {
            class: collection.schema().clone(),
            collection,
            origin,
            last_operation: None,
            edited,
            lent: None,
            positions: Vec::new(),
            has_unnamed_edits: false,
            stray_write: None,
            decoded: OnceLock::new(),
        };
        if !copy.class.def().descendants.is_empty() {
            copy.class = copy.class.class_of(copy.checked());
        }
        copy
    }

    /// A document with its id and defaults. What is missing, and rules on the whole, wait for the save.
    pub fn unsaved(collection: &CollectionContext, fields: &bson::Document) -> Result<Self> {
        let schema = collection.schema();
        let converted =
            schema.converted(collection.encode_new(fields)?.view(), None, Purpose::Edit);
        let fields = with_id(schema, converted);

        // If it is refused anyway, the caller hears of everything.
        let violations = schema.new_violations(fields.view(), None);
        let mut codes = violations.iter().map(|violation| violation.code());
        if !codes.all(|code| matches!(code, ViolationCode::Required | ViolationCode::Rule)) {
            return Err(schema.invalid(violations));
        }
        let collection = collection.clone();
        Ok(Self::with_edits(collection, Origin::Unsaved, Some(fields)))
    }

    /// The same document and pending changes, to be saved through `db`.
    pub fn through(&self, db: &DatabaseContext) -> Result<Self> {
        let own = self.collection.db();
        let refusal = if !db.is_same_database(own) {
            "another database"
        } else if !db.has_same_schemas(own) {
            "other schemas"
        } else {
            let mut joined = self.clone();
            joined.collection = self.collection.through(db.clone());
            return Ok(joined);
        };
        Err(Error::Usage(format!(
            "this {} was loaded through a handle with {refusal}; read it again",
            self.class.name()
        )))
    }

    /// Drops the pending changes, since they are now part of `origin`.
    pub(super) fn settle(&mut self, origin: Origin, last_operation: Option<OperationId>) {
        *self = WorkingCopy::new(self.collection.clone(), origin);
        self.last_operation = last_operation;
    }

    pub fn loaded(&self) -> Option<&LoadedDocument> {
        self.origin.loaded()
    }

    pub fn codec(&self) -> &Codec {
        &self.class.model().codec
    }

    pub fn id(&self) -> &Bson {
        self.field(self.class.id_name()).unwrap_or(&NULL)
    }

    /// The id that it is stored under, whatever its fields now say.
    pub fn stored_id(&self) -> Option<Bson> {
        Some(self.loaded()?.stored.id().to_bson())
    }

    pub fn version(&self) -> u64 {
        self.loaded().map_or(0, |loaded| loaded.stored.version())
    }

    pub fn is_edited(&self) -> bool {
        self.edited.is_some() || self.lent.is_some()
    }

    /// The fields as they were read.
    fn saved(&self) -> Option<View<'_>> {
        self.loaded().map(LoadedDocument::view)
    }

    /// The fields without what was lent out.
    fn checked(&self) -> View<'_> {
        match &self.edited {
            Some(edited) => edited.view(),
            None => self.saved().unwrap_or(View::EMPTY_DOC),
        }
    }

    /// Runs `read` on the fields as they are now. It fails if a lent value cannot be stored.
    pub fn with_fields<T>(&self, read: impl FnOnce(View<'_>) -> Result<T>) -> Result<T> {
        let checked = self.checked();
        let Some(lent) = &self.lent else {
            return read(checked);
        };
        let lent = IndexMap::clone(lent).into_iter().collect();
        let lent = self.collection.encode(&lent)?;

        // A key keeps its place, and new ones come last.
        let mut fields = Builder::like(checked);
        for (key, value) in checked.entries() {
            fields.put(key, lent.view().get(key).unwrap_or(value));
        }
        for (key, value) in lent.view().entries() {
            if checked.get(key).is_none() {
                fields.put(key, value);
            }
        }
        read(fields.finish().view())
    }

    pub fn fields(&self) -> Result<Value> {
        self.with_fields(|fields| Ok(fields.to_value()))
    }

    /// The fields as a save would convert them.
    fn converted(&self) -> Result<Value> {
        let schema = self.collection.schema();
        self.with_fields(|fields| Ok(schema.converted(fields, self.saved(), Purpose::Edit)))
    }

    /// A top-level field.
    pub fn field(&self, key: &str) -> Option<&Bson> {
        if let Some(value) = self.lent.as_ref().and_then(|lent| lent.get(key)) {
            return Some(value);
        }

        let checked = self.checked();
        let mut entries = checked.entries().enumerate();
        let (position, (_, value)) = entries.find(|(_, (name, _))| *name == key.as_bytes())?;
        let cells = self
            .decoded
            .get_or_init(|| checked.entries().map(|_| OnceLock::new()).collect());
        Some(cells.get(position)?.get_or_init(|| value.to_bson()))
    }

    /// Lends a top-level field out for writing. An absent one starts as null.
    pub fn lend(&mut self, key: &str) -> &mut Bson {
        let is_lent = self.lent.as_ref().is_some_and(|all| all.contains_key(key));
        let first_value = match self.checked().get(key) {
            Some(value) if !is_lent => value.to_bson(),
            _ => Bson::Null,
        };
        self.has_unnamed_edits = true;
        let lent = self.lent.get_or_insert_default();
        lent.entry(key.to_owned()).or_insert(first_value)
    }

    pub fn at_path(&self, text: &str) -> Option<&Bson> {
        if is_plain_key(text) {
            return self.field(text);
        }

        let mut path = Path::parse(text).ok()?;
        if path.may_name_items() {
            path = self
                .with_fields(|fields| self.locate_if_present(fields, &path))
                .ok()??;
        }
        self.at_position(&path)
    }

    /// The value at a dot path as a serde type. An absent one reads as null.
    pub fn read_as<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.with_fields(|fields| {
            let value = if !path.is_empty() && is_plain_key(path) {
                fields.get(path)
            } else {
                let located = self.locate_if_present(fields, &parse_path(path)?)?;
                located.and_then(|path| fields.at(&path))
            };

            let read = self.codec().deserialize(value.unwrap_or(View::NULL));
            read.map_err(|error| {
                let cause = value.map_or("it is absent", |_| error.message());
                self.cannot_read(path, std::any::type_name::<T>(), cause)
            })
        })
    }

    fn cannot_read(&self, path: &str, wanted: &str, cause: &str) -> Error {
        let place = match self.loaded() {
            _ if !path.is_empty() => format!("`{path}` of {}", self.class.name()),
            // It may be one of a query's many matches.
            Some(loaded) => self.collection.label(loaded.stored.id()),
            None => self.class.name().to_owned(),
        };
        CodecError::new(format!("cannot read {place} as {wanted}: {cause}")).into()
    }

    pub fn violations(&self) -> Violations {
        match self.converted() {
            Ok(fields) => Violations(self.collection.schema().violations(fields.view())),
            Err(Error::Invalid { violations, .. }) => violations,
            Err(_) => Violations::default(),
        }
    }

    pub fn pending_changes(&self) -> Result<Vec<Change>> {
        let saved = self.saved().unwrap_or(View::EMPTY_DOC);
        let fields = self.converted()?;
        let lists = self.class.declared_lists();
        let found = differences(&[], Some(saved), Some(fields.view()), &lists, &|_| false);
        Ok(found.iter().map(Change::from_declared).collect())
    }

    /// The references at or under a dot path. It is an error if the schema allows none there.
    pub fn references(&self, text: &str) -> Result<Vec<Reference>> {
        let path = parse_path(text)?;
        let model = self.collection.model();
        let root = self.collection.root();

        // A link that was only lent in is not yet what its field holds.
        let mut references = if self.is_edited() {
            model.references(root, self.converted()?.view())
        } else {
            model.references(root, self.checked())
        };
        let located = self.with_fields(|fields| self.locate_if_present(fields, &path))?;
        references.retain(|reference| {
            located
                .as_ref()
                .is_some_and(|path| reference.is_under(path))
        });
        if !references.is_empty() || path.is_root() {
            return Ok(references);
        }

        let place = self
            .collection
            .schema()
            .resolve_item_path(&path)
            .map_err(Error::Usage)?;
        let may_refer = model.containing(|node| matches!(node.kind, Kind::Reference { .. }));
        if !place.nodes.iter().any(|&node| may_refer[node]) {
            return Err(Error::Usage(format!(
                "`{text}` of {} is not a reference",
                self.class.name()
            )));
        }
        Ok(references)
    }

    /// A reference to this document.
    pub fn to_dbref(&self) -> Result<DbRef> {
        let loaded = match &self.origin {
            Origin::Whole(loaded) | Origin::Partial(loaded) | Origin::Past(loaded) => loaded,
            Origin::Unsaved => {
                return Err(Error::Usage(format!(
                    "this {} must be saved before anything can link to it",
                    self.class.name()
                )));
            }
            Origin::Deleted(_) => return Err(self.collection.not_found(self.id())),
        };

        let mut dbref = DbRef::new(self.collection.name(), loaded.stored.id().to_bson());
        // The collection alone does not say which type of its family the target is.
        if self.class.def().parent.is_some() {
            dbref.extra.insert(CLASS_KEY, self.class.name());
        }
        Ok(dbref)
    }

    /// Takes `changed` as the fields, unless that makes a violation at, above or below `paths`.
    /// Rules on the whole document wait for the save, so that several edits can satisfy one.
    fn accept(&mut self, current: &Value, changed: &Value, paths: &[Path]) -> Result<()> {
        let schema = self.collection.schema();
        let fields = schema.converted(changed.view(), Some(current.view()), Purpose::Edit);

        let mut violations = schema.new_violations(fields.view(), self.saved());
        violations.retain(|violation| {
            let place = Path::from_steps(violation.steps());
            violation.code() != ViolationCode::Rule
                && paths.iter().any(|path| path.overlaps(&place))
        });
        if !violations.is_empty() {
            return Err(self.class.invalid(violations));
        }

        self.take_as_checked(fields);
        Ok(())
    }

    fn take_as_checked(&mut self, fields: Value) {
        self.edited = Some(fields);
        self.lent = None;
        self.decoded = OnceLock::new();
    }

    /// Changes the value at one dot path. `change` says why if it cannot.
    fn change_at<T>(
        &mut self,
        text: &str,
        change: impl FnOnce(&mut Tree, &[String]) -> Result<T, String>,
    ) -> Result<T> {
        let path = field_path(text)?;
        let current = self.fields()?;
        self.note_position(&path);
        let path = self.locate(current.view(), &path).map_err(|fault| {
            Error::Usage(format!("cannot change `{text}`: {}", fault.explain(&path)))
        })?;

        let mut tree = Tree::from(current.view());
        let outcome = change(&mut tree, path.parts())
            .map_err(|why| Error::Usage(format!("cannot change `{text}`: {why}")))?;
        self.accept(&current, &tree.into_value(), &[path])?;
        Ok(outcome)
    }

    fn encode(&self, value: &Bson) -> Result<Value> {
        Value::from_bson(value).map_err(|flaw| self.collection.malformed(&flaw))
    }

    pub fn set_many<P: AsRef<str>>(
        &mut self,
        values: impl IntoIterator<Item = (P, Bson)>,
    ) -> Result<()> {
        let mut paths = Vec::new();
        let mut encoded = Vec::new();
        for (path, value) in values {
            paths.push(field_path(path.as_ref())?);
            encoded.push(self.encode(&value)?);
        }

        let current = self.fields()?;
        let mut tree = Tree::from(current.view());
        for path in &paths {
            self.note_position(path);
        }
        let mut located = Vec::with_capacity(paths.len());
        for (path, value) in paths.iter().zip(encoded) {
            let place = self
                .set_in(&mut tree, path, value)
                .map_err(|why| Error::Usage(format!("cannot set `{path}`: {why}")))?;
            located.push(place);
        }
        self.accept(&current, &tree.into_value(), &located)
    }

    pub fn unset(&mut self, path: &str) -> Result<Option<Bson>> {
        self.change_at(path, |tree, parts| Ok(tree.remove(parts).map(into_bson)))
    }

    /// Without an `index`, at the end.
    pub fn insert_item(&mut self, path: &str, index: Option<usize>, item: &Bson) -> Result<()> {
        let item = self.encode(item)?;
        self.change_at(path, |tree, parts| {
            if tree.at_mut(parts).is_none_or(|found| found.is_null()) {
                tree.set(parts, View::EMPTY_LIST.to_value())?;
            }

            let items = list_at(tree, parts)?;
            let index = index.unwrap_or(items.len());
            if index > items.len() {
                return Err(past_the_end(index, items));
            }
            items.insert(index, item.into());
            Ok(())
        })
    }

    pub fn remove_item(&mut self, path: &str, index: usize) -> Result<Bson> {
        self.note_position(&field_path(path)?.join(index.to_string()));
        self.change_at(path, |tree, parts| {
            let items = list_at(tree, parts)?;
            if index >= items.len() {
                return Err(past_the_end(index, items));
            }
            Ok(into_bson(items.remove(index)))
        })
    }
}

/// Most paths are one key, and need no parsing.
fn is_plain_key(path: &str) -> bool {
    !path.contains(['.', '\\'])
}

fn field_path(text: &str) -> Result<Path> {
    let path = parse_path(text)?;
    if path.is_root() {
        return Err(Error::Usage("the path is empty".into()));
    }
    Ok(path)
}

fn into_bson(tree: Tree) -> Bson {
    tree.into_value().view().to_bson()
}

fn list_at<'t>(tree: &'t mut Tree, parts: &[String]) -> Result<&'t mut Vec<Tree>, String> {
    match tree.at_mut(parts).map(Tree::open) {
        Some(Tree::List(items)) => Ok(items),
        _ => Err("it is not a list".into()),
    }
}

fn past_the_end(index: usize, items: &[Tree]) -> String {
    format!("index {index} is past the end of a list of {}", items.len())
}
