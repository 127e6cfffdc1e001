//! What must hold of the parts that are private to the crate. Only the fuzz targets call this.

use std::ops::ControlFlow;

use crate::limits::MAX_DEPTH;
use crate::query::{
    Context, Filter, IndexShape, Pipeline, Projection, QueryError, Sort, Source, Update,
    index_keys, plan,
};
use crate::value::{
    Identity, Path, Tree, Utf8, Value, View, check, compare, diff, diff_with, differences, key_of,
    merge, patch, same,
};

/// A path prints as it parses, and what is set at it can be read and removed there.
pub fn paths(text: &str, document: &[u8]) {
    let Ok(path) = Path::parse(text) else { return };
    assert_eq!(Path::parse(&path.to_string()).as_ref(), Ok(&path));
    let document = View::doc(document);
    let mut tree = Tree::from(document);
    let marker = Value::from("marker");
    if tree.set(path.parts(), marker.clone()).is_ok() {
        let changed = tree.to_value();
        assert_eq!(check(changed.view(), 4 * MAX_DEPTH, Utf8::Required), Ok(()));
        assert_eq!(changed.view().at(&path), Some(marker.view()));
        assert_eq!(
            tree.remove(path.parts()).map(Tree::into_value),
            (!path.is_root()).then_some(marker)
        );
    }
}

/// Edits lead from `old` to `new`, and back to the very bytes of `old`.
pub fn diff_patch(old: &[u8], new: &[u8]) {
    let (old, new) = (View::doc(old), View::doc(new));
    let stored = diff_with(old, new, &|_| false);
    for edits in [
        diff(old, new),
        diff_with(old, new, &|path| path.len() == 2),
        stored,
    ] {
        assert_eq!(edits.is_empty(), same(old, new));
        let patched = patch(old, &edits).expect("the edits apply");
        assert!(same(patched.view(), new), "{patched:?} is not {new:?}");
        let mut tree = Tree::from(patched);
        edits
            .iter()
            .rev()
            .for_each(|edit| tree.undo(edit).expect("the edit can be undone"));
        assert_eq!(tree.into_value().view(), old);
    }
    let told = differences(&[], Some(old), Some(new), &Identity::default(), &|_| false);
    let edits: Vec<_> = told.into_iter().map(|difference| difference.edit).collect();
    assert!(same(
        patch(old, &edits).expect("the differences apply").view(),
        new
    ));
    assert!(same(merge(old, old, new).view(), new));
    assert_eq!(key_of(old).cmp(&key_of(new)), compare(old, new));
}

/// Whether two documents are equal in type and value, whatever the order of keys.
pub fn is_same(left: &[u8], right: &[u8]) -> bool {
    same(View::doc(left), View::doc(right))
}

/// Runs each part of `query` on `document`. Any may be refused, but what it gives is sound BSON.
pub fn query(query: &[u8], document: &[u8]) {
    let (query, document) = (View::doc(query), View::doc(document));
    let part = |name: &str| {
        query
            .get(name)
            .filter(|part| part.is_doc())
            .unwrap_or(View::EMPTY_DOC)
    };
    let list = |name: &str| -> Vec<Value> {
        query
            .get(name)
            .iter()
            .flat_map(|list| list.items())
            .map(View::to_value)
            .collect()
    };
    let mut results = Vec::new();
    let context = Context::new(None);
    let context = context
        .clone()
        .with_variables(&part("let").to_value())
        .unwrap_or(context);
    if let Ok(projection) = Projection::of_find(part("projection"), part("filter"), &context) {
        results.extend(projection.apply(document));
    }
    if let Some(expression) = query.get("expression") {
        let computed = Value::from_entries([("value", context.inline(expression).view())]);
        if let Ok(projection) = Projection::parse(computed.view()) {
            results.extend(projection.apply(document));
        }
    }
    if let Ok(update) = Update::by_pipeline(&list("pipeline"), part("filter"), &context) {
        results.extend(update.apply(document, 0));
    }
    if let Ok(update) = Update::parse(part("update"), &list("array_filters"), part("filter")) {
        results.extend(update.apply(document, 0));
        results.extend(update.upsert(0));
    }
    if let Ok(pipeline) = Pipeline::parse(&list("pipeline"), &context) {
        results.extend(
            pipeline
                .run(&OneDocument(document), "any")
                .unwrap_or_default(),
        );
    }
    for result in results {
        assert_eq!(check(result.view(), 4 * MAX_DEPTH, Utf8::Required), Ok(()));
    }
    if let (Ok(filter), Ok(sort)) = (
        Filter::parse(part("filter"), None),
        Sort::parse(part("sort"), None),
    ) {
        drop(sort.key(document));
        if filter.matches(document) == Ok(true) {
            plan_covers(&filter, &sort, part("index"), document);
        }
    }
}

fn plan_covers(filter: &Filter, sort: &Sort, index: View<'_>, matching: View<'_>) {
    let Some(index) = Sort::parse(index, None)
        .ok()
        .filter(|index| !index.is_empty())
    else {
        return;
    };
    let Ok(entries) = index_keys(matching, &index.fields, None) else {
        return;
    };
    let shape = IndexShape {
        fields: &index.fields,
        is_multikey: entries.is_multikey,
        collator: None,
        filter: None,
    };
    let Some(plan) = plan(filter, sort, &[shape]) else {
        return;
    };
    assert!(
        plan.ranges
            .windows(2)
            .all(|pair| pair[0].end <= pair[1].start),
        "{plan:?} overlaps"
    );
    let is_covered = entries
        .keys
        .iter()
        .any(|key| plan.ranges.iter().any(|range| range.contains(key)));
    assert!(is_covered, "{plan:?} misses a match");
}

/// Every collection holds just this.
struct OneDocument<'a>(View<'a>);

impl Source for OneDocument<'_> {
    type Error = QueryError;

    fn scan(
        &self,
        _: &str,
        filter: &Filter,
        visit: &mut dyn FnMut(View<'_>) -> Result<ControlFlow<()>, QueryError>,
    ) -> Result<(), QueryError> {
        if filter.matches(self.0)? {
            visit(self.0).map(drop)
        } else {
            Ok(())
        }
    }
}
