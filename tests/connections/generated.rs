//! Generated pipelines, held against a direct connection under native row-level security.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{ONE_SERVER, SCHEMA, start};
use crate::support::client::*;
use crate::support::{Database, PASSWORD, number_from_environment};

const NATIVE: &str = "
CREATE ROLE pipelines LOGIN IN ROLE pg_read_all_data, pg_write_all_data;
ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON notes USING (owner = current_setting('rowgate.act_as'))";

const STATEMENTS: [&str; 31] = [
    "SELECT id, tenant FROM notes ORDER BY id",
    "SELECT id, tenant FROM notes ORDER BY id",
    "SELECT id FROM notes WHERE owner <> $1 ORDER BY id",
    "SELECT $1::text",
    "SELECT current_setting('rowgate.act_as'), current_setting('application_name')",
    "SELECT 1 / (id - id) FROM notes",
    "SELECT FROM nowhere",
    "UPDATE notes SET tenant = tenant + 1",
    "UPDATE notes SET tenant = tenant + 1 WHERE id < 3 RETURNING tenant",
    "UPDATE notes SET owner = 'nobody'",
    "BEGIN",
    "BEGIN",
    "COMMIT",
    "COMMIT AND CHAIN",
    "ROLLBACK",
    "SAVEPOINT s",
    "ROLLBACK TO s",
    "RELEASE s",
    "SET rowgate.act_as = bob",
    "SET LOCAL rowgate.act_as = bob",
    "SELECT set_config('rowgate.act_as', $1, false)",
    "SELECT set_config('rowgate.act_as', $1, true)",
    "SET application_name = changed",
    "RESET rowgate.act_as",
    "RESET ALL",
    "DISCARD ALL",
    "DEALLOCATE ALL",
    "DEALLOCATE a",
    "DECLARE a CURSOR FOR SELECT id FROM notes ORDER BY id",
    "FETCH a",
    "CLOSE a",
];

/// Every run includes them. In 213, a Bind after a suspended write needs a statement that the server connection has lost.
const SEEDS_THAT_DIFFERED: [u64; 1] = [213];

/// Messages, each with how to write it in a report.
struct Pipeline<'r> {
    random: &'r mut StdRng,
    messages: Vec<(String, Vec<u8>)>,
}

impl Pipeline<'_> {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(self.random).unwrap()
    }

    fn add_batch(&mut self) {
        if self.random.random_bool(0.3) {
            let sql: Vec<_> = (0..self.random.random_range(1..3)).map(|_| self.pick(&STATEMENTS)).collect();
            let sql = sql.join("; ").replace("$1", "'bob'");
            return self.messages.push((format!("Query({sql})"), query(&sql)));
        }
        for _ in 0..self.random.random_range(1..4) {
            self.add_messages();
        }
        self.messages.push(("Sync".to_owned(), sync()));
    }

    /// Some of Parse, Bind and Execute, or a Describe or Close.
    fn add_messages(&mut self) {
        let (name, portal, sql) = (self.pick(&["", "", "a", "b"]), self.pick(&["", "", "a"]), self.pick(&STATEMENTS));
        // Describing a FETCH can crash the server, over the direct connection.
        let sql = if sql == "FETCH a" { "MOVE a" } else { sql };
        let values = if sql.contains("$1") { vec![self.pick(&["alice", "bob"])] } else { Vec::new() };
        let (kind, limit) = (*b"SP".choose(self.random).unwrap(), u32::from(self.random.random_bool(0.2)));
        let all = [
            (format!("Parse({name}, {sql})"), parse(name, sql, &[])),
            (format!("Bind({portal}, {name}, {values:?})"), bind(portal, name, &values)),
            (format!("Execute({portal}, {limit})"), execute(portal, limit)),
            (format!("Describe({}, {name})", char::from(kind)), describe(kind, name)),
            (format!("Close({}, {name})", char::from(kind)), message(b'C', &[&[kind], name.as_bytes(), b"\0"])),
        ];
        let part = [0..3, 0..3, 0..3, 0..3, 0..3, 0..1, 0..2, 1..3, 1..3, 2..3, 3..4, 4..5];
        let part = part.choose(self.random).unwrap().clone();
        // So can executing the unnamed portal that a failed query has left.
        let part = if part == (2..3) && portal.is_empty() { 1..3 } else { part };
        self.messages.extend_from_slice(&all[part]);
    }
}

#[test]
fn generated_pipelines_match_a_direct_connection() {
    let (first_seed, total) =
        (number_from_environment("ROWGATE_TEST_SEED", 1), number_from_environment("ROWGATE_TEST_CASES", 100));
    let (real, proxy) = start(&ONE_SERVER);
    let native = Database::new(&format!("{SCHEMA}; {NATIVE}; ALTER ROLE pipelines PASSWORD '{PASSWORD}'"));
    let (mut other, mut owners) = (proxy.connect("admin"), [real.connect(), native.connect()]);
    let (mut differences, mut with_rows) = (Vec::new(), 0);
    for seed in (first_seed..first_seed + total).chain(SEEDS_THAT_DIFFERED) {
        owners.iter_mut().for_each(|it| drop(it.run("UPDATE notes SET tenant = 0")));
        let mut sides =
            [(proxy.port, "app", &real), (native.postgres.port, "pipelines", &native)].map(|(port, user, it)| {
                Client::connect(port, PASSWORD, &[("user", user), ("database", &it.name), ("rowgate.act_as", "alice")])
                    .unwrap()
            });
        let (mut random, mut story) = (StdRng::seed_from_u64(seed), Vec::new());
        for _ in 0..30 {
            let (mut pipeline, batches) = (Pipeline { random: &mut random, messages: Vec::new() }, 3);
            (0..batches).for_each(|_| pipeline.add_batch());
            let (told, messages): (Vec<_>, Vec<_>) = pipeline.messages.into_iter().unzip();
            story.push(told.join(" "));
            let [actual, expected] = sides.each_mut().map(|it| {
                it.send(&messages);
                (0..batches).map(|_| it.until("Z")).collect::<Vec<_>>()
            });
            let is_alive = [&actual, &expected].map(|it| it.iter().all(|it| it.status != '\0'));
            assert_eq!(is_alive, [true; 2], "seed {seed} ended a connection:\n{}", story.join("\n"));
            with_rows += expected.iter().filter(|it| !it.rows.is_empty()).count() as u64;
            if let Some((actual, expected)) = actual.iter().zip(&expected).find(|(a, b)| compared(a) != compared(b)) {
                if !is_documented(actual, expected) {
                    differences.push(format!(
                        "seed {seed}:\n{}\n{actual:?}\n{expected:?}",
                        story[story.len().saturating_sub(3)..].join("\n")
                    ));
                }
                break;
            }
            let status = expected.last().unwrap().status;
            if status == 'E' && random.random_bool(0.7) {
                story.push("Query(ROLLBACK)".to_owned());
                sides.iter_mut().for_each(|it| drop(it.run("ROLLBACK")));
            } else if status == 'I' {
                // What this client leaves on the server connection must not show.
                other
                    .batch(&[statement("SET application_name = other", &[]), parse("", "TABLE notes", &[]), sync()])
                    .ok();
            }
        }
    }
    differences.sort_by_key(String::len);
    assert!(
        differences.is_empty(),
        "{} differ:\n{}",
        differences.len(),
        differences[..differences.len().min(30)].join("\n\n")
    );
    assert!(with_rows > total, "only {with_rows} of the batches returned rows");
}

/// Of two faults in one message, the proxy may name the other. Notices and reports of settings are left out.
fn compared(answer: &Answer) -> Answer {
    let (code, kinds) = (answer.code.as_ref().map(|_| String::new()), answer.kinds.replace(['S', 'N'], ""));
    Answer { code, kinds, error: String::new(), ..answer.clone() }
}

fn is_documented(actual: &Answer, expected: &Answer) -> bool {
    let refusals = ["opened for another end user", "on a portal that does more than give rows"];
    let cannot_describe = matches!(actual.code.as_deref(), Some("25P02" | "34000")) && expected.kinds.contains('n');
    let runs_finished_write = expected.error.contains("cannot be run") && actual.tags.contains(&"UPDATE 0".to_owned());
    refusals.iter().any(|it| actual.error.contains(it)) || cannot_describe || runs_finished_write
}
