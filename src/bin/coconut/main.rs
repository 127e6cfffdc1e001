//! The `coconut` command line. It uses the library's public API only.

mod arguments;
mod commands;
mod context;
mod failure;
mod input;
mod messages;
mod notices;
mod output;
mod parallel;
mod progress;
mod rejects;
mod render;
mod schema_faults;
mod table;
mod text_changes;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Command;
use crate::context::{Context, GlobalOptions};
use crate::failure::{Exit, Failure, Result};

/// The stack of each thread that we start. A document may nest 100 levels deep.
const STACK_BYTES: usize = 8 * 1024 * 1024;

/// Validated documents with built-in history, in one file or on MongoDB
#[derive(Parser)]
#[command(
    name = "coconut",
    bin_name = "coconut",
    version,
    after_help = "Examples:
  mkdir schemas && coconut infer Person people.csv > schemas/person.yaml
  coconut import Person people.csv --key email
  coconut find Person '{age: {$lt: 30}}'
  coconut log Person --limit 5

Exit codes: 0 done, 1 the data said no, 2 bad usage or schemas, 3 the store or a file failed."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: GlobalOptions,
}

fn main() -> ExitCode {
    let exit = match Cli::try_parse() {
        Ok(cli) => match run(cli) {
            Ok(()) => Exit::Done,
            Err(failure) => failure.report(),
        },
        // The parser also answers `--help` and `--version` with an error, meant for standard output.
        Err(error) => {
            messages::usage(&error);
            if error.use_stderr() {
                Exit::Usage
            } else {
                Exit::Done
            }
        }
    };
    ExitCode::from(exit as u8)
}

fn run(cli: Cli) -> Result {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_BYTES)
        .build()
        .map_err(|error| Failure::io("cannot start", &error))?;
    // After a failure the driver may have tasks left, and those panic when their runtime is dropped.
    let runtime = std::mem::ManuallyDrop::new(runtime);

    let mut context = Context::new(cli.options)?;
    runtime.block_on(async {
        let outcome = cli.command.run(&mut context).await;

        // A command that failed may still have output to show and revisions to copy.
        let flushed = context.out.flush();
        let closed = context.close_databases().await;
        match (outcome.and(flushed), closed) {
            // The reader's leaving must not hide that the store failed.
            (Err(Failure::ClosedPipe), Err(failure)) => Err(failure),
            (outcome, closed) => outcome.and(closed),
        }
    })
}
