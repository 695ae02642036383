//! Matches each of the server's messages with the reply that awaits it, and decides what the client gets of it.

use bytes::BytesMut;

use super::{BatchOutcome, ReplyQueue};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::proxy::session::replies::{Awaits, Reply, Shown};
use crate::rewrite::{CheckColumn, Effect};
use crate::wire::{self, Fields, backend};

/// What a message means for the rest of the session.
pub enum Event {
    /// A message that the metrics or the audit log follow has succeeded.
    Recorded(Reply),
    CopyStarted,
    /// With the transaction's status.
    Ready(u8, BatchOutcome),
}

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

impl ReplyQueue {
    /// Whether rows go to the client as they are, so that they need no `answer` each.
    pub fn passes_rows(&self) -> bool {
        self.front().is_some_and(|it| it.shown == Shown::All && it.check_column() == CheckColumn::Absent)
    }

    pub fn count_rows(&mut self, rows: u64) {
        self.replies.front_mut().into_iter().for_each(|it| it.rows += rows);
    }

    pub fn held_tag(&self) -> &[u8] {
        &self.held_tag
    }

    /// For any message but an error and those that can come at any time. Returns whether to forward it as it is. What
    /// replaces it goes to `out`.
    pub fn answer(&mut self, tag: u8, mut body: Fields<'_>, out: &mut BytesMut) -> SqlResult<(bool, Option<Event>)> {
        let reply = self.replies.front().ok_or_else(|| out_of_step(tag))?;
        let is_shown = reply.shown == Shown::All;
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
            (b'C', Awaits::Execute | Awaits::Statement) => (self.command_complete(body.text()?, out), true),
            (b'I' | b's', Awaits::Execute) | (b'I', Awaits::Statement) => (true, true),
            (b'I' | b'V', Awaits::Ready) | (b'H' | b'c', Awaits::Execute | Awaits::Statement) => (true, false),
            (b'G', Awaits::Execute | Awaits::Statement) => return Ok((true, Some(Event::CopyStarted))),
            (b'Z', Awaits::Ready | Awaits::Sync) => {
                let status = body.byte()?;
                self.replies.pop_front();
                return Ok((true, Some(Event::Ready(status, self.finish_batch()))));
            }
            (b'C' | b'Z', Awaits::Handover) => (false, tag == b'Z'),
            _ => return Err(out_of_step(tag)),
        };
        let finished = self.replies.pop_front_if(|_| is_last);
        Ok((forward, finished.filter(|it| it.recording.is_some() && it.ends_statement()).map(Event::Recorded)))
    }

    fn command_complete(&mut self, tag: &[u8], out: &mut BytesMut) -> bool {
        let Some(reply) = self.replies.front() else { return true };
        let own = reply.plan.as_ref().and_then(|plan| match plan.effect {
            Effect::DiscardAll => Some("DISCARD ALL"),
            Effect::ResetAll | Effect::Set(_) if tag == b"DO" => Some(plan.tag.unwrap_or("RESET")),
            Effect::Set(_) => None,
            _ => plan.tag,
        });
        match (reply.shown, own) {
            (Shown::All, None) => return true,
            (Shown::All, Some(own)) => backend::command_complete(out, own.as_bytes()),
            (Shown::HoldingTag, _) => self.held_tag = tag.to_vec(),
            (Shown::HeldTag, _) => backend::command_complete(out, &self.held_tag),
            (Shown::Nothing, _) => {}
        }
        false
    }
}
