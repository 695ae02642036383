//! What the server could tell a client beside rows: the fields of its errors, and what its account may read.

use super::SCHEMA;
use crate::support::client::*;
use crate::support::postgres::installed_binaries;
use crate::support::{Database, Postgres, Proxy};

#[test]
fn errors_and_notices_show_no_added_value_in_any_language() {
    // Packages from conda-forge have no translations.
    let postgres = Postgres::start_from(installed_binaries().unwrap()).unwrap();
    let policy = "
version: 1
constructs: { mine: { refresh: per_session, query: SELECT code FROM codes } }
tables: { notes: { fields: { secret: trim } } }
privileges: { write: { tables: { notes: delete, open: delete }, functions: [tell] } }
roles: { writer: { privileges: [write] } }
policies: { own: { applies_to: everyone, primary_table: notes, where: 'owner NOT IN (SELECT code FROM mine)' } }
users: { alice: { password_env: PW, roles: [writer] } }";
    for (language, division) in [("C", "division by zero"), ("de_DE.UTF-8", "Division durch Null")] {
        let database = Database::on(
            &postgres,
            &format!(
                "{SCHEMA}; CREATE TABLE codes AS SELECT 'HIDDEN' AS code; ALTER TABLE notes ADD CHECK (id < 90);
                CREATE FUNCTION tell() RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''told''; RETURN 1; END'"
            ),
        );
        database.connect().run(&format!("ALTER DATABASE {} SET lc_messages = '{language}'", database.name));
        let proxy = Proxy::start(&database, policy, &[]);
        let mut alice = proxy.connect("alice");
        alice.run("SET log_parameter_max_length_on_error = -1");
        for (sql, value, code) in [
            ("SELECT tell() / (id - $1) FROM notes", "1", "22012"),
            ("SELECT id / $1::int, 1 / 0 FROM notes", "1", "22012"),
            ("SELECT id + $1 FROM notes", "x", "22P02"),
            ("UPDATE notes SET id = $1 WHERE id = 1", "99", "23514"),
        ] {
            alice.send(&[statement(sql, &[value]), sync()]);
            let messages: Vec<Message> = std::iter::from_fn(|| alice.next().filter(|it| it.0 != b'Z')).collect();
            let said =
                String::from_utf8_lossy(&messages.into_iter().flat_map(|it| it.1).collect::<Vec<_>>()).into_owned();
            assert!(said.contains(code) && !said.contains("HIDDEN") && !said.contains("kept"), "{said}");
            assert_eq!(said.contains(division), code == "22012", "{said}");
        }
        let prepared = alice.simple("PREPARE p AS SELECT id + body FROM notes");
        assert!(prepared.brief() == "42883" && !prepared.error.contains("owner"), "{}", prepared.error);
        assert_eq!(alice.ask("UPDATE notes SET secret = 'x'"), "42501");
        // Where nothing was added, the context stays.
        let copied = alice.batch(&[query("COPY open FROM STDIN"), message(b'd', &[b"x\ty\n"]), message(b'c', &[])]);
        assert!(copied.error.contains("COPY open"), "{}", copied.error);
    }
}
