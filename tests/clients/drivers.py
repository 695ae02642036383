"""psycopg 3 and asyncpg. Arguments: the proxy's port and the database."""

import asyncio
import sys

import asyncpg
import psycopg

URL = f"postgres://alice:demo@127.0.0.1:{sys.argv[1]}/{sys.argv[2]}"


def with_psycopg() -> None:
    with psycopg.connect(URL) as connection:
        for _ in range(8):  # It prepares a statement after five uses.
            rows = connection.execute("SELECT id, secret FROM notes WHERE id < %s ORDER BY id", [9], binary=True)
            assert rows.fetchall() == [(1, None), (3, None)]
        with connection.cursor() as cursor:
            cursor.executemany("INSERT INTO tags (note_id, label) VALUES (%s, %s)", [(3, "x"), (3, "y")])
            with cursor.copy("COPY tags (note_id, label) FROM STDIN") as copy:
                copy.write_row((3, "z"))
        with connection.cursor("named") as cursor:
            assert len(cursor.execute("SELECT * FROM tags WHERE note_id > %s", [0]).fetchmany(9)) == 5
        try:
            with connection.transaction():
                connection.execute("INSERT INTO tags (note_id) VALUES (%s)", [2])
            raise AssertionError("the write was allowed")
        except psycopg.errors.InsufficientPrivilege:
            connection.rollback()


async def with_asyncpg() -> None:
    async with asyncpg.create_pool(URL, min_size=1, max_size=2) as pool, pool.acquire() as connection:
        rows = await connection.fetch("SELECT id, ARRAY[mood] FROM notes WHERE id = ANY ($1) ORDER BY id", [1, 2])
        assert [tuple(row) for row in rows] == [(1, ["calm"])]
        await connection.copy_records_to_table("tags", records=[(3, "x")], columns=["note_id", "label"])
        await connection.executemany("UPDATE tags SET label = $1 WHERE note_id = $2", [("y", 3), ("y", 2)])
        async with connection.transaction():
            assert [row[0] async for row in connection.cursor("SELECT label FROM tags ORDER BY 1", prefetch=1)] == list("aby")


with_psycopg()
asyncio.run(with_asyncpg())
