//! The values that `distinct` takes from one document.

use super::operand::{entry, is_digits};
use crate::value::{Path, View};

/// In document order, repeats included.
pub(crate) fn distinct_values<'a>(doc: View<'a>, path: &Path) -> Vec<View<'a>> {
    let mut values = Vec::new();
    collect(doc, path.parts(), &mut values);
    values
}

fn collect<'a>(container: View<'a>, parts: &[String], values: &mut Vec<View<'a>>) {
    let Some((part, rest)) = parts.split_first() else {
        return;
    };
    let Some(value) = entry(container, part) else {
        return;
    };

    match rest.first() {
        None if value.is_list() => values.extend(value.items()),
        None => values.push(value),
        Some(next) if value.is_list() && !is_digits(next) => {
            for item in value.items() {
                collect(item, rest, values);
            }
        }
        Some(_) => collect(value, rest, values),
    }
}
