//! GROUP BY and HAVING.
//!
//! The server lets a query that groups by a table's primary key name the table's other columns. It does not for a
//! subquery, so those columns are added to GROUP BY here.

use pg_query::{Node, NodeEnum, protobuf as pb};

use crate::catalog::Oid;
use crate::error::SqlResult;
use crate::rewrite::build::{self, Slot};
use crate::rewrite::facts::{Cell, Part};
use crate::rewrite::needs::Extra;
use crate::rewrite::parse::check_result_width;
use crate::rewrite::scope::{Address, Column, Match};
use crate::rewrite::walker::{SourceKind, Walker};

impl Walker<'_> {
    pub(super) fn start_grouping(&mut self, select: &pb::SelectStmt) -> SqlResult<()> {
        if select.group_clause.is_empty() {
            return Ok(());
        }
        check_result_width(select.target_list.len())?;
        let mut mentioned = Vec::new();
        let keys: Vec<Cell> = select
            .group_clause
            .iter()
            .flat_map(|key| self.always_grouped(key, &select.target_list, &mut mentioned))
            .collect();
        let mut sources: Vec<usize> = keys.iter().map(|it| it.source).collect();
        sources.sort_unstable();
        sources.dedup();
        let mut grouped_by_key = Vec::new();
        for source in sources {
            let relation = self.source(source)?.relation;
            let access = self.access.table(relation)?;
            let is_grouped = |name: &String| {
                let part = relation.columns.iter().position(|it| it.name == *name).map(Part::Column);
                access.field(name).is_none_or(|it| it.is_readable())
                    && part.is_some_and(|part| keys.contains(&Cell { source, part }))
            };
            if !relation.primary_key.is_empty() && relation.primary_key.iter().all(is_grouped) {
                grouped_by_key.push(source);
            }
        }
        let level = self.level();
        level.after_grouping = Some(mentioned.into_iter().map(|key| (key, Node::default())).collect());
        level.grouped_by_key = grouped_by_key;
        Ok(())
    }

    /// The values that are in every grouping set which `key` makes. Those in only some must not be added to all.
    fn always_grouped(&self, key: &Node, targets: &[Node], mentioned: &mut Vec<Cell>) -> Vec<Cell> {
        let mut each =
            |keys: &[Node]| keys.iter().map(|it| self.always_grouped(it, targets, mentioned)).collect::<Vec<_>>();
        match &key.node {
            Some(NodeEnum::RowExpr(row)) if row.row_format() == pb::CoercionForm::CoerceImplicitCast => {
                each(&row.args).concat()
            }
            Some(NodeEnum::GroupingSet(set)) => {
                let common = each(&set.content)
                    .into_iter()
                    .reduce(|all, one| all.into_iter().filter(|it| one.contains(it)).collect());
                common.filter(|_| set.kind() == pb::GroupingSetKind::GroupingSetSets).unwrap_or_default()
            }
            _ => {
                let cell = self.grouped_cell(key).or_else(|| self.grouped_cell(named_target(key, targets)?));
                let cells: Vec<Cell> = cell.or_else(|| self.cell_at_position(key, targets)).into_iter().collect();
                mentioned.extend(&cells);
                cells
            }
        }
    }

    fn grouped_cell(&self, key: &Node) -> Option<Cell> {
        let reference = match &key.node {
            Some(NodeEnum::ColumnRef(reference)) => reference,
            Some(NodeEnum::TypeCast(cast)) => {
                return self.grouped_cell(cast.arg.as_ref()?).filter(|cell| self.has_type(*cell, &cast.type_name));
            }
            Some(NodeEnum::FuncCall(call)) if let [only] = call.args.as_slice() => {
                return self.grouped_cell(only).filter(|cell| self.casts_to_own_type(*cell, call));
            }
            _ => return None,
        };
        let (at, found) = match build::as_words(&reference.fields).as_slice() {
            _ if reference.fields.iter().any(build::is_star) => return None,
            [name] => self.find_column(name, &mut Vec::new()).ok()??,
            [schemas @ .., table, name] => {
                let at = self.find_item(schemas.last().copied(), table).ok()??;
                (at, self.item(at).ok()?.find(name).ok()??)
            }
            [] => return None,
        };
        match found {
            Match::Column(column) if at.level == self.level_number() => column.cell,
            _ => None,
        }
    }

    /// The server drops a cast to the type that a column has.
    fn has_type(&self, cell: Cell, name: &Option<pb::TypeName>) -> bool {
        self.column_of(cell).zip(name.as_ref()).is_some_and(|(column, name)| {
            let modifiers: Vec<String> =
                name.typmods.iter().filter_map(build::as_integer).map(|it| it.to_string()).collect();
            let (written, own) = (modifiers.join(","), column.type_sql.split(['(', ')']).nth(1).unwrap_or_default());
            let named = self.type_named(name).ok().flatten().map(|it| it.oid);
            let named =
                if name.array_bounds.is_empty() { named } else { named.and_then(|it| self.catalog.array_type(it)) };
            // `numeric(5)` is `numeric(5,0)`, and `interval day` has a modifier without parentheses.
            named == Some(column.type_oid)
                && written.trim_end_matches(",0") == own.trim_end_matches(",0")
                && !column.type_sql.starts_with("interval ")
        })
    }

    /// `text(note)` is such a cast too, unless a function of that name takes the type.
    fn casts_to_own_type(&self, cell: Cell, call: &pb::FuncCall) -> bool {
        let (Some(column), Ok((schema, name))) =
            (self.column_of(cell), self.split_name(&build::as_words(&call.funcname)))
        else {
            return false;
        };
        let named = self.type_named(&pb::TypeName { names: call.funcname.clone(), ..Default::default() });
        named.is_ok_and(|it| it.is_some_and(|it| it.oid == column.type_oid))
            && self.visible_functions(schema, name).all(|it| it.arguments != [column.type_oid])
    }

    /// For `GROUP BY 1`, with the stars before that position counted out.
    fn cell_at_position(&self, key: &Node, targets: &[Node]) -> Option<Cell> {
        let position = usize::try_from(build::as_integer(key)?).ok()?.checked_sub(1)?;
        let mut cells = Vec::new();
        for value in targets.iter().filter_map(target_value) {
            match &value.node {
                Some(NodeEnum::ColumnRef(star)) if star.fields.last().is_some_and(build::is_star) => {
                    let name = build::as_words(&star.fields).last().copied();
                    let items = self.levels.last()?.visible().map(|(_, item)| item);
                    let items = items.filter(|it| name.map_or(!it.needs_name, |name| it.name == name));
                    cells.extend(items.flat_map(|it| &it.columns).map(|it| it.cell));
                }
                _ => cells.push(self.grouped_cell(value)),
            }
        }
        *cells.get(position)?
    }

    pub fn note_after_grouping(&mut self, at: Address, cell: Option<Cell>, node: impl FnOnce() -> Node) {
        let Some((level, cell)) = self.levels.get_mut(at.level).zip(cell) else { return };
        if let Some(named) = level.after_grouping.as_mut().filter(|_| level.grouped_by_key.contains(&cell.source))
            && named.iter().all(|(other, _)| *other != cell)
        {
            named.push((cell, node()));
        }
    }

    /// Whether the value must pass through GROUP BY as text, since its type has no equality.
    pub fn is_regrouped(&self, at: Address, cell: Option<Cell>) -> bool {
        self.type_to_restore(at, cell).is_some()
    }

    fn type_to_restore(&self, at: Address, cell: Option<Cell>) -> Option<Oid> {
        let (level, cell) = self.levels.get(at.level).zip(cell)?;
        let source = self.source(cell.source).ok().filter(|it| matches!(it.kind, SourceKind::Subquery))?;
        level.after_grouping.as_ref().filter(|_| level.grouped_by_key.contains(&cell.source))?;
        let columns = &source.relation.columns;
        match cell.part {
            Part::Column(position) => {
                Some(columns.get(position)?.type_oid).filter(|oid| !self.catalog.has_equality(*oid))
            }
            Part::Row if columns.iter().all(|it| self.catalog.has_equality(it.type_oid)) => None,
            Part::Row => Some(source.relation.row_type)
                .filter(|_| self.item(at).is_ok_and(|it| it.columns.len() == columns.len())),
            Part::System(position) => crate::catalog::oids::SYSTEM_COLUMNS
                .get(position)
                .map(|(_, oid)| *oid)
                .filter(|oid| !self.catalog.has_equality(*oid)),
        }
    }

    /// What to print for a restricted table's value after GROUP BY.
    pub fn regrouped(&mut self, at: Address, cell: Option<Cell>, node: Node) -> SqlResult<Node> {
        let restored = self.type_to_restore(at, cell).and_then(|oid| self.catalog.type_of(oid));
        let Some((cell, restored)) = cell.zip(restored) else {
            self.note_after_grouping(at, cell, || node.clone());
            return Ok(node);
        };
        let text = self.extra_column(cell.source, Extra::Text(cell.part));
        self.note_after_grouping(at, Some(cell), || text.clone());
        Ok(build::cast(text, build::type_name(&[&restored.name.schema, &restored.name.name])))
    }

    pub(super) fn finish_grouping(&mut self, select: &mut pb::SelectStmt, columns: &[Column]) -> SqlResult<()> {
        let named = self.level().after_grouping.take().unwrap_or_default();
        select.group_clause.iter_mut().try_for_each(|key| self.grouping_key(key, columns))?;
        select.group_clause.extend(named.into_iter().map(|(_, node)| node).filter(|it| it.node.is_some()));
        Ok(())
    }

    fn grouping_key(&mut self, key: &mut Node, columns: &[Column]) -> SqlResult<()> {
        let level = self.level_number();
        // Unlike ORDER BY, GROUP BY prefers a table's column to a result's.
        let is_input = match build::as_bare_name(key) {
            Some(name) => self.find_column(name, &mut Vec::new())?.is_some_and(|(at, _)| at.level == level),
            None => false,
        };
        let facts = match &mut key.node {
            Some(NodeEnum::GroupingSet(set)) => {
                self.has_grouping_sets = true;
                return set
                    .content
                    .iter_mut()
                    .try_for_each(|key| self.nested(|walker| walker.grouping_key(key, columns)));
            }
            Some(NodeEnum::RowExpr(row)) if row.row_format() == pb::CoercionForm::CoerceImplicitCast => {
                return row.args.iter_mut().try_for_each(|key| self.nested(|walker| walker.grouping_key(key, columns)));
            }
            _ if is_input => self.expression(key)?,
            _ => self.result_key(key, columns)?,
        };
        self.compared_early(&facts);
        Ok(())
    }

    pub(super) fn having(&mut self, having: &mut Slot) -> SqlResult<()> {
        let mut conjuncts = build::conjuncts(having.take());
        for conjunct in &mut conjuncts {
            let facts = self.expression(conjunct)?;
            self.computed_early(&facts);
            if facts.fallible && self.needs.has(crate::rewrite::needs::Need::HasFilteredTable) {
                // The planner moves a condition without an aggregate into WHERE.
                let grouped = self.snippets.add("pg_catalog.count(*) IS NOT NULL");
                *conjunct = build::case(vec![(grouped, std::mem::take(conjunct))], None);
            }
        }
        *having = build::and(conjuncts);
        Ok(())
    }
}

fn target_value(target: &Node) -> Option<&Node> {
    match &target.node {
        Some(NodeEnum::ResTarget(target)) => target.val.as_deref(),
        _ => None,
    }
}

fn named_target<'n>(key: &Node, targets: &'n [Node]) -> Option<&'n Node> {
    let name = build::as_bare_name(key)?;
    target_value(
        targets.iter().find(|it| matches!(&it.node, Some(NodeEnum::ResTarget(target)) if target.name == name))?,
    )
}
