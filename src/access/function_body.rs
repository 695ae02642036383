//! What a `checked` function's body touches, nested calls included.
//!
//! A body runs under the caller's search path, so a name without a schema counts in every schema.

use std::collections::{BTreeSet, HashSet};

use pg_query::protobuf::Token;
use serde_json::Value;

use super::allow_lists;
use crate::catalog::{Catalog, Function, Oid, RelationKind, Unread};
use crate::policy::Operation;

const READABLE_STATEMENTS: [&str; 11] = [
    "RawStmt",
    "SelectStmt",
    "InsertStmt",
    "UpdateStmt",
    "DeleteStmt",
    "MergeStmt",
    "CallStmt",
    "ReturnStmt",
    "NotifyStmt",
    "LockStmt",
    "CreateFunctionStmt",
];

pub struct Body<'a> {
    catalog: &'a Catalog,
    seen: HashSet<Oid>,
    seen_views: HashSet<Oid>,
    /// A view's tables need no grant, so only its calls count.
    in_view: bool,
    pub touched: BTreeSet<(Oid, Operation)>,
}

impl<'a> Body<'a> {
    /// The one cause that passes by itself.
    pub const LOCKED: &'static str = "a definition that it needs is locked";

    /// The error says why the body cannot be read.
    pub fn of(catalog: &'a Catalog, function: &Function) -> Result<Self, String> {
        let mut body = Self {
            catalog,
            seen: HashSet::new(),
            seen_views: HashSet::new(),
            in_view: false,
            touched: BTreeSet::new(),
        };
        body.function(function).map(|()| body)
    }

    fn function(&mut self, function: &Function) -> Result<(), String> {
        if !self.seen.insert(function.oid) {
            return Ok(());
        }
        let outer = std::mem::replace(&mut self.in_view, false);
        self.definition(function).map(|()| self.in_view = outer)
    }

    fn definition(&mut self, function: &Function) -> Result<(), String> {
        let name = &function.name;
        if function.lacks_definition() {
            return Err(Self::LOCKED.to_owned());
        }
        let definition =
            function.definition.as_ref().ok_or_else(|| format!("\"{name}\" is not written in SQL or PL/pgSQL"))?;
        let created = parse(definition)?;
        self.tree(&created)?;
        let options = created
            .pointer("/stmts/0/stmt/node/CreateFunctionStmt/options")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        let mut bodies = options.filter_map(|it| it.pointer("/node/DefElem")).filter(|it| text(it, "defname") == "as");
        let body =
            bodies.find_map(|it| it.pointer("/arg/node/List/items/0/node/String/sval")?.as_str()).unwrap_or_default();
        if function.language != "plpgsql" {
            return self.tree(&parse(body)?);
        }
        initial_values(body)?.iter().try_for_each(|value| self.tree(&parse(&format!("SELECT {value}"))?))?;
        // The parser writes broken JSON for a trigger function, so it is shown an ordinary one with the same rows.
        let definition =
            definition.replacen("()\n RETURNS trigger\n", "(new record, old record)\n RETURNS record\n", 1);
        let tree =
            pg_query::parse_plpgsql(&definition).map_err(|error| format!("\"{name}\" cannot be read: {error}"))?;
        self.plpgsql(&tree, function)
    }

    fn plpgsql(&mut self, value: &Value, function: &Function) -> Result<(), String> {
        for (key, inner) in children(value) {
            match key {
                "PLpgSQL_stmt_dynexecute" | "PLpgSQL_stmt_dynfors" | "dynquery" => {
                    return Err(format!("\"{}\" runs dynamic SQL", function.name));
                }
                "PLpgSQL_expr" => {
                    let sql = text(inner, "query");
                    // An assignment reads as a comparison.
                    self.tree(&match inner.get("parseMode").and_then(Value::as_u64).unwrap_or_default() {
                        0 => parse(sql)?,
                        2 => parse(&format!("SELECT {sql}"))?,
                        _ => parse(&format!("SELECT {}", sql.replacen(":=", ",", 1)))
                            .or_else(|_| parse(&format!("SELECT {}", sql.replacen('=', ",", 1))))?,
                    })?;
                }
                _ => self.plpgsql(inner, function)?,
            }
        }
        Ok(())
    }

    fn tree(&mut self, value: &Value) -> Result<(), String> {
        for (key, inner) in children(value) {
            let writes: &[Operation] = match key {
                "InsertStmt" if inner.get("on_conflict_clause").is_some_and(|it| !it.is_null()) => {
                    &[Operation::Insert, Operation::Update]
                }
                "InsertStmt" => &[Operation::Insert],
                "UpdateStmt" => &[Operation::Update],
                "DeleteStmt" => &[Operation::Delete],
                "MergeStmt" => &[Operation::Insert, Operation::Update, Operation::Delete],
                _ if key.ends_with("Stmt") && !READABLE_STATEMENTS.contains(&key)
                    || key == "into_clause" && !inner.is_null() =>
                {
                    return Err(format!("it runs a statement that is not a query or a write ({key})"));
                }
                _ => &[],
            };
            let target = inner.get("relation").unwrap_or(&Value::Null);
            writes.iter().try_for_each(|operation| self.relation(target, *operation))?;
            let is_blind_insert =
                writes == [Operation::Insert] && inner.get("returning_clause").is_none_or(Value::is_null);
            match key {
                "RangeVar" => self.relation(inner, Operation::Select)?,
                "funcname" | "name" | "oper_name" | "use_op" | "fields" | "indirection"
                    if value.get("is_procedure").is_none() =>
                {
                    self.calls(key, inner)?
                }
                _ if !writes.is_empty() && !is_blind_insert => self.relation(target, Operation::Select)?,
                _ => {}
            }
            self.tree(inner)?;
        }
        Ok(())
    }

    fn relation(&mut self, table: &Value, operation: Operation) -> Result<(), String> {
        let (schema, name) = (text(table, "schemaname"), text(table, "relname"));
        // Also schemas that the upstream account may not use, since the function's owner may.
        for relation in self.catalog.relations_named(name).filter(|it| schema.is_empty() || it.name.schema == schema) {
            if !self.in_view {
                self.touched.insert((relation.oid, operation));
            }
            if let Some(view) = relation.view.as_ref().filter(|_| relation.kind == RelationKind::View)
                && self.seen_views.insert(relation.oid)
            {
                let outer = std::mem::replace(&mut self.in_view, true);
                match &relation.unread {
                    Some(Unread::Locked) => return Err(Self::LOCKED.to_owned()),
                    Some(Unread::Faulty(cause)) => {
                        return Err(format!("{} cannot be read: {cause}", relation.describe()));
                    }
                    None => self.tree(&parse(&view.query())?)?,
                }
                self.in_view = outer;
            }
        }
        Ok(())
    }

    /// A function, an operator, or `row.function`.
    fn calls(&mut self, key: &str, names: &Value) -> Result<(), String> {
        let catalog = self.catalog;
        let names: Vec<&str> =
            names.as_array().into_iter().flatten().filter_map(|it| it.pointer("/node/String/sval")?.as_str()).collect();
        let Some((name, schema)) = names.split_last() else { return Ok(()) };
        let functions: Vec<&Function> = match key {
            "funcname" => catalog
                .functions_named(name)
                .filter(|it| schema.last().is_none_or(|schema| it.name.schema == *schema))
                .collect(),
            "fields" | "indirection" => catalog
                .functions_named(name)
                .filter(|it| it.accepts(1) && (key == "indirection" || names.len() > 1))
                .collect(),
            _ => catalog
                .operators_named(name)
                .filter_map(|it| catalog.function(it.function))
                .filter(|it| !allow_lists::is_public_operator(catalog, it))
                .collect(),
        };
        let is_plain = |it: &&Function| {
            allow_lists::is_public_function(catalog, it)
                || it.is_builtin() && matches!(it.name.name.as_str(), "nextval" | "currval")
        };
        functions.into_iter().filter(|it| !is_plain(it)).try_for_each(|it| self.function(it))
    }
}

/// The values in DECLARE sections. The parser's tree lacks those of record and row variables.
fn initial_values(body: &str) -> Result<Vec<&str>, String> {
    let (mut values, mut is_declaring, mut at_start, mut value_start, mut is_cursor) =
        (Vec::new(), false, true, None, false);
    for token in pg_query::scan(body).map_err(|error| format!("its SQL cannot be read: {error}"))?.tokens {
        let (start, end) = (token.start.unsigned_abs() as usize, token.end.unsigned_abs() as usize);
        match token.token() {
            Token::SqlComment | Token::CComment => continue,
            Token::Declare if value_start.is_none() && !is_cursor => {
                (is_declaring, at_start) = (true, true);
                continue;
            }
            Token::BeginP if at_start => is_declaring = false,
            // A cursor's query is in the tree.
            Token::For | Token::Is if is_declaring && value_start.is_none() && !at_start => is_cursor = true,
            Token::ColonEquals | Token::Ascii61 | Token::Default if is_declaring && !is_cursor => {
                value_start = value_start.or(Some(end))
            }
            Token::Ascii59 => {
                values.extend(value_start.take().and_then(|it| body.get(it..start)));
                is_cursor = false;
            }
            _ => {}
        }
        at_start = token.token() == Token::Ascii59;
    }
    Ok(values)
}

fn parse(sql: &str) -> Result<Value, String> {
    let tree = pg_query::parse(sql, 0).map_err(|error| format!("its SQL cannot be read: {error}"))?;
    serde_json::to_value(tree.protobuf).map_err(|error| error.to_string())
}

fn children(value: &Value) -> impl Iterator<Item = (&str, &Value)> {
    let fields = value.as_object().into_iter().flatten().map(|(key, inner)| (key.as_str(), inner));
    fields.chain(value.as_array().into_iter().flatten().map(|inner| ("", inner)))
}

fn text<'v>(value: &'v Value, key: &str) -> &'v str {
    value.get(key).and_then(Value::as_str).unwrap_or_default()
}
