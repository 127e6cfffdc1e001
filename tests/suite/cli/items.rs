//! Items of lists, and long text.

use super::sandbox::Sandbox;
use crate::support::{Site, TestResult};

on_every_store!(items_on_the_command_line, long_text_on_the_command_line);

const ORDER: &str = "
Order:
  _id: int
  items: any
  lines: {list: [{dict: {sku: str, qty: int}}], range: all, key: sku}";

fn with_order(site: &Site, fields: serde_json::Value) -> Sandbox {
    let sandbox = Sandbox::at(&site.location);
    sandbox.write("schemas/main.yaml", ORDER);
    sandbox.write("order.json", fields.to_string());
    sandbox.stdout("import Order order.json --author writer");
    sandbox
}

async fn items_on_the_command_line(site: Site) -> TestResult {
    let lines = serde_json::json!([{ "sku": "c", "qty": 1 }, { "sku": "a", "qty": 2 }]);
    let mut sandbox = with_order(&site, serde_json::json!({ "_id": 1, "lines": lines }));
    let edit = sandbox.run(0, "set Order 1 lines.@c.qty=7 --author editor");
    sandbox.run(
        0,
        "update Order {} '{$push: {lines: {$each: [], $sort: {sku: 1}}}}' --author sorter",
    );
    sandbox.run(0, "diff Order 1 1 3");
    sandbox.run(0, "diff Order 1 2 3 --json");
    sandbox.run(0, "log --limit 1");
    sandbox.run(0, "blame Order 1");
    sandbox.run(0, &format!("undo {edit}"));
    sandbox.run(0, "history Order 1 lines.@c.qty");
    sandbox.run(0, "revert Order 1 2 --path lines.@c.qty");
    sandbox.run(0, "get Order 1 lines.@c");
    sandbox.run(1, "get Order 1 lines.@z");
    sandbox.run(2, "set Order 1 lines.@z.qty=1");
    sandbox.run(1, "set Order 1 lines.@c.sku=a");
    sandbox.run(0, "set Order 1 --unset lines.@a");

    sandbox.stdout("set Order 1 items=[1]");
    sandbox.stdout("set Order 1 items=[1,1]");
    sandbox.run(1, "blame Order 1");
    sandbox.run(2, "get Order 1 items.@1");
    sandbox.matches("items");
    Ok(())
}

async fn long_text_on_the_command_line(site: Site) -> TestResult {
    let text: String = (1..=1000)
        .map(|number| format!("line {number} of the text\n"))
        .collect();
    let mut sandbox = with_order(&site, serde_json::json!({ "_id": 1, "items": text }));
    let edited = text
        .replace("line 20 of", "line 20 in")
        .replace("line 700 of the text\n", "\u{1b}[2J\nand one more\n");
    let order = serde_json::json!({ "_id": 1, "items": edited });
    sandbox.write("order.json", order.to_string());
    sandbox.stdout("import Order order.json --key _id");

    sandbox.run(0, "diff Order 1 1 2");
    sandbox.run(0, "log --limit 1");
    let change = sandbox.json("diff Order 1 1 2 --json").remove(0);
    assert_eq!(
        (&change["before"], &change["after"]),
        (&text.into(), &edited.into())
    );
    sandbox.matches("long_text");
    Ok(())
}
