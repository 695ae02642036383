# Which rows each role reaches.
version: 1

constructs:
  my_groups:
    query: SELECT group_id FROM group_members WHERE user_name = :user
    refresh: 30s

policies:
  own_customers:
    applies_to: { role_context: field_staff }
    primary_table: customers
    where: group_id IN (SELECT group_id FROM my_groups)
    constrained:
      sales_orders:
        constrained:
          sales_lines: {}
    message: You can only work with customers in your own groups.

  supplied_orders:
    applies_to: { role: vendor }
    primary_table: vendors
    where: portal_user = :user
    constrained:
      items: {}
      sales_orders:
        constrained:
          sales_lines: {}
          customers: {}
