//! CSV and TSV as people save them, read under a schema.

use coconut::bson::doc;
use coconut::codec::{DateOrder, DecimalMark, Place};

use super::*;

fn read(fields: &str, text: &str, options: ReadOptions) -> Result<Vec<Document>, String> {
    convert(&schema(fields), &records(text, options))
}

fn cell(kind: &str, text: &str, options: ReadOptions) -> Result<Bson, String> {
    let row = read(
        &format!("{{k: str, v: {kind}}}"),
        &format!("k,v\nx,\"{}\"\n", text.replace('"', "\"\"")),
        options,
    )?;
    Ok(row[0].get("v").cloned().unwrap_or(Bson::Undefined))
}

#[test]
fn each_way_of_saving_gives_the_clean_result() {
    let wanted = [
        doc! { "name": "Zoë, Jr", "zip": "02134", "price": 1234.5 },
        doc! { "name": "Bo", "price": 2.0 },
    ];
    for (text, lines) in [
        ("name,zip,price\n\"Zoë, Jr\",02134,1234.5\nBo,,2\n", [2, 3]),
        (
            "\u{feff}name,zip,price\r\n\r\n\"Zoë, Jr\",02134,\"1,234.50\"\r\n,,\r\nBo,,2",
            [3, 5],
        ),
        (
            "name\tzip\tprice\nZoë, Jr\t02134\t1234.5\nBo\t\t2\n",
            [2, 3],
        ),
        (
            "name,zip,price\r\r\"Zoë, Jr\",02134,1234.5\rBo,,2\r",
            [3, 4],
        ),
        (
            "name, zip, price\n\"Zoë, Jr\", 02134,\"1,234.5\"\nBo,, 2\n",
            [2, 3],
        ),
        ("name|zip|price\nZoë, Jr|02134|1234.5\nBo||2\n", [2, 3]),
        ("name;zip;price\nZoë, Jr;02134;1.234,5\nBo;;2,0\n", [2, 3]),
        (
            "sep=;\nname;zip;price\nZoë, Jr;02134;1234,5\nBo;;2\n",
            [3, 4],
        ),
        (
            "Prices of 2021\n\nname,zip,price\n\"Zoë, Jr\",02134,1234.5\nBo,,2\n",
            [4, 5],
        ),
        (
            "Prices,,,,,,\nname,zip,price,,,,\n\"Zoë, Jr\",02134,1234.5,,,,\nBo,,2,,,,\n",
            [3, 4],
        ),
        (
            " NAME ,Zip,PRICE \n\"Zoë, Jr\",02134, 1234.5\nBo,,2\n",
            [2, 3],
        ),
        (
            "name, zip, price\n\"Zoë, Jr\", \"02134\", 1234.5\nBo, , 2\n",
            [2, 3],
        ),
        (
            "name,zip,price\n\"Zoë, Jr\",02134,1234.5\nname,zip,price\nBo,,2\n",
            [2, 4],
        ),
    ] {
        assert_eq!(
            read(
                "{name: str, zip: str, price: float}",
                text,
                ReadOptions::new()
            )
            .unwrap(),
            wanted,
            "{text}"
        );
        let places: Vec<_> = records(text, ReadOptions::new())
            .iter()
            .map(Record::place)
            .collect();
        assert_eq!(places, lines.map(Place::Line), "{text}");
    }
}

#[test]
fn options_name_the_delimiter_and_the_header() {
    let options = ReadOptions::new().delimiter(1).header_line(2);
    assert_eq!(
        read("any", "by\u{1}Ann\na\u{1}b\n1\u{1}x,y\n", options).unwrap(),
        [doc! { "a": 1, "b": "x,y" }]
    );
    assert_says(
        first_error("a,b\n", ReadOptions::new().header_line(5)),
        "--header-line",
    );
}

#[test]
fn no_row_is_mistaken_for_the_header() {
    assert_eq!(
        documents(",name\n0,Ann\n"),
        [doc! { "column_1": "0", "name": "Ann" }]
    );
    assert_eq!(documents("1,2.5\n3,4\n").len(), 2);
    assert_says(
        first_error("price\n1,5\n2,5\n", ReadOptions::new()),
        "only numbers where the header should be",
    );
    let prices = read("any", "price\n1,5\n", ReadOptions::new().delimiter(b';'));
    assert_eq!(prices.unwrap(), [doc! { "price": 1.5 }]);
    assert_eq!(
        read("any", "2020\n7\n", ReadOptions::new().header_line(1)).unwrap(),
        [doc! { "2020": 7 }]
    );
    assert_eq!(documents("word\nword\n"), [doc! { "word": "word" }]);
}

#[test]
fn a_row_that_is_too_wide_spoils_only_itself() {
    let read = outcomes("a,b\n\"x\ny\",1\n2\n3,4,5\n6,7\n8,9\n", ReadOptions::new());
    assert_eq!(read[1].as_ref().unwrap().to_document(), doc! { "a": "2" });
    assert_says(read[2].as_ref().unwrap_err(), "line 5: cell 3 holds \"5\"");
    assert_eq!(read[2].as_ref().unwrap_err().record_text(), Some("3,4,5"));
    assert_eq!(read[3].as_ref().unwrap().place(), Place::Line(6));
}

#[test]
fn an_open_quote_is_reported_where_its_row_starts() {
    let error = first_error("a,b\r\n\r\n1,\"x\r\n2,y\r\n", ReadOptions::new());
    assert_says(error, "line 3: a quote is never closed");
}

#[test]
fn a_space_after_only_some_delimiters_is_kept() {
    assert_eq!(documents("a,b\n1, x\n"), [doc! { "a": "1", "b": " x" }]);
}

#[test]
fn headers_nest_and_index() {
    let text = "a.b,a.c,tags[0],tags[1],xs.0.n,xs.1.n,d\\.e,sales.2021\n1,\"{\"\"k\"\": [2]}\",x,y,,3,007,5\n";
    let wanted = doc! {
        "a": { "b": 1, "c": { "k": [2] } }, "tags": ["x", "y"], "xs": [null, { "n": 3 }], "d.e": "007", "sales": { "2021": 5 },
    };
    assert_eq!(read("any", text, ReadOptions::new()).unwrap(), [wanted]);
    assert_eq!(
        read("any", "a,a.b\n1,2\n", ReadOptions::new()).unwrap(),
        [doc! { "a": 1, "a.b": 2 }]
    );
}

#[test]
fn cells_take_the_type_of_their_field() {
    for (kind, texts, wanted) in [
        ("bool", &["true", "TRUE", "Yes", "y", "1", "on"][..], "true"),
        ("bool", &["False", "NO", "f", "0"], "false"),
        (
            "int",
            &["1200", " 1200 ", "+1200", "1200.0", "1 200", "1'200"],
            "1200",
        ),
        ("long", &["5"], "NumberLong(5)"),
        ("float", &["-1.5", "-1,5", "−1.5", "-15e-1"], "-1.5"),
        ("decimal", &["1,234.50"], "NumberDecimal('1234.50')"),
        ("str", &["007"], "'007'"),
        ("any", &["99999999999999999999"], "'99999999999999999999'"),
        ("int", &["\\N", "NULL"], "null"),
        ("int", &["", "  "], "undefined"),
        ("{one_of: [int, float]}", &[" "], "undefined"),
        (
            "objectid",
            &[
                "5ca4bbc7a2dd94ee5816238c",
                "ObjectId(5ca4bbc7a2dd94ee5816238c)",
            ],
            "ObjectId('5ca4bbc7a2dd94ee5816238c')",
        ),
        (
            "datetime",
            &[
                "2021-04-23",
                "2021/4/23",
                "23.04.2021",
                "4/23/2021",
                "23 Apr 2021",
                "April 23, 2021",
            ],
            "Date('2021-04-23')",
        ),
        (
            "datetime",
            &[
                "2021-04-23 13:05",
                "4/23/2021 1:05 PM",
                "2021-04-23T15:05:00+0200",
                "2021-04-23 13:05:00 UTC",
                "Fri, 23 Apr 2021 13:05:00 GMT",
            ],
            "Date('2021-04-23T13:05:00Z')",
        ),
    ] {
        texts.iter().for_each(|text| {
            assert_eq!(
                cell(kind, text, ReadOptions::new()),
                Ok(json(wanted)),
                "{text}"
            )
        });
    }
    let addresses = read("any", "a;b\n192.168.100.200;1,5\n", ReadOptions::new());
    assert_eq!(
        addresses.unwrap(),
        [doc! { "a": "192.168.100.200", "b": 1.5 }]
    );
}

#[test]
fn an_ambiguous_cell_names_the_option_that_settles_it() {
    let new = ReadOptions::new;
    for kind in ["datetime", "{one_of: [int, datetime]}"] {
        assert_says(
            cell(kind, "03/04/2021", new()).unwrap_err(),
            "could be 2021-04-03 or 2021-03-04; say which with --date-order",
        );
    }
    assert_eq!(
        cell(
            "datetime",
            "03/04/2021",
            new().date_order(DateOrder::DayFirst)
        ),
        Ok(json("Date('2021-04-03')"))
    );
    assert_eq!(
        cell(
            "datetime",
            "03/04/2021",
            new().date_order(DateOrder::MonthFirst)
        ),
        Ok(json("Date('2021-03-04')"))
    );
    assert_says(
        cell(
            "datetime",
            "4/23/2021",
            new().date_order(DateOrder::DayFirst),
        )
        .unwrap_err(),
        "--date-order dmy was given",
    );
    assert_says(
        cell("float", "1,234", new()).unwrap_err(),
        "--decimal-mark point or --decimal-mark comma",
    );
    assert_eq!(
        cell("float", "1,234", new().decimal_mark(DecimalMark::Point)),
        Ok(1234.0.into())
    );
    assert_eq!(
        cell("float", "1,234", new().decimal_mark(DecimalMark::Comma)),
        Ok(1.234.into())
    );
}

#[test]
fn a_cell_that_would_lose_something_is_refused() {
    for (kind, text, message) in [
        ("int", "007", "leading zero"),
        ("int", "99999999999999999999", "does not fit in 64 bits"),
        ("int", "1.5", "line 2: v: expected int"),
        ("float", "9007199254740993", "expected float"),
        ("float", "1e999", "expected float"),
        ("datetime", "23/04/21", "century"),
        ("datetime", "2021-02-30", "not a date"),
        ("bool", "maybe", "expected bool"),
    ] {
        assert_says(cell(kind, text, ReadOptions::new()).unwrap_err(), message);
    }
}
