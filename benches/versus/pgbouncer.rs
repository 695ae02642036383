//! The peer: PgBouncer with its default settings, but for the pools.

use crate::pgbench::{Protocol, Side};
use crate::support::{Daemon, Database, PASSWORD, free_port};

pub struct PgBouncer {
    _process: Daemon,
    port: u16,
}

impl PgBouncer {
    pub fn start(database: &Database<'_>, users: &[&str], pool_size: usize) -> Self {
        let (postgres, port) = (database.postgres, free_port());
        let target = format!("host=127.0.0.1 port={} dbname={}", postgres.port, database.name);
        // Before 1.21 it keeps prepared statements only in session mode, which is also its cheapest.
        let settings = format!(
            "[databases]\nsimple = {target} pool_mode=transaction\nprepared = {target} pool_mode=session\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = users.txt\ndefault_pool_size = {pool_size}\n\
             max_client_conn = 1000\nquery_wait_timeout = 0\nserver_idle_timeout = 0\nlog_connections = 0\nlog_disconnections = 0\n"
        );
        let logins: String = users.iter().map(|user| format!("\"{user}\" \"{PASSWORD}\"\n")).collect();
        let files = [("pgbouncer.ini", settings), ("users.txt", logins)];
        Self { _process: Daemon::start(postgres, "pgbouncer", &["pgbouncer.ini"], &files, port), port }
    }

    pub fn side(&self, user: &'static str, protocol: Protocol) -> Side {
        Side { port: self.port, user, database: protocol.name().to_owned() }
    }
}
