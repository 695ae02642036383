# Checked against fixtures/erp.sql. Each marked line must give one error with that text, and no other line any.
version: 1
time_zone: Europe/Olso #! did you mean "Europe/Oslo"?
attributes: { level: int, company: text } #! is built in
tables:
  custmers: {} #! did you mean "customers"?
  customers:
    feilds: {} #! did you mean "fields"?
    fields:
      emial: trim #! did you mean "email"?
      name: hide #! unknown mode
      credit_limit: { mask: "max(credit_limit)" } #! aggregate functions are not allowed
  old_items: { fields: { cost: trim } } #! cannot be restricted alone
  payments: { company: vendor_id }
  prices: { valid_time: { from: price, to: valid_to } } #! not a date or a timestamp
constructs:
  slow: { query: SELECT 1, refresh: soon } #! invalid duration
  loop: { query: SELECT * FROM loop } #! cycle
functions:
  dynamic: { mode: checked } #! dynamic SQL
entry_points:
  form: { statements: [missing.sql] } #! cannot read
  other: { statements: [other.sql] } #! in other.sql: line 2: column "nope"
features:
  trial: { expires: tomorrow } #! invalid date
privileges:
  view: { tables: { items: raed } } #! did you mean "read"?
  view: {} #! duplicate name
duties:
  receive: { privileges: [veiw] } #! did you mean "view"?
  pay: {}
segregation:
  apart: { duties: [receive, pay] }
roles:
  a: { includes: [b] } #! cycle
  b: { includes: [a] }
  clerk: { duties: [receive] }
  payer: { duties: [pay] }
  both: { includes: [clerk, payer] } #! segregation rule "apart"
policies:
  unaddressed: { primary_table: items, where: id = 1 } #! needs "applies_to"
  wrong_type: { applies_to: everyone, primary_table: items, where: id = name } #! operator does not exist
  cut_short: { applies_to: everyone, primary_table: items, where: "id = " } #! ends in the middle
  no_value: { applies_to: everyone, primary_table: items, where: "id = :levl" } #! did you mean ":level"?
  unrelated: { applies_to: everyone, primary_table: items, where: id = 1, constrained: { payments: {} } } #! no foreign key
users:
  ann: { roles: [clerk] } #! segregation rule "apart"
  ben: { attributes: { level: high } } #! invalid value
  bo: { roles: [{ role: clerk, companies: [us] }] } #! invalid value for a company
  cy: { password: hunter2 } #! not a SCRAM-SHA-256 verifier
groups:
  payers: { roles: [payer], members: [ann] }
