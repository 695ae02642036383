//! A table, field or function by its name in a policy, and whether a user may use it at all.

use super::{Access, Predicate, Rules, TableAccess};
use crate::catalog::{Column, QualifiedName, Relation};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::{NamePart, split_names};
use crate::policy::{Operation, Rights};

pub enum Object<'a> {
    Table(&'a Relation),
    Field(&'a Relation, &'a Column),
    /// All of its overloads.
    Function(QualifiedName),
}

impl<'a> Object<'a> {
    pub fn relation(&self) -> Option<&'a Relation> {
        match self {
            Self::Table(relation) | Self::Field(relation, _) => Some(relation),
            Self::Function(_) => None,
        }
    }
}

impl Rules {
    pub fn object(&self, name: &str, is_call: bool) -> SqlResult<Object<'_>> {
        let parts = split_names(name, '.').unwrap_or_default();
        let in_any_case = |schema: &str, name: &str| {
            let fits =
                |it: &&Relation| it.name.schema.eq_ignore_ascii_case(schema) && it.name.name.eq_ignore_ascii_case(name);
            let mut fitting = self.catalog.relations().filter(fits);
            fitting.next().filter(|_| fitting.next().is_none())
        };
        let relation_at = |parts: &[NamePart]| {
            let exact = spellings(parts).find_map(|(schema, name)| self.catalog.relation_in(&schema, &name));
            exact.or_else(|| {
                spellings(parts)
                    .filter(|_| parts.iter().all(|it| !it.quoted))
                    .find_map(|(schema, name)| in_any_case(&schema, &name))
            })
        };
        let field = || {
            let (name, relation) = parts.split_last().and_then(|(name, table)| Some((name, relation_at(table)?)))?;
            Some(Object::Field(
                relation,
                relation.column(&name.text).or_else(|| {
                    relation.columns.iter().find(|it| !name.quoted && it.name.eq_ignore_ascii_case(&name.text))
                })?,
            ))
        };
        let function = || {
            let found = spellings(&parts).find_map(|(schema, name)| {
                let named = self.catalog.functions_named(&name);
                let builtin = named.clone().find(|it| parts.len() == 1 && it.is_builtin());
                named.clone().find(|it| it.name.schema == schema).or(builtin)
            });
            found.map(|it| Object::Function(it.name.clone()))
        };
        let data = relation_at(&parts).map(Object::Table).or_else(field).filter(|_| !is_call);
        data.or_else(function).ok_or_else(|| {
            let tables = self.catalog.relations().filter(|it| !it.is_system()).map(|it| it.name.to_string());
            SqlError::new(sqlstate::UNDEFINED_OBJECT, format!("there is no table, field or function \"{name}\""))
                .suggesting(name, tables.filter(|_| !is_call))
        })
    }
}

impl Access {
    /// `rowgate.has_access`, which tells an application whether to show a button. `wanted` is an operation or a level.
    pub fn has_access(&self, object: &str, wanted: Option<&str>) -> SqlResult<bool> {
        let wanted = rights_named(wanted.unwrap_or("select"))?;
        Ok(self.may(&self.rules.object(object, wanted.is_none())?, wanted.unwrap_or(Rights::ALL)))
    }

    /// On some rows at least.
    pub fn may(&self, object: &Object<'_>, wanted: Rights) -> bool {
        let granted = |relation| self.usable(relation).filter(|it| it.rights & wanted == wanted);
        match object {
            Object::Table(relation) => {
                granted(relation).is_some()
                    && (!wanted.may_correct() || wanted == Rights::ALL || self.may_correct(relation))
            }
            Object::Field(relation, column) => granted(relation).is_some_and(|table| {
                table
                    .field(&column.name)
                    .is_none_or(|field| wanted.operations().all(|it| *field.rows(it) != Predicate::Never))
            }),
            Object::Function(name) => {
                self.rules.catalog.functions_named(&name.name).any(|it| it.name == *name && self.may_call(it))
            }
        }
    }

    /// None if the relation is closed. The rights leave out each operation that can reach no row.
    pub fn usable(&self, relation: &Relation) -> Option<TableAccess> {
        let mut table = self.table(relation).ok().filter(|it| self.check_materialized(relation, it).is_ok())?;
        let is_blocked = |it: &Operation| table.restrictions(&[*it]).iter().any(|it| it.predicate == Predicate::Never);
        table.rights = table.rights.operations().filter(is_blocked).fold(table.rights, Rights::without);
        Some(table)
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

/// An operation or a level. None for calling a function.
pub fn rights_named(written: &str) -> SqlResult<Option<Rights>> {
    let name = written.to_ascii_lowercase();
    let operation = Operation::ALL.into_iter().find(|it| it.name() == name).map(|it| Rights::NONE.with(it));
    let rights =
        operation.or_else(|| Rights::LEVELS.into_iter().find(|(level, _)| *level == name).map(|(_, rights)| rights));
    if rights.is_some() || matches!(name.as_str(), "execute" | "call") {
        return Ok(rights);
    }
    Err(SqlError::new(sqlstate::INVALID_PARAMETER_VALUE, format!("unknown operation \"{written}\""))
        .with_hint("Use select, insert, update, delete or execute."))
}
