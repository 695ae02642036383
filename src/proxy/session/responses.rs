//! The server's messages: forwarded as they are, dropped, or replaced.

use std::sync::Arc;

use bytes::{Buf, BytesMut};

use super::copy::CopyIn;
use super::recording::Ending;
use super::replies::{Awaits, Reply, Shown};
use super::reply_queue::{BatchOutcome, Event};
use super::{Session, reports};
use crate::audit::Outcome;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::Effect;
use crate::wire::backend::{self, Report};
use crate::wire::{self, Encoding, Fields, HEADER_BYTES};

impl Session {
    /// Takes all that it can from `input`. An error ends the connection.
    pub fn server_bytes(&mut self, input: &mut BytesMut) -> SqlResult<()> {
        loop {
            // Rows go out in runs, and the last of a run may still be arriving.
            let is_plain = self.replies.passes_rows();
            let (mut run, mut rows) = (self.server_rest, 0);
            while let Some((b'D' | b'd', size)) =
                wire::header(input.get(run..).unwrap_or_default())?.filter(|_| is_plain)
            {
                (run, rows) = (run + size, rows + 1);
            }
            self.replies.count_rows(rows);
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
    fn response(&mut self, tag: u8, body: Fields<'_>) -> SqlResult<bool> {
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
        let (forward, event) = self.replies.answer(tag, body, &mut self.to_client)?;
        match event {
            None => {}
            Some(Event::Recorded(reply)) => {
                let own = if reply.shown == Shown::HeldTag { self.replies.held_tag() } else { body.0 };
                self.record_success(&reply, (tag == b'C').then(|| own.strip_suffix(b"\0").unwrap_or(own)));
            }
            Some(Event::CopyStarted) => self.copy.start(),
            Some(Event::Ready(status, outcome)) => self.ready(status, outcome),
        }
        Ok(forward)
    }

    fn ready(&mut self, status: u8, outcome: BatchOutcome) {
        self.settings.settle(status, outcome == BatchOutcome::Failed);
        if self.replies.is_empty() && !self.batch.is_open_on_server() {
            self.replies.settle_changes();
            if status == b'I' {
                self.portals.end_transaction();
                self.cursors.retain(|_, it| it.holdable);
                self.catalog.end_transaction();
            }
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
        let failed = self.replies.fail();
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
        if own.as_ref().is_some_and(|it| it.code == sqlstate::SERIALIZATION_FAILURE) {
            self.catalog.find_outdated();
        }
        match own {
            Some(error) => backend::error(&mut self.to_client, "ERROR", &error, encoding),
            None => {
                // A simple query's texts are on the reply that ends it.
                let is_of_query = culprit.is_some_and(|it| it.awaits == Awaits::Statement);
                let carrier = if is_of_query { self.replies.front() } else { culprit };
                let texts = carrier.and_then(|it| it.texts.as_ref());
                reports::write_error(&mut self.to_client, report, culprit, texts, encoding);
            }
        }
        if self.replies.is_empty() {
            self.batch.fail();
        }
        if failed.iter().any(|it| it.plan.as_ref().is_some_and(|plan| matches!(plan.effect, Effect::CopyIn(_)))) {
            self.copy = CopyIn::default();
        }
        self.undo(failed.into_iter().flat_map(|it| it.undo).collect());
        self.server().statements.unnamed = None;
        Ok(())
    }
}
