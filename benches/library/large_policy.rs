//! Loads a large company's policy and resolves logins in it, beside a bare YAML parse of the same text.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::access::{Access, Identity, Requested};
use crate::upstream::OwnPool;
use crate::{loading, policy};

const TABLES: usize = 2_000;
const PRIVILEGES: usize = 10_000;
const ROLES: usize = 500;
const POLICIES: usize = 200;
const USERS: usize = 50_000;
const RUNS: usize = 5;

fn policy_text() -> String {
    let section = |name: &str, count: usize, entry: &dyn Fn(usize) -> String| {
        format!("{name}:\n{}", (0..count).map(|n| format!("  {}\n", entry(n))).collect::<String>())
    };
    let list = |prefix: &str, ids: std::ops::Range<usize>| {
        ids.map(|id| format!("{prefix}{id}")).collect::<Vec<_>>().join(", ")
    };
    let password = policy::hash_password("benchmark");
    [
        "version: 1\nattributes: { region: int }\n".to_owned(),
        section("tables", TABLES / 4, &|n| format!("t{n}: {{ fields: {{ amount: trim }} }}")),
        section("privileges", PRIVILEGES, &|n| format!("p{n}: {{ tables: {{ t{}: read, t{}: delete }} }}", n % TABLES, (n + 7) % TABLES)),
        section("duties", PRIVILEGES / 10, &|n| format!("d{n}: {{ privileges: [{}] }}", list("p", n * 10..n * 10 + 10))),
        section("roles", ROLES, &|n| format!("r{n}: {{ includes: [{}], duties: [{}] }}", list("r", n / 2..n.min(n / 2 + 1)), list("d", n * 2..n * 2 + 2))),
        section("policies", POLICIES, &|n| {
            format!("q{n}: {{ applies_to: {{ role: r{n} }}, primary_table: t{0}, where: 'region = :region', constrained: {{ t{1}: {{ constrained: {{ t{2}: {{}} }} }} }} }}", n * 10, n * 10 + 1, n * 10 + 2)
        }),
        section("users", USERS, &|n| format!("u{n}: {{ password: '{password}', roles: [r{}, r{}], attributes: {{ region: {n} }} }}", n % ROLES, n * 7 % ROLES)),
    ]
    .concat()
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times.get(times.len() / 2).copied().unwrap_or_default()
}

pub async fn run(database: &OwnPool) -> anyhow::Result<()> {
    for n in 0..TABLES {
        let parent = n.saturating_sub(1);
        database
            .get()
            .await?
            .batch_execute(&format!(
                "CREATE TABLE t{n} (id int PRIMARY KEY, parent int REFERENCES t{parent}, region int, amount numeric)"
            ))
            .await?;
    }
    let (text, file) = (policy_text(), tempfile::NamedTempFile::new()?);
    std::fs::write(&file, &text)?;
    let (mut parses, mut loads, mut logins) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..RUNS {
        let start = Instant::now();
        let parsed: serde_yaml::Value = black_box(serde_yaml::from_str(&text)?);
        parses.push(start.elapsed());
        let start = Instant::now();
        let rules = Arc::new(loading::from_database(file.path(), database).await?);
        loads.push(start.elapsed());
        for user in rules.policy.users.keys().step_by(50) {
            let start = Instant::now();
            let access = Access::new(Arc::clone(&rules), Identity::resolve(&rules, user, &Requested::new(), None)?);
            black_box(rules.catalog.relation_in("public", "t2").map(|it| access.table(it)));
            logins.push(start.elapsed());
        }
    }
    let (parse, load) = (median(parses), median(loads));
    println!("bare YAML parse of {} MB: {parse:.2?}", text.len() / 1_000_000);
    println!(
        "load, with the catalog and the server's checks: {load:.2?} ({:.1} times the parse)",
        load.div_duration_f64(parse)
    );
    println!("a login's access, with one table's rules: {:.2?}", median(logins));
    Ok(())
}
