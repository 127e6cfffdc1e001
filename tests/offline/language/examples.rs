//! The schemas that ship with the project, and those in its documentation.

use coconut::bson::doc;
use coconut::{Dialect, Schemas};

use super::agreement::compile;
use super::cases::violation_codes;
use super::support::{convert, verdict};

const REFERENCE: &str = include_str!("../../../docs/schemas.md");

#[test]
fn the_example_folder_loads_as_one_set() {
    let schemas = Schemas::load(concat!(env!("CARGO_MANIFEST_DIR"), "/schemas")).unwrap();
    let get = |name| schemas.get(name).unwrap();
    assert_eq!(
        verdict(&get("Person"), &doc! { "name": "Jonno", "age": 32 }),
        ""
    );
    assert_eq!(convert(&get("Drawing"), &doc! {}), Ok(doc! { "tags": [] }));
    let order = doc! { "customer": "5f1d7f3b9c4e2a0012345678", "lines": [{ "product": "TEA-001", "price": "4.50" }] };
    assert_eq!(
        convert(&get("Order"), &order)
            .unwrap()
            .get_str("status")
            .unwrap(),
        "open"
    );
    for schema in schemas.iter() {
        assert!(!compile(&schema.json_schema(Dialect::Standard)).is_valid(&serde_json::json!([])));
    }
}

#[test]
fn every_yaml_example_of_the_reference_loads() {
    let mut skipped = Vec::new();
    let examples: Vec<&str> = REFERENCE
        .split("```yaml")
        .skip(1)
        .filter_map(|rest| rest.split("```").next())
        .collect();
    for yaml in &examples {
        let schemas = Schemas::loader().skip_unregistered().load_yaml(yaml);
        skipped.extend(
            schemas
                .unwrap_or_else(|error| panic!("{error} in {yaml}"))
                .skipped()
                .to_vec(),
        );
    }
    skipped.sort();
    assert!(examples.len() >= 10);
    assert_eq!(
        skipped,
        [
            "cents",
            "ends_after_start",
            "even",
            "next_ticket",
            "split_name"
        ]
    );
}

#[test]
fn the_reference_lists_every_violation_code() {
    let (_, section) = REFERENCE.split_once("## Violations").unwrap();
    for code in violation_codes() {
        assert!(section.contains(&format!("| `{code}` |")), "{code}");
    }
}
