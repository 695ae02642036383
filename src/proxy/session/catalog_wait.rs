//! What a session does when Rowgate's catalog may be behind the database's.

use std::sync::Arc;
use std::time::Duration;

use super::catalog_state::CatalogState;
use super::{Session, Stop, Wait};
use crate::access::Access;
use crate::error::{SqlError, sqlstate};
use crate::policy::parse_duration;
use crate::rewrite::{Plan, ServerSql};

/// The server cannot see this wait. If the client's own transaction is what the migration waits for, only giving up ends it.
const LONGEST_IN_TRANSACTION: Duration = Duration::from_secs(5);

/// A migration that has just run may have made the table, column or function.
const MAY_BE_OUTDATED: [&str; 4] = [
    sqlstate::UNDEFINED_TABLE,
    sqlstate::UNDEFINED_COLUMN,
    sqlstate::UNDEFINED_FUNCTION,
    sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
];

impl Session {
    pub(super) fn change_schema(&mut self, plan: &Plan) {
        self.catalog.change_schema();
        if plan.findings.may_free_name {
            self.renaming = Some(Arc::clone(&self.proxy.renamings));
        }
    }

    pub fn catalog_was_followed(&mut self) {
        if self.catalog == CatalogState::default() {
            self.renaming = None;
        }
    }

    /// To run just before the statement. `access` is what it was rewritten under.
    pub(super) fn catalog_checks(&self, plan: &Plan, access: &Access) -> impl Iterator<Item = ServerSql> + use<> {
        let catalog = &access.rules.catalog;
        let names = self.proxy.may_have_renamed(catalog).then(|| plan.findings.name_check(catalog)).flatten();
        names.into_iter().chain(plan.findings.view_check.clone())
    }

    pub(super) fn wait_or_refuse(&self, error: SqlError) -> Stop {
        let waited = self.fetched.catalog_since.map(|it| it.elapsed());
        match error.code {
            // The lock may be this client's own, with its COMMIT on the way.
            sqlstate::LOCK_NOT_AVAILABLE if self.replies.has_batch_in_flight() => Stop::Wait(Wait::Replies),
            sqlstate::LOCK_NOT_AVAILABLE if waited.is_none_or(|it| it < self.longest_lock_wait()) => {
                Stop::Wait(Wait::Catalog)
            }
            code if waited.is_none() && MAY_BE_OUTDATED.contains(&code) => Stop::Wait(Wait::Catalog),
            _ => Stop::Refuse(error),
        }
    }

    fn longest_lock_wait(&self) -> Duration {
        let own = ["lock_timeout", "statement_timeout"].iter().filter_map(|name| {
            let text = self.settings.current().get(*name)?.replace(' ', "");
            parse_duration(&text).or_else(|| text.parse().ok().map(Duration::from_millis)).filter(|it| !it.is_zero())
        });
        let may_hold_locks = self.is_in_transaction() || self.batch.is_open_on_server();
        own.chain(may_hold_locks.then_some(LONGEST_IN_TRANSACTION)).fold(self.proxy.options.pool_timeout, Duration::min)
    }
}
