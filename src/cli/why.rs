use std::process::ExitCode;

use super::arguments::{FormatArgument, RulesArguments, SetArgument, pair};
use super::output::{BAD, GOOD, HEADING, joined, paint, plain};
use crate::inspect::user_access;
use crate::inspect::why::{Field, Step, Why, why};

/// Say why a user may or may not read and change one row
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  rowgate why --policy policies/erp --upstream postgres://app:secret@localhost/erp --user alice sales_lines id=3"
)]
pub struct Arguments {
    #[command(flatten)]
    rules: RulesArguments,
    /// The user to ask about
    #[arg(long, env = "ROWGATE_USER")]
    user: String,
    #[command(flatten)]
    set: SetArgument,
    #[command(flatten)]
    format: FormatArgument,
    /// A table or view
    table: String,
    /// Enough columns to find one row
    #[arg(value_name = "COLUMN=VALUE", required = true, value_parser = pair)]
    key: Vec<(String, String)>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (rules, database) = arguments.rules.load().await?;
    let access = user_access(&rules, &arguments.user, &arguments.set.settings().requested)?;
    let key: Vec<(&str, &str)> = arguments.key.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    let answer = why(&access, &mut *database.get().await?, &arguments.table, &key).await?;
    let row = joined(key.iter().map(|(name, value)| format!("{name}={value}")), "");
    arguments.format.show(&answer, |it| text(it, &row))?;
    Ok(ExitCode::SUCCESS)
}

fn text(answer: &Why, row: &str) -> String {
    let mut lines = vec![paint(HEADING, format!("{} and {} ({row})", answer.user, answer.table)), String::new()];
    for verdict in &answer.operations {
        let word = if verdict.allowed { paint(GOOD, "allowed") } else { paint(BAD, "denied") };
        lines.push(format!("{}  {word}", verdict.operation));
        let grants = verdict
            .granted_by
            .iter()
            .map(|it| if it.roles.is_empty() { it.to_string() } else { format!("granted by {it}") });
        lines.extend(
            grants
                .chain(verdict.reasons.iter().cloned())
                .chain(verdict.caveats.iter().cloned())
                .map(|it| format!("        {}", plain(it))),
        );
    }
    for applied in &answer.policies {
        let word = if applied.passes { paint(GOOD, "passes") } else { paint(BAD, "fails") };
        let kind = if applied.not_exists { ", which hides what matches," } else { "" };
        lines.push(format!("\npolicy {}{kind} {word}", plain(&applied.policy)));
        tree(&applied.chains, "", &mut lines);
    }
    lines.extend((!answer.fields.is_empty() || !answer.fields_under.is_empty()).then(|| "\nfields".to_owned()));
    let state = |it: &Field| match (it.read, it.may_update) {
        ("readable", true) => "closed to inserts",
        ("readable", false) => "read-only",
        (hidden, _) => hidden,
    };
    lines.extend(answer.fields_under.iter().map(|it| plain(format!("  {} is {}", it.field, it.state()))));
    lines.extend(answer.fields.iter().map(|it| format!("  {} is {}", plain(&it.field), state(it))));
    lines.join("\n")
}

fn tree(steps: &[Step], margin: &str, lines: &mut Vec<String>) {
    for (position, step) in steps.iter().enumerate() {
        let (branch, below) = if position + 1 == steps.len() { ("└─", "   ") } else { ("├─", "│  ") };
        let ending = step.ending().map(|it| format!(" {it}")).unwrap_or_default();
        lines.push(format!("{margin}{branch} {}", plain(step.describe() + &ending)));
        tree(&step.parents, &format!("{margin}{below}"), lines);
    }
}
