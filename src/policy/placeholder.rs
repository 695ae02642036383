//! Turns the admin's `:name` placeholders into numbered parameters, and leaves the rest of the text alone.

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, Whitespace};

use super::built_in::PLACEHOLDERS;
use super::loader::Loader;
use super::reader::Word;
use super::source::Span;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placeholder {
    User,
    Login,
    Context,
    Attribute(usize),
    /// One column of a cached construct, as an array.
    Construct {
        id: usize,
        column: usize,
    },
}

const FIRST_CONSTRUCT: usize = 100_000;
/// More than a query can have.
const COLUMNS: usize = 2_000;

impl Placeholder {
    pub fn number_of_construct(id: usize, column: usize) -> usize {
        FIRST_CONSTRUCT + id * COLUMNS + column
    }

    /// What `$number` stands for in a fragment.
    pub fn numbered(number: usize) -> Option<Self> {
        Some(match number {
            1 => Self::User,
            2 => Self::Login,
            3 => Self::Context,
            FIRST_CONSTRUCT.. => Self::Construct {
                id: (number - FIRST_CONSTRUCT) / COLUMNS,
                column: (number - FIRST_CONSTRUCT) % COLUMNS,
            },
            _ => Self::Attribute(number.checked_sub(PLACEHOLDERS.len() + 1)?),
        })
    }
}

impl Loader<'_> {
    /// The result is safe to put between parentheses: they balance, and its comments are gone.
    pub fn splice(&mut self, sql: Word<'_>) -> Option<String> {
        let tokens = match Tokenizer::new(&PostgreSqlDialect {}, sql.text).tokenize_with_location() {
            Ok(tokens) => tokens,
            Err(error) => {
                let span = narrow(sql, offset(sql.text, error.location), 1);
                self.reader.error(span, format!("invalid SQL: {}", error.message.to_lowercase()));
                return None;
            }
        };
        let problems = self.reader.problems.len();
        let mut spliced = String::new();
        let mut open = Vec::new();
        let mut after_value = false;
        let mut tokens = tokens.iter().peekable();
        while let Some(TokenWithSpan { token, span }) = tokens.next() {
            let (start, end) = (offset(sql.text, span.start), offset(sql.text, span.end));
            let mut text = sql.text.get(start..end).unwrap_or_default().to_owned();
            let here = narrow(sql, start, text.len());
            // In `tags[1:n]` the colon makes a slice.
            let is_slice = after_value && open.last() == Some(&&Token::LBracket);
            match (token, tokens.peek().map(|next| &next.token)) {
                (Token::Colon, Some(Token::Word(name))) if !is_slice && name.quote_style.is_none() => {
                    let span = narrow(sql, start, name.value.len() + 1);
                    text = format!(" ${} ", self.placeholder_number(&name.value, span));
                    tokens.next();
                }
                (Token::Whitespace(Whitespace::SingleLineComment { .. } | Whitespace::MultiLineComment(_)), _) => {
                    text = "\n".to_owned();
                }
                (Token::LParen | Token::LBracket, _) => open.push(token),
                (Token::RParen | Token::RBracket, _) if open.pop().is_none() => {
                    self.reader.error(here, format!("invalid SQL: \"{text}\" closes nothing"));
                }
                (Token::SemiColon, _) if tokens.clone().all(|it| matches!(it.token, Token::Whitespace(_))) => {
                    text.clear()
                }
                (Token::SemiColon, _) => {
                    self.reader.error(here, "invalid SQL: \";\" cannot stand inside an expression");
                }
                (Token::Placeholder(name), _) if name.starts_with('$') => {
                    self.reader.error(here, format!("\"{name}\" has no value here")).help("use :user or an attribute");
                }
                _ => {}
            }
            if !matches!(token, Token::Whitespace(_)) {
                after_value = matches!(token, Token::Word(_) | Token::Number(..) | Token::RParen | Token::RBracket);
            }
            spliced.push_str(&text);
        }
        if spliced.trim_end().ends_with(['=', '<', '>', '+', '-', ',', '|']) {
            self.reader.error(sql.span, "invalid SQL: it ends in the middle of an expression");
        }
        if !open.is_empty() {
            self.reader.error(sql.span, "invalid SQL: a parenthesis is left open");
        }
        (self.reader.problems.len() == problems).then_some(spliced)
    }

    fn placeholder_number(&mut self, name: &str, span: Span) -> usize {
        let known = || PLACEHOLDERS.into_iter().chain(self.policy.attributes.keys().map(String::as_str));
        let position = known().position(|it| it.eq_ignore_ascii_case(name));
        if position.is_none() {
            self.reader
                .error(span, format!("unknown placeholder \":{name}\""))
                .help("declare it under \"attributes\"")
                .suggest(&format!(":{name}"), known().map(|it| format!(":{it}")));
        }
        position.unwrap_or_default() + 1
    }
}

/// The tokenizer counts lines and characters from 1.
fn offset(text: &str, location: Location) -> usize {
    let skip = |count: u64| usize::try_from(count.saturating_sub(1)).unwrap_or(usize::MAX);
    let line: usize = text.split_inclusive('\n').take(skip(location.line)).map(str::len).sum();
    let rest = text.get(line..).unwrap_or_default();
    line + rest.chars().take(skip(location.column)).map(char::len_utf8).sum::<usize>()
}

/// A place inside the SQL, where the file holds that text unchanged.
fn narrow(sql: Word<'_>, start: usize, len: usize) -> Span {
    if sql.span.len == sql.text.len() { Span { start: sql.span.start + start, len, ..sql.span } } else { sql.span }
}
