//! The format of the audit log. A log of any earlier release must still be read, so fields are only ever added.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::catalog::QualifiedName;
use crate::policy::Operation;

pub const FORMAT: u32 = 1;

/// One statement, as one line of JSON.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub format: u32,
    /// When it ended, in UTC.
    pub time: String,
    /// The process id that the client was given.
    pub client: u32,
    pub login: String,
    pub user: String,
    pub roles: Vec<String>,
    #[serde(flatten)]
    pub subject: Subject,
    pub outcome: Outcome,
    pub sqlstate: Option<String>,
    /// Why it was denied. Other errors can quote values, and give none.
    pub reason: Option<String>,
    pub rows: Option<u64>,
    pub duration_ms: f64,
    pub policy_version: String,
}

/// What is known of a statement before it runs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Subject {
    /// Without literals or comments. None if it could not be read, so that they could not be told.
    pub statement: Option<String>,
    pub tables: Vec<TableUse>,
    pub functions: Vec<QualifiedName>,
    pub policies: BTreeSet<String>,
    pub hidden_fields: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shadow: Option<Shadow>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TableUse {
    #[serde(flatten)]
    pub name: QualifiedName,
    pub operations: Vec<Operation>,
}

/// What enforcing would have done.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "would", rename_all = "snake_case")]
pub enum Shadow {
    Allow,
    Filter,
    Refuse { sqlstate: String, reason: Option<String> },
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Ok,
    /// By Rowgate.
    Refused,
    /// By the database.
    Error,
    /// The connection ended before the answer came.
    Interrupted,
}

impl Outcome {
    pub const NAMES: [&str; 4] = ["ok", "refused", "error", "interrupted"];
}
