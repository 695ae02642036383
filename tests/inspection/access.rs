use serde_json::json;

use super::{Site, USERS, entry, items, names};

#[test]
fn access_lists_exactly_the_tables_that_the_proxy_lets_a_user_read() {
    let site = Site::erp("");
    let proxy = site.proxy();
    let tables = site
        .database
        .connect()
        .simple("SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1")
        .rows;
    for user in USERS {
        let (access, mut client) = (site.json(&["access", "--user", user]), proxy.connect(user));
        let listed = items(&access["tables"]).iter().filter(|it| it["operations"][0] == "select");
        let readable = tables.iter().filter(|table| client.simple(&format!("SELECT FROM {table}")).code.is_none());
        assert_eq!(
            listed.map(|it| it["table"].as_str().unwrap()).collect::<Vec<_>>(),
            readable.collect::<Vec<_>>(),
            "{user}"
        );
        assert!(items(&access["tables"]).iter().all(|it| !items(&it["paths"]).is_empty()), "{access}");
    }
}

#[test]
fn paths_lead_through_included_roles_and_end_at_an_override() {
    let site = Site::erp("");
    let junior = site.json(&["access", "--role", "junior_buyer"]);
    let lines = entry(&junior["tables"], "table", "purchase_lines");
    assert_eq!(lines["paths"][0]["roles"], json!(["junior_buyer", "buyer"]));
    assert_eq!(entry(&lines["fields"], "field", "item_id")["update"], "no_rows");
    assert_eq!(lines["field_paths"]["item_id"][0]["is_override"], true);
    assert_eq!([&["access"][..], &["access", "--user=alice", "--role=buyer"]].map(|it| site.run(it).0), [2, 2]);
}

#[test]
fn who_can_finds_roles_and_users_for_tables_fields_and_functions() {
    let site = Site::erp("");
    for (question, roles, users) in [
        (["delete", "purchase_lines"], "buyer junior_buyer dba", "erin frank admin"),
        (["update", "purchase_lines.item_id"], "buyer dba", "frank admin"),
        (["select", "vendors.bank_account"], "accountant dba", "dave grace admin"),
        (["execute", "post_invoice"], "credit_manager dba", "carol admin"),
        (["select", "customs_declarations"], "dba", "admin"),
    ] {
        let holders = site.json(&[&["who-can"], question.as_slice()].concat());
        assert_eq!(["roles", "users"].map(|it| names(&holders[it], "name").join(" ")), [roles, users], "{question:?}");
    }
    let holders = site.json(&["who-can", "select", "open_orders"]);
    assert_eq!(entry(&holders["users"], "name", "alice")["limited_by"], json!(["own_customers"]));
    assert_eq!(holders["acting_logins"], json!(["webapp"]));
    assert_eq!([["drop", "items"], ["select", "nothing"]].map(|[a, b]| site.run(&["who-can", a, b]).0), [2, 1]);
}

#[test]
fn a_views_columns_are_limited_by_the_fields_under_them() {
    let site = Site::erp(
        "privileges: { contact: { tables: { Contacts: read } } }\nroles: { desk: { privileges: [contact] } }\nusers: { dan: { roles: [desk] } }",
    );
    site.database.connect().run("CREATE VIEW \"Contacts\" AS SELECT id, email, tax_id AS number FROM customers");
    let holders = |field| site.json(&["who-can", "select", field])["users"].clone();
    assert!(!names(&holders("contacts.number"), "name").contains(&"dan"));
    assert!(entry(&holders("contacts.email"), "name", "dan")["limited_by"].to_string().contains("customers.email"));
    let why = site.text(&["why", "--user", "dan", "contacts", "id=1"]);
    assert!(why.contains("customers.email is masked") && !why.contains("credit_limit"), "{why}");
    assert_eq!([["execute", "items"], ["select", "post_invoice"]].map(|[a, b]| site.run(&["who-can", a, b]).0), [1, 1]);
}
