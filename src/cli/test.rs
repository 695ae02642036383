use std::process::ExitCode;

use super::arguments::{FormatArgument, RulesArguments};
use super::output::{BAD, GOOD, paint, plain, say};
use super::status;
use crate::inspect::tests;

/// Run the policy's tests, each in a transaction that is rolled back
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowgate test --policy policies/erp --upstream postgres://app:secret@localhost/erp")]
pub struct Arguments {
    #[command(flatten)]
    rules: RulesArguments,
    #[command(flatten)]
    format: FormatArgument,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (rules, database) = arguments.rules.load().await?;
    let (client, mut results, mut failed) = (database.get().await?, Vec::new(), 0);
    for test in &rules.policy.tests {
        let failure = tests::run(&rules, &client, test).await?;
        failed += usize::from(failure.is_some());
        match &failure {
            _ if arguments.format.is_json() => {}
            Some(why) => say(format!("{}  {}: {}", paint(BAD, "FAILED"), plain(&test.name), plain(why))),
            None => say(format!("{}      {}", paint(GOOD, "ok"), plain(&test.name))),
        }
        results.push(serde_json::json!({ "name": test.name, "passed": failure.is_none(), "failure": failure }));
    }
    let passed = results.len() - failed;
    let report = serde_json::json!({ "passed": passed, "failed": failed, "tests": results });
    arguments.format.show(&report, |_| format!("\n{passed} passed, {failed} failed"))?;
    Ok(status(failed > 0))
}
