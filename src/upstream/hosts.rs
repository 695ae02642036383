//! Finds a host that answers and fits `target_session_attrs`.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::UpstreamError;
use super::config::Config;
use super::server::ServerConnection;
use super::socket::Endpoint;
use super::tls::Mode;
use crate::error::sqlstate;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Where another address is still to be tried.
const CONNECT_TIMEOUT_OF_SEVERAL: Duration = Duration::from_secs(4);
/// For so long an address that gave no answer is tried last, or each new connection would wait for it.
const SILENCE_REMEMBERED: Duration = Duration::from_secs(60);

/// The database, as its connection string names it.
pub struct Upstream {
    pub(super) config: Config,
    /// As the first connection found it. All later ones ask for the same, since a database's default can change.
    pub(super) search_path: OnceLock<String>,
    silent_since: quick_cache::sync::Cache<Endpoint, Instant>,
    /// How often a connection has gone silent or ceased to fit. What befalls one has likely befallen the others.
    doubts: AtomicU64,
}

/// What a server is, as `target_session_attrs` tells them apart.
#[derive(Clone, Copy)]
pub struct Role {
    pub is_standby: bool,
    pub is_read_only: bool,
}

#[derive(Clone, Copy)]
pub enum Wanted {
    Any,
    ReadOnly(bool),
    Standby(bool),
}

impl Wanted {
    pub const NAMES: [(&str, &[Self]); 6] = [
        ("any", &[Self::Any]),
        ("read-write", &[Self::ReadOnly(false)]),
        ("read-only", &[Self::ReadOnly(true)]),
        ("primary", &[Self::Standby(false)]),
        ("standby", &[Self::Standby(true)]),
        ("prefer-standby", &[Self::Standby(true), Self::Any]),
    ];

    pub fn objection(self, role: Role) -> Option<&'static str> {
        match self {
            Self::ReadOnly(wanted) if wanted != (role.is_read_only || role.is_standby) => {
                Some(if wanted { "it is not read-only" } else { "it is read-only" })
            }
            Self::Standby(wanted) if wanted != role.is_standby => {
                Some(if wanted { "it is not a standby" } else { "it is a standby" })
            }
            _ => None,
        }
    }
}

impl Upstream {
    /// A libpq URL or `key=value` string. The environment fills in what it leaves out.
    pub fn parse(text: &str) -> Result<Self, UpstreamError> {
        Ok(Self {
            config: Config::read(text, &|name| std::env::var(name).ok())?,
            search_path: OnceLock::new(),
            silent_since: quick_cache::sync::Cache::new(100),
            doubts: AtomicU64::new(0),
        })
    }

    /// The names of the settings with a dot that `options` gives, as `-c app.secret=x` does.
    pub fn custom_settings(&self) -> BTreeSet<String> {
        let options = self.config.startup.iter().filter(|(name, _)| *name == "options");
        let names =
            options.flat_map(|(_, it)| it.split_ascii_whitespace()).filter_map(|it| Some(it.split_once('=')?.0));
        let bare = names.map(|it| it.strip_prefix("--").or_else(|| it.strip_prefix("-c")).unwrap_or(it));
        bare.filter(|it| it.contains('.')).map(|it| it.to_ascii_lowercase().replace('-', "_")).collect()
    }

    pub fn reload_certificates(&self) -> Result<(), String> {
        self.config.tls.reload()
    }

    /// Whether a server in this role may be used at all.
    pub fn accepts(&self, role: Role) -> bool {
        self.config.wanted.iter().any(|it| it.objection(role).is_none())
    }

    /// No connection that is idle now will be used again without a check.
    pub fn doubt_connections(&self) {
        self.doubts.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn doubts(&self) -> u64 {
        self.doubts.load(Ordering::Relaxed)
    }

    /// `application_name` is used unless the connection string gives one.
    pub(super) async fn connect(&self, application_name: Option<&str>) -> Result<ServerConnection, UpstreamError> {
        let mut failures = Vec::new();
        let endpoints = self.endpoints(&mut failures).await;
        for wanted in self.config.wanted {
            for (endpoint, left) in endpoints.iter().zip((0..endpoints.len()).rev()) {
                let usual = if left == 0 { CONNECT_TIMEOUT } else { CONNECT_TIMEOUT_OF_SEVERAL };
                let limit = self.config.connect_timeout.unwrap_or(usual);
                let failure = match timeout(limit, self.log_in(endpoint, *wanted, application_name)).await {
                    Ok(Ok(server)) => return Ok(server),
                    Ok(Err(error)) => error,
                    Err(_) => {
                        self.silent_since.insert(endpoint.clone(), Instant::now());
                        UpstreamError::Refused(format!("no answer in {} s", limit.as_secs()))
                    }
                };
                failures.push((endpoint.host.to_string(), failure));
            }
        }
        let mut causes: Vec<String> = failures.iter().map(|(host, cause)| format!("at {host}: {cause}")).collect();
        causes.dedup();
        let is_full = failures.iter().any(|(_, it)| it.is_full());
        Err(UpstreamError::Server {
            code: if is_full { sqlstate::TOO_MANY_CONNECTIONS } else { sqlstate::CONNECTION_FAILURE }.to_owned(),
            message: format!("cannot connect to the database {}", causes.join("; ")),
        })
    }

    /// In the order in which to try them.
    async fn endpoints(&self, failures: &mut Vec<(String, UpstreamError)>) -> Vec<Endpoint> {
        let mut endpoints = Vec::new();
        for host in &self.config.hosts {
            match Endpoint::all_of(host).await {
                Ok(found) => endpoints.extend(found),
                Err(error) => failures.push((host.to_string(), error.into())),
            }
        }
        let shuffler = self.config.shuffles_hosts.then(RandomState::new);
        endpoints.sort_by_cached_key(|endpoint| {
            let was_silent = self.silent_since.get(endpoint).is_some_and(|at| at.elapsed() < SILENCE_REMEMBERED);
            (was_silent, shuffler.as_ref().map(|it| it.hash_one(endpoint)))
        });
        endpoints
    }

    /// As in libpq, `allow` and `prefer` try the other way if the handshake fails or `pg_hba.conf` says no.
    async fn log_in(
        &self,
        at: &Endpoint,
        wanted: Wanted,
        name: Option<&str>,
    ) -> Result<ServerConnection, UpstreamError> {
        let mode = self.config.tls.mode;
        let first = ServerConnection::open(self, at, mode > Mode::Allow, wanted, name).await;
        let may_depend_on_tls = first.as_ref().is_err_and(|error| {
            matches!(error, UpstreamError::Tls(_)) || error.code() == Some(sqlstate::INVALID_AUTHORIZATION)
        });
        if may_depend_on_tls && matches!(mode, Mode::Allow | Mode::Prefer) && at.address.is_some() {
            return ServerConnection::open(self, at, mode == Mode::Allow, wanted, name).await.or(first);
        }
        first
    }
}
