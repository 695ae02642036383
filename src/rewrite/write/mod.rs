//! INSERT, UPDATE, DELETE and MERGE.
//!
//! A write's target cannot become a subquery. Its filter joins the WHERE clause, its hidden fields are replaced
//! where they are named, and its new rows are checked in RETURNING.

mod assignments;
mod checks;
mod insert;
mod inserted_fields;
mod merge;
mod rows;
mod target;
mod update;

use std::rc::Rc;

use pg_query::{Node, NodeEnum, protobuf as pb};

use self::target::Target;
use super::build;
use super::expression::unknown_kind;
use super::plan::CheckColumn;
use super::scope::{Column, Item};
use super::walker::{Place, Walker};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_name;

/// What a write returns.
#[derive(Default)]
pub struct Returned {
    /// None without RETURNING.
    pub columns: Option<Vec<Column>>,
    pub check_column: CheckColumn,
}

pub fn is_write(node: &Node) -> bool {
    matches!(
        node.node,
        Some(NodeEnum::InsertStmt(_) | NodeEnum::UpdateStmt(_) | NodeEnum::DeleteStmt(_) | NodeEnum::MergeStmt(_))
    )
}

impl<'a> Walker<'a> {
    pub fn write(&mut self, node: &mut Node) -> SqlResult<Returned> {
        self.in_new_level(|walker| match &mut node.node {
            Some(NodeEnum::InsertStmt(insert)) => walker.insert(insert),
            Some(NodeEnum::UpdateStmt(update)) => walker.update(update),
            Some(NodeEnum::DeleteStmt(delete)) => walker.delete(delete),
            Some(NodeEnum::MergeStmt(merge)) => walker.merge(merge),
            _ => Err(unknown_kind(node)),
        })
    }

    /// To hide a check column, the write moves into a CTE of its own, which is added to `before`.
    pub fn write_in_cte(
        &mut self,
        query: &mut Node,
        before: &mut Vec<pb::CommonTableExpr>,
    ) -> SqlResult<Option<Vec<Column>>> {
        if self.level_number() > 0 {
            let message = "WITH clause containing a data-modifying statement must be at the top level";
            return Err(SqlError::new(sqlstate::FEATURE_NOT_SUPPORTED, message));
        }
        let risks = self.risks;
        let Returned { columns, check_column } = self.write(query)?;
        if self.risks > risks {
            self.needs.add(super::needs::Need::Seal);
        }
        let Some(returned) = columns.as_ref().filter(|_| check_column == CheckColumn::AfterOthers) else {
            return Ok(columns);
        };
        if returned.iter().any(|it| it.is_wildcard) {
            return Err(SqlError::unsupported(
                "RETURNING a record of unknown columns from a checked write inside WITH",
            ));
        }
        let ctename = self.made_up(format!("write{}", self.item_names.len()));
        let names: Vec<String> = (1..=returned.len()).map(|number| format!("value{number}")).collect();
        let targets = returned
            .iter()
            .zip(&names)
            .map(|(column, name)| build::target(&column.name, build::column(&[name])))
            .collect();
        let reader =
            build::query(build::select(targets, vec![build::node(NodeEnum::RangeVar(build::table("", &ctename)))]));
        let (ctequery, aliascolnames) =
            (build::boxed(std::mem::replace(query, reader)), names.iter().map(|it| build::word(it)).collect());
        before.push(pb::CommonTableExpr {
            ctename,
            ctequery,
            aliascolnames,
            ctematerialized: pb::CteMaterialize::Default.into(),
            ..Default::default()
        });
        Ok(columns)
    }

    /// Walks the client's RETURNING list, in which PostgreSQL 18 also knows the rows `old` and `new`.
    fn returning(
        &mut self,
        clause: &mut Option<pb::ReturningClause>,
        target: &Target<'a>,
    ) -> SqlResult<Option<Vec<Column>>> {
        let Some(clause) = clause else { return Ok(None) };
        if self.catalog.snapshot.server_version >= 180_000 {
            for (kind, default) in [
                (pb::ReturningOptionKind::ReturningOptionOld, "old"),
                (pb::ReturningOptionKind::ReturningOptionNew, "new"),
            ] {
                let given = clause.options.iter().find_map(|option| match &option.node {
                    Some(NodeEnum::ReturningOption(option)) if option.option() == kind => Some(option.value.as_str()),
                    _ => None,
                });
                let name = given.unwrap_or(default);
                if self.level().items.iter().all(|it| it.name != name)
                    && clause.options.iter().all(|it| given.is_some() || !names_row(it, name))
                {
                    let presence = Some(self.snippets.add(format!("({}.* IS DISTINCT FROM NULL)", quote_name(name))));
                    let item = Item { presence, ..self.other_row(target, name)? };
                    self.add_item(item)?;
                }
            }
        }
        let columns = self.at(Place { is_output: self.levels.len() == 1, ..self.place }, |walker| {
            walker.targets(&mut clause.exprs)
        })?;
        Ok(Some(columns))
    }

    fn add_check_column(
        &mut self,
        clause: &mut Option<pb::ReturningClause>,
        columns: Option<Vec<Column>>,
        check: Option<Node>,
    ) -> Returned {
        let Some(check) = check else { return Returned { columns, check_column: CheckColumn::Absent } };
        clause.get_or_insert_default().exprs.push(build::target(&self.made_up("check"), check));
        Returned {
            check_column: if columns.is_some() { CheckColumn::AfterOthers } else { CheckColumn::Alone },
            columns,
        }
    }
}

fn names_row(option: &Node, name: &str) -> bool {
    matches!(&option.node, Some(NodeEnum::ReturningOption(option)) if option.value == name)
}

fn shared(columns: Vec<Column>) -> Vec<Rc<Column>> {
    columns.into_iter().map(Rc::new).collect()
}
