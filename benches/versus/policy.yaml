# The benchmark adds the users.
version: 1
privileges:
  sell: { tables: { currencies: read, customers: read, orders: create } }
roles:
  rep: { privileges: [sell] }
policies:
  own_customers:
    applies_to: { role: rep }
    primary_table: customers
    where: group_id IN (SELECT group_id FROM members WHERE user_name = :user)
    constrained: { orders: {} }
users:
  manager: { roles: [rep] }
  "0": { password_env: PW, roles: [rep], act_as: "*" }
