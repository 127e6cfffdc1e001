//! The three formats of Extended JSON, and the shell's syntax.

use coconut::bson::bson;
use coconut::codec::JsonFormat;

use super::*;

const EVERY_TYPE: &str = r#"[1, NumberLong(2), 1.0, -0.0, 1e300, -Infinity, NumberDecimal("1.50"), "é\n\u001b", true, null,
    ObjectId("5ca4bbc7a2dd94ee5816238c"), ISODate("2021-04-03T12:30:00.5Z"), Date(-1), BinData(2, "AQI="), /a\/b/mi,
    Timestamp(1, 2), Code("f"), Code("g", {x: NumberLong(1)}), MinKey, MaxKey(), undefined, {$symbol: "s"}, DBRef("c", 1),
    {$dbPointer: {$ref: "c", $id: ObjectId("5ca4bbc7a2dd94ee5816238c")}}]"#;

#[test]
fn canonical_and_legacy_keep_every_type() {
    let (codec, value) = (Codec::new(), json(EVERY_TYPE));
    for (format, syntax) in [
        (JsonFormat::Canonical, JsonSyntax::Strict),
        (JsonFormat::Legacy, JsonSyntax::Lenient),
    ] {
        assert_eq!(
            codec
                .parse_json(&codec.to_json(&value, format).unwrap(), syntax)
                .unwrap(),
            value
        );
    }
}

#[test]
fn each_format_has_its_spelling() {
    let value = json(r#"[NumberLong(2), 1.0, Date(0), BinData(0, "AQ=="), /a/i]"#);
    let write = |format| Codec::new().to_json(&value, format).unwrap();
    assert_says(
        write(JsonFormat::Relaxed),
        r#"[2,1.0,{"$date":"1970-01-01T00:00:00Z"},{"$binary":{"base64":"AQ==""#,
    );
    assert_says(
        write(JsonFormat::Canonical),
        r#"{"$numberDouble":"1.0"},{"$date":{"$numberLong":"0"}}"#,
    );
    assert_says(
        write(JsonFormat::Legacy),
        r#"{"$date":0},{"$binary":"AQ==","$type":"00"},{"$regex":"a","$options":"i"}]"#,
    );
}

#[test]
fn shell_and_legacy_syntax_is_lenient_only() {
    for (loose, strict) in [
        (
            "{a: 'it\\'s', /* why */ b: [1,],} // end",
            r#"{"a": "it's", "b": [1]}"#,
        ),
        (
            "new Date('2021-04-03')",
            r#"{"$date": "2021-04-03T00:00:00Z"}"#,
        ),
        (
            "NumberLong(9007199254740993)",
            r#"{"$numberLong": "9007199254740993"}"#,
        ),
        (
            "NumberDecimal(0.1234567890123456789)",
            r#"{"$numberDecimal": "0.1234567890123456789"}"#,
        ),
        ("NumberInt('5')", "5"),
        ("Infinity", r#"{"$numberDouble": "Infinity"}"#),
        (
            "UUID('00112233445566778899aabbccddeeff')",
            r#"{"$uuid": "00112233-4455-6677-8899-aabbccddeeff"}"#,
        ),
        (
            r#"{"$date": 3600000}"#,
            r#"{"$date": "1970-01-01T00:00:00.000-0100"}"#,
        ),
        (
            r#"{"$binary": "AQ==", "$type": "80"}"#,
            r#"{"$binary": {"base64": "AQ==", "subType": "80"}}"#,
        ),
    ] {
        assert_eq!(
            Codec::new().parse_json(strict, JsonSyntax::Strict),
            Ok(json(loose)),
            "{loose}"
        );
        assert!(
            Codec::new().parse_json(loose, JsonSyntax::Strict).is_err(),
            "{loose}"
        );
    }
    assert!(json("NaN").as_f64().unwrap().is_nan());
    assert_eq!(
        json(r#"["\ud83e\udd65", {$regex: "a"}]"#),
        bson!(["🥥", { "$regex": "a" }])
    );
}

#[test]
fn what_would_be_misread_is_refused_at_its_place() {
    for (text, message) in [
        (
            "{a: 1,\n b: {c: 1, c: 2}}",
            "line 2, column 5: the key \"c\" appears twice",
        ),
        (
            "[18446744073709551615]",
            "line 1, column 2: the integer 18446744073709551615 does not fit in 64 bits",
        ),
        (
            "{é: 007}",
            "line 1, column 5: the number 007 has a leading zero",
        ),
        ("1e999", "not a number that a double holds"),
        ("NumberInt(5000000000)", "32-bit integer"),
        ("{a: hello}", "text needs quotes"),
        (r#""\ud83e""#, "not a character"),
        ("{a: 1} 2", "expected the end of the text"),
    ] {
        assert_says(
            Codec::new()
                .parse_json(text, JsonSyntax::Lenient)
                .unwrap_err(),
            message,
        );
    }
}
