//! Statement x grants -> statement. It does no I/O, and knows nothing of roles.

mod audit;
mod build;
mod cache;
mod catalog_checks;
mod construct;
mod expression;
mod facts;
mod fragment;
mod guard;
mod literal_runs;
mod lookup;
pub mod memory;
mod needs;
mod one_table;
mod parse;
mod plan;
pub mod position;
mod print;
mod probe;
mod query;
mod scan;
mod scope;
mod template;
mod time_limit;
mod tree_fields;
mod utility;
mod walker;
mod write;

use std::cell::Cell;
use std::hash::BuildHasher;
use std::sync::Arc;

pub use cache::Rewriter;
pub use expression::is_safe_pattern;
pub use parse::{
    MAX_PARAMETERS, MAX_STATEMENT_BYTES, STACK_BYTES, check_rewritten_size, check_syntax, is_rollback, split, too_long,
    without_literals,
};
pub use plan::*;
pub use template::{ServerSql, Template};
pub use time_limit::{LONG_STATEMENT, TimeLimit};
pub use utility::housekeeping;

use self::literal_runs::Shortened;
use self::needs::until_settled;
use self::walker::Walker;
use crate::access::{Access, Values};
use crate::catalog::{Oid, SearchPath};
use crate::error::{SqlError, SqlResult};

/// Nobody reads more than this, and indenting it is slow.
const LONGEST_INDENTED: usize = 20_000;

/// All that a rewrite depends on, beside the statement.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub access: &'a Access,
    pub path: &'a SearchPath,
    pub style: Style,
    /// As the client declared them. 0 leaves the type to the server.
    pub parameter_types: &'a [Oid],
    /// The caller looks at the parameters that are LIKE patterns when they are bound.
    pub trusts_patterns: bool,
    /// The cached constructs to compute in the statement after all.
    pub inlined_constructs: &'a [usize],
    pub inlines_all_constructs: bool,
    pub prepared: &'a dyn PreparedStatements,
    pub time_limit: Option<&'a TimeLimit>,
    /// Is told of each function that the server might pick for an operator or a call, so that a test can ask the server.
    pub on_candidate: Option<&'a (dyn Fn(Oid) + Sync)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Style {
    /// Everything is qualified.
    Wire,
    Readable,
}

/// What EXECUTE can name.
pub trait PreparedStatements: Sync {
    /// Its SQL and its parameters' declared types.
    fn find(&self, name: &str) -> Option<(&str, &[Oid])>;
}

impl PreparedStatements for () {
    fn find(&self, _: &str) -> Option<(&str, &[Oid])> {
        None
    }
}

impl<'a> Request<'a> {
    pub fn new(access: &'a Access, path: &'a SearchPath, style: Style) -> Self {
        Self {
            access,
            path,
            style,
            parameter_types: &[],
            trusts_patterns: false,
            inlined_constructs: &[],
            inlines_all_constructs: false,
            prepared: &(),
            time_limit: None,
            on_candidate: None,
        }
    }

    fn check_time_limit(&self, bytes_to_parse: usize) -> SqlResult<()> {
        self.time_limit.map_or(Ok(()), |it| it.check(bytes_to_parse))
    }

    fn note_candidates(&self, functions: impl Iterator<Item = Oid>) {
        if let Some(listener) = self.on_candidate {
            functions.for_each(listener);
        }
    }

    /// For SQL that runs without the proxy's cache of constructs.
    pub fn standalone(access: &'a Access, path: &'a SearchPath, style: Style) -> Self {
        Self { inlines_all_constructs: true, ..Self::new(access, path, style) }
    }
}

/// A plan, with the literals of the statement that it is to serve.
pub struct Rewritten<'s> {
    pub plan: Arc<Plan>,
    literals: Vec<&'s str>,
}

impl Rewritten<'_> {
    pub fn with_values(&self, values: &impl Values) -> SqlResult<ServerSql> {
        self.plan.sql.with_values(values, &self.literals)
    }

    /// For a statement that is only to be described.
    pub fn with_stand_ins(&self) -> SqlResult<ServerSql> {
        self.plan.sql.with_nulls(&self.literals)
    }

    pub fn with_parameters(&self, taken: usize) -> SqlResult<ServerSql> {
        self.plan.sql.with_parameters(taken, &self.literals)
    }
}

impl Rewriter {
    /// Indented SQL that runs as it is, under comments that say what was applied.
    pub fn explain(&self, request: Request<'_>, sql: &str) -> SqlResult<(String, Plan)> {
        let plan =
            self.plan(Request { style: Style::Readable, inlines_all_constructs: true, ..request }, sql, Vec::new())?;
        let mut statements = vec![&plan.sql];
        if let Effect::CopyIn(Some(staging)) = &plan.effect {
            statements = vec![&staging.create, &plan.sql, &staging.insert, &staging.drop];
        }
        let policies = plan.findings.policies.iter().map(|(policy, table)| format!("policy {policy} on {table}"));
        let mut notes: Vec<String> = policies
            .chain(plan.findings.hidden_fields.iter().map(|(field, how)| format!("field {field} is {how}")))
            .collect();
        if notes.is_empty() {
            notes.push(
                if request.access.is_sysadmin() {
                    "a sysadmin's statement is not changed"
                } else {
                    "no policy applies"
                }
                .to_owned(),
            );
        }
        // A line break in a name must not end the comment.
        let mut lines: Vec<String> =
            notes.iter().map(|note| format!("-- {}", note.replace(char::is_control, " "))).collect();
        for statement in statements {
            let sql = statement.with_values(request.access, &[])?;
            lines.push(
                if request.access.is_sysadmin() || plan.findings.stays_compact || sql.len() > LONGEST_INDENTED {
                    format!("{};", sql.trim())
                } else {
                    print::indent(&sql)?
                },
            );
        }
        Ok((lines.join("\n"), plan))
    }

    /// Rewrites without the cache. The literals that start at `literal_starts` may become holes.
    fn plan(&self, request: Request<'_>, sql: &str, literal_starts: Vec<usize>) -> SqlResult<Plan> {
        request.check_time_limit(sql.len())?;
        parse::check_length(sql)?;
        let scope = memory::Scope::new();
        // A plan for the cache has a hole for every literal instead.
        if let Some(short) = if literal_starts.is_empty() { Shortened::new(sql)? } else { None } {
            let is_expanded = Cell::new(false);
            let expand = |marked: String| short.expand(&marked).inspect(|_| is_expanded.set(true));
            let planned = self.plan_text(request, &short.sql, short.literal_starts.clone(), &expand);
            match planned.map_err(|error| error.moved(|byte| Some(short.place_in_original(byte))))? {
                Some(plan) if is_expanded.get() => return Ok(plan),
                // It goes as written. Any other plan, such as that of an EXECUTE, holds only the short list.
                Some(plan) if plan.sql.is_fixed_at(&short.sql) => {
                    return Ok(Plan { sql: Template::fixed(sql), ..plan });
                }
                _ => {}
            }
        }
        drop(scope);
        let _scope = memory::Scope::new();
        let plan = self.plan_text(request, sql, literal_starts, &|marked| Ok(Some(marked)))?;
        plan.ok_or_else(|| SqlError::internal("a plan was lost"))
    }

    /// `finish` gets the printed SQL, and may reject it.
    fn plan_text(
        &self,
        request: Request<'_>,
        sql: &str,
        literal_starts: Vec<usize>,
        finish: &dyn Fn(String) -> SqlResult<Option<String>>,
    ) -> SqlResult<Option<Plan>> {
        let first_tree = memory::Scope::new();
        let mut statements = parse::statements(sql)?;
        let Some(tree) = statements.pop() else { return Ok(Some(Plan::default())) };
        if !statements.is_empty() {
            return Err(SqlError::syntax("cannot insert multiple commands into a prepared statement"));
        }
        if let Some(plan) = self.plan_without_walking(request, sql, &tree)? {
            return Ok(Some(plan));
        }
        // Each pass counts its own tree.
        let tree_bytes = first_tree.end();
        let (prefix, mut unwalked) = (unused_prefix(sql), Some(tree));
        let (tree, effect, snippets, mut findings) = until_settled(|needs| {
            let mut tree =
                unwalked.take().map_or_else(|| parse::one(sql), |it| memory::charge(tree_bytes).map(|()| it))?;
            let mut walker = Walker::new(self, request, &prefix, needs);
            walker.literal_starts.clone_from(&literal_starts);
            let effect = walker.statement(&mut tree)?;
            walker.finish()?;
            Ok((walker.needs, (tree, effect, walker.snippets, walker.findings)))
        })?;
        request.check_time_limit(0)?;
        // It was collected in place from far larger items, and the cache would keep that room.
        findings.columns.shrink_to_fit();
        findings.note_input_types(&request.access.rules.catalog);
        findings.add_view_check(&request.access.rules.catalog);
        findings.stays_compact = snippets.stays_compact;
        let Some(marked) = finish(snippets.print(tree)?)? else { return Ok(None) };
        // A part of the walk may have ignored a lack of memory.
        memory::check_room(0)?;
        Ok(Some(Plan { sql: Template::new(&marked)?, effect, tag: None, findings }))
    }
}

/// A start for Rowgate's own names that none of the statement's has.
fn unused_prefix(sql: &str) -> String {
    let lower = sql.to_ascii_lowercase();
    // Unicode escapes can spell a name without showing it.
    if lower.contains("rowgate_") || lower.contains("u&\"") {
        return format!("rowgate{:x}_", std::hash::RandomState::new().hash_one(sql));
    }
    "rowgate_".to_owned()
}
