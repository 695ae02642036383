//! `policies`: each becomes one condition for every table that it filters.

use std::sync::Arc;

use crate::catalog::{ForeignKey, QualifiedName, Relation};
use crate::names::quote_name;
use crate::policy::loader::Loader;
use crate::policy::model::{Audience, Fragment, RowPolicy, TableId};
use crate::policy::reader::{Entry, Keys, Word};
use crate::policy::rights::Rights;
use crate::policy::yaml::{Value, Yaml};

const KEYS: [&str; 12] = [
    "applies_to",
    "primary_table",
    "where",
    "constrain_primary",
    "constrained",
    "operations",
    "not_exists",
    "union",
    "enabled",
    "group",
    "label",
    "message",
];

/// A table in a policy's tree, with what makes one of its rows reachable.
struct Hop<'y> {
    name: Word<'y>,
    table: TableId,
    row: String,
    condition: String,
    is_primary: bool,
}

impl Loader<'_> {
    pub fn read_row_policies(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, &KEYS);
            let policy = self.row_policy(name, &keys);
            let not_exists = self.reader.flag(keys.get("not_exists"), false);
            let problems = self.reader.problems.len();
            let filtered = self.filtered_tables(name, &keys);
            if filtered.is_empty() && self.reader.problems.len() == problems {
                self.reader.error(name.span, format!("policy \"{}\" filters no table", name.text));
            }
            for hop in filtered {
                self.constrain(hop, not_exists);
            }
            self.policy.row_policies.push(policy);
        }
    }

    fn row_policy(&mut self, name: Word<'_>, keys: &Keys<'_>) -> RowPolicy {
        let operations = keys.get("operations").map_or(Rights::ALL, |yaml| self.reader.operations(yaml));
        if let Some(empty) =
            keys.get("operations").filter(|it| matches!(&it.value, Value::List(list) if list.is_empty()))
        {
            self.reader
                .error(empty.span, "the list of operations is empty")
                .help("to switch a policy off, use \"enabled: false\"");
        }
        self.reader.text(keys.get("group"));
        self.reader.text(keys.get("label"));
        let applies_to = self.reader.required(keys, "applies_to", name).and_then(|yaml| self.audience(yaml));
        RowPolicy {
            name: name.text.to_owned(),
            applies_to: applies_to.unwrap_or(Audience::Everyone),
            operations,
            union: self.reader.text(keys.get("union")),
            enabled: self.reader.flag(keys.get("enabled"), true),
            message: self.reader.text(keys.get("message")),
        }
    }

    fn audience(&mut self, yaml: &Yaml) -> Option<Audience> {
        if yaml.scalar().is_some_and(|text| text.eq_ignore_ascii_case("everyone")) {
            return Some(Audience::Everyone);
        }
        let problems = self.reader.problems.len();
        if matches!(yaml.value, Value::Map(_)) {
            let keys = self.reader.keys(yaml, &["role", "role_context", "context"]);
            match (keys.get("role"), keys.get("role_context"), keys.get("context")) {
                (roles @ Some(_), None, None) => {
                    let roles = self.reader.references(roles, "role", &self.policy.roles);
                    if !roles.is_empty() {
                        return Some(Audience::Roles(roles));
                    }
                }
                (None, Some(context), None) => return self.role_context(context),
                (None, None, context @ Some(_)) => return self.reader.text(context).map(Audience::Context),
                _ => {}
            }
        }
        if self.reader.problems.len() == problems {
            self.reader
                .error(yaml.span, "invalid \"applies_to\"")
                .help("write everyone, or one of { role: R }, { role_context: S } and { context: S }")
                .suggest(yaml.scalar().unwrap_or_default(), ["everyone"]);
        }
        None
    }

    /// A misspelt context would switch the policy off without a word.
    fn role_context(&mut self, yaml: &Yaml) -> Option<Audience> {
        let context = self.reader.word(yaml)?;
        let known = || self.policy.roles.values().filter_map(|role| role.context.as_deref());
        if !known().any(|it| it == context.text) {
            self.reader
                .error(context.span, format!("no role has the context \"{}\"", context.text))
                .suggest(context.text, known());
        }
        Some(Audience::RoleContext(context.text.to_owned()))
    }

    fn filtered_tables<'y>(&mut self, policy: Word<'y>, keys: &Keys<'y>) -> Vec<Hop<'y>> {
        let name = self.reader.required(keys, "primary_table", policy).and_then(|yaml| self.reader.word(yaml));
        let table = name.and_then(|name| self.table(name));
        if keys.written("where").is_none() && keys.get("constrained").is_none() {
            self.reader.required(keys, "where", policy);
        }
        let primary = name.zip(table).map(|(name, table)| {
            let condition = keys.written("where").and_then(|sql| self.fragment(table, sql, None));
            let condition = condition.map_or_else(|| "true".to_owned(), |it| it.sql.clone());
            Hop { name, table, row: self.table_name(table).name, condition, is_primary: true }
        });
        let mut filtered = Vec::new();
        self.children(primary.as_ref(), keys.get("constrained"), &mut filtered);
        if self.reader.flag(keys.get("constrain_primary"), true) {
            filtered.extend(primary);
        }
        filtered
    }

    /// Goes on below a broken parent, to report what else is wrong.
    fn children<'y>(&mut self, parent: Option<&Hop<'y>>, yaml: Option<&'y Yaml>, filtered: &mut Vec<Hop<'y>>) {
        for (name, node) in self.reader.entries(yaml) {
            let keys = self.reader.keys(node, &["join", "filter", "constrained"]);
            let hop = self.table(name).map(|table| self.hop(parent, name, table, keys.get("join")));
            self.children(hop.as_ref(), keys.get("constrained"), filtered);
            if self.reader.flag(keys.get("filter"), true) {
                filtered.extend(hop);
            }
        }
    }

    fn hop<'y>(&mut self, parent: Option<&Hop<'_>>, name: Word<'y>, table: TableId, join: Option<&Yaml>) -> Hop<'y> {
        let own = self.table_name(table);
        let mut hop = Hop { name, table, row: own.name.clone(), condition: "false".to_owned(), is_primary: false };
        let Some(parent) = parent else { return hop };
        if parent.row == hop.row {
            hop.row = if parent.row == "child" { "row" } else { "child" }.to_owned();
        }
        let Some(join_sql) = self.join(parent, &hop, join) else { return hop };
        let from = format!("{} AS {}", self.table_name(parent.table).to_sql(), quote_name(&parent.row));
        let sql = format!("EXISTS (SELECT 1 FROM {from} WHERE {join_sql})");
        self.probe(Fragment { sql, table: own, row: hop.row.clone() }, join.map_or(name.span, |it| it.span), None);
        hop.condition = format!("EXISTS (SELECT 1 FROM {from} WHERE ({join_sql}) AND ({}))", parent.condition);
        hop
    }

    fn join(&mut self, parent: &Hop<'_>, child: &Hop<'_>, join: Option<&Yaml>) -> Option<String> {
        let pairs = match join {
            Some(map @ Yaml { value: Value::Map(pairs), .. }) if !pairs.is_empty() => {
                self.column_map(parent, child, map)?
            }
            Some(sql) => {
                let sql = self.reader.word(sql)?;
                if [parent, child].iter().any(|hop| hop.row != self.table_name(hop.table).name) {
                    self.reader
                        .error(sql.span, "SQL cannot tell two tables of one name apart")
                        .help("write the join as { own_column: parent_column }");
                    return None;
                }
                return self.splice(sql);
            }
            None => self.foreign_key(self.relation(parent.table)?, self.relation(child.table)?, child.name)?,
        };
        let (parent, child) = (quote_name(&parent.row), quote_name(&child.row));
        let equal =
            |(own, theirs): &(String, String)| format!("{parent}.{} = {child}.{}", quote_name(theirs), quote_name(own));
        Some(pairs.iter().map(equal).collect::<Vec<_>>().join(" AND "))
    }

    fn column_map(&mut self, parent: &Hop<'_>, child: &Hop<'_>, map: &Yaml) -> Option<Vec<(String, String)>> {
        let mut pairs = Vec::new();
        for (own, theirs) in self.reader.entries(Some(map)) {
            let own = self.column(child.table, own);
            pairs.push(own.zip(self.reader.word(theirs).and_then(|name| self.column(parent.table, name))));
        }
        pairs.into_iter().collect()
    }

    /// The one key from the child to the parent, or else the one the other way.
    fn foreign_key(&mut self, parent: &Relation, child: &Relation, name: Word<'_>) -> Option<Vec<(String, String)>> {
        let between = |from: &Relation, to: &Relation| -> Vec<ForeignKey> {
            from.foreign_keys.iter().filter(|key| key.references == to.oid).cloned().collect()
        };
        let mut keys = between(child, parent);
        if keys.is_empty() {
            keys = between(parent, child);
            keys.iter_mut().for_each(|key| std::mem::swap(&mut key.columns, &mut key.referenced_columns));
        }
        let pairs = |key: &ForeignKey| -> Vec<(String, String)> {
            key.columns.iter().cloned().zip(key.referenced_columns.iter().cloned()).collect()
        };
        let written = |key: &ForeignKey| {
            pairs(key).iter().map(|(own, theirs)| format!("{own}: {theirs}")).collect::<Vec<_>>().join(", ")
        };
        let (count, advice) = match keys.as_slice() {
            [key] => return Some(pairs(key)),
            [] => ("no foreign key joins", "join: { own_column: parent_column }".to_owned()),
            several => (
                "more than one foreign key joins",
                several.iter().map(|key| format!("join: {{ {} }}", written(key))).collect::<Vec<_>>().join(" or "),
            ),
        };
        self.reader
            .error(name.span, format!("{count} \"{}\" to \"{}\"", child.name, parent.name))
            .help(format!("add {advice}"));
        None
    }

    fn constrain(&mut self, hop: Hop<'_>, not_exists: bool) {
        self.check_restrictable(hop.table, hop.name);
        let table: QualifiedName = self.table_name(hop.table);
        let sql = match (not_exists, hop.is_primary) {
            (false, _) => hop.condition,
            // A row for which the condition is NULL does not match, so it stays visible.
            (true, true) => format!("({}) IS NOT TRUE", hop.condition),
            (true, false) => format!("NOT {}", hop.condition),
        };
        let policy = self.policy.row_policies.len();
        if let Some((_, rules)) = self.policy.tables.get_index_mut(hop.table) {
            rules.constraints.push((policy, Arc::new(Fragment { sql, table, row: hop.row })));
        }
    }
}
