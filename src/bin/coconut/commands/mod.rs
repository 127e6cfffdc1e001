//! The commands, a file for each.

mod adopt;
mod aggregate;
mod blame;
mod check;
mod completions;
mod copy;
mod delete;
mod diff;
mod export;
mod find;
mod get;
mod history;
mod import;
mod indexes;
mod infer;
mod json_schema;
mod log;
mod migrate;
mod prune;
mod purge;
mod redact;
mod restore;
mod revert;
mod set;
mod undo;
mod update;
mod validate;
mod verify;

use crate::context::Context;
use crate::failure::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    Check(check::Check),
    Infer(infer::Infer),
    Validate(validate::Validate),
    Import(import::Import),
    Export(export::Export),
    Find(find::Find),
    Aggregate(aggregate::Aggregate),
    Get(get::Get),
    Set(set::Set),
    Update(update::Update),
    Delete(delete::Delete),
    Restore(restore::Restore),
    History(history::History),
    Log(log::Log),
    Diff(diff::Diff),
    Blame(blame::Blame),
    Revert(revert::Revert),
    Undo(undo::Undo),
    Redact(redact::Redact),
    Prune(prune::Prune),
    Purge(purge::Purge),
    Verify(verify::Verify),
    Migrate(migrate::Migrate),
    Adopt(adopt::Adopt),
    Copy(copy::Copy),
    Indexes(indexes::Indexes),
    JsonSchema(json_schema::JsonSchema),
    Completions(completions::Completions),
}

impl Command {
    pub async fn run(self, context: &mut Context) -> Result {
        match self {
            Command::Check(command) => command.run(context),
            Command::Infer(command) => command.run(context),
            Command::Validate(command) => command.run(context).await,
            Command::Import(command) => command.run(context).await,
            Command::Export(command) => command.run(context).await,
            Command::Find(command) => command.run(context).await,
            Command::Aggregate(command) => command.run(context).await,
            Command::Get(command) => command.run(context).await,
            Command::Set(command) => command.run(context).await,
            Command::Update(command) => command.run(context).await,
            Command::Delete(command) => command.run(context).await,
            Command::Restore(command) => command.run(context).await,
            Command::History(command) => command.run(context).await,
            Command::Log(command) => command.run(context).await,
            Command::Diff(command) => command.run(context).await,
            Command::Blame(command) => command.run(context).await,
            Command::Revert(command) => command.run(context).await,
            Command::Undo(command) => command.run(context).await,
            Command::Redact(command) => command.run(context).await,
            Command::Prune(command) => command.run(context).await,
            Command::Purge(command) => command.run(context).await,
            Command::Verify(command) => command.run(context).await,
            Command::Migrate(command) => command.run(context).await,
            Command::Adopt(command) => command.run(context).await,
            Command::Copy(command) => command.run(context).await,
            Command::Indexes(command) => command.run(context).await,
            Command::JsonSchema(command) => command.run(context),
            Command::Completions(command) => command.run(context),
        }
    }
}
