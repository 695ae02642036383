//! When `to_tsvector` cannot fail: an index has already computed the same call for every row.

use pg_query::protobuf::{self as pb, a_const::Val};
use pg_query::{Node, NodeEnum};

use crate::rewrite::build;
use crate::rewrite::facts::Facts;
use crate::rewrite::walker::Walker;

impl Walker<'_> {
    /// A text that fits under the index's configuration may be too long under another.
    pub(super) fn has_text_search_index(&self, configuration: &Node, text: &Facts) -> bool {
        let Some(name) = self.configuration_name(configuration).filter(|_| text.is_stored) else { return false };
        let start = format!("to_tsvector('{name}'::regconfig, ");
        text.cells(0).any(|cell| {
            let (Ok(source), Some(column)) = (self.source(cell.source), self.column_of(cell)) else { return false };
            let is_same_call = |key: &String| {
                let argument = key.strip_prefix(&start).and_then(|it| it.strip_suffix(')'));
                argument.map(|it| it.trim_end_matches("::text").trim_matches('"')) == Some(&column.name)
            };
            self.catalog.family(source.relation).iter().all(|table| {
                table.indexes.iter().flatten().any(|index| !index.is_partial && index.keys.iter().any(is_same_call))
            })
        })
    }

    /// As the snapshot would print it: with its schema, unless it is built in.
    fn configuration_name<'n>(&self, node: &'n Node) -> Option<&'n str> {
        match node.node.as_ref()? {
            NodeEnum::TypeCast(cast) => match build::as_words(&cast.type_name.as_ref()?.names).as_slice() {
                ["regconfig"] | ["pg_catalog", "regconfig"] => self.configuration_name(cast.arg.as_ref()?),
                _ => None,
            },
            NodeEnum::AConst(pb::AConst { val: Some(Val::Sval(pb::String { sval: name })), .. }) => {
                // The server looks a bare name up in the client's path, in a view's text too.
                let is_certain = name.contains('.') || self.request.path.starts_with_builtins();
                is_certain.then(|| name.strip_prefix("pg_catalog.").unwrap_or(name))
            }
            _ => None,
        }
    }
}
