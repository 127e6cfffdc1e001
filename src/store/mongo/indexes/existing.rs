//! An index as the server describes it, whoever made it.

use std::collections::BTreeSet;

use super::wanted::NO_LANGUAGE_KEY;
use crate::query::Filter;
use crate::schema::IndexSpec;
use crate::store::UniqueIndex;
use crate::store::index::ID_INDEX;
use crate::store::mongo::command::{list, object};
use crate::store::mongo::layout::ACTIVE;
use crate::value::{Builder, Collation, Key, Value, View, compare, key_of};

#[derive(Clone, Copy)]
pub(super) struct Existing<'a>(pub View<'a>);

impl<'a> Existing<'a> {
    pub fn name(self) -> &'a str {
        super::name_of(self.0)
    }

    pub fn keys(self) -> View<'a> {
        self.0.get("key").unwrap_or(View::EMPTY_DOC)
    }

    pub fn filter(self) -> Option<View<'a>> {
        self.0.get("partialFilterExpression")
    }

    pub fn collation(self) -> Option<View<'a>> {
        self.0.get("collation")
    }

    /// Old clients wrote a flag as a number.
    pub fn is_set(self, option: &str) -> bool {
        self.0.get(option).is_some_and(|flag| {
            let is_zero = flag.as_number().is_some_and(|flag| flag.to_f64() == 0.0);
            flag.as_bool().unwrap_or(!is_zero)
        })
    }

    /// A clustered collection may have given it any name.
    pub fn is_on_ids(self) -> bool {
        self.name() == ID_INDEX || self.is_set("clustered")
    }

    pub fn is_text(self) -> bool {
        self.keys().get("_fts").is_some()
    }

    /// In any order and direction, since uniqueness depends on neither.
    pub fn has_paths_of(self, spec: &IndexSpec) -> bool {
        let keys = self.keys();
        keys.entries().count() == spec.keys.len()
            && spec
                .keys
                .iter()
                .all(|(path, _)| keys.get(path.parts().join(".")).is_some())
    }

    pub fn has_collation(self, wanted: Option<&Collation>) -> bool {
        match self.collation() {
            Some(described) => wanted.is_some() && as_declared(described).as_ref() == wanted,
            None => wanted.is_none(),
        }
    }

    /// Whether it counts a tombstone's absent values, and so would refuse a second tombstone.
    pub fn obstructs(self) -> bool {
        self.is_set("unique")
            && !self.is_set("sparse")
            && self.keys().get("_id").is_none()
            && self.filter().is_none_or(takes_tombstones)
    }

    /// The first option that a schema has no words for. It would be lost with the index.
    pub fn unmanaged_option(self) -> Option<String> {
        let mut options = self.0.fields();
        let (option, _) = options.find(|(option, value)| !is_managed(option, *value))?;
        Some(option.into_owned())
    }

    /// Whether `plain` is the companion that we built with this unique index, by its name and its keys.
    pub fn has_companion(self, plain: Existing<'_>) -> bool {
        let is_ours = self.is_set("unique") && self.filter().is_some();
        let Some((before, after)) = self.name().rsplit_once("_unique") else {
            return false;
        };
        // What comes between is the names of the child types that it binds.
        let has_name = plain
            .name()
            .strip_prefix(before)
            .is_some_and(|rest| after.ends_with(rest));
        is_ours
            && has_name
            && !plain.is_set("unique")
            && plain.collation() == self.collation()
            && compare(plain.keys(), self.keys()).is_eq()
    }

    /// What it refuses, if it is unique.
    pub fn as_unique(self) -> UniqueIndex {
        let keys = self.keys();
        let among = match self.filter() {
            Some(filter) => Some(filter.to_value()),
            None => self.is_set("sparse").then(|| has_any_of(keys)),
        };
        UniqueIndex {
            name: self.name().into(),
            paths: keys
                .fields()
                .map(|(path, _)| path.split('.').collect())
                .collect(),
            among,
            collation: self.collation().and_then(nearest_collation),
        }
    }

    /// The same index under `name`, with every option but uniqueness.
    pub fn without_uniqueness(self, name: &str) -> Builder {
        let mut index = Builder::doc().with("name", name);
        for (option, value) in self.0.entries() {
            if !matches!(option, b"name" | b"unique" | b"prepareUnique" | b"ns") {
                index.put(option, value);
            }
        }
        index
    }
}

/// A filter for the documents that a sparse index holds.
fn has_any_of(keys: View<'_>) -> Value {
    let exists = keys
        .fields()
        .map(|(path, _)| object(&path, object("$exists", true)));
    object("$or", list(exists))
}

/// An option that we lack is dropped only so that fewer texts are equal, never more.
fn nearest_collation(described: View<'_>) -> Option<Collation> {
    if described.get("caseLevel").and_then(View::as_bool) == Some(true) {
        return None;
    }
    Collation::from_command(described)
}

fn takes_tombstones(filter: View<'_>) -> bool {
    let tombstone = object(ACTIVE, false);
    let filter = Filter::parse(filter, None);
    filter.is_ok_and(|filter| filter.matches(tombstone.view()) == Ok(true))
}

/// Whether a schema can ask for the option, or the server sets it so unasked.
fn is_managed(option: &str, value: View<'_>) -> bool {
    match option {
        "v" | "ns" | "name" | "key" | "unique" | "background" => true,
        "textIndexVersion" | "2dsphereIndexVersion" => true,
        // `where` can say the same as `sparse`.
        "partialFilterExpression" | "sparse" => true,
        "collation" => as_declared(value).is_some(),
        "weights" => value.items().all(|weight| weight.as_int() == Some(1)),
        "default_language" => value.as_str() == Some("english"),
        "language_override" => matches!(value.as_str(), Some("language" | NO_LANGUAGE_KEY)),
        _ => value.as_bool() == Some(false),
    }
}

/// The collation that the server has spelled out, if a schema can declare it.
fn as_declared(described: View<'_>) -> Option<Collation> {
    let collation = Collation::from_command(described)?;
    let text = |option| described.get(option).and_then(View::as_str);
    let flag = |option| described.get(option).and_then(View::as_bool) == Some(true);

    // The server fills in what is usual for the locale, which for a few is not what it is for the rest.
    let locale = text("locale")?;
    let is_usual = !flag("caseLevel")
        && (text("alternate") != Some("shifted") || locale == "th")
        && (text("caseFirst").is_none_or(|first| first == "off") || matches!(locale, "da" | "mt"))
        && (!flag("backwards") || locale == "fr_CA");
    is_usual.then_some(collation)
}

/// Whether two partial filters have the same clauses, however those are ordered and spelled.
pub(super) fn same_filter(ours: Option<View<'_>>, theirs: Option<View<'_>>) -> bool {
    let [ours, theirs] = [ours, theirs].map(|filter| {
        let mut clauses = BTreeSet::new();
        gather_clauses(filter.unwrap_or(View::EMPTY_DOC), &mut clauses);
        clauses
    });
    ours == theirs
}

fn gather_clauses(filter: View<'_>, clauses: &mut BTreeSet<Key>) {
    for (path, condition) in filter.entries() {
        let first = condition.entries().next();
        let mut tests = Vec::new();
        if path == b"$and" {
            for branch in condition.items() {
                gather_clauses(branch, clauses);
            }
        } else if condition.is_doc() && first.is_some_and(|(key, _)| key.starts_with(b"$")) {
            tests.extend(condition.entries());
        } else {
            tests.push((&b"$eq"[..], condition));
        }

        for test in tests {
            let test = Value::from_entries([test]);
            clauses.insert(key_of(Value::from_entries([(path, test.view())]).view()));
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;

    fn value(bson: Bson) -> Value {
        Value::from_bson(&bson).unwrap()
    }

    #[test]
    fn filters_are_the_same_in_any_order_and_spelling() {
        let ours = value(bson!({ "a": 1, "b": { "$gt": 0, "$lt": 9 } }));
        let respelled =
            bson!({ "b": { "$lt": 9 }, "$and": [{ "b": { "$gt": 0.0 } }, { "a": { "$eq": 1 } }] });

        assert!(same_filter(
            Some(ours.view()),
            Some(value(respelled).view())
        ));
        assert!(!same_filter(
            Some(ours.view()),
            Some(value(bson!({ "a": 1 })).view())
        ));
        assert!(!same_filter(Some(ours.view()), None));
    }

    #[test]
    fn a_unique_index_obstructs_if_two_tombstones_would_share_a_key() {
        let cases = [
            (bson!({ "key": { "a": 1 }, "unique": 1.0 }), true),
            (bson!({ "key": { "a": 1 }, "unique": 0.0 }), false),
            (
                bson!({ "key": { "a": 1, "_id": 1 }, "unique": true }),
                false,
            ),
            (
                bson!({ "key": { "a": 1 }, "unique": true, "sparse": true }),
                false,
            ),
            (
                bson!({ "key": { "a": 1 }, "unique": true, "partialFilterExpression": { "gone": null } }),
                true,
            ),
            (
                bson!({ "key": { "a": 1 }, "unique": true, "partialFilterExpression": { "gone": false } }),
                false,
            ),
        ];
        for (index, obstructs) in cases {
            assert_eq!(
                Existing(value(index.clone()).view()).obstructs(),
                obstructs,
                "{index}"
            );
        }
    }
}
