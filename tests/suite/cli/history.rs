//! The commands that show, take back and erase the past.

use super::sandbox::Sandbox;
use crate::support::{Site, TestResult};

/// Ann at version 4.
fn edited(site: &Site) -> Sandbox {
    let sandbox = Sandbox::at(&site.location).filled();
    sandbox.stdout("set Person ann age=33 --author bo --message birthday");
    sandbox.stdout("--author cy set Person ann address.city=Bergen 'tags=[\"new\", \"a\", \"b\"]'");
    sandbox.stdout("set Person ann --unset age");
    sandbox
}

async fn history(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(0, "history Person ann age");
    sandbox.run(0, "history Person ann age --json");
    sandbox.run(0, "history Person ann --oldest-first --limit 2");
    sandbox.run(1, "history Person nobody");
    let birthday = sandbox.json("history Person ann age --json").remove(1);
    assert_eq!(
        sandbox.stdout(&format!(
            "get Person ann age --as-of {}",
            birthday["date"].as_str().unwrap()
        )),
        "33\n"
    );
    sandbox.matches("history");
    Ok(())
}

async fn log(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(0, "log Person ann");
    sandbox.run(0, "log --author bo --json");
    sandbox.run(0, "log Pet --json");
    sandbox.run(0, "log --since 2020-01-02 --until 2020-12-31");
    let operation = sandbox.run(0, "delete Person cy");
    sandbox.run(0, &format!("log --operation {operation}"));
    sandbox.run(0, "log --limit 1 --json");
    sandbox.run(2, "log --operation last");
    sandbox.run(2, "log Persn");
    sandbox.matches("log");
    Ok(())
}

async fn finding(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(1, "set Person ann age=1 --if-version 3");
    sandbox.run(1, "revert Person ann 1 --if-version 3");
    sandbox.run(1, "delete Person cy --if-version 2");
    sandbox.run(
        0,
        "set Person ann age=1 --if-version 4 --metadata '{ticket: 7}'",
    );
    sandbox.run(0, "revert Person ann 4 --if-version 5");
    sandbox.run(0, "delete Person cy --if-version 1");
    sandbox.run(1, "restore Person cy --if-version 1");
    sandbox.run(0, "find Person --deleted");
    sandbox.run(0, "log --metadata '{ticket: {$gt: 5}}' --json");
    sandbox.run(0, "log Person --kind revert,delete");
    sandbox.run(0, "log Person --path address.city --kind update");
    sandbox.run(2, "log --kind removed");
    sandbox.run(0, "history Person ann age --from-version 4 --limit 2");
    sandbox.matches("finding");
    Ok(())
}

async fn diff(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(0, "diff Person ann 1 4");
    sandbox.run(0, "diff Person ann 4 2 --json");
    sandbox.run(0, "diff Person ann 2 2");
    sandbox.run(1, "diff Person ann 1 9");
    sandbox.matches("diff");
    Ok(())
}

async fn blame(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(0, "blame Person ann");
    sandbox.run(0, "blame Pet 1 --json");
    sandbox.run(1, "blame Person nobody");
    sandbox.matches("blame");
    Ok(())
}

async fn revert(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(0, "revert Person ann 1 --path address");
    sandbox.run(0, "get Person ann");
    sandbox.run(0, "revert Person ann 1 --json");
    sandbox.run(0, "revert Person ann 1");
    sandbox.run(0, "diff Person ann 1 6");
    sandbox.run(1, "revert Person ann 9");
    sandbox.matches("revert");
    Ok(())
}

async fn undo(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    let mistake = sandbox.run(0, "update Person {} '{$set: {age: 0}}'");
    sandbox.run(0, "set Person bo name=Bob");
    sandbox.run(0, &format!("undo {mistake}"));
    sandbox.run(0, "find Person --fields name,age --sort '{_id: 1}'");
    let cascade = sandbox.run(0, "delete Person bo");
    sandbox.run(0, &format!("undo {cascade} --json"));
    sandbox.run(0, "get Pet 1");
    let overtaken = sandbox.run(0, "set Person ann age=33");
    sandbox.run(0, "set Person ann age=34");
    sandbox.run(1, &format!("undo {overtaken}"));
    sandbox.run(1, "undo 000000000000000000000000");
    sandbox.run(2, "undo that");
    sandbox.matches("undo");
    Ok(())
}

async fn redact(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(2, "redact Person ann address.city");
    sandbox.run(0, "get Person ann address");
    sandbox.run(0, "redact Person ann address.city --yes");
    sandbox.run(0, "history Person ann address.city --json");
    sandbox.run(0, "log Person ann");
    sandbox.run(1, "redact Person nobody age --yes");
    sandbox.matches("redact");
    Ok(())
}

async fn prune(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(2, "prune --yes");
    sandbox.run(2, "prune --keep 2 --before 2021-01-01");
    sandbox.run(0, "prune --before 2019-01-01 --yes --json");
    sandbox.run(0, "prune Person ann --keep 2 --yes");
    sandbox.run(0, "history Person ann");
    sandbox.run(1, "get Person ann --at-version 1");
    sandbox.matches("prune");
    Ok(())
}

async fn purge(site: Site) -> TestResult {
    let mut sandbox = edited(&site);
    sandbox.run(2, "purge Person ann");
    sandbox.run(0, "purge Person ann --yes");
    sandbox.run(1, "history Person ann");
    sandbox.run(1, "purge Person ann --yes");
    assert!(!sandbox.stdout("log").contains("ann"));
    sandbox.matches("purge");
    Ok(())
}

on_every_store!(
    history, log, finding, diff, blame, revert, undo, redact, prune, purge
);
