//! The upstream's URL, and reaching one of its hosts.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Config;
use tokio_postgres::config::Host;

use super::UpstreamError;
use super::tls::{Mode, Tls};
use crate::wire::{Stream, frontend, put_sized};

const SESSION_ATTRIBUTES: &str = "target_session_attrs";
const DEFAULT_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Has no `Debug`, since it holds the password.
pub struct Upstream {
    pub(super) config: Config,
    /// As the first connection found it. All later ones ask for the same, since a database's default can change.
    pub(super) search_path: OnceLock<String>,
    tls: Tls,
    /// The hosts are tried for each of these in turn.
    wanted: &'static [Wanted],
}

/// What a server is, as `target_session_attrs` tells them apart.
#[derive(Clone, Copy)]
pub(super) struct Role {
    is_standby: bool,
    is_read_only: bool,
}

impl Role {
    pub fn of(is_on: impl Fn(&str) -> bool) -> Self {
        let is_standby = is_on("in_hot_standby");
        Self { is_standby, is_read_only: is_standby || is_on("default_transaction_read_only") }
    }
}

#[derive(Clone, Copy)]
enum Wanted {
    Any,
    ReadOnly(bool),
    Standby(bool),
}

impl Wanted {
    fn named(name: &str) -> Result<&'static [Self], UpstreamError> {
        Ok(match name {
            "any" => &[Self::Any],
            "read-write" => &[Self::ReadOnly(false)],
            "read-only" => &[Self::ReadOnly(true)],
            "primary" => &[Self::Standby(false)],
            "standby" => &[Self::Standby(true)],
            "prefer-standby" => &[Self::Standby(true), Self::Any],
            _ => return Err(UpstreamError::Address(format!("unknown target_session_attrs \"{name}\""))),
        })
    }

    fn objection(self, role: Role) -> Option<String> {
        let (what, is, should_be) = match self {
            Self::Any => return None,
            Self::ReadOnly(wanted) => ("read-only", role.is_read_only, wanted),
            Self::Standby(wanted) => ("a standby", role.is_standby, wanted),
        };
        (is != should_be).then(|| format!("it is {}{what}", if is { "" } else { "not " }))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Endpoint {
    host: Host,
    port: u16,
    /// Once it has been dialled. Its name may have other addresses too, or come to have.
    address: Option<SocketAddr>,
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.host {
            Host::Tcp(name) => write!(f, "{name}:{}", self.port),
            Host::Unix(folder) => write!(f, "{}:{}", folder.display(), self.port),
        }
    }
}

impl Upstream {
    /// A libpq URL or `key=value` string.
    pub fn parse(url: &str) -> Result<Self, UpstreamError> {
        // The driver knows only some of libpq's TLS keys and session attributes, so they are all taken out first.
        let is_url = url.split('=').next().is_some_and(|it| it.contains("://"));
        let (head, pairs) = if is_url { url.split_once('?').unwrap_or((url, "")) } else { ("", url) };
        let (own, others): (Vec<&str>, Vec<&str>) =
            if is_url { pairs.split('&').collect() } else { split_pairs(pairs) }
                .into_iter()
                .partition(|it| it.starts_with("ssl") || it.starts_with(SESSION_ATTRIBUTES));
        let rest = if is_url { format!("{head}?{}", others.join("&")) } else { others.join(" ") };
        let mut config: Config = rest.trim_end_matches('?').parse().map_err(|error: tokio_postgres::Error| {
            // The parser's messages can quote a part of the password.
            let cause = std::error::Error::source(&error)
                .map(ToString::to_string)
                .filter(|it| it.starts_with("invalid value") || is_url && it.starts_with("unknown option"));
            UpstreamError::Address(
                cause.unwrap_or_else(|| "write it as postgres://user:password@host:5432/database".to_owned()),
            )
        })?;
        // What was not taken out, or not whole, must not be lost: it may demand TLS.
        let defaults = Config::new();
        if own.iter().any(|it| !it.contains('='))
            || config.get_ssl_mode() != defaults.get_ssl_mode()
            || config.get_target_session_attrs() != defaults.get_target_session_attrs()
        {
            return Err(UpstreamError::Address(
                "write each option as key=value without spaces, and a \"?\" in a password as %3F".to_owned(),
            ));
        } else if config.get_user().is_none() || config.get_hosts().is_empty() {
            return Err(UpstreamError::Address(
                "it needs a user and a host, as in postgres://user:password@host:5432/database".to_owned(),
            ));
        } else if config.get_channel_binding() == tokio_postgres::config::ChannelBinding::Require {
            return Err(UpstreamError::Address(
                "channel_binding=require is not supported; use sslmode=verify-full".to_owned(),
            ));
        }
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        config.ssl_mode(tokio_postgres::config::SslMode::Disable);
        let decode =
            |text: &str| percent_encoding::percent_decode_str(text.trim_matches('\'')).decode_utf8_lossy().into_owned();
        let pairs = own.iter().filter_map(|it| it.split_once('=')).map(|(key, value)| (key, decode(value)));
        let (wanted, tls): (Vec<_>, Vec<_>) = pairs.partition(|(key, _)| *key == SESSION_ATTRIBUTES);
        let wanted = Wanted::named(wanted.last().map_or("any", |(_, name)| name))?;
        Ok(Self { config, search_path: OnceLock::new(), tls: Tls::new(tls.into_iter())?, wanted })
    }

    /// Tries the hosts in order.
    pub(super) async fn first_suitable<T, F>(&self, log_in: impl Fn(Stream, Endpoint) -> F) -> Result<T, UpstreamError>
    where
        F: Future<Output = Result<(T, Role), UpstreamError>>,
    {
        let ports = self.config.get_ports();
        let mut failure = UpstreamError::Address("it names no host".to_owned());
        let hosts = || self.config.get_hosts().iter().enumerate();
        for (wanted, (position, host)) in
            self.wanted.iter().flat_map(|it| hosts().map(move |host| (it, host))).collect::<Vec<_>>()
        {
            let mut endpoint = Endpoint {
                address: None,
                host: host.clone(),
                port: ports.get(position).or(ports.first()).copied().unwrap_or(DEFAULT_PORT),
            };
            let attempt = async {
                let first =
                    log_in(self.dial(&mut endpoint, self.tls.mode != Mode::Allow).await?, endpoint.clone()).await;
                if first.is_err() && self.tls.mode == Mode::Allow {
                    log_in(self.dial(&mut endpoint, true).await?, endpoint.clone()).await
                } else {
                    first
                }
            };
            let limit = self.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
            let cause = match tokio::time::timeout(limit, attempt).await {
                Ok(Ok((connection, role))) => match wanted.objection(role) {
                    Some(objection) => objection,
                    None => return Ok(connection),
                },
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer in {} s", limit.as_secs()),
            };
            failure = UpstreamError::Unreachable { host: endpoint.to_string(), cause };
        }
        Err(failure)
    }

    pub(super) async fn dial(&self, endpoint: &mut Endpoint, try_tls: bool) -> Result<Stream, UpstreamError> {
        let name = match &endpoint.host {
            Host::Unix(folder) => {
                return Ok(Box::new(UnixStream::connect(folder.join(format!(".s.PGSQL.{}", endpoint.port))).await?));
            }
            Host::Tcp(name) => name,
        };
        let mut socket = match endpoint.address {
            Some(address) => TcpStream::connect(address).await?,
            None => TcpStream::connect((name.as_str(), endpoint.port)).await?,
        };
        endpoint.address = Some(socket.peer_addr()?);
        socket.set_nodelay(true)?;
        socket2::SockRef::from(&socket)
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        if self.tls.mode == Mode::Disable || !try_tls {
            return Ok(Box::new(socket));
        }
        let mut request = BytesMut::new();
        put_sized(&mut request, |out| out.put_u32(frontend::TLS_REQUEST));
        socket.write_all(&request).await?;
        match socket.read_u8().await? {
            b'S' => self.tls.handshake(name, socket).await,
            b'N' if self.tls.mode <= Mode::Prefer => Ok(Box::new(socket)),
            b'N' => Err(UpstreamError::Refused("the server does not offer TLS, and sslmode requires it".to_owned())),
            _ => Err(UpstreamError::Refused("it does not answer as PostgreSQL does".to_owned())),
        }
    }
}

/// At the spaces that no quote or backslash keeps in a value.
fn split_pairs(text: &str) -> Vec<&str> {
    let (mut is_quoted, mut is_escaped, mut last) = (false, false, ' ');
    let is_between = |letter: char| {
        let was_escaped = std::mem::take(&mut is_escaped);
        match letter {
            _ if was_escaped => {}
            '\\' => is_escaped = true,
            '\'' => is_quoted = !is_quoted && last == '=',
            _ => {}
        }
        if !letter.is_ascii_whitespace() {
            last = letter;
        }
        letter.is_ascii_whitespace() && !is_quoted && !was_escaped
    };
    text.split(is_between).collect()
}
