//! Parses a client's SQL, within limits that keep the process safe.

use std::ops::Range;

use pg_query::protobuf::{Token, TransactionStmtKind as Kind};
use pg_query::{Node, NodeEnum};

use super::literal_runs::Shortened;
use super::memory::{self, Scope};
use crate::error::{SqlError, SqlResult, sqlstate};

pub const MAX_STATEMENT_BYTES: usize = 16 << 20;
/// Outside its runs of literals. It bounds a statement's memory where no budget does.
const MAX_TOKENS: usize = 4_000_000;
pub const MAX_PARAMETERS: usize = 65_535;
/// Of expressions, joins and set operations together.
pub const MAX_DEPTH: usize = 2_000;
/// Of all FROM items and result lists together. `*` makes many from little text.
pub const MAX_COLUMNS: usize = 1_000_000;
/// The server's own limit.
const MAX_RESULT_COLUMNS: usize = 1_664;
/// Of one message. Masks, policies and EXECUTE make long SQL from short.
const MAX_REWRITTEN_BYTES: usize = 128 << 20;
/// The parser stops at about 5,000 levels. Decoding, printing and dropping such a tree takes 17 MiB, and 145 MiB without
/// optimization. Only the pages that are touched take memory, but all of it takes address space.
pub const STACK_BYTES: usize = if cfg!(debug_assertions) { 224 << 20 } else { 64 << 20 };

/// The statements of a simple query. One syntax error fails them all, as on the server.
pub fn split(sql: &str) -> SqlResult<Vec<&str>> {
    let only = sql.trim_end_matches([';', ' ', '\n']);
    if !only.contains(';') && only.starts_with(|first: char| first.is_ascii_alphabetic()) {
        return Ok(vec![only]);
    }
    check_length(sql)?;
    let _scope = Scope::new();
    let short = Shortened::new(sql)?;
    let parsed = short.as_ref().map_or(sql, |it| &it.sql);
    // No tree comes back, so it takes only the parser's own part of the memory.
    memory::check_room(room_to_parse(parsed)? / 3)?;
    let in_original = |statement: &str| {
        let start = statement.as_ptr().addr() - parsed.as_ptr().addr();
        let [start, end] =
            [start, start + statement.len()].map(|at| short.as_ref().map_or(at, |it| it.place_in_original(at)));
        sql.get(start..end).ok_or_else(|| SqlError::internal("a statement was lost"))
    };
    pg_query::split_with_parser(parsed).map_err(parse_error)?.into_iter().map(in_original).collect()
}

pub fn check_syntax(sql: &str) -> SqlResult<()> {
    statements(sql).map(drop)
}

pub(super) fn statements(sql: &str) -> SqlResult<Vec<Node>> {
    check_length(sql)?;
    memory::charge(room_to_parse(sql)?)?;
    let parsed = pg_query::parse(sql, 0).map_err(parse_error)?.protobuf.stmts;
    Ok(parsed.into_iter().filter_map(|raw| raw.stmt).map(|it| *it).collect())
}

pub(super) fn one(sql: &str) -> SqlResult<Node> {
    let mut parsed = statements(sql)?;
    parsed.pop().filter(|_| parsed.is_empty()).ok_or_else(|| SqlError::syntax("expected one statement"))
}

/// Each token with its place in the text.
pub(super) fn tokens(sql: &str) -> SqlResult<impl Iterator<Item = (Token, Range<usize>)>> {
    Ok(super::scan::scan(sql)?.into_iter().map(|it| (it.token, it.range())))
}

/// For logs: `?` for each literal, no comments, and cut short if it is very long. None if it cannot be scanned.
pub fn without_literals(sql: &str) -> Option<String> {
    const LONGEST: usize = 64 << 10;
    let (mut text, mut copied, mut first, mut is_value) = (String::new(), 0, None, false);
    let scanned =
        super::scan::pieces(sql).flat_map(|it| it.map_or_else(|_| vec![None], |it| it.into_iter().map(Some).collect()));
    for it in scanned {
        let (token, range) = (it?.token, it?.range());
        let word = match token {
            Token::SqlComment | Token::CComment => continue,
            Token::Sconst | Token::Usconst | Token::Iconst | Token::Fconst | Token::Bconst | Token::Xconst => "?",
            // SET takes a name, quoted or not, as a string.
            _ if is_value && !matches!(token, Token::Ascii44 | Token::Ascii59) => "?",
            _ => sql.get(range.clone())?,
        };
        is_value |= *first.get_or_insert(token) == Token::Set && matches!(token, Token::Ascii61 | Token::To);
        if token == Token::Ascii59 {
            (first, is_value) = (None, false);
        }
        text.extend([if range.start > copied && !text.is_empty() { " " } else { "" }, word]);
        copied = range.end;
        if text.len() > LONGEST {
            text.truncate(text.floor_char_boundary(LONGEST));
            return Some(text + " ...");
        }
    }
    Some(text)
}

/// Whether the text is one `ROLLBACK` or `ABORT`, of a transaction or to a savepoint.
pub fn is_rollback(sql: &str) -> bool {
    let tree = Some(sql).filter(|it| it.len() < 1_000).and_then(|it| one(it).ok());
    let Some(NodeEnum::TransactionStmt(statement)) = tree.and_then(|it| it.node) else { return false };
    matches!(statement.kind(), Kind::TransStmtRollback | Kind::TransStmtRollbackTo)
}

pub fn too_long() -> SqlError {
    SqlError::new(
        sqlstate::PROGRAM_LIMIT_EXCEEDED,
        format!("the statement is longer than {} MiB", MAX_STATEMENT_BYTES >> 20),
    )
}

pub fn check_rewritten_size(bytes: usize) -> SqlResult<()> {
    if bytes > MAX_REWRITTEN_BYTES {
        let message = format!("the rewritten query is longer than {} MiB", MAX_REWRITTEN_BYTES >> 20);
        return Err(SqlError::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
    }
    memory::check_room(bytes * memory::PER_PRINTED_BYTE)
}

pub(super) fn check_result_width(columns: usize) -> SqlResult<()> {
    if columns > MAX_RESULT_COLUMNS {
        let message = format!("target lists can have at most {MAX_RESULT_COLUMNS} entries");
        return Err(SqlError::new(sqlstate::TOO_MANY_COLUMNS, message));
    }
    Ok(())
}

pub(super) fn check_length(sql: &str) -> SqlResult<()> {
    if sql.len() > MAX_STATEMENT_BYTES { Err(too_long()) } else { Ok(()) }
}

/// Zero where it is not counted and cannot be too much.
fn room_to_parse(sql: &str) -> SqlResult<usize> {
    let may_assign = || sql.contains('(') && sql.as_bytes().windows(3).any(|it| it.eq_ignore_ascii_case(b"set"));
    if !(memory::is_counted() || sql.len() > MAX_TOKENS || may_assign()) {
        return Ok(0);
    }
    match tokens_in_tree(sql)? {
        tokens @ ..=MAX_TOKENS => Ok(tokens * memory::PER_TOKEN + sql.len() * memory::PER_PARSED_BYTE),
        _ => Err(SqlError::new(
            sqlstate::PROGRAM_LIMIT_EXCEEDED,
            format!("the statement has more than {MAX_TOKENS} tokens"),
        )),
    }
}

/// The tree of `SET (a, b) = (query)` holds the query once for each column, and such queries can nest.
fn tokens_in_tree(sql: &str) -> SqlResult<usize> {
    /// Each copy holds a long string too.
    const BYTES_PER_TOKEN: usize = 128;
    struct Group {
        copies: usize,
        items: usize,
        may_be_columns: bool,
        /// For the value that is being assigned.
        value_copies: usize,
    }
    let mut group = Group { copies: 1, items: 1, may_be_columns: false, value_copies: 1 };
    let (mut outer, mut total, mut previous, mut columns) = (Vec::new(), 0_usize, Token::Nul, 1);
    for (token, range) in tokens(sql)?.filter(|(token, _)| !matches!(token, Token::SqlComment | Token::CComment)) {
        // After a dot, a keyword is a name.
        let token =
            if previous == Token::Ascii46 && matches!(token, Token::Where | Token::Set) { Token::Ident } else { token };
        let copies = group.copies.saturating_mul(group.value_copies);
        match token {
            Token::Ascii40 | Token::Ascii91 => {
                let may_be_columns = matches!(previous, Token::Set | Token::Ascii44);
                outer.push(std::mem::replace(&mut group, Group { copies, items: 1, may_be_columns, value_copies: 1 }));
            }
            Token::Ascii41 | Token::Ascii93 => {
                columns = if group.may_be_columns { group.items } else { 1 };
                group = outer.pop().unwrap_or(group);
            }
            Token::Ascii61 if previous == Token::Ascii41 => group.value_copies = group.value_copies.max(columns),
            Token::Ascii44 | Token::Ascii59 | Token::Where => (group.items, group.value_copies) = (group.items + 1, 1),
            _ => {}
        }
        let further_copies = (copies - 1).saturating_mul(1 + range.len() / BYTES_PER_TOKEN);
        (total, previous) = (total.saturating_add(further_copies).saturating_add(1), token);
    }
    Ok(total)
}

pub(super) fn too_deep() -> SqlError {
    SqlError::new(sqlstate::STATEMENT_TOO_COMPLEX, format!("the statement is nested more than {MAX_DEPTH} levels deep"))
}

/// The parser reports no SQLSTATE, so the few that are not 42601 are told by their text.
pub(super) fn parse_error(error: pg_query::Error) -> SqlError {
    let (pg_query::Error::Parse(message) | pg_query::Error::Scan(message) | pg_query::Error::Split(message)) = error
    else {
        return SqlError::syntax(error.to_string());
    };
    if ["stack depth limit", "memory exhausted", "parse tree is nested too deeply"]
        .iter()
        .any(|it| message.starts_with(it))
    {
        too_deep()
    } else if message.contains("not implemented") || message.contains("not yet implemented") {
        SqlError::new(sqlstate::FEATURE_NOT_SUPPORTED, message)
    } else if message.starts_with("frame start") || message.starts_with("frame end") {
        SqlError::new(sqlstate::WINDOWING_ERROR, message)
    } else {
        SqlError::syntax(message)
    }
}
