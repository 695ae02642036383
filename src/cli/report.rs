use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::arguments::{FormatArgument, RulesArguments};
use super::output::progress;
use crate::inspect::report::report;

/// Write one HTML file for auditors
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rowgate report --policy policies/erp --upstream postgres://app:secret@localhost/erp -o access.html"
)]
pub struct Arguments {
    #[command(flatten)]
    rules: RulesArguments,
    /// The file to write
    #[arg(short, long, env = "ROWGATE_OUTPUT", value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (page, file) =
        (report(&arguments.rules.load().await?.0, progress("tables")), arguments.output.display().to_string());
    std::fs::write(&arguments.output, page).with_context(|| format!("cannot write {file}"))?;
    arguments.format.show(&serde_json::json!({ "file": file }), |_| format!("Wrote {file}."))?;
    Ok(ExitCode::SUCCESS)
}
