//! One run of pgbench.

use std::time::Duration;

use crate::support::{Client, PASSWORD, finished, tool};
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
        // Logging in counts towards pgbench's time, and on a slow machine can take all of it.
        if log.lines().count() < self.clients && self.seconds < 10 {
            return Self { seconds: self.seconds + 1, ..*self }.on(side);
        }
        Outcome::read(&log)
    }
}

impl Outcome {
    /// Timed from when every client is past its first transactions, which prepare and plan. Slow ones all count.
    fn read(log: &str) -> Self {
        const WARM_UP: u64 = 8;
        let numbers = |line: &str| line.split(' ').map(|it| it.parse().unwrap()).collect::<Vec<u64>>();
        // Each one's number within its client, its start and its end.
        let all: Vec<[u64; 3]> = log
            .lines()
            .map(numbers)
            .map(|it| [it[1], it[4] * 1_000_000 + it[5] - it[2], it[4] * 1_000_000 + it[5]])
            .collect();
        let (first, last) = (all.iter().map(|it| it[1]).min().unwrap(), all.iter().map(|it| it[2]).max().unwrap());
        let warm = all.iter().filter(|it| it[0] <= WARM_UP).map(|it| it[2]).max().unwrap();
        let start = if warm - first < (last - first) * 3 / 4 { warm } else { first };
        let latencies: Vec<Duration> =
            all.iter().filter(|it| it[2] > start).map(|it| Duration::from_micros(it[2] - it[1])).collect();
        Self { per_second: latencies.len() as f64 / Duration::from_micros(last - start).as_secs_f64(), latencies }
    }
}

impl Side {
    pub fn connect(&self) -> Client {
        Client::connect(self.port, PASSWORD, &[("user", self.user), ("database", &self.database)]).unwrap()
    }

    /// Both proxies open server connections only when they are needed, which must not be during a run.
    pub fn fill_pool(&self, clients: usize) {
        let mut open: Vec<Client> = (0..clients).map(|_| self.connect()).collect();
        for sql in ["BEGIN; SELECT FROM orders, currencies WHERE orders.id = -1", "COMMIT"] {
            open.iter_mut().for_each(|it| drop(it.run(sql)));
        }
    }
}
