-- The least of what the server, the database and the account have left. The last two limits do not bind a superuser.
WITH taken AS (
  SELECT datid, usesysid FROM pg_catalog.pg_stat_activity WHERE datid IS NOT NULL AND usesysid IS NOT NULL
)
SELECT least(
  pg_catalog.current_setting('max_connections')::int - pg_catalog.current_setting('superuser_reserved_connections')::int
    - coalesce(pg_catalog.current_setting('reserved_connections', true)::int, 0) - (SELECT count(*) FROM taken),
  CASE WHEN NOT r.rolsuper THEN nullif(d.datconnlimit, -1) - (SELECT count(*) FROM taken WHERE datid = d.oid) END,
  CASE WHEN NOT r.rolsuper THEN nullif(r.rolconnlimit, -1) - (SELECT count(*) FROM taken WHERE usesysid = r.oid) END)
FROM pg_catalog.pg_roles r, pg_catalog.pg_database d
WHERE r.rolname = session_user AND d.datname = pg_catalog.current_database()
