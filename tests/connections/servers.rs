//! Server connections: their number, their age, and their going silent or ceasing to fit.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::{IDS, POLICY, SCHEMA, start};
use crate::support::client::*;
use crate::support::{Daemon, Database, PASSWORD, Postgres, Proxy, eventually, finished, free_port, rowgate};

/// Passes bytes on until `silence`. From then on the older connections stay open, and lose all that is sent.
struct Tunnel {
    url: String,
    era: Arc<AtomicUsize>,
}

impl Tunnel {
    /// It pauses after each 8 KiB on the way to the server.
    fn to(database: &Database<'_>, pause: Duration) -> Self {
        let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), database.postgres.port);
        let url = database.url().replace(&format!("127.0.0.1:{port}"), &listener.local_addr().unwrap().to_string());
        let tunnel = Self { url, era: Arc::default() };
        let era = Arc::clone(&tunnel.era);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let (far, born) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), era.load(Ordering::Relaxed));
                let ways = [(near.try_clone().unwrap(), far.try_clone().unwrap(), true), (far, near, false)];
                for (mut from, mut to, is_upload) in ways {
                    let (era, mut buffer) = (Arc::clone(&era), [0; 8192]);
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || {
                        let is_live = || era.load(Ordering::Relaxed) == born;
                        while let Ok(count @ 1..) = from.read(&mut buffer) {
                            let _ = to.write_all(if is_live() { &buffer[..count] } else { &[] });
                            std::thread::sleep(if count == buffer.len() && is_upload { pause } else { Duration::ZERO });
                        }
                        let _ = is_live().then(|| to.shutdown(std::net::Shutdown::Both));
                    });
                }
            }
        });
        tunnel
    }

    fn silence(&self) {
        self.era.fetch_add(1, Ordering::Relaxed);
    }
}

#[test]
fn work_goes_on_after_open_connections_have_gone_silent() {
    let database = Database::new(SCHEMA);
    let tunnel = Tunnel::to(&database, Duration::ZERO);
    let proxy = Proxy::with_files(&tunnel.url, &[("policy.yaml", POLICY)], &[]);
    let (mut idle, mut writer, mut gone) = (proxy.connect("alice"), proxy.connect("alice"), proxy.connect("bob"));
    idle.run("SET timezone = 'Asia/Tokyo'");
    writer.run("BEGIN; UPDATE notes SET body = 'lost' WHERE id = 1");
    gone.run(IDS);
    drop(gone);
    // A slow statement is not taken for a silent connection.
    assert_eq!(idle.ask("SELECT 1 FROM pg_sleep(7)"), "1");
    tunnel.silence();
    assert_eq!(writer.ask("COMMIT"), "08006");
    // Its lock has gone with it.
    assert_eq!(proxy.connect("alice").ask("UPDATE notes SET tenant = 5 WHERE id = 1 RETURNING body"), "one");
    assert_eq!(idle.ask("SHOW timezone"), "Asia/Tokyo");
    assert!(!proxy.log().contains("refusing statements"), "{}", proxy.log());
}

#[test]
fn a_slow_upload_is_not_taken_for_a_silent_connection() {
    let database = Database::new(SCHEMA);
    let tunnel = Tunnel::to(&database, Duration::from_millis(100));
    let proxy = Proxy::with_files(&tunnel.url, &[("policy.yaml", POLICY)], &[]);
    assert_eq!(proxy.connect("alice").ask(&format!("SELECT length('{}')", "x".repeat(650_000))), "650000");
}

#[test]
fn writes_leave_a_primary_that_has_become_read_only() {
    let old = Postgres::start().unwrap();
    let database = Database::on(&old, SCHEMA);
    let new = super::scale_out::replica_of(&old);
    let both = database.url().replace(&format!(":{}/", old.port), &format!(":{},127.0.0.1:{}/", old.port, new.port));
    let url = format!("{both}?target_session_attrs=read-write");
    let proxies = ["session", "transaction"]
        .map(|mode| Proxy::with_files(&url, &[("policy.yaml", POLICY)], &["--pool-mode", mode]));
    let mut clients = proxies.each_ref().map(|it| it.connect("alice"));
    let backends =
        clients.each_mut().map(|it| it.run("SET default_transaction_read_only = on; SELECT pg_backend_pid()"));
    assert_eq!(clients.each_mut().map(|it| it.run("RESET ALL; SELECT pg_backend_pid()")), backends);
    let mut promoted = Database { postgres: &new, name: database.name.clone() }.connect();
    promoted.run("SELECT pg_promote()");
    database.connect().run("ALTER SYSTEM SET default_transaction_read_only = on");
    database.connect().run("SELECT pg_reload_conf()");
    eventually("the old one was read-only", || database.connect().run("SHOW transaction_read_only") == "on");
    for (proxy, client) in proxies.iter().zip(&mut clients) {
        eventually("an old client wrote", || client.ask("INSERT INTO open VALUES (1)").is_empty());
        eventually("a new client wrote", || proxy.connect("bob").ask("INSERT INTO open VALUES (2)").is_empty());
    }
    assert_eq!(promoted.run("SELECT count(*) FROM open"), "4");
}

#[test]
fn the_default_pool_follows_the_room_that_the_server_has() {
    let (database, proxy) = start(&[]);
    let mut clients: Vec<Client> = (0..25).map(|_| proxy.connect("alice")).collect();
    assert!(clients.iter_mut().all(|it| it.ask(IDS) == "1;3"));
    let account = format!("{}_limited", database.name);
    database.connect().run(&format!(
        "CREATE ROLE {account} LOGIN PASSWORD '{PASSWORD}' CONNECTION LIMIT 14 IN ROLE pg_read_all_data"
    ));
    let url = format!("postgres://{account}:{PASSWORD}@127.0.0.1:{}/{}", database.postgres.port, database.name);
    let small = Proxy::with_files(&url, &[("policy.yaml", POLICY)], &["--http", "127.0.0.1:0"]);
    let size: usize =
        small.log().split_once("the pool size is ").unwrap().1.split(',').next().unwrap().parse().unwrap();
    assert!((5..=10).contains(&size) && small.get("/metrics").1.contains(&format!("rowgate_pool_limit {size}\n")));
    // Where the server has less room than the pool, a client waits as it does for the pool.
    let mut first = small.connect("alice");
    first.run(IDS);
    database.connect().run(&format!("ALTER ROLE {account} CONNECTION LIMIT 1"));
    let answer = std::thread::scope(|scope| {
        let second = scope.spawn(|| small.connect("bob").ask(IDS));
        std::thread::sleep(Duration::from_secs(1));
        drop(first);
        second.join().unwrap()
    });
    assert_eq!(answer, "2");
}

#[test]
fn on_a_full_server_the_catalogs_connection_outlives_its_lifetime() {
    let database = Database::new(SCHEMA);
    let account = format!("{}_limited", database.name);
    database.connect().run(&format!("CREATE ROLE {account} LOGIN PASSWORD '{PASSWORD}' IN ROLE pg_read_all_data"));
    let url = format!("postgres://{account}:{PASSWORD}@127.0.0.1:{}/{}", database.postgres.port, database.name);
    let proxy = Proxy::with_files(&url, &[("policy.yaml", POLICY)], &["--server-lifetime", "2s"]);
    let mut alice = proxy.connect("alice");
    alice.run("BEGIN");
    database.connect().run(&format!("ALTER ROLE {account} CONNECTION LIMIT 1"));
    for _ in 0..6 {
        assert_eq!(alice.ask("SELECT count(*) FROM notes, pg_sleep(1)"), "2");
    }
}

#[test]
fn old_and_idle_server_connections_are_closed() {
    for flag in ["--server-lifetime", "--server-idle-timeout"] {
        let (database, proxy) = start(&["--pool-mode", "transaction", flag, "1s"]);
        let mut alice = proxy.connect("alice");
        let backend = alice.run("BEGIN; SELECT pg_backend_pid()");
        assert_eq!(alice.run("SELECT pg_backend_pid() FROM pg_sleep(2.2); COMMIT"), backend);
        let listed = format!("SELECT count(*) FROM pg_stat_activity WHERE pid = {backend}");
        eventually("it was closed", || database.connect().run(&listed) == "0");
        assert_eq!(alice.ask(IDS), "1;3");
    }
}

#[test]
fn a_transaction_pooler_is_refused_and_a_session_pooler_works() {
    let database = Database::new(SCHEMA);
    let (postgres, name) = (database.postgres, &database.name);
    let ignoring = "ignore_startup_parameters = search_path,array_nulls,transform_null_equals";
    for (mode, more) in
        [("transaction", ignoring), ("transaction", "server_round_robin = 1\nmin_pool_size = 3"), ("session", "")]
    {
        let port = free_port();
        let settings = format!(
            "[databases]\n{name} = host=127.0.0.1 port={} user=postgres password={}\n[pgbouncer]\nlisten_addr = 127.0.0.1
listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = {mode}\n{more}\n",
            postgres.port, postgres.password
        );
        let file = format!("pgbouncer{port}.ini");
        let _pooler = Daemon::start(postgres, "pgbouncer", &[&file], &[(&file, settings)], port);
        let url = format!("postgres://postgres@127.0.0.1:{port}/{name}");
        if mode == "session" {
            let proxy = Proxy::with_files(&url, &[("policy.yaml", POLICY)], &[]);
            assert_eq!(
                [proxy.connect("alice").extended(IDS, &[]).brief(), proxy.connect("bob").ask(IDS)],
                ["1;3", "2"]
            );
            database.connect().run(&format!("ALTER DATABASE {name} SET array_nulls = off"));
            database.connect().run("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()");
            eventually("the dropped setting was noticed", || {
                proxy.log().contains("ignores the startup setting array_nulls")
            });
        } else {
            let policy = crate::support::repository("policies/saas.yaml");
            let (status, said) = finished(rowgate(&["serve", "--upstream", &url, "--policy"]).arg(policy));
            assert!(status == 1 && said.contains("transaction pooler") && said.lines().count() == 1, "{said}");
        }
    }
}

#[test]
fn a_statement_has_the_same_name_on_every_server_connection_and_no_other_has_it() {
    let (_database, proxy) = start(&[]);
    let listed = "SELECT name, md5(statement) FROM pg_prepared_statements ORDER BY statement";
    let [mut first, mut second] = [(); 2].map(|()| proxy.connect("admin"));
    first.batch(&[parse("a", "SELECT 1", &[]), parse("b", "SELECT 2", &[]), parse("c", "SELECT 2", &[]), sync()]).ok();
    second.batch(&[parse("a", "SELECT 2", &[]), parse("b", "SELECT 1", &[]), sync()]).ok();
    assert_eq!(first.simple(listed).rows.len(), 2);
    assert_eq!(first.run(listed), second.run(listed));
}
