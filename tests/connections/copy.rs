use super::{IDS, ONE_SERVER, start};
use crate::support::client::*;

/// As libpq does it: in the extended protocol, a Sync before the rows and one after.
fn copy_in(client: &mut Client, sql: &str, rows: &str, is_extended: bool) -> Answer {
    client.send(&if is_extended { [statement(sql, &[]), sync()] } else { [query(sql), Vec::new()] });
    let started = client.until("GZ");
    if started.code.is_some() {
        return started;
    }
    client.batch(&[
        message(b'd', &[rows.as_bytes()]),
        message(b'c', &[]),
        if is_extended { sync() } else { Vec::new() },
    ])
}

#[test]
fn copy_from_checks_every_row_and_stores_all_or_nothing() {
    let (database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    for is_extended in [false, true] {
        for (sql, rows, outcome, stored) in [
            ("COPY notes (id, owner) FROM STDIN", "10\talice\n11\talice\n", "COPY 2", "10|kept;11|kept"),
            ("COPY notes FROM STDIN (FORMAT csv, HEADER)", "a\n10,alice,x,,1\n", "COPY 1", "10|kept"),
            ("COPY notes (id, owner) FROM STDIN WHERE notes.id > 10", "10\tbob\n11\talice\n", "COPY 1", "11|kept"),
            ("COPY notes (id, owner) FROM STDIN", "10\talice\n11\tbob\n", "42501", ""),
            ("COPY notes (id, owner, secret) FROM STDIN", "10\talice\tmine\n", "42501", ""),
            ("COPY notes (id, owner) FROM STDIN", "10\talice\nten\talice\n", "22P02", ""),
            ("COPY notes (id, owner) FROM STDIN", "10\talice\n1\talice\n", "23505", ""),
            ("COPY notes FROM STDIN (FORMAT nothing)", "", "22023", ""),
            ("COPY closed FROM STDIN", "1\n", "42501", ""),
            ("COPY open FROM STDIN", "1\tx\n", "COPY 1", ""),
        ] {
            let answer = copy_in(&mut alice, sql, rows, is_extended);
            assert_eq!(answer.tags.concat() + &answer.brief(), outcome, "{sql}: {answer:?}");
            assert_eq!(database.connect().run("DELETE FROM notes WHERE id > 3 RETURNING id, secret"), stored);
            assert_eq!(alice.run(IDS), "1;3");
        }
    }
}

#[test]
fn an_error_while_the_client_still_streams_leaves_it_usable() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    alice.send(&[query("COPY notes (id) FROM STDIN")]);
    alice.until("G");
    assert_eq!(alice.batch(&[message(b'd', &[b"bad\n"])]).brief(), "22P02");
    alice.send(&[message(b'd', &[b"5\n"]), message(b'c', &[]), query("COPY notes (id) FROM STDIN")]);
    alice.until("G");
    assert_eq!([alice.batch(&[message(b'f', &[b"changed my mind\0"])]).brief(), alice.ask(IDS)], ["57014", "1;3"]);
}

#[test]
fn copy_from_takes_constant_memory() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    alice.send(&[query("COPY notes (id, owner, body) FROM STDIN")]);
    alice.until("G");
    let (before, body) = (proxy.memory(), "x".repeat(1 << 20));
    (10..110).for_each(|id| alice.send(&[message(b'd', &[format!("{id}\talice\t{body}\n").as_bytes()])]));
    assert!(proxy.memory() < before + 20_000);
    assert_eq!(alice.batch(&[message(b'c', &[])]).tags, ["COPY 100"]);
}

#[test]
fn the_rest_of_a_row_never_reaches_another_server_connection() {
    let (database, proxy) = start(&["--pool-mode", "transaction"]);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    alice.send(&[query("COPY open FROM STDIN")]);
    alice.until("G");
    let smuggled = query("INSERT INTO closed VALUES (1)");
    let header = message(b'd', &[&smuggled])[..5].to_vec();
    assert_eq!(alice.batch(&[message(b'd', &[b"bad\tx\n"]), header]).brief(), "22P02");
    assert_eq!(bob.ask(&format!("BEGIN; {IDS}")), "2");
    assert_eq!(alice.batch(&[smuggled, query(IDS)]).brief(), "1;3");
    assert_eq!(database.connect().run("TABLE closed"), "");
}

#[test]
fn a_failing_copy_does_not_touch_the_next_one_in_the_pipeline() {
    let (database, proxy) = start(&[]);
    let (mut alice, copy) = (proxy.connect("alice"), statement("COPY notes (id, owner) FROM STDIN", &[]));
    let rows = |text: &str| [message(b'd', &[text.as_bytes()]), message(b'c', &[]), sync()].concat();
    alice.send(&[copy.clone(), sync()]);
    alice.until("G");
    assert_eq!(alice.batch(&[rows("bad\talice\n"), copy, sync()]).brief(), "22P02");
    alice.until("G");
    assert_eq!(alice.batch(&[rows("10\talice\n")]).tags, ["COPY 1"]);
    assert_eq!(database.connect().run("SELECT id FROM notes WHERE id > 3"), "10");
}
