//! The pool of server connections that carry clients' traffic.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, QueueMode, RecycleError, RecycleResult};

use super::server::ServerConnection;
use super::watchdog::Vitals;
use super::{Upstream, UpstreamError};

/// How long a look for a transaction pooler holds for new connections.
const POOLER_CHECK_LIFETIME: Duration = Duration::from_secs(10);
const RETRY_WHEN_FULL: Duration = Duration::from_millis(200);

pub type Server = Object<Connector>;

/// When a connection that no client has is closed.
#[derive(Clone, Copy)]
pub struct Retirement {
    pub lifetime: Duration,
    pub idle_timeout: Duration,
}

impl Default for Retirement {
    fn default() -> Self {
        Self { lifetime: Duration::from_secs(3600), idle_timeout: Duration::from_secs(600) }
    }
}

impl Retirement {
    /// Zero switches a limit off.
    pub fn is_due(self, age: Duration, idle: Duration) -> bool {
        [(age, self.lifetime), (idle, self.idle_timeout)].iter().any(|(time, limit)| !limit.is_zero() && time > limit)
    }
}

pub struct Connector {
    upstream: Arc<Upstream>,
    retirement: Retirement,
    open: Mutex<Vec<Weak<Vitals>>>,
    found_no_pooler: tokio::sync::Mutex<Option<Instant>>,
}

pub struct ServerPool(Pool<Connector>);

impl ServerPool {
    pub fn new(upstream: Arc<Upstream>, size: usize, retirement: Retirement) -> Result<Self, UpstreamError> {
        let connector = Connector { upstream, retirement, open: Mutex::default(), found_no_pooler: None.into() };
        // The connection used last has the warmest caches, and the others get the chance to idle out.
        let pool = Pool::builder(connector).max_size(size).queue_mode(QueueMode::Lifo).build();
        pool.map(Self).map_err(|error| UpstreamError::Refused(error.to_string()))
    }

    fn upstream(&self) -> &Upstream {
        &self.0.manager().upstream
    }

    /// Waits in turn, also while the server itself has no room. Cancel safe. A connection goes back when dropped, and is closed
    /// unless it has its `state`.
    pub async fn get(&self) -> Result<Server, UpstreamError> {
        loop {
            match self.try_get().await {
                Err(error) if error.is_full() => Box::pin(tokio::time::sleep(RETRY_WHEN_FULL)).await,
                other => return other,
            }
        }
    }

    pub async fn try_get(&self) -> Result<Server, UpstreamError> {
        self.0.get().await.map_err(|error| match error {
            PoolError::Backend(error) => error,
            other => UpstreamError::Refused(other.to_string()),
        })
    }

    pub fn status(&self) -> deadpool::Status {
        self.0.status()
    }

    /// Whether `get` would have to wait for another client.
    pub fn is_busy(&self) -> bool {
        let status = self.status();
        status.available == 0 && status.size + status.waiting >= status.max_size
    }

    pub fn discard(server: Server) {
        drop(Object::take(server));
    }

    /// Closes the idle connections that would not be handed out again.
    pub fn sweep(&self) {
        self.0.retain(|server, metrics| self.0.manager().may_serve(server, &metrics));
    }

    pub(super) fn vitals(&self) -> Vec<Arc<Vitals>> {
        self.0.manager().open().iter().filter_map(Weak::upgrade).collect()
    }

    pub async fn cancel(&self, server: &ServerConnection) -> Result<(), UpstreamError> {
        server.cancel(self.upstream()).await
    }

    pub fn doubt_connections(&self) {
        self.upstream().doubt_connections();
    }

    /// True once after each doubt, for a connection that a client keeps.
    pub fn take_doubt(&self, server: &mut ServerConnection) -> bool {
        std::mem::replace(&mut server.doubts_seen, self.upstream().doubts()) != server.doubts_seen
    }

    /// Tells the watchdog whether the server owes an answer that is being waited for.
    pub fn note_waiting(server: &ServerConnection, is_waiting: bool) {
        server.vitals.note_waiting(is_waiting);
    }

    /// `is_busy` is false once the server has answered all that was sent.
    pub fn note_traffic(&self, server: &ServerConnection, sent_bytes: usize, is_busy: bool) {
        if sent_bytes > 0 {
            server.vitals.note_waiting(false);
        }
        server.vitals.note_unanswered(self.upstream(), |before| if is_busy { before + sent_bytes } else { 0 });
    }
}

impl Connector {
    fn open(&self) -> MutexGuard<'_, Vec<Weak<Vitals>>> {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|it| it.strong_count() > 0);
        open
    }

    fn may_serve(&self, server: &ServerConnection, metrics: &Metrics) -> bool {
        let now = Instant::now();
        server.state.as_ref().is_some_and(|it| server.fits(it, &it.settings))
            && server.doubts_seen == self.upstream.doubts()
            && !self.retirement.is_due(now - metrics.created, now - server.idle_since)
    }

    async fn connect(&self) -> Result<ServerConnection, UpstreamError> {
        let mut server = self.upstream.connect(None).await?;
        if server.is_mediated() {
            let mut found_none = self.found_no_pooler.lock().await;
            if found_none.is_none_or(|at| at.elapsed() > POOLER_CHECK_LIFETIME) {
                super::pooler::refuse_transaction_pooler(&self.upstream, &mut server).await?;
                *found_none = Some(Instant::now());
            }
        }
        self.open().push(Arc::downgrade(&server.vitals));
        Ok(server)
    }
}

impl Manager for Connector {
    type Type = ServerConnection;
    type Error = UpstreamError;

    async fn create(&self) -> Result<ServerConnection, UpstreamError> {
        // Boxed, or every `get` would carry, and copy, the room that a login needs.
        Box::pin(self.connect()).await
    }

    /// An idle server speaks only to say that it is going away.
    async fn recycle(&self, server: &mut ServerConnection, metrics: &Metrics) -> RecycleResult<UpstreamError> {
        let is_quiet = server.connection.poll_read(&mut Context::from_waker(Waker::noop())).is_pending();
        if is_quiet && server.connection.input.is_empty() && self.may_serve(server, metrics) {
            Ok(())
        } else {
            Err(RecycleError::message("closed"))
        }
    }
}
