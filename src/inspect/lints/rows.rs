//! Warnings about row policies.

use std::collections::BTreeSet;

use super::{Holder, Linter};
use crate::access::Rules;
use crate::catalog::Relation;
use crate::inspect::relations;
use crate::policy::{Audience, Lint, Operation, Rights, RoleId, RowPolicy};

impl Linter<'_> {
    pub(super) fn unused_policies(&mut self) {
        let policy = self.policy;
        let from_tokens = policy.groups.values().flatten().filter(|_| policy.tokens.is_some());
        let given = policy.users.values().flat_map(|it| &it.roles).chain(from_tokens).map(|it| it.role);
        let given: BTreeSet<RoleId> = given.chain(policy.assignments.values().map(|it| it.role)).collect();
        let held: BTreeSet<&RoleId> = given.iter().filter_map(|id| policy.role(*id)).flat_map(|it| &it.holds).collect();
        let roles = || held.iter().filter_map(|id| policy.role(**id));
        for row_policy in policy.row_policies.iter().filter(|it| it.enabled) {
            let why = match &row_policy.applies_to {
                Audience::Roles(wanted) if wanted.iter().all(|it| !held.contains(it)) => "nobody holds its role",
                Audience::RoleContext(wanted) if roles().all(|it| it.context.as_ref() != Some(wanted)) => {
                    "nobody holds a role with its context"
                }
                Audience::Context(_) if policy.users.values().all(|it| it.may_set.iter().all(|it| it != "context")) => {
                    "no login has \"context\" in its \"may_set\""
                }
                _ => continue,
            };
            let message = format!("policy \"{}\" applies to nobody: {why}", row_policy.name);
            self.warn(
                Lint::UnusedPolicy,
                &row_policy.name,
                Some(row_policy.span),
                message,
                "correct \"applies_to\", or set \"enabled: false\"",
            );
        }
    }

    /// A join in SQL may hold the condition instead, and under `not_exists` having a parent is the condition.
    pub(super) fn policies_without_condition(&mut self) {
        let joins_by_columns =
            |it: &RowPolicy| it.hops.iter().filter_map(|it| it.join.as_ref()).all(|it| !it.columns.is_empty());
        for policy in self
            .policy
            .row_policies
            .iter()
            .filter(|it| it.enabled && it.condition.is_none() && !it.not_exists && joins_by_columns(it))
        {
            let message = format!("policy \"{}\" has no \"where\", so every row that has a parent passes", policy.name);
            self.warn(Lint::PolicyWithoutCondition, &policy.name, Some(policy.span), message, "add the condition");
        }
    }

    /// Most people expect a second role to show more rows, and here it shows fewer.
    pub(super) fn anded_policies(&mut self, holders: &[Holder]) {
        let policy = self.policy;
        let is_by_role =
            |it: &RowPolicy| !it.not_exists && matches!(it.applies_to, Audience::Roles(_) | Audience::RoleContext(_));
        for (name, table) in policy.tables.iter().filter(|(_, it)| it.constraints.len() > 1) {
            let filtering: Vec<&RowPolicy> = table
                .constraints
                .iter()
                .filter_map(|(id, _)| policy.row_policies.get(*id))
                .filter(|it| is_by_role(it))
                .collect();
            for holder in holders {
                let applying: Vec<_> = filtering.iter().filter(|it| holder.access.applies(it)).collect();
                let mut pairs =
                    applying.iter().enumerate().flat_map(|(at, a)| applying.iter().skip(at + 1).map(move |b| (a, b)));
                let are_anded = |a: &RowPolicy, b: &RowPolicy| {
                    (a.union.is_none() || a.union != b.union)
                        && a.operations & b.operations != Rights::NONE
                        && a.applies_to != b.applies_to
                };
                if let Some((a, b)) = pairs.find(|(a, b)| are_anded(a, b)) {
                    let message = format!(
                        "{} gets policies \"{}\" and \"{}\" from different roles, and reaches only the rows of \"{name}\" that pass both",
                        holder.title, a.name, b.name
                    );
                    self.warn(
                        Lint::AndedPolicies,
                        name,
                        Some(b.span),
                        message,
                        "if each role should add rows, give the policies the same \"union\"",
                    );
                }
            }
        }
    }

    pub(super) fn unconstrained_children(&mut self, rules: &Rules, holders: &[Holder]) {
        let filtering = |relation: &Relation| -> Vec<&RowPolicy> {
            let constraints = rules.tables_of(relation).into_iter().flat_map(|(_, it)| &it.constraints);
            constraints.filter_map(|(id, _)| rules.policy.row_policies.get(*id)).collect()
        };
        for child in relations(&rules.catalog, &[&rules.policy]) {
            let (own, id) = (filtering(child), rules.policy.tables.get_index_of(&child.name));
            for parent in child.foreign_keys.iter().filter_map(|it| rules.catalog.relation(it.references)) {
                // A policy that has the table as a stepping stone leaves it open on purpose.
                let is_relevant = |it: &&RowPolicy| {
                    it.operations.allows(Operation::Select) && it.hops.iter().all(|hop| Some(hop.table) != id)
                };
                for policy in filtering(parent).into_iter().filter(is_relevant) {
                    let is_exposed = |Holder { access, .. }: &&Holder| {
                        access.applies(policy)
                            && !own.iter().any(|it| access.applies(it))
                            && !access.roles().any(|it| it.bypass_policies)
                            && access.rights(child) != Rights::NONE
                    };
                    let Some(holder) = holders.iter().find(is_exposed) else { continue };
                    let message = format!(
                        "{} reaches every row of \"{}\", though policy \"{}\" filters \"{}\", to which it refers",
                        holder.title, child.name, policy.name, parent.name
                    );
                    let help =
                        format!("add \"{}\" to the tables that are constrained under \"{}\"", child.name, parent.name);
                    self.warn(Lint::UnconstrainedChild, &child.name, Some(policy.span), message, help);
                }
            }
        }
    }
}
