//! `init` and `infer`.

use serde_json::json;

use super::Site;
use crate::support::{Proxy, read};

const ODD_NAMES: &str = r##"
CREATE SCHEMA "my.schema";
CREATE TABLE "my.schema"."Tenants" ("Id" uuid PRIMARY KEY, "eMail" varchar(40), "apiKey" text);
CREATE TABLE "a: ""b"" # c
@@
" ("null" int PRIMARY KEY, "x.y" uuid REFERENCES "my.schema"."Tenants", "up" int REFERENCES "a: ""b"" # c
@@
");
CREATE TABLE "*" (a int, b int, "salary, net" int, PRIMARY KEY (a, b), FOREIGN KEY (a) REFERENCES "a: ""b"" # c
@@
") PARTITION BY RANGE (a);
CREATE TABLE part PARTITION OF "*" DEFAULT;
CREATE TABLE "true" (p int, q int, FOREIGN KEY (p, q) REFERENCES "*");
CREATE MATERIALIZED VIEW kept AS TABLE "true""##;

#[test]
fn the_starter_policy_loads_as_it_is() {
    for schema in [&read("fixtures/erp.sql"), &read("fixtures/twin/schema.sql"), ODD_NAMES, ""] {
        let site = Site::new(schema, "");
        site.write("policy.yaml", site.text(&["init"]));
        site.text(&["check"]);
    }
    let guessed = Site::new(ODD_NAMES, "").json(&["init"]);
    assert_eq!(guessed["tables"]["\"my.schema\".Tenants"]["fields"]["apiKey"], "omit");
    assert!(guessed["policies"].to_string().contains(r#""true":{"join":{"p":"a","q":"b"}}"#), "{guessed}");
}

#[test]
fn the_starter_policy_keeps_tenants_apart() {
    let site = Site::new(&read("fixtures/saas.sql"), "");
    site.write("policy.yaml", site.text(&["init"]).replace("ALICE_PASSWORD", "PW"));
    let proxy = site.proxy();
    let own = "SELECT t.id FROM tasks t JOIN projects p ON p.id = t.project_id WHERE p.tenant_id = 1 ORDER BY 1";
    assert_eq!(
        proxy.connect("alice").run("SET rowgate.tenant_id = 1; SELECT id FROM tasks ORDER BY 1"),
        site.database.connect().run(own)
    );
}

#[test]
fn inferred_privileges_are_just_enough() {
    let site = Site::new(&read("fixtures/erp.sql"), "");
    let statements = "INSERT INTO order_log VALUES (1, 'x');\nUPDATE items SET name = 'y' WHERE id IN (SELECT item_id FROM prices);\n\
        SELECT post_invoice(id), lower(customer) FROM open_orders, pg_catalog.pg_am LIMIT 1";
    site.write("job.sql", statements);
    let tables = json!({ "items": ["select", "update"], "open_orders": ["select"], "order_log": ["insert"], "prices": ["select"] });
    let needed = json!({ "tables": tables, "functions": ["post_invoice"] });
    assert_eq!(site.json(&["infer", "job.sql"])["privileges"]["job"], needed);

    let holder = "roles: { runner: { privileges: [job] } }\nusers: { ann: { password_env: PW, roles: [runner] } }";
    let log = site.folder.path().join("audit.log");
    let proxy = Proxy::start(
        &site.database,
        &(site.text(&["infer", "job.sql"]) + holder),
        &["--audit-log", log.to_str().unwrap()],
    );
    proxy.connect("ann").run(statements);
    assert_eq!(proxy.connect("ann").ask("DELETE FROM items"), "42501");
    crate::support::eventually("all was logged", || std::fs::read_to_string(&log).unwrap().lines().count() == 4);
    assert_eq!(site.json(&["infer", "--audit-log", "audit.log"])["privileges"], json!({ "needed_by_ann": needed }));

    site.write("broken.sql", "SELECT 1;\nTABLE nothing");
    let (status, _, error) = site.run(&["infer", "broken.sql"]);
    assert!(status == 1 && error.contains("broken.sql: line 2"), "{error}");
    assert!(site.run(&["infer", "--audit-log", "job.sql"]).2.contains("line 1 is not an audit record"));
}
