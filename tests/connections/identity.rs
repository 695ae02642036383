use super::{IDS, ONE_SERVER, start};
use crate::support::client::*;

#[test]
fn act_as_follows_transactions_savepoints_and_resets() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut app = proxy.try_connect("app", &[("options", "-c rowgate.act_as=bob")]).unwrap();
    for (sql, user, ids) in [
        ("SELECT", "bob", "2"),
        ("SET rowgate.act_as = alice", "alice", "1;3"),
        ("BEGIN; SET rowgate.act_as = bob; ROLLBACK", "alice", "1;3"),
        ("BEGIN; SET LOCAL rowgate.act_as = bob", "bob", "2"),
        ("SAVEPOINT s; SELECT set_config('rowgate.act_as', 'alice', true)", "alice", "1;3"),
        ("SELECT 1 / 0", "25P02", "25P02"),
        ("ROLLBACK TO s", "bob", "2"),
        ("COMMIT", "alice", "1;3"),
        ("SET rowgate.act_as = bob; SELECT 1 / 0", "alice", "1;3"),
        ("BEGIN; SET rowgate.act_as = bob; SELECT 1 / 0", "25P02", "25P02"),
        ("COMMIT", "alice", "1;3"),
        ("SET rowgate.act_as = bob; COMMIT; SET rowgate.act_as = admin", "bob", "2"),
        ("SET rowgate.act_as = ''", "\"\"", "42501"),
        ("RESET rowgate.act_as", "bob", "2"),
        ("SET rowgate.act_as = alice; RESET ALL", "bob", "2"),
        ("SET rowgate.act_as = alice", "alice", "1;3"),
        ("DISCARD ALL", "bob", "2"),
    ] {
        app.simple(sql);
        assert_eq!([app.ask("SHOW rowgate.act_as"), app.ask(IDS)], [user, ids], "after {sql}");
    }
    assert_eq!(proxy.connect("alice").run("SELECT current_setting('rowgate.act_as') = ''"), "t");
}

#[test]
fn only_permitted_identities_and_attributes_can_be_set() {
    let (_database, proxy) = start(&[]);
    let (mut app, mut alice, mut saas) = (proxy.connect("app"), proxy.connect("alice"), proxy.connect("saas"));
    for sql in [
        "SET rowgate.act_as = admin",
        "SET rowgate.act_as = nobody",
        "SET rowgate.act_as = fixed; SET rowgate.tenant = 1",
    ] {
        assert_eq!(app.ask(sql), "42501", "{sql}");
    }
    assert_eq!(app.ask("SET rowgate.tenat = 1"), "42704");
    assert_eq!(app.run(&format!("SET rowgate.tenant = 1; SET rowgate.act_as = fixed; {IDS}")), "3");
    assert_eq!(app.run(&format!("SET rowgate.act_as = alice; SET rowgate.context = kiosk; {IDS}")), "1");
    for sql in
        ["SET rowgate.act_as = bob", "SET rowgate.context = x", "SELECT set_config('ROWGATE.TENANT', '1', false)"]
    {
        assert_eq!(alice.ask(sql), "42501", "{sql}");
    }
    assert!(saas.simple(IDS).error.contains(":tenant"));
    assert_eq!(saas.ask(&format!("SET rowgate.tenant = '1 OR true'; {IDS}")), "22P02");
    assert_eq!(proxy.try_connect("alice", &[("rowgate.act_as", "bob")]).err().unwrap().brief(), "42501");
}

#[test]
fn a_prepared_statement_runs_as_whoever_binds_it() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut app = proxy.connect("app");
    app.batch(&[parse("ids", IDS, &[]), parse("become", "SELECT set_config($1, $2, $3)", &[]), sync()]).ok();
    let as_user = |user| {
        [
            bind("", "become", &["rowgate.act_as", user, "true"]),
            execute("", 0),
            bind("", "ids", &[]),
            execute("", 0),
            sync(),
        ]
        .concat()
    };
    app.send(&[as_user("alice"), as_user("admin"), as_user("bob"), bind("", "ids", &[]), execute("", 0), sync()]);
    assert_eq!([(); 4].map(|()| app.until("Z").brief()), ["alice;1;3", "42501", "bob;2", "42501"]);
    assert_eq!(
        app.run(&format!(
            "SET rowgate.act_as = alice; PREPARE p AS {IDS}; SET rowgate.act_as = bob; EXECUTE p; EXECUTE ids"
        )),
        "2;2"
    );
}

#[test]
fn a_cursor_is_not_handed_to_the_next_user() {
    let (_database, proxy) = start(&[]);
    let mut app = proxy.connect("app");
    app.run(&format!("SET rowgate.act_as = alice; DECLARE c CURSOR WITH HOLD FOR {IDS}"));
    app.run("SET rowgate.act_as = bob");
    assert_eq!(app.ask("FETCH c"), "42501");
    app.run("BEGIN");
    app.batch(&[parse("", IDS, &[]), bind("p", "", &[]), sync()]).ok();
    app.run("SET rowgate.act_as = alice");
    assert_eq!(app.run("FETCH c"), "1");
    assert_eq!(app.batch(&[execute("p", 0), sync()]).brief(), "42501");
}

#[test]
fn a_cached_plan_serves_no_other_user_path_or_deciding_literal() {
    let (database, proxy) = start(&[]);
    proxy.connect("admin").run("CREATE SCHEMA other; CREATE TABLE other.notes (id int); CREATE SEQUENCE own OWNED BY open.id; CREATE SEQUENCE their OWNED BY closed.id");
    database.connect().run("UPDATE notes SET body = 'ax' WHERE id = 2");
    let mut app = proxy.connect("app");
    for (sql, expected) in [
        ("SET rowgate.act_as = alice; SELECT id FROM notes WHERE id < 9 ORDER BY 1", "1;3"),
        ("SET rowgate.act_as = alice; SELECT id FROM notes WHERE id < 2 ORDER BY 1", "1"),
        ("SET rowgate.act_as = alice; SELECT id FROM notes WHERE id < 2 ORDER BY 2", "42P10"),
        ("SET rowgate.act_as = fixed; SELECT id FROM notes WHERE id < 9 ORDER BY 1", "3"),
        ("SET search_path = other; SELECT id FROM notes WHERE id < 9 ORDER BY 1", "42501"),
        ("SET rowgate.act_as = alice; SELECT id FROM notes WHERE id = 2 AND body LIKE 'a%'", ""),
        ("SET rowgate.act_as = alice; SELECT id FROM notes WHERE id = 2 AND body LIKE 'a\\'", ""),
        ("SELECT nextval('own')", "1"),
        ("SELECT nextval('their')", "42501"),
        ("SELECT set_config('app.x', 'none', true)", "none"),
        ("SELECT set_config('role', 'none', true)", "42501"),
    ] {
        assert_eq!(app.ask(sql), expected, "{sql}");
    }
    assert_eq!(app.extended("SELECT id FROM notes WHERE id = 2 AND body LIKE $1", &["a\\"]).brief(), "");
}

#[test]
fn a_search_path_cannot_change_what_a_policy_means() {
    let (_database, proxy) = start(&[]);
    proxy.connect("admin").run("CREATE SCHEMA trap; CREATE FUNCTION trap.yes(text, text) RETURNS bool RETURN true; CREATE OPERATOR trap.= (LEFTARG = text, RIGHTARG = text, FUNCTION = trap.yes); CREATE DOMAIN trap.text AS int");
    assert_eq!(proxy.connect("bob").run(&format!("SET search_path = trap, pg_catalog, public; {IDS}")), "2");
}
