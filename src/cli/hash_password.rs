use std::io::IsTerminal;
use std::process::ExitCode;

use super::Usage;
use super::output::say;

/// Turn a password into the verifier that a policy holds
#[derive(clap::Args)]
#[command(
    after_help = "It asks for the password, or reads one line from standard input.\n\nExample:\n  echo \"$PASSWORD\" | rowgate hash-password"
)]
pub struct Arguments {}

pub fn run() -> anyhow::Result<ExitCode> {
    let password = if std::io::stdin().is_terminal() {
        let first = rpassword::prompt_password("Password: ")?;
        anyhow::ensure!(first == rpassword::prompt_password("Again: ")?, "the two passwords differ");
        first
    } else {
        std::io::stdin().lines().next().transpose()?.unwrap_or_default()
    };
    anyhow::ensure!(!password.is_empty(), Usage("the password is empty".to_owned()));
    say(crate::policy::hash_password(&password));
    Ok(ExitCode::SUCCESS)
}
