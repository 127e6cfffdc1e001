//! References: making them, finding them in a document, and following them either way.

use bson::Bson;
use futures_util::TryStreamExt;
use indexmap::IndexMap;

use super::document::Origin;
use super::loaded::Loaded;
use super::{Collection, Database, Document};
use crate::codec::DbRef;
use crate::schema::{CLASS_KEY, Kind, Model, Node, NodeId, OnDelete, TypeId};
use crate::store::Select;
use crate::validate::parse_path;
use crate::value::{Builder, Key, Path, Step, Tree, Value, View, key_of};
use crate::{Error, Result};

/// A reference to a saved document. Given as a field's value it becomes a bare id or a DBRef, as
/// that field's schema asks, and is refused if it is to the wrong type.
#[derive(Debug, Clone, PartialEq)]
pub struct Link(DbRef);

impl From<Link> for Bson {
    fn from(link: Link) -> Bson {
        link.0.into()
    }
}

/// A document, by the topmost type of its collection and the key of its id.
pub(super) type Address = (TypeId, Key);

/// The documents that were loaded for another's references.
#[derive(Clone, Default)]
pub(super) struct Targets(Option<Box<IndexMap<Address, Document>>>);

impl Targets {
    pub fn documents_mut(&mut self) -> impl Iterator<Item = &mut Document> {
        self.0.iter_mut().flat_map(|targets| targets.values_mut())
    }
}

/// One reference in a document.
pub(super) struct Reference {
    pub steps: Vec<Step>,
    /// `None` for a DBRef to a collection that no type has.
    pub target: Option<TypeId>,
    pub id: Value,
    pub on_delete: OnDelete,
}

impl Reference {
    /// Python Coconut writes a DBRef's ObjectId as hex text, so that is tried too.
    pub fn ids(&self) -> impl Iterator<Item = Value> + use<> {
        let as_object_id = self
            .id
            .view()
            .as_str()
            .and_then(|text| bson::oid::ObjectId::parse_str(text).ok());
        [self.id.clone()]
            .into_iter()
            .chain(as_object_id.map(Value::from))
    }

    pub fn addresses(&self) -> impl Iterator<Item = Address> + use<> {
        let target = self.target;
        self.ids()
            .filter_map(move |id| Some((target?, key_of(id.view()))))
    }

    /// Whether `path` names this reference or something around it. It may skip list indexes.
    fn is_under(&self, path: &Path) -> bool {
        let mut parts = path.parts().iter().peekable();
        self.steps.iter().all(|step| {
            parts.peek().is_none()
                || parts.next_if(|part| step.is_named_by(part)).is_some()
                || matches!(step, Step::Index(_))
        }) && parts.peek().is_none()
    }
}

impl Model {
    /// Visits each value that is not null with its node, under declared names.
    pub(super) fn visit(
        &self,
        id: NodeId,
        value: View<'_>,
        steps: &mut Vec<Step>,
        visit: &mut impl FnMut(&Node, View<'_>, &[Step]),
    ) {
        let node = &self.nodes[id];
        if value.is_null() || node.is_opaque && value.is_container() {
            return;
        }
        visit(node, value, steps);
        let mut enter = |step: Step, node: Option<NodeId>, child: View<'_>| {
            steps.push(step);
            node.into_iter()
                .for_each(|node| self.visit(node, child, steps, visit));
            steps.pop();
        };
        match (&node.kind, self.dict_for(id, value)) {
            (_, Some(dict)) if value.is_doc() => value.fields().for_each(|(key, child)| {
                enter(Step::Key(key.to_string()), dict.node_for(&*key), child)
            }),
            (Kind::List(items), _) if value.is_list() => value
                .items()
                .enumerate()
                .for_each(|(index, item)| enter(Step::Index(index), items.at(index), item)),
            (Kind::OneOf(nodes), _) => nodes
                .iter()
                .find(|&&node| self.accepts(node, value))
                .into_iter()
                .for_each(|&node| self.visit(node, value, steps, visit)),
            _ => {}
        }
    }

    pub(super) fn references(&self, root: NodeId, view: View<'_>) -> Vec<Reference> {
        let mut found = Vec::new();
        self.visit(root, view, &mut Vec::new(), &mut |node, value, steps| {
            let Kind::Reference { target, on_delete } = node.kind else {
                return;
            };
            let (target, id) = match (target, DbRef::parts(value)) {
                (_, Some((collection, id))) => (
                    self.owner_of(collection)
                        .filter(|_| value.get("$db").is_none()),
                    id,
                ),
                (Some(target), None) => (Some(self.family_of(target)), value),
                (None, None) => return,
            };
            found.push(Reference {
                steps: steps.to_vec(),
                target,
                id: id.to_value(),
                on_delete,
            });
        });
        found
    }
}

impl Database {
    /// The live documents that `references` point to, with one query for each target type.
    pub(super) async fn load_targets(
        &self,
        references: impl Iterator<Item = &Reference>,
    ) -> Result<foldhash::HashMap<Address, Document>> {
        let mut wanted: IndexMap<TypeId, IndexMap<Key, Value>> = IndexMap::new();
        for (target, reference) in
            references.filter_map(|reference| Some((reference.target?, reference)))
        {
            wanted
                .entry(target)
                .or_default()
                .extend(reference.ids().map(|id| (key_of(id.view()), id)));
        }
        let mut found = foldhash::HashMap::default();
        for (target, ids) in wanted {
            let collection = self.collection_of(target);
            for (key, loaded) in collection.load_many(ids.into_values().collect()).await? {
                let document = match self.scope.as_of {
                    Some(moment) => collection.document_as_of(loaded.stored, moment).await?,
                    None => loaded.stored.is_live.then(|| collection.document(loaded)),
                };
                found.extend(document.map(|document| ((target, key), document)));
            }
        }
        Ok(found)
    }

    /// The live documents that may refer to any of `ids` through a reference that is `wanted`.
    pub(super) async fn candidates_referring(
        &self,
        family: TypeId,
        ids: &[Value],
        wanted: fn(OnDelete) -> bool,
    ) -> Result<Vec<(Collection, Loaded)>> {
        let (model, mut found) = (self.schemas().model(), Vec::new());
        let addresses: foldhash::HashSet<Address> =
            ids.iter().map(|id| (family, key_of(id.view()))).collect();
        for collection in self.root_collections() {
            let Some(filter) = collection.referring_filter(family, ids, wanted) else {
                continue;
            };
            let mut batches = self
                .store
                .select(
                    collection.target(),
                    Select {
                        filter: Some(filter),
                        needs_primary: true,
                        ..Select::default()
                    },
                )
                .await?;
            while let Some(batch) = batches.try_next().await? {
                for stored in batch {
                    let loaded = Loaded::new(collection.schema(), stored.into())?;
                    let references =
                        model.references(collection.schema().def().root, loaded.view());
                    if references.iter().any(|reference| {
                        wanted(reference.on_delete)
                            && reference
                                .addresses()
                                .any(|address| addresses.contains(&address))
                    }) {
                        found.push((collection.clone(), loaded));
                    }
                }
            }
        }
        Ok(found)
    }
}

pub(super) fn refers_to(
    model: &Model,
    node: &Node,
    family: TypeId,
    wanted: fn(OnDelete) -> bool,
) -> bool {
    matches!(node.kind, Kind::Reference { target, on_delete } if wanted(on_delete) && target.is_none_or(|target| model.family_of(target) == family))
}

impl Collection {
    /// A filter that finds at least the documents that refer to `ids`. `None` if none can.
    fn referring_filter(
        &self,
        family: TypeId,
        ids: &[Value],
        wanted: fn(OnDelete) -> bool,
    ) -> Option<Value> {
        let (model, def) = (self.schema().model(), self.schema().def());
        let is_wanted = |node: &Node| refers_to(model, node, family, wanted);
        let leads_on = model.containing(is_wanted);
        if !leads_on[def.root] {
            return None;
        }
        // A filter does not look into a list in a list, nor under a name that a migration has changed.
        let is_list = |node: NodeId| {
            model
                .alternatives(node)
                .iter()
                .any(|&node| matches!(model.nodes[node].kind, Kind::List(_)))
        };
        let nests_lists = |node: &Node| matches!(&node.kind, Kind::List(items) if items.nodes().iter().any(|&item| leads_on[item] && is_list(item)));
        let is_searchable = def.migrations.is_empty() && !model.containing(nests_lists)[def.root];
        let paths = model
            .all_paths_to(def.root, is_wanted)
            .filter(|_| is_searchable);
        let stored = paths.and_then(|paths| {
            paths
                .iter()
                .map(|path| {
                    Some(model.resolve(def.root, path).ok()?.stored).filter(Path::is_addressable)
                })
                .collect::<Option<Vec<_>>>()
        });
        let Some(stored) = stored else {
            return Some(View::EMPTY_DOC.to_value());
        };
        let as_hex: Vec<Value> = ids
            .iter()
            .filter_map(|id| Some(id.view().as_object_id()?.to_hex().as_str().into()))
            .collect();
        let among = Builder::doc()
            .with(
                "$in",
                Value::list(ids.iter().chain(&as_hex).map(Value::view)),
            )
            .finish();
        let has_dbrefs = model.containing(|node| {
            is_wanted(node) && matches!(node.kind, Kind::Reference { target: None, .. })
        })[def.root];
        let keys = stored
            .iter()
            .flat_map(|path| {
                [
                    Some(path.to_string()),
                    has_dbrefs.then(|| format!("{path}.$id")),
                ]
            })
            .flatten();
        let clauses: Vec<Value> = keys
            .map(|key| Value::from_entries([(key, among.view())]))
            .collect();
        Some(
            Builder::doc()
                .with("$or", Value::list(clauses.iter().map(Value::view)))
                .finish(),
        )
    }
}

impl Document {
    /// A reference to this document, which must have been saved.
    pub fn link(&self) -> Result<Link> {
        let (schema, def) = (self.schema(), self.schema().def());
        let id = match &self.origin {
            Origin::Whole(loaded) | Origin::Partial(loaded) | Origin::Past(loaded) => {
                loaded.stored.id().to_bson()
            }
            Origin::Unsaved => {
                return Err(Error::Usage(format!(
                    "this {} must be saved before anything can link to it",
                    schema.name()
                )));
            }
            Origin::Deleted(_) => return Err(self.collection.not_found(self.id())),
        };
        let mut reference = DbRef::new(&*self.collection.target().name, id);
        reference.extra.extend(
            def.parent
                .map(|_| (CLASS_KEY.to_owned(), schema.name().into())),
        );
        Ok(Link(reference))
    }

    fn references(&self, text: &str) -> Result<Vec<Reference>> {
        let (path, model, root) = (
            parse_path(text)?,
            self.schema().model(),
            self.collection.schema().def().root,
        );
        let mut references = self.with_fields(|fields| {
            let converted = self.is_edited().then(|| {
                self.collection.schema().converted(
                    fields,
                    self.loaded().map(Loaded::view),
                    crate::validate::Purpose::Edit,
                )
            });
            Ok(model.references(root, converted.as_ref().map_or(fields, Value::view)))
        })?;
        references.retain(|reference| reference.is_under(&path));
        if references.is_empty() && !path.is_root() {
            let (place, leads_on) = (
                model.resolve(root, &path).map_err(Error::Usage)?,
                model.containing(|node| matches!(node.kind, Kind::Reference { .. })),
            );
            if !place.nodes.iter().any(|&node| leads_on[node]) {
                return Err(Error::Usage(format!(
                    "`{text}` of {} is not a reference",
                    self.schema().name()
                )));
            }
        }
        Ok(references)
    }

    /// The document that `path` refers to. `None` if the field is absent or null, or if its target
    /// is deleted. From an earlier version or a view of the past, it is the target as it was then.
    pub async fn follow(&self, path: &str) -> Result<Option<Document>> {
        match <[Option<Document>; 1]>::try_from(self.follow_all(path).await?) {
            Ok([only]) => Ok(only),
            Err(none) if none.is_empty() => Ok(None),
            Err(_) => Err(Error::Usage(format!(
                "`{path}` holds several references; use `follow_all`"
            ))),
        }
    }

    /// The target of each reference at or under `path`, in order and with repeats. The path may
    /// run through lists without naming an index.
    pub async fn follow_all(&self, path: &str) -> Result<Vec<Option<Document>>> {
        let references = self.references(path)?;
        let found = self.collection.db().load_targets(references.iter()).await?;
        Ok(references
            .iter()
            .map(|reference| {
                reference
                    .addresses()
                    .find_map(|address| found.get(&address).cloned())
            })
            .collect())
    }

    /// Loads the targets of the references at or under `path`, and keeps them with this document.
    pub async fn populate(&mut self, path: &str) -> Result<()> {
        Self::populate_all(std::slice::from_mut(self), path).await
    }

    /// The same for many documents, with one query for each target type.
    pub async fn populate_all(documents: &mut [Document], path: &str) -> Result<()> {
        let Some(db) = documents.first().map(|first| first.collection.db().clone()) else {
            return Ok(());
        };
        let references: Vec<Vec<Reference>> = documents
            .iter()
            .map(|document| document.references(path))
            .collect::<Result<_>>()?;
        let found = db
            .load_targets(references.iter().flatten().collect::<Vec<_>>().into_iter())
            .await?;
        for (document, references) in documents.iter_mut().zip(references) {
            let targets = references
                .iter()
                .flat_map(Reference::addresses)
                .filter_map(|address| found.get_key_value(&address));
            document
                .targets
                .0
                .get_or_insert_default()
                .extend(targets.map(|(address, target)| (address.clone(), target.clone())));
        }
        Ok(())
    }

    fn target_of(&self, reference: &Reference) -> Option<&Document> {
        reference
            .addresses()
            .find_map(|address| self.targets.0.as_ref()?.get(&address))
    }

    /// The populated target of each reference at or under `path`, in order and with repeats.
    /// `None` stands for one that is deleted or was not populated.
    pub fn targets(&self, path: &str) -> Result<Vec<Option<&Document>>> {
        Ok(self
            .references(path)?
            .iter()
            .map(|reference| self.target_of(reference))
            .collect())
    }

    /// The populated target of the first reference at `path`, to edit and then save
    /// [with its owner](super::Action::include_targets).
    pub fn target_mut(&mut self, path: &str) -> Result<Option<&mut Document>> {
        let references = self.references(path)?;
        let Some(targets) = self.targets.0.as_mut() else {
            return Ok(None);
        };
        let address = references.first().and_then(|first| {
            first
                .addresses()
                .find(|address| targets.contains_key(address))
        });
        Ok(address.and_then(|address| targets.get_mut(&address)))
    }

    /// The fields, with each populated target in place of its reference.
    pub fn to_populated(&self) -> Result<bson::Document> {
        let mut tree = self.with_fields(|fields| Ok(Tree::from(fields)))?;
        for reference in self.references("")? {
            if let (Some(target), Some(slot)) = (
                self.target_of(&reference),
                tree.at_mut(Path::from_steps(&reference.steps).parts()),
            ) {
                *slot = target.with_fields(|fields| Ok(fields.into()))?;
            }
        }
        Ok(tree.into_value().view().to_document())
    }

    /// The live documents, of any type, that refer to this one.
    pub async fn referrers(&self) -> Result<Vec<Document>> {
        let db = self.collection.db();
        if db.scope.as_of.is_some() {
            return Err(Error::Unsupported(
                "a view of the past cannot list referrers".into(),
            ));
        }
        let ids: Vec<Value> = self
            .loaded()
            .map(|loaded| loaded.stored.id().to_value())
            .into_iter()
            .collect();
        let found = db
            .candidates_referring(
                self.schema().model().family_of(self.schema().id),
                &ids,
                |_| true,
            )
            .await?;
        Ok(found
            .into_iter()
            .map(|(collection, loaded)| collection.document(loaded))
            .collect())
    }
}
