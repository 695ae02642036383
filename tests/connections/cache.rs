//! One cached rewrite must never stand in for another, and users who can share a statement do.

use super::{IDS, ONE_SERVER, POLICY, SCHEMA, start};
use crate::support::client::{bind, execute, parse, statement, sync};
use crate::support::{Client, Database, Proxy};

/// The answer, once both protocols agree on it, the second time from the cache.
#[track_caller]
fn ask(client: &mut Client, sql: &str) -> String {
    let answers =
        [client.ask(sql), client.ask(sql), client.extended(sql, &[]).brief(), client.extended(sql, &[]).brief()];
    assert!(answers.iter().all(|it| *it == answers[0]), "{sql}: {answers:?}");
    answers[0].clone()
}

#[test]
fn no_rewrite_serves_another_role_set_path_policy_or_catalog() {
    let (_database, proxy) = start(&ONE_SERVER);
    let (mut app, mut admin) = (proxy.connect("app"), proxy.connect("admin"));
    for (settings, expected) in [
        ("SET rowgate.act_as = alice", "1;3"),
        ("SET rowgate.act_as = bob", "2"),
        ("SET rowgate.act_as = fixed", "3"),
        ("SELECT set_config('rowgate.act_as', 'alice', false)", "1;3"),
        ("SELECT set_config('rowgate.act_as', 'bob', false)", "2"),
        ("SELECT set_config('rowgate.act_as', 'ali'\n'ce', false)", "1;3"),
        ("SELECT set_config('rowgate.act_as', '', false)", "42501"),
        ("SET rowgate.act_as = alice; SET rowgate.context = kiosk", "1"),
        ("RESET rowgate.context; SET search_path = other, public", "1;3"),
    ] {
        app.run(settings);
        assert_eq!([ask(&mut app, IDS), ask(&mut admin, IDS)], [expected, "1;2;3"], "{settings}");
    }
    admin.run("CREATE SCHEMA other; CREATE TABLE other.notes (id int)");
    assert_eq!(ask(&mut app, IDS), "42501");
    app.run("RESET search_path");
    assert_eq!(ask(&mut app, IDS), "1;3");
    proxy.reload(&POLICY.replace("owner = :user", "owner <> :user"));
    assert_eq!(ask(&mut app, IDS), "2");
}

#[test]
fn no_rewrite_serves_a_literal_that_changes_the_decision() {
    let (database, proxy) = start(&[]);
    database.connect().run("UPDATE notes SET body = 'two more' WHERE id = 2");
    let mut alice = proxy.connect("alice");
    for (sql, expected) in [
        // Unguarded, the second pattern would fail on bob's row.
        ("SELECT id FROM notes WHERE body LIKE 'o%'", "1"),
        ("SELECT id FROM notes WHERE body LIKE 'two\\'", ""),
        ("SELECT id, -id FROM notes ORDER BY 1", "1|-1;3|-3"),
        ("SELECT id, -id FROM notes ORDER BY 2", "3|-3;1|-1"),
        ("SELECT id, body FROM notes GROUP BY 1 ORDER BY id", "1|one;3|three"),
        ("SELECT id, body FROM notes GROUP BY 2 ORDER BY id", "42803"),
        ("SELECT set_config('application_name', 'bob', false)", "bob"),
        ("SELECT set_config('rowgate.act_as', 'bob', false)", "42501"),
        ("SELECT set_config('role', 'bob', false)", "42501"),
        ("SELECT rowgate.has_access('notes', 'delete')", "t"),
        ("SELECT rowgate.has_access('closed', 'delete')", "f"),
        ("SELECT id FROM notes WHERE id = 1", "1"),
        ("SELECT id FROM notes WHERE id = 2", ""),
    ] {
        assert_eq!(ask(&mut alice, sql), expected, "{sql}");
    }
}

#[test]
fn ten_thousand_users_share_one_prepared_statement() {
    let database = Database::new(&format!(
        "{SCHEMA}; INSERT INTO notes SELECT n, 'u' || n FROM generate_series(10, 10009) n; CREATE INDEX ON notes (owner)"
    ));
    let users: String = (10..10_010).map(|n| format!("  u{n}: {{ roles: [writer] }}\n")).collect();
    let proxy = Proxy::start(&database, &format!("{POLICY}{users}"), &ONE_SERVER);
    let mut app = proxy.connect("app");
    app.batch(&[parse("own", IDS, &[]), sync()]).ok();
    for n in 10..10_010 {
        let acting = statement("SELECT set_config('rowgate.act_as', $1, true)", &[&format!("u{n}")]);
        assert_eq!(app.batch(&[acting, bind("", "own", &[]), execute("", 0), sync()]).brief(), format!("u{n};{n}"));
    }
    let prepared = "SELECT generic_plans + custom_plans FROM pg_prepared_statements WHERE statement LIKE '%notes%'";
    assert_eq!(proxy.connect("admin").run(prepared), "10000");
}
