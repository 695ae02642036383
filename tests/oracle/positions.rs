//! A mistake gets PostgreSQL's own SQLSTATE, message and position.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::cases::assert_none;
use super::generator::Generator;
use super::{Scenario, World};
use crate::support::{Answer, Client};

const MISTAKES: [&str; 35] = [
    // The parser's.
    "selct 1",
    "SELECT id, FROM orders",
    "SELECT id, qty,, note FROM orders",
    "SELECT 1 +",
    "SELECT 1 +;",
    "SELECT 'it''s', 'open",
    "SELECT 12ab",
    // Rowgate's.
    "SELECT nmae FROM customers",
    "SELECT c.nmae FROM customers c",
    "SELECT lenght(name) FROM customers",
    "SELECT cuont(*) FROM customers",
    "SELECT id, public.nothing(id, 'a', 1.5, ARRAY[name], now(), name::varchar, digits => true) FROM customers",
    "SELECT * FROM customers c JOIN odrers o ON true",
    "SELECT o.* FROM customers c",
    "SELECT id FROM customers, orders",
    "SELECT (SELECT max(nothing) FROM orders) FROM customers",
    "WITH a AS (SELECT), a AS (SELECT) TABLE a",
    "UPDATE orders SET qty = 1, nothing = 2",
    "INSERT INTO orders (id, nothing) VALUES (1, 2)",
    "EXPLAIN SELECT nothing FROM orders",
    "COPY (SELECT nothing FROM orders) TO STDOUT",
    // The server's, which it finds in the rewritten SQL.
    "SELECT * FROM orders WHERE id = 'one'",
    "SELECT * FROM orders WHERE id = 1 AND note = 1",
    "SELECT * FROM orders WHERE id != 1 AND id != true",
    "SELECT CAST('x' AS int) FROM orders",
    "SELECT id::nothing FROM orders",
    "SELECT id FROM orders WHERE count(*) > 1",
    "SELECT id FROM orders WHERE qty",
    "SELECT id FROM orders ORDER BY 7",
    "SELECT n, m FROM (VALUES (1, 2)) v(n, m) WHERE m = 2 GROUP BY n",
    "SELECT id FROM orders UNION SELECT true FROM lines",
    "SELECT CASE WHEN id = 1 THEN id ELSE now() END FROM orders",
    "UPDATE orders SET qty = now() WHERE id = 1",
    "INSERT INTO orders (id, qty) VALUES (1, 'many')",
    "DELETE FROM orders WHERE id IN (1, 2, 'three')",
];

fn essence(answer: &Answer) -> (Option<&str>, Option<&str>, Option<usize>) {
    (answer.code.as_deref(), answer.error.lines().next(), answer.position)
}

fn difference(sql: &str, actual: &Answer, expected: &Answer) -> Option<String> {
    assert!(expected.position.is_some(), "{sql}: {}", expected.error);
    let (actual, expected) = (essence(actual), essence(expected));
    (actual != expected).then(|| format!("{sql}\n  rowgate:  {actual:?}\n  expected: {expected:?}"))
}

#[test]
fn a_mistake_is_reported_where_the_client_made_it() {
    let world = World::new(&Scenario::default());
    let (mut twin, mut differences) = (world.judge().twin, Vec::new());
    for user in ["alice", "admin"] {
        let mut client = world.proxy.connect(user);
        for mistake in MISTAKES {
            let (commented, second) =
                (format!("/* größe 世界 */ {mistake}"), format!("SELECT 'é' FROM orders; {mistake}"));
            for sql in [mistake, &commented, &second] {
                differences.extend(difference(sql, &client.simple(sql), &twin.simple(sql)));
            }
            let extended = |client: &mut Client| client.extended(&commented, &[]);
            differences.extend(difference(&commented, &extended(&mut client), &extended(&mut twin)));
        }
    }
    assert_none(&differences);
}

#[test]
fn the_position_follows_the_literals_of_a_cached_rewrite_and_of_a_long_list() {
    let world = World::new(&Scenario::default());
    let (mut alice, mut twin) = (world.proxy.connect("alice"), world.judge().twin);
    let list = (0..20_000).map(|it| it.to_string()).collect::<Vec<_>>().join(",");
    let statements = ["a", "ä much longer nöte", ""]
        .map(|note| format!("SELECT id FROM orders WHERE note = '{note}' AND id = '1{note}x'"))
        .into_iter()
        .chain([format!("SELECT id FROM orders WHERE id IN ({list}) AND nothing")]);
    assert_none(
        &statements.filter_map(|sql| difference(&sql, &alice.simple(&sql), &twin.simple(&sql))).collect::<Vec<_>>(),
    );
}

#[test]
fn a_misspelt_column_gets_the_servers_hint() {
    let world = World::new(&Scenario::default());
    let (mut alice, mut twin) = (world.proxy.connect("alice"), world.judge().twin);
    for sql in ["SELECT custmer_id FROM orders o", "PREPARE p AS SELECT orders.custmer_id FROM orders"] {
        assert_eq!(alice.simple(sql), twin.simple(sql));
    }
}

/// One number of each generated statement becomes a name, a stray comma or a string that its place cannot take.
#[test]
fn generated_mistakes_are_reported_where_they_were_made() {
    let mut generator = Generator::new(StdRng::seed_from_u64(1));
    let world = World::new(&Scenario::default());
    let (mut alice, mut twin) = (world.proxy.connect("alice"), world.judge().twin);
    let (mut differences, mut compared) = (Vec::new(), 0);
    for mistake in ["nothing", ",", "'x'", "(1 + true)"].into_iter().cycle().take(1_200) {
        let mut words: Vec<String> = generator.read().split(' ').map(str::to_owned).collect();
        let numbers: Vec<usize> = (0..words.len()).filter(|it| words[*it].parse::<u32>().is_ok()).collect();
        if numbers.is_empty() {
            continue;
        }
        mistake.clone_into(&mut words[numbers[generator.random.random_range(0..numbers.len())]]);
        let sql = words.join(" ");
        let expected = twin.simple(&sql);
        if expected.position.is_some() {
            compared += 1;
            differences.extend(difference(&sql, &alice.simple(&sql), &expected));
        }
    }
    differences.sort_by_key(String::len);
    assert_none(&differences);
    assert!(compared > 400, "{compared}");
}
