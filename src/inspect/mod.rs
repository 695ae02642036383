//! The admin's questions. Every answer comes from `access` and `rewrite`, the code that enforces.

pub mod diff;
pub mod effective;
pub mod export;
pub mod infer;
pub mod lints;
mod paths;
pub mod preview;
pub mod report;
pub mod starter;
pub mod tests;
mod trace;
pub mod who_can;
pub mod why;
mod yaml;

use std::sync::Arc;

use crate::access::{Access, Identity, Predicate, Requested, Rules};
use crate::catalog::{Catalog, Relation, RelationKind, SearchPath};
use crate::error::{SqlError, SqlResult};
use crate::policy::Policy;
use crate::rewrite::{Request, Rewriter, Style, Template};
use crate::upstream::UpstreamError;

/// What the SQL of `condition` calls the row.
const ROW: &str = "rowgate_row";

#[derive(Debug, thiserror::Error)]
pub enum InspectError {
    #[error(transparent)]
    Refused(#[from] SqlError),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
}

/// The database's own tables and views. Partitions and children follow their parents, unless a policy names them.
fn relations<'a>(catalog: &'a Catalog, policies: &[&Policy]) -> Vec<&'a Relation> {
    let stands_alone =
        |it: &Relation| it.parents.is_empty() || policies.iter().any(|policy| policy.tables.contains_key(&it.name));
    let mut found: Vec<&Relation> = catalog.relations().filter(|it| holds_rows(it) && stands_alone(it)).collect();
    found.sort_by_key(|it| (it.name.schema != "public", &it.name));
    found
}

fn holds_rows(relation: &Relation) -> bool {
    !relation.is_system() && !matches!(relation.kind, RelationKind::Sequence | RelationKind::CompositeType)
}

pub fn user_access(rules: &Arc<Rules>, user: &str, settings: &Requested) -> SqlResult<Access> {
    Ok(Access::new(Arc::clone(rules), Identity::assume(rules, user, settings)?))
}

pub fn role_access(rules: &Arc<Rules>, role: &str) -> SqlResult<Access> {
    Ok(Access::new(Arc::clone(rules), Identity::of_role(&rules.policy, role)?))
}

/// Each role alone, as someone who held nothing else would have it.
fn all_roles(rules: &Arc<Rules>) -> impl Iterator<Item = Access> {
    rules.policy.roles.keys().filter_map(|role| role_access(rules, role).ok())
}

fn all_users(rules: &Arc<Rules>) -> impl Iterator<Item = Access> {
    rules.policy.users.keys().filter_map(|user| user_access(rules, user, &Requested::new()).ok())
}

/// The predicate as SQL about `ROW`, with holes for the user's values.
fn condition(rewriter: &Rewriter, access: &Access, predicate: &Predicate) -> SqlResult<Template> {
    rewriter.condition(Request::standalone(access, SearchPath::for_policies(), Style::Readable), predicate, ROW)
}
