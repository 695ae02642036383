//! Rewritten SQL with holes for the values that differ between users and between runs.

use std::fmt::Write;
use std::ops::Deref;

use super::parse::check_rewritten_size;
use crate::access::Values;
use crate::error::{SqlError, SqlResult};
use crate::names::quote_text;
use crate::policy::Placeholder;

/// SQL never holds a NUL, so a pair of them can mark a hole in text that is still being put together.
pub(super) const MARK: char = '\0';

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Hole {
    /// The placeholder with this number.
    Placeholder(usize),
    /// The client's literal at this position among its literals.
    Literal(usize),
    /// In a policy's SQL: the name of the row that it is about.
    Row,
}

impl Hole {
    /// Whether the text is one literal's mark and nothing else.
    pub fn marks_literal(text: &str) -> bool {
        Self::literal_position(text).is_some()
    }

    pub fn literal_position(mark: &str) -> Option<usize> {
        mark.strip_prefix(MARK)?.strip_prefix('l')?.strip_suffix(MARK)?.parse().ok()
    }

    pub fn mark(&self) -> String {
        match self {
            Self::Placeholder(number) => format!("{MARK}p{number}{MARK}"),
            Self::Literal(position) => format!("{MARK}l{position}{MARK}"),
            Self::Row => format!("{MARK}r{MARK}"),
        }
    }
}

/// SQL that a server connection accepts. Only this module's parent can make one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct ServerSql(pub(super) String);

impl Deref for ServerSql {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl ServerSql {
    /// Adds a statement to a multi-statement query. The line break ends a sysadmin's trailing comment.
    pub fn append(&mut self, next: Self) {
        if self.0.is_empty() {
            *self = next;
        } else {
            self.0.push_str("\n;");
            self.0.push_str(&next);
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Template {
    /// Each hole with the text before it.
    pieces: Vec<(String, Hole)>,
    end: String,
    /// The placeholders' numbers, each once.
    pub placeholders: Vec<usize>,
}

impl Template {
    pub(super) fn new(marked: &str) -> SqlResult<Self> {
        let mut template = Self::default();
        let mut parts = marked.split(MARK);
        while let Some(text) = parts.next() {
            let Some(hole) = parts.next() else {
                template.end = text.to_owned();
                break;
            };
            let hole = match hole.split_at_checked(1).and_then(|(kind, number)| Some((kind, number.parse().ok()?))) {
                Some(("p", number)) => Hole::Placeholder(number),
                Some(("l", position)) => Hole::Literal(position),
                _ => return Err(SqlError::internal("a policy's row was left unnamed")),
            };
            if let Hole::Placeholder(number) = hole
                && !template.placeholders.contains(&number)
            {
                template.placeholders.push(number);
            }
            template.pieces.push((text.to_owned(), hole));
        }
        Ok(template)
    }

    /// For SQL that has no holes.
    pub(super) fn fixed(sql: impl Into<String>) -> Self {
        Self { end: sql.into(), ..Self::default() }
    }

    pub(super) fn is_fixed_at(&self, sql: &str) -> bool {
        self.pieces.is_empty() && self.end == sql
    }

    pub(super) fn literal_positions(&self) -> impl Iterator<Item = usize> {
        self.pieces.iter().filter_map(|(_, hole)| match hole {
            Hole::Literal(position) => Some(*position),
            _ => None,
        })
    }

    pub(super) fn size(&self) -> usize {
        self.pieces.iter().map(|(text, _)| text.len() + size_of::<(String, Hole)>()).sum::<usize>() + self.end.len()
    }

    /// With the user's values written out.
    pub fn with_values(&self, values: &impl Values, literals: &[&str]) -> SqlResult<ServerSql> {
        self.fill(literals, |sql, number| {
            sql.push_str(&quote_text(values.value(Placeholder::numbered(number))?));
            Ok(())
        })
    }

    /// With the user's values as parameters after the client's `taken`, so that users share one plan.
    pub fn with_parameters(&self, taken: usize, literals: &[&str]) -> SqlResult<ServerSql> {
        self.fill(literals, |sql, number| {
            let position = self.placeholders.iter().position(|it| *it == number).unwrap_or_default();
            write!(sql, "${}", taken + position + 1).map_err(SqlError::internal)
        })
    }

    /// For comparing, and not for running.
    pub fn with_names(&self, name: impl Fn(Placeholder) -> String) -> SqlResult<String> {
        let filled = self.fill(&[], |sql, number| {
            write!(sql, ":{}", Placeholder::numbered(number).map(&name).unwrap_or_default()).map_err(SqlError::internal)
        });
        filled.map(|it| it.0)
    }

    pub(super) fn with_nulls(&self, literals: &[&str]) -> SqlResult<ServerSql> {
        self.fill(literals, |sql, _| sql.write_str("NULL").map_err(SqlError::internal))
    }

    fn fill(&self, literals: &[&str], value: impl Fn(&mut String, usize) -> SqlResult<()>) -> SqlResult<ServerSql> {
        let mut sql = String::with_capacity(self.size());
        for (text, hole) in &self.pieces {
            sql.push_str(text);
            check_rewritten_size(sql.len())?;
            match hole {
                Hole::Placeholder(number) => value(&mut sql, *number)?,
                Hole::Literal(position) => {
                    sql.push_str(literals.get(*position).ok_or_else(|| SqlError::internal("a literal is missing"))?);
                }
                Hole::Row => return Err(SqlError::internal("a policy's row was left unnamed")),
            }
        }
        sql.push_str(&self.end);
        Ok(ServerSql(sql))
    }
}
