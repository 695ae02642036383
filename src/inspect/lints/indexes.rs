//! Warnings about indexes and constraints that the policy relies on, each with the SQL that adds it.

use super::Linter;
use crate::access::Rules;
use crate::catalog::{RelationKind, oids};
use crate::names::{quote_name, split_names};
use crate::policy::{Hop, Join, Lint};

impl Linter<'_> {
    pub(super) fn unindexed_joins(&mut self, rules: &Rules) {
        for policy in rules.policy.row_policies.iter().filter(|it| it.enabled) {
            for (hop, join, parent) in policy
                .hops
                .iter()
                .filter_map(|it| Some((it, it.join.as_ref()?, policy.hops.get(it.join.as_ref()?.parent)?)))
            {
                for (side, columns) in [hop, parent].into_iter().zip(joined_columns(hop, join, parent)) {
                    let Some(relation) = rules.catalog.relation_named(rules.policy.table_name(side.table)) else {
                        continue;
                    };
                    let takes_indexes = !matches!(relation.kind, RelationKind::View | RelationKind::ForeignTable);
                    let Some(indexes) = relation.indexes.as_ref().filter(|_| takes_indexes && !columns.is_empty())
                    else {
                        continue;
                    };
                    if !indexes
                        .iter()
                        .any(|it| !it.is_partial && it.keys.first().is_some_and(|key| columns.contains(key)))
                    {
                        let message = format!(
                            "policy \"{}\" joins \"{}\" on {}, which no index starts with",
                            policy.name,
                            relation.name,
                            columns.join(", ")
                        );
                        let list = columns.iter().map(|it| quote_name(it)).collect::<Vec<_>>().join(", ");
                        let help = format!("CREATE INDEX ON {} ({list});", relation.name.to_sql());
                        self.warn(
                            Lint::UnindexedJoin,
                            format!("{}.{}", relation.name, columns.join("_")),
                            Some(hop.span),
                            message,
                            help,
                        );
                    }
                }
            }
        }
    }

    pub(super) fn overlapping_periods(&mut self, rules: &Rules) {
        for (name, periods) in rules.policy.tables.iter().filter_map(|(name, it)| Some((name, it.periods.as_ref()?))) {
            let Some(relation) =
                rules.catalog.relation_named(name).filter(|it| it.view.is_none() && !periods.key.is_empty())
            else {
                continue;
            };
            let covers = |keys: &[String]| keys.iter().any(|it| it.contains(&periods.from) && it.contains(&periods.to));
            if relation.indexes.as_ref().is_none_or(|all| all.iter().any(|it| it.excludes && covers(&it.keys))) {
                continue;
            }
            let range = match relation.column(&periods.from).map(|it| rules.catalog.base_type(it.type_oid)) {
                Some(oids::DATE) => "daterange",
                Some(oids::TIMESTAMP) => "tsrange",
                _ => "tstzrange",
            };
            let keys: String = periods.key.iter().map(|it| format!("{} WITH =, ", quote_name(it))).collect();
            let help = format!(
                "CREATE EXTENSION IF NOT EXISTS btree_gist; ALTER TABLE {} ADD EXCLUDE USING gist ({keys}{range}({}, {}) WITH &&);",
                name.to_sql(),
                quote_name(&periods.from),
                quote_name(&periods.to)
            );
            let message =
                format!("nothing keeps the periods of \"{name}\" from overlapping for one {}", periods.key.join(", "));
            self.warn(Lint::OverlappingPeriods, name, Some(periods.span), message, help);
        }
    }
}

/// The child's and the parent's. Of a join in SQL, only plain `a.x = b.y` terms are understood.
fn joined_columns(child: &Hop, join: &Join, parent: &Hop) -> [Vec<String>; 2] {
    if !join.columns.is_empty() {
        return <[_; 2]>::from(join.columns.iter().cloned().unzip::<_, _, Vec<_>, Vec<_>>());
    }
    let sql = join
        .sql
        .split_whitespace()
        .map(|it| if it.eq_ignore_ascii_case("and") { "\n" } else { it })
        .collect::<Vec<_>>()
        .join(" ");
    let column = |text: &str| match <[_; 2]>::try_from(split_names(text.trim_matches([' ', '(', ')']), '.')?).ok()? {
        [row, name] if name.quoted || name.text.chars().all(|it| it.is_alphanumeric() || it == '_') => {
            Some((row.folded(), name.folded()))
        }
        _ => None,
    };
    let terms = sql
        .lines()
        .filter_map(|it| it.split_once('='))
        .filter_map(|(left, right)| Some([column(left)?, column(right)?]));
    let named: Vec<(String, String)> = terms.flatten().collect();
    [child, parent].map(|hop| named.iter().filter(|(row, _)| *row == hop.row).map(|(_, name)| name.clone()).collect())
}
