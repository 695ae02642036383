//! WITH.

use pg_query::{Node, NodeEnum, protobuf as pb};

use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::build;
use crate::rewrite::expression::unknown_kind;
use crate::rewrite::facts::{Facts, Type};
use crate::rewrite::scope::{Column, rename_columns};
use crate::rewrite::walker::{Place, Walker};

#[derive(Debug, Clone, Copy)]
pub struct CteAddress {
    level: usize,
    position: usize,
}

pub struct Cte {
    /// Without RECURSIVE, its name means nothing until it is defined.
    is_visible: bool,
    /// Under WITH RECURSIVE a CTE may name a later one, which is then walked out of turn.
    unwalked: Option<pb::CommonTableExpr>,
    walked: Vec<pb::CommonTableExpr>,
    /// The names that its header gives its columns, and those that SEARCH and CYCLE add.
    header: (Vec<Node>, Vec<String>),
    state: State,
    place: Place,
}

#[derive(Clone)]
enum State {
    Unfinished,
    /// A write without RETURNING.
    Columnless,
    Ready {
        columns: Vec<Column>,
        risks: usize,
        effects: usize,
    },
}

impl Walker<'_> {
    pub fn with_clause(&mut self, with: &mut Option<pb::WithClause>) -> SqlResult<()> {
        let Some(with) = with else { return Ok(()) };
        let level = self.level_number();
        let place = Place { is_output: false, is_locked: false, in_aliased_join: false, ..self.place };
        for (position, node) in std::mem::take(&mut with.ctes).into_iter().enumerate() {
            let Some(NodeEnum::CommonTableExpr(definition)) = node.node else { return Err(unknown_kind(&node)) };
            let name = definition.ctename.clone();
            if self.level().ctes.contains_key(&name) {
                let message = format!("WITH query name \"{name}\" specified more than once");
                return Err(SqlError::new(sqlstate::DUPLICATE_ALIAS, message))
                    .map_err(self.located(definition.location));
            }
            let header = (definition.aliascolnames.clone(), added_columns(&definition));
            self.level().ctes.insert(
                name,
                Cte {
                    is_visible: with.recursive,
                    unwalked: Some(*definition),
                    walked: Vec::new(),
                    header,
                    state: State::Unfinished,
                    place,
                },
            );
            if !with.recursive {
                self.walk_cte(CteAddress { level, position })?;
                self.cte(CteAddress { level, position })?.is_visible = true;
            }
        }
        for position in 0..self.level().ctes.len() {
            self.walk_cte(CteAddress { level, position })?;
            let walked = std::mem::take(&mut self.cte(CteAddress { level, position })?.walked);
            with.ctes.extend(walked.into_iter().map(|it| build::node(NodeEnum::CommonTableExpr(Box::new(it)))));
        }
        Ok(())
    }

    fn cte(&mut self, at: CteAddress) -> SqlResult<&mut Cte> {
        let cte =
            self.levels.get_mut(at.level).and_then(|level| level.ctes.get_index_mut(at.position)).map(|(_, it)| it);
        cte.ok_or_else(|| SqlError::internal("a WITH query was lost"))
    }

    fn walk_cte(&mut self, at: CteAddress) -> SqlResult<()> {
        let cte = self.cte(at)?;
        let (Some(mut definition), place) = (cte.unwalked.take(), cte.place) else { return Ok(()) };
        let (risks, effects) = (self.risks, self.effects);
        let deeper = self.levels.split_off(at.level + 1);
        let mut walked = Vec::new();
        let columns = self.at(place, |walker| {
            if let Some(cycle) = &mut definition.cycle_clause {
                for mark in [&mut cycle.cycle_mark_value, &mut cycle.cycle_mark_default].into_iter().flatten() {
                    walker.with_fixed_literals(|walker| walker.expression(mark))?;
                    walker.snippets.keep_typed_constant(mark)?;
                }
            }
            let query = definition.ctequery.get_or_insert_default();
            match &mut query.node {
                Some(NodeEnum::SelectStmt(select)) => walker.select(select, Some(at)).map(Some),
                _ => walker.write_in_cte(query, &mut walked),
            }
        })?;
        self.levels.extend(deeper);
        walked.push(definition);
        let (risks, effects) = (self.risks - risks, self.effects - effects);
        let cte = self.cte(at)?;
        cte.walked = walked;
        cte.state = columns.map_or(State::Columnless, |columns| State::Ready {
            columns: cte.with_header(columns),
            risks,
            effects,
        });
        Ok(())
    }

    /// The part before UNION decides the columns that the part after it sees.
    pub(super) fn publish_recursive_columns(&mut self, at: CteAddress, columns: &[Column]) {
        if let Ok(cte) = self.cte(at) {
            cte.state = State::Ready { columns: cte.with_header(columns.to_vec()), risks: 0, effects: 0 };
        }
    }

    /// The columns of the CTE that a table's name stands for, if it does.
    pub fn cte_columns(&mut self, table: &pb::RangeVar) -> SqlResult<Option<Vec<Column>>> {
        let name = &table.relname;
        let mut levels = self.levels.iter().enumerate().rev().filter(|_| table.schemaname.is_empty());
        let found = levels.find_map(|(level, it)| {
            let (position, _, cte) = it.ctes.get_full(name)?;
            cte.is_visible.then_some(CteAddress { level, position })
        });
        let Some(at) = found else { return Ok(None) };
        self.walk_cte(at)?;
        match self.cte(at)?.state.clone() {
            State::Ready { mut columns, risks, effects } => {
                self.risks += risks.min(1);
                self.effects += effects.min(1);
                self.choices += self.choices.min(1);
                let level = self.level_number();
                columns
                    .iter_mut()
                    .for_each(|it| it.facts = std::mem::take(&mut it.facts).seen_from(at.level + 1, level));
                Ok(Some(columns))
            }
            State::Columnless => Err(SqlError::new(
                sqlstate::FEATURE_NOT_SUPPORTED,
                format!("WITH query \"{name}\" does not have a RETURNING clause"),
            )),
            State::Unfinished => Err(SqlError::new(
                sqlstate::INVALID_RECURSION,
                format!("recursive reference to query \"{name}\" must not appear within its non-recursive term"),
            )),
        }
    }
}

impl Cte {
    fn with_header(&self, columns: Vec<Column>) -> Vec<Column> {
        let mut columns = rename_columns(columns, &self.header.0);
        columns.iter_mut().filter(|it| it.facts.of_type.adapts()).for_each(|it| it.facts.of_type = Type::Unsure);
        columns.extend(self.header.1.iter().map(|name| Column::new(name, Facts::default())));
        columns
    }
}

fn added_columns(definition: &pb::CommonTableExpr) -> Vec<String> {
    let search = definition.search_clause.iter().map(|it| &it.search_seq_column);
    let cycle = definition.cycle_clause.iter().flat_map(|it| [&it.cycle_mark_column, &it.cycle_path_column]);
    search.chain(cycle).cloned().collect()
}
