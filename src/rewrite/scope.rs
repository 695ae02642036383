//! The names that an expression can see, kept as the server keeps them.

use std::rc::Rc;

use indexmap::IndexMap;
use pg_query::Node;
use pg_query::protobuf as pb;

use super::build;
use super::facts::{Cell, Facts, Part, Type};
use super::lookup::Breadth;
use super::needs::Need;
use super::query::Cte;
use super::walker::Walker;
use crate::catalog::{Relation, oids};
use crate::error::{SqlError, SqlResult, sqlstate};

/// One SELECT or write.
#[derive(Default)]
pub struct Level<'a> {
    pub items: Vec<Item<'a>>,
    /// Earlier items are out of sight: a join's condition sees its two sides, and a subquery without LATERAL none.
    pub visible_from: usize,
    pub ctes: IndexMap<String, Cte>,
    /// In the clauses that follow GROUP BY, outside aggregates: the restricted tables' values named so far.
    pub after_grouping: Option<Vec<(Cell, Node)>>,
    /// The restricted tables whose primary key is grouped by.
    pub grouped_by_key: Vec<usize>,
    /// With one table: the columns that WHERE holds to one value.
    pub equated_columns: Vec<String>,
    pub breadth: Breadth,
    /// Of its last restricted table.
    pub policy_has_subquery: bool,
    /// Whether all of its aggregates are `min` or `max`. None if it has none.
    pub has_only_extremes: Option<bool>,
}

/// A table, subquery, function or join in FROM.
#[derive(Default, Clone)]
pub struct Item<'a> {
    pub id: usize,
    /// Empty if it has none.
    pub name: String,
    /// Its name in the rewritten statement.
    pub printed: String,
    pub relation: Option<&'a Relation>,
    pub has_alias: bool,
    pub source: Option<usize>,
    pub columns: Vec<Rc<Column>>,
    /// Its columns can be reached only through its name.
    pub needs_name: bool,
    pub in_join: bool,
    /// On the server it has other columns than `columns`, or other values in them.
    pub differs: bool,
    /// For a function that returns one value, which its name then stands for.
    pub is_scalar: bool,
    /// For `old` and `new`, which not every write has: the condition that the row exists.
    pub presence: Option<Node>,
}

#[derive(Debug, Default, Clone)]
pub struct Column {
    pub name: String,
    pub facts: Facts,
    /// Set for a restricted table's own column.
    pub cell: Option<Cell>,
    /// What to print in its place.
    pub stand_in: Option<Node>,
    /// The item that it comes from, where a join has taken it over.
    pub owner: Option<Owner>,
    /// It stands for any number of columns that Rowgate cannot name.
    pub is_wildcard: bool,
}

#[derive(Debug, Clone)]
pub struct Owner {
    pub id: usize,
    /// None if `name.column` would not reach it.
    pub name: Option<String>,
}

impl Column {
    pub fn new(name: &str, facts: Facts) -> Self {
        Self { name: name.to_owned(), facts, ..Self::default() }
    }

    pub fn wildcard(facts: Facts) -> Self {
        Self { is_wildcard: true, ..Self::new("", Facts { of_type: Type::Unsure, ..facts }) }
    }
}

/// Applies a list such as the one in `AS t(a, b)`.
pub fn rename_columns(mut columns: Vec<Column>, names: &[Node]) -> Vec<Column> {
    for (position, name) in build::as_words(names).into_iter().enumerate() {
        if columns.get(position).is_some_and(|it| it.is_wildcard) {
            // From here on any name may belong to any column.
            let rest = Facts::of(Type::Unsure, columns.drain(position..).map(|it| it.facts));
            columns.extend([Column::new(name, rest.clone()), Column::wildcard(rest)]);
        } else if let Some(column) = columns.get_mut(position) {
            name.clone_into(&mut column.name);
        }
    }
    columns
}

/// An item's place in the walker's levels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    pub level: usize,
    pub position: usize,
}

pub enum Match {
    Column(Rc<Column>),
    System(Part),
}

impl<'a> Level<'a> {
    pub fn visible(&self) -> impl Iterator<Item = (usize, &Item<'a>)> {
        self.items.iter().enumerate().skip(self.visible_from)
    }
}

impl Item<'_> {
    pub fn wildcard(&self) -> Option<&Rc<Column>> {
        self.columns.iter().find(|it| it.is_wildcard)
    }

    /// For a value that Rowgate computes from the row, and that must be NULL without one.
    pub fn if_present(&self, value: Node) -> Node {
        let Some(presence) = self.presence.clone() else { return value };
        // Unlike CASE, a subquery keeps the type's modifier.
        let select = build::select(vec![build::target("", value)], Vec::new());
        build::scalar(pb::SelectStmt { where_clause: build::boxed(presence), ..select })
    }

    pub fn find(&self, name: &str) -> SqlResult<Option<Match>> {
        let mut found = self.columns.iter().filter(|it| it.name == name);
        match (found.next(), found.next()) {
            (Some(_), Some(_)) => Err(ambiguous_column(name)),
            (Some(column), None) => Ok(Some(Match::Column(Rc::clone(column)))),
            (None, _) if self.relation.is_some_and(Relation::has_system_columns) => Ok(oids::SYSTEM_COLUMNS
                .iter()
                .position(|(it, _)| *it == name)
                .map(|it| Match::System(Part::System(it)))),
            (None, _) => Ok(None),
        }
    }
}

fn ambiguous_column(name: &str) -> SqlError {
    SqlError::new(sqlstate::AMBIGUOUS_COLUMN, format!("column reference \"{name}\" is ambiguous"))
}

impl<'a> Walker<'a> {
    pub fn level_number(&self) -> usize {
        self.levels.len().saturating_sub(1)
    }

    pub fn level(&mut self) -> &mut Level<'a> {
        if self.levels.is_empty() {
            self.levels.push(Level::default());
        }
        let last = self.level_number();
        #[expect(clippy::indexing_slicing, reason = "the list is not empty")]
        &mut self.levels[last]
    }

    pub fn item(&self, at: Address) -> SqlResult<&Item<'a>> {
        let item = self.levels.get(at.level).and_then(|level| level.items.get(at.position));
        item.ok_or_else(|| SqlError::internal("a FROM item was lost"))
    }

    /// Starts an item. If it must go by another name, `alias` is changed to that.
    pub fn new_item(&mut self, alias: &mut Option<pb::Alias>, own_name: &str) -> Item<'a> {
        let id = self.item_names.len();
        let (has_alias, name) = (alias.is_some(), alias.as_ref().map_or(own_name, |it| &it.aliasname).to_owned());
        self.item_names.push(name.clone());
        let printed = if self.needs.has(Need::Rename(id)) { self.made_up(format!("item{id}")) } else { name.clone() };
        if printed != name {
            alias.get_or_insert_default().aliasname.clone_from(&printed);
        }
        Item { id, name, printed, has_alias, ..Item::default() }
    }

    pub fn add_item(&mut self, item: Item<'a>) -> SqlResult<()> {
        // Each is compared with its neighbours too.
        let neighbours = self.level().items.len();
        self.count_columns(item.columns.len() + neighbours / 2)?;
        let level = self.level();
        let mut renamed = Vec::new();
        for other in level.items.iter().filter(|it| it.name == item.name && !it.name.is_empty()) {
            match (item.relation, other.relation) {
                (Some(a), Some(b)) if a.oid != b.oid && !item.has_alias && !other.has_alias => {
                    renamed.extend([item.id, other.id])
                }
                // The server finds the clash, unless a join's alias hides one of them or Rowgate renamed one.
                _ if item.printed == other.printed => {}
                _ => {
                    return Err(SqlError::new(
                        sqlstate::DUPLICATE_ALIAS,
                        format!("table name \"{}\" specified more than once", item.name),
                    ));
                }
            }
        }
        level.items.push(item);
        renamed.into_iter().for_each(|id| self.needs.add(Need::Rename(id)));
        Ok(())
    }

    pub fn with_visible_from<T>(&mut self, first: usize, walk: impl FnOnce(&mut Self) -> SqlResult<T>) -> SqlResult<T> {
        let before = std::mem::replace(&mut self.level().visible_from, first);
        let result = walk(self);
        self.level().visible_from = before;
        result
    }

    /// Finds an unqualified column. The wildcards that were passed on the way might hold it instead.
    pub fn find_column(
        &self,
        name: &str,
        wildcards: &mut Vec<(Address, Rc<Column>)>,
    ) -> SqlResult<Option<(Address, Match)>> {
        for (level, scope) in self.levels.iter().enumerate().rev() {
            let mut found = None;
            for (position, item) in scope.visible().filter(|(_, item)| !item.needs_name) {
                let address = Address { level, position };
                match item.find(name)? {
                    Some(Match::System(_)) if item.in_join => {}
                    Some(_) if found.is_some() => return Err(ambiguous_column(name)),
                    Some(column) => found = Some((address, column)),
                    None => wildcards.extend(item.wildcard().map(|it| (address, Rc::clone(it)))),
                }
            }
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    pub fn find_item(&self, schema: Option<&str>, name: &str) -> SqlResult<Option<Address>> {
        let fits = |item: &Item<'_>| {
            item.name == name
                && schema
                    .is_none_or(|schema| !item.has_alias && item.relation.is_some_and(|it| it.name.schema == schema))
        };
        for (level, scope) in self.levels.iter().enumerate().rev() {
            let mut found = scope.visible().filter(|(_, item)| fits(item));
            match (found.next(), found.next()) {
                (Some((position, _)), None) => return Ok(Some(Address { level, position })),
                (Some((_, item)), Some(_)) => {
                    return Err(
                        if name != "excluded"
                            && (item.has_alias || item.printed == item.name && item.relation.is_none())
                        {
                            SqlError::new(
                                sqlstate::DUPLICATE_ALIAS,
                                format!("table name \"{name}\" specified more than once"),
                            )
                        } else {
                            SqlError::new(sqlstate::AMBIGUOUS_ALIAS, format!("table reference \"{name}\" is ambiguous"))
                        },
                    );
                }
                (None, _) => {}
            }
        }
        Ok(None)
    }

    /// The name that reaches the item from here. If a nearer item has the same name, the next pass renames it.
    pub fn qualifier(&mut self, at: Address) -> SqlResult<String> {
        let item = self.item(at)?;
        let (id, printed) = (item.id, item.printed.clone());
        let nearer = self.levels.iter().skip(at.level + 1).flat_map(Level::visible);
        if nearer.into_iter().any(|(_, other)| other.printed == printed) {
            self.needs.add(Need::Rename(id));
        }
        Ok(printed)
    }
}
