//! Times Coconut beside a baseline on the same data, in turn, and prints median ratios.
//! `scripts/bench.sh [FILTER]` starts the servers and runs this.

mod embedded;
mod history;
mod lists;
mod measure;
mod mongo;
mod odm;
mod past;
mod pipelines;
mod plain_json;
mod samples;
mod sharded;
mod tasks;
mod validation;

use measure::Table;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> Outcome {
    // `cargo test --benches` runs this without `--bench`, and must not take minutes.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with("--"))
        .collect();
    if let [mode, url, data] = &arguments[..]
        && mode == "odm"
    {
        return tokio::runtime::Runtime::new()?.block_on(odm::run(url, data));
    }
    let table = Table::new(arguments);
    if let Ok(router) = std::env::var("COCONUT_TEST_SHARDED") {
        return tokio::runtime::Runtime::new()?.block_on(sharded::run(&table, &router));
    }
    validation::run(&table)?;
    tokio::runtime::Runtime::new()?.block_on(async {
        for (name, variable) in [
            ("standalone", "COCONUT_TEST_STANDALONE"),
            ("replica set", "COCONUT_TEST_REPLICA_SET"),
        ] {
            match std::env::var(variable) {
                Ok(url) => mongo::run(&table, name, &url).await?,
                Err(_) => eprintln!("skipped the rows for a {name}: {variable} is not set"),
            }
        }
        embedded::run(&table).await
    })
}
