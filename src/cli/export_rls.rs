use std::process::ExitCode;

use super::arguments::{FormatArgument, RulesArguments};
use super::output::progress;
use crate::inspect::export::export;

/// Print SQL that gives the users the same grants and row rules natively
#[derive(clap::Args)]
#[command(after_help = "It runs nothing. The SQL starts with a list of what it cannot express.\n\n\
    Example:\n  rowgate export-rls --policy policies/erp --upstream postgres://app:secret@localhost/erp > native.sql")]
pub struct Arguments {
    #[command(flatten)]
    rules: RulesArguments,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let exported = export(&arguments.rules.load().await?.0, progress("users"))?;
    arguments.format.show(&exported, |it| it.sql.clone())?;
    Ok(ExitCode::SUCCESS)
}
