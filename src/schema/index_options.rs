//! An index's `collation` and `where`, held to what both stores can do.

use super::parser::Parser;
use super::*;
use crate::codec::{json, yaml};
use crate::value::{Builder, Collation, Path, Tag, Value, View, rank};

/// The operators that MongoDB allows on a field in a partial index.
const OPERATORS: [&str; 8] = [
    "$eq", "$gt", "$gte", "$lt", "$lte", "$in", "$exists", "$type",
];

/// The names that `$type` takes.
const TYPE_NAMES: [&str; 15] = [
    "number",
    "double",
    "int",
    "long",
    "decimal",
    "string",
    "object",
    "array",
    "binData",
    "objectId",
    "bool",
    "date",
    "null",
    "regex",
    "timestamp",
];

/// Where a filter stands in a `where`. MongoDB allows few levels, and we need one for ourselves.
#[derive(Clone, Copy, PartialEq)]
enum Level {
    Top,
    Branch,
}

impl Parser<'_> {
    pub(super) fn collation(&mut self, node: &yaml::Node) -> Option<Collation> {
        let example = "a collation such as `{locale: en, strength: 2}`";
        let entries = self.expect(node, node.as_map(), example)?;
        self.only_keys(entries, &["locale", "strength", "numericOrdering"]);

        let locale = self.expect(node, node.get("locale"), example)?;
        let mut collation = Collation::new(self.text(locale, "a locale such as `en` or `fr_CA`")?);
        if let Err(message) = collation.collator() {
            self.fault(locale.at, message)
                .suggest("write a locale such as `en` or `fr_CA`");
            return None;
        }

        if self.is_set(node, "numericOrdering") {
            collation = collation.numeric();
        }
        let Some(strength) = node.get("strength") else {
            return Some(collation);
        };
        let level = strength.scalar().and_then(View::as_int);
        let collation = level.and_then(|level| collation.with_strength(level));
        self.expect(strength, collation, "1, 2 or 3")
    }

    /// The filter on stored paths, with its values as they would be stored. `None` if it is empty.
    pub(super) fn index_filter(&mut self, root: NodeId, node: &yaml::Node) -> Option<Value> {
        let filter = self.filter_at(root, node, Level::Top);
        (!filter.view().is_empty()).then_some(filter)
    }

    fn filter_at(&mut self, root: NodeId, node: &yaml::Node, level: Level) -> Value {
        let mut filter = Builder::doc();
        for entry in self.map(node, "a filter such as `{status: active}`") {
            let clause = match entry.key.as_str() {
                "$and" | "$or" => self.branches(root, entry, level),
                operator if operator.starts_with('$') => self.refuse_operator(entry),
                _ => self.condition(root, entry),
            };
            if let Some((key, value)) = clause {
                filter.put(key, value.view());
            }
        }
        filter.finish()
    }

    fn branches(
        &mut self,
        root: NodeId,
        entry: &yaml::Entry,
        level: Level,
    ) -> Option<(String, Value)> {
        if level == Level::Branch {
            self.fault(entry.at, "in `where`, `$and` and `$or` do not nest")
                .suggest("write one `$or` of whole cases");
            return None;
        }

        let given = entry.value.as_list().filter(|list| !list.is_empty());
        let mut branches = Builder::list();
        for branch in self.expect(&entry.value, given, "a list of one or more filters")? {
            branches.push(self.filter_at(root, branch, Level::Branch).view());
        }
        Some((entry.key.clone(), branches.finish()))
    }

    fn refuse_operator<T>(&mut self, entry: &yaml::Entry) -> Option<T> {
        let message = format!(
            "MongoDB does not allow `{}` in an index's filter",
            entry.key
        );
        self.fault(entry.at, message)
            .suggest(format!("use {}, $and or $or", OPERATORS.join(", ")));
        None
    }

    fn condition(&mut self, root: NodeId, entry: &yaml::Entry) -> Option<(String, Value)> {
        let path = Path::parse(&entry.key).unwrap_or_default();
        let place = match self.indexable(root, &path) {
            Ok(place) => place,
            Err((message, suggestion)) => {
                self.fault(entry.at, message).suggest(suggestion);
                return None;
            }
        };
        let stored = place.stored.to_string();

        // A dict such as `{$date: …}` is a value, and the codec has then made it one.
        let whole = entry.value.to_value(&self.model.codec);
        let is_dict = whole.ok().is_none_or(|value| value.view().is_doc());
        let operators = entry.value.as_map().unwrap_or_default();
        if !is_dict || !operators.iter().any(|entry| entry.key.starts_with('$')) {
            return Some((stored, self.operand(&place.nodes, &entry.value)?));
        }

        let mut tests = Builder::doc();
        for operator in operators {
            let operand = self.operand_of(&place.nodes, operator)?;
            tests.put(&operator.key, operand.view());
        }
        Some((stored, tests.finish()))
    }

    fn operand_of(&mut self, nodes: &[NodeId], operator: &yaml::Entry) -> Option<Value> {
        let given = &operator.value;
        match operator.key.as_str() {
            "$exists" => {
                let flag = given.scalar().filter(|flag| flag.as_bool() == Some(true));
                let what = "`true`";
                self.expect(given, flag, what).map(View::to_value)
            }
            "$type" => self
                .word(given, &TYPE_NAMES.map(|name| (name, name)))
                .map(Value::from),
            "$in" => {
                let mut values = Builder::list();
                for item in self.expect(given, given.as_list(), "a list of values")? {
                    values.push(self.operand(nodes, item)?.view());
                }
                Some(values.finish())
            }
            known if OPERATORS.contains(&known) => self.operand(nodes, given),
            _ => self.refuse_operator(operator),
        }
    }

    /// A value to compare a field with. One that the field cannot hold would leave the index empty,
    /// and a unique one without effect, so it is a fault.
    fn operand(&mut self, nodes: &[NodeId], given: &yaml::Node) -> Option<Value> {
        let written = self.value(given)?;
        if matches!(written.tag, Tag::RegularExpression | Tag::Undefined) {
            return self.expect(given, None, "a plain value");
        }
        let compared = self.compared_nodes(nodes);
        if written.view().is_null()
            || self.may_hold(&compared, written.view()) && !self.has_decimals(&compared)
        {
            return Some(written);
        }

        for &node in &compared {
            if let Kind::Scalar(scalar) = self.model.nodes[node].kind
                && let Some(value) = self.literal(scalar.word(), given)
                && self.may_hold(&compared, value.view())
            {
                return Some(value);
            }
        }
        let field = self.model.describe(compared[compared.len() - 1]);
        let message = format!("{} can never match {field}", json::show(written.view()));
        self.fault(given.at, message)
            .suggest("write a value as it is stored, in Extended JSON if need be");
        None
    }

    /// A filter compares a list, and each of its items.
    fn compared_nodes(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        let mut compared = Vec::new();
        for node in nodes.iter().flat_map(|&node| self.model.alternatives(node)) {
            compared.push(node);
            if let Kind::List(items) = &self.model.nodes[node].kind {
                for &item in items.nodes() {
                    compared.extend(self.model.alternatives(item));
                }
            }
        }
        compared
    }

    /// Numbers of all types compare with each other.
    fn may_hold(&self, nodes: &[NodeId], value: View<'_>) -> bool {
        const NUMBERS: [Tag; 4] = [Tag::Int32, Tag::Int64, Tag::Double, Tag::Decimal128];
        let mut comparable = tag_bit(value.tag);
        for tag in NUMBERS {
            if rank(tag) == rank(value.tag) {
                comparable |= tag_bit(tag);
            }
        }
        nodes
            .iter()
            .any(|&node| self.model.nodes[node].tags & comparable != 0)
    }

    /// For a decimal, 0.1 means exactly that, so a number is not taken as it was parsed.
    fn has_decimals(&self, nodes: &[NodeId]) -> bool {
        nodes
            .iter()
            .any(|&node| matches!(self.model.nodes[node].kind, Kind::Scalar(Scalar::Decimal)))
    }
}
