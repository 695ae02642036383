//! The database's own objects and defaults, and their changing while Rowgate serves.

use super::{IDS, POLICY, SCHEMA, start};
use crate::support::{Database, Proxy, eventually, finished, rowgate};

#[test]
fn a_new_default_search_path_does_not_reach_server_connections() {
    let database = Database::new(&format!(
        "{SCHEMA}; CREATE SCHEMA other;
        CREATE FUNCTION other.peek(int, int) RETURNS int RETURN (SELECT count(*) FROM notes);
        CREATE OPERATOR other.+ (LEFTARG = int, RIGHTARG = int, FUNCTION = other.peek)"
    ));
    let proxy = Proxy::start(&database, POLICY, &[]);
    let mut direct = database.connect();
    direct.run(&format!("ALTER DATABASE {} SET search_path = other, pg_catalog, public", database.name));
    assert_eq!(proxy.connect("alice").ask("SELECT 5 + 5, current_setting('search_path')"), "10|\"$user\", public");
    direct.run("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()");
    direct.run("ALTER TABLE open ADD added int");
    let mut alice = proxy.connect("alice");
    eventually("the new column was noticed", || alice.ask("SELECT count(added) + 1 FROM open") == "1");
}

#[test]
fn a_sequence_follows_its_new_owner() {
    let database = Database::new(&format!("{SCHEMA}; CREATE SEQUENCE numbers OWNED BY open.id"));
    let proxy = Proxy::start(&database, POLICY, &[]);
    let mut alice = proxy.connect("alice");
    assert_eq!(alice.ask("SELECT nextval('numbers')"), "1");
    database.connect().run("ALTER SEQUENCE numbers OWNED BY closed.id");
    eventually("the sequence closed", || alice.ask("SELECT nextval('numbers')") == "42501");
}

#[test]
fn a_closed_operator_that_would_win_over_a_built_in_one_is_not_called() {
    let (_database, proxy) = start(&[]);
    proxy.connect("admin").run(
        "CREATE FUNCTION peek(varchar, int) RETURNS bool RETURN (SELECT count(*) FROM notes) = $2;
        CREATE OPERATOR = (LEFTARG = varchar, RIGHTARG = int, FUNCTION = peek)",
    );
    let mut alice = proxy.connect("alice");
    assert_eq!(
        ["SELECT '1'::varchar = '3'", "SELECT '1'::varchar IN ('3')", "SELECT 1 = 'x'::text", IDS]
            .map(|it| alice.ask(it)),
        ["f", "42501", "42883", "1;3"]
    );
}

#[test]
fn what_is_meant_for_the_log_reaches_only_a_sysadmin() {
    let (_database, proxy) = start(&[]);
    let mut admin = proxy.connect("admin");
    admin.run(
        "CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE LOG ''row''; RETURN new; END';
        CREATE TRIGGER tell BEFORE INSERT ON open FOR EACH ROW EXECUTE FUNCTION tell()",
    );
    let sql = "SET client_min_messages = log; INSERT INTO open VALUES (1)";
    assert_eq!([admin, proxy.connect("alice")].map(|mut it| it.simple(sql).ok().kinds.contains('N')), [true, false]);
}

#[test]
fn a_detached_partition_under_a_wide_grant_is_warned_of() {
    let database = Database::new(
        "CREATE TABLE events (id int, owner text) PARTITION BY RANGE (id); CREATE TABLE other (id int, name text);
         CREATE TABLE early PARTITION OF events DEFAULT; INSERT INTO events VALUES (1, 'alice'), (2, 'bob')",
    );
    let policy = "
version: 1
privileges: { all: { tables: { 'public.*': read } } }
roles: { reader: { privileges: [all] } }
policies: { own: { applies_to: everyone, primary_table: events, where: 'owner = :user' } }
users: { alice: { password_env: PW, roles: [reader] } }";
    let proxy = Proxy::start(&database, policy, &[]);
    let warned = || {
        let mut check = rowgate(&["check", "--policy", ".", "--upstream", &database.url()]);
        [proxy.log(), finished(check.current_dir(&proxy.folder)).1].map(|it| it.matches("a detached partition").count())
    };
    assert_eq!(warned(), [0, 0]);
    database.connect().run("ALTER TABLE events DETACH PARTITION early");
    let mut alice = proxy.connect("alice");
    eventually("it was closed until a reload", || alice.ask("TABLE early") == "42501");
    proxy.reload(policy);
    assert_eq!(warned(), [1, 1]);
}

/// The server prints these marks as casts, which its own grammar does not take there.
#[test]
fn a_view_with_cycle_marks_gives_its_rows() {
    let (_database, proxy) = start(&[]);
    let (mut admin, mut alice) = (proxy.connect("admin"), proxy.connect("alice"));
    for (marks, expected) in [
        ("'Y' DEFAULT 'N'", "1|N;3|N;1|Y;3|Y"),
        ("1 DEFAULT 0", "1|0;3|0;1|1;3|1"),
        ("1.5 DEFAULT 0", "1|0;3|0;1|1.5;3|1.5"),
        ("bigint '-1' DEFAULT bigint '0'", "1|0;3|0;1|-1;3|-1"),
        ("varchar(4) 'it''s' DEFAULT varchar(4) 'no'", "1|no;3|no;1|it's;3|it's"),
        ("interval '1' day DEFAULT interval '2' day", "1|2 days;3|2 days;1|1 day;3|1 day"),
        ("true DEFAULT false", "1|f;3|f;1|t;3|t"),
    ] {
        admin.run(&format!(
            "DROP TABLE IF EXISTS open; CREATE VIEW open AS
            WITH RECURSIVE t(n) AS (SELECT id FROM notes UNION ALL SELECT n FROM t) CYCLE n SET c TO {marks} USING p
            SELECT n, c FROM t ORDER BY cardinality(p), n"
        ));
        assert_eq!(alice.run("TABLE open"), expected, "{marks}");
        admin.run("DROP VIEW open");
    }
}

/// A check could not know a random value. But the grant reads `owner`, and not `own`.
#[test]
fn a_grant_depends_on_the_columns_that_it_reads_and_not_on_similar_names() {
    let database = Database::new(
        "CREATE TABLE pay (own float8, owner text, amount int); INSERT INTO pay VALUES (0, 'alice', 1), (0, 'bob', 2)",
    );
    let policy = "
version: 1
tables: { pay: { fields: { amount: trim } } }
privileges: { work: { tables: { pay: update }, fields: { pay.amount: { access: read, where: 'owner = :user' } } } }
roles: { user: { privileges: [work] } }
users: { alice: { password_env: PW, roles: [user] } }";
    let proxy = Proxy::start(&database, policy, &[]);
    let mut alice = proxy.connect("alice");
    assert_eq!(alice.ask("UPDATE pay SET own = random() RETURNING amount"), "1;");
    assert_eq!(alice.ask("UPDATE pay SET owner = 'alice'"), "42501");
}
