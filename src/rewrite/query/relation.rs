//! Tables and views in FROM.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::subquery_for_table::Restricted;
use crate::catalog::{Relation, RelationKind, View};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::policy::Operation;
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::facts::{Facts, Type};
use crate::rewrite::fragment::column_facts;
use crate::rewrite::parse;
use crate::rewrite::scope::{Column, Item};
use crate::rewrite::utility::STAGING_TABLE;
use crate::rewrite::walker::{Author, Walker};

impl<'a> Walker<'a> {
    pub fn relation_named(&self, table: &pb::RangeVar) -> SqlResult<&'a Relation> {
        self.check_database(&table.catalogname, &[&table.catalogname, &table.schemaname, &table.relname])?;
        let schema = Some(table.schemaname.as_str()).filter(|it| !it.is_empty());
        let found = self.path().schemas(schema).find_map(|schema| self.catalog.relation_in(schema, &table.relname));
        match found {
            Some(it) if it.kind == RelationKind::CompositeType => {
                Err(SqlError::new(sqlstate::WRONG_OBJECT_TYPE, format!("\"{}\" is a composite type", it.name)))
            }
            Some(relation) => Ok(relation),
            None => {
                let name = schema.map_or_else(|| table.relname.clone(), |schema| format!("{schema}.{}", table.relname));
                Err(SqlError::new(sqlstate::UNDEFINED_TABLE, format!("relation \"{name}\" does not exist")))
            }
        }
    }

    /// Finds the relation, and makes the node name it in full.
    pub fn qualify(&mut self, table: &mut pb::RangeVar) -> SqlResult<&'a Relation> {
        let relation = self.relation_named(table).map_err(self.located(table.location))?;
        (table.catalogname, table.schemaname, table.location) = (String::new(), relation.name.schema.clone(), HANDLED);
        Ok(relation)
    }

    /// Checks the grant that a client needs, and notes the use.
    pub fn require(&mut self, relation: &Relation, operation: Operation) -> SqlResult<()> {
        if self.author == Author::Client || self.author == Author::View && relation.is_system() {
            self.findings.tables.insert((relation.name.clone(), operation));
            self.access.require(relation, operation)?;
        }
        Ok(())
    }

    pub(super) fn table_item(&mut self, node: &mut Node) -> SqlResult<Item<'a>> {
        let is_sampled = self.sample(node)?;
        let table = table_of(node)?;
        let here = self.located(std::mem::replace(&mut table.location, HANDLED));
        if let Some(columns) = self.cte_columns(table).map_err(&here)?.or_else(|| self.staged_columns(table)) {
            return Ok(self.item_of(&mut table.alias, &table.relname, columns));
        }
        if let Some(id) = self.construct_named(table) {
            return self.construct_item(node, id);
        }
        let relation = self.qualify(table).map_err(here)?;
        if self.author == Author::Policy {
            return Ok(Item {
                relation: Some(relation),
                ..self.item_of(&mut table.alias, &relation.name.name, own_columns(relation))
            });
        }
        self.require(relation, Operation::Select)?;
        if self.place.is_locked {
            self.require(relation, Operation::Update)?;
        }
        let mut access = self.access.table_under(relation, self.named_view.filter(|_| self.author == Author::View))?;
        self.hide_omitted_columns(relation, &mut access)?;
        let operations = [Operation::Select, Operation::Update];
        let operations = operations.get(..=usize::from(self.place.is_locked)).unwrap_or_default();
        let (expansion, columns) = match &relation.view {
            Some(view) if relation.kind == RelationKind::View => self.view(relation, view)?,
            _ => self.access.check_materialized(relation, &access).map(|()| (None, own_columns(relation)))?,
        };
        if expansion.is_none() {
            self.note_left_to_server(relation);
        }
        if expansion.is_none() && access.restrictions(operations).is_empty() && !access.hides_fields() {
            return Ok(Item {
                relation: Some(relation),
                ..self.item_of(&mut table.alias, &relation.name.name, columns)
            });
        }
        if is_sampled && expansion.is_some() {
            return Err(SqlError::new(
                sqlstate::FEATURE_NOT_SUPPORTED,
                "TABLESAMPLE clause can only be applied to tables and materialized views",
            ));
        }
        let alias = table.alias.take();
        self.subquery_for_table(node, alias, Restricted { relation, access: &access, operations, expansion, columns })
    }

    /// The output names the relation. If it is a view, the server takes whatever definition that has by then.
    pub fn note_left_to_server(&mut self, relation: &Relation) {
        if !relation.is_system() && !self.findings.named_relations.contains(&relation.oid) {
            self.findings.named_relations.push(relation.oid);
        }
        self.findings.named_views.extend(relation.view.as_ref().map(|_| relation.oid));
    }

    fn staged_columns(&self, table: &pb::RangeVar) -> Option<Vec<Column>> {
        let staged =
            self.staged.as_ref().filter(|_| table.schemaname == "pg_temp" && table.relname == STAGING_TABLE)?;
        Some(staged.iter().map(|(name, oid)| Column::new(name, Facts::per_run(Type::Known(*oid)))).collect())
    }

    /// Methods such as `system_rows` count hidden rows towards the sample.
    fn sample(&mut self, node: &mut Node) -> SqlResult<bool> {
        let Some(NodeEnum::RangeTableSample(sample)) = &mut node.node else { return Ok(false) };
        let method = match build::as_words(&sample.method).as_slice() {
            [method @ ("system" | "bernoulli")] | ["pg_catalog", method @ ("system" | "bernoulli")] => {
                (*method).to_owned()
            }
            other => return Err(SqlError::unsupported(format!("the sampling method {}", other.join(".")))),
        };
        self.choices += 1;
        sample.method = build::words(&["pg_catalog", &method]);
        // The table may move into a subquery, from which its neighbours are out of sight.
        let end = self.level().items.len();
        self.with_visible_from(end, |walker| {
            walker.each(&mut sample.args)?;
            walker.optional(&mut sample.repeatable)
        })?;
        let facts = self.risky(Facts::per_run(Type::Unsure));
        self.computed_early(&facts);
        Ok(true)
    }

    /// The view's columns, and its definition with the policies in it if any apply.
    pub fn view(&mut self, relation: &Relation, view: &View) -> SqlResult<(Option<Node>, Vec<Column>)> {
        let (sources, level) = (self.sources.len(), self.level_number());
        // Only to find out what a statement uses.
        if relation.unread.is_some() && self.access.is_sysadmin() {
            return Ok((None, own_columns(relation)));
        }
        relation.check_is_read()?;
        if self.author == Author::Client {
            self.named_view = Some(relation.oid);
        }
        let mut definition = parse::one(&view.query())?;
        let outputs = self.in_view(|walker| walker.query(&mut definition))?;
        if outputs.len() != relation.columns.len() {
            return Err(SqlError::internal(format!("it cannot tell the columns of {}", relation.describe())));
        }
        let column = |(own, output): (Column, Column)| {
            let facts =
                Facts { of_type: own.facts.of_type, collated: own.facts.collated, ..output.facts.seen_from(0, level) };
            Column { facts, ..own }
        };
        Ok((
            (self.sources.len() > sources).then_some(definition),
            own_columns(relation).into_iter().zip(outputs).map(column).collect(),
        ))
    }
}

pub fn own_columns(relation: &Relation) -> Vec<Column> {
    relation.columns.iter().map(|it| Column::new(&it.name, column_facts(it))).collect()
}

pub fn table_of(node: &mut Node) -> SqlResult<&mut pb::RangeVar> {
    match &mut node.node {
        Some(NodeEnum::RangeVar(table)) => Ok(table),
        Some(NodeEnum::RangeTableSample(sample)) => table_of(sample.relation.get_or_insert_default()),
        _ => Err(SqlError::internal("a table was lost")),
    }
}
