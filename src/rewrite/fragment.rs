//! The policy's own SQL, made independent of anything that a client names or sets.

use std::sync::Arc;

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::build;
use super::facts::{Collated, Facts, Type};
use super::lookup::Breadth;
use super::needs::{Need, until_settled};
use super::parse;
use super::scope::Item;
use super::template::Hole;
use super::walker::Walker;
use crate::access::{FieldAccess, Predicate, Restriction};
use crate::catalog::{self, Relation, TypeKind, oids};
use crate::error::{SqlError, SqlResult};
use crate::names::quote_name;
use crate::policy::{Fragment, Placeholder, Protection};

/// What the row is called while a fragment is walked. It becomes a hole.
const ROW: &str = "rowgate policy row";

#[derive(Debug)]
pub struct Compiled {
    /// Each in parentheses, and whether it has a subquery.
    conjuncts: Vec<(String, bool)>,
    /// The row must not go by one of these.
    inner_names: Vec<String>,
    /// The row's columns that it reads.
    columns: Vec<String>,
}

/// Where a condition will stand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// In WHERE or ON, where the planner may turn a subquery into a join.
    Filter,
    Value,
    /// Any expression, in which NULL is not false.
    Mask,
}

impl<'a> Walker<'a> {
    fn compiled(&self, fragment: &Arc<Fragment>, form: Form) -> SqlResult<Arc<Compiled>> {
        let breadth = self.levels.last().filter(|_| form != Form::Mask).map_or(Breadth::Any, |it| it.breadth);
        self.rewriter.fragment(&self.request, fragment, breadth, || {
            until_settled(|needs| {
                let mut walker = Walker::for_policy(self.rewriter, self.request, needs);
                let compiled = walker.in_new_level(|walker| walker.compile(fragment, breadth))?;
                Ok((walker.needs, compiled))
            })
        })
    }

    fn compile(&mut self, fragment: &Fragment, breadth: Breadth) -> SqlResult<Compiled> {
        let relation = self.relation_named(&build::table(&fragment.table.schema, &fragment.table.name))?;
        let item = self.item_of(&mut None, &fragment.row, super::query::own_columns(relation));
        self.add_item(Item { printed: ROW.to_owned(), relation: Some(relation), ..item })?;
        let (quoted_row, mut conjuncts) = (quote_name(ROW), Vec::new());
        for mut conjunct in build::conjuncts(build::boxed(parse_expression(&fragment.sql)?)) {
            let items = self.item_names.len();
            self.probe_subqueries(&mut conjunct, breadth);
            self.expression(&mut conjunct)?;
            let sql = self.snippets.print_expression(conjunct)?;
            conjuncts.push((sql, self.item_names.len() > items));
        }
        let read = relation.columns.iter().filter(|it| self.row_columns.contains(&it.name));
        let columns = read.map(|it| it.name.clone()).collect();
        conjuncts.iter_mut().for_each(|(sql, _)| *sql = sql.replace(&quoted_row, &Hole::Row.mark()));
        Ok(Compiled { conjuncts, inner_names: self.item_names.split_off(1), columns })
    }

    /// `$number` in a fragment, as a value of its declared type.
    pub fn placeholder(&mut self, number: usize) -> SqlResult<(Facts, Node)> {
        let attributes = &self.access.rules.policy.attributes;
        let mut type_name = match Placeholder::numbered(number) {
            Some(Placeholder::Attribute(id)) => {
                parse_type(attributes.get_index(id).map_or("", |(_, it)| &it.type_sql))?
            }
            Some(Placeholder::Construct { id, column }) => self.construct_array_type(id, column)?,
            _ => build::type_name(&["text"]),
        };
        let of_type = self.optional_type(Some(&mut type_name))?;
        Ok((Facts::per_run(of_type), build::cast(self.snippets.add(Hole::Placeholder(number).mark()), type_name)))
    }

    pub fn predicate_sql(&mut self, predicate: &Predicate, row: &str, form: Form) -> SqlResult<String> {
        let mut joined = |parts: &[Predicate], word: &str, form| {
            let parts: SqlResult<Vec<String>> = parts.iter().map(|it| self.predicate_sql(it, row, form)).collect();
            Ok(format!("({})", parts?.join(word)))
        };
        match predicate {
            Predicate::Always => Ok("true".to_owned()),
            Predicate::Never => Ok("false".to_owned()),
            Predicate::All(parts) => joined(parts, " AND ", form),
            Predicate::Any(parts) => joined(parts, " OR ", Form::Value),
            Predicate::Not(inner) => Ok(format!("({} IS NOT TRUE)", self.predicate_sql(inner, row, Form::Value)?)),
            Predicate::Sql(fragment) => {
                let mut conjuncts = Vec::new();
                for (sql, has_subquery) in &self.compiled(fragment, form)?.conjuncts {
                    // The planner leaves a subquery under IS TRUE where it is: at the table's scan.
                    let stays = *has_subquery && form == Form::Filter && self.needs.has(Need::Seal);
                    let sql = sql.replace(&Hole::Row.mark(), &quote_name(row));
                    conjuncts.push(if stays { format!("({sql} IS TRUE)") } else { sql });
                }
                Ok(if conjuncts.len() == 1 { conjuncts.concat() } else { format!("({})", conjuncts.join(" AND ")) })
            }
        }
    }

    /// All of the restrictions as one condition, noted as applied.
    pub fn restricted_by(&mut self, relation: &Relation, restrictions: &[&Restriction]) -> Predicate {
        for policy in restrictions.iter().flat_map(|it| &it.policies) {
            self.findings.policies.insert((policy.clone(), relation.name.to_string()));
        }
        Predicate::all(restrictions.iter().map(|it| it.predicate.clone()))
    }

    /// Whether one of the fragments has a table of its own by that name.
    pub fn would_capture<'f>(
        &self,
        mut fragments: impl Iterator<Item = &'f Arc<Fragment>>,
        row: &str,
    ) -> SqlResult<bool> {
        fragments.try_fold(false, |any, it| {
            Ok(any || self.compiled(it, Form::Value)?.inner_names.iter().any(|name| name == row))
        })
    }

    pub fn has_subquery(&self, predicate: &Predicate) -> SqlResult<bool> {
        let mut fragments = predicate.fragments().into_iter();
        fragments.try_fold(false, |any, it| Ok(any || !self.compiled(it, Form::Value)?.inner_names.is_empty()))
    }

    pub fn columns_read_by(&self, predicate: &Predicate) -> SqlResult<Vec<String>> {
        let mut columns = Vec::new();
        for fragment in predicate.fragments() {
            columns.extend(self.compiled(fragment, Form::Value)?.columns.iter().cloned());
        }
        columns.sort();
        columns.dedup();
        Ok(columns)
    }

    /// What the user sees in the column, and whether computing that can fail.
    pub fn visible_value(
        &mut self,
        relation: &Relation,
        column: &catalog::Column,
        field: Option<&FieldAccess>,
        row: &str,
    ) -> SqlResult<(String, bool)> {
        let stored = format!("{}.{}", quote_name(row), quote_name(&column.name));
        let Some(field) = field.filter(|it| !it.is_readable()) else { return Ok((stored, column.is_virtual)) };
        self.findings
            .hidden_fields
            .insert((format!("{}.{}", relation.name, column.name), field.hidden_by.participle()));
        let mut hidden = match &field.hidden_by {
            Protection::Mask(mask) => format!(
                "{}::{}",
                self.predicate_sql(&Predicate::Sql(Arc::clone(mask)), row, Form::Mask)?,
                self.type_sql(column)
            ),
            // A NOT NULL domain refuses a plain NULL.
            _ if self.catalog.type_kind(column.type_oid) == Some(TypeKind::Domain) => {
                format!("(NULL::{}).{}", relation.name.to_sql(), quote_name(&column.name))
            }
            _ => format!("NULL::{}", self.type_sql(column)),
        };
        if let Some(collation) = &column.collation {
            hidden = format!("{hidden} COLLATE {}", collation.name.to_sql());
        }
        let is_mask = matches!(field.hidden_by, Protection::Mask(_));
        Ok(match &field.read {
            Predicate::Never => (format!("({hidden})"), is_mask),
            rows => (
                format!("(CASE WHEN {} THEN {stored} ELSE {hidden} END)", self.predicate_sql(rows, row, Form::Value)?),
                true,
            ),
        })
    }

    /// With its length or precision.
    pub fn type_sql(&self, column: &catalog::Column) -> String {
        let bare = column.type_sql.trim_end_matches("[]");
        let is_plain_name = self.catalog.type_in("pg_catalog", bare).is_some_and(|it| it.oid != oids::BPCHAR);
        if is_plain_name && self.spells_out("pg_catalog") {
            format!("pg_catalog.{}", column.type_sql)
        } else {
            column.type_sql.clone()
        }
    }

    /// The type without length, precision or domain, to which casting loses nothing.
    pub fn wide_type(&self, column: &catalog::Column) -> pb::TypeName {
        match self.catalog.type_of(self.catalog.base_type(column.type_oid)) {
            Some(found) if found.oid != oids::BPCHAR => build::type_name(&[&found.name.schema, &found.name.name]),
            _ => build::type_name(&["bpchar"]),
        }
    }
}

pub fn column_facts(column: &catalog::Column) -> Facts {
    Facts {
        collated: Collated::by(column.collation.as_ref()),
        fallible: column.is_virtual,
        is_stored: !column.is_virtual,
        ..Facts::per_run(Type::Known(column.type_oid))
    }
}

/// The SQL's parentheses must balance, as those of a fragment and of a printed default do.
pub fn parse_expression(sql: &str) -> SqlResult<Node> {
    let mut statement = parse::one(&format!("SELECT ({sql}\n)"))?;
    let target = match &mut statement.node {
        Some(NodeEnum::SelectStmt(select)) if select.from_clause.is_empty() => {
            select.target_list.first_mut().and_then(build::as_target)
        }
        _ => None,
    };
    target.and_then(|it| it.val.take()).map(|it| *it).ok_or_else(|| SqlError::syntax("expected an expression"))
}

pub fn parse_type(sql: &str) -> SqlResult<pb::TypeName> {
    let not_a_type = || SqlError::syntax(format!("\"{sql}\" is not the name of a type"));
    pg_query::parse(sql, pg_query::ParserOptions::TYPE_NAME).map_err(|_| not_a_type())?;
    match parse_expression(&format!("NULL::{sql}"))?.node {
        Some(NodeEnum::TypeCast(cast)) => cast.type_name.ok_or_else(not_a_type),
        _ => Err(not_a_type()),
    }
}
