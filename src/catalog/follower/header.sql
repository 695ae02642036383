-- All of a `Snapshot` but its relations, types and functions. $1 is the usual search path.
WITH schemas AS (
  SELECT oid, nspname FROM pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'
),
given AS (
  SELECT lower(split_part(entry, '=', 1)) AS name, substr(entry, strpos(entry, '=') + 1) AS value, setrole <> 0 AS is_own
  FROM pg_db_role_setting, unnest(setconfig) entry
  WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user))
    AND split_part(entry, '=', 1) ~ '[.]' AND entry !~ '^[^=]*=$'
    AND lower(split_part(entry, '=', 1)) NOT IN (SELECT lower(name) FROM pg_settings)
)
SELECT json_build_object(
  'format', 1,
  'server_version', current_setting('server_version_num')::int,
  'database', current_database(),
  'account', current_user,
  'account_is_superuser', current_setting('is_superuser')::bool,
  'account_reads_all_settings', pg_has_role('pg_read_all_settings', 'USAGE'),
  'account_settings', ARRAY(SELECT name FROM given WHERE is_own),
  'secret_settings', ARRAY(SELECT name FROM given WHERE NOT is_own AND (
    name ~ 'secret|passw|token|credential|(^|[._]|api)(key|salt|pwd|pass)($|[._])' OR value ~ 'password=|://[^/]*:[^/]*@')),
  'search_path', $1::text,
  'schemas', (SELECT json_agg(nspname ORDER BY nspname) FROM schemas WHERE has_schema_privilege(oid, 'USAGE')),
  'settings', (SELECT json_object_agg(lower(name), context = 'user') FROM pg_settings),
  'implicit_casts', (SELECT json_agg(ARRAY[castsource, casttarget]::int8[]) FROM pg_cast WHERE castcontext = 'i'),
  'operators', (SELECT json_agg(json_build_object(
                  'schema', n.nspname, 'name', o.oprname, 'left', o.oprleft::int8, 'right', o.oprright::int8,
                  'returns', o.oprresult::int8, 'function', o.oprcode::oid::int8) ORDER BY o.oid)
                FROM pg_operator o JOIN schemas n ON n.oid = o.oprnamespace),
  'relations', '[]'::json, 'types', '[]'::json, 'functions', '[]'::json)
