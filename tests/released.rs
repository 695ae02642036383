//! The files that each release wrote or read still open whole.

use crate::support::{Database, finished, read, repository, rowgate};

#[test]
fn the_policy_the_snapshot_and_the_audit_log_of_the_first_release() {
    let database = Database::new(&read("fixtures/erp.sql"));
    let run = |arguments: &[&str]| {
        let (status, output) = finished(rowgate(arguments).current_dir(repository("fixtures/released")));
        assert_eq!(status, 0, "{output}");
        output
    };
    assert!(run(&["test", "--policy", "policy", "--upstream", &database.url()]).ends_with("6 passed, 0 failed\n"));
    let sql = "SELECT id FROM open_orders INTERSECT SELECT id FROM sales_orders ORDER BY id";
    let rows = [["--catalog", "catalog.json"], ["--upstream", &database.url()]].map(|schema| {
        database
            .connect()
            .run(&run(&[&["rewrite", "--policy", "policy", "--user", "alice", sql], &schema[..]].concat()))
    });
    assert!(rows[0] == rows[1] && rows[0].starts_with("101"), "{rows:?}");
    let inferred = run(&["infer", "--audit-log", "audit.log", "--upstream", &database.url(), "--format", "json"]);
    let tables =
        &serde_json::from_str::<serde_json::Value>(&inferred).unwrap()["privileges"]["needed_by_alice"]["tables"];
    assert_eq!(*tables, serde_json::json!({ "customers": ["select"], "sales_orders": ["select", "update"] }));
}
