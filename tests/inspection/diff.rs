use serde_json::json;

use super::{Site, entry, names};

const SCHEMA: &str = "
CREATE TABLE shops (id int PRIMARY KEY, owner text, region int, rent int);
CREATE TABLE sales (id int PRIMARY KEY, shop_id int REFERENCES shops);
CREATE TABLE plans (id int);
CREATE VIEW shop_list AS SELECT id FROM shops;
INSERT INTO shops VALUES (1, 'ann', 1, 10), (2, 'ann', 2, 20), (3, 'ben', 1, 30), (4, 'ben', 1, 40);
INSERT INTO sales SELECT n, n % 4 + 1 FROM generate_series(1, 20) n;
INSERT INTO plans VALUES (1), (2), (3)";

const POLICY: &str = "
version: 1
attributes: { region: int }
privileges: { work: { tables: { shops: update, sales: read, shop_list: read } } }
roles: { clerk: { privileges: [work] }, guest: {} }
policies:
  own: { applies_to: { role: clerk }, primary_table: shops, where: 'owner = :user', constrained: { sales: {} } }
users:
  ann: { roles: [clerk], attributes: { region: 1 } }
  app: { roles: [clerk], may_set: [region] }
  gus: { roles: [guest] }
";

#[test]
fn diff_counts_the_real_rows_that_each_user_gains_and_loses() {
    let site = Site::new(SCHEMA, POLICY);
    let by_region = POLICY.replace("owner = :user", "region = :region");
    site.write("region.txt", &by_region);
    let changes = site.json(&["diff", "policy.yaml", "region.txt"]);
    assert_eq!(
        [names(&changes["roles"], "name"), names(&changes["users"], "name")],
        [vec!["clerk"], vec!["ann", "app"]]
    );
    let rows = |changes: &serde_json::Value, user, table| {
        entry(&entry(&changes["users"], "name", user)["tables"], "table", table)["rows"].clone()
    };
    assert_eq!(rows(&changes, "ann", "sales"), json!([{ "operation": "select", "gained": 10, "lost": 5 }]));
    assert_eq!(rows(&changes, "ann", "shops")[1], json!({ "operation": "update", "gained": 2, "lost": 1 }));
    assert_eq!(rows(&changes, "ann", "shop_list")[0]["gained"], 1);
    assert!(rows(&changes, "app", "sales")[0]["not_counted"].as_str().unwrap().contains(":region"));
    assert_eq!(
        rows(&site.json(&["diff", "--set", "region=2", "policy.yaml", "region.txt"]), "app", "sales")[0]["gained"],
        5
    );

    site.write("moved.txt", by_region.replace("region: 1", "region: 2"));
    let moved = site.json(&["diff", "region.txt", "moved.txt"]);
    assert_eq!((names(&moved["users"], "name"), &moved["roles"]), (vec!["ann"], &json!([])));
    assert_eq!(rows(&moved, "ann", "shops")[0], json!({ "operation": "select", "gained": 1, "lost": 3 }));
}

#[test]
fn diff_shows_tables_fields_and_users_that_come_and_go() {
    let site = Site::new(SCHEMA, POLICY);
    let changed = POLICY
        .replace("sales: read", "plans: read")
        .replace("gus: { roles: [guest]", "ben: { password_env: PW, roles: [clerk]");
    site.write("new.txt", changed + "tables: { shops: { fields: { rent: trim } } }");
    let text = site.text(&["diff", "policy.yaml", "new.txt"]);
    let ann = "user ann\n  plans\n    level: none -> read\n    select: gains 3 rows\n  sales\n    level: read -> none\n    \
        select: loses 10 rows\n  shops\n    field rent: readable, update -> trimmed\n";
    assert!(text.contains(ann) && text.contains("user ben\n  gains login\n") && !text.contains("gus"), "{text}");

    site.write("same.txt", POLICY.replace("attributes: { region: int }", "attributes: { other: text, region: int }"));
    assert_eq!(site.text(&["diff", "--exit-code", "policy.yaml", "same.txt"]), "Nobody's access changes.\n");
    assert_eq!(site.run(&["diff", "--exit-code", "policy.yaml", "new.txt"]).0, 1);
}

#[test]
fn diff_sees_a_fields_condition_get_other_values_and_a_grant_on_a_child() {
    let grant = "shop_list: read }, fields: { shops.rent: { access: read, where: 'region = :region' } }";
    let policy = POLICY.replace("shop_list: read }", grant) + "tables: { shops: { fields: { rent: trim } } }";
    let site = Site::new(&format!("{SCHEMA}; CREATE TABLE old_plans () INHERITS (plans)"), &policy);
    site.write("moved.txt", policy.replace("region: 1", "region: 2"));
    site.write("child.txt", policy.replace("sales: read", "sales: read, old_plans: read"));
    for (new, said) in [
        ("moved.txt", "field rent: trimmed on some rows -> trimmed on some rows, with other values"),
        ("child.txt", "old_plans"),
    ] {
        let text = site.text(&["diff", "policy.yaml", new]);
        assert!(text.contains(said), "{text}");
    }
}

#[test]
fn diff_sees_a_field_change_under_a_view() {
    let policy = POLICY.replace("shops: update, sales: read, shop_list", "rents");
    let site = Site::new(&format!("{SCHEMA}; CREATE VIEW rents AS SELECT rent FROM shops"), &policy);
    site.write("new.txt", policy + "tables: { shops: { fields: { rent: trim } } }");
    assert!(
        site.text(&["diff", "policy.yaml", "new.txt"]).contains("rents\n    field shops.rent: readable -> trimmed")
    );
}

#[test]
fn diff_sees_what_tokens_give() {
    let tokens =
        "groups: { staff: { roles: [guest] } }\ntokens: { issuer: one, audience: db, secret_env: TOKEN_SECRET }";
    let site = Site::new(SCHEMA, &format!("{POLICY}{tokens}"));
    site.write("new.txt", POLICY.to_owned() + &tokens.replace("guest", "guest, clerk").replace("one", "two"));
    assert_eq!(
        site.json(&["diff", "policy.yaml", "new.txt"])["tokens"]["gains"],
        json!(["role clerk through group staff", "tokens from two for db, with the keys in TOKEN_SECRET"])
    );
    assert_eq!(["policy.yaml", "new.txt"].map(|it| site.run(&["diff", "--exit-code", "policy.yaml", it]).0), [0, 1]);
}
