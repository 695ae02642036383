//! What `/metrics` shows. No label holds a user's name or SQL.

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, TextEncoder};

use super::Proxy;
use crate::audit::Outcome;

pub struct Metrics {
    statements: IntCounterVec,
    /// By the outcome's position, to spare a lookup.
    by_outcome: [IntCounter; 4],
    durations: Histogram,
    logins: IntCounterVec,
    reloads: IntCounterVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let counter = |name, help, outcomes: &[&str]| {
            let counter = IntCounterVec::new(Opts::new(name, help), &["outcome"])?;
            outcomes.iter().for_each(|it| drop(counter.with_label_values(&[it])));
            prometheus::Result::Ok(counter)
        };
        let statements = counter("rowgate_statements_total", "Clients' statements", &Outcome::NAMES)?;
        let durations =
            HistogramOpts::new("rowgate_statement_duration_seconds", "From sending a statement to its answer's end");
        Ok(Self {
            by_outcome: Outcome::NAMES.map(|it| statements.with_label_values(&[it])),
            statements,
            durations: Histogram::with_opts(durations.buckets(prometheus::exponential_buckets(0.000_25, 4.0, 10)?))?,
            logins: counter("rowgate_logins_total", "Clients' logins", &["ok", "refused"])?,
            reloads: counter("rowgate_reloads_total", "Attempts to reload the policy", &["ok", "error"])?,
        })
    }

    /// `duration` is None for a statement that was refused before it was sent.
    pub fn note_statement(&self, outcome: Outcome, duration: Option<Duration>) {
        self.by_outcome.get(outcome as usize).into_iter().for_each(IntCounter::inc);
        duration.into_iter().for_each(|it| self.durations.observe(it.as_secs_f64()));
    }

    pub fn note_login(&self, succeeded: bool) {
        self.logins.with_label_values(&[if succeeded { "ok" } else { "refused" }]).inc();
    }

    pub fn note_reload(&self, succeeded: bool) {
        self.reloads.with_label_values(&[if succeeded { "ok" } else { "error" }]).inc();
    }
}

impl Proxy {
    pub(super) fn metrics_text(&self) -> prometheus::Result<String> {
        let (Metrics { statements, durations, logins, reloads, .. }, pool) = (&self.metrics, self.servers.status());
        let mut families = [statements.collect(), durations.collect(), logins.collect(), reloads.collect()].concat();
        for (name, help, value) in [
            ("rowgate_clients", "Connected clients", self.clients.count()),
            ("rowgate_pool_limit", "The most server connections", pool.max_size),
            ("rowgate_pool_connections", "Open server connections", pool.size),
            ("rowgate_pool_idle", "Server connections that no client has", pool.available),
            ("rowgate_pool_waiting", "Clients that wait for a server connection", pool.waiting),
            ("rowgate_cached_rewrites", "Entries in the cache of rewrites", self.rewriter.cached_plans()),
            (
                "rowgate_audit_backlog_bytes",
                "Audit records not yet written",
                self.audit_log().map_or(0, |it| it.backlog_bytes()),
            ),
            ("rowgate_ready", "1 while /readyz says so", self.obstacle().is_none().into()),
            ("rowgate_reload_pending", "1 while a reload waits to be tried again", self.reload_is_pending().into()),
            ("rowgate_shadow", "1 if nothing is enforced", self.options.shadow.into()),
        ] {
            let gauge = IntGauge::new(name, help)?;
            gauge.set(i64::try_from(value).unwrap_or(i64::MAX));
            families.extend(gauge.collect());
        }
        let policy = IntGaugeVec::new(Opts::new("rowgate_policy_info", "The policy in force"), &["version"])?;
        policy.with_label_values(&[&self.rules.load().policy.digest]).set(1);
        families.extend(policy.collect());
        TextEncoder::new().encode_to_string(&families)
    }
}
