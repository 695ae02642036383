use rand::RngExt;

use super::{IDS, ONE_SERVER, POLICY, SCHEMA, start};
use crate::support::client::*;
use crate::support::{Database, Proxy, eventually};

#[test]
fn statements_and_settings_follow_their_client() {
    let (_database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    alice.batch(&[parse("s1", IDS, &[]), parse("", "SELECT 'unnamed'", &[]), sync()]).ok();
    bob.batch(&[parse("s1", "SELECT body FROM notes", &[]), parse("", "SELECT 'other'", &[]), sync()]).ok();
    let run = |client: &mut Client, name| client.batch(&[bind("", name, &[]), execute("", 0), sync()]).brief();
    assert_eq!([run(&mut alice, ""), run(&mut alice, "s1"), run(&mut bob, "s1")], ["unnamed", "1;3", "two"]);
    alice.run("SET timezone = 'Asia/Tokyo'; SET app.note = 'mine'");
    assert_eq!(
        bob.run("SELECT current_setting('timezone') = 'Asia/Tokyo', current_setting('app.note', true) = 'mine'"),
        "f|f"
    );
    assert_eq!(
        [bob.simple("DEALLOCATE s1").tags.concat(), bob.simple("DISCARD ALL").tags.concat()],
        ["DEALLOCATE", "DISCARD ALL"]
    );
    assert_eq!(
        [run(&mut bob, "s1"), run(&mut alice, "s1"), alice.ask("SHOW timezone")],
        ["26000", "1;3", "Asia/Tokyo"]
    );
}

#[test]
fn a_time_zone_that_is_an_interval_follows_its_client() {
    let (database, proxy) = start(&ONE_SERVER);
    let (mut alice, mut bob, mut direct) = (proxy.connect("alice"), proxy.connect("bob"), database.connect());
    for zone in ["'2' HOUR", "'-03:00' HOUR", "'30' MINUTE", "'+05:30' HOUR TO MINUTE", "'45' HOUR TO MINUTE", "'2'"] {
        let set = format!("SET TIME ZONE INTERVAL {zone}");
        alice.run(&set);
        bob.run("SELECT");
        direct.run(&set);
        assert_eq!(alice.run("SHOW timezone"), direct.run("SHOW timezone"), "{zone}");
    }
}

#[test]
fn a_statement_goes_stale_after_a_migration_as_in_postgresql() {
    let (_database, proxy) = start(&ONE_SERVER);
    let mut alice = proxy.connect("alice");
    alice
        .batch(&[parse("all", "TABLE notes", &[]), parse("open", "TABLE open", &[]), parse("ids", IDS, &[]), sync()])
        .ok();
    proxy.connect("admin").run("ALTER TABLE notes ADD added int; ALTER TABLE open ADD added int");
    assert_eq!(
        ["all", "open", "ids"].map(|name| alice.batch(&[bind("", name, &[]), execute("", 0), sync()]).brief()),
        ["0A000", "0A000", "1;3"]
    );
    assert_eq!(
        alice
            .batch(&[parse("again", "TABLE open", &[]), bind("", "again", &[]), describe(b'P', ""), sync()])
            .ok()
            .columns
            .len(),
        3
    );
}

#[test]
fn state_that_cannot_move_pins_its_client() {
    let (database, proxy) = start(&[&ONE_SERVER[..], &["--pool-timeout", "2s"]].concat());
    let (mut alice, mut bob) = (proxy.connect("alice"), proxy.connect("bob"));
    for (pin, unpin) in [
        ("LISTEN news", "UNLISTEN *"),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", "CLOSE c"),
        ("SELECT pg_advisory_lock(1)", "DISCARD ALL"),
        ("BEGIN", "COMMIT"),
    ] {
        alice.run(pin);
        let refused = bob.extended(IDS, &[]);
        assert!(
            refused.brief() == "53300" && refused.error.contains("waiting for a server connection"),
            "{pin}: {refused:?}"
        );
        if pin.starts_with("LISTEN") {
            database.connect().run("NOTIFY news, 'hello'");
            assert!(alice.next().unwrap().1.ends_with(b"news\0hello\0"));
        }
        alice.run(unpin);
        eventually("the connection came free", || bob.ask(IDS) == "2");
    }
    assert_eq!(proxy.log().matches("pinned").count(), 3);
}

#[test]
fn several_syncs_in_one_write_stay_in_their_transaction() {
    let (database, proxy) = start(&["--pool-mode", "transaction"]);
    let mut alice = proxy.connect("alice");
    alice.send(
        &["SELECT 1", "BEGIN", "INSERT INTO open VALUES (1)", "SELECT 2"]
            .map(|sql| [statement(sql, &[]), sync()].concat()),
    );
    assert_eq!([(); 4].map(|()| alice.until("Z").status), ['I', 'T', 'T', 'T']);
    assert_eq!(proxy.connect("bob").run("SELECT count(*) FROM open"), "0");
    alice.run("ROLLBACK");
    assert_eq!(database.connect().run("SELECT count(*) FROM open"), "0");
}

#[test]
fn a_session_leaves_nothing_to_the_next_client() {
    let (_database, proxy) = start(&["--pool-size", "1"]);
    let first = proxy.connect("app").run("SET rowgate.act_as = alice; SET work_mem = '9MB'; LISTEN news; COMMIT; BEGIN; INSERT INTO open VALUES (1); SELECT pg_backend_pid()");
    let second = proxy.connect("bob").run("SELECT pg_backend_pid(), current_setting('rowgate.act_as'), current_setting('work_mem'), (SELECT count(*) FROM pg_listening_channels()), count(*) FROM open");
    assert_eq!(second, format!("{first}|\"\"|4MB|0|0"));
}

#[test]
fn five_thousand_idle_clients_take_under_40_kib_each() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard.min(20_000), hard).unwrap();
    let database = Database::new(SCHEMA);
    // The password "demo" with one iteration, to keep the logins quick.
    let quick = "  quick: { roles: [writer], password: 'SCRAM-SHA-256$1:cm93Z2F0ZQ==$uAhBtLg409JZff6/dERQHZNVNV8jwukptiV0ATJYZUU=:sA3UHCZQnn9YFcxfcY7oSTvTV3PbII3pkZsklD0BHCY=' }";
    let proxy = Proxy::start(&database, &format!("{POLICY}{quick}"), &["--pool-mode", "transaction"]);
    proxy.connect("quick").run(IDS);
    let before = proxy.memory();
    let mut clients: Vec<Client> = (0..5_000).map(|_| proxy.connect("quick")).collect();
    assert!(clients.iter_mut().all(|it| it.extended("SELECT count(*) FROM notes", &[]).brief() == "0"));
    let each = (proxy.memory() - before) as f64 / 5_000.0;
    eprintln!("{each:.1} KiB for each idle client");
    assert!(each < 40.0);
}

#[test]
fn no_row_reaches_the_wrong_user_under_load_cancels_and_reloads() {
    let database = Database::new(&format!(
        "{SCHEMA}; INSERT INTO notes SELECT 10 + n, 'user' || n % 20 FROM generate_series(0, 59) n"
    ));
    let policy =
        format!("{POLICY}{}", (0..20).map(|n| format!("  user{n}: {{ roles: [writer] }}\n")).collect::<String>());
    let proxy = Proxy::start(&database, &policy, &["--pool-mode", "transaction", "--pool-size", "4"]);
    let clients: Vec<Client> = (0..100).map(|_| proxy.connect("app")).collect();
    let cancellers: Vec<_> = clients.iter().map(Client::canceller).collect();
    let work = |mut client: Client| {
        client.batch(&[parse("s", "SELECT owner FROM notes, pg_sleep(0.001)", &[]), sync()]);
        let mut answered = 0;
        for round in 0..20 {
            let user = format!("user{}", rand::rng().random_range(0..20));
            let answer = match round % 2 {
                0 => client.simple(&format!("SET rowgate.act_as = {user}; SELECT owner FROM notes, pg_sleep(0.001)")),
                _ => client.batch(&[
                    statement("SELECT set_config('rowgate.act_as', $1, true)", &[&user]),
                    bind("", "s", &[]),
                    execute("", 0),
                    sync(),
                ]),
            };
            assert!(answer.rows.iter().all(|it| *it == user), "{user}: {answer:?}");
            assert!(matches!(answer.code.as_deref(), None | Some("57014" | "26000")), "{answer:?}");
            answered += usize::from(answer.rows.len() >= 3);
        }
        answered
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = clients.into_iter().map(|client| scope.spawn(|| work(client))).collect();
        while workers.iter().any(|it| !it.is_finished()) {
            (0..10).for_each(|_| cancellers[rand::rng().random_range(0..100)]());
            proxy.reload(&policy);
        }
        assert!(workers.into_iter().map(|it| it.join().unwrap()).sum::<usize>() > 1_000);
    });
}
