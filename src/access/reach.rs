//! Which rows a user's roles reach by company and by valid time, before any policy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Access, Predicate, Restriction};
use crate::catalog::Relation;
use crate::names::{quote_name, quote_text};
use crate::policy::{Fragment, Holding, Operation, PeriodLevels, Rights, array_text};

/// Which of past, current and future.
type Periods = [bool; 3];

impl Access {
    /// The rows of the companies in which a role is held. On a table without companies, all rows.
    pub(super) fn in_companies(&self, relation: &Relation, companies: Option<&BTreeSet<String>>) -> Predicate {
        let Some(companies) = companies else { return Predicate::Always };
        Predicate::all(self.rules.tables_of(relation).into_iter().filter_map(|(id, table)| {
            let (name, _) = self.rules.policy.tables.get_index(id)?;
            let sql = format!("{} = ANY ({})", quote_name(table.company.as_ref()?), quote_text(&array_text(companies)));
            Some(Predicate::Sql(Arc::new(Fragment { sql, table: name.clone(), row: name.name.clone() })))
        }))
    }

    /// `view` is the one through which the table is used, whose grants then count.
    pub(super) fn reach(
        &self,
        relation: &Relation,
        view: Option<&Relation>,
        operation: Operation,
    ) -> Option<Restriction> {
        let tables = self.rules.tables_of(relation);
        let periods = tables.iter().find_map(|(_, it)| it.periods.as_ref()).map(|it| &it.conditions);
        let has_companies = tables.iter().any(|(_, it)| it.company.is_some());
        if periods.is_none() && !has_companies {
            return None;
        }
        // A write that may not read still chooses its rows as a read would.
        let is_blind = operation == Operation::Select && !self.rights(view.unwrap_or(relation)).allows(operation);
        let allowed = |level: Rights, limits: PeriodLevels| {
            let level = if is_blind && level != Rights::NONE { level.with(operation) } else { level };
            let [past, current, future] = limits.map(|limit| level & limit);
            let may_change_past = operation == Operation::Select || past.may_correct() || periods.is_none();
            [past.allows(operation) && may_change_past, current.allows(operation), future.allows(operation)]
        };
        let mut ways: BTreeMap<Periods, Option<BTreeSet<String>>> = BTreeMap::new();
        let mut add = |periods: Periods, companies: &Option<BTreeSet<String>>| {
            let known = ways.entry(periods).or_insert_with(|| Some(BTreeSet::new()));
            *known = known.take().zip(companies.as_ref()).map(|(known, more)| &known | more);
        };
        let unchecked = self.unchecked(relation) | view.map_or(Rights::NONE, |it| self.unchecked(it));
        add(allowed(unchecked, [Rights::ALL; 3]), &None);
        for holding in &self.identity.roles {
            self.levels(holding, relation, view)
                .into_iter()
                .for_each(|(level, limits)| add(allowed(level, limits), &holding.companies));
        }
        let way = |(open, companies): (Periods, Option<BTreeSet<String>>)| {
            let chosen = periods.into_iter().flatten().zip(open).filter(|(_, is_open)| *is_open);
            let in_time = if open == [true; 3] {
                Predicate::Always
            } else {
                Predicate::any(chosen.map(|(it, _)| Predicate::Sql(Arc::clone(it))))
            };
            Predicate::all([in_time, self.in_companies(relation, companies.as_ref())])
        };
        let narrowed = self.identity.company.clone().map(|it| BTreeSet::from([it]));
        let predicate =
            Predicate::all([Predicate::any(ways.into_iter().map(way)), self.in_companies(relation, narrowed.as_ref())]);
        let name = [(has_companies, "company"), (periods.is_some(), "valid time")]
            .iter()
            .filter(|(is, _)| *is)
            .map(|(_, it)| *it)
            .collect::<Vec<_>>()
            .join(" and ");
        let message = match (has_companies, periods.is_some()) {
            (true, false) => "no role allows it in the row's company",
            (false, _) => "no role allows it in the row's period; a past row takes the level \"correct\"",
            (true, true) => "no role allows it in the row's company and period",
        };
        Some(Restriction { policies: vec![name], message: Some(message.to_owned()), predicate })
    }

    pub(super) fn may_correct(&self, relation: &Relation) -> bool {
        let has_periods = self.rules.tables_of(relation).iter().any(|(_, it)| it.periods.is_some());
        let mut levels = self.identity.roles.iter().flat_map(|it| self.levels(it, relation, None));
        self.sysadmin || !has_periods || levels.any(|(level, [past, ..])| (level & past).may_correct())
    }

    /// Each level that the role gives on the table, with its limits for each period.
    fn levels(&self, holding: &Holding, relation: &Relation, view: Option<&Relation>) -> Vec<(Rights, PeriodLevels)> {
        let Some(role) = self.rules.policy.role(holding.role) else { return Vec::new() };
        let own = self.granted_by(role, relation);
        let through_view = view.map_or(Rights::NONE, |it| self.granted_by(role, it));
        let dated: Vec<_> = self
            .rules
            .tables_of(relation)
            .into_iter()
            .filter_map(|(id, _)| role.grants.dated.get(&id))
            .flatten()
            .collect();
        if dated.is_empty() {
            return vec![(own | through_view, role.period_limits)];
        }
        dated.into_iter().map(|(level, limits)| (*level & own | through_view, *limits)).collect()
    }
}
