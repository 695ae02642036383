//! What the server could tell a client beside rows: the fields of its errors, and what its account may read.

use super::{POLICY, SCHEMA};
use crate::support::client::*;
use crate::support::postgres::installed_binaries;
use crate::support::{Database, PASSWORD, Postgres, Proxy, eventually, read};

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

#[test]
fn an_account_with_extra_rights_shows_only_what_an_ordinary_role_could_read() {
    let postgres = Postgres::start().unwrap();
    let database = Database::on(&postgres, SCHEMA);
    let mut direct = database.connect();
    direct.run("ALTER SYSTEM SET primary_conninfo = 'password=HIDDEN'");
    direct.run(&format!(
        "SELECT pg_reload_conf(); CREATE ROLE plain; CREATE ROLE watcher LOGIN PASSWORD '{PASSWORD}' IN ROLE pg_monitor, pg_read_all_data;
         ALTER ROLE watcher SET app.secret = 'HIDDEN'; ALTER ROLE postgres SET app.secret = 'HIDDEN';
         ALTER ROLE postgres SET dynamic_library_path = '$libdir:/HIDDEN'; ALTER ROLE watcher SET app.tenant = ''"
    ));
    eventually("the server had the setting", || direct.run("SHOW primary_conninfo").contains("HIDDEN"));
    direct.run("SET ROLE plain");
    let watcher = format!("postgres://watcher:{PASSWORD}@127.0.0.1:{}/{}", postgres.port, database.name);
    for url in [watcher, database.url()] {
        let proxy = Proxy::with_files(&url, &[("policy.yaml", POLICY)], &[]);
        let mut alice = proxy.connect("alice");
        for name in ["primary_conninfo", "Primary_Conninfo", "app.secret", "dynamic_library_path"] {
            for (sql, expected) in [
                (format!("SHOW \"{name}\""), "42501"),
                (format!("SELECT current_setting('{name}', true)"), "42501"),
                (format!("SELECT * FROM current_setting('{name}')"), "42501"),
                (format!("SELECT current_setting('{name}' || '')"), "42704"),
                (format!("SELECT n.current_setting FROM unnest(ARRAY['{name}']) n"), "42704"),
                (format!("SELECT ('{name}'::text).current_setting"), "0A000"),
                (format!("SELECT set_config('{name}', NULL, true)"), "42501"),
                (format!("SELECT set_config('{name}', nullif('', ''), true)"), "42501"),
                (format!("SELECT 1 FROM pg_settings WHERE lower(name) = lower('{name}') AND setting::int = 1"), ""),
            ] {
                assert_eq!(alice.ask(&sql), expected, "{sql}");
            }
            assert_eq!(alice.extended("SELECT current_setting($1, true)", &[name]).brief(), "");
        }
        assert_eq!(
            alice.run("SET app.tenant = 7; SELECT current_setting('app.tenant'), current_setting(upper('port'))"),
            format!("7|{}", postgres.port)
        );
        let names =
            |rows: Vec<String>| rows.iter().map(|it| it.split('|').next().unwrap().to_owned()).collect::<Vec<_>>();
        for sql in ["SHOW ALL", "SELECT name FROM pg_settings"] {
            let (ours, ordinary) = (alice.simple(sql).ok(), direct.simple(sql).ok());
            assert_eq!(
                (names(ours.rows), ours.columns, ours.tags),
                (names(ordinary.rows), ordinary.columns, ordinary.tags)
            );
        }
        assert_eq!(alice.run("SELECT count(sourcefile) FROM pg_settings"), "0");
        let listed = read("src/access/system_relations.txt");
        for relation in listed.lines().skip(1).flat_map(str::split_whitespace) {
            assert!(!alice.run(&format!("TABLE {relation}")).contains("HIDDEN"), "{relation}");
            direct.run(&format!("SELECT * FROM {relation} LIMIT 1"));
        }
        assert!(proxy.connect("admin").run("SHOW app.secret").contains("HIDDEN"));
    }
    let allowed = read("src/access/builtin_functions.txt").replace('\n', " ").replace('\'', "");
    let closed = format!(
        "SELECT proname FROM pg_proc WHERE NOT has_function_privilege(oid, 'EXECUTE')
         AND (provolatile = 'i' OR proname = ANY (string_to_array('{allowed}', ' ')))"
    );
    assert_eq!(direct.run(&closed), "");
}
