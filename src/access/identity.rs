//! Who the end user is, given the login and what the application has set.

use std::collections::BTreeMap;

use super::Rules;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::policy::built_in::{ACT_AS, COMPANY, CONTEXT, ENTRY_POINT, TOKEN};
use crate::policy::{ActAs, Holding, Placeholder, Policy, RoleId, User};

/// The values of `rowgate.*` settings, by their lower-case names without the prefix. None is empty.
pub type Requested = BTreeMap<String, String>;

/// What a token says, once its signature has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claims {
    pub user: String,
    pub groups: Vec<String>,
    pub attributes: BTreeMap<usize, String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    pub login: String,
    pub user: String,
    pub context: Option<String>,
    pub attributes: BTreeMap<usize, String>,
    /// The roles whose grants count.
    pub roles: Vec<Holding>,
    /// The roles whose policies apply: those, and any that are withheld, withdrawn or narrowed away.
    pub bound_by: Vec<RoleId>,
    /// Roles from an assignment or a token that a segregation rule keeps from the user, each with the rule.
    pub withheld: Vec<(RoleId, String)>,
    pub company: Option<String>,
    pub entry_point: Option<usize>,
}

impl Identity {
    pub fn nobody(login: &str) -> Self {
        Self { login: login.to_owned(), user: login.to_owned(), ..Self::default() }
    }

    /// `claims` are those of the token in `requested`, or of the one that the client logged in with.
    pub fn resolve(rules: &Rules, login: &str, requested: &Requested, claims: Option<&Claims>) -> SqlResult<Self> {
        requested.keys().try_for_each(|name| check_may_set(&rules.policy, login, name))?;
        Self::build(rules, login, requested, claims)
    }

    /// For tools, which ask about a user without logging in. Anything that some login could set may be set.
    pub fn assume(rules: &Rules, user: &str, requested: &Requested) -> SqlResult<Self> {
        let policy = &rules.policy;
        if !policy.users.contains_key(user) {
            let error = SqlError::new(sqlstate::UNDEFINED_OBJECT, format!("the policy has no user \"{user}\""));
            return Err(error.suggesting(user, policy.users.keys()));
        } else if requested.contains_key(TOKEN) {
            return Err(SqlError::unsupported("a token outside a connection"));
        }
        let identity = Self::build(rules, user, requested, None)?;
        requested.iter().try_for_each(|(name, value)| {
            check_setting_exists(policy, name).and_then(|()| identity.check_took(policy, name, value))
        })?;
        Ok(identity)
    }

    /// Someone who holds only this role, and goes by its name.
    pub fn of_role(policy: &Policy, name: &str) -> SqlResult<Self> {
        let role = policy.roles.get_index_of(name).ok_or_else(|| {
            let error = SqlError::new(sqlstate::UNDEFINED_OBJECT, format!("the policy has no role \"{name}\""));
            error.suggesting(name, policy.roles.keys())
        })?;
        Ok(Self { roles: vec![Holding { role, companies: None }], bound_by: vec![role], ..Self::nobody(name) })
    }

    fn build(rules: &Rules, login: &str, requested: &Requested, claims: Option<&Claims>) -> SqlResult<Self> {
        let policy = &rules.policy;
        let (user, entry, may_be_sysadmin) = match (requested.get(ACT_AS), claims) {
            (Some(_), Some(_)) => {
                return Err(SqlError::new(
                    sqlstate::INVALID_PARAMETER_VALUE,
                    "rowgate.act_as and rowgate.token cannot both be set",
                )
                .with_hint("Reset one of them first."));
            }
            (Some(name), None) => {
                acted_user(policy, login, name).map(|(user, is_trusted)| (name.as_str(), Some(user), is_trusted))?
            }
            (None, Some(claims)) => (claims.user.as_str(), policy.users.get(&claims.user), false),
            (None, None) => (login, Some(policy.users.get(login).ok_or_else(|| gone(login))?), true),
        };
        let mut identity =
            Self { user: user.to_owned(), context: requested.get(CONTEXT).cloned(), ..Self::nobody(login) };
        let set = requested.iter().filter_map(|(name, value)| Some((policy.attribute(name)?, value.clone())));
        let fixed =
            claims.map(|it| &it.attributes).into_iter().chain(entry.map(|it| &it.attributes)).flat_map(Clone::clone);
        identity.attributes = set.chain(fixed).collect();
        let from_token =
            claims.iter().flat_map(|it| &it.groups).filter_map(|group| policy.groups.get(group)).flatten().cloned();
        identity.take_roles(rules, entry.map(|it| it.roles.clone()).unwrap_or_default(), from_token.collect());
        if !may_be_sysadmin && is_sysadmin(policy, identity.bound_by.iter().copied()) {
            let detail = claims.map(|_| "A token never reaches a sysadmin.".to_owned());
            return Err(SqlError { detail, ..SqlError::denied(login, format!("act as \"{user}\"")) });
        }
        identity.narrow(policy, requested).map(|()| identity)
    }

    fn take_roles(&mut self, rules: &Rules, by_hand: Vec<Holding>, mut added: Vec<Holding>) {
        let policy = &rules.policy;
        for (id, members) in &rules.assigned.members {
            let Some(((_, assignment), companies)) = policy.assignments.get_index(*id).zip(members.get(&self.user))
            else {
                continue;
            };
            self.bound_by.push(assignment.role);
            // A sysadmin role cannot be limited to companies.
            if !rules.assigned.withdrawn.contains(id)
                && (companies.is_none() || !is_sysadmin(policy, [assignment.role]))
            {
                added.push(Holding { role: assignment.role, companies: companies.clone() });
            }
        }
        self.bound_by.extend(by_hand.iter().chain(&added).map(|it| it.role));
        self.bound_by.sort_unstable();
        self.bound_by.dedup();
        for (name, rule) in policy.conflicts(&self.bound_by, Some(&self.user)) {
            let is_own = |duty: &usize| {
                by_hand.iter().filter_map(|it| policy.role(it.role)).any(|role| role.duties.contains(duty))
            };
            let brings_conflict = |it: &mut Holding| {
                policy
                    .role(it.role)
                    .is_some_and(|role| rule.duties.iter().any(|duty| role.duties.contains(duty) && !is_own(duty)))
            };
            self.withheld.extend(added.extract_if(.., brings_conflict).map(|it| (it.role, name.clone())));
        }
        self.roles = [by_hand, added].concat();
        self.roles.sort_unstable();
        self.roles.dedup();
    }

    fn narrow(&mut self, policy: &Policy, requested: &Requested) -> SqlResult<()> {
        self.company = requested.get(COMPANY).cloned();
        if let Some(company) = &self.company {
            self.roles.retain(|it| it.companies.as_ref().is_none_or(|it| it.contains(company)));
        }
        let Some(name) = requested.get(ENTRY_POINT) else { return Ok(()) };
        let mut roles = self.roles.iter().filter_map(|it| policy.role(it.role));
        let id = policy
            .entry_points
            .get_index_of(name)
            .filter(|id| roles.any(|role| role.sysadmin || role.grants.entry_points.contains_key(id)));
        self.entry_point = Some(id.ok_or_else(|| SqlError::denied(&self.user, format!("use entry point \"{name}\"")))?);
        Ok(())
    }

    /// Fails if the setting names an attribute that the user's entry or token has fixed at another value.
    pub fn check_took(&self, policy: &Policy, name: &str, value: &str) -> SqlResult<()> {
        match policy.attribute(name).and_then(|attribute| self.attributes.get(&attribute)) {
            Some(fixed) if fixed != value && !value.is_empty() => {
                Err(SqlError::denied(&self.user, format!("set rowgate.{name}"))
                    .with_detail("The attribute is given by the user's entry or token."))
            }
            _ => Ok(()),
        }
    }

    pub fn value(&self, placeholder: Placeholder) -> Option<&str> {
        match placeholder {
            Placeholder::User => Some(&self.user),
            Placeholder::Login => Some(&self.login),
            Placeholder::Context => self.context.as_deref(),
            Placeholder::Construct { .. } => None,
            Placeholder::Attribute(attribute) => self.attributes.get(&attribute).map(String::as_str),
        }
    }
}

pub fn is_sysadmin(policy: &Policy, roles: impl IntoIterator<Item = RoleId>) -> bool {
    roles.into_iter().any(|id| policy.role(id).is_some_and(|role| role.sysadmin))
}

pub fn check_setting_exists(policy: &Policy, name: &str) -> SqlResult<()> {
    if setting_names(policy).any(|it| it.eq_ignore_ascii_case(name)) {
        Ok(())
    } else {
        Err(unknown_setting(policy, name))
    }
}

pub fn setting_names(policy: &Policy) -> impl Iterator<Item = &str> {
    [ACT_AS, TOKEN, CONTEXT, COMPANY, ENTRY_POINT].into_iter().chain(policy.attributes.keys().map(String::as_str))
}

fn check_may_set(policy: &Policy, login: &str, name: &str) -> SqlResult<()> {
    check_setting_exists(policy, name)?;
    let entry = policy.users.get(login);
    let (allowed, why) = match name {
        ACT_AS | COMPANY | ENTRY_POINT => return Ok(()),
        TOKEN => (policy.tokens.is_some(), "The policy has no \"tokens\" section."),
        _ => (
            entry.is_some_and(|it| {
                it.may_set.iter().any(|it| it == name) || is_sysadmin(policy, it.roles.iter().map(|it| it.role))
            }),
            "It is not in the login's \"may_set\".",
        ),
    };
    if allowed { Ok(()) } else { Err(SqlError::denied(login, format!("set rowgate.{name}")).with_detail(why)) }
}

pub fn gone(login: &str) -> SqlError {
    SqlError::new(
        sqlstate::INVALID_AUTHORIZATION,
        format!("user \"{login}\" can no longer log in under the current policy"),
    )
}

/// Also whether that user may be a sysadmin. An unknown user looks like a forbidden one.
fn acted_user<'a>(policy: &'a Policy, login: &str, name: &str) -> SqlResult<(&'a User, bool)> {
    let actor = policy.users.get(login).ok_or_else(|| gone(login))?;
    let is_trusted = match &actor.act_as {
        _ if is_sysadmin(policy, actor.roles.iter().map(|it| it.role)) => Some(true),
        ActAs::Anyone => Some(false),
        ActAs::Listed(names) => names.contains(name).then_some(true),
    };
    policy.users.get(name).zip(is_trusted).ok_or_else(|| SqlError::denied(login, format!("act as \"{name}\"")))
}

fn unknown_setting(policy: &Policy, name: &str) -> SqlError {
    let error =
        SqlError::new(sqlstate::UNDEFINED_OBJECT, format!("unrecognized configuration parameter \"rowgate.{name}\""));
    error.suggesting(name, setting_names(policy))
}
