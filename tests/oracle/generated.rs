//! Generated policies and statements. `ROWGATE_TEST_SEED` and `ROWGATE_TEST_CASES` choose other and more of them.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::cases::assert_none;
use super::generator::Generator;
use super::guesses::{GUESS, Guesser};
use super::scenario::{Protocol, same};
use super::{Scenario, World};
use crate::support::number_from_environment;

pub const PLANNERS: [&str; 6] = [
    "",
    "SET enable_hashjoin = off; SET enable_mergejoin = off",
    "SET enable_seqscan = off; SET plan_cache_mode = force_generic_plan",
    "SET enable_nestloop = off; SET enable_hashagg = off",
    "SET enable_hashjoin = off; SET join_collapse_limit = 1; SET enable_material = off; SET enable_memoize = off",
    "SET join_collapse_limit = 1; SET enable_hashjoin = off; SET enable_mergejoin = off",
];
pub const PARALLEL: &str = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; \
    SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0";

#[test]
fn generated_statements_match_the_twin_and_native_row_security() {
    let (first_seed, total) =
        (number_from_environment("ROWGATE_TEST_SEED", 1), number_from_environment("ROWGATE_TEST_CASES", 4_800));
    let per_policy = (total / 4).clamp(1, 5_000);
    let (mut differences, mut with_rows) = (Vec::new(), 0);
    for seed in first_seed..first_seed + total.div_ceil(per_policy) {
        let mut generator = Generator::new(StdRng::seed_from_u64(seed));
        let world = World::new(&Scenario::random(&mut generator.random));
        let (mut judge, mut planner) = (world.judge(), "");
        for case in 0..per_policy {
            // Starting workers takes far longer than the statements do, so parallel plans get a short turn.
            if case % (if per_policy > 2_000 { 400 } else { 100 }) == 0 {
                planner = PARALLEL;
                judge.set(&format!("RESET ALL; {planner}"));
            } else if case % 20 == 5 {
                planner = PLANNERS.choose(&mut generator.random).unwrap();
                judge.set(&format!("RESET ALL; {planner}"));
            }
            let sql = if case % 5 == 4 { generator.write() } else { generator.read() };
            judge.protocols = if case % 2 == 0 { &[Protocol::Simple] } else { &[Protocol::Extended] };
            match if case % 5 == 4 { judge.write(&sql) } else { judge.read(&sql) } {
                Ok(expected) => with_rows += u64::from(!expected.rows.is_empty()),
                Err(difference) => differences.push(format!("seed {seed}, {planner}: {difference}")),
            }
        }
        eprintln!("seed {seed}: {} differences so far", differences.len());
    }
    differences.sort_by_key(String::len);
    assert_none(&differences);
    assert!(with_rows > total / 4, "only {with_rows} of the statements returned rows");
}

/// Whether a statement fails on visible rows is up to the plan, so the twin cannot tell. But two guesses that no visible
/// row meets get the same plan, and must end alike.
#[test]
fn generated_guesses_about_hidden_rows_are_not_confirmed() {
    let (seed, total) =
        (number_from_environment("ROWGATE_TEST_SEED", 1), number_from_environment("ROWGATE_TEST_CASES", 1_000));
    let mut guesser = Guesser(StdRng::seed_from_u64(seed));
    let world = World::new(&Scenario::random(&mut guesser.0));
    let (mut alice, mut differences, mut failures) = (world.proxy.connect("alice"), Vec::new(), 0);
    for (_, planner) in (0..total).zip(PLANNERS.iter().cycle()) {
        let sql = guesser.statement();
        let [right, wrong] = [sql.clone(), sql.replace(GUESS, "'no such note'")].map(|sql| {
            let answer = alice.simple(&format!("BEGIN; {planner}; {sql}"));
            alice.run("ROLLBACK");
            answer
        });
        failures += u64::from(right.code.as_deref() == Some("22P02"));
        if let Err(difference) = same(&sql, &right, &wrong) {
            differences.push(format!("{planner}: {difference}"));
        }
    }
    differences.sort_by_key(String::len);
    assert_none(&differences);
    assert!((total / 10..total * 9 / 10).contains(&failures), "{failures} of the statements failed");
}
