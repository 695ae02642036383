//! Warnings of data that lies open with no line of the policy to show it. `serve` logs these too.

use std::collections::{HashMap, HashSet};

use super::Linter;
use crate::access::Rules;
use crate::catalog::{Oid, Relation, RelationKind};
use crate::policy::{Lint, Rights};

impl Linter<'_> {
    pub(super) fn exposure(&mut self, rules: &Rules, granted: &HashMap<Oid, Rights>) {
        self.secret_settings(rules);
        self.detached_partitions(rules, granted);
    }

    fn secret_settings(&mut self, rules: &Rules) {
        let snapshot = &rules.catalog.snapshot;
        for name in snapshot.secret_settings.difference(&snapshot.account_settings) {
            let message = format!("the database's setting \"{name}\" looks like a secret, and every user can read it");
            let help = "keep it in a table without a grant, or set it for the upstream account alone with ALTER ROLE";
            self.warn(Lint::SecretInSetting, name, None, message, help);
        }
    }

    /// After `ALTER TABLE events DETACH PARTITION events_2024`, a grant on `public.*` covers the old partition, and the
    /// rules of `events` do not. The catalog keeps no trace of the parent, so it is told by its columns and its name.
    fn detached_partitions(&mut self, rules: &Rules, granted: &HashMap<Oid, Rights>) {
        let is_restricted = |it: &Relation| rules.tables_of(it).iter().any(|(_, it)| it.is_restricted());
        let is_table = |it: &&Relation| {
            matches!(it.kind, RelationKind::Table | RelationKind::PartitionedTable | RelationKind::ForeignTable)
        };
        let tables = rules.catalog.relations().filter(is_table).filter(|it| it.parents.is_empty() && !it.is_system());
        let (restricted, open): (Vec<&Relation>, Vec<&Relation>) = tables.partition(|it| is_restricted(it));
        for table in open.into_iter().filter(|it| granted.get(&it.oid).is_some_and(|it| *it != Rights::NONE)) {
            let columns: HashSet<(&str, Oid)> =
                table.columns.iter().map(|it| (it.name.as_str(), it.type_oid)).collect();
            let could_be_parent = |parent: &&&Relation| {
                let is_partitioned = parent.kind == RelationKind::PartitionedTable;
                (is_partitioned && parent.columns.len() == columns.len()
                    || is_named_after(&table.name.name, &parent.name.name))
                    && parent.columns.iter().all(|it| columns.contains(&(it.name.as_str(), it.type_oid)))
            };
            let Some(parent) = restricted.iter().find(could_be_parent) else { continue };
            let message = format!(
                "\"{}\" looks like a detached partition or a copy of restricted table \"{}\", and is granted without its rules",
                table.name, parent.name
            );
            let help = format!("move it to a schema without a grant, or give it the rules of \"{}\"", parent.name);
            self.warn(Lint::DetachedPartition, &table.name, None, message, help);
        }
    }
}

/// `events_2024`, `events2024` and `old_events` are named after `events`. `t10` is not named after `t1`.
fn is_named_after(name: &str, parent: &str) -> bool {
    name.split_once(parent).is_some_and(|(before, after)| {
        let goes_on = if parent.ends_with(char::is_numeric) { char::is_alphanumeric } else { char::is_alphabetic };
        !before.ends_with(char::is_alphanumeric) && !after.starts_with(goes_on)
    })
}
