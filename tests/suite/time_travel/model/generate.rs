//! Random values and edits, over so few keys that they keep meeting.

use coconut::bson::{Bson, DateTime, Document};
use rand::RngExt;
use rand::rngs::StdRng;

const KEYS: [&str; 5] = ["a", "b", "c", "x.y", "$k"];

pub fn key(random: &mut StdRng) -> &'static str {
    KEYS[random.random_range(0..KEYS.len())]
}

fn value(random: &mut StdRng, depth: u32) -> Bson {
    let small = random.random_range(0..4);
    match random.random_range(0..if depth < 3 { 12 } else { 6 }) {
        0 => Bson::Null,
        1 => Bson::Int32(small),
        2 => Bson::Int64(small.into()),
        3 => Bson::Double(small.into()),
        4 => format!("text {small}").into(),
        5 => DateTime::from_millis(small.into()).into(),
        6..9 => Bson::Array((0..small + 1).map(|_| value(random, depth + 1)).collect()),
        _ => Bson::Document(
            (0..small)
                .map(|_| (key(random).to_owned(), value(random, depth + 1)))
                .collect(),
        ),
    }
}

pub fn edit(random: &mut StdRng, fields: &mut Document, depth: u32) {
    let key = key(random);
    match (random.random_range(0..10), fields.get_mut(key)) {
        (0, _) => drop(fields.remove(key)),
        (2.., Some(inner)) => edit_value(random, inner, depth + 1),
        _ => drop(fields.insert(key, value(random, depth + 1))),
    }
}

fn edit_value(random: &mut StdRng, old: &mut Bson, depth: u32) {
    match old {
        Bson::Document(fields) => edit(random, fields, depth),
        Bson::Array(items) => {
            let index = random.random_range(0..=items.len());
            match random.random_range(0..5) {
                _ if index == items.len() => items.push(value(random, depth + 1)),
                0 => items.insert(index, value(random, depth + 1)),
                1 => drop(items.remove(index)),
                2 => items.rotate_left(index),
                _ => edit_value(random, &mut items[index], depth + 1),
            }
        }
        _ => *old = value(random, depth),
    }
}
