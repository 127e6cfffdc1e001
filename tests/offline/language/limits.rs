//! Input that is very large, very deep, or would take exponential time.

use coconut::bson::{Bson, Document, doc};
use coconut::limits::{MAX_DOCUMENT_BYTES, MAX_PATTERN_BYTES, MAX_SCHEMA_BYTES};
use coconut::{Dialect, Schemas};

use super::support::{canonical, convert, faults, field, schema, summary, verdict, violations};

/// The stack of a Tokio worker, whatever `RUST_MIN_STACK` says.
fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new()
        .stack_size(2 << 20)
        .spawn(test)
        .unwrap()
        .join()
        .unwrap();
}

/// `levels` documents, each the `v` of the one around it.
fn nested(levels: usize) -> Document {
    (1..levels).fold(doc! {}, |inner, _| {
        Document::from_iter([("v".to_owned(), inner.into())])
    })
}

#[test]
fn a_document_has_at_most_100_levels() {
    on_small_stack(|| {
        let unions = format!(
            "T: {{v: {}{{embed: T}}{}}}",
            "{one_of: [int, ".repeat(20),
            "]}".repeat(20)
        );
        let written_out = format!("T: {}{{}}{}", "{v: {dict: ".repeat(100), "}}".repeat(100));
        for yaml in [
            "T: any",
            "T: {v: {embed: T}}",
            "T: {v: {dict: any, traverse: false}}",
            &unions,
            &written_out,
        ] {
            let schema = schema(yaml);
            assert_eq!(verdict(&schema, &nested(100)), "", "{yaml}");
            assert!(convert(&schema, &nested(100)).is_ok());
            let found = violations(&schema, &nested(101));
            assert_eq!(
                found[0].found(),
                "nested more than 100 levels deep",
                "{yaml}"
            );
            for dialect in [Dialect::Standard, Dialect::MongoDb] {
                assert!(canonical(schema.json_schema(dialect).schema).contains("object"));
            }
        }
    });
}

#[test]
fn lists_count_as_levels_and_a_far_deeper_value_is_no_danger() {
    on_small_stack(|| {
        let lists = |levels| {
            Document::from_iter([(
                "v".to_owned(),
                (1..levels).fold(Bson::Null, |inner, _| Bson::Array(vec![inner])),
            )])
        };
        let typed = field(&format!(
            "{}int{}",
            "{list: [".repeat(100),
            "]}".repeat(100)
        ));
        assert_eq!(verdict(&typed, &lists(100)), "");
        assert!(verdict(&typed, &lists(101)).ends_with(":malformed"));
        for levels in [199, 1000] {
            assert_eq!(summary(&field("int").validate(&nested(levels))), "v:type");
            assert_eq!(
                summary(&field("geo").validate(&nested(levels))),
                "v:malformed"
            );
        }
    });
}

#[test]
fn a_schema_that_nests_too_deep_is_refused() {
    on_small_stack(|| {
        let yaml = format!("T: {}{{}}{}", "{v: {dict: ".repeat(5000), "}}".repeat(5000));
        let json = format!("{}1{}", "{\"v\":".repeat(5000), "}".repeat(5000));
        for loaded in [
            Schemas::from_yaml(&yaml),
            Schemas::from_json(&json),
            Schemas::from_value(nested(500)),
        ] {
            let message = faults(loaded).to_string();
            assert!(
                ["deep", "depth", "nest", "recursion"]
                    .iter()
                    .any(|word| message.contains(word)),
                "{message}"
            );
        }
    });
}

#[test]
fn a_schema_file_has_a_size_limit() {
    let text = format!("T: any\n#{}", "x".repeat(MAX_SCHEMA_BYTES));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    for loaded in [
        Schemas::from_yaml(&text),
        Schemas::from_json(&text),
        Schemas::load(&file),
    ] {
        assert_eq!(
            faults(loaded)[0].message(),
            "a schema file has at most 4194304 bytes"
        );
    }
}

#[test]
fn aliases_cannot_multiply_without_bound() {
    let mut yaml = "T:\n  f0: &f0 {list: [int]}\n".to_owned();
    for level in 1..30 {
        yaml += &format!(
            "  f{level}: &f{level} {{list: [*f{0}, *f{0}, *f{0}]}}\n",
            level - 1
        );
    }
    let message = faults(Schemas::from_yaml(&yaml)).to_string();
    assert!(message.contains("too large or too complex"), "{message}");
}

#[test]
fn patterns_are_bounded_in_size_and_time() {
    let load = |pattern: &str| {
        Schemas::from_yaml(&format!("T: {{v: {{str: any, pattern: '{pattern}'}}}}"))
    };
    assert!(
        faults(load(&"a".repeat(MAX_PATTERN_BYTES + 1)))[0]
            .message()
            .contains("longer than 32000 bytes")
    );
    assert!(
        faults(load("((a{999}){999}){999}"))[0]
            .message()
            .contains("size limit")
    );
    let backtracking = load("^(a+)+$").unwrap().get("T").unwrap();
    assert_eq!(
        verdict(&backtracking, &doc! { "v": "a".repeat(10_000) + "b" }),
        "v:pattern"
    );
}

#[test]
fn a_document_has_a_size_limit() {
    let of_size = |size: usize| doc! { "v": "a".repeat(size - 13) };
    assert!(convert(&field("str"), &of_size(MAX_DOCUMENT_BYTES)).is_ok());
    assert_eq!(
        convert(&field("str"), &of_size(MAX_DOCUMENT_BYTES + 1)).err(),
        Some(":malformed".into())
    );
}

#[test]
fn recursive_unions_take_no_exponential_time() {
    // Each alternative walks all of `v` before `op` tells that it is the wrong one.
    let expression = schema(
        "T: {v: &either {one_of: [{embed: Add}, {embed: Mul}, datetime]}}
Add: {v: *either, op: {str: any, choices: [add]}}
Mul: {v: *either, op: {str: any, choices: [mul]}}",
    );
    let around = |leaf: Bson| doc! { "v": (0..60).fold(leaf, |inner, _| doc! { "v": inner, "op": "mul" }.into()) };
    let valid = around(coconut::bson::DateTime::from_millis(0).into());
    assert_eq!(verdict(&expression, &valid), "");
    assert_eq!(
        convert(&expression, &around("1970-01-01".into())),
        Ok(valid)
    );
    assert_eq!(
        convert(&expression, &around(true.into())),
        Err("v:one_of".into())
    );
}

#[test]
fn defaults_that_multiply_are_refused_at_load() {
    let twice = |name: &str, inner: &str| {
        format!(
            "{name}: {{a: {{embed: {inner}, default: {{}}}}, b: {{embed: {inner}, default: {{}}}}}}\n"
        )
    };
    let chain: String = (0..20)
        .map(|level| twice(&format!("T{level}"), &format!("T{}", level + 1)))
        .collect();
    for yaml in [twice("T", "T"), chain + "T20: {}"] {
        assert!(
            faults(Schemas::from_yaml(&yaml))[0]
                .message()
                .contains("without end")
        );
    }
}

#[test]
fn a_long_list_gets_all_its_defaults() {
    let rows = field("{list: [{dict: {tags: {list: any, default: []}}}], range: all}");
    let stored = convert(&rows, &doc! { "v": vec![doc! {}; 5000] }).unwrap();
    assert_eq!(stored, doc! { "v": vec![doc! { "tags": [] }; 5000] });
}

#[test]
fn types_that_embed_each_other_twice_over_export_in_bounded_size() {
    let level = |n: usize| format!("T{n}: {{a: {{embed: T{0}}}, b: {{embed: T{0}}}}}\n", n + 1);
    let yaml = format!(
        "T: {{v: {{embed: T0}}}}\n{}T30: {{}}",
        (0..30).map(level).collect::<String>()
    );
    let export = schema(&yaml).json_schema(Dialect::MongoDb);
    assert!(
        export
            .omitted
            .iter()
            .any(|line| line.ends_with("too deep or too large"))
    );
}
