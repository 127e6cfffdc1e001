//! Which paths of which collections a pipeline may depend on, judged by its text.
//!
//! A stage can move a document anywhere, as `$push: "$$ROOT"` does, so each tail of a path counts
//! too: `docs.name` may be the collection's `name`. The answer errs towards too many paths.

use std::collections::{BTreeMap, BTreeSet};

use crate::query::operand::{leading_operator, one_or_many};
use crate::query::projection::flag;
use crate::value::{Path, Value, View};

/// By the name of the collection. The root path stands for the whole document.
pub(crate) type PathsRead = BTreeMap<String, BTreeSet<Path>>;

pub(crate) fn paths_read(stages: &[Value], collection: &str) -> PathsRead {
    let mut found = PathsRead::new();
    let mut flow = Flow::on(Some(collection));
    for stage in stages {
        flow.stage(stage.view(), &mut found);
    }
    found
}

/// What is known of the documents that reach a stage.
#[derive(Clone)]
struct Flow {
    /// The collections whose documents may be anywhere in them.
    sources: BTreeSet<String>,
    /// The `as` of each join, and the collections whose documents are there.
    joins: Vec<(Path, BTreeSet<String>)>,
    /// Paths that a stage has computed. What went into them has been counted.
    made: BTreeSet<Path>,
}

fn dotted(text: &str) -> Path {
    text.split('.').collect()
}

fn under(prefix: &Path, key: &str) -> Path {
    let outer = prefix.parts().iter().map(String::as_str);
    outer.chain(key.split('.')).collect()
}

fn text_of<'a>(spec: View<'a>, key: &str) -> Option<&'a str> {
    spec.get(key)?.as_str()
}

impl Flow {
    fn on(collection: Option<&str>) -> Flow {
        Flow {
            sources: collection.into_iter().map(str::to_owned).collect(),
            joins: Vec::new(),
            made: BTreeSet::new(),
        }
    }

    fn collections(self) -> BTreeSet<String> {
        let joined = self.joins.into_iter().flat_map(|(_, names)| names);
        self.sources.into_iter().chain(joined).collect()
    }

    fn stage(&mut self, stage: View<'_>, found: &mut PathsRead) {
        let Some((name, spec)) = leading_operator(stage) else {
            return;
        };
        let root = Path::default();
        let mut paths = Vec::new();
        let mut made = Vec::new();
        match name {
            "$lookup" | "$graphLookup" | "$unionWith" => return self.join(spec, found),
            "$facet" => return self.facet(spec, found),
            "$match" => in_filter(spec, &mut paths),
            "$sort" => paths.extend(spec.fields().map(|(key, _)| dotted(&key))),
            "$unset" => {}
            "$count" => made.extend(spec.as_str().map(dotted)),
            "$unwind" => return self.unwind(spec, found),
            "$project" | "$set" | "$addFields" | "$group" | "$replaceWith" => {
                collect_paths(spec, &mut paths);
                in_layout(spec, &root, name == "$project", &mut paths, &mut made);
            }
            _ => {
                collect_paths(spec, &mut paths);
                paths.extend(text_of(spec, "field").map(dotted));
                let listed = spec.get("partitionByFields").map(one_or_many);
                paths.extend(
                    listed
                        .into_iter()
                        .flatten()
                        .filter_map(View::as_str)
                        .map(dotted),
                );

                let outputs = spec.get("output").or(spec.get("newRoot"));
                for (key, _) in outputs.into_iter().flat_map(View::fields) {
                    // `$fill` keeps the values that are there.
                    let list = if name == "$fill" {
                        &mut paths
                    } else {
                        &mut made
                    };
                    list.push(dotted(&key));
                }
            }
        }

        for path in &paths {
            self.read(path, found);
        }
        self.made.extend(made);
    }

    /// Only what later stages read of the items counts, and that the list is there.
    fn unwind(&mut self, spec: View<'_>, found: &mut PathsRead) {
        let path = text_of(spec, "path").or(spec.as_str()).unwrap_or_default();
        let list = dotted(path.trim_start_matches('$'));
        let is_whole_join = self.joins.iter().any(|(output, _)| *output == list);
        if !is_whole_join && !self.made.contains(&list) {
            // No item has this key, so it asks for nothing inside them.
            self.read(&list.join("[]"), found);
        }
    }

    fn facet(&mut self, spec: View<'_>, found: &mut PathsRead) {
        let before = self.clone();
        for pipeline in spec.items() {
            let mut flow = before.clone();
            for stage in pipeline.items() {
                flow.stage(stage, found);
            }
            self.sources.extend(flow.collections());
        }
    }

    fn join(&mut self, spec: View<'_>, found: &mut PathsRead) {
        let mut local = Vec::new();
        local.extend(text_of(spec, "localField").map(dotted));
        for expression in ["let", "startWith"]
            .into_iter()
            .filter_map(|key| spec.get(key))
        {
            collect_paths(expression, &mut local);
        }
        for path in &local {
            self.read(path, found);
        }

        let mut foreign = Vec::new();
        for key in ["foreignField", "connectFromField", "connectToField"] {
            foreign.extend(text_of(spec, key).map(dotted));
        }
        if let Some(filter) = spec.get("restrictSearchWithMatch") {
            in_filter(filter, &mut foreign);
        }

        let name = text_of(spec, "from")
            .or(text_of(spec, "coll"))
            .or(spec.as_str());
        let mut inner = Flow::on(name);
        // A variable can hand it whole documents of ours.
        if spec.get("let").is_some_and(|variables| {
            variables
                .items()
                .any(|value| value.as_str() == Some("$$ROOT"))
        }) {
            inner.sources.extend(self.sources.iter().cloned());
        }
        for path in &foreign {
            inner.read(path, found);
        }
        for stage in spec.get("pipeline").into_iter().flat_map(View::items) {
            inner.stage(stage, found);
        }

        match text_of(spec, "as") {
            Some(output) => self.joins.push((dotted(output), inner.collections())),
            None => {
                self.sources.extend(inner.collections());
                self.made.clear();
            }
        }
    }

    fn read(&mut self, path: &Path, found: &mut PathsRead) {
        if self.made.contains(path) {
            return;
        }
        let mut names = self.sources.clone();
        let mut parts = path.parts();
        for (output, joined) in &self.joins {
            if output.parts().starts_with(path.parts()) {
                // The joined documents are taken whole, and may turn up anywhere from here on.
                self.sources.extend(joined.iter().cloned());
            }
            if let Some(inside) = path.parts().strip_prefix(output.parts()) {
                names.clone_from(joined);
                parts = inside;
            }
        }

        for name in names {
            let paths = found.entry(name).or_default();
            if path.is_root() {
                paths.insert(Path::default());
            }
            for start in 0..parts.len() {
                paths.insert(parts[start..].iter().collect());
            }
        }
    }
}

fn in_filter(filter: View<'_>, paths: &mut Vec<Path>) {
    for (key, operand) in filter.fields() {
        match &*key {
            "$expr" => collect_paths(operand, paths),
            "$jsonSchema" => paths.push(Path::default()),
            "$and" | "$or" | "$nor" => {
                for clause in operand.items() {
                    in_filter(clause, paths);
                }
            }
            _ if key.starts_with('$') => {}
            _ => paths.push(dotted(&key)),
        }
    }
}

/// The paths that an expression names, whether from the root or from a variable.
pub(crate) fn collect_paths(expression: View<'_>, paths: &mut Vec<Path>) {
    if let Some(reference) = expression.as_str().and_then(|text| text.strip_prefix('$')) {
        let path = match reference.strip_prefix('$') {
            Some(variable) => variable.split_once('.').map(|(_, path)| path),
            None => Some(reference),
        };
        paths.extend(path.map(dotted));
    }

    for (key, inner) in expression.fields() {
        match &*key {
            "$literal" | "$const" => continue,
            "sortBy" => paths.extend(inner.fields().map(|(key, _)| dotted(&key))),
            "$getField" => {
                let name = text_of(inner, "field").or(inner.as_str());
                paths.extend(
                    name.filter(|name| !name.starts_with('$'))
                        .map(|name| Path::from_iter([name])),
                );
            }
            _ => {}
        }
        collect_paths(inner, paths);
    }
}

/// Sorts the keys of a stage into those that it keeps and those that it computes.
fn in_layout(
    spec: View<'_>,
    prefix: &Path,
    has_flags: bool,
    kept: &mut Vec<Path>,
    made: &mut Vec<Path>,
) {
    for (key, value) in spec.fields().filter(|(key, _)| !key.starts_with('$')) {
        let path = under(prefix, &key);
        match flag(value).filter(|_| has_flags) {
            Some(true) => kept.push(path),
            Some(false) => {}
            None if value.is_doc() && leading_operator(value).is_none() => {
                in_layout(value, &path, has_flags, kept, made);
            }
            None => made.push(path),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{Codec, JsonSyntax};

    /// The paths of the collection `a`, then those of `b`.
    fn read(pipeline: &str) -> [String; 2] {
        let list = Codec::default()
            .parse_json(pipeline, JsonSyntax::Lenient)
            .unwrap();
        let list = Value::from_bson(&list).unwrap();
        let stages: Vec<Value> = list.view().items().map(View::to_value).collect();

        let found = paths_read(&stages, "a");
        ["a", "b"].map(|name| {
            let paths = found.get(name).into_iter().flatten();
            paths.map(Path::to_string).collect::<Vec<_>>().join(" ")
        })
    }

    #[test]
    fn what_a_stage_made_is_not_the_collections() {
        let pipeline = "[{$match: {$or: [{x: 1}], $expr: '$y'}}, {$group: {_id: {name: '$z'}, n: {$sum: 1}}}, {$sort: {n: 1, '_id.name': 1}}]";
        assert_eq!(read(pipeline), ["x y z", ""]);
    }

    #[test]
    fn a_path_into_a_join_is_the_joined_collections() {
        let join =
            "{$lookup: {from: 'b', localField: 'x', foreignField: 'y', as: 'j'}}, {$unwind: '$j'}";
        assert_eq!(
            read(&format!("[{join}, {{$project: {{'j.z': 1, w: 1, v: 0}}}}]")),
            ["w x", "y z"]
        );
        assert_eq!(
            read(&format!(
                "[{join}, {{$replaceWith: '$j'}}, {{$sort: {{z: 1}}}}]"
            )),
            ["x z", "y z"]
        );
    }

    #[test]
    fn a_document_is_followed_where_it_is_moved() {
        let pipeline = "[{$group: {_id: null, all: {$push: '$$ROOT'}}}, {$set: {x: {$map: {input: '$all', in: '$$this.x'}}, y: '$all.y'}}]";
        assert_eq!(read(pipeline), ["all.y x y", ""]);
    }
}
