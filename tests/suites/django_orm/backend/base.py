"""Django's PostgreSQL backend, with the flush between tests sent around Rowgate, and each error's statement kept."""

from collections.abc import Callable
from typing import Any

import psycopg
from django.db import Error
from django.db.backends.postgresql import base, operations


def note_statement(execute: Callable[..., object], sql: object, *rest: object) -> object:
    try:
        return execute(sql, *rest)
    except Error as error:
        if error.__cause__:
            vars(error.__cause__)["statement"] = str(sql)
        raise


class DatabaseOperations(operations.DatabaseOperations):
    def execute_sql_flush(self, sql_list: list[str]) -> None:
        """Only a sysadmin may TRUNCATE. Inside a transaction it is the test's own work, and stays on its connection."""
        if self.connection.in_atomic_block:
            super().execute_sql_flush(sql_list)
            return
        with psycopg.connect(self.connection.settings_dict["DIRECT_URL"], options="-c lock_timeout=30s") as direct:
            for sql in sql_list:
                direct.execute(sql)


class DatabaseWrapper(base.DatabaseWrapper):
    ops_class = DatabaseOperations

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.execute_wrappers.append(note_statement)
