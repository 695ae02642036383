//! Warnings about what runs in the database unfiltered, and the account that it runs as.

use std::collections::{BTreeSet, HashMap};

use super::{Holder, Linter};
use crate::access::{Body, Rules};
use crate::catalog::{ForeignKey, Function, Oid, Relation};
use crate::inspect::{holds_rows, relations};
use crate::names::quote_name;
use crate::policy::{Join, Lint, Operation, Rights};

impl Linter<'_> {
    pub(super) fn schema(&mut self, rules: &Rules, holders: &[Holder]) {
        let granted = granted_to_anyone(rules, holders);
        let reached = with_cascades(rules, granted.clone());
        self.unindexed_joins(rules);
        self.overlapping_periods(rules);
        self.unchecked_functions(rules, holders);
        self.account(rules, &granted);
        self.exposure(rules, &granted);
        for relation in rules.catalog.relations().filter(|it| holds_rows(it)) {
            self.triggers(rules, relation, &reached);
            self.cascades(rules, relation, &reached, holders);
        }
    }

    fn unchecked_functions(&mut self, rules: &Rules, holders: &[Holder]) {
        let granted: BTreeSet<_> =
            holders.iter().flat_map(|it| it.access.roles()).flat_map(|it| &it.grants.functions).collect();
        for name in granted.into_iter().filter(|it| !rules.policy.checked_functions.contains_key(it)) {
            let mut overloads = rules.catalog.functions_named(&name.name).filter(|it| it.name == *name);
            if let Some(reach) = overloads.find_map(|it| restricted_reach(rules, it)) {
                let span =
                    rules.policy.privileges.values().find(|it| it.grants.functions.contains(name)).map(|it| it.span);
                let help = format!("check who may call it, or add \"{name}: {{ mode: checked }}\" under \"functions\"");
                self.warn(
                    Lint::UncheckedFunction,
                    name,
                    span,
                    format!("function \"{name}\" runs unfiltered, and {reach}"),
                    help,
                );
            }
        }
    }

    fn triggers(&mut self, rules: &Rules, relation: &Relation, reached: &HashMap<Oid, Rights>) {
        for trigger in relation
            .triggers
            .iter()
            .filter(|it| operations(&it.events).any(|event| allows(reached, relation.oid, event)))
        {
            if let Some(reach) = rules.catalog.function(trigger.function).and_then(|it| restricted_reach(rules, it)) {
                let message =
                    format!("trigger \"{}\" on \"{}\" runs unfiltered, and {reach}", trigger.name, relation.name);
                let help = "check that it changes only what its users may, and that its errors show no hidden value";
                self.warn(Lint::UnfilteredTrigger, format!("{}.{}", relation.name, trigger.name), None, message, help);
            }
        }
    }

    fn cascades(&mut self, rules: &Rules, child: &Relation, reached: &HashMap<Oid, Rights>, holders: &[Holder]) {
        for key in child.foreign_keys.iter().filter(|_| is_restricted(rules, child)) {
            let Some(parent) = rules.catalog.relation(key.references) else { continue };
            let is_harmless = |operation| {
                let may = |holder: &Holder, table| holder.access.rights(table).allows(operation);
                follows_its_parent(rules, child, key, parent)
                    && holders.iter().all(|it| !may(it, parent) || may(it, child))
            };
            if let Some(operation) =
                operations(&key.cascades).find(|it| allows(reached, parent.oid, *it) && !is_harmless(*it))
            {
                let message = format!(
                    "whoever may {} \"{}\" also changes rows of restricted table \"{}\", through the cascade of \"{}\"",
                    operation.verb(),
                    parent.name,
                    child.name,
                    key.name
                );
                self.warn(
                    Lint::UnfilteredCascade,
                    &key.name,
                    None,
                    message,
                    "a cascade runs unfiltered; make the key RESTRICT, or narrow the grant",
                );
            }
        }
    }

    fn account(&mut self, rules: &Rules, granted: &HashMap<Oid, Rights>) {
        let account = &rules.catalog.snapshot.account;
        if rules.catalog.snapshot.account_is_superuser {
            let help = "use an account that holds only the privileges on the tables";
            self.warn(
                Lint::SuperuserUpstream,
                account,
                None,
                format!("the upstream account \"{account}\" is a superuser"),
                help,
            );
        }
        let is_drawn_from = |it: &&Relation| it.owners.iter().any(|owner| allows(granted, *owner, Operation::Insert));
        for sequence in rules.catalog.relations().filter(|it| !it.account_lacks.is_empty()).filter(is_drawn_from) {
            let message = format!("inserts need {}, which the upstream account may not use", sequence.describe());
            let help = format!("GRANT USAGE ON SEQUENCE {} TO {};", sequence.name.to_sql(), quote_name(account));
            self.warn(Lint::UpstreamLacksPrivilege, &sequence.name, None, message, help);
        }
        let read_by_policies: BTreeSet<_> = rules
            .policy
            .row_policies
            .iter()
            .flat_map(|it| &it.hops)
            .map(|it| rules.policy.table_name(it.table))
            .collect();
        for relation in relations(&rules.catalog, &[&rules.policy]) {
            let is_needed = |it: &Operation| {
                allows(granted, relation.oid, *it)
                    || *it == Operation::Select && read_by_policies.contains(&relation.name)
            };
            let lacking = operations(&relation.account_lacks)
                .filter(is_needed)
                .map(Operation::name)
                .collect::<Vec<_>>()
                .join(", ");
            if !lacking.is_empty() {
                let message =
                    format!("the policy needs {lacking} on \"{}\", which the upstream account lacks", relation.name);
                let help = format!(
                    "GRANT {} ON {} TO {};",
                    lacking.to_uppercase(),
                    relation.name.to_sql(),
                    quote_name(account)
                );
                self.warn(Lint::UpstreamLacksPrivilege, &relation.name, None, message, help);
            }
        }
    }
}

fn operations(names: &[String]) -> impl Iterator<Item = Operation> {
    Operation::ALL.into_iter().filter(|it| names.iter().any(|name| name == it.name()))
}

fn allows(rights: &HashMap<Oid, Rights>, relation: Oid, operation: Operation) -> bool {
    rights.get(&relation).is_some_and(|it| it.allows(operation))
}

pub(super) fn granted_to_anyone(rules: &Rules, holders: &[Holder]) -> HashMap<Oid, Rights> {
    let mut by_table: HashMap<usize, Rights> = HashMap::new();
    for (table, rights) in
        holders.iter().filter(|it| !it.is_user).flat_map(|it| it.access.roles()).flat_map(|it| &it.grants.tables)
    {
        *by_table.entry(*table).or_default() |= *rights;
    }
    let rights = |relation| {
        let entries = rules.tables_of(relation).into_iter();
        entries.fold(Rights::NONE, |all, (id, it)| all | it.unchecked | by_table.get(&id).copied().unwrap_or_default())
    };
    rules.catalog.relations().map(|it| (it.oid, rights(it))).collect()
}

/// A cascade can set off triggers and further cascades.
fn with_cascades(rules: &Rules, mut reached: HashMap<Oid, Rights>) -> HashMap<Oid, Rights> {
    loop {
        let keys = rules.catalog.relations().flat_map(|it| it.foreign_keys.iter().map(move |key| (it.oid, key)));
        let passed_on =
            keys.flat_map(|(child, key)| operations(&key.cascades).map(move |it| (child, key.references, it)));
        let new: Vec<_> = passed_on
            .filter(|(child, parent, it)| allows(&reached, *parent, *it) && !allows(&reached, *child, *it))
            .collect();
        if new.is_empty() {
            return reached;
        }
        new.into_iter()
            .for_each(|(child, _, operation)| *reached.entry(child).or_default() |= Rights::NONE.with(operation));
    }
}

fn is_restricted(rules: &Rules, relation: &Relation) -> bool {
    rules.catalog.sources(relation).into_iter().flat_map(|it| rules.tables_of(it)).any(|(_, it)| it.is_restricted())
}

/// How the function gets at restricted data, in words. Compiled functions are taken to stay with their arguments.
fn restricted_reach(rules: &Rules, function: &Function) -> Option<String> {
    match Body::of(&rules.catalog, function) {
        Ok(body) => {
            let mut touched = body.touched.iter().filter_map(|(oid, _)| rules.catalog.relation(*oid));
            Some(format!("reaches restricted {}", touched.find(|it| is_restricted(rules, it))?.describe()))
        }
        Err(_) if matches!(function.language.as_str(), "c" | "internal") => None,
        Err(cause) => {
            rules.policy.tables.values().any(|it| it.is_restricted()).then(|| format!("may reach any table: {cause}"))
        }
    }
}

/// Whoever reaches the parent row then reaches all the rows that refer to it.
fn follows_its_parent(rules: &Rules, child: &Relation, key: &ForeignKey, parent: &Relation) -> bool {
    let policy = &rules.policy;
    let follows = |id: &usize| {
        policy.row_policies.get(*id).is_some_and(|it| {
            let is_under_parent = |join: &Join| {
                it.hops.get(join.parent).is_some_and(|it| it.is_filtered && *policy.table_name(it.table) == parent.name)
                    && join.columns.iter().map(|(own, _)| own).eq(&key.columns)
            };
            let mut own = it.hops.iter().filter(|hop| hop.is_filtered && *policy.table_name(hop.table) == child.name);
            own.all(|hop| hop.join.as_ref().is_some_and(is_under_parent))
        })
    };
    let is_plain = |it: &crate::policy::Table| it.company.is_none() && it.periods.is_none() && it.closed_by.is_none();
    rules.tables_of(child).iter().all(|(_, it)| is_plain(it) && it.constraints.iter().all(|(id, _)| follows(id)))
}
