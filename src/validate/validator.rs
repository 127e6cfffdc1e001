//! The validator. `levels`, throughout, is how much deeper the value may still nest.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;

use super::report::{Report, StopAtFirst, Trail, found, malformed};
use super::{ViolationCode as Code, checks};
use crate::limits::MAX_DEPTH;
use crate::schema::{
    CLASS_KEY, Check, Dict, Extra, Items, Kind, Model, Node, NodeId, Scalar, TypeId, closest, geo,
    is_reserved, tag_bit,
};
use crate::value::input::{Fields, Flow, Input, Walked, check_key, same_bytes};
use crate::value::{Flaw, Number, Tag};

/// Recursive unions would take exponential time, so after this many failed tries they remember
/// their verdicts. Most documents never get there, and allocate nothing.
pub(super) const TRIES_BEFORE_REMEMBERING: u32 = 256;

/// Unions nest without the document getting deeper, so its depth does not bound the stack. The
/// margin is for the 100 levels that may follow without another union, in a debug build.
pub(super) fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(768 << 10, 4 << 20, work)
}

/// Checks values against a model. It serves one value, since it remembers parts by their address.
pub(super) struct Validator<'m> {
    model: &'m Model,
    failed_tries: Cell<u32>,
    /// Whether a node takes the container at an address.
    verdicts: RefCell<BTreeMap<(NodeId, usize), bool>>,
}

impl<'m> Validator<'m> {
    pub fn new(model: &'m Model) -> Self {
        Validator {
            model,
            failed_tries: Cell::new(0),
            verdicts: RefCell::default(),
        }
    }

    pub fn document<'a, R: Report>(
        &self,
        root: NodeId,
        fields: impl Fields<'a>,
        report: &mut R,
    ) -> Flow {
        self.dict(
            &self.model.nodes[root],
            fields,
            &Trail::Root,
            MAX_DEPTH,
            report,
        )
    }

    /// Whether `value` may stand in a field that has `node` as its schema.
    pub fn accepts<'a>(&self, node: NodeId, value: impl Input<'a>) -> bool {
        // A new validator, since `value` may lie where an earlier one did.
        Validator::new(self.model)
            .value(node, value, &Trail::Root, MAX_DEPTH - 1, &mut StopAtFirst)
            .is_continue()
    }

    /// Settles the common cases, and is inlined into the loops over fields and items.
    #[inline(always)]
    pub fn value<'a, R: Report>(
        &self,
        id: NodeId,
        value: impl Input<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        let node = &self.model.nodes[id];
        let tag = value.tag();
        let shortcut = &node.shortcut;
        let is_sure = shortcut.tags & tag_bit(tag) != 0
            || match (value.text(), value.number()) {
                (Some(text), _) => shortcut.text.contains(&text.len()),
                (_, Some(Number::Int(number))) => shortcut.integers.contains(&number),
                (_, Some(Number::Double(number))) => shortcut.doubles.contains(&number),
                _ => false,
            };
        if is_sure && value.check(levels).is_ok() {
            return Continue(());
        }

        match (&node.kind, value.fields()) {
            (Kind::Dict(_), Some(fields)) if !node.is_opaque && node.checks.is_empty() => {
                self.dict(node, fields, trail, levels, report)
            }
            (Kind::List(items), _) if tag == Tag::Array && !node.is_opaque => {
                self.list(items, value, trail, levels, report)?;
                if node.checks.is_empty() {
                    Continue(())
                } else {
                    apply_checks(node, value, trail, report)
                }
            }
            (Kind::Scalar(Scalar::Str), _) if tag == Tag::String && value.check(levels).is_ok() => {
                apply_checks(node, value, trail, report)
            }
            _ => self.any_value(id, value, trail, levels, report),
        }
    }

    /// The full check, for every kind of node.
    #[inline(never)]
    fn any_value<'a, R: Report>(
        &self,
        id: NodeId,
        value: impl Input<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        let node = &self.model.nodes[id];
        if !node.accepts(value.tag()) {
            return match value.tag() {
                Tag::Null if node.is_nullable => Continue(()),
                Tag::Null => self.mismatch(id, value, Code::Null, trail, report),
                _ => self.mismatch(id, value, Code::Type, trail, report),
            };
        }

        match (&node.kind, value.fields()) {
            (Kind::Dict(_), Some(fields)) if !node.is_opaque => {
                self.dict(node, fields, trail, levels, report)?
            }
            (Kind::Embed(target), Some(fields)) if !node.is_opaque => {
                let root = &self.model.nodes[self.model.types[*target].root];
                self.dict(root, fields, trail, levels, report)?;
            }
            (Kind::OneOf(nodes), _) => self.union(id, nodes, value, trail, levels, report)?,
            _ => return self.leaf(id, value, trail, levels, report),
        }
        apply_checks(node, value, trail, report)
    }

    /// A value of the right BSON type, with no schema for its parts. Its options are checked only if
    /// it is of its kind.
    #[inline(always)]
    fn leaf<'a, R: Report>(
        &self,
        id: NodeId,
        value: impl Input<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        if let Err(flaw) = value.check(levels) {
            return malformed(flaw, trail, report);
        }

        let node = &self.model.nodes[id];
        match &node.kind {
            Kind::Scalar(Scalar::Float) if !is_exact_double(value) => {
                return self.mismatch(id, value, Code::Type, trail, report);
            }
            Kind::Scalar(Scalar::Uuid) if !is_uuid(value) => {
                return self.mismatch(id, value, Code::Type, trail, report);
            }
            Kind::Reference { target, .. } if !self.is_reference(*target, value, levels) => {
                return self.mismatch(id, value, Code::Reference, trail, report);
            }
            Kind::Geo(geometry) if !node.is_opaque => {
                if let Err(expected) = geo::check(value, *geometry) {
                    return report
                        .report(trail, Code::Geometry, || (expected.into(), found(value)));
                }
            }
            Kind::Custom(custom) => {
                if let Err(why) = (custom.decode)(&value.to_bson()) {
                    return report.report(trail, Code::Type, || {
                        (format!("{} ({why})", custom.name), found(value))
                    });
                }
            }
            _ => {}
        }
        apply_checks(node, value, trail, report)
    }

    #[inline(always)]
    fn mismatch<'a>(
        &self,
        id: NodeId,
        value: impl Input<'a>,
        code: Code,
        trail: &Trail<'_>,
        report: &mut impl Report,
    ) -> Flow {
        report.report(trail, code, || (self.model.describe(id), found(value)))
    }

    /// A reference to one type is the bare key of its target. One to any type is a DBRef.
    fn is_reference<'a>(
        &self,
        target: Option<TypeId>,
        value: impl Input<'a>,
        levels: usize,
    ) -> bool {
        let fields = value.fields();
        let collection = fields.and_then(|fields| fields.get("$ref"));
        match target {
            Some(target) => {
                collection.is_none() && self.fits(self.model.id_node(target), value, levels)
            }
            None => {
                collection.and_then(Input::text).is_some()
                    && fields.and_then(|fields| fields.get("$id")).is_some()
            }
        }
    }

    /// Whether `node` takes `value`, without a report.
    fn fits<'a>(&self, node: NodeId, value: impl Input<'a>, levels: usize) -> bool {
        let is_container = matches!(value.tag(), Tag::EmbeddedDocument | Tag::Array);
        let place = is_container.then(|| (node, value.address()));
        if let Some(place) = place
            && let Some(&fits) = self.verdicts.borrow().get(&place)
        {
            return fits;
        }

        let fits = with_stack(|| self.value(node, value, &Trail::Root, levels, &mut StopAtFirst))
            .is_continue();

        if let Some(place) = place {
            if self.failed_tries.get() >= TRIES_BEFORE_REMEMBERING {
                self.verdicts.borrow_mut().insert(place, fits);
            } else if !fits {
                self.failed_tries.update(|count| count + 1);
            }
        }
        fits
    }

    fn union<'a, R: Report>(
        &self,
        id: NodeId,
        nodes: &[NodeId],
        value: impl Input<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        let mut of_this_type = nodes
            .iter()
            .filter(|&&node| self.model.nodes[node].accepts(value.tag()));

        // With one candidate, its own violations say more than "none fits".
        let mut candidates = of_this_type.clone();
        if let Some(&only) = candidates.next()
            && candidates.next().is_none()
        {
            return with_stack(|| self.value(only, value, trail, levels, report));
        }
        if of_this_type.any(|&node| self.fits(node, value, levels)) {
            return Continue(());
        }
        self.mismatch(id, value, Code::OneOf, trail, report)
    }

    fn list<'a, R: Report>(
        &self,
        items: &Items,
        list: impl Input<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        let Some(levels) = levels.checked_sub(1) else {
            return malformed(Flaw::TooDeep(0), trail, report);
        };

        let mut count = 0;
        let walked = list.each_item(|item| {
            let index = count;
            count += 1;
            match items.at(index) {
                Some(node) => self.value(node, item, &Trail::Index(trail, index), levels, report),
                None => Continue(()),
            }
        });
        finish(walked, trail, report)?;

        match items {
            Items::Positional(nodes) if count > nodes.len() => {
                report.report(trail, Code::MaxLength, || {
                    (format!("at most {} items", nodes.len()), count.to_string())
                })
            }
            _ => Continue(()),
        }
    }

    /// The root of the type that `_cls` names, in place of `node`. `None` if no such type may stand here.
    #[inline]
    fn class<'a>(&self, node: &'m Node, dict: &Dict, fields: impl Fields<'a>) -> Option<&'m Node> {
        let Some(base) = dict.class else {
            return Some(node);
        };
        let Some(name) = fields.get(CLASS_KEY).and_then(Input::text) else {
            return Some(node);
        };
        let class = self.model.class_named(base, name)?;
        Some(&self.model.nodes[self.model.types[class].root])
    }

    fn dict<'a, R: Report>(
        &self,
        node: &'m Node,
        fields: impl Fields<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        let Some(levels) = levels.checked_sub(1) else {
            return malformed(Flaw::TooDeep(0), trail, report);
        };
        let Kind::Dict(declared) = &node.kind else {
            return Continue(());
        };
        let Some(node) = self.class(node, declared, fields) else {
            return self.unknown_class(declared, fields, trail, report);
        };
        let Kind::Dict(dict) = &node.kind else {
            return self.unknown_class(declared, fields, trail, report);
        };

        let mut next = 0;
        let mut required = 0;
        let mut is_in_order = true;
        let walked = fields.each(|key, value| {
            let trail = Trail::Key(trail, key);
            let Some(position) = position_near(dict, key, next) else {
                return self.extra(dict, key, value, &trail, levels, report);
            };
            is_in_order &= position >= next;
            next = position + 1;
            let field = dict.fields[position].node;
            required += usize::from(self.model.nodes[field].is_required);
            self.value(field, value, &trail, levels, report)
        });
        finish(walked, trail, report)?;

        // Counting spares a search for each required field. Out of order, raw BSON might have
        // counted one key twice.
        if required != dict.required_count || (!is_in_order && required > 0) {
            self.missing_fields(dict, fields, trail, report)?;
        }

        for check in &node.checks {
            if let Check::Rule(name, rule) = check
                && let Err(why) = rule(&fields.to_document())
            {
                report.report(trail, Code::Rule, || {
                    (format!("what `{name}` accepts"), format!("that {why}"))
                })?;
            }
        }
        Continue(())
    }

    #[cold]
    fn unknown_class<'a>(
        &self,
        dict: &Dict,
        fields: impl Fields<'a>,
        trail: &Trail<'_>,
        report: &mut impl Report,
    ) -> Flow {
        let trail = Trail::Key(trail, CLASS_KEY.as_bytes());
        report.report(&trail, Code::Class, || {
            let base = dict.class.map_or("", |base| &self.model.types[base].name);
            let expected = format!("`{base}` or a type that extends it");
            (
                expected,
                fields.get(CLASS_KEY).map(found).unwrap_or_default(),
            )
        })
    }

    #[inline]
    fn missing_fields<'a>(
        &self,
        dict: &Dict,
        fields: impl Fields<'a>,
        trail: &Trail<'_>,
        report: &mut impl Report,
    ) -> Flow {
        for field in &dict.fields {
            if self.model.nodes[field.node].is_required && fields.get(&field.name).is_none() {
                let trail = Trail::Key(trail, field.name.as_bytes());
                report.report(&trail, Code::Required, || {
                    (self.model.describe(field.node), "nothing".into())
                })?;
            }
        }
        Continue(())
    }

    /// A key that `dict` does not declare.
    fn extra<'a, R: Report>(
        &self,
        dict: &Dict,
        key: &[u8],
        value: impl Input<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        if let Err(flaw) = check_key(key) {
            return malformed(flaw, trail, report);
        }
        let is_top_level = levels == MAX_DEPTH - 1;
        if is_top_level && is_reserved(key) {
            return report.report(trail, Code::ReservedKey, || {
                ("no top-level key spelled `__name__`".into(), found(value))
            });
        }

        match dict.extra {
            Extra::Admit(node) if !is_stored_key(dict, key) => {
                self.value(node, value, trail, levels, report)
            }
            Extra::Drop => self.value(crate::schema::ANY, value, trail, levels, report),
            _ => report.report(trail, Code::UnknownKey, || {
                (no_such_field(dict, key), found(value))
            }),
        }
    }
}

/// Keys mostly come in the schema's order, so the next two fields are tried before the hash table.
#[inline(always)]
fn position_near(dict: &Dict, key: &[u8], next: usize) -> Option<usize> {
    if is_field_at(dict, next, key) {
        Some(next)
    } else if is_field_at(dict, next + 1, key) {
        Some(next + 1)
    } else {
        dict.position(key)
    }
}

#[inline(always)]
fn is_field_at(dict: &Dict, position: usize, key: &[u8]) -> bool {
    dict.fields
        .get(position)
        .is_some_and(|field| same_bytes(field.name.as_bytes(), key))
}

/// An extra key of that name would collide with the field once it is stored.
fn is_stored_key(dict: &Dict, key: &[u8]) -> bool {
    dict.fields
        .iter()
        .any(|field| field.stored_as.as_bytes() == key)
}

fn no_such_field(dict: &Dict, key: &[u8]) -> String {
    let names = dict.declared().map(|field| field.name.as_str());
    match closest(&String::from_utf8_lossy(key), names) {
        Some(name) => format!("no such field (did you mean `{name}`?)"),
        None => "no such field".to_owned(),
    }
}

#[inline(never)]
fn apply_checks<'a>(
    node: &Node,
    value: impl Input<'a>,
    trail: &Trail<'_>,
    report: &mut impl Report,
) -> Flow {
    for check in &node.checks {
        checks::apply(check, value, trail, report)?;
    }
    Continue(())
}

fn is_exact_double<'a>(value: impl Input<'a>) -> bool {
    value.number().and_then(Number::to_exact_f64).is_some()
}

fn is_uuid<'a>(value: impl Input<'a>) -> bool {
    matches!(value.binary(), Some((3 | 4, bytes)) if bytes.len() == 16)
}

#[inline(always)]
fn finish<R: Report>(walked: Walked, trail: &Trail<'_>, report: &mut R) -> Flow {
    walked?.map_or_else(|flaw| malformed(flaw, trail, report), Continue)
}
