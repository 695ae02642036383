//! Accepts clients, and lets them finish when the proxy stops.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::clients::Signal;
use super::login::{Exchange, Login, LoginError};
use super::relay::Relay;
use super::session::Session;
use super::startup::{Greeting, Startup, greet};
use super::{Proxy, proxy_protocol};
use crate::error::{SqlError, sqlstate};
use crate::upstream::SettingValues;
use crate::wire::{Connection, Encoding, backend, frontend};

/// Room above the limit for cancel requests, and for clients that are being told of the limit.
const SPARE_CONNECTIONS: usize = 1_000;

pub struct Listener(TcpListener);

impl Listener {
    pub async fn bind(address: &str) -> std::io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        socket2::SockRef::from(&listener).listen(4096)?;
        Ok(Self(listener))
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Serves until `stop`. Then open transactions may finish, for a limited time.
    pub async fn serve(self, proxy: Arc<Proxy>, stop: impl Future<Output = ()>) {
        let (mut clients, mut stop) = (JoinSet::new(), std::pin::pin!(stop));
        let upkeep = Arc::clone(&proxy).keep_up();
        loop {
            tokio::select! {
                accepted = self.0.accept() => match accepted {
                    Ok(_) if clients.len() >= proxy.options.max_clients + SPARE_CONNECTIONS => {}
                    Ok((socket, address)) => drop(clients.spawn(serve_client(Arc::clone(&proxy), socket, address))),
                    Err(error) => {
                        tracing::error!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                },
                Some(_) = clients.join_next() => {}
                () = &mut stop => break,
            }
        }
        drop(self.0);
        proxy.is_stopping.store(true, std::sync::atomic::Ordering::Relaxed);
        tracing::info!(clients = clients.len(), "stopping: open transactions may finish");
        let deadline = Instant::now() + proxy.options.drain_timeout;
        // Told again and again, since some are still logging in.
        while !clients.is_empty() && Instant::now() < deadline {
            proxy.clients.tell_all(|| Signal::Shutdown);
            let _ = tokio::time::timeout(Duration::from_millis(200), async {
                while clients.join_next().await.is_some() {}
            })
            .await;
            if proxy.clients.count() == 0 {
                break;
            }
        }
        // Waited for, since their last audit records are written as they end.
        clients.shutdown().await;
        drop(upkeep);
    }
}

async fn serve_client(proxy: Arc<Proxy>, mut socket: TcpStream, mut address: SocketAddr) {
    let _ = socket.set_nodelay(true);
    let _ = socket2::SockRef::from(&socket)
        .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(Duration::from_secs(60)));
    if proxy.options.proxy_protocol {
        let Some(own) = Box::pin(behind_balancer(&proxy, &mut socket, address)).await else { return };
        address = own;
    }
    // Boxed, so that an idle client does not keep the memory that its login took.
    let Some((mut connection, mut out, login, settings)) = Box::pin(log_in(&proxy, socket, address)).await else {
        return;
    };
    let limit = proxy.options.max_clients;
    let too_many = || SqlError::new(sqlstate::TOO_MANY_CONNECTIONS, format!("too many clients: the limit is {limit}"));
    let registered =
        proxy.clients.register(limit).map_err(|error| SqlError::new(sqlstate::IO_ERROR, error.to_string()));
    let registration = match registered.and_then(|it| it.ok_or_else(too_many)) {
        Ok(registration) => registration,
        Err(error) => {
            proxy.metrics.note_login(false);
            return Box::pin(turn_away(&mut connection, &mut out, &error, address)).await;
        }
    };
    proxy.metrics.note_login(true);
    tracing::debug!(client = registration.id, login = ?login.user, %address, "connected");
    let mut session = Box::new(Session::new(Arc::clone(&proxy), registration.id, login.user, login.token, settings));
    session.to_client = out;
    Relay::new(&proxy, connection, registration).run(session).await;
}

/// None if the connection does not start with a header.
async fn behind_balancer(proxy: &Proxy, socket: &mut TcpStream, balancer: SocketAddr) -> Option<SocketAddr> {
    match tokio::time::timeout(proxy.options.login_timeout, proxy_protocol::client_address(socket)).await.ok()? {
        Ok(address) => Some(address.unwrap_or(balancer)),
        Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
            tracing::warn!(address = %balancer, "a connection has no PROXY header, which --proxy-protocol requires");
            None
        }
        Err(_) => None,
    }
}

async fn log_in(
    proxy: &Proxy,
    socket: TcpStream,
    address: SocketAddr,
) -> Option<(Connection, BytesMut, Login, SettingValues)> {
    let deadline = Instant::now() + proxy.options.login_timeout;
    let tls = proxy.options.tls.as_ref().map(|it| it.offer());
    let Greeting { mut connection, is_encrypted, code, body } =
        timeout_at(deadline, greet(socket, tls.as_deref())).await.ok()?.ok()?;
    if code == frontend::CANCEL_REQUEST {
        let _ = timeout_at(deadline, proxy.cancel(&body)).await;
        connection.close(&mut BytesMut::new()).await;
        return None;
    }
    let mut out = BytesMut::new();
    let attempt = async {
        let startup = Startup::read(code, &body, &mut out)?;
        let exchange =
            Exchange { connection: &mut connection, out: &mut out, tls: tls.as_deref().filter(|_| is_encrypted) };
        proxy.authenticate(exchange, &startup, address.ip()).await.map(|login| (login, startup.settings))
    };
    let error = match timeout_at(deadline, attempt).await {
        Ok(Ok((login, settings))) => return Some((connection, out, login, settings)),
        Ok(Err(LoginError::Io(_))) => return None,
        Ok(Err(LoginError::Refused(error))) => error,
        Err(_) => SqlError::new(sqlstate::QUERY_CANCELED, "the login took too long"),
    };
    proxy.metrics.note_login(false);
    turn_away(&mut connection, &mut out, &error, address).await;
    None
}

async fn turn_away(connection: &mut Connection, out: &mut BytesMut, error: &SqlError, address: SocketAddr) {
    tracing::warn!(%address, sqlstate = error.code, reason = ?error.message, "login refused");
    backend::error(out, "FATAL", error, Encoding::Utf8);
    connection.close(out).await;
}
