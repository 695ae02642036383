//! SELECT, VALUES and set operations.

mod cte;
mod from;
mod grouping;
mod join;
mod omitted_columns;
mod relation;
mod subquery_for_table;
mod table_function;

use pg_query::protobuf::{self as pb, SetOperation};
use pg_query::{Node, NodeEnum};

pub use cte::Cte;
pub use from::Locks;
pub use relation::{own_columns, table_of};

use super::Style;
use super::build;
use super::expression::{output_name, unknown_kind};
use super::facts::{Facts, Type};
use super::guard::Clause;
use super::needs::Need;
use super::parse::check_result_width;
use super::scope::{Column, Item};
use super::walker::{Place, Walker};
use crate::catalog::oids;
use crate::error::{SqlError, SqlResult};

impl Walker<'_> {
    /// Walks a query in a level of its own, and returns its columns.
    pub fn query(&mut self, node: &mut Node) -> SqlResult<Vec<Column>> {
        let Some(NodeEnum::SelectStmt(select)) = &mut node.node else { return Err(unknown_kind(node)) };
        let mut columns = self.select(select, None)?;
        for column in columns.iter_mut().filter(|it| it.facts.of_type.adapts()) {
            self.assume(column.facts.of_type, oids::TEXT);
            column.facts.of_type =
                if column.facts.of_type == Type::Literal { Type::Known(oids::TEXT) } else { Type::Unsure };
        }
        Ok(columns)
    }

    /// `recursive` is the CTE whose definition this is, if it may name itself.
    pub fn select(
        &mut self,
        select: &mut pb::SelectStmt,
        recursive: Option<cte::CteAddress>,
    ) -> SqlResult<Vec<Column>> {
        if select.into_clause.is_some() {
            return Err(self.access.denied("create a table with SELECT INTO"));
        }
        let risks = self.risks;
        let picks_rows = select.limit_count.is_some() || select.limit_offset.is_some();
        self.choices +=
            usize::from(picks_rows || !select.distinct_clause.is_empty() || !select.locking_clause.is_empty());
        let columns = self.in_new_level(|walker| {
            walker.with_clause(&mut select.with_clause)?;
            let columns = match select.op() {
                SetOperation::SetopNone if select.values_lists.is_empty() => walker.simple_select(select)?,
                SetOperation::SetopNone => {
                    walker.values(&mut select.values_lists).and_then(|columns| walker.sorted(select, columns))?
                }
                _ => walker.set_operation(select, recursive).and_then(|columns| walker.sorted(select, columns))?,
            };
            for limit in [&mut select.limit_count, &mut select.limit_offset] {
                let is_plain = limit.as_deref().is_none_or(|it| build::as_integer(it).is_some_and(|count| count >= 0));
                // A negative count fails, but only if the subquery is run.
                walker.risks += usize::from(!is_plain);
                // `LIMIT 1` is why a scalar subquery cannot fail, so it stays in the plan.
                if !is_plain || walker.levels.len() == 1 {
                    walker.optional(limit)?;
                }
            }
            Ok(columns)
        })?;
        if self.risks > risks && !self.place.is_output {
            self.needs.add(Need::Seal);
        }
        Ok(columns)
    }

    fn simple_select(&mut self, select: &mut pb::SelectStmt) -> SqlResult<Vec<Column>> {
        if matches!(select.from_clause.as_slice(), [Node { node: Some(NodeEnum::RangeVar(_)) }]) {
            self.note_equated_columns(&select.where_clause);
        }
        self.item_list(&mut select.from_clause, &mut select.locking_clause)?;
        self.condition(&mut select.where_clause, Clause::Filter)?;
        self.start_grouping(select)?;
        let columns = self.targets(&mut select.target_list)?;
        self.having(&mut select.having_clause)?;
        for definition in &mut select.window_clause {
            let Some(NodeEnum::WindowDef(window)) = &mut definition.node else { return Err(unknown_kind(definition)) };
            self.window(window)?;
        }
        self.ordering(select, &columns)?;
        self.finish_grouping(select, &columns)?;
        self.choose_form_for_one_table(select);
        Ok(columns)
    }

    /// A SELECT or RETURNING list.
    pub fn targets(&mut self, targets: &mut Vec<Node>) -> SqlResult<Vec<Column>> {
        let mut columns = Vec::with_capacity(targets.len());
        for mut node in std::mem::take(targets) {
            let Some(target) = build::as_target(&mut node) else { return Err(unknown_kind(&node)) };
            let value = target.val.get_or_insert_default();
            if let Some((spread, printed)) = self.spread(value)? {
                columns.extend(spread);
                let as_target =
                    |it: Node| if matches!(it.node, Some(NodeEnum::ResTarget(_))) { it } else { build::target("", it) };
                targets
                    .extend(printed.unwrap_or_else(|| vec![node]).into_iter().map(as_target).map(drop_redundant_name));
                continue;
            }
            let written = output_name(value);
            let facts = self.expression(value)?;
            if !target.name.is_empty() {
                columns.push(Column::new(&target.name, facts));
            } else {
                let rewritten = output_name(value);
                let implied = if written.as_deref() == Some("") { &rewritten } else { &written };
                let name = implied.as_deref().unwrap_or("?column?");
                // Naming the column keeps its name through the rewrite, and makes sure that the server agrees on it.
                if rewritten != *implied || implied.is_some() && self.request.style == Style::Wire {
                    name.clone_into(&mut target.name);
                }
                columns.push(if name.is_empty() { Column::wildcard(facts) } else { Column::new(name, facts) });
            }
            targets.push(drop_redundant_name(node));
        }
        check_result_width(columns.len()).map(|()| columns)
    }

    fn ordering(&mut self, select: &mut pb::SelectStmt, columns: &[Column]) -> SqlResult<()> {
        let mut keys = Vec::new();
        for key in &mut select.sort_clause {
            keys.push(self.sort_key(key, |walker, key| walker.result_key(key, columns))?);
        }
        for key in &mut select.distinct_clause {
            match key.node {
                None => keys.extend(columns.iter().map(|it| it.facts.clone())),
                Some(_) => keys.push(self.result_key(key, columns)?),
            }
        }
        keys.iter().for_each(|key| self.compared_early(key));
        Ok(())
    }

    /// A sort or grouping key, which may be a result column's name or position.
    fn result_key(&mut self, key: &mut Node, columns: &[Column]) -> SqlResult<Facts> {
        let any = || Facts::of(Type::Unsure, columns.iter().map(|it| it.facts.clone()));
        let has_wildcard = columns.iter().any(|it| it.is_wildcard);
        if build::as_constant(key).is_some() {
            let position = build::as_integer(key).and_then(|it| usize::try_from(it).ok()?.checked_sub(1));
            return Ok(position
                .filter(|_| !has_wildcard)
                .and_then(|it| columns.get(it))
                .map_or_else(any, |it| it.facts.clone()));
        }
        let Some(name) = build::as_bare_name(key).map(str::to_owned) else { return self.expression(key) };
        let facts = match columns.iter().find(|it| it.name == name) {
            Some(column) => column.facts.clone(),
            None if has_wildcard
                && !self.ghost_columns.contains(name.as_str())
                && self.find_column(&name, &mut Vec::new())?.is_none() =>
            {
                any()
            }
            None => return self.expression(key),
        };
        *key = build::column(&[&name]);
        Ok(facts)
    }

    /// ORDER BY on VALUES or on a set operation, which sees only the result's columns.
    fn sorted(&mut self, select: &mut pb::SelectStmt, columns: Vec<Column>) -> SqlResult<Vec<Column>> {
        if !select.locking_clause.is_empty() {
            return Err(SqlError::unsupported("a row lock on VALUES, UNION, INTERSECT or EXCEPT"));
        }
        if !select.sort_clause.is_empty() {
            let item =
                Item { columns: columns.iter().cloned().map(Into::into).collect(), ..self.new_item(&mut None, "") };
            self.add_item(item)?;
            self.ordering(select, &columns)?;
        }
        Ok(columns)
    }

    pub fn values(&mut self, rows: &mut [Node]) -> SqlResult<Vec<Column>> {
        let mut by_column: Vec<Vec<Facts>> = Vec::new();
        let mut has_wildcard = false;
        for row in rows {
            let Some(items) = build::as_list(row) else { return Err(unknown_kind(row)) };
            let values = self.spreading(items)?;
            by_column.resize_with(by_column.len().max(values.len()), Vec::new);
            for (column, value) in by_column.iter_mut().zip(values) {
                has_wildcard |= value.is_wildcard;
                column.push(value.facts);
            }
        }
        if has_wildcard {
            let facts = Facts::of(Type::Unsure, by_column.into_iter().flatten());
            return Ok(vec![Column::wildcard(self.risky(facts))]);
        }
        Ok(by_column
            .into_iter()
            .zip(1..)
            .map(|(values, number)| Column::new(&format!("column{number}"), self.one_of(values)))
            .collect())
    }

    fn set_operation(
        &mut self,
        select: &mut pb::SelectStmt,
        recursive: Option<cte::CteAddress>,
    ) -> SqlResult<Vec<Column>> {
        let place = Place { is_locked: false, ..self.place };
        let left = self.at(place, |walker| walker.branch(select.larg.get_or_insert_default()))?;
        self.print_long_chain(select)?;
        if let Some(cte) = recursive {
            self.publish_recursive_columns(cte, &left);
        }
        let right = self.at(place, |walker| walker.branch(select.rarg.get_or_insert_default()))?;
        let mut columns = left;
        if columns.iter().chain(&right).any(|it| it.is_wildcard) {
            let all = Facts::of(Type::Unsure, columns.iter().chain(&right).map(|it| it.facts.clone()));
            let all = self.risky(all);
            columns.iter_mut().for_each(|it| it.facts = all.clone());
        } else {
            for (column, other) in columns.iter_mut().zip(right) {
                column.facts = self.one_of(vec![std::mem::take(&mut column.facts), other.facts]);
            }
        }
        if !(select.all && select.op() == SetOperation::SetopUnion) {
            columns.iter().for_each(|it| self.compared_early(&it.facts));
        }
        Ok(columns)
    }

    /// The links of a chain share a level, since each name is looked up through all levels.
    fn branch(&mut self, select: &mut pb::SelectStmt) -> SqlResult<Vec<Column>> {
        if select.op() != SetOperation::SetopNone && select.with_clause.is_none() && takes_all_rows(select) {
            self.set_operation(select, None)
        } else {
            self.select(select, None)
        }
    }

    /// Printing takes time with the square of a tree's depth, so the start of a long chain is printed early.
    fn print_long_chain(&mut self, select: &mut pb::SelectStmt) -> SqlResult<()> {
        const CHAIN: usize = 8;
        if std::iter::successors(select.larg.as_deref(), |it| it.larg.as_deref()).nth(CHAIN).is_some() {
            let start = select.larg.take().unwrap_or_default();
            select.larg = Some(Box::new(self.snippets.add_query(*start)?));
        }
        Ok(())
    }
}

/// It has no ORDER BY, limit or lock.
pub fn takes_all_rows(select: &pb::SelectStmt) -> bool {
    select.sort_clause.is_empty()
        && select.limit_count.is_none()
        && select.limit_offset.is_none()
        && select.locking_clause.is_empty()
}

fn drop_redundant_name(mut node: Node) -> Node {
    if let Some(target) = build::as_target(&mut node)
        && let Some(NodeEnum::ColumnRef(column)) = target.val.as_ref().and_then(|it| it.node.as_ref())
        && column.fields.last().and_then(build::as_word) == Some(&target.name)
    {
        target.name.clear();
    }
    node
}
