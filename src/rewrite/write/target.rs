//! The table that a write changes, as the user sees it. Through a view, that is the table under the view.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::shared;
use crate::access::{Predicate, TableAccess};
use crate::catalog::{self, CheckOption, Relation, RelationKind};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::policy::Operation;
use crate::rewrite::build;
use crate::rewrite::facts::{Cell, Facts, Part};
use crate::rewrite::fragment::Form;
use crate::rewrite::guard::Clause;
use crate::rewrite::needs::Need;
use crate::rewrite::parse;
use crate::rewrite::query::own_columns;
use crate::rewrite::scope::{Column, Item};
use crate::rewrite::walker::{Author, SourceKind, Walker};

pub struct Target<'a> {
    /// What the client named.
    pub named: &'a Relation,
    /// What the rewritten statement names, and what it calls its row.
    pub relation: &'a Relation,
    pub row: String,
    pub access: TableAccess,
    pub source: usize,
    /// The views between the two, from the outside in.
    views: Vec<&'a Relation>,
    /// Which existing rows the statement may meet.
    pub reach: Predicate,
    pub seen: Seen<'a>,
    pub item: Item<'a>,
}

/// A row of the target through all of its views.
#[derive(Default)]
pub struct Seen<'a> {
    columns: Vec<Column>,
    /// For each of the columns, the table's column that a write to it changes.
    stored: Vec<Option<&'a catalog::Column>>,
    /// The views' conditions, each with the view whose CHECK OPTION makes new rows pass it too.
    pub filters: Vec<(Node, Option<&'a Relation>)>,
}

impl<'a> Target<'a> {
    pub fn is_view(&self) -> bool {
        !self.views.is_empty()
    }

    /// The table's column behind a name that the client writes to.
    pub fn column(&self, name: &str) -> SqlResult<&'a catalog::Column> {
        let table = &self.named.name.name;
        match self.seen.columns.iter().zip(&self.seen.stored).find(|(it, _)| it.name == name) {
            Some((_, Some(stored))) => Ok(stored),
            Some((_, None)) => Err(SqlError::new(
                sqlstate::FEATURE_NOT_SUPPORTED,
                format!("cannot write to column \"{name}\" of view \"{table}\""),
            )),
            None => Err(SqlError::new(
                sqlstate::UNDEFINED_COLUMN,
                format!("column \"{name}\" of relation \"{table}\" does not exist"),
            )),
        }
    }

    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        self.seen.columns.iter().map(|it| it.name.as_str())
    }

    /// Without a column list, the server would fill other columns than the user means.
    pub fn needs_column_list(&self) -> bool {
        self.is_view() || self.access.is_restricted()
    }
}

impl<'a> Walker<'a> {
    /// `operations` need a grant. Rows that fail the policies of `reach` are never met.
    pub fn target(
        &mut self,
        table: &mut Option<pb::RangeVar>,
        operations: &[Operation],
        reach: &[Operation],
    ) -> SqlResult<Target<'a>> {
        let table = table.get_or_insert_default();
        let named = self.qualify(table)?;
        operations.iter().try_for_each(|operation| self.require(named, *operation))?;
        if !self.access.is_sysadmin() {
            self.catalog.sources(named).into_iter().try_for_each(Relation::check_is_read)?;
        }
        let (views, relation) = self.table_under_views(named)?;
        self.note_left_to_server(relation);
        self.named_view = Some(named.oid);
        let access = self.access.table_under(relation, self.named_view)?;
        let reach = self.restricted_by(relation, &access.restrictions(reach));
        self.choose_breadth(relation, &reach)?;
        let id = self.item_names.len();
        let own_name = table.alias.as_ref().map_or(&table.relname, |it| &it.aliasname);
        // The printer writes no AS before the alias, so `set` would read as the keyword. An upsert has an `excluded`.
        if matches!(own_name.as_str(), "set" | "excluded")
            || !views.is_empty()
            || self.would_capture(access.fragments(), own_name)?
        {
            self.needs.add(Need::Rename(id));
        }
        let item = self.new_item(&mut table.alias, &named.name.name);
        (table.schemaname, table.relname) = (relation.name.schema.clone(), relation.name.name.clone());
        let row = item.printed.clone();
        let passes = self.predicate_sql(&reach, &row, Form::Value)?;
        let source = self.add_source(relation, SourceKind::Target(passes), reach != Predicate::Always);
        let mut target = Target { named, relation, row, access, source, views, reach, seen: Seen::default(), item };
        target.seen = self.seen(&target, &target.row.clone())?;
        let ghosts = relation
            .columns
            .iter()
            .filter(|it| target.is_view() || target.access.field(&it.name).is_some_and(|it| !it.is_readable()));
        self.ghost_columns.extend(ghosts.map(|it| it.name.clone()));
        if target.is_view() {
            self.ghost_columns.extend(catalog::oids::SYSTEM_COLUMNS.map(|(name, _)| name.to_owned()));
        }
        let differs = target.is_view() || target.access.hides_fields();
        if differs || target.access.is_restricted() {
            self.ghost_columns.insert(target.row.clone());
        }
        target.item = Item {
            relation: Some(named),
            source: Some(source),
            differs,
            columns: shared(target.seen.columns.clone()),
            ..target.item
        };
        Ok(target)
    }

    /// `excluded`, `old` or `new`.
    pub fn other_row(&mut self, target: &Target<'a>, name: &str) -> SqlResult<Item<'a>> {
        if self.would_capture(target.access.fragments(), name)? {
            return Err(SqlError::unsupported(format!(
                "the row name \"{name}\" on a table whose policy uses that name"
            )));
        }
        let columns = shared(self.seen(target, name)?.columns);
        let id = self.item_names.len();
        self.item_names.push(name.to_owned());
        if self.ghost_columns.contains(&target.row) {
            self.ghost_columns.insert(name.to_owned());
        }
        Ok(Item {
            id,
            name: name.to_owned(),
            printed: name.to_owned(),
            has_alias: true,
            needs_name: name != "excluded",
            columns,
            ..target.item.clone()
        })
    }

    /// A view over unrestricted tables is left to the server.
    fn table_under_views(&mut self, named: &'a Relation) -> SqlResult<(Vec<&'a Relation>, &'a Relation)> {
        let (mut views, mut relation) = (Vec::new(), named);
        while let Some(view) = relation.view.as_ref().filter(|_| relation.kind == RelationKind::View) {
            let mut beneath = self.catalog.sources(relation).into_iter().skip(1);
            if !beneath.try_fold(false, |any, it| self.access.table(it).map(|it| any || it.is_restricted()))? {
                // For the functions that it calls.
                self.view(relation, view)?;
                break;
            }
            let refusal = |why: &str| {
                SqlError::unsupported(format!(
                    "writing through {}, which reads restricted tables and {why}",
                    relation.describe()
                ))
            };
            if relation.redirects_writes {
                return Err(refusal("has a rule or an INSTEAD OF trigger"));
            } else if self.access.table(relation)?.is_restricted() {
                return Err(refusal("has rules of its own in the policy"));
            } else if relation
                .columns
                .iter()
                .any(|it| it.default_sql.is_some() && self.catalog.base_type(it.type_oid) == it.type_oid)
            {
                return Err(refusal("has column defaults of its own"));
            }
            let (_, table) = self.simple_view(relation)?;
            views.push(relation);
            relation = self.in_view(|walker| walker.relation_named(&table))?;
            if views.len() > 100 {
                return Err(parse::too_deep());
            }
        }
        Ok((views, relation))
    }

    /// The definition of a view that PostgreSQL would update by itself, and the relation that it reads.
    fn simple_view(&mut self, view: &Relation) -> SqlResult<(pb::SelectStmt, pb::RangeVar)> {
        let not_updatable = || {
            SqlError::new(
                sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!("cannot write to {}, which is not a simple view of one table", view.describe()),
            )
        };
        let Some(NodeEnum::SelectStmt(mut select)) =
            parse::one(&view.view.as_ref().map(catalog::View::query).unwrap_or_default())?.node
        else {
            return Err(not_updatable());
        };
        let is_simple = view.view.as_ref().is_some_and(|it| it.updatable) && select.from_clause.len() == 1;
        match select.from_clause.pop().and_then(|it| it.node) {
            Some(NodeEnum::RangeVar(table))
                if is_simple
                    && (table.inh
                        || self
                            .in_view(|it| it.relation_named(&table))
                            .is_ok_and(|it| self.catalog.family(it).len() == 1)) =>
            {
                Ok((*select, table))
            }
            _ => Err(not_updatable()),
        }
    }

    fn seen(&mut self, target: &Target<'a>, row: &str) -> SqlResult<Seen<'a>> {
        let mut seen = Seen::default();
        for (position, (stored, mut column)) in
            target.relation.columns.iter().zip(own_columns(target.relation)).enumerate()
        {
            let field = target.access.field(&stored.name).filter(|it| !it.is_readable());
            if field.is_some() {
                let (sql, can_fail) = self.visible_value(target.relation, stored, field, row)?;
                (column.stand_in, column.facts.fallible) = (Some(self.snippets.add(sql)), can_fail);
            } else if target.is_view() {
                column.stand_in = Some(build::column(&[row, &stored.name]));
            }
            // A view's column may be any expression.
            column.facts.fallible |= target.relation.view.is_some();
            column.facts.omitted = target.access.omits(&stored.name);
            seen.columns
                .push(Column { cell: Some(Cell { source: target.source, part: Part::Column(position) }), ..column });
            seen.stored.push(Some(stored));
        }
        for (depth, view) in target.views.iter().enumerate().rev() {
            let option = |view: &Relation| view.view.as_ref().and_then(|it| it.check_option);
            let is_checked = option(view).is_some()
                || target.views.iter().take(depth).any(|it| option(it) == Some(CheckOption::Cascaded));
            seen = self.through_view(target, view, seen, is_checked)?;
        }
        // What the views read does not count as the client's reading.
        self.sources
            .get_mut(target.source)
            .into_iter()
            .for_each(|it| it.is_read &= !target.is_view() || row != target.row);
        let (columns, stored) = seen
            .columns
            .into_iter()
            .zip(seen.stored)
            .filter(|(it, _)| !it.facts.omitted || self.author != Author::Client)
            .unzip();
        Ok(Seen { columns, stored, filters: seen.filters })
    }

    fn through_view(
        &mut self,
        target: &Target<'a>,
        view: &'a Relation,
        below: Seen<'a>,
        is_checked: bool,
    ) -> SqlResult<Seen<'a>> {
        let (mut select, mut table) = self.simple_view(view)?;
        let level = self.level_number();
        let mut seen = Seen { filters: below.filters, ..Seen::default() };
        self.in_view(|walker| {
            let item = walker.item_of(&mut table.alias, &table.relname, below.columns);
            let item = Item { source: Some(target.source), differs: true, ..item };
            let names: Vec<String> = item.columns.iter().map(|it| it.name.clone()).collect();
            walker.add_item(item)?;
            walker.condition(&mut select.where_clause, Clause::OuterJoin)?;
            seen.filters.extend(select.where_clause.map(|it| (*it, is_checked.then_some(view))));
            for (mut node, own) in select.target_list.into_iter().zip(own_columns(view)) {
                let mut value = build::as_target(&mut node).and_then(|it| it.val.take()).unwrap_or_default();
                let position = match &value.node {
                    Some(NodeEnum::ColumnRef(plain)) => {
                        names.iter().position(|it| Some(it.as_str()) == plain.fields.last().and_then(build::as_word))
                    }
                    _ => None,
                };
                let facts = Facts { of_type: own.facts.of_type, ..walker.expression(&mut value)?.seen_from(0, level) };
                seen.stored.push(position.and_then(|it| *below.stored.get(it)?));
                seen.columns.push(Column { stand_in: Some(*value), facts, ..own });
            }
            Ok(())
        })?;
        Ok(seen)
    }

    /// The conditions that keep the statement from other rows, to add to its own.
    pub fn reach_conditions(&mut self, target: &Target<'a>, form: Form) -> SqlResult<Vec<Node>> {
        let mut conditions: Vec<Node> = target.seen.filters.iter().map(|(filter, _)| filter.clone()).collect();
        if target.reach != Predicate::Always {
            let sql = self.predicate_sql(&target.reach, &target.row, form)?;
            conditions.push(self.snippets.add(sql));
        }
        Ok(conditions)
    }

    /// A write that names its target's columns needs the right to read them.
    pub fn reads_target(&mut self, target: &Target<'a>) -> SqlResult<bool> {
        let is_read = self.source(target.source)?.is_read;
        if is_read {
            self.require(target.named, Operation::Select)?;
        }
        Ok(is_read)
    }
}
