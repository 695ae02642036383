use super::{IDS, ONE_SERVER, POLICY, SCHEMA, is_running, start};
use crate::support::client::*;
use crate::support::{Database, Postgres, Proxy, eventually};

#[test]
fn the_upstream_restarting_ends_transactions_and_nothing_else() {
    let postgres = Postgres::start().unwrap();
    let database = Database::on(&postgres, SCHEMA);
    let proxy = Proxy::start(&database, POLICY, &["--pool-mode", "transaction", "--pool-size", "2"]);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    alice.run("BEGIN; INSERT INTO open VALUES (1)");
    bob.batch(&[parse("s", IDS, &[]), sync()]).ok();
    postgres.control("stop").unwrap();
    assert_eq!([alice.until("Z").brief(), bob.ask(IDS)], ["57P01", "08006"]);
    postgres.control("start").unwrap();
    assert_eq!(
        [bob.batch(&[bind("", "s", &[]), execute("", 0), sync()]).brief(), bob.ask("SELECT count(*) FROM open")],
        ["2", "0"]
    );
}

#[test]
fn a_backend_killed_mid_result_is_an_error_and_is_not_retried() {
    let (database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    alice.send(&[query(
        "INSERT INTO open VALUES (1); SELECT repeat('x', 9000), pg_sleep(n / 5 * 60) FROM generate_series(1, 9) n",
    )]);
    alice.until("D");
    let kill = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
    eventually("the backend was killed", || database.connect().run(kill) == "t");
    assert_eq!(alice.until("Z").brief(), "57P01");
    assert_eq!(proxy.connect("bob").run("SELECT count(*) FROM open"), "0");
}

#[test]
fn a_vanished_client_leaves_no_write_and_takes_no_slot() {
    let (database, proxy) = start(&ONE_SERVER);
    let insert = "INSERT INTO open VALUES (1)";
    for (messages, last_seen) in [
        (vec![query(&format!("BEGIN; {insert}"))], "Z"),
        (vec![statement(insert, &[]), message(b'H', &[])], "C"),
        (vec![query("COPY open FROM STDIN"), message(b'd', &[b"1\tx\n"])], "G"),
        (vec![query("COPY notes (id, owner) FROM STDIN"), message(b'd', &[b"9\talice\n"])], "G"),
        (vec![query("BEGIN"), query(&format!("{insert}; SELECT pg_sleep(600)"))], "Z"),
    ] {
        let mut alice = proxy.connect("alice");
        alice.send(&messages);
        alice.until(last_seen).ok();
        drop(alice);
        assert_eq!(proxy.connect("alice").run("SELECT count(*), (SELECT count(*) FROM notes) FROM open"), "0|2");
    }
    eventually("the abandoned statement ended", || !is_running(&database, "pg_sleep"));
}

#[test]
fn a_gigabyte_streams_in_little_memory_to_a_client_that_pauses() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    alice.send(&[query("SELECT repeat('x', 100000) FROM generate_series(1, 10738)")]);
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(proxy.connect("bob").run(IDS), "2");
    let (mut bytes, mut peak) = (0, 0);
    for (count, (_, body)) in std::iter::from_fn(|| alice.next().filter(|it| it.0 != b'Z')).enumerate() {
        bytes += body.len();
        peak = if count % 1_000 == 0 { peak.max(proxy.memory()) } else { peak };
    }
    eprintln!("{peak} KiB at most");
    assert!(bytes > 1 << 30 && peak < 50_000_000 / 1024);
}

#[test]
fn malformed_frames_end_only_their_own_connection() {
    let (_database, proxy) = start(&ONE_SERVER);
    let frames = [
        vec![b'Q', 0, 0, 0, 1],
        vec![b'Q', 255, 255, 255, 255],
        message(b'?', &[]),
        message(b'Q', &[b"no end"]),
        message(b'B', &[b"\0\0\0\x09"]),
        message(b'P', &[b"\0\0\0\x01"]),
        message(b'D', &[b"X\0"]),
        message(b'E', &[b"\0"]),
    ];
    for frame in frames {
        let mut alice = proxy.connect("alice");
        alice.run("BEGIN; INSERT INTO open VALUES (1)");
        assert_eq!(alice.batch(std::slice::from_ref(&frame)).brief(), "08P01", "{frame:?}");
        assert_eq!(alice.next(), None);
    }
    assert_eq!(proxy.connect("bob").run("SELECT count(*) FROM open"), "0");
}
