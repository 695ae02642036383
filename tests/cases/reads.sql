-- Each read runs through Rowgate and on the twin. "!" marks those that must fail, alike, on both.
-- Alice sees customers 1, 3, 6, 8 and 11. Hidden rows have the note 'POISON' and the quantity 0.

SELECT * FROM customers
SELECT * FROM orders ORDER BY id DESC -- ordered
TABLE lines
SELECT * FROM staff
SELECT FROM orders
SELECT 1, 'a', NULL, true, -1.5, 1e3, x'1f', 'a\''b', E'\n', $$it's$$, 't'::bool, char 'xy', interval '1' day

-- Joins
SELECT o.id, c.name FROM orders o LEFT JOIN customers c ON c.id = o.qty
SELECT r.id, c.name FROM customers c RIGHT JOIN regions r ON r.id = c.region_id
SELECT r.id, c.id FROM regions r FULL JOIN customers c ON r.id = c.region_id
SELECT r.id, c.id FROM regions r FULL JOIN customers c ON r.id = c.note::int
SELECT r.id, c.id FROM regions r FULL JOIN customers c ON r.id = c.id AND 12 / c.qty > 1
SELECT r.id, c.email, c.credit FROM regions r LEFT JOIN customers c ON r.id = c.id WHERE coalesce(c.note::int, 0) < 5
SELECT * FROM customers c, orders o, lines l WHERE c.id = o.customer_id AND o.id = l.order_id
SELECT * FROM regions r LEFT JOIN (customers c JOIN orders o ON o.customer_id = c.id) ON c.region_id = r.id
SELECT * FROM orders JOIN lines USING (id)
SELECT * FROM orders JOIN lines USING (id) WHERE lines.note::int > 0
SELECT * FROM orders FULL JOIN lines USING (id, qty) LEFT JOIN regions USING (id) WHERE 12 / lines.qty > 0
SELECT * FROM orders FULL JOIN lines USING (id) JOIN regions USING (id) WHERE orders.note::int > 0
SELECT * FROM lines NATURAL LEFT JOIN regions WHERE 12 / qty > 1
SELECT u.id, u.* FROM orders JOIN lines USING (id) AS u WHERE id / lines.qty >= 0
SELECT j.* FROM (orders o JOIN lines l ON l.order_id = o.id AND l.note::int > 0) AS j
SELECT a, c FROM (lines CROSS JOIN regions) AS j(a, b, c) WHERE c::int > 1
SELECT x, y, name FROM customers c(x, y) WHERE 12 / qty > 1
!SELECT * FROM lines l(a, b, c, d, e)
SELECT c.id, o.id FROM customers c, LATERAL (SELECT id FROM orders WHERE customer_id = c.id AND c.note::int > 0 LIMIT 9) o
SELECT c.id, x FROM customers c LEFT JOIN LATERAL (SELECT 12 / c.qty AS x) s ON x > 3
SELECT o.id, e.* FROM orders o, jsonb_each(o.doc) e
SELECT o.id, g FROM orders o, generate_series(1, o.note::int) g WHERE g > 5
SELECT * FROM orders o, unnest(o.tags, ARRAY[1, 2]) WITH ORDINALITY u(tag, n) WHERE 12 / qty > 3
SELECT * FROM ROWS FROM (generate_series(1, 2), json_to_recordset('[{"a":1}]') AS (a int)) f JOIN lines ON id = a
SELECT p.id, p.name FROM customers c, json_populate_record(NULL::regions, '{"id":1}') p
SELECT u.name, c.id FROM unnest(ARRAY(SELECT r FROM regions r)) u JOIN customers c ON c.region_id = u.id
SELECT x.* FROM orders o, XMLTABLE('/a' PASSING xmlelement(name a, o.note) COLUMNS n int PATH '.', i FOR ORDINALITY) x
SELECT xmlelement(name "Row", xmlattributes(id, c.credit), xmlforest(email, name AS n))::text FROM customers c

-- WITH
WITH customers AS (SELECT id FROM customers) SELECT * FROM customers
WITH a AS (SELECT id FROM orders), orders AS (SELECT 1 AS id) SELECT * FROM a, orders
WITH RECURSIVE a AS (SELECT id FROM orders), orders AS (SELECT 1 AS id) SELECT * FROM a
WITH RECURSIVE t(n) AS (SELECT id FROM customers UNION SELECT o.id FROM t JOIN orders o ON o.customer_id = t.n AND o.note::int >= 0) SELECT * FROM t
WITH RECURSIVE t(n) AS (SELECT id FROM customers UNION ALL SELECT o.id FROM t JOIN orders o ON o.customer_id = n) SEARCH DEPTH FIRST BY n SET s CYCLE n SET c USING p SELECT n, c, p::text FROM t
WITH o AS (SELECT * FROM orders) SELECT id FROM o WHERE note::int > 2
WITH o AS (SELECT * FROM orders) SELECT (SELECT count(*) FROM o WHERE 12 / qty > r.id) FROM regions r
SELECT * FROM (WITH orders AS (SELECT 0 AS id) SELECT * FROM orders) a, orders
WITH members AS (SELECT 2 AS region_id, 'alice' AS user_name) SELECT id FROM customers

-- Subqueries in odd places
SELECT abs((SELECT count(*) FROM orders)), (ARRAY[1, 2, 3, 4, 5, 6])[(SELECT count(*) FROM customers)]
SELECT id FROM regions ORDER BY (SELECT count(*) FROM customers WHERE region_id = regions.id), id LIMIT (SELECT count(*) - 2 FROM customers) -- ordered
VALUES ((SELECT max(id) FROM orders)), (1) ORDER BY column1
SELECT sum(id) OVER (ORDER BY id ROWS (SELECT count(*) - 4 FROM customers) PRECEDING) FROM regions
SELECT count(*) FILTER (WHERE id IN (SELECT id FROM customers)), array_agg(id ORDER BY (SELECT min(id) FROM lines) - id) FROM regions
SELECT EXISTS (TABLE lines), ARRAY(SELECT id FROM orders ORDER BY 1), (SELECT name FROM customers ORDER BY id LIMIT 1)
SELECT id FROM orders WHERE (id, qty) IN (SELECT id, qty FROM lines) OR id > ALL (SELECT id FROM customers)
SELECT id FROM customers UNION SELECT id FROM orders EXCEPT SELECT id FROM lines ORDER BY id LIMIT 3 -- ordered
SELECT note::int AS n FROM orders UNION ALL SELECT 0 INTERSECT SELECT id FROM customers UNION ALL SELECT 1 EXCEPT ALL SELECT 2 UNION SELECT 3 UNION ALL SELECT 4 UNION ALL SELECT 5
  EXCEPT ALL SELECT 6 UNION SELECT 7 INTERSECT SELECT id FROM customers UNION ALL SELECT 8 UNION ALL SELECT 9 EXCEPT ALL SELECT 10 UNION SELECT 11
  UNION ALL SELECT 12 UNION ALL SELECT 0 EXCEPT ALL SELECT 1 INTERSECT SELECT id FROM customers UNION SELECT 2 UNION ALL SELECT 3 UNION ALL SELECT 4
  EXCEPT ALL SELECT 5 UNION SELECT 6 UNION ALL SELECT 7 UNION ALL SELECT 8 INTERSECT SELECT id FROM customers EXCEPT ALL SELECT 9 UNION SELECT 10
  UNION ALL SELECT 11 UNION ALL SELECT 12 EXCEPT ALL SELECT 0 UNION SELECT 1 UNION ALL SELECT 2 INTERSECT SELECT id FROM customers UNION ALL SELECT 3
  EXCEPT ALL SELECT 4 UNION SELECT 5 UNION ALL SELECT 6 UNION ALL SELECT 7 EXCEPT ALL SELECT 8 UNION SELECT 9 INTERSECT SELECT id FROM customers
  UNION ALL SELECT 10 UNION ALL SELECT 11 EXCEPT ALL SELECT 12 UNION SELECT 0 ORDER BY n -- ordered
SELECT id FROM orders WHERE (id, qty) > (3, 1) AND (id, note) IN ((6, '6'), (8, '8'), (2, 'POISON'))
SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY total), mode() WITHIN GROUP (ORDER BY note::int) FROM orders
SELECT DISTINCT ON (customer_id) id FROM orders ORDER BY customer_id, 12 / qty, id
SELECT id, rank() OVER w FROM orders WINDOW w AS (PARTITION BY note::int ORDER BY id)
SELECT stage, customer_id, count(*), grouping(stage) FROM orders GROUP BY ROLLUP (stage, customer_id), CUBE (12 / qty)
SELECT id FROM orders ORDER BY qty FETCH FIRST 2 ROWS WITH TIES
SELECT extract(year FROM placed), extract('DOW' FROM placed), substring(note FROM 1 FOR 2), trim(BOTH '1' FROM note), position('1' IN note), overlay(note PLACING 'x' FROM 1), placed::timestamp AT TIME ZONE 'UTC' FROM orders
SELECT nullif(qty, 1), greatest(qty, 2), CASE qty WHEN 1 THEN note END, note COLLATE "C", (doc->'list')[0], doc['k'], current_date - placed > 0 FROM orders
SELECT normalize(note, NFD), note IS NFC NORMALIZED, note SIMILAR TO '[0-9]' ESCAPE '#', (placed, placed) OVERLAPS (placed, placed + 1), COLLATION FOR (note), substring(note SIMILAR '1' ESCAPE '#') FROM orders
SELECT xmlroot(xmlparse(CONTENT note), VERSION '1.0', STANDALONE YES)::text, xmlpi(NAME p, 'x')::text, xmlexists('/a' PASSING '<a/>'), xmlserialize(CONTENT xmlconcat('<a/>', NULL) AS text) FROM orders
!SELECT trim(note, 'a', 'b') FROM orders
!SELECT (SELECT id FROM orders)

-- Names
SELECT "public"."customers"."name", public.customers.* FROM "public"."customers"
SELECT id FROM PUBLIC.Customers UNION ALL SELECT id FROM U&"cust\006Fmers"
SELECT public.orders.id, archive.orders.note FROM public.orders JOIN archive.orders ON public.orders.id = archive.orders.id
SELECT (SELECT public.orders.id FROM regions orders LIMIT 1) FROM orders
!SELECT orders.id FROM public.orders, archive.orders
SET search_path = archive, public; SELECT * FROM orders; RESET search_path; SELECT count(*) FROM orders
SELECT customers.id, members.id FROM orders customers, lines members WHERE members.order_id = customers.id
SELECT rowgate_0_passes, rowgate_row.id FROM (SELECT false AS rowgate_0_passes) s, orders rowgate_row WHERE note::int > 1
SELECT a23456789012345678901234567890123456789012345678901234567890123456789.id FROM orders a2345678901234567890123456789012345678901234567890123456789012345
SELECT "a "" b".id AS "x; --" FROM orders "a "" b"
SELECT s.count, s.case, s.int4, s.note FROM (SELECT count(*), CASE WHEN true THEN 1 END, 1::int, note::int FROM orders GROUP BY note) s
SELECT sum(id) OVER "user", sum(id) OVER "My Window" FROM orders WINDOW "user" AS (), "My Window" AS ()
SELECT "to".id, make_interval("days" => 1) FROM orders JOIN lines USING (id) AS "to"
SELECT "$1000000".id FROM orders JOIN lines USING (id) AS "$1000000"
!SELECT make_interval("days => 1), (TABLE secrets), make_interval(days" => 1)
SELECT *, greatest.* FROM nullif(1, 2), greatest(1, 2), ROWS FROM (nullif(3, 4)) n
!SELECT '1'::pg_catalog.interval(3)
!SELECT '1'::pg_catalog.bpchar(1, 2)
!SELECT nothing FROM orders
!SELECT id FROM orders, lines
!SELECT x.id FROM orders
!SELECT * FROM nowhere
!SELECT nothing(1)
!SELECT 1 FROM orders, orders
!SELECT FROM WHERE

-- Hidden fields
SELECT to_jsonb(c), c::text, row_to_json(c.*)::text, (c).credit, (c).* FROM customers c
SELECT c, ROW(c.*) FROM customers c WHERE note::int > 0
SELECT r.id, c IS NULL, count(c.*) FROM regions r LEFT JOIN customers c ON c.id = r.id GROUP BY 1, 2
SELECT pg_typeof(c), pg_typeof(credit), credit(c) FROM customers c
SELECT id FROM customers WHERE credit > 0 OR email LIKE 'POISON%' OR phone LIKE '555%'
SELECT id FROM customers ORDER BY credit DESC, email, id -- ordered
SELECT sum(credit), count(DISTINCT email), max(phone) FROM customers
SELECT to_jsonb(s), (s).name, s.badge, s.bonus FROM staff s
SELECT (x.s).name FROM (SELECT s FROM staff s) x
SELECT (SELECT tax_id FROM staff LIMIT 1) FROM (SELECT 'outer' AS tax_id) o
!SELECT tax_id FROM staff
!SELECT id FROM staff s WHERE s.tax_id = 'x'
!SELECT (s).tax_id FROM staff s
SELECT attname FROM pg_attribute WHERE attrelid = 'staff'::regclass AND attnum > 0 AND NOT attisdropped
SELECT column_name FROM information_schema.columns WHERE table_name = 'staff'

-- What a subquery lacks
SELECT c.id, c.name, count(*) FROM customers c JOIN orders o ON o.customer_id = c.id GROUP BY c.id
SELECT c.*, count(o.id) FROM customers c LEFT JOIN orders o ON o.customer_id = c.id GROUP BY c.id ORDER BY c.name
SELECT *, count(*) FROM customers GROUP BY 1
SELECT id AS k, profile->>'n', to_jsonb(customers) FROM customers GROUP BY k HAVING note::int > 0
SELECT id, o.note, count(*) FROM orders o JOIN lines USING (id) GROUP BY id
SELECT qty, note, grouping(qty) FROM orders GROUP BY id, ROLLUP (qty)
SELECT name, qty FROM customers GROUP BY GROUPING SETS ((id), (id, qty))
SELECT (o).note, note(o) FROM orders o GROUP BY note
SELECT (o).qty, (o).ctid IS NULL, (o).* FROM lines o(qty, x, y, z)
!SELECT grouping(name) FROM customers GROUP BY id
!SELECT name, count(*) FROM customers GROUP BY region_id
!SELECT name FROM customers GROUP BY ROLLUP (id)
SELECT id, xmin IS NOT NULL, o.ctid IS NULL, tableoid::regclass FROM orders o
SELECT * FROM orders WHERE xmin::text <> '0' AND cmin::text IS NOT NULL
SELECT id FROM orders o WHERE id = 1 FOR UPDATE OF o
SELECT o.id FROM orders o JOIN customers c ON c.id = o.customer_id WHERE o.note::int > 1 FOR SHARE SKIP LOCKED
SELECT id FROM (SELECT * FROM orders) s WHERE note::int > 1 FOR UPDATE
SELECT count(*) FROM orders TABLESAMPLE bernoulli (100) REPEATABLE (1) WHERE 12 / qty > 0

-- Errors from hidden rows
SELECT id FROM orders WHERE id = 2 AND note::int = 1
SELECT id FROM orders WHERE 1 / (total - 21) < 1
SELECT id FROM orders WHERE note LIKE 'POISO\'
SELECT id FROM orders WHERE note LIKE 'POISO#' ESCAPE '#'
SELECT id FROM orders WHERE id = 2 AND 'x' ~ (CASE WHEN note = 'POISON' THEN '(' END)
SELECT id FROM orders WHERE CASE WHEN note = 'POISON' THEN (SELECT id FROM regions) END = 1
SELECT id FROM orders WHERE id = 2 AND (SELECT 1 / (orders.qty * r.id) FROM regions r LIMIT 1) = 0
SELECT id FROM (SELECT id, note::int AS n FROM orders) s WHERE n > 1
SELECT id FROM (SELECT id, note FROM orders UNION ALL SELECT id, note FROM lines) s WHERE note::int > 1
SELECT note FROM (SELECT note, count(*) FROM orders GROUP BY note) s WHERE note::int > 1
SELECT note FROM orders GROUP BY note HAVING note::int > 1
SELECT r.id FROM regions r WHERE r.id IN (SELECT note::int FROM orders)
SELECT r.id FROM regions r JOIN orders o ON r.id = o.note::int
SELECT r.id FROM regions r WHERE NOT EXISTS (SELECT FROM orders o WHERE o.id = r.id AND 12 / o.qty > 1)
SELECT min(12 / qty), max(note::int) FROM orders
SELECT id FROM orders WHERE random() < 2 AND note::int > 0
SELECT id FROM orders WHERE twice(note::int) > 2
!SELECT id FROM orders WHERE id = 1 AND 1 / (qty - 2) = 1

-- Views, partitions and inheritance
SELECT * FROM order_summary
SELECT * FROM big_orders WHERE note::int > 0
SELECT v, v.share FROM order_summary v WHERE share > 30
SELECT * FROM order_counts WHERE note::int > 1
SELECT * FROM fenced_orders WHERE note::int > 1
SELECT * FROM region_names, staff_list
WITH orders AS (SELECT 1) SELECT * FROM public.cheap_notes
SELECT *, tableoid::regclass FROM events WHERE 12 / qty > 0
SELECT * FROM events_high
SELECT * FROM memos WHERE note::int > 0
SELECT * FROM ONLY memos
SELECT * FROM old_memos

-- Statements around a query
COPY customers TO STDOUT
COPY staff TO STDOUT (FORMAT csv, HEADER, DELIMITER ';', NULL 'none', FORCE_QUOTE (name))
COPY orders (id, note) TO STDOUT WITH CSV
COPY memos TO STDOUT
COPY (SELECT id FROM lines WHERE note::int > 1) TO STDOUT
!COPY orders TO STDOUT (FORMAT)
!COPY orders TO STDOUT (DELIMITER, NULL 1, "x) ; --" *)
BEGIN; DECLARE c SCROLL CURSOR FOR SELECT id FROM orders ORDER BY id; FETCH 2 FROM c; MOVE LAST IN c; FETCH PRIOR FROM c; CLOSE c; COMMIT
PREPARE p(int) AS SELECT id FROM orders WHERE id > $1 AND note <> $2; EXECUTE p(3, 4); EXECUTE p(1 + 1, 'x'); DEALLOCATE p
!EXECUTE nothing
!PREPARE p AS SELECT id + note FROM orders
BEGIN; LOCK orders IN ROW EXCLUSIVE MODE; SELECT pg_advisory_xact_lock(1), pg_sleep(0); ROLLBACK

-- Long enough to be printed in parts
SELECT id, NULL AS n FROM orders WHERE id = 1
  UNION ALL SELECT id, note FROM lines WHERE note::int > 1 UNION SELECT id, note FROM orders WHERE note::int > 2 EXCEPT SELECT id, note FROM lines WHERE note::int = 3
  UNION ALL SELECT id, note FROM events WHERE note::int > 0 INTERSECT SELECT id, note FROM orders WHERE note::int > 0
  UNION ALL SELECT id, note FROM lines WHERE note::int > 1 UNION SELECT id, note FROM orders WHERE note::int > 2 EXCEPT SELECT id, note FROM lines WHERE note::int = 3
  UNION ALL SELECT id, note FROM events WHERE note::int > 0 INTERSECT SELECT id, note FROM orders WHERE note::int > 0
  UNION ALL SELECT id, note FROM lines WHERE note::int > 1 UNION SELECT id, note FROM orders WHERE note::int > 2 EXCEPT SELECT id, note FROM lines WHERE note::int = 3
  UNION ALL SELECT id, note FROM events WHERE note::int > 0 INTERSECT SELECT id, note FROM orders WHERE note::int > 0
  UNION ALL SELECT id, note FROM lines WHERE note::int > 1 UNION SELECT id, note FROM orders WHERE note::int > 2 EXCEPT SELECT id, note FROM lines WHERE note::int = 3
  UNION ALL SELECT id, note FROM events WHERE note::int > 0 INTERSECT SELECT id, note FROM orders WHERE note::int > 0 ORDER BY n, id LIMIT 30
WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT 2 UNION ALL SELECT n + 1 FROM r JOIN orders ON id = n) SELECT count(*) FROM r
-- Forms that the printer or a subquery would get wrong.
SELECT sum(id) OVER ("rows" ORDER BY id), count(*) OVER "range", count(*) OVER ("groups"), count(*) OVER "partition" FROM orders WINDOW "rows" AS (), "range" AS ("rows"), "groups" AS (), "partition" AS ("groups" ORDER BY id)
WITH RECURSIVE t(n) AS (SELECT id FROM customers UNION ALL SELECT n FROM t) CYCLE n SET c TO date '2020-01-01' DEFAULT date '2021-01-01' USING p SELECT n, c FROM t
WITH RECURSIVE t(n) AS (SELECT id FROM customers UNION ALL SELECT n FROM t) CYCLE n SET c TO interval '1' day DEFAULT interval '2 hours' USING p SELECT n, c FROM t
WITH RECURSIVE t(n) AS (SELECT id FROM customers UNION ALL SELECT n FROM t) CYCLE n SET c TO varchar(4) 'it''s' DEFAULT varchar(4) '\' USING p SELECT n, c FROM t
WITH RECURSIVE t(n) AS (SELECT id FROM customers UNION ALL SELECT n FROM t) CYCLE n SET c TO stage 'new' DEFAULT NULL USING p SELECT n FROM t WHERE false
WITH RECURSIVE t(n) AS (SELECT id FROM customers UNION ALL SELECT n FROM t) CYCLE n SET c TO char 'yes' DEFAULT char 'no' USING p SELECT n, c FROM t
SELECT id, name, profile::text, count(*) FROM customers GROUP BY id::int
SELECT CAST(o.id AS integer), o.note FROM orders o GROUP BY 1
!SELECT note FROM orders GROUP BY id::bigint
SELECT id FROM orders UNION ALL (SELECT id FROM lines UNION SELECT id FROM customers ORDER BY 1 LIMIT 3) EXCEPT (WITH w AS (SELECT 1) TABLE w UNION SELECT 2) UNION ALL SELECT note::int FROM orders
SELECT (SELECT count(*) FROM (SELECT c.id UNION SELECT qty FROM orders WHERE note::int > c.id UNION SELECT c.qty) s) FROM customers c
-- EXECUTE computes each argument once, and apart from the statement's tables.
PREPARE once(float8) AS SELECT count(DISTINCT $1), bool_and($1 = $1) FROM orders; EXECUTE once(random()); DEALLOCATE once
PREPARE once(uuid, int) AS /* ids */ WITH RECURSIVE t AS (SELECT $1 AS u, $2 AS n FROM orders) SELECT count(*), max(n) FROM t WHERE u = $1; EXECUTE once(gen_random_uuid(), 3); DEALLOCATE once
DEALLOCATE ALL; PREPARE once(int[]) AS SELECT id FROM orders WHERE id = ANY ($1); EXECUTE once(ARRAY[1, 2, 3, (random() * 0)::int]); DEALLOCATE once
PREPARE once(int) AS (WITH recursive AS (SELECT $1) SELECT *, $1 FROM recursive); EXECUTE once((random() * 0)::int); DEALLOCATE once
PREPARE once(int) AS (WITH t AS (SELECT $1 AS n) TABLE t) UNION ALL SELECT $1; EXECUTE once((random() * 0)::int); DEALLOCATE once
!DEALLOCATE ALL; PREPARE captures(int) AS SELECT $1 FROM orders; EXECUTE captures(id)

-- To read an extreme off an index, the planner tests the argument for NULL before the policy.
SELECT min(n), max(n) FROM (SELECT note::int AS n FROM orders UNION ALL SELECT id FROM regions) s
SELECT (SELECT max(n) FROM (SELECT note::int AS n FROM orders WHERE id < 9 UNION ALL SELECT id FROM regions) s)
SELECT (n).min FROM (SELECT note::int AS n FROM orders UNION ALL SELECT id FROM regions) s
SELECT max(n) FROM (SELECT 12 / qty AS n FROM lines UNION ALL SELECT id FROM regions) s GROUP BY ()
SELECT DISTINCT min(note::int), bool_or(12 / qty > 3) FROM orders ORDER BY min(note::int)

-- Keys and constants that are kept from hidden rows still give the same rows.
SELECT * FROM (SELECT id, note::int AS k FROM orders) o FULL JOIN (SELECT id + 0 AS k, name FROM regions) r USING (k)
SELECT * FROM ((SELECT note::int AS k FROM orders) a NATURAL JOIN (SELECT id * 1 AS k FROM regions) b) j JOIN (SELECT 12 / qty AS k FROM lines) c USING (k) FOR SHARE OF c
SELECT r.id, s.k FROM regions r LEFT JOIN (SELECT '7' AS k, id FROM orders) s USING (id) WHERE coalesce(s.k::int, 7) = 7
SELECT count(c.id) FROM orders o LEFT JOIN customers c ON (o.id + 1, nullif(o.qty, o.qty)) = (c.id, nullif(c.qty, c.qty))
SELECT o.id, c.id FROM orders o FULL JOIN customers c ON (o.id + 1, o.note, 'x') = (c.id::bigint, c.name, c.owner)
SELECT count(*) FROM orders o JOIN customers c ON (o.id + 0, ROW(NULL::int)) = (c.id, ROW(NULL::int))
SELECT r.id, c.id FROM regions r FULL JOIN customers c ON r.id + 1 IN (c.id)
SELECT r.id, c.id FROM regions r FULL JOIN customers c ON r.id = (SELECT max(o.id) FROM orders o WHERE o.placed < current_date - 1 AND o.id = c.id)
SELECT id FROM customers x WHERE EXISTS (SELECT FROM regions r FULL JOIN customers c ON r.id + x.id = c.id WHERE c.qty > r.qty)
SELECT o.id FROM orders o FULL JOIN (SELECT 10.5::float8 * id AS total FROM regions) r USING (total)
SELECT id, placed NOT IN ('2024-01-03'::timestamp, NULL::timestamp) FROM orders WHERE placed IN ('2024-01-03'::timestamp, '2024-01-04'::timestamp, '2024-01-06 12:00'::timestamp)
SELECT id FROM regions WHERE ROW(id, NULL, NULL, NULL)::regions IN (ROW(id, NULL, NULL, NULL)::regions)
SELECT o.id, x.* FROM orders o, ROWS FROM (abs(qty), nullif(qty, 2), CAST(o.id AS text), greatest(qty, 3)) WITH ORDINALITY x(a)

-- The server drops a cast to a column's own type.
SELECT tags FROM orders GROUP BY id, ROLLUP (tags::text[])
SELECT note FROM orders GROUP BY id, ROLLUP (text(note))
SELECT note FROM orders GROUP BY int4(id)
!SELECT note FROM orders GROUP BY int8(id)
-- With no condition for an index, the table is filtered first.
SELECT count(*), sum(total) FROM orders WHERE note::int > 0 AND 100 / qty > 0
SELECT o, ctid IS NULL, note::int FROM orders o WHERE note::int > 0
SELECT customer_id, sum(note::int) FROM orders WHERE note::int > 0 GROUP BY 1 HAVING 100 / customer_id > 0
SELECT id, email FROM customers WHERE email ~ 'a' AND random() < 2 AND note::int > 0
-- Names that the text does not show
SELECT (SELECT count(*) FROM (SELECT (SELECT * FROM (SELECT o.note z) x) FROM orders o) s WHERE z::int = 1) FROM (SELECT 1 z) q
SELECT (SELECT count(*) FROM (SELECT (SELECT (r).* FROM (SELECT ROW(o.note) r) x) FROM orders o) s WHERE f1::int = 1) FROM (SELECT 1 f1) q
SELECT z FROM (SELECT (SELECT * FROM (SELECT 1 z) x)) s
SELECT (SELECT (SELECT * FROM (SELECT 1 z) x))::text, CASE WHEN false THEN 1 ELSE (SELECT x.* FROM (SELECT 2 y) x UNION SELECT 2) END
SELECT * FROM CAST((SELECT * FROM (SELECT 1 z) x) AS text)
SELECT id IN (SELECT note::int FROM orders) FROM customers
SELECT (SELECT (r).*) FROM (SELECT ROW(1) r) y
SELECT f1.*::text FROM (SELECT (ROW('a'::text)).*) f1
SELECT (SELECT * FROM (SELECT max(o.id) AS top) x) FROM orders o
!SELECT (SELECT * FROM regions)
SELECT tags[1:1][1], tags[1][1], tags || 'x'::text, 'y'::text || tags, tags || '{z}', array_append(tags, 'w') FROM orders
SELECT * FROM unnest(ARRAY[1] || ARRAY[2.5]) a, unnest(array_prepend(1, ARRAY[2])) b NATURAL JOIN unnest(ARRAY[2] || 3) c(b)

-- since 16
SELECT * FROM (SELECT id FROM orders), customers c WHERE c.note::int = 1
SELECT JSON_OBJECT('c': credit, 'e': email), JSON_ARRAY(SELECT id FROM orders ORDER BY 1), note IS JSON FROM customers
SELECT JSON_ARRAYAGG(note::int ORDER BY id), JSON_OBJECTAGG(id: qty) IS NULL FROM lines
-- since 17
SELECT id, JSON_VALUE(doc, '$.k' RETURNING int DEFAULT 0 ON EMPTY), JSON_QUERY(doc, '$.list'), JSON_SCALAR(note) FROM orders WHERE JSON_EXISTS(doc, '$.k ? (@ > $n)' PASSING note::int AS n)
SELECT o.id, j.* FROM orders o, JSON_TABLE(o.doc, '$' COLUMNS (NESTED '$.list[*]' COLUMNS (v int PATH '$'), k int, n FOR ORDINALITY)) j WHERE 12 / qty > 2
