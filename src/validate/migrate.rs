//! Runs a type's migrations on one stored document.

use super::Schema;
use super::cells::CellReader;
use crate::codec::cell::Spelling;
use crate::codec::{dates, json};
use crate::schema::{Migration, Scalar, shared_steps};
use crate::value::{Number, Path, Tag, Tree, Value, View};

impl Schema {
    /// `stored`, which was written under `version` of its type, as today's version has it.
    pub(crate) fn upgrade(&self, stored: View<'_>, version: u32) -> Result<Value, String> {
        self.upgrade_between(stored, version, u32::MAX, |_| false)
    }

    pub(crate) fn steps_between(
        &self,
        older: u32,
        newer: u32,
    ) -> impl DoubleEndedIterator<Item = &Migration> {
        let migrations = self.def().migrations.iter();
        migrations
            .filter(move |(target, _)| older < *target && *target <= newer)
            .flat_map(|(_, steps)| steps)
    }

    /// Everywhere that the values at `path`, in the `newer` version of the type, lay in the `older`.
    /// There are several places if a rename moved something into it. `path` has no list indexes.
    pub(crate) fn former_paths(&self, path: &Path, newer: u32, older: u32) -> Vec<Path> {
        let mut paths = vec![path.clone()];
        for step in self.steps_between(older, newer).rev() {
            let Migration::Rename { from, to } = step else {
                continue;
            };
            let is_moved_in = paths
                .iter()
                .any(|path| path.parts().len() < to.parts().len() && path.overlaps(to));
            for path in &mut paths {
                if let Some(inside) = path.parts().strip_prefix(to.parts()) {
                    *path = from.parts().iter().chain(inside).collect();
                }
            }
            if is_moved_in
                && !paths
                    .iter()
                    .any(|path| from.parts().starts_with(path.parts()))
            {
                paths.push(from.clone());
            }
        }
        paths
    }

    /// `stored` as the `newer` version has it. A conversion passes over values that are `is_erased`.
    pub(crate) fn upgrade_between(
        &self,
        stored: View<'_>,
        older: u32,
        newer: u32,
        is_erased: fn(View<'_>) -> bool,
    ) -> Result<Value, String> {
        let mut tree = Tree::from(stored);
        for step in self.steps_between(older, newer) {
            match step {
                Migration::Rename { from, to } => rename(&mut tree, from, to)?,
                Migration::Set(path, value) => fill(&mut tree, path.parts(), value),
                Migration::Unset(path) => {
                    tree.each_parent(path.parts(), &mut |parent, last| drop(parent.remove(last)))
                }
                Migration::Convert(path, scalar) => {
                    self.convert_at(&mut tree, path, *scalar, is_erased)?
                }
                Migration::Call(name, function) => {
                    let Some(function) = function else {
                        return Err(format!("the migration `{name}` is not registered"));
                    };
                    let mut document = tree.to_value().view().to_document();
                    function(&mut document)
                        .map_err(|why| format!("the migration `{name}` failed: {why}"))?;
                    tree = Value::from_document(&document)
                        .map_err(|flaw| format!("the migration `{name}` made {flaw}"))?
                        .into();
                }
            }
        }
        Ok(tree.into_value())
    }

    fn convert_at(
        &self,
        tree: &mut Tree,
        path: &Path,
        scalar: Scalar,
        is_erased: fn(View<'_>) -> bool,
    ) -> Result<(), String> {
        let mut outcome = Ok(());
        tree.each_parent(path.parts(), &mut |parent, last| {
            let Some(slot) = parent.at_mut(last) else {
                return;
            };
            let value = slot.to_value();
            if is_erased(value.view()) {
                return;
            }
            match self.cast(value.view(), scalar) {
                Some(cast) => *slot = cast.into(),
                None => {
                    let shown = json::show(value.view());
                    let wanted = scalar.word();
                    outcome = Err(format!(
                        "`{path}` holds {shown}, which does not convert to {wanted}"
                    ));
                }
            }
        });
        outcome
    }

    /// Converts through text, and only where nothing is lost.
    fn cast(&self, value: View<'_>, scalar: Scalar) -> Option<Value> {
        if value.is_list() {
            let items: Vec<Value> = value
                .items()
                .map(|item| self.cast(item, scalar))
                .collect::<Option<_>>()?;
            return Some(Value::list(items.iter().map(Value::view)));
        }
        let text = match (value.tag, value.to_bson()) {
            (tag, _) if tag == Tag::Null || tag == scalar.tags()[0] => {
                return Some(value.to_value());
            }
            (_, bson::Bson::String(text)) => text,
            (_, bson::Bson::Decimal128(number)) => number.to_string(),
            (Tag::DateTime, _) => dates::show(value.as_millis()?, &self.model().codec.zone)?,
            (Tag::Int32 | Tag::Int64 | Tag::Double | Tag::Boolean | Tag::ObjectId, _) => {
                json::show(value)
            }
            _ => self.model().codec.read_uuid(value)?.to_string(),
        };
        if scalar == Scalar::Str {
            return Some(text.as_str().into());
        }

        let reader = CellReader {
            model: self.model(),
            spelling: Spelling::default(),
        };
        let cast = reader.scalar(scalar, text.trim()).ok()??;
        (scalar != Scalar::Float || is_faithful_double(value, cast.view())).then_some(cast)
    }
}

/// A decimal must read the same from its double: 0.1 does, and one with 30 digits does not.
fn is_faithful_double(original: View<'_>, cast: View<'_>) -> bool {
    match (original.as_number(), cast.as_number()) {
        (Some(decimal @ Number::Decimal(_)), Some(Number::Double(double))) => {
            json::decimal(&format!("{double:e}"))
                .is_some_and(|back| decimal.compare(Number::Decimal(back)).is_eq())
        }
        _ => cast.tag == Tag::Double,
    }
}

pub(crate) fn rename(tree: &mut Tree, from: &Path, to: &Path) -> Result<(), String> {
    // The shared steps may run through lists. The rename happens in each dict that they lead to.
    let shared = shared_steps(from, to);
    let old = &from.parts()[shared..];
    let new = &to.parts()[shared..];

    let mut outcome = Ok(());
    tree.each_parent(&from.parts()[..=shared], &mut |parent, _| {
        if parent.at_mut(old).is_none() || outcome.is_err() {
            return;
        }
        if parent.at_mut(new).is_some() {
            outcome = Err(format!("renaming `{from}` would overwrite `{to}`"));
        } else if let (Tree::Doc(fields), [old], [new]) = (parent.open(), old, new) {
            // A field that stays in its dict keeps its place.
            if let Some((position, _, value)) = fields.shift_remove_full(old.as_bytes()) {
                fields.shift_insert(position, new.clone().into_bytes(), value);
            }
        } else if let Some(value) = parent.remove(old) {
            outcome = parent
                .set(new, value.into_value())
                .map_err(|why| format!("cannot rename `{from}` to `{to}`: {why}"));
        }
    });
    outcome
}

/// Puts `value` wherever the path is absent, in each item of a list on the way.
fn fill(tree: &mut Tree, parts: &[String], value: &Value) {
    match (tree.open(), parts) {
        (Tree::List(items), _) => {
            for item in items {
                fill(item, parts, value);
            }
        }
        (Tree::Doc(fields), [first, rest @ ..]) => {
            let child = fields.entry(first.clone().into_bytes()).or_insert_with(|| {
                if rest.is_empty() {
                    value.clone().into()
                } else {
                    View::EMPTY_DOC.into()
                }
            });
            fill(child, rest, value);
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use bson::{Document, doc};

    use super::*;
    use crate::Schemas;

    fn schema(migrations: &str) -> Schema {
        let loader = Schemas::loader().migration("count", |document| {
            document.insert("keys", document.len() as i32);
            Ok(())
        });
        loader
            .load_yaml(&format!(
                "T: {{dict: any, version: 3, migrations: {migrations}}}"
            ))
            .unwrap()
            .get("T")
            .unwrap()
    }

    /// As text, since `==` on documents ignores the order of keys.
    fn upgrade(migrations: &str, stored: Document, version: u32) -> Result<String, String> {
        let upgraded =
            schema(migrations).upgrade(Value::from_document(&stored).unwrap().view(), version)?;
        Ok(json::show(upgraded.view()))
    }

    #[test]
    fn each_step_does_its_one_thing() {
        for (step, stored, expected) in [
            (
                "rename: {a: z}",
                doc! { "a": 1, "b": 2 },
                r#"{"z":1,"b":2}"#,
            ),
            ("rename: {a: y.z}", doc! { "a": 1 }, r#"{"y":{"z":1}}"#),
            (
                "rename: {l.a: l.z}",
                doc! { "l": [{ "a": 1 }, {}] },
                r#"{"l":[{"z":1},{}]}"#,
            ),
            (
                "set: {a: 0, b: 0, c.d: 0}",
                doc! { "a": null },
                r#"{"a":null,"b":0,"c":{"d":0}}"#,
            ),
            (
                "set: {l.a: 0}",
                doc! { "l": [{ "a": 1 }, {}] },
                r#"{"l":[{"a":1},{"a":0}]}"#,
            ),
            (
                "unset: [a, l.a, no.such]",
                doc! { "a": 1, "l": [{ "a": 1 }] },
                r#"{"l":[{}]}"#,
            ),
            (
                "convert: {a: int, b: str}",
                doc! { "a": ["1", 2.0, null], "b": 1.5 },
                r#"{"a":[1,2,null],"b":"1.5"}"#,
            ),
            (
                "convert: {a: float}",
                doc! { "a": "0.10".parse::<bson::Decimal128>().unwrap() },
                r#"{"a":0.1}"#,
            ),
            ("call: count", doc! { "a": 1 }, r#"{"a":1,"keys":1}"#),
        ] {
            assert_eq!(
                upgrade(&format!("{{2: {{{step}}}}}"), stored, 1).as_deref(),
                Ok(expected),
                "{step}"
            );
        }
    }

    #[test]
    fn a_step_that_would_lose_data_fails() {
        let precise: bson::Decimal128 = "0.12345678901234567890123".parse().unwrap();
        for (step, stored, why) in [
            ("rename: {a: b}", doc! { "a": 1, "b": 2 }, "would overwrite"),
            ("convert: {a: int}", doc! { "a": 1.5 }, "does not convert"),
            ("convert: {a: int}", doc! { "a": "007" }, "does not convert"),
            (
                "convert: {a: float}",
                doc! { "a": i64::MAX },
                "does not convert",
            ),
            (
                "convert: {a: float}",
                doc! { "a": precise },
                "does not convert",
            ),
        ] {
            let outcome = upgrade(&format!("{{2: {{{step}}}}}"), stored, 1);
            assert!(
                outcome.as_ref().is_err_and(|error| error.contains(why)),
                "{step}: {outcome:?}"
            );
        }
    }

    #[test]
    fn only_later_versions_run_and_in_order() {
        let renames = "{3: {rename: {l.b: l.c}}, 2: {rename: {l.a: l.b}}}";
        let from = |version| upgrade(renames, doc! { "l": { "a": 1 } }, version).unwrap();
        assert_eq!([from(1), from(2)], [r#"{"l":{"c":1}}"#, r#"{"l":{"a":1}}"#]);
        let old = schema(renames)
            .def()
            .path_at_version(&Path::parse("l.0.c.d").unwrap(), 1);
        assert_eq!(old.to_string(), "l.0.a.d");
    }
}
