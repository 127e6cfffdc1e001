//! The same schemas from YAML, JSON, a value and a folder, in the encodings that editors write.

use std::fs;

use coconut::bson::doc;
use coconut::{Dialect, Schemas};
use tempfile::TempDir;

use super::support::{canonical, convert, faults};

const PERSON: &str =
    "Person:\n  née: &text {str: any, default: Zoë}\n  nick: *text\n  n: {float: any, max: 1e3}\n";
const NOTE: &str = "Note: {by: {id: Person}}\n";
const PERSON_JSON: &str = "{\n\t\"Person\": {\n\t\t\"n\\u00e9e\": {\"str\": \"any\", \"default\": \"Zoë\"},\n\
    \t\t\"nick\": {\"str\":\"any\",\"default\":\"Zoë\"},\n\t\t\"n\":\t{\"float\": \"any\", \"max\": 1e3}\n\t}\n}\n";

/// All that can be seen of the types from outside.
fn meaning(schemas: coconut::Result<Schemas>) -> Vec<String> {
    let describe = |schema: coconut::Schema| {
        canonical(schema.json_schema(Dialect::Standard).schema)
            + &canonical(convert(&schema, &doc! {}).unwrap())
    };
    schemas.unwrap().iter().map(describe).collect()
}

fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    folder
}

#[test]
fn yaml_json_a_value_and_a_folder_mean_the_same() {
    let expected = meaning(Schemas::from_yaml(&format!("{PERSON}{NOTE}")));
    let text = doc! { "str": "any", "default": "Zoë" };
    let value = doc! {
        "Person": { "née": &text, "nick": &text, "n": { "float": "any", "max": 1000.0 } },
        "Note": { "by": { "id": "Person" } },
    };
    assert_eq!(
        meaning(Schemas::from_json(&serde_json::to_string(&value).unwrap())),
        expected
    );
    assert_eq!(meaning(Schemas::from_value(value)), expected);
    assert_eq!(
        meaning(Schemas::from_yaml(&format!(
            "---\n{PERSON}---\n{NOTE}---\n"
        ))),
        expected
    );
    let files = folder(&[
        ("a.JSON", PERSON_JSON.as_bytes()),
        ("b/note.yml", NOTE.as_bytes()),
        ("c.yaml", b"# Nothing yet.\n"),
        (".#a.yaml", b"["),
        ("README.md", b"["),
    ]);
    assert_eq!(meaning(Schemas::load(files.path())), expected);
}

#[test]
fn files_are_read_in_any_common_encoding() {
    let expected = meaning(Schemas::from_yaml(PERSON));
    for (name, text) in [("a.yaml", PERSON), ("a.json", PERSON_JSON)] {
        let marked = format!("\u{feff}{text}");
        let spellings: [Vec<u8>; 7] = [
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            encoding_rs::WINDOWS_1252.encode(text).0.into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
        ];
        for (index, bytes) in spellings.iter().enumerate() {
            let files = folder(&[(name, bytes)]);
            assert_eq!(
                meaning(Schemas::load(files.path().join(name))),
                expected,
                "{name} in spelling {index}"
            );
        }
    }
}

#[test]
fn a_fault_names_its_file_and_shows_its_line() {
    let json = "\u{feff}{\r\n\t\"A\": {\r\n\t\t\"é\": \"strr\"\r\n\t}\r\n}";
    let files = folder(&[("a.json", json.as_bytes()), ("b.yaml", b"\nA: any")]);
    let found = faults(Schemas::load(files.path()));
    let path = |name| files.path().join(name).display().to_string();
    assert_eq!(
        (found[0].file(), found[0].position()),
        (&*path("a.json"), Some((3, 8)))
    );
    assert_eq!(found[0].source_line(), Some("\t\t\"é\": \"strr\""));
    let twice = format!(
        "{}:2:1: the type `A` is declared twice (the first is at {}:2)",
        path("b.yaml"),
        path("a.json")
    );
    assert_eq!(found[1].to_string(), twice);
}

#[test]
fn json_escapes_that_yaml_lacks_are_read() {
    let schemas = Schemas::from_json(r#"{"T": {"\ud83d\ude00\/": "int"}}"#).unwrap();
    assert!(schemas.get("T").unwrap().is_valid(&doc! { "😀/": 1 }));
}

#[test]
fn what_is_no_schema_file_is_refused_by_name() {
    let files = folder(&[("empty/notes.txt", b""), ("odd.yaml", b"\xff\xfeT\0:")]);
    for (name, message) in [
        ("missing", "cannot read the schemas"),
        ("empty", "this folder has no .yaml, .yml or .json file"),
        (
            "odd.yaml",
            "line 1 is not valid UTF-16LE; save the file as UTF-8",
        ),
    ] {
        let found = faults(Schemas::load(files.path().join(name)));
        assert!(
            found[0].file().ends_with(name) && found[0].message().starts_with(message),
            "{found}"
        );
    }
    let from_value = faults(Schemas::from_value(doc! { "T": { "a": "strr" } }));
    assert_eq!(
        from_value.to_string(),
        "<value>: `strr` is not a type key (did you mean `str`?)"
    );
}

#[test]
fn a_file_in_another_code_page_is_refused_and_not_garbled() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("schemas.yaml");
    let cyrillic = encoding_rs::WINDOWS_1251
        .encode("T:\n  city: {str: any, default: Москва}")
        .0
        .into_owned();
    let stray_byte = [
        "T: # Zoë\n  city: {str: any, default: caf".as_bytes(),
        b"\xE9}",
    ]
    .concat();
    for bytes in [cyrillic, stray_byte] {
        std::fs::write(&path, bytes).unwrap();
        let refusal = Schemas::load(&path).unwrap_err().to_string();
        assert!(
            refusal.ends_with("line 2 is not valid UTF-8; save the file as UTF-8"),
            "{refusal}"
        );
    }
}
