//! `import`, `export`, and `validate` on stored documents.

use super::sandbox::{SCHEMAS, Sandbox};
use crate::support::{Site, TestResult};

async fn import(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    sandbox.run(0, "import Person people.json --dry-run");
    sandbox.run(0, "import Person people.json --date 2020-01-01");
    sandbox.run(0, "import Person people.json --json");
    sandbox.write(
        "next.csv",
        "_id,name,email,age\nbo,Bo,bo@example.com,30\ndi,Di,di@example.com,50\n",
    );
    sandbox.run(1, "import Person next.csv --key email --date 2019-01-01");
    sandbox.run(0, "import Person next.csv --key email --json");
    sandbox.write("one.json", "{_id: 'ann', name: 'Ann'}");
    sandbox.run(1, "import Person one.json --sync");
    sandbox.run(0, "import Person one.json --sync --dry-run");
    sandbox.run(0, "import Person one.json --sync --yes");
    sandbox.run(0, "find Person");
    sandbox.run(2, "import Person one.json --date someday");
    sandbox.matches("import");
    Ok(())
}

async fn import_rejects(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    sandbox.write(
        "bad.json",
        "{_id: 'a', name: 'A'}\n{_id: 'b', age: -1}\n{_id: 'a', name: 'Again'}\n7\n",
    );
    // So that there is a database to count in.
    sandbox.write("none.json", "[]");
    sandbox.stdout("import Person none.json");
    sandbox.run(1, "import Person bad.json");
    sandbox.run(0, "find Person --count");
    sandbox.run(2, "import Person bad.json --rejects ./bad.json");
    sandbox.run(0, "import Person bad.json --skip-invalid");
    sandbox.show("bad.rejects.jsonl");
    sandbox.run(0, "import Person bad.json --skip-invalid");
    sandbox.run(1, "import Person bad.json --rejects why.jsonl --dry-run");
    sandbox.write("cut.json", "[{_id: 'c', name: 'C'}, {_id: ");
    sandbox.run(1, "import Person cut.json --skip-invalid");
    assert!(!sandbox.path("cut.rejects.jsonl").exists());
    sandbox.run(0, "find Person");
    sandbox.matches("import_rejects");
    Ok(())
}

async fn import_options(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    sandbox.write(
        "schemas/sale.yaml",
        "Sale: {_id: int, what: str, day: datetime, price: float}",
    );
    sandbox.write(
        "sales.txt",
        b"Sales|of|the|year\n_id|what|day|price\n1|caf\xe9|03/04/2021|1,234\n",
    );
    let mut line = "import Sale sales.txt --format csv --delimiter | --header-line 2".to_owned();
    for flag in [
        "--encoding windows-1252",
        "--date-order dmy",
        "--decimal-mark comma --time-zone +02:00",
    ] {
        sandbox.run(1, &line);
        line += &format!(" {flag}");
    }
    sandbox.run(0, &line);
    sandbox.run(0, "find Sale");
    sandbox.run(0, "find Sale --time-zone +02:00");
    sandbox.run(2, "find Sale --time-zone Mars");
    sandbox.run(2, "import Sale sales.txt --encoding runes");
    sandbox.run(2, "import Sale sales.txt --delimiter ab");
    sandbox.matches("import_options");
    Ok(())
}

async fn export(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    for format in ["relaxed", "canonical", "legacy", "csv", "bson"] {
        let line = format!("export Person --format {format}");
        if format != "bson" {
            sandbox.run(0, &line);
        }
        sandbox.write("exported", sandbox.output(0, &line).stdout);
        assert_eq!(
            sandbox.json("import Person exported --json")[0]["unchanged"],
            3,
            "{format}"
        );
    }
    sandbox.stdout("delete Person ann");
    sandbox.run(0, "export Person --filter '{age: {$gt: 30}}'");
    sandbox.run(
        0,
        "export Person --filter '{age: {$gt: 30}}' --as-of 2020-01-01",
    );
    sandbox.run(0, "export Person --as-of 2019-12-31");
    sandbox.run(2, "export Person --format xml");
    sandbox.matches("export");
    Ok(())
}

async fn validate_stored(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.run(0, "validate Person");
    sandbox.write("schemas/main.yaml", SCHEMAS.replace("min: 0", "min: 30"));
    sandbox.run(1, "validate Person");
    sandbox.run(1, "validate Person --json");
    sandbox.matches("validate_stored");
    Ok(())
}

#[test]
fn a_failed_first_import_leaves_no_database() {
    let sandbox = Sandbox::new();
    sandbox.write("bad.json", "{_id: 'a', name: 'A'}\n{_id: 'b', age: -1}\n");
    let before = sandbox.files();
    sandbox.output(1, "import Person bad.json");
    sandbox.output(2, "import Person people.json --key nothing");
    assert_eq!(sandbox.files(), before);

    sandbox.stdout("import Person people.json");
    sandbox.output(1, "import Person bad.json");
    assert_eq!(sandbox.stdout("find Person --count"), "3\n");
}

async fn import_merge(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location).filled();
    sandbox.write("ages.csv", "_id,name,age\nann,Ann,33\nbo,Bo,30\n");
    sandbox.run(0, "import Person ages.csv --dry-run");
    sandbox.run(0, "import Person ages.csv --merge --key name,_id");
    sandbox.run(0, "export Person");
    sandbox.run(0, "import Person ages.csv --key name --key age");
    sandbox.matches("import_merge");
    Ok(())
}

on_every_store!(
    import_merge,
    import,
    import_rejects,
    import_options,
    export,
    validate_stored
);
