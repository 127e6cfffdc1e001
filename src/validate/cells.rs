//! Gives text from a table or a command line the types that its schema asks for.

use super::report::Trail;
use super::validator::Validator;
use super::{Violation, ViolationCode};
use crate::codec::cell::{self, CellError, Spelling};
use crate::codec::{dates, json};
use crate::limits::MAX_LIST_PADDING;
use crate::schema::{ANY, Dict, Kind, Model, NodeId, Scalar};
use crate::value::{Builder, Tag, Value, View, index_of};

pub(crate) struct CellReader<'m> {
    pub model: &'m Model,
    pub spelling: Spelling,
    /// Columns such as `tags.0` make a dict of indexes, not a list.
    pub keeps_indexes: bool,
}

impl CellReader<'_> {
    /// Reads a row, or a group of its columns.
    pub(super) fn group(
        &self,
        id: NodeId,
        cells: View<'_>,
        trail: &Trail<'_>,
        violations: &mut Vec<Violation>,
    ) -> Value {
        if let Some(text) = cells.as_str() {
            return self.cell(id, text).unwrap_or_else(|why| {
                violations.push(Violation::new(
                    trail.steps(),
                    ViolationCode::Text,
                    self.model.describe(id),
                    format!("that {why}"),
                ));
                Value::null()
            });
        }
        let candidates = self.model.alternatives(id);
        let dict = self.model.dict_for(id, cells).or_else(|| {
            candidates
                .iter()
                .find_map(|&node| self.model.dict_for(node, cells))
        });
        let indexes: Option<Vec<usize>> = cells
            .fields()
            .map(|(key, _)| index_of(&key).filter(|&index| index <= MAX_LIST_PADDING))
            .collect();
        let items = candidates.iter().find_map(|&node| {
            if let Kind::List(items) = &self.model.nodes[node].kind {
                Some(items)
            } else {
                None
            }
        });
        let is_list = |indexes: &Vec<usize>| {
            dict.is_none()
                && !self.keeps_indexes
                && (items.is_some() || indexes.iter().all(|&index| index < cell::GUESSED_INDEXES))
        };
        if let Some(indexes) = indexes.filter(is_list) {
            let mut list = vec![Value::null(); indexes.iter().max().map_or(0, |last| last + 1)];
            for (index, cell) in indexes.into_iter().zip(cells.items()) {
                let node = items.and_then(|items| items.at(index)).unwrap_or(ANY);
                if !self.is_padding(node, cell) {
                    list[index] = self.group(node, cell, &Trail::Index(trail, index), violations);
                }
            }
            return Value::list(list.iter().map(Value::view));
        }
        let mut typed = Builder::like(cells);
        for (header, cell) in cells.fields() {
            let name = dict
                .and_then(|dict| field_for(dict, &header, cells))
                .unwrap_or(&header);
            let node = dict.and_then(|dict| dict.node_for(name)).unwrap_or(ANY);
            if !self.is_padding(node, cell) {
                typed.put(
                    name,
                    self.group(node, cell, &Trail::Key(trail, name.as_bytes()), violations)
                        .view(),
                );
            }
        }
        typed.finish()
    }

    /// Spaces are an empty cell in a column that takes no text.
    fn is_padding(&self, id: NodeId, cell: View<'_>) -> bool {
        let takes_text = |&node: &NodeId| self.model.nodes[node].accepts(Tag::String);
        cell.as_str().is_some_and(|text| text.trim().is_empty())
            && !self.model.alternatives(id).iter().any(takes_text)
    }

    /// Text that is not of the type comes back as text, for the validator to report. The error is
    /// for text that needs more explaining than that.
    pub fn cell(&self, id: NodeId, text: &str) -> Result<Value, CellError> {
        if text == cell::NULL {
            return Ok(Value::null());
        }
        let guess = |text: &str| cell::guess(text, self.spelling, &self.model.codec);
        let structured = || cell::structured(text, &self.model.codec);
        let typed = match &self.model.nodes[id].kind {
            Kind::Scalar(Scalar::Str) => cell::unescape(text, |_| false).map(Value::from),
            Kind::Any | Kind::Custom(_) => cell::unescape(text, |bare| guess(bare).is_some())
                .map(Value::from)
                .or_else(|| guess(text)),
            Kind::Reference {
                target: Some(target),
                ..
            } => Some(self.cell(self.model.id_node(*target), text)?),
            Kind::OneOf(nodes) => self.union(id, nodes, text)?,
            _ if text.trim().eq_ignore_ascii_case("null") => Some(Value::null()),
            Kind::Scalar(scalar) => structured().map_or_else(
                || self.scalar(*scalar, text.trim()),
                |value| Ok(Some(value)),
            )?,
            _ => structured(),
        };
        Ok(typed.unwrap_or_else(|| text.into()))
    }

    /// If no alternative takes the text, one that found it ambiguous gets to say so.
    fn union(&self, id: NodeId, nodes: &[NodeId], text: &str) -> Result<Option<Value>, CellError> {
        let validator = Validator::new(self.model);

        // What the cell plainly is wins over what an alternative could make of it.
        if let Ok(value) = self.cell(ANY, text)
            && validator.accepts(id, value.view())
        {
            return Ok(Some(value));
        }

        let mut doubt = None;
        for &node in nodes {
            match self.cell(node, text) {
                Ok(value) if validator.accepts(node, value.view()) => return Ok(Some(value)),
                Err(error @ CellError::NeedsOption(_)) => {
                    doubt.get_or_insert(error);
                }
                _ => {}
            }
        }
        doubt.map_or(Ok(None), Err)
    }

    pub fn scalar(&self, scalar: Scalar, text: &str) -> Result<Option<Value>, CellError> {
        Ok(match scalar {
            Scalar::Bool => cell::boolean(text).map(Value::from),
            Scalar::DateTime => Some(Value::date(dates::parse_loosely(
                text,
                &self.model.codec.zone,
                self.spelling.date_order,
            )?)),
            _ if scalar.is_number() => {
                self.number(scalar, &cell::normal_number(text, self.spelling)?)?
            }
            _ => self.model.convert_scalar(scalar, Value::from(text).view()),
        })
    }

    fn number(&self, scalar: Scalar, text: &str) -> Result<Option<Value>, CellError> {
        let digits = text.trim_start_matches(['-', '+']);
        if digits.starts_with('0') && digits[1..].starts_with(|c: char| c.is_ascii_digit()) {
            return Err(CellError::Wrong(format!(
                "{text:?} has a leading zero, which a number would lose"
            )));
        }
        let is_whole = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
        let whole = text
            .split_once('.')
            .filter(|(_, fraction)| fraction.bytes().all(|byte| byte == b'0'))
            .map_or(text, |(whole, _)| whole);
        Ok(match scalar {
            Scalar::Decimal => json::decimal(text).map(Value::from),
            Scalar::Float if !is_whole => text
                .parse::<f64>()
                .ok()
                .filter(|number| number.is_finite() || !text.contains(|c: char| c.is_ascii_digit()))
                .map(Value::from),
            _ => match whole.parse::<i64>() {
                Ok(int) => Some(
                    self.model
                        .convert_scalar(scalar, Value::int(int).view())
                        .unwrap_or(Value::int(int)),
                ),
                Err(_) if is_whole => {
                    return Err(CellError::Wrong(format!("{text} does not fit in 64 bits")));
                }
                Err(_) => None,
            },
        })
    }
}

/// The one field that `header` names in another letter case, unless that has a column of its own.
fn field_for<'d>(dict: &'d Dict, header: &str, cells: View<'_>) -> Option<&'d str> {
    if dict.field(header).is_some() {
        return None;
    }
    let header = header.to_lowercase();
    let mut alike = dict
        .fields
        .iter()
        .map(|field| field.name.as_str())
        .filter(|name| name.to_lowercase() == header);
    let columns_alike = cells
        .fields()
        .filter(|(other, _)| other.to_lowercase() == header)
        .count();
    alike
        .next()
        .filter(|_| alike.next().is_none() && columns_alike == 1)
}
