//! What the connection parameters mean. Each is obeyed, harmless, or refused by name.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::UpstreamError;
use super::conninfo::{Conninfo, Environment, home_file, invalid};
use super::hosts::Wanted;
use super::login::Methods;
use super::socket::Keepalive;
use super::tls::Tls;

const DEFAULT_PORT: u16 = 5432;
/// Debian's and Red Hat's, then that of PostgreSQL's own build.
pub const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// These change nothing here. No server since PostgreSQL 14 compresses, Rowgate never logs in with GSSAPI or OAuth, it speaks
/// the oldest protocol, and `sslpassword` has no effect on a plain key. `supa` is a label that Supabase adds.
const HARMLESS: [&str; 11] = [
    "sslcompression",
    "krbsrvname",
    "gsslib",
    "gssdelegation",
    "oauth_issuer",
    "oauth_client_id",
    "oauth_client_secret",
    "oauth_scope",
    "max_protocol_version",
    "sslpassword",
    "supa",
];

/// Has no `Debug`, since it holds the password.
pub struct Config {
    pub hosts: Vec<Host>,
    pub user: String,
    pub database: String,
    pub password: Option<String>,
    pub passfile: Option<PathBuf>,
    /// For the startup packet: `options`, `application_name`, and the settings from `PGTZ` and its like.
    pub startup: Vec<(&'static str, String)>,
    pub methods: Methods,
    pub tls: Tls,
    pub keepalive: Keepalive,
    /// Zero or less waits without end.
    pub connect_timeout: Option<Duration>,
    /// The hosts are tried for each of these in turn.
    pub wanted: &'static [Wanted],
    pub shuffles_hosts: bool,
    /// The operating system's user who must be behind a Unix socket.
    pub peer: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Host {
    /// A host's name or a socket's folder. Beside `hostaddr` it serves only TLS and the password file.
    pub name: String,
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Host {
    pub fn socket_file(&self) -> Option<PathBuf> {
        let is_folder = self.address.is_none() && self.name.starts_with('/');
        is_folder.then(|| Path::new(&self.name).join(format!(".s.PGSQL.{}", self.port)))
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.name, self.port)
    }
}

impl Config {
    pub fn read(text: &str, environment: Environment<'_>) -> Result<Self, UpstreamError> {
        let mut given = Conninfo::read(text, environment)?;
        let own_name = || Some(nix::unistd::User::from_uid(nix::unistd::Uid::effective()).ok()??.name);
        let user = given.take("user").or_else(own_name).ok_or_else(|| invalid("it names no user"))?;
        let fallback_name = given.take("fallback_application_name");
        let startup = [
            ("options", given.take("options")),
            ("application_name", given.take("application_name").or(fallback_name)),
            ("timezone", environment("PGTZ")),
            ("datestyle", environment("PGDATESTYLE")),
            ("geqo", environment("PGGEQO")),
        ];
        let seconds = |it: i32| u64::try_from(it).ok().filter(|it| *it > 0).map_or(Duration::MAX, Duration::from_secs);
        let config = Self {
            hosts: hosts(&mut given)?,
            database: given.take("dbname").unwrap_or_else(|| user.clone()),
            user,
            password: given.take("password"),
            passfile: given.take("passfile").map(PathBuf::from).or_else(|| home_file(".pgpass", environment)),
            startup: startup.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
            methods: Methods::read(&mut given)?,
            tls: Tls::read(&mut given, environment)?,
            keepalive: Keepalive::read(&mut given)?,
            connect_timeout: given.number("connect_timeout")?.map(seconds),
            wanted: given.choice("target_session_attrs", &Wanted::NAMES)?.unwrap_or(&[Wanted::Any]),
            shuffles_hosts: given.choice("load_balance_hosts", &[("disable", false), ("random", true)])? == Some(true),
            peer: given.take("requirepeer"),
        };
        given.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        given.choice("replication", &[("false", ()), ("off", ()), ("no", ()), ("0", ())])?;
        given.choice("client_encoding", &[("UTF8", ()), ("UTF-8", ()), ("auto", ())])?;
        given.choice("min_protocol_version", &[("3.0", ())])?;
        HARMLESS.iter().for_each(|it| drop(given.take(it)));
        given.refuse_the_rest().map(|()| config)
    }
}

fn hosts(given: &mut Conninfo) -> Result<Vec<Host>, UpstreamError> {
    let [names, addresses, ports] = ["host", "hostaddr", "port"]
        .map(|key| given.take(key).map_or_else(Vec::new, |it| it.split(',').map(str::to_owned).collect()));
    let count = names.len().max(addresses.len()).max(1);
    if [&names, &addresses].iter().any(|it| ![0, count].contains(&it.len())) || ![0, 1, count].contains(&ports.len()) {
        return Err(invalid("host, hostaddr and port must list the same number of items"));
    }
    let host = |position: usize| {
        let [name, address, port] =
            [names.get(position), addresses.get(position), ports.get(position).or(ports.first())]
                .map(|it| it.filter(|it| !it.is_empty()));
        let port = port.map_or(Some(DEFAULT_PORT), |it| it.trim().parse().ok().filter(|it| *it > 0));
        let port = port.ok_or_else(|| invalid("port must be a number from 1 to 65535"))?;
        let mut folders = SOCKET_FOLDERS.into_iter();
        let folder = || folders.find(|it| Path::new(it).join(format!(".s.PGSQL.{port}")).exists());
        let name = name.or(address).map(String::as_str).or_else(folder).unwrap_or(SOCKET_FOLDERS[0]);
        if name.starts_with('@') {
            return Err(invalid("rowgate does not support a host in the abstract namespace"));
        }
        let address =
            address.map(|it| it.parse()).transpose().map_err(|_| invalid("hostaddr must be an IP address"))?;
        Ok(Host { name: name.to_owned(), address, port })
    };
    (0..count).map(host).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The user, password, database, hosts and startup parameters, or the error.
    fn summary(text: &str, variables: &[(&str, &str)]) -> String {
        let environment = |name: &str| {
            let found = variables.iter().chain(&[("HOME", "/nonexistent")]).find(|(it, _)| *it == name);
            found.map(|(_, value)| (*value).to_owned())
        };
        match Config::read(text, &environment) {
            Ok(Config { user, password, database, hosts, startup, .. }) => {
                let hosts: Vec<String> = hosts.iter().map(Host::to_string).collect();
                format!("{user} {} {database} {} {startup:?}", password.unwrap_or_default(), hosts.join(","))
            }
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn the_strings_that_providers_hand_out_are_read_as_they_stand() {
        for (text, expected) in [
            (
                "postgresql://ann:pw@ep-calm-1.eu.neon.example/neondb?sslmode=require&channel_binding=require&options=endpoint%3Dep-calm-1",
                r#"ann pw neondb ep-calm-1.eu.neon.example:5432 [("options", "endpoint=ep-calm-1")]"#,
            ),
            (
                "postgres://postgres.abc:p%40w?x@pooler.supabase.example:5432/postgres?sslmode=require&supa=base-pooler.x",
                "postgres.abc p@w?x postgres pooler.supabase.example:5432 []",
            ),
            (
                "host=shop.rds.example port=5432 dbname=shop user=ann password='a b\\'c' sslmode=require gssencmode=disable",
                "ann a b'c shop shop.rds.example:5432 []",
            ),
            (
                "postgresql://ann:pw@/shop?host=/cloudsql/project:region:one",
                "ann pw shop /cloudsql/project:region:one:5432 []",
            ),
            ("sslmode=disable dbname=shop user=ann hostaddr=192.0.2.7", "ann  shop 192.0.2.7:5432 []"),
            ("postgres://ann%40one:pw@one.azure.example/shop?ssl=true", "ann@one pw shop one.azure.example:5432 []"),
            ("postgres://ann@[::1]:5433,two/?dbname=shop", "ann  shop ::1:5433,two:5432 []"),
            ("postgres://ann:ab/cd@one/shop?sslcrl=", "ann ab/cd shop one:5432 []"),
            ("postgres://ann@one:1/shop?port=2", "ann  shop one:2 []"),
        ] {
            assert_eq!(summary(text, &[]), expected);
        }
    }

    #[test]
    fn variables_fill_in_what_the_string_leaves_out() {
        let variables = [("PGHOST", "one"), ("PGUSER", "ann"), ("PGPORT", "7"), ("PGPASSWORD", "pw"), ("PGTZ", "UTC")];
        assert_eq!(summary("", &variables), r#"ann pw ann one:7 [("timezone", "UTC")]"#);
        assert_eq!(summary("shop", &variables), r#"ann pw shop one:7 [("timezone", "UTC")]"#);
        assert_eq!(summary("postgres://bob@two/shop", &variables), r#"bob pw shop two:7 [("timezone", "UTC")]"#);
    }

    #[test]
    fn what_cannot_be_obeyed_is_refused_by_name_and_no_password_is_quoted() {
        for (text, named) in [
            ("gssencmode=require", "gssencmode"),
            ("sslcrl=list.pem", "sslcrl"),
            ("replication=database", "replication"),
            ("require_auth=md5,!password", "require_auth"),
            ("sslnegotiation=direct", "sslmode=require"),
            ("ssl_max_protocol_version=TLSv1.1", "ssl_max_protocol_version"),
            ("postgres://ann@one/shop?pgbouncer=true", "transaction pooler"),
            ("postgres://ann@one/shop?schema=public", "\"schema\""),
            ("host=a,b port=1,2,3", "same number"),
            ("postgres://ann:x@hunter2@one/shop", "%40"),
            ("password=x hunter2", "quote"),
            ("password=x hunter2=y", "quotes"),
            ("mysql://ann:hunter2@one/shop?a=b", "postgres://"),
        ] {
            let said = summary(text, &[]);
            assert!(said.starts_with("invalid") && said.contains(named) && !said.contains("hunter2"), "{text}: {said}");
        }
    }
}
