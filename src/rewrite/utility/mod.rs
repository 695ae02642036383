//! The allow list of statements.

mod copy;
pub mod housekeeping;
mod prepared;
mod settings;

use pg_query::protobuf::{self as pb, Token, TransactionStmtKind as Kind};
use pg_query::{Node, NodeEnum};

pub use copy::STAGING_TABLE;

use super::needs::Need;
use super::plan::{CheckColumn, Effect, Findings, Plan, Transaction};
use super::scope::Column;
use super::walker::{Place, Walker};
use super::write::is_write;
use super::{Request, Rewriter, Template, parse};
use crate::error::{SqlError, SqlResult};
use crate::names::quote_text;
use crate::policy::Operation;

/// `CURSOR_OPT_HOLD` in the parser.
const WITH_HOLD: i32 = 0x20;

impl Rewriter {
    /// For the statements that name nothing in the database, and for all of a sysadmin's. They go as written.
    pub(super) fn plan_without_walking(&self, request: Request<'_>, sql: &str, tree: &Node) -> SqlResult<Option<Plan>> {
        let access = request.access;
        let optional = |name: &String| Some(name.clone()).filter(|it| !it.is_empty());
        let may_commit = matches!(tree.node, Some(NodeEnum::CallStmt(_) | NodeEnum::DoStmt(_)));
        let mut findings = Findings { is_utility: true, may_commit, ..Findings::default() };
        let effect = match &tree.node {
            Some(NodeEnum::TransactionStmt(it)) => match transaction(it) {
                Some(transaction) => Effect::Transaction(transaction),
                None if access.is_sysadmin() => Effect::None,
                None => return Err(SqlError::unsupported("two-phase commit")),
            },
            Some(NodeEnum::VariableSetStmt(it)) => settings::set_statement(access, it)?,
            Some(NodeEnum::DiscardStmt(it)) if it.target() == pb::DiscardMode::DiscardAll => Effect::DiscardAll,
            Some(NodeEnum::VariableShowStmt(it)) => return settings::show(access, &it.name, sql, findings).map(Some),
            Some(NodeEnum::DiscardStmt(_) | NodeEnum::NotifyStmt(_) | NodeEnum::ConstraintsSetStmt(_)) => Effect::None,
            Some(NodeEnum::ListenStmt(it)) => Effect::Listen(it.conditionname.clone()),
            Some(NodeEnum::UnlistenStmt(it)) => Effect::Unlisten(optional(&it.conditionname)),
            Some(NodeEnum::FetchStmt(it)) => Effect::Fetch(it.portalname.clone()),
            Some(NodeEnum::ClosePortalStmt(it)) => Effect::Close(optional(&it.portalname)),
            Some(NodeEnum::PrepareStmt(it)) => return self.prepare(request, sql, it).map(Some),
            Some(NodeEnum::ExecuteStmt(it)) => return self.execute(request, sql, it).map(Some),
            Some(NodeEnum::DeallocateStmt(it)) => return Ok(Some(prepared::deallocate(optional(&it.name)))),
            Some(NodeEnum::ExplainStmt(it)) if let Some(plan) = self.special_explain(request, sql, it)? => {
                return Ok(Some(plan));
            }
            _ if !access.is_sysadmin() => {
                return if is_walked(tree) { Ok(None) } else { Err(not_allowed(&request, sql)) };
            }
            Some(NodeEnum::SelectStmt(it)) if calls_has_access(sql) && it.from_clause.is_empty() => return Ok(None),
            _ => sysadmin_effect(sql, tree, &mut findings)?,
        };
        // The proxy may send another statement in place of one that goes back to a default.
        let is_set = matches!(&tree.node, Some(NodeEnum::VariableSetStmt(it)) if it.kind() == pb::VariableSetKind::VarSetDefault);
        Ok(Some(Plan { sql: Template::fixed(sql), effect, tag: is_set.then_some("SET"), findings }))
    }

    /// EXPLAIN (REWRITE) and EXPLAIN EXECUTE. None for any other.
    fn special_explain(&self, request: Request<'_>, sql: &str, explain: &pb::ExplainStmt) -> SqlResult<Option<Plan>> {
        if !request.access.may_inspect() {
            return Err(request.access.denied("run EXPLAIN").with_hint("It needs a role with \"inspect: true\"."));
        }
        let is_rewrite = |it: &Node| matches!(&it.node, Some(NodeEnum::DefElem(option)) if option.defname == "rewrite");
        let inner = explain.query.as_ref().and_then(|it| it.node.as_ref());
        if !explain.options.iter().any(is_rewrite) {
            let Some(NodeEnum::ExecuteStmt(execute)) = inner else { return Ok(None) };
            return self.execute(request, sql, execute).map(Some);
        }
        if explain.options.len() > 1 {
            return Err(SqlError::unsupported("other EXPLAIN options together with REWRITE"));
        }
        let start = parse::tokens(sql)?.find(|(token, _)| *token == Token::Ascii41).map_or(0, |(_, range)| range.end);
        let (text, _) = self.explain(request, sql.get(start..).unwrap_or_default())?;
        let lines: Vec<String> = text.lines().map(quote_text).collect();
        let sql = Template::fixed(format!("SELECT pg_catalog.unnest(ARRAY[{}]) AS \"REWRITE\"", lines.join(", ")));
        Ok(Some(Plan {
            sql,
            tag: Some("EXPLAIN"),
            findings: Findings { is_one_off: true, ..Findings::default() },
            ..Plan::default()
        }))
    }
}

impl Walker<'_> {
    pub fn statement(&mut self, tree: &mut Node) -> SqlResult<Effect> {
        self.place = Place { is_output: true, ..Place::default() };
        self.findings.is_utility = !matches!(tree.node, Some(NodeEnum::SelectStmt(_))) && !is_write(tree);
        let columns = match &mut tree.node {
            Some(NodeEnum::SelectStmt(select)) => match self.set_config_statement(select)? {
                Some(effect) => return Ok(effect),
                None => self.query(tree)?,
            },
            Some(NodeEnum::ExplainStmt(explain)) => {
                // With ANALYZE it would run, and the proxy could not follow what it sets.
                if let Effect::Set(_) = self.statement(explain.query.get_or_insert_default())? {
                    return Err(SqlError::unsupported("set_config() under EXPLAIN"));
                }
                (self.findings.check_column, self.findings.is_utility) = (CheckColumn::Absent, true);
                Vec::new()
            }
            Some(NodeEnum::DeclareCursorStmt(declare)) => {
                // WHERE CURRENT OF needs a plain scan of the cursor's table.
                self.needs.add(Need::Seal);
                self.query(declare.query.get_or_insert_default())?;
                return Ok(declared(declare));
            }
            Some(NodeEnum::CopyStmt(copy)) => return self.copy(copy),
            Some(NodeEnum::LockStmt(lock)) => self.lock(lock).map(|()| Vec::new())?,
            Some(NodeEnum::CallStmt(call)) => {
                self.findings.may_commit = true;
                self.in_new_level(|walker| walker.ordinary_call(call.funccall.get_or_insert_default()))?;
                Vec::new()
            }
            _ if !self.findings.is_utility => {
                let returned = self.write(tree)?;
                self.findings.check_column = returned.check_column;
                returned.columns.unwrap_or_default()
            }
            _ => return Err(self.access.denied("run this statement")),
        };
        self.findings.columns =
            columns.into_iter().map(|Column { name, facts, .. }| (name, facts.of_type.known())).collect();
        Ok(Effect::None)
    }

    /// The grants that PostgreSQL asks for each lock mode.
    fn lock(&mut self, lock: &mut pb::LockStmt) -> SqlResult<()> {
        let enough: &[Operation] = match lock.mode {
            1 => &Operation::ALL,
            2 | 3 => &[Operation::Insert, Operation::Update, Operation::Delete],
            _ => &[Operation::Update, Operation::Delete],
        };
        for table in &mut lock.relations {
            let Some(NodeEnum::RangeVar(table)) = &mut table.node else { continue };
            let relation = self.qualify(table)?;
            if !enough.iter().any(|it| self.access.rights(relation).allows(*it)) {
                return Err(self.access.denied(format!("lock {} in this mode", relation.describe())));
            }
        }
        Ok(())
    }
}

pub fn is_walked(tree: &Node) -> bool {
    use NodeEnum::*;
    is_write(tree)
        || matches!(
            tree.node,
            Some(SelectStmt(_) | ExplainStmt(_) | DeclareCursorStmt(_) | CopyStmt(_) | LockStmt(_) | CallStmt(_))
        )
}

fn not_allowed(request: &Request<'_>, sql: &str) -> SqlError {
    let tokens = parse::tokens(sql)
        .into_iter()
        .flatten()
        .filter(|(token, _)| !matches!(token, Token::SqlComment | Token::CComment));
    let words: Vec<String> = tokens.take(6).filter_map(|(_, range)| sql.get(range)).map(str::to_uppercase).collect();
    // The words that are followed by more of the statement's name, as in `CREATE OR REPLACE TEMP VIEW`.
    let leading =
        "CREATE ALTER DROP OR REPLACE UNIQUE TEMP TEMPORARY GLOBAL LOCAL UNLOGGED MATERIALIZED RECURSIVE FOREIGN";
    let length = 1 + words.iter().take_while(|word| leading.split(' ').any(|it| it == *word)).count();
    request
        .access
        .denied(format!("run {}", words.get(..length).unwrap_or(&words).join(" ")))
        .with_hint("Only a sysadmin may run this kind of statement.")
}

fn calls_has_access(sql: &str) -> bool {
    sql.to_ascii_lowercase().contains("rowgate.has_access")
}

fn sysadmin_effect(sql: &str, tree: &Node, findings: &mut Findings) -> SqlResult<Effect> {
    for (token, range) in parse::tokens(sql)? {
        let word = sql.get(range).unwrap_or_default().to_ascii_lowercase();
        if matches!(token, Token::Temp | Token::Temporary) || word == "pg_temp" {
            findings.pin = Some("a temporary table");
        }
        findings.note_advisory_lock(&word);
    }
    findings.may_free_name = findings.may_commit
        || matches!(
            tree.node,
            Some(
                NodeEnum::RenameStmt(_)
                    | NodeEnum::DropStmt(_)
                    | NodeEnum::AlterObjectSchemaStmt(_)
                    | NodeEnum::DropOwnedStmt(_)
            )
        );
    Ok(match &tree.node {
        Some(NodeEnum::SelectStmt(select)) if select.into_clause.is_none() => {
            match settings::set_config_calls(select) {
                Some(assignments) => Effect::Set(assignments),
                None => {
                    findings.pin =
                        findings.pin.or(sql.to_ascii_lowercase().contains("set_config").then_some("set_config"));
                    Effect::None
                }
            }
        }
        Some(NodeEnum::DeclareCursorStmt(declare)) => declared(declare),
        Some(NodeEnum::CopyStmt(copy)) if copy.is_from && copy.filename.is_empty() => Effect::CopyIn(None),
        Some(NodeEnum::CopyStmt(_) | NodeEnum::LockStmt(_) | NodeEnum::ExplainStmt(_)) => Effect::None,
        _ if is_write(tree) => Effect::None,
        _ => Effect::ChangesSchema,
    })
}

fn declared(declare: &pb::DeclareCursorStmt) -> Effect {
    Effect::Declare { cursor: declare.portalname.clone(), holdable: declare.options & WITH_HOLD != 0 }
}

fn transaction(statement: &pb::TransactionStmt) -> Option<Transaction> {
    let (name, chain) = (statement.savepoint_name.clone(), statement.chain);
    Some(match statement.kind() {
        Kind::TransStmtBegin | Kind::TransStmtStart => Transaction::Begin,
        Kind::TransStmtCommit => Transaction::Commit { chain },
        Kind::TransStmtRollback => Transaction::Rollback { chain },
        Kind::TransStmtSavepoint => Transaction::Savepoint(name),
        Kind::TransStmtRelease => Transaction::Release(name),
        Kind::TransStmtRollbackTo => Transaction::RollbackTo(name),
        _ => return None,
    })
}
