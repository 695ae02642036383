//! Subqueries that stand in an expression.

use pg_query::protobuf::{self as pb, SubLinkType as Kind};
use pg_query::{Node, NodeEnum};

use super::output_name::first_column;
use super::unknown_kind;
use crate::catalog::oids;
use crate::error::SqlResult;
use crate::rewrite::build::{self, Slot};
use crate::rewrite::facts::{Facts, Type, Varies};
use crate::rewrite::needs::Need;
use crate::rewrite::scope::Column;
use crate::rewrite::walker::{Author, Place, Walker};

/// The `location` of an IN whose comparison cannot fail and whose subquery reads nothing from outside.
pub const JOINS_SAFELY: i32 = -8;

impl Walker<'_> {
    pub fn subquery_expression(&mut self, node: &mut Node) -> SqlResult<Facts> {
        let Some(NodeEnum::SubLink(link)) = &mut node.node else { return Err(unknown_kind(node)) };
        let kind = link.sub_link_type();
        let has_one_row = kind == Kind::ExprSublink && self.has_one_row(link.subselect.as_deref())?;
        let is_nameless =
            kind == Kind::ExprSublink && link.subselect.as_deref().and_then(first_column).as_deref() == Some("");
        let tested = match link.testexpr.as_deref_mut() {
            Some(Node { node: Some(NodeEnum::RowExpr(row)) }) => {
                self.spreading(&mut row.args)?.into_iter().map(|it| it.facts).collect()
            }
            Some(value) => vec![self.expression(value)?],
            None => Vec::new(),
        };
        let can_join = matches!(kind, Kind::ExistsSublink | Kind::AnySublink);
        let stays_subplan = can_join && self.author != Author::Policy && self.needs.has(Need::Subplans);
        let place = Place { is_output: self.place.is_output && !can_join, ..self.place };
        let (mut facts, columns) =
            self.at(place, |walker| walker.subquery(&mut link.subselect, can_join && !stays_subplan))?;
        if is_nameless {
            self.name_only_column(link.subselect.get_or_insert_default(), &columns);
        }
        let first = columns.first().map(|it| &it.facts);
        let first_type = first.map_or(Type::Unsure, |it| it.of_type);
        match kind {
            Kind::ExistsSublink => {
                if stays_subplan {
                    keep_from_joining(node);
                }
                return Ok(facts);
            }
            Kind::ExprSublink | Kind::ArraySublink => {
                let is_ordered = kind == Kind::ArraySublink && self.author != Author::Policy;
                self.is_unsteady |= is_ordered && !self.place.in_condition;
                self.choices += usize::from(is_ordered);
                facts.collated = first.map(|it| it.collated).unwrap_or_default();
                let array = first_type.known().and_then(|oid| self.catalog.array_type(oid));
                facts.of_type =
                    if kind == Kind::ExprSublink { first_type } else { array.map_or(Type::Unsure, Type::Known) };
                let is_safe = has_one_row || kind == Kind::ArraySublink && array.is_some();
                return Ok(if is_safe { facts } else { self.risky(facts) });
            }
            Kind::AnySublink | Kind::AllSublink => {}
            _ => return Err(unknown_kind(node)),
        }
        let mut is_safe = tested.len() == columns.len();
        let unsure = Column::default();
        for (position, left) in tested.iter().enumerate() {
            let right = columns.get(position).filter(|_| tested.len() == columns.len()).unwrap_or(&unsure);
            // The fields of a row may need operators from different schemas.
            let mut name = link.oper_name.clone();
            is_safe &= self.named_operator(&mut name, left, &right.facts)?.is_safe;
            if tested.len() == 1 || self.author == Author::Client && position == 0 {
                link.oper_name = name;
            }
        }
        let must_not_join = !is_safe || columns.iter().map(|it| &it.facts).chain(&tested).any(|it| it.fallible);
        // A test of another level's column stays a subplan, which may run at that column's scan.
        let is_plain = |it: &Facts| it.items().all(|read| read.level == self.level_number());
        if kind == Kind::AnySublink && !must_not_join && facts.reads.is_empty() && tested.iter().all(is_plain) {
            link.location = JOINS_SAFELY;
        }
        tested.into_iter().for_each(|it| facts.absorb(it));
        // As a join, the comparison could run on the subquery's rows before their policy.
        if stays_subplan || must_not_join && self.author != Author::Policy && self.needs.has(Need::HasFilteredTable) {
            keep_from_joining(node);
        }
        Ok(if is_safe { facts } else { self.risky(facts) })
    }

    /// Makes the query's text show the name that its column has, or else that the name is not known.
    fn name_only_column(&self, query: &mut Node, columns: &[Column]) {
        let name = match columns {
            [only] if !only.is_wildcard => Some(&only.name),
            _ => None,
        };
        let (from, mut values) =
            self.numbered_columns(std::mem::take(query), &self.made_up("named"), usize::from(name.is_some()));
        let target = build::target(name.map_or("", |it| it), values.pop().unwrap_or_else(|| build::star(None)));
        *query = build::query(build::select(vec![target], vec![from]));
    }

    /// The facts of running the subquery, and its columns.
    pub fn subquery(&mut self, query: &mut Slot, may_become_join: bool) -> SqlResult<(Facts, Vec<Column>)> {
        let (risks, effects, reads) = (self.risks, self.effects, self.reads.len());
        let (level, choices) = (self.levels.len(), self.choices);
        let place = Place {
            boundary: level,
            may_become_join,
            in_condition: self.place.in_condition,
            is_output: self.place.is_output,
            ..Place::default()
        };
        let columns = self.at(place, |walker| walker.query(query.get_or_insert_default()))?;
        self.is_unsteady |= self.choices > choices && self.author != Author::Policy && !self.place.in_condition;
        let outside = self.reads.split_off(reads.min(self.reads.len()));
        let facts = Facts {
            fallible: self.risks > risks,
            varies: if self.effects > effects { Varies::PerCall } else { Varies::PerRun },
            reads: outside.into_iter().filter(|read| read.level < level).collect(),
            ..Facts::typed(oids::BOOL)
        };
        self.reads.extend(facts.reads.iter().filter(|read| read.level < self.place.boundary));
        Ok((facts, columns))
    }

    /// A scalar subquery fails on a second row. These cannot have one.
    fn has_one_row(&mut self, query: Option<&Node>) -> SqlResult<bool> {
        let Some(NodeEnum::SelectStmt(select)) = query.and_then(|it| it.node.as_ref()) else { return Ok(false) };
        if select.limit_option() == pb::LimitOption::Count
            && select.limit_count.as_deref().and_then(build::as_integer) == Some(1)
        {
            return Ok(true);
        }
        let Some(NodeEnum::ResTarget(target)) = select.target_list.first().and_then(|it| it.node.as_ref()) else {
            return Ok(false);
        };
        // A set-returning function in any of these makes more rows.
        let is_ungrouped = [&select.group_clause, &select.sort_clause, &select.distinct_clause, &select.window_clause]
            .iter()
            .all(|it| it.is_empty());
        match target.val.as_ref().and_then(|it| it.node.as_ref()) {
            // An aggregate of an outer query's column is no aggregate here, but then the outer query groups first.
            Some(NodeEnum::FuncCall(call)) if is_ungrouped => self.is_aggregate(call),
            _ => Ok(false),
        }
    }
}

fn keep_from_joining(link: &mut Node) {
    *link = build::coalesce(vec![std::mem::take(link), build::null()]);
}
