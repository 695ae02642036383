//! The server's messages: forwarded as they are, dropped, or replaced.

use std::sync::Arc;

use bytes::{Buf, BytesMut};

use super::copy::CopyIn;
use super::recording::Ending;
use super::replies::{Awaits, Reply, Shown};
use super::{Session, reports};
use crate::audit::Outcome;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::{CheckColumn, Effect};
use crate::wire::backend::{self, Report};
use crate::wire::{self, Encoding, Fields, HEADER_BYTES};

fn out_of_step(tag: u8) -> SqlError {
    SqlError::new(
        sqlstate::PROTOCOL_VIOLATION,
        format!("the database sent an unexpected message of type \"{}\"", char::from(tag)),
    )
}

impl Reply {
    fn check_column(&self) -> CheckColumn {
        self.plan.as_ref().map_or(CheckColumn::Absent, |it| it.findings.check_column)
    }

    fn shows_rows(&self) -> bool {
        self.shown == Shown::All && self.check_column() != CheckColumn::Alone
    }
}

impl Session {
    /// Takes all that it can from `input`. An error ends the connection.
    pub fn server_bytes(&mut self, input: &mut BytesMut) -> SqlResult<()> {
        loop {
            // Rows go out in runs, and the last of a run may still be arriving.
            let is_plain = self
                .replies
                .front()
                .is_some_and(|it| it.shown == Shown::All && it.check_column() == CheckColumn::Absent);
            let (mut run, mut rows) = (self.server_rest, 0);
            while let Some((b'D' | b'd', size)) =
                wire::header(input.get(run..).unwrap_or_default())?.filter(|_| is_plain)
            {
                (run, rows) = (run + size, rows + 1);
            }
            self.replies.front_mut().into_iter().for_each(|it| it.rows += rows);
            let arrived = run.min(input.len());
            self.to_client.extend_from_slice(input.get(..arrived).unwrap_or_default());
            input.advance(arrived);
            self.server_rest = run - arrived;
            let Some((tag, message)) = wire::header(input)?.and_then(|(tag, size)| Some((tag, input.get(..size)?)))
            else {
                return Ok(());
            };
            let size = message.len();
            if self.response(tag, Fields(message.get(HEADER_BYTES..).unwrap_or_default()))? {
                self.to_client.extend_from_slice(message);
            }
            input.advance(size);
        }
    }

    /// Returns whether to forward the message as it is.
    fn response(&mut self, tag: u8, mut body: Fields<'_>) -> SqlResult<bool> {
        match tag {
            b'A' => return Ok(true),
            b'S' => return self.parameter_status(body).map(|()| true),
            b'E' => return self.error(Report::read(body)?).map(|()| false),
            b'N' => {
                let (notice, reply, encoding) = (Report::read(body)?, self.replies.front(), self.encoding());
                let is_of_own_commit = reply.is_some_and(|it| it.shown == Shown::Nothing)
                    && notice.text(b'C') == sqlstate::NO_ACTIVE_SQL_TRANSACTION;
                let is_sysadmin = self.resolved.as_ref().is_some_and(|it| it.access.is_sysadmin());
                if !is_of_own_commit && (is_sysadmin || reports::is_for_clients(&notice)) {
                    reports::for_client(notice, reply, encoding).write(&mut self.to_client, tag);
                }
                return Ok(false);
            }
            _ => {}
        }
        let reply = self.replies.front().ok_or_else(|| out_of_step(tag))?;
        let (is_shown, out, whole) = (reply.shown == Shown::All, &mut self.to_client, body);
        let (forward, is_last) = match (tag, reply.awaits) {
            (b'1', Awaits::Parse) | (b'2', Awaits::Bind) | (b'3', Awaits::Close) | (b'n', Awaits::Description) => {
                (is_shown, true)
            }
            (b't', Awaits::Description) => {
                if let Some((statement, access)) = reply.described.as_ref().zip(reply.access.as_ref()) {
                    statement.note_types(body, reply.parameters, &access.rules.catalog)?;
                }
                backend::first_parameters(out, body, reply.parameters).map(|()| (false, false))?
            }
            (b'T', Awaits::Description | Awaits::Statement) => {
                let is_answer = reply.awaits == Awaits::Description;
                match reply.check_column() {
                    CheckColumn::AfterOthers => backend::shorter_description(out, body)?,
                    CheckColumn::Alone if is_answer => wire::put_message(out, b'n', |_| ()),
                    _ => {}
                }
                (is_shown && reply.check_column() == CheckColumn::Absent, is_answer)
            }
            (b'D', Awaits::Execute | Awaits::Statement) if reply.shows_rows() => {
                backend::shorter_row(out, body).map(|()| (false, false))?
            }
            (b'D', Awaits::Execute | Awaits::Statement) => (false, false),
            (b'C', Awaits::Execute | Awaits::Statement) => (self.command_complete(body.text()?), true),
            (b'I' | b's', Awaits::Execute) | (b'I', Awaits::Statement) => (true, true),
            (b'I' | b'V', Awaits::Ready) | (b'H' | b'c', Awaits::Execute | Awaits::Statement) => (true, false),
            (b'G', Awaits::Execute | Awaits::Statement) => {
                (self.copy.expected, self.copy.is_receiving) = (self.copy.expected.saturating_sub(1), true);
                (true, false)
            }
            (b'Z', Awaits::Ready | Awaits::Sync) => self.ready(body.byte()?),
            (b'C' | b'Z', Awaits::Handover) => (false, tag == b'Z'),
            _ => return Err(out_of_step(tag)),
        };
        if is_last
            && let Some(reply) = self.replies.pop_front().filter(|it| it.recording.is_some() && it.ends_statement())
        {
            let own = if reply.shown == Shown::HeldTag { &self.copy.held_tag } else { whole.0 };
            self.record_success(&reply, (tag == b'C').then(|| own.strip_suffix(b"\0").unwrap_or(own)));
        }
        Ok(forward)
    }

    fn command_complete(&mut self, tag: &[u8]) -> bool {
        let Some(reply) = self.replies.front() else { return true };
        let own = reply.plan.as_ref().and_then(|plan| match plan.effect {
            Effect::DiscardAll => Some("DISCARD ALL"),
            Effect::ResetAll | Effect::Set(_) if tag == b"DO" => Some(plan.tag.unwrap_or("RESET")),
            Effect::Set(_) => None,
            _ => plan.tag,
        });
        match (reply.shown, own) {
            (Shown::All, None) => return true,
            (Shown::All, Some(own)) => backend::command_complete(&mut self.to_client, own.as_bytes()),
            (Shown::HoldingTag, _) => self.copy.held_tag = tag.to_vec(),
            (Shown::HeldTag, _) => backend::command_complete(&mut self.to_client, &self.copy.held_tag),
            (Shown::Nothing, _) => {}
        }
        false
    }

    fn ready(&mut self, status: u8) -> (bool, bool) {
        self.settings.settle(status, std::mem::take(&mut self.has_failed));
        self.count_off_batches(1);
        if self.replies.len() == 1 && !self.is_batch_open {
            self.may_undo = false;
            if status == b'I' {
                self.portals.retain(|name, _| name.is_empty());
                self.may_have_savepoint = false;
                self.cursors.retain(|_, it| it.holdable);
                self.needs_catalog |= std::mem::take(&mut self.changed_schema);
            }
        }
        (true, true)
    }

    fn count_off_batches(&mut self, answered: usize) {
        for count in [&mut self.batches_in_flight, &mut self.batches_until_unnamed_is_sure] {
            *count = count.saturating_sub(answered);
        }
    }

    /// A function on the server can change what the proxy took care to keep.
    fn parameter_status(&mut self, mut body: Fields<'_>) -> SqlResult<()> {
        let (name, value) = (body.text()?, body.text()?);
        match name {
            b"client_encoding" => Encoding::named(&String::from_utf8_lossy(value)).map(drop)?,
            b"standard_conforming_strings" if value != b"on" => {
                return Err(SqlError::unsupported("standard_conforming_strings = off"));
            }
            _ => {}
        }
        let parameters = &mut self.server().parameters;
        Arc::make_mut(parameters).insert(name.to_vec(), value.to_vec());
        self.reported = Arc::clone(parameters);
        Ok(())
    }

    fn error(&mut self, report: Report<'_>) -> SqlResult<()> {
        let encoding = self.encoding();
        if report.is_fatal() || self.replies.is_empty() {
            reports::for_client(report, None, encoding).write(&mut self.to_client, b'E');
            return Err(SqlError::new(sqlstate::CONNECTION_FAILURE, ""));
        }
        if self.replies.front().is_some_and(|it| it.awaits == Awaits::Handover) {
            // The client's statements are on their way, and their answers could hold another client's values.
            return Err(SqlError::new(sqlstate::CONNECTION_FAILURE, "the server connection could not be reset"));
        }
        // After an error in the extended protocol the server skips simple queries too, up to the next Sync.
        let is_extended =
            self.replies.front().is_some_and(|it| !matches!(it.awaits, Awaits::Statement | Awaits::Ready));
        let is_skipped = |it: &mut Reply| if is_extended { it.awaits != Awaits::Sync } else { !it.awaits.ends_batch() };
        let mut failed: Vec<Reply> = std::iter::from_fn(|| self.replies.pop_front_if(is_skipped)).collect();
        self.count_off_batches(failed.iter().filter(|it| it.awaits.ends_batch()).count());
        let culprit = failed.first().or(self.replies.front());
        let code = report.text(b'C');
        let own = match culprit {
            // In a failed transaction the server's own complaint stands.
            Some(Reply { refusal: Some(refusal), .. }) if code == sqlstate::INVALID_TEXT_REPRESENTATION => {
                Some(SqlError::clone(refusal))
            }
            Some(Reply { plan: Some(plan), access: Some(access), .. }) => plan
                .findings
                .failed_check(&code, &report.text(b'M'), &access.identity.user)
                .inspect(|it| self.log_refusal(it)),
            _ => None,
        };
        if let Some(reply) = culprit {
            let outcome = if own.is_some() { Outcome::Refused } else { Outcome::Error };
            self.record(reply, outcome, &Ending { sqlstate: Some(&code), refusal: own.as_ref(), rows: None });
        }
        // A view has been redefined. The client's next try is to meet the new definition.
        self.needs_catalog |= own.as_ref().is_some_and(|it| it.code == sqlstate::SERIALIZATION_FAILURE);
        match own {
            Some(error) => backend::error(&mut self.to_client, "ERROR", &error, encoding),
            None => reports::for_client(report, culprit, encoding).write(&mut self.to_client, b'E'),
        }
        if self.replies.is_empty() {
            (self.is_skipping, self.is_batch_open) = (true, true);
        }
        if failed.iter().any(|it| it.plan.as_ref().is_some_and(|plan| matches!(plan.effect, Effect::CopyIn(_)))) {
            self.copy = CopyIn::default();
        }
        // A Parse that fails has dropped the old unnamed statement, unlike one that is skipped.
        if let Some(old) = failed.first_mut().and_then(Reply::replaced_unnamed) {
            *old = None;
        }
        self.undo(failed.into_iter().flat_map(|it| it.undo).collect());
        self.server().statements.unnamed = None;
        self.has_failed = true;
        Ok(())
    }
}
