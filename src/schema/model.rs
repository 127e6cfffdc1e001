//! Schemas as plain data. Nodes lie in one arena, so that types can refer to each other and to themselves.

use std::sync::Arc;

use bson::{Bson, Document};
use foldhash::HashMap;
use indexmap::IndexMap;

use super::shortcut::Shortcut;
use super::{Auto, Concerns, IndexSpec, Migration, Recording, Retention};
use crate::codec::{Codec, CustomType};
use crate::value::{Path, Tag, Value};
use crate::words::words;

pub(crate) type NodeId = usize;
pub(crate) type TypeId = usize;

/// The key that names a document's type where a parent and its children share a collection.
pub(crate) const CLASS_KEY: &str = "_cls";
/// The node that accepts everything.
pub(crate) const ANY: NodeId = 0;

/// A set of types, as the parser leaves it.
pub(crate) struct Model {
    pub nodes: Vec<Node>,
    pub types: IndexMap<String, TypeDef>,
    pub codec: Codec,
    /// Names that nobody registered, where the loader was told to go on without them.
    pub skipped: Vec<String>,
    /// The schema files that have nothing in them.
    pub empty_files: Vec<String>,
}

#[derive(Default)]
pub(crate) struct TypeDef {
    pub name: String,
    pub root: NodeId,
    pub collection: String,
    pub parent: Option<TypeId>,
    /// Children, grandchildren and so on.
    pub descendants: Vec<TypeId>,
    pub is_final: bool,
    pub is_embedded: bool,
    /// Some field, at some depth, is stored under another name.
    pub has_renames: bool,
    /// The indexes of the whole collection.
    pub indexes: Vec<IndexSpec>,
    pub version: u32,
    /// The steps that lead to each version, in order.
    pub migrations: Vec<(u32, Vec<Migration>)>,
    pub concerns: Concerns,
    pub retention: Option<Retention>,
    /// What the type, or its collection, was called before.
    pub former_names: Vec<String>,
    /// On the topmost type of a family that has migrations: the stored paths that history does not
    /// hold in full. A document of an older version has them under other names.
    pub withheld_paths: Vec<(Path, Recording)>,
}

/// The schema of one value.
#[derive(Clone)]
pub(crate) struct Node {
    pub kind: Kind,
    /// A bit for each BSON type that may stand here.
    pub tags: u32,
    pub checks: Vec<Check>,
    /// Worked out from the rest, once that is final.
    pub shortcut: Shortcut,
    pub is_nullable: bool,
    pub is_required: bool,
    pub is_immutable: bool,
    /// A new reference here must lead to a live document.
    pub must_exist: bool,
    /// `traverse: false`: nothing inside is checked, and it changes as a whole.
    pub is_opaque: bool,
    pub recording: Recording,
    pub auto: Option<Auto>,
    /// This node, or one inside it, has `history` or `auto`. Worked out from the rest.
    pub holds_policy: bool,
    pub default: Option<DefaultValue>,
    pub index: Option<Uniqueness>,
    pub description: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Uniqueness {
    Plain,
    Unique,
}

#[derive(Clone)]
pub(crate) enum Kind {
    Any,
    Scalar(Scalar),
    Geo(Option<Geometry>),
    List(Items),
    Dict(Dict),
    Embed(TypeId),
    Reference {
        target: Option<TypeId>,
        on_delete: OnDelete,
    },
    OneOf(Vec<NodeId>),
    Custom(CustomType),
}

words! {
    pub(crate) enum Scalar {
        Str = "str", Bool = "bool", Int = "int", Long = "long", Float = "float", Decimal = "decimal",
        DateTime = "datetime", Timestamp = "timestamp", ObjectId = "objectid", Binary = "binary", Uuid = "uuid",
        Regex = "regex", Code = "code", File = "file", Image = "image",
    }
}

words! {
    pub(crate) enum Geometry {
        Point = "Point", LineString = "LineString", Polygon = "Polygon", MultiPoint = "MultiPoint",
        MultiLineString = "MultiLineString", MultiPolygon = "MultiPolygon", Collection = "GeometryCollection",
    }
}

words! {
    pub(crate) enum Format { Email = "email", Url = "url", Ip = "ip", Ipv4 = "ipv4", Ipv6 = "ipv6", }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDelete {
    Nothing,
    Nullify,
    Cascade,
    Deny,
    Pull,
}

#[derive(Clone)]
pub(crate) enum Items {
    Positional(Vec<NodeId>),
    All(NodeId),
}

#[derive(Clone, Default)]
pub(crate) struct Dict {
    pub fields: Vec<Field>,
    by_name: HashMap<Box<[u8]>, usize>,
    pub extra: Extra,
    pub required_count: usize,
    /// The type that this dict is the root of, if it has a parent or children.
    pub class: Option<TypeId>,
}

#[derive(Clone)]
pub(crate) struct Field {
    pub name: String,
    pub stored_as: String,
    pub node: NodeId,
    /// `_id` or `_cls`, admitted though the schema does not declare it.
    pub is_implicit: bool,
}

/// What a dict does with a key that it does not declare.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Extra {
    #[default]
    Refuse,
    Drop,
    Admit(NodeId),
}

pub(crate) type FieldValidator = Arc<dyn Fn(&Bson) -> Result<(), String> + Send + Sync>;
pub(crate) type Rule = Arc<dyn Fn(&Document) -> Result<(), String> + Send + Sync>;
pub(crate) type Generator = Arc<dyn Fn() -> Bson + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Check {
    NotBlank,
    Choices(Vec<Value>),
    Min(Value),
    Max(Value),
    MinLength(usize),
    MaxLength(usize),
    Pattern(regex::bytes::Regex),
    Format(Format),
    Subtype(u8),
    Validator(String, FieldValidator),
    Rule(String, Rule),
    /// The field of a list's items that each must have, with a value of its own.
    ItemKey(String),
    /// What MongoDB allows as an `_id`.
    Id,
}

#[derive(Clone)]
pub(crate) enum DefaultValue {
    Fixed(Value),
    Now,
    NewUuid,
    NewObjectId,
    Call(Generator),
}

/// The bit that stands for a BSON type in a set of them.
pub(crate) const fn tag_bit(tag: Tag) -> u32 {
    // MinKey (0xFF) and MaxKey (0x7F) would share the last bit.
    const MIN_KEY_BIT: u8 = 30;
    let bit = if matches!(tag, Tag::MinKey) {
        MIN_KEY_BIT
    } else {
        tag as u8 & 31
    };
    1 << bit
}

impl TypeDef {
    pub fn was_called(&self, name: &str) -> bool {
        self.former_names.iter().any(|former| former == name)
    }

    fn has_own_collection(&self) -> bool {
        self.parent.is_none() && !self.is_embedded
    }
}

impl Scalar {
    /// The BSON types that it accepts, the one that it is stored as first.
    pub fn tags(self) -> &'static [Tag] {
        match self {
            Scalar::Str => &[Tag::String],
            Scalar::Bool => &[Tag::Boolean],
            Scalar::Int => &[Tag::Int32, Tag::Int64],
            Scalar::Long => &[Tag::Int64, Tag::Int32],
            Scalar::Float => &[Tag::Double, Tag::Int32, Tag::Int64],
            Scalar::Decimal => &[Tag::Decimal128, Tag::Int32, Tag::Int64],
            Scalar::DateTime => &[Tag::DateTime],
            Scalar::Timestamp => &[Tag::Timestamp],
            Scalar::ObjectId | Scalar::File | Scalar::Image => &[Tag::ObjectId],
            Scalar::Binary | Scalar::Uuid => &[Tag::Binary],
            Scalar::Regex => &[Tag::RegularExpression],
            Scalar::Code => &[Tag::JavaScriptCode, Tag::JavaScriptCodeWithScope],
        }
    }

    pub fn is_number(self) -> bool {
        matches!(
            self,
            Scalar::Int | Scalar::Long | Scalar::Float | Scalar::Decimal
        )
    }
}

impl Node {
    pub fn new(kind: Kind) -> Node {
        let tags = match &kind {
            Kind::Scalar(scalar) => scalar.tags().iter().map(|&tag| tag_bit(tag)).sum(),
            Kind::List(_) => tag_bit(Tag::Array),
            Kind::Geo(_)
            | Kind::Dict(_)
            | Kind::Embed(_)
            | Kind::Reference { target: None, .. } => tag_bit(Tag::EmbeddedDocument),
            Kind::Any | Kind::OneOf(_) | Kind::Custom(_) | Kind::Reference { .. } => {
                !tag_bit(Tag::Null)
            }
        };
        Node {
            kind,
            tags,
            checks: Vec::new(),
            shortcut: Shortcut::default(),
            is_nullable: true,
            is_required: false,
            is_immutable: false,
            must_exist: false,
            is_opaque: false,
            recording: Recording::Full,
            auto: None,
            holds_policy: false,
            default: None,
            index: None,
            description: None,
        }
    }

    /// The `key` that a list declares.
    pub fn item_key(&self) -> Option<&str> {
        self.checks.iter().find_map(|check| match check {
            Check::ItemKey(key) => Some(key.as_str()),
            _ => None,
        })
    }

    #[inline]
    pub fn accepts(&self, tag: Tag) -> bool {
        self.tags & tag_bit(tag) != 0
    }
}

impl Items {
    pub fn at(&self, index: usize) -> Option<NodeId> {
        match self {
            Items::Positional(nodes) => nodes.get(index).copied(),
            Items::All(node) => Some(*node),
        }
    }

    pub fn nodes(&self) -> &[NodeId] {
        match self {
            Items::Positional(nodes) => nodes,
            Items::All(node) => std::slice::from_ref(node),
        }
    }
}

impl Dict {
    pub fn new(fields: Vec<Field>, extra: Extra, nodes: &[Node]) -> Dict {
        let by_name = fields
            .iter()
            .enumerate()
            .map(|(index, field)| (field.name.as_bytes().into(), index))
            .collect();
        let required_count = fields
            .iter()
            .filter(|field| nodes[field.node].is_required)
            .count();
        Dict {
            fields,
            by_name,
            extra,
            required_count,
            class: None,
        }
    }

    #[inline]
    pub fn position(&self, name: &[u8]) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    pub fn field(&self, name: impl AsRef<[u8]>) -> Option<&Field> {
        self.position(name.as_ref())
            .map(|index| &self.fields[index])
    }

    /// The node for `name`, declared or extra.
    pub fn node_for(&self, name: impl AsRef<[u8]>) -> Option<NodeId> {
        match (self.field(name), self.extra) {
            (Some(field), _) => Some(field.node),
            (None, Extra::Admit(node)) => Some(node),
            _ => None,
        }
    }

    pub fn declared(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| !field.is_implicit)
    }
}

impl Model {
    /// The ancestor whose collection the type shares.
    pub fn family_of(&self, id: TypeId) -> TypeId {
        std::iter::successors(Some(id), |&id| self.types[id].parent)
            .last()
            .unwrap_or(id)
    }

    /// The dict at the root of a type.
    pub fn root_dict(&self, id: TypeId) -> Option<&Dict> {
        if let Kind::Dict(dict) = &self.nodes[self.types[id].root].kind {
            Some(dict)
        } else {
            None
        }
    }

    /// The field that is stored as `_id`.
    pub fn id_field(&self, id: TypeId) -> Option<&Field> {
        self.root_dict(id)?
            .fields
            .iter()
            .find(|field| field.stored_as == "_id")
    }

    pub fn id_node(&self, id: TypeId) -> NodeId {
        self.id_field(id).map_or(ANY, |field| field.node)
    }

    /// `base` or its descendant, by any of its [names](Self::class_names).
    pub fn class_named(&self, base: TypeId, name: &[u8]) -> Option<TypeId> {
        let name = std::str::from_utf8(name).ok()?;
        let id = match self.type_once_named(name) {
            Some(id) => id,
            None => {
                let (_ancestors, last) = name.rsplit_once('.')?;
                let id = self.types.get_index_of(last)?;
                (self.dotted_name(id) == name).then_some(id)?
            }
        };
        self.is_a(id, base).then_some(id)
    }

    /// What `_cls` may hold for a type: its name, which we write, its earlier ones, and for a child also the one that
    /// MongoEngine writes.
    pub fn class_names(&self, id: TypeId) -> Vec<String> {
        let mut names = vec![self.types[id].name.clone()];
        names.extend_from_slice(&self.types[id].former_names);
        if self.types[id].parent.is_some() {
            names.push(self.dotted_name(id));
        }
        names
    }

    /// With those of its ancestors in front, as in `Animal.Dog.Hound`.
    fn dotted_name(&self, id: TypeId) -> String {
        let def = &self.types[id];
        match def.parent {
            Some(parent) => format!("{}.{}", self.dotted_name(parent), def.name),
            None => def.name.clone(),
        }
    }

    /// The type that stored data means by `name`, which may be from before a rename.
    pub fn type_once_named(&self, name: &str) -> Option<TypeId> {
        self.types
            .get_index_of(name)
            .or_else(|| self.types.values().position(|def| def.was_called(name)))
    }

    pub fn is_a(&self, id: TypeId, base: TypeId) -> bool {
        id == base || self.types[base].descendants.contains(&id)
    }

    /// The type without a parent that `collection` belongs to, or belonged to before a rename.
    pub fn owner_of(&self, collection: &str) -> Option<TypeId> {
        let mut types = self.types.values();
        let today = types
            .clone()
            .position(|def| def.has_own_collection() && def.collection == collection);
        today.or_else(|| {
            types.position(|def| def.has_own_collection() && def.was_called(collection))
        })
    }

    /// What a node takes, for messages.
    pub fn describe(&self, id: NodeId) -> String {
        match &self.nodes[id].kind {
            Kind::Any => "any value".into(),
            Kind::Scalar(scalar) => scalar.word().into(),
            Kind::Geo(geometry) => {
                format!("a GeoJSON {}", geometry.map_or("geometry", Geometry::word))
            }
            Kind::List(_) => "list".into(),
            Kind::Dict(_) => "dict".into(),
            Kind::Embed(target) => format!("an embedded {}", self.types[*target].name),
            Kind::Reference {
                target: Some(target),
                ..
            } => {
                format!("a reference to {}", self.types[*target].name)
            }
            Kind::Reference { target: None, .. } => "a DBRef".into(),
            Kind::OneOf(nodes) => nodes
                .iter()
                .map(|&node| self.describe(node))
                .collect::<Vec<_>>()
                .join(" or "),
            Kind::Custom(custom) => custom.name.clone(),
        }
    }
}

/// Whether a top-level key is spelled `__name__`, as the stores' own keys are.
pub(crate) fn is_reserved(key: &[u8]) -> bool {
    key.len() > 4 && key.starts_with(b"__") && key.ends_with(b"__")
}
