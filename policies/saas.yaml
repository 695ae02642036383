# One database, many tenants. The application logs in as "app" and sets rowgate.tenant_id in each transaction.
version: 1
attributes:
  tenant_id: int
privileges:
  use_app:
    tables: { tenants: read, projects: delete, tasks: delete }
roles:
  member: { privileges: [use_app] }
policies:
  own_tenant:
    applies_to: everyone
    primary_table: tenants
    where: id = :tenant_id
    constrained:
      projects:
        constrained:
          tasks: {}
users:
  app: { password_env: APP_PASSWORD, roles: [member], may_set: [tenant_id] }
