//! Values as BSON bytes: views, paths, MongoDB's ordering, diff and patch.

mod alignment;
mod builder;
mod check;
mod collation;
mod convert;
mod diff;
pub(crate) mod input;
mod items;
mod key;
mod merge;
mod number;
mod order;
mod path;
mod raw;
mod splice;
mod text_part;
mod tree;

pub(crate) use builder::Builder;
#[cfg(feature = "mongodb")]
pub(crate) use builder::Encode;
pub(crate) use check::{Flaw, Utf8, check, depth, repeated_key};
pub use collation::Collation;
pub(crate) use collation::Collator;
pub(crate) use convert::repair_utf8;
pub(crate) use diff::{ByKey, Edit, by_key, diff, diff_with, patch, same};
pub(crate) use items::{
    Content, Difference, Identity, Lists, Matching, Move, Origin, Renamed, Traced, differences,
    find_moved, item_key, trace_back,
};
pub(crate) use key::{Key, key_of, type_bounds, write_key};
pub(crate) use merge::merge;
pub(crate) use number::Number;
pub(crate) use order::{compare, compare_with, rank};
pub use path::Step;
pub(crate) use path::{Path, index_of, key_text, show_steps};
pub(crate) use raw::{Tag, Value, View, type_name};
pub(crate) use splice::Splice;
pub use text_part::TextPart;
pub(crate) use tree::Tree;
