//! One document in memory: reading it and editing it.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Index, IndexMut};
use std::sync::OnceLock;

use bson::{Bson, RawDocumentBuf};
use indexmap::IndexMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::link::Targets;
use super::loaded::Loaded;
use super::{Change, Collection};
use crate::codec::{Codec, CodecError, JsonFormat, json};
use crate::validate::{Purpose, parse_path};
use crate::value::{Builder, Edit, Path, Tree, Value, View, diff, index_of, merge};
use crate::{Error, OperationId, Result, Schema, ViolationCode, Violations};

/// A document, with the changes that have not been saved yet. Its fields stay bytes until they are read.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int}")?).await?;
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Person { age: i64 }
///
/// let mut john = db.collection("Person")?.new_document(doc! { "name": "Jonno", "age": 32 })?;
/// john.set("name", "Jonathan")?;
/// john["name"] = "John".into();
/// john.edit(|person: &mut Person| person.age += 1)?;
/// john.save().await?;
/// assert_eq!((john.version(), john.get::<i64>("age")?), (1, 33));
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
pub struct Document {
    pub(super) collection: Collection,
    class: Schema,
    pub(super) origin: Origin,
    /// The fields after checked edits.
    edited: Option<Value>,
    /// Top-level fields that were lent out for writing. They win over the rest.
    lent: Option<Box<IndexMap<String, Bson>>>,
    /// One cell for each top-level field.
    decoded: OnceLock<Box<[OnceLock<Bson>]>>,
    pub(super) targets: Targets,
    operation: Option<OperationId>,
}

#[derive(Clone)]
pub(super) enum Origin {
    Unsaved,
    Whole(Loaded),
    /// Some fields were left out.
    Partial(Loaded),
    /// An earlier version.
    Past(Loaded),
    /// Deleted through this handle, as it was before that.
    Deleted(Loaded),
}

impl Collection {
    pub(super) fn document(&self, loaded: Loaded) -> Document {
        Document::new(self, Origin::Whole(loaded), None)
    }
}

static NULL: Bson = Bson::Null;

impl Document {
    pub(super) fn new(collection: &Collection, origin: Origin, edited: Option<Value>) -> Document {
        let class = collection.schema().clone();
        let mut document = Document {
            collection: collection.clone(),
            class,
            origin,
            edited,
            lent: None,
            decoded: OnceLock::new(),
            targets: Targets::default(),
            operation: None,
        };
        if !document.class.def().descendants.is_empty() {
            document.class = document.class.class_of(document.checked());
        }
        document
    }

    pub(super) fn unsaved(collection: &Collection, view: Value) -> Result<Document> {
        let mut violations = collection.schema().new_violations(view.view(), None);
        violations.retain(|violation| {
            violation.code() != ViolationCode::Required && violation.code() != ViolationCode::Rule
        });
        if violations.is_empty() {
            Ok(Document::new(collection, Origin::Unsaved, Some(view)))
        } else {
            Err(collection.schema().invalid(violations))
        }
    }

    pub(super) fn written_in(mut self, operation: OperationId) -> Document {
        self.operation = Some(operation);
        self
    }

    pub(super) fn loaded(&self) -> Option<&Loaded> {
        match &self.origin {
            Origin::Unsaved => None,
            Origin::Whole(loaded)
            | Origin::Partial(loaded)
            | Origin::Past(loaded)
            | Origin::Deleted(loaded) => Some(loaded),
        }
    }

    fn checked(&self) -> View<'_> {
        self.edited
            .as_ref()
            .map(Value::view)
            .or_else(|| self.loaded().map(Loaded::view))
            .unwrap_or(View::EMPTY_DOC)
    }

    pub(super) fn is_edited(&self) -> bool {
        self.edited.is_some() || self.lent.is_some()
    }

    /// Runs `read` on the fields as they are now.
    pub(super) fn with_fields<T>(&self, read: impl FnOnce(View<'_>) -> Result<T>) -> Result<T> {
        let Some(lent) = &self.lent else {
            return read(self.checked());
        };
        let lent = self.collection.encode(
            &lent
                .iter()
                .map(|(key, value)| (key.clone(), value.clone()))
                .collect(),
        )?;
        let (lent, mut fields) = (lent.view(), Builder::like(self.checked()));
        self.checked()
            .entries()
            .for_each(|(key, value)| fields.put(key, lent.get(key).unwrap_or(value)));
        lent.entries()
            .filter(|(key, _)| self.checked().get(key).is_none())
            .for_each(|(key, value)| fields.put(key, value));
        read(fields.finish().view())
    }

    fn codec(&self) -> &Codec {
        &self.class.model().codec
    }

    /// The document's own type.
    pub fn schema(&self) -> &Schema {
        &self.class
    }

    /// Its `_id`, or its primary key. Null while a primary key has not been given.
    pub fn id(&self) -> &Bson {
        self.field(self.class.id_name()).unwrap_or(&NULL)
    }

    /// 1 after the first save, and one more with each change. 0 before that, and for a document
    /// that only other programs have written.
    pub fn version(&self) -> u64 {
        self.loaded().map_or(0, |loaded| loaded.stored.version())
    }

    /// The operation of the last write through this handle.
    pub fn last_operation(&self) -> Option<OperationId> {
        self.operation
    }

    fn field(&self, key: &str) -> Option<&Bson> {
        if let Some(value) = self.lent.as_ref().and_then(|lent| lent.get(key)) {
            return Some(value);
        }
        let (position, (_, value)) = self
            .checked()
            .entries()
            .enumerate()
            .find(|(_, (name, _))| *name == key.as_bytes())?;
        let cells = self
            .decoded
            .get_or_init(|| self.checked().entries().map(|_| OnceLock::new()).collect());
        Some(cells.get(position)?.get_or_init(|| value.to_bson()))
    }

    /// The value at a dot path, such as `tags.0`. A backslash escapes a dot in a key.
    pub fn get_path(&self, path: &str) -> Option<&Bson> {
        if !path.contains(['.', '\\']) {
            return self.field(path);
        }
        let path = Path::parse(path).ok()?;
        let (first, rest) = path.parts().split_first()?;
        rest.iter()
            .try_fold(self.field(first)?, |value, part| match value {
                Bson::Array(items) => items.get(index_of(part)?),
                _ => value.as_document()?.get(part),
            })
    }

    /// The value at a dot path as any serde type. An absent value reads as null, so an `Option`
    /// takes it. The empty path is the whole document.
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.with_fields(|fields| {
            let value = if path.is_empty() || path.contains(['.', '\\']) {
                fields.at(&parse_path(path)?)
            } else {
                fields.get(path)
            };
            self.codec()
                .deserialize(value.unwrap_or(View::NULL))
                .map_err(|error| {
                    let place = if path.is_empty() {
                        self.class.name().to_owned()
                    } else {
                        format!("`{path}` of {}", self.class.name())
                    };
                    let cause = if value.is_some() {
                        error.message()
                    } else {
                        "it is absent"
                    };
                    CodecError::new(format!(
                        "cannot read {place} as {}: {cause}",
                        std::any::type_name::<T>()
                    ))
                    .into()
                })
        })
    }

    /// The value at a dot path as a type that is [registered](Codec::register) with the schemas' codec.
    pub fn get_custom<T: std::any::Any>(&self, path: &str) -> Result<T> {
        Ok(self
            .codec()
            .decode_custom(self.get_path(path).unwrap_or(&NULL))?)
    }

    /// The fields, decoded.
    pub fn to_document(&self) -> Result<bson::Document> {
        self.with_fields(|fields| Ok(fields.to_document()))
    }

    /// The fields as BSON bytes.
    pub fn to_raw(&self) -> Result<RawDocumentBuf> {
        self.with_fields(|fields| Ok(fields.to_value().into_raw()))
    }

    /// The fields as one line of Extended JSON.
    pub fn to_json(&self, format: JsonFormat) -> Result<String> {
        self.with_fields(|fields| {
            let mut text = String::with_capacity(2 * fields.bytes.len());
            json::write(&mut text, fields, format, &self.codec().zone);
            Ok(text)
        })
    }

    /// Every violation, those that were already stored included.
    pub fn validate(&self) -> Violations {
        let saved = self.loaded().map(Loaded::view);
        let schema = self.collection.schema();
        match self.with_fields(|fields| {
            Ok(schema.violations(schema.converted(fields, saved, Purpose::Edit).view()))
        }) {
            Ok(violations) => Violations(violations),
            Err(Error::Invalid { violations, .. }) => violations,
            Err(_) => Violations::default(),
        }
    }

    /// What a save would change.
    pub fn pending_changes(&self) -> Result<Vec<Change>> {
        let saved = self.loaded().map(Loaded::view);
        self.with_fields(|fields| {
            let converted = self
                .collection
                .schema()
                .converted(fields, saved, Purpose::Edit);
            Ok(diff(saved.unwrap_or(View::EMPTY_DOC), converted.view())
                .iter()
                .map(Change::from_edit)
                .collect())
        })
    }

    /// Applies `change`, and keeps it unless it makes a violation at, above or below `paths`.
    /// Rules on the whole document wait for the save, so that several edits can satisfy one.
    fn change(
        &mut self,
        change: impl FnOnce(View<'_>) -> Result<(Value, Vec<Path>)>,
    ) -> Result<()> {
        let schema = self.collection.schema();
        let view = self.with_fields(|current| {
            let (changed, paths) = change(current)?;
            let view = schema.converted(changed.view(), Some(current), Purpose::Edit);
            let mut violations =
                schema.new_violations(view.view(), self.loaded().map(Loaded::view));
            violations.retain(|violation| {
                violation.code() != ViolationCode::Rule
                    && paths
                        .iter()
                        .any(|path| path.overlaps(&Path::from_steps(violation.steps())))
            });
            if violations.is_empty() {
                Ok(view)
            } else {
                Err(self.class.invalid(violations))
            }
        })?;
        (self.edited, self.lent, self.decoded) = (Some(view), None, OnceLock::new());
        Ok(())
    }

    fn change_at<T>(
        &mut self,
        text: &str,
        change: impl FnOnce(&mut Tree, &[String]) -> std::result::Result<T, String>,
    ) -> Result<T> {
        let (path, mut outcome) = (field_path(text)?, None);
        self.change(|current| {
            let mut tree = Tree::from(current);
            outcome = Some(
                change(&mut tree, path.parts())
                    .map_err(|why| Error::Usage(format!("cannot change `{text}`: {why}")))?,
            );
            Ok((tree.into_value(), vec![path]))
        })?;
        outcome.ok_or_else(|| Error::Usage(format!("cannot change `{text}`")))
    }

    fn encode(&self, value: impl Into<Bson>) -> Result<Value> {
        Value::from_bson(&value.into()).map_err(|flaw| self.collection.malformed(&flaw))
    }

    /// Sets the value at a dot path, making any missing parents. It is converted and checked at
    /// once; after an error the document is as it was.
    pub fn set(&mut self, path: &str, value: impl Into<Bson>) -> Result<()> {
        self.set_many([(path, value.into())])
    }

    /// Sets several paths, and checks them together.
    pub fn set_many<P: AsRef<str>>(
        &mut self,
        values: impl IntoIterator<Item = (P, Bson)>,
    ) -> Result<()> {
        let values = values
            .into_iter()
            .map(|(path, value)| Ok((field_path(path.as_ref())?, self.encode(value)?)))
            .collect::<Result<Vec<_>>>()?;
        self.change(|current| {
            let (mut tree, mut paths) = (Tree::from(current), Vec::new());
            for (path, value) in values {
                tree.set(path.parts(), value)
                    .map_err(|why| Error::Usage(format!("cannot set `{path}`: {why}")))?;
                paths.push(path);
            }
            Ok((tree.into_value(), paths))
        })
    }

    /// Sets a value of a type that is [registered](Codec::register) with the schemas' codec.
    pub fn set_custom<T: std::any::Any>(&mut self, path: &str, value: &T) -> Result<()> {
        self.set(path, self.codec().encode_custom(value)?)
    }

    /// Removes a key, or an item so that the later ones move up, and returns its value.
    pub fn unset(&mut self, path: &str) -> Result<Option<Bson>> {
        self.change_at(path, |tree, parts| {
            Ok(tree
                .remove(parts)
                .map(|removed| removed.into_value().view().to_bson()))
        })
    }

    /// Adds an item at the end of a list, which is made if it is absent or null.
    pub fn push(&mut self, path: &str, item: impl Into<Bson>) -> Result<()> {
        self.add_item(path, None, item.into())
    }

    /// Adds an item before the one at `index`.
    pub fn insert(&mut self, path: &str, index: usize, item: impl Into<Bson>) -> Result<()> {
        self.add_item(path, Some(index), item.into())
    }

    fn add_item(&mut self, path: &str, index: Option<usize>, item: Bson) -> Result<()> {
        let item = self.encode(item)?;
        self.change_at(path, |tree, parts| {
            if tree
                .at_mut(parts)
                .is_none_or(|found| matches!(found, Tree::Bytes(value) if value.view().is_null()))
            {
                tree.set(parts, View::EMPTY_LIST.to_value())?;
            }
            let Some(Tree::List(items)) = tree.at_mut(parts).map(Tree::open) else {
                return Err("it is not a list".into());
            };
            match index.unwrap_or(items.len()) {
                index if index <= items.len() => items.insert(index, item.into()),
                index => {
                    return Err(format!(
                        "index {index} is past the end of a list of {}",
                        items.len()
                    ));
                }
            }
            Ok(())
        })
    }

    /// Removes and returns the item at `index` of a list.
    pub fn remove(&mut self, path: &str, index: usize) -> Result<Bson> {
        self.change_at(path, |tree, parts| {
            match tree.at_mut(parts).map(Tree::open) {
                Some(Tree::List(items)) if index < items.len() => {
                    Ok(items.remove(index).into_value().view().to_bson())
                }
                Some(Tree::List(items)) => Err(format!(
                    "index {index} is past the end of a list of {}",
                    items.len()
                )),
                _ => Err("it is not a list".into()),
            }
        })
    }

    /// Edits the document through any serde type. Only what `change` alters is written back, so
    /// fields that the type lacks are kept.
    pub fn edit<T: Serialize + DeserializeOwned, R>(
        &mut self,
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R> {
        let mut typed: T = self.get("")?;
        let before = Codec::serialize(&typed, self.checked())?;
        let returned = change(&mut typed);
        let after = Codec::serialize(&typed, self.checked())?;
        let paths = diff(before.view(), after.view())
            .iter()
            .map(|edit: &Edit| Path::from_steps(&edit.path))
            .collect();
        self.change(|current| Ok((merge(current, before.view(), after.view()), paths)))?;
        Ok(returned)
    }
}

fn field_path(text: &str) -> Result<Path> {
    Some(parse_path(text)?)
        .filter(|path| !path.is_root())
        .ok_or_else(|| Error::Usage("the path is empty".into()))
}

/// A top-level key, taken as it is. An absent one reads as null.
impl Index<&str> for Document {
    type Output = Bson;

    fn index(&self, key: &str) -> &Bson {
        self.field(key).unwrap_or(&NULL)
    }
}

/// What is written this way is checked at the next save. An absent key starts as null.
impl IndexMut<&str> for Document {
    fn index_mut(&mut self, key: &str) -> &mut Bson {
        let stored = self
            .checked()
            .get(key)
            .filter(|_| {
                !self
                    .lent
                    .as_ref()
                    .is_some_and(|lent| lent.contains_key(key))
            })
            .map(View::to_bson);
        self.lent
            .get_or_insert_default()
            .entry(key.to_owned())
            .or_insert(stored.unwrap_or(Bson::Null))
    }
}

impl fmt::Debug for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = self
            .to_json(JsonFormat::Relaxed)
            .map_or(Cow::Borrowed("…"), Cow::Owned);
        write!(
            f,
            "{} (version {}) {fields}",
            self.class.name(),
            self.version()
        )
    }
}
