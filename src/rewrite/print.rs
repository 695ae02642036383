//! Turns a finished tree into SQL.
//!
//! SQL that Rowgate adds is kept as text. In the tree a parameter with a very high number stands for each such
//! snippet, and printing puts the text in its place.

use std::collections::HashMap;

use pg_query::protobuf::{self as pb, Token};
use pg_query::{DeparseOptions, Node, NodeEnum};

use super::audit::audit;
use super::build::{self, HANDLED};
use super::expression::unknown_kind;
use super::parse::parse_error;
use super::template::{Hole, ServerSql};
use crate::error::{SqlError, SqlResult};
use crate::names::{quote_name, quote_text};

const FIRST_SNIPPET: usize = 1_000_000;

#[derive(Default)]
pub struct Snippets {
    texts: Vec<String>,
    /// Whole queries, by the parameter that stands for each. They stay in pieces, since each may hold the one before.
    queries: HashMap<String, Vec<Piece>>,
    /// The result must not go through the printer again.
    pub stays_compact: bool,
}

enum Piece {
    Text(String),
    Query(String),
}

impl Snippets {
    /// The text is printed as it is, so an expression must bring its own parentheses.
    pub fn add(&mut self, sql: impl Into<String>) -> Node {
        let number = i32::try_from(FIRST_SNIPPET + self.texts.len()).unwrap_or(i32::MAX);
        self.texts.push(sql.into());
        build::node(NodeEnum::ParamRef(pb::ParamRef { number, location: HANDLED }))
    }

    /// A number or a string, as written or as a hole.
    pub fn is_literal(&self, value: &Node) -> bool {
        match &value.node {
            Some(NodeEnum::AConst(constant)) => !constant.isnull,
            Some(NodeEnum::ParamRef(it)) => self.snippet(&format!("${}", it.number)).is_some_and(Hole::marks_literal),
            _ => false,
        }
    }

    /// Prints the query now, and returns a small one that stands for it.
    pub fn add_query(&mut self, query: pb::SelectStmt) -> SqlResult<pb::SelectStmt> {
        let pieces = self.pieces(build::query(query))?;
        self.queries.insert(format!("${}", FIRST_SNIPPET + self.texts.len()), pieces);
        Ok(build::select(vec![build::target("", self.add(""))], Vec::new()))
    }

    /// For the names that the printer never quotes: of arguments, of windows, and after USING.
    pub fn quote(&mut self, name: &mut String) {
        let is_plain =
            || super::parse::tokens(name).is_ok_and(|mut it| it.next().is_some_and(|(token, _)| token == Token::Ident));
        if !name.is_empty()
            && (!name.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'_') || !is_plain())
        {
            self.texts.push(quote_name(name));
            (*name, self.stays_compact) = (format!("${}", FIRST_SNIPPET + self.texts.len() - 1), true);
        }
    }

    /// The printer writes `date '...'` as a cast, which will not do where the grammar wants a constant.
    pub fn keep_typed_constant(&mut self, constant: &mut Node) -> SqlResult<()> {
        let Some(NodeEnum::TypeCast(cast)) = &mut constant.node else { return Ok(()) };
        let Some(text) = cast.arg.as_deref().and_then(build::as_text).map(quote_text) else { return Ok(()) };
        let printed = self.print_expression(build::cast(build::null(), cast.type_name.take().unwrap_or_default()))?;
        let type_sql = printed.strip_prefix("(NULL::").and_then(|it| it.strip_suffix(')'));
        let type_sql = type_sql.ok_or_else(|| SqlError::internal("a type was misprinted"))?;
        self.texts.push(crate::catalog::typed_constant(type_sql, &text));
        // A number is the one constant that is printed as it is.
        (*constant, self.stays_compact) = (build::number(format!("${}", FIRST_SNIPPET + self.texts.len() - 1)), true);
        Ok(())
    }

    pub fn print(&self, statement: Node) -> SqlResult<String> {
        match statement.node {
            Some(NodeEnum::ExplainStmt(explain)) => {
                Ok(format!("EXPLAIN {}{}", options(&explain.options)?, self.print(*explain.query.unwrap_or_default())?))
            }
            Some(NodeEnum::CopyStmt(copy)) => self.print_copy(*copy),
            other => self.print_tree(Node { node: other }),
        }
    }

    fn print_copy(&self, copy: pb::CopyStmt) -> SqlResult<String> {
        let options = options(&copy.options)?;
        let Some(table) = copy.relation else {
            return Ok(format!("COPY ({}) TO STDOUT {options}", self.print(*copy.query.unwrap_or_default())?));
        };
        let condition =
            copy.where_clause.map(|it| self.print_expression(*it)).transpose()?.map(|it| format!("WHERE {it}"));
        let (schema, name) = (quote_name(&table.schemaname), quote_name(&table.relname));
        Ok(format!(
            "COPY {schema}.{name} {} FROM STDIN {options}{}",
            name_list(&copy.attlist),
            condition.unwrap_or_default()
        ))
    }

    fn print_tree(&self, statement: Node) -> SqlResult<String> {
        let mut sql = String::new();
        self.join(&self.pieces(statement)?, &mut sql);
        Ok(sql)
    }

    fn join(&self, pieces: &[Piece], sql: &mut String) {
        for piece in pieces {
            match piece {
                Piece::Text(text) => sql.push_str(text),
                Piece::Query(parameter) => {
                    sql.push('(');
                    self.join(self.queries.get(parameter).map_or(&[], Vec::as_slice), sql);
                    sql.push(')');
                }
            }
        }
    }

    fn pieces(&self, statement: Node) -> SqlResult<Vec<Piece>> {
        let odd_texts = audit(&statement)?;
        let printed = deparse(statement, DeparseOptions::default())?;
        if odd_texts.is_empty() && self.texts.is_empty() {
            return Ok(vec![Piece::Text(printed)]);
        }
        let mut quoted: HashMap<&str, usize> = HashMap::new();
        let mut sql = String::with_capacity(printed.len());
        let (mut pieces, mut copied) = (Vec::new(), 0);
        for (token, std::ops::Range { start, end }) in super::parse::tokens(&printed)? {
            let text = printed.get(start..end).unwrap_or_default();
            match token {
                Token::Param => {
                    if let Some(snippet) = self.snippet(text) {
                        sql.extend([printed.get(copied..start).unwrap_or_default(), snippet]);
                        super::parse::check_rewritten_size(sql.len())?;
                        if self.queries.contains_key(text) {
                            let before = sql
                                .strip_suffix("SELECT ")
                                .ok_or_else(|| SqlError::internal("a query was misprinted"))?;
                            pieces.extend([Piece::Text(before.to_owned()), Piece::Query(text.to_owned())]);
                            sql.clear();
                        }
                        copied = end;
                    }
                }
                Token::Ident | Token::Sconst if text.ends_with(['"', '\'']) => *quoted.entry(text).or_default() += 1,
                _ => {}
            }
        }
        sql.push_str(printed.get(copied..).unwrap_or_default());
        check_quoted(&odd_texts, quoted)?;
        pieces.push(Piece::Text(sql));
        Ok(pieces)
    }

    pub fn print_expression(&self, expression: Node) -> SqlResult<String> {
        let sql = self.print(build::query(build::select(vec![build::target("", expression)], Vec::new())))?;
        Ok(format!("({})", sql.strip_prefix("SELECT ").unwrap_or(&sql)))
    }

    fn snippet(&self, parameter: &str) -> Option<&str> {
        let number: usize = parameter.strip_prefix('$')?.parse().ok()?;
        self.texts.get(number.checked_sub(FIRST_SNIPPET)?).map(String::as_str)
    }
}

/// The printer crashes on options that the grammar allows and the server would refuse, such as `(FORMAT)`.
fn options(list: &[Node]) -> SqlResult<String> {
    let option = |node: &Node| {
        let Some(NodeEnum::DefElem(option)) = &node.node else { return Err(unknown_kind(node)) };
        let value = match option.arg.as_ref().and_then(|it| it.node.as_ref()) {
            None => String::new(),
            Some(NodeEnum::String(it)) => quote_text(&it.sval),
            Some(NodeEnum::Integer(it)) => it.ival.to_string(),
            Some(NodeEnum::Float(it)) => it.fval.clone(),
            Some(NodeEnum::Boolean(it)) => it.boolval.to_string(),
            Some(NodeEnum::AStar(_)) => "*".to_owned(),
            Some(NodeEnum::List(it)) => name_list(&it.items),
            Some(_) => return Err(unknown_kind(node)),
        };
        Ok(format!("{} {value}", quote_name(&option.defname)))
    };
    let options: Vec<String> = list.iter().map(option).collect::<SqlResult<_>>()?;
    Ok(if options.is_empty() { String::new() } else { format!("({}) ", options.join(", ")) })
}

fn name_list(names: &[Node]) -> String {
    format!("({})", build::as_words(names).into_iter().map(quote_name).collect::<Vec<_>>().join(", "))
}

/// The printer leaves the quotes off in a few places. A client's text must never become SQL that way.
fn check_quoted(texts: &[String], mut quoted: HashMap<&str, usize>) -> SqlResult<()> {
    for text in texts {
        let mut take =
            |spelling: String| quoted.get_mut(spelling.as_str()).filter(|left| **left > 0).map(|left| *left -= 1);
        if take(quote_text(text)).or_else(|| take(quote_name(text))).is_none() {
            return Err(SqlError::unsupported(format!("the name \"{text}\" in this place")));
        }
    }
    Ok(())
}

fn deparse(statement: Node, options: DeparseOptions) -> SqlResult<String> {
    let stmts = vec![pb::RawStmt { stmt: build::boxed(statement), ..Default::default() }];
    pg_query::deparse(&pb::ParseResult { version: 180_000, stmts }, options).map_err(parse_error)
}

/// For people. The server is only ever sent the compact form.
pub fn indent(sql: &ServerSql) -> SqlResult<String> {
    let options = DeparseOptions { pretty_print: true, indent_size: 2, max_line_length: 100, ..Default::default() };
    let query = super::parse::statements(sql)?
        .pop()
        .filter(|it| matches!(it.node, Some(NodeEnum::SelectStmt(_))) || super::write::is_write(it));
    Ok(format!("{};", query.map_or_else(|| Ok(sql.trim().to_owned()), |it| deparse(it, options))?))
}
