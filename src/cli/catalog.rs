use std::process::ExitCode;

use super::arguments::UpstreamArgument;
use super::output::say;

/// Print a snapshot of the schema, for working without a database
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowgate catalog --upstream postgres://app:secret@localhost/erp > catalog.json")]
pub struct Arguments {
    #[command(flatten)]
    upstream: UpstreamArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    say(serde_json::to_string(&arguments.upstream.catalog().await?.snapshot)?);
    Ok(ExitCode::SUCCESS)
}
