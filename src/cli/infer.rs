use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;

use super::arguments::{FormatArgument, UpstreamArgument};
use super::output::{complain, progress};
use super::status;
use crate::audit::{self, Record};
use crate::inspect::infer::Inference;
use crate::policy::read_text;

/// Print the least privileges that SQL files or an audit log need
#[derive(clap::Args)]
#[command(after_help = "Each SQL file gets a privilege, and so does each end user of an audit log.\n\n\
    Example:\n  rowgate infer --upstream postgres://app:secret@localhost/erp queries/*.sql")]
pub struct Arguments {
    #[command(flatten)]
    upstream: UpstreamArgument,
    /// A log from `rowgate serve --audit-log`, read when no SQL file is given
    #[arg(long, env = "ROWGATE_AUDIT_LOG", value_name = "FILE")]
    audit_log: Option<PathBuf>,
    #[command(flatten)]
    format: FormatArgument,
    /// Files of statements
    #[arg(value_name = "SQL_FILE", required_unless_present = "audit_log")]
    files: Vec<PathBuf>,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (mut inference, mut problems) = (Inference::new(arguments.upstream.catalog().await?), Vec::new());
    for file in &arguments.files {
        let sql =
            read_text(file).map_err(anyhow::Error::msg).with_context(|| format!("cannot read {}", file.display()))?;
        let is_alone = arguments.files.iter().filter(|it| it.file_stem() == file.file_stem()).count() == 1;
        let name = if is_alone { file.file_stem().unwrap_or_default() } else { file.as_os_str() };
        let causes = inference.add_statements(&name.to_string_lossy(), &sql).err();
        problems.extend(causes.into_iter().flatten().map(|cause| format!("{}: {cause}", file.display())));
    }
    if let Some(log) = arguments.audit_log.as_ref().filter(|_| arguments.files.is_empty()) {
        problems.extend(read_log(log, &mut inference).with_context(|| format!("cannot read {}", log.display()))?);
    }
    let report = serde_json::json!({ "version": 1, "privileges": inference.privileges() });
    arguments.format.show(&report, |_| inference.yaml())?;
    inference
        .gone
        .iter()
        .for_each(|name| complain(format!("warning: \"{name}\" is no longer in the database, and is left out")));
    if inference.unread > 0 {
        complain(format!(
            "warning: {} statements are left out, since rowgate could not tell their tables",
            inference.unread
        ));
    }
    problems.iter().for_each(|it| complain(format!("error: {it}")));
    Ok(status(!problems.is_empty()))
}

/// Returns what is wrong with the first few lines that are no records.
fn read_log(path: &Path, inference: &mut Inference) -> std::io::Result<Vec<String>> {
    let (file, show, mut problems) = (File::open(path)?, progress("bytes"), Vec::new());
    let (size, mut done) = (usize::try_from(file.metadata()?.len()).unwrap_or(usize::MAX), 0);
    for (line, number) in BufReader::new(file).split(b'\n').zip(1_u64..) {
        let line = line?;
        done += line.len() + 1;
        show(done, size);
        let problem = match serde_json::from_slice::<Record>(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line))
        {
            Ok(record) if record.format <= audit::FORMAT => {
                inference.add_record(record);
                continue;
            }
            Ok(_) => "is from a later version of rowgate",
            Err(_) if line.trim_ascii().is_empty() => continue,
            Err(_) => "is not an audit record",
        };
        problems.extend((problems.len() < 10).then(|| format!("{}: line {number} {problem}", path.display())));
    }
    Ok(problems)
}
