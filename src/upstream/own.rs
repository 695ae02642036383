//! Connections for Rowgate's own queries: the catalog, constructs and assignments.

use std::sync::Arc;

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage, SimpleQueryRow};

use super::address::Role;
use super::{Upstream, UpstreamError};

const SIZE: usize = 4;

pub struct OwnPool(Pool<Connector>);

pub struct Connector(Arc<Upstream>);

impl OwnPool {
    pub fn new(upstream: Arc<Upstream>) -> Result<Self, UpstreamError> {
        Pool::builder(Connector(upstream))
            .max_size(SIZE)
            .queue_mode(deadpool::managed::QueueMode::Lifo)
            .build()
            .map(Self)
            .map_err(|error| UpstreamError::Refused(error.to_string()))
    }

    pub async fn get(&self) -> Result<Object<Connector>, UpstreamError> {
        self.0.get().await.map_err(cause)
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
            let options = format!("{} -c standard_conforming_strings=on", config.get_options().unwrap_or_default());
            config.options(options);
            let (client, connection) = config.application_name("rowgate").connect_raw(stream, NoTls).await?;
            let role = Role::of(|name| connection.parameter(name) == Some("on"));
            tokio::spawn(connection);
            Ok((client, role))
        };
        self.0.first_suitable(log_in).await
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
