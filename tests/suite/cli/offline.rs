//! The commands that open no database.

use std::collections::BTreeSet;

use super::sandbox::Sandbox;

#[test]
fn check() {
    let mut sandbox = Sandbox::new();
    sandbox.run(0, "check");
    sandbox.run(0, "check --json");
    sandbox.write(
        "bad.yaml",
        "Pet:\n  navn_på_dyr: {str: any, requird: true}\n  owner: {id: Persn}\n",
    );
    sandbox.run(2, "check --schemas bad.yaml");
    sandbox.run(2, "--json --schemas bad.yaml check");
    sandbox.run(2, "check --schemas nowhere");
    sandbox.write(
        "named.yaml",
        "Pet:\n  name: {str: any, validators: [polite]}\n",
    );
    sandbox.run(2, "check --schemas named.yaml");
    sandbox.run(0, "check --schemas named.yaml --skip-unregistered");
    sandbox.matches("check");
}

#[test]
fn infer() {
    let mut sandbox = Sandbox::new();
    sandbox.run(0, "infer Person people.json --schemas nowhere");
    sandbox.write("feed.json", r#"{"items": [{"n": 1}, {"n": 2}]}"#);
    sandbox.run(0, "infer Item feed.json");
    sandbox.run(0, "infer Item feed.json --at items");
    sandbox.run(1, "infer Item feed.json --at things");
    sandbox.write("cut.json", "{\"n\": 1}\n{\"n\": ");
    sandbox.run(1, "infer Item cut.json");
    sandbox.run(3, "infer Item nowhere.json");
    sandbox.matches("infer");
}

#[test]
fn validate_files() {
    let mut sandbox = Sandbox::new();
    sandbox.run(0, "validate Person people.json");
    sandbox.write(
        "bad.json",
        "{name: 'A', age: -1, tags: [1, 'a', 2]}\n{name: 'B'}\n{age: '3'}\n7\n",
    );
    sandbox.run(1, "validate Person people.json bad.json");
    sandbox.run(1, "validate Person bad.json --json");
    sandbox.run(2, "validate Persn people.json");
    sandbox.run(3, "validate Person nowhere.json");
    sandbox.matches("validate_files");
}

#[test]
fn validate_keeps_the_order_of_a_long_file() {
    let sandbox = Sandbox::new();
    let record = |line: i64| format!("{{\"name\":\"{line:0100}\",\"age\":{}}}\n", line % 100 - 1);
    sandbox.write("long.json", (1..=20_000).map(record).collect::<String>());
    let listed = String::from_utf8(sandbox.output(1, "validate Person long.json").stdout).unwrap();
    let lines = listed
        .lines()
        .filter_map(|line| line.split(':').nth(1)?.parse::<i64>().ok());
    assert!(lines.eq((100..=20_000).step_by(100)), "{listed}");
    assert!(listed.ends_with("20000 checked, 200 invalid\n"));
}

#[test]
fn json_schema() {
    let mut sandbox = Sandbox::new();
    sandbox.run(0, "json-schema Pet");
    sandbox.run(0, "json-schema Pet --mongodb");
    sandbox.run(2, "json-schema Cat");
    sandbox.matches("json_schema");
}

#[test]
fn completions() {
    let mut sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        assert!(
            sandbox
                .stdout(&format!("completions {shell}"))
                .contains("skip-invalid"),
            "{shell}"
        );
    }
    sandbox.run(2, "completions dos");
    sandbox.matches("completions");
}

#[test]
fn help() {
    let mut sandbox = Sandbox::new();
    sandbox.run(0, "--help");
    sandbox.run(0, "import --help");
    sandbox.run(2, "fnd Person");
    sandbox.matches("help");
}

const REFERENCE: &str = include_str!("../../../docs/cli.md");

/// The text under each heading of the reference that names `topic`, alone or in a list.
fn section(topic: &str) -> String {
    let mut text = String::new();
    let mut is_inside = false;
    for line in REFERENCE.lines() {
        if let Some(heading) = line.strip_prefix("##") {
            let mut topics = heading.trim_start_matches('#').split(',');
            is_inside = topics.any(|named| named.trim() == topic);
        } else if is_inside {
            text += &format!("{line}\n");
        }
    }
    text
}

/// What the reference says of one command: its section or its row, and the options that it shares.
fn entry(command: &str) -> String {
    let mut text = section(command);
    for line in REFERENCE.lines() {
        if line.starts_with(&format!("| `{command} ")) {
            text += &format!("{line}\n");
        }
    }
    assert!(!text.is_empty(), "the reference lacks `{command}`");

    let formats = section("Formats");
    if formats.contains(&format!("`{command}`")) {
        text += &formats;
    }
    text + &section("Global options")
}

fn flags(text: &str) -> BTreeSet<&str> {
    text.split(|character: char| !character.is_alphanumeric() && character != '-')
        .filter(|word| word.starts_with("--"))
        .collect()
}

#[test]
fn every_command_has_examples_and_every_flag_is_in_the_reference() {
    let sandbox = Sandbox::new();
    let help = sandbox.stdout("--help");
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names: Vec<_> = listed
        .map_while(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert_eq!(names.len(), 28);

    let mut undocumented = Vec::new();
    for name in names {
        let help = sandbox.stdout(&format!("{name} --help"));
        let (options, examples) = help.split_once("Examples:").unwrap();
        assert!(examples.contains(&format!("coconut {name}")), "{name}");
        assert!(REFERENCE.contains(&format!("`{name}`")), "{name}");

        let entry = entry(name);
        for flag in flags(options).difference(&flags(&entry)) {
            undocumented.push(format!("{name} {flag}"));
        }
    }
    assert_eq!(undocumented, [""; 0]);
}

#[test]
fn a_flag_counts_only_whole_and_under_its_own_command() {
    assert!(flags(&entry("get")).contains("--at-version"));
    assert!(!flags(&entry("get")).contains("--at"));
    assert!(!flags(&entry("blame")).contains("--at-version"));
}
