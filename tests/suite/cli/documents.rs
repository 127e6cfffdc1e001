//! The commands that read and write today's documents.

use super::sandbox::Sandbox;
use crate::support::{Site, TestResult};

async fn find(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(0, "find Person '{age: {$lt: 40}}' --sort '{age: 1}'");
    sandbox.run(
        0,
        "find Person --sort '{age: -1}' --skip 1 --limit 1 --fields name,address.city",
    );
    sandbox.run(0, "find Person '{name: \"ANN\"}' --ignore-case --count");
    sandbox.run(0, "find Person '{age: 7}'");
    sandbox.run(0, "find Person --count --as-of 2019-01-01");
    sandbox.run(0, "find Pet --populate owner");
    sandbox.run(
        0,
        "find Person '{age: 32}' --explain --sort '{name: 1}' --json",
    );
    assert!(
        sandbox
            .stdout("find Person '{email: \"bo@example.com\"}' --explain")
            .starts_with("uses the index")
    );
    sandbox.run(2, "find Person '{agee: 32}'");
    sandbox.run(0, "find Person '{agee: 32}' --raw --count");
    sandbox.run(2, "find Person '{age: '");
    sandbox.run(2, "find Person [1]");
    sandbox.run(2, "find Persn");
    sandbox.matches("find");
    Ok(())
}

async fn aggregate(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(
        0,
        "aggregate Person '[{$match: {age: {$gt: 30}}}, {$group: {_id: null, years: {$sum: \"$age\"}}}]'",
    );
    sandbox.run(0, "aggregate Person '{$count: \"people\"}'");
    sandbox.run(2, "aggregate Person [1]");
    sandbox.matches("aggregate");
    Ok(())
}

async fn computing(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    let total = "aggregate Person '{$group: {_id: null, years: {$sum: \"$age\"}}}'";
    sandbox.run(
        0,
        "update Person {} '[{$set: {age: {$add: [\"$age\", \"$$years\"]}}}]' --let '{years: 10}'",
    );
    sandbox.run(0, total);
    sandbox.run(0, &format!("{total} --as-of 2020-06-01"));
    sandbox.run(
        0,
        "find Person '{$expr: {$gt: [\"$age\", \"$$least\"]}}' --let '{least: 45}' --fields age",
    );
    sandbox.run(
        0,
        "aggregate Pet '{$project: {name: {$concat: [\"$$title\", \"$name\"]}}}' --let '{title: \"Sir \"}'",
    );
    sandbox.run(2, "update Person {} '[{$set: {age: \"$agee\"}}]'");
    sandbox.run(2, "aggregate Pet [] --let [1]");
    sandbox.matches("computing");
    Ok(())
}

async fn get(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.stdout("set Person ann address.city=Bergen");
    sandbox.run(0, "get Person ann");
    sandbox.run(0, "get Pet 1");
    sandbox.run(0, "get Person ann address.city");
    sandbox.run(0, "get Person ann address.city --at-version 1");
    sandbox.run(0, "get Person ann address --as-of 2020-01-01");
    sandbox.run(1, "get Person ann --as-of 2019-01-01");
    sandbox.run(1, "get Person ann --at-version 9");
    sandbox.run(1, "get Person bo address");
    sandbox.run(1, "get Pet -1");
    sandbox.run(2, "get Person ann --at-version 1 --as-of 2020-01-01");
    sandbox.matches("get");
    Ok(())
}

async fn set(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(
        0,
        "set Person bo age=30 name=007 born=1994-02-03 'tags=[\"x=y\"]' address.zip=0150",
    );
    sandbox.run(0, "set Person bo age=30");
    sandbox.run(0, "set Person bo --unset email --json");
    sandbox.run(1, "set Person bo age=old");
    sandbox.run(1, "set Person bo age=31 nick=B");
    sandbox.run(1, "set Person bo email=ann@example.com");
    sandbox.run(1, "set Person bo --unset name");
    sandbox.run(1, "set Person nobody age=1");
    sandbox.run(2, "set Person bo age");
    sandbox.run(0, "get Person bo");
    sandbox.matches("set");
    Ok(())
}

async fn update(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(0, "update Person '{age: {$gt: 30}}' '{$inc: {age: 1}}'");
    sandbox.run(0, "update Person '{age: 7}' '{$inc: {age: 1}}' --json");
    sandbox.run(
        0,
        "update Person '{_id: \"di\"}' '{$set: {name: \"Di\"}}' --upsert",
    );
    sandbox.run(
        0,
        "update Person '{_id: \"ann\"}' '{$set: {\"tags.$[t]\": \"c\"}}' --array-filters '[{t: \"b\"}]'",
    );
    sandbox.run(1, "update Person '{_id: \"bo\"}' '{$inc: {age: -30}}'");
    sandbox.run(2, "update Person {} '{$grow: {age: 1}}'");
    sandbox.run(0, "find Person --fields age,tags --sort '{_id: 1}'");
    sandbox.matches("update");
    Ok(())
}

async fn delete(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(0, "delete Person ann --json");
    sandbox.run(1, "delete Person ann");
    sandbox.run(0, "delete Person bo");
    sandbox.run(1, "get Pet 1");
    sandbox.matches("delete");
    Ok(())
}

async fn restore(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.stdout("delete Person ann");
    sandbox.stdout("set Person bo email=ann@example.com");
    sandbox.run(1, "restore Person ann");
    sandbox.stdout("set Person bo --unset email");
    sandbox.run(0, "restore Person ann");
    sandbox.run(0, "get Person ann");
    sandbox.run(1, "restore Person ann");
    sandbox.run(1, "restore Person nobody");
    sandbox.matches("restore");
    Ok(())
}

on_every_store!(
    find, aggregate, computing, get, set, update, delete, restore
);
