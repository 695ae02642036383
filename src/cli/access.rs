use std::process::ExitCode;

use super::arguments::{FormatArgument, RulesArguments, SetArgument};
use super::output::{HEADING, joined, paint, plain, spread, table};
use crate::inspect::effective::Effective;
use crate::inspect::{role_access, user_access};

/// Show all that a user or role may do, and where each grant comes from
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rowgate access --policy policies/erp --upstream postgres://app:secret@localhost/erp --user alice"
)]
#[group(id = "holder", args = ["user", "role"], required = true, multiple = false)]
pub struct Arguments {
    #[command(flatten)]
    rules: RulesArguments,
    /// A user, with the roles of their groups and assignments
    #[arg(long, env = "ROWGATE_USER")]
    user: Option<String>,
    /// A role on its own
    #[arg(long, env = "ROWGATE_ROLE", conflicts_with = "set")]
    role: Option<String>,
    #[command(flatten)]
    set: SetArgument,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (rules, _) = arguments.rules.load().await?;
    let access = match &arguments.user {
        Some(user) => user_access(&rules, user, &arguments.set.settings().requested)?,
        None => role_access(&rules, arguments.role.as_deref().unwrap_or_default())?,
    };
    arguments.format.show(&Effective::of(&access), text)?;
    Ok(ExitCode::SUCCESS)
}

fn text(access: &Effective) -> String {
    let mut head = vec![paint(HEADING, &access.name), plain(format!("roles: {}", joined(&access.roles, "none")))];
    head.extend((!access.powers.is_empty()).then(|| format!("powers: {}", access.powers.join(", "))));
    head.extend(
        access.withheld.iter().map(|(role, rule)| plain(format!("withheld: {role}, by segregation rule {rule}"))),
    );
    let tables = access.tables.iter().flat_map(|it| {
        spread(&[it.what.table.clone(), it.what.level.to_string(), joined(&it.what.policies, "all")], &it.paths)
    });
    let fields = access.tables.iter().flat_map(|table| {
        table.what.fields.iter().flat_map(|it| {
            let paths = table.field_paths.get(&it.field).into_iter().flatten();
            spread(&[format!("{}: {}", table.what.table, it.field), it.state()], paths)
        })
    });
    let functions = access.functions.iter().flat_map(|it| spread(std::slice::from_ref(&it.function), &it.paths));
    let sections: [(&[&str], Vec<_>); 3] = [
        (&["table", "level", "rows", "granted by"], tables.collect()),
        (&["field", "access", "granted by"], fields.collect()),
        (&["function", "granted by"], functions.collect()),
    ];
    let filled = sections.into_iter().filter(|(_, rows)| !rows.is_empty()).map(|(heading, rows)| table(heading, rows));
    [head.join("\n")].into_iter().chain(filled).collect::<Vec<_>>().join("\n\n")
}
