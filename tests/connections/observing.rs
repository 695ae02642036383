//! The audit log, shadow mode and HTTP.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{IDS, POLICY, is_running, start};
use crate::support::client::{bind, execute, message, parse, query, sync};
use crate::support::{Proxy, eventually};

const AUDITED: [&str; 2] = ["--audit-log", "audit.log"];

fn records(proxy: &Proxy, file: &str, count: usize) -> Vec<Value> {
    let text = || std::fs::read_to_string(proxy.folder.path().join(file)).unwrap_or_default();
    eventually("the records were written", || text().matches('\n').count() >= count);
    text().lines().map(|it| serde_json::from_str(it).unwrap()).collect()
}

fn brief(record: &Value) -> String {
    ["user", "statement", "outcome", "sqlstate", "rows"].map(|it| record[it].to_string().replace('"', "")).join("|")
}

#[test]
fn each_statement_gets_one_record_without_its_literals() {
    let (database, proxy) = start(&AUDITED);
    let mut app = proxy.connect("app");
    app.run("SET rowgate.act_as = \"alice\"");
    app.simple("SELECT id /* SECRET */ FROM notes WHERE body <> 'SECRET' AND id < 99; TABLE closed; SELECT 1");
    app.extended("UPDATE notes SET body = $1 WHERE id = 1", &["SECRET"]);
    app.extended("UPDATE notes SET owner = $$SECRET$$", &[]);
    app.extended("DELETE FROM closed WHERE id = 7", &[]);
    app.extended("SELECT $1::int", &["SECRET"]);
    app.simple("SELECT 'SECRET");
    app.batch(&[parse("", IDS, &[]), bind("", "", &[]), execute("", 1), sync()]);
    app.batch(&[
        query("COPY notes (id, owner) FROM STDIN"),
        message(b'd', &[b"8\talice\n9\talice\n"]),
        message(b'c', &[]),
    ]);
    proxy.connect("admin").run("PREPARE p AS DELETE FROM closed; EXECUTE p");
    app.send(&[query("SELECT pg_sleep(60)")]);
    eventually("it slept", || is_running(&database, "pg_sleep"));
    drop(app);
    let records = records(&proxy, "audit.log", 13);
    assert_eq!(
        records.iter().map(brief).collect::<Vec<_>>(),
        [
            "app|SET rowgate.act_as = ?|ok|null|null",
            "alice|SELECT id FROM notes WHERE body <> ? AND id < ?|ok|null|2",
            "alice|TABLE closed|refused|42501|null",
            "alice|UPDATE notes SET body = $1 WHERE id = ?|ok|null|1",
            "alice|UPDATE notes SET owner = ?|refused|42501|null",
            "alice|DELETE FROM closed WHERE id = ?|refused|42501|null",
            "alice|SELECT $1::int|error|22P02|null",
            "alice|null|refused|42601|null",
            "alice|SELECT id FROM notes ORDER BY id|ok|null|1",
            "alice|COPY notes (id, owner) FROM STDIN|ok|null|2",
            "admin|PREPARE p AS DELETE FROM closed|ok|null|null",
            "admin|EXECUTE p|ok|null|0",
            "alice|SELECT pg_sleep(?)|interrupted|null|null",
        ]
    );
    assert!(!json!(records).to_string().contains("SECRET"));
    let read = &records[1];
    assert_eq!(
        [&read["login"], &read["roles"], &read["policies"]],
        [&json!("app"), &json!(["writer"]), &json!(["own"])]
    );
    assert_eq!(read["tables"], json!([{ "schema": "public", "name": "notes", "operations": ["select"] }]));
    assert_eq!([&records[2]["tables"][0]["name"], &records[11]["tables"][0]["name"]], ["closed"; 2]);
    assert!(read["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
}

#[test]
fn the_audit_log_reopens_and_nothing_runs_while_it_cannot_be_written() {
    let (_database, mut proxy) = start(&[&AUDITED[..], &["--http", "127.0.0.1:0"]].concat());
    let (mut alice, log) = (proxy.connect("alice"), proxy.folder.path().join("audit.log"));
    alice.run(IDS);
    let before = records(&proxy, "audit.log", 1)[0]["policy_version"].clone();
    std::fs::rename(&log, log.with_extension("old")).unwrap();
    std::os::unix::fs::symlink("/dev/full", &log).unwrap();
    proxy.reload(&format!("{POLICY}# changed"));
    let mut written = 0;
    eventually("statements were refused", || {
        let answer = alice.ask("INSERT INTO open VALUES (1)");
        written += usize::from(answer.is_empty());
        answer == "58030"
    });
    assert!(proxy.get("/readyz").0 == 503 && proxy.log().contains("cannot write the audit log"));
    std::fs::remove_file(&log).unwrap();
    eventually("it was ready again", || proxy.get("/readyz").0 == 200);
    assert_eq!(alice.run("SELECT count(*) FROM open"), written.to_string());
    proxy.signal(Signal::SIGTERM);
    assert!(proxy.process.wait().unwrap().success());
    let after = records(&proxy, "audit.log", 1);
    assert_eq!((records(&proxy, "audit.old", 1).len(), after.len()), (1, written + 1));
    assert_ne!(after[0]["policy_version"], before);
}

#[test]
fn shadow_mode_enforces_nothing_and_says_what_it_would_do() {
    let (_database, proxy) = start(&[&AUDITED[..], &["--shadow", "--pool-mode", "transaction"]].concat());
    let mut alice = proxy.connect("alice");
    assert!(
        alice
            .greeting
            .iter()
            .any(|(kind, body)| *kind == b'N' && String::from_utf8_lossy(body).contains("ENFORCES NOTHING"))
    );
    assert_eq!(alice.extended("SELECT id, secret FROM notes WHERE id = $1", &["2"]).brief(), "2|kept");
    assert_eq!(["INSERT INTO closed VALUES (1) RETURNING id", "TABLE open"].map(|it| alice.ask(it)), ["1", ""]);
    assert_eq!(proxy.connect("saas").ask(IDS), "1;2;3");
    alice.run("SET rowgate.act_as = bob");
    assert_eq!(alice.ask(IDS), "1;2;3");
    let records = records(&proxy, "audit.log", 6);
    let verdicts: Vec<&Value> = records.iter().map(|it| &it["shadow"]["would"]).collect();
    assert_eq!(verdicts, ["filter", "refuse", "allow", "refuse", "allow", "refuse"]);
    assert_eq!([&records[0]["policies"], &records[0]["hidden_fields"]], [&json!(["own"]), &json!(["notes.secret"])]);
    assert!(["ENFORCES NOTHING", "would be filtered", "would be refused"].iter().all(|it| proxy.log().contains(it)));
    assert!(
        crate::support::Client::connect(proxy.port, "wrong", &[("user", "alice"), ("database", &proxy.database)])
            .is_err()
    );
}

#[test]
fn http_shows_health_readiness_and_metrics() {
    let (_database, proxy) = start(&["--http", "127.0.0.1:0"]);
    let mut alice = proxy.connect("alice");
    ["SELECT 1; SELECT 2", "TABLE closed", "SELECT 1 / 0"].iter().for_each(|it| drop(alice.simple(it)));
    alice.extended(IDS, &[]);
    proxy.try_connect("nobody", &[]).err().unwrap();
    proxy.reload("broken");
    assert_eq!(["/healthz", "/readyz", "/other"].map(|it| proxy.get(it).0), [200, 200, 404]);
    let version = serde_json::from_str::<Value>(&proxy.get("/readyz").1).unwrap()["policy_version"].clone();
    let (_, metrics) = proxy.get("/metrics");
    for line in [
        "rowgate_statements_total{outcome=\"ok\"} 3",
        "rowgate_statements_total{outcome=\"refused\"} 1",
        "rowgate_statements_total{outcome=\"error\"} 1",
        "rowgate_statement_duration_seconds_count 4",
        "rowgate_logins_total{outcome=\"refused\"} 1",
        "rowgate_reloads_total{outcome=\"error\"} 1",
        "rowgate_clients 1",
        &format!("rowgate_policy_info{{version={version}}} 1"),
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} is missing from:\n{metrics}");
    }
    alice.run("BEGIN");
    proxy.signal(Signal::SIGTERM);
    eventually("it said that it is stopping", || proxy.get("/readyz").0 == 503);
}

#[test]
fn a_rollback_is_accepted_while_the_audit_log_cannot_be_written() {
    let (_database, proxy) = start(&[&AUDITED[..], &super::ONE_SERVER, &["--http", "127.0.0.1:0"]].concat());
    let (mut alice, mut bob, log) =
        (proxy.connect("alice"), proxy.connect("bob"), proxy.folder.path().join("audit.log"));
    std::fs::remove_file(&log).unwrap();
    alice.run("BEGIN; INSERT INTO open VALUES (1); SAVEPOINT a");
    records_are_written(&proxy);
    std::os::unix::fs::symlink("/dev/full", &log).unwrap();
    proxy.reload(POLICY);
    eventually("statements were refused", || alice.ask("SELECT") == "58030");
    assert_eq!(
        ["ROLLBACK TO a", "ROLLBACK; SELECT", "ROLLBACK TO a", "COMMIT"].map(|it| alice.ask(it)),
        ["", "58030", "", "58030"]
    );
    assert_eq!(alice.extended("/* pool */ rollback", &[]).ok().tags, ["ROLLBACK"]);
    // Bob gets the only server connection.
    assert_eq!([bob.ask("ABORT"), bob.ask("SELECT")], ["", "58030"]);
    std::fs::remove_file(&log).unwrap();
    eventually("statements ran again", || bob.ask("SELECT count(*) FROM open") == "0");
}

fn records_are_written(proxy: &Proxy) {
    eventually("no record waited", || proxy.get("/metrics").1.contains("rowgate_audit_backlog_bytes 0"));
}
