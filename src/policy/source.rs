//! Finds and reads the policy's files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::diagnostic::{Diagnostic, Diagnostics};

const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(Debug, Clone)]
pub struct Source {
    pub path: PathBuf,
    pub text: String,
}

/// A stretch of one of the policy's files.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub file: usize,
    pub start: usize,
    pub len: usize,
}

/// The file itself, or a folder's YAML files in the order of their names.
pub fn list_files(path: &Path) -> std::io::Result<Vec<PathBuf>> {
    if !std::fs::metadata(path)?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    for entry in std::fs::read_dir(path)? {
        let file = entry?.path();
        let is_yaml =
            file.extension().is_some_and(|it| it.eq_ignore_ascii_case("yaml") || it.eq_ignore_ascii_case("yml"));
        // Editors keep lock files such as `.#roles.yaml` beside the real one.
        let is_hidden = file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        if is_yaml && !is_hidden {
            files.push(file);
        }
    }
    files.sort();
    Ok(files)
}

pub fn read_sources(path: &Path) -> Result<Vec<Source>, Diagnostics> {
    let unreadable =
        |path: &Path, cause: String| Diagnostic::about_file(path, format!("cannot read the policy: {cause}"));
    let files = list_files(path).map_err(|error| unreadable(path, error.to_string()))?;
    if files.is_empty() {
        return Err(unreadable(path, "the folder has no *.yaml or *.yml file".to_owned()).into());
    }
    let (mut sources, mut problems) = (Vec::new(), Vec::new());
    for path in files {
        match read_text(&path) {
            Ok(text) => sources.push(Source { path, text }),
            Err(cause) => problems.push(unreadable(&path, cause)),
        }
    }
    if problems.is_empty() { Ok(sources) } else { Err(Diagnostics(problems)) }
}

/// Reads UTF-8, or UTF-16 with a byte-order mark.
pub fn read_text(path: &Path) -> Result<String, String> {
    if std::fs::metadata(path).map_err(|error| error.to_string())?.len() > MAX_FILE_BYTES {
        return Err(format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20));
    }
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    let (text, encoding, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed || text.contains('\0') {
        let line = text.split(['\u{fffd}', '\0']).next().unwrap_or_default().matches('\n').count() + 1;
        return Err(format!("line {line} is not valid {}; save the file as UTF-8", encoding.name()));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Names the policy's text, so that it is the same on every machine that has the same files.
pub fn digest(sources: &[Source], statement_files: &BTreeMap<PathBuf, String>) -> String {
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    for text in sources.iter().map(|it| &it.text).chain(statement_files.values()) {
        hash.update(text.as_bytes());
        hash.update(&[0]);
    }
    hash.finish().as_ref().iter().take(6).map(|byte| format!("{byte:02x}")).collect()
}
