//! Reads one field's schema: its type key and constraint.

use super::parse_options::FIELD_OPTIONS;
use super::parser::Parser;
use super::*;
use crate::codec::yaml::{self, Entry, Position};
use crate::codec::{CustomType, TYPE_KEYS};
use crate::value::{Value, View};

const ON_DELETE: &[(&str, OnDelete)] = &[
    ("nothing", OnDelete::Nothing),
    ("nullify", OnDelete::Nullify),
    ("cascade", OnDelete::Cascade),
    ("deny", OnDelete::Deny),
    ("pull", OnDelete::Pull),
];

/// What holds a schema, since some options make sense only in one place.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Holder {
    Field,
    Other,
}

impl Parser<'_> {
    fn is_type_key(&self, key: &str) -> bool {
        TYPE_KEYS.contains(&key) || self.custom_type(key).is_some()
    }

    fn custom_type(&self, name: &str) -> Option<&CustomType> {
        let registered = &self.model.codec.types.registered;
        registered.iter().find(|custom| custom.name == name)
    }

    pub(super) fn schema(&mut self, schema: &yaml::Node, holder: Holder) -> NodeId {
        // Schemas nest as deep as their file does, and each level takes several large frames.
        stacker::maybe_grow(128 << 10, 2 << 20, || {
            let node = match (schema.as_str(), schema.as_map()) {
                (Some(name), _) => self.bare(name, schema.at),
                (_, Some(entries)) => self.mapping(schema, entries, holder),
                _ => {
                    let example = if schema.as_list().is_some() {
                        "{list: [str], range: all}"
                    } else {
                        "{str: any}"
                    };
                    self.fault(schema.at, "a schema is a type key or a mapping with one")
                        .suggest(format!("for example `{example}`"));
                    None
                }
            };
            self.add(node.unwrap_or_else(|| Node::new(Kind::Any)), schema.at)
        })
    }

    /// A type key alone, which is short for `{key: any}`.
    fn bare(&mut self, name: &str, at: Position) -> Option<Node> {
        if !self.is_type_key(name) {
            self.unknown_type_key(name, at);
            return None;
        }
        let any = yaml::Node {
            at,
            ..yaml::Node::from_value(Value::from("any").view())
        };
        self.kind(name, &any, &yaml::Node::from_value(View::EMPTY_DOC))
            .map(Node::new)
    }

    /// Reports `name`, or returns true if it passes as a type that the program would register.
    fn unknown_type_key(&mut self, name: &str, at: Position) -> bool {
        let message = format!("`{name}` is not a type key");
        if self.model.types.contains_key(name) {
            let suggestion = format!(
                "write `{{embed: {name}}}` or `{{id: {name}}}`; `extends` needs the full form, with `dict`"
            );
            self.fault(at, message).suggest(suggestion);
            return false;
        }
        let registered = self
            .registry
            .codec
            .types
            .registered
            .iter()
            .map(|custom| custom.name.as_str());
        let known: Vec<&str> = TYPE_KEYS.into_iter().chain(registered).collect();
        let Some(fault) = self.unregistered(name, at, message) else {
            return true;
        };
        fault.is_unregistered = closest(name, known.iter().copied()).is_none();
        fault.suggest_among(name, known);
        false
    }

    fn mapping(&mut self, schema: &yaml::Node, entries: &[Entry], holder: Holder) -> Option<Node> {
        let (keys, options): (Vec<&Entry>, Vec<&Entry>) = entries
            .iter()
            .partition(|entry| self.is_type_key(&entry.key));
        let (known, unknown): (Vec<&Entry>, Vec<&Entry>) = options
            .iter()
            .partition(|entry| FIELD_OPTIONS.contains(&entry.key.as_str()));

        let kind = match (&keys[..], &unknown[..]) {
            ([key], _) => {
                for entry in unknown {
                    self.fault(
                        entry.at,
                        format!("`{}` is not an option of a field", entry.key),
                    )
                    .suggest_among(&entry.key, FIELD_OPTIONS);
                }
                self.kind(&key.key, &key.value, schema)?
            }
            ([first, second, ..], _) => {
                let message = format!(
                    "a schema has one type key, but this has `{}` and `{}`",
                    first.key, second.key
                );
                self.fault(second.at, message)
                    .suggest("use `one_of: […]` for either, or `dict: {…}` if these are fields");
                return None;
            }
            // No type key, but one key that looks meant as one.
            ([], [only])
                if only.value.as_str() == Some("any")
                    || closest(&only.key, TYPE_KEYS).is_some() =>
            {
                self.unknown_type_key(&only.key, only.at)
                    .then_some(Kind::Any)?
            }
            ([], _) => {
                self.fault(schema.at, "this schema has no type key")
                    .suggest("add one, such as `str: any`; nested fields go under `dict`");
                return None;
            }
        };

        let mut node = Node::new(kind);
        let type_key = keys.first().map_or("any", |entry| entry.key.as_str());
        for entry in known {
            self.option(&mut node, type_key, entry, holder);
        }
        self.check_bounds(&node, schema.at);
        Some(node)
    }

    fn kind(&mut self, key: &str, constraint: &yaml::Node, schema: &yaml::Node) -> Option<Kind> {
        let is_any = constraint.as_str() == Some("any");
        Some(match key {
            "list" => Kind::List(self.items(constraint, schema.get("range"))?),
            "dict" => {
                let (fields, extra) = self.dict_parts(constraint, schema);
                if let Some(key) = fields
                    .iter()
                    .find(|field| field.stored_as == "_id" && field.name != "_id")
                {
                    self.fault_in(key.node, "only a type's own field can be its primary key")
                        .suggest("move it to the top level");
                }
                Kind::Dict(self.dict(fields, extra))
            }
            "id" => {
                let on_delete = schema
                    .get("on_delete")
                    .and_then(|node| self.word(node, ON_DELETE));
                let target = if is_any {
                    None
                } else {
                    Some(self.type_named(constraint)?)
                };
                Kind::Reference {
                    target,
                    on_delete: on_delete.unwrap_or(OnDelete::Nothing),
                }
            }
            "embed" => Kind::Embed(self.type_named(constraint)?),
            "one_of" => Kind::OneOf(self.schemas(constraint, "one_of")?),
            "geo" if is_any => Kind::Geo(None),
            "geo" => Kind::Geo(Some(self.word(constraint, Geometry::WORDS)?)),
            _ if !is_any => {
                let suggestion =
                    format!("write `{key}: any`; limits are options such as `choices` and `max`");
                self.fault(
                    constraint.at,
                    format!("the only constraint of `{key}` is `any`"),
                )
                .suggest(suggestion);
                return None;
            }
            _ => self.simple_kind(key),
        })
    }

    /// The kind of a type key that takes no constraint.
    fn simple_kind(&self, key: &str) -> Kind {
        if let Some((_, scalar)) = Scalar::WORDS.iter().find(|(word, _)| *word == key) {
            return Kind::Scalar(*scalar);
        }
        match self.custom_type(key) {
            Some(custom) => Kind::Custom(custom.clone()),
            None => Kind::Any,
        }
    }

    fn schemas(&mut self, list: &yaml::Node, key: &str) -> Option<Vec<NodeId>> {
        let Some(items) = list.as_list().filter(|items| !items.is_empty()) else {
            let example = if key == "list" {
                "list: [str], range: all"
            } else {
                "one_of: [str, int]"
            };
            self.fault(list.at, format!("`{key}` takes a list of schemas"))
                .suggest(format!("for example `{example}`"));
            return None;
        };
        Some(
            items
                .iter()
                .map(|item| self.schema(item, Holder::Other))
                .collect(),
        )
    }

    fn items(&mut self, constraint: &yaml::Node, range: Option<&yaml::Node>) -> Option<Items> {
        #[derive(Clone, Copy)]
        enum Range {
            All,
            Any,
        }
        let range =
            range.and_then(|node| self.word(node, &[("all", Range::All), ("any", Range::Any)]));
        if constraint.as_str() == Some("any") {
            return Some(Items::All(ANY));
        }
        if range.is_none() && constraint.as_list().is_some_and(<[_]>::is_empty) {
            return Some(Items::Positional(Vec::new()));
        }

        let nodes = self.schemas(constraint, "list")?;
        Some(match range {
            None => Items::Positional(nodes),
            Some(Range::Any) if nodes.len() > 1 => {
                let is_nullable = nodes.iter().any(|&node| self.model.nodes[node].is_nullable);
                let union = Node {
                    is_nullable,
                    ..Node::new(Kind::OneOf(nodes))
                };
                Items::All(self.add(union, constraint.at))
            }
            Some(_) => Items::All(nodes[0]),
        })
    }

    /// The fields of a constraint dict, and what `options` say of other keys.
    pub(super) fn dict_parts(
        &mut self,
        constraint: &yaml::Node,
        options: &yaml::Node,
    ) -> (Vec<Field>, Extra) {
        let drops = options
            .get("filter")
            .filter(|node| self.flag(node) == Some(true));
        let extra = match (options.get("extra"), drops) {
            (Some(_), Some(filter)) => {
                self.fault(
                    filter.at,
                    "`extra` admits unknown keys and `filter` drops them",
                )
                .suggest("keep one of the two");
                Extra::Drop
            }
            (Some(schema), None) => Extra::Admit(self.schema(schema, Holder::Other)),
            (None, Some(_)) => Extra::Drop,
            (None, None) if constraint.as_str() == Some("any") => Extra::Admit(ANY),
            (None, None) => Extra::Refuse,
        };

        if constraint.as_map().is_none() && constraint.as_str() != Some("any") {
            self.fault(
                constraint.at,
                "expected `any` or a mapping of field names to schemas",
            )
            .suggest("for example `{name: str}`");
        }
        let entries = constraint.as_map().unwrap_or_default();
        let fields = entries.iter().map(|entry| self.field(entry)).collect();
        (fields, extra)
    }

    fn field(&mut self, entry: &Entry) -> Field {
        let node = self.schema(&entry.value, Holder::Field);
        let renamed = entry
            .value
            .get("stored_as")
            .and_then(|name| self.text(name, "a key"));
        let is_key = self.is_set(&entry.value, "primary_key");
        if is_key {
            self.model.nodes[node].is_required = true;
            self.model.nodes[node].is_nullable = false;
        }

        if let Some(name) = renamed
            && (name.contains('\0') || name == CLASS_KEY || (is_key && name != "_id"))
        {
            self.fault_in(
                node,
                format!("`{}` cannot be stored under that key", entry.key),
            )
            .suggest("remove `stored_as`");
        }

        let stored_as = if is_key {
            "_id"
        } else {
            renamed.unwrap_or(&entry.key)
        };
        Field {
            name: entry.key.clone(),
            stored_as: stored_as.to_owned(),
            node,
            is_implicit: false,
        }
    }

    pub(super) fn dict(&mut self, fields: Vec<Field>, extra: Extra) -> Dict {
        let mut stored = foldhash::HashMap::default();
        for field in &fields {
            self.check_field_policy(field);
            if let Some(other) = stored.insert(&field.stored_as, &field.name) {
                let message = format!(
                    "`{other}` and `{}` are both stored as `{}`",
                    field.name, field.stored_as
                );
                self.fault_in(field.node, message)
                    .suggest("each needs a key of its own, and a type has one primary key");
            }
        }
        Dict::new(fields, extra, &self.model.nodes)
    }
}
