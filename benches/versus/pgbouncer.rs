//! The peer: PgBouncer with its default settings, but for the pools.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Stdio};

use crate::pgbench::{Protocol, Side};
use crate::support::{Database, PASSWORD, eventually};

pub struct PgBouncer {
    process: Child,
    port: u16,
}

impl PgBouncer {
    pub fn start(database: &Database<'_>, users: &[&str], pool_size: usize) -> Self {
        let (postgres, port) =
            (database.postgres, TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port());
        let target = format!("host=127.0.0.1 port={} dbname={}", postgres.port, database.name);
        // Before 1.21 it keeps prepared statements only in session mode, which is also its cheapest.
        let settings = format!(
            "[databases]\nsimple = {target} pool_mode=transaction\nprepared = {target} pool_mode=session\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = users.txt\ndefault_pool_size = {pool_size}\n\
             max_client_conn = 1000\nquery_wait_timeout = 0\nlog_connections = 0\nlog_disconnections = 0\n"
        );
        let logins: String = users.iter().map(|user| format!("\"{user}\" \"{PASSWORD}\"\n")).collect();
        for (name, text) in [("pgbouncer.ini", settings), ("users.txt", logins)] {
            std::fs::write(postgres.folder.path().join(name), text).unwrap();
            postgres.give(&postgres.folder.path().join(name)).unwrap();
        }
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut places = std::env::split_paths(&path).chain([Path::new("/usr/sbin").to_owned()]);
        let program = places.find_map(|it| it.join("pgbouncer").canonicalize().ok()).unwrap();
        let process = postgres.command(program).arg("pgbouncer.ini").stderr(Stdio::null()).spawn().unwrap();
        eventually("PgBouncer listened", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { process, port }
    }

    pub fn side(&self, user: &'static str, protocol: Protocol) -> Side {
        Side { port: self.port, user, database: protocol.name().to_owned() }
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
