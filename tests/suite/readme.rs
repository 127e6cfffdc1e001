//! Plays the README's terminal session, with the binary in `COCONUT_TEST_BINARY` if that is set.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;

use crate::support::{Site, TestResult};

on_every_store!(the_session_prints_what_the_readme_shows);

async fn the_session_prints_what_the_readme_shows(site: Site) -> TestResult {
    let session = include_str!("../../README.md")
        .split("```console")
        .nth(1)
        .and_then(|rest| rest.split("```").next())
        .unwrap();
    let binary =
        std::env::var("COCONUT_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_coconut").into());
    let binaries = Path::new(&binary).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH")?);
    // Operation ids differ from run to run, so each that the README shows stands for the one printed here.
    let mut operations: HashMap<&str, String> = HashMap::new();
    for step in session.split("\n$ ").skip(1) {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        if let Some(file) = command.strip_prefix("cat ") {
            std::fs::write(site.folder.path().join(file), shown)?;
            continue;
        }
        let with_ids = |text: &str, operations: &HashMap<&str, String>| {
            operations
                .iter()
                .fold(text.to_owned(), |text, (shown, real)| {
                    text.replace(shown, real)
                })
        };
        let script = format!("exec 2>&1; {}", with_ids(command, &operations));
        let output = Command::new("sh")
            .args(["-c", &script])
            .current_dir(&site.folder)
            .env("PATH", &path)
            .env("COCONUT_DB", &site.location)
            .output()?;
        let printed = String::from_utf8(output.stdout)?;
        if let (Some((_, shown)), Some((_, real))) = (
            shown.split_once("operation: "),
            printed.split_once("operation: "),
        ) {
            operations.insert(shown.trim(), real.trim().to_owned());
        }
        assert_eq!(
            printed.trim(),
            with_ids(shown, &operations).trim(),
            "{command}"
        );
    }
    assert_eq!(operations.len(), 4);
    Ok(())
}
