use std::process::ExitCode;

use super::arguments::{FormatArgument, RulesArguments};
use super::output::{joined, plain, spread, table};
use crate::inspect::who_can::{Holder, Holders, who_can};

/// List the roles and users that may do one thing, and where each has it from
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rowgate who-can --policy policies/erp --upstream postgres://app:secret@localhost/erp update customers.credit_limit"
)]
pub struct Arguments {
    #[command(flatten)]
    rules: RulesArguments,
    #[command(flatten)]
    format: FormatArgument,
    /// select, insert, update, delete, execute, or a level
    operation: String,
    /// A table, a field as table.column, or a function
    object: String,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    crate::access::rights_named(&arguments.operation)
        .map_err(|it| super::Usage(format!("{it}; use select, insert, update, delete or execute")))?;
    let holders = who_can(&arguments.rules.load().await?.0, &arguments.operation, &arguments.object)?;
    arguments.format.show(&holders, text)?;
    Ok(ExitCode::SUCCESS)
}

fn text(holders: &Holders) -> String {
    let section = |kind: &str, holders: &[Holder]| {
        let rows = holders.iter().flat_map(|it| spread(&[it.name.clone(), joined(&it.limited_by, "all")], &it.paths));
        if holders.is_empty() { format!("No {kind} may.") } else { table(&[kind, "rows", "granted by"], rows) }
    };
    let mut sections = vec![section("role", &holders.roles), section("user", &holders.users)];
    if !holders.acting_logins.is_empty() {
        sections.push(plain(format!("These logins may act as one of them: {}", holders.acting_logins.join(", "))));
    }
    sections.join("\n\n")
}
