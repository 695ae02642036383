//! Takes a snapshot from a database, or reads one from a file.

use std::path::Path;

use tokio_postgres::{Client, IsolationLevel};

use super::{Catalog, Snapshot};

const FORMAT: u32 = 1;
const OLDEST_SERVER: u32 = 150_000;

#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    #[error("cannot read the database's catalog")]
    Database(#[from] tokio_postgres::Error),
    #[error("cannot read the file")]
    File(#[from] std::io::Error),
    #[error("not a snapshot from `rowgate catalog`")]
    Malformed(#[from] serde_json::Error),
    #[error("the snapshot has format {0}, and this version of rowgate reads format {FORMAT}")]
    NewerFormat(u32),
    #[error("rowgate needs PostgreSQL 15 or later, and the server is version {}", .0 / 10_000)]
    OldServer(u32),
}

impl Catalog {
    pub async fn from_database(client: &mut Client) -> Result<Self, CatalogError> {
        let transaction = client.build_transaction().isolation_level(IsolationLevel::RepeatableRead);
        let transaction = transaction.read_only(true).start().await?;
        let search_path: String = transaction.query_typed_one("SHOW search_path", &[]).await?.try_get(0)?;
        transaction.batch_execute("SET LOCAL search_path = ''; SET LOCAL jit = off").await?;
        let row = transaction.query_one(include_str!("snapshot.sql"), &[&search_path]).await?;
        transaction.commit().await?;
        Self::from_json(row.try_get(0)?)
    }

    pub fn from_file(path: &Path) -> Result<Self, CatalogError> {
        Self::from_json(&std::fs::read_to_string(path)?)
    }

    pub fn from_json(json: &str) -> Result<Self, CatalogError> {
        let snapshot: Snapshot = serde_json::from_str(json.trim_start_matches('\u{feff}'))?;
        if snapshot.format != FORMAT {
            return Err(CatalogError::NewerFormat(snapshot.format));
        }
        if snapshot.server_version < OLDEST_SERVER {
            return Err(CatalogError::OldServer(snapshot.server_version));
        }
        Ok(Self::new(snapshot))
    }
}

/// Far cheaper than a snapshot, and differs whenever a new one is needed.
pub async fn fingerprint(client: &Client) -> Result<String, CatalogError> {
    Ok(client.query_typed_one(include_str!("fingerprint.sql"), &[]).await?.try_get(0)?)
}
