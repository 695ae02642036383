# Privileges say what a task needs, duties group them, and roles are jobs.
version: 1

privileges:
  view_directory:
    tables: { employees: read, items: read }
    fields:
      employees.salary: { access: read, where: "user_name = :user" }
  maintain_orders:
    entry_points: { order_form: delete }
    tables: { open_orders: read, order_log: [insert], customs_declarations: create }
  view_orders:
    entry_points: { order_form: read }
  maintain_customers:
    tables: { customers: update }
  manage_credit:
    fields: { customers.credit_limit: update, customers.email: read, customers.tax_id: read }
    functions: [post_invoice]
  maintain_purchases:
    tables: { purchase_lines: delete, vendors: read, prices: correct }
    fields: { items.cost: read }
  record_receipts:
    tables: { receipts: create, purchase_lines: read }
  make_payments:
    tables: { payments: create, vendors: read }
    fields: { vendors.bank_account: read }
  post_entries:
    tables: { ledger_entries: create }
  read_everything:
    tables: { "public.*": read }

duties:
  sell: { process_cycle: revenue, privileges: [maintain_orders, maintain_customers] }
  control_credit: { process_cycle: revenue, privileges: [manage_credit] }
  buy: { process_cycle: expenditure, privileges: [maintain_purchases] }
  receive_goods: { process_cycle: expenditure, privileges: [record_receipts] }
  pay_vendors: { process_cycle: expenditure, privileges: [make_payments] }
  keep_books: { process_cycle: accounting, privileges: [post_entries] }

roles:
  employee: { privileges: [view_directory] }
  sales_rep:
    includes: [employee]
    duties: [sell]
    context: field_staff
    valid_time: { past: read, future: none }     # next season's prices are not theirs to quote
  credit_manager: { includes: [employee], duties: [sell, control_credit], inspect: true }
  vendor: { privileges: [view_orders], overrides: { tables: { prices: none } } }
  buyer: { includes: [employee], duties: [buy] }
  junior_buyer:
    includes: [buyer]
    overrides:
      fields: { purchase_lines.item_id: read }   # may change the quantity, but not the item
  warehouse_clerk: { includes: [employee], duties: [receive_goods] }
  accountant: { includes: [employee], duties: [keep_books, pay_vendors] }
  auditor: { privileges: [read_everything], bypass_policies: true }
  developer: { inspect: true }
  dba: { sysadmin: true }

segregation:
  receive_and_pay:
    duties: [receive_goods, pay_vendors]
    severity: high
    allow: { dave: Only employee at the Hamburg site }
