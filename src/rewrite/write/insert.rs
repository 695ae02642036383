//! INSERT, with ON CONFLICT.

use std::collections::BTreeSet;
use std::rc::Rc;

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::Returned;
use super::assignments::is_default;
use super::checks::{after, all_of};
use super::inserted_fields::Filled;
use super::rows::places;
use super::target::Target;
use crate::access::Predicate;
use crate::catalog;
use crate::error::{SqlError, SqlResult};
use crate::policy::Operation::{Insert, Select, Update};
use crate::rewrite::build;
use crate::rewrite::expression::unknown_kind;
use crate::rewrite::facts::Varies;
use crate::rewrite::lookup::Breadth;
use crate::rewrite::query::{own_columns, takes_all_rows};
use crate::rewrite::scope::{Column, Item};
use crate::rewrite::walker::{Place, Walker};

impl<'a> Walker<'a> {
    pub(super) fn insert(&mut self, insert: &mut pb::InsertStmt) -> SqlResult<Returned> {
        self.with_clause(&mut insert.with_clause)?;
        let is_upsert =
            insert.on_conflict_clause.as_ref().is_some_and(|it| it.action() == pb::OnConflictAction::OnconflictUpdate);
        let operations: &[_] = if is_upsert { &[Insert, Update] } else { &[Insert] };
        let source = insert.select_stmt.as_ref().and_then(|it| it.node.as_ref());
        if matches!(source, Some(NodeEnum::SelectStmt(rows)) if rows.values_lists.len() == 1) {
            self.level().breadth = Breadth::OneRow;
        }
        let target = self.target(&mut insert.relation, operations, &[])?;
        let defaulted = insert.select_stmt.as_deref().map(places_of_defaults).unwrap_or_default();
        let columns = match &mut insert.select_stmt {
            Some(source) => self.at(Place { is_output: self.levels.len() == 1, ..self.place }, |walker| {
                walker.inserted_rows(source, &mut insert.cols, &target, is_upsert)
            })?,
            None => Vec::new(),
        };
        if let Some(conflict) = &mut insert.on_conflict_clause {
            let given = columns.iter().enumerate().filter(|(place, _)| !defaulted.contains(place));
            self.on_conflict(conflict, &target, &given.map(|(_, it)| *it).collect::<Vec<_>>())?;
        }
        self.add_item(target.item.clone())?;
        let returned = self.returning(&mut insert.returning_clause, &target)?;
        let mut checks = self.new_row_checks(&target, Insert, operations)?;
        checks.extend(self.conditional_field_checks(&target, &columns, is_upsert)?);
        Ok(self.add_check_column(&mut insert.returning_clause, returned, all_of(checks)))
    }

    /// The table's columns that the values go to. Writes the list out where the server would guess wrong.
    pub fn inserted_columns(
        &mut self,
        list: &mut Vec<Node>,
        values: &[Column],
        target: &Target<'a>,
    ) -> SqlResult<Vec<&'a catalog::Column>> {
        if list.is_empty() && target.needs_column_list() {
            if values.iter().any(|it| it.is_wildcard) {
                return Err(SqlError::unsupported(format!(
                    "inserting a record of unknown columns into {}",
                    target.named.describe()
                ))
                .with_hint("List the columns."));
            }
            let entry = |name: &str| {
                build::node(NodeEnum::ResTarget(Box::new(pb::ResTarget {
                    name: name.to_owned(),
                    ..Default::default()
                })))
            };
            *list = target.column_names().take(values.len()).map(entry).collect();
            if list.len() < values.len() {
                return Err(SqlError::syntax("INSERT has more expressions than target columns"));
            }
        }
        let columns: Vec<_> =
            list.iter_mut().map(|entry| self.written_column(entry, target)).collect::<SqlResult<_>>()?;
        if !columns.is_empty() && columns.len() != values.len() && !values.iter().any(|it| it.is_wildcard) {
            let (more, fewer) = if columns.len() < values.len() {
                ("expressions", "target columns")
            } else {
                ("target columns", "expressions")
            };
            return Err(SqlError::syntax(format!("INSERT has more {more} than {fewer}")));
        }
        let placed = values.iter().take_while(|it| !it.is_wildcard);
        placed.zip(&columns).for_each(|(value, column)| self.assume(value.facts.of_type, column.type_oid));
        Ok(columns)
    }

    fn inserted_rows(
        &mut self,
        source: &mut Node,
        list: &mut Vec<Node>,
        target: &Target<'a>,
        is_upsert: bool,
    ) -> SqlResult<Vec<&'a catalog::Column>> {
        let Some(NodeEnum::SelectStmt(select)) = &mut source.node else { return Err(unknown_kind(source)) };
        let is_values = !select.values_lists.is_empty() && takes_all_rows(select) && select.with_clause.is_none();
        let values = self.select(select, None)?;
        let columns = self.inserted_columns(list, &values, target)?;
        if columns.iter().all(|it| target.access.field(&it.name).is_none_or(|it| it.insert == Predicate::Always)) {
            return Ok(columns);
        }
        let mut filled = filled(&columns, list, &values);
        if is_values
            && !values.iter().any(|it| it.is_wildcard)
            && select.values_lists.iter_mut().all(|row| build::as_list(row).is_some_and(|it| it.len() == columns.len()))
        {
            for row in select.values_lists.iter_mut().filter_map(build::as_list) {
                self.inserted_row(row, &filled, target, is_upsert)?;
            }
            return Ok(columns);
        }
        // A subquery's columns are computed once, however often they are named.
        filled.iter_mut().zip(list).for_each(|(it, entry)| it.is_repeatable = is_whole(entry));
        // In a subquery, a string or a parameter would become text before it met its column.
        let list = &mut select.target_list;
        // A record of unknown columns counts once among the values, and fills several columns.
        let own: Vec<usize> = places(result_values(list), values.len()).map(|(_, place)| place).collect();
        for ((entry, place), own) in places(result_values(list), columns.len()).zip(own) {
            if let Some((_, column)) = values.get(own).filter(|it| it.facts.of_type.adapts()).zip(columns.get(place)) {
                *entry = build::cast(std::mem::take(entry), self.wide_type(column));
            }
        }
        if values.iter().any(|it| it.is_wildcard) {
            *source = self.of_width(std::mem::take(source), columns.len());
        }
        let (from, mut values) = self.numbered_columns(std::mem::take(source), &self.made_up("written"), columns.len());
        self.inserted_row(&mut values, &filled, target, is_upsert)?;
        *source = build::query(build::select(values.into_iter().map(|it| build::target("", it)).collect(), vec![from]));
        Ok(columns)
    }

    /// `given` are the columns that every proposed row has a value for.
    fn on_conflict(
        &mut self,
        conflict: &mut pb::OnConflictClause,
        target: &Target<'a>,
        given: &[&catalog::Column],
    ) -> SqlResult<()> {
        if let Some(infer) = &mut conflict.infer {
            self.with_fixed_literals(|walker| walker.conflict_target(infer, target))?;
        }
        if conflict.action() != pb::OnConflictAction::OnconflictUpdate {
            return Ok(());
        }
        self.add_item(target.item.clone())?;
        let mut excluded = self.other_row(target, "excluded")?;
        for column in excluded.columns.iter_mut() {
            // In a field that the user may update and not insert, the default has taken the place of their NULL.
            // `SET budget = excluded.budget` must still store the NULL.
            let stored = target.column(&column.name).ok().filter(|own| given.iter().any(|it| it.name == own.name));
            let is_replaced = |stored: &&catalog::Column| {
                let field = target.access.field(&stored.name);
                field.is_some_and(|it| {
                    it.is_readable() && it.insert == Predicate::Never && it.update != Predicate::Never
                })
            };
            if let Some(stored) = stored.filter(is_replaced) {
                Rc::make_mut(column).stand_in = Some(build::cast(build::null(), self.wide_type(stored)));
            }
        }
        // The table may go by that name too, which is an error only where the name is used.
        self.level().items.push(excluded);
        self.assignments(&mut conflict.target_list, target, Vec::new())?;
        self.optional(&mut conflict.where_clause)?;
        self.level().items.clear();
        let demands = self.demands(target, Update, &[Select, Update], "existing");
        let checks = self.checks_on(demands, &target.row)?;
        if !checks.is_empty() {
            let condition = conflict.where_clause.take().map_or_else(|| build::boolean(true), |it| *it);
            conflict.where_clause = build::boxed(after(checks, condition));
        }
        Ok(())
    }

    /// It only picks an index and is never computed, so it names the stored columns.
    fn conflict_target(&mut self, infer: &mut pb::InferClause, target: &Target<'a>) -> SqlResult<()> {
        self.sources.get_mut(target.source).into_iter().for_each(|it| it.is_read = true);
        let mut columns = Vec::new();
        for column in
            own_columns(target.named).into_iter().filter(|it| target.column_names().any(|name| name == it.name))
        {
            let stand_in = target.column(&column.name).ok().map(|stored| build::column(&[&target.row, &stored.name]));
            columns.extend(stand_in.map(|stand_in| Column { stand_in: Some(stand_in), ..column }));
        }
        self.add_item(Item { columns: super::shared(columns), ..target.item.clone() })?;
        for element in &mut infer.index_elems {
            let Some(NodeEnum::IndexElem(element)) = &mut element.node else { return Err(unknown_kind(element)) };
            if element.expr.is_none() {
                element.name = target.column(&element.name).map_err(self.located(infer.location))?.name.clone();
            }
            self.optional(&mut element.expr)?;
        }
        self.optional(&mut infer.where_clause)?;
        self.level().items.clear();
        Ok(())
    }
}

fn result_values(list: &mut [Node]) -> Vec<&mut Node> {
    list.iter_mut().filter_map(build::as_target).filter_map(|it| it.val.as_deref_mut()).collect()
}

pub fn filled<'a>(columns: &[&'a catalog::Column], list: &[Node], values: &[Column]) -> Vec<Filled<'a>> {
    let is_steady = |place: usize| values.get(place).is_some_and(|it| it.facts.varies != Varies::PerCall);
    let entries = columns.iter().zip(list).enumerate();
    entries
        .map(|(place, (column, entry))| Filled { column, is_repeatable: is_whole(entry) && is_steady(place) })
        .collect()
}

/// Not `tags[1]` or `address.city`.
fn is_whole(entry: &Node) -> bool {
    matches!(&entry.node, Some(NodeEnum::ResTarget(it)) if it.indirection.is_empty())
}

/// Where any row of VALUES says DEFAULT.
fn places_of_defaults(source: &Node) -> BTreeSet<usize> {
    let Some(NodeEnum::SelectStmt(select)) = &source.node else { return BTreeSet::new() };
    let rows = select.values_lists.iter().filter_map(|row| match &row.node {
        Some(NodeEnum::List(list)) => Some(&list.items),
        _ => None,
    });
    rows.flat_map(|row| row.iter().enumerate()).filter(|(_, it)| is_default(it)).map(|(place, _)| place).collect()
}
