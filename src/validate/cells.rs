//! Gives text from a table or a command line the types that its schema asks for.

use super::validator::Validator;
use crate::codec::cell::{self, CellError, Spelling};
use crate::codec::{dates, json};
use crate::schema::{ANY, Kind, Model, NodeId, Scalar};
use crate::value::Value;

pub(crate) struct CellReader<'m> {
    pub model: &'m Model,
    pub spelling: Spelling,
}

impl CellReader<'_> {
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
            Kind::Scalar(scalar) => match structured() {
                Some(value) => Some(value),
                None => match self.scalar(*scalar, text.trim())? {
                    None if scalar.is_number() => self.amount(*scalar, text.trim())?,
                    value => value,
                },
            },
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
            Scalar::DateTime => Some(Value::date(dates::parse_cell(
                text,
                &self.model.codec.zone,
                self.spelling,
            )?)),
            _ if scalar.is_number() => {
                self.number(scalar, &cell::normal_number(text, self.spelling)?)?
            }
            _ => self.model.convert_scalar(scalar, Value::from(text).view()),
        })
    }

    /// A number with a currency symbol, a per cent sign or brackets.
    fn amount(&self, scalar: Scalar, text: &str) -> Result<Option<Value>, CellError> {
        let Some((bare, _)) = cell::without_symbol(text) else {
            return Ok(None);
        };
        if !self.spelling.strips_symbols {
            return Err(CellError::NeedsOption(format!(
                "{text:?} is more than a number; in a file, --strip-symbols reads it as {bare}"
            )));
        }
        if self.spelling.has_mixed_symbols {
            return Err(CellError::Wrong(format!(
                "{text:?} is in a column whose cells differ in their symbols; give each kind a column, or declare the field as str"
            )));
        }
        self.scalar(scalar, &bare)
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
