use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::builder::BoolishValueParser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::{PolicyArgument, start_logging, upstream};
use crate::proxy::{ClientTls, Listener, Options, PoolMode, Proxy};

/// Run the proxy
#[derive(clap::Args)]
#[command(after_help = "SIGHUP reloads the policy. SIGTERM lets open transactions finish, then stops.\n\n\
    Example:\n  rowgate serve --policy policies/erp --upstream postgres://app:secret@localhost/erp --pool-mode transaction")]
pub struct Arguments {
    #[command(flatten)]
    policy: PolicyArgument,
    /// The database, as postgres://user:password@host:5432/name
    #[arg(long, env = "ROWGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: String,
    /// The address that clients connect to
    #[arg(long, env = "ROWGATE_LISTEN", value_name = "ADDRESS", default_value = "127.0.0.1:6543")]
    listen: String,
    /// How long a client keeps a server connection
    #[arg(long, env = "ROWGATE_POOL_MODE", value_enum, default_value_t = PoolMode::Session)]
    pool_mode: PoolMode,
    /// The most server connections for clients' traffic
    #[arg(long, env = "ROWGATE_POOL_SIZE", value_name = "N", default_value = "20")]
    pool_size: NonZeroUsize,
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
    /// The threads that serve clients [default: half of the cores, at most 8]
    #[arg(long, env = "ROWGATE_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,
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
    let parsed = text.parse::<jiff::SignedDuration>().or_else(|_| format!("{text}s").parse());
    let duration =
        parsed.ok().and_then(|it| Duration::try_from(it).ok()).filter(|it| it.as_secs() < u64::from(u32::MAX));
    duration.ok_or_else(|| "write it as 30s or 500ms".to_owned())
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    start_logging(&arguments.log)?;
    // The usual soft limit of 1,024 open files is far below the number of clients.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(soft, hard)| setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(1 << 20)), hard));
    let tls = arguments.tls_cert.as_ref().zip(arguments.tls_key.as_ref());
    let options = Options {
        policy: arguments.policy.policy,
        watch: arguments.watch,
        pool_mode: arguments.pool_mode,
        pool_size: arguments.pool_size.get().min(100_000),
        pool_timeout: arguments.pool_timeout,
        max_clients: arguments.max_clients.get().min(10_000_000),
        login_timeout: arguments.login_timeout,
        drain_timeout: arguments.drain_timeout,
        tls: tls
            .map(|(certificate, key)| {
                ClientTls::new(certificate, key, arguments.require_tls, arguments.require_channel_binding)
            })
            .transpose()?,
    };
    let mut hangups = signal(SignalKind::hangup())?;
    let proxy = Proxy::start(options, upstream(&arguments.upstream)?).await?;
    let stop = stop_signal()?;
    let listener =
        Listener::bind(&arguments.listen).await.with_context(|| format!("cannot listen on {}", arguments.listen))?;
    let address = listener.address()?;
    if !address.ip().is_loopback() && tls.is_none() {
        tracing::warn!("clients' traffic crosses the network unencrypted; give --tls-cert and --tls-key");
    }
    tracing::info!("listening on {address}");
    let reloader = Arc::clone(&proxy);
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            reloader.reload().await;
        }
    });
    listener.serve(proxy, stop).await;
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
