//! The extended protocol. A prepared statement is its text: it is rewritten for whoever the user is at Bind.

use std::sync::{Arc, PoisonError};

use super::effects::check_changes;
use super::parameters::parameter_text;
use super::portals::Portal;
use super::replies::{Awaits, Reply, Shown, Undo};
use super::reports::Texts;
use super::resolved::{ResolvedSettings, UserValues};
use super::statements::Statement;
use super::{Session, Step, Stop};
use crate::access::Values;
use crate::audit::Subject;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::policy::Placeholder;
use crate::rewrite::{
    CheckColumn, Effect, MAX_PARAMETERS, Plan, Rewritten, ServerSql, housekeeping, is_safe_pattern, position,
};
use crate::upstream::StatementKey;
use crate::wire::frontend::{self, Bind, PORTAL, Parse, STATEMENT};
use crate::wire::{Fields, backend, violation};

/// A statement as the server is to get it.
pub struct Bound {
    pub plan: Arc<Plan>,
    pub key: Arc<StatementKey>,
    /// How many parameters are the client's. The user's values follow them.
    parameters: usize,
    added: Vec<Vec<u8>>,
    /// For a staged COPY: the statement before it and those after.
    pub steps: Vec<ServerSql>,
    pub subject: Option<Arc<Subject>>,
}

impl Session {
    pub(super) fn parse(&mut self, body: Fields<'_>) -> Step {
        let parse = Parse::read(body).map_err(Stop::Fatal)?;
        let resolved = self.resolved()?;
        let statement = Arc::new(Statement::new(resolved.encoding.decode(parse.sql)?.into_owned(), parse.types));
        let (key, reply) = match self.outline(&resolved, &statement) {
            Ok(bound) => (Arc::clone(&bound.key), self.reply_about(Awaits::Parse, &bound, &resolved)),
            // Rights count at Bind, by when the end user may be another.
            Err(Stop::Refuse(error))
                if matches!(error.code, sqlstate::INSUFFICIENT_PRIVILEGE | sqlstate::INVALID_AUTHORIZATION)
                    && !parse.name.is_empty() =>
            {
                (
                    Arc::new(StatementKey::new(housekeeping::nothing(), Vec::new(), String::new())),
                    Reply::to(Awaits::Parse),
                )
            }
            Err(Stop::Refuse(error)) => return Err(position::placed_in(error, &statement.sql, 0).into()),
            Err(stop) => return Err(stop),
        };
        let sql = resolved.encoding.encode(&key.sql)?;
        let texts = Some(Texts::Prepared(Arc::clone(&statement), Arc::clone(&key)));
        let undo = vec![self.add_statement(parse.name, statement)?];
        // Parsing again reports the statement's errors now, and replaces a plan that a migration has made stale.
        self.send_parse(&key, &sql, parse.name.is_empty(), Reply { undo, texts, ..reply });
        Ok(())
    }

    pub(super) fn reply_about(&self, awaits: Awaits, bound: &Bound, resolved: &ResolvedSettings) -> Reply {
        Reply {
            recording: self.recording_of(&bound.plan, bound.subject.as_ref()),
            ..Reply::to(awaits).about(&bound.plan, &resolved.access)
        }
    }

    /// Enough to parse and describe the statement, which needs none of the user's values.
    pub(super) fn outline(&self, resolved: &ResolvedSettings, statement: &Statement) -> Step<Bound> {
        let rewritten = self.plan(resolved, &statement.sql, statement.types(resolved), true, &[])?;
        let parameters = statement.parameters(&rewritten.plan);
        let sql = if takes_values_as_parameters(&rewritten.plan, parameters) {
            rewritten.with_parameters(parameters)?
        } else {
            rewritten.with_stand_ins()?
        };
        if !rewritten.plan.findings.columns.is_empty() {
            statement.described.get_or_init(|| Arc::clone(&rewritten.plan));
        }
        Ok(self.bound_to(sql, resolved, statement, rewritten.plan))
    }

    fn bound_to(&self, sql: ServerSql, resolved: &ResolvedSettings, statement: &Statement, plan: Arc<Plan>) -> Bound {
        Bound {
            key: Arc::new(StatementKey::new(sql, statement.types(resolved).to_vec(), resolved.reading.clone())),
            parameters: statement.parameters(&plan),
            added: Vec::new(),
            steps: Vec::new(),
            subject: self.subject(resolved, Some(&statement.sql), Some(&plan.findings)),
            plan,
        }
    }

    pub(super) fn bound(
        &self,
        resolved: &Arc<ResolvedSettings>,
        statement: &Statement,
        trusts_patterns: bool,
    ) -> Step<Arc<Bound>> {
        let mut last = statement.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, bound)) = last.as_ref().filter(|(it, _)| Arc::ptr_eq(it, resolved) && trusts_patterns) {
            return Ok(Arc::clone(bound));
        }
        let (rewritten, values) = self.rewrite(resolved, &statement.sql, statement.types(resolved), trusts_patterns)?;
        if statement
            .described
            .get()
            .is_some_and(|described| described.findings.has_other_columns(&rewritten.plan.findings))
        {
            return Err(SqlError::new(sqlstate::FEATURE_NOT_SUPPORTED, backend::STALE_STATEMENT).into());
        }
        let bound = Arc::new(self.with_values(resolved, statement, &rewritten, &values)?);
        if trusts_patterns && !values.has_constructs() && !bound.plan.findings.is_one_off {
            *last = Some((Arc::clone(resolved), Arc::clone(&bound)));
        }
        Ok(bound)
    }

    fn with_values(
        &self,
        resolved: &ResolvedSettings,
        statement: &Statement,
        rewritten: &Rewritten<'_>,
        values: &UserValues,
    ) -> SqlResult<Bound> {
        let plan = Arc::clone(&rewritten.plan);
        let parameters = statement.parameters(&plan);
        let (mut added, mut steps) = (Vec::new(), Vec::new());
        let sql = if let Some(reset) = self.reset_statement(&plan, &self.changes(&plan, |_, _| Ok(None))?) {
            reset
        } else if takes_values_as_parameters(&plan, parameters) {
            for number in &plan.sql.placeholders {
                added.push(resolved.encoding.encode(values.value(Placeholder::numbered(*number))?)?.into_owned());
            }
            rewritten.with_parameters(parameters)?
        } else {
            rewritten.with_values(values)?
        };
        if let Effect::CopyIn(Some(staging)) = &plan.effect {
            steps = [&staging.create, &staging.insert, &staging.drop]
                .into_iter()
                .map(|it| it.with_values(values, &[]))
                .collect::<SqlResult<_>>()?;
        }
        Ok(Bound { added, steps, ..self.bound_to(sql, resolved, statement, plan) })
    }

    /// A LIKE pattern that can fail needs another rewrite than one that cannot.
    pub(super) fn bound_for(
        &self,
        resolved: &Arc<ResolvedSettings>,
        statement: &Statement,
        bind: &Bind<'_>,
    ) -> Step<Arc<Bound>> {
        let mut bound = self.bound(resolved, statement, true)?;
        let patterns = &bound.plan.findings.pattern_parameters;
        if !patterns.is_empty()
            && bind
                .values()
                .zip(1..)
                .any(|(value, number)| patterns.contains(&number) && !value.is_none_or(is_safe_pattern))
        {
            bound = self.bound(resolved, statement, false)?;
        }
        Ok(bound)
    }

    pub(super) fn bind(&mut self, body: Fields<'_>) -> Step {
        let bind = Bind::read(body).map_err(Stop::Fatal)?;
        self.check_portal_name(bind.portal)?;
        let (resolved, statement) = (self.resolved()?, self.statement(bind.statement)?);
        let bound = self.bound_for(&resolved, &statement, &bind)?;
        if bind.count != bound.parameters && !bound.added.is_empty() {
            let name = String::from_utf8_lossy(bind.statement);
            let message = format!(
                "bind message supplies {} parameters, but prepared statement \"{name}\" requires {}",
                bind.count, bound.parameters
            );
            return Err(SqlError::new(sqlstate::PROTOCOL_VIOLATION, message).into());
        }
        let changes = self
            .changes(&bound.plan, |number, is_exact| parameter_text(&bind, &statement, &resolved, number, is_exact))?;
        // Execute checks again, but a portal that would change how SQL is read must not even exist.
        check_changes(&changes, &resolved)?;
        let name = self.prepared(&resolved, &bound, bind.statement.is_empty())?;
        bind.write(
            &mut self.to_server,
            name.as_bytes(),
            &bound.added,
            bound.plan.findings.check_column == CheckColumn::AfterOthers,
        );
        // Not at Execute, since FETCH can run a portal too.
        if resolved.may_write(&bound.plan) {
            self.claim_sequence_values();
        }
        let mut reply = self.reply_about(Awaits::Bind, &bound, &resolved);
        let old =
            self.portals.insert(bind.portal.to_vec(), Portal { resolved, statement, bound, changes: Some(changes) });
        // If this Bind is skipped the old portal stays, though only a savepoint lets an unnamed one outlive the error.
        if !bind.portal.is_empty() || self.portals.may_survive_error() {
            reply.undo.push(Undo::Portal(bind.portal.to_vec(), old));
        }
        self.replies.expect(reply);
        Ok(())
    }

    /// The statement's name on the server, after parsing it there if need be.
    pub(super) fn prepared(
        &mut self,
        resolved: &ResolvedSettings,
        bound: &Bound,
        is_unnamed: bool,
    ) -> SqlResult<Arc<str>> {
        let (key, statements) = (&bound.key, &mut self.server().statements);
        let known = if is_unnamed {
            statements.unnamed.as_ref().filter(|it| *it == key).map(|_| Arc::default())
        } else {
            statements.name_of(key)
        };
        known.map_or_else(|| self.parse_unseen(resolved, bound, is_unnamed), Ok)
    }

    fn parse_unseen(&mut self, resolved: &ResolvedSettings, bound: &Bound, is_unnamed: bool) -> SqlResult<Arc<str>> {
        let reply = Reply { shown: Shown::Nothing, ..self.reply_about(Awaits::Parse, bound, resolved) };
        Ok(self.send_parse(&bound.key, &resolved.encoding.encode(&bound.key.sql)?, is_unnamed, reply))
    }

    fn send_parse(&mut self, key: &Arc<StatementKey>, sql: &[u8], is_unnamed: bool, mut reply: Reply) -> Arc<str> {
        let statements = &mut self.server().statements;
        let name = if is_unnamed { Arc::default() } else { statements.add(key) };
        if is_unnamed {
            statements.unnamed = Some(Arc::clone(key));
        } else {
            reply.undo.push(Undo::Prepared(Arc::clone(key)));
        }
        for old in std::mem::take(&mut statements.to_close) {
            frontend::close(&mut self.to_server, STATEMENT, old.as_bytes());
            self.replies.expect(Reply { undo: vec![Undo::Closed(old)], ..Reply::hidden(Awaits::Close) });
        }
        if is_unnamed {
            self.replies.note_unnamed_change();
        }
        frontend::parse(&mut self.to_server, name.as_bytes(), sql, &key.types);
        self.replies.expect(reply);
        name
    }

    pub(super) fn describe(&mut self, body: Fields<'_>) -> Step {
        let (kind, name) = kind_and_name(body).map_err(Stop::Fatal)?;
        if kind == PORTAL {
            let plan = self.portals.get(name).map(|it| Arc::clone(&it.bound.plan));
            // The server crashes if it describes a FETCH whose cursor has gone. This fails first.
            if let Some(Effect::Fetch(cursor)) = plan.as_ref().map(|it| &it.effect) {
                let cursor = self.encoding().encode(cursor)?;
                frontend::describe(&mut self.to_server, kind, &cursor);
                self.replies.expect(Reply::hidden(Awaits::Description));
            }
            frontend::describe(&mut self.to_server, kind, name);
            self.replies.expect(Reply { plan, ..Reply::to(Awaits::Description) });
            return Ok(());
        }
        let (resolved, statement) = (self.resolved()?, self.statement(name)?);
        let bound = self.outline(&resolved, &statement)?;
        let name = match bound.plan.effect {
            // For the same reason, it is parsed with the cursors as they are now.
            Effect::Fetch(_) => self.parse_unseen(&resolved, &bound, name.is_empty())?,
            _ => self.prepared(&resolved, &bound, name.is_empty())?,
        };
        frontend::describe(&mut self.to_server, kind, name.as_bytes());
        let parameters = if bound.plan.sql.placeholders.is_empty() { MAX_PARAMETERS } else { bound.parameters };
        self.replies.expect(Reply {
            parameters,
            described: Some(statement),
            ..Reply::to(Awaits::Description).about(&bound.plan, &resolved.access)
        });
        Ok(())
    }

    pub(super) fn close(&mut self, body: Fields<'_>) -> Step {
        let (kind, name) = kind_and_name(body).map_err(Stop::Fatal)?;
        let mut reply = Reply::to(Awaits::Close);
        if kind == PORTAL {
            self.check_portal_name(name)?;
            reply.undo.extend(self.portals.remove(name).map(|it| Undo::Portal(name.to_vec(), Some(it))));
            let cursor = str::from_utf8(name).ok().and_then(|it| self.cursors.remove_entry(it));
            reply.undo.extend(cursor.map(|(name, it)| Undo::Cursor(name, Some(it))));
            frontend::close(&mut self.to_server, kind, name);
        } else {
            reply.undo.extend(match name {
                b"" => Some(self.replace_unnamed(None)),
                _ => self.statements.remove(name).map(|it| Undo::Statement(name.to_vec(), Some(it))),
            });
            // The server's statement is shared. Closing one that does not exist keeps the answer in its place.
            frontend::close(&mut self.to_server, kind, b"rowgate nothing");
        }
        self.replies.expect(reply);
        Ok(())
    }
}

fn takes_values_as_parameters(plan: &Plan, taken: usize) -> bool {
    !plan.findings.is_utility && taken + plan.sql.placeholders.len() <= MAX_PARAMETERS
}

pub fn kind_and_name(mut body: Fields<'_>) -> SqlResult<(u8, &[u8])> {
    match (body.byte()?, body.text()?) {
        (kind @ (STATEMENT | PORTAL), name) => body.end().map(|()| (kind, name)),
        (kind, _) => Err(violation(format!("unknown kind {kind} to describe or close"))),
    }
}
