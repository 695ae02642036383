-- The types in $1, or all of them.
SELECT json_build_object(
  'oid', t.oid::int8, 'schema', n.nspname, 'name', t.typname,
  'kind', CASE t.typtype WHEN 'c' THEN 'composite' WHEN 'd' THEN 'domain' WHEN 'e' THEN 'enum' WHEN 'r' THEN 'range'
    WHEN 'm' THEN 'multirange' WHEN 'p' THEN 'pseudo'
    ELSE CASE WHEN t.typcategory = 'A' THEN 'array' ELSE 'base' END END,
  'inner', CASE t.typtype WHEN 'c' THEN t.typrelid WHEN 'd' THEN t.typbasetype
    WHEN 'r' THEN (SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid) ELSE t.typelem END::int8,
  'array', t.typarray::int8,
  'collation', CASE WHEN t.typcollation <> 0 THEN (
    SELECT json_build_object('schema', s.nspname, 'name', k.collname, 'deterministic', k.collisdeterministic)
    FROM pg_collation k JOIN pg_namespace s ON s.oid = k.collnamespace WHERE k.oid = t.typcollation) END,
  'has_equality', t.typtype IN ('e', 'r', 'm') OR t.oid IN ('varchar'::regtype, 'cidr'::regtype) OR t.oid IN (
    SELECT opcintype FROM pg_opclass o JOIN pg_am a ON a.oid = o.opcmethod WHERE opcdefault AND amname = 'btree'))
FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace AND n.nspname !~ '^pg_(toast|temp_)'
WHERE $1::oid[] IS NULL OR t.oid = ANY ($1)
