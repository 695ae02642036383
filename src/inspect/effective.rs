//! What a user or role may do, once every grant, override and feature has been counted.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::paths::{Path, paths};
use crate::access::{Access, FieldAccess, Object, Predicate};
use crate::catalog::{QualifiedName, Relation};
use crate::policy::{Operation, Rights};

#[derive(Serialize)]
pub struct Effective {
    pub name: String,
    pub roles: Vec<String>,
    /// Each with the segregation rule that keeps it back.
    pub withheld: Vec<(String, String)>,
    pub powers: Vec<&'static str>,
    pub tables: Vec<GrantedTable>,
    pub functions: Vec<GrantedFunction>,
}

#[derive(Serialize)]
pub struct GrantedTable {
    #[serde(flatten)]
    pub what: Table,
    pub paths: Vec<Path>,
    pub field_paths: BTreeMap<String, Vec<Path>>,
}

#[derive(Serialize)]
pub struct GrantedFunction {
    pub function: String,
    pub paths: Vec<Path>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Table {
    pub table: String,
    pub level: Rights,
    pub operations: Vec<Operation>,
    /// What limits its rows. For a view, also what limits those of its tables.
    pub policies: BTreeSet<String>,
    /// Those with rules of their own. For a view, also those of its tables that it names, as `table.column`.
    pub fields: Vec<Field>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Field {
    pub field: String,
    pub read: Extent,
    pub update: Extent,
    pub insert: Extent,
    /// What the user gets where they may not read it.
    pub otherwise: &'static str,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::enum_variant_names, reason = "they are also the words of the JSON")]
pub enum Extent {
    NoRows,
    SomeRows,
    AllRows,
}

impl Field {
    pub fn extent(&self, operation: Operation) -> Extent {
        match operation {
            Operation::Select => self.read,
            Operation::Insert => self.insert,
            Operation::Update => self.update,
            Operation::Delete => Extent::AllRows,
        }
    }

    /// In a word or a few.
    pub fn state(&self) -> String {
        let read = match self.read {
            Extent::NoRows => self.otherwise.to_owned(),
            Extent::SomeRows => format!("{} on some rows", self.otherwise),
            Extent::AllRows => "readable".to_owned(),
        };
        let writes = [(self.update, "update"), (self.insert, "insert")].map(|(extent, verb)| match extent {
            Extent::NoRows => String::new(),
            Extent::SomeRows => format!(", {verb} on some rows"),
            Extent::AllRows => format!(", {verb}"),
        });
        read + &writes.concat()
    }
}

impl Table {
    /// The level is `none` if the table is out of reach.
    pub fn of(access: &Access, relation: &Relation) -> Self {
        let mut table = Self { table: relation.name.to_string(), ..Self::default() };
        let Some(own) = (access.rights(relation) != Rights::NONE).then(|| access.usable(relation)).flatten() else {
            return table;
        };
        (table.level, table.operations) = (own.rights, own.rights.operations().collect());
        let under = access.rules.catalog.sources(relation).into_iter().filter(|it| it.oid != relation.oid);
        let under: Vec<_> =
            under.filter_map(|it| Some((it, access.table_under(it, Some(relation.oid)).ok()?))).collect();
        for source in under.iter().map(|(_, it)| it).chain([&own]) {
            table.policies.extend(source.restrictions(&table.operations).iter().flat_map(|it| it.policies.clone()));
        }
        let entries = access.rules.tables_of(relation);
        let is_ruled = |name: &String| entries.iter().any(|(_, it)| it.ruled_fields().any(|ruled| ruled == name));
        let ruled = relation.columns.iter().filter(|it| own.field(&it.name).is_some() || is_ruled(&it.name));
        table.fields = ruled.map(|it| table.field(&it.name, own.field(&it.name))).collect();
        let named = names_in_views(access, relation);
        for (source, rules) in &under {
            let named = source.columns.iter().filter(|it| named.contains(&it.name) || named.contains("*"));
            let ruled = named.filter_map(|it| Some((format!("{}.{}", source.name, it.name), rules.field(&it.name)?)));
            table.fields.extend(ruled.map(|(name, rules)| table.field(&name, Some(rules))).collect::<Vec<_>>());
        }
        table
    }

    /// `rules` is None for a field that follows its table.
    pub fn field(&self, name: &str, rules: Option<&FieldAccess>) -> Field {
        let [read, update, insert] = [Operation::Select, Operation::Update, Operation::Insert].map(|operation| {
            match rules.map_or(&Predicate::Always, |it| it.rows(operation)) {
                _ if !self.level.allows(operation) => Extent::NoRows,
                Predicate::Never => Extent::NoRows,
                Predicate::Always => Extent::AllRows,
                _ => Extent::SomeRows,
            }
        });
        let otherwise =
            rules.filter(|_| self.level.allows(Operation::Select)).map_or("unreadable", |it| it.hidden_by.participle());
        Field { field: name.to_owned(), read, update, insert, otherwise }
    }
}

impl Effective {
    pub fn of(access: &Access) -> Self {
        let (policy, identity) = (&access.rules.policy, &access.identity);
        let table = |relation: &Relation| {
            let what = Some(Table::of(access, relation)).filter(|it| it.level != Rights::NONE)?;
            let columns = what
                .fields
                .iter()
                .filter(|it| it.read.max(it.update).max(it.insert) > Extent::NoRows)
                .filter_map(|it| relation.column(&it.field));
            let field_paths =
                columns.map(|it| (it.name.clone(), paths(access, &Object::Field(relation, it), what.level))).collect();
            Some(GrantedTable { paths: paths(access, &Object::Table(relation), what.level), field_paths, what })
        };
        let function = |name: &QualifiedName| GrantedFunction {
            function: name.to_string(),
            paths: paths(access, &Object::Function(name.clone()), Rights::ALL),
        };
        Self {
            name: identity.user.clone(),
            roles: identity.roles.iter().map(|it| policy.role_name(it.role).to_owned()).collect(),
            withheld: identity
                .withheld
                .iter()
                .map(|(role, rule)| (policy.role_name(*role).to_owned(), rule.clone()))
                .collect(),
            powers: powers(access),
            tables: super::relations(&access.rules.catalog, &[policy]).into_iter().filter_map(table).collect(),
            functions: functions(access).into_iter().map(function).collect(),
        }
    }
}

/// Every name in the definitions of a view and of those under it.
fn names_in_views(access: &Access, relation: &Relation) -> BTreeSet<String> {
    let views = access.rules.catalog.sources(relation).into_iter().filter_map(|it| it.view.as_ref());
    let pieces = views.flat_map(|it| it.sql.split('"').enumerate());
    // Every other piece is a quoted name. A whole row is printed as `t.*`.
    let names = pieces.flat_map(|(position, text)| {
        let is_quoted = position % 2 == 1;
        text.split(move |it: char| !is_quoted && !it.is_alphanumeric() && it != '_')
            .chain(text.contains(".*").then_some("*"))
    });
    names.map(str::to_owned).collect()
}

pub(super) fn powers(access: &Access) -> Vec<&'static str> {
    let bypasses = access.roles().any(|it| it.bypass_policies);
    let held = [(access.is_sysadmin(), "sysadmin"), (bypasses, "bypass_policies"), (access.may_inspect(), "inspect")];
    held.into_iter().filter_map(|(holds, name)| holds.then_some(name)).collect()
}

/// The granted functions that may be called.
pub(super) fn functions(access: &Access) -> BTreeSet<&QualifiedName> {
    let granted = access.roles().flat_map(|it| &it.grants.functions);
    granted.filter(|name| access.may(&Object::Function((*name).clone()), Rights::ALL)).collect()
}
