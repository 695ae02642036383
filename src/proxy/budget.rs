//! The memory that all long messages and slow rewrites in flight share.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::rewrite::memory::Allowance;

pub const DEFAULT_BYTES: usize = 1 << 30;
pub const LEAST_BYTES: usize = 64 << 20;
/// A shorter message is not counted.
pub const LONG_MESSAGE: usize = 1 << 20;
/// What a rewrite gets at first. Enough for several thousand tokens.
const MODEST_BYTES: usize = 16 << 20;

/// Each share serves its waiters in turn. A client takes from `messages` before it takes from the others, never after, so no
/// two can wait for each other.
pub struct Budget {
    /// A quarter, for the buffers of long messages.
    messages: Share,
    /// For modest rewrites, so that they never queue behind a large one.
    modest: Share,
    large: Share,
    /// One thread is always left to the modest ones.
    large_threads: Arc<Semaphore>,
}

/// It goes back when dropped.
pub struct Reservation(#[expect(dead_code, reason = "held for its drop")] Vec<OwnedSemaphorePermit>);

struct Share {
    bytes: usize,
    free_kibibytes: Arc<Semaphore>,
}

impl Share {
    fn new(bytes: usize) -> Self {
        Self { bytes, free_kibibytes: Arc::new(Semaphore::new(bytes >> 10)) }
    }

    /// Who asks for more than there is gets all of it.
    async fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let count = u32::try_from(bytes.min(self.bytes) >> 10).unwrap_or(u32::MAX);
        Arc::clone(&self.free_kibibytes).acquire_many_owned(count).await.ok()
    }
}

impl Budget {
    /// `threads` is how many may block.
    pub fn new(bytes: usize, threads: usize) -> Self {
        let (messages, modest) = (bytes / 4, (bytes / 16).max(MODEST_BYTES));
        Self {
            messages: Share::new(messages),
            modest: Share::new(modest),
            large: Share::new(bytes.saturating_sub(messages + modest)),
            large_threads: Arc::new(Semaphore::new((threads / 2).max(1))),
        }
    }

    /// Room for it as it arrives, and as it leaves. Cancel safe.
    pub async fn for_message(&self, bytes: usize) -> Reservation {
        Reservation(self.messages.take(2 * bytes).await.into_iter().collect())
    }

    /// `wanted` is None for a first try. Cancel safe.
    pub async fn for_rewrite(&self, wanted: Option<usize>) -> (Reservation, Allowance) {
        let ceiling = self.large.bytes;
        let bytes = wanted.map_or(MODEST_BYTES, |it| it.min(ceiling));
        let permits = match wanted {
            None => [self.modest.take(bytes).await, None],
            Some(_) => [Arc::clone(&self.large_threads).acquire_owned().await.ok(), self.large.take(bytes).await],
        };
        (Reservation(permits.into_iter().flatten().collect()), Allowance { bytes, ceiling })
    }
}
