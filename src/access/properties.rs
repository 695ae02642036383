//! Generated policies against a small independent model of the interface's rules.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::{Access, Identity, Predicate, Requested, Rules};
use crate::catalog::Catalog;
use crate::policy::{self, Operation, Rights, Source, Surroundings};

const ROLES: usize = 5;

/// Levels are positions in `Rights::LEVELS`, and a policy's rows are the bits of a byte.
#[derive(Debug, Clone)]
struct Model {
    /// Each role's privileges' levels, the earlier roles that it includes, and its override.
    roles: Vec<(Vec<usize>, Vec<usize>, Option<usize>)>,
    /// Each policy's role, rows and union.
    policies: Vec<(usize, u8, Option<usize>)>,
    held: Vec<usize>,
}

impl Model {
    fn random(random: &mut StdRng) -> Self {
        let some =
            |random: &mut StdRng, below: usize| (0..below).filter(|_| random.random_bool(0.3)).collect::<Vec<_>>();
        let roles = (0..ROLES)
            .map(|id| {
                (
                    some(random, 6),
                    some(random, id),
                    some(random, 6).first().copied().filter(|_| random.random_bool(0.3)),
                )
            })
            .collect();
        let policies = (0..random.random_range(0..5))
            .map(|_| (random.random_range(0..ROLES), random.random(), some(random, 2).pop()))
            .collect();
        Self { roles, policies, held: some(random, ROLES) }
    }

    fn level_of(&self, role: usize) -> usize {
        let (levels, includes, replaced) = &self.roles[role];
        replaced
            .unwrap_or_else(|| includes.iter().map(|it| self.level_of(*it)).chain(levels.clone()).max().unwrap_or(0))
    }

    fn reaches(&self, from: usize, role: usize) -> bool {
        from == role || self.roles[from].1.iter().any(|it| self.reaches(*it, role))
    }

    fn expected(&self) -> (usize, u8) {
        let applying: Vec<_> =
            self.policies.iter().filter(|(role, ..)| self.held.iter().any(|it| self.reaches(*it, *role))).collect();
        let widened = |(_, rows, union): &&(usize, u8, Option<usize>)| {
            applying.iter().filter(|it| union.is_some() && it.2 == *union).fold(*rows, |all, it| all | it.1)
        };
        (
            self.held.iter().map(|it| self.level_of(*it)).max().unwrap_or(0),
            applying.iter().map(widened).fold(u8::MAX, |all, it| all & it),
        )
    }

    /// With every list and section in a random order.
    fn yaml(&self, random: &mut StdRng) -> String {
        let mut shuffled = |mut items: Vec<String>| {
            items.shuffle(random);
            items.join(", ")
        };
        let named = |prefix: &str, ids: &[usize]| ids.iter().map(|id| format!("{prefix}{id}")).collect::<Vec<_>>();
        let privileges =
            Rights::LEVELS.iter().enumerate().map(|(id, (name, _))| format!("p{id}: {{ tables: {{ t: {name} }} }}"));
        let mut roles = Vec::new();
        for (id, (levels, includes, replaced)) in self.roles.iter().enumerate() {
            let replaced = replaced.map(|it| format!("t: {}", Rights::LEVELS[it].0)).unwrap_or_default();
            roles.push(format!(
                "r{id}: {{ privileges: [{}], includes: [{}], overrides: {{ tables: {{ {replaced} }} }} }}",
                shuffled(named("p", levels)),
                shuffled(named("r", includes))
            ));
        }
        let policy = |(id, (role, rows, union)): (usize, &(usize, u8, Option<usize>))| {
            format!(
                "q{id}: {{ applies_to: {{ role: r{role} }}, primary_table: t, where: '{rows}', union: {} }}",
                union.map_or("null".to_owned(), |it| format!("u{it}"))
            )
        };
        let sections = [
            shuffled(privileges.collect()),
            shuffled(roles),
            shuffled(self.policies.iter().enumerate().map(policy).collect()),
            shuffled(named("r", &self.held)),
        ];
        let [privileges, roles, policies, held] = sections;
        format!(
            "{{ version: 1, privileges: {{ {privileges} }}, roles: {{ {roles} }}, policies: {{ {policies} }}, users: {{ u: {{ roles: [{held}] }} }} }}"
        )
    }

    fn decided(&self, catalog: &Arc<Catalog>, random: &mut StdRng) -> (usize, u8) {
        let source = Source { path: "generated".into(), text: self.yaml(random) };
        let surroundings =
            Surroundings { catalog: Some(catalog), infer: &|_| Err(Vec::new()), statement_files: &Default::default() };
        let (policy, problems) = policy::read(vec![source], surroundings);
        assert!(problems.is_empty(), "{problems:?}");
        let rules = Arc::new(Rules::new(policy, Arc::clone(catalog)));
        let identity = Identity::assume(&rules, "u", &Requested::new()).unwrap();
        let table = Access::new(rules, identity).table(catalog.relation(1).unwrap()).unwrap();
        let rows =
            table.restrictions(&[Operation::Select]).iter().fold(u8::MAX, |all, it| all & rows_of(&it.predicate));
        (Rights::LEVELS.iter().position(|(_, level)| *level == table.rights).unwrap(), rows)
    }
}

fn rows_of(predicate: &Predicate) -> u8 {
    match predicate {
        Predicate::Always => u8::MAX,
        Predicate::Never => 0,
        Predicate::Sql(fragment) => fragment.sql.trim().parse().unwrap(),
        Predicate::All(parts) => parts.iter().fold(u8::MAX, |all, it| all & rows_of(it)),
        Predicate::Any(parts) => parts.iter().fold(0, |all, it| all | rows_of(it)),
        Predicate::Not(inner) => !rows_of(inner),
    }
}

#[test]
fn access_agrees_with_the_model_in_any_order_and_is_monotonic() {
    let snapshot = json!({
        "format": 1, "server_version": 150_000, "database": "", "account": "", "search_path": "", "schemas": ["public"], "settings": {},
        "relations": [{ "oid": 1, "schema": "public", "name": "t", "kind": "table", "row_type": 2, "columns": [] }],
        "types": [], "functions": [], "operators": [], "implicit_casts": [],
    });
    let catalog = Arc::new(Catalog::from_json(&snapshot.to_string()).unwrap());
    for seed in 0..300 {
        let random = &mut StdRng::seed_from_u64(seed);
        let model = Model::random(random);
        let (level, rows) = model.decided(&catalog, random);
        assert_eq!([(level, rows), model.decided(&catalog, random)], [model.expected(); 2], "{model:?}");
        let mut more = model.clone();
        more.roles[random.random_range(0..ROLES)].0.push(random.random_range(0..6));
        more.policies.push((random.random_range(0..ROLES), random.random(), None));
        assert_eq!(more.decided(&catalog, random).1 & !rows, 0, "{more:?}");
        more.held.push(random.random_range(0..ROLES));
        assert!(more.decided(&catalog, random).0 >= level, "{more:?}");
    }
}
