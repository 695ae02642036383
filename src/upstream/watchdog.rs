//! Tells a slow statement from a connection that has gone silent.
//!
//! Keepalives miss a balancer or tunnel that still acknowledges packets and passes nothing on. But if Rowgate has long waited for
//! an answer, and the backend says that it is itself waiting for Rowgate, the way between them is broken.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use socket2::Socket;
use tokio_postgres::types::Type;

use super::{OwnPool, ServerPool, Upstream, UpstreamError};

/// How long an answer may take before the server is asked about it.
const PATIENCE: Duration = Duration::from_secs(3);
/// While a long message is on its way, the backend waits for Rowgate too. No link is taken to be slower than this.
const LEAST_BYTES_PER_SECOND: usize = 16 << 10;
/// Less than this fits the server's receive buffer, whether it reads or not.
const BUFFERED_BYTES: usize = 32 << 10;

/// What the watchdog can see of a connection that a client has.
pub struct Vitals {
    socket: Socket,
    /// Its process id, and when its server started, which tells one server from another.
    backend: OnceLock<(i32, String)>,
    /// Odd while an answer is awaited. It rises with each wait, so the same number means the same wait.
    wait: AtomicU64,
    unanswered_bytes: AtomicUsize,
}

impl Vitals {
    pub(super) const BACKEND_SQL: &str = "pg_catalog.pg_backend_pid(), pg_catalog.extract('epoch', pg_catalog.pg_postmaster_start_time())::pg_catalog.text";

    pub(super) fn new(socket: Socket) -> Self {
        Self { socket, backend: OnceLock::new(), wait: AtomicU64::new(0), unanswered_bytes: AtomicUsize::new(0) }
    }

    pub(super) fn identify(&self, pid: i32, server_start: String) {
        self.backend.get_or_init(|| (pid, server_start));
    }

    pub(super) fn pid(&self) -> i32 {
        self.backend.get().map_or(0, |(pid, _)| *pid)
    }

    fn patience(&self) -> Duration {
        PATIENCE + Duration::from_secs((self.unanswered_bytes.load(Ordering::Relaxed) / LEAST_BYTES_PER_SECOND) as u64)
    }

    /// Only the connection's one user calls this and the next, so plain loads and stores will do.
    pub(super) fn note_waiting(&self, is_waiting: bool) {
        let wait = self.wait.load(Ordering::Relaxed);
        self.wait.store(wait + u64::from((wait % 2 == 1) != is_waiting), Ordering::Relaxed);
    }

    pub(super) fn note_unanswered(&self, upstream: &Upstream, change: impl FnOnce(usize) -> usize) {
        let before = self.unanswered_bytes.load(Ordering::Relaxed);
        let after = change(before);
        self.unanswered_bytes.store(after, Ordering::Relaxed);
        if (before > BUFFERED_BYTES) != (after > BUFFERED_BYTES) {
            upstream.config.keepalive.set_user_timeout(&self.socket, after > BUFFERED_BYTES);
        }
    }
}

struct Suspect {
    since: Instant,
    /// Once may be an answer that is on its way.
    was_idle_before: bool,
}

#[derive(Default)]
pub struct Watchdog {
    /// By the backend's process id and the number of the wait.
    suspects: HashMap<(i32, u64), Suspect>,
}

impl Watchdog {
    /// To be called about once a second.
    pub async fn look(&mut self, servers: &ServerPool, database: &OwnPool) -> Result<(), UpstreamError> {
        let key = |it: &Vitals| (it.pid(), it.wait.load(Ordering::Relaxed));
        let (mut earlier, mut overdue) = (std::mem::take(&mut self.suspects), Vec::new());
        for (key, vitals) in servers.vitals().into_iter().map(|it| (key(&it), it)).filter(|((_, it), _)| it % 2 == 1) {
            let suspect = earlier.remove(&key).unwrap_or(Suspect { since: Instant::now(), was_idle_before: false });
            overdue.extend((suspect.since.elapsed() >= vitals.patience()).then_some((key, vitals)));
            self.suspects.insert(key, suspect);
        }
        if overdue.is_empty() {
            return Ok(());
        }
        let (server_start, working) = working_backends(database).await?;
        for (then, vitals) in overdue {
            let is_idle = vitals.backend.get().is_some_and(|(pid, it)| *it == server_start && !working.contains(pid));
            let was_idle =
                self.suspects.get_mut(&then).is_some_and(|it| std::mem::replace(&mut it.was_idle_before, is_idle));
            if is_idle && was_idle && key(&vitals) == then {
                close(&vitals, database).await?;
            }
        }
        Ok(())
    }
}

async fn working_backends(database: &OwnPool) -> Result<(String, Vec<i32>), UpstreamError> {
    let sql = format!(
        "SELECT {}, ARRAY(SELECT pid FROM pg_catalog.pg_stat_activity \
         WHERE coalesce(wait_event, '') NOT IN ('ClientRead', 'ClientWrite'))",
        Vitals::BACKEND_SQL
    );
    let row = database.ask(&sql, &[]).await?;
    Ok((row.try_get(1)?, row.try_get(2)?))
}

/// The backend is ended too, since it would keep its transaction's locks until its own keepalive gave up.
async fn close(vitals: &Arc<Vitals>, database: &OwnPool) -> Result<(), UpstreamError> {
    tracing::warn!(backend = vitals.pid(), "a server connection has gone silent; closing it");
    database.upstream().doubt_connections();
    let _ = vitals.socket.shutdown(std::net::Shutdown::Both);
    let Some((pid, server_start)) = vitals.backend.get() else { return Ok(()) };
    let sql = format!(
        "SELECT CASE WHEN at = $2 THEN pg_catalog.pg_terminate_backend($1) END FROM (SELECT {}) own(pid, at)",
        Vitals::BACKEND_SQL
    );
    database.ask(&sql, &[(pid, Type::INT4), (server_start, Type::TEXT)]).await.map(drop)
}
