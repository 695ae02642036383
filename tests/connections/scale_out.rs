//! Two instances behind HAProxy, in front of a primary and a streaming replica.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use nix::sys::signal::Signal;

use super::{IDS, POLICY, SCHEMA, is_running};
use crate::support::client::{query, sized};
use crate::support::{
    Client, Daemon, Database, PASSWORD, Postgres, Proxy, code_blocks, eventually, finished, free_port,
};

struct Balanced {
    instances: [Proxy; 2],
    port: u16,
    _haproxy: Daemon,
}

impl Balanced {
    /// HAProxy gets the settings that the docs show.
    fn start(postgres: &Postgres, url: &str) -> Self {
        let (port, addresses) = (free_port(), [0, 1].map(|_| format!("127.0.0.1:{}", free_port())));
        let instances = addresses.each_ref().map(|own| {
            let flags = [
                "--listen",
                own,
                "--peer",
                &addresses.join(","),
                "--http",
                "127.0.0.1:0",
                "--pool-mode",
                "transaction",
            ];
            Proxy::with_files(url, &[("policy.yaml", POLICY)], &flags)
        });
        let mut settings = code_blocks("docs/operations.md", "haproxy")
            .remove(0)
            .replace("bind :5432", &format!("bind 127.0.0.1:{port}"));
        for (proxy, host) in instances.iter().zip(["10.0.0.1", "10.0.0.2"]) {
            let own = format!("127.0.0.1:{} check port {}", proxy.port, proxy.logged_port("HTTP on").unwrap());
            settings = settings.replace(&format!("{host}:6543 check port 9187"), &own);
        }
        assert!(!settings.contains("10.0.0.") && settings.contains("bind 127.0.0.1"), "{settings}");
        let file = format!("haproxy{port}.cfg");
        Self {
            instances,
            port,
            _haproxy: Daemon::start(postgres, "haproxy", &["-db", "-f", &file], &[(&file, settings)], port),
        }
    }

    fn connect(&self) -> Option<Client> {
        Client::connect(self.port, PASSWORD, &[("user", "alice"), ("database", &self.instances[0].database)]).ok()
    }
}

pub fn replica_of(primary: &Postgres) -> Postgres {
    let mut replica = Postgres::start().unwrap();
    replica.control("stop").unwrap();
    std::fs::remove_dir_all(replica.folder.path().join("data")).unwrap();
    let flags = [
        "--pgdata=data",
        "--write-recovery-conf",
        "--checkpoint=fast",
        "--no-sync",
        "--dbname",
        &primary.url("postgres"),
    ];
    let (status, output) = finished(replica.command("pg_basebackup").args(flags));
    assert_eq!(status, 0, "{output}");
    replica.password.clone_from(&primary.password);
    replica.control("start").unwrap();
    replica
}

#[test]
fn reads_work_on_a_replica_and_writes_follow_its_promotion() {
    let primary = Postgres::start().unwrap();
    let database = Database::on(&primary, SCHEMA);
    let replica = replica_of(&primary);
    let url = |wanted: &str| {
        let both = format!(":{},127.0.0.1:{}/", replica.port, primary.port);
        format!("{}?target_session_attrs={wanted}", database.url().replace(&format!(":{}/", primary.port), &both))
    };
    let (writing, reading) =
        (Balanced::start(&replica, &url("read-write")), Balanced::start(&replica, &url("prefer-standby")));
    writing.connect().unwrap().run("INSERT INTO notes (id, owner) VALUES (4, 'alice')");
    let mut reader = reading.connect().unwrap();
    eventually("the replica had the row", || reader.run(IDS) == "1;3;4");
    let statements =
        ["SHOW in_hot_standby", "DELETE FROM notes", "TABLE closed", "DISCARD ALL", "SELECT count(secret) FROM notes"];
    assert_eq!(statements.map(|it| reader.ask(it)), ["on", "25006", "42501", "", "0"]);

    let mut idle = writing.connect().unwrap();
    primary.control("stop").unwrap();
    assert_eq!(idle.ask(IDS), "08006");
    Database { postgres: &replica, name: database.name.clone() }.connect().run("SELECT pg_promote()");
    assert_eq!(idle.ask(&format!("INSERT INTO notes (id, owner) VALUES (5, 'alice'); {IDS}")), "1;3;4;5");
    eventually("both were ready again", || writing.instances.iter().all(|it| it.get("/readyz").0 == 200));
}

#[test]
fn a_cancel_request_reaches_its_client_through_the_other_instance() {
    let database = Database::new(SCHEMA);
    let balanced = Balanced::start(database.postgres, &database.url());
    let mut alice = balanced.instances[0].connect("alice");
    for port in [balanced.instances[1].port, balanced.port, balanced.port] {
        alice.send(&[query("SELECT pg_sleep(60)")]);
        eventually("it slept", || is_running(&database, "pg_sleep"));
        alice.port = port;
        alice.cancel_key[7] ^= 1;
        alice.canceller()();
        assert!(is_running(&database, "pg_sleep"), "a wrong key cancelled it");
        alice.cancel_key[7] ^= 1;
        alice.canceller()();
        assert_eq!(alice.until("Z").brief(), "57014");
    }
    let versions = || balanced.instances.each_ref().map(|it| it.get("/readyz").1);
    assert!(versions()[0] == versions()[1] && versions()[0].contains("policy_version"));
    balanced.instances[1].reload(&format!("{POLICY}# changed"));
    assert_ne!(versions()[0], versions()[1]);
}

#[test]
fn killing_an_instance_under_load_loses_no_acknowledged_write() {
    let database = Database::new(SCHEMA);
    let balanced = Balanced::start(database.postgres, &database.url());
    let (next, broken, is_done) = (AtomicUsize::new(10), AtomicUsize::new(0), AtomicBool::new(false));
    let write = || {
        let (mut client, mut acknowledged) = (None, Vec::new());
        while !is_done.load(Ordering::Relaxed) {
            let Some(mut open) = client.take().or_else(|| balanced.connect()) else { continue };
            let id = next.fetch_add(1, Ordering::Relaxed);
            if open
                .extended("INSERT INTO notes (id, owner) VALUES ($1, 'alice')", &[&id.to_string()])
                .kinds
                .ends_with("CZ")
            {
                acknowledged.push(id.to_string());
                client = Some(open);
            } else {
                broken.fetch_add(1, Ordering::Relaxed);
            }
        }
        acknowledged
    };
    let acknowledged: Vec<String> = std::thread::scope(|scope| {
        let writers: Vec<_> = (0..6).map(|_| scope.spawn(write)).collect();
        // The writers must stop even if a wait fails.
        let waited = scope.spawn(|| {
            eventually("both instances wrote", || {
                balanced.instances.iter().all(|it| !it.get("/metrics").1.contains("_seconds_count 0"))
            });
            balanced.instances[0].signal(Signal::SIGKILL);
            let at_kill = next.load(Ordering::Relaxed);
            eventually("the other took over", || {
                broken.load(Ordering::Relaxed) > 0 && next.load(Ordering::Relaxed) > at_kill + 500
            });
        });
        let waited = waited.join();
        is_done.store(true, Ordering::Relaxed);
        waited.unwrap();
        writers.into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    let stored =
        database.connect().run(&format!("SELECT count(*) FROM notes WHERE id IN ({})", acknowledged.join(", ")));
    assert_eq!(stored, acknowledged.len().to_string());
}

#[test]
fn the_proxy_protocol_gives_the_clients_address() {
    let database = Database::new(SCHEMA);
    let addresses = [0, 1].map(|_| format!("127.0.0.1:{}", free_port()));
    let [proxy, peer] = addresses.each_ref().map(|own| {
        Proxy::start(&database, POLICY, &["--proxy-protocol", "--listen", own, "--peer", &addresses.join(",")])
    });
    let log_in = |header: &[u8], password| {
        let mut client = Client::open(proxy.port);
        header.chunks(7).for_each(|piece| client.send(&[piece.to_vec()]));
        client.log_in(3 << 16, password, &[("user", "bob"), ("database", &database.name)]).ok()
    };
    let first = b"PROXY TCP6 2001:db8::7 2001:db8::1 4711 5432\r\n";
    let second = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x07\xc0\0\x02\x01\x12\x67\x15\x38";
    assert!([&first[..], second, b""].iter().all(|header| log_in(header, "wrong").is_none()));
    let log = proxy.log();
    assert!(["[2001:db8::7]:4711", "192.0.2.7:4711", "no PROXY header"].iter().all(|it| log.contains(it)), "{log}");
    let mut bob = log_in(second, PASSWORD).unwrap();
    bob.send(&[query("SELECT pg_sleep(60)")]);
    eventually("it slept", || is_running(&database, "pg_sleep"));
    Client::open(peer.port)
        .batch(&[first.to_vec(), sized(&[&80_877_102_u32.to_be_bytes(), &bob.cancel_key[..]].concat())]);
    assert_eq!(bob.until("Z").brief(), "57014");

    let port = free_port();
    let settings = format!(
        "listen rowgate\n mode tcp\n bind 127.0.0.1:{port}\n server one {} check send-proxy-v2\n",
        addresses[0]
    );
    let file = format!("haproxy{port}.cfg");
    let _haproxy = Daemon::start(database.postgres, "haproxy", &["-db", "-f", &file], &[(&file, settings)], port);
    let mut alice = Client::connect(port, PASSWORD, &[("user", "alice"), ("database", &database.name)]).unwrap();
    assert_eq!(alice.ask(IDS), "1;3");
}
