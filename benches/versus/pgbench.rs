//! One run of pgbench.

use std::time::Duration;

use crate::support::{PASSWORD, finished, tool};
use crate::workloads::Workload;

#[derive(Clone, PartialEq, Eq)]
pub struct Side {
    pub port: u16,
    pub user: &'static str,
    pub database: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Simple,
    Prepared,
}

impl Protocol {
    /// Without parameters, an application puts the value inside the string.
    pub fn spell(self, sql: &str) -> String {
        match self {
            Self::Simple => sql.replace("' || :n || '", ":n").replace("' || :n", ":n'").replace(":n ::text", "':n'"),
            Self::Prepared => sql.to_owned(),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Simple => "simple",
            Self::Prepared => "prepared",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Run<'w> {
    pub workload: &'w Workload,
    pub protocol: Protocol,
    pub clients: usize,
    pub seconds: usize,
}

pub struct Outcome {
    pub per_second: f64,
    pub latencies: Vec<Duration>,
}

impl Run<'_> {
    pub fn on(&self, side: &Side) -> Outcome {
        let folder = tempfile::tempdir().unwrap();
        let statements: Vec<String> = self.workload.statements.iter().map(|it| self.protocol.spell(it)).collect();
        let script = format!("\\set n {}\n{};\n", self.workload.variable.0, statements.join(";\n"));
        std::fs::write(folder.path().join("script"), script).unwrap();
        let (status, output) = finished(
            tool("pgbench")
                .args(["--no-vacuum", "--log", "--log-prefix=log", "--file=script", "--host=127.0.0.1"])
                .args(["--protocol", self.protocol.name(), "--username", side.user])
                .args(
                    [("client", self.clients), ("time", self.seconds), ("port", side.port.into())]
                        .map(|(flag, value)| format!("--{flag}={value}")),
                )
                .arg(&side.database)
                .envs([("PGPASSWORD", PASSWORD), ("PGSSLMODE", "disable")])
                .current_dir(folder.path()),
        );
        assert_eq!(status, 0, "{output}");
        std::fs::remove_file(folder.path().join("script")).unwrap();
        let log = std::fs::read_to_string(folder.path().read_dir().unwrap().next().unwrap().unwrap().path()).unwrap();
        Outcome::read(&log)
    }
}

impl Outcome {
    /// pgbench's own figure can include the time of the logins, so the run is timed from its first transaction.
    fn read(log: &str) -> Self {
        let (mut latencies, mut first, mut last) = (Vec::new(), u64::MAX, 0);
        for line in log.lines() {
            let fields: Vec<u64> = line.split(' ').map(|it| it.parse().unwrap()).collect();
            let (latency, end) = (fields[2], fields[4] * 1_000_000 + fields[5]);
            (first, last) = (first.min(end - latency), last.max(end));
            latencies.push(Duration::from_micros(latency));
        }
        Self { per_second: latencies.len() as f64 / Duration::from_micros(last - first).as_secs_f64(), latencies }
    }
}
