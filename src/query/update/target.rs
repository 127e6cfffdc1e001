//! The paths that an update writes to, with their positional parts.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::parse_filter;
use crate::query::error::{Result, invalid, require};
use crate::query::filter::Node;
use crate::query::{Filter, operand};
use crate::value::{Path, Value, View};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Key(String),
    /// `$`
    Matched,
    /// `$[name]`, or with an empty name `$[]`.
    Items(String),
}

impl Part {
    fn is_items(&self) -> bool {
        matches!(self, Part::Items(_))
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Part::Key(key) => f.write_str(key),
            Part::Matched => f.write_str("$"),
            Part::Items(name) => write!(f, "$[{name}]"),
        }
    }
}

pub(super) fn show(parts: &[Part]) -> Path {
    parts.iter().map(Part::to_string).collect()
}

pub(super) fn parse(key: &str) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    for part in operand::path(key)?.parts() {
        require!(!part.is_empty(), "the path {key:?} has an empty part");

        let items = part
            .strip_prefix("$[")
            .and_then(|rest| rest.strip_suffix(']'));
        if let Some(name) = items {
            parts.push(Part::Items(name.to_owned()));
        } else if part == "$" {
            require!(
                !parts.contains(&Part::Matched),
                "the path {key:?} has more than one `$`"
            );
            parts.push(Part::Matched);
        } else {
            parts.push(Part::Key(part.clone()));
        }
    }

    require!(
        matches!(parts.first(), Some(Part::Key(_))),
        "the path {key:?} cannot start with a position"
    );
    Ok(parts)
}

/// A path for `$rename`.
pub(super) fn fixed(parts: &[Part]) -> Result<Path> {
    let is_fixed = parts.iter().all(|part| matches!(part, Part::Key(_)));
    require!(
        is_fixed,
        "`$rename` cannot take the positional path `{}`",
        show(parts)
    );
    Ok(show(parts))
}

/// Refuses the paths that clash whatever the document holds.
pub(super) fn check_conflicts(mut targets: Vec<&[Part]>) -> Result<()> {
    targets.sort_unstable();
    for pair in targets.windows(2) {
        let fork = pair[0]
            .iter()
            .zip(pair[1])
            .find(|(ours, theirs)| ours != theirs);
        // Without a fork one path holds the other. At a fork, a value is a list or a dict, not both.
        require!(
            fork.is_some_and(|(ours, theirs)| ours.is_items() == theirs.is_items()),
            "the updates of `{}` and `{}` conflict",
            show(pair[0]),
            show(pair[1])
        );
    }
    Ok(())
}

/// The array filters, by name.
#[derive(Debug, Clone)]
pub(super) struct ItemFilters(BTreeMap<String, Filter>);

impl ItemFilters {
    pub fn parse(array_filters: &[Value], targets: &[&[Part]]) -> Result<ItemFilters> {
        let mut filters = BTreeMap::new();
        for filter in array_filters {
            let filter = parse_filter(filter.view())?;
            let mut names = BTreeSet::new();
            collect_names(&filter.root, &mut names);
            let name = names
                .pop_first()
                .filter(|_| names.is_empty())
                .ok_or_else(|| invalid!("all paths of an array filter must start with one name"))?;
            require!(
                name.starts_with(|c: char| c.is_ascii_lowercase())
                    && name.bytes().all(|b| b.is_ascii_alphanumeric()),
                "the name of an array filter is a lowercase letter, then letters and digits, not {name:?}"
            );
            require!(
                targets
                    .iter()
                    .any(|parts| parts.contains(&Part::Items(name.clone()))),
                "no path uses the array filter `{name}`"
            );
            require!(
                filters.insert(name.clone(), filter).is_none(),
                "two array filters are named `{name}`"
            );
        }

        for part in targets.iter().copied().flatten() {
            if let Part::Items(name) = part {
                require!(
                    name.is_empty() || filters.contains_key(name),
                    "no array filter is named `{name}`"
                );
            }
        }
        Ok(ItemFilters(filters))
    }

    pub fn selects(&self, name: &str, item: View<'_>) -> Result<bool> {
        self.0.get(name).map_or(Ok(true), |filter| {
            filter.matches(Value::from_entries([(name, item)]).view())
        })
    }
}

fn collect_names(node: &Node, names: &mut BTreeSet<String>) {
    match node {
        Node::And(nodes) | Node::Or(nodes) => {
            for node in nodes {
                collect_names(node, names);
            }
        }
        Node::Not(node) => collect_names(node, names),
        Node::Field(path, _) => names.extend(path.parts().first().cloned()),
        Node::Expression(_) | Node::Schema(_) => {}
    }
}
