//! COPY FROM STDIN.
//!
//! While it receives rows the server ignores Sync, and if COPY fails to start it does not. So the client's next
//! messages wait until the server has said which it is.

use bytes::{BufMut, BytesMut};

use super::replies::{Reply, Shown, write_step};
use super::{Session, Step, Stop};
use crate::error::SqlResult;
use crate::rewrite::{Effect, ServerSql};
use crate::wire::{self, Encoding, Fields, violation};

#[derive(Default)]
pub struct CopyIn {
    /// COPY statements that have been sent and have not started.
    pub expected: usize,
    pub is_receiving: bool,
    /// In the extended protocol: what to send once the rows are in.
    after: (BytesMut, Vec<Reply>),
}

impl CopyIn {
    pub fn note(&mut self, reply: &Reply) {
        let is_copy = reply.plan.as_ref().is_some_and(|it| matches!(it.effect, Effect::CopyIn(_)));
        self.expected += usize::from(is_copy && matches!(reply.shown, Shown::All | Shown::HoldingTag));
    }

    pub fn start(&mut self) {
        (self.expected, self.is_receiving) = (self.expected.saturating_sub(1), true);
    }
}

impl Session {
    pub(super) fn stage_copy(
        &mut self,
        before: &ServerSql,
        after: &[ServerSql],
        copy: &Reply,
        encoding: Encoding,
    ) -> SqlResult<()> {
        let (mut first, mut later) = (BytesMut::new(), (BytesMut::new(), Vec::new()));
        for (position, sql) in after.iter().enumerate() {
            let shown = if position + 1 == after.len() { Shown::HeldTag } else { Shown::Nothing };
            later.1.extend(write_step(&mut later.0, &encoding.encode(sql)?, copy, shown));
        }
        let replies = write_step(&mut first, &encoding.encode(before)?, copy, Shown::Nothing);
        self.to_server.extend_from_slice(&first);
        self.replies.expect_all(replies);
        self.copy.after = later;
        Ok(())
    }

    pub(super) fn copy_message(&mut self, tag: u8, body: Fields<'_>) -> Step {
        match tag {
            b'S' | b'H' => {}
            b'c' | b'f' => {
                wire::put_message(&mut self.to_server, tag, |out| out.put_slice(body.0));
                self.copy.is_receiving = false;
                let (messages, replies) = std::mem::take(&mut self.copy.after);
                self.to_server.extend_from_slice(&messages);
                self.replies.expect_all(replies);
            }
            _ => return Err(Stop::Fatal(violation(format!("type {tag} during COPY")))),
        }
        Ok(())
    }
}
