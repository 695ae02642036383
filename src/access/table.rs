//! What one user may do with one table, its rows and its fields.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Access, Predicate, Restriction, allow_lists};
use crate::catalog::{Oid, Relation, RelationKind};
use crate::error::{SqlError, SqlResult};
use crate::policy::{Audience, Fragment, Operation, Protection, Rights, Role, RoleId, RowPolicy};

#[derive(Debug, Default)]
pub struct TableAccess {
    pub rights: Rights,
    restrictions: Vec<(Operation, Restriction)>,
    /// Only the fields on which the user has less than on their table.
    pub(super) fields: HashMap<String, FieldAccess>,
}

/// On which rows a field may be read, updated and inserted.
#[derive(Debug, Clone)]
pub struct FieldAccess {
    pub read: Predicate,
    pub update: Predicate,
    pub insert: Predicate,
    /// What stands in for it on the other rows.
    pub hidden_by: Protection,
}

impl FieldAccess {
    pub fn rows(&self, operation: Operation) -> &Predicate {
        match operation {
            Operation::Select => &self.read,
            Operation::Insert => &self.insert,
            Operation::Update => &self.update,
            Operation::Delete => &Predicate::Always,
        }
    }

    pub fn is_readable(&self) -> bool {
        self.read == Predicate::Always
    }

    pub fn is_omitted(&self) -> bool {
        self.read == Predicate::Never && matches!(self.hidden_by, Protection::Omit)
    }
}

impl TableAccess {
    /// What a row must pass for all of these operations.
    pub fn restrictions(&self, operations: &[Operation]) -> Vec<&Restriction> {
        let mut found = Vec::new();
        for (operation, restriction) in &self.restrictions {
            if operations.contains(operation) && !found.contains(&restriction) {
                found.push(restriction);
            }
        }
        found
    }

    /// The same as one condition.
    pub fn passes(&self, operations: &[Operation]) -> Predicate {
        Predicate::all(self.restrictions(operations).iter().map(|it| it.predicate.clone()))
    }

    pub fn field(&self, column: &str) -> Option<&FieldAccess> {
        self.fields.get(column)
    }

    pub fn hides_fields(&self) -> bool {
        self.fields.values().any(|field| field.read != Predicate::Always)
    }

    pub fn allows_all_fields(&self, operation: Operation) -> bool {
        self.fields.values().all(|field| *field.rows(operation) == Predicate::Always)
    }

    pub fn omits(&self, column: &str) -> bool {
        self.field(column).is_some_and(FieldAccess::is_omitted)
    }

    /// A read shows less than the table holds.
    pub fn hides_anything(&self) -> bool {
        self.hides_fields() || !self.restrictions(&[Operation::Select]).is_empty()
    }

    pub fn is_restricted(&self) -> bool {
        !(self.fields.is_empty() && self.restrictions.is_empty())
    }

    /// All of the policy's SQL that a statement on the table might hold.
    pub fn fragments(&self) -> impl Iterator<Item = &Arc<Fragment>> {
        let conditions = self.fields.values().flat_map(|it| [&it.read, &it.update, &it.insert]);
        let masks = self.fields.values().filter_map(|it| match &it.hidden_by {
            Protection::Mask(mask) => Some(mask),
            _ => None,
        });
        self.restrictions
            .iter()
            .map(|(_, it)| &it.predicate)
            .chain(conditions)
            .flat_map(Predicate::fragments)
            .chain(masks)
    }

    /// Where two rules cover one field, the user gets what both allow.
    pub fn narrow(&mut self, column: &str, mut field: FieldAccess) {
        if let Some(other) = self.fields.remove(column) {
            field = FieldAccess {
                hidden_by: if other.read == Predicate::Always { field.hidden_by } else { other.hidden_by },
                read: Predicate::all([other.read, field.read]),
                update: Predicate::all([other.update, field.update]),
                insert: Predicate::all([other.insert, field.insert]),
            };
        }
        self.fields.insert(column.to_owned(), field);
    }

    pub fn restrict(&mut self, operation: Operation, restriction: Restriction) {
        if restriction.predicate != Predicate::Always {
            self.restrictions.push((operation, restriction));
        }
    }
}

impl Access {
    pub fn table(&self, relation: &Relation) -> SqlResult<TableAccess> {
        self.table_under(relation, None)
    }

    /// `view` is the relation that the client named to get here.
    pub fn table_under(&self, relation: &Relation, view: Option<Oid>) -> SqlResult<TableAccess> {
        let view = view.filter(|it| *it != relation.oid).and_then(|it| self.rules.catalog.relation(it));
        let mut access = TableAccess { rights: self.rights(relation), ..TableAccess::default() };
        if self.is_sysadmin() {
            return Ok(access);
        }
        if let Some(reason) = self.rules.reason_to_close(relation) {
            let error =
                SqlError::denied(&self.identity.user, format!("use {}", relation.describe())).with_detail(reason);
            return Err(error.with_hint("An administrator must update the policy and reload it."));
        }
        if let Some(reason) = self.rules.closing_feature(relation) {
            return Err(self.denied(format!("use {}", relation.describe())).with_detail(reason));
        }
        self.check_roles_are_known(relation)?;
        self.restrict_system_relation(relation, &mut access);
        for operation in Operation::ALL {
            let restrictions =
                self.reach(relation, view, operation).into_iter().chain(self.row_policies(relation, operation));
            restrictions.for_each(|it| access.restrict(operation, it));
        }
        self.add_fields(relation, &mut access);
        Ok(access)
    }

    /// A materialized view holds its tables' hidden rows and fields, so it needs rules of its own.
    pub fn check_materialized(&self, relation: &Relation, own: &TableAccess) -> SqlResult<()> {
        if relation.kind != RelationKind::MaterializedView {
            return Ok(());
        }
        let has_field_rules = self.rules.tables_of(relation).iter().any(|(_, table)| !table.protected.is_empty());
        let has_policy = !own.restrictions(&[Operation::Select]).is_empty();
        for source in self.rules.catalog.sources(relation).into_iter().skip(1) {
            let hidden = self.table(source)?;
            let lacks = match () {
                () if source.is_system() && !allow_lists::is_public_relation(source) => {
                    "Only a sysadmin may read that."
                }
                () if !has_policy && !hidden.restrictions(&[Operation::Select]).is_empty() => {
                    "Add the view to the policy's constrained tables."
                }
                () if !has_policy && !has_field_rules && hidden.hides_fields() => {
                    "Protect the view's own fields, or give it a policy."
                }
                () => continue,
            };
            let error = self.denied(format!("select from {}", relation.describe()));
            return Err(error
                .with_detail(format!("It holds unfiltered data from {}.", source.describe()))
                .with_hint(lacks));
        }
        Ok(())
    }

    pub fn rights(&self, relation: &Relation) -> Rights {
        if self.is_sysadmin() {
            return Rights::ALL;
        }
        if self.rules.closing_feature(relation).is_some() {
            return Rights::NONE;
        }
        let mut rights =
            self.roles().fold(self.unchecked(relation), |rights, role| rights | self.granted_by(role, relation));
        if relation.is_system() {
            // Not even a grant opens pg_stats or pg_statistic, which hold samples of hidden values.
            return if allow_lists::is_public_relation(relation) { Rights::READ } else { Rights::NONE };
        }
        if relation.kind == RelationKind::Sequence {
            let owners = relation.owners.iter().filter_map(|oid| self.rules.catalog.relation(*oid));
            owners.filter(|owner| owner.kind != RelationKind::Sequence).for_each(|owner| rights |= self.rights(owner));
        }
        rights
    }

    pub(super) fn unchecked(&self, relation: &Relation) -> Rights {
        self.rules.tables_of(relation).iter().fold(Rights::NONE, |rights, (_, table)| rights | table.unchecked)
    }

    pub(super) fn granted_by(&self, role: &Role, relation: &Relation) -> Rights {
        let tables = self.rules.tables_of(relation);
        let highest = |levels: &HashMap<usize, Rights>| {
            tables.iter().filter_map(|(id, _)| levels.get(id)).fold(Rights::NONE, |all, it| all | *it)
        };
        highest(&role.grants.tables)
            & self.narrowing(role).map_or(Rights::ALL, |(entry_point, level)| highest(&entry_point.tables) & level)
    }

    /// Whether an error's DETAIL may show keys and rows of this table, and of those that it refers to.
    pub fn sees_all_of(&self, schema: &str, table: &str) -> bool {
        let catalog = &self.rules.catalog;
        let is_open =
            |it: &Relation| self.table(it).is_ok_and(|it| it.rights.allows(Operation::Select) && !it.hides_anything());
        let shows_key = |key: &crate::catalog::ForeignKey| {
            let referenced = catalog.relation(key.references).and_then(|it| self.table(it).ok());
            referenced.is_some_and(|it| {
                key.referenced_columns.iter().all(|name| it.field(name).is_none_or(FieldAccess::is_readable))
            })
        };
        catalog
            .relation_in(schema, table)
            .is_some_and(|it| is_open(it) && catalog.lineage(it).iter().flat_map(|it| &it.foreign_keys).all(shows_key))
    }

    /// Policies are ANDed, after those of one `union` are ORed.
    fn row_policies(&self, relation: &Relation, operation: Operation) -> Vec<Restriction> {
        let bypassing = self
            .identity
            .roles
            .iter()
            .filter(|it| self.rules.policy.role(it.role).is_some_and(|role| role.bypass_policies));
        let bypassed = Predicate::any(bypassing.map(|it| self.in_companies(relation, it.companies.as_ref())));
        let tables = self.rules.tables_of(relation);
        let constraints: Vec<_> = tables.iter().flat_map(|(_, table)| &table.constraints).collect();
        let mut ids: Vec<usize> = constraints.iter().map(|(id, _)| *id).collect();
        ids.sort_unstable();
        ids.dedup();
        let mut groups: Vec<(Option<&String>, Restriction)> = Vec::new();
        for (id, policy) in ids.into_iter().filter_map(|id| Some((id, self.rules.policy.row_policies.get(id)?))) {
            if !policy.operations.allows(operation) || !self.applies(policy) {
                continue;
            }
            let own = constraints.iter().filter(|(owner, _)| *owner == id);
            let predicate = Predicate::all(own.map(|(_, fragment)| Predicate::Sql(fragment.clone())));
            match groups.iter_mut().find(|(union, _)| union.is_some() && *union == policy.union.as_ref()) {
                Some((_, group)) => {
                    group.policies.push(policy.name.clone());
                    group.message = group.message.take().or_else(|| policy.message.clone());
                    group.predicate = Predicate::any([group.predicate.clone(), predicate]);
                }
                None => {
                    let restriction =
                        Restriction { policies: vec![policy.name.clone()], message: policy.message.clone(), predicate };
                    groups.push((policy.union.as_ref(), restriction));
                }
            }
        }
        groups
            .into_iter()
            .map(|(_, it)| Restriction { predicate: Predicate::any([bypassed.clone(), it.predicate]), ..it })
            .collect()
    }

    pub fn applies(&self, policy: &RowPolicy) -> bool {
        self.applies_to_holder(policy, &self.identity.bound_by)
    }

    pub(super) fn applies_to_holder(&self, policy: &RowPolicy, roles: &[RoleId]) -> bool {
        let mut held = roles.iter().filter_map(|id| self.rules.policy.role(*id)).flat_map(|role| &role.holds);
        policy.enabled
            && match &policy.applies_to {
                Audience::Everyone => true,
                Audience::Roles(roles) => held.any(|id| roles.contains(id)),
                Audience::RoleContext(context) => {
                    held.filter_map(|id| self.rules.policy.role(*id)).any(|role| role.context.as_ref() == Some(context))
                }
                Audience::Context(context) => self.identity.context.as_ref() == Some(context),
            }
    }
}
