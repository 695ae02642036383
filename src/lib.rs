//! A PostgreSQL proxy that enforces row and field security from YAML policies.
//!
//! The product is the `rowgate` command. Each module below uses only those listed before it.

mod error;
mod names;

mod catalog;

mod policy;

mod access;

mod rewrite;

mod wire;

mod upstream;

mod loading;

mod proxy;

mod cli;

pub use cli::main;
