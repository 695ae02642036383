use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::builder::BoolishValueParser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::arguments::{PolicyArgument, UpstreamArgument};
use super::output::complain;
use super::{limits, start_logging};
use crate::policy::parse_duration;
use crate::proxy::{AuditLog, ClientTls, Listener, Options, PoolMode, Proxy, SHADOW_WARNING};
use crate::upstream::Retirement;

/// Run the proxy
#[derive(clap::Args)]
#[command(
    after_help = "SIGHUP reloads the policy and the certificates, and reopens the audit log. SIGTERM lets open transactions finish, then stops.\n\n\
    Example:\n  rowgate serve --policy policies/erp --upstream postgres://app:secret@localhost/erp --pool-mode transaction"
)]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArgument,
    #[command(flatten)]
    upstream: UpstreamArgument,
    /// The address that clients connect to
    #[arg(long, env = "ROWGATE_LISTEN", value_name = "ADDRESS", default_value = "127.0.0.1:6543")]
    listen: String,
    /// How long a client keeps a server connection
    #[arg(long, env = "ROWGATE_POOL_MODE", value_enum, default_value_t = PoolMode::Session)]
    pool_mode: PoolMode,
    /// The most server connections for clients' traffic [default: three quarters of the room that the server has]
    #[arg(long, env = "ROWGATE_POOL_SIZE", value_name = "N")]
    pool_size: Option<NonZeroUsize>,
    /// Close a server connection of this age once no client has it; 0 for never
    #[arg(long, env = "ROWGATE_SERVER_LIFETIME", value_name = "DURATION", default_value = "1h", value_parser = duration)]
    server_lifetime: Duration,
    /// Close a server connection that no client has had for so long; 0 for never
    #[arg(long, env = "ROWGATE_SERVER_IDLE_TIMEOUT", value_name = "DURATION", default_value = "10m", value_parser = duration)]
    server_idle_timeout: Duration,
    /// How long a statement waits for a server connection
    #[arg(long, env = "ROWGATE_POOL_TIMEOUT", value_name = "DURATION", default_value = "30s", value_parser = duration)]
    pool_timeout: Duration,
    /// The most clients at once
    #[arg(long, env = "ROWGATE_MAX_CLIENTS", value_name = "N", default_value = "10000")]
    max_clients: NonZeroUsize,
    /// How long a login may take
    #[arg(long, env = "ROWGATE_LOGIN_TIMEOUT", value_name = "DURATION", default_value = "15s", value_parser = duration)]
    login_timeout: Duration,
    /// How long open transactions get after SIGTERM
    #[arg(long, env = "ROWGATE_DRAIN_TIMEOUT", value_name = "DURATION", default_value = "30s", value_parser = duration)]
    drain_timeout: Duration,
    /// Reload the policy when its files change
    #[arg(long, env = "ROWGATE_WATCH", value_parser = BoolishValueParser::new())]
    watch: bool,
    /// The certificate chain for clients' TLS, in PEM
    #[arg(long, env = "ROWGATE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, env = "ROWGATE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Refuse clients without TLS
    #[arg(long, env = "ROWGATE_REQUIRE_TLS", requires = "tls_cert", value_parser = BoolishValueParser::new())]
    require_tls: bool,
    /// Refuse clients without SCRAM channel binding
    #[arg(long, env = "ROWGATE_REQUIRE_CHANNEL_BINDING", requires = "tls_cert", value_parser = BoolishValueParser::new())]
    require_channel_binding: bool,
    /// Take each client's address from the PROXY header (version 1 or 2) that a load balancer sends first
    #[arg(long, env = "ROWGATE_PROXY_PROTOCOL", value_parser = BoolishValueParser::new())]
    proxy_protocol: bool,
    /// Serve /metrics, /healthz and /readyz here
    #[arg(long, env = "ROWGATE_HTTP", value_name = "ADDRESS")]
    http: Option<String>,
    /// Append a line of JSON for each statement to this file
    #[arg(long, env = "ROWGATE_AUDIT_LOG", value_name = "FILE")]
    audit_log: Option<PathBuf>,
    /// ENFORCE NOTHING, and log what would be refused or filtered
    #[arg(long, env = "ROWGATE_SHADOW", value_parser = BoolishValueParser::new())]
    shadow: bool,
    /// Another instance behind the same load balancer, to which cancel requests for unknown clients are passed on
    #[arg(long, env = "ROWGATE_PEER", value_name = "HOST:PORT", value_delimiter = ',', value_parser = host_and_port)]
    peer: Vec<String>,
    /// The threads that serve clients [default: half of the cores, at most 8]
    #[arg(long, env = "ROWGATE_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// The memory that all large statements in flight share, in MiB [default: 1024, or less under a memory limit]
    #[arg(long, env = "ROWGATE_REWRITE_MEMORY", value_name = "MIB", value_parser = clap::value_parser!(u32).range(64..=1 << 20))]
    rewrite_memory: Option<u32>,
    /// What to log: error, warn, info or debug
    #[arg(long, env = "ROWGATE_LOG", value_name = "LEVEL", default_value = "info")]
    log: String,
}

impl Arguments {
    pub fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.map_or((cores / 2).clamp(1, 8), |it| it.get().min(256))
    }
}

/// `30s`, `500ms`, or a number of seconds.
fn duration(text: &str) -> Result<Duration, String> {
    let parsed = parse_duration(text).or_else(|| parse_duration(&format!("{text}s")));
    let duration = parsed.filter(|it| it.as_secs() < u64::from(u32::MAX));
    duration.ok_or_else(|| "write it as 30s or 500ms".to_owned())
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let has_port = text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    has_port.then(|| text.to_owned()).ok_or("write it as host:6543")
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    start_logging(&arguments.log)?;
    // The usual soft limit of 1,024 open files is far below the number of clients.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(soft, hard)| setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(1 << 20)), hard));
    let tls = arguments.tls_cert.as_ref().zip(arguments.tls_key.as_ref());
    let open_log =
        |path: &Path| AuditLog::open(path).with_context(|| format!("cannot open the audit log {}", path.display()));
    let threads = arguments.threads();
    let options = Options {
        rewrite_memory: arguments
            .rewrite_memory
            .map_or_else(|| limits::rewrite_memory(threads), |it| (it as usize) << 20),
        blocking_threads: limits::blocking_threads(threads),
        policy: arguments.policy.policy,
        watch: arguments.watch,
        pool_mode: arguments.pool_mode,
        pool_size: arguments.pool_size.map(|it| it.get().min(100_000)),
        retirement: Retirement { lifetime: arguments.server_lifetime, idle_timeout: arguments.server_idle_timeout },
        proxy_protocol: arguments.proxy_protocol,
        pool_timeout: arguments.pool_timeout,
        max_clients: arguments.max_clients.get().min(10_000_000),
        login_timeout: arguments.login_timeout,
        drain_timeout: arguments.drain_timeout,
        tls: tls
            .map(|(certificate, key)| {
                ClientTls::new(certificate, key, arguments.require_tls, arguments.require_channel_binding)
            })
            .transpose()?,
        audit_log: arguments.audit_log.as_deref().map(open_log).transpose()?,
        shadow: arguments.shadow,
        keeps_metrics: arguments.http.is_some(),
        peers: arguments.peer,
    };
    let mut hangups = signal(SignalKind::hangup())?;
    let proxy = Proxy::start(options, arguments.upstream.parse()?).await?;
    let stop = stop_signal()?;
    let listener =
        Listener::bind(&arguments.listen).await.with_context(|| format!("cannot listen on {}", arguments.listen))?;
    let address = listener.address()?;
    if !address.ip().is_loopback() && tls.is_none() {
        tracing::warn!("clients' traffic crosses the network unencrypted; give --tls-cert and --tls-key");
    }
    if let Some(address) = &arguments.http {
        let http =
            tokio::net::TcpListener::bind(address).await.with_context(|| format!("cannot serve HTTP on {address}"))?;
        tracing::info!("serving HTTP on {}", http.local_addr()?);
        tokio::spawn(Arc::clone(&proxy).serve_http(http));
    }
    if arguments.shadow {
        // Past the log's filter, so that no --log hides it.
        complain(format!("WARNING: {SHADOW_WARNING}"));
    }
    proxy.log_sizes();
    tracing::info!("listening on {address}");
    let reloader = Arc::clone(&proxy);
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            reloader.audit_log().into_iter().for_each(AuditLog::reopen);
            reloader.request_reload();
        }
    });
    listener.serve(Arc::clone(&proxy), stop).await;
    if let Some(log) = proxy.audit_log() {
        log.finish().await.map_err(|bytes| anyhow::anyhow!("{bytes} bytes of audit records could not be written"))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Catches SIGTERM and SIGINT from now on.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
