//! What the session expects from the server for each message that it has sent.

use std::sync::Arc;

use bytes::BytesMut;

use super::Session;
use super::effects::Cursor;
use super::portals::Portal;
use super::recording::Recording;
use super::reports::Texts;
use super::settings::Settings;
use super::statements::Statement;
use crate::access::Access;
use crate::error::SqlError;
use crate::rewrite::Plan;
use crate::upstream::StatementKey;
use crate::wire::frontend::{self, Bind, PORTAL, STATEMENT};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Awaits {
    Parse,
    Bind,
    Close,
    Description,
    Execute,
    /// One statement of a simple query.
    Statement,
    /// The end of a simple query.
    Ready,
    Sync,
    /// All of the proxy's own query that clears away what the connection's last client left. It is none of this client's batches.
    Handover,
}

impl Awaits {
    pub fn ends_batch(self) -> bool {
        matches!(self, Self::Ready | Self::Sync)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shown {
    All,
    /// The proxy's own message. Only an error reaches the client.
    Nothing,
    /// A staged COPY: its tag is kept until the rows have been stored.
    HoldingTag,
    HeldTag,
}

pub struct Reply {
    pub awaits: Awaits,
    pub shown: Shown,
    pub plan: Option<Arc<Plan>>,
    pub access: Option<Arc<Access>>,
    pub described: Option<Arc<Statement>>,
    /// How many of the statement's parameters are the client's.
    pub parameters: usize,
    /// It replaces the error that the server is about to raise.
    pub refusal: Option<Box<SqlError>>,
    /// On a Parse, and on the end of a simple query.
    pub texts: Option<Texts>,
    pub undo: Vec<Undo>,
    pub recording: Option<Box<Recording>>,
    /// How many have gone to the client so far.
    pub rows: u64,
}

/// How to take back a change if its message fails or is skipped.
pub enum Undo {
    Settings(Box<Settings>),
    Statement(Vec<u8>, Option<Arc<Statement>>),
    Cursor(String, Option<Cursor>),
    Portal(Vec<u8>, Option<Portal>),
    Unnamed(Option<Arc<Statement>>),
    Pin(Option<&'static str>),
    Prepared(Arc<StatementKey>),
    Closed(Arc<str>),
}

impl Reply {
    pub fn to(awaits: Awaits) -> Self {
        Self {
            awaits,
            shown: Shown::All,
            plan: None,
            access: None,
            described: None,
            parameters: 0,
            refusal: None,
            texts: None,
            undo: Vec::new(),
            recording: None,
            rows: 0,
        }
    }

    pub fn hidden(awaits: Awaits) -> Self {
        Self { shown: Shown::Nothing, ..Self::to(awaits) }
    }

    /// A staged COPY takes several statements, and the client's ends with the last.
    pub fn ends_statement(&self) -> bool {
        matches!(self.shown, Shown::All | Shown::HeldTag)
    }

    pub fn about(self, plan: &Arc<Plan>, access: &Arc<Access>) -> Self {
        Self { plan: Some(Arc::clone(plan)), access: Some(Arc::clone(access)), ..self }
    }
}

impl Session {
    pub(super) fn undo(&mut self, steps: Vec<Undo>) {
        for step in steps.into_iter().rev() {
            match step {
                Undo::Settings(settings) => self.settings = *settings,
                Undo::Statement(name, Some(statement)) => drop(self.statements.insert(name, statement)),
                Undo::Statement(name, None) => drop(self.statements.remove(&name)),
                Undo::Cursor(name, Some(cursor)) => drop(self.cursors.insert(name, cursor)),
                Undo::Cursor(name, None) => drop(self.cursors.remove(&name)),
                Undo::Portal(name, Some(portal)) => drop(self.portals.insert(name, portal)),
                Undo::Portal(name, None) => drop(self.portals.remove(&name)),
                Undo::Unnamed(old) => self.restore_unnamed(old),
                Undo::Pin(pin) => self.pin = pin,
                Undo::Prepared(key) => self.server().statements.forget(&key),
                Undo::Closed(name) => self.server().statements.to_close.push(name),
            }
        }
    }
}

/// One of the proxy's own statements, inside the client's batch.
pub fn write_step(out: &mut BytesMut, sql: &[u8], owner: &Reply, shown: Shown) -> [Reply; 5] {
    const STEP: &[u8] = b"rowgate step";
    frontend::close(out, STATEMENT, STEP);
    frontend::parse(out, STEP, sql, &[]);
    Bind::of_portal(STEP).write(out, STEP, &[b""; 0], false);
    frontend::execute(out, STEP, 0);
    frontend::close(out, PORTAL, STEP);
    [Awaits::Close, Awaits::Parse, Awaits::Bind, Awaits::Execute, Awaits::Close].map(|awaits| {
        let shown = if awaits == Awaits::Execute { shown } else { Shown::Nothing };
        Reply {
            shown,
            recording: owner.recording.clone(),
            plan: owner.plan.clone(),
            access: owner.access.clone(),
            ..Reply::to(awaits)
        }
    })
}
