//! The checks that only PostgreSQL can make: types, operators and values.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Statement};

use super::{members_of, rejected};
use crate::access::{Access, Rules};
use crate::catalog::{Catalog, Oid, SearchPath, oids};
use crate::error::{SqlError, SqlResult};
use crate::policy::{Diagnostic, Policy, Refresh, Span};
use crate::rewrite::{Request, Rewriter, ServerSql, Style};
use crate::upstream::UpstreamError;

/// What the rewriter has already rejected is not reported twice.
pub async fn check(
    rules: Arc<Rules>,
    client: &mut Client,
    problems: &mut Vec<Diagnostic>,
) -> Result<Rules, UpstreamError> {
    let (access, rewriter) = (Access::unrestricted(Arc::clone(&rules)), Rewriter::default());
    let (policy, catalog) = (&rules.policy, &rules.catalog);
    let request = || Request::new(&access, SearchPath::for_policies(), Style::Wire);
    let mut trial = Trial { client, policy, problems };
    trial.client.batch_execute("SET search_path = pg_catalog, public").await?;
    for probe in &policy.probes {
        let sql = rewriter.probe_sql(request(), probe);
        trial.prepare(sql, probe.span).await?;
    }
    let mut cached = HashMap::new();
    for (id, construct) in policy.constructs.values().enumerate() {
        let sql = rewriter.policy_query(request(), &construct.sql).and_then(|it| it.with_parameters(0, &[]));
        let Some(statement) = trial.prepare(sql, construct.span).await? else { continue };
        let columns: Vec<_> = statement.columns().iter().map(|it| (it.name().to_owned(), it.type_().oid())).collect();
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
        trial.values(&format!("attribute \"{name}\""), &type_sql, values.collect()).await?;
    }
    let holdings = policy.users.values().flat_map(|user| user.roles.iter().map(move |it| (it, user.span)));
    let companies: BTreeMap<&str, Span> =
        holdings.flat_map(|(it, span)| it.companies.iter().flatten().map(move |name| (name.as_str(), span))).collect();
    let columns =
        policy.tables.iter().filter_map(|(name, table)| catalog.relation_named(name)?.column(table.company.as_ref()?));
    for type_sql in columns.map(|it| it.type_sql.as_str()).collect::<BTreeSet<_>>() {
        trial.values("a company", type_sql, companies.clone().into_iter().collect()).await?;
    }
    trial.client.batch_execute("RESET search_path").await?;
    let mut members = BTreeMap::new();
    for (id, assignment) in policy.assignments.values().enumerate().filter(|_| problems.is_empty()).collect::<Vec<_>>()
    {
        match members_of(&rules, assignment, client).await {
            Ok(found) => drop(members.insert(id, Arc::new(found))),
            Err(error) => problems.push(policy.diagnostic(assignment.span, format!("the query failed: {error}"))),
        }
    }
    Ok(rules.changed(|rules| (rules.cached_constructs, rules.assigned.members) = (Arc::new(cached), members)))
}

/// There are no arrays of arrays, a record's text cannot be read back, and boxes are not set apart by commas.
fn fits_in_array(catalog: &Catalog, oid: Oid) -> bool {
    catalog.array_type(oid).is_some() && !matches!(catalog.base_type(oid), oids::RECORD | oids::BOX)
}

struct Trial<'a> {
    client: &'a Client,
    policy: &'a Policy,
    problems: &'a mut Vec<Diagnostic>,
}

impl Trial<'_> {
    async fn prepare(&mut self, sql: SqlResult<ServerSql>, span: Span) -> Result<Option<Statement>, UpstreamError> {
        let Ok(sql) = sql else { return Ok(None) };
        let error = match self.client.prepare(&sql).await {
            Ok(statement) => return Ok(Some(statement)),
            Err(error) => error,
        };
        let Some(cause) = error.as_db_error() else { return Err(error.into()) };
        let is_denied = *cause.code() == SqlState::INSUFFICIENT_PRIVILEGE;
        let hint = if is_denied { Some("Grant this to the upstream account in the database.") } else { cause.hint() };
        let error = SqlError { hint: hint.map(str::to_owned), ..SqlError::syntax(cause.message()) };
        self.problems.push(rejected(self.policy, span, error));
        Ok(None)
    }

    /// All at once, and in halves where one of them is wrong.
    async fn values(&mut self, what: &str, type_sql: &str, values: Vec<(&str, Span)>) -> Result<(), UpstreamError> {
        let sql = format!(
            "SELECT pg_catalog.count(value::{type_sql}) FROM pg_catalog.unnest($1::pg_catalog.text[]) AS value"
        );
        let mut pending = vec![values.as_slice()];
        while let Some(part) = pending.pop().filter(|it| !it.is_empty() && self.problems.len() < 100) {
            let texts: Vec<&str> = part.iter().map(|(text, _)| *text).collect();
            let Err(error) = self.client.execute(&sql, &[&texts]).await else { continue };
            match (error.as_db_error(), part) {
                (None, _) => return Err(error.into()),
                (Some(cause), [(_, span)]) => self
                    .problems
                    .push(self.policy.diagnostic(*span, format!("invalid value for {what}: {}", cause.message()))),
                (Some(_), _) => pending.extend(<[_; 2]>::from(part.split_at(part.len() / 2))),
            }
        }
        Ok(())
    }
}
