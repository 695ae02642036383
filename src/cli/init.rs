use std::process::ExitCode;

use super::arguments::{FormatArgument, UpstreamArgument};
use crate::inspect::starter::starter_policy;

/// Print a commented starter policy for a database
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowgate init --upstream postgres://app:secret@localhost/erp > policy.yaml")]
pub struct Arguments {
    #[command(flatten)]
    upstream: UpstreamArgument,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let yaml = starter_policy(&*arguments.upstream.catalog().await?);
    arguments.format.show(&serde_yaml::from_str::<serde_yaml::Value>(&yaml)?, |_| yaml.trim_end().to_owned())?;
    Ok(ExitCode::SUCCESS)
}
