//! Reloads the policy. A reload that fails through no fault of the files stays pending, and is tried again.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Proxy;
use super::clients::Signal;
use super::following::with_causes;
use super::secrets::Secrets;
use crate::access::Rules;
use crate::inspect::lints;
use crate::loading::{self, LoadError};
use crate::policy::{self, KeySource, Source};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long files must stay unchanged before they are read.
const SETTLING_TIME: Duration = Duration::from_millis(500);
const MOST_PENDING: usize = 16;

#[derive(Default)]
pub struct Reloads {
    requested: Notify,
    is_pending: AtomicBool,
}

impl Proxy {
    /// The new policy is in force from each client's next statement. A broken one changes nothing.
    pub fn request_reload(&self) {
        self.reloads.requested.notify_one();
    }

    pub(super) fn reload_is_pending(&self) -> bool {
        self.reloads.is_pending.load(Ordering::Relaxed)
    }

    pub(super) async fn run_reloads(self: Arc<Self>) {
        // The files as they were at each request, the newest last. If that one proves broken, the one before still counts.
        let (mut pending, mut pause) = (Vec::<Vec<Source>>::new(), RETRY_INTERVAL);
        self.log_warnings();
        loop {
            let is_requested = timeout(pause, self.reloads.requested.notified()).await.is_ok();
            if is_requested {
                self.reload_certificates();
                match policy::read_sources(&self.options.policy) {
                    Ok(sources) => pending.push(sources),
                    Err(problems) => self.note_broken(problems.into()),
                }
                pending.drain(..pending.len().saturating_sub(MOST_PENDING));
            }
            let started = Instant::now();
            self.work_off(&mut pending, is_requested).await;
            if pending.is_empty() && !is_requested && self.rules.load().is_provisional {
                self.complete_provisional().await;
            }
            // A large policy takes seconds to load, and trying it must not take all of a core.
            pause = (started.elapsed() * 2).clamp(RETRY_INTERVAL, RETRY_INTERVAL * 10);
        }
    }

    async fn work_off(&self, pending: &mut Vec<Vec<Source>>, is_requested: bool) {
        while let Some(sources) = pending.pop() {
            match self.load(sources.clone()).await {
                Ok((rules, secrets)) => {
                    pending.clear();
                    self.secrets.store(Arc::new(secrets));
                    self.put_in_force(rules);
                    self.reloads.is_pending.store(false, Ordering::Relaxed);
                    self.metrics.note_reload(true);
                    self.log_warnings();
                    tracing::info!(version = self.rules.load().policy.digest, "policy reloaded");
                }
                Err(error @ LoadError::Policy(_)) => self.note_broken(error),
                Err(error) => {
                    pending.push(sources);
                    if !self.reloads.is_pending.swap(true, Ordering::Relaxed) || is_requested {
                        self.metrics.note_reload(false);
                        tracing::error!(
                            "the policy is not reloaded yet; the reload is pending, and will be tried again:\n{}",
                            with_causes(error)
                        );
                    }
                    return;
                }
            }
        }
        self.reloads.is_pending.store(false, Ordering::Relaxed);
    }

    async fn load(&self, sources: Vec<Source>) -> Result<(Rules, Secrets), LoadError> {
        let rules = loading::tried_on_server(sources, self.current_catalog().await?, &self.database).await?;
        Secrets::read(&rules.policy).await.map(|secrets| (rules, secrets))
    }

    fn note_broken(&self, error: LoadError) {
        self.metrics.note_reload(false);
        tracing::error!("the policy was not reloaded, and the old one stays in force:\n{}", with_causes(error));
    }

    fn put_in_force(&self, mut rules: Rules) {
        rules.keep_members_from(&self.rules.load());
        self.install(&rules);
        self.constructs.clear();
        self.greetings.clear();
        self.clients.tell_all(|| Signal::Reloaded);
    }

    /// Loads the policy that is in force once more, now that the locks may be gone.
    async fn complete_provisional(&self) {
        let old = self.rules.load_full();
        // A newer catalog could open tables under a wildcard, so it is used only where definitions were missing.
        let catalog = if old.policy.statement_files.is_empty() { &old.loaded } else { &old.catalog };
        match loading::tried_on_server(old.policy.sources.clone(), Arc::clone(catalog), &self.database).await {
            Ok(rules) if !rules.is_provisional => {
                self.put_in_force(rules);
                tracing::info!("the policy's checks that were put off have passed");
            }
            Err(LoadError::Policy(problems)) => {
                self.change_rules(old.policy_version, |rules| rules.is_provisional = false);
                tracing::error!("the policy in force has errors, which a lock had hidden:\n{problems}");
            }
            _ => {}
        }
    }

    fn log_warnings(&self) {
        let rules = self.rules.load_full();
        if rules.is_provisional {
            tracing::warn!("a table is locked, so some of the policy's checks are put off");
        }
        for warning in lints::for_the_log(&rules) {
            let [message, help] = [warning.message, warning.help].map(|it| it.replace(char::is_control, " "));
            tracing::warn!(name = warning.name, "{message}; {help}");
        }
    }

    /// Each stands alone, so a broken certificate holds up no policy.
    fn reload_certificates(&self) {
        let for_clients =
            self.options.tls.as_ref().map_or(Ok(()), |it| it.reload().map_err(|error| format!("{error:#}")));
        for cause in [for_clients, self.database.upstream().reload_certificates()].into_iter().filter_map(Result::err) {
            self.metrics.note_reload(false);
            tracing::error!(cause, "cannot take up a certificate; the old one stays in use");
        }
    }

    pub(super) async fn watch_files(self: Arc<Self>) {
        let (mut seen, mut changed_at) = (self.file_stamps(), None);
        loop {
            sleep(WATCH_INTERVAL).await;
            let stamps = self.file_stamps();
            if stamps != seen {
                (seen, changed_at) = (stamps, Some(Instant::now()));
            } else if changed_at.take_if(|at| at.elapsed() >= SETTLING_TIME).is_some() {
                self.request_reload();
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
        let stamp = |file: &PathBuf| {
            std::fs::metadata(file).ok().and_then(|it| Some((it.len(), it.modified().ok()?, it.ino())))
        };
        policy::list_files(&self.options.policy)
            .unwrap_or_default()
            .into_iter()
            .chain(rules.policy.statement_files.keys().cloned())
            .chain(keys)
            .chain(self.options.tls.iter().flat_map(|it| it.files.clone()))
            .map(|file| (file.clone(), stamp(&file)))
            .collect()
    }
}
