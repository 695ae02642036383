//! Follows each statement to its outcome, for the metrics, the audit log and shadow mode.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::replies::{Awaits, Reply};
use super::resolved::ResolvedSettings;
use super::{LONG_STATEMENT, Session};
use crate::access::Access;
use crate::audit::{self, Outcome, Record, Shadow, Subject, TableUse};
use crate::error::{SqlError, sqlstate};
use crate::rewrite::{self, Effect, Findings, Plan, Request, Style};
use crate::wire::Fields;
use crate::wire::frontend::{Bind, Parse, STATEMENT};

/// A statement that has been sent.
#[derive(Clone)]
pub struct Recording {
    started: Instant,
    subject: Option<Arc<Subject>>,
}

#[cfg(test)]
impl Recording {
    pub fn without_subject() -> Box<Self> {
        Box::new(Self { started: Instant::now(), subject: None })
    }
}

/// How it ended.
#[derive(Default)]
pub struct Ending<'a> {
    pub sqlstate: Option<&'a str>,
    pub refusal: Option<&'a SqlError>,
    pub rows: Option<u64>,
}

/// Other messages can quote the statement, and with it a secret.
fn reason(error: &SqlError) -> Option<&str> {
    (error.code == sqlstate::INSUFFICIENT_PRIVILEGE).then_some(&error.message)
}

impl Session {
    /// None unless it goes into a log. `findings` are None for a statement that was refused.
    pub(super) fn subject(
        &self,
        resolved: &ResolvedSettings,
        sql: Option<&str>,
        findings: Option<&Findings>,
    ) -> Option<Arc<Subject>> {
        if self.proxy.audit_log().is_none() && resolved.shadowed.is_none() {
            return None;
        }
        let Some(sql) = sql else { return Some(Arc::default()) };
        let mut subject = Subject { statement: rewrite::without_literals(sql), ..Subject::default() };
        match findings.filter(|_| !resolved.access.is_sysadmin()) {
            Some(findings) => {
                note_uses(&mut subject, &resolved.access, findings);
                note_rules(&mut subject, findings);
            }
            // It was not walked, or not to its end.
            None => {
                let lifted = resolved.access.lifted();
                let uses = self
                    .proxy
                    .rewriter
                    .uses(Request { prepared: self, ..Request::new(&lifted, &resolved.path, Style::Wire) }, sql);
                uses.iter().for_each(|it| note_uses(&mut subject, &lifted, it));
            }
        }
        if let Some((access, problem)) = &resolved.shadowed {
            let request = Request { prepared: self, ..Request::standalone(access, &resolved.path, Style::Wire) };
            let rewritten =
                self.proxy.rewriter.rewrite(request, sql).and_then(|it| it.with_values(&**access).map(|_| it));
            subject.shadow = Some(match problem.clone().map_or(rewritten, Err) {
                Ok(rewritten) => {
                    note_rules(&mut subject, &rewritten.plan.findings);
                    if subject.policies.is_empty() && subject.hidden_fields.is_empty() {
                        Shadow::Allow
                    } else {
                        Shadow::Filter
                    }
                }
                Err(error) => {
                    Shadow::Refuse { sqlstate: error.code.to_owned(), reason: reason(&error).map(str::to_owned) }
                }
            });
        }
        Some(Arc::new(subject))
    }

    /// FETCH on a portal runs the portal's statement, so it is recorded as that.
    pub(super) fn recording_of(&self, plan: &Plan, own: Option<&Arc<Subject>>) -> Option<Box<Recording>> {
        let portal = if let Effect::Fetch(name) = &plan.effect { self.portals.get(name.as_bytes()) } else { None };
        self.recording(portal.map_or(own, |it| it.bound.subject.as_ref()))
    }

    fn recording(&self, subject: Option<&Arc<Subject>>) -> Option<Box<Recording>> {
        (subject.is_some() || self.proxy.options.keeps_metrics)
            .then(|| Box::new(Recording { started: Instant::now(), subject: subject.cloned() }))
    }

    /// Parsing and binding count only if they fail.
    pub(super) fn record_success(&self, reply: &Reply, tag: Option<&[u8]>) {
        if reply.recording.is_some() && matches!(reply.awaits, Awaits::Execute | Awaits::Statement) {
            let counted = tag.and_then(|it| std::str::from_utf8(it).ok()?.rsplit_once(' ')?.1.parse().ok());
            self.record(
                reply,
                Outcome::Ok,
                &Ending { rows: counted.or((reply.rows > 0).then_some(reply.rows)), ..Ending::default() },
            );
        }
    }

    pub(super) fn record(&self, reply: &Reply, outcome: Outcome, ending: &Ending<'_>) {
        let Some(Recording { started, subject }) = reply.recording.as_deref() else { return };
        self.proxy.metrics.note_statement(outcome, reply.refusal.is_none().then(|| started.elapsed()));
        if let Some((subject, access)) = subject.as_ref().zip(reply.access.as_ref()) {
            self.write_record(access, subject, outcome, ending, started.elapsed());
        }
    }

    pub(super) fn log_refusal(&self, error: &SqlError) {
        tracing::info!(client = self.id, login = ?self.login, sqlstate = error.code, reason = reason(error), "refused");
    }

    /// The reply to the failing statement that is sent in a refused one's place.
    pub(super) fn refusal(&mut self, awaits: Awaits, sql: Option<&str>, error: SqlError) -> Reply {
        self.log_refusal(&error);
        // While the audit log fails, these would only add to what cannot be written. The line above tells of each.
        let resolved = self.resolved().ok().filter(|_| error.code != sqlstate::IO_ERROR);
        let subject = resolved.as_ref().and_then(|it| self.subject(it, sql, None));
        let (recording, access) = (self.recording(subject.as_ref()), resolved.map(|it| Arc::clone(&it.access)));
        Reply { refusal: Some(Box::new(error)), recording, access, ..Reply::to(awaits) }
    }

    /// The SQL that a client's message is about.
    pub(super) fn statement_in(&self, tag: u8, mut body: Fields<'_>) -> Option<String> {
        let decoded = |text| Some(self.encoding().decode(text).ok()?.into_owned());
        // Reading a long one here would hold up the thread's other clients.
        let is_cheap = |sql: &String| self.fetched.may_block || sql.len() <= LONG_STATEMENT;
        let sql = match tag {
            b'Q' => decoded(body.text().ok()?),
            b'P' => decoded(Parse::read(body).ok()?.sql),
            b'B' => Some(self.statements.get(Bind::read(body).ok()?.statement)?.sql.clone()),
            b'D' if body.byte().ok()? == STATEMENT => Some(self.statements.get(body.text().ok()?)?.sql.clone()),
            b'D' | b'E' => Some(self.portals.get(body.text().ok()?)?.statement.sql.clone()),
            _ => None,
        };
        sql.filter(is_cheap)
    }

    fn write_record(
        &self,
        access: &Access,
        subject: &Subject,
        outcome: Outcome,
        ending: &Ending<'_>,
        duration: Duration,
    ) {
        let (identity, policy) = (&access.identity, &access.rules.policy);
        self.log_shadow(access, subject);
        let Some(log) = self.proxy.audit_log() else { return };
        log.write(&Record {
            format: audit::FORMAT,
            time: format!("{:.6}", jiff::Timestamp::now()),
            client: self.id,
            login: identity.login.clone(),
            user: identity.user.clone(),
            roles: identity.roles.iter().map(|it| policy.role_name(it.role).to_owned()).collect(),
            subject: subject.clone(),
            outcome,
            sqlstate: ending.refusal.map(|it| it.code).or(ending.sqlstate).map(str::to_owned),
            reason: ending.refusal.and_then(reason).map(str::to_owned),
            rows: ending.rows,
            duration_ms: duration.as_micros() as f64 / 1e3,
            policy_version: policy.digest.clone(),
        });
    }

    /// Once for each policy, role set and statement. The audit log has every run.
    fn log_shadow(&self, access: &Access, subject: &Subject) {
        let Subject { statement, policies, hidden_fields, shadow: Some(shadow), .. } = subject else { return };
        if !self.proxy.is_news((access.rules.policy_version, access.key(), statement, std::mem::discriminant(shadow))) {
            return;
        }
        let user = &access.identity.user;
        match shadow {
            Shadow::Allow => {}
            Shadow::Filter => tracing::warn!(?user, statement, ?policies, ?hidden_fields, "shadow: would be filtered"),
            Shadow::Refuse { sqlstate, reason } => {
                tracing::warn!(?user, statement, sqlstate, reason, "shadow: would be refused")
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let is_run = |it: &Reply| matches!(it.awaits, Awaits::Execute | Awaits::Statement) && it.ends_statement();
        for reply in self.replies.iter().filter(|it| it.refusal.is_some() || is_run(it)) {
            let refusal = reply.refusal.as_deref();
            self.record(
                reply,
                refusal.map_or(Outcome::Interrupted, |_| Outcome::Refused),
                &Ending { refusal, ..Ending::default() },
            );
        }
    }
}

fn note_uses(subject: &mut Subject, access: &Access, findings: &Findings) {
    for (name, operation) in &findings.tables {
        match subject.tables.last_mut().filter(|it| it.name == *name) {
            Some(table) => table.operations.push(*operation),
            None => subject.tables.push(TableUse { name: name.clone(), operations: vec![*operation] }),
        }
    }
    subject
        .functions
        .extend(findings.functions.iter().filter_map(|it| Some(access.rules.catalog.function(*it)?.name.clone())));
    subject.functions.dedup();
}

fn note_rules(subject: &mut Subject, findings: &Findings) {
    subject.policies.extend(findings.policies.iter().map(|(policy, _)| policy.clone()));
    subject.hidden_fields.extend(findings.hidden_fields.iter().map(|(field, _)| field.clone()));
}
