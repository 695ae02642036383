//! What loading and inspecting a policy ask of the rewriter.

use pg_query::{Node, NodeEnum};

use super::facts::{Collated, Facts};
use super::fragment::{Form, parse_type};
use super::needs::{Needs, until_settled};
use super::utility::is_walked;
use super::walker::Walker;
use super::{Findings, Request, Rewriter, ServerSql, Template, build, parse};
use crate::access::Predicate;
use crate::catalog::Volatility;
use crate::error::SqlResult;
use crate::policy::{Probe, Uses};

impl Rewriter {
    /// A query that the server accepts only if it accepts the condition or mask. Placeholders become parameters.
    pub fn probe_sql(&self, request: Request<'_>, probe: &Probe) -> SqlResult<ServerSql> {
        let mut walker = Walker::new(self, request, "rowgate_", Needs::default());
        let table = &probe.fragment.table;
        let relation = walker.relation_named(&build::table(&table.schema, &table.name))?;
        let mut sql = walker.predicate_sql(&Predicate::Sql(probe.fragment.clone()), "rowgate_row", Form::Value)?;
        if let Some(column) = probe.masked_column.as_ref().and_then(|name| relation.column(name)) {
            sql = format!("{sql}::{} IS NULL", walker.type_sql(column));
        }
        // WHERE refuses aggregates and sets of rows, which a mask must not hold either.
        Template::new(&format!("SELECT FROM {} AS rowgate_row WHERE {sql}", table.to_sql()))?.with_parameters(0, &[])
    }

    /// The predicate as an expression about `row`.
    pub fn condition(&self, request: Request<'_>, predicate: &Predicate, row: &str) -> SqlResult<Template> {
        Template::new(&Walker::new(self, request, "rowgate_", Needs::default()).predicate_sql(
            predicate,
            row,
            Form::Value,
        )?)
    }

    /// A query of the admin's own: a construct's or an assignment's.
    pub fn policy_query(&self, request: Request<'_>, sql: &str) -> SqlResult<Template> {
        let (query, snippets) = until_settled(|needs| {
            let mut walker = Walker::for_policy(self, request, needs);
            let mut query = parse::one(sql)?;
            walker.query(&mut query)?;
            Ok((walker.needs, (query, walker.snippets)))
        })?;
        Template::new(&snippets.print(query)?)
    }

    /// Whether a construct's columns compare as arrays of their types would.
    pub fn has_default_collations(&self, request: Request<'_>, sql: &str) -> SqlResult<bool> {
        let mut walker = Walker::for_policy(self, request, Needs::default());
        let columns = walker.query(&mut parse::one(sql)?)?;
        let of_type =
            |facts: &Facts| Collated::by(facts.of_type.known().and_then(|it| walker.catalog.type_collation(it)));
        Ok(columns.iter().all(|it| !it.is_wildcard && it.facts.collated == of_type(&it.facts)))
    }

    /// The name of an attribute's type, in full.
    pub fn attribute_type(&self, request: Request<'_>, written: &str) -> SqlResult<String> {
        let mut walker = Walker::for_policy(self, request, Needs::default());
        let mut name = parse_type(written)?;
        walker.type_name(&mut name)?;
        let sql = walker.snippets.print_expression(build::cast(build::null(), name))?;
        Ok(sql.trim_start_matches("(NULL::").strip_suffix(')').unwrap_or_default().to_owned())
    }

    /// What the statements use. `request` must be a sysadmin's, so that nothing is refused.
    pub fn uses(&self, request: Request<'_>, sql: &str) -> SqlResult<Findings> {
        let mut walker = Walker::new(self, request, "rowgate_", Needs::default());
        let _scope = super::memory::Scope::new();
        parse::check_length(sql)?;
        // For the audit log. It can miss a sequence that only a literal in the middle of a run names.
        let short = if super::memory::is_counted() { super::literal_runs::Shortened::new(sql)? } else { None };
        for statement in parse::statements(short.as_ref().map_or(sql, |it| &it.sql))? {
            let run = match statement.node {
                Some(NodeEnum::PrepareStmt(it)) => it.query.map(|it| *it),
                Some(NodeEnum::ExecuteStmt(it)) => {
                    request.prepared.find(&it.name).map(|(sql, _)| parse::one(sql)).transpose()?
                }
                node => Some(Node { node }),
            };
            run.filter(is_walked).map(|mut it| walker.statement(&mut it)).transpose()?;
        }
        Ok(walker.findings)
    }

    /// The same for a file. The error has a line for each statement that could not be read.
    pub fn file_uses(&self, request: Request<'_>, sql: &str) -> Result<Uses, Vec<String>> {
        let (mut uses, mut problems) = (Uses::default(), Vec::new());
        for statement in parse::split(sql).map_err(|error| vec![error.message])? {
            match self.uses(request, statement) {
                Ok(found) => {
                    let functions =
                        found.functions.iter().filter_map(|oid| request.access.rules.catalog.function(*oid));
                    uses.functions.extend(functions.map(|it| (it.name.clone(), it.volatility == Volatility::Volatile)));
                    uses.tables.extend(found.tables);
                }
                Err(error) => {
                    let before = sql.get(..statement.trim_start().as_ptr().addr() - sql.as_ptr().addr());
                    problems.push(format!("line {}: {error}", before.unwrap_or_default().matches('\n').count() + 1));
                }
            }
        }
        if problems.is_empty() { Ok(uses) } else { Err(problems) }
    }
}
