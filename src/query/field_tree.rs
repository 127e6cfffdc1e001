//! The paths of a projection, merged into a tree.

use indexmap::IndexMap;

use super::QueryError;
use super::error::{Result, invalid, require};
use super::operand::{self, leading_operator};
use crate::limits::MAX_STORED_DEPTH;
use crate::value::{Path, View};

/// Fields in the order in which they were first named.
#[derive(Debug, Clone)]
pub(super) struct FieldTree<L>(pub IndexMap<Vec<u8>, Branch<L>, foldhash::fast::RandomState>);

#[derive(Debug, Clone)]
pub(super) enum Branch<L> {
    Leaf(L),
    Nested(FieldTree<L>),
}

impl<L> Default for FieldTree<L> {
    fn default() -> Self {
        FieldTree(IndexMap::default())
    }
}

impl<L> FieldTree<L> {
    pub fn insert(&mut self, path: &Path, leaf: L) -> Result<()> {
        let (last, parents) = path.parts().split_last().ok_or_else(|| overlap(path))?;

        let mut tree = self;
        for part in parents {
            let branch = tree
                .0
                .entry(part.clone().into())
                .or_insert_with(|| Branch::Nested(Self::default()));
            let Branch::Nested(nested) = branch else {
                return Err(overlap(path));
            };
            tree = nested;
        }

        if tree
            .0
            .insert(last.clone().into(), Branch::Leaf(leaf))
            .is_some()
        {
            return Err(overlap(path));
        }
        Ok(())
    }

    pub fn get(&self, key: &[u8]) -> Option<&Branch<L>> {
        self.0.get(key)
    }

    pub fn has_leaf(&self, test: &impl Fn(&L) -> bool) -> bool {
        self.0.values().any(|branch| match branch {
            Branch::Leaf(leaf) => test(leaf),
            Branch::Nested(tree) => tree.has_leaf(test),
        })
    }
}

fn overlap(path: &Path) -> QueryError {
    invalid!("the path `{path}` overlaps another")
}

/// Spells `{a: {b: 1}}` as `{"a.b": 1}`. Operators and empty dicts are left as values.
pub(super) fn flatten(spec: View<'_>) -> Result<Vec<(Path, View<'_>)>> {
    let mut entries = Vec::new();
    flatten_under(&Path::default(), spec, &mut entries)?;
    Ok(entries)
}

fn flatten_under<'a>(
    parent: &Path,
    spec: View<'a>,
    entries: &mut Vec<(Path, View<'a>)>,
) -> Result<()> {
    for (key, value) in spec.fields() {
        let path: Path = parent
            .parts()
            .iter()
            .chain(operand::field_path(&key)?.parts())
            .collect();
        require!(
            path.parts().len() <= MAX_STORED_DEPTH,
            "a path has at most {MAX_STORED_DEPTH} parts"
        );

        let is_operator =
            leading_operator(value).is_some_and(|(name, _)| !operand::is_dbref_key(name));
        if value.is_doc() && !value.is_empty() && !is_operator {
            flatten_under(&path, value, entries)?;
        } else {
            entries.push((path, value));
        }
    }
    Ok(())
}
