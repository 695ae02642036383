//! Reads a connection string as libpq does: a URL or `key=value` pairs, then a service file, then the `PG*` variables.
//!
//! No message quotes a value, since a password with a stray character can end up in any of them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::UpstreamError;

const URL_FORM: &str = "write it as postgres://user:password@host:5432/database";

/// The parameters that have a variable, by PostgreSQL's manual. `PGCLIENTENCODING` is left out, since each client of the
/// proxy chooses its own encoding.
const VARIABLES: [(&str, &str); 33] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("sslmode", "PGSSLMODE"),
    ("requiressl", "PGREQUIRESSL"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslcompression", "PGSSLCOMPRESSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("max_protocol_version", "PGMAXPROTOCOLVERSION"),
    ("requirepeer", "PGREQUIREPEER"),
    ("gssencmode", "PGGSSENCMODE"),
    ("krbsrvname", "PGKRBSRVNAME"),
    ("gssdelegation", "PGGSSDELEGATION"),
];

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Each parameter is taken out by the code that obeys it. Whatever is left is refused.
pub struct Conninfo(BTreeMap<String, String>);

pub fn invalid(cause: impl Into<String>) -> UpstreamError {
    UpstreamError::Address(cause.into())
}

impl Conninfo {
    pub fn read(text: &str, environment: Environment<'_>) -> Result<Self, UpstreamError> {
        let url = text.strip_prefix("postgresql://").or_else(|| text.strip_prefix("postgres://"));
        let given = match url {
            Some(rest) => from_url(rest)?,
            None if text.split('=').next().is_some_and(|it| it.contains([':', '@'])) => return Err(invalid(URL_FORM)),
            None if text.contains('=') || text.is_empty() => from_pairs(text)?,
            None => vec![("dbname".to_owned(), text.to_owned())],
        };
        let mut values: BTreeMap<String, String> = given.into_iter().collect();
        if let Some(name) = values.remove("service").or_else(|| environment("PGSERVICE")) {
            for (key, value) in from_service(&name, environment)? {
                values.entry(key).or_insert(value);
            }
        }
        for (key, variable) in VARIABLES {
            if let Some(value) = environment(variable) {
                values.entry(key.to_owned()).or_insert(value);
            }
        }
        Ok(Self(values))
    }

    /// An empty value stands for the default.
    pub fn take(&mut self, key: &str) -> Option<String> {
        self.0.remove(key).filter(|it| !it.is_empty())
    }

    pub fn number(&mut self, key: &str) -> Result<Option<i32>, UpstreamError> {
        let parsed = self.take(key).map(|it| it.trim().parse()).transpose();
        parsed.map_err(|_| invalid(format!("{key} must be a whole number")))
    }

    /// What goes with the parameter's value. Those that are not listed are wrong, or cannot be obeyed.
    pub fn choice<T: Copy>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, UpstreamError> {
        let Some(value) = self.0.remove(key) else { return Ok(None) };
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&value));
        found
            .map(|(_, it)| Some(*it))
            .ok_or_else(|| invalid(format!("rowgate supports only these for {key}: {}", names())))
    }

    pub fn refuse_the_rest(self) -> Result<(), UpstreamError> {
        let is_name = |key: &str| key.bytes().all(|it| it.is_ascii_alphabetic() || it == b'_');
        match self.0.into_iter().find(|(key, value)| !value.is_empty() || !is_name(key)).map(|(key, _)| key) {
            None => Ok(()),
            Some(key) if key == "pgbouncer" => {
                Err(invalid("pgbouncer=true marks a transaction pooler; use the database's direct address"))
            }
            Some(key) if is_name(&key) => Err(invalid(format!("rowgate does not support the parameter \"{key}\""))),
            Some(_) => Err(invalid("a parameter has no valid name; a password may need quotes or percent-encoding")),
        }
    }
}

pub fn home_file(name: &str, environment: Environment<'_>) -> Option<PathBuf> {
    let home = environment("HOME").filter(|it| !it.is_empty()).map(PathBuf::from);
    Some(home.or_else(|| Some(nix::unistd::User::from_uid(nix::unistd::Uid::effective()).ok()??.dir))?.join(name))
}

/// `user:password@host:port,host:port/dbname?key=value&...`, in which each part may be missing.
fn from_url(text: &str) -> Result<Vec<(String, String)>, UpstreamError> {
    // A password may hold a bare `/`, as generated ones often do. An `@` after `?` is a parameter's.
    let is_credentials = |before: &str| !before.contains('/') || before.contains(':') && !before.contains('?');
    let (credentials, text) = text.split_once('@').filter(|(before, _)| is_credentials(before)).unwrap_or(("", text));
    let (text, query) = text.split_once('?').unwrap_or((text, ""));
    let (addresses, dbname) = text.split_once('/').unwrap_or((text, ""));
    if addresses.contains('@') || credentials.is_empty() && dbname.contains('@') {
        return Err(invalid("in a password, write \"@\" as %40, \"/\" as %2F and \"?\" as %3F"));
    }
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for address in addresses.split(',') {
        let (host, port) = match address.strip_prefix('[') {
            Some(bracketed) => match bracketed.split_once(']').ok_or_else(|| invalid(URL_FORM))? {
                (host, "") => (host, ""),
                (host, rest) => (host, rest.strip_prefix(':').ok_or_else(|| invalid(URL_FORM))?),
            },
            None => address.split_once(':').unwrap_or((address, "")),
        };
        hosts.push(host);
        ports.push(port);
    }
    let ((user, password), hosts, ports) =
        (credentials.split_once(':').unwrap_or((credentials, "")), hosts.join(","), ports.join(","));
    let mut pairs =
        vec![("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", dbname)];
    pairs.retain(|(_, value)| !value.is_empty());
    for pair in query.split('&').filter(|it| !it.is_empty()) {
        pairs.push(match pair.split_once('=').ok_or_else(|| invalid("write each parameter as key=value"))? {
            // JDBC's spelling.
            ("ssl", "true") => ("sslmode", "require"),
            other => other,
        });
    }
    let decode = |text: &str| {
        let decoded = percent_encoding::percent_decode_str(text).decode_utf8().ok().filter(|it| !it.contains('\0'));
        decoded.map(String::from).ok_or_else(|| invalid("a percent-encoded part is not text"))
    };
    pairs.into_iter().map(|(key, value)| Ok((decode(key)?, decode(value)?))).collect()
}

/// `key = value` or `key = 'a value'`. A backslash keeps the next character.
fn from_pairs(mut text: &str) -> Result<Vec<(String, String)>, UpstreamError> {
    let mut pairs = Vec::new();
    while !text.trim_ascii().is_empty() {
        let named = text.split_once('=').map(|(key, rest)| (key.trim_ascii(), rest.trim_ascii_start()));
        let (key, rest) = named
            .filter(|(key, _)| !key.contains(char::is_whitespace))
            .ok_or_else(|| invalid("write each parameter as key=value, and quote a value that has spaces"))?;
        let (is_quoted, mut value) = (rest.starts_with('\''), String::new());
        let mut characters = rest.strip_prefix('\'').unwrap_or(rest).chars();
        loop {
            match characters.next() {
                Some('\\') => value.extend(characters.next()),
                Some('\'') if is_quoted => break,
                Some(character) if is_quoted || !character.is_ascii_whitespace() => value.push(character),
                None if is_quoted => return Err(invalid("a quoted value has no end")),
                _ => break,
            }
        }
        pairs.push((key.to_owned(), value));
        text = characters.as_str();
    }
    Ok(pairs)
}

/// The section `[name]` of the user's service file, or else of the system's.
fn from_service(name: &str, environment: Environment<'_>) -> Result<Vec<(String, String)>, UpstreamError> {
    let own = environment("PGSERVICEFILE").map(PathBuf::from).or_else(|| home_file(".pg_service.conf", environment));
    let folder = environment("PGSYSCONFDIR").unwrap_or_else(|| "/etc/postgresql-common".to_owned());
    for file in own.into_iter().chain([PathBuf::from(folder).join("pg_service.conf")]) {
        let (text, heading) = (std::fs::read_to_string(&file).unwrap_or_default(), format!("[{name}]"));
        let lines = text.lines().map(str::trim).filter(|it| !it.is_empty() && !it.starts_with('#'));
        let mut section = lines.skip_while(|it| *it != heading);
        if section.next().is_some() {
            let pair = |line: &str| line.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned()));
            let pairs: Option<_> = section.take_while(|it| !it.starts_with('[')).map(pair).collect();
            return pairs.ok_or_else(|| invalid(format!("{} has a line that is not key=value", file.display())));
        }
    }
    Err(invalid(format!("no service file defines the service \"{name}\"")))
}
