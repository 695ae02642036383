//! On which rows of a table a user may read and write each field.

use super::{Access, FieldAccess, Predicate, TableAccess};
use crate::catalog::Relation;
use crate::policy::{FieldId, Operation, Protection};

impl Access {
    pub(super) fn add_fields(&self, relation: &Relation, access: &mut TableAccess) {
        for (id, table) in self.rules.tables_of(relation) {
            for column in table.protected.keys().chain(&table.overridden) {
                let hidden_by = table.protected.get(column).cloned().unwrap_or(Protection::Trim);
                if let Some(field) = self.field(relation, &(id, column.clone()), hidden_by) {
                    access.narrow(column, field);
                }
            }
            for column in table.closed_fields.iter().filter(|it| !access.omits(it)).collect::<Vec<_>>() {
                access.fields.insert(column.clone(), hidden_field());
            }
        }
        for column in &relation.columns {
            let inputs = column.generated_from.iter().flatten().filter_map(|input| access.fields.get(input));
            let read = Predicate::all(inputs.map(|input| input.read.clone()));
            if read != Predicate::Always {
                // The server refuses writes to a generated column by itself.
                access.narrow(
                    &column.name,
                    FieldAccess {
                        read,
                        update: Predicate::Always,
                        insert: Predicate::Always,
                        hidden_by: Protection::Trim,
                    },
                );
            }
        }
    }

    /// None where the field simply follows its table.
    fn field(&self, relation: &Relation, field: &FieldId, hidden_by: Protection) -> Option<FieldAccess> {
        let policy = &self.rules.policy;
        // A role that no longer grants anything still brings its overrides, or losing it would open the field.
        let mut binding = self.identity.bound_by.iter().filter_map(|id| policy.role(*id));
        if !policy.is_protected(field) && binding.all(|role| !role.grants.fields.contains_key(field)) {
            return None;
        }
        let held = self
            .identity
            .roles
            .iter()
            .filter_map(|it| Some((policy.role(it.role)?, self.in_companies(relation, it.companies.as_ref()))));
        let grants: Vec<_> = held
            .flat_map(|(role, rows)| {
                policy.field_grants(&role.grants, field).into_iter().map(move |it| (it, rows.clone()))
            })
            .collect();
        let [read, update, insert] = [Operation::Select, Operation::Update, Operation::Insert].map(|operation| {
            let granting = grants.iter().filter(|(grant, _)| grant.rights.allows(operation));
            Predicate::any(granting.map(|(grant, rows)| {
                Predicate::all([rows.clone(), grant.condition.clone().map_or(Predicate::Always, Predicate::Sql)])
            }))
        });
        [&read, &update, &insert].iter().any(|it| **it != Predicate::Always).then_some(FieldAccess {
            read,
            update,
            insert,
            hidden_by,
        })
    }
}

pub(super) fn hidden_field() -> FieldAccess {
    FieldAccess {
        read: Predicate::Never,
        update: Predicate::Never,
        insert: Predicate::Never,
        hidden_by: Protection::Trim,
    }
}
