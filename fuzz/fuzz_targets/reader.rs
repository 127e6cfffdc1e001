//! Any file in any format: its records fit the schema inferred from them and come back from CSV,
//! and cells of any text can be tried against every type.
#![no_main]

use std::io::Cursor;
use std::sync::LazyLock;

use coconut::codec::{Codec, InputFormat, ReadOptions, Reader, Record};
use coconut::{CsvWriter, Inference, Schema, Schemas, ViolationCode};
use coconut_fuzz::has_dollar_key;

static CELLS: LazyLock<Schemas> = LazyLock::new(|| {
    let kinds = [
        "str",
        "any",
        "int",
        "float",
        "decimal",
        "bool",
        "datetime",
        "uuid",
        "geo",
        "{one_of: [long, datetime, list]}",
    ];
    let types = kinds
        .iter()
        .enumerate()
        .map(|(n, kind)| format!("T{n}: {{dict: {{}}, extra: {kind}}}\n"));
    Schemas::from_yaml(&types.collect::<String>()).unwrap()
});

fn read(data: &[u8], options: ReadOptions) -> Vec<Record> {
    Reader::new(Cursor::new(data.to_vec()), options)
        .into_iter()
        .flatten()
        .flatten()
        .take(100)
        .collect()
}

fn check(records: &[Record], are_cells: bool) -> Option<Schema> {
    let mut inference = Inference::new(&Codec::new());
    records.iter().for_each(|record| inference.add(record));
    let yaml = inference.to_yaml("T").ok()?;
    let schema = Schemas::from_yaml(&yaml)
        .unwrap_or_else(|error| panic!("{error}\n{yaml}"))
        .get("T")
        .unwrap();
    for record in records {
        match schema.convert(record) {
            Ok(converted) => {
                assert!(
                    are_cells || converted.as_bytes() == record.to_raw().as_bytes(),
                    "{yaml}"
                )
            }
            // No schema admits a list as an id, or JSON in a cell that ends up too deep.
            Err(why) => {
                assert!(
                    why.iter().all(|one| matches!(
                        one.code(),
                        ViolationCode::Id | ViolationCode::Malformed
                    )),
                    "{why}\n{yaml}"
                )
            }
        }
    }
    Some(schema)
}

fn through_csv(records: &[Record], schema: &Schema) {
    let has_a_row = |record: &&Record| {
        let document = record.to_document();
        !document.is_empty() && schema.is_valid(&document) && !has_dollar_key(&document.into())
    };
    let records: Vec<&Record> = records.iter().filter(has_a_row).collect();
    let (mut writer, mut table) = (CsvWriter::new(schema).unwrap(), Vec::new());
    records
        .iter()
        .for_each(|record| writer.add(&record.to_raw()).unwrap());
    writer.finish(&mut table).unwrap();
    let (rows, table) = (
        read(&table, ReadOptions::new()),
        String::from_utf8_lossy(&table),
    );
    assert_eq!(rows.len(), records.len(), "{table}");
    for (row, record) in rows.iter().zip(records) {
        let again = schema
            .convert(row)
            .unwrap_or_else(|why| panic!("{why}\n{table}"));
        assert!(
            coconut::fuzzing::is_same(again.as_bytes(), record.to_raw().as_bytes()),
            "{table}"
        );
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let documents = read(data, ReadOptions::new().format(InputFormat::Json));
    // Text has no way to spell the sign of a NaN.
    let has_signed_nan = data
        .windows(4)
        .any(|word| word.eq_ignore_ascii_case(b"-nan"));
    if let Some(schema) = check(&documents, false).filter(|_| !has_signed_nan) {
        through_csv(&documents, &schema);
    }
    for format in [InputFormat::Yaml, InputFormat::Bson] {
        check(&read(data, ReadOptions::new().format(format)), false);
    }
    check(&read(data, ReadOptions::new().at("a.0.b").unwrap()), false);
    let rows = read(data, ReadOptions::new().format(InputFormat::Csv));
    check(&rows, true);
    let lenient = ReadOptions::new().format(InputFormat::Csv).strip_symbols();
    let lenient = lenient.no_header().null("?").century(1950).unwrap();
    check(&read(data, lenient), true);
    for record in read(data, ReadOptions::new()).iter().take(3) {
        for schema in CELLS.iter() {
            assert_eq!(
                schema.convert(record).is_ok(),
                schema.validate_record(record).is_empty()
            );
        }
    }
});
