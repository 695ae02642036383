//! Who may run which function and operator.

use super::function_body::Body;
use super::{Access, allow_lists};
use crate::catalog::{Function, Operator, Relation};
use crate::error::SqlError;
use crate::policy::{Operation, Role};

impl Access {
    pub fn may_call(&self, function: &Function) -> bool {
        self.sysadmin
            || allow_lists::is_public_function(&self.rules.catalog, function)
            || self.is_granted(function) && self.obstacle(function).is_none()
    }

    pub fn may_use(&self, operator: &Operator) -> bool {
        let catalog = &self.rules.catalog;
        catalog
            .function(operator.function)
            .is_some_and(|it| allow_lists::is_public_operator(catalog, it) || self.may_call(it))
    }

    pub fn denied_function(&self, function: &Function) -> SqlError {
        if self.is_granted(function) && self.obstacle(function).is_some_and(|it| it.contains(Body::LOCKED)) {
            return SqlError::locked(format!("the definition of function \"{}\"", function.name));
        }
        let error =
            self.denied(format!("call function \"{}\"", function.name.to_string().trim_start_matches("pg_catalog.")));
        SqlError { detail: self.obstacle(function).filter(|_| self.is_granted(function)), ..error }
    }

    fn is_granted(&self, function: &Function) -> bool {
        let is_needed = |role: &Role| {
            self.narrowing(role)
                .is_none_or(|(entry_point, level)| entry_point.functions_at(level).any(|it| *it == function.name))
        };
        self.roles().any(|role| role.grants.functions.contains(&function.name) && is_needed(role))
    }

    /// Why a `checked` function must not run for this user.
    fn obstacle(&self, function: &Function) -> Option<String> {
        let catalog = &self.rules.catalog;
        self.rules.policy.checked_functions.get(&function.name)?;
        let body = match Body::of(catalog, function) {
            Ok(body) => body,
            Err(cause) => return Some(format!("The function is checked, and {cause}.")),
        };
        let mut touched =
            body.touched.iter().filter_map(|(oid, operation)| Some((catalog.relation(*oid)?, *operation)));
        let (relation, operation) = touched.find(|(relation, operation)| !self.is_unfiltered(relation, *operation))?;
        Some(format!(
            "The function is checked, and the user may not {} {} without restrictions.",
            operation.verb(),
            relation.describe()
        ))
    }

    fn is_unfiltered(&self, relation: &Relation, operation: Operation) -> bool {
        let is_whole = |it: &Relation| {
            self.table_under(it, Some(relation.oid))
                .is_ok_and(|it| it.restrictions(&[operation]).is_empty() && it.allows_all_fields(operation))
        };
        self.rights(relation).allows(operation) && self.rules.catalog.sources(relation).into_iter().all(is_whole)
    }
}
