//! What anyone may use without a grant.

use std::collections::HashSet;
use std::sync::LazyLock;

use crate::catalog::{Catalog, Function, Relation, TypeKind, Volatility};

type Names = LazyLock<HashSet<&'static str>>;

static BUILTIN_FUNCTIONS: Names = LazyLock::new(|| names(include_str!("builtin_functions.txt")));
static EXTENSION_FUNCTIONS: Names = LazyLock::new(|| names(include_str!("extension_functions.txt")));
static SYSTEM_RELATIONS: Names = LazyLock::new(|| names(include_str!("system_relations.txt")));
static PUBLIC_SETTINGS: Names = LazyLock::new(|| names(include_str!("public_settings.txt")));

fn names(list: &'static str) -> HashSet<&'static str> {
    list.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace).collect()
}

pub fn is_public_function(catalog: &Catalog, function: &Function) -> bool {
    let name = function.name.name.as_str();
    let immutable = function.volatility == Volatility::Immutable;
    if function.is_builtin() {
        return immutable || BUILTIN_FUNCTIONS.contains(name);
    }
    match (function.in_extension, function.language.as_str()) {
        (true, "c") => immutable || EXTENSION_FUNCTIONS.contains(name),
        // Extensions wrap their C functions in these, such as `replace(citext, ...)` and `max(citext)`.
        (true, "internal" | "sql") => immutable,
        // CREATE TYPE ... AS RANGE makes constructors.
        (false, "internal") => {
            immutable && matches!(catalog.type_kind(function.returns), Some(TypeKind::Range | TypeKind::Multirange))
        }
        _ => false,
    }
}

/// Operators may also depend on a setting, as pg_trgm's `%` and `timestamptz + interval` do.
pub fn is_public_operator(catalog: &Catalog, function: &Function) -> bool {
    let is_compiled = function.is_builtin() || function.in_extension && function.language == "c";
    is_compiled && function.volatility <= Volatility::Stable || is_public_function(catalog, function)
}

pub fn is_public_relation(relation: &Relation) -> bool {
    let name = relation.name.name.as_str();
    match relation.name.schema.as_str() {
        "pg_catalog" => SYSTEM_RELATIONS.contains(name) || is_shown_empty(relation),
        // User mappings hold passwords.
        "information_schema" => !name.contains("user_mapping"),
        _ => false,
    }
}

/// `pg_dump` cannot do without these, and they hold other servers' passwords.
pub fn is_shown_empty(relation: &Relation) -> bool {
    relation.name.schema == "pg_catalog"
        && matches!(relation.name.name.as_str(), "pg_subscription" | "pg_user_mappings")
}

/// Those that any user may change are public too.
pub fn is_public_setting(name: &str) -> bool {
    PUBLIC_SETTINGS.contains(name)
}
