use std::process::ExitCode;

use clap::builder::BoolishValueParser;

use super::arguments::{FormatArgument, PolicyArgument, SchemaArguments};
use super::output::{complain, say};
use super::{diagnostics, status};
use crate::inspect::lints::{self, Warning};
use crate::loading;
use crate::policy::{self, Policy};

/// Report every error in a policy, and warn of what looks like a mistake
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rowgate check --policy policies/erp --upstream postgres://app:secret@localhost/erp"
)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArgument,
    #[command(flatten)]
    schema: SchemaArguments,
    /// Fail on a warning too
    #[arg(long, env = "ROWGATE_DENY_WARNINGS", value_parser = BoolishValueParser::new())]
    deny_warnings: bool,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (summary, warnings, errors) = match checked(&arguments).await {
        Ok((summary, warnings)) => (summary, warnings, Vec::new()),
        Err(error) if !arguments.format.is_json() => return Err(error),
        Err(error) => (String::new(), Vec::new(), diagnostics(&error).map(|it| it.0.clone()).ok_or(error)?),
    };
    let fails = !errors.is_empty() || arguments.deny_warnings && !warnings.is_empty();
    if arguments.format.is_json() {
        say(serde_json::json!({ "ok": !fails, "errors": errors, "warnings": warnings }));
        return Ok(status(fails));
    }
    warnings.iter().for_each(|it| say(format!("{it}\n")));
    say(summary);
    if let Some(Warning { name, subject, .. }) = warnings.first() {
        say(format!("Warnings: {}. To accept one, write `silence: {{ {name}: [{subject}] }}`.", warnings.len()));
    }
    if fails {
        complain("error: there are warnings, and --deny-warnings is set");
    }
    Ok(status(fails))
}

async fn checked(arguments: &Arguments) -> anyhow::Result<(String, Vec<Warning>)> {
    let summary = |policy: &Policy, caveat: &str| {
        let (users, roles, policies) = (policy.users.len(), policy.roles.len(), policy.row_policies.len());
        format!(
            "The policy is valid. Users: {users}, roles: {roles}, row policies: {policies}. Version: {}.{caveat}",
            policy.digest
        )
    };
    let Some(rules) = arguments.schema.rules(&arguments.policy).await? else {
        let policy = loading::without_catalog(policy::read_sources(&arguments.policy.policy)?)?;
        let caveat = "\nTables and columns were not checked: that takes --upstream or --catalog.";
        return Ok((summary(&policy, caveat), lints::of_policy(&policy)));
    };
    let caveat =
        arguments.schema.catalog.as_ref().map(|_| "\nThe types in its SQL were not checked: that takes --upstream.");
    let caveat =
        caveat.or(rules.is_provisional.then_some("\nSome of its SQL was not checked, since a table is locked."));
    Ok((summary(&rules.policy, caveat.unwrap_or_default()), lints::of_rules(&rules)))
}
