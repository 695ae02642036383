//! A policy together with the database that it applies to.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::catalog::{Catalog, Oid, Relation};
use crate::policy::{Policy, Table, TableId};

/// An assignment's users, each with their companies or None for all.
pub type Members = HashMap<String, Option<BTreeSet<String>>>;

/// What the assignments' queries last said.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Assigned {
    /// By the assignment's position.
    pub members: BTreeMap<usize, Arc<Members>>,
    /// Those whose query has kept failing.
    pub withdrawn: BTreeSet<usize>,
    /// Those whose query has never run, because a table is locked.
    pub unknown: BTreeSet<usize>,
}

#[derive(Debug, Clone)]
pub struct Rules {
    pub policy: Arc<Policy>,
    /// The catalog that the policy was checked against. The policy's own SQL is read in it.
    pub loaded: Arc<Catalog>,
    /// The catalog as it is now.
    pub catalog: Arc<Catalog>,
    pub assigned: Assigned,
    /// The columns of the constructs whose values can be cached.
    pub cached_constructs: Arc<HashMap<usize, Vec<(String, Oid)>>>,
    /// A lock kept a part of the loading from being done, so it is to be done again.
    pub is_provisional: bool,
    /// The version under which the policy was loaded.
    pub policy_version: u64,
    /// Differs between any two `Rules` of one process.
    pub version: u64,
}

impl Rules {
    pub fn new(policy: Policy, catalog: Arc<Catalog>) -> Self {
        let version = next_version();
        Self {
            policy: Arc::new(policy),
            loaded: Arc::clone(&catalog),
            catalog,
            assigned: Assigned::default(),
            cached_constructs: Arc::default(),
            is_provisional: false,
            policy_version: version,
            version,
        }
    }

    /// A new version.
    pub fn changed(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut rules = Self { version: next_version(), ..self.clone() };
        change(&mut rules);
        rules
    }

    /// An assignment that could not run keeps the members that it had, if its query is the same.
    pub fn keep_members_from(&mut self, old: &Self) {
        for id in self.assigned.unknown.clone() {
            let Some((name, new)) = self.policy.assignments.get_index(id) else { continue };
            let same =
                old.policy.assignments.get_full(name).filter(|(_, _, it)| it.sql == new.sql && it.except == new.except);
            let trusted = same.filter(|(id, ..)| !old.assigned.withdrawn.contains(id));
            if let Some(members) = trusted.and_then(|(id, ..)| old.assigned.members.get(&id)) {
                self.assigned.members.insert(id, Arc::clone(members));
                self.assigned.unknown.remove(&id);
            }
        }
    }

    /// A sentence that names the feature which has switched the relation off.
    pub fn closing_feature(&self, relation: &Relation) -> Option<String> {
        self.tables_of(relation)
            .iter()
            .find_map(|(_, it)| it.closed_by.as_ref())
            .map(|it| format!("Feature \"{it}\" is off."))
    }

    /// The policy's entries for a relation and for its parents.
    pub fn tables_of(&self, relation: &Relation) -> Vec<(TableId, &Table)> {
        let entry = |it: &Relation| self.policy.tables.get_full(&it.name).map(|(id, _, table)| (id, table));
        self.catalog.lineage(relation).into_iter().filter_map(entry).collect()
    }

    /// Why the policy can no longer be trusted to cover a relation, if DDL has changed it so.
    pub fn reason_to_close(&self, relation: &Relation) -> Option<String> {
        let lineage = self.catalog.lineage(relation);
        for member in self.catalog.family(relation) {
            let is_restricted = |it: &&Relation| self.policy.tables.get(&it.name).is_some_and(Table::is_restricted);
            let now = self.catalog.lineage(member);
            let then = self.loaded.relation(member.oid).map(|it| self.loaded.lineage(it)).unwrap_or_default();
            let mut ruling = now.into_iter().chain(then).filter(is_restricted);
            if let Some(other) = ruling.find(|it| lineage.iter().all(|own| own.name != it.name)) {
                return Some(format!("It holds rows that the rules of \"{}\" cover.", other.name));
            }
        }
        if let Some(old) =
            self.loaded.relation(relation.oid).filter(|old| old.name != relation.name && relation.parents.is_empty())
        {
            return Some(format!("It was named \"{}\" when the policy was loaded.", old.name));
        }
        lineage.into_iter().find_map(|table| self.changed_field(table))
    }

    fn changed_field(&self, table: &Relation) -> Option<String> {
        let rules = self.policy.tables.get(&table.name)?;
        let old = self.loaded.relation(table.oid);
        let changed = |name: &&String| match table.column(name) {
            Some(column) => old.and_then(|old| old.column(name)).is_some_and(|old| old.number != column.number),
            None => true,
        };
        let name = rules.ruled_fields().chain(&rules.company).find(changed)?;
        Some(format!(
            "A protected column of \"{}\" was renamed or dropped after the policy was loaded: \"{name}\".",
            table.name
        ))
    }
}

fn next_version() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
