//! Any bytes decode or are refused, and what decodes encodes again.
#![no_main]

use coconut::bson::Document;
use coconut::codec::{Codec, InvalidUtf8, JsonFormat, OutOfRange, UuidRepresentation};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let plain = Codec::new();
    let busy = (Codec::new()
        .invalid_utf8(InvalidUtf8::Replace)
        .out_of_range(OutOfRange::Clamp))
    .uuid_representation(UuidRepresentation::JavaLegacy)
    .on_dbref(|link| link.id);
    // Framed too, since few mutations keep the outer length right.
    let framed = [&(data.len() as i32 + 5).to_le_bytes(), data, &[0]].concat();
    for (bytes, codec) in [(data, &plain), (&framed, &plain), (&framed, &busy)] {
        let decoded = codec.decode(bytes);
        assert_eq!(decoded.is_ok(), codec.is_valid(bytes));
        assert!(codec.decode_all(bytes).is_ok() || decoded.is_err());
        let Ok(document) = decoded else { continue };
        assert!(plain.is_valid(codec.decode_raw(bytes).unwrap().as_bytes()));
        let _ = codec.decode_as::<Document>(bytes);
        let encoded = plain.encode(&document).unwrap();
        assert_eq!(
            plain.encode(&plain.decode(&encoded).unwrap()).unwrap(),
            encoded
        );
        assert!(
            !plain
                .to_json(&document.into(), JsonFormat::Canonical)
                .unwrap()
                .contains(char::is_control)
        );
    }
});
