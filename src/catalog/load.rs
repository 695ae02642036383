//! Reads a snapshot from a file.

use std::path::Path;

use super::{Catalog, Snapshot};

const FORMAT: u32 = 1;
const OLDEST_SERVER: u32 = 150_000;
/// The tests run on every major version from the oldest to this one.
const NEWEST_TESTED_MAJOR: u32 = 18;

#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    #[error("cannot read the database's catalog")]
    Database(#[from] tokio_postgres::Error),
    #[error("the database's catalog is empty")]
    Empty,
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
    pub fn from_file(path: &Path) -> Result<Self, CatalogError> {
        Self::from_json(&std::fs::read_to_string(path)?)
    }

    pub fn from_json(json: &str) -> Result<Self, CatalogError> {
        let snapshot: Snapshot = serde_json::from_str(json.trim_start_matches('\u{feff}'))?;
        if snapshot.format != FORMAT {
            return Err(CatalogError::NewerFormat(snapshot.format));
        }
        check_version(snapshot.server_version).map(|()| Self::new(snapshot))
    }
}

impl Snapshot {
    /// Its planner may move work below a join in ways that no test has seen.
    pub fn is_of_untested_server(&self) -> bool {
        self.server_version / 10_000 > NEWEST_TESTED_MAJOR
    }
}

pub(super) fn check_version(version: u32) -> Result<(), CatalogError> {
    if version < OLDEST_SERVER { Err(CatalogError::OldServer(version)) } else { Ok(()) }
}
