//! `rowgate.has_access`, which tells an application whether to show a button.

use super::{Access, Predicate};
use crate::catalog::Relation;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::{NamePart, split_names};
use crate::policy::{Operation, Rights};

impl Access {
    /// `object` is a table, field or function, spelled as in a policy. `wanted` is an operation or a level.
    pub fn has_access(&self, object: &str, wanted: Option<&str>) -> SqlResult<bool> {
        let parts = split_names(object, '.').unwrap_or_default();
        let wanted = wanted.map(str::to_ascii_lowercase);
        let is_call = matches!(wanted.as_deref(), Some("execute" | "call"));
        let rights = || rights_named(wanted.as_deref().unwrap_or("select"));
        if let Some(relation) = self.relation_at(&parts).filter(|_| !is_call) {
            let rights = rights()?;
            let Ok(table) = self.table(relation) else { return Ok(false) };
            let reaches_rows =
                |it| !rights.allows(it) || table.restrictions(&[it]).iter().all(|it| it.predicate != Predicate::Never);
            let is_open =
                self.check_materialized(relation, &table).is_ok() && Operation::ALL.into_iter().all(reaches_rows);
            return Ok(is_open
                && table.rights & rights == rights
                && (!rights.may_correct() || rights == Rights::ALL || self.may_correct(relation)));
        }
        if let Some((name, table)) = parts.split_last().filter(|_| !is_call)
            && let Some(relation) = self.relation_at(table)
            && let Some(column) = relation.column(&name.text).or_else(|| relation.column(&name.clone().folded()))
        {
            let (rights, Ok(table)) = (rights()?, self.table(relation)) else { return Ok(false) };
            let rows = table.field(&column.name).map(|it| {
                [(Operation::Select, &it.read), (Operation::Update, &it.update), (Operation::Insert, &it.insert)]
            });
            return Ok(table.rights & rights == rights
                && rows
                    .into_iter()
                    .flatten()
                    .all(|(operation, rows)| !rights.allows(operation) || *rows != Predicate::Never));
        }
        let is_bare = parts.len() == 1;
        let functions = spellings(&parts).flat_map(|(schema, name)| {
            self.rules
                .catalog
                .functions_named(&name)
                .filter(move |it| it.name.schema == schema || is_bare && it.is_builtin())
        });
        let allowed: Vec<bool> = functions.map(|it| self.may_call(it)).collect();
        if allowed.is_empty() {
            return Err(SqlError::new(
                sqlstate::UNDEFINED_OBJECT,
                format!("there is no table, field or function \"{object}\""),
            ));
        }
        Ok(allowed.contains(&true))
    }

    fn relation_at(&self, parts: &[NamePart]) -> Option<&Relation> {
        spellings(parts).find_map(|(schema, name)| self.rules.catalog.relation_in(&schema, &name))
    }
}

/// As written, and then in lower case.
fn spellings(parts: &[NamePart]) -> impl Iterator<Item = (String, String)> + use<> {
    let public = NamePart { text: "public".to_owned(), quoted: false };
    let pair = match parts {
        [name] => Some((public, name.clone())),
        [schema, name] => Some((schema.clone(), name.clone())),
        _ => None,
    };
    pair.into_iter()
        .flat_map(|(schema, name)| [(schema.text.clone(), name.text.clone()), (schema.folded(), name.folded())])
}

fn rights_named(name: &str) -> SqlResult<Rights> {
    let operation = Operation::ALL.into_iter().find(|it| it.name() == name).map(|it| Rights::NONE.with(it));
    let level = || Rights::LEVELS.into_iter().find(|(level, _)| *level == name).map(|(_, rights)| rights);
    operation.or_else(level).ok_or_else(|| {
        SqlError::new(sqlstate::INVALID_PARAMETER_VALUE, format!("unknown operation \"{name}\""))
            .with_hint("Use select, insert, update, delete or execute.")
    })
}
