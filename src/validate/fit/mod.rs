//! Gives BSON types to what a serde type or a JSON body says, by the schema and by what is stored.
//!
//! JSON has only text for an id or a date, and one kind of integer. So where the schema leaves a
//! type open, a value takes that of the one that it replaces. The usual conversions come afterwards.

mod carry;
mod likeness;
mod origins;

use bson::oid::ObjectId;

pub(crate) use self::carry::Untraceable;
use self::likeness::Counterparts;
use crate::Schema;
use crate::codec::{Given, GivenDict, JsonFormat, JsonSyntax, Meaning, json};
use crate::schema::{ANY, CLASS_KEY, Check, Kind, Model, NodeId, Scalar};
use crate::value::{Builder, Number, Path, Tag, Value, View, index_of};

/// Where a value comes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// A program's own type, whose integers have the width that it chose.
    Typed,
    /// A request's body.
    Body,
}

/// The stored value whose types a new one takes.
#[derive(Clone, Copy)]
struct Stored<'a> {
    value: View<'a>,
    /// It is the one that is replaced, and not just a neighbour in a list.
    is_own: bool,
}

impl<'a> Stored<'a> {
    fn own(value: View<'a>) -> Self {
        Stored {
            value,
            is_own: true,
        }
    }
}

/// The schema of one place in a document.
pub(crate) struct Fitter<'m> {
    model: &'m Model,
    source: Source,
    /// What may stand there, with unions and embedded types spelled out.
    nodes: Vec<NodeId>,
    /// Some dict names it as a field.
    is_declared: bool,
    is_nullable: bool,
}

impl Schema {
    pub(crate) fn fitter(&self, source: Source) -> Fitter<'_> {
        Fitter::new(self.model(), source, &[self.def().root])
    }

    /// A whole document from `given`. One that replaces another keeps its id and its type, unless
    /// it names others.
    pub(crate) fn fitted(&self, given: &GivenDict, old: Option<View<'_>>, source: Source) -> Value {
        let mut kept = Vec::new();
        for key in [self.id_name(), CLASS_KEY] {
            if given.fields.get(key).is_none_or(Given::is_null) {
                kept.push(key);
            }
        }
        // `_id` is another name for a primary key.
        if given.fields.get("_id").is_some_and(Given::is_null) {
            kept.push("_id");
        }
        self.fitter(source).dict(given, old.map(Stored::own), &kept)
    }
}

impl<'m> Fitter<'m> {
    fn new(model: &'m Model, source: Source, declared: &[NodeId]) -> Self {
        let mut nodes = Vec::new();
        for node in declared.iter().flat_map(|&node| model.alternatives(node)) {
            match model.nodes[node].kind {
                Kind::Reference {
                    target: Some(target),
                    ..
                } => nodes.extend(model.alternatives(model.id_node(target))),
                _ => nodes.push(node),
            }
        }
        nodes.sort_unstable();
        nodes.dedup();
        if nodes.is_empty() {
            nodes.push(ANY);
        }

        Fitter {
            model,
            source,
            nodes,
            is_declared: false,
            is_nullable: declared.is_empty()
                || declared.iter().any(|&node| model.nodes[node].is_nullable),
        }
    }

    fn kinds(&self) -> impl Iterator<Item = &'m Kind> {
        let nodes = self.nodes.iter().map(|&node| &self.model.nodes[node]);
        nodes.map(|node| {
            if node.is_opaque {
                &Kind::Any
            } else {
                &node.kind
            }
        })
    }

    fn field(&self, key: impl AsRef<[u8]>) -> Self {
        let mut nodes = Vec::new();
        let mut is_declared = false;
        for kind in self.kinds() {
            match kind {
                Kind::Dict(dict) => {
                    nodes.extend(dict.node_for(&key));
                    is_declared |= dict.field(&key).is_some();
                }
                Kind::Any => nodes.push(ANY),
                _ => {}
            }
        }
        Fitter {
            is_declared,
            ..Fitter::new(self.model, self.source, &nodes)
        }
    }

    fn item(&self, index: usize) -> Self {
        let mut nodes = Vec::new();
        for kind in self.kinds() {
            match kind {
                Kind::List(items) => nodes.extend(items.at(index)),
                Kind::Any => nodes.push(ANY),
                _ => {}
            }
        }
        Fitter::new(self.model, self.source, &nodes)
    }

    /// The place that `path` leads to in `value`.
    pub fn at(mut self, mut value: View<'_>, path: &Path) -> Self {
        for part in path.parts() {
            self = match index_of(part) {
                Some(index) if value.is_list() => self.item(index),
                _ => self.field(part),
            };
            value = value.child(part).unwrap_or(View::NULL);
        }
        self
    }

    fn admits(&self, tag: Tag) -> bool {
        let mut nodes = self.nodes.iter();
        nodes.any(|&node| self.model.nodes[node].accepts(tag))
    }

    fn value(&self, given: &Given, stored: Option<Stored<'_>>) -> Value {
        let model = stored.map(|stored| stored.value);
        match given {
            Given::None => Value::null(),
            Given::Exact(value) => self.number(value.view(), model).unwrap_or(value.clone()),
            Given::Text(text, meaning) => {
                let read = self.text(text, *meaning, model);
                read.unwrap_or_else(|| text.as_str().into())
            }
            Given::List(items) => self.list(items, stored),
            Given::Dict(dict) => match self.unwrapped(dict, model) {
                Some(scalar) => scalar,
                None => self.dict(dict, stored, &[]),
            },
        }
    }

    /// `None` if it stays as it is.
    fn number(&self, given: View<'_>, stored: Option<View<'_>>) -> Option<Value> {
        let number = given.as_number()?;
        let is_same = |stored: &View<'_>| match (stored.as_number(), number) {
            (Some(Number::Double(_)), Number::Double(_)) | (_, Number::Decimal(_)) => false,
            (Some(old), new) => old.compare(new).is_eq(),
            (None, _) => false,
        };
        if let Some(unchanged) = stored.filter(is_same) {
            return Some(unchanged.to_value());
        }

        let stored_tag = stored
            .map(|stored| stored.tag)
            .filter(|&tag| self.admits(tag));
        match (number, stored_tag) {
            (Number::Int(int), Some(Tag::Int32)) => Some(Value::int(int)),
            (Number::Int(int), Some(Tag::Int64)) => Some(int.into()),
            // JavaScript writes 2.0 as 2.
            (Number::Int(_), Some(Tag::Double)) if self.source == Source::Body => {
                number.to_exact_f64().map(Value::from)
            }
            (Number::Int(int), _) if self.source == Source::Body => Some(Value::int(int)),
            // The shortest digits that give this double are those that the client wrote.
            (Number::Double(double), _)
                if self.admits(Tag::Decimal128) && !self.admits(Tag::Double) =>
            {
                json::decimal(&format!("{double:?}")).map(Value::from)
            }
            _ => None,
        }
    }

    /// `None` if it stays text.
    fn text(&self, text: &str, meaning: Meaning, stored: Option<View<'_>>) -> Option<Value> {
        let codec = &self.model.codec;
        if let Some(stored) = stored {
            if codec.plain_text(stored).is_some_and(|shown| shown == text) {
                return Some(stored.to_value());
            }
            if stored.tag == Tag::String && self.admits(Tag::String) {
                return None;
            }
        }

        let by_meaning = || match meaning {
            Meaning::Time => codec.read_date(text),
            Meaning::Uuid => codec.read_uuid_text(text),
            Meaning::Unknown => None,
        };
        let is_admitted = |value: &Value| self.admits(value.tag);
        let like_stored = stored.and_then(|stored| codec.read_like(text, stored));
        like_stored
            .filter(is_admitted)
            .or_else(|| by_meaning().filter(is_admitted))
            .or_else(|| self.text_by_schema(text))
    }

    /// What plain JSON writes as text, and the usual conversions do not read.
    fn text_by_schema(&self, text: &str) -> Option<Value> {
        if self.admits(Tag::String) {
            return None;
        }
        self.nodes.iter().find_map(|&node| {
            let node = &self.model.nodes[node];
            let model = match node.kind {
                Kind::Scalar(Scalar::Float) => Value::from(0.0),
                Kind::Scalar(Scalar::Binary) => {
                    let subtype = node.checks.iter().find_map(|check| match check {
                        Check::Subtype(subtype) => Some(*subtype),
                        _ => None,
                    });
                    Value::binary(subtype.unwrap_or(0), &[])
                }
                _ => return None,
            };
            self.model.codec.read_like(text, model.view())
        })
    }

    /// `$` keys are data, unless they spell the type that is stored here, or no dict may stand here.
    /// Even then a body can spell only the rare types that have no plain text.
    fn unwrapped(&self, given: &GivenDict, stored: Option<View<'_>>) -> Option<Value> {
        let (first_key, _) = given.fields.first()?;
        if !first_key.starts_with('$') || stored.is_some_and(View::is_doc) {
            return None;
        }

        let codec = &self.model.codec;
        let mut text = String::new();
        let literal = self.dict(given, None, &[]);
        json::write(&mut text, literal.view(), JsonFormat::Relaxed, &codec.zone);
        let value = json::parse(&text, JsonSyntax::Strict, codec).ok()?;

        let is_expected = stored.is_some_and(|stored| stored.tag == value.tag)
            || !self.admits(Tag::EmbeddedDocument);
        let is_plain =
            value.view().as_number().is_some() || codec.plain_text(value.view()).is_some();
        let may_be_spelled = self.source == Source::Typed || !is_plain;
        (!value.view().is_doc() && is_expected && may_be_spelled).then_some(value)
    }

    fn list(&self, items: &[Given], stored: Option<Stored<'_>>) -> Value {
        let stored = stored.filter(|stored| stored.value.is_list());
        let counterparts = Counterparts::find(&self.model.codec, items, stored);

        let mut list = Builder::list();
        for (index, item) in items.iter().enumerate() {
            let fitted = self.item(index).value(item, counterparts.of(index, item));
            list.push(fitted.view());
        }
        list.finish()
    }

    /// Stored keys keep their order, so that a body that comes back gives the same bytes. Those in
    /// `kept` keep their values too.
    fn dict(&self, given: &GivenDict, stored: Option<Stored<'_>>, kept: &[&str]) -> Value {
        let stored = stored.filter(|stored| stored.value.is_doc());
        let is_own = stored.is_some_and(|stored| stored.is_own);
        let old = stored.map_or(View::EMPTY_DOC, |stored| stored.value);

        let mut dict = Builder::doc();
        for (key, value) in old.fields() {
            if kept.contains(&&*key) {
                dict.put(&*key, value);
            } else if let Some(new) = self.entry(given, &key, Some(Stored { value, is_own })) {
                dict.put(&*key, new.view());
            }
        }

        let old_keys: foldhash::HashSet<_> = old.entries().map(|(key, _)| key).collect();
        for key in given.fields.keys() {
            if !old_keys.contains(key.as_bytes())
                && !kept.contains(&key.as_str())
                && let Some(new) = self.entry(given, key, None)
            {
                dict.put(key, new.view());
            }
        }
        dict.finish()
    }

    /// The value that a dict is to have at `key`, if any.
    fn entry(&self, dict: &GivenDict, key: &str, stored: Option<Stored<'_>>) -> Option<Value> {
        let given = dict.fields.get(key)?;
        let field = self.field(key);
        if let Some(id) = self.id_of_dbref(dict, key, stored) {
            return Some(id);
        }
        if *given != Given::None {
            return Some(field.value(given, stored));
        }

        // A field that was never set stays absent, and so takes its default.
        let is_null = match stored.filter(|stored| stored.is_own) {
            Some(old) => field.is_nullable || old.value.is_null(),
            None => !dict.is_struct && !field.is_declared,
        };
        is_null.then(Value::null)
    }

    /// A DBRef's id is of the type that its target's key has.
    fn id_of_dbref(&self, dict: &GivenDict, key: &str, old: Option<Stored<'_>>) -> Option<Value> {
        if key != "$id"
            || !self
                .kinds()
                .any(|kind| matches!(kind, Kind::Reference { .. }))
        {
            return None;
        }
        let (Given::Text(collection, _), Given::Text(id, _)) =
            (dict.fields.get("$ref")?, dict.fields.get(key)?)
        else {
            return None;
        };
        let codec = &self.model.codec;
        if let Some(Stored { value, .. }) = old
            && (value.as_str() == Some(id) || codec.plain_text(value).as_ref() == Some(id))
        {
            return Some(value.to_value());
        }

        let node = self.model.id_node(self.model.owner_of(collection)?);
        if matches!(self.model.nodes[node].kind, Kind::Any) {
            return ObjectId::parse_str(id).ok().map(Value::from);
        }
        let id = Value::from(id.as_str());
        Some(
            self.model
                .convert(node, id.view(), None, super::Purpose::Compare),
        )
    }

    /// RFC 7386, except that null leaves a stored null alone: a document that is sent back as its
    /// own patch must be no change.
    pub fn patched(&self, target: Option<View<'_>>, patch: &Given) -> Value {
        let Some(changes) = patch.as_dict() else {
            return self.value(patch, target.map(Stored::own));
        };
        if let Some(scalar) = self.unwrapped(changes, target) {
            return scalar;
        }
        let old = target.filter(|old| old.is_doc()).unwrap_or(View::EMPTY_DOC);

        let mut dict = Builder::like(old);
        for (key, value) in old.fields() {
            match changes.fields.get(&*key) {
                None => dict.put(&*key, value),
                Some(change) if change.is_null() && value.is_null() => dict.put(&*key, value),
                Some(change) if change.is_null() => {}
                Some(_) => dict.put(&*key, self.patched_at(changes, &key, Some(value)).view()),
            }
        }

        let old_keys: foldhash::HashSet<_> = old.entries().map(|(key, _)| key).collect();
        for (key, change) in &changes.fields {
            if !old_keys.contains(key.as_bytes()) && !change.is_null() {
                dict.put(key, self.patched_at(changes, key, None).view());
            }
        }
        dict.finish()
    }

    fn patched_at(&self, changes: &GivenDict, key: &str, old: Option<View<'_>>) -> Value {
        self.id_of_dbref(changes, key, old.map(Stored::own))
            .unwrap_or_else(|| self.field(key).patched(old, &changes.fields[key]))
    }
}
