-- Each write runs through Rowgate and under native row-level security. "!" marks those that must fail on both.
-- Alice sees customers 1, 3, 6, 8 and 11, and so orders 1, 3, 6, 8, 12, 14, 17, 19 and 23.

INSERT INTO orders (id, customer_id) VALUES (50, 1)
INSERT INTO orders VALUES (50, 1, 'x', DEFAULT), (51, 3, NULL, 2) RETURNING *
!INSERT INTO orders VALUES (50, 1), (51, 2)
!INSERT INTO orders (id) VALUES (50)
!INSERT INTO events_low DEFAULT VALUES
!INSERT INTO memos DEFAULT VALUES
!INSERT INTO orders (id, customer_id, doubled) VALUES (50, 1, 3)
INSERT INTO lines SELECT id + 100, id FROM orders UNION SELECT 200, 1
INSERT INTO lines SELECT id + 100, order_id, note, 12 / qty FROM lines WHERE note::int > 1 RETURNING id
INSERT INTO lines SELECT 100, 2 WHERE false
INSERT INTO events VALUES (5, 1), (500, 3) RETURNING tableoid::regclass
INSERT INTO orders (id, customer_id, tags[1]) VALUES (50, 1, 'a')
INSERT INTO customers (id, region_id, name) VALUES (50, 3, 'new') RETURNING id, name
!INSERT INTO customers (id, region_id) VALUES (50, 2)
INSERT INTO regions SELECT id + 10, note FROM orders
!INSERT INTO lines VALUES (1, 2, 3, 4, 5)

UPDATE orders SET qty = qty + 1
UPDATE orders SET qty = 9 WHERE id = 3 OR id = 2
UPDATE orders SET qty = 9 WHERE note::int > 2 RETURNING id, (SELECT count(*) FROM lines)
UPDATE orders SET customer_id = 3 WHERE id = 1 RETURNING orders.*
!UPDATE orders SET customer_id = 2 WHERE id = 1
!UPDATE customers SET region_id = 2
UPDATE public.orders SET qty = (SELECT count(*) FROM lines WHERE order_id = public.orders.id) WHERE public.orders.id < 9
UPDATE orders customers SET qty = 7 WHERE customers.id < 4 AND 12 / qty > 0 RETURNING customers.id
UPDATE regions SET qty = c.qty FROM customers c WHERE c.id = regions.id AND c.note::int > 0 RETURNING regions.id, c.name
UPDATE lines l SET qty = o.qty FROM orders o WHERE o.id = l.order_id AND l.note::int > o.note::int RETURNING *
UPDATE orders SET (qty, note) = (5, DEFAULT), tags[2] = 'b' WHERE id < 4
UPDATE orders SET (qty, note) = (SELECT count(*), max(note) FROM lines WHERE order_id = orders.id)
UPDATE orders SET qty = 1 WHERE id IN (SELECT id FROM orders ORDER BY id DESC LIMIT 1)
UPDATE orders AS "set" SET note = "set".qty
UPDATE events SET id = id + 100
UPDATE ONLY memos SET note = 'x'
!UPDATE orders SET total = -1 WHERE id = 1

DELETE FROM lines
DELETE FROM orders WHERE id = 2 OR 12 / qty = 6 RETURNING id
DELETE FROM lines USING orders o WHERE o.id = order_id AND o.note::int > 2
DELETE FROM memos WHERE note::int > 1 RETURNING *

INSERT INTO orders (id, customer_id) VALUES (2, 1), (50, 1) ON CONFLICT DO NOTHING
INSERT INTO orders (id, customer_id, note) VALUES (1, 1, 'x'), (50, 1, 'y') ON CONFLICT (id) DO UPDATE SET note = excluded.note || orders.note RETURNING id, note
!INSERT INTO orders (id, customer_id) VALUES (2, 1) ON CONFLICT (id) DO UPDATE SET customer_id = 1
!INSERT INTO orders (id, customer_id) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET customer_id = 2
INSERT INTO orders AS o (id, customer_id) VALUES (1, 1), (3, 1) ON CONFLICT ON CONSTRAINT orders_pkey DO UPDATE SET qty = 9 WHERE o.note::int > 1
INSERT INTO customers (id, region_id, name) VALUES (1, 1, 'x') ON CONFLICT (id) DO UPDATE SET name = excluded.name

MERGE INTO orders o USING regions r ON o.id = r.id WHEN MATCHED THEN UPDATE SET qty = r.qty
MERGE INTO orders o USING (VALUES (1), (3), (50)) v(id) ON o.id = v.id AND 12 / o.qty > 0
  WHEN MATCHED AND note::int = 1 THEN DELETE WHEN MATCHED THEN DO NOTHING WHEN NOT MATCHED THEN INSERT (id, customer_id) VALUES (id, 3)
!MERGE INTO orders o USING (VALUES (50)) v(id) ON o.id = v.id WHEN NOT MATCHED THEN INSERT VALUES (id, 2)
MERGE INTO orders o USING (VALUES (50, 1), (1, 1)) v(id, customer) ON o.id = v.id WHEN NOT MATCHED THEN INSERT VALUES (v.*, 7)
!MERGE INTO orders o USING (VALUES (50, 2)) v(id, customer) ON o.id = v.id WHEN NOT MATCHED THEN INSERT VALUES (v.*)
MERGE INTO lines l USING lines s ON l.id = s.id + 100 WHEN NOT MATCHED AND false THEN INSERT VALUES (s.*)
!MERGE INTO orders o USING (VALUES (2)) v(id) ON o.id = v.id WHEN NOT MATCHED THEN INSERT VALUES (id, 1)
!MERGE INTO orders o USING (VALUES (1)) v(id) ON o.id = v.id WHEN MATCHED THEN UPDATE SET customer_id = 2
MERGE INTO regions r USING customers c ON r.id = c.id WHEN MATCHED THEN UPDATE SET name = c.name WHEN NOT MATCHED THEN INSERT VALUES (c.id, c.note)
MERGE INTO lines l USING orders o ON l.id = o.note::int + 100 * o.id WHEN NOT MATCHED THEN INSERT (id, order_id) VALUES (o.id + 100, o.id)

WITH gone AS (DELETE FROM lines RETURNING *) SELECT count(*) FROM gone WHERE note::int > 1
WITH moved(a) AS (UPDATE orders SET customer_id = 3 RETURNING id, qty) SELECT *, moved FROM moved
!WITH unused AS (UPDATE orders SET customer_id = 2) SELECT 1
!WITH unused AS (INSERT INTO orders VALUES (50, 2) RETURNING id) SELECT 1
!WITH silent AS (UPDATE orders SET qty = 1) SELECT * FROM silent
WITH a AS (INSERT INTO orders VALUES (50, 1) RETURNING id) UPDATE regions SET qty = (TABLE a)
COPY (UPDATE orders SET qty = 1 RETURNING id) TO STDOUT

UPDATE cheap_orders SET note = next WHERE number < 9 AND note::int > 1 RETURNING *
UPDATE cheap_notes n SET note = 'x' RETURNING n
DELETE FROM cheap_notes WHERE number <> 3 RETURNING number
INSERT INTO cheap_orders VALUES (50, 1, 'x', 5) RETURNING next
INSERT INTO cheap_orders (number, customer, total) VALUES (1, 1, 5) ON CONFLICT (number) DO UPDATE SET total = excluded.total + cheap_orders.next
!INSERT INTO cheap_orders VALUES (50, 2, 'x', 5)
!UPDATE cheap_orders SET total = 500
!UPDATE cheap_orders SET next = 1
!UPDATE cheap_orders SET note = qty
!DELETE FROM order_summary

DECLARE c CURSOR FOR SELECT id FROM orders WHERE id = 3 FOR UPDATE; FETCH c; UPDATE orders SET qty = 9 WHERE CURRENT OF c
DECLARE c CURSOR FOR SELECT id FROM lines WHERE id = 2; FETCH c; DELETE FROM lines WHERE CURRENT OF c
!DECLARE c CURSOR FOR SELECT id FROM orders WHERE id = 3 FOR UPDATE; FETCH c; UPDATE orders SET customer_id = 2 WHERE CURRENT OF c
INSERT INTO orders AS excluded (id, customer_id) VALUES (1, 1), (50, 1) ON CONFLICT (id) DO UPDATE SET note = 'again' RETURNING excluded.id, note
!INSERT INTO orders AS excluded (id, customer_id) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET note = excluded.note

UPDATE lines SET qty = 2 FROM (SELECT (array_agg(id))[1] AS k FROM regions WHERE id = 1) a FULL JOIN (SELECT id AS k FROM customers) b USING (k) WHERE lines.id = k + 1
UPDATE lines w SET qty = 2 WHERE EXISTS (SELECT FROM orders a FULL JOIN customers b ON a.id + w.qty = b.note::int WHERE a.id > 0 AND b.id > 0)
DELETE FROM lines w WHERE NOT EXISTS (SELECT FROM (SELECT w.note::int AS k FROM orders) a FULL JOIN customers b ON a.k = b.note::int WHERE a.k = w.qty)
UPDATE lines w SET qty = 2 WHERE w.id IN (SELECT a.id FROM (SELECT id, 12 / w.qty AS k FROM orders ORDER BY 1 LIMIT 7) a FULL JOIN regions b ON a.k = b.id)
UPDATE lines w SET qty = 2 FROM regions r WHERE r.id = w.id AND EXISTS (SELECT FROM orders a FULL JOIN customers b ON a.id + r.id = b.id) RETURNING EXISTS (SELECT FROM orders WHERE id = w.id), w.id IN (SELECT id FROM orders)
UPDATE lines w SET qty = (SELECT count(*) FROM orders a FULL JOIN (SELECT 10.5::float8 * id AS total FROM regions) b USING (total))
DELETE FROM lines w WHERE EXISTS (SELECT FROM orders a FULL JOIN regions b ON a.total = 10.5::float8 * b.id WHERE b.id = w.order_id)
WITH u AS (UPDATE lines SET qty = 2 RETURNING id, note) SELECT u.id, c.id FROM u FULL JOIN customers c ON u.note::int = c.id
WITH u AS (UPDATE lines SET qty = 2 RETURNING id, note) SELECT u.id, c.id FROM u FULL JOIN customers c ON u.id = c.note::int

-- since 17
MERGE INTO lines l USING regions r ON l.id IN (r.id) AND (l.id, '1') = (r.id, 1) WHEN NOT MATCHED BY SOURCE THEN DELETE WHEN NOT MATCHED THEN DO NOTHING
MERGE INTO lines l USING (SELECT id, note FROM regions) r ON (l.id, 1) = (r.id, 1) AND l.note::int > 0 AND r.note::int > 1 WHEN NOT MATCHED BY SOURCE THEN UPDATE SET qty = 9 WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN DO NOTHING
MERGE INTO lines l USING orders o ON l.id = o.note::int + 12 * o.id WHEN NOT MATCHED BY SOURCE THEN DELETE WHEN NOT MATCHED THEN INSERT (id, order_id, qty) VALUES (100 + o.id, o.id, 1)
MERGE INTO orders o USING regions r ON o.id = r.id WHEN MATCHED THEN UPDATE SET qty = 7 WHEN NOT MATCHED BY SOURCE AND note::int > 2 THEN DELETE RETURNING merge_action(), o.id
MERGE INTO lines l USING (VALUES (2)) v(id) ON l.id = v.id WHEN NOT MATCHED BY SOURCE THEN UPDATE SET qty = 12 / qty RETURNING *
MERGE INTO cheap_orders o USING regions r ON number = r.id WHEN MATCHED THEN UPDATE SET note = r.name
-- since 18
UPDATE orders SET qty = 9 RETURNING old.qty, new.qty, old.*
DELETE FROM lines RETURNING WITH (OLD AS o, NEW AS n) o.id, n.id
