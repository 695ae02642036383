//! SQL's rules for writing and reading names and text.

/// PostgreSQL cuts longer identifiers.
pub const MAX_NAME_BYTES: usize = 63;

pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Reads the same whatever `standard_conforming_strings` is.
pub fn quote_text(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if text.contains('\\') { format!("E'{}'", quoted.replace('\\', "\\\\")) } else { format!("'{quoted}'") }
}

/// One part of a dotted name or of a list of names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NamePart {
    pub text: String,
    pub quoted: bool,
}

impl NamePart {
    /// The name that the server would look up.
    pub fn folded(self) -> String {
        let mut name = if self.quoted { self.text } else { self.text.to_ascii_lowercase() };
        while name.len() > MAX_NAME_BYTES {
            name.pop();
        }
        name
    }
}

/// Splits `a."b.c"` or `a, "b c"`. None if a quote is left open or a part is missing.
pub fn split_names(text: &str, separator: char) -> Option<Vec<NamePart>> {
    let mut parts = Vec::new();
    let mut rest = text.trim_ascii();
    while !rest.is_empty() {
        let (part, after) = match rest.strip_prefix('"') {
            Some(inside) => quoted_part(inside)?,
            None => {
                let (text, after) = rest.split_at(rest.find(separator).unwrap_or(rest.len()));
                let text = Some(text.trim_ascii_end()).filter(|text| !text.is_empty())?;
                (NamePart { text: text.to_owned(), quoted: false }, after)
            }
        };
        parts.push(part);
        let after = after.trim_ascii_start();
        if after.is_empty() {
            break;
        }
        rest = Some(after.strip_prefix(separator)?.trim_ascii_start()).filter(|rest| !rest.is_empty())?;
    }
    Some(parts)
}

fn quoted_part(mut rest: &str) -> Option<(NamePart, &str)> {
    let mut text = String::new();
    loop {
        let (piece, after) = rest.split_once('"')?;
        text.push_str(piece);
        match after.strip_prefix('"') {
            Some(more) => {
                text.push('"');
                rest = more;
            }
            None => return Some((NamePart { text, quoted: true }, after)),
        }
    }
}

/// The candidate that `name` is most likely a misspelling of.
pub fn closest<S: AsRef<str>>(name: &str, candidates: impl IntoIterator<Item = S>) -> Option<S> {
    let name = name.to_lowercase();
    let tolerance = (name.chars().count() / 3).max(2);
    candidates
        .into_iter()
        .map(|it| (strsim::damerau_levenshtein(&name, &it.as_ref().to_lowercase()), it))
        .filter(|(distance, _)| *distance <= tolerance)
        .min_by(|(a, first), (b, second)| (a, first.as_ref()).cmp(&(b, second.as_ref())))
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folded(text: &str, separator: char) -> Option<Vec<String>> {
        Some(split_names(text, separator)?.into_iter().map(NamePart::folded).collect())
    }

    #[test]
    fn splits_quoted_and_plain_names() {
        assert_eq!(folded(r#"Sales."a.""b""#, '.').unwrap(), ["sales", "a.\"b"]);
        assert_eq!(folded(r#" "$user" , Public"#, ',').unwrap(), ["$user", "public"]);
        assert_eq!(folded("", ',').unwrap(), [""; 0]);
    }

    #[test]
    fn rejects_broken_names() {
        for text in ["a.", ".a", "a..b", "\"a", "\"a\"b"] {
            assert_eq!(folded(text, '.'), None, "{text}");
        }
    }
}
