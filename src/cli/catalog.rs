use std::process::ExitCode;

use super::{database, say};
use crate::catalog::Catalog;

/// Print a snapshot of the schema, for working without a database
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowgate catalog --upstream postgres://app:secret@localhost/erp > catalog.json")]
pub struct Arguments {
    /// The database, as postgres://user:password@host:5432/name
    #[arg(long, env = "ROWGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: String,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let catalog = Catalog::from_database(&mut *database(&arguments.upstream)?.get().await?).await?;
    say(serde_json::to_string(&catalog.snapshot)?);
    Ok(ExitCode::SUCCESS)
}
