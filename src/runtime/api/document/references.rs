//! A document's references: making them, and following them either way.

use bson::Bson;
use indexmap::IndexMap;

use super::Document;
use crate::codec::DbRef;
use crate::runtime::context::Origin;
use crate::runtime::read::referrers::referrers_of;
use crate::runtime::read::targets::{WantedTargets, load_targets};
use crate::validate::{Address, Reference};
use crate::value::{Path, Tree};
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

/// The documents that were loaded for another's references. Most documents have none.
#[derive(Clone, Default)]
pub(super) struct Targets(Option<Box<IndexMap<Address, Document>>>);

impl Targets {
    pub fn documents_mut(&mut self) -> impl Iterator<Item = &mut Document> {
        self.0.iter_mut().flat_map(|targets| targets.values_mut())
    }

    fn insert(&mut self, address: Address, target: Document) {
        self.0.get_or_insert_default().insert(address, target);
    }

    fn of(&self, reference: &Reference) -> Option<&Document> {
        let targets = self.0.as_ref()?;
        reference.addresses().find_map(|at| targets.get(&at))
    }

    fn of_mut(&mut self, reference: &Reference) -> Option<&mut Document> {
        let targets = self.0.as_mut()?;
        let address = reference.addresses().find(|at| targets.contains_key(at))?;
        targets.get_mut(&address)
    }
}

impl Document {
    /// A reference to this document, which must have been saved.
    pub fn link(&self) -> Result<Link> {
        self.copy.to_dbref().map(Link)
    }

    /// The document that `path` refers to. `None` if the field is absent or null, or if its target
    /// is deleted. From an earlier version or a view of the past, it is the target as it was then.
    pub async fn follow(&self, path: &str) -> Result<Option<Document>> {
        let mut targets = self.follow_all(path).await?;
        if targets.len() > 1 {
            return Err(Error::Usage(format!(
                "`{path}` holds several references; use `follow_all`"
            )));
        }
        Ok(targets.pop().flatten())
    }

    /// The target of each reference at or under `path`, in order and with repeats. The path may
    /// run through lists without naming an index.
    pub async fn follow_all(&self, path: &str) -> Result<Vec<Option<Document>>> {
        let references = self.copy.references(path)?;
        let wanted = WantedTargets::of(&references);
        let found = load_targets(self.copy.collection.db(), wanted).await?;

        let mut targets = Vec::with_capacity(references.len());
        for reference in references {
            let target = reference.addresses().find_map(|at| found.get(&at));
            targets.push(target.cloned().map(Document::found));
        }
        Ok(targets)
    }

    /// Loads the targets of the references at or under `path`, and keeps them with this document.
    pub async fn populate(&mut self, path: &str) -> Result<()> {
        Self::populate_all(std::slice::from_mut(self), path).await
    }

    /// The same for many documents, with one query for each target type.
    pub async fn populate_all(documents: &mut [Document], path: &str) -> Result<()> {
        let Some(first) = documents.first() else {
            return Ok(());
        };
        let mut references = Vec::with_capacity(documents.len());
        for document in &*documents {
            references.push(document.copy.references(path)?);
        }
        let wanted = WantedTargets::of(references.iter().flatten());
        let found = load_targets(first.copy.collection.db(), wanted).await?;

        for (document, references) in documents.iter_mut().zip(references) {
            for address in references.iter().flat_map(Reference::addresses) {
                if let Some(target) = found.get(&address) {
                    let target = Document::found(target.clone());
                    document.targets.insert(address, target);
                }
            }
        }
        Ok(())
    }

    /// The populated target of each reference at or under `path`, in order and with repeats.
    /// `None` stands for one that is deleted or was not populated.
    pub fn targets(&self, path: &str) -> Result<Vec<Option<&Document>>> {
        let references = self.copy.references(path)?;
        Ok(references
            .iter()
            .map(|each| self.targets.of(each))
            .collect())
    }

    /// The populated target of the first reference at `path`, to edit and then save
    /// [with its owner](crate::Action::include_targets).
    pub fn target_mut(&mut self, path: &str) -> Result<Option<&mut Document>> {
        let references = self.copy.references(path)?;
        Ok(references
            .first()
            .and_then(|first| self.targets.of_mut(first)))
    }

    /// The fields, with each populated target in place of its reference.
    pub fn to_populated(&self) -> Result<bson::Document> {
        let mut tree = Tree::from(self.copy.fields()?);
        for reference in self.copy.references("")? {
            if let Some(target) = self.targets.of(&reference)
                && let Some(slot) = tree.at_mut(Path::from_steps(&reference.steps).parts())
            {
                *slot = target.copy.fields()?.into();
            }
        }
        Ok(tree.into_value().view().to_document())
    }

    /// The live documents, of any type, that refer to this one.
    pub async fn referrers(&self) -> Result<Vec<Document>> {
        let referrers = referrers_of(&self.copy.collection, self.copy.loaded()).await?;
        Ok(referrers
            .into_iter()
            .map(|each| Document::of(each.collection, Origin::Whole(each.document)))
            .collect())
    }
}
