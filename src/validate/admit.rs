//! What a write may store: converted, and without a violation that the document did not have.

use super::report::Trail;
use super::{Purpose, Schema, Violation, ViolationCode, Violations};
use crate::limits::MAX_DOCUMENT_BYTES;
use crate::schema::CLASS_KEY;
use crate::value::{Builder, Value, View};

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
        for (key, value) in new.entries() {
            if is_keyed_by_id && key == b"_id" {
                named.put(self.id_name(), value);
            } else {
                named.put(key, value);
            }
        }
        if lacks_class {
            named = named.with(CLASS_KEY, self.name());
        }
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

    /// The violations of a document that comes back, apart from those that it had as it was.
    pub(crate) fn violations_beyond(&self, new: View<'_>, as_it_was: View<'_>) -> Vec<Violation> {
        not_among(&self.new_violations(new, None), &self.violations(as_it_was))
    }

    pub(crate) fn new_violations(&self, new: View<'_>, old: Option<View<'_>>) -> Vec<Violation> {
        let mut violations = if self.accepts(new) {
            Vec::new()
        } else {
            self.violations(new)
        };
        if let Some(old) = old {
            if !violations.is_empty() {
                violations = not_among(&violations, &self.violations(old));
            }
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
}

/// Each tolerated violation excuses one that is like it, so that a bad item cannot be doubled.
fn not_among(violations: &[Violation], tolerated: &[Violation]) -> Vec<Violation> {
    let mut excuses = foldhash::HashMap::<_, usize>::default();
    for violation in tolerated {
        *excuses.entry(violation.identity()).or_default() += 1;
    }

    let mut unexcused = Vec::new();
    for violation in violations {
        match excuses.get_mut(&violation.identity()) {
            Some(count) if *count > 0 => *count -= 1,
            _ => unexcused.push(violation.clone()),
        }
    }
    unexcused
}
