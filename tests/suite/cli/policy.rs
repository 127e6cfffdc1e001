//! What the commands say of withheld fields, rules, erasure and schemas that change.

use super::sandbox::Sandbox;
use crate::support::{Site, TestResult};

on_every_store!(withheld_fields, rules_and_erasure, changing_schemas);

const SCHEMA_FILE: &str = "schemas/main.yaml";

fn with_schemas(site: &Site, yaml: &str) -> Sandbox {
    let sandbox = Sandbox::at(&site.location);
    sandbox.write(SCHEMA_FILE, yaml);
    sandbox
}

/// Imports `records`, and returns the operation.
fn load(sandbox: &mut Sandbox, type_name: &str, records: &str) -> String {
    sandbox.write("records.json", records);
    sandbox.run(
        0,
        &format!("import {type_name} records.json --date 2020-01-01"),
    )
}

async fn withheld_fields(site: Site) -> TestResult {
    let mut sandbox = with_schemas(&site, "User: {_id: int, name: str, hash: str}");
    load(&mut sandbox, "User", r#"{"_id": 1, "hash": "first"}"#);
    let withholding = "
User:
  dict: {_id: int, name: str, hash: {str: any, history: masked}, seen: {int: any, history: false}}
  retain: {versions: 2}";
    sandbox.write(SCHEMA_FILE, withholding);

    sandbox.run(0, "set User 1 seen=1");
    let edit = sandbox.run(0, "set User 1 hash=second name=Ann");
    sandbox.run(0, "history User 1 hash");
    sandbox.run(0, "log --limit 1");
    sandbox.run(0, "log --limit 1 --json");
    sandbox.run(0, &format!("undo {edit}"));
    sandbox.run(1, "revert User 1 1 --path hash");
    sandbox.run(0, "redact User --withheld --yes");
    sandbox.run(0, "redact User 1 --withheld --yes");
    sandbox.run(0, "history User 1 hash --json");
    sandbox.run(0, "get User 1");
    sandbox.run(0, "delete User 1");
    sandbox.run(0, "restore User 1");
    sandbox.run(2, "prune");
    sandbox.run(0, "prune --dry-run");
    sandbox.run(0, "prune --yes");
    sandbox.run(0, "verify");
    sandbox.matches("withheld_fields");
    Ok(())
}

async fn rules_and_erasure(site: Site) -> TestResult {
    let yaml = "
Team: {_id: int}
Player: {_id: int, team: {id: Team, on_delete: deny}, fax: str, shares: {dict: {}, extra: str}}";
    let mut sandbox = with_schemas(&site, yaml);
    let creation = load(&mut sandbox, "Team", r#"{"_id": 1}"#);
    load(
        &mut sandbox,
        "Player",
        r#"{"_id": 7, "team": 1, "shares": {"a@example.test": "x"}}"#,
    );

    sandbox.run(1, &format!("undo {creation} --dry-run"));
    sandbox.run(1, &format!("undo {creation}"));
    sandbox.run(0, "set Player 7 --unset team");
    sandbox.run(0, &format!("undo {creation} --dry-run"));
    sandbox.run(0, &format!("undo {creation}"));
    sandbox.run(0, "revert Player 7 1");

    sandbox.run(1, "redact Player 7 shares.a@example.test --yes");
    sandbox.run(0, r"redact Player 7 shares.a@example\.test --yes");
    sandbox.run(0, "redact Player 7 shares --yes --json");
    sandbox.run(0, "redact Player 7 fax --yes");
    sandbox.matches("rules_and_erasure");
    Ok(())
}

async fn changing_schemas(site: Site) -> TestResult {
    let first = "P: {_id: int, mail: str}";
    let second =
        "dict: {_id: int, email: str}, version: 2, migrations: {2: {rename: {mail: email}}}";
    let mut sandbox = with_schemas(&site, first);
    load(&mut sandbox, "P", r#"{"_id": 1, "mail": "a"}"#);

    sandbox.write(SCHEMA_FILE, format!("P: {{{second}}}"));
    sandbox.run(0, "migrate");
    sandbox.run(0, r#"find P '{email: "a"}' --as-of 2021-01-01"#);
    let edit = sandbox.run(0, "set P 1 email=b");
    sandbox.write(SCHEMA_FILE, first);
    sandbox.run(1, "set P 1 mail=new");

    sandbox.write(
        SCHEMA_FILE,
        format!("Person: {{{second}, renamed_from: P}}"),
    );
    sandbox.run(1, "find Person");
    sandbox.run(0, "migrate --dry-run");
    sandbox.run(0, "migrate");
    sandbox.run(0, &format!("undo {edit}"));
    sandbox.run(0, "history Person 1 email");
    sandbox.matches("changing_schemas");
    Ok(())
}
