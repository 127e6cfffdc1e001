//! How every command treats pipes, colours, secrets and the folder it runs in.

use std::fs::File;
use std::io::Read;
use std::process::Stdio;

use super::sandbox::Sandbox;

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let sandbox = Sandbox::new();
    let record = |n| format!("{{\"_id\":\"{n}\",\"name\":\"{n:01000}\",\"{n:01000}\":0}}\n");
    sandbox.write("many.json", (0..500).map(record).collect::<String>());
    sandbox.write("schemas/note.yaml", "Note: any");
    sandbox.stdout("import Note many.json");
    for (line, code) in [
        ("find Note", 0),
        ("export Note --format bson", 0),
        ("export Note --format csv", 0),
        ("log", 0),
        ("validate Person many.json", 1),
    ] {
        let mut child = sandbox
            .command(line)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child
            .stdout
            .take()
            .unwrap()
            .read_exact(&mut [0; 10])
            .unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (
                output.status.code(),
                &*String::from_utf8_lossy(&output.stderr)
            ),
            (Some(code), ""),
            "{line}"
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_a_failure() {
    let sandbox = Sandbox::new().filled();
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = sandbox
        .command("export Person")
        .stdout(full)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(3));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write the output"));
}

#[test]
fn control_characters_are_spelled_out() {
    let sandbox = Sandbox::new();
    sandbox.write("schemas/note.yaml", "Note: any");
    sandbox.write(
        "odd.json",
        r#"{"_id":"n","\u001b[2Jkey":"\u001b[31m\u0007\u009b\u202e"}"#,
    );
    sandbox.write("odd.yaml", "Note: {\"\\e[2J\": \"\\e[2J\"} # \u{202e}\n");
    sandbox.stdout("import Note odd.json --author '\u{1b}[1m' --message '\u{1b}]0;title\u{7}'");
    for (code, line) in [
        (0, "find Note"),
        (0, "history Note n"),
        (0, "blame Note n"),
        (0, "log"),
        (0, "log --json"),
        (0, "infer Note odd.json"),
        (1, "validate Person odd.json"),
        (1, "import Person odd.json"),
        (1, "get Note '\u{1b}[2J'"),
        (2, "check --schemas odd.yaml"),
        (2, "find Note --limit '\u{9b}2J'"),
    ] {
        let output = sandbox.output(code, line);
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            !text.is_empty() && !text.contains(['\u{1b}', '\u{7}', '\u{9b}', '\u{202e}']),
            "{line}: {text:?}"
        );
    }
}

#[test]
fn colours_reach_a_pipe_only_when_forced() {
    let sandbox = Sandbox::new().filled();
    let is_coloured = |line: &str, variables: &[&str]| {
        let output = sandbox
            .command(line)
            .envs(variables.iter().map(|name| (name, "1")))
            .output()
            .unwrap();
        [output.stdout, output.stderr].concat().contains(&0x1b)
    };
    for line in ["log", "get Person nobody"] {
        assert!(!is_coloured(line, &[]));
        assert!(is_coloured(line, &["CLICOLOR_FORCE"]));
        assert!(!is_coloured(line, &["CLICOLOR_FORCE", "NO_COLOR"]));
    }
    assert!(!is_coloured("log --json", &["CLICOLOR_FORCE"]));
}

#[test]
fn only_a_command_that_can_add_documents_creates_the_file() {
    let sandbox = Sandbox::new();
    let before = sandbox.files();
    for (code, line) in [
        (0, "check"),
        (0, "validate Person people.json"),
        (0, "import Person people.json --dry-run --skip-invalid"),
        (2, "import Persn people.json"),
        (3, "import Person nowhere.json"),
        (3, "validate Person"),
        (3, "find Person"),
        (3, "export Person"),
        (3, "aggregate Person []"),
        (3, "get Person ann"),
        (3, "history Person ann"),
        (3, "log"),
        (3, "diff Person ann 1 2"),
        (3, "blame Person ann"),
        (3, "verify"),
        (3, "indexes"),
        (3, "migrate --dry-run"),
        (3, "copy other.db"),
        (3, "set Person ann age=1"),
    ] {
        sandbox.output(code, line);
        assert_eq!(sandbox.files(), before, "{line}");
    }
}

#[test]
fn a_file_that_is_no_database_is_left_alone() {
    let sandbox = Sandbox::at("people.json");
    let output = sandbox.output(3, "import Person people.json");
    assert!(String::from_utf8_lossy(&output.stderr).contains("people.json"));
    assert_eq!(
        std::fs::read_to_string(sandbox.path("people.json")).unwrap(),
        super::sandbox::PEOPLE
    );
}

#[test]
fn a_password_is_never_printed() {
    // The port is no number, so nothing is ever connected to.
    const URL: &str = "mongodb://ann:hunter2@localhost:port/shop";
    let sandbox = Sandbox::at(URL);
    for line in [
        "--help",
        "find --help",
        "find Person",
        URL,
        &format!("check {URL}"),
        &format!("check --schemas {URL}"),
        &format!("infer T {URL}"),
    ] {
        let output = sandbox.command(line).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            !text.is_empty() && !text.contains("hunter2"),
            "{line}: {text}"
        );
    }
}

#[test]
fn a_dash_is_standard_input() {
    let sandbox = Sandbox::new();
    let people = File::open(sandbox.path("people.json")).unwrap();
    assert!(
        sandbox
            .command("import Person -")
            .stdin(people)
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(sandbox.stdout("find Person --count"), "3\n");
}

#[test]
fn the_usual_author_signs_writes_and_does_not_narrow_the_log() {
    let sandbox = Sandbox::new().filled();
    let as_di = |line| {
        sandbox
            .command(line)
            .env("COCONUT_AUTHOR", "di")
            .output()
            .unwrap()
            .stdout
    };
    as_di("set Person ann age=33");
    let log = String::from_utf8(as_di("log Person ann")).unwrap();
    assert!(log.contains("by di") && log.contains("by loader"), "{log}");
}
