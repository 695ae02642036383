"""A throwaway PostgreSQL and the proxy, each on a free loopback port."""

import os
import pwd
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from glob import glob
from pathlib import Path

from harness.commands import SuiteError, end_of, output_of

HOST = "127.0.0.1"
USER = "tester"
PASSWORD_VARIABLE = "SUITE_PASSWORD"
UPSTREAM_ACCOUNT = "rowgate"
START_SECONDS = 300
POSTGRES_FOLDERS = [
    "/usr/lib/postgresql/*/bin",
    "/usr/pgsql-*/bin",
    "/opt/homebrew/opt/postgresql*/bin",
    "/usr/local/opt/postgresql*/bin",
]
POSTGRES_SETTINGS = {
    "listen_addresses": HOST,
    "unix_socket_directories": "",
    "fsync": "off",
    "full_page_writes": "off",
    "synchronous_commit": "off",
    # New statistics in the middle of a run would change plans, and with them the order of unordered rows.
    "autovacuum": "off",
    # Tables without statistics look large enough to compile for.
    "jit": "off",
    "max_locks_per_transaction": "1024",
    "timezone": "UTC",
    "lc_messages": "C",
}


def clean_environment() -> dict[str, str]:
    """This process's variables, without those that could point a client or the proxy at another server."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("PG", "ROWGATE_"))}


def postgres_program(name: str) -> Path:
    if chosen := os.environ.get("ROWGATE_PG_BIN"):
        if not Path(chosen, name).is_file():
            raise SuiteError(f"ROWGATE_PG_BIN holds no {name}")
        return Path(chosen, name).absolute()
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().with_name(name)
    for pattern in POSTGRES_FOLDERS:
        if found := glob(f"{pattern}/initdb"):
            return Path(max(found, key=lambda path: (len(path), path))).with_name(name)
    raise SuiteError("there is no initdb; install PostgreSQL, or set ROWGATE_PG_BIN")


@dataclass(frozen=True)
class Login:
    """A way into one database, directly or through the proxy."""

    port: int
    user: str
    password: str
    database: str

    @property
    def url(self) -> str:
        return f"postgres://{self.user}:{self.password}@{HOST}:{self.port}/{self.database}?sslmode=disable"

    def sql(self, statements: str) -> list[str]:
        """Runs the statements, and gives a line for each row."""
        command = [str(postgres_program("psql")), "-XAtq", "-v", "ON_ERROR_STOP=1", "-h", HOST, "-p", str(self.port)]
        env = clean_environment() | {"PGUSER": self.user, "PGPASSWORD": self.password, "PGDATABASE": self.database}
        return output_of(command, stdin=statements, env=env).splitlines()

    def new_database(self, name: str, template: str = "template1") -> "Login":
        self.sql(f'CREATE DATABASE "{name}" TEMPLATE "{template}"')
        return replace(self, database=name)


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind((HOST, 0))
        return int(listener.getsockname()[1])


def server_account() -> pwd.struct_passwd | None:
    """Whom to run PostgreSQL as, since it refuses root."""
    if os.geteuid() != 0:
        return None
    for name in ("postgres", "nobody"):
        with suppress(KeyError):
            return pwd.getpwnam(name)
    raise SuiteError("PostgreSQL does not run as root, and there is no user postgres or nobody")


@contextmanager
def running(
    command: list[str], log: Path, env: dict[str, str], account: pwd.struct_passwd | None = None
) -> Iterator["subprocess.Popen[bytes]"]:
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=env,
            cwd="/",
            user=account.pw_uid if account else None,
            group=account.pw_gid if account else None,
            extra_groups=[] if account else None,
        )
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(timeout=60)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_for(login: Login, process: "subprocess.Popen[bytes]", log: Path) -> None:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(SuiteError):
            login.sql("SELECT 1")
            return
        time.sleep(0.2)
    raise SuiteError(f"a server did not start. {end_of(log)}")


@contextmanager
def postgres(log: Path) -> Iterator[Login]:
    """Starts an empty server, and gives its superuser's login."""
    account, env = server_account(), clean_environment()
    login = Login(free_port(), "postgres", secrets.token_hex(16), "postgres")
    with tempfile.TemporaryDirectory(prefix="rowgate-suite-") as folder:
        data, password = Path(folder, "data"), Path(folder, "password")
        password.write_text(login.password)
        if account:
            for path in (Path(folder), password):
                os.chown(path, account.pw_uid, account.pw_gid)
        locale = "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"
        initdb = [str(postgres_program("initdb")), f"--pgdata={data}", f"--username={login.user}", "--no-sync"]
        initdb += [f"--pwfile={password}", "--auth=scram-sha-256", "--encoding=UTF8", f"--locale={locale}"]
        with running(initdb, log, env, account) as process:
            if process.wait() != 0:
                raise SuiteError(f"initdb failed. {end_of(log)}")
        server = [str(postgres_program("postgres")), "-D", str(data), "-p", str(login.port)]
        server += [f"--{name}={value}" for name, value in POSTGRES_SETTINGS.items()]
        with running(server, log, env, account) as process:
            wait_for(login, process, log)
            login.sql(
                f"CREATE ROLE {UPSTREAM_ACCOUNT} LOGIN PASSWORD '{login.password}'"
                " IN ROLE pg_read_all_data, pg_write_all_data"
            )
            yield login


@contextmanager
def proxy(binary: Path, direct: Login, policy: Path, audit_log: Path, log: Path) -> Iterator[Login]:
    """Starts Rowgate before a database, on an account that is no superuser, and gives the restricted user's login."""
    login = Login(free_port(), USER, secrets.token_hex(16), direct.database)
    env = clean_environment() | {
        "ROWGATE_UPSTREAM": replace(direct, user=UPSTREAM_ACCOUNT).url,
        PASSWORD_VARIABLE: login.password,
    }
    command = [str(binary), "serve", f"--policy={policy}", f"--listen={HOST}:{login.port}", "--pool-size=20"]
    with running([*command, f"--audit-log={audit_log}"], log, env) as process:
        wait_for(login, process, log)
        yield login
        if process.poll() is not None:
            raise SuiteError(f"Rowgate ended during the run. {end_of(log)}")
