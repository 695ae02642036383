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
#[group(id = "holder", args = ["user", "role"], required = true, multiple = true)]
pub struct Arguments {
    #[command(flatten)]
    rules: RulesArguments,
    /// A user, with the roles of their groups and assignments
    #[arg(long, env = "ROWGATE_USER")]
    user: Option<String>,
    /// A role on its own, to which --set does not apply
    #[arg(long, env = "ROWGATE_ROLE")]
    role: Option<String>,
    #[command(flatten)]
    set: SetArgument,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    // A flag counts before the environment, which may be set up for other commands.
    let is_flag = |variable, value: &Option<String>| value.is_some() && std::env::var(variable).ok() != *value;
    let (by_user, by_role) = (is_flag("ROWGATE_USER", &arguments.user), is_flag("ROWGATE_ROLE", &arguments.role));
    if by_user && by_role {
        return Err(super::Usage("give --user or --role, not both".to_owned()).into());
    }
    let (rules, _) = arguments.rules.load().await?;
    let access = match arguments.user.as_ref().filter(|_| !by_role) {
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
