//! The commands other than `serve`, and the errors in a policy.

use std::io::Write;
use std::process::Stdio;

use serde_json::Value;

use crate::support::{Client, Database, Proxy, finished, read, repository, rowgate, shared_postgres};

fn erp_policy() -> String {
    repository("policies/erp").display().to_string()
}

#[test]
fn the_demo_takes_its_tour() {
    let (status, output) =
        finished(rowgate(&["demo"]).env("ROWGATE_PG_BIN", &shared_postgres().binaries).current_dir("/"));
    assert_eq!(status, 0, "{output}");
    for shown in ["***@fjord.example", "ingrid@fjord.example", "-- policy own_customers on sales_lines", "ERROR 42501"]
    {
        assert!(output.contains(shown), "{shown} is missing from:\n{output}");
    }
}

#[test]
fn rewrite_prints_sql_that_runs_from_a_database_or_a_snapshot() {
    let (database, snapshot) = (Database::new(&read("fixtures/erp.sql")), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&snapshot, finished(&mut rowgate(&["catalog", "--upstream", &database.url()])).1).unwrap();
    for source in [["--upstream", &database.url()], ["--catalog", snapshot.path().to_str().unwrap()]] {
        let rewrite = |arguments: &[&str]| {
            finished(rowgate(&["rewrite", "--policy", &erp_policy()]).args(source).args(arguments))
        };
        for (arguments, noted, rows) in [
            (
                ["--user", "alice", "SELECT id FROM sales_orders ORDER BY id"].as_slice(),
                "-- policy own_customers on sales_orders",
                "101;102;105",
            ),
            (
                &["--user", "grace", "--set", "company=de", "SELECT id FROM ledger_entries"],
                "company on ledger_entries",
                "3;4",
            ),
            (&["--user", "alice", "SELECT count(*) FROM prices"], "valid time on prices", "4"),
            (
                &["--user", "alice", "SELECT email FROM customers WHERE id = 1"],
                "-- field customers.email is masked",
                "***@fjord.example",
            ),
            (&["--user", "alice", "UPDATE sales_orders SET customer_id = 3"], "own_customers", "22P02"),
        ] {
            let (status, sql) = rewrite(arguments);
            assert!(status == 0 && sql.contains(noted), "{sql}");
            assert_eq!(database.connect().ask(&sql), rows);
        }
        assert_eq!(
            [["--user", "alice", "TABLE payments"], ["--user", "nobody", "SELECT"], ["--set", "x", "--user=alice"]]
                .map(|it| rewrite(&it).0),
            [1, 1, 2]
        );
    }
}

#[test]
fn check_reports_every_error_with_its_place() {
    let (database, folder) = (Database::new(&read("fixtures/erp.sql")), tempfile::tempdir().unwrap());
    database.connect().run("CREATE TABLE old_items () INHERITS (items); CREATE FUNCTION dynamic() RETURNS void LANGUAGE plpgsql AS $$BEGIN EXECUTE 'SELECT'; END$$");
    let text = read("tests/cases/broken_policy.yaml");
    std::fs::write(folder.path().join("policy.yaml"), &text).unwrap();
    std::fs::write(folder.path().join("other.sql"), "SELECT 1;\nSELECT nope FROM items;").unwrap();
    let check = |format| {
        finished(
            rowgate(&["check", "--policy", "policy.yaml", "--upstream", &database.url(), "--format", format])
                .current_dir(&folder),
        )
    };
    let ((status, json), (_, shown)) = (check("json"), check("text"));
    let report: Value = serde_json::from_str(&json).unwrap();
    let found: Vec<(u64, String)> = report["errors"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| {
            (
                it["line"].as_u64().unwrap(),
                format!("{} {}", it["message"].as_str().unwrap(), it["help"].as_str().unwrap_or("")),
            )
        })
        .collect();
    let expected: Vec<(u64, &str)> =
        text.lines().zip(1..).filter_map(|(line, number)| Some((number, line.split_once("#! ")?.1))).collect();
    assert!(
        found.len() == expected.len()
            && found
                .iter()
                .zip(&expected)
                .all(|(found, expected)| found.0 == expected.0 && found.1.contains(expected.1)),
        "{found:#?}"
    );
    assert!(
        status == 1 && shown.contains("policy.yaml:6:") && shown.contains("custmers: {}") && !shown.contains("hunter2"),
        "{shown}"
    );
}

#[test]
fn hash_password_makes_a_verifier_that_logs_in() {
    let mut hashing = rowgate(&["hash-password"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    hashing.stdin.take().unwrap().write_all("pass wörd\n".as_bytes()).unwrap();
    let (verifier, database) =
        (String::from_utf8(hashing.wait_with_output().unwrap().stdout).unwrap(), Database::new(""));
    let proxy = Proxy::start(&database, &format!("version: 1\nusers:\n  ann:\n    password: {verifier}"), &[]);
    assert_eq!(
        ["pass wörd", "pass"].map(|it| Client::connect(
            proxy.port,
            it,
            &[("user", "ann"), ("database", &database.name)]
        )
        .is_ok()),
        [true, false]
    );
}

#[test]
fn licences_reports_the_highest_tier() {
    let report: Value =
        serde_json::from_str(&finished(&mut rowgate(&["licences", "--policy", &erp_policy(), "--format", "json"])).1)
            .unwrap();
    assert_eq!(
        ["alice", "victor", "grace"].map(|it| report["users"][it].as_str()),
        [Some("functional"), Some("task"), None]
    );
    assert_eq!(report["totals"]["functional"], 3);
}

#[test]
fn test_runs_the_policys_tests_and_rolls_them_back() {
    let database = Database::new(&read("fixtures/erp.sql"));
    let run = || finished(&mut rowgate(&["test", "--policy", &erp_policy(), "--upstream", &database.url()]));
    let (status, output) = run();
    assert!(status == 0 && output.ends_with("6 passed, 0 failed\n"), "{output}");
    assert_eq!(
        database.connect().run("INSERT INTO group_members VALUES (2, 'alice'); SELECT count(*) FROM sales_lines"),
        "5"
    );
    let (status, output) = run();
    assert!(
        status == 1 && output.contains("expected 3 rows, got 5") && output.ends_with("3 passed, 3 failed\n"),
        "{output}"
    );
}

#[test]
fn a_missing_database_a_wrong_url_and_a_port_in_use_each_get_one_line() {
    let (database, taken) =
        (Database::new(&read("fixtures/erp.sql")), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let (url, address) = (database.url(), taken.local_addr().unwrap().to_string());
    let closed = url.replace(&format!(":{}/", database.postgres.port), &format!(":{}/", crate::support::free_port()));
    let pairs = format!("host=127.0.0.1 port={} user=postgres password=hunter2", database.postgres.port);
    for (url, status, said) in [
        (database.postgres.url("missing"), 1, "database \"missing\" does not exist"),
        (url.replace(&database.postgres.password, "hunter2"), 1, "password authentication failed"),
        (closed, 1, "cannot connect to the database at 127.0.0.1:"),
        ("mysql://app:hunter2@127.0.0.1/shop".to_owned(), 2, "invalid upstream URL"),
        (format!("{url}?sslrootcert=system"), 1, "does not offer TLS"),
        (format!("{url}?sslrootcert=system&sslmode=require"), 2, "takes sslmode=verify-full"),
        (format!("{url}?%73slmode=require"), 1, "does not offer TLS"),
        (format!("{url}?sslcert=client.crt"), 2, "go together"),
        (format!("{pairs} sslmode =require"), 1, "does not offer TLS"),
        (format!("{pairs} sslmode = require"), 1, "does not offer TLS"),
        (format!("{pairs}\tsslmode=require"), 1, "does not offer TLS"),
        (format!("{pairs} sslmode=require application_name='a sslmode=disable b'"), 1, "does not offer TLS"),
        (format!("{pairs} password='it\\'s sslhunter2=x a://b' sslmode=require"), 1, "does not offer TLS"),
        (url, 1, "Address already in use"),
    ] {
        let (actual, output) =
            finished(&mut rowgate(&["serve", "--policy", &erp_policy(), "--upstream", &url, "--listen", &address]));
        assert!(
            actual == status && output.lines().count() == 1 && output.contains(said) && !output.contains("hunter2"),
            "{actual} {output}"
        );
    }
}

#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let full = || std::fs::File::create("/dev/full").unwrap();
    let (status, output) = finished(rowgate(&["licences", "--policy", &erp_policy()]).stdout(full()));
    assert!(status == 1 && output.contains("cannot write the output"), "{output}");
    assert_eq!(finished(rowgate(&["licences", "--policy", "missing"]).stderr(full())).0, 1);
}

#[test]
fn a_flag_counts_before_the_environment() {
    let database = Database::new(&read("fixtures/erp.sql"));
    let mut access =
        rowgate(&["access", "--policy", &erp_policy(), "--upstream", &database.url(), "--role", "auditor"]);
    let (status, output) = finished(access.envs([("ROWGATE_USER", "alice"), ("ROWGATE_SET", "company=de")]));
    assert!(status == 0 && output.starts_with("auditor"), "{output}");
    assert_eq!(finished(access.args(["--user", "bob"])).0, 2);
}

#[test]
fn the_library_rewrites_as_the_command_does() {
    let (database, snapshot) = (Database::new(&read("fixtures/erp.sql")), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&snapshot, finished(&mut rowgate(&["catalog", "--upstream", &database.url()])).1).unwrap();
    let gate = rowgate::Gate::open(erp_policy(), &snapshot).unwrap();
    let rewritten = gate.rewrite("grace", &[("company", "de")], "SELECT id FROM ledger_entries ORDER BY id").unwrap();
    assert_eq!(database.connect().run(&rewritten[0].sql), "3;4");
    let deep = format!("SELECT 1{}", " || 1".repeat(4_000));
    for depth in [5_200, 6_000, 9_000] {
        assert_eq!(
            gate.rewrite("alice", &[], &format!("SELECT 1{}", "+1".repeat(depth))).unwrap_err().sqlstate(),
            Some("54001")
        );
    }
    assert_eq!(
        ["TABLE payments", &deep].map(|it| gate.rewrite("alice", &[], it).unwrap_err().sqlstate().unwrap().to_owned()),
        ["42501", "54001"]
    );
    assert_eq!(gate.rewrite("alise", &[], "SELECT").unwrap_err().hint(), Some("Did you mean \"alice\"?"));
    assert_eq!(rowgate::Gate::open("missing", &snapshot).err().unwrap().sqlstate(), None);
}
