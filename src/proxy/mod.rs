//! The server that clients connect to.

mod audit_log;
mod cancel;
mod clients;
mod constructs;
mod http;
mod listener;
mod login;
mod metrics;
mod relay;
mod secrets;
mod session;
mod startup;
mod upkeep;

use std::hash::{BuildHasher, Hash, RandomState};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwap;

pub use audit_log::AuditLog;
pub use listener::Listener;
pub use startup::ClientTls;
#[cfg(any(fuzzing, test))]
pub use {session::Session, startup::Startup};

use self::clients::Clients;
use self::constructs::Constructs;
use self::metrics::Metrics;
use self::secrets::Secrets;
use crate::access::Rules;
use crate::error::{SqlError, sqlstate};
use crate::loading;
use crate::rewrite::Rewriter;
use crate::upstream::{OwnPool, Parameters, ServerPool, SettingValues, Upstream};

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
    pub pool_size: usize,
    pub pool_timeout: Duration,
    pub max_clients: usize,
    pub login_timeout: Duration,
    pub drain_timeout: Duration,
    pub tls: Option<ClientTls>,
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
            pool_size: 20,
            pool_timeout: Duration::from_secs(30),
            max_clients: 100,
            login_timeout: Duration::from_secs(30),
            drain_timeout: Duration::ZERO,
            tls: None,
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
    constructs: Constructs,
    servers: ServerPool,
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
    /// Held while the rules are replaced. It guards the fingerprint of the catalog that they hold.
    upkeep: tokio::sync::Mutex<String>,
}

impl Proxy {
    /// Loads the policy. No client is accepted before that, so none meets half of it.
    pub async fn start(options: Options, upstream: Upstream) -> anyhow::Result<Arc<Self>> {
        let upstream = Arc::new(upstream);
        let database = OwnPool::new(Arc::clone(&upstream))?;
        let fingerprint = crate::catalog::fingerprint(&*database.get().await?).await?;
        let rules = loading::from_database(&options.policy, &database).await?;
        Self::with_rules(options, upstream, database, rules, fingerprint).await
    }

    pub async fn with_rules(
        options: Options,
        upstream: Arc<Upstream>,
        database: OwnPool,
        rules: Rules,
        fingerprint: String,
    ) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            secrets: ArcSwap::from_pointee(Secrets::read(&rules.policy).await?),
            rules: ArcSwap::from_pointee(rules),
            rewriter: Rewriter::default(),
            constructs: Constructs::default(),
            servers: ServerPool::new(upstream, options.pool_size)?,
            database,
            clients: Clients::default(),
            greetings: quick_cache::sync::Cache::new(1_000),
            logged: quick_cache::sync::Cache::new(50_000),
            metrics: Metrics::new()?,
            is_stopping: AtomicBool::new(false),
            catalog_is_stale: AtomicBool::new(false),
            upkeep: tokio::sync::Mutex::new(fingerprint),
            options,
        }))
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
