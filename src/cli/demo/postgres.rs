//! A throwaway PostgreSQL from the local binaries. The demo and the tests share this file.

use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Context;
use nix::unistd::{Uid, User};

pub const SUPERUSER: &str = "postgres";

/// Stops and is deleted when dropped.
pub struct Postgres {
    pub binaries: PathBuf,
    pub folder: tempfile::TempDir,
    pub port: u16,
    pub password: String,
    /// PostgreSQL refuses to run as root.
    owner: Option<User>,
}

impl Postgres {
    pub fn start() -> anyhow::Result<Self> {
        let chosen = std::env::var_os("ROWGATE_PG_BIN");
        Self::start_from(chosen.map_or_else(installed_binaries, |it| std::fs::canonicalize(it).ok()).context(
            "cannot find PostgreSQL's initdb; install PostgreSQL 15 or later, or set ROWGATE_PG_BIN to its bin folder",
        )?)
    }

    pub fn start_from(binaries: PathBuf) -> anyhow::Result<Self> {
        let other_user = ["postgres", "nobody"].iter().find_map(|name| User::from_name(name).ok()?);
        let owner = Uid::effective()
            .is_root()
            .then(|| other_user.context("there is no other user than root to run PostgreSQL as"))
            .transpose()?;
        // Root's own temporary folder may be closed to that user.
        let folder = tempfile::Builder::new().prefix("rowgate-").tempdir_in(if owner.is_some() {
            "/tmp".into()
        } else {
            std::env::temp_dir()
        })?;
        let mut secret = [0; 12];
        ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut secret)
            .ok()
            .context("the system has no randomness")?;
        let mut postgres =
            Self { binaries, folder, port: 0, password: secret.iter().map(|it| format!("{it:02x}")).collect(), owner };
        std::fs::set_permissions(postgres.folder.path(), std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        postgres.give(postgres.folder.path())?;
        std::fs::write(postgres.folder.path().join("password"), &postgres.password)?;
        postgres.give(&postgres.folder.path().join("password"))?;
        postgres.run(
            "initdb",
            &[
                "-D",
                "data",
                "-U",
                SUPERUSER,
                "--auth=scram-sha-256",
                "--pwfile=password",
                "--encoding=UTF8",
                "--locale=C",
                "--no-sync",
            ],
        )?;
        // Another process can take a free port before PostgreSQL does.
        let mut started = Ok(());
        for _ in 0..3 {
            postgres.port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
            started = postgres.control("start");
            if started.is_ok() {
                break;
            }
        }
        started.map(|()| postgres)
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://{SUPERUSER}:{}@127.0.0.1:{}/{database}", self.password, self.port)
    }

    /// `start`, `stop` or `restart`.
    pub fn control(&self, action: &str) -> anyhow::Result<()> {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off -c jit=off -c max_connections=900",
            self.port
        );
        self.run("pg_ctl", &[action, "-D", "data", "-l", "log", "-w", "-m", "fast", "-o", &options])
    }

    /// Hands a file to the user that the server runs as.
    pub fn give(&self, path: &Path) -> std::io::Result<()> {
        std::os::unix::fs::chown(
            path,
            self.owner.as_ref().map(|it| it.uid.as_raw()),
            self.owner.as_ref().map(|it| it.gid.as_raw()),
        )
    }

    /// One of PostgreSQL's programs, as the server's user and in its folder.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(self.binaries.join(program));
        command.current_dir(self.folder.path()).env("LC_ALL", "C").stdin(Stdio::null()).process_group(0);
        if let Some(owner) = &self.owner {
            command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
        }
        command
    }

    fn run(&self, program: &str, arguments: &[&str]) -> anyhow::Result<()> {
        let output = self
            .command(program)
            .args(arguments)
            .output()
            .with_context(|| format!("cannot run {}", self.binaries.join(program).display()))?;
        let log = || std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        anyhow::ensure!(
            output.status.success(),
            "{program} failed:\n{}{}",
            String::from_utf8_lossy(&output.stderr),
            log()
        );
        Ok(())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.run("pg_ctl", &["stop", "-D", "data", "-w", "-m", "immediate"]);
    }
}

/// On the PATH, or else the newest in the places that packages use.
pub fn installed_binaries() -> Option<PathBuf> {
    let parents = ["/usr/lib/postgresql", "/usr", "/opt/homebrew/opt", "/usr/local/opt"]
        .iter()
        .filter_map(|it| std::fs::read_dir(it).ok())
        .flatten()
        .flatten();
    let mut packaged: Vec<PathBuf> = parents.map(|it| it.path().join("bin")).collect();
    packaged.sort();
    let on_path = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect::<Vec<_>>();
    on_path
        .into_iter()
        .chain(packaged.into_iter().rev())
        .find(|it| it.join("initdb").is_file() && it.join("postgres").is_file())
        .and_then(|it| Some(it.join("initdb").canonicalize().ok()?.parent()?.to_owned()))
}
