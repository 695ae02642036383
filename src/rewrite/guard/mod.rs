//! Keeps a condition that can fail from meeting a hidden row. `docs/architecture.md` has the reasoning.

mod equality;
mod implied;
mod kept_target;

use pg_query::protobuf::{self as pb, BoolTestType, NullTestType};
use pg_query::{Node, NodeEnum};

use self::equality::{converts_unsafely, is_equality, plain_equalities};
use crate::error::{SqlError, SqlResult};
use crate::rewrite::build::{self, Slot};
use crate::rewrite::expression::Comparison;
use crate::rewrite::facts::{Cell, Facts, Origin, Read, Varies};
use crate::rewrite::needs::{Extra, Need, SourceNeed};
use crate::rewrite::walker::{Author, SourceKind, Walker};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clause {
    /// WHERE, or an inner join's ON. The planner applies each part as early as it can.
    Filter,
    OuterJoin,
    /// The server refuses it if its key is inside a CASE.
    FullJoin,
    /// An outer join that keeps the hidden rows of this write target.
    KeptTarget(usize),
}

impl Walker<'_> {
    pub fn condition(&mut self, condition: &mut Slot, clause: Clause) -> SqlResult<()> {
        let (mut conjuncts, mut rehearsals) = (Vec::new(), Vec::new());
        for conjunct in build::conjuncts(condition.take()).into_iter().flat_map(plain_equalities) {
            conjuncts.push(self.conjunct(conjunct, clause, &mut rehearsals)?);
        }
        // These come last, so that parameters get their types from the client's own SQL.
        conjuncts.extend(rehearsals);
        *condition = build::and(conjuncts);
        Ok(())
    }

    fn conjunct(&mut self, mut node: Node, clause: Clause, rehearsals: &mut Vec<Node>) -> SqlResult<Node> {
        let copies = self.copied_operands;
        let place = crate::rewrite::walker::Place { is_output: false, in_condition: true, ..self.place };
        let comparison = self.at(place, |walker| walker.operator_expression(&mut node))?;
        let facts = &comparison.facts;
        if let Clause::KeptTarget(target) = clause
            && facts.varies != Varies::PerCall
        {
            self.note_derived_values(facts);
            return self.guard_kept_target(node, &comparison, target);
        }
        if self.author == Author::Policy || !facts.fallible || !self.needs.has(Need::HasFilteredTable) {
            return Ok(node);
        }
        self.note_derived_values(facts);
        if facts.varies == Varies::PerCall {
            return self.guard_from_all_rows(node);
        }
        let can_copy = self.copied_operands == copies && self.can_rehearse(&comparison);
        let can_rehearse = clause == Clause::Filter && can_copy;
        let linkage = Linkage::of(&comparison);
        // A rehearsal of operands that read no row runs before any table is read.
        let runs_first = comparison.is_safe && can_rehearse && linkage == Linkage::ConstantKey;
        let gets_guard = linkage == Linkage::None
            && clause == Clause::Filter
            && !is_plain_membership(&node)
            && facts.cells(self.place.boundary).next().is_some();
        self.relies_on_guard |= gets_guard;
        if !(self.place_is_top() && (runs_first || gets_guard)) {
            self.needs.add(Need::Seal);
        }
        if is_plain_membership(&node) && clause == Clause::Filter {
            return Ok(node);
        }
        if comparison.is_safe && can_rehearse && linkage != Linkage::None {
            return self.rehearse(node, &comparison, rehearsals);
        }
        if linkage != Linkage::None && is_equality(&node) {
            let has_failing_operand = comparison.operands.iter().any(|it| it.fallible);
            if converts_unsafely(&comparison) || has_failing_operand && !can_copy {
                if linkage == Linkage::JoinKey && self.shut_out_copies(facts, clause == Clause::FullJoin)? {
                    return Ok(node);
                }
            } else if facts.cells(0).next().is_none()
                || linkage == Linkage::JoinKey && self.fence_key(&mut node, &comparison)?
            {
                return if has_failing_operand { self.rehearse(node, &comparison, rehearsals) } else { Ok(node) };
            }
        }
        let must_wrap = linkage != Linkage::None && comparison.is_safe || self.may_spread_risk(&node, &comparison);
        self.guard(node, facts, must_wrap)
    }

    /// Where the value is a constant, it has no cell to show at which table's scan it may be computed.
    fn note_derived_values(&mut self, facts: &Facts) {
        let is_derived = |read: &Read| matches!(read.from, Origin::Item(id) if self.derived_items.contains(&id));
        self.risks_derived_value |= facts.fallible && facts.reads.iter().any(is_derived);
    }

    pub fn place_is_top(&self) -> bool {
        self.levels.len() == 1 && self.author == Author::Client
    }

    /// A rehearsal is worth nothing where the planner would run it as part of a join.
    fn can_rehearse(&self, comparison: &Comparison) -> bool {
        let level = self.level_number();
        let is_fixed = |from: usize| from < self.place.boundary && !self.place.may_become_join;
        comparison
            .operands
            .iter()
            .filter(|it| it.fallible)
            .flat_map(|it| &it.reads)
            .all(|read| read.level == level || is_fixed(read.level))
    }

    /// In `key = operand` the operand runs only if some row, maybe a hidden one, gets that far. A second condition
    /// that computes it for nothing makes any error independent of that, and `key` keeps its index.
    fn rehearse(&mut self, mut node: Node, comparison: &Comparison, rehearsals: &mut Vec<Node>) -> SqlResult<Node> {
        let Some(NodeEnum::AExpr(expression)) = &mut node.node else {
            return Err(SqlError::internal("a comparison was lost"));
        };
        let right = expression.rexpr.as_deref_mut().map(|it| match it {
            Node { node: Some(NodeEnum::List(list)) } => list.items.as_mut_slice(),
            single => std::slice::from_mut(single),
        });
        let operands = expression.lexpr.as_deref_mut().into_iter().chain(right.into_iter().flatten());
        let mut copies = Vec::new();
        for (operand, facts) in operands.zip(&comparison.operands).filter(|(_, facts)| facts.fallible) {
            *operand = self.guard(std::mem::take(operand), facts, false)?;
            copies.push(operand.clone());
        }
        self.copied_operands += 1;
        let by_item = copies.len() == 2 && comparison.operands.len() == 2;
        // A function takes at most 100 arguments.
        for arguments in copies.chunks(if by_item { 1 } else { 100 }) {
            rehearsals.push(rehearsal(arguments.to_vec()));
        }
        Ok(node)
    }

    /// `CASE WHEN <the rows pass> THEN value END`. A table that is out of sight here gets a fence instead.
    fn guard(&mut self, value: Node, facts: &Facts, must_wrap: bool) -> SqlResult<Node> {
        let (mut guarded, mut must_wrap) = (Vec::new(), must_wrap);
        for cell in facts.cells(self.place.boundary) {
            if self.is_in_sight(cell.source) {
                guarded.push(cell.source);
            } else {
                // RETURNING rows are already filtered, but the planner would still try the operator on the column's statistics,
                // which hold hidden values.
                must_wrap |= !self.fence_cell(cell)?;
            }
        }
        guarded.sort_unstable();
        guarded.dedup();
        self.wrap(value, &guarded, must_wrap)
    }

    /// How often a volatile condition runs must not depend on hidden rows either.
    fn guard_from_all_rows(&mut self, condition: Node) -> SqlResult<Node> {
        self.needs.add(Need::Seal);
        let filtered: Vec<usize> =
            self.sources.iter().enumerate().filter(|(_, it)| it.filters).map(|(id, _)| id).collect();
        let (in_sight, others): (Vec<usize>, Vec<usize>) = filtered.into_iter().partition(|id| self.is_in_sight(*id));
        others.iter().for_each(|id| self.needs.ask(*id, SourceNeed::Barrier));
        self.wrap(condition, &in_sight, !others.is_empty())
    }

    fn wrap(&mut self, value: Node, sources: &[usize], must_wrap: bool) -> SqlResult<Node> {
        let (mut tests, must_wrap) = (Vec::new(), must_wrap || !sources.is_empty());
        let have_passed = !sources.is_empty() && self.needs.has(Need::FilterFirst);
        for &id in sources.iter().filter(|_| !have_passed) {
            tests.push(match &self.source(id)?.kind {
                SourceKind::Target(passes) => self.snippets.add(passes.clone()),
                // It is NULL where an outer join found no row.
                _ => {
                    let (arg, booltesttype) =
                        (build::boxed(self.extra_column(id, Extra::Passes)), BoolTestType::IsNotFalse.into());
                    build::node(NodeEnum::BooleanTest(Box::new(pb::BooleanTest {
                        arg,
                        booltesttype,
                        ..Default::default()
                    })))
                }
            });
        }
        Ok(match build::and(tests) {
            Some(test) => build::case(vec![(*test, value)], None),
            None if must_wrap => build::case(vec![(self.snippets.add("(SELECT true)"), value)], None),
            None => value,
        })
    }

    fn is_in_sight(&self, source: usize) -> bool {
        let can_guard = self.source(source).is_ok_and(|it| !matches!(it.kind, SourceKind::SealedSubquery));
        can_guard
            && self.levels.last().is_some_and(|level| level.visible().any(|(_, item)| item.source == Some(source)))
    }

    /// Keeps back the values that the expression reads until their rows have passed. A write's target cannot be.
    pub fn fence(&mut self, facts: &Facts) -> SqlResult<bool> {
        self.needs.add(Need::Seal);
        facts.cells(self.place.boundary).try_fold(true, |all, cell| Ok(self.fence_cell(cell)? && all))
    }

    fn fence_cell(&mut self, cell: Cell) -> SqlResult<bool> {
        let is_target = matches!(self.source(cell.source)?.kind, SourceKind::Target(_));
        if !is_target {
            self.needs.ask(cell.source, SourceNeed::Fence(cell.part));
        }
        Ok(!is_target)
    }
}

/// A condition that computes the values, and always holds.
fn rehearsal(values: Vec<Node>) -> Node {
    build::null_test(build::call("num_nulls", values), NullTestType::IsNotNull)
}

/// Whether one side of a comparison can be looked up, in an index or a hash table, by the other side's value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Linkage {
    /// Each side reads FROM items of its own: `a.x::int = b.y`.
    JoinKey,
    /// The side that can fail reads none: `a.id = $1::text::int`.
    ConstantKey,
    /// `a.x::int = 1`, or `a.x::int = a.y`.
    None,
}

impl Linkage {
    fn of(comparison: &Comparison) -> Self {
        let Some((left, rights)) = comparison.operands.split_first() else { return Self::None };
        let right = Facts::of(left.of_type, rights.iter().cloned());
        match (left.items().next().is_some(), right.items().next().is_some()) {
            _ if left.items().any(|read| right.reads.contains(read)) => Self::None,
            (true, true) => Self::JoinKey,
            (true, false) if right.fallible => Self::ConstantKey,
            (false, true) if left.fallible => Self::ConstantKey,
            _ => Self::None,
        }
    }
}

/// `column IN (SELECT ...)`, where only the subquery can fail and it reads nothing from outside. It becomes a
/// join, whose sides are each filtered before they meet.
fn is_plain_membership(node: &Node) -> bool {
    matches!(&node.node, Some(NodeEnum::SubLink(link)) if link.location == crate::rewrite::expression::JOINS_SAFELY)
}
