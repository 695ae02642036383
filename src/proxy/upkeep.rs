//! Keeps the rules current while serving: the files, the catalog, assignments, features and tokens' keys.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Proxy;
use super::clients::Signal;
use super::constructs::has_retyped_construct_input;
use super::secrets::Secrets;
use crate::access::{Identity, Requested, Rules};
use crate::catalog::{self, Catalog};
use crate::inspect::lints;
use crate::loading::{self, LoadError};
use crate::policy::{self, KeySource};
use crate::upstream::UpstreamError;

const CATALOG_INTERVAL: Duration = Duration::from_secs(1);
const KEYS_INTERVAL: Duration = Duration::from_secs(60);
const SHADOW_REMINDER: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(100);
/// How long files must stay unchanged before they are read.
const SETTLING_TIME: Duration = Duration::from_millis(500);
/// An assignment's roles are withdrawn after this many failures in a row.
const FAILURES_BEFORE_WITHDRAWAL: u32 = 3;
const DATABASE_TIMEOUT: Duration = Duration::from_secs(60);

async fn in_time<T>(work: impl Future<Output = Result<T, LoadError>>) -> Result<T, LoadError> {
    timeout(DATABASE_TIMEOUT, work)
        .await
        .unwrap_or_else(|_| Err(UpstreamError::Refused("the database did not answer in time".to_owned()).into()))
}

fn with_causes(error: LoadError) -> String {
    format!("{:#}", anyhow::Error::from(error))
}

impl Proxy {
    /// The work stops when the set is dropped.
    pub(super) fn keep_up(self: Arc<Self>) -> JoinSet<()> {
        self.log_warnings();
        let mut tasks = JoinSet::new();
        tasks.spawn(Arc::clone(&self).every(CATALOG_INTERVAL, |proxy| async move { proxy.follow_catalog().await }));
        tasks.spawn(Arc::clone(&self).every(KEYS_INTERVAL, |proxy| async move { proxy.refresh_token_keys().await }));
        tasks.spawn(Arc::clone(&self).every(TICK, |proxy| async move { proxy.expire_features() }));
        tasks.spawn(Arc::clone(&self).run_assignments());
        if self.options.shadow {
            tasks.spawn(
                Arc::clone(&self).every(SHADOW_REMINDER, |_| async { tracing::warn!("{}", super::SHADOW_WARNING) }),
            );
        }
        if self.options.watch {
            tasks.spawn(self.watch_files());
        }
        tasks
    }

    async fn every<F: Future<Output = ()>>(self: Arc<Self>, interval: Duration, work: impl Fn(Arc<Self>) -> F) {
        loop {
            sleep(interval).await;
            work(Arc::clone(&self)).await;
        }
    }

    /// The new policy is in force from each client's next statement. A broken one changes nothing.
    pub async fn reload(&self) {
        let _turn = self.upkeep.lock().await;
        let loaded = in_time(async {
            let rules = loading::from_database(&self.options.policy, &self.database).await?;
            Ok((Secrets::read(&rules.policy).await?, rules))
        });
        let loaded = loaded.await;
        self.metrics.note_reload(loaded.is_ok());
        match loaded {
            Ok((secrets, rules)) => {
                self.secrets.store(Arc::new(secrets));
                self.rules.store(Arc::new(rules));
                self.constructs.clear();
                self.greetings.clear();
                self.clients.tell_all(|| Signal::Reloaded);
                self.log_warnings();
                tracing::info!(version = self.rules.load().policy.digest, "policy reloaded");
            }
            Err(error) => {
                tracing::error!("the policy was not reloaded, and the old one stays in force:\n{}", with_causes(error))
            }
        }
    }

    pub(super) fn log_warnings(&self) {
        for warning in lints::for_the_log(&self.rules.load_full()) {
            tracing::warn!(name = warning.name, help = ?warning.help, "{}", warning.message.escape_debug());
        }
    }

    /// `change` is dropped if a reload has come in between, since it speaks of the old policy.
    fn change_rules(&self, policy_version: u64, change: impl Fn(&mut Rules)) {
        self.rules.rcu(|rules| {
            if rules.policy_version == policy_version { Arc::new(rules.changed(&change)) } else { Arc::clone(rules) }
        });
    }

    pub(super) async fn follow_catalog(&self) {
        let mut known = self.upkeep.lock().await;
        let followed = in_time(async {
            let mut client = self.database.get().await?;
            // Taken first, so that a change during the snapshot shows the next time.
            let fingerprint = catalog::fingerprint(&client).await?;
            if fingerprint != *known {
                let catalog = Arc::new(Catalog::from_database(&mut client).await?);
                self.change_rules(self.rules.load().policy_version, |rules| {
                    rules.catalog = Arc::clone(&catalog);
                    if has_retyped_construct_input(rules) {
                        rules.cached_constructs = Arc::default();
                    }
                });
                tracing::info!("the database's schema has changed");
            }
            Ok(fingerprint)
        });
        let followed = followed.await;
        let was_stale = self.catalog_is_stale.swap(followed.is_err(), Ordering::Relaxed);
        match followed {
            Ok(fingerprint) => *known = fingerprint,
            Err(error) if !was_stale => {
                tracing::error!(error = %with_causes(error), "cannot follow the database's schema; refusing statements")
            }
            Err(_) => {}
        }
    }

    pub(super) fn catalog_is_stale(&self) -> bool {
        self.catalog_is_stale.load(Ordering::Relaxed)
    }

    pub(super) async fn refresh_token_keys(&self) {
        if let Some(keys) = &self.secrets.load_full().keys
            && keys.refresh().await
        {
            // Each client then checks its token again.
            self.change_rules(self.rules.load().policy_version, |_| ());
            tracing::info!("the tokens' keys have changed");
        }
    }

    fn expire_features(&self) {
        let rules = self.rules.load();
        if rules.policy.next_expiry.is_some_and(|at| at <= SystemTime::now()) {
            let policy = Arc::new(loading::again(&rules));
            self.change_rules(rules.policy_version, |rules| rules.policy = Arc::clone(&policy));
            tracing::info!("a feature has expired");
        }
    }

    /// Each assignment has a task of its own, so that a slow query holds up no other.
    async fn run_assignments(self: Arc<Self>) {
        loop {
            let (rules, mut tasks) = (self.rules.load_full(), JoinSet::new());
            self.log_withheld(&rules, rules.assigned.members.values().flat_map(|it| it.keys()));
            for id in 0..rules.policy.assignments.len() {
                tasks.spawn(Arc::clone(&self).run_assignment(Arc::clone(&rules), id));
            }
            while self.rules.load().policy_version == rules.policy_version {
                sleep(TICK).await;
            }
        }
    }

    async fn run_assignment(self: Arc<Self>, rules: Arc<Rules>, id: usize) {
        let Some((name, assignment)) = rules.policy.assignments.get_index(id) else { return };
        let mut failures = 0;
        loop {
            sleep(assignment.every).await;
            let members = in_time(async {
                let _turn = self.database.turn_for_query().await;
                Ok(loading::members_of(&rules, assignment, &mut *self.database.get().await?).await?)
            });
            let members = members.await;
            let before = self.rules.load().assigned.members.get(&id).cloned().unwrap_or_default();
            match members.map(Arc::new) {
                Ok(members) if members != before || failures >= FAILURES_BEFORE_WITHDRAWAL => {
                    self.change_rules(rules.policy_version, |rules| {
                        rules.assigned.members.insert(id, Arc::clone(&members));
                        rules.assigned.withdrawn.remove(&id);
                    });
                    self.log_withheld(&self.rules.load(), members.keys().filter(|user| !before.contains_key(*user)));
                    failures = 0;
                }
                Ok(_) => failures = 0,
                Err(error) => {
                    failures += 1;
                    tracing::error!(assignment = ?name, %error, failures, "an assignment's query failed");
                    if failures == FAILURES_BEFORE_WITHDRAWAL {
                        self.change_rules(rules.policy_version, |rules| rules.assigned.withdrawn.extend([id]));
                        tracing::error!(assignment = ?name, "its role grants nothing until the query works again");
                    }
                }
            }
        }
    }

    fn log_withheld<'u>(&self, rules: &Rules, users: impl Iterator<Item = &'u String>) {
        for user in users.filter(|_| !rules.policy.segregation.is_empty()) {
            Identity::assume(rules, user, &Requested::new())
                .iter()
                .for_each(|identity| self.note_withheld(rules, identity));
        }
    }

    /// Logs each withheld role once for each policy.
    pub(super) fn note_withheld(&self, rules: &Rules, identity: &Identity) {
        for (role, rule) in &identity.withheld {
            if self.is_news((rules.policy_version, &identity.user, role)) {
                let role = rules.policy.role_name(*role);
                tracing::warn!(user = ?identity.user, role, rule, "a role is withheld by a segregation rule");
            }
        }
    }

    async fn watch_files(self: Arc<Self>) {
        let (mut seen, mut changed_at) = (self.file_stamps(), None);
        loop {
            sleep(TICK).await;
            let stamps = self.file_stamps();
            if stamps != seen {
                (seen, changed_at) = (stamps, Some(Instant::now()));
            } else if changed_at.take_if(|at| at.elapsed() >= SETTLING_TIME).is_some() {
                self.reload().await;
            }
        }
    }

    /// Polling also sees editors that rename, and Kubernetes swapping a symbolic link.
    fn file_stamps(&self) -> HashMap<PathBuf, Option<(u64, SystemTime, u64)>> {
        use std::os::unix::fs::MetadataExt;
        let rules = self.rules.load();
        let keys = rules.policy.tokens.iter().filter_map(|it| match &it.keys {
            KeySource::File(path) => Some(path.clone()),
            _ => None,
        });
        let files = policy::list_files(&self.options.policy)
            .unwrap_or_default()
            .into_iter()
            .chain(rules.policy.statement_files.keys().cloned())
            .chain(keys);
        files
            .map(|file| {
                (
                    file.clone(),
                    std::fs::metadata(file).ok().and_then(|it| Some((it.len(), it.modified().ok()?, it.ino()))),
                )
            })
            .collect()
    }
}
