//! Reads the bound values that the proxy must follow.

use super::resolved::ResolvedSettings;
use super::statements::Statement;
use crate::catalog::oids;
use crate::error::{SqlError, SqlResult};
use crate::wire::frontend::Bind;

/// An argument of `set_config`, as the server will read it.
pub fn parameter_text(
    bind: &Bind<'_>,
    statement: &Statement,
    resolved: &ResolvedSettings,
    number: usize,
    is_exact: bool,
) -> SqlResult<Option<String>> {
    let position = number.saturating_sub(1);
    let Some(value) = bind.values().nth(position).flatten() else { return Ok(None) };
    let signed = || {
        value.iter().skip(1).fold(i64::from(value.first().copied().unwrap_or_default().cast_signed()), |sum, byte| {
            sum << 8 | i64::from(*byte)
        })
    };
    Ok(Some(
        match (statement.types(resolved).get(position).copied().unwrap_or_default(), bind.is_binary(position), value) {
            (0 | oids::BOOL, true, [flag @ (0 | 1)]) => (*flag == 1).to_string(),
            (oids::INT2 | oids::INT4 | oids::INT8, true, _) => signed().to_string(),
            (0 | oids::TEXT | oids::VARCHAR | oids::UNKNOWN, _, _) => resolved.encoding.decode(value)?.into_owned(),
            // Another type's text could reach the server as something else, as `name` is cut short.
            (oid, false, _) if !is_exact || oids::is_number(oid) || oid == oids::BOOL => {
                resolved.encoding.decode(value)?.into_owned()
            }
            _ => {
                return Err(
                    SqlError::unsupported("a parameter of this type in set_config()").with_hint("Pass it as text.")
                );
            }
        },
    ))
}
