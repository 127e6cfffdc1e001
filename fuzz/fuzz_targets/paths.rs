//! A path, `===`, and a document to follow it in.
#![no_main]

use std::sync::LazyLock;

use coconut::{Schema, Schemas};
use coconut_fuzz::{document, halves};

static SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
    let yaml =
        "T: {a: {embed: T}, b: {list: [{embed: T}], range: all}, c: {datetime: any, stored_as: d}}";
    Schemas::from_yaml(yaml).unwrap().get("T").unwrap()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((path, text)) = halves(data) else {
        return;
    };
    let _ = SCHEMA.parse_value(path, &String::from_utf8_lossy(text));
    if let Some((_, raw)) = document(text) {
        coconut::fuzzing::paths(path, raw.as_bytes());
    }
});
