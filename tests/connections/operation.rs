use nix::sys::signal::Signal;

use super::{IDS, ONE_SERVER, POLICY, start};
use crate::support::client::*;
use crate::support::{Database, Proxy, eventually};

#[test]
fn a_reload_holds_from_the_next_statement_and_a_broken_one_changes_nothing() {
    let (_database, proxy) = start(&["--pool-mode", "transaction"]);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    alice.batch(&[parse("s", IDS, &[]), sync()]).ok();
    let mut run = || alice.batch(&[bind("", "s", &[]), execute("", 0), sync()]).brief();
    assert_eq!(run(), "1;3");
    proxy.reload(&POLICY.replace("owner = :user", "ownr = :user"));
    assert!(run() == "1;3" && proxy.log().contains("did you mean \"owner\"?"));
    bob.run("BEGIN");
    proxy.reload(&POLICY.replace("owner = :user", "owner <> :user").replace("  bob:", "  robert:"));
    assert_eq!([run(), bob.until("Z").brief()], ["2", "28000"]);
}

#[test]
fn watching_picks_up_changed_and_new_files() {
    let (_database, proxy) = start(&["--watch"]);
    let mut alice = proxy.connect("alice");
    proxy.write(
        "more.yml",
        "version: 1\npolicies: { first: { applies_to: everyone, primary_table: notes, where: id = 1 } }",
    );
    eventually("the new file held", || alice.ask(IDS) == "1");
}

#[test]
fn schema_changes_are_followed_and_never_open_anything() {
    let (database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut admin) = (proxy.connect("alice"), proxy.connect("admin"));
    database.connect().run("ALTER TABLE notes ADD added int DEFAULT 7; CREATE TABLE fresh (id int)");
    eventually("the new column showed", || alice.ask("SELECT max(added) FROM notes") == "7");
    for (change, sql) in [
        ("SELECT", "TABLE fresh"),
        ("CREATE MATERIALIZED VIEW copied AS TABLE notes", "TABLE copied"),
        ("ALTER TABLE open ADD owner text; ALTER TABLE notes INHERIT open", "TABLE open"),
        ("ALTER TABLE notes NO INHERIT open; ALTER TABLE notes RENAME secret TO plain", "TABLE notes"),
        ("ALTER TABLE notes ADD secret text", "SELECT plain FROM notes"),
        ("DROP TABLE open; ALTER TABLE notes RENAME TO open", "TABLE open"),
    ] {
        admin.run(change);
        assert_eq!(alice.ask(sql), "42501", "after {change}");
    }
}

#[test]
fn a_materialized_view_does_not_open_the_statistics() {
    let views = "CREATE MATERIALIZED VIEW samples AS SELECT stavalues1::text FROM pg_statistic;
        CREATE VIEW indirect AS SELECT staattnum FROM pg_statistic; CREATE MATERIALIZED VIEW copied AS TABLE indirect;
        CREATE MATERIALIZED VIEW names AS SELECT relname FROM pg_class WHERE relname = 'pg_class'";
    let policy = "version: 1\nprivileges: { all: { tables: { 'public.*': read } } }
roles: { reader: { privileges: [all] } }\nusers: { ann: { password_env: PW, roles: [reader] } }";
    let database = Database::new(views);
    let proxy = Proxy::start(&database, policy, &[]);
    let answers = ["samples", "copied", "names"].map(|it| proxy.connect("ann").ask(&format!("TABLE {it}")));
    assert_eq!(answers, ["42501", "42501", "pg_class"]);
}

#[test]
fn sigterm_lets_open_transactions_finish() {
    let (database, mut proxy) = start(&[]);
    let (mut alice, mut idle) = (proxy.connect("alice"), proxy.connect("bob"));
    alice.run("BEGIN; INSERT INTO open VALUES (1)");
    proxy.signal(Signal::SIGTERM);
    assert_eq!(idle.until("Z").brief(), "57P01");
    alice.run("COMMIT");
    assert!(proxy.process.wait().unwrap().success());
    assert_eq!(database.connect().run("SELECT id FROM open"), "1");
}

#[test]
fn statements_are_refused_while_the_schema_cannot_be_followed() {
    let ((database, proxy), elsewhere) = (start(&[]), crate::support::Database::new(""));
    let (mut alice, mut direct, name) = (proxy.connect("alice"), elsewhere.connect(), &database.name);
    alice.run(IDS);
    direct.run(&format!("ALTER DATABASE {name} ALLOW_CONNECTIONS false"));
    direct.run(&format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}' AND application_name = 'rowgate'"));
    eventually("statements were refused", || alice.ask(IDS) == "08006");
    direct.run(&format!("ALTER DATABASE {name} ALLOW_CONNECTIONS true"));
    eventually("they ran again", || alice.ask(IDS) == "1;3");
}

#[test]
fn a_reload_while_the_database_is_down_stays_pending_and_takes_effect() {
    let postgres = crate::support::Postgres::start().unwrap();
    let database = Database::on(&postgres, super::SCHEMA);
    let proxy = Proxy::start(&database, POLICY, &["--http", "127.0.0.1:0"]);
    postgres.control("stop").unwrap();
    proxy.reload(&POLICY.replace("  bob:", "  robert:"));
    // A later one that is broken does not displace it.
    proxy.reload(&POLICY.replace("owner = :user", "ownr = :user"));
    assert!(proxy.get("/readyz").1.contains("\"reload_pending\":true") && proxy.log().contains("pending"));
    postgres.control("start").unwrap();
    eventually("it took effect", || proxy.get("/metrics").1.contains("rowgate_reload_pending 0"));
    assert!(proxy.try_connect("bob", &[]).is_err() && proxy.try_connect("robert", &[]).is_ok());
}
