//! Raw server connections, which carry clients' traffic.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Waker};

use bytes::{BufMut, BytesMut};
use deadpool::managed::{Manager, Metrics, Object, Pool, QueueMode, RecycleError, RecycleResult};
use postgres_protocol::authentication::{md5_hash, sasl};

use super::address::{Endpoint, Role};
use super::statements::Statements;
use super::{Upstream, UpstreamError};
use crate::rewrite::ServerSql;
use crate::wire::backend::Report;
use crate::wire::{Connection, Fields, Stream, frontend, put_message, put_sized, put_text};

const MAX_OWN_MESSAGE: usize = 16 << 20;

/// What the server has reported with ParameterStatus.
pub type Parameters = BTreeMap<Vec<u8>, Vec<u8>>;
/// Settings by their lower-case names.
pub type SettingValues = BTreeMap<String, String>;

pub type Server = Object<Connector>;

pub struct ServerConnection {
    pub connection: Connection,
    /// It moves into the client's session while that has the connection.
    pub state: Option<Box<ServerState>>,
    endpoint: Endpoint,
    cancel_key: BytesMut,
}

#[derive(Default)]
pub struct ServerState {
    pub parameters: Arc<Parameters>,
    pub settings: Arc<SettingValues>,
    /// The version of the rules whose `rowgate.*` settings exist on it.
    pub defined_for: Option<u64>,
    pub statements: Statements,
}

pub struct Connector(Arc<Upstream>);

pub struct ServerPool {
    pool: Pool<Connector>,
    upstream: Arc<Upstream>,
}

impl ServerPool {
    pub fn new(upstream: Arc<Upstream>, size: usize) -> Result<Self, UpstreamError> {
        // The connection used last has the warmest caches.
        let pool = Pool::builder(Connector(Arc::clone(&upstream))).max_size(size).queue_mode(QueueMode::Lifo).build();
        Ok(Self { pool: pool.map_err(|error| UpstreamError::Refused(error.to_string()))?, upstream })
    }

    /// Waits in turn. Cancel safe. A connection goes back when dropped, and is closed unless it has its `state`.
    pub async fn get(&self) -> Result<Server, UpstreamError> {
        self.pool.get().await.map_err(super::own::cause)
    }

    pub fn status(&self) -> deadpool::Status {
        self.pool.status()
    }

    /// Whether `get` would have to wait for another client.
    pub fn is_busy(&self) -> bool {
        let status = self.status();
        status.available == 0 && status.size + status.waiting >= status.max_size
    }

    pub fn discard(server: Server) {
        drop(Object::take(server));
    }

    /// Returns once the server has taken the request, so that it cannot hit a later statement.
    pub async fn cancel(&self, server: &ServerConnection) -> Result<(), UpstreamError> {
        let mut connection = Connection::new(self.upstream.dial(&mut server.endpoint.clone(), true).await?);
        let mut request = BytesMut::new();
        put_sized(&mut request, |out| {
            out.put_u32(frontend::CANCEL_REQUEST);
            out.put_slice(&server.cancel_key);
        });
        connection.write(&mut request).await?;
        // The only answer is that the server closes the connection.
        let _ = connection.fill(1).await;
        Ok(())
    }
}

impl Manager for Connector {
    type Type = ServerConnection;
    type Error = UpstreamError;

    async fn create(&self) -> Result<ServerConnection, UpstreamError> {
        // Boxed, or every `get` would carry, and copy, the room that a login needs.
        Box::pin(self.0.first_suitable(|stream, endpoint| ServerConnection::log_in(&self.0, stream, endpoint))).await
    }

    /// An idle server speaks only to say that it is going away.
    async fn recycle(&self, server: &mut ServerConnection, _: &Metrics) -> RecycleResult<UpstreamError> {
        let is_silent = server.connection.poll_read(&mut Context::from_waker(Waker::noop())).is_pending();
        if is_silent && server.state.is_some() && server.connection.input.is_empty() {
            Ok(())
        } else {
            Err(RecycleError::message("closed"))
        }
    }
}

impl ServerConnection {
    async fn log_in(upstream: &Upstream, stream: Stream, endpoint: Endpoint) -> Result<(Self, Role), UpstreamError> {
        let config = &upstream.config;
        let mut server =
            Self { connection: Connection::new(stream), state: None, endpoint, cancel_key: BytesMut::new() };
        let mut out = BytesMut::new();
        let parameters = [
            ("user", config.get_user()),
            ("database", config.get_dbname()),
            ("options", config.get_options()),
            ("client_encoding", Some("UTF8")),
            // Rowgate reads statements with these values, whatever the database's defaults are.
            ("search_path", upstream.search_path.get().map(String::as_str)),
            ("standard_conforming_strings", Some("on")),
            ("array_nulls", Some("on")),
            ("transform_null_equals", Some("off")),
        ];
        put_sized(&mut out, |out| {
            out.put_u32(frontend::PROTOCOL_3_0);
            parameters
                .iter()
                .filter_map(|(name, value)| Some([*name, (*value)?]))
                .flatten()
                .for_each(|it| put_text(out, it));
            out.put_u8(0);
        });
        server.connection.write(&mut out).await?;
        server.authenticate(config).await?;
        let mut state = Box::<ServerState>::default();
        server.until_ready(&mut state).await?.map_err(|_| UpstreamError::Refused("the login failed".to_owned()))?;
        let role = Role::of(|name| state.parameters.get(name.as_bytes()).is_some_and(|it| it == b"on"));
        server.state = Some(state);
        Ok((server, role))
    }

    async fn authenticate(&mut self, config: &tokio_postgres::Config) -> Result<(), UpstreamError> {
        let password = || {
            config.get_password().ok_or_else(|| {
                UpstreamError::Refused("the server asks for a password, and the URL has none".to_owned())
            })
        };
        let mut scram: Option<sasl::ScramSha256> = None;
        loop {
            let (tag, body) = self.connection.read_message(MAX_OWN_MESSAGE).await?;
            let (mut body, mut out) = (Fields(&body), BytesMut::new());
            if tag != b'R' {
                return Err(UpstreamError::Refused(Report::read(body)?.text(b'M').into_owned()));
            }
            match (body.number()?, &mut scram) {
                // A server that starts SCRAM must finish it, which proves that it knows the password.
                (0, None) => return Ok(()),
                (3, None) => password().map(|password| put_message(&mut out, b'p', |out| put_text(out, password)))?,
                (5, None) => {
                    let hash = md5_hash(
                        config.get_user().unwrap_or_default().as_bytes(),
                        password()?,
                        body.number()?.to_be_bytes(),
                    );
                    put_message(&mut out, b'p', |out| put_text(out, hash));
                }
                (10, None) => {
                    let first = scram
                        .insert(sasl::ScramSha256::new(password()?, sasl::ChannelBinding::unsupported()))
                        .message();
                    put_message(&mut out, b'p', |out| {
                        put_text(out, sasl::SCRAM_SHA_256);
                        out.put_u32(u32::try_from(first.len()).unwrap_or_default());
                        out.put_slice(first);
                    });
                }
                (11, Some(scram)) => {
                    scram.update(body.0)?;
                    put_message(&mut out, b'p', |out| out.put_slice(scram.message()));
                }
                (12, Some(exchange)) => {
                    exchange.finish(body.0)?;
                    scram = None;
                }
                _ => {
                    return Err(UpstreamError::Refused(
                        "the server asks for a kind of login that rowgate does not support".to_owned(),
                    ));
                }
            }
            self.connection.write(&mut out).await?;
        }
    }

    /// Runs one of the proxy's own statements. `Ok(Err(_))` is the server's error, as a message body.
    /// Not cancel safe.
    pub async fn run(
        &mut self,
        state: &mut ServerState,
        sql: &ServerSql,
    ) -> Result<Result<(), BytesMut>, UpstreamError> {
        let mut out = BytesMut::new();
        frontend::query(&mut out, sql.as_bytes());
        state.statements.unnamed = None;
        self.connection.write(&mut out).await?;
        self.until_ready(state).await
    }

    async fn until_ready(&mut self, state: &mut ServerState) -> Result<Result<(), BytesMut>, UpstreamError> {
        let mut outcome = Ok(());
        loop {
            let (tag, body) = self.connection.read_message(MAX_OWN_MESSAGE).await?;
            let mut fields = Fields(&body);
            match tag {
                b'Z' => return Ok(outcome),
                b'K' => self.cancel_key = body,
                b'S' => {
                    drop(Arc::make_mut(&mut state.parameters).insert(fields.text()?.to_vec(), fields.text()?.to_vec()))
                }
                b'E' if Report::read(fields)?.is_fatal() => {
                    return Err(UpstreamError::Refused(Report::read(fields)?.text(b'M').into_owned()));
                }
                b'E' => outcome = Err(body),
                _ => {}
            }
        }
    }
}
