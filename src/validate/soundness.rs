//! The faults of a schema that show only once all of it is read, or that take the validator to find.

use std::collections::BTreeSet;

use super::convert::MAX_NESTED_DEFAULTS;
use super::report::Trail;
use super::validator::Validator;
use super::{Purpose, Violation};
use crate::limits::MAX_DEPTH;
use crate::schema::{
    Check, DefaultValue, Items, Kind, Model, NodeId, Origin, SchemaFault, TypeId, closest,
};
use crate::value::Value;

/// How many other keys a key may refer through.
const MAX_KEY_CHAIN: usize = 7;

/// A key may be a reference to another type's key, but the chain must end.
pub(super) fn has_sound_keys(
    model: &Model,
    origins: &[Origin],
    faults: &mut Vec<SchemaFault>,
) -> bool {
    let mut is_sound = true;
    for id in 0..model.types.len() {
        let mut reached = BTreeSet::from([id]);
        for _ in 0..=MAX_KEY_CHAIN {
            reached = reached
                .iter()
                .flat_map(|&id| key_targets(model, id))
                .collect();
        }
        if !reached.is_empty() {
            let message = format!(
                "this key refers to itself, or through more than {MAX_KEY_CHAIN} other keys"
            );
            faults
                .push_mut(origins[model.id_node(id)].fault(message))
                .suggest("give it a plain type");
            is_sound = false;
        }
    }
    is_sound
}

/// The types that the key of a type refers to.
fn key_targets(model: &Model, id: TypeId) -> Vec<TypeId> {
    let mut targets = Vec::new();
    for node in model.alternatives(model.id_node(id)) {
        if let Kind::Reference { target, .. } = model.nodes[node].kind {
            targets.extend(target);
        }
    }
    targets
}

/// A list's `key` must be a field that every one of its items can have.
pub(super) fn check_item_keys(model: &Model, origins: &[Origin], faults: &mut Vec<SchemaFault>) {
    for (node, origin) in model.nodes.iter().zip(origins) {
        let Some(key) = node.item_key() else { continue };
        let Kind::List(Items::All(item)) = node.kind else {
            faults
                .push_mut(origin.fault(
                    "the items of this list are known by their positions, so it takes no `key`",
                ))
                .suggest("add `range: all`");
            continue;
        };

        for alternative in model.alternatives(item) {
            match &model.nodes[alternative].kind {
                Kind::Any => {}
                Kind::Dict(dict) if let Some(field) = dict.node_for(key) => {
                    if model.nodes[field].has_policy() {
                        let message = format!(
                            "the key `{key}` identifies an item in history, so it cannot have `history` or `auto`"
                        );
                        faults
                            .push_mut(origin.fault(message))
                            .suggest("choose another key");
                    }
                }
                Kind::Dict(dict) => {
                    let known = dict.declared().map(|field| field.name.as_str());
                    let suggestion = match closest(key, known) {
                        Some(name) => format!("did you mean `{name}`?"),
                        None => "declare it in each item".into(),
                    };
                    faults
                        .push_mut(
                            origin.fault(format!("the key `{key}` is not a field of the items")),
                        )
                        .suggest(suggestion);
                }
                _ => {
                    faults
                        .push_mut(origin.fault("only a list of dicts can have a `key`"))
                        .suggest("remove `key`");
                }
            }
        }
    }
}

/// Converts choices to their field's type, and checks that they and defaults fit it.
pub(super) fn check_literals(model: &mut Model, origins: &[Origin], faults: &mut Vec<SchemaFault>) {
    // All choices first: a default may embed a type that is declared after it.
    let choices: Vec<Vec<Value>> = (0..origins.len())
        .map(|id| convert_choices(model, id))
        .collect();

    for (id, origin) in origins.iter().enumerate() {
        for choice in &choices[id] {
            faults.extend(misfit(model, id, origin, "a choice", choice));
        }

        let Some(DefaultValue::Fixed(default)) = &model.nodes[id].default else {
            continue;
        };
        if let Some(expanded) = model.expand_default(id, default.view()) {
            faults.extend(misfit(model, id, origin, "the default", &expanded));
        } else {
            let message = format!(
                "the default brings in other defaults without end, or more than {MAX_NESTED_DEFAULTS}"
            );
            faults
                .push_mut(origin.fault(message))
                .suggest("remove a `default`");
        }
    }
}

/// The fault, if the field does not take its own `literal`.
fn misfit(
    model: &Model,
    id: NodeId,
    origin: &Origin,
    what: &str,
    literal: &Value,
) -> Option<SchemaFault> {
    let mut violations: Vec<Violation> = Vec::new();
    let _ = Validator::new(model).value(
        id,
        literal.view(),
        &Trail::Root,
        MAX_DEPTH - 1,
        &mut violations,
    );
    let first = violations.first()?;

    let place = if first.steps().is_empty() {
        String::new()
    } else {
        format!(" at `{}`", first.path())
    };
    let mut fault = origin.fault(format!(
        "{what} breaks its own field{place}: expected {}, found {}",
        first.expected(),
        first.found()
    ));
    fault.suggest(format!("change {what}, or the field"));
    Some(fault)
}

/// Returns the converted choices of the node, if it has any.
fn convert_choices(model: &mut Model, id: NodeId) -> Vec<Value> {
    for (position, check) in model.nodes[id].checks.iter().enumerate() {
        if let Check::Choices(choices) = check {
            let converted: Vec<Value> = choices
                .iter()
                .map(|choice| model.convert(id, choice.view(), None, Purpose::Compare))
                .collect();
            model.nodes[id].checks[position] = Check::Choices(converted.clone());
            return converted;
        }
    }
    Vec::new()
}
