use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

use super::Cli;
use super::output::say;

/// Make shell completions, man pages, or the policy format's JSON Schema
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rowgate generate completions bash > /etc/bash_completion.d/rowgate")]
pub struct Arguments {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    /// Print completions for a shell
    #[command(after_help = "Example:\n  rowgate generate completions zsh > ~/.zfunc/_rowgate")]
    Completions { shell: clap_complete::Shell },
    /// Print the main man page, or write all of them to a folder
    #[command(after_help = "Example:\n  rowgate generate man /usr/local/share/man/man1")]
    Man { folder: Option<PathBuf> },
    /// Print the JSON Schema of policy files, for editors
    #[command(after_help = "Example:\n  rowgate generate schema > policy.schema.json")]
    Schema,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let mut text = Vec::new();
    match arguments.what {
        What::Completions { shell } => clap_complete::generate(shell, &mut Cli::command(), "rowgate", &mut text),
        What::Man { folder: Some(folder) } => {
            write_man_pages(&folder).with_context(|| format!("cannot write to {}", folder.display()))?
        }
        What::Man { folder: None } => clap_mangen::Man::new(Cli::command()).render(&mut text)?,
        What::Schema => serde_json::to_writer_pretty(&mut text, &crate::policy::json_schema())?,
    }
    if !text.is_empty() {
        say(String::from_utf8_lossy(&text).trim_end());
    }
    Ok(ExitCode::SUCCESS)
}

fn write_man_pages(folder: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(Cli::command(), folder)
}
