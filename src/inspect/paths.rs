//! Where a grant comes from: role, included roles, duty, privilege.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use crate::access::{Access, Object};
use crate::policy::{Grants, Holding, Policy, Rights, RoleId, TableId};

#[derive(Debug, Clone, Default, Serialize)]
pub struct Path {
    /// The role that is held, then those that it includes on the way. Empty where no grant is needed.
    pub roles: Vec<String>,
    pub companies: Option<BTreeSet<String>>,
    pub duty: Option<String>,
    pub privilege: Option<String>,
    pub entry_points: Vec<String>,
    pub is_override: bool,
    pub is_sysadmin: bool,
    pub level: Rights,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut steps: Vec<String> = self.roles.iter().map(|it| format!("role {it}")).collect();
        if let Some((held, companies)) = steps.first_mut().zip(self.companies.as_ref()) {
            *held += &format!(" (in {})", companies.iter().cloned().collect::<Vec<_>>().join(", "));
        }
        steps.extend(self.duty.iter().map(|it| format!("duty {it}")));
        steps.extend(self.privilege.iter().map(|it| format!("privilege {it}")));
        steps.extend((!self.entry_points.is_empty()).then(|| format!("entry point {}", self.entry_points.join(", "))));
        steps.extend(self.is_override.then(|| "its overrides".to_owned()));
        steps.extend(self.is_sysadmin.then(|| "sysadmin".to_owned()));
        f.write_str(&if steps.is_empty() { "needs no grant".to_owned() } else { steps.join(" > ") })
    }
}

struct Search<'a> {
    policy: &'a Policy,
    object: &'a Object<'a>,
    tables: Vec<TableId>,
    found: Vec<Path>,
}

/// The paths that give any of `wanted`.
pub fn paths(access: &Access, object: &Object<'_>, wanted: Rights) -> Vec<Path> {
    let tables = object.relation().map(|it| access.rules.tables_of(it)).unwrap_or_default();
    let policy = &access.rules.policy;
    let mut search = Search { policy, object, tables: tables.iter().map(|(id, _)| *id).collect(), found: Vec::new() };
    if !search.is_protected() {
        search.found.extend(tables.iter().map(|(_, it)| Path { level: it.unchecked, ..Path::default() }));
    }
    for Holding { role, companies } in &access.identity.roles {
        search.role(*role, Path { companies: companies.clone(), ..Path::default() }, &mut BTreeSet::new());
    }
    search.found.retain(|it| it.level & wanted != Rights::NONE);
    search.found
}

impl Search<'_> {
    fn is_protected(&self) -> bool {
        let Object::Field(_, column) = self.object else { return false };
        self.tables.iter().any(|table| self.policy.is_protected(&(*table, column.name.clone())))
    }

    fn role(&mut self, id: RoleId, mut path: Path, seen: &mut BTreeSet<RoleId>) {
        let Some(role) = self.policy.role(id).filter(|_| seen.insert(id)) else { return };
        path.roles.push(self.policy.role_name(id).to_owned());
        if role.sysadmin {
            return self.found.push(Path { is_sysadmin: true, level: Rights::ALL, ..path });
        }
        let overrides = &role.written.overrides;
        if let Some(level) = self.on_field(overrides).or_else(|| self.level(overrides)) {
            return self.found.push(Path { is_override: true, level, ..path });
        }
        role.written.privileges.iter().for_each(|it| self.privilege(*it, &path));
        for (name, duty) in role.written.duties.iter().filter_map(|it| self.policy.duties.get_index(*it)) {
            let path = Path { duty: Some(name.clone()), ..path.clone() };
            duty.privileges.iter().for_each(|it| self.privilege(*it, &path));
        }
        role.written.includes.iter().for_each(|it| self.role(*it, path.clone(), seen));
    }

    fn privilege(&mut self, id: usize, path: &Path) {
        let Some((name, privilege)) = self.policy.privileges.get_index(id) else { return };
        let Some(level) = self.level(&privilege.grants) else { return };
        let opened = privilege.grants.entry_points.keys().filter_map(|it| self.policy.entry_points.get_index(*it));
        let needing =
            opened.filter(|(_, it)| !self.is_protected() && self.tables.iter().any(|id| it.tables.contains_key(id)));
        let entry_points = needing.map(|(name, _)| name.clone()).collect();
        self.found.push(Path { privilege: Some(name.clone()), entry_points, level, ..path.clone() });
    }

    fn level(&self, grants: &Grants) -> Option<Rights> {
        match self.object {
            Object::Function(name) => grants.functions.contains(name).then_some(Rights::ALL),
            _ if self.is_protected() => self.on_field(grants),
            _ => self.tables.iter().filter_map(|it| grants.tables.get(it).copied()).reduce(|a, b| a | b),
        }
    }

    fn on_field(&self, grants: &Grants) -> Option<Rights> {
        let Object::Field(_, column) = self.object else { return None };
        let own = self.tables.iter().filter_map(|table| grants.fields.get(&(*table, column.name.clone())));
        own.flatten().map(|it| it.rights).reduce(|a, b| a | b)
    }
}
