//! Works out a schema from records.

mod column;
mod render;
mod shape;

use self::shape::{Observer, Shape};
use super::{check_collection_name, is_reserved};
use crate::codec::{Codec, CodecError, Record};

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
    refusal: Option<CodecError>,
}

impl Inference {
    /// `codec` should be the one that the records are read with and the schema will be loaded with.
    pub fn new(codec: &Codec) -> Self {
        Inference {
            codec: codec.clone(),
            root: Shape::default(),
            room: shape::MAX_SHAPES,
            refusal: None,
        }
    }

    /// Takes one more record into account.
    pub fn add(&mut self, record: &Record) {
        let document = record.document.view();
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
        observer.observe(&mut self.root, document, record.spelling, 0);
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
        let mut root = self.root.clone();
        root.settle(&Default::default())?;
        let fields = root
            .dict
            .ok_or_else(|| CodecError::new("there are no records to infer a schema from"))?;
        Ok(render::schema_file(type_name, &fields))
    }
}
