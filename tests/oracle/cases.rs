//! Runs the files under `tests/cases`. A case is one line; indented lines continue it.

use super::generated::{PARALLEL, PLANNERS};
use super::scenario::same;
use super::{Scenario, World};
use crate::support::{Answer, Client, finished, read, rowgate};

/// `-- since 17` starts the cases that need that version of PostgreSQL.
fn cases(file: &str, version: u32) -> Vec<String> {
    let text = read(&format!("tests/cases/{file}")).replace("\n ", "\u{1}");
    let lines = text
        .lines()
        .take_while(|line| line.strip_prefix("-- since ").is_none_or(|since| since.parse::<u32>().unwrap() <= version));
    lines.filter(|line| !line.is_empty() && !line.starts_with("--")).map(|line| line.replace('\u{1}', "\n ")).collect()
}

/// A case that starts with `!` must fail on both sides, and any other must succeed.
fn differences(cases: &[String], mut judge: impl FnMut(&str) -> Result<Answer, String>) -> Vec<String> {
    let differs = |case: &String| match judge(case.trim_start_matches('!')) {
        // A server that was built without libxml says so on both sides.
        Ok(expected) if expected.error.contains("unsupported XML feature") => None,
        Ok(expected) if expected.code.is_some() != case.starts_with('!') => {
            Some(format!("{case}\n  the oracle itself says: {} {}", expected.brief(), expected.error))
        }
        outcome => outcome.err(),
    };
    cases.iter().filter_map(differs).collect()
}

#[track_caller]
pub fn assert_none(differences: &[String]) {
    assert!(
        differences.is_empty(),
        "{} differences:\n\n{}",
        differences.len(),
        differences[..differences.len().min(40)].join("\n\n")
    );
}

#[test]
fn reads_match_the_twin() {
    let world = World::new(&Scenario::default());
    let (mut judge, cases) = (world.judge(), cases("reads.sql", world.real.version()));
    for settings in [
        "RESET ALL",
        "SET enable_hashjoin = off; SET enable_mergejoin = off",
        "SET enable_seqscan = off; SET plan_cache_mode = force_generic_plan",
    ] {
        judge.set(settings);
        assert_none(&differences(&cases, |sql| judge.read(sql)));
    }
}

#[test]
fn no_error_or_notice_confirms_a_guess_about_a_hidden_row() {
    let world = World::new(&Scenario::default());
    let (mut alice, cases) = (world.proxy.connect("alice"), cases("guesses.sql", world.real.version()));
    let mut differences = Vec::new();
    for planner in PLANNERS.into_iter().chain([PARALLEL]) {
        alice.run(&format!("RESET ALL; {planner}"));
        for case in &cases {
            let [right, wrong] =
                [case.clone(), case.replace("'poison'", "'no such note'")].map(|sql| alice.simple(&sql));
            // Any other error would mean that the case tests nothing.
            let is_expected = matches!(wrong.code.as_deref(), None | Some("22P02" | "22003"));
            if (&right.code, right.kinds.contains('N')) != (&wrong.code, wrong.kinds.contains('N')) || !is_expected {
                differences.push(format!("{planner}: {case}\n  {} / {}", right.error, wrong.error));
            }
        }
    }
    assert_none(&differences);
}

#[test]
fn writes_match_native_row_security() {
    let world = World::new(&Scenario::default());
    let mut judge = world.judge();
    assert_none(&differences(&cases("writes.sql", world.real.version()), |sql| judge.write(sql)));
}

/// Each case is `SQL => rows or SQLSTATE`, then maybe `=> SQL for a sysadmin => rows`.
#[test]
fn fields_and_refusals_give_the_stated_answers() {
    let world = World::new(&Scenario::default());
    let (mut admin, mut differences) = (world.proxy.connect("admin"), Vec::new());
    for case in cases("stated.sql", world.real.version()) {
        let parts: Vec<&str> = case.split(" =>").map(str::trim).collect();
        for run in [
            Client::simple,
            |client: &mut Client, sql: &str| {
                if sql.contains(';') { client.simple(sql) } else { client.extended(sql, &[]) }
            },
        ] {
            admin.run("BEGIN; SET LOCAL rowgate.act_as = alice");
            let answer = run(&mut admin, parts[0]);
            let afterwards = parts.get(2).map(|sql| admin.ask(&format!("RESET rowgate.act_as; {sql}")));
            admin.run("ROLLBACK");
            if answer.brief() != parts[1]
                || afterwards.as_deref() != parts.get(3).copied()
                || answer.error.contains("POISON")
            {
                differences.push(format!("{case}\n  got {} {} {afterwards:?}", answer.brief(), answer.error));
                break;
            }
        }
    }
    assert_none(&differences);
}

#[test]
fn the_oracle_notices_a_missing_hop() {
    let mut weaker = Scenario::default();
    weaker.rules[0].filters_orders = false;
    let world = World::enforcing(&Scenario::default(), &weaker.yaml());
    let mut judge = world.judge();
    assert!(differences(&cases("reads.sql", 15), |sql| judge.read(sql)).len() > 20);
    assert!(differences(&cases("writes.sql", 15), |sql| judge.write(sql)).len() > 10);
}

/// What `rowgate rewrite` prints runs as it is and matches the twin. With its guard cut out, it leaks.
#[test]
fn the_oracle_notices_a_missing_guard() {
    let world = World::new(&Scenario::default());
    let sql = "SELECT id FROM orders WHERE id = 2 AND note::int = 2";
    let (status, printed) = finished(
        rowgate(&["rewrite", "--user", "alice", "--upstream", &world.real.url(), sql])
            .arg("--policy")
            .arg(world.proxy.folder.path()),
    );
    assert_eq!(status, 0, "{printed}");
    let (expected, mut direct) = (world.judge().twin.simple(sql), world.real.connect());
    assert_eq!(same(sql, &direct.simple(&printed), &expected), Ok(()));
    let unguarded = direct.simple(&printed.replace("rowgate_0_passes IS NOT FALSE", "true"));
    assert!(same(sql, &unguarded, &expected).is_err() && unguarded.error.contains("POISON"));
}

#[test]
fn the_readable_rewrite_matches_the_twin_too() {
    for scenario in [Scenario::default(), Scenario::random(&mut rand::SeedableRng::seed_from_u64(3))] {
        let world = World::new(&scenario);
        let (mut judge, mut direct) = (world.judge(), world.real.connect());
        let mut cases = cases("reads.sql", world.real.version());
        cases.retain(|it| !it.starts_with('!') && !it.contains(';') && !it.starts_with("COPY"));
        assert_none(&differences(&cases, |sql| {
            let printed = judge.alice.simple(&format!("EXPLAIN (REWRITE) {sql}")).ok().rows.join("\n");
            let expected = judge.twin.simple(sql);
            same(sql, &direct.simple(&printed), &expected).map(|()| expected)
        }));
    }
}
