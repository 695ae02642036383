//! Warnings: what is valid, and probably not what the admin meant.

mod duties;
mod exposure;
mod indexes;
mod rows;
mod schema;

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use crate::access::{Access, Rules};
use crate::policy::{Lint, Policy, Span};

#[derive(Serialize)]
pub struct Warning {
    pub name: &'static str,
    /// What `silence` calls this one case.
    pub subject: String,
    pub message: String,
    pub help: String,
    /// None for a warning about the database alone.
    pub file: Option<String>,
    pub line: Option<usize>,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "warning[{}: {}]: {}", self.name, self.subject, self.message)?;
        if let Some((file, line)) = self.file.as_ref().zip(self.line) {
            writeln!(f, "  at {file}:{line}")?;
        }
        write!(f, "  help: {}", self.help)
    }
}

struct Linter<'a> {
    policy: &'a Policy,
    /// Where each file's lines start. A large policy can have thousands of warnings.
    lines: Vec<Vec<usize>>,
    found: BTreeMap<(Lint, String), Warning>,
}

/// A role alone, or one user for each set of roles that users hold. Sysadmins are left out.
struct Holder {
    /// As in `role "clerk"`.
    title: String,
    is_user: bool,
    access: Access,
}

/// Those that need no catalog.
pub fn of_policy(policy: &Policy) -> Vec<Warning> {
    let mut linter = Linter::new(policy);
    linter.policy_alone();
    linter.found.into_values().collect()
}

/// Those that DDL can bring about, and that mean data lies open.
pub fn for_the_log(rules: &Arc<Rules>) -> Vec<Warning> {
    let mut linter = Linter::new(&rules.policy);
    let roles = super::all_roles(rules).filter(|it| !it.is_sysadmin());
    let holders: Vec<Holder> = roles.map(|access| Holder { title: String::new(), is_user: false, access }).collect();
    linter.exposure(rules, &schema::granted_to_anyone(rules, &holders));
    linter.found.into_values().collect()
}

pub fn of_rules(rules: &Arc<Rules>) -> Vec<Warning> {
    let (mut linter, mut seen) = (Linter::new(&rules.policy), HashSet::new());
    let holder = |kind: &str, access: Access| Holder {
        title: format!("{kind} \"{}\"", access.identity.user),
        is_user: kind == "user",
        access,
    };
    // An exception makes a user unlike others with the same roles.
    let is_excepted =
        |it: &Access| rules.policy.segregation.values().any(|rule| rule.allow.contains_key(&it.identity.user));
    let holders: Vec<Holder> = super::all_roles(rules)
        .map(|it| holder("role", it))
        .chain(super::all_users(rules).map(|it| holder("user", it)))
        .filter(|it| {
            !it.access.is_sysadmin() && (it.is_user && is_excepted(&it.access) || seen.insert(it.access.key().to_vec()))
        })
        .collect();
    linter.policy_alone();
    linter.sidestepped_segregation(&holders);
    linter.anded_policies(&holders);
    linter.unconstrained_children(rules, &holders);
    linter.schema(rules, &holders);
    linter.found.into_values().collect()
}

impl<'a> Linter<'a> {
    fn new(policy: &'a Policy) -> Self {
        let lines = policy.sources.iter().map(|it| it.text.match_indices('\n').map(|(end, _)| end + 1).collect());
        Self { policy, lines: lines.collect(), found: BTreeMap::new() }
    }

    fn policy_alone(&mut self) {
        self.privileges();
        self.duties();
        self.unused_policies();
        self.policies_without_condition();
        self.token_keys();
    }

    fn token_keys(&mut self) {
        let Some(tokens) = &self.policy.tokens else { return };
        if let Some(concern) = crate::tokens::concern_about(&tokens.keys) {
            let help = "use the issuer's signing keys, or a secret from `openssl rand -hex 32`";
            self.warn(Lint::WeakTokenKeys, "tokens", Some(tokens.span), concern.to_owned(), help);
        }
    }

    fn is_wanted(&self, lint: Lint, subject: &str) -> bool {
        let is_silenced = ["*", subject].iter().any(|it| self.policy.silenced.contains(&(lint, (*it).to_owned())));
        !is_silenced && !self.found.contains_key(&(lint, subject.to_owned()))
    }

    /// Only the first for each subject is kept.
    fn warn(
        &mut self,
        lint: Lint,
        subject: impl ToString,
        span: Option<Span>,
        message: String,
        help: impl Into<String>,
    ) {
        let subject = subject.to_string();
        if self.is_wanted(lint, &subject) {
            let file = span.and_then(|it| self.policy.sources.get(it.file)).map(|it| it.path.display().to_string());
            let line =
                span.and_then(|it| Some(self.lines.get(it.file)?.partition_point(|start| *start <= it.start) + 1));
            let warning =
                Warning { name: lint.name(), subject: subject.clone(), message, help: help.into(), file, line };
            self.found.insert((lint, subject), warning);
        }
    }
}
