//! What is left out of the system's own relations and settings, so that the upstream account's rights are not the user's.

use std::sync::Arc;

use super::fields::hidden_field;
use super::{Access, Predicate, Restriction, TableAccess, allow_lists};
use crate::catalog::Relation;
use crate::error::SqlResult;
use crate::names::quote_text;
use crate::policy::{Fragment, Operation, array_text};

/// Relations of `pg_catalog`, each with its columns that read as NULL.
const HIDDEN_COLUMNS: [(&str, &[&str]); 4] = [
    ("pg_roles", &["rolconfig"]),
    ("pg_user", &["useconfig"]),
    ("pg_settings", &["sourcefile", "sourceline"]),
    ("pg_subscription", &["subconninfo"]),
];

/// PostgreSQL 18 still answers to this old name of `ssl_groups`, and does not list it.
const UNLISTED: &str = "ssl_ecdh_curve";

impl Access {
    /// The settings that the upstream account can read and an ordinary role cannot, in lower case.
    pub fn private_settings(&self) -> impl Iterator<Item = &str> {
        let snapshot = &self.rules.catalog.snapshot;
        let listed =
            snapshot.settings.iter().filter(|(_, is_changeable)| !**is_changeable).map(|(name, _)| name.as_str());
        let privileged = listed
            .chain([UNLISTED])
            .filter(|it| snapshot.account_reads_all_settings && !allow_lists::is_public_setting(it));
        privileged.chain(snapshot.account_settings.iter().map(String::as_str)).filter(|_| !self.is_sysadmin())
    }

    pub fn check_may_read_setting(&self, name: &str) -> SqlResult<()> {
        if self.private_settings().any(|it| it.eq_ignore_ascii_case(name)) {
            let error = self.denied(format!("read \"{name}\""));
            return Err(error.with_detail("An ordinary role could not read the value that the upstream account has."));
        }
        Ok(())
    }

    /// A condition on a row of `pg_settings`. None if all rows may be read.
    pub fn readable_settings(&self) -> Option<String> {
        let private: Vec<&str> = self.private_settings().collect();
        // A library that is loaded later brings settings that the snapshot does not list.
        let is_known = "context OPERATOR(pg_catalog.=) 'user' OR name OPERATOR(pg_catalog.!~) '[.]' \
            OR NOT pg_catalog.pg_has_role('pg_read_all_settings', 'USAGE')";
        (!private.is_empty()).then(|| {
            let private = quote_text(&array_text(private));
            format!("pg_catalog.lower(name COLLATE pg_catalog.\"C\") OPERATOR(pg_catalog.<>) ALL ({private}) AND ({is_known})")
        })
    }

    pub(super) fn restrict_system_relation(&self, relation: &Relation, access: &mut TableAccess) {
        let name = relation.name.name.as_str();
        if relation.name.schema != "pg_catalog" {
            return;
        }
        for (_, columns) in HIDDEN_COLUMNS.iter().filter(|(it, _)| *it == name) {
            access.fields.extend(columns.iter().map(|it| ((*it).to_owned(), hidden_field())));
        }
        let predicate = if allow_lists::is_shown_empty(relation) {
            Predicate::Never
        } else if let Some(sql) = hides_secret_rows(relation).then(|| self.readable_settings()).flatten() {
            Predicate::Sql(Arc::new(Fragment { sql, table: relation.name.clone(), row: name.to_owned() }))
        } else {
            return;
        };
        access.restrict(Operation::Select, Restriction { policies: Vec::new(), message: None, predicate });
    }
}

/// Rows that are left out of other system relations are no secret, so an error may tell of them.
pub fn hides_secret_rows(relation: &Relation) -> bool {
    !relation.is_system() || relation.name.name == "pg_settings"
}
