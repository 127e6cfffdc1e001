//! What the fuzz targets share.

use coconut::bson::{Document, RawDocumentBuf};
use coconut::codec::{Codec, JsonSyntax};

/// The text before a line of `===` and the bytes after it.
pub fn halves(data: &[u8]) -> Option<(&str, &[u8])> {
    let at = data.windows(5).position(|window| window == b"\n===\n")?;
    Some((std::str::from_utf8(&data[..at]).ok()?, &data[at + 5..]))
}

/// A document in the shell's syntax, which survives mutation far better than BSON does.
pub fn document(text: &[u8]) -> Option<(Document, RawDocumentBuf)> {
    let value = Codec::new()
        .parse_json(std::str::from_utf8(text).ok()?, JsonSyntax::Lenient)
        .ok()?;
    let document = value.as_document()?.clone();
    let bytes = Codec::new()
        .encode(&document)
        .expect("what was parsed can be encoded");
    Some((
        document,
        RawDocumentBuf::from_bytes(bytes).expect("what was encoded is BSON"),
    ))
}

/// Whether some key could be taken for one of Extended JSON's wrappers.
pub fn has_dollar_key(value: &coconut::bson::Bson) -> bool {
    use coconut::bson::{Bson, JavaScriptCodeWithScope};
    match value {
        Bson::Document(fields)
        | Bson::JavaScriptCodeWithScope(JavaScriptCodeWithScope { scope: fields, .. }) => fields
            .iter()
            .any(|(key, value)| key.starts_with('$') || has_dollar_key(value)),
        Bson::Array(items) => items.iter().any(has_dollar_key),
        _ => false,
    }
}
