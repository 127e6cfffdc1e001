//! The codec's options and its registry of types.

use coconut::bson::spec::BinarySubtype;
use coconut::bson::{Binary, DateTime, Uuid, bson, doc};
use coconut::codec::{
    DbRef, InvalidUtf8, JsonFormat, OutOfRange, Place, UuidRepresentation, printable,
};

use super::*;

fn encode(document: Document) -> Vec<u8> {
    Codec::new().encode(&document).unwrap()
}

/// What `codec` writes, as the default codec sees it.
fn written(codec: &Codec, document: Document) -> Document {
    Codec::new()
        .decode(&codec.encode(&document).unwrap())
        .unwrap()
}

#[test]
fn keys_keep_their_order_decoded_and_raw() {
    let bytes = encode(doc! { "z": 1, "a": { "y": 2_i64, "b": [1.5] } });
    let decoded = Codec::new().decode(&bytes).unwrap();
    assert_eq!(decoded.keys().collect::<Vec<_>>(), ["z", "a"]);
    assert_eq!(encode(decoded), bytes);
    assert_eq!(Codec::new().decode_raw(&bytes).unwrap().as_bytes(), bytes);
}

#[test]
fn serde_types_go_in_and_out() {
    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Event<When> {
        name: String,
        when: When,
    }
    let (codec, event) = (
        Codec::new(),
        Event {
            name: "launch".into(),
            when: DateTime::from_millis(1500),
        },
    );
    let bytes = codec.encode_from(&event).unwrap();
    assert_eq!(codec.decode_as::<Event<DateTime>>(&bytes).unwrap(), event);
    assert_eq!(
        codec
            .decode_as::<Event<jiff::Timestamp>>(&bytes)
            .unwrap()
            .when
            .as_millisecond(),
        1500
    );
    assert_says(
        codec
            .decode_as::<Event<i32>>(&encode(doc! { "when": 1 }))
            .unwrap_err(),
        "name",
    );
}

#[test]
fn many_documents_decode_until_one_is_cut_off() {
    let bytes = [encode(doc! { "n": 1 }), encode(doc! { "n": 2 })].concat();
    assert_eq!(
        Codec::new().decode_all(&bytes).unwrap(),
        [doc! { "n": 1 }, doc! { "n": 2 }]
    );
    assert!(!Codec::new().is_valid(&bytes));
    let outcomes: Vec<_> = Codec::new()
        .decode_iter(&bytes[..bytes.len() - 1])
        .collect();
    assert_eq!((outcomes.len(), &outcomes[0]), (2, &Ok(doc! { "n": 1 })));
    assert_eq!(
        outcomes[1].as_ref().unwrap_err().place(),
        Some(Place::Record(2))
    );
}

#[test]
fn uuids_take_each_drivers_byte_order() {
    let uuid = Uuid::parse_str("00112233-4455-6677-8899-aabbccddeeff").unwrap();
    for (representation, subtype, bytes) in [
        (
            UuidRepresentation::Standard,
            BinarySubtype::Uuid,
            0x00112233_4455_6677_8899_aabbccddeeff_u128,
        ),
        (
            UuidRepresentation::PythonLegacy,
            BinarySubtype::UuidOld,
            0x00112233_4455_6677_8899_aabbccddeeff,
        ),
        (
            UuidRepresentation::JavaLegacy,
            BinarySubtype::UuidOld,
            0x77665544_3322_1100_ffee_ddccbbaa9988,
        ),
        (
            UuidRepresentation::CSharpLegacy,
            BinarySubtype::UuidOld,
            0x33221100_5544_7766_8899_aabbccddeeff,
        ),
    ] {
        let codec = Codec::new().uuid_representation(representation);
        let stored = doc! { "u": [Binary { subtype, bytes: bytes.to_be_bytes().into() }] };
        assert_eq!(written(&codec, doc! { "u": [uuid] }), stored);
        assert_eq!(codec.decode(&encode(stored)).unwrap(), doc! { "u": [uuid] });
    }
}

#[test]
fn a_time_zone_reads_and_shows_datetimes() {
    let paris = Codec::new().time_zone("Europe/Paris").unwrap();
    let noon = paris.parse_datetime("2021-07-01 12:00").unwrap();
    assert_eq!(Codec::new().show_datetime(noon), "2021-07-01T10:00:00Z");
    assert_eq!(
        paris.to_json(&noon.into(), JsonFormat::Relaxed).unwrap(),
        r#"{"$date":"2021-07-01T12:00:00+02:00"}"#
    );
    assert_eq!(
        Codec::new()
            .time_zone("-03:30")
            .unwrap()
            .show_datetime(noon),
        "2021-07-01T06:30:00-03:30"
    );
    assert_says(
        paris.parse_datetime("2021-10-31T02:30").unwrap_err(),
        "change of clocks",
    );
    assert_says(
        Codec::new().time_zone("Mars/Olympus").unwrap_err(),
        "not a time zone",
    );
}

#[test]
fn datetimes_out_of_range_are_kept_clamped_or_refused() {
    let bytes = encode(doc! { "d": [DateTime::MIN, DateTime::MAX] });
    let decode = |policy| Codec::new().out_of_range(policy).decode(&bytes);
    assert_eq!(
        decode(OutOfRange::Milliseconds).unwrap(),
        doc! { "d": [DateTime::MIN, DateTime::MAX] }
    );
    let ends = json(r#"[ISODate("0001-01-01T00:00:00Z"), ISODate("9999-12-31T23:59:59.999Z")]"#);
    assert_eq!(decode(OutOfRange::Clamp).unwrap(), doc! { "d": ends });
    assert_says(
        decode(OutOfRange::Error).unwrap_err(),
        "outside the years 1 to 9999",
    );
}

#[test]
fn invalid_utf8_is_refused_replaced_or_left_out() {
    let bytes: Vec<u8> = encode(doc! { "k?": ["a?b"] })
        .iter()
        .map(|&b| if b == b'?' { 0xff } else { b })
        .collect();
    let decode = |policy| Codec::new().invalid_utf8(policy).decode(&bytes);
    assert_says(decode(InvalidUtf8::Strict).unwrap_err(), "not valid UTF-8");
    assert_eq!(
        decode(InvalidUtf8::Replace).unwrap(),
        doc! { "k\u{fffd}": ["a\u{fffd}b"] }
    );
    assert_eq!(decode(InvalidUtf8::Ignore).unwrap(), doc! { "k": ["ab"] });
}

#[test]
fn the_maximum_length_holds_both_ways() {
    let bytes = encode(doc! { "n": 1 });
    assert!(Codec::new().max_length(12).is_valid(&bytes));
    let small = Codec::new().max_length(11);
    assert_says(
        small.encode(&doc! { "n": 1 }).unwrap_err(),
        "12 bytes is over the limit of 11",
    );
    assert_says(small.decode_all(&bytes).unwrap_err(), "over the limit");
}

#[test]
fn keys_are_checked_at_every_depth_but_not_in_a_dbref() {
    let codec = Codec::new().check_keys().forbid_in_keys("#");
    for key in ["$set", "a.b", "a#"] {
        assert_says(
            codec.encode(&doc! { "list": [{ key: 1 }] }).unwrap_err(),
            key,
        );
        assert!(Codec::new().encode(&doc! { key: 1 }).is_ok());
    }
    assert!(
        codec
            .encode(&doc! { "owner": DbRef::new("people", 1) })
            .is_ok()
    );
    assert_says(Codec::new().encode(&doc! { "a\0": 1 }).unwrap_err(), "NUL");
}

#[test]
fn the_first_key_leads_and_replaces() {
    let codec = Codec::new().first_key("_id", 7);
    assert_eq!(
        codec.encode(&doc! { "a": 1, "_id": 2 }).unwrap(),
        encode(doc! { "_id": 7, "a": 1 })
    );
}

#[test]
fn another_operator_character_becomes_a_dollar() {
    let codec = Codec::new().operator_char(':');
    assert_eq!(
        written(&codec, doc! { "a:b": { ":gt": ":x" } }),
        doc! { "a:b": { "$gt": ":x" } }
    );
}

#[test]
fn only_plain_numbers_are_preferred_to_text() {
    let texts = doc! { "n": ["32", "-1.5", "5000000000", "032", "1e5", "99999999999999999999"] };
    let numbers = doc! { "n": [32, -1.5, 5_000_000_000_i64, "032", "1e5", "99999999999999999999"] };
    assert_eq!(written(&Codec::new().prefer_numeric(), texts), numbers);
}

#[test]
fn a_callback_sees_each_dbref() {
    let codec =
        Codec::new().on_dbref(|link| bson!([link.collection, link.id, link.database, link.extra]));
    let bytes =
        encode(doc! { "a": [{ "$ref": "c", "$id": 1, "$db": "d", "x": 2 }], "b": { "$ref": "c" } });
    assert_eq!(
        codec.decode(&bytes).unwrap(),
        doc! { "a": [["c", 1, "d", { "x": 2 }]], "b": { "$ref": "c" } }
    );
}

#[derive(Debug, PartialEq)]
struct Cents(i64);

fn with_cents(codec: Codec, name: &str) -> Result<Codec, CodecError> {
    codec.register(
        name,
        |cents: &Cents| cents.0.into(),
        |value| value.as_i64().map(Cents).ok_or("no long".into()),
    )
}

#[test]
fn a_registered_type_encodes_decodes_and_is_a_type_key() {
    let codec = with_cents(Codec::new(), "cents").unwrap();
    assert_eq!(codec.encode_custom(&Cents(5)), Ok(Bson::Int64(5)));
    assert_eq!(codec.decode_custom(&Bson::Int64(5)), Ok(Cents(5)));
    assert_says(
        codec.decode_custom::<Cents>(&"5".into()).unwrap_err(),
        "no long",
    );
    let schema = Schemas::loader()
        .codec(codec)
        .load_yaml("T: {price: cents}")
        .unwrap()
        .get("T")
        .unwrap();
    assert!(schema.is_valid(&doc! { "price": 5_i64 }) && !schema.is_valid(&doc! { "price": "5" }));
}

#[test]
fn built_in_and_taken_types_cannot_be_registered() {
    assert_says(with_cents(Codec::new(), "int").unwrap_err(), "built-in");
    assert_says(
        Codec::new()
            .register("mine", |n: &i32| Bson::Int32(-n), |_| Ok(0))
            .unwrap_err(),
        "built-in",
    );
    assert_says(
        with_cents(with_cents(Codec::new(), "a").unwrap(), "b").unwrap_err(),
        "registered already",
    );
}

#[test]
fn the_fallback_encoder_comes_last() {
    assert_says(
        Codec::new().encode_custom(&'x').unwrap_err(),
        "no encoder is registered for char",
    );
    let codec = with_cents(
        Codec::new().fallback_encoder(|_| Some("other".into())),
        "cents",
    )
    .unwrap();
    let encoded = [
        codec.encode_custom(&1),
        codec.encode_custom(&Cents(2)),
        codec.encode_custom(&'x'),
    ];
    assert_eq!(
        encoded.map(Result::unwrap),
        [bson!(1), bson!(2_i64), bson!("other")]
    );
}

#[test]
fn control_characters_are_spelled_out() {
    assert_eq!(printable("é\u{1b}[2J\u{202e}"), r"é\u{1b}[2J\u{202e}");
}
