//! The unnamed statement. Pipelines replace it in every batch, so a batch does not wait for the last one's change to
//! it, as it does for other changes. Only a message that relies on that change waits.

use std::sync::Arc;

use super::replies::{Reply, Undo};
use super::statements::Statement;
use super::{Session, Step, Stop, Wait};

impl Session {
    pub(super) fn replace_unnamed(&mut self, new: Option<Arc<Statement>>) -> Undo {
        self.replies.note_unnamed_change();
        Undo::Unnamed(self.put_unnamed(new))
    }

    /// If an earlier batch's Parse is skipped, the server still has the statement before it, maybe another client's.
    pub(super) fn await_unnamed(&self) -> Step {
        if self.replies.is_unnamed_in_doubt() {
            return Err(Stop::Wait(Wait::Replies));
        }
        Ok(())
    }

    /// A later batch may have replaced it again, and then has to go back to `old` if it is skipped too.
    pub(super) fn restore_unnamed(&mut self, old: Option<Arc<Statement>>) {
        match self.replies.next_replaced_unnamed() {
            Some(replaced) => *replaced = old,
            None => drop(self.put_unnamed(old)),
        }
    }

    fn put_unnamed(&mut self, statement: Option<Arc<Statement>>) -> Option<Arc<Statement>> {
        match statement {
            Some(statement) => self.statements.insert(Vec::new(), statement),
            None if self.statements.is_empty() => None,
            None => self.statements.remove(b"".as_slice()),
        }
    }
}

impl Reply {
    pub(super) fn replaced_unnamed(&mut self) -> Option<&mut Option<Arc<Statement>>> {
        self.undo.iter_mut().find_map(|it| if let Undo::Unnamed(old) = it { Some(old) } else { None })
    }
}
