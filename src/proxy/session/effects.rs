//! Follows what a statement does to the client's state.

use std::sync::Arc;

use super::batch::ImplicitTransaction;
use super::date_style::{self, DATE_STYLE};
use super::replies::Undo;
use super::resolved::ResolvedSettings;
use super::settings::Block;
use super::statements::Statement;
use super::{Session, Step, Stop, Wait};
use crate::access::{Access, boolean};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::housekeeping::{self, Reset};
use crate::rewrite::{Argument, Assignment, Effect, Plan, ServerSql, Transaction};
use crate::wire::Encoding;

#[derive(Clone)]
pub struct Cursor {
    pub access: Arc<Access>,
    pub holdable: bool,
}

/// An assignment with its parameters filled in.
#[derive(Clone)]
pub struct Change {
    name: String,
    value: Option<String>,
    is_local: bool,
    /// The server does not know the value that this goes back to.
    restores_initial: bool,
    /// `set_config` with NULL answers with the value that it goes back to.
    shows_default: bool,
}

impl Session {
    /// `parameter` gives a bound value as text, and is told whether the server must get just that text.
    pub(super) fn changes(
        &self,
        plan: &Plan,
        parameter: impl Fn(usize, bool) -> SqlResult<Option<String>>,
    ) -> SqlResult<Vec<Change>> {
        let Effect::Set(assignments) = &plan.effect else { return Ok(Vec::new()) };
        let text = |argument: &Argument, is_exact| match argument {
            Argument::Text(text) => Ok(Some(text.clone())),
            Argument::Parameter(number) => parameter(*number, is_exact),
            Argument::Default | Argument::Null => Ok(None),
            Argument::Literal(_) => Err(SqlError::internal("a setting's value was lost")),
        };
        let change = |Assignment { name, value, is_local }: &Assignment| {
            let name = text(name, true)?.unwrap_or_default().to_ascii_lowercase();
            let is_local = text(is_local, true)?.map_or(Some(false), |it| boolean(it.trim()));
            let is_local = is_local.ok_or_else(|| {
                SqlError::new(
                    sqlstate::INVALID_TEXT_REPRESENTATION,
                    "the last argument of set_config() must be true or false",
                )
            })?;
            let initial = self.settings.initial.get(&name).filter(|_| *value == Argument::Default).cloned();
            let given = text(value, !name.contains('.'))?;
            Ok(Change {
                restores_initial: initial.is_some(),
                shows_default: given.is_none() && *value != Argument::Default,
                value: initial.or(given),
                name,
                is_local,
            })
        };
        assignments.iter().map(change).collect()
    }

    /// What to send in place of a reset, since the client's startup settings were set like any others.
    pub(super) fn reset_statement(&self, plan: &Plan, changes: &[Change]) -> Option<ServerSql> {
        let initial = || self.settings.initial.iter().map(|(name, value)| (name.as_str(), Some(value.as_str()), false));
        match (&plan.effect, changes) {
            (Effect::ResetAll, _) => Some(housekeeping::reset(Reset::AllSettings, initial())),
            (Effect::DiscardAll, _) => Some(housekeeping::reset(Reset::Session, initial())),
            (_, [Change { name, value, is_local, restores_initial: true, .. }]) => {
                let other_half = (name == DATE_STYLE).then_some(None);
                let values = other_half.into_iter().chain([value.as_deref()]);
                Some(housekeeping::reset(Reset::Named, values.map(|value| (name.as_str(), value, *is_local))))
            }
            _ => None,
        }
    }

    /// Changes the state as if the statement had succeeded. On any error, nothing has changed.
    pub(super) fn apply(
        &mut self,
        plan: &Plan,
        changes: &[Change],
        resolved: &ResolvedSettings,
        transaction: ImplicitTransaction,
    ) -> Step<Vec<Undo>> {
        let mut undo = Vec::new();
        if let Err(stop) = self.apply_effect(plan, changes, resolved, transaction, &mut undo) {
            self.undo(undo);
            return Err(stop);
        }
        self.pin = self.pin.or(plan.findings.pin);
        Ok(undo)
    }

    fn apply_effect(
        &mut self,
        plan: &Plan,
        changes: &[Change],
        resolved: &ResolvedSettings,
        transaction: ImplicitTransaction,
        undo: &mut Vec<Undo>,
    ) -> Step {
        let is_transactional = matches!(
            plan.effect,
            Effect::Transaction(_)
                | Effect::Set(_)
                | Effect::ResetAll
                | Effect::DiscardAll
                | Effect::Listen(_)
                | Effect::Unlisten(_)
        );
        // An earlier batch may yet fail, and so change what this one does, or end what is known of a COPY.
        if self.replies.has_batch_in_flight() && (is_transactional || matches!(plan.effect, Effect::CopyIn(_))) {
            return Err(Stop::Wait(Wait::Replies));
        }
        if is_transactional {
            undo.push(Undo::Settings(Box::new(self.settings.clone())));
        }
        match &plan.effect {
            Effect::None | Effect::CopyIn(_) => {}
            Effect::ChangesSchema => self.change_schema(plan),
            Effect::Transaction(command) => {
                if let Transaction::Savepoint(_) = command {
                    self.portals.set_savepoint();
                }
                self.settings.follow(command);
            }
            Effect::Set(_) => self.set(changes, resolved)?,
            Effect::ResetAll => self.settings.reset_all(),
            Effect::DiscardAll if self.settings.block == Block::Open || transaction == ImplicitTransaction::Shared => {
                return Err(SqlError::new(
                    sqlstate::ACTIVE_SQL_TRANSACTION,
                    "DISCARD ALL cannot run inside a transaction block",
                )
                .into());
            }
            Effect::DiscardAll => {
                self.settings.reset_all();
                // After `set_config('timezone', <computed>, false)` the server has read `'2020-01-01'::timestamptz` in a zone
                // that no statement's key tells of. Only the pin kept those statements from other clients. It may name
                // another reason, since it keeps the first.
                if self.pin.is_some() {
                    self.server().statements.forget_all();
                }
                undo.push(Undo::Pin(self.pin.take()));
                self.deallocate_all(undo);
                undo.extend(self.cursors.drain().map(|(name, it)| Undo::Cursor(name, Some(it))));
                self.settings.channels_mut().clear();
                self.settings.follow(&Transaction::Commit { chain: false });
            }
            Effect::Prepare { name, sql, parameter_types } => {
                undo.push(
                    self.add_statement(
                        name.as_bytes(),
                        Arc::new(Statement::new(sql.clone(), parameter_types.clone())),
                    )?,
                );
            }
            Effect::Deallocate(Some(name)) => {
                let statement = self.statement(name.as_bytes())?;
                self.statements.remove(name.as_bytes());
                undo.push(Undo::Statement(name.clone().into_bytes(), Some(statement)));
            }
            Effect::Deallocate(None) => self.deallocate_all(undo),
            Effect::Declare { cursor, holdable } => {
                // A portal by that name is gone, or the statement fails.
                undo.extend(
                    self.portals
                        .remove(cursor.as_bytes())
                        .map(|it| Undo::Portal(cursor.clone().into_bytes(), Some(it))),
                );
                let declared = Cursor { access: Arc::clone(&resolved.access), holdable: *holdable };
                undo.push(Undo::Cursor(cursor.clone(), self.cursors.insert(cursor.clone(), declared)));
            }
            Effect::Fetch(name) => self.fetch_from(name, resolved)?,
            Effect::Close(name) => {
                let closed = self.cursors.extract_if(|it, _| name.as_ref().is_none_or(|name| name == it));
                undo.extend(closed.map(|(name, it)| Undo::Cursor(name, Some(it))));
            }
            Effect::Listen(channel) => drop(self.settings.channels_mut().insert(channel.clone())),
            Effect::Unlisten(name) => {
                self.settings.channels_mut().retain(|it| name.as_ref().is_some_and(|name| name != it))
            }
        }
        Ok(())
    }

    /// For a statement in no transaction block. If it committed and then failed, the proxy would take back what stays.
    pub(super) fn check_commit(&self, plan: &Plan) -> SqlResult<()> {
        if plan.findings.may_commit && self.settings.block == Block::None && self.settings.has_pending_change() {
            let error =
                SqlError::unsupported("CALL or DO after a change of settings in the same batch, since it might commit");
            return Err(error.with_hint("Send BEGIN first, or Sync between them."));
        }
        Ok(())
    }

    fn deallocate_all(&mut self, undo: &mut Vec<Undo>) {
        let named = self.statements.extract_if(|name, _| !name.is_empty());
        undo.extend(named.map(|(name, it)| Undo::Statement(name, Some(it))));
    }

    fn set(&mut self, changes: &[Change], resolved: &ResolvedSettings) -> Step {
        check_changes(changes, resolved)?;
        for Change { name, value, is_local, restores_initial, .. } in changes {
            if matches!(name.as_str(), "role" | "session_authorization") && value.is_some() {
                self.pin = Some("SET ROLE");
            } else if let Some(written) = value.as_ref().filter(|_| name == DATE_STYLE && !restores_initial) {
                let whole = date_style::after(self.settings.current().get(name).map_or("", String::as_str), written);
                self.settings.set(name, Some(&whole), *is_local);
            } else if !matches!(
                name.as_str(),
                "seed" | "transaction_isolation" | "transaction_read_only" | "transaction_deferrable"
            ) {
                self.settings.set(name, value.as_deref(), *is_local);
            }
        }
        let own: Vec<String> =
            changes.iter().map(|it| &it.name).filter(|it| it.starts_with("rowgate.")).cloned().collect();
        if own.is_empty() { Ok(()) } else { self.check_own_settings(&own) }
    }

    /// A cursor or portal holds the rows of the end user who opened it.
    pub(super) fn check_owner(&self, name: &[u8], access: &Arc<Access>) -> SqlResult<()> {
        let cursor =
            std::str::from_utf8(name).ok().filter(|_| !self.cursors.is_empty()).and_then(|name| self.cursors.get(name));
        let owners =
            cursor.map(|it| &it.access).into_iter().chain(self.portals.get(name).map(|it| &it.resolved.access));
        if self.proxy.options.shadow
            || owners.into_iter().all(|owner| Arc::ptr_eq(owner, access) || owner.identity == access.identity)
        {
            return Ok(());
        }
        Err(access
            .denied(format!("use cursor \"{}\"", String::from_utf8_lossy(name)))
            .with_detail("It was opened for another end user, or with other roles or attributes."))
    }
}

pub fn check_changes(changes: &[Change], resolved: &ResolvedSettings) -> SqlResult<()> {
    for Change { name, value, shows_default, .. } in changes {
        if *shows_default {
            resolved.access.check_may_read_setting(name)?;
        }
        resolved.access.check_server_setting(name, value.as_deref())?;
        if let Some(encoding) = value.as_ref().filter(|_| name == "client_encoding") {
            Encoding::named(encoding)?;
        }
    }
    Ok(())
}
