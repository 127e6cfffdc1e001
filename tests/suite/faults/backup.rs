//! The backup of a replica set that `docs/operations.md` advises, taken while programs write.

use std::collections::BTreeMap;
use std::process::Command;

use super::audit::audit;
use super::failover::under_load;
use super::server::Server;
use super::writer::Writer;
use crate::support::{Site, StoreKind, TestResult, run};

/// Runs one of MongoDB's tools, while the writers go on.
async fn run_tool(name: &str, arguments: &[&str]) -> TestResult {
    let mut command = Command::new(name);
    command.args(arguments);

    let output = tokio::task::spawn_blocking(move || command.output()).await?;
    let output = output.map_err(|error| format!("cannot run {name}: {error}"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{name}: {said}");
    Ok(())
}

#[test]
#[ignore = "needs a MongoDB server and mongodump"]
fn a_dump_with_its_oplog_is_one_moment() {
    run(StoreKind::Embedded, async |site: Site| {
        // The oplog is the whole server's, so this one has no other test's writes in it.
        let source = Server::start_set("dumped", &[]).await?;
        let whole_server = format!("mongodb://{}/?replicaSet=dumped", source.host);
        let location = whole_server.replace("/?", "/shop?");
        let dump = site.folder.path().join("dump").display().to_string();

        let journal = Writer::begin_at(&location, &site).await?;
        let mut before_dump = BTreeMap::new();
        under_load(
            &location,
            &journal,
            StoreKind::ReplicaSet,
            async |progress| {
                progress.resumed().await?;
                before_dump = journal.calls()?;
                run_tool(
                    "mongodump",
                    &["--uri", &whole_server, "--oplog", "--out", &dump],
                )
                .await
            },
        )
        .await?;
        let oplog = std::fs::read(format!("{dump}/oplog.bson"))?;
        let has_writes = oplog.windows(b"shop.".len()).any(|bytes| bytes == b"shop.");
        assert!(has_writes, "nothing was written during the dump");

        let target = Server::start_set("restored", &[]).await?;
        let whole_server = format!("mongodb://{}/?replicaSet=restored", target.host);
        run_tool(
            "mongorestore",
            &["--uri", &whole_server, "--oplogReplay", "--dir", &dump],
        )
        .await?;

        // What had ended before the dump must be there. Any later call may be, and then with its revisions.
        let expected =
            journal.with_only_ended(&before_dump, &site.folder.path().join("expected"))?;
        let tally = audit(&whole_server.replace("/?", "/shop?"), &expected).await?;
        assert!(tally.acknowledged > 0 && tally.unknown > 0, "{tally}");
        Ok(())
    });
}
