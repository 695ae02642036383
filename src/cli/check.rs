use std::process::ExitCode;

use super::{Format, FormatArgument, PolicyArgument, SchemaArguments, diagnostics, say};
use crate::{loading, policy};

/// Report every error in a policy
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rowgate check --policy policies/erp --upstream postgres://app:secret@localhost/erp"
)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArgument,
    #[command(flatten)]
    schema: SchemaArguments,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let checked = summary(&arguments).await;
    if arguments.format.format == Format::Text {
        return checked.map(say).map(|()| ExitCode::SUCCESS);
    }
    let errors = match checked {
        Ok(_) => Vec::new(),
        Err(error) => diagnostics(&error).map(|it| it.0.clone()).ok_or(error)?,
    };
    say(serde_json::json!({ "ok": errors.is_empty(), "errors": errors }));
    Ok(ExitCode::from(u8::from(!errors.is_empty())))
}

async fn summary(arguments: &Arguments) -> anyhow::Result<String> {
    let (policy, caveat) = match arguments.schema.rules(&arguments.policy).await? {
        Some(rules) if arguments.schema.catalog.is_some() => {
            (rules.policy, "\nThe types in its SQL were not checked: that takes --upstream.")
        }
        Some(rules) => (rules.policy, ""),
        None => (
            loading::without_catalog(policy::read_sources(&arguments.policy.policy)?)?.into(),
            "\nTables and columns were not checked: that takes --upstream or --catalog.",
        ),
    };
    Ok(format!(
        "The policy is valid. Users: {}, roles: {}, row policies: {}.{caveat}",
        policy.users.len(),
        policy.roles.len(),
        policy.row_policies.len()
    ))
}
