//! The commands that look after a whole database.

use super::sandbox::{SCHEMAS, Sandbox};
use crate::support::{Site, TestResult};

async fn verify(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(0, "verify");
    sandbox.write(
        "schemas/main.yaml",
        SCHEMAS.replace(", on_delete: cascade", ""),
    );
    sandbox.stdout("delete Person bo");
    sandbox.run(1, "verify");
    sandbox.run(1, "verify --repair --json");
    sandbox.matches("verify");
    Ok(())
}

async fn migrate(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    sandbox.write(
        "schemas/main.yaml",
        "Book: {_id: int, name: str, pages: str}",
    );
    sandbox.write(
        "books.json",
        "{_id: 1, name: 'Emma', pages: '474'}\n{_id: 2, name: 'Ulysses', pages: 'many'}",
    );
    sandbox.stdout("import Book books.json");
    sandbox.write(
        "schemas/main.yaml",
        "Book:
  dict: {_id: int, title: str, pages: int}
  version: 2
  migrations:
    2: [{rename: {name: title}}, {convert: {pages: int}}]
",
    );
    sandbox.run(1, "migrate --dry-run");
    sandbox.run(1, "migrate Book --json");
    sandbox.run(0, "history Book 1 title");
    sandbox.stdout("delete Book 2");
    sandbox.run(0, "migrate");
    sandbox.run(2, "migrate Film");
    sandbox.matches("migrate");
    Ok(())
}

async fn adopt(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(0, "adopt");
    sandbox.run(0, "adopt Pet --json");
    sandbox.run(2, "adopt Cat");
    sandbox.matches("adopt");
    Ok(())
}

async fn copy(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.stdout("set Person ann age=33");
    sandbox.run(0, "copy backup.db");
    sandbox.run(0, "copy backup.db --json");
    assert_eq!(
        sandbox.stdout("log --json --db backup.db"),
        sandbox.stdout("log --json")
    );
    sandbox.run(0, "verify --db backup.db");
    sandbox.run(2, "copy ./backup.db --db backup.db");
    sandbox.run(3, "copy other.db --db nowhere.db");
    sandbox.matches("copy");
    Ok(())
}

async fn indexes(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    // Plain indexes, since on MongoDB a unique one has a companion.
    sandbox.write(
        "schemas/main.yaml",
        SCHEMAS.replace("index: unique", "index: true"),
    );
    sandbox.stdout("import Person people.json");
    sandbox.write(
        "schemas/main.yaml",
        SCHEMAS
            .replace(", index: unique", "")
            .replace("min: 0", "index: true"),
    );
    sandbox.run(0, "indexes Person");
    sandbox.run(0, "indexes Person --apply");
    sandbox.run(0, "indexes --apply --drop-undeclared --json");
    sandbox.run(2, "indexes --drop-undeclared");
    sandbox.matches("indexes");
    Ok(())
}

on_every_store!(verify, migrate, adopt, copy, indexes);

#[test]
fn a_write_behind_a_long_read_succeeds_and_says_that_the_scrub_waits() -> TestResult {
    let sandbox = Sandbox::new().filled();
    let reader = rusqlite::Connection::open(sandbox.path("coconut.db"))?;
    reader.execute_batch("BEGIN; SELECT count(*) FROM documents")?;
    let warns = |line: &str| {
        let stderr = sandbox.output(0, line).stderr;
        String::from_utf8_lossy(&stderr).contains("erased values stay in the file")
    };

    assert!(warns("redact Person ann email --yes"));
    assert!(warns("set Person ann age=33"));
    reader.execute_batch("COMMIT")?;
    assert!(!warns("set Person ann age=34"));
    Ok(())
}
