//! `policies`: each becomes one condition for every table that it filters.

use std::sync::Arc;

use crate::catalog::{ForeignKey, QualifiedName, Relation};
use crate::names::quote_name;
use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{Audience, Fragment, Hop, Join, RowPolicy, TableId};
use crate::policy::reader::{Entry, Keys, Word};
use crate::policy::rights::Rights;
use crate::policy::source::Span;
use crate::policy::yaml::{Value, Yaml};

impl Loader<'_> {
    pub fn read_row_policies(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::POLICY);
            let mut policy = self.row_policy(name, &keys);
            let problems = self.reader.problems.len();
            policy.hops = self.hops(name, &keys);
            if policy.hops.iter().all(|it| !it.is_filtered) && self.reader.problems.len() == problems {
                self.reader.error(name.span, format!("policy \"{}\" filters no table", name.text));
            }
            for hop in policy.hops.iter().filter(|it| it.is_filtered) {
                self.constrain(hop, policy.not_exists);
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
        let applies_to = self.reader.required(keys, "applies_to", name).and_then(|yaml| self.audience(yaml));
        RowPolicy {
            name: name.text.to_owned(),
            applies_to: applies_to.unwrap_or(Audience::Everyone),
            operations,
            union: self.reader.text(keys.get("union")),
            enabled: self.reader.flag(keys.get("enabled"), true),
            message: self.reader.text(keys.get("message")),
            not_exists: self.reader.flag(keys.get("not_exists"), false),
            group: self.reader.text(keys.get("group")),
            label: self.reader.text(keys.get("label")),
            condition: keys.get("where").and_then(Yaml::scalar).map(|it| it.trim().to_owned()),
            hops: Vec::new(),
            span: name.span,
        }
    }

    fn audience(&mut self, yaml: &Yaml) -> Option<Audience> {
        if yaml.scalar().is_some_and(|text| text.eq_ignore_ascii_case("everyone")) {
            return Some(Audience::Everyone);
        }
        let problems = self.reader.problems.len();
        if matches!(yaml.value, Value::Map(_)) {
            let keys = self.reader.keys(yaml, format::AUDIENCE);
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

    fn hops(&mut self, policy: Word<'_>, keys: &Keys<'_>) -> Vec<Hop> {
        let name = self.reader.required(keys, "primary_table", policy).and_then(|yaml| self.reader.word(yaml));
        let table = name.and_then(|name| self.table(name));
        if keys.written("where").is_none() && keys.get("constrained").is_none() {
            self.reader.required(keys, "where", policy);
        }
        let is_filtered = self.reader.flag(keys.get("constrain_primary"), true);
        let mut hops = Vec::from_iter(name.zip(table).map(|(name, table)| {
            let condition = keys.written("where").and_then(|sql| self.fragment(table, sql, None));
            let matches = condition.map_or_else(|| "true".to_owned(), |it| it.sql.clone());
            Hop { table, row: self.table_name(table).name, matches, join: None, is_filtered, span: name.span }
        }));
        self.children(hops.len().checked_sub(1), keys.get("constrained"), &mut hops);
        hops
    }

    /// Goes on below a broken parent, to report what else is wrong.
    fn children(&mut self, parent: Option<usize>, yaml: Option<&Yaml>, hops: &mut Vec<Hop>) {
        for (name, node) in self.reader.entries(yaml) {
            let keys = self.reader.keys(node, format::CONSTRAINED);
            let is_filtered = self.reader.flag(keys.get("filter"), true);
            let position = self.table(name).map(|table| {
                let parent = parent.and_then(|position| Some((position, hops.get(position)?)));
                hops.push(Hop { is_filtered, ..self.hop(parent, name, table, keys.get("join")) });
                hops.len() - 1
            });
            self.children(position, keys.get("constrained"), hops);
        }
    }

    fn hop(&mut self, parent: Option<(usize, &Hop)>, name: Word<'_>, table: TableId, join: Option<&Yaml>) -> Hop {
        let own = self.table_name(table);
        let (row, matches) = (own.name.clone(), "false".to_owned());
        let mut hop = Hop { table, row, matches, join: None, is_filtered: true, span: name.span };
        let Some((position, parent)) = parent else { return hop };
        if parent.row == hop.row {
            hop.row = if parent.row == "child" { "row" } else { "child" }.to_owned();
        }
        let Some((sql, columns)) = self.join(parent, &hop, join) else { return hop };
        let from = format!("{} AS {}", self.table_name(parent.table).to_sql(), quote_name(&parent.row));
        let probe =
            Fragment { sql: format!("EXISTS (SELECT 1 FROM {from} WHERE {sql})"), table: own, row: hop.row.clone() };
        self.probe(probe, join.map_or(name.span, |it| it.span), None);
        hop.matches = format!("EXISTS (SELECT 1 FROM {from} WHERE ({sql}) AND ({}))", parent.matches);
        Hop { join: Some(Join { parent: position, sql, columns }), ..hop }
    }

    /// Its SQL, and its pairs of columns if it is written as such.
    fn join(&mut self, parent: &Hop, child: &Hop, join: Option<&Yaml>) -> Option<(String, Vec<(String, String)>)> {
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
                return Some((self.splice(sql)?, Vec::new()));
            }
            None => self.foreign_key(self.relation(parent.table)?, self.relation(child.table)?, child.span)?,
        };
        let (parent, child) = (quote_name(&parent.row), quote_name(&child.row));
        let equal =
            |(own, theirs): &(String, String)| format!("{parent}.{} = {child}.{}", quote_name(theirs), quote_name(own));
        Some((pairs.iter().map(equal).collect::<Vec<_>>().join(" AND "), pairs))
    }

    fn column_map(&mut self, parent: &Hop, child: &Hop, map: &Yaml) -> Option<Vec<(String, String)>> {
        let mut pairs = Vec::new();
        for (own, theirs) in self.reader.entries(Some(map)) {
            let own = self.column(child.table, own);
            pairs.push(own.zip(self.reader.word(theirs).and_then(|name| self.column(parent.table, name))));
        }
        pairs.into_iter().collect()
    }

    /// The one key from the child to the parent, or else the one the other way.
    fn foreign_key(&mut self, parent: &Relation, child: &Relation, span: Span) -> Option<Vec<(String, String)>> {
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
            .error(span, format!("{count} \"{}\" to \"{}\"", child.name, parent.name))
            .help(format!("add {advice}"));
        None
    }

    fn constrain(&mut self, hop: &Hop, not_exists: bool) {
        self.check_restrictable(hop.table, hop.span);
        let table: QualifiedName = self.table_name(hop.table);
        let sql = match (not_exists, hop.join.is_none()) {
            (false, _) => hop.matches.clone(),
            // A row for which the condition is NULL does not match, so it stays visible.
            (true, true) => format!("({}) IS NOT TRUE", hop.matches),
            (true, false) => format!("NOT {}", hop.matches),
        };
        let policy = self.policy.row_policies.len();
        if let Some((_, rules)) = self.policy.tables.get_index_mut(hop.table) {
            rules.constraints.push((policy, Arc::new(Fragment { sql, table, row: hop.row.clone() })));
        }
    }
}
