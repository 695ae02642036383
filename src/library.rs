//! Rewriting from Rust, with no database and no proxy.

use std::path::Path;
use std::sync::Arc;

use crate::access::Rules;
use crate::catalog::Catalog;
use crate::error::SqlError;
use crate::inspect::preview::{Settings, Statement, preview};
use crate::{loading, policy};

/// More than the command's threads have, since another crate's build may not optimize the parser at all.
const STACK_BYTES: usize = 512 << 20;

/// A policy that has been checked against a snapshot of the schema. It does what `rowgate rewrite --catalog` does.
///
/// Assignments give no roles here, and the snapshot must be kept current by whoever uses it.
pub struct Gate(Arc<Rules>);

/// Why a policy did not load, or a statement was refused.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    sqlstate: Option<&'static str>,
    detail: Option<String>,
    hint: Option<String>,
}

impl Error {
    /// The code that a client of the proxy would get. None if the policy or the snapshot is at fault.
    pub fn sqlstate(&self) -> Option<&str> {
        self.sqlstate
    }

    /// More on the cause.
    pub fn detail(&self) -> Option<&str> {
        self.detail.as_deref()
    }

    /// What to do about it.
    pub fn hint(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    fn other(cause: impl std::fmt::Display) -> Self {
        Self { message: cause.to_string(), sqlstate: None, detail: None, hint: None }
    }
}

impl Gate {
    /// `policy` is a file or a folder, and `catalog` is a file from `rowgate catalog`.
    pub fn open(policy: impl AsRef<Path>, catalog: impl AsRef<Path>) -> Result<Self, Error> {
        let (policy, file) = (policy.as_ref(), catalog.as_ref());
        on_deep_stack(|| {
            let catalog =
                Catalog::from_file(file).map_err(|error| Error::other(format!("{}: {error}", file.display())))?;
            let rules = policy::read_sources(policy).and_then(|it| loading::from_catalog(it, Arc::new(catalog)));
            Ok(Self(Arc::new(rules.map_err(Error::other)?)))
        })
    }

    /// Rewrites each statement of `sql` for a user of the policy. `settings` are those of `--set`.
    ///
    /// A write whose new row fails a policy raises 22P02 on the server, and returns an added column of NULLs.
    pub fn rewrite(&self, user: &str, settings: &[(&str, &str)], sql: &str) -> Result<Vec<Statement>, Error> {
        let refused =
            |SqlError { code, message, detail, hint, .. }| Error { message, sqlstate: Some(code), detail, hint };
        on_deep_stack(|| preview(&self.0, user, Settings::new(settings.iter().copied()), sql).map_err(refused))
    }
}

/// The deepest statement that is accepted would overflow an ordinary thread's stack.
fn on_deep_stack<T: Send>(work: impl FnOnce() -> Result<T, Error> + Send) -> Result<T, Error> {
    std::thread::scope(|scope| {
        let worker =
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).map_err(Error::other)?;
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
