//! Rowgate beside migrations and their locks.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{IDS, POLICY, SCHEMA, is_running, start};
use crate::support::client::*;
use crate::support::{Database, Proxy, eventually, read};

const SIDE: &str = "CREATE TABLE side (id int DEFAULT 1, name text); INSERT INTO side VALUES (1, 'alice');
    CREATE VIEW over_side AS SELECT id FROM side; CREATE INDEX ON side (lower(name))";

fn granting(tables: &str) -> String {
    POLICY.replace("open: delete", &format!("open: delete, {tables}"))
}

/// Runs `work` on some threads for as long as `meanwhile` takes.
fn under_load(threads: usize, work: impl Fn(usize, &dyn Fn() -> bool) + Sync, meanwhile: impl FnOnce() + Send) {
    let is_done = AtomicBool::new(false);
    let goes_on = || !is_done.load(Ordering::Relaxed);
    std::thread::scope(|scope| {
        for number in 0..threads {
            let (work, goes_on) = (&work, &goes_on);
            scope.spawn(move || work(number, goes_on));
        }
        let outcome = scope.spawn(meanwhile).join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn a_locked_table_holds_up_only_the_statements_that_use_it() {
    let database = Database::new(&format!("{SCHEMA}; {SIDE}"));
    let on_side = "  named: { applies_to: { role: writer }, primary_table: side, where: 'name = :user' }\nusers:";
    let policy = granting("side: read, over_side: read").replace("users:", on_side);
    let (early, mut locker) = (Proxy::start(&database, &policy, &[]), database.connect());
    locker.run("BEGIN; LOCK side");
    database.connect().run("ALTER TABLE open ADD added int");
    let late = Proxy::start(&database, &policy, &[]);
    for proxy in [&early, &late] {
        assert_eq!(proxy.connect("alice").run("SELECT count(added) FROM open"), "0");
        proxy.reload(&policy.replace("  bob:", "  robert:"));
        assert!(proxy.try_connect("bob", &[]).is_err() && proxy.connect("robert").run(IDS).is_empty());
    }
    let (mut alice, mut impatient) = (late.connect("alice"), late.connect("alice"));
    assert_eq!(impatient.ask("SET lock_timeout = '300ms'; TABLE over_side"), "55P03");
    alice.send(&[query("TABLE over_side")]);
    std::thread::sleep(std::time::Duration::from_secs(1));
    alice.canceller()();
    assert_eq!(alice.until("Z").brief(), "57014");
    alice.send(&[query("TABLE over_side")]);
    locker.run("INSERT INTO side VALUES (2, 'bob'); COMMIT");
    assert_eq!(alice.until("Z").brief(), "1");
    eventually("the checks were made up for", || late.log().contains("put off have passed"));
}

#[test]
fn a_locked_assignment_neither_stops_the_start_nor_shows_more_rows() {
    let database = Database::new(&format!("{SCHEMA}; {SIDE}"));
    let policy = POLICY.replace("roles: { writer:", "roles: { narrow: {}, writer:").replace(
        "users:",
        "  first: { applies_to: { role: narrow }, primary_table: notes, where: id = 1 }
assignments: { listed: { role: narrow, query: SELECT name FROM side, every: 1h } }\nusers:",
    );
    let (early, mut locker) = (Proxy::start(&database, &policy, &[]), database.connect());
    locker.run("BEGIN; LOCK side");
    early.reload(&policy);
    assert_eq!(early.connect("alice").ask(IDS), "1");
    let late = Proxy::start(&database, &policy, &["--pool-timeout", "2s"]);
    let mut alice = late.connect("alice");
    assert_eq!([alice.ask(IDS), alice.ask("SELECT count(*) FROM open")], ["55P03", "0"]);
    locker.run("COMMIT");
    eventually("the role was known", || alice.ask(IDS) == "1");
}

#[test]
fn a_migration_that_takes_its_locks_in_any_order_meets_no_deadlock() {
    let tables = "CREATE TABLE a (id int DEFAULT 1); CREATE TABLE b (id int DEFAULT 2);
        CREATE VIEW over_a AS TABLE a; CREATE VIEW over_b AS TABLE b; CREATE VIEW over_both AS SELECT id FROM a UNION SELECT id FROM b";
    let database = Database::new(&format!("{SCHEMA}; {tables}"));
    let (proxy, mut migrator) = (Proxy::start(&database, POLICY, &[]), database.connect());
    for (first, second) in [("b", "a"), ("a", "b")] {
        // The new name has the views read again.
        migrator.run(&format!("ALTER TABLE {first} RENAME id TO key"));
        migrator.run(&format!("BEGIN; ALTER TABLE {first} ADD x{second} int; SELECT pg_sleep(2)"));
        assert_eq!(proxy.connect("alice").ask(IDS), "1;3");
        migrator.run(&format!("ALTER TABLE {second} ADD y{first} int; COMMIT"));
    }
}

#[test]
fn objects_that_come_and_go_disturb_no_other_statement() {
    let database = Database::new(SCHEMA);
    let proxy = Proxy::start(&database, POLICY, &["--pool-mode", "transaction"]);
    let reader = |_, goes_on: &dyn Fn() -> bool| {
        let mut alice = proxy.connect("alice");
        while goes_on() {
            // A name that is unknown has the catalog looked at, so it is read in the midst of the changes.
            assert_eq!([alice.ask(IDS), alice.ask("TABLE nothing_here")], ["1;3", "42P01"]);
        }
    };
    under_load(2, reader, || {
        let mut migrator = database.connect();
        for _ in 0..150 {
            migrator.run(
                "CREATE FUNCTION f() RETURNS int IMMUTABLE RETURN 1; CREATE TABLE t (id serial, n int DEFAULT f());
                 CREATE INDEX ON t ((n + f())); CREATE VIEW v AS SELECT f(), n FROM t",
            );
            migrator.run("SELECT pg_sleep(0.01); DROP TABLE t CASCADE; DROP FUNCTION f");
        }
    });
    assert!(!proxy.log().contains("cannot follow"), "{}", proxy.log());
}

#[test]
fn a_view_that_is_redefined_under_a_waiting_statement_shows_no_hidden_row() {
    let views = "CREATE VIEW listed AS SELECT id, body FROM open; CREATE VIEW above AS TABLE listed";
    let database = Database::new(&format!("{SCHEMA}; {views}"));
    let proxy = Proxy::start(&database, &granting("listed: delete, above: read"), &[]);
    let (mut alice, mut migrator) = (proxy.connect("alice"), database.connect());
    for (before, message) in [
        ("", query("SELECT id FROM listed")),
        ("", [statement("SELECT id FROM above", &[]), sync()].concat()),
        ("", query("COPY (TABLE above) TO STDOUT")),
        ("BEGIN", query("DELETE FROM listed RETURNING id")),
        ("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1", query("SELECT id FROM listed")),
    ] {
        migrator.run("CREATE OR REPLACE VIEW listed AS SELECT id, body FROM open");
        migrator.run("BEGIN; CREATE OR REPLACE VIEW listed AS SELECT id, body FROM notes; ROLLBACK");
        eventually("the open view was read", || alice.ask("TABLE above").is_empty());
        alice.run(before);
        migrator.run("BEGIN; CREATE OR REPLACE VIEW listed AS SELECT id, body FROM notes");
        alice.send(&[message]);
        eventually("the statement waited", || is_running(&database, "FROM %public"));
        migrator.run("COMMIT");
        assert_eq!(alice.until("Z").brief(), "40001", "{before}");
        assert_eq!(alice.run("ROLLBACK; SELECT id FROM above ORDER BY id"), "1;3");
    }
}

#[test]
fn a_name_that_passes_to_restricted_rows_under_a_waiting_statement_shows_none_of_them() {
    for takeover in ["CREATE VIEW open AS SELECT id, body FROM notes", "ALTER TABLE notes RENAME TO open"] {
        for message in [
            query("SELECT id FROM open"),
            [statement("SELECT id FROM open", &[]), sync()].concat(),
            query("DELETE FROM open RETURNING id"),
        ] {
            let (database, proxy) = start(&[]);
            let (mut alice, mut admin) = (proxy.connect("alice"), proxy.connect("admin"));
            admin.run(&format!("BEGIN; ALTER TABLE open RENAME TO old; {takeover}"));
            alice.send(&[message]);
            eventually("the statement waited", || is_running(&database, "FROM %public%open"));
            admin.run("COMMIT");
            let answer = alice.until("Z");
            assert_eq!((answer.brief().as_str(), answer.rows.len()), ("40001", 0), "{takeover}");
            assert_eq!(admin.run("SELECT count(*) FROM open"), "3");
        }
    }
}

#[test]
fn a_copy_through_a_view_notices_that_the_table_beneath_was_replaced() {
    let database = Database::new(&format!("{SCHEMA}; CREATE VIEW listed AS SELECT id, owner FROM notes"));
    let proxy = Proxy::start(&database, &granting("listed: delete"), &[]);
    let (mut alice, mut admin) = (proxy.connect("alice"), proxy.connect("admin"));
    admin.run("BEGIN; ALTER TABLE notes RENAME TO old; CREATE TABLE notes (LIKE old)");
    alice.send(&[query("COPY listed FROM STDIN")]);
    eventually("the statement waited", || is_running(&database, "FROM %public%notes"));
    admin.run("COMMIT");
    assert_eq!(alice.until("ZG").brief(), "40001");
}

#[test]
fn a_migration_history_runs_while_restricted_clients_work() {
    let history = read("tests/cases/migrations.sql");
    let (start, rest) = history.split_once("-- The policy is loaded here.\n").unwrap();
    let on_events = "  events: { applies_to: { role: writer }, primary_table: events, where: 'owner = :user' }\nusers:";
    let policy = granting("events: read, listed: read, outer_list: read, calm: read").replace("users:", on_events);
    for is_direct in [true, false] {
        let database = Database::new(&format!("{SCHEMA}; CREATE TABLE calm AS SELECT 5 AS id"));
        start.lines().for_each(|it| drop(database.connect().run(it)));
        let proxy = Proxy::start(&database, &policy, &["--pool-mode", "transaction"]);
        let client = |number: usize, goes_on: &dyn Fn() -> bool| {
            let (mut alice, mut rows_seen) = (proxy.connect("alice"), 0);
            while goes_on() {
                for table in ["calm", "notes", "events", "events_1", "events_2", "listed", "outer_list"] {
                    let sql = format!("SELECT id FROM {table}");
                    let answer = if number.is_multiple_of(2) { alice.simple(&sql) } else { alice.extended(&sql, &[]) };
                    // Bob's rows have the even numbers.
                    assert!(answer.rows.iter().all(|it| it.parse::<u8>().unwrap() % 2 == 1), "{table}: {answer:?}");
                    let passing: &[&str] = match table {
                        "calm" | "notes" | "events" => &[],
                        "events_1" | "events_2" => &["42501", "42P01"],
                        _ => &["40001"],
                    };
                    assert!(answer.code.as_deref().is_none_or(|it| passing.contains(&it)), "{table}: {answer:?}");
                    rows_seen += answer.rows.len();
                }
            }
            assert!(rows_seen > 0);
        };
        under_load(2, client, || {
            let mut migrator = if is_direct { database.connect() } else { proxy.connect("admin") };
            rest.lines().for_each(|step| drop(migrator.run(step)));
        });
        assert_eq!(
            proxy.connect("alice").run("SELECT id FROM outer_list UNION SELECT id FROM events ORDER BY 1"),
            "1;3;11"
        );
    }
}

#[test]
fn a_byte_that_is_not_utf8_closes_only_what_would_send_it_back() {
    let elsewhere = Database::new("");
    let database = Database { postgres: elsewhere.postgres, name: format!("{}_ascii", elsewhere.name) };
    elsewhere.connect().run(&format!("CREATE DATABASE {} ENCODING SQL_ASCII TEMPLATE template0", database.name));
    let mut direct = database.connect();
    direct.run(SCHEMA);
    let latin = b"CREATE FUNCTION f() RETURNS text LANGUAGE sql AS $$SELECT 'caf\xe9'$$;
        CREATE VIEW odd AS SELECT 'caf\xe9' AS word; CREATE TABLE \"caf\xe9\" (id int)\0";
    direct.batch(&[message(b'Q', &[latin])]).ok();
    let proxy = Proxy::start(&database, &granting("odd: read"), &[]);
    assert_eq!([IDS, "TABLE odd"].map(|it| proxy.connect("alice").ask(it)), ["1;3", "55000"]);
}

#[test]
fn a_change_that_was_rolled_back_does_not_count_as_a_redefinition() {
    let database = Database::new(&format!("{SCHEMA}; CREATE VIEW listed AS SELECT 7 AS id"));
    let proxy = Proxy::start(&database, &granting("listed: read"), &[]);
    let mut long_job = database.connect();
    long_job.run("BEGIN; SELECT txid_current()");
    database.connect().run("BEGIN; CREATE OR REPLACE VIEW listed AS SELECT id FROM notes; ROLLBACK");
    assert_eq!(proxy.connect("alice").ask("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE listed"), "7");
}
