//! Tables as statistics programs, survey tools and offices publish them.

use coconut::codec::{DateOrder, DecimalMark};

use super::*;

const INFERRED: &str = "";

fn plain() -> ReadOptions {
    ReadOptions::new()
}

#[track_caller]
fn assert_infers(text: &str, wanted: &str) -> String {
    assert_loads(text, INFERRED, plain(), wanted)
}

#[track_caller]
fn refusal(text: &str, fields: &str, options: ReadOptions) -> String {
    load(text, fields, options).unwrap_err()
}

/// The values that one column loads as.
#[track_caller]
fn column(cells: &[&str], kind: &str, options: ReadOptions) -> Result<Bson, String> {
    let rows: String = cells
        .iter()
        .enumerate()
        .map(|(n, cell)| format!("r{n},\"{cell}\"\n"))
        .collect();
    let fields = if kind.is_empty() {
        String::new()
    } else {
        format!("{{k: str, v: {kind}}}")
    };
    let loaded = load(format!("k,v\n{rows}"), &fields, options)?;
    let rows = loaded.documents.as_array().unwrap().iter();
    Ok(rows
        .map(|row| {
            row.as_document()
                .unwrap()
                .get("v")
                .cloned()
                .unwrap_or(Bson::Undefined)
        })
        .collect())
}

#[test]
fn a_column_without_a_name_gets_one() {
    let wanted = "[{column_1: 1, bird: 'wren', eggs: 6}, {column_1: 2, bird: 'kite', eggs: 2}]";
    for text in [
        ",bird,eggs\n1,wren,6\n2,kite,2\n",
        "\"\",\"bird\",\"eggs\"\n\"1\",\"wren\",6\n\"2\",\"kite\",2\n",
        "\"bird\"\t\"eggs\"\n\"1\"\t\"wren\"\t6\n\"2\"\t\"kite\"\t2\n",
    ] {
        assert_says(
            assert_infers(text, wanted),
            "without a name as \"column_1\"",
        );
    }

    let said = assert_infers(
        "who,Seen where?,,\n,wood,field,shore\n7,y,,\n8,,y,y\n",
        "[{column_1: 7, wood: 'y'}, {column_1: 8, field: 'y', shore: 'y'}]",
    );
    assert_says(said, "skipped line 1 above the table (\"who,Seen where?\")");
    // A missing name could belong at either end.
    assert_says(
        refusal("bird,eggs\n1,wren,6\n2,kite,2\n", INFERRED, plain()),
        "--columns",
    );
}

#[test]
fn a_repeated_name_is_numbered() {
    let said = assert_infers(
        "bird,call,call,call\nowl,hoot,hiss,bark\n",
        "[{bird: 'owl', call: 'hoot', call_2: 'hiss', call_3: 'bark'}]",
    );
    assert_says(said, "column 3 as \"call_2\" and column 4 as \"call_3\"");
}

#[test]
fn dots_nest_only_in_paths() {
    assert_infers(
        "Ring No.,U.K. pairs,NO2.5,Q3.1,Q3.2,mass,mass.1,age.2,nest.site\n1,2,3,4,5,6,7,8,9\n",
        "[{'Ring No.': 1, 'U.K. pairs': 2, 'NO2.5': 3, 'Q3.1': 4, 'Q3.2': 5, mass: 6, 'mass.1': 7, 'age.2': 8, nest: {site: 9}}]",
    );
    assert_loads(
        "Ring No.,NO2.5\n1,2\n",
        "any",
        plain(),
        "[{'Ring No.': 1, 'NO2.5': 2}]",
    );
}

#[test]
fn a_header_that_equals_a_declared_field_is_that_field() {
    let text = "Wing.Span,ring no.,nest.No.,t[1],NO2.5\n1,2,3,4,5\n";
    assert_loads(
        text,
        "{Wing.Span: int, Ring No.: int, nest: {dict: {No.: int}}, 't[1]': int, NO2.5: int}",
        plain(),
        "[{'Wing.Span': 1, 'Ring No.': 2, nest: {'No.': 3}, 't[1]': 4, 'NO2.5': 5}]",
    );
    // A schema that nests them still does.
    assert_loads(
        "NO2.5,home town.post code\n1,2\n",
        "{NO2: {dict: {'5': int}}, home town: {dict: {post code: int}}}",
        plain(),
        "[{NO2: {'5': 1}, 'home town': {'post code': 2}}]",
    );

    // One record serves any number of schemas.
    let row = records("a.b\n1\n", plain());
    for (fields, wanted) in [("{a.b: int}", "[{'a.b': 1}]"), ("any", "[{a: {b: 1}}]")] {
        assert_eq!(
            Bson::from(convert(&schema(fields), &row).unwrap()),
            json(wanted)
        );
    }
}

#[test]
fn markers_are_absent_where_no_text_is_taken() {
    for marker in ["NA", "N/A", "#N/A", "-", "--", " NA "] {
        for kind in [INFERRED, "int", "{one_of: [int, datetime]}"] {
            assert_eq!(
                column(&["4", marker], kind, plain()),
                Ok(json("[4, undefined]"))
            );
        }
    }
    let said = assert_infers(
        "land,pairs,seen\nNA,NA,2021-04-23\nZA,40,-\n",
        "[{land: 'NA', seen: Date('2021-04-23')}, {land: 'ZA', pairs: 40}]",
    );
    assert_says(
        said,
        "read \"NA\" and \"-\" as absent in \"pairs\" (line 2) and \"seen\" (line 3)",
    );
    assert_eq!(column(&["4", "NA"], "any", plain()), Ok(json("[4, 'NA']")));

    let named = || plain().null("-999").null("?");
    assert_eq!(
        column(&["4", "-999", "?", "NA"], INFERRED, named()),
        Ok(json("[4, undefined, undefined, undefined]"))
    );
    assert_eq!(
        column(&["a", "?"], "str", named()),
        Ok(json("['a', undefined]"))
    );
}

#[test]
fn a_header_with_few_names_is_no_title() {
    assert_infers(
        "bird,eggs,,,\nwren,6,a,b,c\nkite,2,d,e,f\n",
        "[{bird: 'wren', eggs: 6, column_3: 'a', column_4: 'b', column_5: 'c'},
          {bird: 'kite', eggs: 2, column_3: 'd', column_4: 'e', column_5: 'f'}]",
    );
    let all_text = load(
        "bird,home,,\nwren,wood,a,b\nkite,wood,c,d\n",
        INFERRED,
        plain(),
    );
    assert_eq!(all_text.unwrap().documents.as_array().unwrap().len(), 2);
}

#[test]
fn what_stands_above_the_header_is_skipped_and_named() {
    let table = "bird,eggs,2020\nwren,6,1\nkite,2,3\n";
    let wanted = "[{bird: 'wren', eggs: 6, '2020': 1}, {bird: 'kite', eggs: 2, '2020': 3}]";
    let comments = "# one, two, three\n".repeat(150);
    for above in [
        "Nests\n\n",
        "Nests,,\n",
        "Counted by,Ann\nYear,2021\n",
        &comments,
    ] {
        assert_says(
            assert_infers(&format!("{above}{table}"), wanted),
            "above the table",
        );
    }
    let declared = "{bird: str, eggs: int, '2020': int}";
    assert_loads(
        format!("Nests,of,spring\n{table}"),
        declared,
        plain(),
        wanted,
    );

    let with_units = "bird,mass,span\n,g,cm\nwren,9,15\nkite,900,160\n";
    assert_says(
        load(with_units, INFERRED, plain()).unwrap().said,
        "warning: line 2 is read as a record",
    );
    let wanted = "[{bird: 'wren', mass: 9, span: 15}, {bird: 'kite', mass: 900, span: 160}]";
    assert_loads(with_units, INFERRED, plain().skip_line(2), wanted);
}

#[test]
fn a_table_without_a_header_gets_a_warning_and_options() {
    let text = "7,wren\n8,kite\n9,owl\n";
    let said = load(text, INFERRED, plain()).unwrap().said;
    assert_says(
        said,
        "warning: line 1 is read as the header, but looks like a record",
    );
    let numbered = "[{column_1: 7, column_2: 'wren'}, {column_1: 8, column_2: 'kite'}, {column_1: 9, column_2: 'owl'}]";
    assert_loads(text, INFERRED, plain().no_header(), numbered);

    let named = "[{n: 7, bird: 'wren'}, {n: 8, bird: 'kite'}, {n: 9, bird: 'owl'}]";
    let columns = || plain().columns(["n", "bird"]);
    assert_loads(text, INFERRED, columns(), named);
    assert_loads(
        format!("x,y\n{text}"),
        INFERRED,
        columns().header_line(1),
        named,
    );

    let matrix = assert_infers(
        "1,2\n3,4\n",
        "[{column_1: 1, column_2: 2}, {column_1: 3, column_2: 4}]",
    );
    assert_says(matrix, "warning: line 1 has only numbers");
}

#[test]
fn spaces_part_columns_of_numbers() {
    let wanted = "[{n: 1, mass: 9.5, span: 0}, {n: 2, mass: 900.0, span: 160}]";
    for text in [
        "n mass span\n1 9.5 -0\n2 900 160\n",
        "  n  mass span \r\n  1   9.5    0\r\n  2   900  160\r\n",
    ] {
        assert_says(
            assert_infers(text, wanted),
            "read spaces as what parts the cells",
        );
    }
    for (text, fields) in [
        ("day of laying\n3 May 2021\n4 May 2021\n", INFERRED),
        ("nest site\n12 Elm\n14 Oak\n", INFERRED),
        ("ring no\n12 345\n14 678\n", "{ring no: str}"),
    ] {
        let loaded = load(text, fields, plain()).unwrap().documents;
        assert_eq!(
            loaded.as_array().unwrap()[0].as_document().unwrap().len(),
            1,
            "{text}"
        );
    }
}

#[test]
fn any_cell_of_a_column_settles_its_date_order() {
    // The telling cell comes long after the first batch.
    let mut cells = vec!["3/4/2021"; 20_000];
    for (last, first) in [
        ("3/24/2021", "2021-03-04"),
        ("24/3/2021 10:30", "2021-04-03"),
    ] {
        cells.push(last);
        let values = column(&cells, "datetime", plain()).unwrap();
        assert_eq!(
            values.as_array().unwrap()[0],
            json(&format!("Date('{first}')"))
        );
        cells.pop();
    }

    let said = assert_infers(
        "laid,left\n3.4.2021,24.5.2021\n",
        "[{laid: Date('2021-04-03'), left: Date('2021-05-24')}]",
    );
    assert_says(
        said,
        "read \"laid\" and \"left\" as dates with the day first, because of \"24.5.2021\" on line 2",
    );
}

#[test]
fn a_column_of_both_date_orders_is_refused() {
    let cells = ["3/24/2021", "24/3/2021"];
    for kind in [INFERRED, "datetime", "{one_of: [int, datetime]}"] {
        assert_says(column(&cells, kind, plain()).unwrap_err(), "--date-order");
    }
    assert_eq!(
        column(&cells, "str", plain()),
        Ok(json("['3/24/2021', '24/3/2021']"))
    );
}

#[test]
fn a_column_or_its_neighbours_settle_the_decimal_mark() {
    for (cells, wanted) in [
        (&["1,234", "0,5"][..], "[1.234, 0.5]"),
        (&["1,234", "0.5"], "[1234.0, 0.5]"),
        (&["1.234", "2,5"], "[1234.0, 2.5]"),
        (&["1.234.567,5", "1.234"], "[1234567.5, 1234.0]"),
    ] {
        for kind in [INFERRED, "float"] {
            assert_eq!(column(cells, kind, plain()), Ok(json(wanted)), "{cells:?}");
        }
    }
    assert_eq!(
        column(&["1,234", "1,234,567"], INFERRED, plain()),
        Ok(json("[1234, 1234567]"))
    );
    assert_eq!(
        column(&["980", "1,500"], INFERRED, plain()),
        Ok(json("[980, 1500]"))
    );
    assert_infers(
        "pairs,share\n\"1,234\",0.5\n",
        "[{pairs: 1234, share: 0.5}]",
    );
    assert_infers("pairs;share\n1.234;0,5\n", "[{pairs: 1234, share: 0.5}]");
    assert_says(
        refusal("pairs;share\n1,234;0.5\n", INFERRED, plain()),
        "--decimal-mark",
    );
}

#[test]
fn cells_that_differ_stay_different() {
    for cells in [
        &["1", "1,3", "2"][..],
        &["3.20", "3.2", "4.0"],
        &["1.5", "1,5"],
        &["1.5", "[98]"],
        &["T", "Y", "N"],
        &["T", "N"],
    ] {
        assert_eq!(
            column(cells, INFERRED, plain()),
            Ok(Bson::from_iter(cells.iter().copied()))
        );
    }
    assert_infers(
        "app,version\na,3.10\nb,3.9\n",
        "[{app: 'a', version: '3.10'}, {app: 'b', version: '3.9'}]",
    );

    for (cells, wanted) in [
        (&["2", "2.0", " 2.00", "2.50"][..], "[2.0, 2.0, 2.0, 2.5]"),
        (&["1", "4,2"], "[1.0, 4.2]"),
        (&[".25", "-.5", "1"], "[0.25, -0.5, 1.0]"),
    ] {
        assert_eq!(
            column(cells, INFERRED, plain()),
            Ok(json(wanted)),
            "{cells:?}"
        );
    }
    let comma = plain().decimal_mark(DecimalMark::Comma);
    assert_eq!(
        column(&["1", "1,3"], INFERRED, comma),
        Ok(json("[1.0, 1.3]"))
    );
}

#[test]
fn symbols_and_short_years_are_read_on_request() {
    let text = "fee,share,seen\n\"£2,400.00\",7%,5/30/98\n(£3.25),0.5 %,6/1/07\n";
    let said = load(text, INFERRED, plain()).unwrap().said;
    assert_says(
        &said,
        "fee: {str: any, required: true}  # text with symbols; --strip-symbols",
    );
    assert_says(&said, "# text with years of two digits; --century 2000");
    assert_says(
        column(&["£3"], "float", plain()).unwrap_err(),
        "--strip-symbols",
    );
    assert_says(
        column(&["5/30/98"], "datetime", plain()).unwrap_err(),
        "--century",
    );

    let options = || plain().strip_symbols().century(1950).unwrap();
    let wanted = "[{fee: 2400.0, share: 7.0, seen: Date('1998-05-30')}, {fee: -3.25, share: 0.5, seen: Date('2007-06-01')}]";
    for fields in [INFERRED, "{fee: float, share: float, seen: datetime}"] {
        assert_loads(text, fields, options(), wanted);
    }
    let day_first = options().date_order(DateOrder::DayFirst);
    assert_eq!(
        column(&["1/2/49", "3-Apr-50"], INFERRED, day_first),
        Ok(json("[Date('2049-02-01'), Date('1950-04-03')]"))
    );

    for cells in [["£3", "$3"], ["7%", "0.07"]] {
        assert_eq!(
            column(&cells, INFERRED, options()),
            Ok(Bson::from_iter(cells))
        );
        assert_says(
            column(&cells, "float", options()).unwrap_err(),
            "differ in their symbols",
        );
    }
}

#[test]
fn a_footer_is_skipped_and_named() {
    let table = "bird,eggs\nwren,6\nkite,2\n";
    let wanted = "[{bird: 'wren', eggs: 6}, {bird: 'kite', eggs: 2}]";
    for footer in [
        "\nCounted in spring\n",
        "Source: the warden",
        "=====\nFootnotes\n",
        ",\nSource: the warden,\nAll rights reserved,\n",
        "\nNote: wet year, few nests\n",
    ] {
        assert_says(
            assert_infers(&format!("{table}{footer}"), wanted),
            "as a footer",
        );
    }

    assert_infers(
        ",bird,eggs\n,wren,6\n,kite,2\n\n,Source: the warden,\n",
        wanted,
    );

    // What could be a record is one.
    for (last, warns) in [
        ("owl\n", false),
        ("\nowl,\n", false),
        ("Total,8\n", true),
        ("Note: wet,\n", true),
    ] {
        let loaded = load(format!("{table}{last}"), INFERRED, plain()).unwrap();
        assert_eq!(loaded.documents.as_array().unwrap().len(), 3, "{last}");
        assert_eq!(loaded.said.contains("--skip-line 4"), warns, "{last}");
    }
}

#[test]
fn a_row_may_leave_off_its_last_cells() {
    let text = "n,bird,call\n1,wren,tick\n2,kite\n3\n";
    let said = assert_infers(
        text,
        "[{n: 1, bird: 'wren', call: 'tick'}, {n: 2, bird: 'kite'}, {n: 3}]",
    );
    assert_says(said, "fewer cells than columns on lines 3 and 4");

    assert_says(
        refusal("n,bird,call\n1,wren,tick\n2,ki", INFERRED, plain()),
        "line 3: the last row has 2 of 3 cells",
    );
    assert_says(
        refusal("n,bird\n1,wren\nRaptors\n2,kite\n", INFERRED, plain()),
        "--skip-line 3",
    );
}

#[test]
fn a_dict_of_records_is_read_with_its_keys_as_ids() {
    let wanted = "[{_id: 'w', eggs: 6}, {_id: 'k 1', eggs: 2}]";
    for (text, at) in [
        ("{w: {eggs: 6}, \"k 1\": {eggs: 2, _id: 'k 1'}}", ""),
        (
            "{\"birds\": {\"w\": {\"eggs\": 6},\n\"k 1\": {\"eggs\": 2}}, \"n\": 2}",
            "birds",
        ),
        ("w:\n  eggs: 6\nk 1:\n  eggs: 2\n", ""),
    ] {
        assert_loads(text, INFERRED, plain().keyed().at(at).unwrap(), wanted);
    }
    let many: String = (0..30_000)
        .map(|n| format!("\"k{n}\": {{\"n\": {n}}},"))
        .collect();
    assert_eq!(
        records(format!("{{{many}}}"), plain().keyed()).len(),
        30_000
    );

    for (text, cause) in [
        ("{w: {_id: 1}}", "has the _id 1"),
        ("{w: 5}", "expected a document"),
        ("{w: {a: 1}", "cut off"),
        ("[{a: 1}]", "no dict"),
        ("a,b\n1,2\n", "but this is a table"),
    ] {
        assert_says(refusal(text, INFERRED, plain().keyed()), cause);
    }
}
