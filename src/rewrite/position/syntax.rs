//! Finds where the parser stopped. Its Rust binding gives the message, and drops the position.

use crate::error::SqlError;
use crate::rewrite::parse::parse_error;

/// The scanner reads the next word before it says what one of these is: `NOT IN` is not `NOT` and `IN`.
const LOOKS_AHEAD: [&str; 5] = ["not", "nulls", "with", "without", "format"];

/// The error in the text, if it has one, and its byte.
pub fn error_in(text: &str) -> Option<(SqlError, Option<usize>)> {
    let error = error_of(text)?;
    let byte = if error.message.ends_with(" at end of input") { Some(text.len()) } else { near(text, &error) };
    Some((error, byte))
}

fn error_of(text: &str) -> Option<SqlError> {
    pg_query::split_with_parser(text).err().map(parse_error)
}

/// The message quotes a token, which may occur many times. The parser reads from the left, so the culprit is the first one
/// with which the text gives that error already.
fn near(text: &str, error: &SqlError) -> Option<usize> {
    let token = error.message.split_once(" at or near \"")?.1.strip_suffix('"').filter(|it| !it.is_empty())?;
    let is_of_word = |it: char| it.is_alphanumeric() || it == '_';
    let is_whole = |start: &usize| {
        let (before, after) = (text.get(..*start).unwrap_or_default(), text.get(start + token.len()..));
        let goes_on = token.ends_with(is_of_word) && after.unwrap_or_default().starts_with(is_of_word);
        !(goes_on || token.starts_with(is_of_word) && before.ends_with(is_of_word))
    };
    let starts: Vec<usize> = text.match_indices(token).map(|(start, _)| start).filter(is_whole).collect();
    let is_before_culprit = |start: &usize| {
        let mut end = start + token.len();
        if LOOKS_AHEAD.iter().any(|it| token.eq_ignore_ascii_case(it)) {
            let next = text.get(end..).unwrap_or_default().trim_start();
            end = text.len() - next.trim_start_matches(is_of_word).len();
        }
        text.get(..end).and_then(error_of).as_ref() != Some(error)
    };
    let (last, others) = starts.split_last()?;
    Some(*others.get(others.partition_point(is_before_culprit)).unwrap_or(last))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_occurrence_that_the_parser_stopped_at() {
        for marked in [
            "^selct 1",
            "SELECT a, b,^, c, d",
            "SELECT fromage, 'from', ^from t -- from",
            "SELECT 1 WHERE a NOT IN (1) AND b ^NOT c AND NOT d",
            "SELECT (1), (2)^) + (3)",
            "SELECT 'a', ^'b",
            "SELECT 1 +^",
        ] {
            assert_eq!(error_in(&marked.replace('^', "")).unwrap().1, marked.find('^'), "{marked}");
        }
    }
}
