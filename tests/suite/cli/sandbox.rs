//! A folder to run the real binary in, and a transcript of what it said there.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::Value;
use tempfile::TempDir;

pub const SCHEMAS: &str = "\
Person:
  _id: str
  name: {str: any, required: true}
  email: {str: any, index: unique}
  age: {int: any, min: 0}
  born: datetime
  tags: {list: [str], range: all}
  address: {dict: {city: str, zip: str}}
Pet:
  _id: int
  name: str
  owner: {id: Person, on_delete: cascade}
";

pub const PEOPLE: &str = r#"{"_id":"ann","name":"Ann","email":"ann@example.com","age":32,"tags":["a","b"],"address":{"city":"Oslo","zip":"0150"}}
{"_id":"bo","name":"Bo","email":"bo@example.com","age":29}
{"_id":"cy","name":"=Cy","age":41,"born":{"$date":"1983-05-01T00:00:00Z"}}
"#;

pub struct Sandbox {
    folder: TempDir,
    db: String,
    transcript: String,
}

impl Sandbox {
    /// With the usual schemas, and the database at `db`.
    pub fn at(db: &str) -> Self {
        let sandbox = Sandbox {
            folder: TempDir::new().unwrap(),
            db: db.into(),
            transcript: String::new(),
        };
        fs::create_dir(sandbox.path("schemas")).unwrap();
        sandbox.write("schemas/main.yaml", SCHEMAS);
        sandbox.write("people.json", PEOPLE);
        sandbox
    }

    /// With a database file of its own, which does not exist yet.
    pub fn new() -> Self {
        Self::at("coconut.db")
    }

    /// Imports three people and a pet, dated 2020-01-01.
    pub fn filled(self) -> Self {
        self.write("pets.json", r#"{"_id":1,"name":"Rex","owner":"bo"}"#);
        self.stdout("import Person people.json --date 2020-01-01 --author loader");
        self.stdout("import Pet pets.json --date 2020-01-02");
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(self.folder.path()).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// `line` is split at spaces outside single quotes.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_coconut"));
        for (index, part) in line.split('\'').enumerate() {
            if index % 2 == 1 {
                command.arg(part)
            } else {
                command.args(part.split_whitespace())
            };
        }
        for name in [
            "COCONUT_SCHEMAS",
            "COCONUT_AUTHOR",
            "NO_COLOR",
            "CLICOLOR",
            "CLICOLOR_FORCE",
        ] {
            command.env_remove(name);
        }
        command
            .current_dir(self.folder.path())
            .env("COCONUT_DB", &self.db)
            .stdin(Stdio::null());
        command
    }

    /// Runs a command that must end with `code`, off the record.
    #[track_caller]
    pub fn output(&self, code: i32, line: &str) -> Output {
        let output = self.command(line).output().unwrap();
        let (stdout, stderr) = (
            String::from_utf8_lossy(&output.stdout),
            String::from_utf8_lossy(&output.stderr),
        );
        assert_eq!(
            output.status.code(),
            Some(code),
            "coconut {line}\n{stdout}{stderr}"
        );
        output
    }

    #[track_caller]
    pub fn stdout(&self, line: &str) -> String {
        String::from_utf8(self.output(0, line).stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Vec<Value> {
        self.stdout(line)
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Runs a command that must end with `code`, and adds it to the transcript, where `!` marks
    /// standard error. Returns the operation that it printed, if any.
    #[track_caller]
    pub fn run(&mut self, code: i32, line: &str) -> String {
        let output = self.output(code, line);
        let stderr = String::from_utf8(output.stderr).unwrap();
        self.transcript += &format!(
            "$ coconut {line}\n{}",
            String::from_utf8(output.stdout).unwrap()
        );
        self.transcript.extend(
            stderr
                .lines()
                .map(|line| format!("! {line}").trim_end().to_owned() + "\n"),
        );
        self.transcript += &if code == 0 {
            "\n".into()
        } else {
            format!("[exit {code}]\n\n")
        };
        stderr
            .lines()
            .find_map(|line| line.strip_prefix("operation: "))
            .unwrap_or_default()
            .to_owned()
    }

    /// Adds a file's content to the transcript.
    pub fn show(&mut self, name: &str) {
        self.transcript += &format!(
            "$ cat {name}\n{}\n",
            fs::read_to_string(self.path(name)).unwrap()
        );
    }

    /// Compares the transcript with the snapshot called `name`, which every store shares.
    pub fn matches(self, name: &str) {
        let transcript = normalised(&self.transcript);
        insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::allow_duplicates! { insta::assert_snapshot!(name, transcript) }
        });
    }
}

/// Numbers the generated ids in order of appearance, and hides the clock. Fixed dates are before 2025.
fn normalised(text: &str) -> String {
    static ID: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\b[0-9a-f]{24}\b").unwrap());
    static NOW: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"20(2[5-9]|[3-9]\d)-\d\d-\d\dT[\d:.]+Z").unwrap());
    let mut seen = indexmap::IndexSet::new();
    let text = ID.replace_all(text, |id: &Captures| {
        format!("[id {}]", seen.insert_full(id[0].to_owned()).0 + 1)
    });
    NOW.replace_all(&text, "[now]").into_owned()
}
