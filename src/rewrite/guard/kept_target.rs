//! The ON of a MERGE that has WHEN NOT MATCHED BY SOURCE.
//!
//! Its join keeps every row of the target, so the policy cannot stay at the target's scan. Instead, no part of the
//! condition gets a hidden row's values. It has no index on the target to lose.

use pg_query::{Node, NodeEnum};

use super::is_equality;
use crate::error::SqlResult;
use crate::rewrite::expression::Comparison;
use crate::rewrite::facts::Facts;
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
            && comparison.operands.iter().all(|it| it.items().next().is_some())
            && comparison.operands.iter().filter(|it| reads_target(it)).count() == 1;
        if comparison.facts.fallible {
            self.fence(&comparison.facts)?;
        }
        // A full join needs its equality in the open.
        match &mut node.node {
            Some(NodeEnum::AExpr(equality)) if is_key => {
                let operands = [&mut equality.lexpr, &mut equality.rexpr].into_iter().flatten();
                for (operand, _) in operands.zip(&comparison.operands).filter(|(_, it)| reads_target(it)) {
                    let values = match &mut **operand {
                        Node { node: Some(NodeEnum::RowExpr(row)) } => row.args.as_mut_slice(),
                        single => std::slice::from_mut(single),
                    };
                    for value in values {
                        *value = self.wrap(std::mem::take(value), &[target], true)?;
                    }
                }
                Ok(node)
            }
            _ if comparison.facts.fallible || reads_target(&comparison.facts) => self.wrap(node, &[target], true),
            _ => Ok(node),
        }
    }
}
