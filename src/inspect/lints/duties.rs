//! Warnings about privileges, duties and their segregation.

use std::collections::{BTreeSet, HashSet};

use super::{Holder, Linter};
use crate::catalog::QualifiedName;
use crate::policy::{Duty, Lint, Operation, Policy, TableId};

/// One thing that a duty lets its holder do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Ability<'a> {
    Table(TableId, Operation),
    Function(&'a QualifiedName),
}

impl Linter<'_> {
    pub(super) fn privileges(&mut self) {
        let policy = self.policy;
        let in_duties: HashSet<&usize> = policy.duties.values().flat_map(|it| &it.privileges).collect();
        let in_roles: HashSet<&usize> = policy.roles.values().flat_map(|it| &it.written.privileges).collect();
        for (id, (name, privilege)) in policy.privileges.iter().enumerate() {
            let span = Some(privilege.span);
            // A small policy does well without duties.
            let is_held_directly = policy.duties.is_empty() && in_roles.contains(&id);
            if !in_duties.contains(&id) && !is_held_directly {
                let help = "add it to a duty, so that segregation rules and reports count it";
                self.warn(Lint::PrivilegeWithoutDuty, name, span, format!("privilege \"{name}\" is in no duty"), help);
            }
            if !policy.entry_points.is_empty() && !privilege.names_entry_point {
                let help =
                    "it counts towards no licence, and its tables are lost when a connection narrows to an entry point";
                self.warn(
                    Lint::PrivilegeWithoutEntryPoint,
                    name,
                    span,
                    format!("privilege \"{name}\" has no entry point"),
                    help,
                );
            }
            for (table, column) in privilege.grants.fields.keys().filter(|it| !policy.is_protected(it)) {
                let table = policy.table_name(*table);
                let message = format!(
                    "privilege \"{name}\" names field \"{table}.{column}\", which is not protected and follows its table"
                );
                self.warn(
                    Lint::UnprotectedField,
                    format!("{table}.{column}"),
                    span,
                    message,
                    format!("protect it under tables.{table}.fields"),
                );
            }
        }
    }

    pub(super) fn duties(&mut self) {
        let held: HashSet<&usize> = self.policy.roles.values().flat_map(|it| &it.written.duties).collect();
        for (id, (name, duty)) in self.policy.duties.iter().enumerate() {
            if !held.contains(&id) {
                self.warn(
                    Lint::DutyWithoutRole,
                    name,
                    Some(duty.span),
                    format!("duty \"{name}\" is in no role"),
                    "give it to a role, or remove it",
                );
            }
            if duty.process_cycle.is_none() {
                let message = format!("duty \"{name}\" is in no process cycle");
                self.warn(Lint::DutyWithoutCycle, name, Some(duty.span), message, "give it a \"process_cycle\"");
            }
        }
    }

    pub(super) fn sidestepped_segregation(&mut self, holders: &[Holder]) {
        let policy = self.policy;
        for (name, rule) in &policy.segregation {
            let duties: Vec<_> =
                rule.duties.iter().filter_map(|id| Some((*id, policy.duties.get_index(*id)?))).collect();
            let all: Vec<BTreeSet<Ability<'_>>> = duties.iter().map(|(_, (_, duty))| abilities(policy, duty)).collect();
            let marks: Vec<Vec<Ability<'_>>> = all.iter().map(|own| distinctive(own, &all)).collect();
            for holder in holders.iter().filter(|it| !it.is_user || !rule.allow.contains_key(&it.access.identity.user))
            {
                let done = duties.iter().zip(&marks).filter_map(|((id, (duty, _)), marks)| {
                    if holder.access.roles().any(|role| role.duties.contains(id)) {
                        return Some(format!("holds duty \"{duty}\""));
                    }
                    Some(format!("may {} as duty \"{duty}\" does", marks.iter().find_map(|it| has(holder, *it))?))
                });
                if let [first, second, ..] = done.collect::<Vec<_>>().as_slice() {
                    let message =
                        format!("{} sidesteps segregation rule \"{name}\": it {first}, and {second}", holder.title);
                    let subject = format!("{name}.{}", holder.access.identity.user);
                    self.warn(
                        Lint::SidesteppedSegregation,
                        subject,
                        Some(rule.span),
                        message,
                        "give that access only through the duty",
                    );
                }
            }
        }
    }
}

fn abilities<'a>(policy: &'a Policy, duty: &Duty) -> BTreeSet<Ability<'a>> {
    let grants = duty.privileges.iter().filter_map(|it| policy.privileges.get_index(*it)).map(|(_, it)| &it.grants);
    let each = grants.flat_map(|it| {
        let tables =
            it.tables.iter().flat_map(|(table, rights)| rights.operations().map(|op| Ability::Table(*table, op)));
        tables.chain(it.functions.iter().map(Ability::Function))
    });
    each.collect()
}

/// What only this duty of the rule gives. Reading counts only for a duty that does nothing else of its own.
fn distinctive<'a>(own: &BTreeSet<Ability<'a>>, all: &[BTreeSet<Ability<'a>>]) -> Vec<Ability<'a>> {
    let only_own = own.iter().filter(|it| all.iter().filter(|other| other.contains(it)).count() == 1).copied();
    let (reads, acts): (Vec<_>, Vec<_>) = only_own.partition(|it| matches!(it, Ability::Table(_, Operation::Select)));
    if acts.is_empty() { reads } else { acts }
}

/// In words, if the holder has it.
fn has(holder: &Holder, ability: Ability<'_>) -> Option<String> {
    let mut grants = holder.access.roles().map(|it| &it.grants);
    match ability {
        Ability::Table(table, operation) => grants
            .any(|it| it.tables.get(&table).is_some_and(|it| it.allows(operation)))
            .then(|| format!("{} \"{}\"", operation.verb(), holder.access.rules.policy.table_name(table))),
        Ability::Function(name) => grants.any(|it| it.functions.contains(name)).then(|| format!("call \"{name}\"")),
    }
}
