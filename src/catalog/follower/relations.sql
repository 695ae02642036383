-- The relations in $1, or all of them. It takes no lock and prints no expression: '' stands for each, until it is read.
SELECT json_strip_nulls(json_build_object(
  'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname,
  'kind', CASE c.relkind WHEN 'r' THEN 'table' WHEN 'p' THEN 'partitioned_table' WHEN 'f' THEN 'foreign_table'
    WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized_view' WHEN 'S' THEN 'sequence' ELSE 'composite_type' END,
  'row_type', c.reltype::int8,
  'columns', (
    SELECT coalesce(json_agg(json_build_object(
      'name', a.attname, 'number', a.attnum, 'type_oid', a.atttypid::int8,
      'type_sql', format_type(a.atttypid, a.atttypmod),
      'collation', CASE WHEN a.attcollation <> t.typcollation OR a.attcollation NOT IN (0, '"default"'::regcollation) THEN (
        SELECT json_build_object('schema', s.nspname, 'name', k.collname, 'deterministic', k.collisdeterministic)
        FROM pg_collation k JOIN pg_namespace s ON s.oid = k.collnamespace WHERE k.oid = a.attcollation) END,
      'default_sql', CASE WHEN a.attgenerated = '' AND (a.atthasdef OR a.attidentity <> '' OR t.has_default) THEN '' END,
      'generated_from', CASE WHEN a.attgenerated <> '' THEN (
        SELECT coalesce(json_agg(i.attname ORDER BY i.attnum), '[]') FROM pg_attrdef d, pg_attribute i
        WHERE d.adrelid = c.oid AND d.adnum = a.attnum AND i.attrelid = c.oid AND i.attnum > 0
          AND d.adbin::text ~ (':varattno ' || i.attnum || ' ')) END,
      'is_virtual', nullif(a.attgenerated = 'v', false),
      'sequence', owned.sequences[array_position(owned.numbers, a.attnum::int)]::int8) ORDER BY a.attnum), '[]')
    FROM pg_attribute a,
         LATERAL (SELECT typcollation, typdefaultbin IS NOT NULL FROM pg_type WHERE oid = a.atttypid OFFSET 0) t(typcollation, has_default)
    WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped),
  'primary_key', keys.primary_key, 'foreign_keys', keys.foreign_keys,
  'parents', (SELECT json_agg(inhparent::int8 ORDER BY inhseqno) FROM pg_inherits WHERE inhrelid = c.oid),
  'view', CASE WHEN c.relkind IN ('v', 'm') AND n.nspname NOT IN ('pg_catalog', 'information_schema') THEN (
    SELECT json_build_object(
      'sql', '', 'updatable', false, 'revision', r.xmin::text::int8,
      'security_barrier', coalesce((SELECT option_value::bool FROM pg_options_to_table(c.reloptions)
                                    WHERE option_name = 'security_barrier'), false),
      'check_option', (SELECT lower(option_value) FROM pg_options_to_table(c.reloptions) WHERE option_name = 'check_option'),
      'reads', (SELECT json_agg(DISTINCT used::int8) FROM (
                  SELECT refobjid FROM pg_depend
                  WHERE classid = 'pg_rewrite'::regclass AND objid = r.oid AND refclassid = 'pg_class'::regclass
                  -- No dependency is recorded on the system's own tables.
                  UNION ALL SELECT substring(piece FROM '^[0-9]+')::oid
                  FROM unnest(string_to_array(r.ev_action::text, ':relid ')) piece) u(used)
                WHERE used NOT IN (0, c.oid)))
    FROM pg_rewrite r WHERE r.ev_class = c.oid AND r.ev_type = '1') END,
  'has_before_trigger', triggers.has_before,
  'redirects_writes', triggers.has_instead OR (SELECT count(*) > 0 FROM pg_rewrite WHERE ev_class = c.oid AND ev_type <> '1'),
  'triggers', triggers.list,
  'indexes', (
    SELECT coalesce(json_agg(json_build_object(
      'keys', (SELECT json_agg(coalesce((SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = i.indkey[place]), '')
                               ORDER BY place) FROM generate_series(0, i.indnkeyatts - 1) place),
      'is_partial', i.indpred IS NOT NULL, 'excludes', i.indisexclusion) ORDER BY i.indexrelid), '[]')
    FROM pg_index i WHERE i.indrelid = c.oid AND i.indisvalid AND c.oid >= 16384),
  'account_lacks', CASE WHEN c.relkind NOT IN ('S', 'c') AND c.oid >= 16384 THEN ARRAY(
    SELECT name FROM unnest('{select,insert,update,delete}'::text[]) name WHERE NOT has_table_privilege(c.oid, name))
    WHEN c.relkind = 'S' THEN CASE WHEN NOT has_sequence_privilege(c.oid, 'USAGE, UPDATE') AND (
      SELECT count(*) = 0 FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'i')
      THEN '{usage}'::text[] END END,
  'owners', CASE WHEN c.relkind = 'S' THEN coalesce(
    (SELECT json_agg(refobjid::int8) FROM pg_depend
     WHERE classid = 'pg_class'::regclass AND objid = c.oid AND refclassid = 'pg_class'::regclass AND deptype IN ('a', 'i')),
    (SELECT json_agg(DISTINCT f.adrelid::int8)
     FROM pg_depend d JOIN pg_attrdef f ON d.classid = 'pg_attrdef'::regclass AND f.oid = d.objid
     WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = c.oid)) END))
FROM pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace AND n.nspname !~ '^pg_(toast|temp_)',
LATERAL (
  SELECT array_agg(d.objid ORDER BY d.objid) AS sequences, array_agg(d.refobjsubid ORDER BY d.objid) AS numbers
  FROM pg_depend d
  WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = c.oid AND d.classid = 'pg_class'::regclass
    AND d.deptype IN ('a', 'i') AND (SELECT true FROM pg_sequence WHERE seqrelid = d.objid)
) owned,
LATERAL (
  SELECT (array_agg(own) FILTER (WHERE contype = 'p' AND NOT condeferrable))[1] AS primary_key,
         json_agg(json_build_object('name', conname, 'columns', own, 'references', confrelid::int8,
                                    'referenced_columns', referenced, 'cascades', array_remove(ARRAY[
                                      CASE WHEN confupdtype IN ('c', 'n', 'd') THEN 'update' END,
                                      CASE WHEN confdeltype IN ('c', 'n', 'd') THEN 'delete' END], NULL)) ORDER BY conname)
           FILTER (WHERE contype = 'f') AS foreign_keys
  FROM pg_constraint k, LATERAL (
    SELECT json_agg((SELECT attname FROM pg_attribute WHERE attrelid = k.conrelid AND attnum = a) ORDER BY place) AS own,
           json_agg((SELECT attname FROM pg_attribute WHERE attrelid = k.confrelid AND attnum = b) ORDER BY place) AS referenced
    FROM unnest(k.conkey, k.confkey) WITH ORDINALITY pair(a, b, place)) names
  WHERE k.conrelid = c.oid AND (contype = 'p' OR contype = 'f' AND conparentid = 0)
) keys,
LATERAL (
  SELECT coalesce(bool_or(tgtype & 3 = 3), false) AS has_before, coalesce(bool_or(tgtype & 64 = 64), false) AS has_instead,
         json_agg(json_build_object('name', tgname, 'function', tgfoid::int8, 'events', ARRAY(
           SELECT event FROM (VALUES (4, 'insert'), (16, 'update'), (8, 'delete')) e(flag, event) WHERE tgtype & flag > 0))
           ORDER BY tgname) FILTER (WHERE tgenabled <> 'D' AND tgparentid = 0 AND NOT tgisinternal) AS list
  FROM pg_trigger WHERE tgrelid = c.oid AND (NOT tgisinternal OR tgtype & 3 = 3)
) triggers
WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm', 'S', 'c') AND ($1::oid[] IS NULL OR c.oid = ANY ($1))
