//! A YAML tree that keeps positions and duplicate keys, both of which `serde_yaml::Value` loses.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::source::Span;

/// Aliases can make a small file expand without end.
const MAX_NODES: usize = 5_000_000;
const MAX_TEXT_BYTES: usize = 256 << 20;

#[derive(Debug, Clone)]
pub struct Yaml {
    pub span: Span,
    pub value: Value,
}

#[derive(Debug, Clone)]
pub enum Value {
    Null,
    Bool(bool),
    /// `1.10` is the number 1.1, but another name.
    Number {
        written: String,
        plain: String,
    },
    Text(String),
    List(Vec<Yaml>),
    Map(Vec<(Yaml, Yaml)>),
}

impl Yaml {
    pub fn parse(file: usize, text: &str) -> Result<Self, (Span, String)> {
        let first = Reader::new(file, text, HashMap::new());
        let tree = first.read()?;
        // The parser gives a number's text only when it is asked for text, which takes a second reading.
        if has_unusual_number(text) { Reader::new(file, text, first.numbers.take()).read() } else { Ok(tree) }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    /// For where a number is meant as one, so that `1e3` is 1000.
    pub fn with_plain_numbers(&self) -> Self {
        let value = match &self.value {
            Value::Number { plain, .. } => Value::Text(plain.clone()),
            Value::List(items) => Value::List(items.iter().map(Self::with_plain_numbers).collect()),
            other => other.clone(),
        };
        Self { span: self.span, value }
    }

    /// Any scalar, as text.
    pub fn scalar(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Number { written: text, .. } => Some(text),
            Value::Bool(flag) => Some(if *flag { "true" } else { "false" }),
            _ => None,
        }
    }
}

/// Whether some word might be a number that is not written as it would be printed.
fn has_unusual_number(text: &str) -> bool {
    let words = text.split(|it: char| it.is_whitespace() || "[]{},:".contains(it));
    words
        .filter(|it| it.len() > 1 && it.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first)))
        .any(|it| {
            it.contains(char::is_alphanumeric) && it.parse::<i64>().ok().is_none_or(|number| number.to_string() != it)
        })
}

struct Reader<'de> {
    text: &'de str,
    /// The last scalar whose position is known. It stands in for the nodes that follow it.
    near: Cell<Span>,
    nodes: Cell<usize>,
    text_bytes: Cell<usize>,
    /// The nodes that are numbers, by their place in the order of reading.
    numbers: RefCell<HashMap<usize, String>>,
}

impl<'de> Reader<'de> {
    fn new(file: usize, text: &'de str, numbers: HashMap<usize, String>) -> Self {
        let (near, numbers) = (Cell::new(Span { file, start: 0, len: 0 }), RefCell::new(numbers));
        Self { text, near, nodes: Cell::new(0), text_bytes: Cell::new(0), numbers }
    }

    fn read(&self) -> Result<Yaml, (Span, String)> {
        self.deserialize(serde_yaml::Deserializer::from_str(self.text)).map_err(|error| {
            let near = self.near.get();
            let start = error.location().map_or(near.start, |location| location.index());
            let message = error.to_string().replace("repetition limit exceeded", "its aliases are repeated too often");
            (Span { start, len: 1, ..near }, message)
        })
    }

    fn number<E>(&self, plain: String) -> Result<Yaml, E> {
        self.numbers.borrow_mut().insert(self.nodes.get(), plain.clone());
        self.node(Value::Number { written: plain.clone(), plain })
    }

    fn node<E>(&self, value: Value) -> Result<Yaml, E> {
        Ok(Yaml { span: self.near.get(), value })
    }
}

impl<'de> DeserializeSeed<'de> for &Reader<'de> {
    type Value = Yaml;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Yaml, D::Error> {
        self.nodes.set(self.nodes.get() + 1);
        if self.nodes.get() > MAX_NODES {
            return Err(de::Error::custom(format!(
                "with its aliases written out, the file has more than {MAX_NODES} values"
            )));
        }
        let Some(plain) = self.numbers.borrow_mut().remove(&self.nodes.get()) else {
            return deserializer.deserialize_any(self);
        };
        let written = deserializer.deserialize_str(self)?.scalar().unwrap_or_default().to_owned();
        // The parser's own value is a float, which keeps 15 digits.
        let is_long_decimal =
            written.len() > 15 && written.contains('.') && !written.contains(|it: char| it.is_ascii_alphabetic());
        let plain =
            if is_long_decimal { written.trim_end_matches('0').trim_end_matches('.').to_owned() } else { plain };
        self.node(Value::Number { written, plain })
    }
}

impl<'de> Visitor<'de> for &Reader<'de> {
    type Value = Yaml;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value without a YAML tag; put text that starts with \"!\" in quotes")
    }

    /// A borrowed scalar is a slice of the file, so its address gives its position.
    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Yaml, E> {
        let start = text.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        if start <= self.text.len() {
            self.near.set(Span { start, len: text.len(), ..self.near.get() });
        }
        self.visit_str(text)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Yaml, E> {
        self.text_bytes.set(self.text_bytes.get() + text.len());
        if self.text_bytes.get() > MAX_TEXT_BYTES {
            return Err(E::custom(format!(
                "with its aliases written out, the file is larger than {} MiB",
                MAX_TEXT_BYTES >> 20
            )));
        }
        self.node(Value::Text(text.to_owned()))
    }

    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<Yaml, E> {
        self.node(Value::Bool(flag))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Yaml, E> {
        self.visit_i128(number.into())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Yaml, E> {
        self.visit_i128(number.into())
    }

    fn visit_i128<E: de::Error>(self, number: i128) -> Result<Yaml, E> {
        self.number(number.to_string())
    }

    fn visit_u128<E: de::Error>(self, number: u128) -> Result<Yaml, E> {
        self.number(number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Yaml, E> {
        self.number(number.to_string())
    }

    fn visit_unit<E: de::Error>(self) -> Result<Yaml, E> {
        self.node(Value::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Yaml, E> {
        self.node(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Yaml, A::Error> {
        let span = self.near.get();
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Yaml { span, value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Yaml, A::Error> {
        let span = self.near.get();
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        while let Some((key, value)) = access.next_entry_seed(self, self)? {
            match (key.scalar(), value.value) {
                (Some("<<"), Value::List(maps)) => merged.extend(maps.into_iter().map(|map| map.value)),
                (Some("<<"), map) => merged.push(map),
                (_, other) => entries.push((key, Yaml { span: value.span, value: other })),
            }
        }
        for map in merged {
            let Value::Map(mut inherited) = map else {
                return Err(de::Error::custom("\"<<\" takes a map or a list of maps"));
            };
            inherited.retain(|(key, _)| entries.iter().all(|(own, _)| own.scalar() != key.scalar()));
            entries.extend(inherited);
        }
        Ok(Yaml { span, value: Value::Map(entries) })
    }
}
