//! Expressions that fail the whole statement when a row may not be written.

use pg_query::protobuf::{self as pb, NullTestType};
use pg_query::{Node, NodeEnum};

use super::target::Target;
use crate::access::Predicate;
use crate::catalog::{self, oids};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_text;
use crate::policy::Operation;
use crate::rewrite::build;
use crate::rewrite::fragment::{Form, parse_expression, parse_type};
use crate::rewrite::plan::{CHECK_MARKER, Check};
use crate::rewrite::walker::{Author, Walker};

/// A condition on a row, and what to say when it does not hold.
pub type Demand = (Predicate, Check);

/// What a row will hold in a column. None where only the server can know.
pub type Proposed<'a> = Vec<(&'a catalog::Column, Option<Node>)>;

impl<'a> Walker<'a> {
    /// An integer that raises an error when it is computed. The subquery keeps the planner from doing so early.
    pub fn failure(&mut self, check: Check) -> Node {
        let reason = match &check {
            Check::Denied { action, .. } => format!("may not {action}"),
            Check::Failed(error) => error.message.clone(),
        };
        let reason: String = reason.chars().filter(|it| it.is_ascii() && !it.is_ascii_control()).collect();
        let marker = quote_text(&format!("{CHECK_MARKER}{} failed: {reason}", self.findings.checks.len()));
        self.findings.checks.push(check);
        self.snippets.add(format!("(SELECT {marker})"))
    }

    /// NULL if `holds` is true, and an error otherwise.
    pub fn check(&mut self, holds: Node, check: Check) -> Node {
        let failure = self.failure(check);
        build::cast(build::case(vec![(holds, build::null())], Some(failure)), build::type_name(&["pg_catalog", "int4"]))
    }

    /// The policies of `operations`, as a refusal to do `operation` would name them.
    pub fn demands(
        &mut self,
        target: &Target<'a>,
        operation: Operation,
        operations: &[Operation],
        row: &str,
    ) -> Vec<Demand> {
        let restrictions = target.access.restrictions(operations);
        self.restricted_by(target.relation, &restrictions);
        let demand = |restriction: &crate::access::Restriction| {
            let reason = restriction
                .message
                .clone()
                .unwrap_or_else(|| format!("the {row} row fails {}", restriction.describe()));
            let detail =
                restriction.message.as_ref().map(|_| format!("The {row} row fails {}.", restriction.describe()));
            let action = format!("{} {}: {reason}", operation.verb(), target.named.describe());
            (restriction.predicate.clone(), Check::Denied { action, detail })
        };
        restrictions.into_iter().map(demand).collect()
    }

    pub fn checks_on(&mut self, demands: Vec<Demand>, row: &str) -> SqlResult<Vec<Node>> {
        let mut checks = Vec::new();
        for (predicate, check) in demands {
            let sql = self.predicate_sql(&predicate, row, Form::Value)?;
            let holds = self.snippets.add(sql);
            checks.push(self.check(holds, check));
        }
        Ok(checks)
    }

    /// What a new or changed row must pass, as checks for RETURNING.
    pub fn new_row_checks(
        &mut self,
        target: &Target<'a>,
        operation: Operation,
        operations: &[Operation],
    ) -> SqlResult<Vec<Node>> {
        let mut operations = operations.to_vec();
        if self.reads_target(target)? {
            operations.push(Operation::Select);
        }
        let demands = self.demands(target, operation, &operations, "new");
        let mut checks = self.checks_on(demands, &target.row)?;
        for (filter, view) in target.seen.filters.iter().filter_map(|(filter, view)| Some((filter, (*view)?))) {
            let message = format!("new row violates check option for view \"{}\"", view.name.name);
            checks.push(
                self.check(
                    filter.clone(),
                    Check::Failed(SqlError::new(sqlstate::WITH_CHECK_OPTION_VIOLATION, message)),
                ),
            );
        }
        Ok(checks)
    }

    /// Checks a row before it is written, from the expressions that will fill it. None if those do not tell.
    pub fn check_proposed(
        &mut self,
        target: &Target<'a>,
        demand: Demand,
        proposed: &Proposed<'a>,
        operation: Operation,
    ) -> SqlResult<Option<Node>> {
        self.checks_proposed_rows = true;
        let row = self.made_up("proposed");
        let Some(from) = self.proposed_row(target, &demand.0, proposed, operation, &row)? else { return Ok(None) };
        let is_unsteady = |name: &String| {
            self.unsteady_columns.contains(name.as_str()) && proposed.iter().any(|(it, _)| it.name == *name)
        };
        self.is_unsteady |= self.columns_read_by(&demand.0)?.iter().any(is_unsteady);
        let check = self.checks_on(vec![demand], &row)?.pop().unwrap_or_default();
        Ok(Some(build::scalar(build::select(vec![build::target("", check)], vec![from]))))
    }

    /// A FROM item named `row`, with the columns that `predicate` reads as they will be stored.
    pub fn proposed_row(
        &mut self,
        target: &Target<'a>,
        predicate: &Predicate,
        proposed: &Proposed<'a>,
        operation: Operation,
        row: &str,
    ) -> SqlResult<Option<Node>> {
        let mut fields = Vec::new();
        for name in self.columns_read_by(predicate)? {
            let Some(column) = target.relation.column(&name) else { return Ok(None) };
            let assigned = |name: &String| proposed.iter().find(|(it, _)| it.name == *name);
            let value = match (assigned(&name), &column.generated_from) {
                (_, Some(inputs))
                    if operation == Operation::Insert || inputs.iter().any(|it| assigned(it).is_some()) =>
                {
                    None
                }
                (Some((_, value)), None) => value.clone(),
                (None, None) if operation == Operation::Insert => self.stable_default(column)?,
                _ => Some(build::column(&[&target.row, &name])),
            };
            let Some(value) = value else { return Ok(None) };
            fields.push(build::target(&name, self.as_stored(value, column)?));
        }
        Ok(Some(build::derived(build::query(build::select(fields, Vec::new())), build::alias(row, Vec::new()), false)))
    }

    /// With the column's type and collation.
    fn as_stored(&mut self, value: Node, column: &catalog::Column) -> SqlResult<Node> {
        let value = build::cast(value, parse_type(&self.type_sql(column))?);
        let Some(own) = column.collation.as_ref().or(self.catalog.type_collation(column.type_oid)) else {
            // An older snapshot does not say which types take a collation.
            let is_text = matches!(column.type_oid, oids::TEXT | oids::VARCHAR | oids::BPCHAR);
            return Ok(if is_text { collated(value, &["pg_catalog", "default"]) } else { value });
        };
        Ok(collated(value, &[&own.name.schema, &own.name.name]))
    }

    /// The column's default, and whether it gives another value each time.
    pub fn default_of(&mut self, column: &catalog::Column) -> SqlResult<(Node, bool)> {
        let Some(sql) = &column.default_sql else { return Ok((build::null(), false)) };
        let mut value = parse_expression(sql)?;
        // Defaults are the schema owner's, like a policy's SQL: they need no grant.
        let facts = self.in_view(|walker| {
            walker.author = Author::Policy;
            walker.expression(&mut value)
        })?;
        Ok((value, facts.varies == crate::rewrite::facts::Varies::PerCall))
    }

    pub fn stable_default(&mut self, column: &catalog::Column) -> SqlResult<Option<Node>> {
        self.default_of(column).map(|(value, is_volatile)| (!is_volatile).then_some(value))
    }
}

fn collated(value: Node, name: &[&str]) -> Node {
    let clause = pb::CollateClause { arg: build::boxed(value), collname: build::words(name), ..Default::default() };
    build::node(NodeEnum::CollateClause(Box::new(clause)))
}

/// One expression that runs all of the checks.
pub fn all_of(mut checks: Vec<Node>) -> Option<Node> {
    if checks.len() < 2 {
        return checks.pop();
    }
    Some(build::coalesce(checks))
}

/// `value`, computed only after the checks have passed.
pub fn after(checks: Vec<Node>, value: Node) -> Node {
    match all_of(checks) {
        Some(check) => build::case(vec![(build::null_test(check, NullTestType::IsNull), value)], None),
        None => value,
    }
}
