//! The roles and users that may do one thing.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::Serialize;

use super::effective::{Extent, Field, Table};
use super::paths::{Path, paths};
use crate::access::{Access, Object, Rules, rights_named};
use crate::catalog::SearchPath;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_name;
use crate::policy::{ActAs, Operation, Rights};
use crate::rewrite::{Request, Rewriter, Style};

#[derive(Serialize)]
pub struct Holders {
    pub roles: Vec<Holder>,
    pub users: Vec<Holder>,
    /// The logins that may act as one of those users.
    pub acting_logins: Vec<String>,
}

#[derive(Clone, Serialize)]
pub struct Holder {
    pub name: String,
    /// What limits the rows on which they may.
    pub limited_by: BTreeSet<String>,
    pub paths: Vec<Path>,
}

pub fn who_can(rules: &Arc<Rules>, operation: &str, object: &str) -> SqlResult<Holders> {
    let wanted = rights_named(operation)?;
    let found =
        rules.object(object, wanted.is_none()).or_else(|error| rules.object(object, false).map_err(|_| error))?;
    if found.relation().is_some() != wanted.is_some() {
        let hint = "A function takes execute, and a table or field select, insert, update or delete.";
        return Err(
            SqlError::new(sqlstate::WRONG_OBJECT_TYPE, format!("nobody can {operation} \"{object}\"")).with_hint(hint)
        );
    }
    let (object, wanted) = (found, wanted.unwrap_or(Rights::ALL));
    // Most users share their roles with many others.
    let mut known: HashMap<Vec<u8>, Option<Holder>> = HashMap::new();
    let mut holder = |access: Access| {
        let shared = known.entry(access.key().to_vec()).or_insert_with(|| holder(&access, &object, wanted));
        Some(Holder { name: access.identity.user, ..shared.clone()? })
    };
    let roles = super::all_roles(rules).filter_map(&mut holder).collect();
    let users: Vec<Holder> = super::all_users(rules).filter_map(&mut holder).collect();
    let acts = |act_as: &ActAs| match act_as {
        ActAs::Anyone => users.iter().any(|user| user.paths.iter().all(|it| !it.is_sysadmin)),
        ActAs::Listed(names) => !names.is_empty() && users.iter().any(|it| names.contains(&it.name)),
    };
    let acting = rules.policy.users.iter().filter(|(_, it)| acts(&it.act_as));
    Ok(Holders { roles, acting_logins: acting.map(|(name, _)| name.clone()).collect(), users })
}

fn holder(access: &Access, object: &Object<'_>, wanted: Rights) -> Option<Holder> {
    if !access.may(object, wanted) {
        return None;
    }
    let mut operations: Vec<Operation> = wanted.operations().collect();
    if wanted.allows(Operation::Update) || wanted.allows(Operation::Delete) {
        operations.push(Operation::Select);
    }
    let mut limited_by = BTreeSet::new();
    for source in object.relation().map(|it| access.rules.catalog.sources(it)).unwrap_or_default() {
        let table = access.table_under(source, object.relation().map(|it| it.oid)).ok()?;
        limited_by.extend(table.restrictions(&operations).iter().flat_map(|it| it.policies.clone()));
        if let Object::Field(_, column) = object
            && let Some(field) = table.field(&column.name)
            && wanted.operations().any(|it| !field.rows(it).fragments().is_empty())
        {
            limited_by.insert("the field's grant".to_owned());
        }
    }
    if let Object::Field(view, column) = object
        && view.view.is_some()
    {
        let request = Request::standalone(access, SearchPath::for_policies(), Style::Wire);
        let named = Rewriter::default()
            .rewrite(request, &format!("SELECT {} FROM {}", quote_name(&column.name), view.name.to_sql()))
            .map(drop);
        if named.is_err_and(|it| it.code == sqlstate::UNDEFINED_COLUMN) {
            return None;
        }
        // Which of its tables' fields a view's column is made from is not known here.
        let is_limited = |it: &Field| wanted.operations().any(|operation| it.extent(operation) != Extent::AllRows);
        let under =
            Table::of(access, view).fields.into_iter().filter(|it| view.column(&it.field).is_none() && is_limited(it));
        limited_by.extend(under.map(|it| format!("if it shows {}, that field's rule", it.field)));
    }
    Some(Holder { name: String::new(), limited_by, paths: paths(access, object, wanted) })
}
