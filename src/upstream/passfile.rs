//! libpq's password file. It is read for each new connection, so a changed password needs no restart.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::UpstreamError;

/// The password on the first line whose host, port, database and user are those wanted, or `*`.
pub fn look_up(file: &Path, wanted: [&str; 4]) -> Result<Option<String>, UpstreamError> {
    let Ok(metadata) = std::fs::metadata(file) else { return Ok(None) };
    let unusable =
        |why: String| UpstreamError::Refused(format!("cannot use the password file {}: {why}", file.display()));
    if metadata.permissions().mode() & 0o077 != 0 {
        return Err(unusable("others can read it; run chmod 600 on it".to_owned()));
    }
    let text = std::fs::read(file).map_err(|error| unusable(error.to_string()))?;
    Ok(String::from_utf8_lossy(&text).lines().filter(|it| !it.starts_with('#')).find_map(|line| {
        let mut fields = fields(line).into_iter();
        let matches = wanted.iter().all(|wanted| fields.next().is_some_and(|it| it == "*" || it == *wanted));
        fields.next().filter(|_| matches)
    }))
}

/// Split at the colons that no backslash keeps.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}
