//! What a person sees, through a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};

use super::sandbox::Sandbox;

/// Runs a command with `typed` waiting on its terminal, and returns its exit code and the screen.
fn on_terminal(
    sandbox: &Sandbox,
    line: &str,
    typed: &str,
    variables: &[(&str, &str)],
) -> (i32, String) {
    let master =
        pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::grantpt(&master)
        .and_then(|()| pty::unlockpt(&master))
        .unwrap();
    let name = pty::ptsname(&master, Vec::new()).unwrap();
    let end = || {
        rustix::fs::open(
            &name,
            OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
            Mode::empty(),
        )
        .unwrap()
    };
    let mut command = sandbox.command(line);
    command
        .env("TERM", "xterm")
        .envs(variables.iter().copied())
        .stdin(end())
        .stdout(end())
        .stderr(end());
    let mut child = command.spawn().unwrap();
    drop(command);
    let (mut master, mut screen) = (File::from(master), Vec::new());
    master.write_all(typed.as_bytes()).unwrap();
    // Linux ends a terminal's output with an error.
    let _ = master.read_to_end(&mut screen);
    (
        child.wait().unwrap().code().unwrap(),
        String::from_utf8(screen).unwrap().replace("\r\n", "\n"),
    )
}

#[test]
fn documents_are_indented_and_rows_are_tables() {
    let sandbox = Sandbox::new().filled();
    let screen = |line| on_terminal(&sandbox, line, "", &[("NO_COLOR", "1")]).1;
    let lines = [
        "get Person ann",
        "find Person --fields name,address.city --sort {age:1}",
        "history Person ann age",
        "get Person bo --json",
    ];
    insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, {
        insta::assert_snapshot!("terminal", lines.map(screen).join("\n"));
    });
}

#[test]
fn a_diff_is_coloured_unless_no_color_is_set() {
    let sandbox = Sandbox::new().filled();
    sandbox.stdout("set Person ann age=33");
    let screen = |variables| on_terminal(&sandbox, "diff Person ann 1 2", "", variables).1;
    assert_eq!(
        screen(&[]),
        "\x1b[31m- age: 32\x1b[0m\n\x1b[32m+ age: 33\x1b[0m\n"
    );
    assert_eq!(screen(&[("NO_COLOR", "1")]), "- age: 32\n+ age: 33\n");
}

#[test]
fn no_export_reaches_the_screen_raw() {
    let sandbox = Sandbox::new().filled();
    sandbox.stdout("set Person ann 'name=A\u{1b}[2J'");
    let (code, screen) = on_terminal(&sandbox, "export Person --format csv", "", &[]);
    assert!(
        code == 0 && screen.contains(r"A\u{1b}[2J") && !screen.contains('\x1b'),
        "{screen:?}"
    );
    assert_eq!(
        on_terminal(&sandbox, "export Person --format bson", "", &[]).0,
        2
    );
}

#[test]
fn erasing_and_mass_deletion_wait_for_a_yes() {
    for (line, question, left) in [
        (
            "purge Person ann",
            "erase Person \"ann\" and its history for good",
            "2\n",
        ),
        (
            "import Person one.json --sync",
            "delete 2 of the 3 Person documents",
            "1\n",
        ),
    ] {
        let sandbox = Sandbox::new().filled();
        sandbox.write("one.json", "{_id: 'bo', name: 'Bo'}");
        let (code, screen) = on_terminal(&sandbox, line, "\n", &[]);
        assert!(code == 1 && screen.contains(question), "{screen}");
        assert_eq!(sandbox.stdout("find Person --count"), "3\n");
        assert_eq!(on_terminal(&sandbox, line, "y\n", &[]).0, 0);
        assert_eq!(sandbox.stdout("find Person --count"), left);
    }
}

#[test]
fn an_import_shows_its_progress() {
    let (code, screen) = on_terminal(&Sandbox::new(), "import Person people.json", "", &[]);
    assert!(
        code == 0 && screen.contains("writing") && screen.contains("3 created"),
        "{screen:?}"
    );
}
