//! The steps that carry a document from one version of its type to the next. Their paths name stored keys.

use std::sync::Arc;

use super::parse_options::one_or_many;
use super::parse_type::Parser;
use super::{Scalar, TypeDef, is_reserved};
use crate::codec::yaml::{self, Entry};
use crate::value::{Path, Value, View};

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
        self.migrations_after(version)
            .rev()
            .fold(path.clone(), |path, step| match step {
                Migration::Rename { from, to } => undo_rename(&path, from, to).unwrap_or(path),
                _ => path,
            })
    }
}

fn undo_rename(path: &Path, from: &Path, to: &Path) -> Option<Path> {
    let shared = from
        .parts()
        .iter()
        .zip(to.parts())
        .take_while(|(a, b)| a == b)
        .count();
    let mut rest = path.parts();
    // A rename inside a list applies to each item, so the path may have indexes that it lacks.
    for part in &to.parts()[..shared] {
        rest = rest.strip_prefix(std::slice::from_ref(part))?;
        rest = &rest[rest
            .iter()
            .take_while(|part| crate::value::index_of(part).is_some())
            .count()..];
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
    pub(super) fn versions(
        &mut self,
        version: Option<&yaml::Node>,
        migrations: Option<&yaml::Node>,
    ) -> (u32, Vec<(u32, Vec<Migration>)>) {
        let current = version
            .and_then(|node| {
                let number = node
                    .scalar()
                    .and_then(View::as_int)
                    .filter(|number| (1..=65535).contains(number));
                self.expect(node, number, "a version from 1 to 65535")
            })
            .map_or(1, |number| number as u32);
        let mut parsed = Vec::new();
        for entry in migrations
            .map(|node| {
                self.map(
                    node,
                    "versions with their steps, such as `2: [{unset: old}]`",
                )
            })
            .unwrap_or_default()
        {
            let Some(target) = entry
                .key
                .parse()
                .ok()
                .filter(|target| (2..=current).contains(target))
            else {
                let message = format!(
                    "a migration leads to a version from 2 up to the type's `version`, which is {current}"
                );
                self.fault(entry.at, message).suggest("raise `version`");
                continue;
            };
            let steps = one_or_many(&entry.value)
                .iter()
                .flat_map(|step| self.map(step, "a step such as `{rename: {old: new}}`"));
            let steps: Vec<&Entry> = steps.collect();
            parsed.push((
                target,
                steps
                    .into_iter()
                    .flat_map(|step| self.migration(step))
                    .collect(),
            ));
        }
        parsed.sort_by_key(|(target, _)| *target);
        (current, parsed)
    }

    fn migrated_path(&mut self, text: &str, at: yaml::Position) -> Option<Path> {
        let may_change = |first: &String| first != "_id" && !is_reserved(first.as_bytes());
        let path = Path::parse(text)
            .ok()
            .filter(|path| path.parts().first().is_some_and(may_change));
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
                let path = |node: &yaml::Node| {
                    self.text(node, "a path")
                        .and_then(|text| self.migrated_path(text, node.at))
                };
                one_or_many(argument)
                    .iter()
                    .filter_map(path)
                    .map(Migration::Unset)
                    .collect()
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
