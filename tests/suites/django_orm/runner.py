"""Two test runners: one makes the schema, and one runs the tests on a copy of it and saves their outcomes."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from unittest import TestCase, TestSuite, TextTestResult

import psycopg
from django.db import connections
from django.test.runner import DiscoverRunner
from django.test.utils import iter_test_cases

from harness.report import IN_FAILED_TRANSACTION, NO_SQLSTATE, PASSED, Outcome, Outcomes, Problem, save


def problem_of(error: BaseException) -> Problem:
    """The database's error that an exception goes back to, or else the exception itself."""
    chain = [error]
    while (link := chain[-1].__cause__ or chain[-1].__context__) and link not in chain:
        chain.append(link)
    errors = [link for link in chain if isinstance(link, psycopg.Error)]
    if not errors:
        return Problem(NO_SQLSTATE, f"{type(error).__name__}: {error}")
    cause = min(errors, key=lambda it: it.sqlstate == IN_FAILED_TRANSACTION)
    # psycopg gives no SQLSTATE for a refused login.
    message = cause.diag.message_primary or f"{type(cause).__name__}: {cause}"
    return Problem(cause.sqlstate or NO_SQLSTATE, message, getattr(cause, "statement", ""))


class Result(TextTestResult):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.outcomes: Outcomes = {}

    def note(self, test: TestCase, status: str, error: BaseException | None = None) -> None:
        name = getattr(test, "test_case", test).id()  # A subtest counts for its test.
        outcome = self.outcomes.setdefault(name, Outcome(status))
        if error is not None:
            outcome.status = status
            outcome.problems.append(problem_of(error))

    def addSuccess(self, test: TestCase) -> None:
        super().addSuccess(test)
        self.note(test, PASSED)

    def addSkip(self, test: TestCase, reason: str) -> None:
        super().addSkip(test, reason)
        self.note(test, "skipped")

    def addExpectedFailure(self, test: TestCase, err: Any) -> None:
        super().addExpectedFailure(test, err)
        self.note(test, "failed as expected")

    def addUnexpectedSuccess(self, test: TestCase) -> None:
        super().addUnexpectedSuccess(test)
        self.note(test, PASSED)

    def addError(self, test: TestCase, err: Any) -> None:
        super().addError(test, err)
        self.note(test, "failed", err[1])

    def addFailure(self, test: TestCase, err: Any) -> None:
        super().addFailure(test, err)
        self.note(test, "failed", err[1])

    def addSubTest(self, test: TestCase, subtest: TestCase, err: Any) -> None:
        super().addSubTest(test, subtest, err)
        if err is not None:
            self.note(test, "failed", err[1])

    def outcomes_of(self, tests: Iterable[tuple[str, str, str]]) -> Outcomes:
        """The outcome of each test, given with its class and module. If one of those fails, all its tests do."""
        outcomes = {}
        for name, case, module in tests:
            around = [f"{phase}Class ({case})" for phase in ("setUp", "tearDown")]
            around += [f"{phase}Module ({module})" for phase in ("setUp", "tearDown")]
            found = [self.outcomes[key] for key in (name, *around) if key in self.outcomes]
            problems = [problem for outcome in found for problem in outcome.problems]
            outcomes[name] = Outcome("failed" if problems else found[0].status if found else "not run", problems)
        return outcomes


class MakeSchema(DiscoverRunner):
    def run_tests(self, test_labels: list[str], **kwargs: Any) -> int:
        self.setup_test_environment()
        self.build_suite(test_labels)  # Test modules define models too.
        self.setup_databases(aliases={"default"}, serialized_aliases=set())
        return 0


class RunTests(DiscoverRunner):
    def setup_databases(self, serialized_aliases: Iterable[str] = (), **kwargs: Any) -> list[object]:
        """The databases exist. This is the rest of what Django does when it makes them."""
        for connection in connections.all():
            connection.ensure_connection()
            connection.creation.mark_expected_failures_and_skips()
            if connection.alias in serialized_aliases:
                connection._test_serialized_contents = connection.creation.serialize_db_to_string()
        return []

    def get_resultclass(self) -> type[Result]:
        return Result

    def run_suite(self, suite: TestSuite, **kwargs: Any) -> Result:
        tests = [(it.id(), f"{it.__module__}.{type(it).__qualname__}", it.__module__) for it in iter_test_cases(suite)]
        result: Result = super().run_suite(suite, **kwargs)
        if not result.shouldStop:
            save(result.outcomes_of(tests), Path(os.environ["SUITE_OUTCOMES"]))
        return result

    def suite_result(self, suite: TestSuite, result: Result, **kwargs: Any) -> int:
        """Failed tests are for the report to judge. Only a run that was cut short is an error."""
        return int(result.shouldStop)
