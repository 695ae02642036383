//! The error that a client sees: a SQLSTATE and its cause.

/// The SQLSTATE codes that Rowgate raises itself, under PostgreSQL's names for them.
pub(crate) mod sqlstate {
    pub const WARNING: &str = "01000";
    pub const CONNECTION_FAILURE: &str = "08006";
    pub const PROTOCOL_VIOLATION: &str = "08P01";
    pub const FEATURE_NOT_SUPPORTED: &str = "0A000";
    pub const CHARACTER_NOT_IN_REPERTOIRE: &str = "22021";
    pub const INVALID_PARAMETER_VALUE: &str = "22023";
    pub const INVALID_TEXT_REPRESENTATION: &str = "22P02";
    pub const UNTRANSLATABLE_CHARACTER: &str = "22P05";
    pub const ACTIVE_SQL_TRANSACTION: &str = "25001";
    pub const NO_ACTIVE_SQL_TRANSACTION: &str = "25P01";
    pub const INVALID_SQL_STATEMENT_NAME: &str = "26000";
    pub const INVALID_AUTHORIZATION: &str = "28000";
    pub const INVALID_PASSWORD: &str = "28P01";
    pub const INVALID_CATALOG_NAME: &str = "3D000";
    pub const SERIALIZATION_FAILURE: &str = "40001";
    pub const INSUFFICIENT_PRIVILEGE: &str = "42501";
    pub const SYNTAX_ERROR: &str = "42601";
    pub const AMBIGUOUS_COLUMN: &str = "42702";
    pub const UNDEFINED_COLUMN: &str = "42703";
    pub const UNDEFINED_OBJECT: &str = "42704";
    pub const DUPLICATE_ALIAS: &str = "42712";
    pub const WRONG_OBJECT_TYPE: &str = "42809";
    pub const UNDEFINED_FUNCTION: &str = "42883";
    pub const UNDEFINED_TABLE: &str = "42P01";
    pub const UNDEFINED_PARAMETER: &str = "42P02";
    pub const WINDOWING_ERROR: &str = "42P20";
    pub const DUPLICATE_PREPARED_STATEMENT: &str = "42P05";
    pub const AMBIGUOUS_ALIAS: &str = "42P09";
    pub const INVALID_COLUMN_REFERENCE: &str = "42P10";
    pub const INVALID_RECURSION: &str = "42P19";
    pub const WITH_CHECK_OPTION_VIOLATION: &str = "44000";
    pub const OUT_OF_MEMORY: &str = "53200";
    pub const TOO_MANY_CONNECTIONS: &str = "53300";
    pub const PROGRAM_LIMIT_EXCEEDED: &str = "54000";
    pub const STATEMENT_TOO_COMPLEX: &str = "54001";
    pub const TOO_MANY_COLUMNS: &str = "54011";
    pub const OBJECT_NOT_IN_PREREQUISITE_STATE: &str = "55000";
    pub const LOCK_NOT_AVAILABLE: &str = "55P03";
    pub const QUERY_CANCELED: &str = "57014";
    pub const ADMIN_SHUTDOWN: &str = "57P01";
    pub const IO_ERROR: &str = "58030";
    pub const NO_DATA_FOUND: &str = "P0002";
    pub const TOO_MANY_ROWS: &str = "P0003";
    pub const INTERNAL_ERROR: &str = "XX000";
}

/// Why a statement or a login was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct SqlError {
    pub code: &'static str,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub place: Option<Place>,
}

/// Where in the client's text the fault is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// From the start of the one statement that was rewritten.
    Byte(usize),
    /// As the protocol has it: counted from 1, in all that the client sent.
    Character(usize),
}

pub type SqlResult<T> = Result<T, SqlError>;

impl SqlError {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), detail: None, hint: None, place: None }
    }

    /// A refusal that names the user, then the operation and its object.
    pub fn denied(user: &str, action: impl std::fmt::Display) -> Self {
        let message = format!("permission denied: user \"{user}\" may not {action}");
        Self::new(sqlstate::INSUFFICIENT_PRIVILEGE, message)
    }

    pub fn unsupported(what: impl std::fmt::Display) -> Self {
        Self::new(sqlstate::FEATURE_NOT_SUPPORTED, format!("rowgate does not support {what}"))
    }

    /// The proxy lets the statement wait, and tries again.
    pub fn locked(what: impl std::fmt::Display) -> Self {
        Self::new(
            sqlstate::LOCK_NOT_AVAILABLE,
            format!("rowgate cannot read {what} while another transaction has it locked"),
        )
    }

    pub fn syntax(message: impl Into<String>) -> Self {
        Self::new(sqlstate::SYNTAX_ERROR, message)
    }

    /// One of Rowgate's own assumptions failed, so the statement is refused.
    pub fn internal(what: impl std::fmt::Display) -> Self {
        Self::new(sqlstate::INTERNAL_ERROR, format!("rowgate refused the statement: {what}"))
    }

    /// For an error that was found in other text than the client's. `moved` gives the client's byte, if there is one.
    pub fn moved(self, moved: impl FnOnce(usize) -> Option<usize>) -> Self {
        let Some(Place::Byte(byte)) = self.place else { return self };
        Self { place: moved(byte).map(Place::Byte), ..self }
    }

    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Adds a hint if one of the known names is close to `name`.
    pub fn suggesting<S: AsRef<str>>(self, name: &str, known: impl IntoIterator<Item = S>) -> Self {
        Self { hint: crate::names::closest(name, known).map(|it| format!("Did you mean \"{}\"?", it.as_ref())), ..self }
    }

    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }
}
