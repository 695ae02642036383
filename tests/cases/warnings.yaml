# Each `#!` names a warning and its subject. The tables are in tests/inspection/lints.rs.
version: 1
tables:
  rates: { valid_time: { from: starts, to: ends, key: [shop_id] } }   #! overlapping_periods rates
entry_points:
  till: { tables: { sales: create } }
privileges:
  sell: { entry_points: { till: create }, functions: [total, twice] }   #! unchecked_function total
  keep_shop: { entry_points: { till: read }, tables: { shops: delete, regions: delete, notes: create } }
  pay: { entry_points: { till: none }, tables: { payments: create } }
  quick_pay:                           #! privilege_without_duty quick_pay #! privilege_without_entry_point quick_pay
    tables: { payments: [insert] }
    fields: { shops.owner: none }      #! unprotected_field shops.owner
duties:
  selling: { process_cycle: revenue, privileges: [sell, keep_shop] }
  paying: { privileges: [pay] }        #! duty_without_role paying #! duty_without_cycle paying
segregation:
  apart: { duties: [selling, paying] } #! sidestepped_segregation apart.ann
roles:
  owner: { duties: [selling] }
  area: { privileges: [quick_pay] }
  vacant: {}
policies:
  own:                                 #! unconstrained_child notes #! anded_policies shops
    applies_to: { role: owner }
    primary_table: shops
    where: owner = :user
    constrained:
      sales: {}                        #! unindexed_join sales.shop_id
      rates: { join: rates.shop_id = shops.id }   #! unindexed_join rates.shop_id
  north: { applies_to: { role: area }, primary_table: shops, where: region_id = 1, operations: [update] }
  idle: { applies_to: { role: vacant }, primary_table: payments, where: "true" }   #! unused_policy idle
  bare: { applies_to: everyone, primary_table: shops, operations: [delete], constrained: { sales: {} } }   #! policy_without_condition bare
users:
  ann: { roles: [owner, area] }
#! unfiltered_trigger notes.touch #! unfiltered_cascade shops_region_id_fkey #! unfiltered_cascade sales_shop_id_fkey
#! superuser_upstream postgres #! secret_in_setting app.jwt_secret
