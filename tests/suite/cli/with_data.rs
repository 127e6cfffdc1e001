//! Real exports, from the folder that `COCONUT_TEST_DATA` names.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use coconut::bson::{Document, doc};
use coconut::codec::{Codec, JsonFormat, ReadOptions, Reader};
use serde_json::json;

use super::sandbox::Sandbox;
use crate::support::{self, Site, TestResult};

/// The whole path, since the binary runs in another folder.
fn data(name: &str) -> PathBuf {
    std::path::absolute(support::data(name)).unwrap()
}

fn records(path: &Path, at: &str) -> Vec<Document> {
    let reader = Reader::new(
        File::open(path).unwrap(),
        ReadOptions::new().at(at).unwrap(),
    )
    .unwrap();
    reader.map(|record| record.unwrap().to_document()).collect()
}

/// Sorted canonical JSON, which shows every value, type and key order. `_id` comes first or goes.
fn spelled(documents: Vec<Document>, keeps_id: bool) -> Vec<String> {
    let spell = |mut document: Document| {
        let mut ordered = document
            .remove("_id")
            .filter(|_| keeps_id)
            .map_or(doc! {}, |id| doc! { "_id": id });
        ordered.extend(document);
        Codec::new()
            .to_json(&ordered.into(), JsonFormat::Canonical)
            .unwrap()
    };
    let mut lines: Vec<String> = documents.into_iter().map(spell).collect();
    lines.sort();
    lines
}

fn exported(sandbox: &Sandbox, arguments: &str) -> Vec<Document> {
    sandbox.write(
        "exported.json",
        sandbox.stdout(&format!("export {arguments} --format canonical")),
    );
    records(&sandbox.path("exported.json"), "")
}

#[track_caller]
fn assert_same(found: &[String], expected: &[String], what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}");
    found
        .iter()
        .zip(expected)
        .for_each(|(found, expected)| assert_eq!(found, expected, "{what}"));
}

/// Infers a type from a file and imports the file as that type.
fn bring(sandbox: &Sandbox, name: &str, file: &Path) {
    let file = file.display();
    sandbox.write(
        &format!("schemas/{name}.yaml"),
        sandbox.stdout(&format!("infer {name} '{file}'")),
    );
    sandbox.stdout(&format!("import {name} '{file}'"));
}

async fn one_customer_is_edited_and_the_rest_come_back_unchanged(site: Site) -> TestResult {
    let sandbox = Sandbox::at(&site.location);
    const ID: &str = "5ca4bbcea2dd94ee58162a68";
    const PATH: &str = "tier_and_details.0df078f33aa74a2e9696e0520c1a828a.tier";
    sandbox.write(
        "schemas/main.yaml",
        "Customer:
  username: {str: any, required: true, index: true}
  name: {str: any, required: true}
  address: str
  birthdate: datetime
  email: {str: any, format: email}
  active: bool
  accounts: {list: [int], range: all}
  tier_and_details:
    dict: {}
    extra:
      dict:
        tier: {str: any, choices: [Bronze, Silver, Gold, Platinum]}
        id: str
        active: bool
        benefits: {list: [str], range: all}
",
    );
    let file = data("json/customers.json");
    assert_eq!(
        sandbox.json(&format!("import Customer '{}' --json", file.display()))[0]["created"],
        500
    );
    sandbox.stdout(&format!("set Customer {ID} {PATH}=Gold"));
    let history = sandbox.json(&format!("history Customer {ID} {PATH} --json"));
    assert_eq!(
        history
            .iter()
            .map(|entry| &entry["value"])
            .collect::<Vec<_>>(),
        ["Gold", "Bronze"]
    );

    let others = |text: String| {
        let mut lines: Vec<String> = text
            .lines()
            .filter(|line| !line.contains(ID))
            .map(String::from)
            .collect();
        lines.sort();
        lines
    };
    let found = others(sandbox.stdout("export Customer --format canonical"));
    assert_eq!(found.len(), 499);
    assert_same(
        &found,
        &others(fs::read_to_string(file).unwrap()),
        "customers",
    );
    Ok(())
}

async fn every_export_comes_back_unchanged(site: Site) -> TestResult {
    let sandbox = Sandbox::at(&site.location);
    let files = ["json", "bson", "shell"]
        .into_iter()
        .flat_map(|folder| fs::read_dir(data(folder)).unwrap());
    let mut customers = Vec::new();
    for (number, file) in files.map(|entry| entry.unwrap().path()).enumerate() {
        let name = format!("Type{number}");
        bring(&sandbox, &name, &file);
        let (given, mut found) = (records(&file, ""), exported(&sandbox, &name));
        // A record with no `_id` was given one.
        for document in found
            .iter_mut()
            .filter(|_| given.iter().any(|record| !record.contains_key("_id")))
        {
            if !given
                .iter()
                .any(|record| record.get("_id") == document.get("_id"))
            {
                document.remove("_id");
            }
        }
        let found = spelled(found, true);
        assert_same(&found, &spelled(given, true), &file.display().to_string());
        if file
            .file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with("customers")
        {
            customers.push(found);
        }
    }
    assert_eq!(customers.len(), 3);
    customers
        .iter()
        .for_each(|found| assert_same(found, &customers[0], "the customer files"));
    Ok(())
}

async fn a_mongoexport_table_has_nested_fields_and_lists(site: Site) -> TestResult {
    let sandbox = Sandbox::at(&site.location);
    bring(&sandbox, "Hero", &data("csv/superheroes.csv"));
    let heroes = sandbox.json("export Hero");
    assert_eq!(
        heroes.len(),
        records(&data("csv/superheroes.csv"), "").len()
    );
    assert!(
        heroes
            .iter()
            .all(|hero| hero["powerstats"].is_object() && hero["biography"]["aliases"].is_array())
    );
    Ok(())
}

async fn snapshots_of_a_feed_become_its_history(site: Site) -> TestResult {
    let sandbox = Sandbox::at(&site.location);
    let index = fs::read_to_string(data("ca-fires/index.tsv")).unwrap();
    let rows: Vec<Vec<&str>> = index
        .lines()
        .skip(1)
        .map(|line| line.split('\t').collect())
        .collect();
    assert_eq!(rows.len(), 40);
    let file = |row: &[&str]| data(&format!("ca-fires/{}", row[0]));
    let import = |row: &[&str], date: &str| {
        format!(
            "import Fire '{}' --at Incidents --key UniqueId --sync --date {date} --json",
            file(row).display()
        )
    };
    let all: Vec<Document> = rows
        .iter()
        .flat_map(|row| records(&file(row), "Incidents"))
        .collect();
    sandbox.write("all.json", spelled(all, false).join("\n"));
    sandbox.write("schemas/main.yaml", sandbox.stdout("infer Fire all.json"));

    let mut revisions = 0;
    for row in &rows {
        let [added, removed, changed] =
            [3, 4, 5].map(|column| row[column].parse::<usize>().unwrap());
        let report = &sandbox.json(&import(row, row[1]))[0];
        let counts = json!([report["created"], report["deleted"], report["changed"]]);
        assert_eq!(counts, json!([added, removed, changed]), "{}", row[0]);
        revisions += added + removed + changed;
    }
    sandbox.output(1, &(import(&rows[0], rows[0][1]) + " --yes"));

    let check = |db: &str| {
        assert_eq!(
            sandbox.json(&format!("log --json --db '{db}'")).len(),
            revisions
        );
        for row in &rows {
            let found = spelled(
                exported(&sandbox, &format!("Fire --as-of {} --db '{db}'", row[1])),
                false,
            );
            assert_same(
                &found,
                &spelled(records(&file(row), "Incidents"), false),
                row[0],
            );
        }
        sandbox.stdout(&format!("verify --db '{db}'"));
    };
    check(&site.location);
    let spare = Site::new(site.kind);
    sandbox.stdout("copy away.db");
    check("away.db");
    sandbox.stdout(&format!("copy '{}' --db away.db", spare.location));
    check(&spare.location);
    Ok(())
}

on_every_store!(with_data:
    one_customer_is_edited_and_the_rest_come_back_unchanged,
    every_export_comes_back_unchanged,
    a_mongoexport_table_has_nested_fields_and_lists,
    snapshots_of_a_feed_become_its_history,
);
