//! The steps that carry a document from one version of its type to the next. Their paths name stored keys.

use std::sync::Arc;

use super::parser::{Parser, one_or_many};
use super::{Scalar, TypeDef, is_reserved};
use crate::codec::yaml::{self, Entry};
use crate::value::{Path, Value, View, index_of, key_text};

const MAX_VERSION: i64 = 65535;

pub(crate) type Migrator = Arc<dyn Fn(&mut bson::Document) -> Result<(), String> + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Migration {
    Rename {
        from: Path,
        to: Path,
    },
    /// Fills the path where it is absent.
    Set(Path, Value),
    Unset(Path),
    Convert(Path, Scalar),
    /// Without a function if the loader was told to go on without it.
    Call(String, Option<Migrator>),
}

impl TypeDef {
    pub fn migrations_after(&self, version: u32) -> impl DoubleEndedIterator<Item = &Migration> {
        self.migrations
            .iter()
            .filter(move |(target, _)| *target > version)
            .flat_map(|(_, steps)| steps)
    }

    /// What today's stored `path` was called in a document of an older `version`.
    pub fn path_at_version(&self, path: &Path, version: u32) -> Path {
        let mut path = path.clone();
        for step in self.migrations_after(version).rev() {
            if let Migration::Rename { from, to } = step
                && let Some(former) = undo_rename(&path, from, to)
            {
                path = former;
            }
        }
        path
    }

    /// What the stored `path` of an older `version` is called today.
    pub fn path_today(&self, path: &Path, version: u32) -> Path {
        let mut path = path.clone();
        for step in self.migrations_after(version) {
            // To make a rename is to undo its opposite.
            if let Migration::Rename { from, to } = step
                && let Some(renamed) = undo_rename(&path, to, from)
            {
                path = renamed;
            }
        }
        path
    }
}

/// How many steps the two paths of a rename have in common at their start.
pub(crate) fn shared_steps(from: &Path, to: &Path) -> usize {
    from.parts()
        .iter()
        .zip(to.parts())
        .take_while(|(a, b)| a == b)
        .count()
}

/// What `path` was called before the rename, or `None` if the rename did not touch it.
fn undo_rename(path: &Path, from: &Path, to: &Path) -> Option<Path> {
    let shared = shared_steps(from, to);

    // A rename inside a list applies to each item, so the path may name items where it does not.
    let mut rest = path.parts();
    for part in &to.parts()[..shared] {
        rest = rest.strip_prefix(std::slice::from_ref(part))?;
        let indexes = rest
            .iter()
            .take_while(|part| index_of(part).is_some() || key_text(part).is_some())
            .count();
        rest = &rest[indexes..];
    }

    let head = &path.parts()[..path.parts().len() - rest.len()];
    let tail = rest.strip_prefix(&to.parts()[shared..])?;
    Some(
        head.iter()
            .chain(&from.parts()[shared..])
            .chain(tail)
            .collect(),
    )
}

impl Parser<'_> {
    pub(super) fn version(&mut self, node: Option<&yaml::Node>) -> u32 {
        let Some(node) = node else {
            return 1;
        };
        let number = node
            .scalar()
            .and_then(View::as_int)
            .filter(|number| (1..=MAX_VERSION).contains(number));
        self.expect(node, number, &format!("a version from 1 to {MAX_VERSION}"))
            .map_or(1, |number| number as u32)
    }

    /// The steps that lead to each version up to `current`, oldest first.
    pub(super) fn migrations(
        &mut self,
        node: &yaml::Node,
        current: u32,
    ) -> Vec<(u32, Vec<Migration>)> {
        let mut parsed = Vec::new();
        for entry in self.map(
            node,
            "versions with their steps, such as `2: [{unset: old}]`",
        ) {
            match entry.key.parse() {
                Ok(target) if (2..=current).contains(&target) => {
                    parsed.push((target, self.steps(&entry.value)))
                }
                _ => {
                    let message = format!(
                        "a migration leads to a version from 2 up to the type's `version`, which is {current}"
                    );
                    self.fault(entry.at, message).suggest("raise `version`");
                }
            }
        }
        parsed.sort_by_key(|(target, _)| *target);
        parsed
    }

    fn steps(&mut self, node: &yaml::Node) -> Vec<Migration> {
        let mut steps = Vec::new();
        for written in one_or_many(node) {
            for step in self.map(written, "a step such as `{rename: {old: new}}`") {
                steps.extend(self.migration(step));
            }
        }
        steps
    }

    fn migrated_path(&mut self, text: &str, at: yaml::Position) -> Option<Path> {
        let path = Path::parse(text).ok().filter(may_be_migrated);
        if path.is_none() {
            self.fault(at, format!("a migration cannot change {text:?}"))
                .suggest("name a field other than `_id` and the reserved `__name__` keys");
        }
        path
    }

    fn migration(&mut self, step: &Entry) -> Vec<Migration> {
        let argument = &step.value;
        match step.key.as_str() {
            "call" => {
                let function = self
                    .registered(argument, &self.registry.migrations, "migration")
                    .map(|(_, function)| function);
                vec![Migration::Call(
                    argument.as_str().unwrap_or_default().to_owned(),
                    function,
                )]
            }
            "unset" => {
                let mut steps = Vec::new();
                for node in one_or_many(argument) {
                    if let Some(text) = self.text(node, "a path") {
                        steps.extend(self.migrated_path(text, node.at).map(Migration::Unset));
                    }
                }
                steps
            }
            "rename" | "set" | "convert" => {
                let entries = self.map(argument, "a mapping whose keys are paths");
                entries
                    .iter()
                    .filter_map(|entry| self.migration_of_path(&step.key, entry))
                    .collect()
            }
            _ => {
                self.only_keys(
                    std::slice::from_ref(step),
                    &["rename", "set", "unset", "convert", "call"],
                );
                Vec::new()
            }
        }
    }

    fn migration_of_path(&mut self, verb: &str, entry: &Entry) -> Option<Migration> {
        let path = self.migrated_path(&entry.key, entry.at)?;
        match verb {
            "set" => Some(Migration::Set(path, self.value(&entry.value)?)),
            "convert" => Some(Migration::Convert(
                path,
                self.word(&entry.value, Scalar::WORDS)?,
            )),
            _ => {
                let to = self
                    .text(&entry.value, "the new path")
                    .and_then(|text| self.migrated_path(text, entry.value.at))?;
                if to.overlaps(&path) {
                    self.fault(entry.at, "a field cannot be renamed into or out of itself")
                        .suggest("go through another name in two steps");
                    return None;
                }
                Some(Migration::Rename { from: path, to })
            }
        }
    }
}

fn may_be_migrated(path: &Path) -> bool {
    path.parts()
        .first()
        .is_some_and(|first| first != "_id" && !is_reserved(first.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn before_rename(path: &str, from: &str, to: &str) -> Option<String> {
        let [path, from, to] = [path, from, to].map(|text| Path::parse(text).unwrap());
        undo_rename(&path, &from, &to).map(|former| former.to_string())
    }

    #[test]
    fn a_rename_is_undone_at_and_below_its_target_only() {
        assert_eq!(before_rename("b.c.d", "a", "b.c").as_deref(), Some("a.d"));
        assert_eq!(
            before_rename("l.3.b", "l.a", "l.b").as_deref(),
            Some("l.3.a")
        );
        assert_eq!(before_rename("b", "a", "b.c"), None);
        assert_eq!(before_rename("other.b", "l.a", "l.b"), None);
    }
}
