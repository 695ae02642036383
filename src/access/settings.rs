//! Which of the server's settings a client may change.

use super::Access;
use crate::error::{SqlError, SqlResult, sqlstate};

/// They switch the account, print plans with the policy's text and row estimates, or tell how many hidden rows match.
const CLOSED: [&str; 9] = [
    "role",
    "session_authorization",
    "debug_print_parse",
    "debug_print_plan",
    "debug_print_rewritten",
    "debug_print_raw_parse",
    "gin_fuzzy_search_limit",
    "trace_notify",
    "trace_sort",
];

/// With another value the server would read the statement, or a policy, differently from Rowgate.
const PINNED: [(&str, bool); 3] =
    [("standard_conforming_strings", true), ("array_nulls", true), ("transform_null_equals", false)];

/// The server reads a prepared statement's literals and names by these.
pub const READING: [&str; 7] =
    ["timezone", "timezone_abbreviations", "datestyle", "intervalstyle", "lc_monetary", "xmloption", "search_path"];

impl Access {
    /// Whether the proxy can do without knowing the setting's value.
    pub fn is_harmless_setting(&self, name: &str) -> bool {
        !(name.starts_with("rowgate.")
            || matches!(name, "search_path" | "client_encoding")
            || PINNED.iter().any(|(pinned, _)| *pinned == name))
    }

    /// `name` is in lower case. `value` is None for a reset.
    pub fn check_server_setting(&self, name: &str, value: Option<&str>) -> SqlResult<()> {
        let Some(value) = value else { return Ok(()) };
        if self.is_sysadmin() {
            // Even where a statement ends depends on this one, so the proxy could not follow the session.
            let is_off = name == "standard_conforming_strings" && boolean(value) != Some(true);
            return if is_off { Err(SqlError::unsupported("standard_conforming_strings = off")) } else { Ok(()) };
        }
        let denied = || SqlError::denied(&self.identity.user, format!("set \"{name}\""));
        if let Some((_, required)) = PINNED.iter().find(|(pinned, _)| *pinned == name) {
            let why = format!("Rowgate reads statements with it {}.", if *required { "on" } else { "off" });
            return if boolean(value) == Some(*required) { Ok(()) } else { Err(denied().with_detail(why)) };
        }
        match self.rules.catalog.snapshot.settings.get(name) {
            _ if CLOSED.contains(&name) => Err(denied()),
            // Versions differ on whether it is a space.
            _ if name == "search_path" && value.contains('\x0b') => Err(denied()),
            Some(true) => Ok(()),
            Some(false) => Err(denied()),
            None if name.contains('.') || name == "seed" => Ok(()),
            None => Err(SqlError::new(
                sqlstate::UNDEFINED_OBJECT,
                format!("unrecognized configuration parameter \"{name}\""),
            )),
        }
    }
}

pub fn boolean(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "on" | "true" | "t" | "yes" | "y" | "1" => Some(true),
        "off" | "false" | "f" | "no" | "n" | "0" => Some(false),
        _ => None,
    }
}
