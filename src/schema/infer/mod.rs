//! Works out a schema from records.

mod column;
mod likeness;
mod render;
mod shape;
mod tidy;

use self::shape::{DictShape, Observer, Shape};
use self::tidy::Style;
use super::{Scalar, check_collection_name, is_reserved};
use crate::codec::{Body, Codec, CodecError, Note, Record};
use crate::value::{Path, Value};

/// Looks at records, in bounded memory, and writes a schema under which none of them changes.
///
/// ```
/// use coconut::Inference;
/// use coconut::codec::{Codec, ReadOptions, Reader};
///
/// let mut inference = Inference::new(&Codec::new());
/// for record in Reader::new("zip,age\n02134,41\n10001,\n".as_bytes(), ReadOptions::new())? {
///     inference.add(&record?);
/// }
/// let yaml = inference.to_yaml("Person")?;
/// assert!(yaml.contains("zip: {str: any, required: true}") && yaml.contains("age: int"));
/// # Ok::<(), coconut::codec::CodecError>(())
/// ```
#[derive(Debug)]
pub struct Inference {
    codec: Codec,
    root: Shape,
    /// How many more shapes may be kept.
    room: usize,
    style: Style,
    refusal: Option<CodecError>,
}

impl Inference {
    /// `codec` should be the one that the records are read with and the schema will be loaded with.
    pub fn new(codec: &Codec) -> Self {
        Inference {
            codec: codec.clone(),
            root: Shape::default(),
            room: shape::MAX_SHAPES,
            style: Style::Exact,
            refusal: None,
        }
    }

    /// Writes the schema that a person would, under which an import converts some values: `float`
    /// for integers among fractions, and `datetime` for ISO 8601 text. [`notes`](Self::notes) says which.
    ///
    /// ```
    /// use coconut::Inference;
    /// use coconut::codec::{Codec, ReadOptions, Reader};
    ///
    /// let mut inference = Inference::new(&Codec::new()).tidy();
    /// for record in Reader::new("{kg: 2} {kg: 2.5}".as_bytes(), ReadOptions::new())? {
    ///     inference.add(&record?);
    /// }
    /// assert!(inference.to_yaml("Parcel")?.contains("kg: {float: any, required: true}"));
    /// assert_eq!(inference.notes()[0].to_string(), r#""kg": import converts 1 integer to float"#);
    /// # Ok::<(), coconut::codec::CodecError>(())
    /// ```
    #[must_use]
    pub fn tidy(mut self) -> Self {
        self.style = Style::Tidy;
        self
    }

    /// Takes one more record into account.
    pub fn add(&mut self, record: &Record) {
        let columns;
        let (document, row) = match &record.body {
            Body::Document(document) => (document.view(), None),
            Body::Row(row) => {
                columns = row.nested(&|column, _| Value::int(column as i64));
                (columns.view(), Some(row))
            }
        };
        if let Some((key, _)) = document.entries().find(|(key, _)| is_reserved(key)) {
            self.refusal.get_or_insert_with(|| {
                let key = String::from_utf8_lossy(key);
                CodecError::new(format!(
                    "top-level keys spelled like {key:?} are reserved; rename it"
                ))
                .at(record.place())
            });
        }
        let mut observer = Observer {
            codec: &self.codec,
            place: record.place(),
            room: &mut self.room,
        };
        observer.observe(&mut self.root, document, row, 0);
    }

    /// How many records were added.
    pub fn count(&self) -> u64 {
        self.root.count
    }

    /// A schema file with one type. Fails if there was no record, or if a column of a table can be
    /// read in two ways; the message then names the option that settles it.
    pub fn to_yaml(&self, type_name: &str) -> Result<String, CodecError> {
        if type_name == "any" {
            return Err(CodecError::new("a type cannot be called `any`"));
        }
        check_collection_name(type_name).map_err(CodecError::new)?;
        self.refusal.clone().map_or(Ok(()), Err)?;
        let fields = self.settled(&mut Vec::new())?;
        Ok(render::schema_file(type_name, &fields))
    }

    /// Which values an import will convert, and which columns stay text though they look like more.
    pub fn notes(&self) -> Vec<Note> {
        let mut notes = Vec::new();
        self.settled(&mut notes).map_or(Vec::new(), |_| notes)
    }

    fn settled(&self, notes: &mut Vec<Note>) -> Result<Box<DictShape>, CodecError> {
        let mut root = self.root.clone();
        root.settle(&Path::default())?;
        root.finish(&Path::default(), self.style, notes);
        let mut fields = root
            .dict
            .ok_or_else(|| CodecError::new("there are no records to infer a schema from"))?;

        // Once the ids are declared, a table has them as plain hex.
        if self.style == Style::Tidy && fields.groups > 0 && !fields.fields.contains_key("_id") {
            let mut id = Shape::default();
            id.scalars.push((Scalar::ObjectId, 0));
            fields.fields.shift_insert(0, "_id".into(), id);
        }
        Ok(fields)
    }
}
