//! The command line, with one file for each command.

mod catalog;
mod check;
mod demo;
mod hash_password;
mod licences;
mod rewrite;
mod serve;
mod test;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::access::Rules;
use crate::catalog::Catalog;
use crate::loading::{self, LoadError};
use crate::policy::{self, Diagnostics};
use crate::rewrite::STACK_BYTES;
use crate::upstream::{OwnPool, Upstream};

#[derive(Parser)]
#[command(name = "rowgate", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Arguments),
    Serve(serve::Arguments),
    Rewrite(rewrite::Arguments),
    Check(check::Arguments),
    Test(test::Arguments),
    Catalog(catalog::Arguments),
    HashPassword(hash_password::Arguments),
    Licences(licences::Arguments),
}

#[derive(Args)]
struct PolicyArgument {
    /// A policy file, or a folder whose *.yaml and *.yml files are merged
    #[arg(long, env = "ROWGATE_POLICY", value_name = "PATH")]
    policy: PathBuf,
}

/// Where the schema comes from.
#[derive(Args)]
struct SchemaArguments {
    /// The database, as postgres://user:password@host:5432/name
    #[arg(long, env = "ROWGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    upstream: Option<String>,
    /// A snapshot from `rowgate catalog`, used in place of the database
    #[arg(long, env = "ROWGATE_CATALOG", value_name = "FILE")]
    catalog: Option<PathBuf>,
}

#[derive(Args)]
struct FormatArgument {
    #[arg(long, env = "ROWGATE_FORMAT", value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
}

/// A mistake in how the command was called, for exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Runs the `rowgate` command with the process's arguments.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    // Parse trees are walked and dropped by recursion, so every thread that may meet one gets a deep stack.
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || run(command));
    let error = match worker.map(std::thread::JoinHandle::join) {
        Ok(Ok(Ok(status))) => return status,
        Ok(Ok(Err(error))) => error,
        Ok(Err(_)) => return ExitCode::FAILURE,
        Err(error) => error.into(),
    };
    match diagnostics(&error) {
        Some(problems) => eprintln!("{problems}"),
        None => eprintln!("error: {error:#}"),
    }
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    let threads = if let Command::Serve(arguments) = &command { arguments.threads() } else { 1 };
    let mut builder = if threads > 1 {
        tokio::runtime::Builder::new_multi_thread()
    } else {
        tokio::runtime::Builder::new_current_thread()
    };
    let runtime = builder
        .worker_threads(threads)
        .max_blocking_threads(threads.max(2) * 4)
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    let status = runtime.block_on(async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Serve(arguments) => serve::run(arguments).await,
            Command::Rewrite(arguments) => rewrite::run(arguments).await,
            Command::Check(arguments) => check::run(arguments).await,
            Command::Test(arguments) => test::run(arguments).await,
            Command::Catalog(arguments) => catalog::run(arguments).await,
            Command::HashPassword(_) => hash_password::run(),
            Command::Licences(arguments) => licences::run(arguments),
        }
    });
    runtime.shutdown_background();
    status
}

fn diagnostics(error: &anyhow::Error) -> Option<&Diagnostics> {
    match error.downcast_ref() {
        Some(LoadError::Policy(problems)) => Some(problems),
        _ => error.downcast_ref(),
    }
}

fn upstream(url: &str) -> anyhow::Result<Upstream> {
    Upstream::parse(url).map_err(|error| Usage(error.to_string()).into())
}

fn database(url: &str) -> anyhow::Result<OwnPool> {
    Ok(OwnPool::new(Arc::new(upstream(url)?))?)
}

impl SchemaArguments {
    /// None if neither was given. A snapshot wins, since the URL may come from the environment.
    async fn rules(&self, policy: &PolicyArgument) -> anyhow::Result<Option<Rules>> {
        Ok(Some(match (&self.catalog, &self.upstream) {
            (Some(file), _) => {
                let catalog = Catalog::from_file(file).with_context(|| file.display().to_string())?;
                loading::from_catalog(policy::read_sources(&policy.policy)?, Arc::new(catalog))?
            }
            (None, Some(url)) => loading::from_database(&policy.policy, &database(url)?).await?,
            (None, None) => return Ok(None),
        }))
    }
}

/// A reader that stops early, as `head` does, is no error.
fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

fn start_logging(filter: &str) -> anyhow::Result<()> {
    let filter =
        tracing_subscriber::EnvFilter::try_new(filter).map_err(|error| Usage(format!("invalid --log: {error}")))?;
    // Drivers log statements and their values at these levels.
    let filter = filter.add_directive("tokio_postgres=info".parse()?).add_directive("ureq=info".parse()?);
    let has_colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(has_colour)
        .with_target(false)
        .init();
    Ok(())
}

/// Aligned columns under a heading.
fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|it| it.chars().count()).max().unwrap_or_default()
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        row.iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
    };
    let mut lines: Vec<String> = rows.iter().map(line).collect();
    lines.insert(1.min(lines.len()), line(&widths.iter().map(|it| "-".repeat(*it)).collect()));
    lines.join("\n")
}
