//! Deleting, and the rules for the documents that refer to what is deleted.

use bson::Bson;
use indexmap::IndexMap;

use super::commit::BATCH;
use super::link::{Address, Reference, refers_to};
use super::loaded::Loaded;
use super::operation::Operation;
use super::stage::Staged;
use super::transaction::Retries;
use super::{Action, Collection, Database, Query, Written};
use crate::codec::json;
use crate::revision::RevisionKind;
use crate::schema::OnDelete;
use crate::store::{Select, gather};
use crate::validate::Purpose;
use crate::value::{Path, Step, Tree, Value, key_of, show_steps};
use crate::{Error, Result};

type Found = IndexMap<Address, (Collection, Loaded)>;

fn has_rule(on_delete: OnDelete) -> bool {
    on_delete != OnDelete::Nothing
}

/// The options of [`Collection::delete`] and the other calls that delete. There are none of its own yet.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Delete;

impl Collection {
    /// Deletes a document, and applies the delete rules of those that refer to it.
    pub fn delete(&self, id: impl Into<Bson>) -> Action<'static, Written, Delete> {
        let id = id.into();
        self.act(|collection, Delete| async move {
            let id = &id;
            collection
                .delete_found(|collection| async move { Ok(vec![collection.load_live(id).await?]) })
                .await
        })
    }

    /// Deletes every match. See [`delete`](Self::delete).
    pub fn delete_many(&self, filter: bson::Document) -> Action<'static, Written, Delete> {
        self.find(filter).delete()
    }

    pub(super) async fn delete_loaded(&self, loaded: &Loaded) -> Result<Written> {
        let mut unread = (!self.has_delete_rules()).then(|| loaded.clone());
        self.delete_found(|collection| {
            let unread = unread.take();
            async move {
                Ok(vec![if let Some(loaded) = unread {
                    loaded
                } else {
                    collection.reread(loaded).await?
                }])
            }
        })
        .await
    }

    pub(super) fn has_delete_rules(&self) -> bool {
        let model = self.schema().model();
        let is_home = *self.target().name == self.schema().def().collection;
        is_home
            && model
                .nodes
                .iter()
                .any(|node| refers_to(model, node, model.family_of(self.schema().id), has_rule))
    }

    /// Deletes what `find` gives, asking it again whenever a rival gets in between.
    async fn delete_found<F: Future<Output = Result<Vec<Loaded>>>>(
        &self,
        find: impl FnMut(Collection) -> F,
    ) -> Result<Written> {
        let find = &tokio::sync::Mutex::new(find);
        let work = |db: Database| async move {
            let (collection, mut operation) = (self.on(db.clone()), db.operation()?);
            let (mut retries, mut chosen) = (Retries::new(), foldhash::HashSet::default());
            loop {
                let attempt = async {
                    let finding = find.lock().await(collection.clone());
                    let mut doomed = finding.await?;
                    if operation.written == 0 {
                        chosen = doomed
                            .iter()
                            .map(|loaded| key_of(loaded.stored.id()))
                            .collect();
                    } else {
                        // With some gone, a query with a limit would reach further than it was meant to.
                        doomed.retain(|loaded| chosen.contains(&key_of(loaded.stored.id())));
                    }
                    db.apply_changes(
                        &mut operation,
                        collection
                            .plan_deletion(doomed, RevisionKind::Delete)
                            .await?,
                    )
                    .await
                };
                match attempt.await {
                    Ok(None) => return Ok(operation.report(chosen.len() as u64)),
                    Ok(Some(conflict)) => retries
                        .after(conflict)
                        .await
                        .map_err(|error| db.stopped(&operation, error))?,
                    Err(error) => return Err(db.stopped(&operation, error)),
                }
            }
        };
        if self.has_delete_rules() {
            self.db().atomically(work).await
        } else {
            work(self.db().clone()).await
        }
    }

    /// Every change that deleting `roots` takes, validated. Referrers come before what they refer
    /// to, so that an interrupted deletion leaves no reference dangling.
    pub(super) async fn plan_deletion(
        &self,
        roots: Vec<Loaded>,
        kind: RevisionKind,
    ) -> Result<Vec<(Collection, Staged)>> {
        let model = self.schema().model();
        let address = |collection: &Collection, loaded: &Loaded| {
            (
                model.family_of(collection.schema().id),
                key_of(loaded.stored.id()),
            )
        };
        let mut doomed: Found = roots
            .into_iter()
            .map(|loaded| (address(self, &loaded), (self.clone(), loaded)))
            .collect();
        let (mut referring, mut searched) = (
            Found::new(),
            if self.has_delete_rules() {
                0
            } else {
                doomed.len()
            },
        );
        while let Some(((family, _), _)) = doomed.get_index(searched) {
            let family = *family;
            let run = doomed[searched..]
                .iter()
                .take(BATCH)
                .take_while(|((other, _), _)| *other == family);
            let ids: Vec<Value> = run
                .map(|(_, (_, loaded))| loaded.stored.id().to_value())
                .collect();
            searched += ids.len();
            for (collection, loaded) in self
                .db()
                .candidates_referring(family, &ids, has_rule)
                .await?
            {
                let references = model.references(collection.schema().def().root, loaded.view());
                let cascades = references.iter().any(|reference| {
                    reference.on_delete == OnDelete::Cascade
                        && reference
                            .addresses()
                            .any(|target| doomed.contains_key(&target))
                });
                if cascades {
                    &mut doomed
                } else {
                    &mut referring
                }
                .entry(address(&collection, &loaded))
                .or_insert((collection, loaded));
            }
        }
        let mut changes = Vec::new();
        for (_, (collection, loaded)) in referring
            .iter()
            .filter(|(address, _)| !doomed.contains_key(*address))
        {
            let fields = collection.without_references(loaded, &doomed)?;
            changes.extend(
                collection
                    .stage(
                        Some(loaded),
                        fields.view(),
                        Purpose::Edit,
                        RevisionKind::Update,
                    )?
                    .map(|staged| (collection.clone(), staged)),
            );
        }
        for (collection, loaded) in doomed.values().rev() {
            changes.push((collection.clone(), collection.stage_delete(loaded, kind)?));
        }
        Ok(changes)
    }

    fn without_references(&self, loaded: &Loaded, doomed: &Found) -> Result<Value> {
        let mut tree = Tree::from(loaded.view());
        let mut pulled: Vec<Vec<Step>> = Vec::new();
        for reference in self
            .schema()
            .model()
            .references(self.schema().def().root, loaded.view())
        {
            let Some((target, _)) = reference
                .addresses()
                .find_map(|address| doomed.get(&address))
            else {
                continue;
            };
            match (
                reference.on_delete,
                reference
                    .steps
                    .iter()
                    .rposition(|step| matches!(step, Step::Index(_))),
            ) {
                (OnDelete::Nothing | OnDelete::Cascade, _) => {}
                (OnDelete::Deny, _) => {
                    let (ours, theirs) = (
                        json::show(loaded.stored.id()),
                        json::show(reference.id.view()),
                    );
                    let (name, path) = (
                        self.schema().class_of(loaded.view()),
                        show_steps(&reference.steps),
                    );
                    return Err(Error::Refused(format!(
                        "cannot delete {} {theirs}: {} {ours} refers to it at `{path}`",
                        target.schema().name(),
                        name.name()
                    )));
                }
                (OnDelete::Pull, Some(item)) => pulled.push(reference.steps[..=item].to_vec()),
                (OnDelete::Pull | OnDelete::Nullify, _) => tree
                    .set(Path::from_steps(&reference.steps).parts(), Value::null())
                    .map_err(Error::Refused)?,
            }
        }
        // From the back, and inner items first, so that no removal shifts another.
        let position = |steps: &Vec<Step>| {
            steps
                .iter()
                .map(|step| {
                    (
                        if let Step::Index(index) = step {
                            *index
                        } else {
                            0
                        },
                        step.to_part(),
                    )
                })
                .collect::<Vec<_>>()
        };
        pulled.sort_by_cached_key(position);
        pulled.dedup();
        pulled
            .iter()
            .rev()
            .for_each(|item| drop(tree.remove(Path::from_steps(item).parts())));
        Ok(tree.into_value())
    }
}

impl Database {
    /// Commits in order. Stops after a batch in which a document had changed, and returns that conflict.
    pub(super) async fn apply_changes(
        &self,
        operation: &mut Operation,
        changes: Vec<(Collection, Staged)>,
    ) -> Result<Option<Error>> {
        let mut changes = changes.into_iter().peekable();
        while let Some((collection, first)) = changes.next() {
            let is_deletion = first.body.is_none();
            // Without a transaction the rest of a batch is stored even if one change conflicts, so
            // a document waits for the batch after those that refer to it.
            let keeps_order =
                is_deletion && self.open_transaction().is_none() && collection.has_delete_rules();
            let (model, root) = (collection.schema().model(), collection.schema().def().root);
            let family = model.family_of(collection.schema().id);
            let mut referred = foldhash::HashSet::default();
            let mut first = Some(first);
            let mut run = std::iter::from_fn(|| {
                let joins = |(other, change): &(Collection, Staged)| {
                    other.target().name == collection.target().name
                        && change.body.is_none() == is_deletion
                        && !(keeps_order && referred.contains(&(family, key_of(change.id.view()))))
                };
                let change = first.take().or_else(|| Some(changes.next_if(joins)?.1))?;
                if keeps_order && let Some(prior) = &change.prior {
                    let references = model.references(root, prior.view());
                    let ruled = references
                        .iter()
                        .filter(|reference| has_rule(reference.on_delete));
                    referred.extend(ruled.flat_map(Reference::addresses));
                }
                Some(change)
            });
            let mut batch = super::batch::take_batch(&mut run, |change| {
                change
                    .prior
                    .as_ref()
                    .map_or(0, |prior| prior.stored.fields.bytes.len())
            });
            let outcomes = collection
                .commit(operation, &mut batch)
                .await?
                .into_iter()
                .collect::<Result<Vec<_>>>()?;
            if let Some(prior) = batch
                .iter()
                .zip(outcomes)
                .find(|(_, outcome)| outcome.is_none())
                .and_then(|(change, _)| change.prior.as_ref())
            {
                return Ok(Some(collection.conflict(&prior.stored)));
            }
        }
        Ok(None)
    }
}

impl Query {
    /// Deletes the matches. Without delete rules they stream; with rules, all that will change is
    /// found and checked first, and written in a transaction where the store has them.
    pub fn delete(self) -> Action<'static, Written, Delete> {
        self.collection
            .clone()
            .act(|collection, Delete| async move {
                let select = &Select {
                    needs_primary: true,
                    ..self.select()?
                };
                if collection.has_delete_rules() {
                    let find = |collection: Collection| async move {
                        let matches = gather(
                            collection
                                .db()
                                .store
                                .select(collection.target(), select.clone())
                                .await?,
                        )
                        .await?;
                        matches
                            .into_iter()
                            .map(|stored| Loaded::new(collection.schema(), stored.into()))
                            .collect()
                    };
                    return collection.delete_found(find).await;
                }
                let mut operation = collection.db().operation()?;
                let matched = collection
                    .rewrite_matches(&mut operation, select.clone(), |loaded| {
                        collection
                            .stage_delete(loaded, RevisionKind::Delete)
                            .map(Some)
                    })
                    .await;
                matched
                    .map(|matched| operation.report(matched))
                    .map_err(|error| collection.db().stopped(&operation, error))
            })
    }
}
