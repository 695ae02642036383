//! What a session remembers, held against a direct connection.

use super::{ONE_SERVER, start};
use crate::support::client::*;
use crate::support::{PASSWORD, eventually};

/// Between the batches, another client has the one server connection.
#[track_caller]
fn assert_as_direct(startup: &[(&str, &str)], batches: &[Vec<u8>]) {
    let (database, proxy) = start(&ONE_SERVER);
    let connect = |port, user: &str, password: &str| {
        Client::connect(port, password, &[&[("user", user), ("database", database.name.as_str())], startup].concat())
            .unwrap()
    };
    let mut direct = connect(database.postgres.port, "postgres", &database.postgres.password);
    let (mut alice, mut bob) = (connect(proxy.port, "alice", PASSWORD), proxy.connect("bob"));
    for batch in batches {
        bob.run("SET datestyle = 'SQL, YMD'");
        let [actual, expected] = [&mut alice, &mut direct].map(|it| {
            it.send(std::slice::from_ref(batch));
            let answers = (0..count_answers(batch)).map(|_| it.until("Z"));
            answers.map(|it| (it.rows, it.tags, it.code, it.kinds.contains('N'))).collect::<Vec<_>>()
        });
        assert_eq!(actual, expected, "{}", String::from_utf8_lossy(batch));
    }
}

/// One for each Sync, or for a lone query.
fn count_answers(messages: &[u8]) -> usize {
    messages.windows(5).filter(|it| *it == sync()).count().max(1)
}

fn pipeline(statements: &[&str]) -> Vec<u8> {
    statements.iter().flat_map(|sql| statement(sql, &[])).chain(sync()).collect()
}

#[test]
fn discard_all_commits_at_once_and_must_come_first() {
    let (set, show) = (query("SET application_name = 'mine'"), query("SHOW application_name"));
    for discarding in [
        pipeline(&["DISCARD ALL", "SELECT 1 / 0"]),
        pipeline(&["SELECT 1", "DISCARD ALL"]),
        pipeline(&["BEGIN", "COMMIT", "DISCARD ALL", "SELECT 1"]),
        query("DISCARD ALL; SELECT 1"),
    ] {
        assert_as_direct(&[], &[set.clone(), discarding, show.clone()]);
    }
}

#[test]
fn only_a_parse_that_ran_replaces_the_unnamed_statement() {
    let (first, run) = ([parse("", "SELECT 'first'", &[]), sync()], [bind("", "", &[]), execute("", 0), sync()]);
    let skipped = [parse("bad", "SELECT 'x'::int", &[]), parse("", "SELECT 'second'", &[]), sync()];
    let failed = [parse("", "SELECT 'x'::int", &[]), parse("", "SELECT 'third'", &[]), sync()];
    assert_as_direct(&[], &[first.concat(), skipped.concat(), run.concat(), failed.concat(), run.concat()]);
}

#[test]
fn every_pipeline_agrees_on_what_the_unnamed_statement_is() {
    let fail = describe(b'P', "missing");
    let batches = |number: usize| {
        let own = parse("", &format!("SELECT {number}"), &[]);
        [
            own.clone(),
            [fail.clone(), own].concat(),
            parse("", "SELECT 'x'::int", &[]),
            parse("", "SELECT FROM nowhere", &[]),
            [fail.clone(), parse("", "SELECT FROM nowhere", &[])].concat(),
            [fail.clone(), query("SELECT 1")].concat(),
            [fail.clone(), message(b'C', &[b"S\0"])].concat(),
            [fail.clone(), bind("", "", &[])].concat(),
            message(b'C', &[b"S\0"]),
            statement("DISCARD ALL", &[]),
        ]
    };
    let (start, run) = (parse("", "SELECT 0", &[]), [bind("", "", &[]), execute("", 0)].concat());
    let mut pipelines = Vec::new();
    for (first, second) in batches(1).into_iter().flat_map(|first| batches(2).map(|it| (first.clone(), it))) {
        pipelines.push([&start, &first, &second, &run].map(|it| [it.clone(), sync()].concat()).concat());
    }
    assert_as_direct(&[], &pipelines);
}

#[test]
fn a_skipped_parse_never_lets_a_bind_run_another_statement() {
    let (_database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut admin) = (proxy.connect("alice"), proxy.connect("admin"));
    let (fail, notes) = (describe(b'P', "missing"), parse("", "SELECT body FROM notes", &[]));
    admin.batch(&[notes.clone(), sync()]).ok();
    alice.send(&[fail.clone(), parse("", "SELECT 1", &[]), sync(), bind("", "", &[]), execute("", 0), sync()]);
    assert_eq!([(); 2].map(|()| alice.until("Z").brief()), ["34000", "26000"]);
    // Her value would fill the parameter that the policy added.
    alice.batch(&[notes, sync()]).ok();
    alice.send(&[fail, parse("", "SELECT $1::text", &[]), sync(), bind("", "", &["bob"]), execute("", 0), sync()]);
    assert_eq!([(); 2].map(|()| alice.until("Z").brief()), ["34000", "08P01"]);
}

#[test]
fn a_date_style_keeps_its_own_other_half() {
    let changes = [
        "SET datestyle = German",
        "SET datestyle = ISO",
        "SET datestyle = Postgres",
        "SET datestyle = YMD",
        "RESET datestyle",
        "SET LOCAL datestyle = Euro; SET datestyle = SQL",
        "SET datestyle = 'ISO, SQL'",
    ];
    let batches: Vec<_> = changes.into_iter().flat_map(|it| [it, "SHOW datestyle"]).map(query).collect();
    assert_as_direct(&[("DateStyle", "ISO")], &batches);
}

#[test]
fn going_back_to_a_startup_setting_keeps_its_tag() {
    let statements = ["SET TIME ZONE 'UTC'", "SET TIME ZONE DEFAULT", "SHOW timezone", "RESET timezone"];
    assert_as_direct(&[("TimeZone", "Asia/Tokyo")], &statements.map(query));
}

#[test]
fn an_unlisten_that_is_rolled_back_keeps_listening() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    alice.run("LISTEN news");
    for undone in ["BEGIN; UNLISTEN news; ROLLBACK", "UNLISTEN *; SELECT 1 / 0", "RESET ALL"] {
        alice.simple(undone);
        assert!(alice.simple("NOTIFY news").kinds.contains('A'), "{undone}");
    }
}

#[test]
fn closing_a_held_cursor_by_message_frees_the_server_connection() {
    let (_database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    alice.run("DECLARE held CURSOR WITH HOLD FOR SELECT 1");
    alice.batch(&[message(b'C', &[b"Pheld\0"]), sync()]).ok();
    assert_eq!(bob.ask("SELECT 1"), "1");
}

#[test]
fn described_types_outlast_a_migration() {
    let (database, proxy) = start(&ONE_SERVER);
    let (mut alice, insert) = (proxy.connect("alice"), "INSERT INTO open VALUES ($1)");
    let ids = parse("ids", "SELECT array_agg(id) FROM open", &[]);
    alice.batch(&[parse("add", insert, &[]), describe(b'S', "add"), ids, sync()]).ok();
    let read = |client: &mut Client| client.batch(&[bind("", "ids", &[]), execute("", 0), sync()]).brief();
    proxy.connect("admin").run("ALTER TABLE open ADD added int");
    assert_eq!(read(&mut alice), "");
    proxy.connect("admin").run("ALTER TABLE open ALTER id TYPE float4");
    proxy
        .connect("bob")
        .batch(&[parse("a", insert, &[]), parse("b", "SELECT array_agg(id) FROM open", &[]), sync()])
        .ok();
    let binary = message(b'B', &[b"\0add\0\0\x01\0\x01\0\x01\0\0\0\x04", &42_i32.to_be_bytes(), b"\0\0"]);
    alice.batch(&[binary, execute("", 0), sync()]).ok();
    assert_eq!([database.connect().run("SELECT id FROM open"), read(&mut alice)], ["42", "0A000"]);
}

#[test]
fn a_login_learns_that_the_server_has_changed() {
    let postgres = crate::support::Postgres::start().unwrap();
    let database = crate::support::Database::on(&postgres, super::SCHEMA);
    let proxy = crate::support::Proxy::start(&database, super::POLICY, &[]);
    for value in ["off", "on", "off"] {
        let mut direct = database.connect();
        direct.run(&format!("ALTER SYSTEM SET default_transaction_read_only = {value}"));
        direct.run("SELECT pg_reload_conf()");
        let status = (b'S', format!("default_transaction_read_only\0{value}\0").into_bytes());
        eventually("the login was told", || proxy.connect("alice").greeting.contains(&status));
    }
}

#[test]
fn scram_may_start_without_an_initial_response() {
    let (database, proxy) = start(&[]);
    let mut client = Client::open(proxy.port);
    client.send(&[sized(format!("\0\x03\0\0user\0alice\0database\0{}\0\0", database.name).as_bytes())]);
    client.next();
    client.send(&[message(b'p', &[b"SCRAM-SHA-256\0", &(-1_i32).to_be_bytes()])]);
    assert_eq!(client.next(), Some((b'R', vec![0, 0, 0, 11])));
    client.send(&[message(b'p', &[b"n,,n=,r=nonce"])]);
    assert!(client.next().unwrap().1.starts_with(b"\0\0\0\x0br=nonce"));
}

#[test]
fn no_setting_reaches_another_client_or_its_prepared_statements() {
    let (_database, proxy) = start(&["--pool-mode", "transaction", "--pool-size", "2"]);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    let sql =
        "SELECT '2020-01-01 00:00 IST'::timestamptz AT TIME ZONE 'UTC', '2020-01-01'::timestamptz AT TIME ZONE 'UTC'";
    let run = [bind("", "s", &[]), execute("", 0), sync()];
    let expected = bob.batch(&[parse("s", sql, &[]), run.concat()]).ok().rows;
    for (name, change) in [
        ("a", "SET timezone_abbreviations = 'India'; SET transaction_x.note = 'secret'"),
        ("b", "RESET ALL; SELECT set_config('timezone', 'Asia/Tokyo', true) FROM notes LIMIT 1"),
    ] {
        alice.run(&format!("BEGIN; {change}"));
        alice.batch(&[parse(name, sql, &[]), sync()]).ok();
        alice.run("COMMIT");
        assert_eq!(bob.batch(&run).ok().rows, expected);
        assert_ne!(bob.ask("SHOW transaction_x.note"), "secret");
    }
}

#[test]
fn a_sysadmin_who_would_change_how_strings_are_read_gets_an_ordinary_error() {
    let (_database, proxy) = start(&[]);
    let mut admin = proxy.connect("admin");
    for sql in ["SET standard_conforming_strings = off", "SELECT set_config('standard_conforming_strings', 'of', true)"]
    {
        assert_eq!([admin.ask(sql), admin.extended(sql, &[]).brief()], ["0A000"; 2]);
    }
    assert_eq!(admin.run("SET standard_conforming_strings = on; SET array_nulls = off; SELECT '\\'"), "\\");
}

const MIDNIGHT: &str = "SELECT '2020-01-01'::timestamptz AT TIME ZONE 'UTC'";
const COMPUTED_ZONE: &str = "SELECT set_config('timezone', 'Asia/' || 'Tokyo', false) FROM notes LIMIT 1";

#[test]
fn discard_all_leaves_others_no_statement_that_was_read_under_a_computed_setting() {
    let (_database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    let run = [bind("", "s", &[]), execute("", 0), sync()];
    let expected = bob.batch(&[parse("s", MIDNIGHT, &[]), run.concat()]).ok().rows;
    for first in ["SELECT", "SELECT pg_advisory_lock(1)"] {
        // In one batch, so that she is never idle while she is pinned.
        let before = [first, COMPUTED_ZONE, "BEGIN", "COMMIT"].map(|sql| statement(sql, &[])).concat();
        alice.batch(&[before, parse("s", MIDNIGHT, &[]), statement("DISCARD ALL", &[]), sync()]).ok();
        assert_eq!(bob.batch(&run).ok().rows, expected, "{first}");
    }
}

#[test]
fn discard_all_has_the_unnamed_statement_read_again() {
    let (database, proxy) = start(&[]);
    let [actual, expected] = [proxy.connect("alice"), database.connect()].map(|mut client| {
        client.run(COMPUTED_ZONE);
        client.batch(&[parse("discard", "DISCARD ALL", &[]), parse("", MIDNIGHT, &[]), sync()]).ok();
        client.batch(&[bind("", "discard", &[]), execute("", 0), sync()]).ok();
        client.batch(&[bind("", "", &[]), execute("", 0), sync()]).ok().rows
    });
    assert_eq!(actual, expected);
}
