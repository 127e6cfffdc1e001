//! Accepting a valid document allocates nothing.

use coconut::Schemas;
use coconut::bson::{RawDocumentBuf, doc};

#[test]
fn a_valid_document_is_accepted_without_an_allocation() {
    let schemas = Schemas::from_yaml(
        "
        Part: {dict: {size: {float: any, min: 0}, parts: {list: [{embed: Part}], range: all}}, embedded: true}
        T:
          name: {str: any, required: true, min_length: 2, max_length: 40, pattern: '^[a-zé]+$'}
          tier: {str: any, choices: [Bronze, Gold]}
          scores: {dict: {}, extra: {one_of: [int, str]}}
          place: {geo: Point}
          part: {embed: Part}
          free: any",
    )
    .unwrap();
    let document = doc! {
        "_id": 1, "name": "zoé", "scores": { "a": 1, "b": "x" }, "tier": "Gold", "free": [{ "x": null }],
        "place": { "type": "Point", "coordinates": [1.5, 2] }, "part": { "size": 1, "parts": [{ "size": 0.5 }] },
    };
    let (schema, raw) = (
        schemas.get("T").unwrap(),
        RawDocumentBuf::try_from(&document).unwrap(),
    );
    let check = || {
        assert!(
            schema.is_valid(&document)
                && schema.is_valid_raw(&raw)
                && schema.validate(&document).is_empty()
        )
    };
    // A pattern builds its automaton at its first use.
    check();
    assert_eq!(allocation_counter::measure(check).count_total, 0);
    assert!(allocation_counter::measure(|| drop(schema.validate(&doc! {}))).count_total > 0);
}
