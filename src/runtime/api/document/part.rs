//! A handle on a dict or list inside a document.

use std::fmt;
use std::ops::{Deref, Index, IndexMut};

use bson::Bson;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Document;
use crate::runtime::api::History;
use crate::runtime::edit::working_copy::NULL;
use crate::validate::parse_path;
use crate::value::{Path, Step, index_of, type_name};
use crate::{Error, Result};

/// A dict or list inside a document, from [`Document::at`] or [`Document::at_mut`]. Its calls are
/// the document's, with paths that start here. The empty path is the dict or list itself.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Drawing: any")?).await?;
/// # let drawings = db.collection("Drawing")?;
/// let mut drawing = drawings.create(doc! { "Shape": { "Dimensions": { "Width": 1 } } }).await?;
/// drawing.at_mut("Shape.Dimensions")?["Width"] = 2.into();
/// drawing.save().await?;
///
/// let shape = drawing.at("Shape")?;
/// assert_eq!(shape.get::<i32>("Dimensions.Width")?, 2);
/// assert_eq!(shape.history("Dimensions.Width").all().await?.len(), 2);
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
pub struct Part<D> {
    document: D,
    /// As the caller named it, so that history follows an item that was named by `@KEY`.
    path: String,
    /// With the position of each item.
    place: Path,
}

impl Document {
    /// The dict or list at a dot path. Anything else there is an [`Error::Usage`].
    pub fn at(&self, path: &str) -> Result<Part<&Document>> {
        Part::new(self, path)
    }

    /// The same, to change it. The changes are the document's, and are saved with it.
    pub fn at_mut(&mut self, path: &str) -> Result<Part<&mut Document>> {
        Part::new(self, path)
    }
}

impl<D: Deref<Target = Document>> Part<D> {
    fn new(document: D, path: &str) -> Result<Self> {
        let place = document.copy.position_of(path)?;
        let found = match document.copy.at_position(&place) {
            Some(Bson::Document(_) | Bson::Array(_)) => {
                return Ok(Part {
                    document,
                    path: parse_path(path)?.to_string(),
                    place,
                });
            }
            _ if place.is_root() => return Err(Error::Usage("the path is empty".into())),
            Some(other) => type_name(other.element_type()),
            None => "absent",
        };
        Err(Error::Usage(format!(
            "`{path}` of {} is not a dict or a list: it is {found}",
            document.schema().name()
        )))
    }

    /// Its dot path in the document.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The dict or list as it is now.
    pub fn value(&self) -> &Bson {
        value_at(&self.document, &self.place)
    }

    fn join(&self, path: &str) -> String {
        if path.is_empty() {
            return self.path.clone();
        }
        format!("{}.{path}", self.path)
    }

    /// A dict or list further in.
    pub fn at(&self, path: &str) -> Result<Part<&Document>> {
        self.document.at(&self.join(path))
    }

    /// How many keys or items it has.
    pub fn len(&self) -> usize {
        match self.value() {
            Bson::Document(dict) => dict.len(),
            Bson::Array(items) => items.len(),
            _ => 0,
        }
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The items of a list, or the values of a dict.
    pub fn iter(&self) -> PartIter<'_> {
        PartIter::of(self.value())
    }

    /// The same, each with its position or key.
    pub fn entries(&self) -> impl Iterator<Item = (Step, &Bson)> {
        let keys = self
            .value()
            .as_document()
            .into_iter()
            .flat_map(|dict| dict.keys());
        let steps = keys.cloned().map(Step::Key).chain((0..).map(Step::Index));
        steps.zip(self.iter())
    }

    /// See [`Document::get_path`].
    pub fn get_path(&self, path: &str) -> Option<&Bson> {
        self.document.get_path(&self.join(path))
    }

    /// See [`Document::get`].
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.document.get(&self.join(path))
    }

    /// See [`Document::follow`].
    pub async fn follow(&self, path: &str) -> Result<Option<Document>> {
        self.document.follow(&self.join(path)).await
    }

    /// See [`Document::follow_all`].
    pub async fn follow_all(&self, path: &str) -> Result<Vec<Option<Document>>> {
        self.document.follow_all(&self.join(path)).await
    }

    /// See [`Document::history`].
    pub fn history(&self, path: &str) -> History {
        self.document.history(&self.join(path))
    }

    /// The position of the item of a list that `key` names, as `0` or `@KEY` do.
    fn position_of(&self, key: &str) -> Option<usize> {
        let item = self.place.join(key).to_string();
        index_of(self.document.copy.position_of(&item).ok()?.parts().last()?)
    }
}

impl Part<&mut Document> {
    /// A dict or list further in, to change it.
    pub fn at_mut(&mut self, path: &str) -> Result<Part<&mut Document>> {
        let path = self.join(path);
        self.document.at_mut(&path)
    }

    /// See [`Document::set`].
    pub fn set(&mut self, path: &str, value: impl Into<Bson>) -> Result<()> {
        self.document.set(&self.join(path), value)
    }

    /// See [`Document::unset`].
    pub fn unset(&mut self, path: &str) -> Result<Option<Bson>> {
        self.document.unset(&self.join(path))
    }

    /// Adds an item at the end of this list.
    pub fn push(&mut self, item: impl Into<Bson>) -> Result<()> {
        self.document.push(&self.path, item)
    }

    /// Adds an item to this list before the one at `index`.
    pub fn insert(&mut self, index: usize, item: impl Into<Bson>) -> Result<()> {
        self.document.insert(&self.path, index, item)
    }

    /// Removes and returns the item at `index` of this list.
    pub fn remove(&mut self, index: usize) -> Result<Bson> {
        self.document.remove(&self.path, index)
    }

    /// Edits it through any serde type. See [`Document::edit`].
    pub fn edit<T: Serialize + DeserializeOwned, R>(
        &mut self,
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R> {
        self.document.copy.edit_as(&self.path, change)
    }
}

fn value_at<'d>(document: &'d Document, place: &Path) -> &'d Bson {
    document.copy.at_position(place).unwrap_or(&NULL)
}

/// A key of a dict, taken as it is, or `@KEY` in a list. An absent one reads as null.
impl<D: Deref<Target = Document>> Index<&str> for Part<D> {
    type Output = Bson;

    fn index(&self, key: &str) -> &Bson {
        match self.value() {
            Bson::Document(dict) => dict.get(key).unwrap_or(&NULL),
            _ => self.position_of(key).map_or(&NULL, |index| &self[index]),
        }
    }
}

/// A position in a list. One past the end reads as null.
impl<D: Deref<Target = Document>> Index<usize> for Part<D> {
    type Output = Bson;

    fn index(&self, index: usize) -> &Bson {
        let items = self.value().as_array();
        items.and_then(|items| items.get(index)).unwrap_or(&NULL)
    }
}

/// What is written this way is checked at the next save, which also fails if a list had no such
/// item. An absent key of a dict starts as null.
impl IndexMut<&str> for Part<&mut Document> {
    fn index_mut(&mut self, key: &str) -> &mut Bson {
        let mut step = Step::Key(key.to_owned());
        if self.value().as_array().is_some() {
            step = self.position_of(key).map_or(step, Step::Index);
        }
        self.document.copy.lend_inside(&self.place, step)
    }
}

/// What is written this way is checked at the next save, which also fails if there was no such item.
impl IndexMut<usize> for Part<&mut Document> {
    fn index_mut(&mut self, index: usize) -> &mut Bson {
        self.document
            .copy
            .lend_inside(&self.place, Step::Index(index))
    }
}

impl<D: Deref<Target = Document>> fmt::Debug for Part<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.path, self.value())
    }
}

/// The items or values of a [`Part`].
#[derive(Debug, Clone)]
pub struct PartIter<'a>(std::vec::IntoIter<&'a Bson>);

impl<'a> PartIter<'a> {
    fn of(container: &'a Bson) -> Self {
        let values = match container {
            Bson::Document(dict) => dict.values().collect(),
            Bson::Array(items) => items.iter().collect(),
            _ => Vec::new(),
        };
        PartIter(values.into_iter())
    }
}

impl<'a> Iterator for PartIter<'a> {
    type Item = &'a Bson;

    fn next(&mut self) -> Option<&'a Bson> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for PartIter<'_> {}

impl<'a> IntoIterator for Part<&'a Document> {
    type Item = &'a Bson;
    type IntoIter = PartIter<'a>;

    fn into_iter(self) -> PartIter<'a> {
        PartIter::of(value_at(self.document, &self.place))
    }
}

impl<'a, D: Deref<Target = Document>> IntoIterator for &'a Part<D> {
    type Item = &'a Bson;
    type IntoIter = PartIter<'a>;

    fn into_iter(self) -> PartIter<'a> {
        self.iter()
    }
}
