use super::{IDS, ONE_SERVER, is_running, start};
use crate::support::client::*;
use crate::support::{PASSWORD, eventually};

#[test]
fn a_refusal_comes_in_order_and_aborts_its_batch() {
    let (database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    let insert = |id| statement("INSERT INTO open VALUES ($1)", &[id]);
    alice.send(&[insert("1"), statement("TABLE closed", &[]), insert("2"), sync(), insert("3"), sync()]);
    let refused = alice.until("Z");
    assert_eq!((refused.kinds.as_str(), refused.brief()), ("12nCEZ", "42501".to_owned()));
    assert_eq!(refused.error, "permission denied: user \"alice\" may not select from table \"closed\"\n");
    alice.until("Z").ok();
    assert_eq!(alice.simple("INSERT INTO open VALUES (4); TABLE closed; SELECT 1").kinds, "CEZ");
    assert_eq!(alice.simple("BEGIN; TABLE closed").status, 'E');
    assert_eq!([alice.ask("TABLE closed"), alice.simple("COMMIT").tags.concat()], ["25P02", "ROLLBACK"]);
    assert_eq!(database.connect().run("SELECT id FROM open"), "3");
}

#[test]
fn flush_gets_answers_without_sync() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    alice.send(&[parse("s", "SELECT id FROM notes WHERE id = $1", &[]), describe(b'S', "s"), message(b'H', &[])]);
    assert_eq!([alice.next().unwrap().0], [b'1']);
    assert_eq!(alice.next().unwrap(), (b't', vec![0, 1, 0, 0, 0, 23]));
    assert_eq!(alice.until("T").columns.len(), 1);
    alice.send(&[parse("", "TABLE closed", &[]), message(b'H', &[])]);
    assert_eq!(alice.until("E").brief(), "42501");
    assert_eq!(alice.batch(&[bind("", "s", &["1"]), execute("", 0), sync()]).kinds, "Z");
    assert_eq!(alice.batch(&[bind("", "s", &[]), sync()]).brief(), "08P01");
    assert_eq!(alice.batch(&[parse("s", "SELECT", &[]), sync()]).brief(), "42P05");
    assert_eq!(
        [alice.simple("").kinds, alice.simple("-- nothing").kinds, alice.extended("", &[]).kinds],
        ["IZ", "IZ", "12nIZ"]
    );
}

#[test]
fn row_limits_hold_and_the_check_column_never_shows() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    assert_eq!(
        alice.batch(&[parse("", IDS, &[]), bind("p", "", &[]), execute("p", 1), execute("p", 5), sync()]).kinds,
        "12DsDCZ"
    );
    let update = alice.batch(&[
        parse("", "UPDATE notes SET body = 'x'", &[]),
        describe(b'S', ""),
        bind("", "", &[]),
        execute("", 1),
        sync(),
    ]);
    assert_eq!((update.kinds.as_str(), update.tags.concat()), ("1tn2CZ", "UPDATE 2".to_owned()));
    // One binary parameter, and a format for each result column.
    let binary = message(b'B', &[b"\0\0", &[0, 1, 0, 1], &[0, 1, 0, 0, 0, 4, 0, 0, 0, 3], &[0, 2, 0, 1, 0, 0]]);
    let returned = alice.batch(&[
        parse("", "UPDATE notes SET body = 'y' WHERE id = $1 RETURNING id, body", &[]),
        binary,
        execute("", 0),
        sync(),
    ]);
    assert_eq!(returned.brief(), "\0\0\0\u{3}|y");
}

#[test]
fn a_long_pipeline_and_a_large_value_pass() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    let large = "x".repeat(5 << 20);
    assert_eq!(alice.extended("UPDATE notes SET body = $1 WHERE id = 1 RETURNING body", &[&large]).brief(), large);
    alice.batch(&[parse("s", "SELECT id FROM notes WHERE id = $1", &[]), sync()]).ok();
    let mut writer = alice.writer();
    let sending = std::thread::spawn(move || {
        std::io::Write::write_all(&mut writer, &[bind("", "s", &["3"]), execute("", 0), sync()].concat().repeat(20_000))
    });
    assert!((0..20_000).all(|_| alice.until("Z").brief() == "3"));
    sending.join().unwrap().unwrap();
}

#[test]
fn cancel_reaches_only_its_own_statement() {
    let (database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    alice.run("SELECT");
    bob.send(&[query("SELECT pg_sleep(60)")]);
    eventually("the statement ran", || is_running(&database, "pg_sleep"));
    alice.canceller()();
    alice.send(&[query(IDS)]);
    let cancel = alice.canceller();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| assert_eq!(alice.until("Z").brief(), "57014"));
        eventually("the wait for the pool was cancelled", || {
            cancel();
            waiting.is_finished()
        });
    });
    assert!(is_running(&database, "pg_sleep"));
    bob.canceller()();
    assert_eq!([bob.until("Z").brief(), alice.ask(IDS), bob.ask(IDS)], ["57014", "1;3", "2"]);
}

#[test]
fn startup_takes_options_probes_and_newer_protocols() {
    let (database, proxy) = start(&ONE_SERVER);
    let mut client = Client::open(proxy.port);
    for probe in [80_877_104_u32, 80_877_103] {
        client.send(&[sized(&probe.to_be_bytes())]);
        assert_eq!(client.byte(), b'N');
    }
    let parameters = [
        ("user", "alice"),
        ("database", &database.name),
        ("_pq_.new", "1"),
        ("extra_float_digits", "2"),
        ("options", "-c timezone=Asia/Tokyo --application-name=a\\ b"),
    ];
    let mut client = client.log_in(3 << 16 | 2, PASSWORD, &parameters).unwrap();
    assert_eq!(client.greeting[0], (b'v', [&[0, 3, 0, 0, 0, 0, 0, 1], b"_pq_.new\0".as_slice()].concat()));
    assert!(client.greeting.contains(&(b'S', b"TimeZone\0Asia/Tokyo\0".to_vec())));
    assert_eq!(client.run("SHOW application_name; SHOW extra_float_digits"), "a b;2");
    assert_eq!(client.simple("ROLLBACK").kinds, "NCZ");
    for (name, value, code) in [
        ("timezone", "Nowhere", "22023"),
        ("role", "postgres", "42501"),
        ("replication", "database", "0A000"),
        ("database", "other", "3D000"),
    ] {
        assert_eq!(proxy.try_connect("alice", &[(name, value)]).err().unwrap().brief(), code, "{name}");
    }
    assert_eq!(client.batch(&[message(b'F', &[&[0, 0, 3, 184, 0, 0, 0, 0, 0, 0]])]).brief(), "42501");
}

#[test]
fn single_byte_encodings_keep_their_text() {
    let (database, proxy) = start(&ONE_SERVER);
    for (encoding, bytes, text) in [
        ("LATIN1", b"\xe9".as_slice(), "é"),
        ("WIN1252", b"\x80", "€"),
        ("KOI8R", b"\xc1", "а"),
        ("UNICODE", "é".as_bytes(), "é"),
        ("'utf-8'", "ø".as_bytes(), "ø"),
    ] {
        let mut alice = proxy.try_connect("alice", &[("client_encoding", encoding)]).unwrap();
        alice.send(&[message(b'Q', &[b"UPDATE notes SET body = '", bytes, b"' WHERE id = 1 RETURNING body\0"])]);
        assert!(
            std::iter::from_fn(|| alice.next()).find(|it| matches!(it.0, b'D' | b'E')).unwrap().1.ends_with(bytes),
            "{encoding}"
        );
        alice.until("Z").ok();
        assert_eq!(database.connect().run("SELECT body FROM notes WHERE id = 1"), text);
    }
    assert!(proxy.try_connect("alice", &[("client_encoding", "SJIS")]).err().unwrap().error.contains("SJIS"));
    assert_eq!(proxy.connect("alice").batch(&[message(b'Q', &[b"SELECT '\xff'\0"])]).brief(), "22021");
}

#[test]
fn details_that_print_rows_are_filtered_at_commit_too() {
    let (_database, proxy) = start(&[]);
    proxy.connect("admin").run("ALTER TABLE notes ADD CHECK (body <> 'bad'), ADD UNIQUE (body, secret) DEFERRABLE INITIALLY DEFERRED; ALTER TABLE open ADD UNIQUE (id)");
    let mut alice = proxy.connect("alice");
    for sql in ["UPDATE notes SET body = 'bad'", "BEGIN; UPDATE notes SET body = 'two' WHERE id = 1; COMMIT"] {
        let failed = alice.simple(sql);
        assert!(failed.brief().starts_with("23") && !failed.error.contains("kept"), "{failed:?}");
    }
    assert!(!alice.extended("UPDATE notes SET body = 'two' WHERE id = 1", &[]).error.contains("kept"));
    assert!(alice.simple("INSERT INTO open VALUES (1), (1)").error.contains("Key (id)=(1)"));
}

#[test]
fn an_empty_query_is_skipped_after_an_error_like_any_other() {
    let (_database, proxy) = start(&["--audit-log", "audit.log"]);
    let mut alice = proxy.connect("alice");
    assert_eq!(alice.batch(&[parse("", "SELECT 'x'::int", &[]), query(""), query(IDS), sync()]).kinds, "EZ");
    assert_eq!([alice.extended(" ", &[]).kinds, alice.ask(IDS)], ["12nIZ", "1;3"]);
}
