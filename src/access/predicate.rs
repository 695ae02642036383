//! Conditions on one row, built from the policy's fragments.

use std::sync::Arc;

use crate::policy::Fragment;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Predicate {
    Always,
    Never,
    Sql(Arc<Fragment>),
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    /// Also where the inner one is NULL.
    Not(Box<Predicate>),
}

impl Predicate {
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::fold(parts, Self::Always, Self::Never, Self::All)
    }

    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::fold(parts, Self::Never, Self::Always, Self::Any)
    }

    pub fn fragments(&self) -> Vec<&Arc<Fragment>> {
        match self {
            Self::Always | Self::Never => Vec::new(),
            Self::Sql(fragment) => vec![fragment],
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::fragments).collect(),
            Self::Not(inner) => inner.fragments(),
        }
    }

    fn fold(parts: impl IntoIterator<Item = Self>, neutral: Self, decisive: Self, join: fn(Vec<Self>) -> Self) -> Self {
        let mut kept = Vec::new();
        for part in parts {
            if part == decisive {
                return decisive;
            } else if part != neutral && !kept.contains(&part) {
                kept.push(part);
            }
        }
        if kept.len() > 1 { join(kept) } else { kept.pop().unwrap_or(neutral) }
    }
}

/// One rule that a row must pass: a policy, or the policies of one `union`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Restriction {
    pub policies: Vec<String>,
    /// The admin's text for a refused write.
    pub message: Option<String>,
    pub predicate: Predicate,
}

impl Restriction {
    pub fn describe(&self) -> String {
        let names: Vec<String> = self.policies.iter().map(|name| format!("\"{name}\"")).collect();
        format!("policy {}", names.join(" or "))
    }
}
