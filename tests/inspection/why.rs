use serde_json::json;

use super::{Site, entry, items};

#[test]
fn why_agrees_with_the_proxy_on_each_operation() {
    let site = Site::erp("");
    let proxy = site.proxy();
    for (user, table, column, keys) in [
        ("alice", "sales_lines", "quantity", "id=1 id=3"),
        ("victor", "customers", "name", "id=1 id=2"),
        ("dave", "ledger_entries", "amount", "id=1 id=3"),
        ("frank", "prices", "price", "price=55 price=66"),
        ("alice", "prices", "price", "price=55 price=66"),
        ("heidi", "sales_orders", "total", "id=103"),
    ] {
        let mut client = proxy.connect(user);
        for key in keys.split(' ') {
            let answer = site.json(&["why", "--user", user, table, key]);
            for (operation, sql) in [
                ("select", format!("SELECT FROM {table}")),
                ("update", format!("UPDATE {table} SET {column} = {column}")),
                ("delete", format!("DELETE FROM {table}")),
            ] {
                let is_done =
                    client.simple(&format!("BEGIN; {sql} WHERE {key}")).tags.iter().any(|it| it.ends_with(" 1"));
                client.run("ROLLBACK");
                assert_eq!(
                    entry(&answer["operations"], "operation", operation)["allowed"],
                    is_done,
                    "{user}: {sql} {key}"
                );
            }
        }
    }
}

#[test]
fn why_names_the_grant_the_failing_hop_and_the_fields() {
    let site = Site::erp(
        "policies: { no_big: { applies_to: { role: vendor }, primary_table: sales_orders, where: total > 3000, not_exists: true } }",
    );
    let hidden = site.json(&["why", "--user", "alice", "sales_lines", "id=3"]);
    let path = &hidden["operations"][0]["granted_by"][0];
    assert_eq!([&path["roles"][0], &path["duty"], &path["privilege"]], ["sales_rep", "sell", "maintain_orders"]);
    let order = &entry(&hidden["policies"], "policy", "own_customers")["chains"][0]["parents"][0];
    assert_eq!(order["row"], json!({ "id": "103", "customer_id": "3" }));
    assert_eq!(
        [&order["parents"][0]["row"]["group_id"], &order["parents"][0]["matches"]],
        [&json!("2"), &json!(false)]
    );

    let customer = site.text(&["why", "--user", "victor", "customers", "id=2"]);
    for said in ["(id=102, vendor_id=NULL) has no parent row in vendors", "email is masked", "tax_id is omitted"] {
        assert!(customer.contains(said) && !customer.contains('\u{1b}'), "{customer}");
    }
    let big = site.text(&["why", "--user", "victor", "sales_orders", "id=103"]);
    assert!(big.contains("no_big hides what matches") && big.contains("supplied_orders passes"), "{big}");
    let salary_is_hidden = |name| {
        !items(&site.json(&["why", "--user", "bob", "employees", name])["fields"])
            .iter()
            .all(|it| it["read"] == "readable")
    };
    assert_eq!(["user_name=bob", "user_name=alice"].map(salary_is_hidden), [false, true]);
    let through_view =
        |key| site.json(&["why", "--user", "alice", "open_orders", key])["operations"][0]["allowed"].clone();
    assert_eq!(["id=101", "id=103"].map(through_view), [true, false]);
}

#[test]
fn why_says_what_is_wrong_with_a_question() {
    let site = Site::erp("");
    for (arguments, status, said) in [
        (["alice", "customers", "id=99"], 1, "no such row"),
        (["alice", "customers", "group_id=1"], 1, "more than one"),
        (["alice", "custmers", "id=1"], 1, "Did you mean \"customers\""),
        (["alice", "customers", "nme=1"], 1, "Did you mean \"name\""),
        (["alise", "customers", "id=1"], 1, "Did you mean \"alice\""),
        (["alice", "customers", "name=' OR id = 1 --"], 1, "no such row"),
        (["alice", "customers", "1"], 2, "has no \"=\""),
    ] {
        let (actual, _, error) = site.run(&[&["why", "--user"], arguments.as_slice()].concat());
        assert!(actual == status && error.contains(said), "{arguments:?}: {actual} {error}");
    }
}
