//! From a table as it was published to stored documents, and what is said on the way.

use super::sandbox::Sandbox;
use crate::support::{Site, TestResult};

on_every_store!(published_table, plain_ids);

const NESTS: &str = "\
Nests of 2021
,bird,eggs,laid,fee,note,note
1,wren,6,4/3/2021,£1.50,dry,low
2,kite,NA,4/24/2021,\"£1,200.00\"

Source: the warden
";

fn infer(sandbox: &mut Sandbox, arguments: &str) {
    let line = format!("infer {arguments}");
    sandbox.run(0, &line);
    sandbox.write("schemas/inferred.yaml", sandbox.stdout(&line));
}

async fn published_table(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    sandbox.write("nests.csv", NESTS);
    infer(&mut sandbox, "Nest nests.csv");
    sandbox.run(0, "validate Nest nests.csv");
    infer(
        &mut sandbox,
        "Nest nests.csv --strip-symbols --null low --skip-line 1,6",
    );
    sandbox.run(0, "import Nest nests.csv --strip-symbols --null low");
    sandbox.run(0, "find Nest '{eggs: {$gt: 5}}'");
    sandbox.matches("published_table");
    Ok(())
}

async fn plain_ids(site: Site) -> TestResult {
    let mut sandbox = Sandbox::at(&site.location);
    sandbox.write("birds.csv", "bird,eggs\nwren,6\n");
    infer(&mut sandbox, "Bird birds.csv");
    sandbox.stdout("import Bird birds.csv");
    sandbox.run(0, "export Bird --format csv");

    infer(&mut sandbox, "Bird birds.csv --tidy");
    sandbox.run(0, "export Bird --format csv");
    sandbox.write("again.csv", sandbox.stdout("export Bird --format csv"));
    sandbox.run(0, "import Bird again.csv");
    sandbox.matches("plain_ids");
    Ok(())
}

#[test]
fn hints_for_files_that_need_an_option() {
    let mut sandbox = Sandbox::new();
    sandbox.write("bare.csv", "7,wren\n8,kite\n9,owl,barn\n10,jay\n");
    sandbox.run(0, "infer Bird bare.csv");
    sandbox.run(0, "infer Bird bare.csv --columns ring,name,kind");
    sandbox.run(2, "infer Bird bare.csv --century 19");

    sandbox.write(
        "keyed.json",
        r#"{"w": {"eggs": 6, "at": "2021-04-03"}, "k": {"eggs": 2.5}}"#,
    );
    infer(&mut sandbox, "Bird keyed.json");
    sandbox.run(0, "import Bird keyed.json --dry-run");
    infer(&mut sandbox, "Bird keyed.json --keyed --tidy");
    sandbox.run(0, "import Bird keyed.json --keyed");

    std::fs::create_dir_all(sandbox.path("dump/moor")).unwrap();
    let exported = sandbox.output(0, "export Bird --format bson").stdout;
    sandbox.write("dump/moor/birds.bson", exported);
    sandbox.write("dump/moor/nests.bson", "");
    sandbox.run(0, "import Bird dump");
    sandbox.run(1, "infer Egg dump");

    sandbox.write("schemas/inferred.yaml", "");
    sandbox.run(2, "import Bird keyed.json");
    sandbox.run(2, "import Bird keyed.json --schemas schemas/inferred.yaml");
    sandbox.matches("hints_for_files");
}
