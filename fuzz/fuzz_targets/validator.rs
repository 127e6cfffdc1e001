//! A schema, `===`, and a document: the four ways to validate agree.
#![no_main]

use coconut::Schemas;
use coconut::bson::RawDocument;
use coconut::codec::{Codec, Record};
use coconut_fuzz::{document, halves};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((yaml, text)) = halves(data) else {
        return;
    };
    let Some((decoded, raw)) = document(text) else {
        return;
    };
    let Ok(schemas) = Schemas::from_yaml(yaml) else {
        return;
    };
    for schema in schemas.iter() {
        let violations = schema.validate(&decoded);
        assert_eq!(violations, schema.validate_raw(&raw));
        assert_eq!(violations.is_empty(), schema.is_valid(&decoded));
        assert_eq!(violations.is_empty(), schema.is_valid_raw(&raw));
        if let Ok(converted) = schema.convert(&Record::new(1, &decoded).unwrap()) {
            assert!(schema.is_valid_raw(&converted));
        }
        // One damaged byte, chosen by the input.
        let mut bytes = raw.as_bytes().to_vec();
        let hash = data.iter().fold(0_usize, |hash, &byte| {
            hash.wrapping_mul(31).wrapping_add(byte.into())
        });
        bytes[hash % raw.as_bytes().len()] ^= (hash >> 16) as u8;
        if let Ok(damaged) = RawDocument::from_bytes(&bytes) {
            assert_eq!(
                schema.is_valid_raw(damaged),
                schema.validate_raw(damaged).is_empty()
            );
            assert!(!schema.is_valid_raw(damaged) || Codec::new().is_valid(&bytes));
        }
    }
});
