//! MERGE.

use pg_query::protobuf::{self as pb, CmdType, MergeMatchKind};
use pg_query::{Node, NodeEnum};

use super::Returned;
use super::assignments::is_default;
use super::checks::{Proposed, after, all_of};
use super::insert::filled;
use super::inserted_fields::Filled;
use super::target::Target;
use crate::access::Predicate;
use crate::error::{SqlError, SqlResult};
use crate::policy::Operation::{self, Delete, Insert, Select, Update};
use crate::rewrite::build;
use crate::rewrite::expression::unknown_kind;
use crate::rewrite::fragment::Form;
use crate::rewrite::guard::Clause;
use crate::rewrite::needs::Need;
use crate::rewrite::query::Locks;
use crate::rewrite::walker::Walker;

/// From this version on MERGE has RETURNING, where new rows can be checked as they are stored.
const HAS_RETURNING: u32 = 170_000;

impl<'a> Walker<'a> {
    pub(super) fn merge(&mut self, merge: &mut pb::MergeStmt) -> SqlResult<Returned> {
        self.with_clause(&mut merge.with_clause)?;
        let mut clauses = Vec::new();
        for clause in &mut merge.merge_when_clauses {
            let Some(NodeEnum::MergeWhenClause(clause)) = &mut clause.node else { return Err(unknown_kind(clause)) };
            clauses.push(&mut **clause);
        }
        let operations: Vec<Operation> = clauses.iter().filter_map(|it| operation_of(it)).collect();
        let target = self.target(&mut merge.relation, &operations, &[Select])?;
        self.needs.add(Need::Seal);
        self.listed_item(merge.source_relation.get_or_insert_default(), &Locks::default())?;
        let source = self.level().items.clone();
        self.add_item(target.item.clone())?;
        self.has_outer_join = true;
        let keeps_target = clauses.iter().any(|it| it.match_kind() == MergeMatchKind::MergeWhenNotMatchedBySource)
            && self.source(target.source)?.filters;
        let clause = if keeps_target { Clause::KeptTarget(target.source) } else { Clause::OuterJoin };
        self.condition(&mut merge.join_condition, clause)?;
        let mut conjuncts = build::conjuncts(merge.join_condition.take());
        conjuncts.extend(self.reach_conditions(&target, Form::Filter)?);
        merge.join_condition = build::and(conjuncts);

        let both = self.level().items.clone();
        let mut inserted = Vec::new();
        for clause in clauses {
            self.level().items = match clause.match_kind() {
                MergeMatchKind::MergeWhenNotMatchedByTarget => source.clone(),
                MergeMatchKind::MergeWhenNotMatchedBySource => vec![target.item.clone()],
                _ => both.clone(),
            };
            inserted.extend(self.when_clause(clause, &target)?);
        }
        self.level().items = both;
        let columns = self.returning(&mut merge.returning_clause, &target)?;
        self.require(target.named, Select)?;
        let mut branches = Vec::new();
        for operation in [Insert, Update]
            .into_iter()
            .filter(|it| operations.contains(it) && self.catalog.snapshot.server_version >= HAS_RETURNING)
        {
            // As natively, a row that is only inserted need not be readable unless it is returned.
            self.sources
                .get_mut(target.source)
                .into_iter()
                .for_each(|it| it.is_read = operation == Update || columns.is_some());
            let mut checks = self.new_row_checks(&target, operation, &[operation])?;
            checks.extend(self.conditional_field_checks(
                &target,
                if operation == Insert { &inserted } else { &[] },
                false,
            )?);
            let is_action = self
                .snippets
                .add(format!("merge_action() OPERATOR(pg_catalog.=) '{}'", operation.name().to_uppercase()));
            branches.extend(all_of(checks).map(|check| (is_action, check)));
        }
        let check = (!branches.is_empty()).then(|| build::case(branches, None));
        Ok(self.add_check_column(&mut merge.returning_clause, columns, check))
    }

    /// Returns the columns that it inserts.
    fn when_clause(
        &mut self,
        clause: &mut pb::MergeWhenClause,
        target: &Target<'a>,
    ) -> SqlResult<Vec<&'a crate::catalog::Column>> {
        self.optional(&mut clause.condition)?;
        let operation = operation_of(clause);
        let proposed = match operation {
            Some(Update) => self.assignments(&mut clause.target_list, target, Vec::new())?,
            Some(Insert) => self.merged_values(clause, target)?,
            _ => Proposed::new(),
        };
        let mut checks = Vec::new();
        if let Some(operation @ (Update | Delete)) = operation {
            let demands = self.demands(target, operation, &[operation], "existing");
            checks = self.checks_on(demands, &target.row)?;
        }
        if let Some(operation @ (Update | Insert)) =
            operation.filter(|_| self.catalog.snapshot.server_version < HAS_RETURNING)
        {
            checks.extend(self.checks_before_storing(target, operation, &proposed)?);
        }
        let mut steps: Vec<Node> = Vec::new();
        if clause.match_kind() == MergeMatchKind::MergeWhenNotMatchedBySource {
            // A hidden row matches nothing, so it ends up here.
            steps.extend(build::and(self.reach_conditions(target, Form::Value)?).map(|it| *it));
        }
        steps.extend(clause.condition.take().map(|it| *it));
        steps.extend((!checks.is_empty()).then(|| after(checks, build::boolean(true))));
        clause.condition =
            steps.into_iter().rev().reduce(|then, first| build::case(vec![(first, then)], None)).map(Box::new);
        Ok(proposed.into_iter().map(|(column, _)| column).filter(|_| operation == Some(Insert)).collect())
    }

    fn merged_values(&mut self, clause: &mut pb::MergeWhenClause, target: &Target<'a>) -> SqlResult<Proposed<'a>> {
        // Each value may need a check of its own.
        if target.needs_column_list() {
            self.spell_out_stars(&mut clause.values)?;
        }
        let values = self.spreading(&mut clause.values)?;
        let columns = self.inserted_columns(&mut clause.target_list, &values, target)?;
        if target.needs_column_list() && (values.len() != clause.values.len() || values.iter().any(|it| it.is_wildcard))
        {
            return Err(SqlError::unsupported(format!(
                "* over a record or a row with repeated names, among the values that MERGE inserts into {}",
                target.named.describe()
            )));
        }
        let filled = filled(&columns, &clause.target_list, &values);
        self.inserted_row(&mut clause.values, &filled, target, false)?;
        let mut proposed = Proposed::new();
        for (Filled { column, is_repeatable }, value) in filled.into_iter().zip(&clause.values) {
            let is_protected = target.access.field(&column.name).is_some();
            let default =
                if is_default(value) || is_protected { self.stable_default(column)? } else { Some(Node::default()) };
            let plain = if is_default(value) { default } else { default.map(|_| value.clone()) };
            proposed.push((column, plain.filter(|_| is_repeatable)));
        }
        Ok(proposed)
    }

    fn checks_before_storing(
        &mut self,
        target: &Target<'a>,
        operation: Operation,
        proposed: &Proposed<'a>,
    ) -> SqlResult<Vec<Node>> {
        let refusal = |why: &str| {
            SqlError::unsupported(format!("this MERGE into {} before PostgreSQL 17: {why}", target.named.describe()))
                .with_hint("Use INSERT ... ON CONFLICT, or UPDATE and INSERT.")
        };
        if target.is_view() {
            return Err(refusal("it is a view"));
        }
        let operations: &[_] = if operation == Update { &[Update, Select] } else { &[Insert] };
        let mut demands = self.demands(target, operation, operations, "new");
        for (column, _) in proposed.iter().filter(|_| operation == Insert) {
            let rows = target
                .access
                .field(&column.name)
                .map(|it| &it.insert)
                .filter(|it| !matches!(it, Predicate::Always | Predicate::Never));
            demands.extend(rows.map(|rows| (rows.clone(), self.field_refusal(target, column, Insert))));
        }
        if !demands.is_empty() && self.catalog.family(target.relation).iter().any(|it| it.has_before_trigger) {
            return Err(refusal("a BEFORE trigger could change the row after its check"));
        }
        let check = |demand| {
            self.check_proposed(target, demand, proposed, operation)?
                .ok_or_else(|| refusal("a column that a policy reads is generated or volatile"))
        };
        demands.into_iter().map(check).collect()
    }
}

fn operation_of(clause: &pb::MergeWhenClause) -> Option<Operation> {
    match clause.command_type() {
        CmdType::CmdInsert => Some(Insert),
        CmdType::CmdUpdate => Some(Update),
        CmdType::CmdDelete => Some(Delete),
        _ => None,
    }
}
