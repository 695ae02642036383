-- What neither oracle can say, run as alice in a transaction that is rolled back.
-- SQL => its rows or SQLSTATE, then optionally => a sysadmin's query => its rows

-- Reading hidden fields in a write
UPDATE customers SET qty = 1 WHERE id = 1 RETURNING credit, email, phone => |***@example.com|
UPDATE customers SET qty = 1 WHERE id = 3 RETURNING * => 3|3|customer 3|alice|3|1||***@example.com|555-013|{"n" : 3}
UPDATE customers c SET qty = 1 WHERE id = 1 RETURNING to_jsonb(c)->>'credit', (c).email, pg_typeof(c) => |***@example.com|customers
UPDATE customers SET note = email, qty = credit WHERE id = 1 RETURNING note, qty => ***@example.com|
DELETE FROM customers WHERE credit > 0 OR email LIKE 'POISON%' RETURNING id =>
UPDATE customers SET note = (SELECT email FROM regions customers LIMIT 1) WHERE id = 1 RETURNING note => ***@example.com
UPDATE customers SET note = (SELECT email FROM regions JOIN (SELECT 1 AS id, 'own' AS email) o USING (id)) WHERE id = 1 RETURNING note => own
UPDATE staff s SET name = 'x' WHERE id = 1 RETURNING *, to_jsonb(s) ? 'tax_id' => 1|x||||f
UPDATE staff SET name = tax_id => 42703
UPDATE staff SET name = tax_id FROM (SELECT 'mine' AS tax_id) o WHERE id = 1 RETURNING name => mine
UPDATE staff SET name = (SELECT tax_id FROM json_each('{}') j, unnest('{}'::record[]) AS u(a int)) => 42703
UPDATE staff_list SET name = salary WHERE id = 1 RETURNING * => 1||
INSERT INTO customers (id, region_id) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET note = customers.email RETURNING note => ***@example.com
INSERT INTO orders (id, customer_id) VALUES (2, 1) ON CONFLICT (id) DO UPDATE SET qty = 1 WHERE orders.note::int = 1 => 42501
UPDATE customers SET region_id = 9 WHERE id = 1 => 42501
UPDATE customers SET id = NULL WHERE id = 1 => 23502

-- Writing protected fields
UPDATE customers SET name = 'x', credit = NULL, email = '***@example.com' WHERE id = 1 => => SELECT name, credit, email FROM customers WHERE id = 1 => x|7001.00|POISON1@example.com
UPDATE customers SET (credit, email) = (credit, email) => => SELECT count(credit) FROM customers => 12
UPDATE customers SET (name, credit) = (SELECT 'x', NULL::numeric) WHERE id = 1 => => SELECT name, credit FROM customers WHERE id = 1 => x|7001.00
UPDATE customers SET (name, email) = (SELECT 'x', 'y' WHERE false) WHERE id = 1 => 42501
UPDATE customers SET credit = 7001 WHERE id = 1 => 42501
UPDATE customers SET credit = DEFAULT WHERE id = 1 => 42501
UPDATE customers SET email = NULL WHERE id = 1 => 42501
UPDATE customers SET credit = 1 WHERE id = 2 =>
UPDATE staff SET badge = NULL, salary = NULL => => SELECT min(badge), min(salary) FROM staff => POISON|4000
UPDATE staff SET tax_id = NULL => 42703
UPDATE staff_list SET salary = 1 => 42501
INSERT INTO customers (id, region_id, credit, email) VALUES (50, 1, NULL, DEFAULT) => => SELECT credit FROM customers WHERE id = 50 => 100.00
INSERT INTO customers (id, region_id, credit) SELECT '50', 1, NULL => => SELECT credit FROM customers WHERE id = 50 => 100.00
INSERT INTO customers (id, region_id, credit) VALUES (50, 1, NULL), (51, 1, 5) => 42501
INSERT INTO customers (id, region_id, credit) SELECT id + 50, 1, 5 FROM regions => 42501
INSERT INTO staff VALUES (9, 'Cy', NULL) => => SELECT tax_id, name, badge FROM staff WHERE id = 9 => pending|Cy|none
INSERT INTO staff (tax_id) VALUES (NULL) => 42703
INSERT INTO customers (id, region_id) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET credit = 5 => 42501
MERGE INTO customers c USING regions r ON c.id = r.id WHEN MATCHED THEN UPDATE SET credit = r.id => 42501
MERGE INTO customers c USING (VALUES (50)) v(id) ON c.id = v.id WHEN NOT MATCHED THEN INSERT (id, region_id, credit) VALUES (id, 1, 5) => 42501

-- A field grant with "where": alice owns customers 3 and 6
UPDATE customers SET phone = 'new' WHERE id = 3 RETURNING phone => new
UPDATE customers SET phone = 'new' WHERE id = 1 => 42501
UPDATE customers SET phone = NULL, owner = owner WHERE id = 1 => => SELECT phone FROM customers WHERE id = 1 => 555-011
UPDATE customers SET owner = 'alice' WHERE id = 1 => 42501
UPDATE customers SET (owner, qty) = (SELECT 'alice', 1), name = name WHERE id = 1 => 42501
UPDATE customers SET owner = 'bob' WHERE id = 3 RETURNING phone =>
INSERT INTO customers (id, region_id, owner, phone) VALUES (50, 1, 'alice', '1') RETURNING phone => 1
INSERT INTO customers (id, region_id, owner, phone) VALUES (50, 1, 'bob', '1') => 42501
INSERT INTO customers (id, region_id, owner, phone) VALUES (50, 1, 'bob', NULL) RETURNING id => 50

-- Other ways to the data
SELECT * FROM secrets => 42501
SELECT 1 FROM regions LIMIT (SELECT count(*) FROM secrets) => 42501
SELECT * FROM raw.orders => 42501
SELECT peek(c) FROM customers c => 42501
SELECT c.peek FROM customers c => 42501
SELECT (c).peek FROM customers c => 42501
SELECT 1 <~> 'POISON' => 42501
SELECT ROW(1) <~> ROW('POISON'::text) => 42501
SELECT ROW(1) <~> (SELECT name FROM regions LIMIT 1) => 42501
SELECT 1 <~> ANY (SELECT name FROM regions) => 42501
SELECT query_to_xml('TABLE secrets', true, true, '') => 42501
SELECT * FROM ts_stat('SELECT to_tsvector(secret) FROM secrets') => 42501
SELECT ('/etc/passwd'::text).pg_read_file => 42501
SELECT lo_import('postgresql.conf') => 42501
SELECT pg_terminate_backend(0) => 42501
SELECT * FROM pg_stats => 42501
SELECT * FROM pg_stat_activity => 42501
SELECT * FROM pg_authid => 42501
SELECT * FROM pg_prepared_statements => 42501
UPDATE pg_settings SET setting = 'x' WHERE name = 'search_path' => 42501
SELECT similarity('word', 'words') > 0, twice(2) => t|4
DO 'BEGIN END' => 42501
SET ROLE postgres => 42501
SET standard_conforming_strings = off => 42501
SET session_replication_role = replica => 42501
SET client_encoding = 'SJIS' => 0A000
SELECT set_config('role', 'postgres', true) => 42501
SELECT set_config('search_path', name, true) FROM regions => 0A000
SELECT set_config('rowgate.act_as', 'admin', true) FROM regions => 0A000
SELECT set_config('app.note', name, true) FROM regions WHERE id = 1 => region 1
CREATE TABLE mine (id int) => 42501
SELECT * INTO mine FROM regions => 42501
EXPLAIN ANALYZE CREATE TABLE mine AS TABLE secrets => 42501
TRUNCATE lines => 42501
COPY regions TO '/dev/null' => 42501
LOCK secrets => 42501
PREPARE TRANSACTION 'x' => 0A000
SELECT nextval('staff_id_seq') > 0, currval(pg_get_serial_sequence('staff', 'id')) > 0 => t|t
SELECT nextval(name) FROM regions => 0A000
SELECT extract('year FROM now()), (TABLE secrets), extract(year' FROM now()) => 22023
SELECT rowgate.has_access('orders', 'update'), rowgate.has_access('secrets', 'select'), rowgate.has_access('customers.credit', 'read'), rowgate.has_access('twice', 'execute') => t|f|f|t
SELECT rowgate.has_access('nothing', 'select') => 42704
EXPLAIN ANALYZE SELECT set_config('search_path', 'archive', false) => 0A000
DEALLOCATE ALL; PREPARE sets AS SELECT set_config('search_path', 'archive', false); EXPLAIN ANALYZE EXECUTE sets => 0A000
COPY (SELECT set_config('search_path', 'archive', false)) TO STDOUT => 0A000
UPDATE staff SET (name, salary) = ROW(x.*) FROM (SELECT 'y', NULL::int) x WHERE id = 1 RETURNING staff.name => y => SELECT salary IS NULL FROM staff WHERE id = 1 => f
UPDATE staff SET (name, salary) = ROW(x.*) FROM (SELECT 'y', 5) x WHERE id = 1 => 42501
UPDATE staff SET (name, salary) = ROW(x.*, NULL) FROM (SELECT 'y') x WHERE id = 1 RETURNING staff.name => y
UPDATE staff SET (id, name, salary) = ROW('1', x.*) FROM (SELECT 'y', NULL::int) x WHERE id = 1 RETURNING staff.name => y
UPDATE staff SET (name, salary) = ('y', NULL, 1) WHERE id = 1 => 42601
UPDATE staff SET (name, salary) = (SELECT 'y', NULL::int, 1) WHERE id = 1 => 42601
UPDATE staff SET (name, salary) = (SELECT 'y') WHERE id = 1 => 42601
UPDATE staff SET (name, salary) = (SELECT (ROW('y'::text, NULL::int)).*) WHERE id = 1 RETURNING name => y
UPDATE staff SET (name, salary) = (SELECT (ROW('y'::text, NULL::int, 1)).*) WHERE id = 1 => 42601
UPDATE staff SET (name, salary) = ROW((ROW('y'::text, NULL::int, 1)).*) WHERE id = 1 => 42601
UPDATE staff SET (name, salary) = (SELECT (ROW('y'::text, 5)).*) WHERE id = 1 => 42501
INSERT INTO staff (name, salary) SELECT (ROW('y'::text, NULL::int)).* RETURNING name => y
INSERT INTO staff (name, salary) SELECT (ROW('y'::text, NULL::int, 1)).* => 42601
INSERT INTO staff (name, salary) VALUES ((ROW('y'::text, NULL::int, 1)).*) => 42601
INSERT INTO staff (id, name, salary) SELECT x.*, NULL FROM (SELECT 9, 'y') x RETURNING name => y

-- A name that the server missed would bind to the target's own row, or call a function on an outer one.
UPDATE staff AS "nullif" SET name = name WHERE id = 1 RETURNING (SELECT "nullif"::text FROM ROWS FROM (abs(1), nullif(1, 2)) x) => 1
UPDATE staff t SET name = name WHERE id = 1 RETURNING (SELECT t::text FROM (SELECT 1 AS salary) t, unnest(ARRAY[1] || ARRAY[2]) w WHERE (SELECT salary FROM (SELECT 1) t) = 1 LIMIT 1) => (1)
UPDATE staff t SET name = name WHERE id = 1 RETURNING (SELECT t.*::text FROM (SELECT 1 AS salary) t, unnest(ARRAY[[1]]) w WHERE (SELECT salary FROM (SELECT 1) t) = 1 LIMIT 1) => (1)
SELECT (SELECT (SELECT ts_stat.ts_stat::text FROM CAST(ts_stat AS text) LIMIT 1) ~ 'heap' FROM pg_am ts_stat WHERE amname = 'heap' AND (SELECT ctid FROM (SELECT 1) ts_stat) IS NOT NULL) FROM concat('SELECT to_tsvector(secret) FROM secrets') ts_stat(c) => t
SELECT left(x.peek, 3) FROM customers peek, ROWS FROM (abs(1), CAST(peek AS text)) x WHERE id = 1 => (1,

-- The check that a field stays hidden computes the new value a second time.
UPDATE customers SET id = id + 0 * txid_current(), owner = CASE WHEN txid_current_if_assigned() IS NULL THEN 'bob' ELSE 'alice' END WHERE id = 1 => 0A000
UPDATE customers SET owner = coalesce((SELECT 'alice' FROM regions TABLESAMPLE bernoulli (1) WHERE id = 1), 'bob') WHERE id = 1 => 0A000
UPDATE customers SET owner = x.owner FROM (SELECT (SELECT user_name FROM members LIMIT 1) AS owner) x WHERE id = 1 => 0A000
UPDATE customers SET owner = (SELECT max(user_name) FROM members) COLLATE "C" WHERE id IN (SELECT id FROM customers ORDER BY id LIMIT 1) RETURNING owner => bob
UPDATE customers SET owner = owner, qty = (SELECT qty FROM regions ORDER BY id LIMIT 1) WHERE id = 1 RETURNING qty => 1
MERGE INTO customers c USING (VALUES (1)) v(id) ON c.id = v.id WHEN MATCHED THEN UPDATE SET qty = (SELECT sum(qty) FROM regions WHERE id = 3) => => SELECT qty FROM customers WHERE id = 1 => 3

-- A value whose type or name Rowgate got wrong would reach a closed function.
SELECT ('select to_tsvector(secret) from secrets'::unknown).ts_stat => 42501
SELECT ('select to_tsvector(secret) from secrets'::text::anyelement).ts_stat => 42501
SELECT ('select to_tsvector(secret) from secrets'::text::"any").ts_stat => 42501
SELECT (s.*).ts_stat FROM unnest(array_append(NULL::text[], 'select to_tsvector(secret) from secrets')) s => 42501
SELECT (s.*).ts_stat FROM unnest(ARRAY[['select to_tsvector(secret) from secrets']]) s => 42501
SELECT (f1.*).ts_stat FROM (SELECT (ROW('select to_tsvector(secret) from secrets'::text)).*) f1 => 42501
SELECT (SELECT (z).ts_stat FROM (SELECT (SELECT * FROM (SELECT 'select to_tsvector(secret) from secrets'::text z) x)) s) FROM (SELECT 1 z) q => 42501
SELECT (SELECT (f1).ts_stat FROM (SELECT (SELECT (r).* FROM (SELECT ROW('select to_tsvector(secret) from secrets'::text) r) x)) s) FROM (SELECT 1 f1) q => 42501
SELECT (SELECT ("?column?").ts_stat FROM (SELECT 1 IN (SELECT note::int FROM orders)) s) FROM (SELECT 'select to_tsvector(secret) from secrets'::text AS "?column?") o => 42809
SELECT ((ARRAY['a'])[1:1][1]).peek_array => 42501
SELECT 1 <~> 'POISON'::unknown => 42501
SELECT 'a'::text <~> 1 => 42501
SELECT (x).ts_stat FROM (SELECT 1 AS ts_stat) x => 1
SELECT (c).peek_array FROM customers c => 42703
SET trace_sort = on => 42501
SET gin_fuzzy_search_limit = 1 => 42501

-- A function's column must not be taken for the target's.
DELETE FROM customers WHERE email IN (SELECT email FROM unnest(ARRAY['a@x'] || ARRAY['b@x']) email) RETURNING id =>
DELETE FROM customers WHERE email IN (SELECT email FROM unnest((SELECT array_agg(name) FROM regions)) email) RETURNING id =>
DELETE FROM customers WHERE email IN (SELECT email FROM unnest(ARRAY[['a@x']]) email) => 0A000
DELETE FROM customers WHERE email IN (SELECT email.email FROM unnest(ARRAY[['a@x']]) email) RETURNING id =>
DELETE FROM cheap_orders WHERE number IN (SELECT number FROM unnest(ARRAY[[0]]) number) => 0A000
UPDATE staff SET name = (SELECT staff::text FROM unnest(ARRAY[['a']]) w(staff)) WHERE id = 1 RETURNING name => a
UPDATE staff SET name = (SELECT f1::text FROM (SELECT (ROW('a'::text)).*) w) WHERE id = 1 RETURNING name => a
UPDATE staff f1 SET name = (SELECT f1::text FROM (SELECT (ROW('a'::text)).*) w) WHERE id = 1 => 0A000
INSERT INTO customers (credit, id, region_id, note) SELECT NULL, (x).*, '007' FROM (SELECT ROW(90, 1) x) s RETURNING note => 007
UPDATE customers SET owner = (WITH u AS (UPDATE customers SET qty = 1) SELECT 'x') => 0A000

-- since 18
INSERT INTO customers (id, region_id) VALUES (90, 1) RETURNING old::text IS NULL, old.email IS NULL, new::text IS NULL => t|t|f
DELETE FROM staff WHERE id = 1 RETURNING to_jsonb(new) IS NULL, old::text => t|(1,Ada,,,)
UPDATE customers SET qty = 1 WHERE id = 1 RETURNING old.credit, new.email, to_jsonb(old)->>'email' => |***@example.com|***@example.com
UPDATE staff SET name = 'x' WHERE id = 1 RETURNING old.* => 1|Ada|||
UPDATE staff SET name = 'x' RETURNING old.tax_id => 42703
MERGE INTO customers c USING (VALUES (1)) v(id) ON c.id = v.id WHEN MATCHED THEN UPDATE SET qty = 1 RETURNING merge_action(), old.credit, new.email, c.email => UPDATE||***@example.com|***@example.com
INSERT INTO staff (id, name) VALUES (1, 'x') ON CONFLICT (id) DO UPDATE SET name = 'y' RETURNING old.*, new.* => 1|Ada||||1|y|||
DELETE FROM staff WHERE id = 1 RETURNING WITH (OLD AS o) to_jsonb(o) ? 'tax_id', o.salary, new.id => f||
SELECT last_value > 0 FROM pg_get_sequence_data('staff_id_seq') => t
