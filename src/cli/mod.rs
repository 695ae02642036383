//! The command line, with one file for each command.

mod access;
mod arguments;
mod catalog;
mod check;
pub mod demo;
mod diff;
mod export_rls;
mod generate;
mod hash_password;
mod infer;
mod init;
mod licences;
mod limits;
mod output;
mod report;
mod rewrite;
mod serve;
mod test;
mod who_can;
mod why;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::output::complain;
use crate::error::SqlError;
use crate::inspect::InspectError;
use crate::loading::LoadError;
use crate::policy::Diagnostics;
use crate::rewrite::STACK_BYTES;

#[derive(Parser)]
#[command(name = "rowgate", version, about, after_help = "Example:\n  rowgate demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Arguments),
    Serve(Box<serve::Arguments>),
    Init(init::Arguments),
    Check(check::Arguments),
    Test(test::Arguments),
    Rewrite(rewrite::Arguments),
    Why(why::Arguments),
    Access(access::Arguments),
    WhoCan(who_can::Arguments),
    Diff(diff::Arguments),
    Report(report::Arguments),
    Licences(licences::Arguments),
    Infer(infer::Arguments),
    ExportRls(export_rls::Arguments),
    Catalog(catalog::Arguments),
    HashPassword(hash_password::Arguments),
    Generate(generate::Arguments),
}

/// A mistake in how the command was called, for exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Runs the `rowgate` command with the process's arguments.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    limits::restart_if_short_of_address_space();
    // Parse trees are walked and dropped by recursion, so every thread that may meet one gets a deep stack.
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || run(command));
    let error = match worker.map(std::thread::JoinHandle::join) {
        Ok(Ok(Ok(status))) => return status,
        Ok(Ok(Err(error))) => error,
        Ok(Err(_)) => return ExitCode::FAILURE,
        Err(error) => error.into(),
    };
    match (diagnostics(&error), refusal(&error)) {
        (Some(problems), _) => complain(problems),
        (_, Some(SqlError { code, message, detail, hint, .. })) => {
            complain(format!("error: {message} (SQLSTATE {code})"));
            detail.iter().for_each(|it| complain(format!("detail: {it}")));
            hint.iter().for_each(|it| complain(format!("hint: {it}")));
        }
        _ => complain(format!("error: {error:#}")),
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
        .max_blocking_threads(limits::blocking_threads(threads))
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    let status = runtime.block_on(async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Serve(arguments) => serve::run(*arguments).await,
            Command::Init(arguments) => init::run(arguments).await,
            Command::Check(arguments) => check::run(arguments).await,
            Command::Test(arguments) => test::run(arguments).await,
            Command::Rewrite(arguments) => rewrite::run(arguments).await,
            Command::Why(arguments) => why::run(arguments).await,
            Command::Access(arguments) => access::run(arguments).await,
            Command::WhoCan(arguments) => who_can::run(arguments).await,
            Command::Diff(arguments) => diff::run(arguments).await,
            Command::Report(arguments) => report::run(arguments).await,
            Command::Licences(arguments) => licences::run(arguments),
            Command::Infer(arguments) => infer::run(arguments).await,
            Command::ExportRls(arguments) => export_rls::run(arguments).await,
            Command::Catalog(arguments) => catalog::run(arguments).await,
            Command::HashPassword(_) => hash_password::run(),
            Command::Generate(arguments) => generate::run(arguments),
        }
    });
    runtime.shutdown_background();
    output::all_was_said()?;
    status
}

fn diagnostics(error: &anyhow::Error) -> Option<&Diagnostics> {
    match error.downcast_ref() {
        Some(LoadError::Policy(problems) | LoadError::Issuer(problems)) => Some(problems),
        _ => error.downcast_ref(),
    }
}

fn refusal(error: &anyhow::Error) -> Option<&SqlError> {
    match error.downcast_ref() {
        Some(InspectError::Refused(refusal)) => Some(refusal),
        _ => error.downcast_ref(),
    }
}

/// 1 for a refusal or a finding.
fn status(has_finding: bool) -> ExitCode {
    ExitCode::from(u8::from(has_finding))
}

fn start_logging(filter: &str) -> anyhow::Result<()> {
    // A mistyped level is read as a module's name, and must not silence the rest.
    let filter = tracing_subscriber::EnvFilter::try_new(format!("warn,{filter}"))
        .map_err(|error| Usage(format!("invalid --log: {error}")))?;
    // Drivers log statements and their values at these levels.
    let filter = filter.add_directive("tokio_postgres=info".parse()?).add_directive("ureq=info".parse()?);
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(output::has_colour(&std::io::stderr()))
        .with_target(false)
        .log_internal_errors(false)
        .init();
    Ok(())
}
