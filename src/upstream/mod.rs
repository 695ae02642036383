//! Connections to the real database: raw ones for clients' traffic, and driver ones for Rowgate's own queries.

mod address;
mod own;
mod server;
mod statements;
mod tls;

pub use address::Upstream;
pub use own::{OwnPool, read_all_rows, read_rows};
pub use server::{Parameters, Server, ServerPool, ServerState, SettingValues};
pub use statements::StatementKey;

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("invalid upstream URL: {0}")]
    Address(String),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    /// The server's own words, or why it does not suit.
    #[error("{0}")]
    Refused(String),
    #[error("cannot connect to the database at {host}: {cause}")]
    Unreachable { host: String, cause: String },
}

impl From<tokio_postgres::Error> for UpstreamError {
    fn from(error: tokio_postgres::Error) -> Self {
        let cause = std::error::Error::source(&error).map(|it| format!(": {it}")).unwrap_or_default();
        Self::Refused(error.as_db_error().map_or_else(|| format!("{error}{cause}"), |it| it.message().to_owned()))
    }
}

impl From<crate::error::SqlError> for UpstreamError {
    fn from(error: crate::error::SqlError) -> Self {
        Self::Refused(error.message)
    }
}
