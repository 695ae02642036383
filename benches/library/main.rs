//! The costs inside the process: rewriting, and loading a large policy.
#![allow(unused, reason = "the library's private modules are compiled in, and only a part of them is used")]

#[path = "../../src/access/mod.rs"]
mod access;
#[path = "../../src/catalog/mod.rs"]
mod catalog;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/loading/mod.rs"]
mod loading;
#[path = "../../src/names.rs"]
mod names;
#[path = "../../src/policy/mod.rs"]
mod policy;
#[path = "../../src/cli/demo/postgres.rs"]
mod postgres;
#[path = "../../src/rewrite/mod.rs"]
mod rewrite;
#[path = "../../src/upstream/mod.rs"]
mod upstream;
#[path = "../../src/wire/mod.rs"]
mod wire;

mod large_policy;
mod rewriting;

use std::sync::Arc;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> anyhow::Result<()> {
    let bench = std::thread::Builder::new().stack_size(rewrite::STACK_BYTES).spawn(run)?;
    bench.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

#[tokio::main(flavor = "current_thread")]
async fn run() -> anyhow::Result<()> {
    let server = postgres::Postgres::start()?;
    let database = upstream::OwnPool::new(Arc::new(upstream::Upstream::parse(&server.url("postgres"))?))?;
    database.get().await?.batch_execute(include_str!("../../fixtures/erp.sql")).await?;
    let policy = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("policies/erp");
    rewriting::run(Arc::new(loading::from_database(&policy, &database).await?))?;
    // Arguments choose among criterion's benchmarks.
    if std::env::args().skip(1).all(|it| it.starts_with('-')) {
        large_policy::run(&database).await?;
    }
    Ok(())
}
