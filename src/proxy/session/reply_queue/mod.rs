//! The replies that the server still owes, in the order in which it will give them.
//!
//! A batch is the messages up to a Sync, or one simple query. It is in flight from then until its ReadyForQuery.

mod answers;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

pub use self::answers::Event;
use super::replies::{Awaits, Reply, Undo};
use super::reports::Texts;
use super::statements::Statement;

const MAX_REPLIES: usize = 4_096;

#[derive(Default)]
pub struct ReplyQueue {
    replies: VecDeque<Reply>,
    batches_in_flight: usize,
    /// How many batches must be answered before the last change to the unnamed statement is known to have run.
    batches_until_unnamed_is_sure: usize,
    oldest_batch: BatchOutcome,
    changes: Changes,
    /// A staged COPY's command tag, until its rows have been stored.
    held_tag: Vec<u8>,
}

/// ReadyForQuery does not say whether an implicit transaction was committed, so an error is remembered until then.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BatchOutcome {
    #[default]
    NoError,
    Failed,
}

/// What the messages that have been sent did to the client's state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Changes {
    #[default]
    Settled,
    /// Also once the message has its answer: in `SET timezone = 'UTC'; SELECT 1 / 0` a later error takes it back.
    MayBeUndone,
}

impl ReplyQueue {
    pub fn expect(&mut self, reply: Reply) {
        // The unnamed statement has a count of its own, so that pipelines need not wait for it.
        if reply.undo.iter().any(|it| !matches!(it, Undo::Unnamed(_))) {
            self.changes = Changes::MayBeUndone;
        }
        self.batches_in_flight += usize::from(reply.awaits.ends_batch());
        self.replies.push_back(reply);
    }

    pub fn expect_all(&mut self, replies: impl IntoIterator<Item = Reply>) {
        replies.into_iter().for_each(|it| self.expect(it));
    }

    pub fn note_texts_of_last(&mut self, texts: Texts) {
        if let Some(last) = self.replies.back_mut() {
            last.texts = Some(texts);
        }
    }

    /// For the message that the server is working on.
    pub fn front(&self) -> Option<&Reply> {
        self.replies.front()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Reply> {
        self.replies.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    /// No further batch may start. An open one must go on, since the server may hold back its answers until the Sync.
    pub fn is_full(&self) -> bool {
        self.replies.len() >= MAX_REPLIES
    }

    pub fn has_batch_in_flight(&self) -> bool {
        self.batches_in_flight > 0
    }

    /// A batch that started now would build on changes that an earlier one may yet take back.
    pub fn may_undo_earlier_batch(&self) -> bool {
        self.changes == Changes::MayBeUndone && self.has_batch_in_flight()
    }

    /// For when all that was sent has been answered, and no batch is open.
    pub fn settle_changes(&mut self) {
        self.changes = Changes::Settled;
    }

    /// For an ErrorResponse. Takes out the reply to the message that failed, and then those that the server will skip.
    /// There are none if the Sync itself failed, as on a deferred constraint.
    pub fn fail(&mut self) -> Vec<Reply> {
        // After an error in the extended protocol the server skips simple queries too, up to the next Sync.
        let is_extended = self.front().is_some_and(|it| !matches!(it.awaits, Awaits::Statement | Awaits::Ready));
        let is_skipped = |it: &mut Reply| if is_extended { it.awaits != Awaits::Sync } else { !it.awaits.ends_batch() };
        let mut failed: Vec<Reply> = std::iter::from_fn(|| self.replies.pop_front_if(is_skipped)).collect();
        self.count_off_batches(failed.iter().filter(|it| it.awaits.ends_batch()).count());
        // A Parse that fails has dropped the old unnamed statement, unlike one that is skipped.
        if let Some(old) = failed.first_mut().and_then(Reply::replaced_unnamed) {
            *old = None;
        }
        self.oldest_batch = BatchOutcome::Failed;
        failed
    }

    fn finish_batch(&mut self) -> BatchOutcome {
        self.count_off_batches(1);
        std::mem::take(&mut self.oldest_batch)
    }

    fn count_off_batches(&mut self, answered: usize) {
        for count in [&mut self.batches_in_flight, &mut self.batches_until_unnamed_is_sure] {
            *count = count.saturating_sub(answered);
        }
    }

    /// The batch that is being sent replaces the client's unnamed statement, or only the server's.
    pub fn note_unnamed_change(&mut self) {
        self.batches_until_unnamed_is_sure = self.batches_in_flight + 1;
    }

    /// A change in the open batch is not in doubt: if it is skipped, so is whatever relies on it.
    pub fn is_unnamed_in_doubt(&self) -> bool {
        (1..=self.batches_in_flight).contains(&self.batches_until_unnamed_is_sure)
    }

    /// The unnamed statement that the next message to replace it would go back to.
    pub fn next_replaced_unnamed(&mut self) -> Option<&mut Option<Arc<Statement>>> {
        self.replies.iter_mut().find_map(Reply::replaced_unnamed)
    }
}
