//! The BSON conformance corpus and real exports, from the folder that `COCONUT_TEST_DATA` names.

use std::path::PathBuf;

use coconut::codec::JsonFormat;
use serde_json::Value as Json;

use super::inference::lossless;
use super::*;

fn data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("COCONUT_TEST_DATA").expect("COCONUT_TEST_DATA is set"))
        .join(path)
}

fn files(folder: &str) -> Vec<PathBuf> {
    std::fs::read_dir(data(folder))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

fn read(file: PathBuf) -> Vec<Record> {
    records(std::fs::read(file).unwrap(), ReadOptions::new())
}

/// Each case under `section`, with the BSON type of its file.
fn corpus(section: &str) -> Vec<(Json, Json)> {
    let cases = |file: PathBuf| {
        let suite: Json = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
        let cases = suite[section].as_array().cloned().unwrap_or_default();
        cases
            .into_iter()
            .map(move |case| (suite["bson_type"].clone(), case))
    };
    files("bson-corpus").into_iter().flat_map(cases).collect()
}

fn bytes(hex: &Json) -> Option<Vec<u8>> {
    let hex = hex.as_str()?;
    (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).ok())
        .collect()
}

/// Without spaces and optional escapes, but in its order.
fn normal(text: &str) -> String {
    serde_json::from_str::<Json>(text).unwrap().to_string()
}

#[test]
#[ignore = "needs COCONUT_TEST_DATA"]
fn the_corpus_round_trips() {
    let (codec, cases) = (Codec::new(), corpus("valid"));
    assert_eq!(cases.len(), 728);
    for (_, case) in cases {
        let canonical = bytes(&case["canonical_bson"]).unwrap();
        let (extended, relaxed) = (
            case["canonical_extjson"].as_str().unwrap(),
            case["relaxed_extjson"].as_str(),
        );
        let write = |value: &Bson, format| normal(&codec.to_json(value, format).unwrap());
        for input in [Some(canonical.clone()), bytes(&case["degenerate_bson"])]
            .into_iter()
            .flatten()
        {
            let decoded = codec.decode(&input).unwrap();
            assert_eq!(codec.encode(&decoded).unwrap(), canonical, "{case}");
            let decoded = decoded.into();
            assert_eq!(
                write(&decoded, JsonFormat::Canonical),
                normal(extended),
                "{case}"
            );
            relaxed.inspect(|text| {
                assert_eq!(write(&decoded, JsonFormat::Relaxed), normal(text), "{case}")
            });
        }
        for syntax in [JsonSyntax::Strict, JsonSyntax::Lenient] {
            let parse = |text| {
                codec
                    .parse_json(text, syntax)
                    .unwrap_or_else(|error| panic!("{error}: {case}"))
            };
            for text in [Some(extended), case["degenerate_extjson"].as_str()]
                .into_iter()
                .flatten()
            {
                let parsed = parse(text);
                assert_eq!(
                    write(&parsed, JsonFormat::Canonical),
                    normal(extended),
                    "{case}"
                );
                if case["lossy"] != true {
                    assert_eq!(
                        codec.encode(parsed.as_document().unwrap()).unwrap(),
                        canonical,
                        "{case}"
                    );
                }
            }
            relaxed.inspect(|text| {
                assert_eq!(
                    write(&parse(text), JsonFormat::Relaxed),
                    normal(text),
                    "{case}"
                )
            });
        }
    }
}

#[test]
#[ignore = "needs COCONUT_TEST_DATA"]
fn the_corpus_decode_errors_are_refused() {
    let cases = corpus("decodeErrors");
    assert_eq!(cases.len(), 75);
    for (_, case) in cases {
        let input = bytes(&case["bson"]).unwrap();
        assert!(
            Codec::new().decode(&input).is_err() && !Codec::new().is_valid(&input),
            "{case}"
        );
    }
}

#[test]
#[ignore = "needs COCONUT_TEST_DATA"]
fn the_corpus_parse_errors_are_refused() {
    let cases = corpus("parseErrors");
    assert_eq!(cases.len(), 180);
    for (bson_type, case) in cases {
        let text = match bson_type == "0x13" {
            true => format!(r#"{{"d": {{"$numberDecimal": {}}}}}"#, case["string"]),
            false => case["string"].as_str().unwrap().to_owned(),
        };
        assert!(
            Codec::new().parse_json(&text, JsonSyntax::Strict).is_err(),
            "{case}"
        );
    }
}

#[test]
#[ignore = "needs COCONUT_TEST_DATA"]
fn every_export_is_unchanged_by_its_inferred_schema_and_by_csv() {
    let exports = ["json", "bson", "shell"].map(files).concat();
    assert_eq!(exports.len(), 10);
    for file in exports {
        let read = read(file.clone());
        lossless(&read);
        let (schema, all) = (
            inferred(&read),
            read.iter().map(Record::to_document).collect::<Vec<_>>(),
        );
        let again = convert(&schema, &records(to_csv(&schema, &all), ReadOptions::new())).unwrap();
        assert!(again == all, "{file:?}");
    }
}

#[test]
#[ignore = "needs COCONUT_TEST_DATA"]
fn the_three_customer_files_agree() {
    let [lines, dump, compass] = [
        "json/customers.json",
        "bson/customers.bson",
        "json/customers-compass.json",
    ]
    .map(|file| {
        let read = read(data(file));
        assert_says(
            infer(&read).unwrap(),
            "tier_and_details:\n      dict: {}\n      extra:",
        );
        let mut all: Vec<_> = read.iter().map(Record::to_document).collect();
        all.sort_by_key(|document| document.get_object_id("_id").unwrap());
        all
    });
    assert!(lines.len() == 500 && lines == dump && lines == compass);
    assert_says(
        infer(&read(data("json/theaters.json"))).unwrap(),
        "geo: {geo: Point, required: true}",
    );
}

#[test]
#[ignore = "needs COCONUT_TEST_DATA"]
fn the_superheroes_have_nested_fields_and_lists() {
    let rows = read(data("csv/superheroes.csv"));
    let schema = inferred(&rows);
    let heroes = convert(&schema, &rows).unwrap();
    assert_eq!(
        heroes[0]
            .get_document("powerstats")
            .unwrap()
            .get_i32("strength")
            .unwrap(),
        100
    );
    assert_eq!(
        heroes[0]
            .get_document("appearance")
            .unwrap()
            .get_array("height")
            .unwrap()
            .len(),
        2
    );
    assert!(
        convert(
            &schema,
            &records(to_csv(&schema, &heroes), ReadOptions::new())
        )
        .unwrap()
            == heroes
    );
}

#[test]
#[ignore = "needs COCONUT_TEST_DATA"]
fn a_feed_is_read_at_its_list() {
    let feed = std::fs::read(data("ca-fires/001.json")).unwrap();
    assert_says(
        lossless(&records(feed, ReadOptions::new().at("Incidents").unwrap())),
        "UniqueId: {str: any, required: true}",
    );
}
