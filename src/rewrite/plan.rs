//! What the rewriter hands to the proxy for one statement.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::catalog_checks::{NAME_CHECK, outdated};
use super::template::{ServerSql, Template};
use crate::catalog::{Catalog, Function, Oid, QualifiedName};
use crate::error::SqlError;
use crate::policy::{Operation, Placeholder};

/// Starts the text that a failed check casts to an integer.
pub(super) const CHECK_MARKER: &str = "rowgate check ";

#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub sql: Template,
    pub effect: Effect,
    /// The command tag to report in place of the server's.
    pub tag: Option<&'static str>,
    pub findings: Findings,
}

#[derive(Debug, Clone, Default)]
pub struct Findings {
    /// The highest `$n` in the client's SQL.
    pub parameters: usize,
    /// The plan holds only while these are bound to safe LIKE patterns.
    pub pattern_parameters: BTreeSet<usize>,
    pub check_column: CheckColumn,
    pub checks: Vec<Check>,
    /// The result's names and types as far as they are known, to notice when they change.
    pub columns: Vec<(String, Option<Oid>)>,
    /// Where a result's type is unknown: the types of the named tables' columns, by a hash of their names.
    pub(super) input_types: BTreeMap<u64, Oid>,
    /// Why the client must keep its server connection from now on.
    pub pin: Option<&'static str>,
    pub tables: BTreeSet<(QualifiedName, Operation)>,
    /// The database's own relations that the rewritten SQL names, in the order in which it locks them.
    pub(super) named_relations: Vec<Oid>,
    /// The views that it still names.
    pub(super) named_views: BTreeSet<Oid>,
    /// To run just before the statement. It fails if one of those is no longer what Rowgate has read.
    pub view_check: Option<ServerSql>,
    /// Those of the database's own.
    pub functions: BTreeSet<Oid>,
    /// Each with the table that it was applied to.
    pub policies: BTreeSet<(String, String)>,
    pub hidden_fields: BTreeSet<(String, &'static str)>,
    /// It holds one user's values or one client's prepared statement, so it serves nothing else.
    pub is_one_off: bool,
    /// The server takes no parameters in this kind of statement.
    pub is_utility: bool,
    /// It runs a procedure or block, which can end the transaction.
    pub may_commit: bool,
    /// It calls `nextval` or `setval`, or uses an operator of the database's own, whose function might.
    pub(super) may_call_nextval: bool,
    /// A sysadmin's statement after which a relation's name may be free for another.
    pub may_free_name: bool,
    /// Indenting it would lose the quotes of a name.
    pub(super) stays_compact: bool,
}

/// A last result column, always NULL, that checks written rows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum CheckColumn {
    #[default]
    Absent,
    AfterOthers,
    /// The client asked for no rows.
    Alone,
}

/// What it means when the statement fails on the marker with this check's number.
#[derive(Debug, Clone)]
pub enum Check {
    Denied { action: String, detail: Option<String> },
    Failed(SqlError),
}

/// What the proxy must do or remember beside running the SQL.
#[derive(Debug, Clone, Default)]
pub enum Effect {
    #[default]
    None,
    Transaction(Transaction),
    Set(Vec<Assignment>),
    ResetAll,
    DiscardAll,
    Prepare {
        name: String,
        sql: String,
        parameter_types: Vec<Oid>,
    },
    /// None stands for all.
    Deallocate(Option<String>),
    Declare {
        cursor: String,
        holdable: bool,
    },
    Fetch(String),
    Close(Option<String>),
    Listen(String),
    Unlisten(Option<String>),
    /// The rows go to a temporary table, and from there through the checks.
    CopyIn(Option<Box<Staging>>),
    /// A sysadmin's statement after which the catalog may differ.
    ChangesSchema,
}

#[derive(Debug, Clone)]
pub struct Staging {
    pub create: Template,
    pub insert: Template,
    pub drop: Template,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Transaction {
    Begin,
    Commit { chain: bool },
    Rollback { chain: bool },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

#[derive(Debug, Clone)]
pub struct Assignment {
    pub name: Argument,
    pub value: Argument,
    pub is_local: Argument,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Argument {
    /// RESET and DEFAULT go back to the value that the client connected with.
    Default,
    /// `set_config` with NULL goes back to the server's.
    Null,
    Text(String),
    Parameter(usize),
    /// Only inside the cache: the statement's literal at this position.
    Literal(usize),
}

impl Plan {
    /// The cached constructs whose values it needs.
    pub fn constructs(&self) -> BTreeSet<usize> {
        let mut templates = vec![&self.sql];
        if let Effect::CopyIn(Some(staging)) = &self.effect {
            templates.push(&staging.insert);
        }
        let construct = |number: &usize| match Placeholder::numbered(*number)? {
            Placeholder::Construct { id, .. } => Some(id),
            _ => None,
        };
        templates.into_iter().flat_map(|it| &it.placeholders).filter_map(construct).collect()
    }
}

impl Findings {
    pub fn has_other_columns(&self, other: &Self) -> bool {
        let mut pairs = self.columns.iter().zip(&other.columns);
        let differs = pairs.any(|((name, a), (other, b))| name != other || a.zip(*b).is_some_and(|(a, b)| a != b));
        let may_differ =
            || self.input_types.iter().any(|(name, a)| other.input_types.get(name).is_some_and(|b| a != b));
        !other.columns.is_empty() && (differs || self.columns.len() != other.columns.len() || may_differ())
    }

    /// Whether it may change a table or advance a sequence, also through a function or a view. A sysadmin's statements are not
    /// walked, so this says nothing of them.
    pub fn may_write(&self) -> bool {
        self.may_call_nextval
            || !self.functions.is_empty()
            || !self.named_views.is_empty()
            || self.tables.iter().any(|(_, operation)| *operation != Operation::Select)
    }

    pub(super) fn note_input_types(&mut self, catalog: &Catalog) {
        if self.columns.iter().any(|(_, of_type)| of_type.is_none()) {
            let hasher = BuildHasherDefault::<DefaultHasher>::default();
            for table in self.tables.iter().filter_map(|(name, _)| catalog.relation_named(name)) {
                self.input_types
                    .extend(table.columns.iter().map(|it| (hasher.hash_one((&table.name, &it.name)), it.type_oid)));
            }
        }
    }

    pub(super) fn note_calls(&mut self, functions: &[&Function]) {
        for function in functions {
            let name = function.name.name.as_str();
            if !function.is_builtin() {
                self.functions.insert(function.oid);
            } else {
                self.note_advisory_lock(name);
                self.may_call_nextval |= matches!(name, "nextval" | "setval");
            }
        }
    }

    pub(super) fn note_advisory_lock(&mut self, function: &str) {
        if function.starts_with("pg_advisory_lock") || function.starts_with("pg_try_advisory_lock") {
            self.pin = Some("a session advisory lock");
        }
    }

    /// The refusal behind a server's error, if one of the plan's checks raised it.
    pub fn failed_check(&self, code: &str, message: &str, user: &str) -> Option<SqlError> {
        let (_, marked) =
            message.split_once(CHECK_MARKER).filter(|_| code == crate::error::sqlstate::INVALID_TEXT_REPRESENTATION)?;
        let which = marked.split(' ').next()?;
        if which == NAME_CHECK {
            return Some(outdated("a table that the statement names has just been replaced"));
        }
        Some(match self.checks.get(which.parse::<usize>().ok()?)? {
            Check::Denied { action, detail } => SqlError { detail: detail.clone(), ..SqlError::denied(user, action) },
            Check::Failed(error) => error.clone(),
        })
    }
}
