//! References to columns and whole rows, and `*`.

use std::rc::Rc;

use pg_query::{Node, NodeEnum, protobuf as pb};

use crate::catalog::oids;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::closest;
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::facts::{Cell, Facts, Origin, Part, Read, Type, Varies};
use crate::rewrite::needs::{Extra, Need, SourceNeed};
use crate::rewrite::scope::{Address, Column, Match};
use crate::rewrite::walker::{Author, SourceKind, Walker};

impl Walker<'_> {
    /// Returns what to print, if not the reference itself.
    pub fn column_reference(&mut self, reference: &mut pb::ColumnRef) -> SqlResult<(Facts, Option<Node>)> {
        reference.location = HANDLED;
        let names = build::as_words(&reference.fields);
        if reference.fields.last().is_some_and(build::is_star) {
            let at = self.named_item(&names)?;
            return self.whole_row(at).map(|(facts, node)| (facts, Some(node)));
        }
        let Some((name, qualifiers)) = names.split_last() else {
            return Err(SqlError::internal("an empty column reference"));
        };
        if qualifiers.is_empty() {
            return self.bare_name(name);
        }
        let at = self.named_item(qualifiers)?;
        let item = self.item(at)?;
        let (facts, node) = match (item.find(name)?, item.wildcard().cloned()) {
            (Some(found), _) => self.found_column(at, found, name)?,
            (None, Some(wildcard)) => {
                self.check_field_call(name, Type::Unsure)?;
                let facts = self.read(at, &wildcard)?;
                (self.risky(facts), build::column(&[&self.qualifier(at)?, name]))
            }
            (None, None) => self.row_function(at, name)?,
        };
        Ok((facts, Some(node)))
    }

    fn bare_name(&mut self, name: &str) -> SqlResult<(Facts, Option<Node>)> {
        let mut wildcards = Vec::new();
        let found = self.find_column(name, &mut wildcards)?;
        let is_ghost = self.ghost_columns.contains(name) || name.starts_with(self.prefix);
        let first_rival = found.as_ref().map_or(0, |(at, _)| at.level + 1);
        let (mut facts, node) = match (found, self.find_item(None, name)) {
            (Some((at, found)), _) => {
                let is_plain =
                    matches!(&found, Match::Column(it) if it.stand_in.is_none() && !self.is_regrouped(at, it.cell));
                // A policy's columns are always qualified, so that no other table can take them over.
                if is_plain
                    && !is_ghost
                    && (self.author != Author::Policy || self.item(at)?.printed.is_empty())
                    && let Match::Column(column) = &found
                {
                    self.note_after_grouping(at, column.cell, || build::column(&[name]));
                    (self.read(at, column)?, None)
                } else {
                    self.found_column(at, found, name).map(|(facts, node)| (facts, Some(node)))?
                }
            }
            (None, Ok(Some(at)))
                if wildcards.is_empty()
                    || is_ghost
                    || self.item(at).is_ok_and(|it| it.differs || it.printed != name) =>
            {
                self.whole_row(at).map(|(facts, node)| (facts, Some(node)))?
            }
            (None, Err(error)) => return Err(error),
            (None, Ok(Some(at))) => (self.whole_row(at)?.0, None),
            (None, _) if !wildcards.is_empty() && !is_ghost => (Facts::default(), None),
            (None, _) => return Err(self.unknown_column(None, name)),
        };
        for (at, wildcard) in wildcards {
            // A policy's columns are all rewritten, so there only the likely clash counts.
            let may_hold = self.author == Author::Client || self.item(at)?.name == name;
            if node.is_some() && at.level >= first_rival && may_hold {
                let what = format!("the bare name \"{name}\" beside a function or record whose columns it cannot tell");
                return Err(SqlError::unsupported(what).with_hint("Write table.column, or table.* for a row."));
            }
            facts.of_type = Type::Unsure;
            facts.absorb(self.read(at, &wildcard)?);
        }
        Ok((facts, node))
    }

    fn found_column(&mut self, at: Address, found: Match, name: &str) -> SqlResult<(Facts, Node)> {
        let column = match found {
            Match::Column(column) => column,
            Match::System(part) => return self.system_column(at, part, name),
        };
        let facts = self.read(at, &column)?;
        let node = match (&column.stand_in, &column.owner) {
            (Some(stand_in), _) => {
                self.qualifier(at)?;
                self.item(at)?.if_present(stand_in.clone())
            }
            (None, Some(owner)) if self.item(at)?.printed.is_empty() => {
                let unreachable =
                    || SqlError::unsupported(format!("the column \"{name}\" here without a table's name"));
                if owner.name.is_none() {
                    self.needs.add(Need::NameJoins);
                }
                match &owner.name {
                    Some(owner) => build::column(&[owner, name]),
                    None if self.needs.is_outdated() => build::column(&[name]),
                    None => return Err(unreachable()),
                }
            }
            (None, _) if self.item(at)?.printed.is_empty() => {
                self.needs.add(Need::Rename(self.item(at)?.id));
                build::column(&[name])
            }
            (None, _) => build::column(&[&self.qualifier(at)?, name]),
        };
        Ok((facts, self.regrouped(at, column.cell, node)?))
    }

    fn system_column(&mut self, at: Address, part: Part, name: &str) -> SqlResult<(Facts, Node)> {
        let of_type =
            oids::SYSTEM_COLUMNS.iter().find(|(it, _)| *it == name).map_or(Type::Unsure, |(_, oid)| Type::Known(*oid));
        let cell = self.item(at)?.source.map(|source| Cell { source, part });
        let facts = self.read(at, &Column { cell, ..Column::new(name, Facts::per_run(of_type)) })?;
        let node = match cell.map(|cell| self.source(cell.source).map(|it| (cell, &it.kind))).transpose()? {
            Some((cell, SourceKind::Subquery)) => self.extra_column(cell.source, Extra::Value(part)),
            Some((_, SourceKind::SealedSubquery)) => {
                return Err(SqlError::unsupported(format!(
                    "the system column \"{name}\" of a restricted table in a join with an alias"
                )));
            }
            _ => build::column(&[&self.qualifier(at)?, name]),
        };
        Ok((facts, self.regrouped(at, cell, node)?))
    }

    /// `row.name` calls `name(row)` where the row has no such column.
    fn row_function(&mut self, at: Address, name: &str) -> SqlResult<(Facts, Node)> {
        let item = self.item(at)?;
        let row_type = if item.is_scalar { item.columns.first().map(|it| it.facts.of_type) } else { None };
        let row_type = row_type.unwrap_or(Type::Known(item.relation.map_or(oids::RECORD, |it| it.row_type)));
        if !self.is_callable_on(name, row_type) {
            return Err(self.unknown_column(Some(at), name));
        }
        let (facts, row) = self.whole_row(at)?;
        let funcformat = pb::CoercionForm::CoerceExplicitCall.into();
        let mut call =
            pb::FuncCall { funcname: build::words(&[name]), args: vec![row], funcformat, ..Default::default() };
        let facts = self.resolved_call(&mut call, vec![facts])?.0;
        Ok((facts, build::node(NodeEnum::FuncCall(Box::new(call)))))
    }

    fn whole_row(&mut self, at: Address) -> SqlResult<(Facts, Node)> {
        let item = self.item(at)?.clone();
        self.count_columns(item.columns.len())?;
        let cell = item.source.map(|source| Cell { source, part: Part::Row });
        let mut facts = self.read(at, &Column { cell, ..Column::default() })?;
        for column in &item.columns {
            facts.absorb(self.read(at, column)?);
        }
        let row_type = item.relation.filter(|it| it.columns.len() == item.columns.len());
        facts.of_type = match item.columns.first() {
            Some(only) if item.is_scalar => only.facts.of_type,
            // It may be a function that gives one value.
            _ if item.wildcard().is_some() => Type::Unsure,
            _ => Type::Known(row_type.map_or(oids::RECORD, |it| it.row_type)),
        };
        let (name, mut wildcards) = (self.qualifier(at)?, Vec::new());
        let node = match cell.map(|cell| self.source(cell.source).map(|it| (cell, &it.kind))).transpose()? {
            Some((cell, SourceKind::Subquery)) => self.extra_column(cell.source, Extra::Value(Part::Row)),
            Some((_, SourceKind::Target(_))) if item.differs => {
                let value = |it: &Rc<Column>| it.stand_in.clone().unwrap_or_else(|| build::column(&[&name, &it.name]));
                item.if_present(match row_type {
                    Some(relation) => {
                        let row = build::row(item.columns.iter().map(value).collect());
                        build::cast(row, build::type_name(&[&relation.name.schema, &relation.name.name]))
                    }
                    None => self.record(item.columns.iter().map(|it| build::target(&it.name, value(it))).collect()),
                })
            }
            // Alone in a target list, `name.*` would spread into columns.
            _ if self.ghost_columns.contains(name.as_str())
                || self.find_column(&name, &mut wildcards)?.is_some()
                || !wildcards.is_empty()
                || self.author == Author::Policy =>
            {
                let args = vec![build::star(Some(&name))];
                build::coalesce(args)
            }
            _ => build::column(&[&name]),
        };
        Ok((facts, self.regrouped(at, cell, node)?))
    }

    /// A record whose fields have these names.
    fn record(&self, fields: Vec<Node>) -> Node {
        let name = self.made_up("record");
        let from =
            build::derived(build::query(build::select(fields, Vec::new())), build::alias(&name, Vec::new()), false);
        build::scalar(build::select(vec![build::target("", build::column(&[&name]))], vec![from]))
    }

    pub fn extra_column(&mut self, source: usize, extra: Extra) -> Node {
        self.needs.ask(source, SourceNeed::Extra(extra));
        build::column(&[&self.extra_name(source, extra)])
    }

    /// Notes that the statement reads the column, and returns its facts.
    pub fn read(&mut self, at: Address, column: &Column) -> SqlResult<Facts> {
        let item = self.item(at)?;
        let id = column.owner.as_ref().map_or(item.id, |it| it.id);
        let own = item.source;
        if item.relation.is_none_or(|it| it.view.is_some()) {
            self.derived_items.insert(id);
        }
        if self.author == Author::Policy && id == 0 {
            self.row_columns.insert(column.name.clone());
        }
        if column.name == "attisdropped" {
            self.needs.add(Need::DroppedColumns);
        }
        let mut facts = column.facts.clone();
        // A subquery's volatile output is computed once for each of its rows.
        facts.varies = Varies::PerRun;
        facts.reads.insert(Read { level: at.level, from: Origin::Item(id) });
        if let Some(source) = own.and_then(|id| self.sources.get_mut(id)) {
            source.is_read = true;
        }
        if let Some(cell) = column.cell.filter(|it| self.sources.get(it.source).is_some_and(|it| it.filters)) {
            facts.reads.insert(Read { level: at.level, from: Origin::Hidden(cell) });
        }
        self.risks += usize::from(facts.fallible);
        self.reads.extend(facts.reads.iter().filter(|read| read.level < self.place.boundary));
        Ok(facts)
    }

    /// The columns that `*` or `name.*` stands for, and what to print if not the star itself.
    pub fn star(&mut self, reference: &mut pb::ColumnRef) -> SqlResult<(Vec<Column>, Option<Vec<Node>>)> {
        reference.location = HANDLED;
        let level = self.level_number();
        let items: Vec<Address> = match build::as_words(&reference.fields).as_slice() {
            [] => self
                .level()
                .visible()
                .filter(|(_, it)| !it.needs_name)
                .map(|(position, _)| Address { level, position })
                .collect(),
            names => vec![self.named_item(names)?],
        };
        let mut is_spelled_out = reference.fields.len() > 1;
        for at in &items {
            let item = self.item(*at)?;
            is_spelled_out |= item.differs || item.columns.iter().any(|it| self.is_regrouped(*at, it.cell));
        }
        let (mut columns, mut nodes) = (Vec::new(), Vec::new());
        for at in items {
            let item = self.item(at)?.clone();
            self.count_columns(item.columns.len())?;
            let is_regrouped = item.columns.iter().any(|it| self.is_regrouped(at, it.cell));
            let by_column = is_spelled_out
                && (item.differs
                    || is_regrouped
                    || item.printed.is_empty() && item.columns.iter().any(|it| it.owner.is_some()));
            if is_spelled_out && !by_column {
                if item.printed.is_empty() {
                    self.needs.add(Need::Rename(item.id));
                }
                nodes.push(build::star(Some(&self.qualifier(at)?)));
            }
            for column in &item.columns {
                let facts = if by_column && column.is_wildcard {
                    let what = "* here over a function or record whose columns it cannot tell";
                    return Err(SqlError::unsupported(what).with_hint("List the columns."));
                } else if by_column {
                    let (facts, node) = self.found_column(at, Match::Column(Rc::clone(column)), &column.name)?;
                    nodes.push(build::target(&column.name, node));
                    facts
                } else {
                    let qualifier = column.owner.as_ref().and_then(|it| it.name.as_deref()).unwrap_or(&item.printed);
                    self.note_after_grouping(at, column.cell, || build::column(&[qualifier, &column.name]));
                    self.read(at, column)?
                };
                columns.push(Column { is_wildcard: column.is_wildcard, ..Column::new(&column.name, facts) });
            }
        }
        Ok((columns, is_spelled_out.then_some(nodes)))
    }

    pub(super) fn named_item(&self, names: &[&str]) -> SqlResult<Address> {
        let (schema, name) = self.split_name(names)?;
        self.find_item(schema, name)?.ok_or_else(|| {
            let mut items = self.levels.iter().flat_map(|level| &level.items);
            let is_near = items.any(|it| it.name == name || it.relation.is_some_and(|it| it.name.name == name));
            let problem = if is_near { "invalid reference to" } else { "missing" };
            SqlError::new(sqlstate::UNDEFINED_TABLE, format!("{problem} FROM-clause entry for table \"{name}\""))
        })
    }

    pub fn check_database(&self, database: &str, names: &[&str]) -> SqlResult<()> {
        if database.is_empty() || database == self.catalog.snapshot.database {
            return Ok(());
        }
        Err(SqlError::new(
            sqlstate::FEATURE_NOT_SUPPORTED,
            format!("cross-database references are not implemented: {}", names.join(".")),
        ))
    }

    fn unknown_column(&self, at: Option<Address>, name: &str) -> SqlError {
        let item = at.and_then(|at| self.item(at).ok());
        let written = item.map_or_else(|| format!("\"{name}\""), |it| format!("{}.{name}", it.name));
        let error = SqlError::new(sqlstate::UNDEFINED_COLUMN, format!("column {written} does not exist"));
        let items = self.levels.iter().flat_map(|level| level.visible().map(|(_, item)| item));
        let items = items.filter(|it| item.is_none_or(|item| item.id == it.id));
        let columns: Vec<_> = items
            .flat_map(|item| item.columns.iter().filter(|it| !it.is_wildcard).map(|it| (&item.name, &it.name)))
            .collect();
        let close = closest(name, columns.iter().map(|(_, column)| *column));
        match columns.iter().find(|(_, column)| Some(*column) == close) {
            Some((item, column)) => {
                let (item, dot) =
                    if item.is_empty() || self.author != Author::Client { ("", "") } else { (item.as_str(), ".") };
                error.with_hint(format!("Perhaps you meant to reference the column \"{item}{dot}{column}\"."))
            }
            None => error,
        }
    }
}
