//! Conditions that the statement does not spell out, and so has no place to guard.

use pg_query::{Node, protobuf as pb};

use super::equality::may_convert;
use super::rehearsal;
use crate::catalog::{Function, FunctionKind};
use crate::error::{SqlError, SqlResult};
use crate::rewrite::build;
use crate::rewrite::expression::EXTREMES;
use crate::rewrite::facts::Facts;
use crate::rewrite::needs::Need;
use crate::rewrite::walker::{Author, Walker};

impl Walker<'_> {
    /// To read `min` and its like off an index, the planner makes up the condition `argument IS NOT NULL`, which
    /// would have no guard. It does not for an aggregate with a FILTER.
    pub fn guard_aggregate(
        &mut self,
        call: &mut pb::FuncCall,
        possible: &[&Function],
        argument: &Facts,
    ) -> SqlResult<()> {
        if self.author == Author::Policy
            || !possible.iter().any(|it| may_use_index(it))
            || !self.needs.has(Need::HasFilteredTable)
        {
            return Ok(());
        }
        if possible.iter().all(|it| it.kind == FunctionKind::Aggregate) {
            call.agg_filter = build::boxed(build::boolean(true));
            return Ok(());
        }
        self.fence(argument).map(drop)
    }

    /// The same for `(argument).min`, which leaves no place for a FILTER.
    pub fn guard_field_call(&mut self, name: &str, argument: &Facts) -> SqlResult<()> {
        if argument.fallible && self.author != Author::Policy && self.visible_functions(None, name).any(may_use_index) {
            self.fence(argument)?;
        }
        Ok(())
    }

    /// For one column of USING.
    pub fn guard_join_key(
        &mut self,
        join: &mut pb::JoinExpr,
        name: &str,
        comparison: &Facts,
        sides: [&Facts; 2],
    ) -> SqlResult<()> {
        if !comparison.fallible || self.author == Author::Policy {
            return Ok(());
        }
        self.note_derived_values(comparison);
        self.fence(comparison)?;
        let [left, right] = sides;
        let [left_type, right_type] = sides.map(|it| Facts::per_run(it.of_type));
        if may_convert(left, right)
            && self.implied_comparison("=", left_type, right_type)?.fallible
            && !self.shut_out_copies(comparison, true)?
        {
            let error =
                SqlError::unsupported(format!("joining USING ({name}) in this write, where its two types differ"));
            return Err(error.with_hint("Join with ON."));
        }
        for (side, _) in [&mut join.larg, &mut join.rarg].into_iter().zip(sides).filter(|(_, it)| it.fallible) {
            if self.needs.has(Need::HasFilteredTable) {
                *side = build::boxed(self.rehearsed_on(*side.take().unwrap_or_default(), name));
            }
        }
        Ok(())
    }

    /// A join to one row of no columns, for the sake of its ON.
    fn rehearsed_on(&mut self, item: Node, column: &str) -> Node {
        self.copied_operands += 1;
        let row = build::empty_row(&self.made_up(format!("rehearsal{}", self.copied_operands)));
        build::join(pb::JoinType::JoinInner, item, row, rehearsal(vec![build::column(&[column])]))
    }
}

/// The database's own aggregates may have a sort operator too.
fn may_use_index(function: &Function) -> bool {
    let is_extreme = EXTREMES.contains(&function.name.name.as_str());
    function.kind == FunctionKind::Aggregate && (is_extreme || !function.is_builtin())
}
