//! `attributes`, and the values that users have for them.

use crate::policy::built_in::is_built_in;
use crate::policy::loader::Loader;
use crate::policy::model::Attribute;
use crate::policy::reader::{Entry, items};
use crate::policy::yaml::{Value, Yaml};

/// How the names of such types start.
const NUMBER_TYPES: [&str; 8] = ["int", "smallint", "bigint", "numeric", "decimal", "real", "float", "double"];

impl Loader<'_> {
    pub fn read_attributes(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            // Setting names ignore case, and so do these.
            let lower = name.text.to_ascii_lowercase();
            let is_word = lower.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
                && !lower.starts_with(|c: char| c.is_ascii_digit());
            if is_built_in(&lower) {
                self.reader.error(name.span, format!("\"{}\" is built in and cannot name an attribute", name.text));
            } else if !is_word || lower.len() > crate::names::MAX_NAME_BYTES {
                self.reader
                    .error(name.span, format!("invalid attribute name \"{}\"", name.text))
                    .help("use up to 63 letters, digits and underscores");
            } else if self.policy.attribute(&lower).is_some() {
                self.reader.error(name.span, format!("duplicate name \"{}\"", name.text));
            } else if let Some(type_name) = self.reader.word(yaml) {
                let attribute = Attribute { type_sql: type_name.text.trim().to_owned(), span: type_name.span };
                self.policy.attributes.insert(name.text.to_owned(), attribute);
            }
        }
    }

    /// The value in PostgreSQL's text form. None if it is left empty.
    pub fn attribute_value(&mut self, attribute: usize, yaml: &Yaml) -> Option<String> {
        let type_sql = self.policy.attributes.get_index(attribute)?.1.type_sql.to_ascii_lowercase();
        let (is_array, name) = (type_sql.ends_with(']'), type_sql.trim_start_matches("pg_catalog."));
        let yaml = if NUMBER_TYPES.iter().any(|it| name.starts_with(it)) { &yaml.with_plain_numbers() } else { yaml };
        match &yaml.value {
            Value::Null => None,
            Value::Text(text) if text.is_empty() => None,
            Value::Text(text) if text.starts_with('{') => self.reader.text(Some(yaml)),
            _ if is_array => {
                let words: Vec<_> = items(Some(yaml)).iter().filter_map(|item| self.reader.word(item)).collect();
                Some(array_text(words.iter().map(|word| word.text)))
            }
            _ => self.reader.text(Some(yaml)),
        }
    }
}

pub fn array_text<S: AsRef<str>>(elements: impl IntoIterator<Item = S>) -> String {
    array_text_with_nulls(elements.into_iter().map(Some))
}

pub fn array_text_with_nulls<S: AsRef<str>>(elements: impl Iterator<Item = Option<S>>) -> String {
    let quoted = |element: S| format!("\"{}\"", element.as_ref().replace('\\', "\\\\").replace('"', "\\\""));
    format!("{{{}}}", elements.map(|it| it.map_or_else(|| "NULL".to_owned(), quoted)).collect::<Vec<_>>().join(","))
}
