//! Sheets of `.xlsx` workbooks.

use zip::write::SimpleFileOptions;

use super::*;

const DATE: usize = 1;
const TIME: usize = 2;
const FIVE_DIGITS: usize = 3;
const STYLES: &str = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="00000"/></numFmts>
<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="21"/><xf numFmtId="164"/></cellXfs></styleSheet>"#;

fn text(text: &str) -> String {
    format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#)
}

fn number(number: f64, style: usize) -> String {
    format!(r#"<c s="{style}"><v>{number}</v></c>"#)
}

fn row(cells: &[String]) -> String {
    format!("<row>{}</row>", cells.concat())
}

fn texts(cells: &[&str]) -> String {
    row(&cells.iter().map(|cell| text(cell)).collect::<Vec<_>>())
}

/// Each sheet is its name and its rows.
fn workbook(sheets: &[(&str, String)], shared_string: &str) -> Vec<u8> {
    const RELATION: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, content: &str| {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(content.as_bytes()).unwrap();
    };

    let mut listed = String::new();
    let mut related = String::new();
    for (n, (name, rows)) in sheets.iter().enumerate() {
        listed += &format!(r#"<sheet name="{name}" sheetId="{n}" r:id="s{n}"/>"#);
        related += &format!(
            r#"<Relationship Id="s{n}" Type="{RELATION}/worksheet" Target="worksheets/{n}.xml"/>"#
        );
        add(
            &format!("xl/worksheets/{n}.xml"),
            &format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        );
    }
    let root = format!(
        r#"<Relationship Id="w" Type="{RELATION}/officeDocument" Target="xl/workbook.xml"/>"#
    );
    add(
        "_rels/.rels",
        &format!("<Relationships>{root}</Relationships>"),
    );
    add(
        "xl/workbook.xml",
        &format!(r#"<workbook xmlns:r="{RELATION}"><sheets>{listed}</sheets></workbook>"#),
    );
    add(
        "xl/_rels/workbook.xml.rels",
        &format!("<Relationships>{related}</Relationships>"),
    );
    add("xl/styles.xml", STYLES);
    add(
        "xl/sharedStrings.xml",
        &format!("<sst><si><t>{shared_string}</t></si></sst>"),
    );
    archive.finish().unwrap().into_inner()
}

fn one_sheet(rows: &[String]) -> Vec<u8> {
    workbook(&[("Nests", rows.concat())], "wren")
}

#[test]
fn cells_keep_the_types_that_the_workbook_gives_them() {
    let book = one_sheet(&[
        texts(&["Nests of 2021"]),
        texts(&[
            "bird", "ring", "zip", "laid", "at", "mass", "eggs", "kept", "code",
        ]),
        row(&[
            r#"<c t="s"><v>0</v></c>"#.into(),
            text("007"),
            number(2134.0, FIVE_DIGITS),
            number(44_289.5, DATE),
            number(0.25, TIME),
            number(1.234, 0),
            number(6.0, 0),
            r#"<c t="b"><v>1</v></c>"#.into(),
            text("12"),
        ]),
        row(&[text("kite"), r#"<c r="G4" t="e"><v>#N/A</v></c>"#.into()]),
    ]);
    let first = "bird: 'wren', ring: '007', zip: '02134', laid: Date('2021-04-03T12:00:00Z'), at: '06:00:00', mass: 1.234, eggs: 6, kept: true, code: '12'";

    // A number has no decimal mark to be asked about.
    let comma = ReadOptions::new().decimal_mark(coconut::codec::DecimalMark::Comma);
    let said = assert_loads(
        &book,
        "",
        comma,
        &format!("[{{{first}}}, {{bird: 'kite'}}]"),
    );
    assert_says(said, "skipped line 1 above the table");
    let untyped = format!("[{{{first}}}, {{bird: 'kite', eggs: '#N/A'}}]");
    assert_loads(gzip(&book), "any", ReadOptions::new(), &untyped);
}

#[test]
fn a_declared_type_converts_a_cell_or_refuses_it() {
    let book = one_sheet(&[
        texts(&["ring", "eggs", "laid"]),
        row(&[number(7.0, 0), text("6"), text("23.04.2021")]),
    ]);
    let wanted = "[{ring: '7', eggs: 6, laid: Date('2021-04-23')}]";
    assert_loads(
        &book,
        "{ring: str, eggs: int, laid: datetime}",
        ReadOptions::new(),
        wanted,
    );
    let as_date = load(
        &book,
        "{ring: datetime, eggs: int, laid: str}",
        ReadOptions::new(),
    );
    assert_says(as_date.unwrap_err(), "line 2: ring: expected datetime");
}

#[test]
fn one_sheet_is_read_and_the_others_are_named() {
    let sheet = |cell| texts(&["bird"]) + &texts(&[cell]);
    let book = workbook(&[("Wood", sheet("wren")), ("Moor", sheet("kite"))], "");
    let said = assert_loads(&book, "", ReadOptions::new(), "[{bird: 'wren'}]");
    assert_says(said, "read the sheet \"Wood\", and not \"Moor\"; --sheet");

    for name in ["Moor", "moor", "2"] {
        assert_loads(
            &book,
            "",
            ReadOptions::new().sheet(name),
            "[{bird: 'kite'}]",
        );
    }
    assert_says(
        first_error(&book, ReadOptions::new().sheet("3")),
        "--sheet takes \"Wood\" and \"Moor\"",
    );
    assert_says(
        first_error("a\n1\n", ReadOptions::new().sheet("1")),
        "but this is a table",
    );
}

#[test]
fn a_formula_gives_its_saved_value_or_a_warning() {
    let book = one_sheet(&[
        texts(&["bird", "eggs"]),
        row(&[text("wren"), "<c><f>2*3</f><v>6</v></c>".into()]),
        row(&[text("kite"), "<c><f>1+1</f><v></v></c>".into()]),
    ]);
    let said = assert_loads(
        book,
        "",
        ReadOptions::new(),
        "[{bird: 'wren', eggs: 6}, {bird: 'kite'}]",
    );
    assert_says(said, "warning: formulas on line 3 were never calculated");
}

#[test]
fn a_damaged_workbook_is_refused() {
    let book = one_sheet(&[texts(&["bird"]), texts(&["wren"])]);
    assert_says(
        first_error(&book[..book.len() / 2], ReadOptions::new()),
        "no whole .xlsx workbook",
    );
    let unordered = one_sheet(&[
        texts(&["a", "b"]),
        r#"<row><c r="B2"><v>1</v></c><c r="A2"><v>2</v></c></row>"#.into(),
    ]);
    assert_says(
        first_error(unordered, ReadOptions::new()),
        "line 2: the workbook is damaged",
    );
    assert_says(
        first_error(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ReadOptions::new()),
        "save it as .xlsx",
    );
}

#[test]
fn one_shared_string_cannot_multiply_without_end() {
    let rows = texts(&["a"]) + &r#"<row><c t="s"><v>0</v></c></row>"#.repeat(100);
    let book = workbook(&[("Big", rows)], &"x".repeat(1 << 20));
    let mut reader = Reader::new(Cursor::new(book), ReadOptions::new()).unwrap();
    assert_says(reader.find_map(Result::err).unwrap(), "500 times its size");
}
