//! Opens a socket to one of the upstream's addresses, and has the kernel notice when the other end is gone.

use std::net::SocketAddr;
use std::time::Duration;

use socket2::{SockRef, Socket, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use super::UpstreamError;
use super::config::{Config, Host};
use super::conninfo::Conninfo;
use super::tls::Encrypted;
use crate::wire::Stream;

/// Together they find a dead peer in ten seconds.
const IDLE: Duration = Duration::from_secs(4);
const INTERVAL: Duration = Duration::from_secs(2);
const PROBES: u32 = 3;
const USER_TIMEOUT: Duration = Duration::from_secs(10);

/// One address of a host.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub host: Host,
    /// None for a Unix socket.
    pub address: Option<SocketAddr>,
}

pub struct Keepalive {
    probing: Option<TcpKeepalive>,
    /// As the parameter gives it. Zero leaves it to the system.
    user_timeout: Option<Duration>,
}

impl Keepalive {
    pub fn read(given: &mut Conninfo) -> Result<Self, UpstreamError> {
        // Zero asks for the system's own value.
        let mut value = |key, default: u64| {
            let number = given.number(key)?.map_or(default, |it| u64::try_from(it).unwrap_or_default());
            Ok::<_, UpstreamError>(Some(number).filter(|it| *it > 0))
        };
        let mut probing = TcpKeepalive::new();
        if let Some(idle) = value("keepalives_idle", IDLE.as_secs())? {
            probing = probing.with_time(Duration::from_secs(idle));
        }
        if let Some(interval) = value("keepalives_interval", INTERVAL.as_secs())? {
            probing = probing.with_interval(Duration::from_secs(interval));
        }
        if let Some(probes) = value("keepalives_count", PROBES.into())? {
            probing = probing.with_retries(u32::try_from(probes).unwrap_or(PROBES));
        }
        let milliseconds = given.number("tcp_user_timeout")?.map(|it| u64::try_from(it).unwrap_or_default());
        Ok(Self {
            probing: (given.number("keepalives")? != Some(0)).then_some(probing),
            user_timeout: milliseconds.map(Duration::from_millis),
        })
    }

    /// The kernel also counts the time for which a live server reads nothing, as when a `COPY` waits for a lock. So the default
    /// is off while `is_backed_up`. A timeout that the admin gave always holds.
    pub fn set_user_timeout(&self, socket: &Socket, is_backed_up: bool) {
        let limit = self.user_timeout.or((!is_backed_up).then_some(USER_TIMEOUT));
        // It fails on a Unix socket, and other systems have no such option.
        #[cfg(target_os = "linux")]
        let _ = socket.set_tcp_user_timeout(limit);
        #[cfg(not(target_os = "linux"))]
        let _ = (socket, limit);
    }
}

pub struct Dialled {
    pub stream: Stream,
    /// A second handle, to set options and to shut it down from elsewhere.
    pub socket: Socket,
    pub tls: Option<Encrypted>,
}

impl Endpoint {
    pub async fn all_of(host: &Host) -> std::io::Result<Vec<Self>> {
        let addresses: Vec<Option<SocketAddr>> = match host.address {
            Some(address) => vec![Some((address, host.port).into())],
            None if host.socket_file().is_some() => vec![None],
            None => tokio::net::lookup_host((host.name.as_str(), host.port)).await?.map(Some).collect(),
        };
        Ok(addresses.into_iter().map(|address| Self { host: host.clone(), address }).collect())
    }

    pub async fn dial(&self, config: &Config, asks_for_tls: bool) -> Result<Dialled, UpstreamError> {
        let Some(address) = self.address else {
            let stream = UnixStream::connect(self.host.socket_file().unwrap_or_default()).await?;
            check_peer(&stream, config.peer.as_deref())?;
            return Ok(Dialled { socket: SockRef::from(&stream).try_clone()?, stream: Box::new(stream), tls: None });
        };
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let socket = SockRef::from(&stream).try_clone()?;
        config.keepalive.probing.iter().try_for_each(|it| socket.set_tcp_keepalive(it))?;
        config.keepalive.set_user_timeout(&socket, false);
        let (stream, tls) = if asks_for_tls {
            config.tls.start(&self.host.name, stream).await?
        } else {
            (Box::new(stream) as Stream, None)
        };
        Ok(Dialled { stream, socket, tls })
    }
}

fn check_peer(stream: &UnixStream, wanted: Option<&str>) -> Result<(), UpstreamError> {
    let Some(wanted) = wanted else { return Ok(()) };
    let user = nix::unistd::User::from_uid(stream.peer_cred()?.uid().into()).ok().flatten();
    if user.is_some_and(|it| it.name == wanted) {
        return Ok(());
    }
    Err(UpstreamError::Refused(format!("the server does not run as \"{wanted}\", which requirepeer names")))
}
