//! Inferred schemas read well, and change no record.

use coconut::bson::doc;
use coconut::codec::{DateOrder, DecimalMark, UuidRepresentation};

use super::*;

/// The schema, once it is shown to keep every byte of every record.
#[track_caller]
pub(super) fn lossless(records: &[Record]) -> String {
    let schema = inferred(records);
    for record in records {
        let converted = schema
            .convert(record)
            .unwrap_or_else(|why| panic!("{why}\n{:?}", infer(records)));
        assert_eq!(
            converted.as_bytes(),
            record.to_raw().as_bytes(),
            "{}",
            record.place()
        );
    }
    infer(records).unwrap()
}

#[track_caller]
fn schema_of(text: &str) -> String {
    lossless(&records(text, ReadOptions::new()))
}

fn column(cells: &[&str], options: ReadOptions) -> Vec<Record> {
    let rows: String = cells
        .iter()
        .map(|cell| format!("x,\"{}\"\n", cell.replace('"', "\"\"")))
        .collect();
    records(format!("k,v\n{rows}"), options)
}

#[test]
fn the_schema_is_what_a_person_would_write() {
    let text = "{_id: 1, name: 'A', price: 1, at: {geo: {type: 'Point', coordinates: [1, 2]}}, parts: [{n: 1}], none: null}
                {_id: 2, name: 'B', nick: 'b', price: 1.5, at: {}, parts: [], tags: ['x', null]}
                {_id: 3, name: null, price: 2}";
    let wanted = "\
# Inferred from 3 records.
T:
  dict:
    _id: {int: any, required: true}
    name: {str: any, required: true}
    nick: str
    price: {one_of: [int, float], required: true}  # 2 int, 1 float; infer --tidy converts the integers to float
    at:
      dict:
        geo: {geo: Point}
    parts:
      list:
        - dict:
            \"n\": {int: any, required: true}
      range: all
    tags: {list: [str], range: all}
    none: any
";
    assert_eq!(schema_of(text), wanted);
}

#[test]
fn no_mixture_of_types_converts_a_value() {
    let values = [
        "1",
        "NumberLong(1)",
        "1.0",
        "NumberDecimal('1')",
        "'1'",
        "'2021-04-03'",
        "Date(0)",
        "'5ca4bbc7a2dd94ee5816238c'",
        "ObjectId('5ca4bbc7a2dd94ee5816238c')",
        "UUID('00112233445566778899aabbccddeeff')",
        "BinData(3, 'ABEiM0RVZneImaq7zN3u/w==')",
        "[1, 2]",
        "[1.5, NumberLong(2)]",
        "{type: 'Point', coordinates: [1, 2]}",
        "{type: 'Point', coordinates: [1, 200]}",
        "DBRef('c', 1)",
        "{$ref: 'c', $id: 1, _cls: 'C'}",
        "{}",
        "MinKey",
        "Code('f', {})",
        "/a/",
        "Timestamp(1, 1)",
        "null",
    ];
    let pairs = values
        .iter()
        .flat_map(|one| values.iter().map(move |other| (one, other)))
        .enumerate();
    let (first, second): (String, String) = pairs
        .map(|(n, (one, other))| (format!("f{n}: {one},"), format!("f{n}: {other},")))
        .unzip();
    let yaml = schema_of(&format!("{{{first}}}\n{{{second}}}"));
    assert_says(&yaml, "f1: {int: any, required: true}");
    assert_says(&yaml, "f24: {long: any, required: true}");
}

#[test]
fn a_legacy_codec_rewrites_no_uuid() {
    let codec = Codec::new().uuid_representation(UuidRepresentation::JavaLegacy);
    let mut inference = Inference::new(&codec);
    let text = "{old: BinData(3, 'ABEiM0RVZneImaq7zN3u/w=='), new: BinData(4, 'ABEiM0RVZneImaq7zN3u/w==')}";
    inference.add(&records(text, ReadOptions::new())[0]);
    assert_says(
        inference.to_yaml("T").unwrap(),
        "old: {uuid: any, required: true}\n    new: {binary: any",
    );
}

#[test]
fn odd_keys_are_quoted() {
    let keys = [
        "dict",
        "list",
        "required",
        "",
        " a",
        "a: b",
        "a.b",
        "#",
        "<<",
        "~",
        "1",
        "1.0",
        "True",
        "$x",
        "é\"\\\n\u{85}\u{2028}🥥",
    ];
    let inner: Document = keys.iter().map(|key| (key.to_string(), 1.into())).collect();
    let mut outer = inner.clone();
    outer.extend(doc! { "in": inner, "k".repeat(2000): 1 });
    assert_says(
        lossless(&[Record::new(1, &outer).unwrap()]),
        "\n    \"a: b\": {int",
    );
}

#[test]
fn the_id_admits_a_new_object_id_if_a_record_had_none() {
    assert_says(
        schema_of("{_id: ObjectId('5ca4bbc7a2dd94ee5816238c')}"),
        "_id: objectid\n",
    );
    assert_says(
        schema_of("{_id: 'a'}\n{}"),
        "_id: {one_of: [str, objectid]}",
    );
}

#[test]
fn keys_that_are_data_make_a_map() {
    let lines = |count: usize, key: fn(usize) -> String| -> String {
        (0..count)
            .map(|n| format!("{{m: {{'{}': {n}}}}}\n", key(n)))
            .collect()
    };
    for text in [
        lines(3, |n| format!("2021-04-0{n}")),
        lines(40, |n| format!("{n:032x}")),
        lines(40, |n| format!("user{n}")),
    ] {
        assert_says(
            schema_of(&text),
            "m: {dict: {}, extra: int, required: true}",
        );
    }
    assert_says(schema_of(&lines(3, |n| format!("line{n}"))), "line2: int");
}

#[test]
fn the_schema_stays_small_however_many_keys_there_are() {
    let text: String = (0..3000)
        .map(|n| {
            format!(
                "{{k{n}: 1, m: {{k{}: {{j{n}: {{a{n}: 1, b{n}: [1], c{n}: 1}}}}}}}}\n",
                n % 900
            )
        })
        .collect();
    assert!(schema_of(&text).lines().count() < 25_000);
    assert_says(
        schema_of(&format!("{}1{}", "{a: ".repeat(100), "}".repeat(100))),
        "a: {any: any",
    );
}

#[test]
fn what_no_schema_can_hold_is_refused() {
    assert_says(infer(&[]).unwrap_err(), "no records");
    assert_says(
        infer(&records("{}\n{__v__: 1}", ReadOptions::new())).unwrap_err(),
        "line 2: top-level keys spelled like \"__v__\"",
    );
    assert_says(
        Inference::new(&Codec::new())
            .to_yaml("Revision")
            .unwrap_err(),
        "reserved",
    );
}

#[test]
fn a_column_gets_the_type_that_keeps_every_cell() {
    for (cells, wanted) in [
        (
            &["1", "5000000000", "\\N", "NULL"][..],
            "[1, 5000000000, null, null]",
        ),
        (
            &["1", "2.50", "1.5E+10", "1,234.5"],
            "[1.0, 2.5, 1.5e10, 1234.5]",
        ),
        (
            &["0.1234567890123456789", "1"],
            "[NumberDecimal('0.1234567890123456789'), NumberDecimal('1')]",
        ),
        (
            &["9007199254740993", "0.5"],
            "[NumberDecimal('9007199254740993'), NumberDecimal('0.5')]",
        ),
        (&["10001", "02134"], "['10001', '02134']"),
        (
            &["1", "99999999999999999999"],
            "['1', '99999999999999999999']",
        ),
        (
            &["123456789012345678901234"],
            "['123456789012345678901234']",
        ),
        (&["2E4", "1"], "['2E4', '1']"),
        (&["555 123 456"], "['555 123 456']"),
        (&["192.168.100.200"], "['192.168.100.200']"),
        (&["yes", "FALSE"], "[true, false]"),
        (&["Y", "N"], "[true, false]"),
        (&["F", "F"], "['F', 'F']"),
        (&["0", "1"], "[0, 1]"),
        (
            &["2021-04-03", "23/04/2021"],
            "[Date('2021-04-03'), Date('2021-04-23')]",
        ),
        (
            &["2021-04-03T00:00:00.123456Z"],
            "['2021-04-03T00:00:00.123456Z']",
        ),
        (&["03/04/2021", "soon"], "['03/04/2021', 'soon']"),
        (
            &["5ca4bbc7a2dd94ee5816238c"],
            "[ObjectId('5ca4bbc7a2dd94ee5816238c')]",
        ),
        (
            &["00112233-4455-6677-8899-aabbccddeeff"],
            "[UUID('00112233445566778899aabbccddeeff')]",
        ),
        (
            &["[1, 2.5]", "-", "{\"a\": 1}", "[x"],
            "[[1, 2.5], '-', {a: 1}, '[x']",
        ),
        (&["{\"$numberLong\": \"1\"}", "2"], "[NumberLong(1), 2]"),
        (&["1", " "], "[1, undefined]"),
    ] {
        let rows = column(cells, ReadOptions::new());
        let converted = convert(&inferred(&rows), &rows).unwrap();
        let values = converted
            .iter()
            .map(|row| row.get("v").cloned().unwrap_or(Bson::Undefined));
        assert_eq!(Bson::from_iter(values), json(wanted), "{cells:?}");
    }
}

#[test]
fn groups_of_columns_become_dicts_and_lists() {
    let rows = records(
        "at;at.zip;t[0];t[1];y.2020;y.2021\n;02134;1;2,5;1;2\n\\N;;3;;;4\n",
        ReadOptions::new(),
    );
    let wanted = [
        doc! { "at": { "zip": "02134" }, "t": [1.0, 2.5], "y": { "2020": 1, "2021": 2 } },
        doc! { "at": null, "t": [3.0], "y": { "2021": 4 } },
    ];
    assert_eq!(convert(&inferred(&rows), &rows).unwrap(), wanted);
}

#[test]
fn an_ambiguous_column_names_the_option() {
    let new = ReadOptions::new;
    let dates = ["03/04/2021", "23/04/2021"];
    assert_says(
        infer(&column(&["03/04/2021", "04/04/2021"], new())).unwrap_err(),
        "line 2: in the column \"v\", \"03/04/2021\" could be",
    );
    assert_says(
        infer(&column(&dates, new().date_order(DateOrder::DayFirst))).unwrap(),
        "v: {datetime",
    );
    assert_says(
        infer(&column(&dates, new().date_order(DateOrder::MonthFirst))).unwrap_err(),
        "mdy was given",
    );
    assert_says(
        infer(&column(&["23/04/2021", "04/23/2021"], new())).unwrap_err(),
        "no --date-order fits both",
    );
    for numbers in [["1,234", "5"], ["1,234", "12,500"]] {
        assert_says(
            infer(&column(&numbers, new())).unwrap_err(),
            "--decimal-mark point or --decimal-mark comma",
        );
        assert_says(
            infer(&column(&numbers, new().decimal_mark(DecimalMark::Comma))).unwrap(),
            "v: {float",
        );
    }
}

#[test]
fn a_tidy_schema_converts_what_it_can_without_loss() {
    let text = "{_id: '2021-01-01', at: '2021-04-23T10:00:00Z', kg: 2, big: 9007199254740993, fine: '2021-04-23T10:00:00.0001Z',
                 mixed: '2021-04-23', list: [1, 2.5], geo: {type: 'Point', coordinates: [1, 2.5]}}
                {_id: '2021-01-02', at: Date(0), kg: 2.5, big: 0.5, mixed: 'soon'}";
    let records = records(text, ReadOptions::new());
    let mut inference = Inference::new(&Codec::new()).tidy();
    for record in &records {
        inference.add(record);
    }

    let notes: Vec<String> = inference.notes().iter().map(ToString::to_string).collect();
    let wanted = [
        r#""at": import converts 1 ISO 8601 text to datetime"#,
        r#""kg": import converts 1 integer to float"#,
        r#""list.*": import converts 1 integer to float"#,
    ];
    assert_eq!(notes, wanted);
    let schemas = Schemas::from_yaml(&inference.to_yaml("T").unwrap()).unwrap();
    let mut first = records[0].to_document();
    first
        .extend(doc! { "at": json("Date('2021-04-23T10:00:00Z')"), "kg": 2.0, "list": [1.0, 2.5] });
    assert_eq!(
        convert(&schemas.get("T").unwrap(), &records).unwrap()[0],
        first
    );

    assert_says(
        schema_of("{at: '2021-04-23'}"),
        "# infer --tidy converts the ISO 8601 text to datetime",
    );
}
