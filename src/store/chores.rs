//! Notes of work that takes several writes, so that it can be found if its program dies midway.

use async_trait::async_trait;
use bson::oid::ObjectId;

use crate::Result;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Chore {
    /// A `copy` into this collection is under way, and histories may be ahead of their documents.
    Copy(String),
    /// An erasure may leave this attachment with nothing that names it.
    Sweep {
        file: ObjectId,
        /// Tells one erasure's note from another's, and says when it was made.
        erasure: ObjectId,
    },
}

impl Chore {
    /// How it is stored.
    pub(super) fn name(&self) -> String {
        match self {
            Chore::Copy(collection) => format!("copy {collection}"),
            Chore::Sweep { file, erasure } => format!("sweep {file} {erasure}"),
        }
    }

    /// `None` for one of a store's own, or of a later release.
    pub(super) fn named(name: &str) -> Option<Chore> {
        match name.split_once(' ')? {
            ("copy", collection) => Some(Chore::Copy(collection.to_owned())),
            ("sweep", ids) => {
                let (file, erasure) = ids.split_once(' ')?;
                Some(Chore::Sweep {
                    file: file.parse().ok()?,
                    erasure: erasure.parse().ok()?,
                })
            }
            _ => None,
        }
    }
}

/// Keeps those notes, durably. Adding or removing one twice does no harm.
#[async_trait]
pub(crate) trait Chores {
    async fn chores(&self) -> Result<Vec<Chore>>;

    async fn add_chores(&self, chores: &[Chore]) -> Result<()>;

    async fn remove_chores(&self, chores: &[Chore]) -> Result<()>;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chore_comes_back_from_its_name() {
        let sweep = Chore::Sweep {
            file: ObjectId::new(),
            erasure: ObjectId::new(),
        };
        for chore in [Chore::Copy("old people".into()), sweep] {
            assert_eq!(Chore::named(&chore.name()), Some(chore));
        }
        assert_eq!(Chore::named("scrub"), None);
    }
}
