//! The work beside serving: the catalog, server connections, assignments, features and tokens' keys.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Proxy;
use crate::access::{Identity, Requested, Rules};
use crate::loading;
use crate::upstream::Watchdog;

const CATALOG_INTERVAL: Duration = Duration::from_secs(1);
const CONNECTIONS_INTERVAL: Duration = Duration::from_secs(1);
const KEYS_INTERVAL: Duration = Duration::from_secs(60);
const SHADOW_REMINDER: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(100);
/// How soon an assignment whose table was locked is tried again.
const RETRY_WHEN_LOCKED: Duration = Duration::from_millis(500);
/// An assignment's roles are withdrawn after this many failures in a row.
const FAILURES_BEFORE_WITHDRAWAL: u32 = 3;

impl Proxy {
    /// The work stops when the set is dropped.
    pub(super) fn keep_up(self: Arc<Self>) -> JoinSet<()> {
        let mut tasks = JoinSet::new();
        tasks.spawn(Arc::clone(&self).every(CATALOG_INTERVAL, Self::poll_catalog));
        tasks.spawn(Arc::clone(&self).every(KEYS_INTERVAL, |proxy| async move { proxy.refresh_token_keys().await }));
        tasks.spawn(Arc::clone(&self).every(TICK, |proxy| async move { proxy.expire_features() }));
        tasks.spawn(Arc::clone(&self).run_assignments());
        tasks.spawn(Arc::clone(&self).run_reloads());
        tasks.spawn(Arc::clone(&self).tend_connections());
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

    async fn tend_connections(self: Arc<Self>) {
        let mut watchdog = Watchdog::default();
        loop {
            sleep(CONNECTIONS_INTERVAL).await;
            self.servers.sweep();
            self.database.sweep(self.options.retirement);
            if let Err(error) = watchdog.look(&self.servers, &self.database).await {
                tracing::debug!(%error, "cannot ask the database about slow statements");
            }
        }
    }

    /// `change` is dropped if a reload has come in between, since it speaks of the old policy.
    pub(super) fn change_rules(&self, policy_version: u64, change: impl Fn(&mut Rules)) {
        self.rules.rcu(|rules| {
            if rules.policy_version == policy_version { Arc::new(rules.changed(&change)) } else { Arc::clone(rules) }
        });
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
        let (mut failures, mut was_locked) = (0, rules.is_provisional);
        loop {
            sleep(if was_locked { RETRY_WHEN_LOCKED.min(assignment.every) } else { assignment.every }).await;
            let turn = self.database.turn_for_query().await;
            let members = loading::members_of(&rules, assignment, &self.database).await;
            drop(turn);
            was_locked = members.as_ref().is_err_and(|it| it.is_locked());
            let is_unknown = self.rules.load().assigned.unknown.contains(&id);
            let before = self.rules.load().assigned.members.get(&id).cloned().unwrap_or_default();
            match members.map(Arc::new) {
                Ok(members) if members != before || is_unknown || failures >= FAILURES_BEFORE_WITHDRAWAL => {
                    self.change_rules(rules.policy_version, |rules| {
                        rules.assigned.members.insert(id, Arc::clone(&members));
                        rules.assigned.withdrawn.remove(&id);
                        rules.assigned.unknown.remove(&id);
                    });
                    self.log_withheld(&self.rules.load(), members.keys().filter(|user| !before.contains_key(*user)));
                    failures = 0;
                }
                Ok(_) => failures = 0,
                // The last members stand while a migration has the table.
                Err(_) if was_locked => {}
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
}
