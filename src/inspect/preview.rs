//! The SQL that the database would get from one user, without running it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::access::{Requested, Rules};
use crate::catalog::SearchPath;
use crate::error::SqlResult;
use crate::rewrite::{self, Argument, Assignment, Effect, Request, Rewriter, Style};

/// One rewritten statement.
#[derive(Debug, Clone, serde::Serialize)]
#[non_exhaustive]
pub struct Statement {
    /// It runs as it is, and starts with comments that say what was applied.
    pub sql: String,
    /// The names of the policies that were applied.
    pub policies: BTreeSet<String>,
}

/// What `--set` and the statements' own SET have asked for.
#[derive(Default)]
pub struct Settings {
    pub requested: Requested,
    search_path: Option<String>,
}

impl Settings {
    pub fn new<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut settings = Self::default();
        pairs.into_iter().for_each(|(name, value)| settings.set(name, Some(value)));
        settings
    }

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

pub fn preview(rules: &Arc<Rules>, user: &str, mut settings: Settings, sql: &str) -> SqlResult<Vec<Statement>> {
    let (rewriter, mut statements) = (Rewriter::default(), Vec::new());
    for statement in rewrite::split(sql.trim_start_matches('\u{feff}'))? {
        let access = super::user_access(rules, user, &settings.requested)?;
        let path = SearchPath::new(&rules.catalog, settings.search_path.as_deref());
        let (sql, plan) = rewriter.explain(Request::new(&access, &path, Style::Readable), statement)?;
        let assignments = if let Effect::Set(assignments) = &plan.effect { assignments.as_slice() } else { &[] };
        for Assignment { name, value, .. } in assignments {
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
