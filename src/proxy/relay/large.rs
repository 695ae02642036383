//! Long messages and slow rewrites: they take their memory from the shared budget, and their time from a thread of their own.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::time::timeout;

use super::Relay;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::proxy::session::{Session, Wait};
use crate::rewrite::memory;

const LONGEST_STALL: Duration = Duration::from_secs(10);

/// For the wait for more of a long message, whose room other clients may be waiting for.
pub(super) async fn unless_stalled<T>(waiting: impl Future<Output = T>) -> SqlResult<T> {
    let message = "terminating connection because the client stopped sending in the middle of a long message";
    timeout(LONGEST_STALL, waiting).await.map_err(|_| SqlError::new(sqlstate::CONNECTION_FAILURE, message))
}

impl Relay<'_> {
    async fn reserve<T>(&mut self, session: &mut Session, reserving: impl Future<Output = T>) -> Option<T> {
        let limit = self.proxy.options.pool_timeout;
        let too_long = |_| {
            let message =
                format!("timed out after {limit:?} waiting for the memory that other large statements are using");
            SqlError::new(sqlstate::OUT_OF_MEMORY, message).with_hint("Try again, or raise --rewrite-memory.")
        };
        let reserved =
            self.unless_canceled(session, timeout(limit, reserving)).await.and_then(|it| it.map_err(too_long));
        reserved.map_err(|error| session.fetched.failure = Some(error)).ok()
    }

    /// The rest of the message is read only once there is room for it.
    pub(super) async fn make_room(&mut self, session: &mut Session, bytes: usize) {
        self.message_room = None;
        self.message_room = self.reserve(session, self.proxy.budget.for_message(bytes)).await;
        session.fetched.has_room = self.message_room.is_some();
        if session.fetched.has_room {
            // With a little to spare, or the last read would double it.
            self.client.input.reserve((bytes + (128 << 10)).saturating_sub(self.client.input.len()));
        }
    }

    /// Once the long message has gone to the server.
    pub(super) fn free_room(&mut self, session: &mut Session) {
        if self.message_room.is_some() && !session.fetched.has_room && session.to_server.is_empty() {
            (self.client.input, session.to_server) = (BytesMut::from(&*self.client.input), BytesMut::new());
            self.message_room = None;
        }
    }

    /// Takes the client's next messages on a thread that may block. None if that thread was lost, and the session with it.
    pub(super) async fn on_thread(&mut self, mut session: Box<Session>) -> Option<(Box<Session>, SqlResult<Wait>)> {
        let (proxy, mut wanted) = (Arc::clone(&session.proxy), None);
        loop {
            let Some((reservation, allowance)) = self.reserve(&mut session, proxy.budget.for_rewrite(wanted)).await
            else {
                let refused = session.client_bytes(&mut self.client.input);
                return Some((session, refused));
            };
            let mut input = std::mem::take(&mut self.client.input);
            session.fetched.may_block = true;
            let work = move || (memory::within(allowance, || session.client_bytes(&mut input)), session, input);
            let ((outcome, wants), returned, input) = tokio::task::spawn_blocking(work).await.ok()?;
            drop(reservation);
            // It has not seen all of its needs yet, and each try starts from the beginning.
            wanted = wants.map(|it| (it + it / 2).max(4 * allowance.bytes));
            (session, self.client.input) = (returned, input);
            session.fetched.may_block = false;
            if wanted.is_none() || !matches!(outcome, Ok(Wait::Thread)) {
                return Some((session, outcome));
            }
        }
    }
}
