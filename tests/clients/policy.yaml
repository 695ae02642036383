version: 1
tables:
  notes: { fields: { secret: trim, internal: omit } }
privileges:
  write: { tables: { notes: delete, tags: delete } }
roles:
  writer: { privileges: [write] }
  dba: { sysadmin: true }
policies:
  own: { applies_to: everyone, primary_table: notes, where: "owner = :user", constrained: { tags: {} } }
users:
  alice: { password_env: PW, roles: [writer] }
  bob: { roles: [writer] }
  app: { password_env: PW, act_as: "*" }
  admin: { password_env: PW, roles: [dba] }
