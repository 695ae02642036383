//! The keys of a policy file. The loader accepts exactly these, and the JSON Schema is made from them.

use Shape::{Any, Choice, Count, Either, Flag, Level, List, Map, Object, Operations, Text, Tree};

use super::model::Tier;

/// What a value looks like.
pub enum Shape {
    Any,
    Text,
    Flag,
    Count,
    /// In any case.
    Choice(&'static [&'static str]),
    /// A level, or a list of operations.
    Level,
    Operations,
    /// A single value counts as a list of one.
    List(&'static Shape),
    /// From the admin's own names.
    Map(&'static Shape),
    Object(&'static [Key]),
    Either(&'static [Shape]),
    /// A map of `CONSTRAINED`, which holds itself.
    Tree,
}

pub struct Key {
    pub name: &'static str,
    pub shape: Shape,
    pub about: &'static str,
    pub is_required: bool,
}

const fn key(name: &'static str, shape: Shape, about: &'static str) -> Key {
    Key { name, shape, about, is_required: false }
}

const fn required(name: &'static str, shape: Shape, about: &'static str) -> Key {
    Key { name, shape, about, is_required: true }
}

const NAMES: Shape = List(&Text);
const TABLE_GRANTS: Key = key("tables", Map(&Level), "The level on each table, or on schema.*");
const FIELD_GRANTS: Key =
    key("fields", Map(&Either(&[Level, Object(FIELD_GRANT)])), "The level on each field, written table.column");
const HELD_ROLES: Key = key("roles", List(&Either(&[Text, Object(HOLDING)])), "Roles, each in all or some companies");

pub const FILE: &[Key] = &[
    required("version", Choice(&["1"]), "The version of the format"),
    key("time_zone", Text, "Decides what today is, for valid time and features. Default UTC"),
    key("attributes", Map(&Text), "Values about the end user, each with its SQL type. Conditions use them as :name"),
    key("tables", Map(&Object(TABLE)), "Protected fields, companies and valid time"),
    key("privileges", Map(&Object(PRIVILEGE)), "What a task needs"),
    key("duties", Map(&Object(DUTY)), "Groups of privileges"),
    key("roles", Map(&Object(ROLE)), "Jobs"),
    key("constructs", Map(&Object(CONSTRUCT)), "Named queries that conditions can use as tables"),
    key("policies", Map(&Object(POLICY)), "Which rows are reachable"),
    key("users", Map(&Object(USER)), "Logins and end users"),
    key("groups", Map(&Object(GROUP)), "Roles for several users, or for a token's groups"),
    key("assignments", Map(&Object(ASSIGNMENT)), "Roles that a query gives"),
    key("segregation", Map(&Object(SEGREGATION)), "Duties that one person must not hold together"),
    key("entry_points", Map(&Object(ENTRY_POINT)), "The application's forms and jobs"),
    key("functions", Map(&Object(FUNCTION)), "How the database's own functions run"),
    key("features", Map(&Object(FEATURE)), "Switches for parts of the application"),
    key("tokens", Object(TOKENS), "Whose signed JWTs name an end user"),
    key("tests", List(&Object(TEST)), "What `rowgate test` expects"),
    key("silence", Either(&[NAMES, Map(&NAMES)]), "Warnings to leave out: their names, or each with its subjects"),
];

pub const TABLE: &[Key] = &[
    key("checked", Operations, "The operations that need a grant. Default all"),
    key("fields", Map(&Either(&[Choice(&["trim", "omit"]), Object(MASK)])), "Fields that need a grant of their own"),
    key("company", Text, "The column that holds the row's company"),
    key("valid_time", Object(VALID_TIME), "The columns that hold the row's period"),
];

pub const MASK: &[Key] = &[required("mask", Text, "SQL for the value that stands in for the field")];

pub const VALID_TIME: &[Key] = &[
    required("from", Text, "The column at which the period starts"),
    required("to", Text, "The column before which it ends"),
    key("key", NAMES, "The columns within which periods must not overlap"),
];

pub const PRIVILEGE: &[Key] = &[
    TABLE_GRANTS,
    FIELD_GRANTS,
    key("functions", NAMES, "Functions that may be called"),
    key("entry_points", Map(&Level), "Entry points, each with the level that caps what it needs"),
];

pub const FIELD_GRANT: &[Key] =
    &[required("access", Level, "The level"), key("where", Text, "SQL for the rows on which the grant holds")];

pub const DUTY: &[Key] = &[
    key("privileges", NAMES, "Its privileges"),
    key("process_cycle", Text, "The business process that it is part of"),
];

pub const ROLE: &[Key] = &[
    key("includes", NAMES, "Other roles that it holds"),
    key("duties", NAMES, "Its duties"),
    key("privileges", NAMES, "Privileges that it holds without a duty"),
    key("context", Text, "A label that applies_to.role_context matches"),
    key("overrides", Object(OVERRIDES), "Levels that replace those of all that the role gives"),
    key("valid_time", Object(PERIODS), "The highest level in each period"),
    key("sysadmin", Flag, "Lifts everything, DDL included"),
    key("inspect", Flag, "Allows EXPLAIN and EXPLAIN (REWRITE)"),
    key("bypass_policies", Flag, "Lifts row policies and keeps grants"),
];

pub const OVERRIDES: &[Key] = &[TABLE_GRANTS, FIELD_GRANTS];

pub const PERIODS: &[Key] = &[
    key("past", Level, "For rows whose period has ended"),
    key("current", Level, "For rows whose period holds now"),
    key("future", Level, "For rows whose period has not started"),
];

pub const CONSTRUCT: &[Key] = &[
    required("query", Text, "Its SQL"),
    key("refresh", Text, "per_invocation (the default), per_session, or a duration such as 30s"),
];

pub const POLICY: &[Key] = &[
    required("applies_to", Either(&[Choice(&["everyone"]), Object(AUDIENCE)]), "Whom it binds"),
    required("primary_table", Text, "The table that the condition is about"),
    key("where", Text, "The condition, in SQL, with :user, :login, :context and attributes"),
    key("constrain_primary", Flag, "Whether the primary table is filtered too. Default true"),
    key("constrained", Tree, "Tables whose rows are reachable if their parent row is"),
    key("operations", Operations, "The operations that it binds. Default all"),
    key("not_exists", Flag, "Hides what matches, and shows the rest"),
    key("union", Text, "Policies with the same name here are ORed. All others are ANDed"),
    key("enabled", Flag, "Default true"),
    key("group", Text, "A label for reports"),
    key("label", Text, "A label for reports"),
    key("message", Text, "The text that a refused write shows"),
];

pub const AUDIENCE: &[Key] = &[
    key("role", NAMES, "Users who hold one of these roles"),
    key("role_context", Text, "Users who hold a role with this context"),
    key("context", Text, "Connections on which the application has set this context"),
];

pub const CONSTRAINED: &[Key] = &[
    key("join", Either(&[Text, Map(&Text)]), "own column: parent's column, or SQL. Default the one foreign key"),
    key("filter", Flag, "false makes the table only a stepping stone"),
    key("constrained", Tree, "The tables under this one"),
];

pub const USER: &[Key] = &[
    key("password", Text, "A verifier from `rowgate hash-password`"),
    key("password_env", Text, "The environment variable that holds the password or its verifier"),
    HELD_ROLES,
    key("attributes", Map(&Any), "The user's values"),
    key("act_as", NAMES, "The users that this login may act as, or \"*\""),
    key("may_set", NAMES, "The attributes, and context, that this login may set"),
];

pub const HOLDING: &[Key] = &[required("role", Text, "The role"), key("companies", NAMES, "Where it is held")];

pub const GROUP: &[Key] = &[HELD_ROLES, key("members", NAMES, "Its users")];

pub const ASSIGNMENT: &[Key] = &[
    required("role", Text, "The role to give"),
    required("query", Text, "SQL that returns users' names, and optionally a company"),
    key("every", Text, "How often it runs. Default 1m"),
    key("except", NAMES, "Users who do not get the role"),
];

pub const SEVERITIES: &[&str] = &["low", "medium", "high"];

pub const SEGREGATION: &[Key] = &[
    required("duties", NAMES, "Nobody may hold two of these"),
    key("severity", Choice(SEVERITIES), "For reports"),
    key("allow", Map(&Text), "Users who may, each with the reason"),
];

pub const ENTRY_POINT: &[Key] = &[
    key("statements", NAMES, "SQL files, relative to this one, from which its permissions are inferred"),
    TABLE_GRANTS,
    key("includes", NAMES, "Other entry points that it opens"),
    key("lookups", Flag, "Also read on the tables that its written tables refer to"),
    key("licence", Object(LICENCE), "The licence tiers that it needs"),
];

const TIER: Shape = Choice(&[Tier::NAMES[0].0, Tier::NAMES[1].0, Tier::NAMES[2].0, Tier::NAMES[3].0]);

pub const LICENCE: &[Key] = &[key("view", TIER, "When held at read"), key("maintain", TIER, "When held above read")];

pub const FUNCTION: &[Key] = &[key(
    "mode",
    Choice(&["checked", "unchecked"]),
    "A checked function runs only for users with unfiltered access to all that it touches",
)];

pub const FEATURE: &[Key] = &[
    key("enabled", Flag, "Default true"),
    key("expires", Text, "The first day on which it is off"),
    key("parent", NAMES, "The feature that it is part of"),
    key("requires", NAMES, "Features that must be on"),
    key("tables", NAMES, "Unreachable while it is off"),
    key("fields", NAMES, "Trimmed while it is off"),
    key("entry_points", NAMES, "Unreachable while it is off"),
];

pub const TOKENS: &[Key] = &[
    required("issuer", Text, "The iss claim"),
    required("audience", Text, "The aud claim, or without one client_id or azp"),
    key("jwks_file", Text, "The issuer's keys, relative to this file"),
    key("jwks_url", Text, "Where to fetch the issuer's keys"),
    key("secret_env", Text, "The environment variable that holds a shared secret"),
    key("user_claim", Text, "Default sub"),
    key("groups_claim", Text, "Default groups"),
    key("attributes", Map(&Text), "The claim for each attribute"),
];

pub const TEST: &[Key] = &[
    required("name", Text, "What it shows"),
    required("user", Text, "Whom it runs as"),
    key("set", Map(&Text), "Attributes and other settings"),
    required("sql", Text, "The statements"),
    key("rows", List(&Any), "The rows, in order"),
    key("count", Count, "How many rows are returned or written"),
    key("denied", Flag, "Whether Rowgate refuses it"),
];
