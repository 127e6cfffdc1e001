//! A document's own writes: save, reload and delete.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::operation::Operation;

use super::delete::Delete;
use super::document::Origin;
use super::loaded::Loaded;
use super::{Action, Collection, Database, Document, Written};
use crate::revision::RevisionKind;
use crate::validate::Purpose;
use crate::value::{Edit, Step, Value, View, diff, merge, patch, same, show_steps};
use crate::{Error, Result};

/// The options of [`Document::save`].
#[derive(Debug, Default)]
pub struct Save {
    include_targets: bool,
}

impl<T> Action<'_, T, Save> {
    /// First saves the changes to the documents that [`Document::populate`] loaded, under the same operation.
    pub fn include_targets(mut self) -> Self {
        self.options.include_targets = true;
        self
    }
}

impl Document {
    /// Stores the pending changes with a revision, or does nothing if there are none.
    ///
    /// It fails with [`Error::Conflict`] if the document was saved or deleted through another
    /// handle since this one read it. After any error the changes are still pending.
    pub fn save(&mut self) -> Action<'_, (), Save> {
        let db = self.collection.db().clone();
        Action::new(&db, |db, options: Save| async move {
            let mut operation = db.operation()?;
            self.save_in(&db, &mut operation, options.include_targets)
                .await
                .map_err(|error| db.stopped(&operation, error))
        })
    }

    fn save_in<'a>(
        &'a mut self,
        db: &'a Database,
        operation: &'a mut Operation,
        include_targets: bool,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            for target in self.targets.documents_mut().filter(|_| include_targets) {
                target.save_in(db, operation, true).await?;
            }
            let collection = self.collection.on(db.clone());
            let fields = || self.with_fields(|fields| Ok(fields.to_value()));
            let written_before = operation.written;
            let saved = match &self.origin {
                Origin::Past(_) => {
                    return Err(Error::Usage(
                        "an earlier version cannot be saved; use `revert`".into(),
                    ));
                }
                Origin::Deleted(_) => return Err(collection.not_found(self.id())),
                Origin::Unsaved => collection
                    .create_batch(operation, &[fields()?])
                    .await
                    .map_err(|(_, error)| error)?
                    .pop(),
                _ if !self.is_edited() => return Ok(()),
                Origin::Partial(part) => {
                    let mut whole = collection.reread(part).await?;
                    let merged = collection.merge_partial(&whole, part.view(), fields()?.view())?;
                    Some(collection.save_over(operation, &mut whole, merged).await?)
                }
                Origin::Whole(loaded) => {
                    let mut prior = loaded.clone();
                    let saved = collection.save_over(operation, &mut prior, fields()?).await;
                    // Catching up may have moved the head even though the save failed.
                    self.origin = Origin::Whole(prior);
                    Some(saved?)
                }
            };
            let operation = if operation.written > written_before {
                Some(operation.id)
            } else {
                self.last_operation()
            };
            saved
                .into_iter()
                .for_each(|saved| self.settle(Origin::Whole(saved), operation));
            Ok(())
        }
        .boxed()
    }

    fn settle(&mut self, origin: Origin, operation: Option<crate::OperationId>) {
        let mut fresh = Document::new(&self.collection, origin, None);
        fresh.targets = std::mem::take(&mut self.targets);
        *self = operation.into_iter().fold(fresh, Document::written_in);
    }

    /// Reads the document again, whole, and drops the pending changes.
    pub async fn reload(&mut self) -> Result<()> {
        let id = self
            .loaded()
            .map_or_else(|| self.id().clone(), |loaded| loaded.stored.id().to_bson());
        *self = self.collection.get(id).await?;
        Ok(())
    }

    /// Deletes the document, and applies the delete rules of those that refer to it. It fails with
    /// [`Error::Conflict`] if the document has changed since this handle read it.
    pub fn delete(&mut self) -> Action<'_, Written, Delete> {
        let collection = self.collection.clone();
        collection.act(|collection, Delete| async move {
            let loaded = match &self.origin {
                Origin::Whole(loaded) => loaded.clone(),
                Origin::Partial(part) => collection.reread(part).await?,
                Origin::Past(_) => {
                    return Err(Error::Usage("an earlier version cannot be deleted".into()));
                }
                Origin::Unsaved | Origin::Deleted(_) => return Err(collection.not_found(self.id())),
            };
            let written = collection.delete_loaded(&loaded).await?;
            self.settle(Origin::Deleted(loaded), Some(written.operation));
            Ok(written)
        })
    }
}

impl Collection {
    /// The whole document, if no revision was added since `known` was read.
    pub(super) async fn reread(&self, known: &Loaded) -> Result<Loaded> {
        let found = self
            .load_many(vec![known.stored.id().to_value()])
            .await?
            .into_values()
            .next();
        found
            .filter(|found| found.stored.is_live && found.stored.head == known.stored.head)
            .ok_or_else(|| self.conflict(&known.stored))
    }

    async fn save_over(
        &self,
        operation: &mut Operation,
        prior: &mut Loaded,
        mut fields: Value,
    ) -> Result<Loaded> {
        const MAX_OUTSIDE_EDITS: usize = 8;
        let mut base = prior.clone();
        for attempt in 0..MAX_OUTSIDE_EDITS {
            let Some(mut staged) = self.stage(
                Some(&base),
                fields.view(),
                Purpose::Edit,
                RevisionKind::Update,
            )?
            else {
                return Ok(base);
            };
            let committed = self.commit_one(operation, &mut staged).await;
            base = staged.prior.unwrap_or(base);
            if attempt == 0 {
                *prior = base.clone();
            }
            if let Some(saved) = committed? {
                return Ok(saved);
            }
            // With the head unmoved it was another program, whose edit stands if it is to other fields.
            let fresh = self.reread(&base).await?;
            let edits = diff(base.view(), fields.view());
            let is_clear = edits.iter().all(|edit| {
                match (
                    base.view().at_steps(outside_lists(edit)),
                    fresh.view().at_steps(outside_lists(edit)),
                ) {
                    (Some(ours), Some(theirs)) => same(ours, theirs),
                    (ours, theirs) => ours.is_none() && theirs.is_none(),
                }
            });
            fields = patch(fresh.view(), &edits)
                .filter(|_| is_clear)
                .ok_or_else(|| self.conflict(&base.stored))?;
            base = fresh;
        }
        Err(self.conflict(&base.stored))
    }

    /// Carries an edit of some fields over to the whole. A list that was not loaded whole cannot
    /// be edited, since its positions and its hidden parts are unknown.
    fn merge_partial(&self, whole: &Loaded, before: View<'_>, after: View<'_>) -> Result<Value> {
        fn replaces_list(stored: Option<View<'_>>, added: View<'_>) -> bool {
            stored.is_some_and(|stored| {
                stored.is_list() && !stored.is_empty() && added.is_list()
                    || added
                        .entries()
                        .any(|(key, inner)| replaces_list(stored.get(key), inner))
            })
        }
        for edit in diff(before, after) {
            let unit = outside_lists(&edit);
            let is_in_partial_list = unit.len() < edit.path.len()
                && whole.view().at_steps(unit) != before.at_steps(unit);
            let is_blind = edit.before.is_none()
                && unit.len() == edit.path.len()
                && edit
                    .after
                    .as_ref()
                    .is_some_and(|added| replaces_list(whole.view().at_steps(unit), added.view()));
            if is_in_partial_list || is_blind {
                return Err(Error::Usage(format!(
                    "the list at `{}` was not loaded whole; reload the document to edit it",
                    show_steps(unit)
                )));
            }
        }
        Ok(merge(whole.view(), before, after))
    }
}

/// An edit's path, up to the first list that it enters.
fn outside_lists(edit: &Edit) -> &[Step] {
    &edit.path[..edit
        .path
        .iter()
        .take_while(|step| matches!(step, Step::Key(_)))
        .count()]
}
