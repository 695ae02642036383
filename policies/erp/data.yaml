# What is special about the tables of fixtures/erp.sql, and the parts of the application that use them.
version: 1
time_zone: America/New_York

tables:
  currencies:
    checked: [insert, update, delete]      # everyone may read them
  customers:
    fields:
      credit_limit: trim
      tax_id: omit
      email: { mask: "regexp_replace(email, '^[^@]+', '***')" }
  employees:
    fields: { salary: trim }
  items:
    fields: { cost: trim }
  vendors:
    fields: { bank_account: omit }
  ledger_entries:
    company: company_id
  prices:
    valid_time: { from: valid_from, to: valid_to, key: [item_id] }

functions:
  post_invoice: { mode: checked }          # only for users who may update every order

entry_points:
  order_form:
    statements: [order_form.sql]
    lookups: true
    licence: { view: task, maintain: functional }

features:
  trade: { enabled: true, expires: 2040-01-01 }
  foreign_trade:
    parent: trade
    enabled: false
    tables: [customs_declarations]
    fields: [items.tariff_code]

silence:                                   # warnings of `rowgate check` that are accepted
  privilege_without_entry_point: "*"       # only the order form is modelled
  privilege_without_duty: [view_directory, view_orders, read_everything]
  overlapping_periods: [prices]            # the constraint would need an extension
