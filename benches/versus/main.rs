//! Rowgate against PgBouncer with native row-level security. `docs/performance.md` describes the method.
//!
//! Arguments choose workloads by key. `ROWGATE_BENCH_ROUNDS`, `ROWGATE_BENCH_SECONDS` and `ROWGATE_BENCH_CLIENTS`
//! change the runs.
#![allow(clippy::unwrap_used, clippy::panic, clippy::indexing_slicing, reason = "a broken benchmark should stop")]

mod pgbench;
mod pgbouncer;
mod report;
#[allow(unused, reason = "the tests use the rest")]
#[path = "../../tests/support/mod.rs"]
mod support;
mod workloads;

use pgbench::{Protocol, Run, Side};
use pgbouncer::PgBouncer;
use report::Cell;
use support::{Database, PASSWORD, Postgres, Proxy, shared_postgres};
use workloads::{WORKLOADS, Workload};

/// The roles of `schema.sql`, each under another form of the policy.
const NATURAL: &str = "natural_form";
const TUNED: [&str; 4] = ["nested_form", "array_form", "hashed_form", "lookup_form"];
const POOL_SIZE: usize = 64;

fn numbers(variable: &str, default: &str) -> Vec<usize> {
    std::env::var(variable).as_deref().unwrap_or(default).split(',').map(|it| it.trim().parse().unwrap()).collect()
}

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|it| !it.starts_with('-')).collect();
    let (rounds, seconds) = (numbers("ROWGATE_BENCH_ROUNDS", "5")[0], numbers("ROWGATE_BENCH_SECONDS", "1")[0]);
    eprintln!("Loading a million orders");
    let database = load(shared_postgres());
    let users: String = (1..10_000).map(|n| format!("  {n}: {{ roles: [rep] }}\n")).collect();
    let [by_transaction, by_session] = ["transaction", "session"].map(|mode| {
        Proxy::with_files(
            &format!("postgres://rowgate:{PASSWORD}@127.0.0.1:{}/{}", database.postgres.port, database.name),
            &[("policy.yaml", &format!("{}{users}", include_str!("policy.yaml")))],
            &["--pool-mode", mode, "--pool-size", &POOL_SIZE.to_string(), "--pool-timeout", "10m"],
        )
    });
    let pgbouncer = PgBouncer::start(&database, &[&[NATURAL], TUNED.as_slice()].concat(), POOL_SIZE);
    let (mut cells, mut filled) = (Vec::new(), Vec::new());
    for workload in WORKLOADS.iter().filter(|it| chosen.is_empty() || chosen.iter().any(|key| key == it.key)) {
        for protocol in [Protocol::Simple, Protocol::Prepared] {
            // The same mode as PgBouncer's, but for the workload that is about transaction pooling.
            let proxy =
                if protocol == Protocol::Simple || workload.key == "users" { &by_transaction } else { &by_session };
            let rowgate = Side { port: proxy.port, user: "0", database: database.name.clone() };
            let natural = pgbouncer.side(NATURAL, protocol);
            let mut forms: Vec<Side> = TUNED.iter().map(|role| pgbouncer.side(role, protocol)).collect();
            forms.push(natural.clone());
            if protocol == Protocol::Simple {
                assert_same_rows(workload, &rowgate, &forms);
            }
            let fastest = fastest_of(&forms, workload, protocol);
            for side in [&rowgate, &natural, fastest] {
                if !filled.contains(side) {
                    side.fill_pool(POOL_SIZE);
                    filled.push(side.clone());
                }
            }
            for clients in
                numbers("ROWGATE_BENCH_CLIENTS", "1,8,64").into_iter().filter(|it| *it <= workload.most_clients)
            {
                let run = Run { workload, protocol, clients, seconds };
                let cell = Cell::measure(&run, [&rowgate, &natural, fastest], rounds);
                eprintln!("{}", cell.row());
                cells.push(cell);
            }
        }
    }
    let chart = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("performance.svg");
    std::fs::write(&chart, report::chart(&cells)).unwrap();
    println!("{}\nThe chart is in {}", report::tables(&cells), chart.display());
}

fn load(postgres: &Postgres) -> Database<'_> {
    let mut admin = Database::on(postgres, "");
    for setting in ["shared_buffers = '1GB'", "max_wal_size = '4GB'", "autovacuum = off"] {
        admin.connect().run(&format!("ALTER SYSTEM SET {setting}"));
    }
    postgres.control("restart").unwrap();
    admin = Database::on(postgres, include_str!("schema.sql"));
    for role in TUNED.into_iter().chain([NATURAL, "rowgate"]) {
        admin.connect().run(&format!("ALTER ROLE {role} PASSWORD '{PASSWORD}'"));
    }
    admin.connect().run("VACUUM (FREEZE, ANALYZE)");
    admin.connect().run("CHECKPOINT");
    admin
}

/// Also for a row that the user may not see or write. Writes are rolled back.
fn assert_same_rows(workload: &Workload, rowgate: &Side, others: &[Side]) {
    let answers = |side: &Side| {
        let mut client = side.connect();
        workload.variable.1.map(|value| {
            let work = workload.statements.iter().filter(|it| !matches!(**it, "BEGIN" | "COMMIT"));
            client.run("BEGIN");
            let answer =
                work.map(|sql| client.simple(&Protocol::Simple.spell(sql).replace(":n", &value.to_string()))).last();
            client.run("ROLLBACK");
            let support::Answer { mut rows, tags, code, .. } = answer.unwrap();
            rows.sort_unstable();
            (rows, tags, code)
        })
    };
    let expected = answers(rowgate);
    assert!(expected[0].2.is_none() && expected[0].1.iter().all(|tag| !tag.ends_with(" 0")), "{expected:?}");
    for side in others {
        assert!(answers(side) == expected, "{} gives other rows than Rowgate for {}", side.user, workload.title);
    }
}

fn fastest_of<'s>(forms: &'s [Side], workload: &Workload, protocol: Protocol) -> &'s Side {
    // Without a policy they are all the same.
    let forms = if workload.key == "open" { &forms[TUNED.len()..] } else { forms };
    let run = Run { workload, protocol, clients: 1, seconds: 1 };
    forms.iter().map(|side| (run.on(side).per_second, side)).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1
}
