//! The server that clients connect to.

mod clients;
mod constructs;
mod listener;
mod login;
mod relay;
mod secrets;
mod session;
mod startup;
mod tokens;
mod upkeep;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::ArcSwap;

pub use listener::Listener;
pub use startup::ClientTls;

use self::clients::Clients;
use self::constructs::Constructs;
use self::secrets::Secrets;
use crate::access::Rules;
use crate::loading::{self, LoadError};
use crate::rewrite::Rewriter;
use crate::upstream::{OwnPool, Parameters, ServerPool, SettingValues, Upstream};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum PoolMode {
    /// A client keeps its server connection until it leaves
    Session,
    /// A client has a server connection only during a transaction
    Transaction,
}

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
    greetings: quick_cache::sync::Cache<SettingValues, Arc<Parameters>>,
    /// The withheld roles that have been logged: policy version, user and role.
    withheld: quick_cache::sync::Cache<(u64, String, usize), ()>,
    /// The last look at the schema failed, so the rules may not fit it.
    catalog_is_stale: AtomicBool,
    /// Held while the rules are replaced. It guards the fingerprint of the catalog that they hold.
    upkeep: tokio::sync::Mutex<String>,
}

impl Proxy {
    /// Loads the policy. No client is accepted before that, so none meets half of it.
    pub async fn start(options: Options, upstream: Upstream) -> Result<Arc<Self>, LoadError> {
        let upstream = Arc::new(upstream);
        let database = OwnPool::new(Arc::clone(&upstream))?;
        let fingerprint = crate::catalog::fingerprint(&*database.get().await?).await?;
        let rules = loading::from_database(&options.policy, &database).await?;
        Ok(Arc::new(Self {
            secrets: ArcSwap::from_pointee(Secrets::read(&rules.policy).await?),
            rules: ArcSwap::from_pointee(rules),
            rewriter: Rewriter::default(),
            constructs: Constructs::default(),
            servers: ServerPool::new(upstream, options.pool_size)?,
            database,
            clients: Clients::default(),
            greetings: quick_cache::sync::Cache::new(1_000),
            withheld: quick_cache::sync::Cache::new(10_000),
            catalog_is_stale: AtomicBool::new(false),
            upkeep: tokio::sync::Mutex::new(fingerprint),
            options,
        }))
    }
}
