//! `currval` and `lastval` on a server connection that clients share.

use super::ONE_SERVER;
use crate::support::client::*;
use crate::support::{Database, Proxy};

const SCHEMA: &str = "
CREATE TABLE items (id serial, body text);
CREATE TABLE plain (id int);
CREATE FUNCTION draw(int, int) RETURNS bigint RETURN nextval('items_id_seq');
CREATE OPERATOR ### (LEFTARG = int, RIGHTARG = int, FUNCTION = draw);
CREATE FUNCTION latest() RETURNS bigint RETURN lastval();
CREATE VIEW drawing AS SELECT nextval('items_id_seq')";

const POLICY: &str = "
version: 1
privileges: { write: { tables: { items: delete, plain: delete, drawing: read }, functions: [draw, latest] } }
roles: { writer: { privileges: [write] }, dba: { sysadmin: true } }
users:
  alice: { password_env: PW, roles: [writer] }
  bob: { password_env: PW, roles: [writer] }
  admin: { password_env: PW, roles: [dba] }
";

const INSERT: &str = "INSERT INTO items (body) VALUES ('new')";
const LAST: &str = "SELECT lastval()";

fn start(flags: &[&str]) -> (Database<'static>, Proxy) {
    let database = Database::new(SCHEMA);
    let proxy = Proxy::start(&database, POLICY, flags);
    (database, proxy)
}

#[test]
fn no_client_reads_the_value_that_another_drew() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut bob = proxy.connect("bob");
    for (user, draws) in [
        ("alice", INSERT),
        ("alice", "WITH added AS (INSERT INTO items DEFAULT VALUES) SELECT"),
        ("alice", "SELECT nextval('items_id_seq')"),
        ("alice", "SELECT setval('items_id_seq', 500)"),
        ("alice", "SELECT draw(1, 1)"),
        ("alice", "SELECT 1 ### 1"),
        ("alice", "TABLE drawing"),
        ("admin", INSERT),
        ("admin", "DO 'BEGIN PERFORM draw(1, 1); END'"),
    ] {
        let mut other = proxy.connect(user);
        for reads in [LAST, "SELECT currval('items_id_seq')", "SELECT latest()"] {
            other.run(draws);
            assert_eq!(bob.extended(reads, &[]).brief(), "55000", "{draws}; {reads}");
            other.extended(draws, &[]).ok();
            assert_eq!(bob.ask(reads), "55000", "{draws}; {reads}");
        }
    }
}

#[test]
fn a_value_is_gone_however_its_transaction_ended() {
    let (_database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    assert_eq!(alice.ask(&format!("{INSERT}; SELECT 1 / 0")), "22012");
    // His own write draws nothing.
    assert_eq!(bob.ask(&format!("INSERT INTO plain VALUES (1); {LAST}")), "55000");
    alice.send(&[query("COPY items (body) FROM STDIN")]);
    alice.until("G");
    alice.batch(&[message(b'd', &[b"copied\n"]), message(b'c', &[])]).ok();
    drop(alice);
    // A login with new settings borrows the connection too.
    let mut late = proxy.try_connect("bob", &[("application_name", "late")]).unwrap();
    assert_eq!(late.ask(LAST), "55000");
}

#[test]
fn a_client_reads_its_own_value() {
    let (_database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    bob.run(INSERT);
    assert_eq!(["BEGIN", INSERT, LAST, "COMMIT", LAST].map(|sql| alice.run(sql)), ["", "", "2", "", "2"]);
    let answer = bob.batch(&[statement(INSERT, &[]), statement(LAST, &[]), sync()]);
    assert_eq!((answer.kinds.as_str(), answer.brief().as_str()), ("12nC12TDCZ", "3"));
    // It cannot run in a transaction that has run anything else.
    proxy.connect("admin").extended("VACUUM items", &[]).ok();
}

#[test]
fn a_client_never_reads_an_older_value_of_its_own() {
    let (_database, proxy) = start(&["--pool-mode", "transaction", "--pool-size", "2"]);
    let [mut alice, mut first, mut second] = ["alice", "bob", "bob"].map(|it| proxy.connect(it));
    // The others hold one connection at a time, which leaves her the other.
    first.run("BEGIN");
    alice.run(INSERT);
    second.run("BEGIN");
    first.run("COMMIT");
    alice.run(INSERT);
    first.run("BEGIN");
    second.run("COMMIT");
    assert_eq!(alice.ask(LAST), "55000");
}
