//! One connection to the database, as raw messages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::{BufMut, BytesMut};

use super::hosts::{Role, Wanted};
use super::socket::{Dialled, Endpoint};
use super::statements::Statements;
use super::watchdog::Vitals;
use super::{Upstream, UpstreamError};
use crate::error::sqlstate;
use crate::rewrite::ServerSql;
use crate::wire::backend::Report;
use crate::wire::{Connection, Fields, frontend, put_sized, put_text};

const MAX_OWN_MESSAGE: usize = 16 << 20;
const READ_ONLY: &str = "default_transaction_read_only";

/// Rowgate reads statements with these values, whatever the database's defaults are.
const PINNED: [(&str, &str); 3] =
    [("standard_conforming_strings", "on"), ("array_nulls", "on"), ("transform_null_equals", "off")];

/// What the server has reported with ParameterStatus.
pub type Parameters = BTreeMap<Vec<u8>, Vec<u8>>;
/// Settings by their lower-case names.
pub type SettingValues = BTreeMap<String, String>;

pub struct ServerConnection {
    pub connection: Connection,
    /// It moves into the client's session while that has the connection.
    pub state: Option<Box<ServerState>>,
    pub(super) vitals: Arc<Vitals>,
    pub(super) idle_since: Instant,
    /// The upstream's count of doubts when this connection last answered.
    pub(super) doubts_seen: u64,
    endpoint: Endpoint,
    is_encrypted: bool,
    /// What it was chosen for.
    wanted: Wanted,
    cancel_key: BytesMut,
}

#[derive(Default)]
pub struct ServerState {
    pub parameters: Arc<Parameters>,
    pub settings: Arc<SettingValues>,
    /// The version of the rules whose `rowgate.*` settings exist on it.
    pub defined_for: Option<u64>,
    pub statements: Statements,
    /// Set while `currval` or `lastval` may have a value. The client that may read it holds the same number.
    pub sequence_ticket: Option<u64>,
}

impl ServerState {
    fn role(&self) -> Role {
        let is_on = |name: &str| self.parameters.get(name.as_bytes()).is_some_and(|it| it == b"on");
        Role { is_standby: is_on("in_hot_standby"), is_read_only: is_on(READ_ONLY) }
    }
}

/// The server's answer to one of the proxy's own statements.
#[derive(Default)]
struct Answer {
    last_row: Vec<String>,
    error: Option<BytesMut>,
}

impl ServerConnection {
    pub(super) async fn open(
        upstream: &Upstream,
        endpoint: &Endpoint,
        asks_for_tls: bool,
        wanted: Wanted,
        application_name: Option<&str>,
    ) -> Result<Self, UpstreamError> {
        let path = upstream.search_path.get().map(|it| ("search_path", it.as_str()));
        let required: Vec<(&str, &str)> = PINNED.into_iter().chain(path).collect();
        let start = |settings| Self::log_in(upstream, endpoint, asks_for_tls, wanted, application_name, settings);
        let (mut server, mut state) = match start(&required).await {
            // PgBouncer refuses settings that it does not know. The database's defaults may do, which is checked below.
            Err(error) if error.code() == Some(sqlstate::PROTOCOL_VIOLATION) => start(&[]).await?,
            other => other?,
        };
        if let Some(objection) = wanted.objection(state.role()) {
            return Err(UpstreamError::Refused(objection.to_owned()));
        }
        server.check_settings(upstream, &mut state).await?;
        server.state = Some(state);
        Ok(server)
    }

    async fn log_in(
        upstream: &Upstream,
        endpoint: &Endpoint,
        asks_for_tls: bool,
        wanted: Wanted,
        application_name: Option<&str>,
        settings: &[(&str, &str)],
    ) -> Result<(Self, Box<ServerState>), UpstreamError> {
        let (config, doubts_seen) = (&upstream.config, upstream.doubts());
        let Dialled { stream, socket, tls } = endpoint.dial(config, asks_for_tls).await?;
        let (mut connection, mut out) = (Connection::new(stream), BytesMut::new());
        let fixed = [("user", config.user.as_str()), ("database", &config.database), ("client_encoding", "UTF8")];
        let parameters: BTreeMap<&str, &str> = application_name
            .map(|it| ("application_name", it))
            .into_iter()
            .chain(config.startup.iter().map(|(name, value)| (*name, value.as_str())))
            .chain(fixed)
            .chain(settings.iter().copied())
            .collect();
        put_sized(&mut out, |out| {
            out.put_u32(frontend::PROTOCOL_3_0);
            parameters.into_iter().flat_map(<[_; 2]>::from).for_each(|it| put_text(out, it));
            out.put_u8(0);
        });
        connection.write(&mut out).await?;
        super::login::authenticate(&mut connection, config, &endpoint.host, tls.as_ref()).await?;
        let mut server = Self {
            connection,
            state: None,
            vitals: Arc::new(Vitals::new(socket)),
            idle_since: Instant::now(),
            doubts_seen,
            endpoint: endpoint.clone(),
            is_encrypted: tls.is_some(),
            wanted,
            cancel_key: BytesMut::new(),
        };
        let mut state = Box::<ServerState>::default();
        match server.until_ready(&mut state).await?.error {
            Some(report) => Err(UpstreamError::from_report(Fields(&report))),
            None => Ok((server, state)),
        }
    }

    /// A pooler may drop the settings of a startup packet without a word. The first connection learns `search_path` here.
    async fn check_settings(&mut self, upstream: &Upstream, state: &mut ServerState) -> Result<(), UpstreamError> {
        let pinned = PINNED.map(|(name, _)| format!("pg_catalog.current_setting('{name}')")).join(", ");
        let sql = format!("SELECT {}, pg_catalog.current_setting('search_path'), {pinned}", Vitals::BACKEND_SQL);
        let row = self.ask(state, &sql).await?;
        let [pid, started, path, found @ ..] = row.as_slice() else {
            return Err(UpstreamError::Refused("it does not answer as PostgreSQL does".to_owned()));
        };
        self.vitals.identify(pid.parse().unwrap_or_default(), started.clone());
        let required = [("search_path", upstream.search_path.get_or_init(|| path.clone()).as_str())];
        match required.into_iter().chain(PINNED).zip([path].into_iter().chain(found)).find(|((_, a), b)| a != b) {
            Some(((name, value), _)) => Err(UpstreamError::Refused(format!(
                "it ignores the startup setting {name}, as poolers do; make {value} the database's default"
            ))),
            None => Ok(()),
        }
    }

    /// Whether the process id that the login gave is not the backend's, so that something stands in between.
    pub(super) fn is_mediated(&self) -> bool {
        Fields(&self.cancel_key).number().ok() != Some(self.vitals.pid().cast_unsigned())
    }

    /// Whether the server is still what `target_session_attrs` asks for, by what it last reported.
    pub fn fits(&self, state: &ServerState, settings: &SettingValues) -> bool {
        if let Wanted::Any = self.wanted {
            return true;
        }
        let role = state.role();
        // A client's own setting says nothing of the server.
        let is_overridden = || matches!(self.wanted, Wanted::ReadOnly(_)) && settings.contains_key(READ_ONLY);
        self.wanted.objection(role).is_none() || !role.is_standby && is_overridden()
    }

    /// Makes it ready for the pool.
    pub fn put_back(&mut self, state: Option<Box<ServerState>>) {
        (self.state, self.idle_since) = (state, Instant::now());
    }

    /// Returns once the server has taken the request, so that it cannot hit a later statement.
    pub(super) async fn cancel(&self, upstream: &Upstream) -> Result<(), UpstreamError> {
        let mut connection = Connection::new(self.endpoint.dial(&upstream.config, self.is_encrypted).await?.stream);
        let mut request = BytesMut::new();
        put_sized(&mut request, |out| {
            out.put_u32(frontend::CANCEL_REQUEST);
            out.put_slice(&self.cancel_key);
        });
        connection.write(&mut request).await?;
        // The only answer is that the server closes the connection.
        let _ = connection.fill(1).await;
        Ok(())
    }

    /// Runs one of the proxy's own statements. `Ok(Err(_))` is the server's error, as a message body.
    /// Not cancel safe.
    pub async fn run(
        &mut self,
        state: &mut ServerState,
        sql: &ServerSql,
    ) -> Result<Result<(), BytesMut>, UpstreamError> {
        Ok(self.exchange(state, sql).await?.error.map_or(Ok(()), Err))
    }

    /// The one row of a query about the connection itself.
    pub(super) async fn ask(&mut self, state: &mut ServerState, sql: &str) -> Result<Vec<String>, UpstreamError> {
        let answer = self.exchange(state, sql).await?;
        answer.error.map_or(Ok(answer.last_row), |it| Err(UpstreamError::from_report(Fields(&it))))
    }

    async fn exchange(&mut self, state: &mut ServerState, sql: &str) -> Result<Answer, UpstreamError> {
        let mut out = BytesMut::new();
        frontend::query(&mut out, sql.as_bytes());
        state.statements.unnamed = None;
        self.connection.write(&mut out).await?;
        self.until_ready(state).await
    }

    async fn until_ready(&mut self, state: &mut ServerState) -> Result<Answer, UpstreamError> {
        let mut answer = Answer::default();
        loop {
            let (tag, body) = self.connection.read_message(MAX_OWN_MESSAGE).await?;
            let mut fields = Fields(&body);
            match tag {
                b'Z' => return Ok(answer),
                b'K' => self.cancel_key = body,
                b'S' => {
                    drop(Arc::make_mut(&mut state.parameters).insert(fields.text()?.to_vec(), fields.text()?.to_vec()))
                }
                b'D' => {
                    let values = (0..fields.count()?).map(|_| fields.value().map(Option::unwrap_or_default));
                    answer.last_row =
                        values.map(|it| it.map(|it| String::from_utf8_lossy(it).into())).collect::<Result<_, _>>()?;
                }
                b'E' if Report::read(fields)?.is_fatal() => return Err(UpstreamError::from_report(fields)),
                b'E' => answer.error = Some(body),
                _ => {}
            }
        }
    }
}
