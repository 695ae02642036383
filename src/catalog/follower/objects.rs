//! Reads the objects that have changed, and those whose text names something that has. All of it sees one snapshot, and none
//! of it takes a lock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use tokio_postgres::Transaction;
use tokio_postgres::types::{ToSql, Type as SqlType};

use super::stamps::Changes;
use crate::catalog::{CatalogError, Function, Oid, Relation, Snapshot, Type, TypeKind};

/// A SQL_ASCII database can hold any bytes, and the server would refuse to send those as UTF-8.
pub const READABLE_ENCODING: &str =
    "CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII'::name ELSE 'UTF8'::name END";

#[derive(Default)]
pub struct Objects {
    pub relations: BTreeMap<Oid, Arc<Relation>>,
    pub types: BTreeMap<Oid, Arc<Type>>,
    pub functions: BTreeMap<Oid, Arc<Function>>,
}

/// What was read, to replace all that `changes` names. What it names and was not found has been dropped.
pub struct Update {
    pub changes: Changes,
    pub header: Option<Snapshot>,
    pub relations: Vec<Relation>,
    pub types: Vec<Type>,
    /// Each with whether its body is stored parsed, so that printing it takes locks.
    pub functions: Vec<(Function, bool)>,
}

async fn read<T: DeserializeOwned>(
    transaction: &Transaction<'_>,
    sql: &str,
    parameter: (&(dyn ToSql + Sync), SqlType),
) -> Result<Vec<T>, CatalogError> {
    let sql = format!("SELECT convert_to(object::text, {READABLE_ENCODING}) FROM ({sql}) objects(object)");
    let rows = transaction.query_typed(&sql, &[parameter]).await?;
    rows.iter().map(|row| Ok(serde_json::from_str(&String::from_utf8_lossy(row.try_get(0)?))?)).collect()
}

/// None stands for all.
async fn read_these<T: DeserializeOwned>(
    transaction: &Transaction<'_>,
    sql: &str,
    oids: Option<&BTreeSet<Oid>>,
) -> Result<Vec<T>, CatalogError> {
    match oids.map(|it| it.iter().copied().collect::<Vec<Oid>>()) {
        Some(none) if none.is_empty() => Ok(Vec::new()),
        oids => read(transaction, sql, (&oids, SqlType::OID_ARRAY)).await,
    }
}

impl Objects {
    pub async fn read_update(
        &self,
        transaction: &Transaction<'_>,
        changes: Changes,
        search_path: &str,
    ) -> Result<Update, CatalogError> {
        let (relations, functions) = (include_str!("relations.sql"), include_str!("functions.sql"));
        let (only, is_all_types) = (!changes.everything, changes.everything || changes.all_types);
        let mut update = Update {
            header: None,
            relations: read_these(transaction, relations, only.then_some(&changes.relations)).await?,
            types: read_these(transaction, include_str!("types.sql"), (!is_all_types).then_some(&changes.types))
                .await?,
            functions: read_these(transaction, functions, only.then_some(&changes.functions)).await?,
            changes,
        };
        if update.changes.everything || update.changes.header {
            update.header = read(transaction, include_str!("header.sql"), (&search_path, SqlType::TEXT)).await?.pop();
        }
        if update.changes.everything {
            return Ok(update);
        }
        let (mut more_relations, more_functions) = self.affected_by(&update);
        if !update.relations.is_empty() {
            let changed: Vec<Oid> = update.relations.iter().map(|it| it.oid).collect();
            let links =
                transaction.query_typed(include_str!("sequence_links.sql"), &[(&changed, SqlType::OID_ARRAY)]).await?;
            more_relations.extend(links.iter().filter_map(|it| it.try_get::<_, Oid>(0).ok()));
        }
        let more_relations = &more_relations - &update.changes.relations;
        let more_functions = &more_functions - &update.changes.functions;
        update.relations.extend(read_these(transaction, relations, Some(&more_relations)).await?);
        update.functions.extend(read_these(transaction, functions, Some(&more_functions)).await?);
        update.changes.relations.extend(more_relations);
        update.changes.functions.extend(more_functions);
        Ok(update)
    }

    /// The relations and functions whose own catalog rows are the same, and that now read differently.
    fn affected_by(&self, update: &Update) -> (BTreeSet<Oid>, BTreeSet<Oid>) {
        let (names, changed) = (self.names_that_moved(update), &update.changes.relations);
        let is_respelt = |text: &str| names.iter().any(|name| mentions(text, name));
        let is_changed_domain = |oid: &Oid| {
            update.changes.types.contains(oid) && self.types.get(oid).is_some_and(|it| it.kind == TypeKind::Domain)
        };
        // Whether a view can be written to depends on the views under it.
        let mut views: BTreeSet<Oid> =
            update.relations.iter().filter(|it| it.view.is_some()).map(|it| it.oid).collect();
        let is_over =
            |views: &BTreeSet<Oid>, it: &Relation| it.view.iter().flat_map(|it| &it.reads).any(|it| views.contains(it));
        loop {
            let above = self.relations.values().filter(|it| !views.contains(&it.oid) && is_over(&views, it));
            match above.map(|it| it.oid).collect::<Vec<_>>() {
                none if none.is_empty() => break,
                above => views.extend(above),
            }
        }
        let is_affected = |relation: &&Arc<Relation>| {
            let mut columns = relation.columns.iter();
            let keys = relation.foreign_keys.iter().filter(|it| changed.contains(&it.references));
            views.contains(&relation.oid)
                || relation.owners.iter().any(|it| changed.contains(it))
                || columns
                    .any(|it| is_changed_domain(&it.type_oid) || it.sequence.is_some_and(|it| changed.contains(&it)))
                || !names.is_empty()
                    && relation
                        .texts()
                        .chain(keys.flat_map(|it| &it.referenced_columns).map(String::as_str))
                        .any(is_respelt)
        };
        let functions = self.functions.values().filter(|it| it.definition.as_deref().is_some_and(is_respelt));
        (self.relations.values().filter(is_affected).map(|it| it.oid).collect(), functions.map(|it| it.oid).collect())
    }

    /// Old names of what was renamed, and the names of new columns. After `ALTER TABLE b ADD id`, a view over `a JOIN b` may
    /// need an alias for it.
    fn names_that_moved<'a>(&'a self, update: &'a Update) -> BTreeSet<&'a str> {
        let mut names = BTreeSet::new();
        for (old, new) in update.relations.iter().filter_map(|new| Some((self.relations.get(&new.oid)?, new))) {
            names.extend((old.name != new.name).then_some(old.name.name.as_str()));
            for column in &new.columns {
                let before = old.columns.iter().find(|it| it.number == column.number).map(|it| it.name.as_str());
                if before != Some(&column.name) {
                    names.extend(before.into_iter().chain([column.name.as_str()]));
                }
            }
        }
        let types = update.types.iter().filter_map(|new| Some((&self.types.get(&new.oid)?.name, &new.name)));
        let functions =
            update.functions.iter().filter_map(|(new, _)| Some((&self.functions.get(&new.oid)?.name, &new.name)));
        names.extend(types.chain(functions).filter(|(old, new)| old != new).map(|(old, _)| old.name.as_str()));
        names
    }

    pub fn apply(&mut self, Update { changes, relations, types, functions, .. }: Update) {
        self.relations.retain(|oid, _| !changes.everything && !changes.relations.contains(oid));
        self.types.retain(|oid, _| !changes.everything && !changes.all_types && !changes.types.contains(oid));
        self.functions.retain(|oid, _| !changes.everything && !changes.functions.contains(oid));
        self.relations.extend(relations.into_iter().map(|it| (it.oid, Arc::new(it))));
        self.types.extend(types.into_iter().map(|it| (it.oid, Arc::new(it))));
        self.functions.extend(functions.into_iter().map(|(it, _)| (it.oid, Arc::new(it))));
    }
}

/// Whether the name may stand in the SQL. Quotes change how some characters are written, so only its first word is looked for.
fn mentions(sql: &str, name: &str) -> bool {
    let is_break = |it: char| !it.is_alphanumeric() && it != '_';
    name.split(is_break)
        .find(|it| !it.is_empty())
        .is_none_or(|word| sql.contains(word) && sql.split(is_break).any(|it| it == word))
}
