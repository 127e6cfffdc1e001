//! Whatever is read can be written, and read back the same.
#![no_main]

use coconut::codec::{Codec, JsonFormat, JsonSyntax};
use coconut_fuzz::has_dollar_key;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (codec, text) = (Codec::new(), String::from_utf8_lossy(data));
    let strict = codec.parse_json(&text, JsonSyntax::Strict);
    let Ok(value) = codec.parse_json(&text, JsonSyntax::Lenient) else {
        return assert!(strict.is_err(), "only the strict reader takes it");
    };
    if has_dollar_key(&value) {
        return;
    }
    // Compared as text, since NaN is not equal to itself.
    let again = |format, syntax| {
        codec
            .parse_json(&codec.to_json(&value, format).unwrap(), syntax)
            .unwrap()
    };
    for (format, syntax, compared_as) in [
        (
            JsonFormat::Canonical,
            JsonSyntax::Strict,
            JsonFormat::Canonical,
        ),
        (
            JsonFormat::Legacy,
            JsonSyntax::Lenient,
            JsonFormat::Canonical,
        ),
        (JsonFormat::Relaxed, JsonSyntax::Strict, JsonFormat::Relaxed),
    ] {
        assert_eq!(
            codec.to_json(&again(format, syntax), compared_as),
            codec.to_json(&value, compared_as)
        );
    }
});
