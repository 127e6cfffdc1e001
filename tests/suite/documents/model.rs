//! Random edits, against a model that keeps every version whole.

use std::collections::BTreeSet;

use coconut::bson::{Bson, Document, doc};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Site, TestResult, assert_identical};

on_every_store!(every_paths_history_equals_the_models);

const KEYS: [&str; 6] = ["z", "a", "m", "0", "d.t", "$k"];

fn value(random: &mut StdRng, depth: u32) -> Bson {
    match random.random_range(0..if depth == 0 { 5 } else { 9 }) {
        0 => Bson::Null,
        1 => random.random_range(0..3).into(),
        2 => f64::from(random.random_range(0..3)).into(),
        3 => random.random_range(0..3_i64).into(),
        4 => KEYS[random.random_range(0..KEYS.len())].into(),
        5 | 6 => (0..random.random_range(0..4))
            .map(|_| value(random, depth - 1))
            .collect(),
        _ => (0..random.random_range(0..4))
            .map(|_| {
                (
                    KEYS[random.random_range(0..KEYS.len())].to_owned(),
                    value(random, depth - 1),
                )
            })
            .collect::<Document>()
            .into(),
    }
}

fn mutate(random: &mut StdRng, target: &mut Bson, is_root: bool) {
    let (key, action) = (
        KEYS[random.random_range(0..KEYS.len())],
        random.random_range(0..10),
    );
    match target {
        Bson::Document(fields) if action > 0 || is_root => match (fields.get_mut(key), action) {
            (Some(_), 1) => drop(fields.remove(key)),
            (Some(inner), _) => mutate(random, inner, false),
            (None, _) => drop(fields.insert(key, value(random, 2))),
        },
        Bson::Array(items) if action > 0 => match (random.random_range(0..=items.len()), action) {
            (index, 1 | 2) if index < items.len() => drop(items.remove(index)),
            (index, 6..) if index < items.len() => mutate(random, &mut items[index], false),
            (index, _) => items.insert(index, value(random, 1)),
        },
        _ => *target = value(random, 2),
    }
}

fn children(value: &Bson) -> Vec<(String, &Bson)> {
    match value {
        Bson::Document(fields) => fields
            .iter()
            .map(|(key, child)| (key.clone(), child))
            .collect(),
        Bson::Array(items) => items
            .iter()
            .enumerate()
            .map(|(index, item)| (index.to_string(), item))
            .collect(),
        _ => Vec::new(),
    }
}

fn collect_paths(value: &Bson, path: Vec<String>, paths: &mut BTreeSet<Vec<String>>) {
    children(value)
        .into_iter()
        .for_each(|(part, child)| collect_paths(child, [&path[..], &[part]].concat(), paths));
    paths.insert(path);
}

fn at<'a>(value: &'a Bson, path: &[String]) -> Option<&'a Bson> {
    path.iter().try_fold(value, |value, part| {
        children(value)
            .into_iter()
            .find(|(name, _)| name == part)
            .map(|(_, child)| child)
    })
}

async fn every_paths_history_equals_the_models(site: Site) -> TestResult {
    let db = site.open("Note: any").await?;
    let notes = db.collection("Note")?;
    for seed in 0..std::env::var("COCONUT_TEST_SEEDS").map_or(Ok(4), |count| count.parse())? {
        let mut random = StdRng::seed_from_u64(seed);
        let mut note = notes.create(doc! { "_id": seed as i64 }).await?;
        let mut versions: Vec<Bson> = vec![note.to_document()?.into()];
        for _ in 0..80 {
            let (old, mut next) = (note.to_document()?, Bson::from(note.to_document()?));
            (0..random.random_range(1..4)).for_each(|_| mutate(&mut random, &mut next, true));
            let fields = next.as_document().unwrap();
            let escaped = |key: &String| key.replace('.', r"\.");
            old.keys()
                .filter(|key| !fields.contains_key(key))
                .try_for_each(|key| note.unset(&escaped(key)).map(drop))?;
            note.set_many(
                fields
                    .iter()
                    .map(|(key, value)| (escaped(key), value.clone())),
            )?;
            note.save().await?;
            assert_eq!(&note.to_document()?, fields, "seed {seed}");
            assert_identical(
                &notes.get(note.id()).await?.to_document()?,
                &note.to_document()?,
            );
            versions.extend((old != *fields).then_some(next));
            assert_eq!(note.version(), versions.len() as u64, "seed {seed}");
        }
        let mut paths = BTreeSet::new();
        versions
            .iter()
            .for_each(|version| collect_paths(version, Vec::new(), &mut paths));
        for path in paths {
            let mut expected: Vec<(u64, Option<&Bson>)> = (1..)
                .zip(versions.iter().map(|version| at(version, &path)))
                .collect();
            expected.insert(0, (0, None));
            expected.dedup_by_key(|(_, value)| *value);
            let text = path
                .iter()
                .map(|part| part.replace('.', r"\."))
                .collect::<Vec<_>>()
                .join(".");
            let (forwards, mut backwards) = (
                note.history(&text).oldest_first().all().await?,
                note.history(&text).all().await?,
            );
            backwards.reverse();
            for entries in [forwards, backwards] {
                let actual: Vec<_> = entries
                    .iter()
                    .map(|entry| (entry.version(), entry.value()))
                    .collect();
                assert_eq!(actual, expected[1..], "seed {seed}, path {text:?}");
            }
        }
    }
    assert_eq!(db.verify().await?.faults, []);
    Ok(())
}
