//! Any text loads as schemas that can be used, or fails with a message.
#![no_main]

use coconut::bson::Document;
use coconut::codec::Record;
use coconut::{Dialect, Schemas};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let text = String::from_utf8_lossy(data);
    for loaded in [Schemas::from_yaml(&text), Schemas::from_json(&text)] {
        match loaded {
            Err(error) => assert!(!error.to_string().is_empty()),
            Ok(schemas) => schemas.iter().for_each(|schema| {
                schema.json_schema(Dialect::Standard);
                schema.json_schema(Dialect::MongoDb);
                if let Ok(defaults) = schema.convert(&Record::new(1, &Document::new()).unwrap()) {
                    assert!(schema.is_valid_raw(&defaults));
                }
            }),
        }
    }
});
