//! Who the end user is at this moment, and rewriting for them.

use std::sync::Arc;
use std::time::SystemTime;

use super::{Session, Step, Stop, Wait};
use crate::access::identity;
use crate::access::{Access, Identity, READING, Requested, Rules, Values};
use crate::catalog::{Oid, SearchPath};
use crate::error::{SqlError, SqlResult};
use crate::policy::Placeholder;
use crate::policy::built_in::TOKEN;
use crate::proxy::constructs::Computed;
use crate::rewrite::{Effect, Plan, PreparedStatements, Request, Rewritten, Style, TimeLimit};
use crate::tokens::TokenError;
use crate::upstream::SettingValues;
use crate::wire::Encoding;

/// What a client's settings come to under one version of the rules: the end user, their access, and how SQL is read.
pub struct ResolvedSettings {
    settings: Arc<SettingValues>,
    pub access: Arc<Access>,
    pub path: SearchPath,
    pub encoding: Encoding,
    /// The settings by which the server reads literals.
    pub reading: String,
    expires: Option<SystemTime>,
    /// Why there is no end user. The client can then only change its settings or end its transaction.
    problem: Option<SqlError>,
    /// In shadow mode: the access and the problem that would have counted.
    pub shadowed: Option<(Arc<Access>, Option<SqlError>)>,
}

impl ResolvedSettings {
    pub fn is_for(&self, settings: &Arc<SettingValues>) -> bool {
        Arc::ptr_eq(&self.settings, settings)
    }

    /// Whether the statement may change a table or advance a sequence.
    pub fn may_write(&self, plan: &Plan) -> bool {
        self.access.is_sysadmin() || plan.findings.may_write() || matches!(plan.effect, Effect::CopyIn(_))
    }

    pub fn allows(&self, plan: &Plan) -> SqlResult<()> {
        let is_remedy = matches!(
            plan.effect,
            Effect::Transaction(_) | Effect::Set(_) | Effect::ResetAll | Effect::DiscardAll | Effect::Deallocate(_)
        );
        self.problem.clone().filter(|_| !is_remedy).map_or(Ok(()), Err)
    }
}

/// The end user's values, with the cached constructs that one statement needs.
pub struct UserValues {
    access: Arc<Access>,
    constructs: Vec<(usize, Arc<Computed>)>,
}

impl UserValues {
    pub fn has_constructs(&self) -> bool {
        !self.constructs.is_empty()
    }
}

impl Values for UserValues {
    fn value(&self, placeholder: Option<Placeholder>) -> SqlResult<&str> {
        let Some(Placeholder::Construct { id, column }) = placeholder else { return self.access.value(placeholder) };
        let computed =
            self.constructs.iter().find(|(it, _)| *it == id).and_then(|(_, it)| it.columns.as_ref()?.get(column));
        computed.map(String::as_str).ok_or_else(|| SqlError::internal("a construct was not computed"))
    }
}

impl PreparedStatements for Session {
    fn find(&self, name: &str) -> Option<(&str, &[Oid])> {
        self.statements.get(name.as_bytes()).map(|it| (it.sql.as_str(), it.declared_types.as_slice()))
    }
}

impl Session {
    pub(super) fn resolved(&mut self) -> Step<Arc<ResolvedSettings>> {
        let rules = self.proxy.rules.load();
        let is_current = |it: &&Arc<ResolvedSettings>| {
            it.is_for(self.settings.current())
                && it.access.rules.version == rules.version
                && it.expires.is_none_or(|at| at > SystemTime::now())
        };
        if let Some(resolved) = self.resolved.as_ref().filter(is_current) {
            return Ok(Arc::clone(resolved));
        }
        let resolved = match self.lasting_resolved.as_ref().filter(is_current) {
            Some(lasting) => Arc::clone(lasting),
            None => Arc::new(self.resolve(Arc::clone(&rules))?),
        };
        if resolved.is_for(self.settings.lasting()) {
            self.lasting_resolved = Some(Arc::clone(&resolved));
        }
        Ok(Arc::clone(self.resolved.insert(resolved)))
    }

    fn resolve(&self, rules: Arc<Rules>) -> Step<ResolvedSettings> {
        self.check_login(&rules).map_err(Stop::Fatal)?;
        let settings = Arc::clone(self.settings.current());
        let (identity, expires, mut problem) = match self.identity(&rules, &settings) {
            Ok((identity, expires)) => (identity, expires, None),
            // Keys can arrive later, so the question is asked again.
            Err(Stop::Refuse(error)) => (Identity::nobody(&self.login), Some(SystemTime::UNIX_EPOCH), Some(error)),
            Err(other) => return Err(other),
        };
        let mut access = Arc::new(Access::new(rules, identity));
        let lifted = self.proxy.options.shadow.then(|| Arc::new(access.lifted()));
        let shadowed = lifted.map(|it| (std::mem::replace(&mut access, it), problem.take()));
        let get = |name: &str| settings.get(name).map(String::as_str);
        Ok(ResolvedSettings {
            path: SearchPath::new(&access.rules.catalog, get("search_path")),
            encoding: get("client_encoding").map_or(Ok(Encoding::Utf8), Encoding::named)?,
            reading: READING.iter().filter_map(|name| Some(format!("{name}={}\0", get(name)?))).collect(),
            access,
            shadowed,
            settings,
            expires,
            problem,
        })
    }

    /// A login that a reload has removed, or left without a password, is over.
    pub fn check_login(&self, rules: &Rules) -> SqlResult<()> {
        let may_stay = match &self.login_token {
            Some(_) => rules.policy.tokens.is_some(),
            None => rules.policy.users.get(&self.login).is_some_and(|it| it.credential.is_some()),
        };
        if may_stay { Ok(()) } else { Err(identity::gone(&self.login)) }
    }

    fn identity(&self, rules: &Rules, settings: &SettingValues) -> Step<(Identity, Option<SystemTime>)> {
        let own = settings.iter().filter(|(_, value)| !value.is_empty());
        let requested: Requested =
            own.filter_map(|(name, value)| Some((name.strip_prefix("rowgate.")?.to_owned(), value.clone()))).collect();
        let token = requested.get(TOKEN).or(self.login_token.as_ref()).filter(|_| rules.policy.tokens.is_some());
        let verified = match token.map(|token| self.proxy.secrets.load().verify_token(rules, token)).transpose() {
            Err(TokenError::UnknownKey) if !self.fetched.token_keys => return Err(Stop::Wait(Wait::TokenKeys)),
            other => other.map_err(SqlError::from)?,
        };
        let identity = Identity::resolve(rules, &self.login, &requested, verified.as_ref().map(|it| &it.claims))?;
        self.proxy.note_withheld(rules, &identity);
        Ok((identity, verified.map(|it| it.expires)))
    }

    /// Whether the settings, as they now stand, name an end user that the login may be.
    pub(super) fn check_own_settings(&mut self, changed: &[String]) -> Step {
        let resolved = self.resolved()?;
        let policy = &resolved.access.rules.policy;
        for name in changed.iter().filter(|_| resolved.shadowed.is_none()) {
            let Some(own) = name.strip_prefix("rowgate.") else { continue };
            identity::check_setting_exists(policy, own)?;
            // Unsetting is always allowed, since it may be the way out of a problem.
            if let Some(value) = self.settings.current().get(name).filter(|it| !it.is_empty()) {
                resolved.problem.clone().map_or(Ok(()), Err)?;
                resolved.access.identity.check_took(policy, own, value)?;
            }
        }
        Ok(())
    }

    /// Checks the settings of the startup packet.
    pub fn check_initial_settings(&mut self) -> SqlResult<Option<Wait>> {
        let initial = Arc::clone(&self.settings.initial);
        let checked = self.check_own_settings(&initial.keys().cloned().collect::<Vec<_>>()).and_then(|()| {
            let resolved = self.resolved()?;
            resolved.problem.clone().map_or(Ok(()), Err)?;
            Ok(initial.iter().try_for_each(|(name, value)| resolved.access.check_server_setting(name, Some(value)))?)
        });
        match checked {
            Ok(()) => Ok(None),
            Err(Stop::Wait(wait)) => Ok(Some(wait)),
            Err(Stop::Refuse(error) | Stop::Fatal(error)) => Err(error),
        }
    }

    /// Rewrites without the user's values, which only running the statement needs.
    pub(super) fn plan<'s>(
        &self,
        resolved: &ResolvedSettings,
        sql: &'s str,
        types: &[Oid],
        trusts_patterns: bool,
        inlined: &[usize],
    ) -> Step<Rewritten<'s>> {
        let request = Request {
            parameter_types: types,
            trusts_patterns,
            inlined_constructs: inlined,
            prepared: self,
            time_limit: Some(&self.fetched.time_limit).filter(|_| !self.fetched.may_block),
            ..Request::new(&resolved.access, &resolved.path, Style::Wire)
        };
        match self.proxy.rewriter.rewrite(request, sql) {
            Ok(rewritten) => Ok(resolved.allows(&rewritten.plan).map(|()| rewritten)?),
            Err(_) if request.time_limit.is_some_and(TimeLimit::gave_up) => Err(Stop::Wait(Wait::Thread)),
            Err(error) if crate::rewrite::memory::wants_more(&error) => Err(Stop::Wait(Wait::Thread)),
            Err(error) => Err(resolved.problem.clone().map_or_else(|| self.wait_or_refuse(error), Stop::Refuse)),
        }
    }

    pub(super) fn rewrite<'s>(
        &self,
        resolved: &ResolvedSettings,
        sql: &'s str,
        types: &[Oid],
        trusts_patterns: bool,
    ) -> Step<(Rewritten<'s>, UserValues)> {
        let mut inlined = Vec::new();
        'again: loop {
            let rewritten = self.plan(resolved, sql, types, trusts_patterns, &inlined)?;
            let mut values = UserValues { access: Arc::clone(&resolved.access), constructs: Vec::new() };
            for id in rewritten.plan.constructs() {
                let computed = self.construct(&resolved.access, id)?;
                let can_send = |text: &String| resolved.encoding.encode(text).is_ok();
                if !computed.columns.as_ref().is_some_and(|it| it.iter().all(can_send)) {
                    inlined.push(id);
                    continue 'again;
                }
                values.constructs.push((id, computed));
            }
            return Ok((rewritten, values));
        }
    }

    fn construct(&self, access: &Arc<Access>, id: usize) -> Step<Arc<Computed>> {
        let key = crate::proxy::constructs::ConstructKey::new(access, id, self.id);
        match self.fetched.constructs.iter().find(|(it, _)| *it == key) {
            Some((_, fetched)) => Ok(fetched.clone()?),
            None => self
                .proxy
                .constructs
                .get(&key)
                .ok_or_else(|| Stop::Wait(Wait::Construct(Box::new(key), Arc::clone(access)))),
        }
    }
}
