use std::process::ExitCode;

use super::arguments::{FormatArgument, PolicyArgument, SchemaArguments, SetArgument};
use super::output::say;
use super::{Usage, status};
use crate::error::SqlError;
use crate::inspect::preview::preview;

/// Print the SQL that the database would get, and run nothing
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rowgate rewrite --policy policies/erp --catalog catalog.json --user alice 'SELECT * FROM sales_orders'"
)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArgument,
    #[command(flatten)]
    schema: SchemaArguments,
    /// The user to rewrite for
    #[arg(long, env = "ROWGATE_USER")]
    user: String,
    #[command(flatten)]
    set: SetArgument,
    #[command(flatten)]
    format: FormatArgument,
    /// The statements. Without this, they are read from standard input
    #[arg(allow_hyphen_values = true)]
    sql: Option<String>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let rules = arguments.schema.rules(&arguments.policy).await?;
    let rules = rules.ok_or_else(|| Usage("give --upstream or --catalog".to_owned()))?;
    let sql = arguments.sql.clone().map_or_else(|| std::io::read_to_string(std::io::stdin()), Ok)?;
    let outcome = preview(&rules, &arguments.user, arguments.set.settings(), &sql);
    let is_refused = outcome.is_err();
    match (outcome, arguments.format.is_json()) {
        (Ok(statements), true) => say(serde_json::json!({ "statements": statements })),
        (Err(SqlError { code, message, detail, hint, .. }), true) => {
            say(
                serde_json::json!({ "error": { "sqlstate": code, "message": message, "detail": detail, "hint": hint } }),
            );
        }
        (outcome, false) => say(outcome?.into_iter().map(|it| it.sql).collect::<Vec<_>>().join("\n\n")),
    }
    Ok(status(is_refused))
}
