//! The server does not print every view's definition as valid SQL.

use std::borrow::Cow;
use std::ops::Range;

use pg_query::protobuf::Token;

use super::View;

impl View {
    /// The definition, as the parser takes it.
    pub fn query(&self) -> Cow<'_, str> {
        let mended =
            Some(&self.sql).filter(|it| it.contains(" CYCLE ")).and_then(|it| with_cycle_marks_as_constants(it));
        mended.map_or(Cow::Borrowed(&self.sql), Cow::Owned)
    }
}

/// The server prints `CYCLE id SET seen TO 'Y'::text DEFAULT 'N'::text USING path`, where its grammar takes only `text 'Y'`.
fn with_cycle_marks_as_constants(sql: &str) -> Option<String> {
    let place = |at: i32| at.unsigned_abs() as usize;
    let scanned = pg_query::scan_tokens(sql).ok()?;
    let tokens: Vec<(Token, Range<usize>)> =
        scanned.iter().map(|it| (it.token(), place(it.start)..place(it.end))).collect();
    let (mut mended, mut copied, mut is_in_clause) = (String::new(), 0, false);
    for (at, (token, _)) in tokens.iter().enumerate() {
        is_in_clause = *token == Token::Cycle || is_in_clause && *token != Token::Using;
        let Some([(Token::To | Token::Default, _), (value_kind, value), (Token::Typecast, cast), rest @ ..]) =
            tokens.get(at..).filter(|_| is_in_clause)
        else {
            continue;
        };
        let end = rest.iter().find(|(it, _)| matches!(it, Token::Default | Token::Using))?.1.start;
        let (before, value, type_sql) =
            (sql.get(copied..value.start)?, sql.get(value.clone())?, sql.get(cast.end..end)?);
        // NULL takes the other mark's type.
        let constant =
            if *value_kind == Token::NullP { value.to_owned() } else { typed_constant(type_sql.trim(), value) };
        mended.extend([before, &constant, " "]);
        copied = end;
    }
    Some(mended + sql.get(copied..)?)
}

/// `date '2020-01-01'`, and `interval '1' day`.
pub fn typed_constant(type_sql: &str, quoted: &str) -> String {
    match type_sql.strip_prefix("interval ") {
        Some(fields) => format!("interval {quoted} {fields}"),
        None => format!("{type_sql} {quoted}"),
    }
}
