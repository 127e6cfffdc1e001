//! A document of three lists, whose items have identities that Coconut never sees.

use std::fmt;

use coconut::bson::{Bson, Document, doc};

/// The schemas that one history goes through, in order.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Stage {
    /// Each line has its own `sku`, but the schema does not say so yet.
    Undeclared,
    Declared,
    /// `sku` is now `code`.
    KeyRenamed,
    /// `lines` is now `rows`, and the `a` of a note is `x`.
    ListRenamed,
    /// Every line has gained a `unit`.
    FieldAdded,
}

impl Stage {
    pub const ALL: [Stage; 5] = [
        Stage::Undeclared,
        Stage::Declared,
        Stage::KeyRenamed,
        Stage::ListRenamed,
        Stage::FieldAdded,
    ];

    /// The type's `version`.
    pub fn version(self) -> usize {
        (self as usize).max(1)
    }

    pub fn yaml(self) -> String {
        const MIGRATIONS: [&str; 3] = [
            "2: {rename: {lines.sku: lines.code}}",
            "3: [{rename: {lines: rows}}, {rename: {notes.a: notes.x}}]",
            "4: {set: {rows.unit: kg}}",
        ];
        let version = self.version();
        let migrations = MIGRATIONS[..version - 1].join(", ");
        let lines = self.list_name(Kind::Lines);
        let key = self.key_name(Kind::Lines).unwrap();
        let declaration = match self {
            Stage::Undeclared => String::new(),
            _ => format!(", key: {key}"),
        };
        format!(
            "
Order:
  version: {version}
  migrations: {{{migrations}}}
  dict:
    {lines}: {{list: [{{dict: {{{key}: int, a: int, b: int, unit: str, parts: any}}}}], range: all{declaration}}}
    tasks: any
    notes: list"
        )
    }

    pub fn list_name(self, kind: Kind) -> &'static str {
        match kind {
            Kind::Lines if self >= Stage::ListRenamed => "rows",
            Kind::Lines => "lines",
            Kind::Tasks => "tasks",
            Kind::Notes => "notes",
            Kind::KeyedParts | Kind::PlainParts => "parts",
        }
    }

    pub fn key_name(self, kind: Kind) -> Option<&'static str> {
        match kind {
            Kind::Lines if self >= Stage::KeyRenamed => Some("code"),
            Kind::Lines => Some("sku"),
            Kind::Tasks | Kind::KeyedParts => Some("_id"),
            Kind::Notes | Kind::PlainParts => None,
        }
    }

    pub fn field_names(self, kind: Kind) -> [&'static str; 2] {
        match kind {
            Kind::Notes if self >= Stage::ListRenamed => ["x", "b"],
            _ => ["a", "b"],
        }
    }

    pub fn render(self, id: i32, lists: &Lists) -> Document {
        let mut document = doc! { "_id": id };
        for (kind, items) in TOP.into_iter().zip(lists) {
            document.insert(self.list_name(kind), self.render_list(kind, items));
        }
        document
    }

    pub fn render_list(self, kind: Kind, items: &[Item]) -> Bson {
        let mut list = Vec::new();
        for item in items {
            let mut fields = Document::new();
            if let Some(key) = self.key_name(kind) {
                fields.insert(key, item.identity);
            }
            for (name, value) in self.field_names(kind).into_iter().zip(item.values) {
                fields.insert(name, value);
            }
            if let Some(parts) = kind.parts() {
                fields.insert("parts", self.render_list(parts, &item.parts));
            }
            if kind == Kind::Lines && self == Stage::FieldAdded {
                fields.insert("unit", "kg");
            }
            list.push(fields);
        }
        list.into()
    }

    /// What can be seen of a list. An item without a key gets the identity 0.
    pub fn parse_list(self, kind: Kind, holder: &Document) -> Vec<Item> {
        let mut items = Vec::new();
        for item in holder.get_array(self.list_name(kind)).unwrap() {
            let fields = item.as_document().unwrap();
            let key = self.key_name(kind).map(|key| fields.get_i32(key).unwrap());
            let parts = kind.parts().map(|parts| self.parse_list(parts, fields));
            items.push(Item {
                identity: key.unwrap_or(0),
                values: (self.field_names(kind)).map(|name| fields.get_i32(name).unwrap()),
                parts: parts.unwrap_or_default(),
            });
        }
        items
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// With a declared key.
    Lines,
    /// With an `_id`, under `any`.
    Tasks,
    /// Without a key.
    Notes,
    /// Inside a line, with an `_id`.
    KeyedParts,
    /// Inside a task or a note, without a key.
    PlainParts,
}

impl Kind {
    pub fn is_keyed(self) -> bool {
        !matches!(self, Kind::Notes | Kind::PlainParts)
    }

    pub fn parts(self) -> Option<Kind> {
        match self {
            Kind::Lines => Some(Kind::KeyedParts),
            Kind::Tasks | Kind::Notes => Some(Kind::PlainParts),
            Kind::KeyedParts | Kind::PlainParts => None,
        }
    }
}

pub const TOP: [Kind; 3] = [Kind::Lines, Kind::Tasks, Kind::Notes];

/// One for each of [`TOP`].
pub type Lists = [Vec<Item>; 3];

#[derive(Clone, PartialEq)]
pub struct Item {
    /// Its key, if its list has keys. Otherwise it is hidden, and never used again.
    pub identity: i32,
    pub values: [i32; 2],
    pub parts: Vec<Item>,
}

impl fmt::Debug for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b] = self.values;
        write!(f, "#{}:{a},{b}", self.identity)?;
        if self.parts.is_empty() {
            return Ok(());
        }
        self.parts.fmt(f)
    }
}

pub fn find(items: &[Item], identity: i32) -> Option<&Item> {
    items.iter().find(|item| item.identity == identity)
}

pub fn identities(items: &[Item]) -> Vec<i32> {
    items.iter().map(|item| item.identity).collect()
}

/// Whether nothing but hidden identities tells the two lists apart.
pub fn look_alike(kind: Kind, ours: &[Item], theirs: &[Item]) -> bool {
    Stage::Declared.render_list(kind, ours) == Stage::Declared.render_list(kind, theirs)
}

/// One value of one item.
#[derive(Debug, Clone, Copy)]
pub struct Leaf {
    /// An index into [`TOP`].
    pub list: usize,
    pub item: i32,
    pub part: Option<i32>,
    pub field: usize,
}

impl Leaf {
    pub fn all(lists: &Lists) -> Vec<Leaf> {
        let mut leaves = Vec::new();
        for (list, items) in lists.iter().enumerate() {
            for item in items {
                let parts = identities(&item.parts).into_iter().map(Some);
                for part in parts.chain([None]) {
                    leaves.extend([0, 1].map(|field| Leaf {
                        list,
                        item: item.identity,
                        part,
                        field,
                    }));
                }
            }
        }
        leaves
    }

    /// The kind of each list on the way, and the identity of the item in it.
    fn way(self) -> impl Iterator<Item = (Kind, i32)> {
        let outer = TOP[self.list];
        [(outer, self.item)]
            .into_iter()
            .chain(outer.parts().zip(self.part))
    }

    pub fn is_keyed(self) -> bool {
        self.way().all(|(kind, _)| kind.is_keyed())
    }

    pub fn value(self, lists: &Lists) -> Option<i32> {
        let mut item = find(&lists[self.list], self.item)?;
        if let Some(part) = self.part {
            item = find(&item.parts, part)?;
        }
        Some(item.values[self.field])
    }

    pub fn set(self, lists: &mut Lists, value: i32) {
        let mut items = lists[self.list].iter_mut();
        let mut item = items.find(|item| item.identity == self.item).unwrap();
        if let Some(part) = self.part {
            let mut parts = item.parts.iter_mut();
            item = parts.find(|item| item.identity == part).unwrap();
        }
        item.values[self.field] = value;
    }

    /// Its path with the indexes that it has in `lists`.
    pub fn path_by_position(self, stage: Stage, lists: &Lists) -> String {
        let mut items = &lists[self.list];
        self.path(stage, |identity| {
            let index = items.iter().position(|item| item.identity == identity);
            items = &items[index.unwrap()].parts;
            index.unwrap().to_string()
        })
    }

    pub fn path_by_key(self, stage: Stage) -> String {
        self.path(stage, |key| format!("@{key}"))
    }

    fn path(self, stage: Stage, mut step: impl FnMut(i32) -> String) -> String {
        let mut path = String::new();
        let mut field = "";
        for (kind, identity) in self.way() {
            path += &format!("{}.{}.", stage.list_name(kind), step(identity));
            field = stage.field_names(kind)[self.field];
        }
        path + field
    }
}
