//! While an assignment's query cannot run, anyone might hold its role. Statements that the role would bear on must wait.

use super::Access;
use crate::catalog::Relation;
use crate::error::{SqlError, SqlResult};
use crate::policy::{Rights, RoleId};

impl Access {
    pub(super) fn check_roles_are_known(&self, relation: &Relation) -> SqlResult<()> {
        let policy = &self.rules.policy;
        for (name, assignment) in self.rules.assigned.unknown.iter().filter_map(|it| policy.assignments.get_index(*it))
        {
            if self.bears_on(assignment.role, relation) {
                return Err(SqlError::locked(format!("a table of assignment \"{name}\"")));
            }
        }
        Ok(())
    }

    fn bears_on(&self, id: RoleId, relation: &Relation) -> bool {
        let policy = &self.rules.policy;
        let constraints = self.rules.tables_of(relation).into_iter().flat_map(|(_, it)| &it.constraints);
        let mut row_policies = constraints.filter_map(|(it, _)| policy.row_policies.get(*it));
        let with_it = [self.identity.bound_by.as_slice(), &[id]].concat();
        let (held, granted) = (self.rights(relation), policy.role(id).map(|it| self.granted_by(it, relation)));
        row_policies.any(|it| !self.applies(it) && self.applies_to_holder(it, &[id]))
            || granted.is_some_and(|it| it | held != held)
            // A segregation rule could withhold another of the user's roles.
            || held != Rights::NONE && policy.conflicts(&with_it, Some(&self.identity.user)).next().is_some()
    }
}
