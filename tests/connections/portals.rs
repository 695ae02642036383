//! The proxy knows what each portal will do when the server runs it.

use super::{IDS, ONE_SERVER, SCHEMA, start};
use crate::support::client::*;
use crate::support::{Database, Proxy};

const USUAL_PATH: &str = "\"$user\", public";
const SETS: &str = "SELECT set_config($1, $2, false)";

/// A statement and a portal of one name. A simple query would drop the unnamed portal.
fn bound(name: &str, sql: &str) -> Vec<u8> {
    [parse(name, sql, &[]), bind(name, name, &[])].concat()
}

fn run(name: &str, sql: &str) -> Vec<u8> {
    [bound(name, sql), execute(name, 0)].concat()
}

#[test]
fn a_portal_runs_only_through_the_checks_of_execute() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    let long = "a".repeat(63);
    for (portal, ways, expected) in [
        ("p".to_owned(), vec![query("FETCH ALL FROM p")], "0A000"),
        (format!("{long}1"), vec![], "0A000"),
        ("é".to_owned(), vec![], "0A000"),
        (long.clone(), vec![[execute(&format!("{long}2"), 0), sync()].concat()], "0A000"),
        (long.clone(), vec![query(&format!("MOVE ALL FROM {long}2"))], "0A000"),
    ] {
        alice.run("BEGIN");
        let mut answer = alice.batch(&[
            parse("", "SELECT set_config($1, $2, false)", &[]),
            bind(&portal, "", &["search_path", "pg_catalog"]),
            sync(),
        ]);
        ways.into_iter().for_each(|way| answer = alice.batch(&[way]));
        assert_eq!([answer.brief(), alice.ask("COMMIT; SHOW search_path")], [expected, USUAL_PATH], "{portal}");
    }
    // An Execute that was skipped has not been followed.
    alice.run("BEGIN");
    alice
        .batch(&[parse("", "SELECT set_config('search_path', $1, true)", &[]), bind("p", "", &["pg_catalog"]), sync()])
        .ok();
    alice.run("SAVEPOINT s");
    assert_eq!(alice.batch(&[statement("SELECT 1 / 0", &[]), execute("p", 0), sync()]).brief(), "22012");
    alice.run("ROLLBACK TO s");
    alice.batch(&[execute("p", 0), sync()]).ok();
    assert_eq!([alice.ask(IDS), alice.ask("ROLLBACK")], ["42P01", ""]);

    alice.run("BEGIN");
    alice.batch(&[parse("", IDS, &[]), bind("rows", "", &[]), sync()]).ok();
    alice.run("MOVE 1 FROM rows");
    assert_eq!(alice.batch(&[execute("rows", 0), sync()]).brief(), "3");
}

#[test]
fn no_portal_can_change_how_sql_is_read() {
    let (_database, proxy) = start(&[]);
    let binds = [parse("", SETS, &[]), bind("", "", &["standard_conforming_strings", "off"]), sync()];
    assert_eq!(proxy.connect("alice").batch(&binds).brief(), "42501");
}

#[test]
fn a_skipped_bind_leaves_the_unnamed_portal_what_it_was() {
    let (_database, proxy) = start(&[]);
    for skipped_too in [Vec::new(), execute("release", 0)] {
        let mut alice = proxy.connect("alice");
        alice.batch(&[parse("sets", SETS, &[]), parse("plain", "SELECT 1", &[]), sync()]).ok();
        alice.run("BEGIN");
        let sets = bind("", "sets", &["search_path", "pg_catalog"]);
        alice.batch(&[sets, bound("release", "RELEASE s"), run("a", "SAVEPOINT s"), sync()]).ok();
        let failing = [run("b", "SELECT 1 / 0"), skipped_too, bind("", "plain", &[]), sync()];
        assert_eq!(alice.batch(&failing).brief(), "22012");
        alice.batch(&[run("c", "ROLLBACK TO s"), execute("", 0), sync()]).ok();
        assert_eq!(alice.ask(IDS), "42P01");
    }
}

#[test]
fn a_skipped_move_is_checked_when_it_does_run() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    alice.run("BEGIN");
    alice.batch(&[bound("move", "MOVE ALL IN p"), run("a", "SAVEPOINT s"), sync()]).ok();
    assert_eq!(alice.batch(&[run("b", "SELECT 1 / 0"), execute("move", 0), sync()]).brief(), "22012");
    alice.run("ROLLBACK TO s");
    let sets = [parse("", SETS, &[]), bind("p", "", &["search_path", "pg_catalog"]), execute("move", 0), sync()];
    assert_eq!(alice.batch(&sets).brief(), "0A000");
}

#[test]
fn a_suspended_fetch_serves_no_other_end_user() {
    let (_database, proxy) = start(&[]);
    let mut app = proxy.connect("app");
    app.run(&format!("BEGIN; SET LOCAL rowgate.act_as = alice; DECLARE c CURSOR FOR {IDS}"));
    assert_eq!(app.batch(&[bound("f", "FETCH ALL c"), execute("f", 1), sync()]).brief(), "1");
    app.run("SET LOCAL rowgate.act_as = bob");
    assert_eq!(app.batch(&[execute("f", 0), sync()]).brief(), "42501");
}

#[test]
fn a_bound_copy_is_checked_against_what_has_changed_since() {
    let (_database, proxy) = start(&[]);
    let (mut alice, mut admin) = (proxy.connect("alice"), proxy.connect("admin"));
    admin.run(
        "CREATE SCHEMA other; CREATE FUNCTION other.peek(int, int) RETURNS text RETURN (SELECT max(body) FROM notes);
         CREATE OPERATOR other.+ (LEFTARG = int, RIGHTARG = int, FUNCTION = other.peek)",
    );
    for (path, expected) in [("pg_catalog, other", "3"), ("other, pg_catalog", "42501")] {
        alice.run("BEGIN");
        alice.batch(&[bound("c", "COPY (SELECT 1 + 2) TO STDOUT"), sync()]).ok();
        alice.run(&format!("SET LOCAL search_path = {path}"));
        assert_eq!(alice.batch(&[execute("c", 0), sync()]).brief(), expected);
        alice.run("ROLLBACK; DEALLOCATE c");
    }
    // The proxy must also read the path as the server does.
    alice.run("SELECT set_config('search_path', '\u{a0}pg_catalog, other, pg_catalog', false)");
    assert_eq!(alice.ask("SELECT 1 + 2"), "42501");
    let as_name = parse("", "SELECT set_config('search_path', $1, false)", &[19]);
    assert_eq!(alice.batch(&[as_name, bind("", "", &["other"]), execute("", 0), sync()]).brief(), "0A000");
}

#[test]
fn a_procedure_cannot_commit_a_setting_unnoticed() {
    let database =
        Database::new(&format!("{SCHEMA}; CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN COMMIT; END'"));
    let policy = "
        version: 1
        privileges: { call: { functions: [commits] } }
        roles: { caller: { privileges: [call] }, dba: { sysadmin: true } }
        users: { alice: { password_env: PW, roles: [caller] }, admin: { password_env: PW, roles: [dba] } }";
    let proxy = Proxy::start(&database, policy, &ONE_SERVER);
    // From 18 on, the server itself lets no procedure commit inside a pipeline.
    let own_error = if database.version() >= 18 { "2D000" } else { "22012" };
    for (change, expected) in [("SET search_path = public", "0A000"), ("SET LOCAL app.note = 1", own_error)] {
        let batch = [change, "CALL commits()", "SELECT 1 / 0"].map(|sql| statement(sql, &[])).concat();
        assert_eq!(proxy.connect("alice").batch(&[batch, sync()]).brief(), expected);
        assert_eq!(proxy.connect("alice").run("SHOW search_path"), USUAL_PATH);
    }
    for (user, committing) in [("alice", "CALL commits()"), ("admin", "DO 'BEGIN COMMIT; END'")] {
        let unsynced = [statement("SET search_path = public", &[]), query(committing)];
        assert_eq!(proxy.connect(user).batch(&unsynced).brief(), "0A000");
    }
}

#[test]
fn describing_a_fetch_from_a_closed_cursor_does_not_crash_the_server() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    alice.run("BEGIN; DECLARE c CURSOR FOR SELECT 1");
    let describes = [describe(b'S', "f"), describe(b'P', "p"), sync()];
    let open = alice.batch(&[parse("f", "FETCH c", &[]), bind("p", "f", &[]), describes.concat()]);
    assert_eq!(open.kinds, "12tTTZ");
    alice.run("CLOSE c");
    let closed = alice.batch(&describes);
    assert_eq!((closed.kinds.as_str(), closed.brief().as_str()), ("tnEZ", "34000"));
}

#[test]
fn the_portal_of_a_failed_query_cannot_be_executed() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    assert_eq!(alice.ask("BEGIN; ROLLBACK TO nothing"), "3B001");
    assert_eq!(alice.batch(&[execute("", 0), sync()]).brief(), "34000");
}

#[test]
fn a_suspended_write_shows_no_sooner_for_a_statement_that_the_server_connection_lacks() {
    let (database, proxy) = start(&ONE_SERVER);
    let read = "SELECT sum(tenant) FROM notes WHERE owner = 'alice'";
    let write = "UPDATE notes SET tenant = tenant + 1 WHERE owner = 'alice' RETURNING id";
    let reads = |name, limit| [bind("", name, &[]), execute("", limit)].concat();
    let mut admin = proxy.connect("admin");
    let endings = [
        vec![reads("", 0)],
        vec![reads("read", 0)],
        vec![describe(b'S', "read"), reads("", 0)],
        vec![reads("", 1), reads("read", 1), reads("", 0), reads("read", 0)],
        vec![execute("w", 1), message(b'C', &[b"Pw\0"]), reads("read", 0)],
        vec![parse("", read, &[]), reads("read", 0)],
        vec![reads("missing", 0), reads("read", 0)],
        vec![reads("commit", 1), reads("read", 0)],
    ];
    for (ending, user) in endings.iter().flat_map(|it| [(it, "alice"), (it, "admin")]) {
        let [actual, expected] = [proxy.connect(user), database.connect()].map(|mut client| {
            database.connect().run("UPDATE notes SET tenant = 0");
            let statements = [("write", write), ("commit", "COMMIT"), ("read", read), ("", read)];
            client.batch(&[statements.map(|(name, sql)| parse(name, sql, &[])).concat(), sync()]).ok();
            // Ending a pin leaves the server connection without any statement.
            admin.run("SELECT pg_advisory_lock(1)");
            admin.run("DISCARD ALL");
            // What follows the write arrives later.
            client.send(&[bind("w", "write", &[]), execute("w", 1)]);
            std::thread::sleep(std::time::Duration::from_millis(20));
            let answer = client.batch(&[ending.concat(), sync()]);
            (answer.rows, answer.code, answer.kinds)
        });
        assert_eq!(actual, expected, "{user}: {}", String::from_utf8_lossy(&ending.concat()));
    }
}

#[test]
fn a_suspended_write_answers_a_flush() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    alice.send(&[bound("w", "UPDATE notes SET tenant = 7 RETURNING tenant"), execute("w", 1), message(b'H', &[])]);
    assert_eq!(alice.until("s").rows, ["7"]);
    assert_eq!(alice.batch(&[execute("w", 0), sync()]).brief(), "7");
}
