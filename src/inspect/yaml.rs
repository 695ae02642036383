//! Names from the database, written so that a policy file reads them back as they are.

use crate::catalog::QualifiedName;
use crate::names::quote_name;

pub fn text(value: &str) -> String {
    let is_plain = value.starts_with(|it: char| it.is_ascii_alphabetic() || it == '_')
        && value.chars().all(|it| it.is_ascii_alphanumeric() || it == '_' || it == '.')
        && !["null", "true", "false"].contains(&value.to_ascii_lowercase().as_str());
    if is_plain {
        return value.to_owned();
    }
    let escape = |it: char| match it {
        '"' | '\\' => format!("\\{it}"),
        _ if it.is_control() || matches!(it, '\u{2028}' | '\u{2029}' | '\u{feff}') => {
            format!("\\u{:04x}", u32::from(it))
        }
        _ => it.to_string(),
    };
    format!("\"{}\"", value.chars().map(escape).collect::<String>())
}

/// One part of a dotted name.
pub fn part(name: &str) -> String {
    if name.contains(['.', '"', '*']) || name.trim() != name || name == "<<" {
        quote_name(name)
    } else {
        name.to_owned()
    }
}

pub fn dotted(name: &QualifiedName) -> String {
    match name.schema.as_str() {
        "public" => part(&name.name),
        schema => format!("{}.{}", part(schema), part(&name.name)),
    }
}

pub fn object(name: &QualifiedName) -> String {
    text(&dotted(name))
}

pub fn list(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", items.into_iter().collect::<Vec<_>>().join(", "))
}
