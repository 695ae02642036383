//! What happens on a connection, apart from what one statement returns.

mod cache;
mod constructs;
mod copy;
mod disclosure;
mod faults;
mod generated;
mod identity;
mod limits;
mod memory;
mod migrations;
mod naming;
mod observing;
mod operation;
mod pooling;
mod portals;
mod protocol;
mod scale_out;
mod schema;
mod sequences;
mod servers;
mod state;
mod tls;
mod tokens;

use crate::support::{Database, Proxy};

const SCHEMA: &str = "
CREATE TABLE notes (id int PRIMARY KEY, owner text, body text, secret text DEFAULT 'kept', tenant int DEFAULT 1);
CREATE TABLE open (id int, body text);
CREATE TABLE closed (id int);
INSERT INTO notes (id, owner, body, tenant) VALUES (1, 'alice', 'one', 1), (2, 'bob', 'two', 1), (3, 'alice', 'three', 2)";

const POLICY: &str = "
version: 1
attributes: { tenant: int }
tables: { notes: { fields: { secret: trim } } }
privileges: { write: { tables: { notes: delete, open: delete } } }
roles: { writer: { privileges: [write] }, tenant: { privileges: [write] }, dba: { sysadmin: true } }
policies:
  own: { applies_to: { role: writer }, primary_table: notes, where: 'owner = :user' }
  by_tenant: { applies_to: { role: tenant }, primary_table: notes, where: 'tenant = :tenant' }
  kiosk: { applies_to: { context: kiosk }, primary_table: notes, where: 'id = 1' }
users:
  alice: { password_env: PW, roles: [writer] }
  bob: { password_env: PW, roles: [writer] }
  fixed: { roles: [tenant], attributes: { tenant: 2 } }
  saas: { password_env: PW, roles: [tenant], may_set: [tenant] }
  app: { password_env: PW, act_as: '*', may_set: [tenant, context] }
  admin: { password_env: PW, roles: [dba] }
";

const IDS: &str = "SELECT id FROM notes ORDER BY id";
/// With one server connection, whatever a client leaves behind reaches the next.
const ONE_SERVER: [&str; 4] = ["--pool-mode", "transaction", "--pool-size", "1"];

fn start(flags: &[&str]) -> (Database<'static>, Proxy) {
    let database = Database::new(SCHEMA);
    let proxy = Proxy::start(&database, POLICY, flags);
    (database, proxy)
}

fn is_running(database: &Database<'_>, text: &str) -> bool {
    let sql = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state = 'active' AND pid <> pg_backend_pid() AND query LIKE '%{text}%'"
    );
    database.connect().run(&sql) != "0"
}
