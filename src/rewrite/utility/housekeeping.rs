//! The statements that the proxy itself sends on a client's server connection.

use crate::names::quote_text;
use crate::rewrite::ServerSql;

/// A setting's name, its value or None for the server's default, and whether it ends with the transaction.
pub type Change<'a> = (&'a str, Option<&'a str>, bool);

/// Fails, and so aborts the transaction as the refused statement would have.
pub fn refusal() -> ServerSql {
    ServerSql("SELECT 'rowgate refused a statement'::pg_catalog.int4".to_owned())
}

/// Returns no rows, takes no snapshot, and works on a standby.
pub fn nothing() -> ServerSql {
    ServerSql("UNLISTEN \"rowgate nothing\"".to_owned())
}

/// For a server connection that goes to another client.
pub fn discard_all() -> ServerSql {
    ServerSql("DISCARD ALL".to_owned())
}

/// Makes `currval` and `lastval` fail until the next `nextval`.
pub fn discard_sequences() -> ServerSql {
    ServerSql("DISCARD SEQUENCES".to_owned())
}

pub fn commit() -> ServerSql {
    ServerSql("COMMIT".to_owned())
}

pub fn rollback() -> ServerSql {
    ServerSql("ROLLBACK".to_owned())
}

/// Reads the same in whatever encoding the last client left the connection.
fn quote_in_ascii(text: &str) -> String {
    let escape = |it: char| match it {
        '\'' | '\\' => format!("{it}{it}"),
        _ if it.is_ascii() => it.to_string(),
        _ => format!("\\U{:08x}", u32::from(it)),
    };
    format!("E'{}'", text.chars().map(escape).collect::<String>())
}

fn calls<'a>(changes: impl IntoIterator<Item = Change<'a>>) -> Vec<String> {
    let call = |(name, value, is_local): Change<'_>| {
        format!(
            "pg_catalog.set_config({}, {}, {is_local})",
            quote_in_ascii(name),
            value.map_or_else(|| "NULL".to_owned(), quote_in_ascii)
        )
    };
    changes.into_iter().map(call).collect()
}

/// Returns one row.
pub fn configure<'a>(changes: impl IntoIterator<Item = Change<'a>>) -> ServerSql {
    ServerSql(format!("SELECT {}", calls(changes).join(", ")))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    Named,
    AllSettings,
    /// As DISCARD ALL, but for the prepared statements, which other clients share.
    Session,
}

/// One statement without rows. A reset goes back to what the client connected with, which the server never saw.
pub fn reset<'a>(scope: Reset, then: impl IntoIterator<Item = Change<'a>>) -> ServerSql {
    let commands: &[&str] = match scope {
        Reset::Named => &[],
        Reset::AllSettings => &["RESET ALL"],
        Reset::Session => &[
            "CLOSE ALL",
            "SET SESSION AUTHORIZATION DEFAULT",
            "RESET ALL",
            "UNLISTEN *",
            "SELECT pg_catalog.pg_advisory_unlock_all()",
            "DISCARD TEMP",
            "DISCARD SEQUENCES",
        ],
    };
    let steps = commands
        .iter()
        .map(|it| format!("EXECUTE '{it}'; "))
        .chain(calls(then).into_iter().map(|it| format!("PERFORM {it}; ")));
    ServerSql(format!("DO {}", quote_text(&format!("BEGIN {}END", steps.collect::<String>()))))
}
