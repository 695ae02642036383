use std::process::ExitCode;
use std::sync::Arc;

use super::{Format, FormatArgument, PolicyArgument, SchemaArguments, Usage, say};
use crate::access::{Access, Identity, Requested, Rules};
use crate::catalog::SearchPath;
use crate::error::{SqlError, SqlResult};
use crate::rewrite::{self, Argument, Assignment, Effect, Request, Rewriter, Style};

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
    /// An attribute, context, company, entry_point, act_as or search_path
    #[arg(long, env = "ROWGATE_SET", value_name = "NAME=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    format: FormatArgument,
    /// The statements. Without this, they are read from standard input
    #[arg(allow_hyphen_values = true)]
    sql: Option<String>,
}

/// What `--set` and the statements' own SET have asked for.
#[derive(Default)]
struct Settings {
    requested: Requested,
    search_path: Option<String>,
}

impl Settings {
    fn set(&mut self, name: &str, value: Option<&str>) {
        let name = name.to_ascii_lowercase();
        let own = name.strip_prefix("rowgate.").unwrap_or(&name).to_owned();
        match value.filter(|it| !it.is_empty()) {
            _ if name == "search_path" => self.search_path = value.map(str::to_owned),
            Some(value) => drop(self.requested.insert(own, value.to_owned())),
            None => drop(self.requested.remove(&own)),
        }
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let mut settings = Settings::default();
    for pair in &arguments.set {
        let (name, value) = pair
            .split_once('=')
            .ok_or_else(|| Usage(format!("--set takes NAME=VALUE, and \"{pair}\" has no \"=\"")))?;
        settings.set(name, Some(value));
    }
    let rules = arguments
        .schema
        .rules(&arguments.policy)
        .await?
        .ok_or_else(|| Usage("give --upstream or --catalog".to_owned()))?;
    let sql = arguments.sql.clone().map_or_else(|| std::io::read_to_string(std::io::stdin()), Ok)?;
    let outcome = rewritten(&Arc::new(rules), &arguments.user, settings, sql.trim_start_matches('\u{feff}'));
    match (&outcome, arguments.format.format) {
        (Ok(statements), Format::Json) => say(serde_json::json!({ "statements": statements })),
        (Ok(statements), Format::Text) => {
            say(statements.iter().map(|it| it.sql.as_str()).collect::<Vec<_>>().join("\n\n"))
        }
        (Err(SqlError { code, message, detail, hint }), Format::Json) => say(
            serde_json::json!({ "error": { "sqlstate": code, "message": message, "detail": detail, "hint": hint } }),
        ),
        (Err(error), Format::Text) => {
            eprintln!("error: {error} (SQLSTATE {})", error.code);
            [("detail", &error.detail), ("hint", &error.hint)]
                .iter()
                .for_each(|(label, text)| text.iter().for_each(|text| eprintln!("{label}: {text}")));
        }
    }
    Ok(ExitCode::from(u8::from(outcome.is_err())))
}

#[derive(serde::Serialize)]
struct Statement {
    sql: String,
    policies: std::collections::BTreeSet<String>,
}

fn rewritten(rules: &Arc<Rules>, user: &str, mut settings: Settings, sql: &str) -> SqlResult<Vec<Statement>> {
    let (rewriter, mut statements) = (Rewriter::default(), Vec::new());
    for statement in rewrite::split(sql)? {
        let access = Access::new(Arc::clone(rules), Identity::assume(rules, user, &settings.requested)?);
        let path = SearchPath::new(&rules.catalog, settings.search_path.as_deref());
        let (sql, plan) = rewriter.explain(Request::new(&access, &path, Style::Readable), statement)?;
        for Assignment { name, value, .. } in
            if let Effect::Set(assignments) = &plan.effect { assignments.as_slice() } else { &[] }
        {
            if let Argument::Text(name) = name
                && (name == "search_path" || name.starts_with("rowgate."))
            {
                settings.set(name, if let Argument::Text(value) = value { Some(value) } else { None });
            }
        }
        statements
            .push(Statement { sql, policies: plan.findings.policies.into_iter().map(|(policy, _)| policy).collect() });
    }
    Ok(statements)
}
