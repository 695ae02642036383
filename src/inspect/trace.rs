//! Follows one row up a policy's chain, to the primary row that decides.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::access::{Predicate, Rules};
use crate::catalog::QualifiedName;
use crate::names::quote_name;
use crate::policy::{Fragment, Hop, RowPolicy};

/// A row can have any number of parents. Those that match come first.
const MOST_PARENTS: usize = 5;

#[derive(Debug, Serialize)]
pub struct Step {
    pub table: String,
    /// Its key, and the columns that lead on.
    pub row: indexmap::IndexMap<String, Option<String>>,
    /// It leads to a primary row that meets the condition.
    pub matches: bool,
    /// On the primary table.
    pub condition: Option<String>,
    pub parent_table: Option<String>,
    pub parents: Vec<Step>,
}

#[derive(Deserialize)]
struct Found(Vec<Option<String>>, bool, Option<Vec<Found>>);

#[derive(Clone, Copy)]
pub struct Trace<'a> {
    pub rules: &'a Rules,
    pub policy: &'a RowPolicy,
    pub hop: &'a Hop,
}

impl<'a> Trace<'a> {
    /// JSON for `read`, as an expression about the row.
    pub fn expression(self) -> Predicate {
        Predicate::Sql(Arc::new(Fragment { sql: self.sql(), table: self.table().clone(), row: self.hop.row.clone() }))
    }

    pub fn read(self, json: &str) -> Option<Step> {
        Some(self.step(serde_json::from_str(json).ok()?))
    }

    /// Nested as the policy's own SQL is, so that its names mean the same.
    fn sql(self) -> String {
        let row = quote_name(&self.hop.row);
        let values: Vec<String> = self.columns().iter().map(|it| format!("{row}.{}::text", quote_name(it))).collect();
        let parents = match self.parent().zip(self.hop.join.as_ref()) {
            Some((parent, join)) => format!(
                "ARRAY(SELECT {} FROM {} AS {} WHERE {} ORDER BY ({}) IS TRUE DESC LIMIT {MOST_PARENTS})",
                parent.sql(),
                parent.table().to_sql(),
                quote_name(&parent.hop.row),
                join.sql,
                parent.hop.matches
            ),
            None => "NULL::text".to_owned(),
        };
        format!("json_build_array(ARRAY[{}]::text[], ({}) IS TRUE, {parents})", values.join(", "), self.hop.matches)
    }

    fn parent(self) -> Option<Self> {
        Some(Self { hop: self.policy.hops.get(self.hop.join.as_ref()?.parent)?, ..self })
    }

    fn columns(self) -> Vec<String> {
        let Some(relation) = self.rules.catalog.relation_named(self.table()) else { return Vec::new() };
        let mut columns = relation.primary_key.clone();
        if columns.is_empty() {
            columns.extend(relation.columns.first().map(|it| it.name.clone()));
        }
        let deciding = self.hop.join.as_ref().map_or(&self.hop.matches, |it| &it.sql);
        let words: Vec<&str> = deciding.split(|it: char| !it.is_alphanumeric() && it != '_').collect();
        let is_deciding = |name: &String| match &self.hop.join {
            Some(join) if !join.columns.is_empty() => join.columns.iter().any(|(own, _)| own == name),
            _ => words.contains(&name.as_str()),
        };
        columns.extend(
            relation
                .columns
                .iter()
                .map(|it| it.name.clone())
                .filter(|it| !columns.contains(it) && is_deciding(it))
                .collect::<Vec<_>>(),
        );
        columns
    }

    fn table(self) -> &'a QualifiedName {
        self.rules.policy.table_name(self.hop.table)
    }

    fn step(self, Found(values, matches, parents): Found) -> Step {
        let parent = self.parent();
        Step {
            table: self.table().to_string(),
            row: self.columns().into_iter().zip(values).collect(),
            matches,
            condition: self.policy.condition.clone().filter(|_| parent.is_none()),
            parent_table: parent.map(|it| it.table().to_string()),
            parents: parents.into_iter().flatten().filter_map(|it| Some(parent?.step(it))).collect(),
        }
    }
}

impl Step {
    pub fn describe(&self) -> String {
        let values = self.row.iter().map(|(name, value)| format!("{name}={}", value.as_deref().unwrap_or("NULL")));
        format!("{} ({})", self.table, values.collect::<Vec<_>>().join(", "))
    }

    /// What happens at this row, if the chain ends here.
    pub fn ending(&self) -> Option<String> {
        match (&self.parent_table, &self.condition) {
            (Some(table), _) => self.parents.is_empty().then(|| format!("has no parent row in {table}")),
            (None, Some(condition)) => Some(format!("{} {condition}", if self.matches { "meets" } else { "fails" })),
            (None, None) => Some("exists".to_owned()),
        }
    }

    /// The row at which the chain is decided, and how.
    pub fn verdict(&self) -> String {
        let last = std::iter::successors(Some(self), |it| it.parents.first()).last().unwrap_or(self);
        format!("{} {}", last.describe(), last.ending().unwrap_or_default())
    }
}
