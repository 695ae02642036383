//! The checked policy. Its references are positions in its own lists, and all of them resolve.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use indexmap::IndexMap;

use super::lint::Lint;
use super::password::Credential;
use super::rights::Rights;
use super::source::{Source, Span};
use crate::catalog::QualifiedName;

pub type TableId = usize;
pub type RoleId = usize;
pub type FieldId = (TableId, String);

#[derive(Debug, Default)]
pub struct Policy {
    pub sources: Vec<Source>,
    /// What logs and `/readyz` call its version.
    pub digest: String,
    pub attributes: IndexMap<String, Attribute>,
    /// Every table that the policy names anywhere.
    pub tables: IndexMap<QualifiedName, Table>,
    pub privileges: IndexMap<String, Privilege>,
    pub duties: IndexMap<String, Duty>,
    pub roles: IndexMap<String, Role>,
    pub constructs: IndexMap<String, Construct>,
    pub assignments: IndexMap<String, Assignment>,
    pub segregation: IndexMap<String, Segregation>,
    pub entry_points: IndexMap<String, EntryPoint>,
    /// The functions that run only for users who may see all that they touch.
    pub checked_functions: BTreeMap<QualifiedName, Span>,
    pub time_zone: String,
    /// When the next feature expires. The policy must be read again then.
    pub next_expiry: Option<SystemTime>,
    /// The entry points' SQL files, as they were read.
    pub statement_files: BTreeMap<PathBuf, String>,
    pub row_policies: Vec<RowPolicy>,
    pub users: IndexMap<String, User>,
    pub groups: IndexMap<String, Vec<Holding>>,
    pub tokens: Option<Tokens>,
    pub tests: Vec<Test>,
    /// Each with its subject, or `*`.
    pub silenced: BTreeSet<(Lint, String)>,
    /// Each piece of the admin's SQL, for the checks at load.
    pub probes: Vec<Probe>,
}

#[derive(Debug)]
pub struct Attribute {
    pub type_sql: String,
    pub span: Span,
}

#[derive(Debug, Default)]
pub struct Table {
    /// The operations that need no grant.
    pub unchecked: Rights,
    pub protected: BTreeMap<String, Protection>,
    /// Ordinary fields that some role overrides.
    pub overridden: BTreeSet<String>,
    /// Each policy that filters the table, with what it asks of a row.
    pub constraints: Vec<(usize, Arc<Fragment>)>,
    pub company: Option<String>,
    pub periods: Option<Periods>,
    /// The feature that has switched the table off.
    pub closed_by: Option<String>,
    /// Fields that a feature has switched off.
    pub closed_fields: BTreeSet<String>,
}

#[derive(Debug)]
pub struct Periods {
    /// What makes a row past, current and future.
    pub conditions: [Arc<Fragment>; 3],
    pub from: String,
    pub to: String,
    /// Within these columns no two periods should overlap.
    pub key: Vec<String>,
    pub span: Span,
}

impl Table {
    pub fn can_omit(&self) -> bool {
        self.protected.values().any(|it| matches!(it, Protection::Omit))
    }

    pub fn is_restricted(&self) -> bool {
        self.ruled_fields().next().is_some()
            || !self.constraints.is_empty()
            || self.company.is_some()
            || self.periods.is_some()
            || self.closed_by.is_some()
    }

    /// The fields that do not simply follow the table.
    pub fn ruled_fields(&self) -> impl Iterator<Item = &String> {
        self.protected.keys().chain(&self.overridden).chain(&self.closed_fields)
    }
}

#[derive(Debug, Clone)]
pub enum Protection {
    Trim,
    Omit,
    Mask(Arc<Fragment>),
}

impl Protection {
    pub fn participle(&self) -> &'static str {
        match self {
            Self::Trim => "trimmed",
            Self::Omit => "omitted",
            Self::Mask(_) => "masked",
        }
    }
}

/// A SQL expression about one row. `$n` stands for the placeholder with that number.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Fragment {
    pub sql: String,
    pub table: QualifiedName,
    /// What the SQL calls the row.
    pub row: String,
}

#[derive(Debug)]
pub struct Probe {
    pub fragment: Arc<Fragment>,
    pub span: Span,
    /// For a mask, the column that it stands in for. Anything else is a condition.
    pub masked_column: Option<String>,
}

#[derive(Debug, Clone, Default)]
pub struct Grants {
    pub tables: HashMap<TableId, Rights>,
    pub fields: HashMap<FieldId, Vec<FieldGrant>>,
    pub functions: BTreeSet<QualifiedName>,
    pub entry_points: BTreeMap<usize, Rights>,
    /// For tables with valid time: each level given, with the limits that it came with.
    pub dated: HashMap<TableId, Vec<(Rights, PeriodLevels)>>,
}

/// For past, current and future rows.
pub type PeriodLevels = [Rights; 3];

/// A role as someone holds it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Holding {
    pub role: RoleId,
    /// None for all companies.
    pub companies: Option<BTreeSet<String>>,
}

#[derive(Debug)]
pub struct Construct {
    pub sql: String,
    pub span: Span,
    pub refresh: Refresh,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refresh {
    PerInvocation,
    PerSession,
    Every(Duration),
}

#[derive(Debug)]
pub struct Assignment {
    pub role: RoleId,
    pub sql: String,
    pub span: Span,
    pub every: Duration,
    pub except: BTreeSet<String>,
}

#[derive(Debug)]
pub struct Segregation {
    /// Nobody may hold two of them.
    pub duties: Vec<usize>,
    pub severity: Option<&'static str>,
    /// Each user with the reason.
    pub allow: BTreeMap<String, String>,
    pub span: Span,
}

#[derive(Debug, Default)]
pub struct EntryPoint {
    /// With those of the entry points that it includes.
    pub tables: HashMap<TableId, Rights>,
    /// Each with whether it may write.
    pub functions: BTreeMap<QualifiedName, bool>,
    /// Itself and all that it includes.
    pub opens: BTreeSet<usize>,
    pub view_tier: Option<Tier>,
    pub maintain_tier: Option<Tier>,
}

impl EntryPoint {
    /// At `read` it gives no function that may write.
    pub fn functions_at(&self, level: Rights) -> impl Iterator<Item = &QualifiedName> {
        self.functions
            .iter()
            .filter(move |(_, writes)| level != Rights::NONE && (level != Rights::READ || !**writes))
            .map(|(name, _)| name)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    SelfServe,
    Task,
    Functional,
    Enterprise,
}

impl Tier {
    pub const NAMES: [(&str, Self); 4] = [
        ("self_serve", Self::SelfServe),
        ("task", Self::Task),
        ("functional", Self::Functional),
        ("enterprise", Self::Enterprise),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, tier)| *tier == self).map_or("", |(name, _)| name)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FieldGrant {
    pub rights: Rights,
    pub condition: Option<Arc<Fragment>>,
}

#[derive(Debug)]
pub struct Privilege {
    pub grants: Grants,
    /// Even if a feature has switched it off.
    pub names_entry_point: bool,
    pub span: Span,
}

#[derive(Debug)]
pub struct Duty {
    pub privileges: Vec<usize>,
    pub process_cycle: Option<String>,
    pub span: Span,
}

/// A role with all that its duties, privileges and included roles bring.
#[derive(Debug, Default)]
pub struct Role {
    /// Itself and all that it includes.
    pub holds: BTreeSet<RoleId>,
    pub duties: BTreeSet<usize>,
    pub grants: Grants,
    /// For tables that it reaches only through a view.
    pub period_limits: PeriodLevels,
    pub context: Option<String>,
    pub sysadmin: bool,
    pub inspect: bool,
    pub bypass_policies: bool,
    pub written: WrittenRole,
}

/// What a role's own entry names, for saying where a grant comes from.
#[derive(Debug, Default)]
pub struct WrittenRole {
    pub includes: Vec<RoleId>,
    pub duties: Vec<usize>,
    pub privileges: Vec<usize>,
    pub overrides: Grants,
}

#[derive(Debug)]
pub struct RowPolicy {
    pub name: String,
    pub applies_to: Audience,
    pub operations: Rights,
    pub union: Option<String>,
    pub enabled: bool,
    pub message: Option<String>,
    pub not_exists: bool,
    pub group: Option<String>,
    pub label: Option<String>,
    /// The `where`, as it was written.
    pub condition: Option<String>,
    /// The primary table first, and each other one after its parent.
    pub hops: Vec<Hop>,
    pub span: Span,
}

/// A table in a policy's tree.
#[derive(Debug)]
pub struct Hop {
    pub table: TableId,
    /// What the SQL calls its row.
    pub row: String,
    /// SQL for whether a row leads to a primary row that meets the condition.
    pub matches: String,
    /// None for the primary table.
    pub join: Option<Join>,
    /// False for a stepping stone.
    pub is_filtered: bool,
    pub span: Span,
}

#[derive(Debug)]
pub struct Join {
    /// Its position among the hops.
    pub parent: usize,
    pub sql: String,
    /// Each own column with the parent's. Empty if the join is written in SQL.
    pub columns: Vec<(String, String)>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Audience {
    Everyone,
    Roles(Vec<RoleId>),
    RoleContext(String),
    Context(String),
}

#[derive(Debug)]
pub struct User {
    pub span: Span,
    pub credential: Option<Credential>,
    /// Those of the user's groups too.
    pub roles: Vec<Holding>,
    /// By the attribute's position, in PostgreSQL's text form.
    pub attributes: BTreeMap<usize, String>,
    pub act_as: ActAs,
    pub may_set: Vec<String>,
}

#[derive(Debug)]
pub enum ActAs {
    Anyone,
    Listed(BTreeSet<String>),
}

#[derive(Debug)]
pub struct Tokens {
    pub span: Span,
    pub issuer: String,
    pub audience: String,
    pub keys: KeySource,
    pub user_claim: String,
    pub groups_claim: String,
    /// The claim for each attribute, by the attribute's position.
    pub attributes: Vec<(usize, String)>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum KeySource {
    File(PathBuf),
    Url(String),
    SecretEnv(String),
}

#[derive(Debug)]
pub struct Test {
    pub name: String,
    pub user: String,
    /// `rowgate.*` settings, without the prefix.
    pub settings: BTreeMap<String, String>,
    pub sql: String,
    pub expected: Expected,
}

#[derive(Debug)]
pub enum Expected {
    /// In order. None is NULL.
    Rows(Vec<Vec<Option<String>>>),
    /// Of the rows returned or written.
    Count(u64),
    Denied(bool),
}
