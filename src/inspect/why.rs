//! Why one user may or may not do each thing with one row.

use std::collections::BTreeSet;

use serde::Serialize;
use tokio_postgres::Client;

use super::effective;
use super::paths::{Path, paths};
pub use super::trace::Step;
use super::trace::Trace;
use super::{InspectError, ROW, condition};
use crate::access::{Access, Object, Predicate, Restriction, TableAccess};
use crate::catalog::{Relation, SearchPath};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::{quote_name, quote_text};
use crate::policy::{Operation, Rights};
use crate::rewrite::{Request, Rewriter, Style};
use crate::upstream::read_all_rows;

#[derive(Serialize)]
pub struct Why {
    pub user: String,
    pub table: String,
    pub operations: Vec<Verdict>,
    pub policies: Vec<Applied>,
    /// Those that the user may not read, or not write, on this row.
    pub fields: Vec<Field>,
    /// For a view: the rules on the fields that it reads, whatever the row.
    pub fields_under: Vec<effective::Field>,
}

#[derive(Serialize)]
pub struct Verdict {
    pub operation: Operation,
    pub allowed: bool,
    pub granted_by: Vec<Path>,
    pub reasons: Vec<String>,
    /// What may still refuse it.
    pub caveats: Vec<String>,
}

#[derive(Serialize)]
pub struct Applied {
    pub policy: String,
    pub passes: bool,
    pub not_exists: bool,
    /// One for each place that the table has in the policy's tree.
    pub chains: Vec<Step>,
}

#[derive(Serialize)]
pub struct Field {
    pub field: String,
    /// `readable`, `trimmed`, `masked` or `omitted`.
    pub read: &'static str,
    pub may_update: bool,
    pub may_insert: bool,
}

struct Row<'a> {
    access: &'a Access,
    relation: &'a Relation,
    client: &'a mut Client,
    rewriter: Rewriter,
    /// `FROM ... WHERE ...` for the one row.
    source: String,
}

pub async fn why(access: &Access, client: &mut Client, table: &str, key: &[(&str, &str)]) -> Result<Why, InspectError> {
    let Object::Table(relation) = access.rules.object(table, false)? else {
        return Err(SqlError::new(sqlstate::WRONG_OBJECT_TYPE, format!("\"{table}\" is not a table or view")).into());
    };
    let source = format!("FROM {} AS {ROW} WHERE {}", relation.name.to_sql(), key_condition(relation, key)?);
    match read_all_rows(client, &format!("SELECT 1 {source} LIMIT 2")).await?.len() {
        1 => {}
        0 => {
            return Err(
                SqlError::new(sqlstate::NO_DATA_FOUND, format!("{} has no such row", relation.describe())).into()
            );
        }
        _ => {
            let error =
                SqlError::new(sqlstate::TOO_MANY_ROWS, format!("{} has more than one such row", relation.describe()));
            return Err(error.with_hint("Name more columns, or those of the primary key.").into());
        }
    }
    let mut row = Row { access, relation, client, rewriter: Rewriter::default(), source };
    let table = access.table(relation).and_then(|it| access.check_materialized(relation, &it).map(|()| it));
    let (user, name) = (access.identity.user.clone(), relation.name.to_string());
    let mut fields_under = effective::Table::of(access, relation).fields;
    fields_under.retain(|it| relation.column(&it.field).is_none());
    let mut why =
        Why { user, table: name, operations: Vec::new(), policies: Vec::new(), fields: Vec::new(), fields_under };
    if let Ok(table) = &table {
        why.policies = row.policies(table).await?;
        why.fields = row.fields(table).await?;
    }
    for operation in Operation::ALL {
        let reasons = match &table {
            Ok(table) if table.rights.allows(operation) => row.obstacles(table, operation, &why.policies).await?,
            Ok(_) => vec!["no role grants it".to_owned()],
            Err(closed) => vec![closed.detail.clone().unwrap_or_else(|| closed.message.clone())],
        };
        let untried = row
            .untried(operation)
            .into_iter()
            .map(|it| format!("policy {it}, on a table under the view, was not tried"));
        let closed = why.fields.iter().filter(|it| operation == Operation::Insert && !it.may_insert);
        let caveats = untried
            .chain(closed.map(|it| format!("only without a value for {}", it.field)))
            .filter(|_| reasons.is_empty())
            .collect();
        let granted_by = paths(access, &Object::Table(relation), Rights::NONE.with(operation));
        why.operations.push(Verdict { operation, allowed: reasons.is_empty(), granted_by, reasons, caveats });
    }
    Ok(why)
}

fn key_condition(relation: &Relation, key: &[(&str, &str)]) -> SqlResult<String> {
    let test = |(name, value): &(&str, &str)| {
        let found =
            relation.column(name).or_else(|| relation.columns.iter().find(|it| it.name.eq_ignore_ascii_case(name)));
        let column = found.ok_or_else(|| {
            SqlError::new(sqlstate::UNDEFINED_COLUMN, format!("{} has no column \"{name}\"", relation.describe()))
                .suggesting(name, relation.columns.iter().map(|it| &it.name))
        })?;
        Ok(format!("{ROW}.{} = {}", quote_name(&column.name), quote_text(value)))
    };
    Ok(key.iter().map(test).collect::<SqlResult<Vec<_>>>()?.join(" AND "))
}

impl Row<'_> {
    /// The inner error is Rowgate's refusal, as when a placeholder has no value.
    async fn value(&mut self, expression: &Predicate) -> Result<SqlResult<Option<String>>, InspectError> {
        let sql = match condition(&self.rewriter, self.access, expression)?.with_values(self.access, &[]) {
            Ok(sql) => sql,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let rows = read_all_rows(self.client, &format!("SELECT {} {}", &*sql, self.source)).await?;
        Ok(Ok(rows.first().and_then(|it| it.get(0)).map(str::to_owned)))
    }

    async fn holds(&mut self, predicate: &Predicate) -> Result<SqlResult<bool>, InspectError> {
        Ok(self.value(predicate).await?.map(|it| it.as_deref() == Some("t")))
    }

    async fn policies(&mut self, table: &TableAccess) -> Result<Vec<Applied>, InspectError> {
        let (rules, mut applied) = (&*self.access.rules, Vec::new());
        let names: BTreeSet<&String> =
            table.restrictions(&Operation::ALL).into_iter().flat_map(|it| &it.policies).collect();
        let tables: Vec<usize> = rules.tables_of(self.relation).iter().map(|(id, _)| *id).collect();
        for policy in rules.policy.row_policies.iter().filter(|it| names.contains(&it.name)) {
            let mut chains = Vec::new();
            for hop in policy.hops.iter().filter(|it| it.is_filtered && tables.contains(&it.table)) {
                let trace = Trace { rules, policy, hop };
                chains.extend(self.value(&trace.expression()).await?.ok().flatten().and_then(|it| trace.read(&it)));
            }
            let passes = !chains.is_empty() && chains.iter().all(|it| it.matches != policy.not_exists);
            applied.push(Applied { policy: policy.name.clone(), passes, not_exists: policy.not_exists, chains });
        }
        Ok(applied)
    }

    async fn obstacles(
        &mut self,
        table: &TableAccess,
        operation: Operation,
        applied: &[Applied],
    ) -> Result<Vec<String>, InspectError> {
        let mut reasons = Vec::new();
        for restriction in table.restrictions(operation.reaching()) {
            match self.holds(&restriction.predicate).await? {
                Ok(true) => {}
                Ok(false) => reasons.extend(explain(restriction, applied)),
                Err(refusal) => reasons.push(format!("{}: {}", restriction.describe(), refusal.message)),
            }
        }
        if reasons.is_empty() && self.relation.view.is_some() && table.rights.allows(Operation::Select) {
            reasons.extend(self.hidden_under_view(operation).await?);
        }
        Ok(reasons)
    }

    /// A view's row has no one row behind it, so the view is read as the user would read it.
    async fn hidden_under_view(&mut self, operation: Operation) -> Result<Option<String>, InspectError> {
        let lock = if operation == Operation::Update { " FOR UPDATE" } else { "" };
        let sql = format!("SELECT 1 {}{lock}", self.source);
        let request = Request::standalone(self.access, SearchPath::for_policies(), Style::Wire);
        let rewritten = self.rewriter.rewrite(request, &sql);
        let (sql, plan) = match rewritten.and_then(|it| Ok((it.with_values(self.access)?, it.plan))) {
            Ok(rewritten) => rewritten,
            Err(omitted) if omitted.code == sqlstate::UNDEFINED_COLUMN => {
                let error =
                    SqlError::new(omitted.code, "the view's row was named by a column that the user does not have");
                return Err(error.with_hint("Name it by columns that the user may read.").into());
            }
            Err(refusal) => return Ok(Some(refusal.message)),
        };
        // The lock only chose the policies. A read-only transaction cannot take it.
        let rows = read_all_rows(self.client, sql.strip_suffix(lock).unwrap_or(&sql)).await?;
        let applied: Vec<String> =
            plan.findings.policies.iter().map(|(policy, table)| format!("{policy} on {table}")).collect();
        Ok(rows
            .is_empty()
            .then(|| format!("the rules of the view's tables hide it; ask about their rows: {}", applied.join(", "))))
    }

    fn untried(&self, operation: Operation) -> BTreeSet<String> {
        let sources = self.access.rules.catalog.sources(self.relation).into_iter().skip(1);
        let tables: Vec<_> =
            sources.filter_map(|it| self.access.table_under(it, Some(self.relation.oid)).ok()).collect();
        let reads = self.access.rights(self.relation).allows(Operation::Select);
        let is_tried = reads && matches!(operation, Operation::Select | Operation::Update);
        let is_granted = self.access.rights(self.relation).allows(operation);
        tables
            .iter()
            .filter(|_| is_granted && !is_tried)
            .flat_map(|it| it.restrictions(&[operation]))
            .flat_map(|it| it.policies.clone())
            .collect()
    }

    async fn fields(&mut self, table: &TableAccess) -> Result<Vec<Field>, InspectError> {
        let mut fields = Vec::new();
        for (name, rules) in self.relation.columns.iter().filter_map(|it| Some((&it.name, table.field(&it.name)?))) {
            let is_readable = self.holds(&rules.read).await?.unwrap_or_default();
            let may_update =
                table.rights.allows(Operation::Update) && self.holds(&rules.update).await?.unwrap_or_default();
            let read = match rules.hidden_by.participle() {
                _ if is_readable => "readable",
                // A column cannot be absent from only some rows.
                "omitted" if !rules.is_omitted() => "trimmed",
                hidden => hidden,
            };
            let may_insert =
                table.rights.allows(Operation::Insert) && self.holds(&rules.insert).await?.unwrap_or_default();
            let is_kept = |may: bool, operation| !may && table.rights.allows(operation);
            if !is_readable || is_kept(may_update, Operation::Update) || is_kept(may_insert, Operation::Insert) {
                fields.push(Field { field: name.clone(), read, may_update, may_insert });
            }
        }
        Ok(fields)
    }
}

fn explain(restriction: &Restriction, applied: &[Applied]) -> Vec<String> {
    let failing = applied.iter().filter(|it| restriction.policies.contains(&it.policy));
    let chains = failing
        .flat_map(|it| it.chains.iter().filter(|chain| chain.matches == it.not_exists).map(move |chain| (it, chain)));
    let reasons: Vec<String> = chains
        .map(|(it, chain)| {
            format!(
                "policy {}{}: {}",
                it.policy,
                if it.not_exists { " hides what matches" } else { "" },
                chain.verdict()
            )
        })
        .collect();
    // Companies and valid time have no chain.
    if reasons.is_empty() {
        vec![restriction.message.clone().unwrap_or_else(|| restriction.describe())]
    } else {
        reasons
    }
}
