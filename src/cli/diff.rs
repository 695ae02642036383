use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::builder::BoolishValueParser;

use super::arguments::{FormatArgument, SetArgument, UpstreamArgument};
use super::output::{BAD, GOOD, HEADING, joined, paint, plain, progress};
use super::status;
use crate::inspect::diff::{Changes, Count, Diff, TableChange, diff};
use crate::loading;

/// Show who gains or loses which tables, fields and how many rows between two policies
#[derive(clap::Args)]
#[command(after_help = "It reads each affected table once for each affected user.\n\n\
    Example:\n  rowgate diff --upstream postgres://app:secret@localhost/erp policies/erp proposed/erp")]
pub struct Arguments {
    #[command(flatten)]
    upstream: UpstreamArgument,
    #[command(flatten)]
    set: SetArgument,
    /// Exit with status 1 if anyone's access differs
    #[arg(long, env = "ROWGATE_EXIT_CODE", value_parser = BoolishValueParser::new())]
    exit_code: bool,
    #[command(flatten)]
    format: FormatArgument,
    /// The policy as it is: a file or a folder
    old: PathBuf,
    /// The policy as it would be
    new: PathBuf,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let database = arguments.upstream.database()?;
    let old = Arc::new(loading::from_database(&arguments.old, &database).await?);
    let new = Arc::new(loading::from_database(&arguments.new, &database).await?);
    let settings = arguments.set.settings().requested;
    if let Some(unknown) = settings.keys().find(|name| {
        [&old, &new].iter().all(|it| crate::access::identity::check_setting_exists(&it.policy, name).is_err())
    }) {
        return Err(super::Usage(format!("neither policy has a setting \"{unknown}\"")).into());
    }
    let changes = diff([&old, &new], &settings, &mut *database.get().await?, progress("users")).await?;
    arguments.format.show(&changes, text)?;
    Ok(status(arguments.exit_code && !changes.is_empty()))
}

fn text(diff: &Diff) -> String {
    let all = diff.roles.iter().map(|it| holder("role", it)).chain(diff.users.iter().map(|it| holder("user", it)));
    let all = all.chain(diff.tokens.iter().map(|it| holder("token", it)));
    Some(all.collect::<Vec<_>>().join("\n\n"))
        .filter(|it| !it.is_empty())
        .unwrap_or_else(|| "Nobody's access changes.".to_owned())
}

fn holder(kind: &str, changes: &Changes) -> String {
    let mut lines = vec![paint(HEADING, format!("{kind} {}", changes.name))];
    lines.extend(changes.gains.iter().map(|it| paint(GOOD, format!("  gains {it}"))));
    lines.extend(changes.loses.iter().map(|it| paint(BAD, format!("  loses {it}"))));
    for change in &changes.tables {
        lines.push(format!("  {}", plain(&change.table)));
        lines.extend(details(change, kind == "user").into_iter().map(|it| format!("    {it}")));
    }
    lines.join("\n")
}

fn details(change: &TableChange, is_counted: bool) -> Vec<String> {
    let (level, policies) = (&change.level, &change.policies);
    let mut lines = Vec::from_iter((level.old != level.new).then(|| format!("level: {} -> {}", level.old, level.new)));
    if policies.old != policies.new && change.row_rules_differ {
        lines.push(plain(format!("policies: {} -> {}", joined(&policies.old, "none"), joined(&policies.new, "none"))));
    } else if change.row_rules_differ {
        lines.push(plain(format!("a rule changes, among: {}", joined(&policies.new, "none"))));
    }
    lines.extend(change.fields.iter().map(|it| plain(format!("field {}: {} -> {}", it.field, it.old, it.new))));
    for rows in &change.rows {
        let amount = |count: u64| format!("{count} row{}", if count == 1 { "" } else { "s" });
        let words = match &rows.count {
            Count::Unknown { not_counted } => plain(format!("not counted: {not_counted}")),
            Count::Known { gained, lost } => {
                let parts =
                    [(GOOD, "gains", *gained), (BAD, "loses", *lost)].into_iter().filter(|(.., count)| *count > 0);
                joined(parts.map(|(style, verb, count)| paint(style, format!("{verb} {}", amount(count)))), "")
            }
        };
        lines.push(format!("{}: {words}", rows.operation));
    }
    let unaffected =
        if change.is_view { "it shows as many rows as before, maybe others" } else { "no row is affected today" };
    lines.extend((is_counted && change.row_rules_differ && change.rows.is_empty()).then(|| unaffected.to_owned()));
    lines
}
