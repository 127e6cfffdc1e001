//! Following references backwards.

use futures_util::TryStreamExt;

use crate::runtime::context::{CollectionContext, DatabaseContext, LoadedDocument};
use crate::schema::{Kind, Model, Node, NodeId, OnDelete, TypeId};
use crate::store::Select;
use crate::validate::{Address, Reference};
use crate::value::{Builder, Path, Value, View, key_of};
use crate::{Error, Result};

/// Which references a search is for.
#[derive(Clone, Copy)]
pub(crate) struct Search {
    /// The topmost type of the collection that they lead to.
    pub family: TypeId,
    pub among: Among,
}

#[derive(Clone, Copy)]
pub(crate) enum Among {
    AllReferences,
    ThoseWithDeleteRules,
}

impl Among {
    pub fn includes(self, on_delete: OnDelete) -> bool {
        match self {
            Among::AllReferences => true,
            Among::ThoseWithDeleteRules => on_delete != OnDelete::Nothing,
        }
    }
}

impl Search {
    /// Whether `node` may hold such a reference. A DBRef without a type may lead anywhere.
    pub fn may_find(self, model: &Model, node: &Node) -> bool {
        let Kind::Reference { target, on_delete } = node.kind else {
            return false;
        };
        self.among.includes(on_delete)
            && target.is_none_or(|target| model.family_of(target) == self.family)
    }

    fn finds(self, reference: &Reference, addresses: &foldhash::HashSet<Address>) -> bool {
        self.among.includes(reference.on_delete)
            && reference
                .addresses()
                .any(|address| addresses.contains(&address))
    }
}

pub(crate) struct Referrer {
    pub collection: CollectionContext,
    pub document: LoadedDocument,
}

/// The live documents, of any type, that refer to `document`, if that is stored.
pub(crate) async fn referrers_of(
    collection: &CollectionContext,
    document: Option<&LoadedDocument>,
) -> Result<Vec<Referrer>> {
    if collection.db().as_of().is_some() {
        return Err(Error::Unsupported(
            "a view of the past cannot list referrers".into(),
        ));
    }

    let search = Search {
        family: collection.family(),
        among: Among::AllReferences,
    };
    let id = document.map(|document| document.stored.id().to_value());
    find_referrers(collection.db(), search, id.as_slice()).await
}

/// The live documents that refer to any of `ids`.
pub(crate) async fn find_referrers(
    db: &DatabaseContext,
    search: Search,
    ids: &[Value],
) -> Result<Vec<Referrer>> {
    let mut addresses = foldhash::HashSet::default();
    for id in ids {
        addresses.insert((search.family, key_of(id.view())));
    }

    let mut found = Vec::new();
    for collection in db.root_collections() {
        let Some(filter) = candidate_filter(&collection, search, ids) else {
            continue;
        };
        collection.check_moved().await?;
        let select = Select {
            filter: Some(filter),
            needs_primary: true,
            ..Select::default()
        };

        let mut batches = db.store.select(collection.target(), select).await?;
        while let Some(batch) = batches.try_next().await? {
            for stored in batch {
                let document = collection.load(stored)?;
                let model = collection.model();
                let references = model.references(collection.root(), document.view());
                if references.iter().any(|held| search.finds(held, &addresses)) {
                    let collection = collection.clone();
                    found.push(Referrer {
                        collection,
                        document,
                    });
                }
            }
        }
    }
    Ok(found)
}

/// A filter that finds at least the documents that refer to `ids`. `None` if none can.
fn candidate_filter(
    collection: &CollectionContext,
    search: Search,
    ids: &[Value],
) -> Option<Value> {
    let model = collection.model();
    let leads_to_reference = model.containing(|node| search.may_find(model, node));
    if !leads_to_reference[collection.root()] {
        return None;
    }
    let Some(paths) = searchable_paths(collection, search, &leads_to_reference) else {
        return Some(View::EMPTY_DOC.to_value());
    };

    // Python Coconut writes a DBRef's ObjectId as hex text.
    let mut spellings = ids.to_vec();
    for id in ids.iter().filter_map(|id| id.view().as_object_id()) {
        spellings.push(id.to_hex().as_str().into());
    }
    let spellings = Value::list(spellings.iter().map(Value::view));
    let is_among = Builder::doc().with("$in", spellings).finish();

    let leads_to_dbref = model.containing(|node| {
        search.may_find(model, node) && matches!(node.kind, Kind::Reference { target: None, .. })
    });
    let mut clauses = Builder::list();
    for path in paths {
        clauses.push(Value::from_entries([(path.to_string(), is_among.view())]).view());
        if leads_to_dbref[collection.root()] {
            clauses.push(Value::from_entries([(format!("{path}.$id"), is_among.view())]).view());
        }
    }
    Some(Builder::doc().with("$or", clauses).finish())
}

/// The stored paths of the references. `None` if a filter on those could miss one.
fn searchable_paths(
    collection: &CollectionContext,
    search: Search,
    leads_to_reference: &[bool],
) -> Option<Vec<Path>> {
    let model = collection.model();
    let root = collection.root();

    // A filter does not look under a name that a migration has changed, nor into a list in a list.
    if !collection.schema().def().migrations.is_empty() {
        return None;
    }
    let nests_lists = model.containing(|node| match &node.kind {
        Kind::List(items) => items
            .nodes()
            .iter()
            .any(|&item| leads_to_reference[item] && may_be_list(model, item)),
        _ => false,
    });
    if nests_lists[root] {
        return None;
    }

    let mut stored_paths = Vec::new();
    for declared in model.all_paths_to(root, |node| search.may_find(model, node))? {
        let stored = model.resolve(root, &declared).ok()?.stored;
        if !stored.is_addressable() {
            return None;
        }
        stored_paths.push(stored);
    }
    Some(stored_paths)
}

fn may_be_list(model: &Model, node: NodeId) -> bool {
    model
        .alternatives(node)
        .iter()
        .any(|&node| matches!(model.nodes[node].kind, Kind::List(_)))
}
