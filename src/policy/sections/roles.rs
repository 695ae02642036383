//! `roles`, each flattened into all that it gives.

use std::collections::{BTreeSet, HashMap};

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{FieldGrant, FieldId, Grants, Policy, Role, RoleId, WrittenRole};
use crate::policy::reader::{Entry, Keys, Word};
use crate::policy::rights::Rights;

impl Loader<'_> {
    pub fn read_roles(&mut self, entries: Vec<Entry<'_>>) {
        let names: Vec<Word<'_>> = entries.iter().map(|(name, _)| *name).collect();
        self.policy.roles = names.iter().map(|name| (name.text.to_owned(), Role::default())).collect();
        let keys: Vec<Keys<'_>> = entries.iter().map(|(_, yaml)| self.reader.keys(yaml, format::ROLE)).collect();
        let includes: Vec<Vec<RoleId>> =
            keys.iter().map(|keys| self.reader.references(keys.get("includes"), "role", &self.policy.roles)).collect();
        for id in self.reader.dependency_order(&names, "included roles", &includes) {
            let Some((keys, includes)) = keys.get(id).zip(includes.get(id)) else { continue };
            let role = self.role(id, keys, includes);
            if let Some((_, slot)) = self.policy.roles.get_index_mut(id) {
                *slot = role;
            }
            names.get(id).into_iter().for_each(|name| self.check_duties("role", *name, &[id]));
        }
    }

    fn role(&mut self, id: RoleId, keys: &Keys<'_>, includes: &[RoleId]) -> Role {
        let duties = self.reader.references(keys.get("duties"), "duty", &self.policy.duties);
        let mut privileges = self.reader.references(keys.get("privileges"), "privilege", &self.policy.privileges);
        let written = WrittenRole {
            includes: includes.to_vec(),
            duties: duties.clone(),
            privileges: privileges.clone(),
            overrides: Grants::default(),
        };
        privileges.extend(
            duties.iter().filter_map(|duty| self.policy.duties.get_index(*duty)).flat_map(|(_, duty)| &duty.privileges),
        );
        let mut role = Role {
            holds: BTreeSet::from([id]),
            duties: duties.into_iter().collect(),
            grants: Grants::default(),
            period_limits: [Rights::ALL; 3],
            context: self.reader.text(keys.get("context")),
            sysadmin: self.reader.flag(keys.get("sysadmin"), false),
            inspect: self.reader.flag(keys.get("inspect"), false),
            bypass_policies: self.reader.flag(keys.get("bypass_policies"), false),
            written,
        };
        let policy = &self.policy;
        let included: Vec<&Role> = includes.iter().filter_map(|id| policy.role(*id)).collect();
        for other in &included {
            role.holds.extend(&other.holds);
            role.duties.extend(&other.duties);
            role.period_limits.iter_mut().zip(other.period_limits).for_each(|(own, other)| *own = *own & other);
            role.sysadmin |= other.sysadmin;
            role.inspect |= other.inspect;
            role.bypass_policies |= other.bypass_policies;
        }
        let privileges = privileges.iter().filter_map(|id| policy.privileges.get_index(*id)).map(|(_, it)| &it.grants);
        role.grants = combine(policy, &privileges.collect::<Vec<_>>(), &included);
        if let Some(overrides) = keys.get("overrides") {
            let keys = self.reader.keys(overrides, format::OVERRIDES);
            for (table, level) in self.table_grants(keys.get("tables")) {
                role.grants.tables.insert(table, level);
                role.written.overrides.tables.insert(table, level);
                if self.policy.table(table).is_some_and(|it| it.periods.is_some()) {
                    let dated = role.grants.dated.entry(table).or_insert_with(|| vec![(level, [Rights::ALL; 3])]);
                    dated.iter_mut().for_each(|(given, _)| *given = level);
                }
            }
            for ((table, column), grants) in self.field_grants(keys.get("fields")) {
                if let Some((_, rules)) = self.policy.tables.get_index_mut(table) {
                    rules.overridden.insert(column.clone());
                }
                role.written.overrides.fields.insert((table, column.clone()), grants.clone());
                role.grants.fields.insert((table, column), grants);
            }
        }
        self.limit_periods(keys.get("valid_time"), &mut role);
        role
    }
}

/// The highest level wins.
fn combine(policy: &Policy, privileges: &[&Grants], included: &[&Role]) -> Grants {
    let parts = || privileges.iter().copied().chain(included.iter().map(|role| &role.grants));
    let mut combined = Grants::default();
    for part in parts() {
        for (table, rights) in &part.tables {
            *combined.tables.entry(*table).or_default() |= *rights;
        }
        combined.functions.extend(part.functions.iter().cloned());
        for (entry_point, level) in &part.entry_points {
            *combined.entry_points.entry(*entry_point).or_default() |= *level;
        }
        for (table, level) in
            part.tables.iter().filter(|(table, _)| policy.table(**table).is_some_and(|it| it.periods.is_some()))
        {
            let dated = combined.dated.entry(*table).or_default();
            for given in part.dated.get(table).cloned().unwrap_or_else(|| vec![(*level, [Rights::ALL; 3])]) {
                if !dated.contains(&given) {
                    dated.push(given);
                }
            }
        }
    }
    let mut fields: HashMap<FieldId, Vec<FieldGrant>> = HashMap::new();
    let mut add = |field: &FieldId, grant: &FieldGrant| {
        let grants = fields.entry(field.clone()).or_default();
        if !grants.contains(grant) {
            grants.push(grant.clone());
        }
    };
    // An ordinary field follows its table, whatever a privilege says about it.
    for (field, grants) in privileges.iter().flat_map(|it| &it.fields).filter(|(field, _)| policy.is_protected(field)) {
        grants.iter().for_each(|grant| add(field, grant));
    }
    for field in included.iter().flat_map(|role| role.grants.fields.keys()) {
        for role in included {
            policy.field_grants(&role.grants, field).iter().for_each(|grant| add(field, grant));
        }
        if !policy.is_protected(field) {
            let levels = privileges.iter().filter_map(|privilege| privilege.tables.get(&field.0));
            levels.for_each(|rights| add(field, &FieldGrant { rights: *rights, condition: None }));
        }
    }
    Grants { fields, ..combined }
}
