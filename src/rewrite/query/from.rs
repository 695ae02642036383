//! The FROM list, and the row locks that cover its items.

use std::rc::Rc;

use pg_query::{Node, NodeEnum, protobuf as pb};

use crate::error::SqlResult;
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::expression::unknown_kind;
use crate::rewrite::scope::{Column, Item, rename_columns};
use crate::rewrite::walker::{Place, Walker};

/// The items that FOR UPDATE or FOR SHARE names.
#[derive(Default)]
pub struct Locks {
    all: bool,
    names: Vec<String>,
}

impl Locks {
    fn covers(&self, alias: Option<&pb::Alias>, own_name: &str) -> bool {
        let name = alias.map_or(own_name, |it| &it.aliasname);
        self.all || self.names.iter().any(|it| it == name)
    }
}

impl<'a> Walker<'a> {
    pub fn item_list(&mut self, items: &mut [Node], locking: &mut [Node]) -> SqlResult<()> {
        let mut locks = Locks { all: self.place.is_locked, names: Vec::new() };
        let mut named = Vec::new();
        for clause in locking {
            let Some(NodeEnum::LockingClause(clause)) = &mut clause.node else { continue };
            locks.all |= clause.locked_rels.is_empty();
            for table in &mut clause.locked_rels {
                let Some(NodeEnum::RangeVar(table)) = &mut table.node else { continue };
                locks.names.push(table.relname.clone());
                named.push(table);
            }
        }
        items.iter_mut().try_for_each(|item| self.listed_item(item, &locks))?;
        for table in named {
            table.location = HANDLED;
            if let Some(item) = self.level().items.iter().find(|it| it.name == table.relname) {
                table.relname.clone_from(&item.printed);
            }
        }
        Ok(())
    }

    pub fn listed_item(&mut self, node: &mut Node, locks: &Locks) -> SqlResult<()> {
        let is_locked = match &node.node {
            Some(NodeEnum::RangeVar(table)) => locks.covers(table.alias.as_ref(), &table.relname),
            Some(NodeEnum::RangeSubselect(subquery)) => locks.covers(subquery.alias.as_ref(), ""),
            Some(NodeEnum::RangeTableSample(sample)) => {
                match sample.relation.as_ref().and_then(|it| it.node.as_ref()) {
                    Some(NodeEnum::RangeVar(table)) => locks.covers(table.alias.as_ref(), &table.relname),
                    _ => return Err(unknown_kind(node)),
                }
            }
            _ => false,
        };
        self.at(Place { is_locked, is_output: false, ..self.place }, |walker| {
            let item = match &mut node.node {
                Some(NodeEnum::JoinExpr(join)) => return walker.join(join, locks),
                Some(NodeEnum::RangeVar(_) | NodeEnum::RangeTableSample(_)) => walker.table_item(node)?,
                Some(NodeEnum::RangeSubselect(subquery)) => walker.subquery_item(subquery)?,
                _ => walker.table_function(node)?,
            };
            walker.add_item(item)
        })
    }

    fn subquery_item(&mut self, subquery: &mut pb::RangeSubselect) -> SqlResult<Item<'a>> {
        let first_visible = if subquery.lateral { 0 } else { self.level().items.len() };
        let place = Place { in_aliased_join: false, ..self.place };
        let query = subquery.subquery.get_or_insert_default();
        let mut columns =
            self.with_visible_from(first_visible, |walker| walker.at(place, |walker| walker.query(query)))?;
        let level = self.level_number();
        columns.iter_mut().for_each(|it| it.facts = std::mem::take(&mut it.facts).seen_from(level + 1, level));
        Ok(self.item_of(&mut subquery.alias, "", columns))
    }

    /// An item with these columns, under the alias's names.
    pub fn item_of(&mut self, alias: &mut Option<pb::Alias>, own_name: &str, columns: Vec<Column>) -> Item<'a> {
        let columns = rename_columns(columns, alias.as_ref().map_or(&[], |it| &it.colnames));
        Item { columns: columns.into_iter().map(Rc::new).collect(), ..self.new_item(alias, own_name) }
    }

    /// Has the server count the query's columns, for one that gives a record whose fields only the server knows.
    pub fn of_width(&self, query: Node, width: usize) -> Node {
        let rows = build::derived(query, build::alias(&self.made_up("counted"), Vec::new()), false);
        let all = build::select(vec![build::target("", build::star(None))], vec![rows]);
        let mut none = build::select(vec![build::target("", build::null()); width], Vec::new());
        none.where_clause = build::boxed(build::boolean(false));
        build::query(pb::SelectStmt {
            op: pb::SetOperation::SetopUnion.into(),
            all: true,
            larg: Some(Box::new(all)),
            rarg: Some(Box::new(none)),
            ..build::select(Vec::new(), Vec::new())
        })
    }

    /// `FROM (query) AS name(columns)`, under names of Rowgate's.
    pub fn numbered_columns(&self, query: Node, name: &str, count: usize) -> (Node, Vec<Node>) {
        let names: Vec<String> = (1..=count).map(|number| self.made_up(format!("value{number}"))).collect();
        let alias = build::alias(name, names.iter().map(|it| build::word(it)).collect());
        (build::derived(query, alias, false), names.iter().map(|it| build::column(&[name, it])).collect())
    }
}
