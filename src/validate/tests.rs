//! What only the runtime can ask: edits of stored documents, stored names, and declared indexes.

use bson::{Document, doc};

use super::{Purpose, Schema, Schemas};
use crate::schema::Naming;
use crate::value::{Path, Value};

fn schema(yaml: &str) -> Schema {
    Schemas::from_yaml(yaml).unwrap().get("T").unwrap()
}

/// The edited document, or `path:code` for each violation.
fn admit(
    schema: &Schema,
    old: &Document,
    new: Document,
    purpose: Purpose,
) -> Result<Document, String> {
    let [old, new] = [old, &new].map(|document| Value::from_document(document).unwrap());
    match schema.admit(new.view(), Some(old.view()), purpose) {
        Ok(admitted) => Ok(admitted.view().to_document()),
        Err(found) => Err(found
            .iter()
            .map(|one| format!("{}:{}", one.path(), one.code().as_str()))
            .collect()),
    }
}

#[test]
fn an_immutable_field_is_set_once() {
    let schema = schema(
        "T: {a: &once {int: any, immutable: true}, l: {list: [{dict: {b: *once}}], range: all}}",
    );
    let edit = |old, new| admit(&schema, &old, new, Purpose::Edit).err();
    assert_eq!(edit(doc! { "a": null }, doc! { "a": 1 }), None);
    assert_eq!(
        edit(doc! { "a": 1 }, doc! { "a": 2 }),
        Some("a:immutable".into())
    );
    assert_eq!(edit(doc! { "a": 1 }, doc! {}), Some("a:immutable".into()));
    assert_eq!(
        edit(doc! { "_id": 1 }, doc! { "_id": 2 }),
        Some("_id:immutable".into())
    );
    assert_eq!(
        edit(doc! { "l": [{ "b": 1 }] }, doc! { "l": [{ "b": 2 }] }),
        Some("l.0.b:immutable".into())
    );
    assert_eq!(
        edit(
            doc! { "l": [{ "b": 1 }, { "b": 2 }] },
            doc! { "l": [{ "b": 2 }, { "b": 1 }] }
        ),
        None
    );
}

#[test]
fn old_violations_stay_and_new_ones_are_refused() {
    let schema = schema("T: {dict: {n: float, l: {list: [int], range: all}}, filter: true}");
    let old = doc! { "n": 1, "l": ["a"], "gone": 1 };
    let shifted = doc! { "n": 1, "l": [0, "a"], "gone": 1 };
    assert_eq!(
        admit(&schema, &old, shifted.clone(), Purpose::Edit),
        Ok(shifted)
    );
    assert_eq!(
        admit(&schema, &old, doc! { "l": ["a", "a"] }, Purpose::Edit),
        Err("l.1:type".into())
    );
}

#[test]
fn a_replacement_keeps_computed_defaults_and_an_edit_fills_none() {
    let schema = schema("T: {at: {datetime: any, default: now}, n: {int: any, default: 1}}");
    let at = bson::DateTime::from_millis(5);
    let old = doc! { "at": at, "n": 2 };
    assert_eq!(
        admit(&schema, &old, doc! {}, Purpose::Replace),
        Ok(doc! { "at": at, "n": 1 })
    );
    assert_eq!(admit(&schema, &old, doc! {}, Purpose::Edit), Ok(doc! {}));
}

const RENAMED: &str = "
T:
  dict:
    code: {str: any, primary_key: true, index: unique}
    lines: {list: [{embed: Line}], range: all}
    at: {geo: Point, index: true}
  indexes: [{keys: {code: 1, lines.count: -1}}]
Line: {dict: {count: {int: any, stored_as: n, index: true}}, embedded: true}
Child: {dict: {tag: {str: any, stored_as: t, index: unique}}, extends: T}";

#[test]
fn names_translate_both_ways() {
    let schema = schema(RENAMED);
    let declared =
        doc! { "code": "a", "lines": [{ "count": 1, "n": 2 }], "tag": "b", "_cls": "Child" };
    let stored = schema
        .rename(
            Value::from_document(&declared).unwrap().view(),
            Naming::Stored,
        )
        .unwrap();
    let expected =
        doc! { "_id": "a", "lines": [{ "n": 1, "count": 2 }], "t": "b", "_cls": "Child" };
    assert_eq!(stored.view().to_document(), expected);
    assert_eq!(
        schema
            .rename(stored.view(), Naming::Declared)
            .unwrap()
            .view()
            .to_document(),
        declared
    );
    let resolve = |path| {
        schema
            .model()
            .resolve(schema.def().root, &Path::parse(path).unwrap())
    };
    assert_eq!(
        resolve("lines.0.count").unwrap().stored.to_string(),
        "lines.0.n"
    );
    assert_eq!(
        resolve("lines.cuont").err().unwrap(),
        "there is no field `lines.cuont`; did you mean `count`?"
    );
}

#[test]
fn a_family_shares_its_indexes_under_stored_names() {
    let names: Vec<String> = schema(RENAMED)
        .def()
        .indexes
        .iter()
        .map(|index| index.name())
        .collect();
    assert_eq!(
        names,
        [
            "lines.n_1",
            "at_2dsphere",
            "_id_1_lines.n_-1",
            "t_1_unique_Child"
        ]
    );
}

#[test]
fn a_child_inherits_the_concerns_that_it_does_not_set() {
    let child = schema(
        "P: {dict: {}, read_concern: majority, write_concern: {w: 2, journal: true, timeout_ms: 5}}
T: {dict: {}, extends: P, read_concern: local}",
    );
    let write = crate::WriteConcern::members(2)
        .journal(true)
        .timeout(std::time::Duration::from_millis(5));
    let concerns = child.def().concerns;
    assert_eq!(
        (concerns.read, concerns.write),
        (Some(crate::ReadConcern::Local), Some(write))
    );
}
