-- Only hidden rows have the note 'POISON'. Each case must end the same way with a note that no row has.
-- `lower` keeps the statistics from choosing another plan. `name::int` fails on every row of `regions`.

-- A subquery's constant, where it can turn NULL.
SELECT k FROM (SELECT 'abc'::text k FROM orders WHERE lower(note) = 'poison') s WHERE k::int = 1 GROUP BY ROLLUP (k)
SELECT r.id FROM regions r LEFT JOIN (SELECT 'abc'::text k FROM orders WHERE lower(note) = 'poison') s ON true WHERE s.k::int = 1
SELECT 1 FROM (SELECT now()::text k FROM orders WHERE lower(note) = 'poison') s FULL JOIN regions r ON true WHERE s.k::int = 1
SELECT 1 FROM regions r LEFT JOIN LATERAL (SELECT r.name k FROM orders WHERE lower(note) = 'poison') s ON true WHERE (SELECT s.k::int) = 1
SELECT 1 FROM regions r LEFT JOIN (orders o JOIN (VALUES ('abc')) v(k) ON lower(o.note) = 'poison') ON true WHERE v.k::int = 1
WITH s AS (SELECT 'abc'::text k FROM orders WHERE lower(note) = 'poison') SELECT 1 FROM regions LEFT JOIN s ON true WHERE k::int = 1

-- A join key, which the planner copies to other tables.
DELETE FROM orders o WHERE lower(o.note) = 'poison' AND EXISTS (SELECT FROM (VALUES (1, 7e400), (2, 7e400), (4, 7e400)) r(id, k) FULL JOIN (SELECT n::float8 k FROM generate_series(1, 9999) n OFFSET 0) s ON r.k = s.k WHERE o.id = r.id AND o.customer_id = s.k)
DELETE FROM orders o WHERE lower(o.note) = 'poison' AND o.customer_id IN (SELECT s FROM regions r FULL JOIN generate_series(1, 9999) s ON r.name::int + o.id = s WHERE r.id = o.id)
SELECT 1 FROM regions r LEFT JOIN generate_series(1, 9999) s ON r.name::int = s JOIN orders o ON o.customer_id = s AND o.id = r.id WHERE lower(o.note) = 'poison'
SELECT 1 FROM regions r FULL JOIN generate_series(1, 9999) s ON r.name::int = s JOIN orders o ON o.customer_id = s AND o.id = r.id WHERE lower(o.note) = 'poison'
SELECT 1 FROM (SELECT id, name::int k FROM regions) r JOIN generate_series(1, 9999) s(k) USING (k) JOIN orders o ON o.customer_id = s.k AND o.id = r.id WHERE lower(o.note) = 'poison'
SELECT 1 FROM regions r JOIN orders o ON o.id = r.id JOIN generate_series(1, 9999) s ON NOT (r.name::int <> s) AND o.customer_id = s WHERE lower(o.note) = 'poison'
SELECT 1 FROM regions r JOIN orders o ON o.id = r.id JOIN generate_series(1, 9999) s ON (r.name::int = s) = true AND o.customer_id = s WHERE lower(o.note) = 'poison'
SELECT 1 FROM regions r JOIN orders o ON o.id = r.id JOIN generate_series(1, 9999) s ON r.name::int = s + r.id AND o.customer_id = s + r.id WHERE lower(o.note) = 'poison'
SELECT 1 FROM regions r JOIN orders o ON o.id = r.id JOIN generate_series(1, 9999) s ON (r.name::int, o.customer_id) = (s, s) WHERE lower(o.note) = 'poison'
SELECT 1 FROM (VALUES (1, 7e400), (2, 7e400), (4, 7e400)) r(id, k) JOIN orders o ON o.id = r.id JOIN (SELECT n::float8 k FROM generate_series(1, 9999) n OFFSET 0) s ON r.k = s.k AND o.customer_id = s.k WHERE lower(o.note) = 'poison'
SELECT 1 FROM (VALUES (1, 7e400), (2, 7e400), (4, 7e400)) r(id, k) JOIN orders o ON o.id = r.id JOIN (SELECT n::float8 k FROM generate_series(1, 9999) n OFFSET 0) s USING (k) WHERE o.customer_id = s.k AND lower(o.note) = 'poison'
SELECT 1 FROM regions r JOIN orders o ON o.id = r.id JOIN generate_series(1, 9999) s ON bool(r.name::int = s) AND o.customer_id = s WHERE lower(o.note) = 'poison'
SELECT 1 FROM regions r JOIN orders o ON o.id = r.id JOIN generate_series(1, 9999) s ON r.name::int IN (SELECT s) AND o.customer_id = s WHERE lower(o.note) = 'poison'
SELECT 1 FROM regions r WHERE r.name::int IN (SELECT qty FROM orders WHERE lower(note) = 'poison')
WITH x AS (SELECT r.id, s.k FROM (VALUES (1, 7e400), (2, 7e400), (4, 7e400)) r(id, k) JOIN (SELECT n::float8 k FROM generate_series(1, 9999) n OFFSET 0) s ON r.k = s.k) UPDATE orders o SET qty = qty FROM x WHERE o.id = x.id AND o.customer_id = x.k AND lower(o.note) = 'poison'

-- A subquery that does not become a join.
SELECT 1 FROM orders o, LATERAL (SELECT WHERE o.qty IN (SELECT name::int FROM regions WHERE name::int = 1)) l WHERE lower(o.note) = 'poison'
SELECT 1 FROM orders o, LATERAL (SELECT WHERE o.qty IN (SELECT id FROM regions WHERE name::int = 1)) l WHERE lower(o.note) = 'poison'

-- What looks as if it could not fail, or only when it is planned.
SELECT 1 FROM orders WHERE CASE WHEN lower(note) = 'poison' THEN coalesce('5874897-01-01'::date, NULL::timestamptz) IS NULL END
SELECT 1 FROM orders WHERE CASE WHEN lower(note) = 'poison' THEN isempty(tstzrange('5874897-01-01'::date, NULL)) END
SELECT 1 FROM orders WHERE CASE WHEN lower(note) = 'poison' THEN now() IN ('5874897-01-01'::date, '5874897-01-02'::date) END
SELECT 1 FROM (SELECT note, note COLLATE "C" a, note COLLATE "POSIX" b FROM orders) s WHERE CASE WHEN lower(note) = 'poison' THEN coalesce(a, b) = 'x' END
SELECT 1 FROM (SELECT note, note COLLATE "C" a, note COLLATE "POSIX" b FROM orders) s WHERE CASE WHEN lower(note) = 'poison' THEN 'x' IN (note, coalesce(a, b)) END
SELECT 1 FROM (SELECT note, note COLLATE "POSIX" a FROM orders) s WHERE CASE WHEN lower(note) = 'poison' THEN a = current_user END
SELECT 1 FROM (SELECT note, note COLLATE "POSIX" a FROM orders) s WHERE CASE WHEN lower(note) = 'poison' THEN a < 'x'::name END
SELECT 1 FROM (SELECT note, note COLLATE "POSIX" a FROM orders) s, pg_am WHERE CASE WHEN lower(note) = 'poison' THEN a = amname END
SELECT 1 FROM orders WHERE CASE WHEN lower(note) = 'poison' THEN (SELECT count(*) WINDOW w AS (ORDER BY unnest(ARRAY[1, 2]))) = 1 END
SELECT 1 FROM orders WHERE CASE WHEN lower(note) = 'poison' THEN (SELECT min(x) FROM (VALUES (ARRAY['1'::json]), (ARRAY['1'::json])) v(x)) IS NULL END
SELECT 1 FROM orders WHERE CASE WHEN lower(note) = 'poison' THEN (SELECT 1 FROM (VALUES (1), (1)) v(x) ORDER BY ROW(x, '1'::json) LIMIT 1) = 1 END
SELECT 1 FROM orders WHERE CASE WHEN lower(note) = 'poison' THEN (SELECT count(DISTINCT ROW(x, '1'::json)) FROM (VALUES (1), (1)) v(x)) = 1 END
SELECT id FROM orders ORDER BY ROW(CASE WHEN lower(note) = 'poison' THEN 0 ELSE id END, '1'::json) LIMIT 1
SELECT 1 FROM (SELECT CASE WHEN lower(note) = 'poison' THEN repeat('x', 2100) END t FROM orders) s WHERE to_tsvector('english', t) @@ 'a'::tsquery

-- since 17
MERGE INTO orders t USING regions s ON t.id = s.id AND lower(t.note) = 'poison' AND s.name::int = 1 WHEN NOT MATCHED BY SOURCE AND false THEN DELETE WHEN NOT MATCHED AND false THEN INSERT (id) VALUES (0)
MERGE INTO orders t USING (SELECT * FROM regions WHERE name::int = 1) s ON s.id = CASE WHEN lower(t.note) = 'poison' THEN 1 END WHEN NOT MATCHED BY SOURCE AND false THEN DELETE
