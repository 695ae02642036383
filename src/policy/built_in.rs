//! The names of Rowgate's own settings and placeholders, which no attribute may have.

pub const ACT_AS: &str = "act_as";
pub const TOKEN: &str = "token";
pub const CONTEXT: &str = "context";
pub const COMPANY: &str = "company";
pub const ENTRY_POINT: &str = "entry_point";

pub const PLACEHOLDERS: [&str; 3] = ["user", "login", CONTEXT];

pub fn is_built_in(name: &str) -> bool {
    PLACEHOLDERS.contains(&name) || [ACT_AS, TOKEN, COMPANY, ENTRY_POINT].contains(&name)
}
