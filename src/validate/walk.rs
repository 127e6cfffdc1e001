//! The validator. The yes-or-no walk builds no path and no message.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use super::{Violation, ViolationCode as Code, checks};
use crate::codec::json;
use crate::limits::MAX_DEPTH;
use crate::schema::{
    CLASS_KEY, Check, Dict, Extra, Items, Kind, Model, Node, NodeId, Scalar, closest, geo,
    is_reserved, tag_bit,
};
use crate::value::input::{Fields, Flow, Input, Walked, check_key, same_bytes};
use crate::value::{Flaw, Number, Step, Tag, type_name};

/// Recursive unions would take exponential time, so after this many failed tries they remember
/// their verdicts. Most documents never get there, and allocate nothing.
pub(super) const TRIES_BEFORE_REMEMBERING: u32 = 256;

/// Unions nest without the document getting deeper, so its depth does not bound the stack. The
/// margin is for the 100 levels that may follow without another union, in a debug build.
pub(super) fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(768 << 10, 4 << 20, work)
}

/// A path, linked through the stack.
#[derive(Clone, Copy)]
pub(super) enum Trail<'a> {
    Root,
    Key(&'a Trail<'a>, &'a [u8]),
    Index(&'a Trail<'a>, usize),
}

impl Trail<'_> {
    pub fn steps(&self) -> Vec<Step> {
        let (parent, step) = match *self {
            Trail::Root => return Vec::new(),
            Trail::Key(parent, key) => (parent, Step::Key(String::from_utf8_lossy(key).into())),
            Trail::Index(parent, index) => (parent, Step::Index(index)),
        };
        let mut steps = parent.steps();
        steps.push(step);
        steps
    }
}

pub(super) trait Report {
    /// `describe` gives what was expected and what was found.
    fn report(
        &mut self,
        trail: &Trail<'_>,
        code: Code,
        describe: impl FnOnce() -> (String, String),
    ) -> Flow;
}

pub(super) struct StopAtFirst;

impl Report for StopAtFirst {
    #[inline(always)]
    fn report(&mut self, _: &Trail<'_>, _: Code, _: impl FnOnce() -> (String, String)) -> Flow {
        Break(())
    }
}

impl Report for Vec<Violation> {
    #[cold]
    fn report(
        &mut self,
        trail: &Trail<'_>,
        code: Code,
        describe: impl FnOnce() -> (String, String),
    ) -> Flow {
        let (expected, found) = describe();
        self.push(Violation::new(trail.steps(), code, expected, found));
        Continue(())
    }
}

/// A value with its type, for a message.
pub(super) fn found<'a>(value: impl Input<'a>) -> String {
    match value.tag() {
        Tag::Null => "null".into(),
        tag => format!("{} {}", type_name(tag), json::show(value.to_value().view())),
    }
}

pub(super) struct Walk<'m> {
    model: &'m Model,
    failed_tries: Cell<u32>,
    /// Whether a node takes the container at an address.
    verdicts: RefCell<BTreeMap<(NodeId, usize), bool>>,
}

impl<'m> Walk<'m> {
    pub fn new(model: &'m Model) -> Self {
        Walk {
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
        // A new walk, since `value` may lie where an earlier one did.
        Walk::new(self.model)
            .value(node, value, &Trail::Root, MAX_DEPTH - 1, &mut StopAtFirst)
            .is_continue()
    }

    #[inline(always)]
    pub fn value<'a, R: Report>(
        &self,
        id: NodeId,
        value: impl Input<'a>,
        trail: &Trail<'_>,
        levels: usize,
        report: &mut R,
    ) -> Flow {
        let (node, tag) = (&self.model.nodes[id], value.tag());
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
        let mismatch = |report: &mut R, code| {
            report.report(trail, code, || (self.model.describe(id), found(value)))
        };
        if !node.accepts(value.tag()) {
            return match value.tag() {
                Tag::Null if node.is_nullable => Continue(()),
                Tag::Null => mismatch(report, Code::Null),
                _ => mismatch(report, Code::Type),
            };
        }
        match (&node.kind, value.fields()) {
            (Kind::Dict(_), Some(fields)) if !node.is_opaque => {
                self.dict(node, fields, trail, levels, report)?
            }
            (Kind::Embed(target), Some(fields)) if !node.is_opaque => {
                self.dict(
                    &self.model.nodes[self.model.types[*target].root],
                    fields,
                    trail,
                    levels,
                    report,
                )?;
            }
            (Kind::OneOf(nodes), _) => self.union(id, nodes, value, trail, levels, report)?,
            (kind, fields) => {
                if let Err(flaw) = value.check(levels) {
                    return malformed(flaw, trail, report);
                }
                match kind {
                    Kind::Scalar(Scalar::Float)
                        if value
                            .number()
                            .and_then(|number| number.to_exact_f64())
                            .is_none() =>
                    {
                        return mismatch(report, Code::Type);
                    }
                    Kind::Scalar(Scalar::Uuid) if !is_uuid(value) => {
                        return mismatch(report, Code::Type);
                    }
                    Kind::Geo(geometry) if !node.is_opaque => {
                        if let Err(expected) = geo::check(value, *geometry) {
                            return report
                                .report(trail, Code::Geometry, || (expected.into(), found(value)));
                        }
                    }
                    Kind::Reference { target, .. } => {
                        let collection = fields.and_then(|fields| fields.get("$ref"));
                        let is_right = match target {
                            None => {
                                collection.and_then(Input::text).is_some()
                                    && fields.and_then(|fields| fields.get("$id")).is_some()
                            }
                            Some(target) => {
                                collection.is_none()
                                    && self.tries(self.model.id_node(*target), value, levels)
                            }
                        };
                        if !is_right {
                            return mismatch(report, Code::Reference);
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
            }
        }
        apply_checks(node, value, trail, report)
    }

    fn tries<'a>(&self, node: NodeId, value: impl Input<'a>, levels: usize) -> bool {
        let walk = || {
            with_stack(|| {
                self.value(node, value, &Trail::Root, levels, &mut StopAtFirst)
                    .is_continue()
            })
        };
        if !matches!(value.tag(), Tag::EmbeddedDocument | Tag::Array) {
            return walk();
        }
        let place = (node, value.address());
        if let Some(&fits) = self.verdicts.borrow().get(&place) {
            return fits;
        }
        let fits = walk();
        if self.failed_tries.get() >= TRIES_BEFORE_REMEMBERING {
            self.verdicts.borrow_mut().insert(place, fits);
        } else if !fits {
            self.failed_tries.update(|count| count + 1);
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
        if let (Some(&only), None) = (of_this_type.clone().next(), of_this_type.clone().nth(1)) {
            return with_stack(|| self.value(only, value, trail, levels, report));
        }
        if of_this_type.any(|&node| self.tries(node, value, levels)) {
            return Continue(());
        }
        report.report(trail, Code::OneOf, || {
            (self.model.describe(id), found(value))
        })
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
            count += 1;
            items.at(count - 1).map_or(Continue(()), |node| {
                self.value(node, item, &Trail::Index(trail, count - 1), levels, report)
            })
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

    /// The root of the type that `_cls` names, in place of `node`.
    #[inline]
    fn class<'a>(&self, node: &'m Node, dict: &Dict, fields: impl Fields<'a>) -> Option<&'m Node> {
        let Some((base, name)) = dict
            .class
            .and_then(|base| Some((base, fields.get(CLASS_KEY)?.text()?)))
        else {
            return Some(node);
        };
        self.model
            .class_named(base, name)
            .map(|class| &self.model.nodes[self.model.types[class].root])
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
        let Some(
            node @ Node {
                kind: Kind::Dict(dict),
                ..
            },
        ) = self.class(node, declared, fields)
        else {
            let expected = || {
                format!(
                    "`{}` or a type that extends it",
                    declared
                        .class
                        .map_or("", |base| &self.model.types[base].name)
                )
            };
            let describe = || {
                (
                    expected(),
                    fields.get(CLASS_KEY).map(found).unwrap_or_default(),
                )
            };
            return report.report(
                &Trail::Key(trail, CLASS_KEY.as_bytes()),
                Code::Class,
                describe,
            );
        };
        // Keys mostly come in the schema's order, so the next two fields are tried before the hash table.
        let (mut next, mut required, mut is_in_order) = (0, 0, true);
        let walked = fields.each(|key, value| {
            let trail = Trail::Key(trail, key);
            let is_at = |position: usize| {
                dict.fields
                    .get(position)
                    .is_some_and(|field| same_bytes(field.name.as_bytes(), key))
            };
            let position = if is_at(next) {
                Some(next)
            } else if is_at(next + 1) {
                Some(next + 1)
            } else {
                dict.position(key)
            };
            let Some(position) = position else {
                return self.extra(dict, key, value, &trail, levels, report);
            };
            is_in_order &= position >= next;
            next = position + 1;
            let field = dict.fields[position].node;
            required += usize::from(self.model.nodes[field].is_required);
            self.value(field, value, &trail, levels, report)
        });
        finish(walked, trail, report)?;
        // Out of order, raw BSON might have counted one key twice.
        if required != dict.required_count || !is_in_order && required > 0 {
            for field in dict.fields.iter().filter(|field| {
                self.model.nodes[field.node].is_required && fields.get(&field.name).is_none()
            }) {
                report.report(
                    &Trail::Key(trail, field.name.as_bytes()),
                    Code::Required,
                    || (self.model.describe(field.node), "nothing".into()),
                )?;
            }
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
        if levels == MAX_DEPTH - 1 && is_reserved(key) {
            return report.report(trail, Code::ReservedKey, || {
                ("no top-level key spelled `__name__`".into(), found(value))
            });
        }
        let is_taken = || {
            dict.fields
                .iter()
                .any(|field| field.stored_as.as_bytes() == key)
        };
        match dict.extra {
            Extra::Admit(node) if !is_taken() => self.value(node, value, trail, levels, report),
            Extra::Drop => self.value(crate::schema::ANY, value, trail, levels, report),
            _ => report.report(trail, Code::UnknownKey, || {
                let near = closest(
                    &String::from_utf8_lossy(key),
                    dict.declared().map(|field| field.name.as_str()),
                );
                (
                    format!(
                        "no such field{}",
                        near.map(|name| format!(" (did you mean `{name}`?)"))
                            .unwrap_or_default()
                    ),
                    found(value),
                )
            }),
        }
    }
}

#[inline(never)]
fn apply_checks<'a>(
    node: &Node,
    value: impl Input<'a>,
    trail: &Trail<'_>,
    report: &mut impl Report,
) -> Flow {
    node.checks
        .iter()
        .try_for_each(|check| checks::apply(check, value, trail, report))
}

fn is_uuid<'a>(value: impl Input<'a>) -> bool {
    matches!(value.binary(), Some((3 | 4, bytes)) if bytes.len() == 16)
}

#[inline(always)]
fn finish<R: Report>(walked: Walked, trail: &Trail<'_>, report: &mut R) -> Flow {
    walked?.map_or_else(|flaw| malformed(flaw, trail, report), Continue)
}

#[cold]
fn malformed<R: Report>(flaw: Flaw, trail: &Trail<'_>, report: &mut R) -> Flow {
    let flaw = if let Flaw::TooDeep(_) = flaw {
        Flaw::TooDeep(MAX_DEPTH)
    } else {
        flaw
    };
    report.report(trail, Code::Malformed, || {
        ("BSON that can be stored".into(), flaw.to_string())
    })
}
