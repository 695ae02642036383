//! Finds lists, their items and the items' literals among a statement's tokens.

use std::ops::Range;

use pg_query::protobuf::Token;

use crate::rewrite::scan::Scanned;

pub struct Original<'s> {
    pub sql: &'s str,
    pub tokens: Vec<Scanned>,
}

/// A literal, with its minus sign.
pub struct Literal {
    text: Range<usize>,
    unsigned: Range<usize>,
    /// The same for all of its type.
    pub kind: &'static str,
}

pub fn nesting(token: Token) -> i32 {
    i32::from(matches!(token, Token::Ascii40 | Token::Ascii91))
        - i32::from(matches!(token, Token::Ascii41 | Token::Ascii93))
}

impl Original<'_> {
    fn token(&self, at: usize) -> Option<Token> {
        self.tokens.get(at).map(|it| it.token)
    }

    pub fn text(&self, tokens: Range<usize>) -> Option<Range<usize>> {
        let tokens = self.tokens.get(tokens)?;
        Some(tokens.first()?.range().start..tokens.last()?.range().end)
    }

    /// The tokens of the items of a list that this token opens. A query or a parameter in it rules it out.
    pub fn list_at(&self, at: usize, may_look: bool) -> Option<Range<usize>> {
        let (start, is_rows) = match (self.token(at).filter(|_| may_look)?, self.token(at + 1)?) {
            (Token::Values, Token::Ascii40) => (at + 1, true),
            (Token::InP, Token::Ascii40) | (Token::Array, Token::Ascii91) => (at + 2, false),
            _ => return None,
        };
        let mut depth = 0;
        for end in start.. {
            match self.token(end)? {
                Token::Select | Token::Values | Token::Table | Token::Param | Token::Ascii59 => return None,
                token => depth += nesting(token),
            }
            if depth < 0 {
                return Some(start..end);
            }
            let goes_on = self.token(end) == Some(Token::Ascii44)
                || self.token(end + 1) == Some(Token::Ascii44) && self.token(end + 2) == Some(Token::Ascii40);
            if is_rows && depth == 0 && !goes_on {
                return Some(start..end + 1);
            }
        }
        None
    }

    pub fn items(&self, mut list: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let (start, mut depth) = (list.start, 0);
            let is_end = |at: &usize| {
                depth += self.token(*at).map_or(0, nesting);
                depth == 0 && self.token(*at) == Some(Token::Ascii44)
            };
            (start < list.end).then(|| start..list.find(is_end).unwrap_or(list.end))
        })
    }

    pub fn literals(&self, item: Range<usize>) -> impl Iterator<Item = Literal> {
        // The numbers in `::numeric(10, 2)` belong to the type.
        let (mut depth, mut type_depth) = (0, None);
        item.filter_map(move |at| {
            let scanned = *self.tokens.get(at)?;
            depth += nesting(scanned.token);
            match scanned.token {
                Token::Typecast | Token::As => type_depth = Some(depth),
                Token::Ascii44 => type_depth = type_depth.filter(|it| depth > *it),
                _ => type_depth = type_depth.filter(|it| depth >= *it),
            }
            let text = self.sql.get(scanned.range()).filter(|_| type_depth.is_none_or(|it| depth == it))?;
            let is_decimal = || text.bytes().all(|it| it.is_ascii_digit() || b".eE+-".contains(&it));
            let kind = match scanned.token {
                Token::Sconst => "\0text",
                Token::Iconst if is_decimal() => "\0int4",
                Token::Fconst if is_decimal() && text.parse::<i64>().is_ok() => "\0int8",
                Token::Fconst if is_decimal() => "\0numeric",
                _ => return None,
            };
            let is_edge = |at: usize| self.token(at).is_some_and(|it| it == Token::Ascii44 || nesting(it) != 0);
            let minus = at
                .checked_sub(2)
                .filter(|it| self.token(it + 1) == Some(Token::Ascii45) && scanned.token != Token::Sconst);
            // Only a whole value: in `-1::text` the cast comes first, and in `(a) - 1` the sign is no part of the number.
            let is_negative =
                minus.is_some_and(|it| is_edge(it) && self.token(it).map_or(0, nesting) >= 0 && is_edge(at + 1));
            let first = if is_negative { at - 1 } else { at };
            Some(Literal { text: self.text(first..at + 1)?, unsigned: scanned.range(), kind })
        })
    }

    pub fn spell(&self, literal: &Literal) -> [&str; 3] {
        let unsigned = self.sql.get(literal.unsigned.clone()).unwrap_or_default();
        if literal.text == literal.unsigned { ["", unsigned, ""] } else { ["(-", unsigned, ")"] }
    }

    /// The item, with what `write` gives in place of each literal.
    pub fn write_item(
        &self,
        item: Range<usize>,
        out: &mut String,
        mut write: impl FnMut(&mut String, &Literal),
    ) -> Option<()> {
        let Range { start: mut copied, end } = self.text(item.clone())?;
        for literal in self.literals(item) {
            out.push_str(self.sql.get(copied..literal.text.start)?);
            write(out, &literal);
            copied = literal.text.end;
        }
        self.sql.get(copied..end).map(|it| out.push_str(it))
    }
}
