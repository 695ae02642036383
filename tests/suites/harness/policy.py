"""A policy that filters every table and hides no row, so that a suite's own expectations still hold."""

import json
from collections.abc import Iterable
from pathlib import Path

from harness.commands import SuiteError
from harness.servers import PASSWORD_VARIABLE, USER, Login

MEMBERS = f"""
    CREATE SCHEMA suite;
    CREATE TABLE suite.members (name text PRIMARY KEY, sees_all boolean NOT NULL);
    INSERT INTO suite.members VALUES ('{USER}', true);
    ANALYZE suite.members;
"""
TABLES = """
    SELECT json_build_array(relname, format('%I.%I', relname, attname))
    FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid AND attnum = 1
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
    ORDER BY relname
"""
FUNCTIONS = "SELECT DISTINCT proname FROM pg_proc WHERE pronamespace = 'public'::regnamespace ORDER BY 1"


def write_policy(direct: Login, path: Path) -> int:
    """Adds the table that the policy reads to the database, writes the policy, and gives the number of tables."""
    direct.sql(MEMBERS)
    policies = {}
    for number, line in enumerate(direct.sql(TABLES)):
        table, column = json.loads(line)
        policies[f"table_{number}"] = {
            "applies_to": "everyone",
            "primary_table": 'public."{}"'.format(table.replace('"', '""')),
            # It reads the row and another table, so neither Rowgate nor the planner can fold it away.
            "where": "EXISTS (SELECT 1 FROM suite.members"
            f" WHERE members.name = :user AND (members.sees_all OR {column} IS NULL))",
        }
    policy = {
        "version": 1,
        "privileges": {"everything": {"tables": {"public.*": "delete"}, "functions": direct.sql(FUNCTIONS)}},
        "roles": {"member": {"privileges": ["everything"]}},
        "users": {USER: {"password_env": PASSWORD_VARIABLE, "roles": ["member"]}},
        "policies": policies,
    }
    path.write_text(json.dumps(policy, indent=1, ensure_ascii=False), encoding="utf-8")  # JSON is YAML.
    return len(policies)


def check_in_force(direct: Login, proxied: Login, table: str) -> None:
    """Makes sure that the user sees the rows of a table, which must have some, only because the policy says so."""
    count = f"SELECT count(*) FROM {table}"
    direct.sql("UPDATE suite.members SET sees_all = false")
    closed = proxied.sql(count)
    direct.sql("UPDATE suite.members SET sees_all = true")
    opened = proxied.sql(count)
    if closed != ["0"] or opened == closed or opened != direct.sql(count):
        raise SuiteError(f"the policy on {table} is not in force: it shows {closed} rows closed, and {opened} open")


def count_statements(audit_logs: Iterable[Path]) -> tuple[int, int]:
    """How many statements Rowgate saw, and to how many of them it applied a policy."""
    seen = filtered = 0
    for path in audit_logs:
        with path.open(encoding="utf-8") as records:
            for record in records:
                seen += 1
                filtered += bool(json.loads(record).get("policies"))
    return seen, filtered
