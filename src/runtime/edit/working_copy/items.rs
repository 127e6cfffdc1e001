//! How a working copy's paths name the items of lists: by key, or by position.

use super::WorkingCopy;
use crate::runtime::context::Origin;
use crate::runtime::write::positions::has_position;
use crate::validate::Unlocated;
use crate::value::{Path, Tree, Value, View, diff};
use crate::{Error, Result};

impl WorkingCopy {
    /// `path` with the index that its item has in `fields` in place of each `@KEY`.
    pub(super) fn locate(&self, fields: View<'_>, path: &Path) -> Result<Path, Unlocated> {
        let lists = match &self.origin {
            Origin::Past(then) if then.upgraded().is_none() => {
                self.class.unmigrated_lists(then.stored.schema_version())
            }
            _ => self.class.declared_lists(),
        };
        lists.locate(fields, path)
    }

    /// The same for reading, where an item that is not there is no error.
    pub(super) fn locate_if_present(&self, fields: View<'_>, path: &Path) -> Result<Option<Path>> {
        match self.locate(fields, path) {
            Ok(located) => Ok(Some(located)),
            Err(Unlocated::Absent { .. }) => Ok(None),
            Err(fault) => Err(Error::Usage(fault.explain(path))),
        }
    }

    /// The paths at which the pending changes edit an item that they chose by its position.
    pub fn edited_positions(&self) -> Vec<Path> {
        let mut positions = self.positions.clone();
        if !self.has_unnamed_edits {
            return positions;
        }

        // An edit through a serde type or a lent value names no path. If it is to one item of a
        // list alone, it may have picked that by position.
        let (Some(saved), Ok(fields)) = (self.saved(), self.fields()) else {
            return positions;
        };
        let edits = diff(saved, fields.view());
        for edits in edits.chunk_by(|a, b| a.outside_lists() == b.outside_lists()) {
            let depth = edits[0].outside_lists().len();
            let item = edits[0].path.get(depth);
            let is_in_one_item = edits.iter().all(|edit| edit.path.get(depth) == item);
            let inserts_it = edits[0].before.is_none() && edits[0].path.len() == depth + 1;
            if item.is_some() && is_in_one_item && !inserts_it {
                positions.extend(edits.iter().map(|edit| Path::from_steps(&edit.path)));
            }
        }
        positions
    }

    pub(super) fn note_position(&mut self, path: &Path) {
        if has_position(path) {
            self.positions.push(path.clone());
        }
    }

    /// Returns where `path` led. An item is looked for in the tree as the earlier values left it.
    pub(super) fn set_in(
        &self,
        tree: &mut Tree,
        path: &Path,
        value: Value,
    ) -> Result<Path, String> {
        let located = if path.may_name_items() {
            let found = self.locate(tree.to_value().view(), path);
            found.map_err(|fault| fault.explain(path))?
        } else {
            path.clone()
        };
        tree.set(located.parts(), value)?;
        Ok(located)
    }
}
