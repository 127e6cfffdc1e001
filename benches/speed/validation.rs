//! Our validator beside the `jsonschema` crate, which gets [plain JSON](crate::plain_json).

use std::hint::black_box;
use std::time::{Duration, Instant};

use coconut::bson::{Document, RawDocumentBuf};
use coconut::codec::{Codec, JsonFormat, ReadOptions, Reader};
use coconut::{Blocking, Schemas};

use crate::measure::Table;
use crate::{Outcome, plain_json};

/// What stands between `<` and `>` is left out for the rows that check types alone.
const CUSTOMER: &str = "
T:
  username: {str: any<, min_length: 2, max_length: 40, pattern: '^[a-z0-9]+$'>}
  name: {str: any<, required: true>}
  address: {str: any<, max_length: 200>}
  birthdate: datetime
  email: {str: any<, required: true, min_length: 3>}
  active: bool
  accounts: {list: [{int: any<, min: 0, max: 1000000>}], range: all<, max_length: 10>}
  tier_and_details:
    dict: {}
    extra:
      dict:
        tier: {str: any<, choices: [Bronze, Silver, Gold, Platinum]>}
        id: str
        active: bool
        benefits: {list: [str], range: all}";

const THEATER: &str = "
T:
  theaterId: {int: any<, required: true, min: 1>}
  location:
    dict:
      address:
        dict:
          street1: {str: any<, required: true, max_length: 200>}
          street2: str
          city: {str: any<, min_length: 1>}
          state: {str: any<, pattern: '^[A-Z]{2}$'>}
          zipcode: str
      geo: {dict: {type: {str: any<, choices: [Point]>}, coordinates: {list: [{float: any<, min: -180, max: 180>}], range: all}}}";

/// The nested document is wide and regular, so its schema is spelled from its own shape.
fn schema_of(document: &Document) -> String {
    fn node(value: &coconut::bson::Bson) -> String {
        match (value.as_document(), value.as_array(), value.as_str()) {
            (Some(fields), ..) => format!(
                "{{dict: {{{}}}}}",
                fields
                    .iter()
                    .map(|(key, value)| format!("{key}: {}", node(value)))
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
            (_, Some(items), _) => format!("{{list: [{}], range: all}}", node(&items[0])),
            (.., Some(_)) => "{str: any<, max_length: 100>}".into(),
            _ => "{int: any<, min: 0>}".into(),
        }
    }
    format!("T: {}", node(&document.clone().into()))
}

fn repeat(times: usize, mut pass: impl FnMut() -> bool) -> Outcome<Duration> {
    let start = Instant::now();
    if (0..times).all(|_| black_box(pass())) {
        Ok(start.elapsed())
    } else {
        Err("a valid document was refused".into())
    }
}

pub fn run(table: &Table) -> Outcome {
    let Ok(data) = std::env::var("COCONUT_TEST_DATA") else {
        eprintln!("skipped the rows on validation: COCONUT_TEST_DATA is not set");
        return Ok(());
    };
    let read = |file: &str| -> Outcome<Vec<Document>> {
        Reader::new(
            std::fs::File::open(format!("{data}/{file}"))?,
            ReadOptions::new(),
        )?
        .map(|record| Ok(record?.to_document()))
        .collect()
    };
    let nested = vec![read("odm-bench/large_doc_nested.json")?.remove(0); 50];
    let sets = [
        (
            "customers",
            [CUSTOMER, plain_json::CUSTOMER].map(String::from),
            read("json/customers.json")?,
        ),
        (
            "theaters",
            [THEATER, plain_json::THEATER].map(String::from),
            read("json/theaters.json")?,
        ),
        (
            "nested",
            [
                schema_of(&nested[0]),
                plain_json::schema_of(&nested[0].clone().into()),
            ],
            nested,
        ),
    ];
    for (name, templates, documents) in sets {
        let types = templates
            .each_ref()
            .map(|text| text.split(['<', '>']).step_by(2).collect());
        let constraints = templates.map(|text| text.replace(['<', '>'], ""));
        for (checks, schemas) in [("types", types), ("constraints", constraints)] {
            let name = format!("{name}, {checks}");
            Blocking::new()?.run(compare(table, &name, schemas, &documents))?;
        }
    }
    Ok(())
}

async fn compare(
    table: &Table,
    name: &str,
    [yaml, json_schema]: [String; 2],
    documents: &[Document],
) -> Outcome {
    const PASSES: usize = 40;
    let count = PASSES * documents.len();
    let ours = Schemas::from_yaml(&yaml)?.get("T")?;
    let theirs = jsonschema::validator_for(&serde_json::from_str(&json_schema)?)
        .map_err(|error| error.to_string())?;

    let codec = Codec::new();
    let mut lines = Vec::new();
    let mut plain_lines = Vec::new();
    for document in documents {
        let document = document.into();
        lines.push(codec.to_json(&document, JsonFormat::Relaxed)?);
        plain_lines.push(plain_json::from_bson(&document).to_string());
    }
    let values: Vec<serde_json::Value> = plain_lines
        .iter()
        .map(|line| serde_json::from_str(line))
        .collect::<Result<_, _>>()?;
    let raw: Vec<RawDocumentBuf> = documents
        .iter()
        .map(RawDocumentBuf::try_from)
        .collect::<Result<_, _>>()?;
    let parse_and_check = async || {
        repeat(PASSES, || {
            plain_lines
                .iter()
                .all(|line| serde_json::from_str(line).is_ok_and(|value| theirs.is_valid(&value)))
        })
    };

    let decoded = async || {
        repeat(PASSES, || {
            documents.iter().all(|document| ours.is_valid(document))
        })
    };
    table
        .row(
            &format!("validate decoded: {name}"),
            count,
            decoded,
            async || repeat(PASSES, || values.iter().all(|value| theirs.is_valid(value))),
        )
        .await?;
    let bytes = async || {
        repeat(PASSES, || {
            raw.iter().all(|document| ours.is_valid_raw(document))
        })
    };
    table
        .row(
            &format!("validate raw BSON: {name}"),
            count,
            bytes,
            parse_and_check,
        )
        .await?;
    let text = async || {
        let mut input = Some(std::io::Cursor::new(
            (lines.join("\n") + "\n").repeat(PASSES),
        ));
        let check = |input| {
            Reader::new(input, ReadOptions::new()).is_ok_and(|mut records| {
                records.all(|record| {
                    record.is_ok_and(|record| ours.validate_record(&record).is_empty())
                })
            })
        };
        repeat(1, || input.take().is_some_and(check))
    };
    table
        .row(
            &format!("validate JSON lines: {name}"),
            count,
            text,
            parse_and_check,
        )
        .await
}
