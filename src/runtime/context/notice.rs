//! What a call that succeeded has to say besides.

use std::fmt;
use std::sync::{Mutex, PoisonError};

use bson::Bson;

use super::collection::CollectionContext;
use crate::codec::printable;
use crate::value::View;
use crate::words::words;

words! {
    /// What a [`Notice`] is about.
    #[non_exhaustive]
    pub enum NoticeKind {
        /// A reference now leads to no live document.
        DanglingReference = "dangling_reference",
        /// A masked or unrecorded value could not be put back, since history does not hold it.
        NotInHistory = "not_in_history",
        /// A redaction erased the value under a key that is itself data, and the key stays.
        KeyNotErased = "key_not_erased",
    }
}

/// Something that a revert, restore, undo or redaction left otherwise than its caller may expect.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Notice {
    /// What kind of thing.
    pub kind: NoticeKind,
    /// The document's type.
    pub type_name: String,
    /// Its id.
    pub id: Bson,
    /// The dot path in it.
    pub path: String,
    message: String,
}

impl Notice {
    /// `what` follows the path in a sentence.
    pub(crate) fn new(
        kind: NoticeKind,
        collection: &CollectionContext,
        id: View<'_>,
        path: String,
        what: &str,
    ) -> Notice {
        Notice {
            kind,
            type_name: collection.schema().name().to_owned(),
            id: id.to_bson(),
            message: format!("{}: `{path}` {what}", collection.label(id)),
            path,
        }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.message))
    }
}

type OnNotice = Box<dyn FnMut(&Notice) + Send>;

/// Who hears a call's notices. If nobody asked to, they go to the program's log.
///
/// The mutex is never contended. It keeps the public options that hold a listener `Sync`.
#[derive(Default)]
pub(crate) struct Listener(Option<Mutex<OnNotice>>);

impl Listener {
    pub fn new(hear: impl FnMut(&Notice) + Send + 'static) -> Self {
        Listener(Some(Mutex::new(Box::new(hear))))
    }

    pub fn tell(&mut self, notices: Vec<Notice>) {
        for notice in &notices {
            match &mut self.0 {
                Some(hear) => hear.get_mut().unwrap_or_else(PoisonError::into_inner)(notice),
                None => tracing::warn!("{notice}"),
            }
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").finish_non_exhaustive()
    }
}
