//! Lets a caller that must not be held up give a rewrite only a moment.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::error::{SqlError, SqlResult};

/// A longer statement is not even parsed under the limit.
pub const LONG_STATEMENT: usize = 8 << 10;
const MOMENT: Duration = Duration::from_millis(10);

/// For all statements of one message. The time counts from the first that is not in the cache.
#[derive(Default)]
pub struct TimeLimit {
    deadline: OnceLock<Instant>,
    gave_up: AtomicBool,
}

impl TimeLimit {
    /// The rewrite's error then says nothing of the statement, which is to be rewritten again without a limit.
    pub fn gave_up(&self) -> bool {
        self.gave_up.load(Ordering::Relaxed)
    }

    /// `bytes` of SQL are about to be parsed.
    pub(super) fn check(&self, bytes: usize) -> SqlResult<()> {
        let now = Instant::now();
        if bytes > LONG_STATEMENT || now > *self.deadline.get_or_init(|| now + MOMENT) {
            self.gave_up.store(true, Ordering::Relaxed);
            return Err(SqlError::internal("its rewrite takes long"));
        }
        Ok(())
    }
}
