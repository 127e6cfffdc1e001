//! Holds a query against its schema: paths must exist, and values are converted as a write would
//! convert them.

use crate::codec::DbRef;
use crate::limits::MAX_PATTERN_BYTES;
use crate::schema::{ANY, Kind, Model, Naming, NodeId, is_reserved};
use crate::validate::Purpose;
use crate::value::{Builder, Path, Tag, Value, View};

use super::QueryError;
use super::error::require;
use super::projection::is_computed;

type Checked<T = Value> = Result<T, QueryError>;

#[derive(Clone, Copy)]
pub(crate) struct Checker<'m> {
    pub model: &'m Model,
    pub root: NodeId,
    /// The names that the result should use.
    pub naming: Naming,
    /// Take paths and values as they are.
    pub is_raw: bool,
}

/// Refuses server-side JavaScript, and overlong patterns, anywhere in a filter. What `$eq` takes there is only data.
pub(crate) fn refuse_code(filter: View<'_>) -> Checked<()> {
    for (key, inner) in filter.fields() {
        match &*key {
            "$eq" => {}
            "$expr" => refuse_code_in_expression(inner)?,
            _ => {
                let pattern = pattern_in(&key, inner).unwrap_or_default();
                require!(
                    pattern.len() <= MAX_PATTERN_BYTES,
                    "a regular expression has at most {MAX_PATTERN_BYTES} bytes"
                );
                refuse_code_operator(&key)?;
                refuse_code(inner)?;
            }
        }
    }
    Ok(())
}

fn pattern_in<'a>(key: &str, value: View<'a>) -> Option<&'a [u8]> {
    value
        .as_regex()
        .map(|(pattern, _)| pattern)
        .or(value.text().filter(|_| key == "$regex"))
}

/// The same for a stage or an expression, where `$eq` evaluates what it takes.
pub(crate) fn refuse_code_in_expression(expression: View<'_>) -> Checked<()> {
    for (key, inner) in expression.fields() {
        match &*key {
            "$literal" => {}
            "$match" => refuse_code(inner)?,
            _ => {
                refuse_code_operator(&key)?;
                refuse_code_in_expression(inner)?;
            }
        }
    }
    Ok(())
}

fn refuse_code_operator(key: &str) -> Checked<()> {
    require!(
        !matches!(key, "$where" | "$function" | "$accumulator"),
        "`{key}` runs JavaScript on the server, and is refused"
    );
    Ok(())
}

fn is_operator_set(value: View<'_>) -> bool {
    value.is_doc()
        && DbRef::parts(value).is_none()
        && value
            .entries()
            .next()
            .is_some_and(|(key, _)| key.starts_with(b"$"))
}

fn map_list(list: View<'_>, change: impl FnMut(View<'_>) -> Checked) -> Checked {
    if !list.is_list() {
        return Ok(list.to_value());
    }
    let items: Vec<Value> = list.items().map(change).collect::<Checked<_>>()?;
    Ok(Value::list(items.iter().map(Value::view)))
}

impl Checker<'_> {
    pub(super) fn resolve(&self, text: &str) -> Checked<(Path, Vec<NodeId>)> {
        let path = Path::parse(text).map_err(QueryError::Invalid)?;
        let names_a_field = path
            .parts()
            .first()
            .is_some_and(|first| !is_reserved(first.as_bytes()));
        require!(
            names_a_field,
            "{text:?} is not a path that a query can name"
        );
        if self.is_raw {
            return Ok((path, vec![ANY]));
        }

        let place = self
            .model
            .resolve(self.root, &path)
            .map_err(QueryError::Invalid)?;
        let path = if self.naming == Naming::Stored {
            place.stored
        } else {
            path
        };
        Ok((path, place.nodes))
    }

    /// The path as a store takes it, and the schema's nodes that it may lead to.
    fn place(&self, text: &str) -> Checked<(String, Vec<NodeId>)> {
        let (path, nodes) = self.resolve(text)?;
        if path.parts().iter().any(|part| part.contains(['.', '\\'])) {
            return Err(QueryError::Invalid(format!(
                "MongoDB cannot query `{text}`, which has a dot or backslash in a key"
            )));
        }
        Ok((path.to_string(), nodes))
    }

    pub fn path(&self, text: &str) -> Checked<String> {
        Ok(self.place(text)?.0)
    }

    /// A sort or projection, whose keys are paths.
    pub fn keyed_by_path(&self, document: View<'_>) -> Checked {
        let mut checked = Builder::like(document);
        for (key, value) in document.fields() {
            let (path, nodes) = match self.place(&key) {
                Ok(place) => place,
                // A computed field is new, so the schema need not know it.
                Err(_)
                    if key == "$natural"
                        || (is_computed(value) && !is_reserved(key.as_bytes())) =>
                {
                    (key.to_string(), Vec::new())
                }
                Err(error) => return Err(error),
            };
            if value.get("$elemMatch").is_some() {
                checked.put(path, self.condition(&nodes, value)?.view());
            } else {
                checked.put(path, value);
            }
        }
        Ok(checked.finish())
    }

    pub fn filter(&self, filter: View<'_>) -> Checked {
        if !filter.is_doc() {
            return Ok(filter.to_value());
        }
        let mut checked = Builder::like(filter);
        for (key, value) in filter.fields() {
            match &*key {
                "$and" | "$or" | "$nor" => {
                    checked.put(&*key, map_list(value, |clause| self.filter(clause))?.view())
                }
                _ if key.starts_with('$') => checked.put(&*key, value),
                _ => {
                    let (path, nodes) = self.place(&key)?;
                    checked.put(path, self.condition(&nodes, value)?.view());
                }
            }
        }
        Ok(checked.finish())
    }

    fn condition(&self, nodes: &[NodeId], condition: View<'_>) -> Checked {
        if !is_operator_set(condition) {
            return self.operand(nodes, condition);
        }
        let mut checked = Builder::like(condition);
        for (operator, operand) in condition.fields() {
            let operand = match &*operator {
                "$eq" | "$ne" | "$gt" | "$gte" | "$lt" | "$lte" => self.operand(nodes, operand)?,
                "$in" | "$nin" | "$each" => map_list(operand, |item| self.operand(nodes, item))?,
                "$all" => map_list(operand, |item| self.condition(nodes, item))?,
                "$not" => self.condition(nodes, operand)?,
                "$elemMatch" => self.item_condition(nodes, operand)?,
                _ => operand.to_value(),
            };
            checked.put(&*operator, operand.view());
        }
        Ok(checked.finish())
    }

    fn items_of(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        let mut found = Vec::new();
        for node in nodes.iter().flat_map(|&node| self.model.alternatives(node)) {
            if let Kind::List(items) = &self.model.nodes[node].kind {
                found.extend(items.nodes());
            }
        }
        found
    }

    /// What `$elemMatch` and `$pull` take: a condition on an item, or a filter on its fields.
    fn item_condition(&self, lists: &[NodeId], condition: View<'_>) -> Checked {
        let mut items = self.items_of(lists);
        if items.is_empty() {
            items.push(ANY);
        }

        let is_logical = ["$and", "$or", "$nor"]
            .iter()
            .any(|key| condition.get(key).is_some());
        if !condition.is_doc()
            || DbRef::parts(condition).is_some()
            || is_operator_set(condition) && !is_logical
        {
            return self.condition(&items, condition);
        }

        // The items may be of several types. The filter needs to fit only one of them.
        let mut first_error = None;
        for root in items {
            match (Checker { root, ..*self }).filter(condition) {
                Ok(checked) => return Ok(checked),
                Err(error) => {
                    first_error.get_or_insert(error);
                }
            }
        }
        first_error.map_or_else(|| Ok(condition.to_value()), Err)
    }

    fn operand(&self, nodes: &[NodeId], value: View<'_>) -> Checked {
        if value.is_list() {
            return map_list(value, |item| self.operand(nodes, item));
        }
        if self.is_raw || !matches!(value.tag, Tag::String | Tag::EmbeddedDocument | Tag::Binary) {
            return Ok(value.to_value());
        }

        // A value is compared with the field, and with each item if the field is a list.
        let candidates = [nodes, &self.items_of(nodes)].concat();
        for &node in &candidates {
            let converted = self.model.convert_operand(node, value);
            if converted.view() != value || self.model.nodes[node].accepts(value.tag) {
                let is_wrong_link = matches!(
                    self.model.nodes[node].kind,
                    Kind::Reference {
                        target: Some(_),
                        ..
                    }
                ) && DbRef::parts(converted.view()).is_some();
                if is_wrong_link {
                    return Err(QueryError::Invalid(format!(
                        "expected {}, found a link to another type",
                        self.model.describe(node)
                    )));
                }
                return Ok(if self.naming == Naming::Stored {
                    self.model.rename(node, converted.view(), Naming::Stored)
                } else {
                    converted
                });
            }
        }
        Ok(value.to_value())
    }

    /// An update, under declared names. What it sets is converted later, with the document.
    pub fn update(&self, update: View<'_>) -> Checked {
        let mut checked = Builder::like(update);
        for (operator, fields) in update.fields() {
            if !operator.starts_with('$') || !fields.is_doc() {
                checked.put(&*operator, fields);
                continue;
            }
            let mut operands = Builder::like(fields);
            for (path, operand) in fields.fields() {
                let (_, nodes) = self.resolve(&path)?;
                let operand = match (&*operator, operand.as_str()) {
                    ("$rename", Some(target)) => {
                        self.resolve(target).map(|_| operand.to_value())?
                    }
                    ("$pull", _) => self.item_condition(&nodes, operand)?,
                    ("$addToSet", _) => self.condition(&nodes, operand)?,
                    ("$pullAll" | "$min" | "$max", _) => self.operand(&nodes, operand)?,
                    _ => operand.to_value(),
                };
                operands.put(&*path, operand.view());
            }
            checked.put(&*operator, operands.finish().view());
        }
        Ok(checked.finish())
    }
}

impl Model {
    /// As a write would convert it; and hex text for an `_id` of no declared type is an ObjectId.
    pub(crate) fn convert_operand(&self, node: NodeId, value: View<'_>) -> Value {
        let node_data = &self.nodes[node];
        let is_open_id = matches!(node_data.kind, Kind::Any)
            && node_data
                .checks
                .iter()
                .any(|check| matches!(check, crate::schema::Check::Id));
        let id = value
            .as_str()
            .filter(|_| is_open_id)
            .and_then(|text| bson::oid::ObjectId::parse_str(text).ok());
        id.map_or_else(
            || self.convert(node, value, None, Purpose::Compare),
            Value::from,
        )
    }
}
