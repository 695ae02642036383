# Run these with `rowgate test`.
version: 1

tests:
  - name: a sales rep sees her own orders
    user: alice
    sql: SELECT id, total FROM sales_orders ORDER BY id
    rows: [[101, 1200], [102, 450], [105, 180]]
  - { name: a sales rep sees no credit limit, user: alice, sql: SELECT max(credit_limit) FROM customers, rows: [[null]] }
  - { name: a sales rep cannot pay, user: alice, sql: DELETE FROM payments, denied: true }
  - { name: an order cannot be given away, user: alice, sql: UPDATE sales_orders SET customer_id = 3, denied: true }
  - { name: a sales rep deletes only her own lines, user: alice, sql: DELETE FROM sales_lines, count: 3 }
  - { name: one company at a time, user: grace, set: { company: de }, sql: TABLE ledger_entries, count: 2 }
