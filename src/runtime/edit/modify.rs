//! What one try of [`modify`](crate::Collection::modify) hands on to the next.

use super::working_copy::WorkingCopy;
use crate::Result;
use crate::runtime::context::LoadedDocument;
use crate::runtime::write::positions::name_the_same_items;
use crate::value::Path;

/// A try that a rival got ahead of.
pub(crate) struct LostTry {
    read: LoadedDocument,
    positions: Vec<Path>,
}

impl LostTry {
    /// `copy` has the changes that were made to the document as it was `read`.
    pub fn new(read: LoadedDocument, copy: &WorkingCopy) -> LostTry {
        LostTry {
            read,
            positions: copy.edited_positions(),
        }
    }

    /// A conflict if the next try, which made `copy` of `read`, went to a position that this one
    /// did and found another item there. A change that looks for its item anew is free to go on.
    pub fn check_next(&self, read: &LoadedDocument, copy: &WorkingCopy) -> Result<()> {
        let mut repeated = copy.edited_positions();
        repeated.retain(|path| self.positions.contains(path));

        if name_the_same_items(&copy.class, &repeated, self.read.view(), read.view()) {
            Ok(())
        } else {
            Err(copy.collection.conflict(&self.read.stored))
        }
    }
}
