//! Finds changes to a document's key and to its `immutable` fields.

use super::report::Trail;
use super::{Schema, Violation, ViolationCode};
use crate::codec::json;
use crate::schema::{ANY, Field, Items, Kind, NodeId};
use crate::value::{View, same};

impl Schema {
    pub(super) fn check_immutable(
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
        if let Kind::List(items) = &self.model().nodes[node].kind
            && let Some(new) = new
        {
            self.check_immutable_items(node, items, old, new, trail, violations);
        }
        if let Some(dict) = self.model().dict_for(node, old) {
            for field in &dict.fields {
                self.check_immutable_field(field, old, new, trail, violations);
            }
        }
    }

    fn check_immutable_items(
        &self,
        list: NodeId,
        items: &Items,
        old: View<'_>,
        new: View<'_>,
        trail: &Trail<'_>,
        violations: &mut Vec<Violation>,
    ) {
        if let Some(earlier) = self.model().pair_by_key(list, old, new) {
            for (index, (was, is)) in earlier.into_iter().zip(new.items()).enumerate() {
                if let Some(was) = was {
                    let node = items.at(index).unwrap_or(ANY);
                    self.check_immutable(
                        node,
                        was,
                        Some(is),
                        &Trail::Index(trail, index),
                        violations,
                    );
                }
            }
            return;
        }

        // Without keys, the items of a list that changes its length have nothing to hold them to.
        if new.items().count() != old.items().count() {
            return;
        }

        // An item that was stored already has only moved.
        let stored: foldhash::HashSet<View<'_>> = old.items().collect();
        for (index, (was, is)) in old.items().zip(new.items()).enumerate() {
            if !stored.contains(&is) {
                let node = items.at(index).unwrap_or(ANY);
                self.check_immutable(node, was, Some(is), &Trail::Index(trail, index), violations);
            }
        }
    }

    /// `old` and `new` are the dicts that hold `field`.
    fn check_immutable_field(
        &self,
        field: &Field,
        old: View<'_>,
        new: Option<View<'_>>,
        trail: &Trail<'_>,
        violations: &mut Vec<Violation>,
    ) {
        let node = &self.model().nodes[field.node];
        let is_key = field.stored_as == "_id" && matches!(trail, Trail::Root);
        let is_fixed = is_key || node.is_immutable;
        if !is_fixed && !matches!(node.kind, Kind::Dict(_) | Kind::Embed(_) | Kind::List(_)) {
            return;
        }

        let Some(was) = old.get(&field.name) else {
            return;
        };
        let is = new.and_then(|new| new.get(&field.name));
        let trail = Trail::Key(trail, field.name.as_bytes());
        if !is_fixed {
            return self.check_immutable(field.node, was, is, &trail, violations);
        }

        // A key keeps its very bytes. Another field that is null may still be set once.
        let is_allowed = if is_key {
            is == Some(was)
        } else {
            was.is_null() || is.is_some_and(|is| same(is, was))
        };
        if !is_allowed {
            let expected = format!("{}, which cannot change", json::show(was));
            let found = is.map_or("nothing".into(), json::show);
            violations.push(Violation::new(
                trail.steps(),
                ViolationCode::Immutable,
                expected,
                found,
            ));
        }
    }
}
