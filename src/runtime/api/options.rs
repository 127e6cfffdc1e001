//! The types that tell one kind of [`Action`] from another, and so which options it takes.

use bson::Bson;

use super::Action;
use crate::runtime::context::{Listener, Notice};
use crate::runtime::edit::condition::VersionCondition;
pub use crate::runtime::edit::import::options::Import;
use crate::runtime::edit::import::options::{Key, Mode, Progress, Reject};
pub use crate::runtime::edit::revert::Revert;
use crate::runtime::edit::single::FirstMatch;
pub use crate::runtime::edit::undo::Undo;
pub use crate::runtime::edit::update::Update;
pub use crate::runtime::upkeep::indexes::ApplyIndexes;
pub use crate::runtime::upkeep::migrate::Migrate;
pub use crate::runtime::upkeep::prune::Prune;
pub use crate::runtime::upkeep::redact_withheld::RedactWithheld;
pub use crate::runtime::upkeep::verify::Verify;

/// The options of [`Collection::adopt`](crate::Collection::adopt).
/// There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Adopt;

/// The options of [`Collection::create`](crate::Collection::create) and [`Collection::create_many`](crate::Collection::create_many).
/// There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Create;

/// The options of [`Collection::delete`](crate::Collection::delete) and the other calls that delete.
#[derive(Debug, Default)]
pub struct Delete {
    pub(super) condition: VersionCondition,
}

/// The options of [`Collection::modify`](crate::Collection::modify).
#[derive(Debug, Default)]
pub struct Modify {
    pub(super) condition: VersionCondition,
}

/// The options of [`Collection::purge`](crate::Collection::purge).
/// There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Purge;

/// The options of [`Collection::redact`](crate::Collection::redact).
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Redact {
    pub(super) listener: Listener,
}

/// The options of [`Collection::restore`](crate::Collection::restore).
#[derive(Debug, Default)]
pub struct Restore {
    pub(super) condition: VersionCondition,
    pub(super) listener: Listener,
}

/// The options of [`Database::transaction`](crate::Database::transaction).
/// There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Transaction;

/// The options of [`Document::save`](crate::Document::save).
#[derive(Debug, Default)]
pub struct Save {
    pub(super) include_targets: bool,
}

/// Gives `if_version` to the actions whose options have a `condition`.
macro_rules! take_a_version {
    ($($options:ty),*) => {$(
        impl<T> Action<'_, T, $options> {
            /// Writes only if the document is at `version`, and otherwise fails with
            /// [`Error::Conflict`](crate::Error::Conflict). A deletion has a version of its own.
            pub fn if_version(mut self, version: u64) -> Self {
                self.options.condition = VersionCondition::exactly(version);
                self
            }
        }
    )*};
}

take_a_version!(Delete, Modify, Restore, Revert, Update);

impl<T> Action<'_, T, Save> {
    /// First saves the changes to the documents that [`Document::populate`](crate::Document::populate)
    /// loaded, under the same operation.
    pub fn include_targets(mut self) -> Self {
        self.options.include_targets = true;
        self
    }
}

impl<T> Action<'_, T, Update> {
    /// Creates a document from the filter and the update if nothing matches.
    pub fn upsert(mut self) -> Self {
        self.options.upserts = true;
        self
    }

    /// The conditions for the `$[name]` parts of the update's paths.
    pub fn array_filters(mut self, filters: impl IntoIterator<Item = bson::Document>) -> Self {
        self.options.array_filters = filters.into_iter().collect();
        self
    }

    /// Does not check paths against the schema. The changed documents are validated all the same.
    pub fn raw(mut self) -> Self {
        self.options.is_raw = true;
        self
    }
}

impl<T> Action<'_, T, Restore> {
    /// Is told of each reference that now dangles, and each value that history does not hold.
    /// Without this, notices go to `tracing` as warnings.
    pub fn on_notice(mut self, hear: impl FnMut(&Notice) + Send + 'static) -> Self {
        self.options.listener = Listener::new(hear);
        self
    }
}

impl<T> Action<'_, T, Undo> {
    /// Gives the counts, the notices or the refusal that the undo would, and writes nothing.
    pub fn dry_run(mut self) -> Self {
        self.options.is_dry_run = true;
        self
    }

    /// Is told of each reference that now dangles, and each value that history does not hold.
    /// Without this, notices go to `tracing` as warnings.
    pub fn on_notice(mut self, hear: impl FnMut(&Notice) + Send + 'static) -> Self {
        self.options.listener = Listener::new(hear);
        self
    }
}

impl<T> Action<'_, T, Redact> {
    /// Is told if the last key of the path is data, which stays.
    /// Without this, notices go to `tracing` as warnings.
    pub fn on_notice(mut self, hear: impl FnMut(&Notice) + Send + 'static) -> Self {
        self.options.listener = Listener::new(hear);
        self
    }
}

impl<T> Action<'_, T, RedactWithheld> {
    /// Erases only from this document's history.
    pub fn id(mut self, id: impl Into<Bson>) -> Self {
        self.options.id = Some(id.into());
        self
    }
}

/// The options of [`Collection::bulk_write`](crate::Collection::bulk_write).
/// There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct BulkWrites;

/// The options of [`Collection::find_one_and_update`](crate::Collection::find_one_and_update) and
/// [`Collection::find_one_and_replace`](crate::Collection::find_one_and_replace).
#[derive(Debug, Default)]
pub struct FindOneAndWrite {
    pub(super) first: FirstMatch,
    pub(super) returns_after: bool,
}

/// The options of [`Collection::find_one_and_delete`](crate::Collection::find_one_and_delete).
#[derive(Debug, Default)]
pub struct FindOneAndDelete {
    pub(super) first: FirstMatch,
}

/// The options of [`Collection::replace_one`](crate::Collection::replace_one) and
/// [`Collection::upsert_one`](crate::Collection::upsert_one).
#[derive(Debug, Default)]
pub struct WriteOne {
    pub(super) first: FirstMatch,
}

macro_rules! choose_a_first_match {
    ($($options:ty),*) => {$(
        impl<T> Action<'_, T, $options> {
            /// Says which match is the first, as in `{"priority": -1}`.
            pub fn sort(mut self, order: bson::Document) -> Self {
                self.options.first.sort = order;
                self
            }

            /// Writes only if the match is at `version`, and otherwise fails with
            /// [`Error::Conflict`](crate::Error::Conflict).
            pub fn if_version(mut self, version: u64) -> Self {
                self.options.first.update.condition = VersionCondition::exactly(version);
                self
            }
        }
    )*};
}

choose_a_first_match!(FindOneAndWrite, FindOneAndDelete, WriteOne);

macro_rules! change_a_first_match {
    ($($options:ty),*) => {$(
        impl<T> Action<'_, T, $options> {
            /// Creates a document if nothing matches. A replacement takes only its id from the filter.
            pub fn upsert(mut self) -> Self {
                self.options.first.update.upserts = true;
                self
            }

            /// The conditions for the `$[name]` parts of an update's paths.
            pub fn array_filters(mut self, filters: impl IntoIterator<Item = bson::Document>) -> Self {
                self.options.first.update.array_filters = filters.into_iter().collect();
                self
            }
        }
    )*};
}

change_a_first_match!(FindOneAndWrite, WriteOne);

impl<T> Action<'_, T, FindOneAndWrite> {
    /// Gives the document as the write left it, and not as it was before.
    pub fn return_after(mut self) -> Self {
        self.options.returns_after = true;
        self
    }
}

impl<T> Action<'_, T, Revert> {
    /// Is told of each reference that now dangles, and each value that history does not hold.
    /// Without this, notices go to `tracing` as warnings.
    pub fn on_notice(mut self, hear: impl FnMut(&Notice) + Send + 'static) -> Self {
        self.options.listener = Listener::new(hear);
        self
    }

    /// Puts back only the value at this dot path.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.options.path = Some(path.into());
        self
    }
}

impl<T> Action<'_, T, Import> {
    /// Matches records with documents by this dot path, not by id. Unless it is the name of a
    /// field, `"shop,sku"` is short for [`keys`](Self::keys).
    pub fn key(mut self, path: impl Into<String>) -> Self {
        self.options.key = Some(Key::Text(path.into()));
        self
    }

    /// Matches records with documents by the values at all of these dot paths together.
    pub fn keys(mut self, paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.key = Some(Key::Paths(paths.into_iter().map(Into::into).collect()));
        self
    }

    /// Changes only the fields that a record has, in dicts at any depth, and keeps the others.
    ///
    /// ```
    /// use coconut::codec::{ReadOptions, Reader};
    /// # use coconut::{Database, Schemas, bson::doc};
    /// # coconut::Blocking::new()?.run(async {
    /// # let db = Database::open(":memory:", Schemas::from_yaml("Person: {name: str, age: int, city: str}")?).await?;
    /// let people = db.collection("Person")?;
    /// let ann = people.create(doc! { "name": "Ann", "age": 29, "city": "Oslo" }).await?;
    ///
    /// let ages = Reader::new(&b"name,age\nAnn,30\n"[..], ReadOptions::new())?;
    /// people.import(ages).key("name").merge().await?;
    /// assert_eq!(people.get(ann.id()).await?.get::<String>("city")?, "Oslo");
    /// # Ok::<(), coconut::Error>(()) })?;
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn merge(mut self) -> Self {
        self.options.mode = Mode::Merge;
        self
    }

    /// Deletes the documents that the input lacks, unless that is more than half of them.
    pub fn sync(mut self) -> Self {
        self.options.syncs = true;
        self
    }

    /// Lets [`sync`](Self::sync) delete any number.
    pub fn allow_mass_delete(mut self) -> Self {
        self.options.allows_mass_delete = true;
        self
    }

    /// Reports what would happen, and writes nothing.
    pub fn dry_run(mut self) -> Self {
        self.options.is_dry_run = true;
        self
    }

    /// Loads the good records even if there are bad ones.
    pub fn skip_invalid(mut self) -> Self {
        self.options.rejects.are_skipped = true;
        self
    }

    /// Is told of every bad record, whether or not they are skipped.
    pub fn on_reject(mut self, notice: impl FnMut(&Reject) + Send + 'static) -> Self {
        self.options.rejects.notice = Some(Box::new(notice));
        self
    }

    /// Is told at the end of each dot path that documents lost because their records lack it, and
    /// how many did. A dry run tells what they would lose.
    pub fn on_removal(mut self, notice: impl FnMut(&str, u64) + Send + 'static) -> Self {
        self.options.on_removal = Some(Box::new(notice));
        self
    }

    /// Is told how far it is with holding the records against what is stored, before any write.
    pub fn on_rehearsal(mut self, notice: impl FnMut(Progress) + Send + 'static) -> Self {
        self.options.on_rehearsal = Some(Box::new(notice));
        self
    }

    /// Is told, while writing, how far it is.
    pub fn on_progress(mut self, notice: impl FnMut(Progress) + Send + 'static) -> Self {
        self.options.on_progress = Some(Box::new(notice));
        self
    }
}

impl<T> Action<'_, T, Prune> {
    /// Counts what would go, and removes nothing.
    pub fn dry_run(mut self) -> Self {
        self.options.is_dry_run = true;
        self
    }

    /// Keeps all that is needed to read `moment` and later.
    pub fn before(mut self, moment: impl Into<bson::DateTime>) -> Self {
        self.options.before = Some(moment.into().timestamp_millis());
        self
    }

    /// Keeps at least the newest `count` revisions of each document.
    pub fn keep(mut self, count: u64) -> Self {
        self.options.keep = Some(count.max(1));
        self
    }

    /// Prunes only this document.
    pub fn id(mut self, id: impl Into<Bson>) -> Self {
        self.options.id = Some(id.into());
        self
    }
}

impl<T> Action<'_, T, Migrate> {
    /// Reports what would happen, and writes nothing.
    pub fn dry_run(mut self) -> Self {
        self.options.is_dry_run = true;
        self
    }
}

impl<T> Action<'_, T, ApplyIndexes> {
    /// Also drops the indexes that the schema does not declare.
    pub fn drop_undeclared(mut self) -> Self {
        self.options.drops_undeclared = true;
        self
    }
}

impl<T> Action<'_, T, Verify> {
    /// Records other programs' edits, creations and deletions as revisions, and finishes
    /// redactions that were interrupted.
    pub fn repair(mut self) -> Self {
        self.options.repairs = true;
        self
    }
}
