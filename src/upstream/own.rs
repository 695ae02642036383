//! Connections for Rowgate's own queries: the catalog, constructs and assignments.

use std::sync::Arc;

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio::sync::Semaphore;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage, SimpleQueryRow};

use super::address::Role;
use super::{Upstream, UpstreamError};

const SIZE: usize = 4;

pub struct OwnPool {
    pool: Pool<Connector>,
    query_turns: Arc<Semaphore>,
}

pub struct Connector(Arc<Upstream>);

impl OwnPool {
    pub fn new(upstream: Arc<Upstream>) -> Result<Self, UpstreamError> {
        Pool::builder(Connector(upstream))
            .max_size(SIZE)
            .queue_mode(deadpool::managed::QueueMode::Lifo)
            .build()
            .map(|pool| Self { pool, query_turns: Arc::new(Semaphore::new(SIZE - 1)) })
            .map_err(|error| UpstreamError::Refused(error.to_string()))
    }

    pub async fn get(&self) -> Result<Object<Connector>, UpstreamError> {
        self.pool.get().await.map_err(cause)
    }

    /// To be held during one of the admin's queries, so that slow ones leave a connection for following the catalog.
    pub async fn turn_for_query(&self) -> impl Send + use<> {
        Arc::clone(&self.query_turns).acquire_owned().await
    }
}

pub(super) fn cause(error: PoolError<UpstreamError>) -> UpstreamError {
    match error {
        PoolError::Backend(error) => error,
        other => UpstreamError::Refused(other.to_string()),
    }
}

impl Manager for Connector {
    type Type = Client;
    type Error = UpstreamError;

    async fn create(&self) -> Result<Client, UpstreamError> {
        let log_in = |stream, _| async {
            let mut config = self.0.config.clone();
            let mut options = format!("{} -c standard_conforming_strings=on", config.get_options().unwrap_or_default());
            if let Some(path) = self.0.search_path.get() {
                options += " -c search_path=";
                options.extend(path.chars().flat_map(|it| ['\\', it]));
            }
            config.options(options);
            let (client, connection) = config.application_name("rowgate").connect_raw(stream, NoTls).await?;
            let role = Role::of(|name| connection.parameter(name) == Some("on"));
            tokio::spawn(connection);
            Ok((client, role))
        };
        let client = self.0.first_suitable(log_in).await?;
        if self.0.search_path.get().is_none() {
            let path = client.query_typed_one("SHOW search_path", &[]).await?.try_get(0)?;
            self.0.search_path.get_or_init(|| path);
        }
        Ok(client)
    }

    async fn recycle(&self, client: &mut Client, _: &Metrics) -> RecycleResult<UpstreamError> {
        if client.is_closed() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

/// Runs one of the admin's queries, read-only and with a time limit. Returns its width and its rows, as text.
pub async fn read_rows(client: &mut Client, sql: &str) -> Result<(usize, Vec<SimpleQueryRow>), UpstreamError> {
    read_only(client, &format!("SET LOCAL statement_timeout = '30s'; {sql}")).await
}

/// The same without the limit, for someone who waits at a terminal.
pub async fn read_all_rows(client: &mut Client, sql: &str) -> Result<Vec<SimpleQueryRow>, UpstreamError> {
    Ok(read_only(client, sql).await?.1)
}

async fn read_only(client: &mut Client, sql: &str) -> Result<(usize, Vec<SimpleQueryRow>), UpstreamError> {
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
