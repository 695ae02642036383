-- One JSON document in the shape of `Snapshot`. Runs under an empty search path; $1 is the usual one.
WITH schemas AS (
  SELECT oid, nspname FROM pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'
),
names AS (
  SELECT c.oid AS key, k.ordinality, side, a.attname
  FROM pg_constraint c,
       LATERAL (VALUES ('own', c.conrelid, c.conkey), ('referenced', c.confrelid, c.confkey)) s(side, rel, numbers),
       unnest(s.numbers) WITH ORDINALITY k(number)
       JOIN pg_attribute a ON a.attnum = k.number
  WHERE c.contype IN ('p', 'f') AND a.attrelid = s.rel
),
keys AS (
  SELECT c.conrelid, c.contype, c.conname, c.confrelid, c.condeferrable, c.confupdtype, c.confdeltype,
         json_agg(attname ORDER BY ordinality) FILTER (WHERE side = 'own') AS own,
         json_agg(attname ORDER BY ordinality) FILTER (WHERE side = 'referenced') AS referenced
  FROM pg_constraint c JOIN names ON key = c.oid
  WHERE c.conparentid = 0 OR c.contype = 'p'
  GROUP BY 1, 2, 3, 4, 5, 6, 7
),
table_keys AS (
  SELECT conrelid,
         (array_agg(own) FILTER (WHERE contype = 'p' AND NOT condeferrable))[1] AS primary_key,
         json_agg(json_build_object('name', conname, 'columns', own, 'references', confrelid::int8,
                                    'referenced_columns', referenced, 'cascades', array_remove(ARRAY[
                                      CASE WHEN confupdtype IN ('c', 'n', 'd') THEN 'update' END,
                                      CASE WHEN confdeltype IN ('c', 'n', 'd') THEN 'delete' END], NULL)) ORDER BY conname)
           FILTER (WHERE contype = 'f') AS foreign_keys
  FROM keys GROUP BY 1
),
owned AS (
  SELECT d.objid AS sequence, d.refobjid AS owner, d.refobjsubid AS number
  FROM pg_depend d JOIN pg_sequence s ON s.seqrelid = d.objid
  WHERE d.classid = 'pg_class'::regclass AND d.refclassid = 'pg_class'::regclass AND d.deptype IN ('a', 'i')
),
collations AS (
  SELECT c.oid, json_build_object('schema', n.nspname, 'name', c.collname, 'deterministic', c.collisdeterministic) AS entry
  FROM pg_collation c JOIN pg_namespace n ON n.oid = c.collnamespace
  WHERE c.oid IN (SELECT attcollation FROM pg_attribute UNION SELECT typcollation FROM pg_type)
),
columns AS (
  SELECT a.attrelid, json_agg(json_strip_nulls(json_build_object(
    'name', a.attname, 'number', a.attnum, 'type_oid', a.atttypid::int8,
    'type_sql', format_type(a.atttypid, a.atttypmod),
    'collation', CASE WHEN a.attcollation <> t.typcollation OR a.attcollation NOT IN (0, '"default"'::regcollation)
      THEN (SELECT entry FROM collations WHERE oid = a.attcollation) END,
    'default_sql', CASE
      WHEN a.attidentity <> '' THEN format('nextval(%L::regclass)', o.sequence::regclass)
      WHEN a.attgenerated = '' THEN coalesce(pg_get_expr(d.adbin, d.adrelid), pg_get_expr(t.typdefaultbin, 0)) END,
    'generated_from', CASE WHEN a.attgenerated <> '' THEN (
      SELECT coalesce(json_agg(i.attname), '[]') FROM pg_attribute i
      WHERE i.attrelid = a.attrelid AND i.attnum > 0 AND d.adbin::text ~ (':varattno ' || i.attnum || ' ')) END,
    'is_virtual', nullif(a.attgenerated = 'v', false),
    'sequence', o.sequence::int8)) ORDER BY a.attnum) AS list
  FROM pg_attribute a
  JOIN pg_class r ON r.oid = a.attrelid AND r.relkind IN ('r', 'p', 'f', 'v', 'm', 'S', 'c') AND r.relpersistence <> 't'
  JOIN pg_type t ON t.oid = a.atttypid
  LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
  LEFT JOIN (SELECT owner, number, min(sequence) AS sequence FROM owned GROUP BY 1, 2) o
    ON o.owner = a.attrelid AND o.number = a.attnum
  WHERE a.attnum > 0 AND NOT a.attisdropped
  GROUP BY 1
),
relations AS (
  SELECT json_agg(json_strip_nulls(json_build_object(
    'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname,
    'kind', CASE c.relkind WHEN 'r' THEN 'table' WHEN 'p' THEN 'partitioned_table' WHEN 'f' THEN 'foreign_table'
      WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized_view' WHEN 'S' THEN 'sequence' ELSE 'composite_type' END,
    'row_type', c.reltype::int8, 'columns', coalesce(columns.list, '[]'),
    'primary_key', k.primary_key, 'foreign_keys', k.foreign_keys,
    'parents', (SELECT json_agg(inhparent::int8 ORDER BY inhseqno) FROM pg_inherits WHERE inhrelid = c.oid),
    'view', CASE WHEN c.relkind IN ('v', 'm') AND n.nspname NOT IN ('pg_catalog', 'information_schema') THEN
      json_build_object(
        'sql', pg_get_viewdef(c.oid),
        'updatable', pg_relation_is_updatable(c.oid, false) & 16 = 16,
        'security_barrier', coalesce((SELECT option_value::bool FROM pg_options_to_table(c.reloptions)
                                      WHERE option_name = 'security_barrier'), false),
        'check_option', (SELECT lower(option_value) FROM pg_options_to_table(c.reloptions)
                         WHERE option_name = 'check_option'),
        'reads', (SELECT json_agg(DISTINCT used::int8) FROM pg_rewrite r, LATERAL (
                    SELECT refobjid FROM pg_depend
                    WHERE classid = 'pg_rewrite'::regclass AND objid = r.oid AND refclassid = 'pg_class'::regclass
                    -- No dependency is recorded on the system's own tables.
                    UNION ALL SELECT m[1]::oid FROM regexp_matches(r.ev_action::text, ':relid ([0-9]+)', 'g') m) u(used)
                  WHERE r.ev_class = c.oid AND r.ev_type = '1' AND used NOT IN (0, c.oid))) END,
    'has_before_trigger', EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 3 = 3),
    'redirects_writes', EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 64 = 64)
                     OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid AND ev_type <> '1'),
    'indexes', (SELECT coalesce(json_agg(json_build_object(
                  'keys', (SELECT json_agg(coalesce(a.attname::text, pg_get_indexdef(i.indexrelid, n, true)) ORDER BY n)
                           FROM generate_series(1, i.indnkeyatts) n
                           LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = i.indkey[n - 1]),
                  'is_partial', i.indpred IS NOT NULL, 'excludes', i.indisexclusion) ORDER BY i.indexrelid), '[]')
                FROM pg_index i WHERE i.indrelid = c.oid AND i.indisvalid AND c.oid >= 16384),
    'triggers', (SELECT json_agg(json_build_object('name', tgname, 'function', tgfoid::int8, 'events', ARRAY(
                   SELECT event FROM (VALUES (4, 'insert'), (16, 'update'), (8, 'delete')) e(flag, event)
                   WHERE tgtype & flag > 0)) ORDER BY tgname)
                 FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled <> 'D' AND tgparentid = 0),
    'account_lacks', CASE WHEN c.relkind NOT IN ('S', 'c') AND c.oid >= 16384 THEN ARRAY(
      SELECT name FROM unnest('{select,insert,update,delete}'::text[]) name WHERE NOT has_table_privilege(c.oid, name))
      WHEN c.relkind = 'S' THEN CASE WHEN NOT has_sequence_privilege(c.oid, 'USAGE, UPDATE') AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'i') THEN '{usage}'::text[] END END,
    'owners', CASE WHEN c.relkind = 'S' THEN coalesce(
      (SELECT json_agg(owner::int8) FROM owned WHERE sequence = c.oid),
      (SELECT json_agg(DISTINCT f.adrelid::int8)
       FROM pg_depend d JOIN pg_attrdef f ON d.classid = 'pg_attrdef'::regclass AND f.oid = d.objid
       WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = c.oid)) END)) ORDER BY c.oid) AS list
  FROM pg_class c
  JOIN schemas n ON n.oid = c.relnamespace
  LEFT JOIN columns ON columns.attrelid = c.oid
  LEFT JOIN table_keys k ON k.conrelid = c.oid
  WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm', 'S', 'c')
),
types AS (
  SELECT json_agg(json_build_object(
    'oid', t.oid::int8, 'schema', n.nspname, 'name', t.typname,
    'kind', CASE t.typtype WHEN 'c' THEN 'composite' WHEN 'd' THEN 'domain' WHEN 'e' THEN 'enum' WHEN 'r' THEN 'range'
      WHEN 'm' THEN 'multirange' WHEN 'p' THEN 'pseudo'
      ELSE CASE WHEN t.typcategory = 'A' THEN 'array' ELSE 'base' END END,
    'inner', CASE t.typtype WHEN 'c' THEN t.typrelid WHEN 'd' THEN t.typbasetype
      ELSE coalesce(r.rngsubtype, t.typelem) END::int8,
    'array', t.typarray::int8, 'collation', k.entry,
    'has_equality', t.typtype IN ('e', 'r', 'm') OR t.oid IN ('varchar'::regtype, 'cidr'::regtype) OR t.oid IN (
      SELECT opcintype FROM pg_opclass o JOIN pg_am a ON a.oid = o.opcmethod
      WHERE opcdefault AND amname = 'btree')) ORDER BY t.oid) AS list
  FROM pg_type t JOIN schemas n ON n.oid = t.typnamespace LEFT JOIN pg_range r ON r.rngtypid = t.oid
  LEFT JOIN collations k ON k.oid = t.typcollation
),
functions AS (
  SELECT json_agg(json_strip_nulls(json_build_object(
    'oid', p.oid::int8, 'schema', n.nspname, 'name', p.proname,
    'kind', CASE p.prokind WHEN 'a' THEN 'aggregate' WHEN 'w' THEN 'window' WHEN 'p' THEN 'procedure' ELSE 'function' END,
    'volatility', CASE p.provolatile WHEN 'i' THEN 'immutable' WHEN 's' THEN 'stable' ELSE 'volatile' END,
    'language', l.lanname, 'leakproof', p.proleakproof,
    'in_extension', p.oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e'),
    'arguments', p.proargtypes::oid[]::int8[], 'defaults', p.pronargdefaults, 'variadic', p.provariadic <> 0,
    'definition', CASE WHEN p.oid >= 16384 AND l.lanname IN ('sql', 'plpgsql') THEN pg_get_functiondef(p.oid) END,
    'returns', p.prorettype::int8, 'returns_set', p.proretset,
    'outputs', (SELECT json_agg(json_build_array(coalesce(name, ''), type::int8) ORDER BY place)
                FROM unnest(p.proargnames, p.proallargtypes, p.proargmodes) WITH ORDINALITY a(name, type, mode, place)
                WHERE mode IN ('o', 'b', 't')))) ORDER BY p.oid) AS list
  FROM pg_proc p JOIN schemas n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
),
given AS (
  SELECT lower(split_part(entry, '=', 1)) AS name, substr(entry, strpos(entry, '=') + 1) AS value, setrole <> 0 AS is_own
  FROM pg_db_role_setting, unnest(setconfig) entry
  WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user))
    AND split_part(entry, '=', 1) ~ '[.]' AND entry !~ '^[^=]*=$'
    AND lower(split_part(entry, '=', 1)) NOT IN (SELECT lower(name) FROM pg_settings)
),
operators AS (
  SELECT json_agg(json_build_object(
    'schema', n.nspname, 'name', o.oprname, 'left', o.oprleft::int8, 'right', o.oprright::int8,
    'returns', o.oprresult::int8, 'function', o.oprcode::oid::int8) ORDER BY o.oid) AS list
  FROM pg_operator o JOIN schemas n ON n.oid = o.oprnamespace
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
  'relations', relations.list, 'types', types.list, 'functions', functions.list, 'operators', operators.list)::text
FROM relations, types, functions, operators
