//! Moves bytes between one client, its session and a server connection, with backpressure both ways.

mod borrowing;
mod large;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::BufMut;
use tokio::time::timeout;

use super::budget::Reservation;
use super::clients::{Registration, Signal};
use super::session::{HIGH_WATER, Session, Wait};
use super::{PoolMode, Proxy};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::upstream::{Server, ServerPool, SettingValues};
use crate::wire::{Connection, backend, put_message};

/// For the proxy's own errands, none of which should take long.
const ERRAND_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a statement that waits for a locked definition has it tried again.
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Drivers choose a host by what they are told at login, such as whether it is read-only.
const GREETING_LIFETIME: Duration = Duration::from_secs(1);

pub struct Relay<'a> {
    proxy: &'a Proxy,
    client: Connection,
    registration: Registration<'a>,
    server: Option<Server>,
    /// For the long message that is being read or passed on.
    message_room: Option<Reservation>,
    was_pinned: bool,
    is_stopping: bool,
    /// The client has closed its side. What it sent before that still counts.
    has_left: bool,
}

enum Event {
    Progress,
    Signal(Signal),
    ClientGone,
    ServerGone,
}

impl<'a> Relay<'a> {
    pub fn new(proxy: &'a Proxy, client: Connection, registration: Registration<'a>) -> Self {
        Self {
            proxy,
            client,
            registration,
            server: None,
            message_room: None,
            was_pinned: false,
            is_stopping: false,
            has_left: false,
        }
    }

    pub async fn run(mut self, mut session: Box<Session>) {
        let mut outcome = Box::pin(self.welcome(&mut session)).await;
        let mut waiting = None;
        while outcome.is_ok() {
            match self.exchange(&mut session, waiting.take()).await {
                Ok(Wait::Thread) => {
                    let Some((returned, stopped)) = Box::pin(self.on_thread(session)).await else { return };
                    (session, outcome) = (returned, stopped.map(|wait| waiting = Some(wait)));
                }
                Ok(_) => break,
                Err(error) => outcome = Err(error),
            }
        }
        Box::pin(self.finish(&mut session, outcome.err())).await;
    }

    /// Ends the login: checks the startup settings, and reports the server's parameters under them.
    async fn welcome(&mut self, session: &mut Session) -> SqlResult<()> {
        while let Some(wait) = session.check_initial_settings()? {
            self.fetch(session, wait).await;
        }
        let settings = session.setting_values().iter().filter(|(name, _)| !name.starts_with("rowgate."));
        let key: SettingValues = settings.map(|(name, value)| (name.clone(), value.clone())).collect();
        // A login does not wait for a full pool only to learn what it was told before.
        let is_usable = |(since, _): &(Instant, _)| since.elapsed() < GREETING_LIFETIME || self.proxy.servers.is_busy();
        match self.proxy.greetings.get(&key).filter(is_usable) {
            Some((_, mut parameters)) => session.report(&mut parameters),
            None => {
                self.attach(session, true).await?;
                let parameters = session.server.as_ref().map(|it| Arc::clone(&it.parameters)).unwrap_or_default();
                self.proxy.greetings.insert(key, (Instant::now(), parameters));
                self.release(session);
            }
        }
        put_message(&mut session.to_client, b'K', |out| {
            out.put_u32(self.registration.id);
            out.put_u32(self.registration.secret);
        });
        if self.proxy.options.shadow {
            let warning = SqlError::new(sqlstate::WARNING, super::SHADOW_WARNING);
            backend::error(&mut session.to_client, "WARNING", &warning, Default::default());
        }
        backend::ready(&mut session.to_client, b'I');
        Ok(())
    }

    /// Returns when the client leaves, or when its next message needs another thread. `waiting` is where that thread
    /// has stopped.
    async fn exchange(&mut self, session: &mut Session, mut waiting: Option<Wait>) -> SqlResult<Wait> {
        let mut has_fetched = false;
        loop {
            if let Some(server) = &mut self.server {
                session.server_bytes(&mut server.connection.input)?;
            }
            // A waiting statement need not fail if the database is back before the next poll.
            let is_held_up = self.proxy.catalog_is_stale() && !self.client.input.is_empty();
            if session.catalog.take_outdated() || is_held_up {
                Box::pin(Arc::clone(&session.proxy).follow_catalog()).await;
                session.catalog_was_followed();
            }
            // What was just fetched is for a message that is still waiting.
            let is_idle = !std::mem::take(&mut has_fetched) && !session.is_busy() && !session.is_in_transaction();
            if is_idle && self.is_stopping {
                return Err(SqlError::new(
                    sqlstate::ADMIN_SHUTDOWN,
                    "terminating connection because rowgate is shutting down",
                ));
            } else if is_idle && self.server.is_some() && self.proxy.options.pool_mode == PoolMode::Transaction {
                self.give_back(session).await;
            }
            if is_idle && !self.client.input.is_empty() && self.has_doubtful_server(session) {
                Box::pin(self.recheck_server(session)).await?;
            }
            let wants_input = match waiting.take().map_or_else(|| session.client_bytes(&mut self.client.input), Ok)? {
                wait @ (Wait::Thread | Wait::Nothing) => return Ok(wait),
                Wait::Input if self.has_left => return Ok(Wait::Nothing),
                Wait::Input => true,
                // Reading on is how a client that has vanished is noticed.
                Wait::Replies => self.client.input.len() < HIGH_WATER,
                wait => {
                    self.fetch(session, wait).await;
                    has_fetched = true;
                    continue;
                }
            };
            let holds_room = wants_input && session.fetched.has_room;
            let polling = poll_fn(|context| self.poll(context, session, wants_input));
            let event = if holds_room { Box::pin(large::unless_stalled(polling)).await? } else { polling.await };
            self.server.iter().for_each(|it| ServerPool::note_waiting(it, false));
            match event {
                Event::Progress => {}
                Event::Signal(signal) => Box::pin(self.heed(session, signal)).await?,
                Event::ClientGone => return Ok(Wait::Nothing),
                Event::ServerGone => {
                    self.discard_server();
                    return Err(SqlError::new(sqlstate::CONNECTION_FAILURE, "the connection to the database was lost"));
                }
            }
        }
    }

    fn poll(&mut self, context: &mut Context<'_>, session: &mut Session, wants_input: bool) -> Poll<Event> {
        let was_full = session.to_server.len() >= HIGH_WATER || session.to_client.len() >= HIGH_WATER;
        if let Some(server) = &mut self.server {
            let unsent = session.to_server.len();
            if let Poll::Ready(Err(_)) = server.connection.poll_write(context, &mut session.to_server) {
                // The server may have said why it left.
                session.to_server.clear();
            }
            self.proxy.servers.note_traffic(server, unsent - session.to_server.len(), session.is_busy());
        }
        self.free_room(session);
        if let Poll::Ready(Err(_)) = self.client.poll_write(context, &mut session.to_client) {
            return Poll::Ready(Event::ClientGone);
        }
        if let Poll::Ready(Some(signal)) = self.registration.signals.poll_recv(context) {
            return Poll::Ready(Event::Signal(signal));
        }
        let mut has_moved = was_full && session.to_server.len() < HIGH_WATER && session.to_client.len() < HIGH_WATER;
        if let Some(server) = self.server.as_mut().filter(|_| session.to_client.len() < HIGH_WATER) {
            match server.connection.poll_read(context) {
                Poll::Ready(Err(_)) => return Poll::Ready(Event::ServerGone),
                read => has_moved |= read.is_ready(),
            }
        }
        if wants_input && !self.has_left {
            let read = self.client.poll_read(context);
            self.has_left = matches!(read, Poll::Ready(Err(_)));
            has_moved |= read.is_ready();
        }
        if !has_moved && !session.is_busy() {
            self.client.rest();
            [&mut session.to_client, &mut session.to_server].into_iter().for_each(Connection::shrink);
        }
        let is_waiting = session.is_owed_an_answer() && session.to_client.len() < HIGH_WATER;
        self.server.iter().for_each(|it| ServerPool::note_waiting(it, is_waiting));
        if has_moved { Poll::Ready(Event::Progress) } else { Poll::Pending }
    }

    async fn heed(&mut self, session: &mut Session, signal: Signal) -> SqlResult<()> {
        match signal {
            Signal::Cancel(_until_sent) if session.awaits_replies() => self.cancel().await,
            Signal::Cancel(_) => {}
            Signal::Reloaded => session.check_login(&self.proxy.rules.load())?,
            Signal::Shutdown => self.is_stopping = true,
        }
        Ok(())
    }

    async fn cancel(&self) {
        if let Some(server) = &self.server
            && !matches!(timeout(ERRAND_TIMEOUT, self.proxy.servers.cancel(server)).await, Ok(Ok(())))
        {
            tracing::warn!(client = self.registration.id, "a cancel request did not reach the database");
        }
    }

    async fn fetch(&mut self, session: &mut Session, wait: Wait) {
        match wait {
            Wait::Server => {
                session.fetched.failure = self.attach(session, false).await.err();
                session.discard_others_sequence_values();
            }
            Wait::TokenKeys => {
                Box::pin(self.proxy.refresh_token_keys()).await;
                session.fetched.token_keys = true;
            }
            Wait::Construct(key, access) => {
                let computing = Arc::clone(&session.proxy).compute_construct((*key).clone(), access);
                let computed = Box::pin(self.unless_canceled(session, computing)).await;
                session.fetched.constructs.push((*key, computed.flatten()));
            }
            Wait::Room(bytes) => Box::pin(self.make_room(session, bytes)).await,
            Wait::Catalog => {
                let (proxy, is_first) = (Arc::clone(&session.proxy), session.fetched.catalog_since.is_none());
                session.fetched.catalog_since.get_or_insert_with(Instant::now);
                let looking = async move {
                    if !is_first {
                        tokio::time::sleep(LOCK_POLL_INTERVAL).await;
                    }
                    proxy.follow_catalog().await;
                };
                session.fetched.failure = Box::pin(self.unless_canceled(session, looking)).await.err();
            }
            _ => {}
        }
    }

    /// `work` must be cancel safe.
    async fn unless_canceled<T>(&mut self, session: &mut Session, work: impl Future<Output = T>) -> SqlResult<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                done = &mut work => return Ok(done),
                // Earlier answers do not wait.
                Ok(()) = self.client.write(&mut session.to_client), if !session.to_client.is_empty() => {}
                Some(signal) = self.registration.signals.recv() => match signal {
                    Signal::Cancel(_until_sent) if session.is_owed_an_answer() => self.cancel().await,
                    Signal::Cancel(_) => return Err(canceled()),
                    signal => self.is_stopping |= matches!(signal, Signal::Shutdown),
                },
            }
        }
    }

    async fn finish(&mut self, session: &mut Session, error: Option<SqlError>) {
        // An error without a message has reached the client already, in the server's own words.
        if let Some(error) = error.as_ref().filter(|it| !it.message.is_empty() && !session.is_mid_message()) {
            tracing::info!(client = self.registration.id, login = ?session.login, sqlstate = error.code, "connection ended");
            let encoding = session.encoding();
            backend::error(&mut session.to_client, "FATAL", error, encoding);
        }
        if session.awaits_replies() {
            self.cancel().await;
        }
        // Closing the connection rolls back whatever was under way.
        if session.is_busy() || error.is_some_and(|it| it.code != sqlstate::ADMIN_SHUTDOWN) {
            self.discard_server();
        }
        self.clean_and_release(session).await;
        self.client.close(&mut session.to_client).await;
    }
}

fn canceled() -> SqlError {
    SqlError::new(sqlstate::QUERY_CANCELED, "canceling statement due to user request")
}
