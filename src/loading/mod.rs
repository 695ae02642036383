//! From policy files to rules that can be enforced: read, then tried against the catalog and the server.

mod assignments;
mod on_server;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use assignments::members_of;

use crate::access::{Access, Body, Rules};
use crate::catalog::{Catalog, CatalogError, Follower, SearchPath};
use crate::error::SqlError;
use crate::policy::{self, Diagnostic, Diagnostics, Policy, Source, Span, Surroundings, Uses};
use crate::rewrite::{self, Request, Rewriter, Style};
use crate::upstream::{OwnPool, UpstreamError};

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    Policy(#[from] Diagnostics),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    /// The issuer's URL does not give the tokens' keys.
    #[error(transparent)]
    Issuer(Diagnostics),
}

pub async fn read_catalog(database: &OwnPool) -> Result<Arc<Catalog>, LoadError> {
    Ok(Follower::new(database.upstream().custom_settings()).catch_up(&mut **database.get().await?).await?)
}

/// Reads the policy and the catalog, has the server check the policy's SQL, and runs the assignments once.
pub async fn from_database(path: &Path, database: &OwnPool) -> Result<Rules, LoadError> {
    let sources = policy::read_sources(path)?;
    tried_on_server(sources, read_catalog(database).await?, database).await
}

/// It waits for no lock. What a lock keeps it from finding out is left open, in a way that shows no more rows, and the rules are
/// then marked as provisional.
pub async fn tried_on_server(
    sources: Vec<Source>,
    catalog: Arc<Catalog>,
    database: &OwnPool,
) -> Result<Rules, LoadError> {
    let (rules, mut problems) = tokio::task::spawn_blocking(move || checked(sources, catalog))
        .await
        .map_err(|error| UpstreamError::Refused(error.to_string()))?;
    let rules = on_server::check(rules, database, &mut problems).await?;
    Diagnostics::into_result(problems)?;
    Ok(rules)
}

/// Checks all that can be checked without a server. Assignments give no roles, and no construct is cached.
pub fn from_catalog(sources: Vec<Source>, catalog: Arc<Catalog>) -> Result<Rules, Diagnostics> {
    let (rules, problems) = checked(sources, catalog);
    Diagnostics::into_result(problems).map(|()| Arc::unwrap_or_clone(rules))
}

/// Checks the files against themselves.
pub fn without_catalog(sources: Vec<Source>) -> Result<Policy, Diagnostics> {
    let infer = |sql: &str| rewrite::check_syntax(sql).map(|()| Uses::default()).map_err(|error| vec![error.message]);
    let (policy, mut problems) =
        policy::read(sources, Surroundings { catalog: None, infer: &infer, statement_files: &BTreeMap::new() });
    let conditions = policy.probes.iter().map(|it| (format!("SELECT ({}\n)", it.fragment.sql), it.span));
    for (sql, span) in conditions.chain(queries(&policy).map(|(sql, span)| (sql.to_owned(), span))) {
        problems.extend(rewrite::check_syntax(&sql).err().map(|error| rejected(&policy, span, error)));
    }
    Diagnostics::into_result(problems).map(|()| policy)
}

/// The same files against the same catalog, once a feature has expired. What passed then passes now.
pub fn again(rules: &Rules) -> Policy {
    read(rules.policy.sources.clone(), &rules.loaded, &rules.policy.statement_files).0
}

fn read(
    sources: Vec<Source>,
    catalog: &Arc<Catalog>,
    statement_files: &BTreeMap<PathBuf, String>,
) -> (Policy, Vec<Diagnostic>) {
    let access = Access::unrestricted(Arc::new(Rules::new(Policy::default(), Arc::clone(catalog))));
    let (rewriter, path) = (Rewriter::default(), SearchPath::new(catalog, None));
    let infer = |sql: &str| rewriter.file_uses(Request::new(&access, &path, Style::Wire), sql);
    policy::read(sources, Surroundings { catalog: Some(catalog), infer: &infer, statement_files })
}

fn checked(sources: Vec<Source>, catalog: Arc<Catalog>) -> (Arc<Rules>, Vec<Diagnostic>) {
    let (policy, mut problems) = read(sources, &catalog, &BTreeMap::new());
    let access = Access::unrestricted(Arc::new(Rules::new(policy, catalog)));
    let (policy, catalog, rewriter) = (&access.rules.policy, &access.rules.catalog, Rewriter::default());
    let request = Request::new(&access, SearchPath::for_policies(), Style::Wire);
    let mut reject =
        |span, result: Result<(), SqlError>| problems.extend(result.err().map(|error| rejected(policy, span, error)));
    policy.attributes.values().for_each(|it| reject(it.span, rewriter.attribute_type(request, &it.type_sql).map(drop)));
    policy.probes.iter().for_each(|it| reject(it.span, rewriter.probe_sql(request, it).map(drop)));
    queries(policy).for_each(|(sql, span)| reject(span, rewriter.policy_query(request, sql).map(drop)));
    for (name, span) in &policy.checked_functions {
        let causes = catalog
            .functions_named(&name.name)
            .filter(|it| it.name == *name)
            .filter_map(|it| Body::of(catalog, it).err())
            .filter(|cause| cause != Body::LOCKED);
        problems.extend(
            causes
                .take(1)
                .map(|cause| policy.diagnostic(*span, format!("function \"{name}\" cannot be checked: {cause}"))),
        );
    }
    (Arc::clone(&access.rules), problems)
}

fn queries(policy: &Policy) -> impl Iterator<Item = (&str, Span)> {
    let constructs = policy.constructs.values().map(|it| (it.sql.as_str(), it.span));
    constructs.chain(policy.assignments.values().map(|it| (it.sql.as_str(), it.span)))
}

fn rejected(policy: &Policy, span: Span, error: SqlError) -> Diagnostic {
    // The rewriter's own hint, which is worded as PostgreSQL's.
    let help = error.hint.map(|hint| match hint.strip_prefix("Perhaps you meant to reference the column ") {
        Some(column) => format!("did you mean {}?", column.trim_end_matches('.')),
        None => hint,
    });
    let mut problem = policy.diagnostic(span, format!("invalid SQL: {}", error.message));
    problem.help = help;
    problem
}
