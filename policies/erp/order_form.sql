-- What the order form runs. Its permissions are inferred from these statements.
SELECT o.id, c.name, o.total FROM sales_orders o JOIN customers c ON c.id = o.customer_id WHERE o.id = $1;
SELECT l.item_id, p.price, l.quantity FROM sales_lines l JOIN prices p USING (item_id) WHERE l.order_id = $1;
INSERT INTO sales_orders (customer_id, total) VALUES ($1, $2) RETURNING id;
INSERT INTO sales_lines (order_id, item_id, quantity) VALUES ($1, $2, $3);
DELETE FROM sales_lines WHERE id = $1;
DELETE FROM sales_orders WHERE id = $1;
