//! A PostgreSQL that all tests share, a database for each, and the `rowgate` binary.

pub mod client;
#[path = "../../src/cli/demo/postgres.rs"]
pub mod postgres;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub use client::{Answer, Client};
pub use postgres::Postgres;

/// Policies in tests say `password_env: PW`.
pub const PASSWORD: &str = "demo";

pub const TOKEN_SECRET: &str = "a secret of the tests, 32 bytes long";

pub fn shared_postgres() -> &'static Postgres {
    static SHARED: LazyLock<(Postgres, Child)> = LazyLock::new(|| {
        let postgres = Postgres::start().unwrap();
        // A static is never dropped, so this shell cleans up when the tests' end closes its input.
        let script = "read _; \"$0/pg_ctl\" stop -D data -m immediate; rm -rf \"$PWD\"";
        let janitor = postgres
            .command("/bin/sh")
            .args(["-c", script])
            .arg(&postgres.binaries)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        (postgres, janitor)
    });
    &SHARED.0
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

pub struct Database<'a> {
    pub postgres: &'a Postgres,
    pub name: String,
}

impl<'a> Database<'a> {
    pub fn new(sql: &str) -> Self {
        Self::on(shared_postgres(), sql)
    }

    pub fn on(postgres: &'a Postgres, sql: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let database = Self { postgres, name: format!("test{}", COUNT.fetch_add(1, Ordering::Relaxed)) };
        database.connect_to("postgres").run(&format!("CREATE DATABASE {}", database.name));
        database.connect().run(sql);
        database
    }

    fn connect_to(&self, name: &str) -> Client {
        Client::connect(
            self.postgres.port,
            &self.postgres.password,
            &[("user", postgres::SUPERUSER), ("database", name)],
        )
        .unwrap()
    }

    pub fn connect(&self) -> Client {
        self.connect_to(&self.name)
    }

    pub fn url(&self) -> String {
        self.postgres.url(&self.name)
    }

    pub fn version(&self) -> u32 {
        self.connect().run("SHOW server_version_num").parse::<u32>().unwrap() / 10_000
    }
}

pub fn rowgate(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowgate"));
    command
        .args(arguments)
        .env("PW", PASSWORD)
        .env("APP_PASSWORD", PASSWORD)
        .env("TOKEN_SECRET", TOKEN_SECRET)
        .stdin(Stdio::null());
    command
}

/// The exit status, and what it printed on both streams.
pub fn finished(command: &mut Command) -> (i32, String) {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    (status.code().unwrap(), String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned())
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A server from a package, which is killed when dropped.
pub struct Daemon(Child);

impl Daemon {
    /// Runs as PostgreSQL's user and in its folder. Returns once it listens.
    pub fn start(postgres: &Postgres, name: &str, arguments: &[&str], files: &[(&str, String)], port: u16) -> Self {
        for (name, text) in files {
            std::fs::write(postgres.folder.path().join(name), text).unwrap();
            postgres.give(&postgres.folder.path().join(name)).unwrap();
        }
        let path = std::env::var_os("PATH").unwrap_or_default();
        let program =
            std::env::split_paths(&path).chain(["/usr/sbin".into()]).find_map(|it| it.join(name).canonicalize().ok());
        let mut command = postgres.command(program.unwrap_or_else(|| panic!("{name} is not installed")));
        let daemon = Self(command.args(arguments).stderr(Stdio::null()).spawn().unwrap());
        eventually(&format!("{name} listened"), || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The code blocks of one language in a page of the docs.
pub fn code_blocks(page: &str, language: &str) -> Vec<String> {
    let opening = format!("```{language}\n");
    read(page).split(&opening).skip(1).map(|it| it.split("```").next().unwrap().to_owned()).collect()
}

/// One of PostgreSQL's client programs.
pub fn tool(name: &str) -> Command {
    Command::new(shared_postgres().binaries.join(name))
}

/// The chosen ones, unless they were built without TLS, as those from PyPI are.
pub fn binaries_with_tls() -> PathBuf {
    let chosen = shared_postgres();
    let library = Database { postgres: chosen, name: "postgres".to_owned() }
        .connect()
        .run("SELECT setting <> '' FROM pg_settings WHERE name = 'ssl_library'");
    if library == "t" { chosen.binaries.clone() } else { postgres::installed_binaries().unwrap() }
}

pub fn psql(url: &str, commands: &[&str]) -> (i32, String) {
    let mut psql = if url.contains("sslmode=") { Command::new(binaries_with_tls().join("psql")) } else { tool("psql") };
    finished(psql.args(["-XAtw", "-v", "ON_ERROR_STOP=1", url]).args(commands.iter().flat_map(|it| ["-c", it])))
}

/// A running `rowgate serve`.
pub struct Proxy {
    pub process: Child,
    pub port: u16,
    pub folder: tempfile::TempDir,
    pub database: String,
}

impl Proxy {
    pub fn start(database: &Database<'_>, policy: &str, flags: &[&str]) -> Self {
        Self::with_files(&database.url(), &[("policy.yaml", policy)], flags)
    }

    pub fn with_files(url: &str, files: &[(&str, &str)], flags: &[&str]) -> Self {
        Self::run_by(rowgate(&[]), url, files, flags)
    }

    pub fn run_by(mut command: Command, url: &str, files: &[(&str, &str)], flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
        command
            .args(["serve", "--upstream", url])
            .env("PW", PASSWORD)
            .env("ROWGATE_LISTEN", "127.0.0.1:0")
            .args(flags)
            .current_dir(folder.path())
            .stderr(std::fs::File::create(folder.path().join("log")).unwrap());
        let process =
            if flags.contains(&"--policy") { &mut command } else { command.args(["--policy", "."]) }.spawn().unwrap();
        let database = url.split('?').next().unwrap().rsplit('/').next().unwrap().to_owned();
        let mut proxy = Self { process, port: 0, folder, database };
        eventually("the proxy listened", || {
            assert!(proxy.process.try_wait().unwrap().is_none(), "the proxy ended:\n{}", proxy.log());
            proxy.port = proxy.logged_port("listening on").unwrap_or_default();
            proxy.port != 0
        });
        proxy
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn logged_port(&self, after: &str) -> Option<u16> {
        self.log().split_once(&format!("{after} 127.0.0.1:"))?.1.split_once('\n')?.0.parse().ok()
    }

    /// The status and the body.
    pub fn get(&self, path: &str) -> (u16, String) {
        let url = format!("http://127.0.0.1:{}{path}", self.logged_port("HTTP on").unwrap());
        let mut response = ureq::get(url).config().http_status_as_error(false).proxy(None).build().call().unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    }

    pub fn try_connect(&self, user: &str, parameters: &[(&str, &str)]) -> Result<Client, Box<Answer>> {
        Client::connect(
            self.port,
            PASSWORD,
            &[&[("user", user), ("database", self.database.as_str())], parameters].concat(),
        )
    }

    #[track_caller]
    pub fn connect(&self, user: &str) -> Client {
        self.try_connect(user, &[]).unwrap()
    }

    pub fn url(&self, user: &str) -> String {
        format!("postgres://{user}:{PASSWORD}@127.0.0.1:{}/{}", self.port, self.database)
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id().cast_signed()), signal).unwrap();
    }

    /// Returns once the proxy has tried the new policy.
    pub fn reload(&self, policy: &str) {
        let attempts = || self.log().matches(" reloaded").count();
        let before = attempts();
        self.write("policy.yaml", policy);
        self.signal(Signal::SIGHUP);
        eventually("the policy was read again", || attempts() > before);
    }

    /// The most that it has been, in KiB.
    pub fn peak_memory(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Resident memory in KiB.
    pub fn memory(&self) -> usize {
        finished(Command::new("ps").args(["-o", "rss=", "-p", &self.process.id().to_string()]))
            .1
            .trim()
            .parse()
            .unwrap()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        assert!(std::thread::panicking() || !self.log().contains("panicked"), "{}", self.log());
    }
}

pub fn number_from_environment(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |it| it.parse().unwrap())
}
