# Sample users. Every password here is "demo".
version: 1

users:
  alice:
    password: &demo SCRAM-SHA-256$4096:xqJ4OIwbOzCntbXGMqe7lg==$JwFVZHHO26xrWMHSZph5f5+DfbR0wTkd23Zwx0RLxBg=:L6t7ujijRxozI60CmUbg7DzOKe5B7wavZkBmaMlopWU=
  bob: { password: *demo, roles: [developer] }
  carol: { password: *demo, roles: [credit_manager] }
  dave: { password: *demo, roles: [warehouse_clerk, { role: accountant, companies: [de] }] }
  erin: { password: *demo, roles: [junior_buyer] }
  frank: { password: *demo }
  grace: { password: *demo, roles: [{ role: accountant, companies: [us, de] }] }
  heidi: { password: *demo, roles: [auditor] }
  victor: { password: *demo, roles: [vendor] }
  webapp: { password: *demo, act_as: "*", may_set: [context] }
  admin: { password: *demo, roles: [dba] }

groups:
  sales_team: { roles: [sales_rep], members: [alice, bob] }

assignments:
  buyers:
    role: buyer
    query: SELECT user_name FROM employees WHERE job = 'buyer'
    every: 1m
    except: [erin]
