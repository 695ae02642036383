//! The one integration-test binary. Each test runs the built `rowgate` against a real PostgreSQL.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice,
    reason = "tests fail by panicking"
)]

mod clients;
mod commands;
mod connections;
mod docs;
mod inspection;
mod model;
mod oracle;
mod released;
mod support;
