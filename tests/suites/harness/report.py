"""Compares a direct run with one through Rowgate, and groups the differences by cause."""

import json
import re
import tomllib
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from pathlib import Path

PASSED = "passed"
NO_SQLSTATE = "-----"
IN_FAILED_TRANSACTION = "25P02"


@dataclass(frozen=True)
class Problem:
    """Why a test failed: the database's error if there was one, or else the test's own."""

    sqlstate: str
    message: str
    statement: str = ""


@dataclass
class Outcome:
    status: str
    problems: list[Problem] = field(default_factory=list)


Outcomes = dict[str, Outcome]


def save(outcomes: Outcomes, path: Path) -> None:
    path.write_text(json.dumps({test: asdict(outcome) for test, outcome in outcomes.items()}, indent=1))


def load(path: Path) -> Outcomes:
    return {
        test: Outcome(outcome["status"], [Problem(**problem) for problem in outcome["problems"]])
        for test, outcome in json.loads(path.read_text()).items()
    }


@dataclass(frozen=True)
class Accepted:
    """A known cause. `message` is a pattern to search for."""

    kind: str
    why: str
    sqlstate: str
    message: str

    def covers(self, problem: Problem) -> bool:
        return self.sqlstate == problem.sqlstate and re.search(self.message, problem.message) is not None


@dataclass(frozen=True, order=True)
class Cause:
    is_accepted: bool
    sqlstate: str
    kind: str


def load_accepted(path: Path) -> list[Accepted]:
    return [Accepted(**cause) for cause in tomllib.loads(path.read_text())["cause"]]


def cause_of(problem: Problem, accepted: list[Accepted]) -> Cause:
    for known in accepted:
        if known.covers(problem):
            return Cause(True, problem.sqlstate, known.kind)
    if problem.sqlstate == NO_SQLSTATE:
        return Cause(False, NO_SQLSTATE, problem.message.partition(": ")[0])  # The exception's type.
    return Cause(False, problem.sqlstate, re.sub(r'"[^"]*"', '"..."', problem.message))


def differences(direct: Outcomes, proxied: Outcomes, accepted: list[Accepted]) -> dict[Cause, dict[str, Problem]]:
    groups: dict[Cause, dict[str, Problem]] = defaultdict(dict)
    absent = Outcome("not run")
    for test in sorted(direct.keys() | proxied.keys()):
        before, after = direct.get(test, absent), proxied.get(test, absent)
        if before.status == after.status:
            continue
        change = Problem(NO_SQLSTATE, f"{before.status} directly, {after.status} through Rowgate")
        first, *later = after.problems or [change]
        # The subtests after a refusal find the transaction aborted, which is no cause of its own.
        problems = [first, *(it for it in later if it.sqlstate != IN_FAILED_TRANSACTION)]
        # A test counts once, and under a cause that is not accepted if it has one.
        problem = min(problems, key=lambda it: cause_of(it, accepted).is_accepted)
        groups[cause_of(problem, accepted)][test] = problem
    return groups


def shortened(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= 300 else f"{line[:300]}..."


def report(direct: Outcomes, proxied: Outcomes, accepted: list[Accepted]) -> tuple[str, bool]:
    """Gives the text, and whether every difference has an accepted cause."""
    groups = differences(direct, proxied, accepted)
    causes = sorted(groups, key=lambda cause: (not cause.is_accepted, -len(groups[cause]), cause))
    lines, totals = [], []
    for cause in causes:
        title = f"{cause.sqlstate} {cause.kind}{'' if cause.is_accepted else '  (NOT ACCEPTED)'}"
        totals.append(f"{len(groups[cause]):6}  {title}")
        lines += ["", title]
        if cause.is_accepted:
            lines.append(next(f"  {known.why}" for known in accepted if known.kind == cause.kind))
        for test, problem in groups[cause].items():
            lines.append(f"    {test}")
            if not cause.is_accepted:
                lines += [f"        {shortened(text)}" for text in (problem.message, problem.statement) if text]
    if broken := [test for test, outcome in direct.items() if outcome.problems]:
        lines += ["", "These fail directly, and are left out of the figures", *(f"    {test}" for test in broken)]
    passing = [test for test, outcome in direct.items() if outcome.status == PASSED]
    both = sum(test in proxied and proxied[test].status == PASSED for test in passing)
    unexplained = sum(len(tests) for cause, tests in groups.items() if not cause.is_accepted)
    lines += ["", f"Of {len(direct):,} tests, {len(passing):,} pass directly, and {both:,} of those through Rowgate."]
    lines += [*totals, f"Differences with no accepted cause: {unexplained}"]
    if not passing:
        lines.append("No test passes directly, so nothing was compared.")
    return "\n".join(lines), bool(passing) and unexplained == 0
