//! Reaching into a working copy's decoded fields, for a handle on a dict or list inside them.

use bson::Bson;

use super::WorkingCopy;
use crate::validate::parse_path;
use crate::value::{Path, Step, index_of};
use crate::{Error, Result};

/// A write by index to a place that is not there. Indexing cannot fail, so the next save does.
#[derive(Clone)]
pub(super) struct StrayWrite {
    path: Path,
    value: Bson,
}

fn child_mut<'v>(value: &'v mut Bson, part: &str) -> Option<&'v mut Bson> {
    match value {
        Bson::Array(items) => items.get_mut(index_of(part)?),
        _ => value.as_document_mut()?.get_mut(part),
    }
}

impl WorkingCopy {
    /// A dot path with the position of its item in place of each `@KEY`.
    pub fn position_of(&self, text: &str) -> Result<Path> {
        let path = parse_path(text)?;
        if !path.may_name_items() {
            return Ok(path);
        }
        self.with_fields(|fields| {
            let located = self.locate(fields, &path);
            located.map_err(|fault| Error::Usage(fault.explain(&path)))
        })
    }

    pub fn at_position(&self, path: &Path) -> Option<&Bson> {
        let (first, rest) = path.parts().split_first()?;
        let mut value = self.field(first)?;
        for part in rest {
            value = match value {
                Bson::Array(items) => items.get(index_of(part)?)?,
                _ => value.as_document()?.get(part)?,
            };
        }
        Some(value)
    }

    /// Lends out a value inside the container at `place`. An absent key starts as null.
    pub fn lend_inside(&mut self, place: &Path, step: Step) -> &mut Bson {
        let is_there = match (self.at_position(place), &step) {
            (Some(Bson::Array(items)), Step::Index(index)) => *index < items.len(),
            (Some(Bson::Document(_)), Step::Key(_)) => true,
            _ => false,
        };
        let stray = StrayWrite {
            path: place.join(step.to_part()),
            value: Bson::Null,
        };
        let Some((first, rest)) = place.parts().split_first().filter(|_| is_there) else {
            return &mut self.stray_write.insert(stray.into()).value;
        };

        self.lend(first);
        let outermost = self.lent.as_mut().and_then(|lent| lent.get_mut(first));
        let container = rest
            .iter()
            .fold(outermost, |value, part| child_mut(value?, part));
        let slot = match (container, step) {
            (Some(Bson::Document(dict)), Step::Key(key)) => {
                Some(dict.entry(key).or_insert(Bson::Null))
            }
            (Some(Bson::Array(items)), Step::Index(index)) => items.get_mut(index),
            _ => None,
        };
        slot.unwrap_or_else(|| &mut self.stray_write.insert(stray.into()).value)
    }

    /// Reports a stray write once, so that the other changes can still be saved.
    pub fn check_no_stray_write(&mut self) -> Result<()> {
        match self.stray_write.take() {
            None => Ok(()),
            Some(stray) => Err(Error::Usage(format!(
                "cannot set `{}` of {}: there is no such item",
                stray.path,
                self.class.name()
            ))),
        }
    }
}
