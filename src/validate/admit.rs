//! What a write may store: converted, and without a violation that the document did not have.

use super::walk::Trail;
use super::{Purpose, Schema, Violation, ViolationCode, Violations};
use crate::codec::json;
use crate::limits::MAX_DOCUMENT_BYTES;
use crate::schema::{ANY, CLASS_KEY, Kind, NodeId};
use crate::value::{Builder, Value, View, same};

impl Schema {
    /// Converts `new`, and gives a document that has none yet its `_cls` and the name of its key.
    pub(crate) fn converted(
        &self,
        new: View<'_>,
        old: Option<View<'_>>,
        purpose: Purpose,
    ) -> Value {
        let lacks_class = self.def().parent.is_some() && new.get(CLASS_KEY).is_none();
        let is_keyed_by_id = self.id_name() != "_id"
            && new.get(self.id_name()).is_none()
            && new.get("_id").is_some();
        if !lacks_class && !is_keyed_by_id {
            return self.model().convert(self.def().root, new, old, purpose);
        }
        let mut named = Builder::like(new);
        new.entries().for_each(|(key, value)| {
            named.put(
                if is_keyed_by_id && key == b"_id" {
                    self.id_name().as_bytes()
                } else {
                    key
                },
                value,
            )
        });
        let named = if lacks_class {
            named.with(CLASS_KEY, self.name())
        } else {
            named
        };
        self.model()
            .convert(self.def().root, named.finish().view(), old, purpose)
    }

    /// Converts `new` and refuses it for any violation that `old` did not have.
    pub(crate) fn admit(
        &self,
        new: View<'_>,
        old: Option<View<'_>>,
        purpose: Purpose,
    ) -> std::result::Result<Value, Violations> {
        let converted = self.converted(new, old, purpose);
        let violations = self.new_violations(converted.view(), old);
        if violations.is_empty() {
            Ok(converted)
        } else {
            Err(Violations(violations))
        }
    }

    pub(crate) fn new_violations(&self, new: View<'_>, old: Option<View<'_>>) -> Vec<Violation> {
        let mut violations = if self.accepts(new) {
            Vec::new()
        } else {
            self.violations(new)
        };
        if let Some(old) = old {
            let tolerated = if violations.is_empty() {
                Vec::new()
            } else {
                self.violations(old)
            };
            let mut remaining = foldhash::HashMap::<_, usize>::default();
            tolerated
                .iter()
                .for_each(|violation| *remaining.entry(violation.identity()).or_default() += 1);
            let mut new_ones = Vec::new();
            for violation in &violations {
                match remaining.get_mut(&violation.identity()) {
                    Some(count) if *count > 0 => *count -= 1,
                    _ => new_ones.push(violation.clone()),
                }
            }
            violations = new_ones;
            self.check_immutable(
                self.def().root,
                old,
                Some(new),
                &Trail::Root,
                &mut violations,
            );
        }
        if new.bytes.len() > MAX_DOCUMENT_BYTES {
            let expected = format!("at most {MAX_DOCUMENT_BYTES} bytes (16 MiB less 64 KiB)");
            violations.push(Violation::new(
                Vec::new(),
                ViolationCode::Malformed,
                expected,
                new.bytes.len().to_string(),
            ));
        }
        violations
    }

    /// A field that is absent or null may be set once. Items of a list that changes its length have
    /// no identity to hold them to.
    fn check_immutable(
        &self,
        node: NodeId,
        old: View<'_>,
        new: Option<View<'_>>,
        trail: &Trail<'_>,
        violations: &mut Vec<Violation>,
    ) {
        if new == Some(old) {
            return;
        }
        if let (Kind::List(items), Some(new)) = (
            &self.model().nodes[node].kind,
            new.filter(|new| new.items().count() == old.items().count()),
        ) {
            let stored: foldhash::HashSet<View<'_>> = old.items().collect();
            for (index, (was, is)) in old
                .items()
                .zip(new.items())
                .enumerate()
                .filter(|(_, (_, is))| !stored.contains(is))
            {
                self.check_immutable(
                    items.at(index).unwrap_or(ANY),
                    was,
                    Some(is),
                    &Trail::Index(trail, index),
                    violations,
                );
            }
        }
        let Some(dict) = self.model().dict_for(node, old) else {
            return;
        };
        for field in &dict.fields {
            let inner = &self.model().nodes[field.node];
            let is_key = field.stored_as == "_id" && matches!(trail, Trail::Root);
            if !is_key
                && !inner.is_immutable
                && !matches!(inner.kind, Kind::Dict(_) | Kind::Embed(_) | Kind::List(_))
            {
                continue;
            }
            let Some(was) = old.get(&field.name) else {
                continue;
            };
            let (is, trail) = (
                new.and_then(|new| new.get(&field.name)),
                Trail::Key(trail, field.name.as_bytes()),
            );
            if !is_key && !inner.is_immutable {
                self.check_immutable(field.node, was, is, &trail, violations);
            } else if (is_key || !was.is_null())
                && !is.is_some_and(|is| if is_key { is == was } else { same(is, was) })
            {
                let expected = format!("{}, which cannot change", json::show(was));
                violations.push(Violation::new(
                    trail.steps(),
                    ViolationCode::Immutable,
                    expected,
                    is.map_or("nothing".into(), json::show),
                ));
            }
        }
    }
}
