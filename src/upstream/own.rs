//! Connections for Rowgate's own queries: the catalog, constructs and assignments.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use deadpool::managed::QueueMode;
use deadpool_postgres::{Connect, Manager, ManagerConfig, Object, Pool, PoolError};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, NoTls, Row, SimpleQueryMessage, SimpleQueryRow};

use super::{Retirement, Upstream, UpstreamError};
use crate::error::{SqlError, sqlstate};
use crate::wire::{Encoding, Stream, backend};

pub const OWN_CONNECTIONS: usize = 4;
/// For a query that waits for no lock and does next to no work.
pub const PROMPT: Duration = Duration::from_secs(3);
/// A query that waited longer, with other tables locked already, could be what a migration finds in a deadlock.
pub const SHORT_LOCK_TIMEOUT: &str = "SET LOCAL lock_timeout = '50ms'";
/// A little over the server's own limit for one of the admin's queries.
const QUERY_LIMIT: Duration = Duration::from_secs(35);
const PIPE_BYTES: usize = 64 << 10;

pub type OwnConnection = Object;

pub struct OwnPool {
    pool: Pool,
    upstream: Arc<Upstream>,
    query_turns: Arc<Semaphore>,
}

impl OwnPool {
    pub fn new(upstream: Arc<Upstream>) -> Result<Self, UpstreamError> {
        let manager = Manager::from_connect(Config::new(), Connector(Arc::clone(&upstream)), ManagerConfig::default());
        let pool = Pool::builder(manager).max_size(OWN_CONNECTIONS).queue_mode(QueueMode::Lifo).build();
        let pool = pool.map_err(|error| UpstreamError::Refused(error.to_string()))?;
        Ok(Self { pool, upstream, query_turns: Arc::new(Semaphore::new(OWN_CONNECTIONS - 2)) })
    }

    pub fn upstream(&self) -> &Upstream {
        &self.upstream
    }

    pub async fn get(&self) -> Result<Object, UpstreamError> {
        self.pool.get().await.map_err(|error| match error {
            PoolError::Backend(error) => error.into(),
            other => UpstreamError::Refused(other.to_string()),
        })
    }

    /// To be held during one of the admin's queries, so that slow ones leave connections for the catalog and for reloads.
    pub async fn turn_for_query(&self) -> impl Send + use<> {
        Arc::clone(&self.query_turns).acquire_owned().await
    }

    /// The one row of a query that takes no time.
    pub async fn ask(&self, sql: &str, values: &[(&(dyn ToSql + Sync), Type)]) -> Result<Row, UpstreamError> {
        let client = self.get().await?;
        match timeout(PROMPT, client.query_typed_one(sql, values)).await {
            Ok(row) => Ok(row?),
            Err(_) => Err(self.give_up_on(client)),
        }
    }

    /// Runs one of the admin's queries, read-only and with a time limit. Returns its width and its rows, as text.
    pub async fn read_rows(&self, sql: &str) -> Result<(usize, Vec<SimpleQueryRow>), UpstreamError> {
        let (client, sql) =
            (self.get().await?, format!("SET LOCAL statement_timeout = '30s'; {SHORT_LOCK_TIMEOUT}; {sql}"));
        timeout(QUERY_LIMIT, read_only(&client, &sql)).await.unwrap_or_else(|_| Err(self.give_up_on(client)))
    }

    /// For a connection that has not answered in time.
    pub fn give_up_on(&self, client: Object) -> UpstreamError {
        self.start_afresh(client);
        UpstreamError::Refused("the database did not answer in time".to_owned())
    }

    /// For a connection that is silent or no longer fits `target_session_attrs`.
    pub fn start_afresh(&self, client: Object) {
        Self::discard(client);
        self.pool.retain(|_, _| false);
        self.upstream.doubt_connections();
    }

    pub fn discard(client: Object) {
        drop(Object::take(client));
    }

    pub fn sweep(&self, retirement: Retirement) {
        self.pool.retain(|_, metrics| !retirement.is_due(metrics.age(), metrics.last_used()));
    }

    pub fn open_connections(&self) -> usize {
        self.pool.status().size.min(OWN_CONNECTIONS)
    }

    /// How many more connections the server would give this account now.
    pub async fn room(&self) -> Result<usize, UpstreamError> {
        Ok(usize::try_from(self.ask(include_str!("room.sql"), &[]).await?.try_get::<_, i64>(0)?).unwrap_or_default())
    }
}

/// Rowgate logs in by itself, so that every connection obeys the same parameters. The driver then gets one end of a pipe, on
/// which its own login is answered at once.
struct Connector(Arc<Upstream>);

type Connecting<'a> =
    Pin<Box<dyn Future<Output = Result<(Client, JoinHandle<()>), tokio_postgres::Error>> + Send + 'a>>;

impl Connect for Connector {
    fn connect(&self, _: &Config) -> Connecting<'_> {
        Box::pin(async {
            let (mut greeting, (driver_end, own_end)) = (BytesMut::new(), tokio::io::duplex(PIPE_BYTES));
            let stream = match self.0.connect(Some("rowgate")).await {
                Ok(server) => {
                    backend::authentication(&mut greeting, 0, &[]);
                    backend::ready(&mut greeting, b'I');
                    Some(server.connection.stream)
                }
                // The driver's errors can only be made by the driver.
                Err(error) => {
                    let code =
                        if error.is_full() { sqlstate::TOO_MANY_CONNECTIONS } else { sqlstate::CONNECTION_FAILURE };
                    backend::error(&mut greeting, "FATAL", &SqlError::new(code, error.to_string()), Encoding::Utf8);
                    None
                }
            };
            let (mut relaying, mut config) = (Box::pin(relay(own_end, greeting, stream)), Config::new());
            let (client, connection) = tokio::select! {
                started = config.user("rowgate").connect_raw(driver_end, NoTls) => started?,
                never = async { let _ = (&mut relaying).await; std::future::pending().await } => never,
            };
            Ok((client, tokio::spawn(async { drop(tokio::join!(connection, relaying)) })))
        })
    }
}

async fn relay(mut driver: DuplexStream, greeting: BytesMut, server: Option<Stream>) -> std::io::Result<()> {
    let mut startup_packet = vec![0; (driver.read_u32().await? as usize).saturating_sub(4)];
    driver.read_exact(&mut startup_packet).await?;
    driver.write_all(&greeting).await?;
    let Some(mut server) = server else { return Ok(()) };
    tokio::io::copy_bidirectional(&mut driver, &mut server).await.map(drop)
}

/// Runs a query read-only and without limits, for someone who waits at a terminal.
pub async fn read_all_rows(client: &mut Client, sql: &str) -> Result<Vec<SimpleQueryRow>, UpstreamError> {
    Ok(read_only(client, sql).await?.1)
}

async fn read_only(client: &Client, sql: &str) -> Result<(usize, Vec<SimpleQueryRow>), UpstreamError> {
    // The statements of one query share a transaction, so all of this ends with it.
    let setup = "SET TRANSACTION READ ONLY; SET LOCAL search_path = pg_catalog, public; \
                 SET LOCAL datestyle = ISO; SET LOCAL intervalstyle = iso_8601; SET LOCAL extra_float_digits = 1";
    let (mut width, mut rows) = (0, Vec::new());
    for message in client.simple_query(&format!("{setup}; {sql}")).await? {
        match message {
            SimpleQueryMessage::RowDescription(columns) => width = columns.len(),
            SimpleQueryMessage::Row(row) => rows.push(row),
            _ => {}
        }
    }
    Ok((width, rows))
}
