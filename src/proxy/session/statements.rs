//! A client's prepared statements. The server may parse one many times, and the client must not notice.

use std::sync::{Arc, Mutex, OnceLock, Weak};

use super::extended::Bound;
use super::replies::Undo;
use super::resolved::ResolvedSettings;
use super::{Session, Step};
use crate::catalog::{Catalog, Oid};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::Plan;
use crate::wire::Fields;

pub struct Statement {
    pub sql: String,
    pub declared_types: Vec<Oid>,
    /// The parameters' types as the client first learnt them, and under which schema.
    described_types: OnceLock<(Vec<Oid>, Weak<Catalog>)>,
    /// The plan from which the client first learnt the result's columns.
    pub described: OnceLock<Arc<Plan>>,
    /// What the last Bind came to, which holds for as long as the settings and the rules do.
    pub last: Mutex<Option<(Arc<ResolvedSettings>, Arc<Bound>)>>,
}

impl Statement {
    pub fn new(sql: String, declared_types: Vec<Oid>) -> Self {
        Self {
            sql,
            declared_types,
            described_types: OnceLock::new(),
            described: OnceLock::new(),
            last: Mutex::new(None),
        }
    }

    /// After a migration the server could infer other types, and would then misread binary values.
    pub fn types(&self, resolved: &ResolvedSettings) -> &[Oid] {
        match self.described_types.get() {
            Some((types, catalog)) if catalog.as_ptr() != Arc::as_ptr(&resolved.access.rules.catalog) => types,
            _ => &self.declared_types,
        }
    }

    /// From the server's ParameterDescription, of which the first `count` are the client's.
    pub fn note_types(&self, mut description: Fields<'_>, count: usize, catalog: &Arc<Catalog>) -> SqlResult<()> {
        let types = (0..description.count()?.min(count)).map(|_| description.number()).collect::<SqlResult<_>>()?;
        self.described_types.get_or_init(|| (types, Arc::downgrade(catalog)));
        Ok(())
    }

    /// How many the client binds.
    pub fn parameters(&self, plan: &Plan) -> usize {
        plan.findings.parameters.max(self.declared_types.len())
    }
}

impl Session {
    pub(super) fn add_statement(&mut self, name: &[u8], statement: Arc<Statement>) -> SqlResult<Undo> {
        if name.is_empty() {
            return Ok(self.replace_unnamed(Some(statement)));
        } else if self.statements.contains_key(name) {
            return Err(SqlError::new(
                sqlstate::DUPLICATE_PREPARED_STATEMENT,
                format!("prepared statement \"{}\" already exists", String::from_utf8_lossy(name)),
            ));
        }
        Ok(Undo::Statement(name.to_vec(), self.statements.insert(name.to_vec(), statement)))
    }

    pub(super) fn statement(&self, name: &[u8]) -> Step<Arc<Statement>> {
        if name.is_empty() {
            self.await_unnamed()?;
        }
        self.statements.get(name).cloned().ok_or_else(|| {
            let named = if name.is_empty() {
                "unnamed prepared statement".to_owned()
            } else {
                format!("prepared statement \"{}\"", String::from_utf8_lossy(name))
            };
            SqlError::new(sqlstate::INVALID_SQL_STATEMENT_NAME, format!("{named} does not exist")).into()
        })
    }
}
