//! The checks that only PostgreSQL can make: types, operators and values.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Statement};

use super::{members_of, rejected};
use crate::access::{Access, Assigned, Rules};
use crate::catalog::{Catalog, Oid, SearchPath, oids};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::policy::{Diagnostic, Policy, Refresh, Span};
use crate::rewrite::{Request, Rewriter, ServerSql, Style};
use crate::upstream::{OwnPool, SHORT_LOCK_TIMEOUT, UpstreamError};

/// For all of the policy's SQL together. None of it is run.
const TRIAL_LIMIT: Duration = Duration::from_secs(60);
/// Each has cost a `lock_timeout`, and a large policy can have thousands that name one table. The rest are tried later.
const MOST_LOCKED: usize = 5;

type CachedConstructs = HashMap<usize, Vec<(String, Oid)>>;

/// What the rewriter has already rejected is not reported twice.
pub async fn check(
    rules: Arc<Rules>,
    database: &OwnPool,
    problems: &mut Vec<Diagnostic>,
) -> Result<Rules, UpstreamError> {
    let (client, policy) = (database.get().await?, &rules.policy);
    let mut trial = Trial { client: &client, policy, problems, locked: 0 };
    let (cached, locked) = match tokio::time::timeout(TRIAL_LIMIT, trial.of(&rules)).await {
        Ok(cached) => (cached?, trial.locked),
        Err(_) => return Err(database.give_up_on(client)),
    };
    drop(client);
    let mut assigned = Assigned::default();
    for (id, assignment) in policy.assignments.values().enumerate().filter(|_| problems.is_empty()).collect::<Vec<_>>()
    {
        match members_of(&rules, assignment, database).await {
            Ok(found) => drop(assigned.members.insert(id, Arc::new(found))),
            Err(error) if error.is_locked() => drop(assigned.unknown.insert(id)),
            Err(error) if !error.is_about_the_query() => return Err(error),
            Err(error) => problems.push(policy.diagnostic(assignment.span, format!("the query failed: {error}"))),
        }
    }
    // What an entry point's statements need includes the functions that their views call.
    let lacks_views = !policy.statement_files.is_empty() && rules.catalog.awaits_lock();
    Ok(rules.changed(|rules| {
        rules.is_provisional = locked > 0 || lacks_views || !assigned.unknown.is_empty();
        (rules.cached_constructs, rules.assigned) = (Arc::new(cached), assigned);
    }))
}

/// There are no arrays of arrays, a record's text cannot be read back, and boxes are not set apart by commas.
fn fits_in_array(catalog: &Catalog, oid: Oid) -> bool {
    catalog.array_type(oid).is_some() && !matches!(catalog.base_type(oid), oids::RECORD | oids::BOX)
}

struct Trial<'a> {
    client: &'a Client,
    policy: &'a Policy,
    problems: &'a mut Vec<Diagnostic>,
    /// How many could not be tried. Such a condition fails on the server if it is wrong, and such a construct is not cached.
    locked: usize,
}

impl Trial<'_> {
    async fn of(&mut self, rules: &Arc<Rules>) -> Result<CachedConstructs, UpstreamError> {
        let (access, rewriter) = (Access::unrestricted(Arc::clone(rules)), Rewriter::default());
        let (policy, catalog) = (&rules.policy, &rules.catalog);
        let request = || Request::new(&access, SearchPath::for_policies(), Style::Wire);
        for probe in &policy.probes {
            let sql = rewriter.probe_sql(request(), probe);
            self.prepare(sql, probe.span).await?;
        }
        let mut cached = HashMap::new();
        for (id, construct) in policy.constructs.values().enumerate() {
            let sql = rewriter.policy_query(request(), &construct.sql).and_then(|it| it.with_parameters(0, &[]));
            let Some(statement) = self.prepare(sql, construct.span).await? else { continue };
            let columns: Vec<_> =
                statement.columns().iter().map(|it| (it.name().to_owned(), it.type_().oid())).collect();
            if construct.refresh != Refresh::PerInvocation
                && !columns.is_empty()
                && columns.iter().all(|(_, oid)| fits_in_array(catalog, *oid))
                && rewriter.has_default_collations(request(), &construct.sql) == Ok(true)
            {
                cached.insert(id, columns);
            }
        }
        for (id, (name, attribute)) in policy.attributes.iter().enumerate() {
            let Ok(type_sql) = rewriter.attribute_type(request(), &attribute.type_sql) else { continue };
            let values = policy.users.values().filter_map(|user| Some((user.attributes.get(&id)?.as_str(), user.span)));
            self.values(&format!("attribute \"{name}\""), &type_sql, values.collect()).await?;
        }
        let holdings = policy.users.values().flat_map(|user| user.roles.iter().map(move |it| (it, user.span)));
        let companies: BTreeMap<&str, Span> = holdings
            .flat_map(|(it, span)| it.companies.iter().flatten().map(move |name| (name.as_str(), span)))
            .collect();
        let columns = policy
            .tables
            .iter()
            .filter_map(|(name, table)| catalog.relation_named(name)?.column(table.company.as_ref()?));
        for type_sql in columns.map(|it| it.type_sql.as_str()).collect::<BTreeSet<_>>() {
            self.values("a company", type_sql, companies.clone().into_iter().collect()).await?;
        }
        Ok(cached)
    }

    /// In a transaction of its own, so that it holds no lock of an earlier one and leaves no setting behind.
    async fn alone<T>(
        &self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, tokio_postgres::Error> {
        let begin = format!("BEGIN; SET LOCAL search_path = pg_catalog, public; {SHORT_LOCK_TIMEOUT}");
        // The driver sends each when it is first polled, so the three take one round trip.
        let (begun, outcome, ended) =
            tokio::join!(biased; self.client.batch_execute(&begin), work, self.client.batch_execute("ROLLBACK"));
        begun.and(ended).and(outcome)
    }

    async fn prepare(&mut self, sql: SqlResult<ServerSql>, span: Span) -> Result<Option<Statement>, UpstreamError> {
        let Some(sql) = sql.ok().filter(|_| self.locked < MOST_LOCKED) else { return Ok(None) };
        let error = match self.alone(self.client.prepare(&sql)).await {
            Ok(statement) => return Ok(Some(statement)),
            Err(error) => error,
        };
        let hint = error.as_db_error().and_then(|it| it.hint()).map(str::to_owned);
        match UpstreamError::from(error) {
            error if error.is_locked() => self.locked += 1,
            error if !error.is_about_the_query() => return Err(error),
            error => {
                let is_denied = error.code() == Some(sqlstate::INSUFFICIENT_PRIVILEGE);
                let hint = if is_denied {
                    Some("Grant this to the upstream account in the database.".to_owned())
                } else {
                    hint
                };
                self.problems.push(rejected(
                    self.policy,
                    span,
                    SqlError { hint, ..SqlError::syntax(error.to_string()) },
                ));
            }
        }
        Ok(None)
    }

    /// All at once, and in halves where one of them is wrong.
    async fn values(&mut self, what: &str, type_sql: &str, values: Vec<(&str, Span)>) -> Result<(), UpstreamError> {
        let sql = format!("SELECT pg_catalog.count(value::{type_sql}) FROM pg_catalog.unnest($1) AS value");
        let mut pending = vec![values.as_slice()];
        while let Some(part) = pending.pop().filter(|it| !it.is_empty() && self.problems.len() < 100) {
            let texts: Vec<&str> = part.iter().map(|(text, _)| *text).collect();
            let Err(error) = self.alone(self.client.query_typed(&sql, &[(&texts, Type::TEXT_ARRAY)])).await else {
                continue;
            };
            match (UpstreamError::from(error), part) {
                (error, _) if !error.is_about_the_query() => return Err(error),
                (error, [(_, span)]) => {
                    self.problems.push(self.policy.diagnostic(*span, format!("invalid value for {what}: {error}")));
                }
                _ => pending.extend(<[_; 2]>::from(part.split_at(part.len() / 2))),
            }
        }
        Ok(())
    }
}
