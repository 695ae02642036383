//! `currval` and `lastval` read what `nextval` left on the server connection, and in transaction mode that connection has
//! many clients.
//!
//! The reader cannot be stopped in time: in `INSERT ...; SELECT lastval()` the old value has to go before the INSERT, which
//! may or may not draw a new one. So the values are discarded when the connection changes hands.

use std::sync::atomic::{AtomicU64, Ordering};

use super::Session;
use super::replies::{Awaits, Reply};
use crate::rewrite::housekeeping;
use crate::wire::frontend;

impl Session {
    /// For a statement that may advance a sequence.
    ///
    /// A client takes a new ticket for each connection that it does so on. Otherwise it could insert on one connection, insert
    /// on a second, and get the older id from `lastval()` on the first.
    pub(super) fn claim_sequence_values(&mut self) {
        static NEXT_TICKET: AtomicU64 = AtomicU64::new(0);
        if self.server().sequence_ticket.is_none() {
            self.sequence_ticket = Some(NEXT_TICKET.fetch_add(1, Ordering::Relaxed));
            self.server().sequence_ticket = self.sequence_ticket;
        }
    }

    /// Must come first on a connection from the pool. The client's messages follow in the same write, and do not wait for
    /// the answer.
    ///
    /// It is a query of its own, since inside the client's batch it would keep `VACUUM` and its like from running.
    pub fn discard_others_sequence_values(&mut self) {
        let Some(server) = &mut self.server else { return };
        if server.sequence_ticket.take_if(|it| Some(*it) != self.sequence_ticket).is_some() {
            server.statements.unnamed = None;
            frontend::query(&mut self.to_server, housekeeping::discard_sequences().as_bytes());
            self.replies.expect(Reply::hidden(Awaits::Handover));
        }
    }
}
