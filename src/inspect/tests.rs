//! The policy's own tests.

use std::sync::Arc;

use tokio_postgres::{Client, SimpleQueryMessage};

use crate::access::Rules;
use crate::catalog::SearchPath;
use crate::error::{SqlError, sqlstate};
use crate::policy::{Expected, Test};
use crate::rewrite::{self, CheckColumn, Effect, Request, Rewriter, Style};
use crate::upstream::UpstreamError;

/// What a test's last statement gave.
#[derive(Default)]
struct Outcome {
    rows: Vec<Vec<Option<String>>>,
    count: u64,
}

/// Runs one in a transaction that is rolled back. Returns why it fails, if it does.
pub async fn run(rules: &Arc<Rules>, client: &Client, test: &Test) -> Result<Option<String>, UpstreamError> {
    client.batch_execute("BEGIN").await?;
    let failure = judge(&test.expected, attempt(rules, client, test).await);
    client.batch_execute("ROLLBACK").await?;
    Ok(failure)
}

async fn attempt(rules: &Arc<Rules>, client: &Client, test: &Test) -> Result<Outcome, SqlError> {
    // A test that cannot even start must not pass as a denial.
    let access = super::user_access(rules, &test.user, &test.settings)
        .map_err(|error| SqlError { code: sqlstate::INVALID_PARAMETER_VALUE, ..error })?;
    let (rewriter, path) = (Rewriter::default(), SearchPath::new(&rules.catalog, None));
    let mut outcome = Outcome::default();
    for statement in rewrite::split(&test.sql)? {
        let rewritten = rewriter.rewrite(Request::standalone(&access, &path, Style::Wire), statement)?;
        if !matches!(rewritten.plan.effect, Effect::None | Effect::ChangesSchema) {
            return Err(SqlError::unsupported("transaction control, SET, cursors or COPY FROM in a test"));
        }
        let findings = &rewritten.plan.findings;
        let messages = client.simple_query(&rewritten.with_values(&access)?).await.map_err(|error| {
            let own = error
                .as_db_error()
                .and_then(|it| findings.failed_check(it.code().code(), it.message(), &access.identity.user));
            own.unwrap_or_else(|| SqlError::new(sqlstate::INTERNAL_ERROR, UpstreamError::from(error).to_string()))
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
