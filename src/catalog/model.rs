//! What a snapshot holds. These types are also the format of `rowgate catalog` files.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::names::quote_name;

pub type Oid = u32;

/// Objects that `initdb` creates have lower OIDs.
const FIRST_USER_OID: Oid = 16384;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub format: u32,
    pub server_version: u32,
    pub database: String,
    /// The upstream account, which `$user` in a search path stands for.
    pub account: String,
    pub search_path: String,
    /// The schemas that the upstream account may use.
    pub schemas: Vec<String>,
    /// Each setting's lower-case name, and whether any user may change it.
    pub settings: BTreeMap<String, bool>,
    pub relations: Vec<Relation>,
    pub types: Vec<Type>,
    pub functions: Vec<Function>,
    pub operators: Vec<Operator>,
    /// From and to.
    pub implicit_casts: BTreeSet<(Oid, Oid)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct QualifiedName {
    pub schema: String,
    pub name: String,
}

impl QualifiedName {
    pub fn new(schema: &str, name: &str) -> Self {
        Self { schema: schema.to_owned(), name: name.to_owned() }
    }

    pub fn to_sql(&self) -> String {
        format!("{}.{}", quote_name(&self.schema), quote_name(&self.name))
    }
}

/// As a policy file spells it.
impl fmt::Display for QualifiedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.schema.as_str() {
            "public" => f.write_str(&self.name),
            schema => write!(f, "{schema}.{}", self.name),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RelationKind {
    Table,
    PartitionedTable,
    ForeignTable,
    View,
    MaterializedView,
    Sequence,
    CompositeType,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Relation {
    pub oid: Oid,
    #[serde(flatten)]
    pub name: QualifiedName,
    pub kind: RelationKind,
    pub row_type: Oid,
    pub columns: Vec<Column>,
    /// Empty if the key is deferrable, since GROUP BY cannot rely on it then.
    #[serde(default)]
    pub primary_key: Vec<String>,
    #[serde(default)]
    pub foreign_keys: Vec<ForeignKey>,
    #[serde(default)]
    pub parents: Vec<Oid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<View>,
    #[serde(default)]
    pub has_before_trigger: bool,
    /// Rules or INSTEAD OF triggers decide what a write does.
    #[serde(default)]
    pub redirects_writes: bool,
    /// For a sequence: the table that owns it, or else those whose defaults call it.
    #[serde(default)]
    pub owners: Vec<Oid>,
}

impl Relation {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn is_system(&self) -> bool {
        matches!(self.name.schema.as_str(), "pg_catalog" | "information_schema")
    }

    pub fn has_system_columns(&self) -> bool {
        !matches!(self.kind, RelationKind::View | RelationKind::CompositeType)
    }

    /// What error messages call it.
    pub fn describe(&self) -> String {
        let kind = match self.kind {
            RelationKind::View => "view",
            RelationKind::MaterializedView => "materialized view",
            RelationKind::Sequence => "sequence",
            _ => "table",
        };
        format!("{kind} \"{}\"", self.name)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub number: i16,
    pub type_oid: Oid,
    /// With its modifier, and with its schema unless that is `pg_catalog`.
    pub type_sql: String,
    /// Set where the column has another collation than its type.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<Collation>,
    /// What an INSERT stores when it leaves the column out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_sql: Option<String>,
    /// For a generated column: the columns that it is computed from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generated_from: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sequence: Option<Oid>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Collation {
    #[serde(flatten)]
    pub name: QualifiedName,
    pub deterministic: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub references: Oid,
    pub referenced_columns: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct View {
    /// Printed under an empty search path, so all but `pg_catalog` is qualified.
    pub sql: String,
    pub security_barrier: bool,
    /// PostgreSQL can delete through it.
    pub updatable: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub check_option: Option<CheckOption>,
    /// The relations that it names itself.
    #[serde(default)]
    pub reads: Vec<Oid>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CheckOption {
    Local,
    Cascaded,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Type {
    pub oid: Oid,
    #[serde(flatten)]
    pub name: QualifiedName,
    pub kind: TypeKind,
    /// An array's element, a domain's base type, a range's subtype or a composite's relation.
    pub inner: Oid,
    pub array: Oid,
    /// It has an equality operator of its own for GROUP BY.
    pub has_equality: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TypeKind {
    Base,
    Array,
    Composite,
    Domain,
    Enum,
    Range,
    Multirange,
    Pseudo,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Function {
    pub oid: Oid,
    #[serde(flatten)]
    pub name: QualifiedName,
    pub kind: FunctionKind,
    pub volatility: Volatility,
    pub language: String,
    pub leakproof: bool,
    pub in_extension: bool,
    pub arguments: Vec<Oid>,
    pub defaults: usize,
    pub variadic: bool,
    pub returns: Oid,
    pub returns_set: bool,
    /// OUT and TABLE parameters.
    #[serde(default)]
    pub outputs: Vec<(String, Oid)>,
    /// The CREATE statement of a SQL or PL/pgSQL function of the database's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub definition: Option<String>,
}

impl Function {
    pub fn is_builtin(&self) -> bool {
        self.oid < FIRST_USER_OID
    }

    pub fn accepts(&self, count: usize) -> bool {
        let outputs = if self.kind == FunctionKind::Procedure { self.outputs.len() } else { 0 };
        count + self.defaults >= self.arguments.len() && (self.variadic || count <= self.arguments.len() + outputs)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FunctionKind {
    Function,
    Aggregate,
    Window,
    Procedure,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Operator {
    #[serde(flatten)]
    pub name: QualifiedName,
    /// 0 for a prefix operator.
    pub left: Oid,
    pub right: Oid,
    pub returns: Oid,
    pub function: Oid,
}
