//! Tables, trees, colour and progress on a terminal.

use std::fmt::Display;
use std::io::{ErrorKind, IsTerminal, Write};
use std::sync::OnceLock;

use clap::builder::styling::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub const GOOD: Style = AnsiColor::Green.on_default();
pub const BAD: Style = AnsiColor::Red.on_default();
pub const HEADING: Style = Style::new().bold();

static WRITE_ERROR: OnceLock<std::io::Error> = OnceLock::new();

/// A reader that stops early, as `head` does, is no error. Any other shows in `all_was_said`.
pub fn say(text: impl Display) {
    if let Err(error) = writeln!(std::io::stdout(), "{text}")
        && error.kind() != ErrorKind::BrokenPipe
    {
        WRITE_ERROR.get_or_init(|| error);
    }
}

pub fn all_was_said() -> anyhow::Result<()> {
    WRITE_ERROR.get().map_or(Ok(()), |error| Err(anyhow::anyhow!("cannot write the output: {error}")))
}

/// Unlike `eprintln!`, it does not panic where standard error cannot be written.
pub fn complain(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty())
}

pub fn paint(style: Style, text: impl Display) -> String {
    let text = plain(text);
    if has_colour(&std::io::stdout()) { format!("{style}{text}{style:#}") } else { text }
}

/// A row's value must not move the cursor, or pass for a line of the report.
pub fn plain(text: impl Display) -> String {
    text.to_string()
        .chars()
        .map(|it| if it.is_control() { it.escape_default().to_string() } else { it.to_string() })
        .collect()
}

/// Aligned columns under a heading.
pub fn table(
    heading: &[impl Display],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl Display>>,
) -> String {
    let heading: Vec<String> = heading.iter().map(plain).collect();
    let rows: Vec<Vec<String>> = rows.into_iter().map(|row| row.into_iter().map(plain).collect()).collect();
    let width = |column| {
        rows.iter().chain([&heading]).filter_map(|row| row.get(column)).map(|it: &String| it.chars().count()).max()
    };
    let widths: Vec<usize> = (0..heading.len()).filter_map(width).collect();
    let line = |row: &Vec<String>| {
        let padded =
            row.iter().zip(&widths).map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.chars().count()));
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    let top = [paint(HEADING, line(&heading)), line(&widths.iter().map(|it| "-".repeat(*it)).collect())];
    top.into_iter().chain(rows.iter().map(line)).collect::<Vec<_>>().join("\n")
}

/// One row for each of `details`, with `cells` only on the first.
pub fn spread(cells: &[String], details: impl IntoIterator<Item = impl Display>) -> Vec<Vec<String>> {
    let mut details: Vec<String> = details.into_iter().map(|it| it.to_string()).collect();
    details.resize(details.len().max(1), String::new());
    let row = |(position, detail)| {
        cells.iter().map(|it| if position == 0 { it.clone() } else { String::new() }).chain([detail]).collect()
    };
    details.into_iter().enumerate().map(row).collect()
}

pub fn joined(items: impl IntoIterator<Item = impl Display>, if_none: &str) -> String {
    let items: Vec<String> = items.into_iter().map(|it| it.to_string()).collect();
    if items.is_empty() { if_none.to_owned() } else { items.join(", ") }
}

/// Takes how many are done, and of how many. It draws only on a terminal, and clears itself when dropped.
pub fn progress(what: &'static str) -> impl Fn(usize, usize) {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}").unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::no_length().with_style(style).with_message(what).with_finish(ProgressFinish::AndClear);
    move |done, total| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    }
}
