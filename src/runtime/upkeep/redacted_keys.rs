//! Redacting under a key that is data, such as an address in a map.

use std::sync::Arc;

use crate::revision::State;
use crate::runtime::context::{CollectionContext, Notice, NoticeKind};
use crate::runtime::past::ledger::{ALL_VERSIONS, Ledger};
use crate::schema::Kind;
use crate::store::{Order, StoredDocument};
use crate::value::{Path, View};
use crate::{Error, Result};

/// Refuses a path that no version held, if one held it with a dot as part of a key.
pub(super) async fn check_escapes(
    collection: &CollectionContext,
    text: &str,
    path: &Path,
    stored: &Arc<StoredDocument>,
) -> Result<()> {
    let mut meant = with_dots_in_keys(stored.fields.view(), path);
    for ledger in Ledger::of_every_life(collection, stored.id(), Some(stored)).await? {
        let mut state = State::default();
        let mut walk = ledger.walk(ALL_VERSIONS, Order::OldestFirst);
        while meant.is_none()
            && let Some(revision) = walk.next_despite_gaps().await?
        {
            // Past a gap the state is unknown until a revision holds it whole.
            if state.advance(&revision).is_ok()
                && let Some(fields) = state.to_value()
            {
                meant = with_dots_in_keys(fields.view(), path);
            }
        }
    }

    let Some(meant) = meant else { return Ok(()) };
    Err(Error::Refused(format!(
        "nothing was erased: no version of {} held `{text}`; a dot in a key takes a backslash, as in `{meant}`",
        collection.label(stored.id())
    )))
}

/// Another path to a value of `fields` that reads like `path` if its dots are not escaped.
fn with_dots_in_keys(fields: View<'_>, path: &Path) -> Option<Path> {
    let keys = keys_spelling(fields, &path.parts().join("."))?;
    (keys != path.parts()).then(|| Path::from_iter(keys))
}

fn keys_spelling(value: View<'_>, text: &str) -> Option<Vec<String>> {
    if value.is_list() {
        return value.items().find_map(|item| keys_spelling(item, text));
    }
    for (key, child) in value.fields() {
        let Some(rest) = text.strip_prefix(&*key) else {
            continue;
        };
        let inner = match rest.strip_prefix('.') {
            Some(rest) => keys_spelling(child, rest),
            None => rest.is_empty().then(Vec::new),
        };
        if let Some(mut keys) = inner {
            keys.insert(0, key.into_owned());
            return Some(keys);
        }
    }
    None
}

/// Revisions keep their shape, and the redaction names its path. So a key that the schema does not
/// declare, and that may be as telling as its value, is still there.
pub(super) fn key_that_stays(
    collection: &CollectionContext,
    id: View<'_>,
    declared: &Path,
) -> Option<Notice> {
    let model = collection.model();
    model.resolve(collection.root(), declared).ok()?;

    // The top level has no holder to redact, and its keys are field names even without a schema.
    for (depth, key) in declared.parts().iter().enumerate().skip(1) {
        let holder = Path::from_iter(&declared.parts()[..depth]);
        let mut nodes = model.resolve(collection.root(), &holder).ok()?.nodes;
        let mut is_declared = false;
        while let Some(node) = nodes.pop() {
            for alternative in model.alternatives(node) {
                match &model.nodes[alternative].kind {
                    Kind::Dict(dict) => is_declared |= dict.field(key).is_some(),
                    Kind::List(items) => nodes.extend(items.nodes()),
                    _ => {}
                }
            }
        }

        if !is_declared {
            let what = format!(
                "has lost its values, but the key stays in history and `log` shows it; to erase the key too, redact all of `{holder}`"
            );
            return Some(Notice::new(
                NoticeKind::KeyNotErased,
                collection,
                id,
                declared.to_string(),
                &what,
            ));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;
    use crate::value::Value;

    #[test]
    fn a_dot_is_escaped_only_where_a_key_has_it() {
        let fields = doc! { "a": { "b": {}, "b.c": [{ "d.e": 1, "f": 2 }] }, "g": { "h": 3 } };
        let fields = Value::from_document(&fields).unwrap();
        for (text, expected) in [
            ("a.b.c.d.e", Some(r"a.b\.c.d\.e")),
            (r"a.b\.c.f", None),
            ("g.h", None),
            ("a.b.x", None),
        ] {
            let meant = with_dots_in_keys(fields.view(), &Path::parse(text).unwrap());
            assert_eq!(
                meant.map(|path| path.to_string()).as_deref(),
                expected,
                "{text}"
            );
        }
    }
}
