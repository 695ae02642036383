//! The server that clients connect to.

mod audit_log;
pub mod budget;
mod cancel;
mod clients;
mod constructs;
mod following;
mod http;
mod listener;
mod login;
mod metrics;
mod proxy_protocol;
mod relay;
mod reloading;
mod secrets;
mod session;
mod startup;
mod tls;
mod upkeep;

use std::hash::{BuildHasher, Hash, RandomState};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwap;

pub use audit_log::AuditLog;
pub use listener::Listener;
pub use tls::ClientTls;
#[cfg(any(fuzzing, test))]
pub use {session::Session, startup::Startup};

use self::budget::Budget;
use self::clients::Clients;
use self::constructs::Constructs;
use self::following::Following;
use self::metrics::Metrics;
use self::reloading::Reloads;
use self::secrets::Secrets;
use crate::access::Rules;
use crate::error::{SqlError, sqlstate};
use crate::rewrite::Rewriter;
use crate::upstream::{OWN_CONNECTIONS, OwnPool, Parameters, Retirement, ServerPool, SettingValues, Upstream};
use crate::{loading, policy};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum PoolMode {
    /// A client keeps its server connection until it leaves
    Session,
    /// A client has a server connection only during a transaction
    Transaction,
}

pub const SHADOW_WARNING: &str =
    "rowgate runs with --shadow and ENFORCES NOTHING: every login can read and change all data";

pub struct Options {
    pub policy: PathBuf,
    pub watch: bool,
    pub pool_mode: PoolMode,
    /// None follows the room that the server has.
    pub pool_size: Option<usize>,
    pub retirement: Retirement,
    pub pool_timeout: Duration,
    pub max_clients: usize,
    /// In bytes, for all long messages and slow rewrites in flight.
    pub rewrite_memory: usize,
    pub blocking_threads: usize,
    pub login_timeout: Duration,
    pub drain_timeout: Duration,
    pub tls: Option<ClientTls>,
    /// Each connection starts with a balancer's PROXY header.
    pub proxy_protocol: bool,
    pub audit_log: Option<AuditLog>,
    /// Statements run unchanged, and the logs say what would have become of them.
    pub shadow: bool,
    /// Timing each statement is left out where nobody can ask for the figures.
    pub keeps_metrics: bool,
    /// The other instances, as `host:port`.
    pub peers: Vec<String>,
}

impl Options {
    /// For a few clients on this machine.
    pub fn small(policy: PathBuf) -> Self {
        Self {
            policy,
            watch: true,
            pool_mode: PoolMode::Transaction,
            pool_size: Some(20),
            retirement: Retirement::default(),
            pool_timeout: Duration::from_secs(30),
            max_clients: 100,
            rewrite_memory: budget::DEFAULT_BYTES,
            blocking_threads: 4,
            login_timeout: Duration::from_secs(30),
            drain_timeout: Duration::ZERO,
            tls: None,
            proxy_protocol: false,
            audit_log: None,
            shadow: false,
            keeps_metrics: false,
            peers: Vec::new(),
        }
    }
}

/// What all clients share.
pub struct Proxy {
    options: Options,
    rules: ArcSwap<Rules>,
    secrets: ArcSwap<Secrets>,
    rewriter: Rewriter,
    budget: Budget,
    constructs: Constructs,
    servers: ServerPool,
    /// How many more connections the server had at the start, if the pool's size follows from that.
    room: Option<usize>,
    database: OwnPool,
    clients: Clients,
    /// What the server reports under these startup settings, so that a login needs no server connection.
    greetings: quick_cache::sync::Cache<SettingValues, (std::time::Instant, Arc<Parameters>)>,
    /// The hashes of what has been logged and need not be again.
    logged: quick_cache::sync::Cache<u64, ()>,
    metrics: Metrics,
    is_stopping: AtomicBool,
    /// The last look at the schema failed, so the rules may not fit it.
    catalog_is_stale: AtomicBool,
    /// Each client whose migration may have freed a name holds a clone, until the catalog shows the outcome.
    renamings: Arc<()>,
    following: tokio::sync::Mutex<Following>,
    reloads: Reloads,
}

/// A quarter of the room is left to migrations, admins and a second instance's start.
fn fitting_pool_size(room: usize, database: &OwnPool) -> usize {
    (room * 3 / 4).saturating_sub(OWN_CONNECTIONS - database.open_connections()).max(1)
}

impl Proxy {
    /// Loads the policy. No client is accepted before that, so none meets half of it.
    pub async fn start(options: Options, upstream: Upstream) -> anyhow::Result<Arc<Self>> {
        let (sources, upstream) = (policy::read_sources(&options.policy)?, Arc::new(upstream));
        // Before anything else is left on a backend, since this is where a transaction pooler shows.
        drop(ServerPool::new(Arc::clone(&upstream), 1, options.retirement)?.try_get().await?);
        let database = OwnPool::new(Arc::clone(&upstream))?;
        let mut following = Following::new(&database, options.retirement);
        let rules = loading::tried_on_server(sources, following.look(&database, true).await?, &database).await?;
        let proxy = Self::with_rules(options, upstream, database, rules).await?;
        *proxy.following.lock().await = following;
        Ok(proxy)
    }

    pub async fn with_rules(
        options: Options,
        upstream: Arc<Upstream>,
        database: OwnPool,
        rules: Rules,
    ) -> anyhow::Result<Arc<Self>> {
        let secrets = Secrets::read(&rules.policy).await?;
        let room = if options.pool_size.is_none() { Some(database.room().await?) } else { None };
        let pool_size = options.pool_size.unwrap_or_else(|| fitting_pool_size(room.unwrap_or_default(), &database));
        Ok(Arc::new(Self {
            secrets: ArcSwap::from_pointee(secrets),
            rules: ArcSwap::from_pointee(rules),
            rewriter: Rewriter::default(),
            budget: Budget::new(options.rewrite_memory, options.blocking_threads),
            constructs: Constructs::default(),
            servers: ServerPool::new(upstream, pool_size, options.retirement)?,
            following: Following::new(&database, options.retirement).into(),
            room,
            database,
            clients: Clients::default(),
            greetings: quick_cache::sync::Cache::new(1_000),
            logged: quick_cache::sync::Cache::new(50_000),
            metrics: Metrics::new()?,
            is_stopping: AtomicBool::new(false),
            catalog_is_stale: AtomicBool::new(false),
            renamings: Arc::default(),
            reloads: Reloads::default(),
            options,
        }))
    }

    pub fn log_sizes(&self) {
        tracing::info!("large statements share {} MiB of memory", self.options.rewrite_memory >> 20);
        let size = self.servers.status().max_size;
        match self.room {
            Some(room) => {
                tracing::info!("the pool size is {size}, since the server has room for {room} more connections")
            }
            None => tracing::info!("the pool size is {size}, as --pool-size says"),
        }
    }

    pub fn audit_log(&self) -> Option<&AuditLog> {
        self.options.audit_log.as_ref()
    }

    /// Why no statement may run now.
    fn outage(&self) -> Option<SqlError> {
        let error = if self.catalog_is_stale() {
            SqlError::new(sqlstate::CONNECTION_FAILURE, "rowgate cannot read the database's schema")
        } else if self.audit_is_failing() {
            SqlError::new(sqlstate::IO_ERROR, "rowgate cannot write its audit log")
        } else {
            return None;
        };
        Some(error.with_hint("The proxy's log has the cause."))
    }

    fn audit_is_failing(&self) -> bool {
        self.audit_log().is_some_and(AuditLog::is_failing)
    }

    /// True the first time, for what is to be logged only once.
    fn is_news(&self, event: impl Hash) -> bool {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let hash = HASHER.hash_one(event);
        let is_news = self.logged.get(&hash).is_none();
        if is_news {
            self.logged.insert(hash, ());
        }
        is_news
    }
}
