"""Installs Django's source archive, makes its test schema, and runs its ORM tests twice."""

import json
import shutil
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path

from harness import policy, report, servers
from harness.commands import SuiteError, end_of, output_of, step
from harness.servers import Login

VERSION = "5.2.20"
HERE = Path(__file__).resolve().parent
ALIASES = ("default", "other")
RUN_SECONDS = 3600


class Django:
    """The unpacked archive, and a Python with what its tests need."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.source = folder / f"django-{VERSION}"
        self.python = folder / "python/bin/python"
        self.results = folder / "results"

    def install(self) -> None:
        requirements, stamp = HERE / "requirements.txt", self.folder / "installed"
        wanted = f"django=={VERSION}\n{requirements.read_text()}"
        if stamp.exists() and stamp.read_text() == wanted:
            return
        with step(f"Installing Django {VERSION} into {self.folder}"):
            stamp.unlink(missing_ok=True)
            output_of([sys.executable, "-m", "venv", "--clear", self.folder / "python"])
            pip = [str(self.python), "-m", "pip", "--disable-pip-version-check"]
            output_of([*pip, "install", "-r", requirements])
            # The wheel has no tests.
            output_of([*pip, "download", "--no-deps", "--no-binary=django", "-d", self.folder, f"django=={VERSION}"])
            shutil.rmtree(self.source, ignore_errors=True)
            with tarfile.open(self.folder / f"django-{VERSION}.tar.gz") as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)  # New in Python 3.11.4.
                archive.extractall(self.folder)
            stamp.write_text(wanted)

    def run_tests(
        self, name: str, runner: str, labels: list[str], logins: dict[str, Login], direct: dict[str, Login]
    ) -> None:
        """Runs runtests.py over `logins`. Only the flush between tests uses `direct`."""
        databases = {
            alias: {
                "ENGINE": "django_orm.backend",
                "HOST": servers.HOST,
                "PORT": login.port,
                "USER": login.user,
                "PASSWORD": login.password,
                "NAME": login.database,
                "TEST": {"NAME": login.database},
                "DIRECT_URL": direct[alias].url,
            }
            for alias, login in logins.items()
        }
        env = servers.clean_environment() | {
            "PYTHONPATH": f"{self.source}:{HERE.parent}",
            "PYTHONPYCACHEPREFIX": str(self.folder / "bytecode"),
            "PYTHONHASHSEED": "0",
            "SUITE_DATABASES": json.dumps(databases),
            "SUITE_RUNNER": f"django_orm.runner.{runner}",
            "SUITE_OUTCOMES": str(self.results / f"{name}.json"),
        }
        command = [str(self.python), "runtests.py", "--settings=django_orm.settings", "--parallel=1"]
        command += ["--keepdb", "--noinput", *labels]
        log = self.results / f"{name}.log"
        with log.open("wb") as output:
            try:
                subprocess.run(
                    command,
                    cwd=self.source / "tests",
                    env=env,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    timeout=RUN_SECONDS,
                    check=True,
                )
            except subprocess.SubprocessError as error:
                raise SuiteError(f"runtests.py did not finish. {end_of(log)}") from error


def run(binary: Path, folder: Path, labels: list[str]) -> bool:
    django = Django(folder)
    django.install()
    labels = labels or (HERE / "apps.txt").read_text().split()
    for label in labels:
        if not (django.source / "tests" / label.partition(".")[0] / "__init__.py").is_file():
            raise SuiteError(f"Django has no test app for {label}")
    accepted = report.load_accepted(HERE / "accepted.toml")
    results = django.results
    shutil.rmtree(results, ignore_errors=True)
    results.mkdir()
    rules = results / "policy.yaml"
    audit_logs = {alias: results / f"audit-{alias}.jsonl" for alias in ALIASES}

    with servers.postgres(results / "postgres.log") as server:
        with step("Making the schema"):
            template = server.new_database("django")
            logins = dict.fromkeys(ALIASES, template)
            django.run_tests("schema", "MakeSchema", labels, logins, logins)
            tables = policy.write_policy(template, rules)
        with step("Running the tests directly"):
            direct = {alias: server.new_database(f"direct_{alias}", template.database) for alias in ALIASES}
            django.run_tests("direct", "RunTests", labels, direct, direct)
        with step("Running the tests through Rowgate"), ExitStack() as proxies:
            # Fresh copies, so that both runs start from the same rows and sequences. A proxy serves one database.
            direct = {alias: server.new_database(f"proxied_{alias}", template.database) for alias in ALIASES}
            for alias in ALIASES:
                proxy = servers.proxy(binary, direct[alias], rules, audit_logs[alias], results / f"rowgate-{alias}.log")
                logins[alias] = proxies.enter_context(proxy)
                policy.check_in_force(direct[alias], logins[alias], "django_content_type")
            django.run_tests("proxied", "RunTests", labels, logins, direct)

    text, is_good = report.report(report.load(results / "direct.json"), report.load(results / "proxied.json"), accepted)
    seen, filtered = policy.count_statements(audit_logs.values())
    text += f"\nRowgate saw {seen:,} statements, and filtered {filtered:,}. {tables:,} tables have a row policy.\n"
    (results / "report.txt").write_text(text, encoding="utf-8")
    print(f"{text}The report, the tracebacks and the policy are in {results}")
    return is_good
