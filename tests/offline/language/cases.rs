//! Every type key and option, with values that it takes and values that it refuses.

use std::collections::BTreeSet;

use super::support::{field, holding, verdict};

pub struct Case {
    pub schema: &'static str,
    pub valid: &'static [&'static str],
    /// Each with its violations, as `path:code`.
    pub invalid: &'static [(&'static str, &'static str)],
}

const fn case(
    schema: &'static str,
    valid: &'static [&'static str],
    invalid: &'static [(&'static str, &'static str)],
) -> Case {
    Case {
        schema,
        valid,
        invalid,
    }
}

const LONG: &str = r#"{"$numberLong": "5"}"#;
const INEXACT: &str = "9007199254740993";
const NAN: &str = r#"{"$numberDouble": "NaN"}"#;
const INFINITY: &str = r#"{"$numberDouble": "Infinity"}"#;
const DECIMAL: &str = r#"{"$numberDecimal": "1"}"#;
const OID: &str = r#"{"$oid": "5f1d7f3b9c4e2a0012345678"}"#;
const DATE: &str = r#"{"$date": "2021-04-03T00:00:00Z"}"#;
const BYTES: &str = r#"{"$binary": {"base64": "YWJj", "subType": "00"}}"#;
const OLD_BYTES: &str = r#"{"$binary": {"base64": "YWJj", "subType": "02"}}"#;
const UUID: &str = r#"{"$binary": {"base64": "ABEiM0RVZneImaq7zN3u/w==", "subType": "04"}}"#;
const REGEX: &str = r#"{"$regularExpression": {"pattern": "a", "options": "i"}}"#;
const DBREF: &str = r#"{"$ref": "Plain", "$id": 1}"#;
const POINT: &str = r#"{"type": "Point", "coordinates": [2.35, 48.85]}"#;
const LINE: &str = r#"{"type": "LineString", "coordinates": [[0, 0], [1, 1]]}"#;

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    case("any", &["null", "1", "[[]]", r#"{"a.b": {"$c": 1}}"#, r#"{"$minKey": 1}"#, r#"{"$maxKey": 1}"#], &[]),
    case("str", &[r#""""#, r#""é""#, "null"], &[("1", "v:type"), (r#"{"$symbol": "s"}"#, "v:type")]),
    case("{bool: any}", &["true", "false"], &[("0", "v:type"), (r#""true""#, "v:type")]),
    case("int", &["-1", LONG, INEXACT], &[("5.0", "v:type"), (r#""32""#, "v:type"), (DECIMAL, "v:type")]),
    case("long", &["5", LONG], &[("5.5", "v:type"), ("true", "v:type")]),
    case("float", &["5.5", "5", LONG, NAN, INFINITY], &[(INEXACT, "v:type"), (DECIMAL, "v:type")]),
    case("decimal", &[DECIMAL, "5", INEXACT], &[("0.5", "v:type"), (r#""1.5""#, "v:type")]),
    case("datetime", &[DATE, r#"{"$date": {"$numberLong": "-1"}}"#], &[(r#""2021-04-03""#, "v:type")]),
    case("timestamp", &[r#"{"$timestamp": {"t": 1, "i": 2}}"#], &[(DATE, "v:type")]),
    case("objectid", &[OID], &[(r#""5f1d7f3b9c4e2a0012345678""#, "v:type")]),
    case("file", &[OID], &[(BYTES, "v:type")]),
    case("image", &[OID], &[(r#""a.png""#, "v:type")]),
    case("binary", &[BYTES, OLD_BYTES, UUID], &[(r#""abc""#, "v:type")]),
    case("uuid", &[UUID, r#"{"$binary": {"base64": "ABEiM0RVZneImaq7zN3u/w==", "subType": "03"}}"#],
        &[(BYTES, "v:type"), (r#"{"$binary": {"base64": "YWJj", "subType": "04"}}"#, "v:type")]),
    case("regex", &[REGEX], &[(r#""a""#, "v:type")]),
    case("code", &[r#"{"$code": "f()"}"#, r#"{"$code": "f()", "$scope": {"a": 1}}"#], &[(r#""f()""#, "v:type")]),

    case("list", &["[]", r#"[1, "a", null]"#], &[("{}", "v:type")]),
    case("{list: []}", &["[]"], &[("[1]", "v:max_length")]),
    case("{list: [int, str]}", &["[]", "[1]", r#"[1, "a"]"#],
        &[(r#"["a", 1]"#, "v.0:type v.1:type"), (r#"[1, "a", null]"#, "v:max_length")]),
    case("{list: [int, str], range: all}", &["[1, 2, null]"], &[(r#"[1, "a"]"#, "v.1:type")]),
    case("{list: [int, str], range: any}", &[r#"["a", 1, null]"#], &[("[1, true]", "v.1:one_of")]),
    case("{list: [{int: any, nullable: false}, {str: any, nullable: false}], range: any}", &["[1]"],
        &[("[null]", "v.0:null")]),
    case("{list: [int], range: all, traverse: false}", &[r#"["a"]"#], &[("1", "v:type")]),
    case("dict", &["{}", r#"{"__a__": 1}"#], &[("[]", "v:type"), (DATE, "v:type")]),
    case("{dict: {}}", &["{}"], &[(r#"{"a": 1}"#, "v.a:unknown_key")]),
    case("{dict: {id: int, list: int, index: int, default: int, dict: int}}", &[r#"{"dict": 1, "id": 2}"#],
        &[(r#"{"list": [], "z": 1}"#, "v.list:type v.z:unknown_key")]),
    case("{dict: {a: str}, extra: int}", &[r#"{"a": "a", "x": 1}"#], &[(r#"{"x": "a"}"#, "v.x:type")]),
    case("{dict: {a: str}, filter: true}", &[r#"{"x": 1}"#], &[(r#"{"a": 1}"#, "v.a:type")]),
    case("{dict: {a: str}, traverse: false}", &[r#"{"a": 1, "x": 1}"#], &[("1", "v:type")]),
    case("{dict: {a.b: {bool: any, required: true}, '': bool, $c: bool}}", &[r#"{"a.b": true, "": true, "$c": true}"#],
        &[(r#"{"a.b": 1}"#, r"v.a\.b:type"), (r#"{"a": {"b": true}}"#, r"v.a:unknown_key v.a\.b:required"),
          (r#"{"a.b": true, "": 1}"#, "v.:type"), (r#"{"a.b": true, "$c": 1}"#, "v.$c:type")]),
    case("{one_of: [int, {str: any, min_length: 2}]}", &["1", r#""ab""#, "null"],
        &[("true", "v:one_of"), (r#""a""#, "v:min_length")]),
    case("{one_of: [{dict: {a: int}}, {dict: {b: int}}], nullable: false}", &[r#"{"b": 1}"#],
        &[(r#"{"a": 1, "b": 1}"#, "v:one_of"), ("null", "v:null")]),
    case("{embed: Tree}", &[r#"{"n": true, "kids": [{"n": false, "kids": []}]}"#],
        &[(r#"{"n": true, "kids": [{"kids": 1}]}"#, "v.kids.0.kids:type v.kids.0.n:required"),
          (r#"{"_id": 1, "n": true}"#, "v._id:unknown_key")]),
    case("{embed: Pet}", &[r#"{"name": "a"}"#, r#"{"_cls": null}"#, r#"{"barks": true, "_cls": "Dog"}"#],
        &[(r#"{"barks": true}"#, "v.barks:unknown_key"), (r#"{"_cls": "Dog"}"#, "v.barks:required"),
          (r#"{"_cls": "Tree"}"#, "v._cls:class"), (r#"{"_cls": 1}"#, "v._cls:type")]),
    case("{embed: Dog, nullable: false}", &[r#"{"barks": true}"#], &[(r#"{"_cls": "Pet"}"#, "v._cls:class")]),
    case("{id: Plain, on_delete: cascade}", &[OID, "1", r#"{"a": 1}"#, "null"],
        &[(DBREF, "v:reference"), ("[1]", "v:reference"), (REGEX, "v:reference")]),
    case("{id: Plain, nullable: false, on_delete: deny}", &["1"], &[("null", "v:null")]),
    case("{id: Keyed, on_delete: nullify}", &[r#""abc""#, "null"], &[("1", "v:reference"), (r#""abcd""#, "v:reference")]),
    case("{id: any}", &[DBREF, r#"{"$ref": "a", "$id": 1, "$db": "b"}"#],
        &[("1", "v:type"), (r#"{"$id": 1}"#, "v:reference"), (r#"{"$ref": 1, "$id": 1}"#, "v:reference")]),

    case("geo", &[POINT, LINE], &[("[1, 2]", "v:type"), (r#"{"type": "Circle"}"#, "v:geometry")]),
    case("{geo: Point}", &[POINT, r#"{"type": "Point", "coordinates": [-180, 90, 12]}"#],
        &[(LINE, "v:geometry"), (r#"{"type": "Point"}"#, "v:geometry"),
          (r#"{"type": "Point", "coordinates": [48, 91]}"#, "v:geometry"),
          (r#"{"type": "Point", "coordinates": [1, "2"]}"#, "v:geometry"),
          (r#"{"type": "Point", "coordinates": [1, 2, 3, 4]}"#, "v:geometry")]),
    case("{geo: LineString}", &[LINE], &[(r#"{"type": "LineString", "coordinates": [[0, 0]]}"#, "v:geometry")]),
    case("{geo: Polygon}", &[r#"{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0.0, 0]]]}"#],
        &[(r#"{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1]]]}"#, "v:geometry")]),
    case("{geo: MultiPoint}", &[r#"{"type": "MultiPoint", "coordinates": [[0, 0]]}"#],
        &[(r#"{"type": "MultiPoint", "coordinates": [0, 0]}"#, "v:geometry")]),
    case("{geo: MultiLineString}", &[r#"{"type": "MultiLineString", "coordinates": [[[0, 0], [1, 1]]]}"#],
        &[(r#"{"type": "MultiLineString", "coordinates": []}"#, "v:geometry")]),
    case("{geo: MultiPolygon}", &[r#"{"type": "MultiPolygon", "coordinates": [[[[0, 0], [1, 0], [1, 1], [0, 0]]]]}"#],
        &[(r#"{"type": "MultiPolygon", "coordinates": [[[[0, 0], [1, 0], [0, 0]]]]}"#, "v:geometry")]),
    case("{geo: GeometryCollection}", &[r#"{"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": [1, 2]}]}"#],
        &[(r#"{"type": "GeometryCollection", "geometries": [{"type": "Point"}]}"#, "v:geometry")]),

    case("{dict: {a: {str: any, required: true}}}", &[r#"{"a": null}"#, r#"{"a": ""}"#], &[("{}", "v.a:required")]),
    case("{dict: {a: {str: any, nullable: false}}}", &["{}", r#"{"a": ""}"#], &[(r#"{"a": null}"#, "v.a:null")]),
    case("{dict: {a: {str: any, blank: false}}}", &["{}", r#"{"a": null}"#, r#"{"a": " "}"#], &[(r#"{"a": ""}"#, "v.a:blank")]),
    case("{any: any, nullable: false}", &["0"], &[("null", "v:null")]),
    case("{any: any, blank: false}", &["0", "false"], &[("[]", "v:blank"), ("{}", "v:blank")]),
    case("{list: any, blank: false, min_length: 2, max_length: 3}", &["[1, 2]", "[1, 2, 3]"],
        &[("[]", "v:blank v:min_length"), ("[1, 2, 3, 4]", "v:max_length")]),
    case("{str: any, min_length: 2, max_length: 3}", &[r#""é😀é""#], &[(r#""😀""#, "v:min_length"), (r#""abcd""#, "v:max_length")]),
    case("{dict: any, max_length: 1}", &[r#"{"a": 1}"#], &[(r#"{"a": 1, "b": 1}"#, "v:max_length")]),
    case("{binary: any, min_length: 3, max_length: 3}", &[BYTES, OLD_BYTES], &[(UUID, "v:max_length")]),
    case("{binary: any, subtype: 4}", &[UUID], &[(BYTES, "v:subtype")]),
    case("{int: any, min: 0, max: 9007199254740992}", &["0", "9007199254740992"], &[("-1", "v:min"), (INEXACT, "v:max")]),
    case("{long: any, min: 0.5, max: .inf}", &["1"], &[("0", "v:min")]),
    case("{float: any, min: -1, max: 1.5}", &["1.5", "-1"], &[("1.6", "v:max"), (NAN, "v:min v:max"), (INFINITY, "v:max")]),
    case("{decimal: any, min: 0.1, max: '0.3000000000000000000000001'}",
        &[r#"{"$numberDecimal": "0.10"}"#, r#"{"$numberDecimal": "0.3000000000000000000000001"}"#],
        &[(r#"{"$numberDecimal": "0.0999999999999999999999999"}"#, "v:min"), ("1", "v:max"),
          (r#"{"$numberDecimal": "0.3000000000000000000000002"}"#, "v:max")]),
    case("{datetime: any, min: 2021-04-03, max: {$date: '2021-04-04T00:00:00Z'}}", &[DATE],
        &[(r#"{"$date": "2021-04-02T23:59:59.999Z"}"#, "v:min"), (r#"{"$date": "2021-04-04T00:00:00.001Z"}"#, "v:max")]),
    case("{str: any, choices: [a, no, '007', a]}", &[r#""no""#, r#""007""#, "null"], &[(r#""A""#, "v:choice")]),
    case("{int: any, choices: [5, 7], nullable: false}", &[LONG, "7"], &[("6", "v:choice"), ("null", "v:null")]),
    case("{float: any, choices: [5, 0.5]}", &["5", "5.0", "0.5"], &[(NAN, "v:choice")]),
    case("{decimal: any, choices: [1, 0.1]}", &["1", r#"{"$numberDecimal": "0.100"}"#], &[("2", "v:choice")]),
    case("{any: any, choices: [1, true, {a: 1, b: 2}]}", &[DECIMAL, "true", r#"{"b": 2, "a": 1}"#], &[("false", "v:choice")]),
    case("{objectid: any, choices: [5f1d7f3b9c4e2a0012345678]}", &[OID], &[(r#"{"$oid": "000000000000000000000000"}"#, "v:choice")]),
    case("{datetime: any, choices: [2021-04-03]}", &[DATE], &[(r#"{"$date": "2021-04-04T00:00:00Z"}"#, "v:choice")]),
    case("{regex: any, choices: [{$regularExpression: {pattern: a, options: i}}]}", &[REGEX],
        &[(r#"{"$regularExpression": {"pattern": "b", "options": ""}}"#, "v:choice")]),
    case("{str: any, pattern: 'b+?'}", &[r#""abc""#], &[(r#""ac""#, "v:pattern")]),
    case("{str: any, pattern: '^a.c$'}", &[r#""a😀c""#, r#""a\rc""#], &[(r#""abc\n""#, "v:pattern"), (r#""a\nc""#, "v:pattern")]),
    case(r"{str: any, pattern: '^\w+\-\d{2,}$'}", &[r#""a-12""#, r#""é-١٢""#], &[(r#""a-1""#, "v:pattern")]),
    case(r"{str: any, pattern: '^(?:[:a-c\-]|\#|]){1,3}$'}", &[r#""-#]""#], &[(r#""d""#, "v:pattern")]),
    case(r"{str: any, pattern: '(?i)^\p{Greek}[a-z&&[^b]]$'}", &[r#""ΩA""#], &[(r#""Ωb""#, "v:pattern")]),
    case("{str: any, pattern: '^a++a$'}", &[r#""aa""#], &[(r#""a""#, "v:pattern")]),
    case("{str: any, format: email}", &[r#""a.b+c@example.org""#],
        &[(r#""a@b""#, "v:format"), (r#""Ann <a@example.org>""#, "v:format"), (r#""a b@example.org""#, "v:format")]),
    case("{str: any, format: url}", &[r#""https://example.org/a?b#c""#, r#""ftp://[::1]:21""#],
        &[(r#""example.org""#, "v:format"), (r#""http:example.org""#, "v:format"), (r#"" http://example.org""#, "v:format")]),
    case("{str: any, format: ip}", &[r#""::1""#, r#""192.0.2.1""#], &[(r#""192.0.2""#, "v:format")]),
    case("{str: any, format: ipv4}", &[r#""192.0.2.1""#], &[(r#""::1""#, "v:format")]),
    case("{str: any, format: ipv6}", &[r#""::1""#], &[(r#""192.0.2.1""#, "v:format")]),
    case("{str: any, immutable: true, description: A note.}", &[r#""a""#], &[("1", "v:type")]),
];

#[test]
fn every_case_holds_in_every_mode() {
    let mut wrong = Vec::new();
    for case in CASES {
        let schema = field(case.schema);
        for (value, expected) in case
            .valid
            .iter()
            .map(|value| (*value, ""))
            .chain(case.invalid.iter().copied())
        {
            let found = verdict(&schema, &holding(value));
            if found != expected {
                wrong.push(format!(
                    "{} on {value}: {found:?}, not {expected:?}",
                    case.schema
                ));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// The codes as the source declares them, since a program cannot list an enum's variants.
pub fn violation_codes() -> BTreeSet<&'static str> {
    let lines = include_str!("../../../src/validate/violation.rs").lines();
    lines
        .filter_map(|line| line.split_once(" = \"")?.1.strip_suffix("\","))
        .collect()
}

#[test]
fn every_violation_code_has_a_case() {
    let summaries = CASES
        .iter()
        .flat_map(|case| case.invalid)
        .map(|(_, summary)| summary.to_string());
    let summaries: Vec<String> = summaries
        .chain(super::documents::rarer_violations())
        .collect();
    let mut covered: BTreeSet<&str> = summaries
        .iter()
        .flat_map(|summary| summary.split(' '))
        .filter_map(|one| one.rsplit(':').next())
        .collect();
    // It takes a stored document to compare with; the validator's unit tests have one.
    covered.insert("immutable");
    assert_eq!(covered, violation_codes());
}
