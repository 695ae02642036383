//! Splits SQL into tokens. Long text is scanned in pieces, since the scanner takes some 60 bytes for each token that it holds.

use std::ops::Range;

use pg_query::protobuf::Token;

use super::memory;
use super::parse::parse_error;
use crate::error::{SqlError, SqlResult};

const PIECE_BYTES: usize = 64 << 10;
const SCANNER_BYTES_PER_TOKEN: usize = 60;

#[derive(Clone, Copy)]
pub struct Scanned {
    pub token: Token,
    start: u32,
    end: u32,
}

impl Scanned {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn is_comment(self) -> bool {
        matches!(self.token, Token::SqlComment | Token::CComment)
    }
}

pub fn scan(sql: &str) -> SqlResult<Vec<Scanned>> {
    let mut pieces = pieces(sql);
    let mut tokens = pieces.next().transpose()?.unwrap_or_default();
    while let Some(piece) = pieces.next().transpose()? {
        if tokens.len() + piece.len() > tokens.capacity() {
            // Long statements are even, so the rest is likely to be as dense. Doubling would leave as much again behind.
            let (count, bytes) = (tokens.len() + piece.len(), piece.last().map_or(1, |it| it.range().end));
            let likely = (count * sql.len() / bytes).max(count) * 9 / 8;
            memory::check_room((tokens.len() + likely) * size_of::<Scanned>())?;
            tokens.reserve_exact(likely - tokens.len());
        }
        tokens.extend(piece);
    }
    Ok(tokens)
}

/// The tokens, a piece at a time. It ends after an error.
pub fn pieces(sql: &str) -> impl Iterator<Item = SqlResult<Vec<Scanned>>> {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let start = next.take()?;
        let rest = sql.get(start..).unwrap_or_default();
        let (length, steps) = if rest.len() <= PIECE_BYTES { (rest.len(), rest.len()) } else { first_piece(rest) };
        let end = start + length;
        let scanned =
            memory::check_room(4 * length + SCANNER_BYTES_PER_TOKEN * steps).and_then(|()| scan_range(sql, start..end));
        Some(scanned.and_then(|tokens| match tokens.last() {
            _ if end == sql.len() => Ok(tokens),
            // The scanner has the last word on where tokens end.
            Some(last) if last.range() == (end - 1..end) && !last.is_comment() => {
                next = Some(end);
                Ok(tokens)
            }
            _ => Err(SqlError::internal("its text was cut inside a token")),
        }))
    })
}

/// Up to a comma, bracket or semicolon outside all quotes and comments. Also returns the most tokens that it can hold.
fn first_piece(sql: &str) -> (usize, usize) {
    let (mut length, mut steps) = (0, 0);
    while let Some(rest) = sql.get(length..).filter(|it| !it.is_empty()) {
        (length, steps) = (length + step(rest).unwrap_or(rest.len()), steps + 1);
        if steps > PIECE_BYTES && rest.starts_with([',', '(', ')', ';']) {
            break;
        }
    }
    (length, steps)
}

/// The length of the string, quoted name, comment, word or character that the text starts with. None if it has no end.
fn step(text: &str) -> Option<usize> {
    let is_of_word = |it: char| it.is_ascii_alphanumeric() || it == '_' || !it.is_ascii();
    let through = |from: usize, end: &str| Some(from + text.get(from..)?.find(end)? + end.len());
    match text.as_bytes() {
        [b'\'', ..] => through(1, "'"),
        [b'"', ..] => through(1, "\""),
        [b'-', b'-', ..] => text.find(['\n', '\r']),
        [b'/', b'*', ..] => nested_comment(text.as_bytes()),
        [b'e' | b'E', b'\'', ..] => escaped_string(text),
        [b'$', b'0'..=b'9', ..] => Some(1),
        [b'$', ..] => {
            let tag = text.get(..2 + text.get(1..)?.find(|it| !is_of_word(it))?).filter(|it| it.ends_with('$'));
            tag.map_or(Some(1), |tag| through(tag.len(), tag))
        }
        [b'0'..=b'9', ..] => text.find(|it| !is_of_word(it)),
        _ if text.starts_with(is_of_word) => text.find(|it| !is_of_word(it) && it != '$'),
        _ => Some(1),
    }
}

fn nested_comment(text: &[u8]) -> Option<usize> {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 {
        (depth, at) = match text.get(at..at + 2)? {
            b"/*" => (depth + 1, at + 2),
            b"*/" => (depth - 1, at + 2),
            _ => (depth, at + 1),
        };
    }
    Some(at)
}

/// `E'it\'s'`. It goes on after a doubled quote, and after a line break and another quote.
fn escaped_string(text: &str) -> Option<usize> {
    let mut at = 2;
    loop {
        at += text.as_bytes().get(at..)?.iter().position(|it| matches!(it, b'\'' | b'\\'))? + 1;
        if text.as_bytes().get(at - 1) == Some(&b'\\') {
            at += 1;
            continue;
        }
        let mut after = text.get(at..)?.trim_ascii_start();
        while after.starts_with("--") {
            after = after.get(step(after)?..)?.trim_ascii_start();
        }
        if !after.starts_with('\'') {
            return Some(at);
        }
        at = text.len() - after.len() + 1;
    }
}

fn scan_range(sql: &str, range: Range<usize>) -> SqlResult<Vec<Scanned>> {
    let (offset, text) = (u32::try_from(range.start).unwrap_or(u32::MAX), sql.get(range).unwrap_or_default());
    // Where there is no token, the scanner makes a slice of a null pointer.
    let tokens = if text.trim().is_empty() { Vec::new() } else { pg_query::scan_tokens(text).map_err(parse_error)? };
    let place = |at: i32| offset.saturating_add(at.unsigned_abs());
    Ok(tokens.iter().map(|it| Scanned { token: it.token(), start: place(it.start), end: place(it.end) }).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_give_the_tokens_of_the_whole_wherever_the_cut_falls() {
        let tricky = r#"'it'',s', E'a\',\\', e'(' -- '
            '\',', $x$ ', $$ $x$, U&'d,', a$b$, $1, type',', 1.5e+3 /* ', /* é, */, */, "a',""b", (a>=-1::b); -- ,
            "#;
        let places = |tokens: Vec<Scanned>| tokens.iter().map(|it| (it.token, it.range())).collect::<Vec<_>>();
        for shift in 0..tricky.len() {
            let sql = format!("{}{}", " ".repeat(PIECE_BYTES - shift), tricky.repeat(4));
            assert!(first_piece(&sql).0 < sql.len());
            assert_eq!(places(scan(&sql).unwrap()), places(scan_range(&sql, 0..sql.len()).unwrap()), "{shift}");
        }
    }
}
