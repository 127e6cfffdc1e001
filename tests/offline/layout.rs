//! Imports in `src/` run one way, as `docs/architecture.md` shows.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// Each uses only those before it.
const ROOMS: [&str; 14] = [
    "value",
    "codec",
    "schema",
    "validate",
    "query",
    "revision",
    "store",
    "runtime::context",
    "runtime::past",
    "runtime::read",
    "runtime::write",
    "runtime::edit",
    "runtime::upkeep",
    "runtime::api",
];

/// The handles refer to each other, as a collection and its documents must.
const ROOM_OF_HANDLES: &str = "runtime::api";

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The code of each module under `folder`, by its path, without comments and unit tests.
fn read_modules(folder: &Path, module: &str, found: &mut BTreeMap<String, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let inner = if name == "mod" {
            module.to_owned()
        } else {
            join(module, name)
        };

        if name == "tests" {
            continue;
        } else if path.is_dir() {
            read_modules(&path, &inner, found);
        } else if path.extension().is_some_and(|ending| ending == "rs") {
            found.insert(inner, code_of(&fs::read_to_string(&path).unwrap()));
        }
    }
}

fn code_of(text: &str) -> String {
    let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = before_tests.lines().map(str::trim);
    let code: Vec<&str> = lines.filter(|line| !line.starts_with("//")).collect();
    code.join(" ")
}

fn join(outer: &str, inner: &str) -> String {
    if outer.is_empty() {
        inner.to_owned()
    } else {
        format!("{outer}::{inner}")
    }
}

/// Adds each path of the tree that `text` starts with, such as `a::{b, c::d}`. Returns the rest of the text.
fn read_tree<'a>(text: &'a str, prefix: &str, paths: &mut Vec<String>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = read_tree(rest, prefix, paths);
            let separator = rest.find([',', '}']).unwrap();
            let is_last = rest[separator..].starts_with('}');
            rest = &rest[separator + 1..];
            if is_last {
                return rest;
            }
        }
    }

    let length = text.find(|c: char| !c.is_alphanumeric() && c != '_');
    let (name, rest) = text.split_at(length.unwrap_or(text.len()));
    let path = match name {
        "" | "self" => prefix.to_owned(),
        "super" => prefix
            .rsplit_once("::")
            .map_or("", |(outer, _)| outer)
            .to_owned(),
        _ => join(prefix, name),
    };
    match rest.strip_prefix("::") {
        Some(rest) => read_tree(rest, &path, paths),
        None => {
            if !name.is_empty() {
                paths.push(path);
            }
            rest
        }
    }
}

/// Every path in `code` that starts at `crate` or `super`, from the crate's root.
fn paths_in(module: &str, code: &str) -> Vec<String> {
    let mut paths = Vec::new();
    for (start, _) in code.match_indices("crate::") {
        read_tree(&code[start + "crate::".len()..], "", &mut paths);
    }
    for (start, _) in code.match_indices("super::") {
        if !code[..start].ends_with("::") {
            read_tree(&code[start..], module, &mut paths);
        }
    }
    paths
}

struct Source {
    modules: BTreeMap<String, String>,
    /// Where each name that `lib.rs` or `runtime/mod.rs` passes on comes from.
    passed_on: BTreeMap<String, String>,
}

impl Source {
    fn read() -> Source {
        let mut modules = BTreeMap::new();
        read_modules(&source_folder(), "", &mut modules);

        let mut passed_on = BTreeMap::new();
        for (file, module) in [("lib", ""), ("runtime", "runtime")] {
            for statement in modules[file].split("pub use ").skip(1) {
                let mut paths = Vec::new();
                read_tree(statement, module, &mut paths);
                for path in paths {
                    let name = path.rsplit("::").next().unwrap();
                    passed_on.insert(join(module, name), path);
                }
            }
        }
        Source { modules, passed_on }
    }

    /// What `module` uses, by the paths where those things are.
    fn uses(&self, module: &str) -> Vec<String> {
        let mut paths = paths_in(module, &self.modules[module]);
        for path in &mut paths {
            for depth in [1, 2] {
                let name: Vec<&str> = path.split("::").take(depth).collect();
                if let Some(origin) = self.passed_on.get(&name.join("::")) {
                    *path = origin.clone();
                }
            }
        }
        paths
    }

    /// The module that holds what `path` names.
    fn module_of<'a>(&self, mut path: &'a str) -> Option<&'a str> {
        while !self.modules.contains_key(path) {
            path = path.rsplit_once("::")?.0;
        }
        Some(path)
    }
}

fn room_of(path: &str) -> Option<usize> {
    ROOMS
        .iter()
        .position(|room| path == *room || path.starts_with(&format!("{room}::")))
}

#[test]
fn paths_are_read_as_rust_reads_them() {
    let code = "use crate::a::{self, b::{c, d as e},}; use super::super::f; crate::G::new()";
    assert_eq!(
        paths_in("x::y::z", code),
        ["a", "a::b::c", "a::b::d", "G::new", "x::f"]
    );
}

#[test]
fn a_public_name_leads_to_its_room() {
    let mut source = Source::read();
    let code = "use crate::{Document, Written};";
    source.modules.insert("sample".into(), code.into());

    let rooms: Vec<&str> = source
        .uses("sample")
        .iter()
        .map(|path| ROOMS[room_of(path).unwrap()])
        .collect();
    assert_eq!(rooms, ["runtime::api", "runtime::context"]);
}

#[test]
fn each_room_uses_only_those_before_it() {
    let source = Source::read();
    let mut faults = Vec::new();

    for module in source.modules.keys() {
        let Some(room) = room_of(module) else {
            assert!(!module.starts_with("runtime::"), "{module} is in no room");
            continue;
        };
        for path in source.uses(module) {
            if room_of(&path).is_some_and(|used| used > room) {
                faults.push(format!("{module} uses {path}"));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_machinery_of_the_runtime_has_no_circle() {
    let source = Source::read();
    let mut uses: BTreeMap<&str, BTreeSet<String>> = BTreeMap::new();
    for module in source.modules.keys() {
        // A database makes collections, and each of those holds its database.
        let may_circle =
            module.starts_with(ROOM_OF_HANDLES) || module.starts_with("runtime::context");
        if !module.starts_with("runtime::") || may_circle {
            continue;
        }
        let paths = source.uses(module);
        let used = paths.iter().filter_map(|path| source.module_of(path));
        let others = used.filter(|used| used != module).map(str::to_owned);
        uses.insert(module, others.collect());
    }
    assert!(uses.len() > 20, "the modules were not found");

    // Whatever uses nothing that is left is in no circle.
    loop {
        let left: BTreeSet<&str> = uses.keys().copied().collect();
        uses.retain(|_, used| used.iter().any(|module| left.contains(module.as_str())));
        if uses.len() == left.len() {
            break;
        }
    }
    assert!(uses.is_empty(), "in or above a circle: {:#?}", uses.keys());
}
