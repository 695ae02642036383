//! Connections to the real database: raw ones for clients' traffic, and driver ones for Rowgate's own queries.

mod config;
mod conninfo;
mod hosts;
mod login;
mod own;
mod passfile;
mod pool;
mod pooler;
mod server;
mod socket;
mod statements;
mod tls;
mod verifier;
mod watchdog;

pub use hosts::{Role, Upstream};
pub use own::{OWN_CONNECTIONS, OwnConnection, OwnPool, PROMPT, SHORT_LOCK_TIMEOUT, read_all_rows};
pub use pool::{Retirement, Server, ServerPool};
pub use server::{Parameters, ServerState, SettingValues};
pub use statements::StatementKey;
pub use watchdog::Watchdog;

use crate::error::{SqlError, sqlstate};
use crate::wire::Fields;
use crate::wire::backend::Report;

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("invalid upstream URL: {0}")]
    Address(String),
    #[error("{0}")]
    Io(std::io::Error),
    #[error("the TLS handshake failed: {0}")]
    Tls(String),
    /// Why the server does not suit.
    #[error("{0}")]
    Refused(String),
    /// What is wrong with one of the admin's queries.
    #[error("{0}")]
    Invalid(String),
    #[error("{message}")]
    Server { code: String, message: String },
}

impl UpstreamError {
    fn from_report(body: Fields<'_>) -> Self {
        match Report::read(body) {
            Ok(report) => {
                Self::Server { code: report.text(b'C').into_owned(), message: report.text(b'M').into_owned() }
            }
            Err(error) => error.into(),
        }
    }

    pub fn code(&self) -> Option<&str> {
        if let Self::Server { code, .. } = self { Some(code) } else { None }
    }

    /// Whether the query is at fault, and not the connection, the server's state or another transaction.
    pub fn is_about_the_query(&self) -> bool {
        let is_passing = |code: &str| ["08", "40", "53", "55P03", "57", "58"].iter().any(|it| code.starts_with(it));
        matches!(self, Self::Invalid(_)) || self.code().is_some_and(|it| !is_passing(it))
    }

    pub fn is_locked(&self) -> bool {
        self.code() == Some(sqlstate::LOCK_NOT_AVAILABLE)
    }

    /// The server has no room for another connection.
    pub fn is_full(&self) -> bool {
        self.code() == Some(sqlstate::TOO_MANY_CONNECTIONS)
    }
}

impl From<std::io::Error> for UpstreamError {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<tokio_postgres::Error> for UpstreamError {
    fn from(error: tokio_postgres::Error) -> Self {
        let cause = std::error::Error::source(&error).map(|it| format!(": {it}")).unwrap_or_default();
        match error.as_db_error() {
            Some(said) => Self::Server { code: said.code().code().to_owned(), message: said.message().to_owned() },
            None => Self::Refused(format!("{error}{cause}")),
        }
    }
}

impl From<SqlError> for UpstreamError {
    fn from(error: SqlError) -> Self {
        Self::Invalid(error.message)
    }
}
