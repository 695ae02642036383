//! Where the client is in the batch that it is sending. A batch is the messages up to a Sync, or one simple query.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Batch {
    /// The next message starts a new one.
    #[default]
    Ended,
    /// The server has some of its messages, and no Sync.
    Open {
        transaction: ImplicitTransaction,
        /// How many of the next Executes have had the statements after them parsed ahead.
        executes_looked_at: usize,
    },
    /// A message has failed. The rest are dropped, and the server waits for the Sync.
    Failed,
    /// Its first message got no server connection. The rest are dropped, and the proxy answers the Sync itself.
    FailedWithoutServer,
}

/// Whether a statement has company in its transaction, which DISCARD ALL does not allow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ImplicitTransaction {
    Alone,
    Shared,
}

impl Batch {
    /// The server is part-way through it, so the connection cannot go to another client.
    pub fn is_open_on_server(self) -> bool {
        matches!(self, Self::Open { .. } | Self::Failed)
    }

    pub fn is_skipping(self) -> bool {
        matches!(self, Self::Failed | Self::FailedWithoutServer)
    }

    /// What the next statement would find.
    pub fn transaction(self) -> ImplicitTransaction {
        if let Self::Open { transaction, .. } = self { transaction } else { ImplicitTransaction::Alone }
    }

    pub fn has_looked_ahead(self) -> bool {
        matches!(self, Self::Open { executes_looked_at: 1.., .. })
    }

    /// A message of the extended protocol has gone to the server.
    pub fn open(&mut self) {
        if *self == Self::Ended {
            *self = Self::Open { transaction: ImplicitTransaction::Alone, executes_looked_at: 0 };
        }
    }

    /// The statements after this many Executes, from the present one on, have been parsed ahead.
    pub fn look_ahead(&mut self, executes: usize) {
        self.open();
        if let Self::Open { executes_looked_at, .. } = self {
            *executes_looked_at = executes;
        }
    }

    /// `next` is what it leaves to the next statement: after COMMIT, that one is alone again.
    pub fn execute(&mut self, next: ImplicitTransaction) {
        self.open();
        if let Self::Open { transaction, executes_looked_at } = self {
            (*transaction, *executes_looked_at) = (next, executes_looked_at.saturating_sub(1));
        }
    }

    pub fn fail(&mut self) {
        *self = Self::Failed;
    }

    pub fn fail_without_server(&mut self) {
        *self = Self::FailedWithoutServer;
    }

    pub fn end(&mut self) {
        *self = Self::Ended;
    }
}

#[cfg(test)]
mod tests {
    use super::Batch;
    use super::ImplicitTransaction::{Alone, Shared};

    #[test]
    fn it_holds_the_server_from_its_first_message_to_its_end() {
        let mut batch = Batch::default();
        assert!(!batch.is_open_on_server());
        batch.open();
        assert!(batch.is_open_on_server() && !batch.is_skipping());
        batch.end();
        assert!(!batch.is_open_on_server());
    }

    #[test]
    fn only_an_execute_gives_the_next_statement_company() {
        let mut batch = Batch::default();
        batch.open();
        assert_eq!(batch.transaction(), Alone);
        batch.execute(Shared);
        batch.open();
        assert_eq!(batch.transaction(), Shared);
        batch.execute(Alone);
        assert_eq!(batch.transaction(), Alone);
        batch.execute(Shared);
        batch.end();
        assert_eq!(batch.transaction(), Alone);
    }

    #[test]
    fn only_its_end_stops_the_skipping() {
        for (fail, holds_server) in [(Batch::fail as fn(&mut Batch), true), (Batch::fail_without_server, false)] {
            let mut batch = Batch::default();
            fail(&mut batch);
            batch.open();
            batch.look_ahead(1);
            batch.execute(Shared);
            assert_eq!((batch.is_skipping(), batch.is_open_on_server()), (true, holds_server));
            batch.end();
            assert_eq!(batch, Batch::Ended);
        }
    }

    #[test]
    fn a_look_ahead_holds_for_the_executes_that_it_passed() {
        let mut batch = Batch::default();
        batch.look_ahead(2);
        batch.execute(Shared);
        assert!(batch.has_looked_ahead());
        batch.execute(Shared);
        assert!(!batch.has_looked_ahead());
        batch.look_ahead(2);
        batch.end();
        assert!(!batch.has_looked_ahead());
    }
}
