//! What we write as CSV, we read back unchanged.

use coconut::bson::doc;

use super::*;

#[track_caller]
fn round_trip(fields: &str, documents: &[Document]) -> String {
    let schema = schema(fields);
    let text = to_csv(&schema, documents);
    assert_eq!(
        convert(&schema, &records(&text, ReadOptions::new())).as_deref(),
        Ok(documents),
        "{text}"
    );
    text
}

fn rows(values: &str) -> Vec<Document> {
    json(values)
        .as_array()
        .unwrap()
        .iter()
        .map(|value| doc! { "_id": 1, "v": value })
        .collect()
}

#[test]
fn fixed_dicts_get_columns_and_plain_values_stay_plain() {
    let fields = "{_id: int, at: {dict: {city: str, zip: str}}, tags: {list: [str], range: all}, born: datetime}";
    let documents = [
        doc! { "_id": 1, "at": { "zip": "02134" }, "born": json("Date('1990-05-01')") },
        doc! { "_id": -2, "at": { "city": "Köln", "zip": "" }, "tags": ["a"], "born": null },
    ];
    let wanted = "_id,at.city,at.zip,tags,born\n1,,02134,,1990-05-01T00:00:00Z\n-2,Köln,',\"[\"\"a\"\"]\",\\N\n";
    assert_eq!(round_trip(fields, &documents), wanted);
    round_trip(
        fields,
        &[
            documents[0].clone(),
            doc! { "_id": 3, "at": {} },
            doc! { "_id": 4, "at": null },
        ],
    );
    assert_eq!(round_trip(fields, &[]), "");
}

#[test]
fn formulas_stay_text() {
    let formulas =
        rows(r#"["=1+1", "+1", "-2", "@SUM(A1)", "\t=1", "\r=1", " =1", "＝1", "'=1", "''=1"]"#);
    for kind in ["str", "any", "{one_of: [int, str]}"] {
        let text = round_trip(&format!("{{v: {kind}}}"), &formulas);
        let cells = documents(&text);
        assert!(
            cells
                .iter()
                .all(|row| row.get_str("v").unwrap().starts_with('\'')),
            "{text}"
        );
    }
    assert_says(
        round_trip("{v: decimal}", &rows("[NumberDecimal('-Infinity')]")),
        "$numberDecimal",
    );
    assert_says(round_trip("any", &[doc! { "a": 1, "=b": 2 }]), "a,'=b\n");
}

#[test]
fn text_that_resembles_something_else_stays_text() {
    let texts = rows(
        r#"["", " ", "\\N", "'\\N", "null", "5", "'5", "007", "true", "[1]", "{", "'", "it's", "a\r\nb", "2021-04-03"]"#,
    );
    for kind in [
        "str",
        "any",
        "{one_of: [int, bool, datetime, {list: any}, str]}",
    ] {
        round_trip(&format!("{{v: {kind}}}"), &texts);
    }
}

#[test]
fn every_type_comes_back_with_or_without_a_schema() {
    for (kind, values) in [
        ("int", "[1, NumberLong(1), 5000000000, null]"),
        ("long", "[NumberLong(-1)]"),
        (
            "float",
            "[1.0, -0.0, 1.234, 1e300, 1e-7, 0.30000000000000004, -Infinity]",
        ),
        ("decimal", "[NumberDecimal('1.50'), NumberDecimal('1E+30')]"),
        (
            "datetime",
            "[Date(1), Date(-1), {$date: {$numberLong: '9000000000000000000'}}]",
        ),
        ("objectid", "[ObjectId('5ca4bbc7a2dd94ee5816238c')]"),
        ("uuid", "[UUID('00112233445566778899aabbccddeeff')]"),
        ("{list: any}", "[[], [NumberLong(1), {a: 1.0}, /x/i]]"),
        ("{geo: Point}", "[{type: 'Point', coordinates: [1.5, 2]}]"),
        (
            "any",
            "[true, BinData(0, 'AQ=='), Timestamp(1, 2), Code('f'), MinKey, {}, {'0': 1}]",
        ),
    ] {
        round_trip(&format!("{{v: {kind}}}"), &rows(values));
        round_trip("any", &rows(values));
    }
}

#[test]
fn odd_keys_come_back() {
    for key in [
        "a.b", "a\\", " a", "", "0", "a[0]", "[a", "\"a\"", "'=a", "sep=;", "# a", "a: b", "a;b;c",
        "- a",
    ] {
        round_trip("any", &[doc! { key: 1, "z": 2 }]);
    }
}

#[test]
fn no_row_passes_for_a_header_a_blank_line_or_another_delimiter() {
    round_trip(
        "{v: str}",
        &["a;b", "c;d", "v", " ", "e;f"].map(|text| doc! { "v": text }),
    );
    round_trip("{a: str, b: str}", &[doc! { "a": "a", "b": "b" }]);
}
