//! Cheaper forms for a query on one table whose policy has a subquery. Every form gives the same rows.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::build;
use super::needs::Need;
use super::query::takes_all_rows;
use super::walker::Walker;

impl Walker<'_> {
    pub fn note_aggregate(&mut self, call: &pb::FuncCall) {
        let is_extreme = matches!(call.funcname.last().and_then(build::as_word), Some("min" | "max"));
        *self.level().has_only_extremes.get_or_insert(true) &= is_extreme;
    }

    /// Once the query has been walked.
    pub fn choose_form_for_one_table(&mut self, select: &pb::SelectStmt) {
        if !self.place_is_top() || self.item_names.len() != 1 || !self.level().policy_has_subquery {
            return;
        }
        let is_guarded = |it: &Node| matches!(it.node, Some(NodeEnum::CaseExpr(_)));
        if self.level().has_only_extremes == Some(true) && select.group_clause.is_empty() {
            // The server reads `min` and `max` off an index only where there is no join.
            self.needs.add(Need::Seal);
        } else if self.relies_on_guard
            && takes_all_rows(select)
            && build::as_conjuncts(&select.where_clause).iter().all(is_guarded)
        {
            // There is no index to lose, and the planner costs a guard's subquery so high that it starts its JIT.
            self.needs.add(Need::FilterFirst);
        }
    }
}
