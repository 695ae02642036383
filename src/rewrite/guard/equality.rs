//! The planner copies an equality to every column that is equal to one of its sides, unless it is inside a CASE. It
//! does so for an outer join too, once it has turned that into an inner one.

use pg_query::protobuf::{self as pb, AExprKind};
use pg_query::{Node, NodeEnum};

use crate::catalog::oids;
use crate::error::SqlResult;
use crate::rewrite::build;
use crate::rewrite::expression::Comparison;
use crate::rewrite::facts::{Facts, Type};
use crate::rewrite::needs::Need;
use crate::rewrite::walker::{SourceKind, Walker};

impl Walker<'_> {
    /// For a key that cannot be rehearsed: no copy of it can reach a scan. Returns false if one is a write's target.
    /// A subquery can be kept apart from that, which is worth it only for a key that cannot go in a CASE.
    pub(super) fn shut_out_copies(&mut self, key: &Facts, must_stay_open: bool) -> SqlResult<bool> {
        if self.needs.has(Need::FilteredTarget) {
            if !must_stay_open || self.place.boundary == 0 {
                return Ok(false);
            }
            if self.place.may_become_join {
                self.needs.add(Need::Subplans);
                return Ok(true);
            }
        }
        self.needs.add(Need::BarrierOnAll);
        self.fence(key)
    }

    /// Fences a join's key, and leaves the equality in the open. Returns false if it reads rows of a write's target
    /// that have yet to pass. Those that a write returns have passed, and only their statistics must be kept away.
    pub(super) fn fence_key(&mut self, node: &mut Node, comparison: &Comparison) -> SqlResult<bool> {
        if self.fence(&comparison.facts)? {
            return Ok(true);
        }
        let is_returned = comparison.facts.cells(self.place.boundary).all(|it| !self.is_target_in_sight(it.source));
        let Some(NodeEnum::AExpr(equality)) = node.node.as_mut().filter(|_| is_returned) else { return Ok(false) };
        let operands = [&mut equality.lexpr, &mut equality.rexpr].into_iter().flatten();
        // One that can fail is guarded when it is rehearsed.
        for (operand, facts) in operands.zip(&comparison.operands).filter(|(_, it)| !it.fallible) {
            let must_wrap = !self.fence(facts)?;
            **operand = self.wrap(std::mem::take(operand), &[], must_wrap)?;
        }
        Ok(true)
    }

    fn is_target_in_sight(&self, source: usize) -> bool {
        self.is_in_sight(source) && self.source(source).is_ok_and(|it| matches!(it.kind, SourceKind::Target(_)))
    }

    /// Whether the planner, once it has simplified the condition, may copy something that can fail.
    pub(super) fn may_spread_risk(&self, node: &Node, comparison: &Comparison) -> bool {
        // Where one side is a constant, only that is copied.
        let is_constant = |it: &Facts| !it.fallible && it.items().next().is_none();
        let is_value = |it: &Facts| !matches!(it.of_type, Type::Known(oids::BOOL | oids::RECORD) | Type::Unsure);
        let copies_constant = is_equality(node)
            && !converts_unsafely(comparison)
            && comparison.operands.iter().any(is_constant)
            && comparison.operands.iter().all(is_value);
        !copies_constant && self.may_become_equality(node)
    }

    fn may_become_equality(&self, node: &Node) -> bool {
        match &node.node {
            Some(NodeEnum::AExpr(it)) => matches!(build::as_words(&it.name).last(), Some(&("=" | "<>"))),
            Some(NodeEnum::BoolExpr(it)) => it.args.iter().any(|it| self.may_become_equality(it)),
            // It may be a cast.
            Some(NodeEnum::FuncCall(call)) if call.args.len() == 1 => true,
            Some(NodeEnum::FuncCall(_)) => self
                .findings
                .functions
                .iter()
                .filter_map(|it| self.catalog.function(*it))
                .any(|it| it.language == "sql"),
            Some(NodeEnum::SubLink(_)) => false,
            _ => true,
        }
    }
}

pub fn is_equality(node: &Node) -> bool {
    matches!(&node.node, Some(NodeEnum::AExpr(it)) if it.kind() == AExprKind::AexprOp && build::as_words(&it.name).last() == Some(&"="))
}

/// An operand may fail on its way to the other's type, which a rehearsal of it would not show.
pub fn converts_unsafely(comparison: &Comparison) -> bool {
    !comparison.is_safe && matches!(comparison.operands.as_slice(), [left, right] if may_convert(left, right))
}

pub fn may_convert(left: &Facts, right: &Facts) -> bool {
    let types = [left.of_type, right.of_type];
    // No implicit conversion from these fails, nor one of what they are compared with.
    let is_plain = |oid| {
        matches!(oid, oids::TEXT | oids::VARCHAR | oids::INT2 | oids::INT4 | oids::UUID | oids::BOOL)
            || matches!(oid, oids::DATE | oids::TIMESTAMP | oids::TIMESTAMPTZ)
    };
    let is_sure = types.iter().all(|it| !matches!(it, Type::Unsure | Type::Known(oids::RECORD)));
    let needs_none = is_sure && (left.of_type == right.of_type || types.iter().any(|it| it.adapts()));
    !needs_none && !types.iter().filter_map(|it| it.known()).any(is_plain)
}

/// Writes `a IN (b)` and `(a, b) = (c, d)` as the plain equalities that the server makes of them.
pub fn plain_equalities(mut node: Node) -> Vec<Node> {
    let Some(NodeEnum::AExpr(test)) = &mut node.node else { return vec![node] };
    if build::as_words(&test.name) != ["="] {
        return vec![node];
    }
    if let Some([only]) = test.rexpr.as_deref_mut().and_then(build::as_list).map(Vec::as_mut_slice)
        && !is_cast_row(only)
        && !test.lexpr.as_deref().is_some_and(is_cast_row)
    {
        test.rexpr = build::boxed(std::mem::take(only));
        test.set_kind(AExprKind::AexprOp);
    }
    match (fields(&test.lexpr), fields(&test.rexpr)) {
        (Some(left), Some(right)) if test.kind() == AExprKind::AexprOp && left.len() == right.len() => {
            let equality = |(left, right): (&Node, &Node)| {
                let (lexpr, rexpr) = (build::boxed(left.clone()), build::boxed(right.clone()));
                let pair = pb::AExpr { kind: test.kind, name: test.name.clone(), lexpr, rexpr, ..Default::default() };
                build::node(NodeEnum::AExpr(Box::new(pair)))
            };
            left.iter().zip(right).map(equality).collect()
        }
        _ => vec![node],
    }
}

/// A row inside a row compares by other rules.
fn fields(operand: &build::Slot) -> Option<&[Node]> {
    let Some(NodeEnum::RowExpr(row)) = &operand.as_ref()?.node else { return None };
    let is_plain = |it: &Node| !build::is_spread(it) && !matches!(it.node, Some(NodeEnum::RowExpr(_)));
    (!row.args.is_empty() && row.args.iter().all(is_plain)).then_some(&row.args)
}

/// IN compares it field by field, and `=` as a record.
fn is_cast_row(value: &Node) -> bool {
    let Some(NodeEnum::TypeCast(cast)) = &value.node else { return false };
    cast.arg.as_deref().is_some_and(|it| matches!(it.node, Some(NodeEnum::RowExpr(_))) || is_cast_row(it))
}
