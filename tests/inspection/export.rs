use super::{Site, USERS, items};

const STATEMENTS: [&str; 14] = [
    "SELECT id FROM customers ORDER BY 1",
    "SELECT id, total FROM sales_orders ORDER BY 1",
    "SELECT id FROM sales_lines ORDER BY 1",
    "SELECT id FROM items ORDER BY 1",
    "SELECT price FROM prices ORDER BY 1",
    "SELECT id FROM ledger_entries ORDER BY 1",
    "SELECT code FROM currencies ORDER BY 1",
    "SELECT id FROM customs_declarations",
    "WITH gone AS (DELETE FROM sales_lines RETURNING id) SELECT id FROM gone ORDER BY 1",
    "WITH new AS (UPDATE prices SET price = price + 1 RETURNING price) SELECT price FROM new ORDER BY 1",
    "UPDATE sales_orders SET customer_id = 3 WHERE id = 101",
    "INSERT INTO sales_lines (order_id, item_id, quantity) VALUES (101, 1, 1)",
    "INSERT INTO ledger_entries (company_id, account, amount) VALUES ('us', 'rent', 1)",
    "UPDATE purchase_lines SET item_id = 2",
];

#[test]
fn the_exported_rules_agree_with_the_proxy() {
    let site = Site::erp("users: { \"o'dd\\\" $$\": { roles: [vendor] }, postgres: {} }");
    let (exported, mut native) = (site.json(&["export-rls"]), site.database.connect());
    // The second run replaces the first.
    [0, 1].iter().for_each(|_| drop(native.run(exported["sql"].as_str().unwrap())));
    let proxy = site.proxy();
    let mut answers = std::collections::BTreeSet::new();
    for user in USERS {
        let mut client = proxy.connect(user);
        for sql in STATEMENTS {
            let [own, theirs] = [(&mut client, String::new()), (&mut native, format!("SET LOCAL ROLE {user}"))].map(
                |(client, role)| {
                    client.run(&format!("BEGIN; {role}"));
                    let answer = client.simple(sql);
                    client.run("ROLLBACK");
                    (answer.brief(), answer.tags)
                },
            );
            assert_eq!(own, theirs, "{user}: {sql}");
            answers.insert(own);
        }
    }
    assert!(answers.len() > 20, "{answers:?}");
    for closed in ["SELECT credit_limit FROM customers", "TABLE open_orders", "SELECT rowgate_rls.rule_0(NULL)"] {
        assert_eq!(native.ask(&format!("SET ROLE alice; {closed}")), "42501");
    }
    assert_eq!(native.ask("GRANT SELECT ON sales_lines TO PUBLIC; SET ROLE grace; TABLE sales_lines"), "");
    let notes = items(&exported["not_expressed"]).iter().map(ToString::to_string).collect::<String>();
    assert!(
        ["customers.credit_limit", "open_orders", "Assignments", "postgres"].iter().all(|it| notes.contains(it)),
        "{notes}"
    );
}
