//! The fields that replacing takes from documents, because their records lack them.

use indexmap::IndexMap;

use super::spool::Item;
use crate::runtime::context::{CollectionContext, LoadedDocument};
use crate::runtime::write::stage::StagedChange;
use crate::schema::{ANY, DefaultValue, Model, Naming, NodeId};
use crate::value::{Path, Value, View, same};

/// Where keys are data there is no end to the paths.
const MAX_PATHS: usize = 1000;

/// How many documents lose each declared path.
#[derive(Default)]
pub(super) struct Losses(pub IndexMap<Path, u64>);

/// One dict as it was, as the record has it, and as it will be.
#[derive(Clone, Copy)]
struct Versions<'a> {
    old: View<'a>,
    given: View<'a>,
    new: View<'a>,
}

impl Losses {
    pub fn add(&mut self, collection: &CollectionContext, item: &Item, change: &StagedChange) {
        let old = change.prior.as_ref().and_then(LoadedDocument::live_view);
        let (Some(old), Some(body)) = (old, &change.body) else {
            return;
        };
        let renamed = collection.schema().rename(body.view(), Naming::Declared);
        let versions = Versions {
            old,
            given: item.fields.view(),
            new: renamed.as_ref().map_or(body.view(), Value::view),
        };
        self.compare(
            collection.model(),
            collection.root(),
            versions,
            &Path::default(),
        );
    }

    fn compare(&mut self, model: &Model, node: NodeId, versions: Versions<'_>, path: &Path) {
        let dict = model.dict_for(node, versions.old);
        for (key, old) in versions.old.fields() {
            let node = dict.and_then(|dict| dict.node_for(&*key)).unwrap_or(ANY);
            let given = versions.given.get(&*key);
            match (given, versions.new.get(&*key)) {
                (Some(given), Some(new)) if old.is_doc() && given.is_doc() && old != new => {
                    self.compare(model, node, Versions { old, given, new }, &path.join(key));
                }
                (None, None) => self.count(path.join(key)),
                // A value that gives way to its default is lost as well.
                (None, Some(new)) => {
                    let is_reset =
                        matches!(model.nodes[node].default, Some(DefaultValue::Fixed(_)));
                    if is_reset && !same(old, new) {
                        self.count(path.join(key));
                    }
                }
                (Some(_), _) => {}
            }
        }
    }

    fn count(&mut self, path: Path) {
        if self.0.len() < MAX_PATHS || self.0.contains_key(&path) {
            *self.0.entry(path).or_default() += 1;
        }
    }
}
