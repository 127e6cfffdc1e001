//! Holds the pipeline of an update against the schema.
//!
//! A misspelt path has no value, and `$set` removes a field that is given none. So without this
//! check a slip would erase the field from every match.

use super::Checker;
use super::error::Result;
use super::operand::{leading_operator, one_or_many};
use super::projection::is_computed;
use crate::value::{Value, View};

impl Checker<'_> {
    /// Each path that a stage reads, keeps or drops must be the schema's, or an earlier stage's.
    pub fn update_stages(&self, stages: &[Value]) -> Result<()> {
        let mut made: Vec<String> = Vec::new();
        for (name, spec) in stages
            .iter()
            .filter_map(|stage| leading_operator(stage.view()))
        {
            let mut used = Vec::new();
            let mut set = Vec::new();
            match name {
                "$unset" => {
                    let paths = one_or_many(spec).into_iter().filter_map(View::as_str);
                    used.extend(paths.map(str::to_owned));
                }
                "$set" | "$addFields" | "$project" => {
                    for (path, value) in spec.fields() {
                        if name == "$project" && !is_computed(value) {
                            used.push(path.into());
                        } else {
                            set.push(first_part(&path).to_owned());
                        }
                    }
                }
                _ => {}
            }
            collect_references(spec, &mut used);

            for path in used {
                if !made.iter().any(|field| field == first_part(&path)) {
                    self.resolve(&path)?;
                }
            }
            // Nothing is known of the fields of a new root.
            if matches!(name, "$replaceRoot" | "$replaceWith") {
                break;
            }
            made.extend(set);
        }
        Ok(())
    }
}

fn first_part(path: &str) -> &str {
    path.split_once('.').map_or(path, |(first, _)| first)
}

/// The paths of the document that an expression reads.
fn collect_references(expression: View<'_>, paths: &mut Vec<String>) {
    if let Some(reference) = expression.as_str().and_then(|text| text.strip_prefix('$')) {
        let path = match reference.split_once('.') {
            Some(("$ROOT" | "$CURRENT", path)) => path,
            _ => reference,
        };
        if !path.starts_with('$') {
            paths.push(path.to_owned());
        }
    }

    for (key, inner) in expression.fields() {
        let has_other_root = inner.get("vars").and_then(|vars| vars.get("CURRENT"));
        if !matches!(&*key, "$literal" | "$const") && has_other_root.is_none() {
            collect_references(inner, paths);
        }
    }
}
