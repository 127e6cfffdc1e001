//! JSON, YAML and BSON input: layouts, encodings, places, and files that are broken or cut off.

use coconut::bson::doc;
use coconut::codec::{InputFormat, Place};

use super::*;

const LINES: &str = "{\"name\": \"Zoë\", \"n\": 1}\n{\"name\": \"Bo\", \"n\": 2}\n";
const YAML: &str = "- name: Zoë\n  n: 1\n- name: Bo\n  n: 2\n";

fn people() -> [Document; 2] {
    [
        doc! { "name": "Zoë", "n": 1 },
        doc! { "name": "Bo", "n": 2 },
    ]
}

fn dump(documents: &[Document]) -> Vec<u8> {
    documents
        .iter()
        .flat_map(|document| Codec::new().encode(document).unwrap())
        .collect()
}

#[test]
fn every_layout_gives_the_same_documents_gzipped_or_not() {
    for (text, lines) in [
        (LINES, [1, 2]),
        ("\r\n{name: 'Zoë', n: 1}\r\n\r\n{name: 'Bo', n: 2}", [2, 4]),
        ("{name: 'Zoë', n: 1}{name: 'Bo', n: 2}", [1, 1]),
        ("{name: 'Zoë', n: 1},\n{name: 'Bo', n: 2},\n", [1, 2]),
        (
            "/* 1 */\n{\n  name: 'Zoë',\n  n: 1\n}\n/* 2 */\n{\n  name: 'Bo',\n  n: NumberInt(2)\n}",
            [2, 7],
        ),
        (
            "// people\n[\n  {name: 'Zoë', n: 1},\n  {name: 'Bo', n: 2}\n];\n",
            [3, 4],
        ),
        ("[{name: 'Zoë', n: 1}]\n[]\n[{name: 'Bo', n: 2}]", [1, 3]),
        (YAML, [1, 3]),
        (
            "# people\nname: Zoë\nn: 1\n---\nname: Bo\nn: {$numberInt: '2'}\n---\n",
            [2, 5],
        ),
    ] {
        assert_eq!(documents(text), people(), "{text}");
        let places: Vec<_> = records(gzip(text), ReadOptions::new())
            .iter()
            .map(Record::place)
            .collect();
        assert_eq!(places, lines.map(Place::Line), "{text}");
    }
    assert_eq!(documents(dump(&people())), people());
    assert_eq!(
        documents([gzip(dump(&people()[..1])), gzip(dump(&people()[1..]))].concat()),
        people()
    );
}

#[test]
fn empty_input_has_no_records() {
    for text in ["", " \n", "[]", "\u{feff}"] {
        assert_eq!(documents(text), []);
    }
}

#[test]
fn unicode_is_detected_and_a_code_page_must_be_named() {
    for text in [LINES, YAML] {
        for text in [text.to_owned(), format!("\u{feff}{text}")] {
            assert_eq!(documents(&text), people());
            assert_eq!(
                documents(
                    text.encode_utf16()
                        .flat_map(u16::to_le_bytes)
                        .collect::<Vec<_>>()
                ),
                people()
            );
            assert_eq!(
                documents(
                    text.encode_utf16()
                        .flat_map(u16::to_be_bytes)
                        .collect::<Vec<_>>()
                ),
                people()
            );
        }
    }
    let legacy = b"{a: 1}\n{a: '\x80\xeb'}\n";
    assert_says(
        first_error(legacy, ReadOptions::new()),
        "line 2 is not valid UTF-8; name the file's encoding with --encoding",
    );
    let read = records(legacy, ReadOptions::new().encoding("windows-1252").unwrap());
    assert_eq!(read[1].to_document(), doc! { "a": "€ë" });
    assert_says(
        ReadOptions::new().encoding("klingon").unwrap_err(),
        "not a known encoding",
    );
    assert_says(
        first_error(b"PK\x03\x04", ReadOptions::new()),
        "save it as CSV",
    );
}

#[test]
fn schema_files_may_be_in_any_of_those_encodings() {
    let text = "T:\r\n  größe: int\r\n";
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        utf16,
        text.chars().map(|c| c as u8).collect(),
    ] {
        let file = tempfile::NamedTempFile::with_suffix(".yaml").unwrap();
        std::fs::write(&file, bytes).unwrap();
        assert!(
            Schemas::load(&file)
                .unwrap()
                .get("T")
                .unwrap()
                .is_valid(&doc! { "größe": 1 })
        );
    }
}

#[test]
fn a_name_or_an_option_settles_the_format() {
    for options in [
        ReadOptions::new().file_name("A.CSV.gz"),
        ReadOptions::new().format(InputFormat::Csv),
    ] {
        assert_eq!(
            records("[id],b\n1,2\n", options)[0].to_document(),
            doc! { "[id]": "1", "b": "2" }
        );
    }
}

#[test]
fn records_may_lie_inside_a_document() {
    let at = |path| ReadOptions::new().at(path).unwrap();
    let text = r#"{"x": {"rows": "],"}, "data": [0, {"rows": [{"n": 1}, {"n": 2}], "more": [{}]}], "z": 1}"#;
    for options in [
        at("data.1.rows"),
        at("data.1.rows").format(InputFormat::Yaml),
    ] {
        let read: Vec<_> = records(text, options)
            .iter()
            .map(Record::to_document)
            .collect();
        assert_eq!(read, [doc! { "n": 1 }, doc! { "n": 2 }]);
    }
    assert_says(first_error(text, at("rows")), "--at rows: found no `rows`");
    assert_says(first_error(text, at("z")), "--at z: this is not a list");
    assert_says(
        first_error(&text[..text.len() - 1], at("data.1.rows")),
        "cut off",
    );
    assert_says(first_error("a,b\n1,2", at("a")), "this is a table");
}

#[test]
fn a_broken_line_spoils_only_its_record() {
    let read = outcomes(
        "{a: 1}\n{a: 2\n{a: 3, a: 4}\n{a: 5}\n7\n{a: 6}\n",
        ReadOptions::new(),
    );
    let errors: Vec<_> = read
        .iter()
        .filter_map(|one| one.as_ref().err())
        .map(|e| (e.place(), e.record_text()))
        .collect();
    let wanted = [(2, "{a: 2"), (3, "{a: 3, a: 4}"), (5, "7")]
        .map(|(line, text)| (Some(Place::Line(line)), Some(text)));
    assert_eq!((read.len(), errors), (6, wanted.into()));
}

#[test]
fn yaml_keeps_what_only_resembles_a_number_or_a_boolean() {
    let read = documents("zip: 02134\ncountry: NO\nn: 1_000\nday: 2021-04-03\nx: 1.0\nnone: ~\n");
    assert_eq!(
        read,
        [
            doc! { "zip": "02134", "country": "NO", "n": "1_000", "day": "2021-04-03", "x": 1.0, "none": null }
        ]
    );
    for big in [
        "18446744073709551615",
        "123456789012345678901234567890",
        "-9223372036854775809",
    ] {
        assert_says(
            first_error(format!("a: 1\nb: {big}\n"), ReadOptions::new()),
            "does not fit in 64 bits",
        );
    }
}

#[test]
fn a_key_twice_is_refused_in_every_format_of_documents() {
    let mut bson = dump(&[doc! { "in": { "a": 1, "b": 2 } }]);
    bson.iter_mut()
        .filter(|byte| **byte == b'b')
        .for_each(|byte| *byte = b'a');
    for input in [&bson[..], b"{a: 1, a: 2}"] {
        assert_says(
            first_error(input, ReadOptions::new()),
            "\"a\" appears twice",
        );
    }
    assert_says(first_error("a: 1\na: 2\n", ReadOptions::new()), "duplicate");
    assert!(outcomes("1: a\n'1': b\n", ReadOptions::new())[0].is_err());
}

#[test]
fn a_file_cut_anywhere_inside_a_record_says_so() {
    let (bson, zipped) = (dump(&people()), gzip(LINES));
    let inputs = [
        (&b"{\"a\":1}\n{\"a\":{\"b\":true},\"c\":\"}\"}"[..], 9),
        (b"[{\"a\": 1},\n {\"a\": [2]}]", 1),
        (b"{\n \"a\": {\"b\": 1}\n}", 1),
        (b"a,b\n1,\"two\nlines\"", 7),
        (&bson, dump(&people()[..1]).len() + 1),
        (&zipped, 3),
    ];
    for (input, from) in inputs {
        for end in from..input.len() {
            let last = outcomes(&input[..end], ReadOptions::new()).pop().unwrap();
            assert_eq!(
                last.unwrap_err().record_text(),
                None,
                "{}",
                input[..end].escape_ascii()
            );
        }
    }
}

#[test]
fn the_records_before_the_cut_are_still_read() {
    let bson = dump(&people());
    for input in [&bson[..bson.len() - 1], b"a,b\n1,2\n3,\"4", b"[{a: 1}, {a"] {
        let read = outcomes(input, ReadOptions::new());
        assert!(
            matches!(&read[..], [Ok(_), Err(error)] if error.message().contains("cut off")),
            "{read:?}"
        );
    }
}

#[test]
fn a_failing_source_is_told_from_bad_content() {
    let folder = tempfile::tempdir().unwrap();
    let error = Reader::new(std::fs::File::open(&folder).unwrap(), ReadOptions::new())
        .err()
        .unwrap();
    assert!(error.is_io() && !first_error("{", ReadOptions::new()).is_io());
}

#[test]
fn no_record_is_lost_or_misplaced_between_blocks() {
    const COUNT: usize = 2500;
    // Brackets, commas and quotes inside the text would mislead a careless cut.
    let text = |n: usize| format!("é}},{{]'//{}", "x".repeat(n % 500));
    // The start, a record, what joins two, the end, the first line and the lines in each.
    for (start, record, joint, end, first, step) in [
        ("", r#"{"n":N,"t":"T"}"#, "\n", "\n", 1, 1),
        ("", r#"{"n":N,"t":"T"}"#, "", "", 1, 0),
        ("", r#"{"n":N,"t":"T"}"#, ", // it's\r\n", "", 1, 1),
        ("", "{\n\"n\":N,\n\"t\":\"T\"\n}", "\n", "", 1, 4),
        ("[", r#"{"n":N,"t":"T"}"#, ",", "]", 1, 0),
        ("[\n", "{\n\"n\":N,\n\"t\":\"T\"\n}", ",\n", "\n]\n", 2, 4),
        ("n,t\r\n", "N,\"T\"", "\r\n\r\n", "", 2, 2),
    ] {
        let body: Vec<_> = (0..COUNT)
            .map(|n| record.replace('N', &n.to_string()).replace('T', &text(n)))
            .collect();
        let input = format!("{start}{}{end}", body.join(joint));
        let mut reader = Reader::new(Cursor::new(input), ReadOptions::new()).unwrap();
        let batches: Vec<_> = std::iter::from_fn(|| reader.next_batch()).collect();
        assert!(batches.len() > 1, "{record}");
        let read: Vec<Record> = batches.into_iter().flatten().map(Result::unwrap).collect();
        assert_eq!(read.len(), COUNT, "{record}");
        for (n, one) in read.iter().enumerate() {
            assert_eq!(one.to_document().get_str("t").unwrap(), text(n));
            assert_eq!(
                one.place(),
                Place::Line(first + step * n as u64),
                "{record}"
            );
        }
    }
}

#[test]
fn large_yaml_and_bson_are_read_in_pieces() {
    let text = "x".repeat(8000);
    let yaml: String = (0..300)
        .map(|n| format!("- n: {n}\n  t: {text}\n"))
        .collect();
    let read = records(yaml, ReadOptions::new());
    assert_eq!((read.len(), read[299].place()), (300, Place::Line(599)));
    let all: Vec<_> = read.iter().map(Record::to_document).collect();
    assert_eq!(documents(dump(&all)), all);
}

#[test]
fn errors_past_the_first_block_have_their_line() {
    let good = "{\"a\":\"0123456789012345678901234567890123456789\"}\n".repeat(7000);
    let read = outcomes(format!("{good}{{\"a\": ?}}\n{good}"), ReadOptions::new());
    assert_eq!(
        (read.len(), read.iter().flatten().count()),
        (14_001, 14_000)
    );
    assert_says(read[7000].as_ref().unwrap_err(), "line 7001, column 7");
    // In a list there is no telling where the next record starts, so nothing follows the error.
    let list = format!("[{{\"a\": ?}},\n{}]", good.replace('\n', ",\n"));
    assert_eq!(outcomes(list, ReadOptions::new()).len(), 1);
}

#[test]
fn a_bson_list_with_wrong_indexes_is_renumbered() {
    let right = doc! { "a": [true] }.to_vec().unwrap();
    let wrong: Vec<u8> = right
        .iter()
        .map(|&byte| if byte == b'0' { b'7' } else { byte })
        .collect();
    let record = Reader::new(std::io::Cursor::new(wrong), ReadOptions::new())
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    assert_eq!(record.to_raw().as_bytes(), right);
}
