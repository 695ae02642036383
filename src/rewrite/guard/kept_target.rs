//! The ON of a MERGE that has WHEN NOT MATCHED BY SOURCE.
//!
//! Its join keeps every row of the target, so the policy cannot stay at the target's scan. Instead, no part of the
//! condition gets a hidden row's values. It has no index on the target to lose.

use pg_query::{Node, NodeEnum};

use super::equality::is_equality;
use crate::catalog::oids;
use crate::error::SqlResult;
use crate::rewrite::expression::Comparison;
use crate::rewrite::facts::{Facts, Type};
use crate::rewrite::walker::Walker;

impl Walker<'_> {
    pub(super) fn guard_kept_target(
        &mut self,
        mut node: Node,
        comparison: &Comparison,
        target: usize,
    ) -> SqlResult<Node> {
        let reads_target = |facts: &Facts| facts.cells(0).any(|it| it.source == target);
        let is_key = is_equality(&node)
            && comparison
                .operands
                .iter()
                .all(|it| it.items().next().is_some() && it.of_type != Type::Known(oids::RECORD))
            && comparison.operands.iter().filter(|it| reads_target(it)).count() == 1;
        if comparison.facts.fallible {
            self.fence(&comparison.facts)?;
        }
        // A full join needs its equality in the open.
        match &mut node.node {
            Some(NodeEnum::AExpr(equality)) if is_key => {
                let operands = [&mut equality.lexpr, &mut equality.rexpr].into_iter().flatten();
                for (operand, _) in operands.zip(&comparison.operands).filter(|(_, it)| reads_target(it)) {
                    **operand = self.wrap(std::mem::take(operand), &[target], true)?;
                }
                Ok(node)
            }
            _ if comparison.facts.fallible || reads_target(&comparison.facts) => self.wrap(node, &[target], true),
            _ => Ok(node),
        }
    }
}
