-- The functions in $1, or all of them, without their definitions. Each is paired with whether its body is stored parsed.
SELECT json_build_array(json_build_object(
  'oid', p.oid::int8, 'schema', n.nspname, 'name', p.proname,
  'kind', CASE p.prokind WHEN 'a' THEN 'aggregate' WHEN 'w' THEN 'window' WHEN 'p' THEN 'procedure' ELSE 'function' END,
  'volatility', CASE p.provolatile WHEN 'i' THEN 'immutable' WHEN 's' THEN 'stable' ELSE 'volatile' END,
  'language', l.lanname, 'leakproof', p.proleakproof,
  'in_extension', p.oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e'),
  'arguments', p.proargtypes::oid[]::int8[], 'defaults', p.pronargdefaults, 'variadic', p.provariadic <> 0,
  'returns', p.prorettype::int8, 'returns_set', p.proretset,
  'outputs', (SELECT coalesce(json_agg(json_build_array(coalesce(name, ''), type::int8) ORDER BY place), '[]')
              FROM unnest(p.proargnames, p.proallargtypes, p.proargmodes) WITH ORDINALITY a(name, type, mode, place)
              WHERE mode IN ('o', 'b', 't'))), p.prosqlbody IS NOT NULL)
FROM pg_proc p
JOIN pg_namespace n ON n.oid = p.pronamespace AND n.nspname !~ '^pg_(toast|temp_)'
JOIN pg_language l ON l.oid = p.prolang
WHERE $1::oid[] IS NULL OR p.oid = ANY ($1)
