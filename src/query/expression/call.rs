//! What an operator is given when it runs.

use super::operator::Argument;
use super::term::{Bound, Scope};
use crate::query::QueryError;
use crate::query::calendar::Zone;
use crate::query::datum::Datum;
use crate::query::error::{Result, invalid};
use crate::query::number::Numeric;
use crate::query::operand;
use crate::value::View;

/// An argument is evaluated only when it is asked for, so one that is not needed cannot fail.
pub(super) struct Call<'a> {
    pub name: &'static str,
    pub arguments: &'a [Argument],
    pub scope: Scope<'a>,
}

/// Picks an argument, by position or by name.
pub(super) trait Place: Copy {
    fn find(self, arguments: &[Argument]) -> Option<&Argument>;
}

impl Place for usize {
    fn find(self, arguments: &[Argument]) -> Option<&Argument> {
        arguments.get(self)
    }
}

impl Place for &str {
    fn find(self, arguments: &[Argument]) -> Option<&Argument> {
        arguments.iter().find(|argument| argument.name == self)
    }
}

/// Evaluates an argument, and makes the operator give null if that is null or missing.
macro_rules! or_null {
    ($call:expr, $place:expr) => {
        match $call.get($place)? {
            value if value.is_nullish() => return Ok($crate::query::datum::Datum::NULL),
            value => value,
        }
    };
}

pub(super) use or_null;

impl<'a> Call<'a> {
    pub fn has(&self, place: impl Place) -> bool {
        place.find(self.arguments).is_some()
    }

    /// An argument that was left out is missing.
    #[inline]
    pub fn get(&self, place: impl Place) -> Result<Datum<'a>> {
        match place.find(self.arguments) {
            Some(argument) => argument.term.evaluate(self.scope),
            None => Ok(Datum::Missing),
        }
    }

    pub fn get_or(&self, place: impl Place, default: impl Into<Datum<'a>>) -> Result<Datum<'a>> {
        if self.has(place) {
            self.get(place)
        } else {
            Ok(default.into())
        }
    }

    /// Evaluates an argument with more variables in sight.
    pub fn get_with(
        &self,
        place: impl Place,
        variables: &[(&str, Datum<'_>)],
    ) -> Result<Datum<'static>> {
        let bound = Bound {
            variables,
            outer: self.scope.bound,
        };
        let inner = Call {
            scope: Scope {
                bound: Some(&bound),
                ..self.scope
            },
            ..*self
        };
        Ok(inner.get(place)?.into_owned())
    }

    pub fn each(&self) -> impl Iterator<Item = Result<Datum<'a>>> {
        self.arguments
            .iter()
            .map(|argument| argument.term.evaluate(self.scope))
    }

    /// The places of the arguments, in the order in which MongoDB takes them where it is free to
    /// choose. That decides between a null and an error, and which of two equal values is kept.
    pub fn constants_last(&self) -> impl Iterator<Item = usize> {
        let places = 0..self.arguments.len();
        let is_constant = |place: &usize| self.arguments[*place].term.as_constant().is_some();
        let varying = places.clone().filter(move |place| !is_constant(place));
        varying.chain(places.filter(is_constant))
    }

    /// An argument that is the same for every document, and is not null.
    pub fn constant(&self, place: impl Place) -> Option<&'a Datum<'static>> {
        place
            .find(self.arguments)?
            .term
            .as_constant()
            .filter(|value| !value.is_nullish())
    }

    pub fn is_always_null(&self, place: impl Place) -> bool {
        let argument = place.find(self.arguments);
        let value = argument.and_then(|argument| argument.term.as_constant());
        value.is_some_and(Datum::is_nullish)
    }

    pub fn wrong(&self, wanted: &str, found: &Datum<'_>) -> QueryError {
        match found.present() {
            Some(value) => operand::wrong(self.name, wanted, value),
            None => invalid!("`{}` needs {wanted}, but the value is missing", self.name),
        }
    }

    pub fn list<'d>(&self, value: &'d Datum<'_>) -> Result<View<'d>> {
        Some(value.view())
            .filter(|list| list.is_list())
            .ok_or_else(|| self.wrong("a list", value))
    }

    pub fn doc<'d>(&self, value: &'d Datum<'_>) -> Result<View<'d>> {
        Some(value.view())
            .filter(|doc| doc.is_doc())
            .ok_or_else(|| self.wrong("a dict", value))
    }

    pub fn text<'d>(&self, value: &'d Datum<'_>) -> Result<&'d str> {
        value
            .view()
            .as_str()
            .ok_or_else(|| self.wrong("text", value))
    }

    #[inline]
    pub fn number(&self, value: &Datum<'_>) -> Result<Numeric> {
        value.number().ok_or_else(|| self.wrong("a number", value))
    }

    pub fn integer(&self, value: &Datum<'_>) -> Result<i64> {
        value
            .number()
            .and_then(Numeric::to_exact_int)
            .ok_or_else(|| self.wrong("a whole number", value))
    }

    pub fn int32(&self, value: &Datum<'_>) -> Result<i32> {
        i32::try_from(self.integer(value)?)
            .map_err(|_| self.wrong("a number that fits in 32 bits", value))
    }

    /// A position or a length.
    pub fn index(&self, value: &Datum<'_>) -> Result<usize> {
        usize::try_from(self.int32(value)?).map_err(|_| self.wrong("0 or more", value))
    }

    /// The optional third and fourth arguments of the operators that search.
    pub fn search_range(&self) -> Result<std::ops::Range<usize>> {
        Ok(self.index(&self.get_or(2, 0)?)?..self.index(&self.get_or(3, i32::MAX)?)?)
    }

    /// The milliseconds of a date, a timestamp or an ObjectId.
    pub fn date(&self, value: &Datum<'_>) -> Result<i64> {
        operand::instant(value.view()).ok_or_else(|| self.wrong("a date", value))
    }

    /// The argument `timezone`. `None` if it is null.
    pub fn zone(&self) -> Result<Option<Zone>> {
        if !self.has("timezone") {
            return Ok(Some(Zone::UTC));
        }
        let name = self.get("timezone")?;
        if name.is_nullish() {
            return Ok(None);
        }
        Zone::parse(self.text(&name)?).map(Some)
    }
}
