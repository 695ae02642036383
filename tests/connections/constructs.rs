//! Cached constructs whose values or queries are out of the ordinary.

use super::{IDS, SCHEMA, is_running};
use crate::support::client::*;
use crate::support::{Database, PASSWORD, Proxy, eventually};

fn start(tables: &str, query: &str, condition: &str) -> (Database<'static>, Proxy) {
    let database = Database::new(&format!("{SCHEMA}; {tables}"));
    let policy = format!(
        "
version: 1
constructs: {{ mine: {{ refresh: per_session, query: \"{query}\" }} }}
privileges: {{ read: {{ tables: {{ notes: read, open: read }} }} }}
roles: {{ reader: {{ privileges: [read] }}, dba: {{ sysadmin: true }} }}
policies: {{ own: {{ applies_to: {{ role: reader }}, primary_table: notes, where: \"{condition}\" }} }}
users:
  alice: {{ password_env: PW, roles: [reader] }}
  admin: {{ password_env: PW, roles: [dba] }}"
    );
    let proxy = Proxy::start(&database, &policy, &[]);
    (database, proxy)
}

#[test]
fn values_that_an_array_would_change_are_not_cached() {
    for (table, query, condition) in [
        (
            "CREATE TABLE t (v text COLLATE \"en-x-icu\"); INSERT INTO t VALUES ('B')",
            "SELECT v FROM t",
            "EXISTS (SELECT FROM mine WHERE owner < v)",
        ),
        (
            "CREATE TABLE t (v box); INSERT INTO t VALUES ('0,0,1,1'), ('3,3,4,4')",
            "SELECT v FROM t",
            "EXISTS (SELECT FROM mine WHERE v @> point(id, id))",
        ),
        ("", "SELECT ROW(n) AS v FROM generate_series(1, 3, 2) n", "EXISTS (SELECT FROM mine WHERE v = ROW(id))"),
    ] {
        let (_database, proxy) = start(table, query, condition);
        assert_eq!(proxy.connect("alice").ask(IDS), "1;3", "{condition}");
    }
}

#[test]
fn values_outlive_a_wider_column_and_a_narrower_encoding() {
    let tables = "CREATE TABLE t (n int, v text); INSERT INTO t VALUES (1, '\u{4e00}')";
    let (database, proxy) = start(tables, "SELECT n, v FROM t", "EXISTS (SELECT FROM mine WHERE n = id AND v <> '')");
    let latin = [("user", "alice"), ("database", &database.name), ("client_encoding", "LATIN1")];
    assert_eq!(Client::connect(proxy.port, PASSWORD, &latin).unwrap().ask(IDS), "1");
    proxy.connect("admin").run("ALTER TABLE t ALTER n TYPE bigint; INSERT INTO t VALUES (5000000000, 'x')");
    assert_eq!(proxy.connect("alice").ask(IDS), "1");
}

#[test]
fn waiting_constructs_can_be_canceled_and_do_not_hold_up_the_catalog() {
    let (database, proxy) =
        start("", "SELECT 1 AS n FROM pg_advisory_xact_lock_shared(7)", "id IN (SELECT n FROM mine)");
    let mut direct = database.connect();
    direct.run("SELECT pg_advisory_lock(7)");
    let mut clients: Vec<Client> = (0..6).map(|_| proxy.connect("alice")).collect();
    clients.iter_mut().for_each(|it| it.send(&[query(IDS)]));
    eventually("a construct waits", || is_running(&database, "lock_shared"));
    direct.run("ALTER TABLE open ADD added int");
    let mut other = proxy.connect("alice");
    eventually("the new column was noticed", || other.ask("SELECT count(added) FROM open") == "0");
    clients[0].canceller()();
    assert_eq!(clients[0].until("Z").brief(), "57014");
    direct.run("SELECT pg_advisory_unlock(7)");
    assert_eq!([clients[1].until("Z").brief(), clients[0].ask(IDS)], ["1", "1"]);
}
