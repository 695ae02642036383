//! Decides: policy x catalog x identity -> what may be done with each table, field and function.

mod allow_lists;
mod fields;
mod function_body;
mod functions;
pub mod identity;
mod object;
mod predicate;
#[cfg(test)]
mod properties;
mod reach;
mod rules;
mod settings;
mod system;
mod table;
mod unknown_roles;

use std::sync::Arc;

pub use allow_lists::is_public_function;
pub use function_body::Body;
pub use identity::{Claims, Identity, Requested};
pub use object::{Object, rights_named};
pub use predicate::{Predicate, Restriction};
pub use rules::{Assigned, Members, Rules};
pub use settings::{READING, boolean};
pub use system::hides_secret_rows;
pub use table::{FieldAccess, TableAccess};

use crate::catalog::Relation;
use crate::error::{SqlError, SqlResult};
use crate::policy::{EntryPoint, Operation, Placeholder, Rights, Role};

#[derive(Debug)]
pub struct Access {
    pub rules: Arc<Rules>,
    pub identity: Identity,
    sysadmin: bool,
    key: Vec<u8>,
}

/// The values of placeholders, in PostgreSQL's text form.
pub trait Values {
    fn value(&self, placeholder: Option<Placeholder>) -> SqlResult<&str>;
}

impl Values for Access {
    fn value(&self, placeholder: Option<Placeholder>) -> SqlResult<&str> {
        let placeholder = placeholder.ok_or_else(|| SqlError::internal("an unknown placeholder"))?;
        self.identity.value(placeholder).ok_or_else(|| {
            let name = self.rules.policy.placeholder_name(placeholder);
            self.denied(format!("run this statement: a policy needs :{name}, which has no value"))
                .with_hint(format!("Set rowgate.{name}, or give the user that attribute."))
        })
    }
}

impl Access {
    pub fn new(rules: Arc<Rules>, identity: Identity) -> Self {
        let sysadmin = identity::is_sysadmin(&rules.policy, identity.roles.iter().map(|it| it.role));
        Self { key: key_of(&rules, &identity, sysadmin), rules, identity, sysadmin }
    }

    /// For reading the policy's own SQL and the entry points' statements, where nothing is refused.
    pub fn unrestricted(rules: Arc<Rules>) -> Self {
        Self::new(rules, Identity::nobody("rowgate")).lifted()
    }

    /// The same user, with nothing enforced.
    pub fn lifted(&self) -> Self {
        let (rules, identity) = (Arc::clone(&self.rules), self.identity.clone());
        Self { key: key_of(&rules, &identity, true), rules, identity, sysadmin: true }
    }

    /// Equal for users whose statements are rewritten alike under the same rules.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    pub fn is_sysadmin(&self) -> bool {
        self.sysadmin
    }

    pub fn may_inspect(&self) -> bool {
        self.sysadmin || self.roles().any(|role| role.inspect)
    }

    pub fn require(&self, relation: &Relation, operation: Operation) -> SqlResult<()> {
        if self.rights(relation).allows(operation) {
            return Ok(());
        }
        self.check_roles_are_known(relation)?;
        let error = self.denied(format!("{} {}", operation.verb(), relation.describe()));
        Err(SqlError { detail: self.rules.closing_feature(relation), ..error })
    }

    pub fn denied(&self, action: impl std::fmt::Display) -> SqlError {
        SqlError::denied(&self.identity.user, action)
    }

    pub fn roles(&self) -> impl Iterator<Item = &Role> {
        self.identity.roles.iter().filter_map(|it| self.rules.policy.role(it.role))
    }

    /// The entry point that the client has narrowed to, and the level at which the role holds it.
    fn narrowing(&self, role: &Role) -> Option<(&EntryPoint, Rights)> {
        let id = self.identity.entry_point?;
        Some((
            self.rules.policy.entry_points.get_index(id)?.1,
            role.grants.entry_points.get(&id).copied().unwrap_or_default(),
        ))
    }
}

fn key_of(rules: &Rules, identity: &Identity, sysadmin: bool) -> Vec<u8> {
    let context = identity.context.as_ref().filter(|it| rules.policy.names_context(it));
    let Identity { roles, bound_by, company, entry_point, .. } = identity;
    format!("{sysadmin}{roles:?}{bound_by:?}{company:?}{entry_point:?}{context:?}\0").into_bytes()
}
