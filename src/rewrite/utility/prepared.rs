//! PREPARE, EXECUTE and DEALLOCATE.
//!
//! The server keeps nothing. The proxy keeps the text, and EXECUTE rewrites it for whoever the user is by then.

use pg_query::protobuf::{self as pb, Token};
use pg_query::{Node, NodeEnum};

use super::housekeeping;
use crate::catalog::Oid;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_text;
use crate::rewrite::facts::Varies;
use crate::rewrite::needs::Needs;
use crate::rewrite::plan::{Effect, Findings, Plan};
use crate::rewrite::walker::Walker;
use crate::rewrite::{Request, Rewriter, Template, build, parse};

/// The CTE that computes volatile arguments once, however often they are used.
const ARGUMENTS: &str = "rowgate_arguments";

pub fn deallocate(name: Option<String>) -> Plan {
    let tag = Some(if name.is_some() { "DEALLOCATE" } else { "DEALLOCATE ALL" });
    Plan {
        sql: Template::fixed(housekeeping::nothing().0),
        effect: Effect::Deallocate(name),
        tag,
        findings: Findings::default(),
    }
}

impl Rewriter {
    pub(super) fn prepare(&self, request: Request<'_>, sql: &str, prepare: &pb::PrepareStmt) -> SqlResult<Plan> {
        let mut walker = Walker::new(self, request, "", Needs::default());
        let mut declared = |node: &Node| match node.node.clone() {
            Some(NodeEnum::TypeName(mut name)) => walker.type_name(&mut name)?.ok_or_else(|| {
                SqlError::new(
                    sqlstate::UNDEFINED_OBJECT,
                    format!("type \"{}\" does not exist", build::as_words(&name.names).join(".")),
                )
            }),
            _ => Ok(0),
        };
        let parameter_types: Vec<Oid> = prepare.argtypes.iter().map(&mut declared).collect::<SqlResult<_>>()?;
        let start = parse::tokens(sql)?.find(|(token, _)| *token == Token::As).map_or(0, |(_, range)| range.end);
        let text = sql.get(start..).unwrap_or_default();
        let inner = self.plan(Request { parameter_types: &parameter_types, ..request }, text, Vec::new());
        let inner = inner.map_err(|error| error.moved(|byte| Some(start + byte)))?;
        let taken = inner.findings.parameters.max(parameter_types.len());
        let types: Vec<String> = parameter_types.iter().map(|oid| type_sql(&request, *oid)).collect();
        let types = if types.is_empty() { String::new() } else { format!("({})", types.join(", ")) };
        // The server sees the statement once, to report what is wrong with it.
        let trial =
            quote_text(&format!("PREPARE rowgate_trial{types} AS {}", &*inner.sql.with_parameters(taken, &[])?));
        // A cancel may have left the last one behind.
        let clear = "IF pg_catalog.count(*) OPERATOR(pg_catalog.>) 0 FROM pg_catalog.pg_prepared_statements \
            WHERE name OPERATOR(pg_catalog.=) 'rowgate_trial' THEN EXECUTE 'DEALLOCATE rowgate_trial'; END IF";
        let block = format!("BEGIN {clear}; EXECUTE {trial}; EXECUTE 'DEALLOCATE rowgate_trial'; END");
        let effect = Effect::Prepare { name: prepare.name.clone(), sql: text.trim().to_owned(), parameter_types };
        Ok(Plan {
            sql: Template::fixed(format!("DO {}", quote_text(&block))),
            effect,
            tag: Some("PREPARE"),
            findings: Findings::default(),
        })
    }

    /// Puts the arguments into the text, which is then checked like any other statement.
    pub(super) fn execute(&self, request: Request<'_>, statement: &str, execute: &pb::ExecuteStmt) -> SqlResult<Plan> {
        let (before, written) = split_execute(statement)?;
        let name = &execute.name;
        let missing = || {
            SqlError::new(sqlstate::INVALID_SQL_STATEMENT_NAME, format!("prepared statement \"{name}\" does not exist"))
        };
        let (text, types) = request.prepared.find(name).ok_or_else(missing)?;
        request.check_time_limit(text.len())?;
        let wrong_count = || SqlError::syntax(format!("wrong number of parameters for prepared statement \"{name}\""));
        let mut walker = Walker::new(self, request, "", Needs::default());
        let (mut arguments, mut volatile) = (Vec::new(), Vec::new());
        for (position, (written, node)) in written.iter().zip(&execute.params).enumerate() {
            let mut argument = argument_sql(&request, written, types.get(position).copied().unwrap_or(0));
            // Here it sees no columns, as on the server.
            if walker.in_new_level(|walker| walker.expression(&mut node.clone()))?.varies == Varies::PerCall {
                volatile.push(format!("{argument} AS value{position}"));
                // ANY would take a bare subquery for its own.
                argument = format!(
                    "(CASE WHEN false THEN NULL ELSE (SELECT value{position} AS \"?column?\" FROM {ARGUMENTS}) END)"
                );
            }
            arguments.push(argument);
        }
        let (mut sql, mut copied, mut expected) = (before.to_owned(), 0, types.len());
        if !volatile.is_empty() {
            copied = start_of_ctes(text)?;
            let (start, end) = if copied > 0 { (text.get(..copied).unwrap_or_default(), ",") } else { ("WITH", " ") };
            sql.push_str(&format!("{start} {ARGUMENTS} AS MATERIALIZED (SELECT {}){end}", volatile.join(", ")));
        }
        for (_, range) in parse::tokens(text)?.filter(|(token, _)| *token == Token::Param) {
            let number: usize = text.get(range.start + 1..range.end).and_then(|it| it.parse().ok()).unwrap_or_default();
            sql.extend([
                text.get(copied..range.start).unwrap_or_default(),
                arguments.get(number.wrapping_sub(1)).ok_or_else(wrong_count)?,
            ]);
            (copied, expected) = (range.end, expected.max(number));
            if sql.len() > parse::MAX_STATEMENT_BYTES {
                return Err(parse::too_long());
            }
        }
        if expected != arguments.len() && expected > 0 {
            return Err(wrong_count());
        }
        sql.push_str(text.get(copied..).unwrap_or_default());
        // A statement that the protocol prepared may be an EXECUTE of itself.
        let plan = self.plan(Request { prepared: &(), ..request }, &sql, Vec::new());
        let mut plan = plan.map_err(|error| error.moved(|_| None))?;
        plan.findings.is_one_off = true;
        Ok(plan)
    }
}

/// Where the first CTE of the statement itself starts, or 0 if it has none.
fn start_of_ctes(sql: &str) -> SqlResult<usize> {
    let with = match parse::one(sql)?.node {
        Some(NodeEnum::SelectStmt(it)) => it.with_clause,
        Some(NodeEnum::InsertStmt(it)) => it.with_clause,
        Some(NodeEnum::UpdateStmt(it)) => it.with_clause,
        Some(NodeEnum::DeleteStmt(it)) => it.with_clause,
        Some(NodeEnum::MergeStmt(it)) => it.with_clause,
        _ => None,
    };
    Ok(match with.and_then(|it| it.ctes.into_iter().next()?.node) {
        Some(NodeEnum::CommonTableExpr(first)) => usize::try_from(first.location).unwrap_or_default(),
        _ => 0,
    })
}

/// What stands before EXECUTE, and the text of each argument.
fn split_execute(sql: &str) -> SqlResult<(&str, Vec<&str>)> {
    let mut tokens = parse::tokens(sql)?.skip_while(|(token, _)| *token != Token::Execute);
    let before = tokens.next().and_then(|(_, range)| sql.get(..range.start)).unwrap_or_default();
    let (mut arguments, mut depth, mut start) = (Vec::new(), 0, 0);
    for (token, range) in tokens {
        let (opens, closes) =
            (matches!(token, Token::Ascii40 | Token::Ascii91), matches!(token, Token::Ascii41 | Token::Ascii93));
        if depth == 1 && (closes || token == Token::Ascii44) {
            arguments.extend(sql.get(start..range.start));
        }
        depth += i32::from(opens) - i32::from(closes);
        if depth == 1 && (opens || token == Token::Ascii44) {
            start = range.end;
        }
    }
    Ok((before, arguments))
}

fn argument_sql(request: &Request<'_>, written: &str, declared: Oid) -> String {
    match written.trim().parse::<i64>() {
        // As a string it takes the type that the parameter would have had.
        Ok(number) if declared == 0 => format!("('{number}')"),
        _ if declared == 0 => format!("({written})"),
        _ => format!("(({written})::{})", type_sql(request, declared)),
    }
}

fn type_sql(request: &Request<'_>, oid: Oid) -> String {
    request.access.rules.catalog.type_of(oid).map_or_else(|| "unknown".to_owned(), |it| it.name.to_sql())
}
