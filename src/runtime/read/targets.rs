//! Following references forwards.

use indexmap::IndexMap;

use super::find::Found;
use crate::Result;
use crate::runtime::context::{DatabaseContext, Origin, fetch};
use crate::runtime::past::as_of::load_as_of;
use crate::schema::TypeId;
use crate::validate::{Address, Reference};
use crate::value::{Key, Value, key_of};

/// The ids that some references name, each once, by the type that they lead to.
#[derive(Default)]
pub(crate) struct WantedTargets(IndexMap<TypeId, IndexMap<Key, Value>>);

impl WantedTargets {
    pub fn of<'a>(references: impl IntoIterator<Item = &'a Reference>) -> Self {
        let mut wanted = WantedTargets::default();
        for reference in references {
            let Some(target) = reference.target else {
                continue;
            };
            let ids = wanted.0.entry(target).or_default();
            for id in reference.ids() {
                ids.insert(key_of(id.view()), id);
            }
        }
        wanted
    }
}

/// Those of the targets that are live, or were at `db`'s moment, with one query for each type.
pub(crate) async fn load_targets(
    db: &DatabaseContext,
    wanted: WantedTargets,
) -> Result<foldhash::HashMap<Address, Found>> {
    let mut found = foldhash::HashMap::default();
    for (target, ids) in wanted.0 {
        let collection = db.collection_of(target);
        let ids = ids.into_values().collect();

        let mut origins = Vec::new();
        if let Some(moment) = db.as_of() {
            for then in load_as_of(&collection, ids, moment).await? {
                origins.push((key_of(then.stored.id()), Origin::Past(then)));
            }
        } else {
            for (key, present) in fetch::load_many(&collection, ids).await? {
                if present.stored.is_live {
                    origins.push((key, Origin::Whole(present)));
                }
            }
        }
        for (key, origin) in origins {
            let collection = collection.clone();
            found.insert((target, key), Found { collection, origin });
        }
    }
    Ok(found)
}
