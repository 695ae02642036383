//! UPDATE and DELETE.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::Returned;
use super::checks::all_of;
use super::target::Target;
use crate::error::{SqlError, SqlResult};
use crate::policy::Operation::{self, Delete, Update};
use crate::rewrite::build::{self, Slot};
use crate::rewrite::fragment::Form;
use crate::rewrite::guard::Clause;
use crate::rewrite::walker::Walker;

impl<'a> Walker<'a> {
    pub(super) fn update(&mut self, update: &mut pb::UpdateStmt) -> SqlResult<Returned> {
        self.with_clause(&mut update.with_clause)?;
        if update.from_clause.is_empty() {
            self.note_equated_columns(&update.where_clause);
        }
        let target = self.target(&mut update.relation, &[Update], Update.reaching())?;
        let old_row_checks = self.chosen_rows(&target, Update, &mut update.from_clause, &mut update.where_clause)?;
        self.assignments(&mut update.target_list, &target, old_row_checks)?;
        let columns = self.returning(&mut update.returning_clause, &target)?;
        let checks = self.new_row_checks(&target, Update, &[Update])?;
        Ok(self.add_check_column(&mut update.returning_clause, columns, all_of(checks)))
    }

    pub(super) fn delete(&mut self, delete: &mut pb::DeleteStmt) -> SqlResult<Returned> {
        self.with_clause(&mut delete.with_clause)?;
        if delete.using_clause.is_empty() {
            self.note_equated_columns(&delete.where_clause);
        }
        let target = self.target(&mut delete.relation, &[Delete], Delete.reaching())?;
        let old_row_checks = self.chosen_rows(&target, Delete, &mut delete.using_clause, &mut delete.where_clause)?;
        let columns = self.returning(&mut delete.returning_clause, &target)?;
        self.reads_target(&target)?;
        Ok(self.add_check_column(&mut delete.returning_clause, columns, all_of(old_row_checks)))
    }

    /// Nothing can be added to WHERE CURRENT OF, so its row must pass the returned checks instead.
    fn chosen_rows(
        &mut self,
        target: &Target<'a>,
        operation: Operation,
        from: &mut [Node],
        condition: &mut Slot,
    ) -> SqlResult<Vec<Node>> {
        self.add_item(target.item.clone())?;
        self.item_list(from, &mut [])?;
        if let Some(NodeEnum::CurrentOfExpr(_)) = condition.as_ref().and_then(|it| it.node.as_ref()) {
            if target.is_view() {
                return Err(SqlError::unsupported("WHERE CURRENT OF on a view"));
            }
            let demands = self.demands(target, operation, operation.reaching(), "current");
            return self.checks_on(demands, &target.row);
        }
        self.condition(condition, Clause::Filter)?;
        let mut conjuncts = build::conjuncts(condition.take());
        conjuncts.extend(self.reach_conditions(target, Form::Filter)?);
        *condition = build::and(conjuncts);
        Ok(Vec::new())
    }
}
