//! The state of one pass over one statement. The other files of this module add the methods that walk.

use std::collections::{BTreeMap, HashSet};

use super::facts::{Cell, Facts, Part, Read, Type, Varies};
use super::needs::{Extra, Need, Needs};
use super::parse::{MAX_COLUMNS, MAX_DEPTH, too_deep};
use super::plan::Findings;
use super::print::Snippets;
use super::scope::Level;
use super::{Request, Rewriter, Style};
use crate::access::Access;
use crate::catalog::{self, Catalog, Oid, Relation, SearchPath, oids};
use crate::error::{SqlError, SqlResult, sqlstate};

const STEPS_BETWEEN_CLOCK_READS: usize = 32;

/// Who wrote the SQL that is being walked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Author {
    Client,
    /// Its tables need no grant, and their policies apply.
    View,
    /// It reads its tables unfiltered.
    Policy,
}

/// One reference to a relation of which the user sees less than there is.
#[derive(Debug)]
pub struct Source<'a> {
    pub relation: &'a Relation,
    pub kind: SourceKind,
    /// Some of its rows are hidden.
    pub filters: bool,
    /// The statement names one of its columns.
    pub is_read: bool,
}

#[derive(Debug)]
pub enum SourceKind {
    Subquery,
    /// Under a join with an alias, where an extra column would show.
    SealedSubquery,
    /// A write's target, with the condition that its rows pass.
    Target(String),
}

/// Where in the statement the walker is.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    /// The first level of the innermost subquery that stands in an expression.
    pub boundary: usize,
    /// The planner may turn that subquery into a join.
    pub may_become_join: bool,
    /// What is computed here is computed only for rows of the final result.
    pub is_output: bool,
    /// FOR UPDATE or FOR SHARE covers the tables here.
    pub is_locked: bool,
    pub in_aliased_join: bool,
    /// Under WHERE or ON, which no check computes again.
    pub in_condition: bool,
}

#[derive(Debug, Default)]
pub struct ParameterUses {
    pub count: usize,
    pub assumed: Vec<Oid>,
}

pub struct Walker<'a> {
    pub rewriter: &'a Rewriter,
    pub request: Request<'a>,
    pub access: &'a Access,
    pub catalog: &'a Catalog,
    /// Starts every name that Rowgate makes up, and none of the client's.
    pub prefix: &'a str,
    pub author: Author,
    pub needs: Needs,
    pub place: Place,
    pub levels: Vec<Level<'a>>,
    pub sources: Vec<Source<'a>>,
    pub snippets: Snippets,
    pub findings: Findings,
    /// Every column reference so far, for working out what a subquery reads from outside.
    pub reads: Vec<Read>,
    /// How many expressions so far can fail, and how many have an effect.
    pub risks: usize,
    pub effects: usize,
    pub copied_operands: usize,
    pub parameters: BTreeMap<usize, ParameterUses>,
    /// Where each of the client's literals starts, if the plan is to serve other literals too.
    pub literal_starts: Vec<usize>,
    /// A write's target has these columns and rows on the server with values that the user must not get. Any column by
    /// one of these names is printed with its table's, so that it cannot mean one of them.
    pub ghost_columns: HashSet<String>,
    /// The rows that COPY FROM has put into a temporary table.
    pub staged: Option<Vec<(String, Oid)>>,
    /// The view that the client named, while its definition is walked.
    pub named_view: Option<Oid>,
    pub open_constructs: Vec<usize>,
    pub has_outer_join: bool,
    pub has_grouping_sets: bool,
    /// The items that have been read and are no tables, so that the planner may put expressions in their place.
    pub derived_items: HashSet<usize>,
    /// A condition that can fail reads one of them.
    pub risks_derived_value: bool,
    pub has_mask: bool,
    /// A condition has only its guard, which is enough as long as the statement has one table.
    pub relies_on_guard: bool,
    /// Some value could come out differently if it were computed twice.
    pub is_unsteady: bool,
    /// Such a value is assigned to these, which matters only if a check reads one of them.
    pub unsteady_columns: HashSet<&'a str>,
    /// A call changes a setting midway, which any value may depend on.
    pub changes_setting: bool,
    /// How many parts so far leave it to the server which rows they take, or in what order.
    pub choices: usize,
    pub checks_proposed_rows: bool,
    /// The names of all FROM items so far.
    pub item_names: Vec<String>,
    /// In a policy's SQL: the columns that it reads of its own row, which is the first item.
    pub row_columns: HashSet<String>,
    depth: usize,
    steps: usize,
    columns: usize,
}

impl<'a> Walker<'a> {
    pub fn new(rewriter: &'a Rewriter, request: Request<'a>, prefix: &'a str, needs: Needs) -> Self {
        Self {
            rewriter,
            request,
            access: request.access,
            catalog: &request.access.rules.catalog,
            prefix,
            author: Author::Client,
            needs,
            place: Place::default(),
            levels: Vec::new(),
            sources: Vec::new(),
            snippets: Snippets::default(),
            findings: Findings::default(),
            reads: Vec::new(),
            risks: 0,
            effects: 0,
            copied_operands: 0,
            parameters: BTreeMap::new(),
            is_unsteady: false,
            unsteady_columns: HashSet::new(),
            changes_setting: false,
            choices: 0,
            checks_proposed_rows: false,
            literal_starts: Vec::new(),
            ghost_columns: HashSet::new(),
            staged: None,
            named_view: None,
            open_constructs: Vec::new(),
            has_outer_join: false,
            has_grouping_sets: false,
            derived_items: HashSet::new(),
            risks_derived_value: false,
            has_mask: false,
            relies_on_guard: false,
            item_names: Vec::new(),
            row_columns: HashSet::new(),
            depth: 0,
            steps: 0,
            columns: 0,
        }
    }

    /// The policy's SQL is read in the catalog that it was checked against.
    pub fn for_policy(rewriter: &'a Rewriter, request: Request<'a>, needs: Needs) -> Self {
        Self {
            author: Author::Policy,
            catalog: &request.access.rules.loaded,
            ..Self::new(rewriter, request, "rowgate_policy_", needs)
        }
    }

    /// Adds the needs that show only once the whole statement has been seen.
    pub fn finish(&mut self) -> SqlResult<()> {
        // A policy may become a join only where it is known what the planner computes below one.
        if self.catalog.snapshot.is_of_untested_server() {
            self.needs.add(Need::Seal);
        }
        // A value that is computed once for the check and once for the row could differ between the two.
        if (self.is_unsteady || self.changes_setting) && self.checks_proposed_rows {
            return Err(SqlError::unsupported("a value that could change between its check and this write").with_hint(
                "Compute it first. That goes for set_config(), and a subquery that limits or orders its rows.",
            ));
        }
        // Under an outer join the planner computes a mask at the table's scan.
        if self.has_mask && self.has_outer_join {
            self.needs.add(Need::Seal);
        }
        // Where a subquery's constant can turn NULL, the planner treats it as a column of the subquery's table.
        if self.risks_derived_value && (self.has_outer_join || self.has_grouping_sets) {
            self.needs.add(Need::Seal);
            self.needs.add(Need::FenceAll);
        }
        // A join could bring another table's hidden row to the guarded one.
        if self.relies_on_guard && self.item_names.len() > 1 {
            self.needs.add(Need::Seal);
        }
        for (number, uses) in &self.parameters {
            let agree =
                uses.assumed.len() >= uses.count && uses.assumed.iter().all(|it| Some(it) == uses.assumed.first());
            if uses.count > 1 && !agree {
                self.needs.add(Need::DistrustParameter(*number));
            }
        }
        Ok(())
    }

    /// The search path of the SQL that is being walked.
    pub fn path(&self) -> &'a SearchPath {
        match self.author {
            Author::Client => self.request.path,
            Author::View => SearchPath::for_views(),
            Author::Policy => SearchPath::for_policies(),
        }
    }

    /// Whether to print a schema before a name. People are spared `pg_catalog` where it changes nothing.
    pub fn spells_out(&self, schema: &str) -> bool {
        self.request.style == Style::Wire || schema != "pg_catalog" || !self.request.path.starts_with_builtins()
    }

    pub fn nested<T>(&mut self, walk: impl FnOnce(&mut Self) -> SqlResult<T>) -> SqlResult<T> {
        if self.depth >= MAX_DEPTH {
            return Err(too_deep());
        }
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_BETWEEN_CLOCK_READS) {
            self.request.check_time_limit(0)?;
        }
        self.depth += 1;
        let result = walk(self);
        self.depth -= 1;
        result
    }

    /// Makes an error point at the node with this location, if the client wrote it. As on the server, a lack of rights has no place.
    pub fn located(&self, location: i32) -> impl Fn(SqlError) -> SqlError + use<> {
        // No statement starts with a name, so 0 is a node of Rowgate's.
        let byte = usize::try_from(location).ok().filter(|it| *it > 0 && self.author == Author::Client);
        move |error| match error.place {
            None if error.code != sqlstate::INSUFFICIENT_PRIVILEGE => {
                SqlError { place: byte.map(crate::error::Place::Byte), ..error }
            }
            _ => error,
        }
    }

    pub fn count_columns(&mut self, count: usize) -> SqlResult<()> {
        self.columns += count;
        if self.columns > MAX_COLUMNS {
            return Err(SqlError::new(
                sqlstate::PROGRAM_LIMIT_EXCEEDED,
                format!("the statement's tables and results have more than {MAX_COLUMNS} columns in all"),
            ));
        }
        super::memory::charge(count * super::memory::PER_COLUMN)
    }

    pub fn at<T>(&mut self, place: Place, walk: impl FnOnce(&mut Self) -> SqlResult<T>) -> SqlResult<T> {
        let outer = std::mem::replace(&mut self.place, place);
        let result = self.nested(walk);
        self.place = outer;
        result
    }

    pub fn in_new_level<T>(&mut self, walk: impl FnOnce(&mut Self) -> SqlResult<T>) -> SqlResult<T> {
        self.levels.push(Level::default());
        let result = walk(self);
        self.levels.pop();
        result
    }

    /// For SQL whose literals decide something, or that the printer expects to find as literals.
    pub fn with_fixed_literals<T>(&mut self, walk: impl FnOnce(&mut Self) -> SqlResult<T>) -> SqlResult<T> {
        let literals = std::mem::take(&mut self.literal_starts);
        let result = walk(self);
        self.literal_starts = literals;
        result
    }

    /// Walks a view's definition, which sees none of the statement's names.
    pub fn in_view<T>(&mut self, walk: impl FnOnce(&mut Self) -> SqlResult<T>) -> SqlResult<T> {
        let outer = (
            std::mem::replace(&mut self.author, Author::View),
            std::mem::take(&mut self.levels),
            std::mem::take(&mut self.reads),
        );
        let result = self.at(Place { is_locked: self.place.is_locked, ..Place::default() }, walk);
        (self.author, self.levels, self.reads) = outer;
        result
    }

    /// Notes that the expression can fail. One of constants fails when it is planned, whatever the rows.
    pub fn risky(&mut self, mut facts: Facts) -> Facts {
        if facts.varies != Varies::Never {
            facts.fallible = true;
            self.risks += 1;
        }
        if facts.varies == Varies::PerCall {
            self.effects += 1;
        }
        facts
    }

    /// For a value that the planner may compute before it has joined all tables, such as a table function's.
    pub fn computed_early(&mut self, facts: &Facts) {
        if facts.fallible {
            self.needs.add(Need::Seal);
        }
    }

    /// For a key of sorting or grouping. The server finds out only then that a row's fields cannot be compared.
    pub fn compared_early(&mut self, key: &Facts) {
        let can_fail = !self.compares_safely(key.of_type);
        self.risks += usize::from(can_fail);
        if can_fail || key.fallible {
            self.needs.add(Need::Seal);
        }
    }

    pub fn compares_safely(&self, of_type: Type) -> bool {
        let is_record = |oid| self.catalog.element_type(oid).unwrap_or(oid) == oids::RECORD;
        of_type.adapts() || of_type.known().is_some_and(|oid| self.catalog.has_equality(oid) && !is_record(oid))
    }

    pub fn source(&self, id: usize) -> SqlResult<&Source<'a>> {
        self.sources.get(id).ok_or_else(|| SqlError::internal("a table reference was lost"))
    }

    pub fn column_of(&self, cell: Cell) -> Option<&'a catalog::Column> {
        let Part::Column(position) = cell.part else { return None };
        self.source(cell.source).ok()?.relation.columns.get(position)
    }

    pub fn add_source(&mut self, relation: &'a Relation, kind: SourceKind, filters: bool) -> usize {
        if filters {
            self.needs.add(Need::HasFilteredTable);
            if let SourceKind::Target(_) = kind {
                self.needs.add(Need::FilteredTarget);
            }
        }
        self.sources.push(Source { relation, kind, filters, is_read: false });
        self.sources.len() - 1
    }

    pub fn made_up(&self, name: impl std::fmt::Display) -> String {
        format!("{}{name}", self.prefix)
    }

    pub fn extra_name(&self, source: usize, extra: Extra) -> String {
        let part = |part| match part {
            Part::Column(position) => format!("column{position}"),
            Part::System(position) => oids::SYSTEM_COLUMNS.get(position).map_or("", |(name, _)| name).to_owned(),
            Part::Row => "row".to_owned(),
        };
        self.made_up(match extra {
            Extra::Passes => format!("{source}_passes"),
            Extra::Value(value) => format!("{source}_{}", part(value)),
            Extra::Text(value) => format!("{source}_{}_text", part(value)),
        })
    }
}
