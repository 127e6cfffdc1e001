//! A query of the past names fields as today's schema does, and each document is matched in that shape.

use crate::revision::{Mark, has_policy_mark, is_mark, without_marks};
use crate::runtime::context::CollectionContext;
use crate::schema::{ANY, CLASS_KEY, Migration};
use crate::store::{Select, StoredDocument};
use crate::value::{Path, Value, View, index_of};
use crate::{Error, Result};

/// The stored paths that a query's answer depends on.
pub(super) struct Asked {
    paths: Vec<Path>,
    /// Those whose values it compares whole, so that all inside them counts too.
    compared: Vec<Path>,
    /// It names a field that only an older version had, so it means documents as they were.
    is_by_old_names: bool,
}

impl Asked {
    /// `also` are paths whose values the caller will take.
    pub fn by(collection: &CollectionContext, select: &Select, also: &[Path]) -> Asked {
        let mut named = Named::default();
        for keyed in select.filter.iter().chain(&select.sort) {
            named.collect(keyed.view(), &Path::default());
        }
        let Named {
            mut paths,
            compared,
        } = named;
        paths.extend_from_slice(also);
        paths.retain(|path| {
            path.parts()
                .first()
                .is_none_or(|first| first != "_id" && first != CLASS_KEY)
        });

        let is_by_old_names = paths.iter().any(|path| is_retired(collection, path));
        Asked {
            paths,
            compared,
            is_by_old_names,
        }
    }

    /// The fields to match `then` by, which still has its marks.
    pub fn fields_of(
        &self,
        collection: &CollectionContext,
        then: &StoredDocument,
    ) -> Result<Value> {
        let migrated = self.migrated(collection, then)?;
        let fields = migrated.as_ref().unwrap_or(&then.fields).view();

        if let Some(path) = self.withheld_path(fields) {
            let name = collection.label(then.id());
            return Err(Error::no_history(format!(
                "history does not hold all of `{path}` of {name}, so the past cannot be asked by it"
            )));
        }
        Ok(without_marks(fields, None).unwrap_or_else(|| fields.to_value()))
    }

    /// A path that the answer depends on, and whose value history lacks.
    fn withheld_path(&self, fields: View<'_>) -> Option<&Path> {
        if !has_policy_mark(fields) {
            return None;
        }
        self.paths
            .iter()
            .find(|path| is_withheld(fields, path.parts(), self.compared.contains(path)))
    }

    /// `None` if the fields serve as they are.
    fn migrated(
        &self,
        collection: &CollectionContext,
        then: &StoredDocument,
    ) -> Result<Option<Value>> {
        let version = then.schema_version();
        let today = collection.type_version();
        if version >= today || self.is_by_old_names {
            return Ok(None);
        }

        let schema = collection.schema();
        match schema.upgrade_between(then.fields.view(), version, today, is_mark) {
            Ok(migrated) => Ok(Some(migrated)),
            Err(why)
                if schema
                    .def()
                    .migrations_after(version)
                    .any(|step| self.depends_on(step)) =>
            {
                Err(Error::Refused(format!(
                    "{} as it was then cannot be migrated, so it cannot be asked by today's names: {why}",
                    collection.label(then.id())
                )))
            }
            Err(_) => Ok(None),
        }
    }

    fn depends_on(&self, step: &Migration) -> bool {
        self.paths.iter().any(|asked| match step {
            Migration::Rename { from, to } => may_overlap(asked, from) || may_overlap(asked, to),
            Migration::Set(path, _) | Migration::Unset(path) | Migration::Convert(path, _) => {
                may_overlap(asked, path)
            }
            Migration::Call(..) => true,
        })
    }
}

/// A migration's paths have no list indexes.
fn without_indexes(path: &Path) -> Path {
    path.parts()
        .iter()
        .filter(|part| index_of(part).is_none())
        .collect()
}

fn may_overlap(asked: &Path, migrated: &Path) -> bool {
    without_indexes(asked).overlaps(migrated)
}

/// Whether a migration took the field away, and today's schema has no other of that name.
fn is_retired(collection: &CollectionContext, path: &Path) -> bool {
    let keys = without_indexes(path);
    let mut is_gone = false;
    for step in collection.schema().def().migrations_after(1) {
        match step {
            Migration::Rename { from: gone, .. } | Migration::Unset(gone)
                if keys.parts().starts_with(gone.parts()) =>
            {
                is_gone = true
            }
            Migration::Rename { to: back, .. } | Migration::Set(back, _) if keys.overlaps(back) => {
                is_gone = false
            }
            _ => {}
        }
    }
    is_gone
        && !collection
            .model()
            .resolve(collection.root(), path)
            .is_ok_and(|place| place.nodes != [ANY])
}

/// The paths that filters and sorts name.
#[derive(Default)]
struct Named {
    paths: Vec<Path>,
    compared: Vec<Path>,
}

impl Named {
    /// `keyed` is a filter, a sort or an operand at `prefix`.
    fn collect(&mut self, keyed: View<'_>, prefix: &Path) {
        for (key, operand) in keyed.fields() {
            match &*key {
                "$and" | "$or" | "$nor" => {
                    for clause in operand.items() {
                        self.collect(clause, prefix);
                    }
                }
                "$all" => {
                    for item in operand.items() {
                        self.collect_condition(item, prefix);
                    }
                }
                "$elemMatch" | "$not" => self.collect(operand, prefix),
                "$expr" => self.collect_field_references(operand),
                "$jsonSchema" => {
                    self.compared.push(prefix.clone());
                    self.paths.push(prefix.clone());
                }
                "$exists" | "$type" | "$size" | "$comment" => {}
                operator if operator.starts_with('$') => self.compared.push(prefix.clone()),
                dotted => {
                    let outer = prefix.parts().iter().map(String::as_str);
                    let path: Path = outer.chain(dotted.split('.')).collect();
                    self.collect_condition(operand, &path);
                    self.paths.push(path);
                }
            }
        }
    }

    fn collect_condition(&mut self, condition: View<'_>, path: &Path) {
        let first = condition.entries().next();
        if first.is_some_and(|(key, _)| key.starts_with(b"$")) {
            self.collect(condition, path);
        } else if !condition.is_null() {
            self.compared.push(path.clone());
        }
    }

    fn collect_field_references(&mut self, expression: View<'_>) {
        if let Some(dotted) = expression.as_str().and_then(|text| text.strip_prefix('$')) {
            let parts = dotted.split('.');
            let path: Path = parts
                .skip_while(|&part| part == "$ROOT" || part == "$CURRENT")
                .collect();
            self.compared.push(path.clone());
            self.paths.push(path);
        }
        for inner in expression.items() {
            self.collect_field_references(inner);
        }
    }
}

/// Whether `parts` lead to or into a masked or unrecorded value, through any item of a list. For a
/// value that is compared, one inside it counts too.
fn is_withheld(value: View<'_>, parts: &[String], is_compared: bool) -> bool {
    if let Some(mark) = Mark::of(value) {
        return mark != Mark::Redacted;
    }
    let Some((first, rest)) = parts.split_first() else {
        return is_compared && has_policy_mark(value);
    };
    let in_child = value
        .child(first)
        .is_some_and(|child| is_withheld(child, rest, is_compared));
    in_child
        || (value.is_list()
            && value
                .items()
                .any(|item| is_withheld(item, parts, is_compared)))
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    #[test]
    fn paths_are_found_under_operators_and_in_expressions() {
        let filter = doc! {
            "$or": [{ "a.b": 1 }, { "l": { "$not": { "$elemMatch": { "x": { "$gt": 1 } } } } }],
            "$expr": { "$eq": ["$c.d", "text"] },
        };
        let mut named = Named::default();
        named.collect(
            Value::from_document(&filter).unwrap().view(),
            &Path::default(),
        );

        let shown = |paths: &[Path]| paths.iter().map(Path::to_string).collect::<Vec<_>>();
        assert_eq!(shown(&named.paths), ["a.b", "l.x", "l", "c.d"]);
        assert_eq!(shown(&named.compared), ["a.b", "l.x", "c.d"]);
    }
}
