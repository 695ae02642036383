//! Replaces a restricted table with a subquery that holds only what the user may see.

use std::rc::Rc;

use pg_query::{Node, protobuf as pb};

use super::relation::table_of;
use crate::access::{Predicate, TableAccess, hides_secret_rows};
use crate::catalog::{Relation, oids};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_name;
use crate::policy::Operation;
use crate::rewrite::build;
use crate::rewrite::facts::{Cell, Part};
use crate::rewrite::fragment::Form;
use crate::rewrite::needs::{Extra, Need, SourceNeed};
use crate::rewrite::scope::{Column, Item, rename_columns};
use crate::rewrite::walker::{Author, SourceKind, Walker};

pub struct Restricted<'a, 'r> {
    pub relation: &'a Relation,
    pub access: &'r TableAccess,
    pub operations: &'r [Operation],
    /// For a view over restricted tables, its rewritten definition.
    pub expansion: Option<Node>,
    pub columns: Vec<Column>,
}

/// A column of the subquery.
struct Output {
    name: String,
    sql: String,
    part: Option<Part>,
}

impl<'a> Walker<'a> {
    pub(super) fn subquery_for_table(
        &mut self,
        node: &mut Node,
        mut alias: Option<pb::Alias>,
        table: Restricted<'a, '_>,
    ) -> SqlResult<Item<'a>> {
        let Restricted { relation, access, operations, expansion, columns } = table;
        let passes = self.restricted_by(relation, &access.restrictions(operations));
        self.choose_breadth(relation, &passes)?;
        let is_barrier_view = relation.view.as_ref().is_some_and(|it| it.security_barrier);
        let filters = (passes != Predicate::Always || is_barrier_view) && hides_secret_rows(relation);
        let kind = if self.place.in_aliased_join { SourceKind::SealedSubquery } else { SourceKind::Subquery };
        let source = self.add_source(relation, kind, filters);
        self.level().policy_has_subquery = self.has_subquery(&passes)?;
        let mut needs: Vec<SourceNeed> = self.needs.of_source(source).collect();
        if self.needs.has(Need::FilterFirst) {
            needs.retain(|it| *it != SourceNeed::Extra(Extra::Passes));
            needs.push(SourceNeed::Barrier);
        }
        let row = if self.would_capture(access.fragments(), &relation.name.name)? {
            self.made_up("row")
        } else {
            relation.name.name.clone()
        };

        let (columns, mut outputs) = self.visible_columns(source, access, columns, &row)?;
        let given = alias.as_ref().map_or(0, |it| it.colnames.len());
        if let Some(alias) = alias.as_ref().filter(|_| given > columns.len()) {
            let message = format!(
                "table \"{}\" has {} columns available but {given} columns specified",
                alias.aliasname,
                columns.len()
            );
            return Err(SqlError::new(sqlstate::INVALID_COLUMN_REFERENCE, message));
        }
        let mut from = vec![self.stored_rows(node, relation, expansion, &row)?];
        let extras = self.extras(source, &needs, &outputs, &passes, &row, &mut from)?;
        let differs = !extras.is_empty();
        outputs.extend(extras);

        let fenced: Vec<&Output> =
            outputs.iter().filter(|it| it.part.is_some_and(|part| needs.contains(&SourceNeed::Fence(part)))).collect();
        // A view's policy covers only one of the tables that it joins. Locking rechecks no row above a fence.
        let is_barrier = needs.contains(&SourceNeed::Barrier)
            || filters && (relation.is_system() || self.needs.has(Need::BarrierOnAll))
            || relation.view.is_some()
                && relation.kind == crate::catalog::RelationKind::View
                && filters
                && self.needs.has(Need::Seal)
            || !fenced.is_empty() && self.place.is_locked;
        let mut select =
            self.select_of(outputs.iter().map(|it| format!("{} AS {}", it.sql, quote_name(&it.name))), from);
        if passes != Predicate::Always {
            let sql = self.predicate_sql(&passes, &row, Form::Filter)?;
            select.where_clause = build::boxed(self.snippets.add(sql));
        }
        if is_barrier {
            (select.limit_offset, select.limit_option) =
                (build::boxed(self.snippets.add("0")), pb::LimitOption::Count.into());
        }
        if !fenced.is_empty() || filters && self.needs.has(Need::FenceAll) {
            select = self.behind_fence(select, &outputs, &fenced);
        }

        let columns = rename_columns(columns, alias.as_ref().map_or(&[], |it| &it.colnames));
        let item = self.new_item(&mut alias, &relation.name.name);
        *node = build::derived(build::query(select), alias.or_else(|| build::alias(&item.printed, Vec::new())), false);
        Ok(Item {
            relation: Some(relation),
            source: Some(source),
            differs,
            columns: columns.into_iter().map(Rc::new).collect(),
            ..item
        })
    }

    fn visible_columns(
        &mut self,
        source: usize,
        access: &TableAccess,
        columns: Vec<Column>,
        row: &str,
    ) -> SqlResult<(Vec<Column>, Vec<Output>)> {
        let (relation, filters) = self.source(source).map(|it| (it.relation, it.filters))?;
        let (mut visible, mut outputs) = (Vec::new(), Vec::new());
        for (position, (stored, mut column)) in relation.columns.iter().zip(columns).enumerate() {
            // A view names all of its columns, and hands on which of them are omitted.
            column.facts.omitted |= access.omits(&stored.name);
            if column.facts.omitted && self.author == Author::Client {
                self.findings.hidden_fields.insert((format!("{}.{}", relation.name, stored.name), "omitted"));
                continue;
            }
            let (sql, can_fail) = self.visible_value(relation, stored, access.field(&stored.name), row)?;
            column.facts.fallible |= can_fail && filters;
            self.has_mask |= can_fail && filters;
            let part = Part::Column(position);
            visible.push(Column { cell: Some(Cell { source, part }), ..column });
            outputs.push(Output { name: stored.name.clone(), sql, part: Some(part) });
        }
        Ok((visible, outputs))
    }

    fn stored_rows(
        &mut self,
        node: &mut Node,
        relation: &Relation,
        expansion: Option<Node>,
        row: &str,
    ) -> SqlResult<Node> {
        let Some(definition) = expansion else {
            table_of(node)?.alias = build::alias(row, Vec::new()).filter(|_| row != relation.name.name);
            return Ok(std::mem::take(node));
        };
        Ok(build::derived(
            definition,
            build::alias(row, relation.columns.iter().map(|it| build::word(&it.name)).collect()),
            false,
        ))
    }

    fn extras(
        &mut self,
        source: usize,
        needs: &[SourceNeed],
        outputs: &[Output],
        passes: &Predicate,
        row: &str,
        from: &mut Vec<Node>,
    ) -> SqlResult<Vec<Output>> {
        let relation = self.source(source)?.relation;
        let record = self.made_up("record");
        let has_row_type = outputs.len() == relation.columns.len();
        let value = |part| match part {
            Part::Column(_) => {
                outputs.iter().find(|it| it.part == Some(part)).map(|it| it.sql.clone()).unwrap_or_default()
            }
            Part::System(position) => {
                format!("{}.{}", quote_name(row), oids::SYSTEM_COLUMNS.get(position).map_or("", |(name, _)| name))
            }
            Part::Row if has_row_type => format!(
                "ROW({})::{}",
                outputs.iter().map(|it| it.sql.as_str()).collect::<Vec<_>>().join(", "),
                relation.name.to_sql()
            ),
            Part::Row => record.clone(),
        };
        let mut extras = Vec::new();
        for need in needs {
            let SourceNeed::Extra(extra) = *need else { continue };
            let (sql, part) = match extra {
                Extra::Passes => (format!("({} IS TRUE)", self.predicate_sql(passes, row, Form::Value)?), None),
                Extra::Value(part) => (value(part), Some(part)),
                Extra::Text(part) => (format!("({})::pg_catalog.text", value(part)), Some(part)),
            };
            extras.push(Output { name: self.extra_name(source, extra), sql, part });
        }
        if !has_row_type && extras.iter().any(|it| it.part == Some(Part::Row)) {
            let fields =
                self.select_of(outputs.iter().map(|it| format!("{} AS {}", it.sql, quote_name(&it.name))), Vec::new());
            from.push(build::derived(build::query(fields), build::alias(&record, Vec::new()), true));
        }
        Ok(extras)
    }

    /// The fenced values come out of a lateral subquery that the planner can neither flatten nor look into. So a
    /// condition on them runs after the table's scan, and a condition on the others keeps its index.
    fn behind_fence(&mut self, rows: pb::SelectStmt, outputs: &[Output], fenced: &[&Output]) -> pb::SelectStmt {
        let (before, behind) = (self.made_up("rows"), self.made_up("fence"));
        let mut fence =
            self.select_of(fenced.iter().map(|it| format!("{before}.{}", quote_name(&it.name))), Vec::new());
        (fence.limit_offset, fence.limit_option) =
            (build::boxed(self.snippets.add("0")), pb::LimitOption::Count.into());
        let from = vec![
            build::derived(build::query(rows), build::alias(&before, Vec::new()), false),
            build::derived(build::query(fence), build::alias(&behind, Vec::new()), true),
        ];
        let side = |output: &Output| if fenced.iter().any(|it| it.name == output.name) { &behind } else { &before };
        self.select_of(outputs.iter().map(|it| format!("{}.{}", side(it), quote_name(&it.name))), from)
    }

    fn select_of(&mut self, targets: impl Iterator<Item = String>, from: Vec<Node>) -> pb::SelectStmt {
        let list = self.snippets.add(targets.collect::<Vec<_>>().join(", "));
        build::select(vec![build::target("", list)], from)
    }
}
