//! Runs an assignment's query.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::access::{Access, Members, Rules};
use crate::catalog::SearchPath;
use crate::policy::Assignment;
use crate::rewrite::{Request, Rewriter, Style};
use crate::upstream::{OwnPool, UpstreamError};

pub async fn members_of(
    rules: &Arc<Rules>,
    assignment: &Assignment,
    database: &OwnPool,
) -> Result<Members, UpstreamError> {
    let access = Access::unrestricted(Arc::clone(rules));
    let query = Rewriter::default()
        .policy_query(Request::new(&access, SearchPath::for_policies(), Style::Wire), &assignment.sql)?;
    if !query.placeholders.is_empty() {
        return Err(UpstreamError::Invalid("it runs for no user, so it cannot have placeholders".to_owned()));
    }
    let (width, rows) = database.read_rows(&query.with_values(&access, &[])?).await?;
    if !(1..=2).contains(&width) {
        return Err(UpstreamError::Invalid("it must return a user's name, and optionally a company".to_owned()));
    }
    let mut members = Members::new();
    for row in &rows {
        let Some(user) = row.get(0).filter(|it| !assignment.except.contains(*it)) else { continue };
        // A NULL company gives the role in none.
        let companies = members.entry(user.to_owned()).or_insert_with(|| (width == 2).then(BTreeSet::new));
        companies.iter_mut().for_each(|companies| companies.extend(row.get(1).map(str::to_owned)));
    }
    Ok(members)
}
