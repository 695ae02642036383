//! Leaves omitted fields out of the catalog, so that tools do not ask for them.

use std::sync::Arc;

use crate::access::{FieldAccess, Predicate, Restriction, TableAccess};
use crate::catalog::{Relation, RelationKind};
use crate::error::SqlResult;
use crate::names::quote_text;
use crate::policy::{Fragment, Operation, Protection};
use crate::rewrite::needs::{Need, Needs};
use crate::rewrite::walker::Walker;

/// `pg_dump` fails on a gap in the columns' numbers. A statement that knows of dropped columns gets one instead.
const AS_DROPPED: [(&str, &str); 4] = [
    ("attname", "concat('........pg.dropped.', attnum, '........')"),
    ("attisdropped", "true"),
    ("attnotnull", "false"),
    ("atthasdef", "false"),
];

impl<'a> Walker<'a> {
    pub(super) fn hide_omitted_columns(&mut self, relation: &Relation, access: &mut TableAccess) -> SqlResult<()> {
        let is_attribute = match (relation.name.schema.as_str(), relation.name.name.as_str()) {
            ("pg_catalog", "pg_attribute") => true,
            (
                "information_schema",
                "columns" | "column_privileges" | "key_column_usage" | "constraint_column_usage",
            ) => false,
            _ => return Ok(()),
        };
        let test = |(table, names): (&Relation, Vec<String>)| {
            let (names, [schema, name]) =
                (names.join(", "), [&table.name.schema, &table.name.name].map(|it| quote_text(it)));
            if is_attribute {
                format!("NOT (attrelid = '{}' AND attname = ANY (ARRAY[{names}]::name[]))", table.oid)
            } else {
                format!(
                    "NOT (table_schema = {schema} AND table_name = {name} AND column_name::name = ANY (ARRAY[{names}]::name[]))"
                )
            }
        };
        let tests: Vec<String> = self.omitted_columns().into_iter().map(test).collect();
        if tests.is_empty() {
            return Ok(());
        }
        let fragment =
            |sql: String| Arc::new(Fragment { sql, table: relation.name.clone(), row: relation.name.name.clone() });
        let predicate = Predicate::Sql(fragment(tests.join(" AND ")));
        if is_attribute && self.needs.has(Need::DroppedColumns) {
            for (column, mask) in AS_DROPPED {
                let hidden_by = Protection::Mask(fragment(mask.to_owned()));
                access.narrow(
                    column,
                    FieldAccess {
                        read: predicate.clone(),
                        update: Predicate::Never,
                        insert: Predicate::Never,
                        hidden_by,
                    },
                );
            }
        } else {
            access.restrict(Operation::Select, Restriction { policies: Vec::new(), message: None, predicate });
        }
        Ok(())
    }

    /// With the names quoted as text.
    fn omitted_columns(&self) -> Vec<(&'a Relation, Vec<String>)> {
        let omits =
            |relation: &Relation| self.access.rules.tables_of(relation).iter().any(|(_, table)| table.can_omit());
        let candidates = self.catalog.relations().filter(|it| self.catalog.sources(it).into_iter().any(omits));
        let omitted = candidates.filter_map(|relation| {
            let access = self.access.table(relation).ok()?;
            let mut scratch = Walker::new(self.rewriter, self.request, self.prefix, Needs::default());
            // A view of the catalog would lead back here.
            let view = relation.view.as_ref().filter(|_| {
                relation.kind == RelationKind::View && !self.catalog.sources(relation).iter().any(|it| it.is_system())
            });
            let inherited =
                view.and_then(|view| scratch.view(relation, view).ok()).map(|(_, columns)| columns).unwrap_or_default();
            let is_omitted =
                |name: &&String| access.omits(name) || inherited.iter().any(|it| it.name == **name && it.facts.omitted);
            let names: Vec<String> =
                relation.columns.iter().map(|it| &it.name).filter(is_omitted).map(|it| quote_text(it)).collect();
            (!names.is_empty()).then_some((relation, names))
        });
        omitted.collect()
    }
}
