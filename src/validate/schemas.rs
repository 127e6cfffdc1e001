//! The handles on loaded schemas.

use std::fmt;
use std::sync::Arc;

use bson::{Bson, Document, RawDocument, RawDocumentBuf};

use super::cells::CellReader;
use super::items::drop_repeated_absences;
use super::report::StopAtFirst;
use super::validator::Validator;
use super::{Purpose, SchemaLoader, Violation, ViolationCode, Violations};
use crate::codec::cell::Spelling;
use crate::codec::{Body, Codec, Record};
use crate::limits::MAX_DOCUMENT_BYTES;
use crate::schema::{
    self, ANY, CLASS_KEY, Dialect, JsonSchema, Kind, Model, Naming, TypeDef, TypeId, closest,
};
use crate::value::{Path, Step, Value, View};
use crate::{Error, Result};

/// A set of types that may refer to each other. Cheap to clone.
///
/// ```
/// use coconut::{Schemas, bson::doc};
///
/// let schemas = Schemas::from_yaml("Person: {name: str, age: {int: any, min: 0}}")?;
/// let violations = schemas.get("Person")?.validate(&doc! { "name": "Ann", "age": -1 });
/// assert_eq!(violations.to_string(), "age: expected at least 0, found int -1");
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
pub struct Schemas(Arc<Model>);

/// One type of a set of [`Schemas`]. Cheap to clone.
#[derive(Clone)]
pub struct Schema {
    schemas: Schemas,
    pub(crate) id: TypeId,
}

impl Schemas {
    pub(super) fn new(model: Model) -> Self {
        Schemas(Arc::new(model))
    }

    /// Reads a file, or every `.yaml`, `.yml` and `.json` file in a folder and below, as one set.
    pub fn load(path: impl AsRef<std::path::Path>) -> Result<Self> {
        Self::loader().load(path)
    }

    /// Reads YAML.
    pub fn from_yaml(text: &str) -> Result<Self> {
        Self::loader().load_yaml(text)
    }

    /// Reads JSON.
    pub fn from_json(text: &str) -> Result<Self> {
        Self::loader().load_json(text)
    }

    /// Reads a document that maps type names to schemas.
    pub fn from_value(value: impl Into<Bson>) -> Result<Self> {
        Self::loader().load_value(value)
    }

    /// A loader to register functions and types with.
    pub fn loader() -> SchemaLoader {
        SchemaLoader(Default::default())
    }

    /// The type called `name`.
    pub fn get(&self, name: &str) -> Result<Schema> {
        const MAX_LISTED: usize = 30;
        if let Some(id) = self.0.types.get_index_of(name) {
            return Ok(self.by_id(id));
        }

        let names = self.0.types.keys().map(String::as_str);
        let hint = match closest(name, names.clone()) {
            Some(near) => format!("did you mean `{near}`?"),
            None if self.0.types.is_empty() => "the schemas have none".to_owned(),
            None => {
                let listed: Vec<&str> = names.take(MAX_LISTED).collect();
                format!("the schemas have: {}", listed.join(", "))
            }
        };
        // A failed `coconut infer … > FILE` leaves one behind.
        let empty = match &self.0.empty_files[..] {
            [] => String::new(),
            [file] => format!("{file} is empty, and "),
            files => format!("{} are empty, and ", files.join(", ")),
        };
        Err(Error::Usage(format!(
            "there is no type `{name}`; {empty}{hint}"
        )))
    }

    /// The types, in the order they were declared.
    pub fn iter(&self) -> impl Iterator<Item = Schema> {
        (0..self.0.types.len()).map(|id| self.by_id(id))
    }

    /// The names that [`SchemaLoader::skip_unregistered`] went on without.
    pub fn skipped(&self) -> &[String] {
        &self.0.skipped
    }

    /// The codec that the schemas were loaded with.
    pub fn codec(&self) -> &Codec {
        &self.0.codec
    }

    pub(crate) fn model(&self) -> &Model {
        &self.0
    }

    /// The type of a revision that was written to `collection` by a type called `type_name`. One
    /// that has been renamed since is known by its earlier names, or else by its collection.
    pub(crate) fn of_revision(&self, type_name: &str, collection: &str) -> Option<Schema> {
        let named = self
            .0
            .type_once_named(type_name)
            .filter(|&id| !self.0.types[id].is_embedded);
        named
            .or_else(|| self.0.owner_of(collection))
            .map(|id| self.by_id(id))
    }

    pub(crate) fn by_id(&self, id: TypeId) -> Schema {
        Schema {
            schemas: self.clone(),
            id,
        }
    }
}

impl Schema {
    /// The type's name.
    pub fn name(&self) -> &str {
        &self.def().name
    }

    /// The collection that stores it. `None` for an embedded type.
    pub fn collection_name(&self) -> Option<&str> {
        (!self.def().is_embedded).then_some(&self.def().collection)
    }

    /// The name of the type that it extends.
    pub fn parent_name(&self) -> Option<&str> {
        self.def()
            .parent
            .map(|parent| self.model().types[parent].name.as_str())
    }

    /// Whether it, or a type that extends it, has a `retain` for a bare `prune` to apply.
    pub fn has_retention(&self) -> bool {
        let mut family = std::iter::once(&self.id).chain(&self.def().descendants);
        family.any(|&id| self.model().types[id].retention.is_some())
    }

    /// Whether `document` is valid as it stands: text is not converted, and no default is filled.
    pub fn is_valid(&self, document: &Document) -> bool {
        Validator::new(self.model())
            .document(self.def().root, document, &mut StopAtFirst)
            .is_continue()
    }

    /// The same for BSON bytes, which need not be well-formed.
    pub fn is_valid_raw(&self, document: &RawDocument) -> bool {
        self.accepts(View::doc(document.as_bytes()))
    }

    /// Every violation in `document`.
    pub fn validate(&self, document: &Document) -> Violations {
        let mut violations = Vec::new();
        let _ = Validator::new(self.model()).document(self.def().root, document, &mut violations);
        drop_repeated_absences(&mut violations);
        Violations(violations)
    }

    /// The same for BSON bytes.
    pub fn validate_raw(&self, document: &RawDocument) -> Violations {
        Violations(self.violations(View::doc(document.as_bytes())))
    }

    /// What creating a document from `record` would be refused for, after conversions and defaults.
    pub fn validate_record(&self, record: &Record) -> Violations {
        // What is valid as it stands is valid once converted, if it is far from the size limit.
        if let Body::Document(document) = &record.body
            && document.bytes.len() < MAX_DOCUMENT_BYTES / 2
            && self.accepts(document.view())
        {
            return Violations::default();
        }
        self.convert(record).err().unwrap_or_default()
    }

    /// The document that `record` would be stored as, with conversions made and defaults filled.
    pub fn convert(&self, record: &Record) -> std::result::Result<RawDocumentBuf, Violations> {
        self.admit(self.type_cells(record)?.view(), None, Purpose::Edit)
            .map(Value::into_raw)
    }

    /// Reads text, such as a command-line argument, as the type that `path` has.
    pub fn parse_value(&self, path: &str, text: &str) -> Result<Bson> {
        let model = self.model();
        let path = parse_path(path)?;
        let node = self
            .resolve_item_path(&path)
            .map_or(ANY, |place| place.nodes[0]);

        let reader = CellReader {
            model,
            spelling: Spelling::default(),
        };
        let value = match model.nodes[node].kind {
            Kind::Scalar(schema::Scalar::Str) if text != crate::codec::cell::NULL => {
                Ok(text.into())
            }
            Kind::Any if text == "null" => Ok(Value::null()),
            _ => reader.cell(node, text),
        };

        match value {
            Ok(value) => Ok(value.view().to_bson()),
            Err(why) => {
                let steps = path.parts().iter().cloned().map(Step::Key).collect();
                let found = format!("that {why}");
                Err(self.invalid([Violation::new(
                    steps,
                    ViolationCode::Text,
                    model.describe(node),
                    found,
                )]))
            }
        }
    }

    /// The type as JSON Schema, with a list of what that cannot express.
    pub fn json_schema(&self, dialect: Dialect) -> JsonSchema {
        schema::export(self.model(), self.id, dialect)
    }

    pub(crate) fn model(&self) -> &Model {
        self.schemas.model()
    }

    pub(crate) fn def(&self) -> &TypeDef {
        &self.model().types[self.id]
    }

    pub(crate) fn invalid(&self, violations: impl IntoIterator<Item = Violation>) -> Error {
        Error::Invalid {
            type_name: self.name().to_owned(),
            violations: Violations(violations.into_iter().collect()),
        }
    }

    /// The field that is stored as `_id`.
    pub(crate) fn id_name(&self) -> &str {
        self.model()
            .id_field(self.id)
            .map_or("_id", |field| &field.name)
    }

    /// The type that `document` says it is: this one, or one that extends it.
    pub(crate) fn class_of(&self, document: View<'_>) -> Schema {
        if !self.def().descendants.is_empty()
            && let Some(name) = document.get(CLASS_KEY).and_then(View::text)
            && let Some(class) = self.model().class_named(self.id, name)
        {
            return self.schemas.by_id(class);
        }
        self.clone()
    }

    /// Whether the value at these stored steps is revised whole.
    pub(crate) fn is_opaque_at(&self, steps: &[Step]) -> bool {
        let (_, node) = self
            .model()
            .follow(self.def().root, steps, Naming::Declared);
        self.model().nodes[node].is_opaque
    }

    /// `None` if no field has two names.
    pub(crate) fn rename(&self, document: View<'_>, to: Naming) -> Option<Value> {
        self.def()
            .has_renames
            .then(|| self.model().rename(self.def().root, document, to))
    }

    pub(crate) fn accepts(&self, document: View<'_>) -> bool {
        Validator::new(self.model())
            .document(self.def().root, document, &mut StopAtFirst)
            .is_continue()
    }

    pub(crate) fn violations(&self, document: View<'_>) -> Vec<Violation> {
        let mut violations = Vec::new();
        let _ = Validator::new(self.model()).document(self.def().root, document, &mut violations);
        drop_repeated_absences(&mut violations);
        violations
    }

    pub(super) fn shared_model(&self) -> &Arc<Model> {
        &self.schemas.0
    }
}

pub(crate) fn parse_path(text: &str) -> Result<Path> {
    Path::parse(text).map_err(Error::Usage)
}

impl fmt::Debug for Schemas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.types.keys()).finish()
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Schema").field(&self.name()).finish()
    }
}
