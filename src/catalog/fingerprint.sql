-- Changes whenever a snapshot would: DDL gives the rows that it touches a new xmin.
-- Temporary objects are left out, since every checked COPY makes some.
WITH temporary AS (SELECT oid FROM pg_catalog.pg_class WHERE relpersistence = 't')
SELECT pg_catalog.count(*) || ':' || pg_catalog.sum(pg_catalog.hashint8(xmin::text::int8))
FROM (
  SELECT xmin FROM pg_catalog.pg_class WHERE relpersistence <> 't'
  UNION ALL SELECT xmin FROM pg_catalog.pg_attribute
    WHERE attrelid >= 16384 AND attnum > 0 AND attrelid NOT IN (TABLE temporary)
  UNION ALL SELECT xmin FROM pg_catalog.pg_attrdef WHERE adrelid NOT IN (TABLE temporary)
  UNION ALL SELECT xmin FROM pg_catalog.pg_constraint WHERE conrelid NOT IN (TABLE temporary)
  UNION ALL SELECT xmin FROM pg_catalog.pg_type WHERE oid >= 16384 AND typrelid = 0 AND typcategory <> 'A'
  UNION ALL SELECT xmin FROM pg_catalog.pg_namespace WHERE nspname !~ '^pg_(toast|temp_)'
  UNION ALL SELECT xmin FROM pg_catalog.pg_proc WHERE oid >= 16384
  UNION ALL SELECT xmin FROM pg_catalog.pg_operator WHERE oid >= 16384
  UNION ALL SELECT xmin FROM pg_catalog.pg_rewrite WHERE oid >= 16384
  UNION ALL SELECT xmin FROM pg_catalog.pg_cast WHERE oid >= 16384
  UNION ALL SELECT xmin FROM pg_catalog.pg_collation WHERE oid >= 16384
  UNION ALL SELECT xmin FROM pg_catalog.pg_opclass WHERE oid >= 16384
  UNION ALL SELECT xmin FROM pg_catalog.pg_index WHERE indrelid NOT IN (TABLE temporary)
  -- Which table owns a sequence, and which extension a function.
  UNION ALL SELECT xmin FROM pg_catalog.pg_depend
    WHERE classid IN ('pg_catalog.pg_class'::regclass, 'pg_catalog.pg_proc'::regclass) AND objid >= 16384
      AND deptype IN ('a', 'e') AND objid NOT IN (TABLE temporary)
  UNION ALL SELECT xmin FROM pg_catalog.pg_auth_members
  UNION ALL SELECT xmin FROM pg_catalog.pg_db_role_setting
  UNION ALL SELECT xmin FROM pg_catalog.pg_trigger
  UNION ALL SELECT xmin FROM pg_catalog.pg_inherits
) AS catalog_rows
