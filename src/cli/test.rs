use std::process::ExitCode;
use std::sync::Arc;

use tokio_postgres::{Client, SimpleQueryMessage};

use super::{Format, FormatArgument, PolicyArgument, database, say};
use crate::access::{Access, Identity, Rules};
use crate::catalog::SearchPath;
use crate::error::{SqlError, sqlstate};
use crate::policy::{Expected, Test};
use crate::rewrite::{self, CheckColumn, Effect, Request, Rewriter, Style};

/// Run the policy's tests, each in a transaction that is rolled back
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowgate test --policy policies/erp --upstream postgres://app:secret@localhost/erp")]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArgument,
    /// The database, as postgres://user:password@host:5432/name
    #[arg(long, env = "ROWGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: String,
    #[command(flatten)]
    format: FormatArgument,
}

/// What a test's last statement gave.
#[derive(Default)]
struct Outcome {
    rows: Vec<Vec<Option<String>>>,
    count: u64,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let database = database(&arguments.upstream)?;
    let rules = Arc::new(crate::loading::from_database(&arguments.policy.policy, &database).await?);
    let (client, rewriter, mut results) = (database.get().await?, Rewriter::default(), Vec::new());
    let (is_text, mut failed) = (arguments.format.format == Format::Text, 0);
    for test in &rules.policy.tests {
        client.batch_execute("BEGIN").await?;
        let failure = judge(&test.expected, attempt(&rules, &rewriter, &client, test).await);
        client.batch_execute("ROLLBACK").await?;
        failed += usize::from(failure.is_some());
        if is_text {
            say(failure
                .as_ref()
                .map_or_else(|| format!("ok      {}", test.name), |why| format!("FAILED  {}: {why}", test.name)));
        }
        results.push(serde_json::json!({ "name": test.name, "passed": failure.is_none(), "failure": failure }));
    }
    let passed = results.len() - failed;
    say(if is_text {
        format!("\n{passed} passed, {failed} failed")
    } else {
        serde_json::json!({ "passed": passed, "failed": failed, "tests": results }).to_string()
    });
    Ok(ExitCode::from(u8::from(failed > 0)))
}

async fn attempt(rules: &Arc<Rules>, rewriter: &Rewriter, client: &Client, test: &Test) -> Result<Outcome, SqlError> {
    // A test that cannot even start must not pass as a denial.
    let identity = Identity::assume(rules, &test.user, &test.settings)
        .map_err(|error| SqlError { code: sqlstate::INVALID_PARAMETER_VALUE, ..error })?;
    let (access, path) = (Access::new(Arc::clone(rules), identity), SearchPath::new(&rules.catalog, None));
    let constructs: Vec<usize> = (0..rules.policy.constructs.len()).collect();
    let mut outcome = Outcome::default();
    for statement in rewrite::split(&test.sql)? {
        let rewritten = rewriter.rewrite(
            Request { inlined_constructs: &constructs, ..Request::new(&access, &path, Style::Wire) },
            statement,
        )?;
        if !matches!(rewritten.plan.effect, Effect::None | Effect::ChangesSchema) {
            return Err(SqlError::unsupported("transaction control, SET, cursors or COPY FROM in a test"));
        }
        let findings = &rewritten.plan.findings;
        let messages = client.simple_query(&rewritten.with_values(&access)?).await.map_err(|error| {
            let own = error
                .as_db_error()
                .and_then(|it| findings.failed_check(it.code().code(), it.message(), &access.identity.user));
            own.unwrap_or_else(|| {
                SqlError::new(sqlstate::INTERNAL_ERROR, crate::upstream::UpstreamError::from(error).to_string())
            })
        })?;
        outcome = Outcome::default();
        for message in messages {
            match message {
                SimpleQueryMessage::Row(row) if findings.check_column != CheckColumn::Alone => {
                    let width = row.len() - usize::from(findings.check_column == CheckColumn::AfterOthers);
                    outcome.rows.push((0..width).map(|column| row.get(column).map(str::to_owned)).collect());
                }
                SimpleQueryMessage::CommandComplete(count) => outcome.count = count,
                _ => {}
            }
        }
    }
    Ok(outcome)
}

/// Why the test fails, if it does.
fn judge(expected: &Expected, outcome: Result<Outcome, SqlError>) -> Option<String> {
    match (expected, outcome) {
        (Expected::Denied(true), Err(error)) if error.code == sqlstate::INSUFFICIENT_PRIVILEGE => None,
        (_, Err(error)) => Some(error.message),
        (Expected::Denied(denied), Ok(_)) => denied.then(|| "it was allowed".to_owned()),
        (Expected::Count(count), Ok(outcome)) => {
            (*count != outcome.count).then(|| format!("expected {count} rows, got {}", outcome.count))
        }
        (Expected::Rows(rows), Ok(outcome)) => {
            let same_row = |(a, b): (&Vec<Option<String>>, &Vec<Option<String>>)| {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_same(a.as_deref(), b.as_deref()))
            };
            let agrees = rows.len() == outcome.rows.len() && rows.iter().zip(&outcome.rows).all(same_row);
            (!agrees).then(|| format!("expected {}, got {}", serde_json::json!(rows), serde_json::json!(outcome.rows)))
        }
    }
}

/// YAML's `true` is the server's `t`, and its `1.5` the server's `1.50`.
fn is_same(written: Option<&str>, returned: Option<&str>) -> bool {
    let is_decimal = |text: &&str| text.contains('.') && text.parse::<f64>().is_ok();
    let trimmed = returned.filter(is_decimal).map(|it| it.trim_end_matches('0').trim_end_matches('.'));
    written == returned
        || written.is_some() && written == trimmed
        || matches!((written, returned), (Some("true"), Some("t")) | (Some("false"), Some("f")))
}
