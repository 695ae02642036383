//! A second pass that knows nothing of SQL. It visits every field of the finished tree, so it also sees the places that the
//! walker might have missed.

use pg_query::Node;

use super::build::HANDLED;
use super::tree_fields::{Leaf, Step, visit};
use crate::error::{SqlError, SqlResult};

/// The kinds of node that name something in the database.
const NAMING: [&str; 5] = ["RangeVar", "FuncCall", "ColumnRef", "ParamRef", "AExpr"];

/// Returns the names and strings that are safe to print only between quotes.
pub fn audit(tree: &Node) -> SqlResult<Vec<String>> {
    let mut odd_texts = Vec::new();
    visit(tree, &mut |path, leaf| {
        match (leaf, path.last()) {
            (Leaf::Number(value), Some(Step { kind, field: "location" }))
                if value != HANDLED && NAMING.contains(kind) =>
            {
                return Err(SqlError::internal(format!("a {kind} node went unchecked")));
            }
            (Leaf::Text(text), _) if needs_quotes(text) && !is_printed_bare(text, path) => {
                odd_texts.push(text.to_owned())
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(odd_texts)
}

fn needs_quotes(text: &str) -> bool {
    let is_word = text.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'_');
    let is_operator =
        text.bytes().all(|it| b"+-*/<>=~!@#%^&|`?".contains(&it)) && !text.contains("--") && !text.contains("/*");
    !is_word && !is_operator
}

/// The scanner made the numbers, the grammar names its BETWEEN operators with such words, and `$n` stands for a snippet.
fn is_printed_bare(text: &str, path: &[Step]) -> bool {
    match path {
        [.., Step { field: "fval" | "bsval", .. }] => true,
        [.., Step { kind: "AExpr", field: "name" }, _, _] => text.contains("BETWEEN"),
        [
            ..,
            Step { kind: "NamedArgExpr" | "WindowDef", field: "name" } | Step { kind: "Alias", field: "aliasname" },
        ] => text.strip_prefix('$').is_some_and(|number| number.parse::<usize>().is_ok()),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rewrite::parse;

    #[test]
    fn refuses_a_tree_that_was_not_walked() {
        for sql in ["SELECT 1 LIMIT (TABLE t)", "SELECT (ARRAY[1])[f()]", "VALUES ($1)"] {
            let error = audit(&parse::one(sql).unwrap()).unwrap_err();
            assert!(error.message.contains("went unchecked"), "{sql}: {error}");
        }
    }
}
