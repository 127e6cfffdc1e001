//! BSON, Extended JSON and the files that people bring.

mod codec;
mod csv_export;
mod extended_json;
mod inference;
mod limits;
mod reader;
mod tables;
mod with_data;

use std::io::{Cursor, Write};

use coconut::bson::{Bson, Document};
use coconut::codec::{Codec, CodecError, JsonSyntax, ReadOptions, Reader, Record};
use coconut::{CsvWriter, Inference, Schema, Schemas};

fn outcomes(input: impl AsRef<[u8]>, options: ReadOptions) -> Vec<Result<Record, CodecError>> {
    match Reader::new(Cursor::new(input.as_ref().to_vec()), options) {
        Ok(reader) => reader.collect(),
        Err(error) => vec![Err(error)],
    }
}

#[track_caller]
fn records(input: impl AsRef<[u8]>, options: ReadOptions) -> Vec<Record> {
    outcomes(input, options)
        .into_iter()
        .collect::<Result<_, _>>()
        .unwrap()
}

#[track_caller]
fn documents(input: impl AsRef<[u8]>) -> Vec<Document> {
    records(input, ReadOptions::new())
        .iter()
        .map(Record::to_document)
        .collect()
}

#[track_caller]
fn first_error(input: impl AsRef<[u8]>, options: ReadOptions) -> CodecError {
    outcomes(input, options)
        .into_iter()
        .find_map(Result::err)
        .expect("an error")
}

#[track_caller]
fn json(text: &str) -> Bson {
    Codec::new().parse_json(text, JsonSyntax::Lenient).unwrap()
}

#[track_caller]
fn schema(fields: &str) -> Schema {
    Schemas::from_yaml(&format!("T: {fields}"))
        .unwrap()
        .get("T")
        .unwrap()
}

fn infer(records: &[Record]) -> Result<String, CodecError> {
    let mut inference = Inference::new(&Codec::new());
    records.iter().for_each(|record| inference.add(record));
    assert_eq!(inference.count(), records.len() as u64);
    inference.to_yaml("T")
}

#[track_caller]
fn inferred(records: &[Record]) -> Schema {
    let yaml = infer(records).unwrap();
    Schemas::from_yaml(&yaml)
        .unwrap_or_else(|error| panic!("{error}\n{yaml}"))
        .get("T")
        .unwrap()
}

/// The records under `schema`, or the first one's violations.
fn convert(schema: &Schema, records: &[Record]) -> Result<Vec<Document>, String> {
    let one = |record: &Record| match schema.convert(record) {
        Ok(raw) => Ok(Codec::new().decode(raw.as_bytes()).unwrap()),
        Err(violations) => Err(format!("{}: {violations}", record.place())),
    };
    records.iter().map(one).collect()
}

fn to_csv(schema: &Schema, documents: &[Document]) -> String {
    let (mut writer, mut output) = (CsvWriter::new(schema).unwrap(), Vec::new());
    for document in documents {
        writer
            .add(&coconut::bson::RawDocumentBuf::try_from(document).unwrap())
            .unwrap();
    }
    writer.finish(&mut output).unwrap();
    String::from_utf8(output).unwrap()
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[track_caller]
fn assert_says(message: impl ToString, wanted: &str) {
    let message = message.to_string();
    assert!(message.contains(wanted), "{wanted:?} is not in:\n{message}");
}
