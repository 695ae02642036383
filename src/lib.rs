//! A PostgreSQL proxy that enforces row and field security from YAML policies.
//!
//! The product is the `rowgate` command. [`Gate`] offers its rewriting as a library:
//!
//! ```no_run
//! let gate = rowgate::Gate::open("policies/saas.yaml", "catalog.json")?;
//! for statement in gate.rewrite("app", &[("tenant_id", "7")], "SELECT * FROM projects")? {
//!     println!("{}", statement.sql);
//! }
//! # Ok::<(), rowgate::Error>(())
//! ```
#![warn(missing_docs)]

// Each module uses only those listed before it.
mod names;

mod error;

mod catalog;

mod policy;

mod access;
mod audit;

mod tokens;

mod rewrite;

mod wire;

mod upstream;

mod loading;

mod inspect;
mod proxy;

#[cfg(test)]
mod binding_oracle;
mod cli;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod library;

pub use cli::main;
pub use inspect::preview::Statement;
pub use library::{Error, Gate};
