//! Input past a limit is refused by name, under a cap on memory and processor time.

use std::io::Write;
use std::process::Command;

use super::Sandbox;
use crate::support::{Site, TestResult};

on_every_store!(input_past_a_limit_is_refused_within_the_caps);

const CAPS: &str = "ulimit -d 500000; ulimit -t 30";

#[track_caller]
fn assert_refused(sandbox: &Sandbox, line: &str, naming: &str) {
    let uncapped = sandbox.command(line);
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("{CAPS}; exec \"$@\""), "sh"])
        .arg(uncapped.get_program())
        .args(uncapped.get_args());
    command
        .envs(
            uncapped
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        )
        .current_dir(sandbox.path(""));
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let short = |text: &str| text.chars().take(600).collect::<String>();
    assert!(
        matches!(output.status.code(), Some(1..=3)) && said.contains(naming),
        "{}\n{}: {}",
        short(line),
        output.status,
        short(&said)
    );
}

fn alias_bomb() -> String {
    let level = |n: usize| {
        format!(
            "l{n}: &l{n} [{}]\n",
            vec![format!("*l{}", n - 1); 10].join(", ")
        )
    };
    ["l0: &l0 [x]\n".to_owned()]
        .into_iter()
        .chain((1..12).map(level))
        .collect()
}

/// A gigabyte of blank lines, in members of a megabyte.
fn gzip_bomb() -> TestResult<Vec<u8>> {
    let member = |content: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(content).and_then(|()| encoder.finish())
    };
    Ok([
        member(b"{\"_id\": 5}\n")?,
        member(&[b'\n'; 1 << 20])?.repeat(1024),
    ]
    .concat())
}

async fn input_past_a_limit_is_refused_within_the_caps(site: Site) -> TestResult {
    let sandbox = Sandbox::at(&site.location).filled();
    let nested =
        |open: &str, close: &str, depth| format!("{}1{}", open.repeat(depth), close.repeat(depth));
    let before = sandbox.stdout("log --json");

    let files = [
        (
            "deep.json",
            nested("{\"a\":", "}", 1_000_000).into_bytes(),
            "100 levels",
        ),
        (
            "deep.yaml",
            format!("a: {}", nested("[", "]", 100_000)).into_bytes(),
            "deep",
        ),
        (
            "large.json",
            format!("{{\"_id\": 5, \"name\": \"{}\"}}", "x".repeat(17 << 20)).into_bytes(),
            "16 MiB",
        ),
        (
            "large.bson",
            [&0x7000_0000_i32.to_le_bytes()[..], &[2, b'a', 0, 9, 9]].concat(),
            "bytes",
        ),
        ("aliases.yaml", alias_bomb().into_bytes(), "alias"),
        ("bomb.json.gz", gzip_bomb()?, "500 times"),
    ];
    for (name, content, naming) in files {
        sandbox.write(name, content);
        assert_refused(&sandbox, &format!("import Pet {name}"), naming);
    }
    sandbox.write("index.csv", "_id,name,tags.999999999\ndi,Di,x\n");
    assert_refused(&sandbox, "import Person index.csv", "999999999");

    let schemas = [
        (
            format!("T: any\n{}", "# padding\n".repeat(500_000)),
            "4194304 bytes",
        ),
        (
            format!("T: {}", nested("{dict: {a: ", "}}", 50_000)),
            "deep",
        ),
        (alias_bomb(), "alias"),
        (
            format!("T: {{a: {{str: any, pattern: {}}}}}", "x".repeat(40_000)),
            "32000",
        ),
        (
            "T: {a: {str: any, pattern: '((x{1000}){1000}){1000}'}}".to_owned(),
            "size",
        ),
    ];
    for (content, naming) in schemas {
        sandbox.write("other.yaml", content);
        assert_refused(&sandbox, "check --schemas other.yaml", naming);
    }

    for (line, naming) in [
        (
            format!("find Person '{}'", nested("{$and: [", "]}", 10_000)),
            "100 levels",
        ),
        (
            format!(
                "find Person '{{name: {{$regex: \"{}\"}}}}'",
                "x".repeat(40_000)
            ),
            "32000",
        ),
        (
            format!("set Person ann {}a=1", "a.".repeat(50_000)),
            "parts",
        ),
        ("set Person ann tags.999999999=x".to_owned(), "past the end"),
        (
            "update Person '{}' '{$set: {\"tags.999999999\": \"x\"}}'".to_owned(),
            "10000",
        ),
    ] {
        assert_refused(&sandbox, &line, naming);
    }
    assert_eq!(sandbox.stdout("log --json"), before);
    Ok(())
}
