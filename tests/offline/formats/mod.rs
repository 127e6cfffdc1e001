//! BSON, Extended JSON and the files that people bring.

mod codec;
mod csv_export;
mod dumps;
mod extended_json;
mod inference;
mod limits;
mod published;
mod reader;
mod tables;
mod with_data;
mod workbooks;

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

/// What came of reading a file as `import` does.
#[derive(Debug)]
struct Loaded {
    documents: Bson,
    /// The schema, if it was inferred, and every note.
    said: String,
}

/// Under the schema of these `fields`, or with none under the one that is inferred.
fn load(input: impl AsRef<[u8]>, fields: &str, options: ReadOptions) -> Result<Loaded, String> {
    let open = |options| Reader::new(Cursor::new(input.as_ref().to_vec()), options);
    let read = |reader: Reader| reader.collect::<Result<Vec<_>, _>>();
    let mut said = String::new();
    let schema = if fields.is_empty() {
        let records = open(options.clone())
            .and_then(read)
            .map_err(|error| error.to_string())?;
        said = infer(&records).map_err(|error| error.to_string())?;
        inferred(&records)
    } else {
        schema(fields)
    };

    let reader = open(options.schema(&schema)).map_err(|error| error.to_string())?;
    for note in reader.notes().iter().chain(&schema.notes_on(&reader)) {
        let label = if note.is_warning() { "warning" } else { "note" };
        said += &format!("{label}: {note}\n");
    }
    let records = read(reader).map_err(|error| error.to_string())?;
    let documents = convert(&schema, &records)?.into();
    Ok(Loaded { documents, said })
}

/// Returns what was said.
#[track_caller]
fn assert_loads(
    input: impl AsRef<[u8]>,
    fields: &str,
    options: ReadOptions,
    wanted: &str,
) -> String {
    let shown = String::from_utf8_lossy(input.as_ref())
        .chars()
        .take(300)
        .collect::<String>();
    let loaded = load(input, fields, options).unwrap_or_else(|why| panic!("{why}\n{shown}"));
    assert_eq!(loaded.documents, json(wanted), "{shown}\n{}", loaded.said);
    loaded.said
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
