//! Joins, and the columns that USING and NATURAL merge.

use std::collections::HashMap;
use std::rc::Rc;

use pg_query::protobuf::{self as pb, JoinType};

use super::Locks;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::build;
use crate::rewrite::facts::{Facts, Type};
use crate::rewrite::guard::Clause;
use crate::rewrite::needs::Need;
use crate::rewrite::scope::{Address, Column, Item, Owner};
use crate::rewrite::walker::{Place, Walker};

/// The columns of one side, each with the item that offers it.
type Side = Vec<(Address, Column)>;

impl Walker<'_> {
    pub(super) fn join(&mut self, join: &mut pb::JoinExpr, locks: &Locks) -> SqlResult<()> {
        let place = Place { in_aliased_join: self.place.in_aliased_join || join.alias.is_some(), ..self.place };
        let first = self.level().items.len();
        self.at(place, |walker| walker.listed_item(join.larg.get_or_insert_default(), locks))?;
        let middle = self.level().items.len();
        self.at(place, |walker| walker.listed_item(join.rarg.get_or_insert_default(), locks))?;
        let end = self.level().items.len();
        let clause = match join.jointype() {
            JoinType::JoinInner => Clause::Filter,
            JoinType::JoinFull => Clause::FullJoin,
            _ => Clause::OuterJoin,
        };
        self.has_outer_join |= clause != Clause::Filter;
        self.with_visible_from(first, |walker| walker.condition(&mut join.quals, clause))?;
        self.level().items.iter_mut().skip(first).for_each(|it| it.in_join = true);
        if !join.is_natural && join.using_clause.is_empty() && join.alias.is_none() {
            return Ok(());
        }
        let (mut left, mut right) = (self.side(first..middle)?, self.side(middle..end)?);
        let merged = self.merge_columns(join, &mut left, &mut right)?;
        let differs = self.level().items.iter().skip(first).any(|it| it.differs);
        self.level().items.iter_mut().skip(first).for_each(|it| it.needs_name = true);
        let merged = self.name_merged(join, merged)?;
        let mut columns: Vec<Column> =
            merged.into_iter().chain(left.into_iter().chain(right).map(|(_, it)| it)).collect();
        if join.alias.is_some() {
            self.level().items.truncate(first);
            columns.iter_mut().flat_map(|it| &mut it.owner).for_each(|owner| owner.name = None);
        }
        let item = Item { differs: differs && join.alias.is_none(), ..self.item_of(&mut join.alias, "", columns) };
        self.add_item(item)
    }

    fn side(&mut self, positions: std::ops::Range<usize>) -> SqlResult<Side> {
        let level = self.level_number();
        let mut columns = Vec::new();
        for at in positions.map(|position| Address { level, position }) {
            let item = self.item(at)?;
            if item.needs_name {
                continue;
            }
            let is_join = item.printed.is_empty() && item.columns.iter().any(|it| it.owner.is_some());
            let mut counts: HashMap<&str, usize> = HashMap::new();
            item.columns.iter().for_each(|it| *counts.entry(&it.name).or_default() += 1);
            for column in &item.columns {
                let is_unique = !column.is_wildcard && counts.get(column.name.as_str()) == Some(&1);
                let id = column.owner.as_ref().map_or(item.id, |it| it.id);
                let name = Some(item.printed.clone()).filter(|name| is_unique && !name.is_empty());
                let owner = if is_join { column.owner.clone() } else { Some(Owner { id, name }) };
                columns.push((at, Column { owner, ..Column::clone(column) }));
            }
        }
        Ok(columns)
    }

    /// Takes the joined columns out of both sides.
    fn merge_columns(&mut self, join: &mut pb::JoinExpr, left: &mut Side, right: &mut Side) -> SqlResult<Vec<Column>> {
        let mut names: Vec<String> = build::as_words(&join.using_clause).into_iter().map(str::to_owned).collect();
        if join.is_natural {
            if left.iter().chain(&*right).any(|(_, it)| it.is_wildcard) {
                return Err(SqlError::unsupported("a NATURAL join with a function whose columns it cannot tell")
                    .with_hint("Name the columns with USING."));
            }
            names = left
                .iter()
                .map(|(_, it)| it.name.clone())
                .filter(|name| right.iter().any(|(_, it)| it.name == *name))
                .collect();
        }
        let mut merged = Vec::new();
        for name in names {
            let ((left_at, left), (right_at, right)) = (take(left, &name, "left")?, take(right, &name, "right")?);
            let (left_facts, right_facts) = (self.read(left_at, &left)?, self.read(right_at, &right)?);
            let comparison = self.implied_comparison("=", left_facts.clone(), right_facts.clone())?;
            self.guard_join_key(join, &name, &comparison, [&left_facts, &right_facts])?;
            let is_same_type = left_facts.of_type == right_facts.of_type;
            let omitted = left_facts.omitted && right_facts.omitted;
            let facts = Facts { omitted, ..self.one_of(vec![left_facts, right_facts]) };
            // The server takes the merged column for one side's own, which matters to GROUP BY.
            let taken = match join.jointype() {
                JoinType::JoinFull => None,
                JoinType::JoinRight => Some(right),
                _ => Some(left),
            };
            let taken = taken.filter(|_| is_same_type).unwrap_or_default();
            merged.push(Column { name, facts, cell: taken.cell, owner: taken.owner, ..Column::default() });
        }
        Ok(merged)
    }

    /// `USING (...) AS name` is the only way to write a merged column when `*` is spelled out.
    fn name_merged(&mut self, join: &mut pb::JoinExpr, mut merged: Vec<Column>) -> SqlResult<Vec<Column>> {
        if merged.is_empty() {
            return Ok(merged);
        }
        let id = self.item_names.len();
        if join.join_using_alias.is_none() && self.needs.has(Need::NameJoins) {
            join.join_using_alias = build::alias(&self.made_up(format!("join{id}")), Vec::new());
            (join.is_natural, join.using_clause) = (false, merged.iter().map(|it| build::word(&it.name)).collect());
        }
        let mut item = self.new_item(&mut join.join_using_alias, "");
        join.join_using_alias.iter_mut().for_each(|it| self.snippets.quote(&mut it.aliasname));
        item.columns = merged.iter().cloned().map(Rc::new).collect();
        for column in &mut merged {
            let id = column.owner.as_ref().map_or(id, |it| it.id);
            column.owner = Some(Owner { id, name: Some(item.printed.clone()).filter(|it| !it.is_empty()) });
        }
        self.add_item(Item { needs_name: true, ..item })?;
        Ok(merged)
    }
}

fn take(side: &mut Side, name: &str, which: &str) -> SqlResult<(Address, Column)> {
    let mut found = side.iter().enumerate().filter(|(_, (_, it))| it.name == name).map(|(position, _)| position);
    match (found.next(), found.next()) {
        (Some(position), None) => Ok(side.remove(position)),
        (Some(_), Some(_)) => Err(SqlError::new(
            sqlstate::AMBIGUOUS_COLUMN,
            format!("common column name \"{name}\" appears more than once in {which} table"),
        )),
        (None, _) => match side.iter().find(|(_, it)| it.is_wildcard) {
            Some((at, wildcard)) => {
                Ok((*at, Column::new(name, Facts { of_type: Type::Unsure, ..wildcard.facts.clone() })))
            }
            None => Err(SqlError::new(
                sqlstate::UNDEFINED_COLUMN,
                format!("column \"{name}\" specified in USING clause does not exist in {which} table"),
            )),
        },
    }
}
