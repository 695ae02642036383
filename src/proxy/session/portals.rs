//! Portals: bound statements, which take effect when they are executed.
//!
//! The server knows other ways to run one, such as FETCH. None may get past what Execute checks and follows.

use std::sync::Arc;

use super::batch::ImplicitTransaction;
use super::effects::Change;
use super::extended::Bound;
use super::replies::{Awaits, Reply, Shown, Undo, write_step};
use super::resolved::ResolvedSettings;
use super::settings::Block;
use super::statements::Statement;
use super::{Session, Step, Stop};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::MAX_NAME_BYTES;
use crate::rewrite::{CheckColumn, Effect, ServerSql, Transaction, housekeeping};
use crate::wire::{Encoding, Fields, frontend};

#[derive(Clone)]
pub struct Portal {
    /// As it was at Bind.
    pub resolved: Arc<ResolvedSettings>,
    pub statement: Arc<Statement>,
    pub bound: Arc<Bound>,
    /// Until its first Execute.
    pub changes: Option<Vec<Change>>,
}

impl Session {
    /// The server converts names and cuts them short, so two that differ here could be one there.
    pub(super) fn check_portal_name(&self, name: &[u8]) -> SqlResult<()> {
        let is_cursor = || {
            self.encoding() == Encoding::Utf8 && std::str::from_utf8(name).is_ok_and(|it| self.cursors.contains_key(it))
        };
        if name.is_ascii() && name.len() <= MAX_NAME_BYTES || is_cursor() {
            return Ok(());
        }
        Err(SqlError::unsupported(format!("a portal's name that is not ASCII, or longer than {MAX_NAME_BYTES} bytes")))
    }

    /// A simple query that fails in a transaction leaves its portal behind, and executing that crashes the server.
    pub(super) fn close_portal_of_query(&mut self) {
        if self.portals.take_portal_of_query()
            && (self.replies.has_batch_in_flight() || self.settings.block == Block::Failed)
        {
            frontend::close(&mut self.to_server, frontend::PORTAL, b"");
            self.replies.expect(Reply::hidden(Awaits::Close));
        }
    }

    pub(super) fn execute(&mut self, mut body: Fields<'_>, following: &[u8]) -> Step {
        let (name, mut row_limit) = body.text().and_then(|name| Ok((name, body.number()?))).map_err(Stop::Fatal)?;
        self.check_portal_name(name)?;
        let resolved = self.resolved()?;
        let Some(portal) = self.portals.get(name).cloned() else {
            // A cursor, or a portal that the server will say does not exist.
            self.check_owner(name, &resolved.access)?;
            frontend::execute(&mut self.to_server, name, row_limit);
            self.replies.expect(Reply::to(Awaits::Execute));
            self.batch.execute(ImplicitTransaction::Shared);
            return Ok(());
        };
        let bound = Arc::clone(&portal.bound);
        resolved.allows(&bound.plan)?;
        self.check_commit(&bound.plan)?;
        // A pipeline may bind all of its statements before it runs the first.
        if matches!(
            bound.plan.effect,
            Effect::None | Effect::CopyIn(_) | Effect::ChangesSchema | Effect::Declare { .. } | Effect::Fetch(_)
        ) {
            self.check_owner(name, &resolved.access)?;
            self.check_utility(&portal, &resolved)?;
        }
        self.parse_ahead(&resolved, &bound, row_limit, following)?;
        let checks = portal.changes.is_some().then(|| self.catalog_checks(&bound.plan, &portal.resolved.access));
        let encoded = |sql: ServerSql| Ok(resolved.encoding.encode(&sql)?.into_owned());
        let checks: Vec<Vec<u8>> = checks.into_iter().flatten().map(encoded).collect::<SqlResult<_>>()?;
        let mut undo = portal
            .changes
            .as_ref()
            .map_or(Ok(Vec::new()), |changes| self.apply(&bound.plan, changes, &resolved, self.batch.transaction()))?;
        self.portals.get_mut(name).into_iter().for_each(|it| it.changes = None);
        // If this Execute is skipped, the next one is the first again.
        if !undo.is_empty() || self.portals.may_survive_error() {
            undo.push(Undo::Portal(name.to_vec(), Some(portal)));
        }
        let mut reply = Reply { undo, ..self.reply_about(Awaits::Execute, &bound, &resolved) };
        for sql in checks {
            let replies = write_step(&mut self.to_server, &sql, &reply, Shown::Nothing);
            self.replies.expect_all(replies);
        }
        if let Some((before, after)) = bound.steps.split_first() {
            self.stage_copy(before, after, &reply, resolved.encoding)?;
            reply.shown = Shown::HoldingTag;
        }
        if bound.plan.findings.check_column == CheckColumn::Alone {
            row_limit = 0;
        }
        frontend::execute(&mut self.to_server, name, row_limit);
        self.copy.note(&reply);
        // What stands in for DISCARD ALL does not commit by itself.
        let commits = matches!(bound.plan.effect, Effect::DiscardAll)
            .then(|| write_step(&mut self.to_server, housekeeping::commit().as_bytes(), &reply, Shown::Nothing));
        self.replies.expect(reply);
        self.replies.expect_all(commits.into_iter().flatten());
        self.batch.execute(match bound.plan.effect {
            Effect::DiscardAll | Effect::Transaction(Transaction::Commit { .. } | Transaction::Rollback { .. }) => {
                ImplicitTransaction::Alone
            }
            _ => ImplicitTransaction::Shared,
        });
        Ok(())
    }

    /// The server plans a query at Bind, but reads the names in COPY and its like only when it runs them.
    fn check_utility(&self, portal: &Portal, resolved: &Arc<ResolvedSettings>) -> Step {
        if !portal.bound.plan.findings.is_utility || portal.changes.is_none() {
            return Ok(());
        }
        let is_same_setting = resolved.path == portal.resolved.path
            && resolved.access.rules.version == portal.resolved.access.rules.version;
        if !is_same_setting && *self.bound(resolved, &portal.statement, false)?.key.sql != *portal.bound.key.sql {
            let message = "the policy, the schema or search_path has changed since the statement was bound";
            return Err(SqlError::new(sqlstate::FEATURE_NOT_SUPPORTED, message).into());
        }
        Ok(())
    }

    /// Drivers skip rows with MOVE, so a portal that only gives rows may be fetched from.
    pub(super) fn fetch_from(&self, name: &str, resolved: &ResolvedSettings) -> SqlResult<()> {
        self.check_owner(name.as_bytes(), &resolved.access)?;
        let Some(Portal { bound, .. }) = self.portals.get(name.as_bytes()) else { return Ok(()) };
        let findings = &bound.plan.findings;
        if !matches!(bound.plan.effect, Effect::None)
            || findings.is_utility && !resolved.access.is_sysadmin()
            || findings.pin.is_some()
            || findings.check_column != CheckColumn::Absent
        {
            return Err(SqlError::unsupported("FETCH or MOVE on a portal that does more than give rows"));
        }
        Ok(())
    }
}
