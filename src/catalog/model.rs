//! What a snapshot holds. These types are also the format of `rowgate catalog` files.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::quote_name;

pub type Oid = u32;

/// Objects that `initdb` creates have lower OIDs.
const FIRST_USER_OID: Oid = 16384;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub format: u32,
    pub server_version: u32,
    pub database: String,
    /// The upstream account, which `$user` in a search path stands for.
    pub account: String,
    #[serde(default)]
    pub account_is_superuser: bool,
    /// It is a superuser, or has `pg_read_all_settings` as `pg_monitor` does.
    #[serde(default)]
    pub account_reads_all_settings: bool,
    /// The custom settings, such as `app.secret`, that have a value for this account alone.
    #[serde(default)]
    pub account_settings: BTreeSet<String>,
    /// The names of the settings that every role of the database gets, and that look like secrets.
    #[serde(default)]
    pub secret_settings: BTreeSet<String>,
    pub search_path: String,
    /// The schemas that the upstream account may use.
    pub schemas: Vec<String>,
    /// Each setting's lower-case name, and whether any user may change it.
    pub settings: BTreeMap<String, bool>,
    pub relations: Vec<Arc<Relation>>,
    pub types: Vec<Arc<Type>>,
    pub functions: Vec<Arc<Function>>,
    pub operators: Vec<Arc<Operator>>,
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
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
    /// None in a snapshot that does not list them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub indexes: Option<Vec<TableIndex>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub triggers: Vec<Trigger>,
    /// Which of select, insert, update and delete the upstream account may not do. For a sequence, usage.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub account_lacks: Vec<String>,
    /// Why its view's SQL or its defaults are missing. Such a text is then empty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unread: Option<Unread>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unread {
    /// By a transaction that is changing it, or a relation that it reads.
    Locked,
    /// With the cause.
    Faulty(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableIndex {
    /// Its keys, each a column's name or an expression's SQL.
    pub keys: Vec<String>,
    pub is_partial: bool,
    /// It backs an exclusion constraint, or a key WITHOUT OVERLAPS.
    pub excludes: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trigger {
    pub name: String,
    pub function: Oid,
    /// Of insert, update and delete.
    pub events: Vec<String>,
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

    /// For a statement that needs its view's SQL or its defaults.
    pub fn check_is_read(&self) -> SqlResult<()> {
        match &self.unread {
            None => Ok(()),
            Some(Unread::Locked) => Err(SqlError::locked(format!("the definition of {}", self.describe()))),
            Some(Unread::Faulty(cause)) => {
                let message = format!("rowgate cannot read the definition of {}", self.describe());
                Err(SqlError::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message).with_detail(cause))
            }
        }
    }

    /// All the SQL that the server printed for it.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let of_columns = self.columns.iter().flat_map(|it| it.default_sql.iter().chain([&it.type_sql]));
        let of_indexes = self.indexes.iter().flatten().flat_map(|it| &it.keys).filter(|it| self.column(it).is_none());
        of_columns.chain(of_indexes).chain(self.view.iter().map(|it| &it.sql)).map(String::as_str)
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub number: i16,
    pub type_oid: Oid,
    /// With its modifier, and with its schema unless that is `pg_catalog`.
    pub type_sql: String,
    /// Left out where both the column and its type have the default one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<Collation>,
    /// What an INSERT stores when it leaves the column out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_sql: Option<String>,
    /// For a generated column: the columns that it is computed from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generated_from: Option<Vec<String>>,
    /// It is computed when it is read, and so can fail then.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_virtual: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sequence: Option<Oid>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Collation {
    #[serde(flatten)]
    pub name: QualifiedName,
    pub deterministic: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub references: Oid,
    pub referenced_columns: Vec<String>,
    /// Which of update and delete, on the referenced row, also change this table's rows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cascades: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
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
    /// The `xmin` of its row in `pg_rewrite`, which changes with its definition.
    #[serde(default)]
    pub revision: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CheckOption {
    Local,
    Cascaded,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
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
    /// None if it takes no collation, and in a snapshot that does not list them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<Collation>,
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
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

    /// It should have one, which could not be read yet.
    pub fn lacks_definition(&self) -> bool {
        self.definition.is_none() && !self.is_builtin() && matches!(self.language.as_str(), "sql" | "plpgsql")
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operator {
    #[serde(flatten)]
    pub name: QualifiedName,
    /// 0 for a prefix operator.
    pub left: Oid,
    pub right: Oid,
    pub returns: Oid,
    pub function: Oid,
}
