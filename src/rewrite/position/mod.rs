//! Makes errors point into the client's own text, so that psql draws its caret in the right place.
//!
//! All of it runs only once a statement has failed. Where the place is not known, the error has none.

mod landmarks;
mod syntax;

use std::ops::Range;

use super::template::ServerSql;
use crate::error::{Place, SqlError, sqlstate};

/// Longer text is not kept or parsed again for the sake of a caret.
pub const LONGEST_PLACED: usize = 256 << 10;

/// For Rowgate's own refusal of the statement that starts at byte `start` of the client's `text`.
pub fn placed_in(error: SqlError, text: &str, start: usize) -> SqlError {
    let (error, byte) = match error.place {
        Some(Place::Byte(byte)) => (error, Some(start + byte)),
        // The statement was parsed without its semicolon, which the server's message would name: `SELECT 1 +;`.
        None if error.code == sqlstate::SYNTAX_ERROR && text.len() <= LONGEST_PLACED => {
            syntax::error_in(text).unwrap_or((error, None))
        }
        _ => return error,
    };
    SqlError { place: byte.and_then(|it| character_at(text, it)).map(Place::Character), ..error }
}

/// A client's query, and what the server was sent for it.
pub struct Translation {
    pub written: String,
    pub sent: ServerSql,
    pub statements: Vec<Spans>,
}

/// The bytes of one statement in each text.
pub struct Spans {
    pub written: Range<usize>,
    pub sent: Range<usize>,
}

impl Translation {
    /// For the position in a server's error. Both count characters from 1.
    pub fn written_position(&self, position: usize) -> Option<usize> {
        let byte = byte_at(&self.sent, position)?;
        let spans = self.statements.iter().find(|it| (it.sent.start..=it.sent.end).contains(&byte))?;
        let (written, sent) = (self.written.get(spans.written.clone())?, self.sent.get(spans.sent.clone())?);
        character_at(&self.written, spans.written.start + counterpart(written, sent, byte - spans.sent.start)?)
    }
}

/// The same for a prepared statement.
pub fn written_position(written: &str, sent: &ServerSql, position: usize) -> Option<usize> {
    character_at(written, counterpart(written, sent, byte_at(sent, position)?)?)
}

fn counterpart(written: &str, sent: &str, byte: usize) -> Option<usize> {
    if written == sent { Some(byte) } else { landmarks::counterpart(written, sent, byte) }
}

fn byte_at(text: &str, position: usize) -> Option<usize> {
    text.char_indices().map(|(byte, _)| byte).chain([text.len()]).nth(position.checked_sub(1)?)
}

fn character_at(text: &str, byte: usize) -> Option<usize> {
    Some(text.get(..byte)?.chars().count() + 1)
}
