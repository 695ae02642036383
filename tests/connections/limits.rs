use super::{IDS, start};
use crate::support::PASSWORD;
use crate::support::client::*;

#[test]
fn statements_as_large_as_orms_send_are_served() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    let list = |count, item: &dyn Fn(usize) -> String, between| (1..=count).map(item).collect::<Vec<_>>().join(between);
    assert_eq!(alice.run(&list(1_000, &|n| format!("SELECT id FROM notes WHERE id = {n}"), " UNION ALL ")), "1;3");
    assert_eq!(
        alice.run(&format!(
            "SELECT count(*) FROM notes n0 {}",
            list(100, &|n| format!("LEFT JOIN notes n{n} ON n{n}.id = n0.id"), " ")
        )),
        "2"
    );
    assert_eq!(
        alice.run(&format!("SELECT count(*) FROM notes WHERE id IN ({})", list(50_000, &|n| n.to_string(), ","))),
        "2"
    );
    assert_eq!(alice.run(&format!("SELECT length('{}')", "x".repeat((16 << 20) - 20))), ((16 << 20) - 20).to_string());
    let parameters = format!("SELECT count(*) FROM notes WHERE id IN ({})", list(65_535, &|n| format!("${n}"), ","));
    assert_eq!(alice.extended(&parameters, &vec!["3"; 65_535]).brief(), "1");
    assert_eq!(
        alice
            .simple(&format!("INSERT INTO notes VALUES {}", list(10_000, &|n| format!("({}, 'alice')", n + 9), ",")))
            .tags,
        ["INSERT 0 10000"]
    );
}

#[test]
fn statements_past_the_limits_are_refused_and_harm_nobody() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    for (sql, code) in [
        (format!("SELECT 1{}", "+1".repeat(50_000)), "54001"),
        (format!("SELECT 1{}", "+1".repeat(3_000)), "54001"),
        (format!("SELECT {}1{}", "(".repeat(100_000), ")".repeat(100_000)), "54001"),
        (format!("SELECT {}1{}", "(SELECT ".repeat(1_500), ")".repeat(1_500)), "54001"),
        (format!("SELECT 1{}", " UNION SELECT 1".repeat(20_000)), "54001"),
        (format!("SELECT '{}'", "x".repeat(16 << 20)), "54000"),
        (format!("SELECT '{}'", "x".repeat(40 << 20)), "54000"),
        (
            format!(
                "UPDATE notes SET {}id = 1{}",
                "(id, body) = (WITH u AS (UPDATE notes SET ".repeat(40),
                ") SELECT 1, 2)".repeat(40)
            ),
            "54000",
        ),
        (
            format!(
                "SELECT {}1 FROM {}notes",
                "*, ".repeat(3_000),
                (0..100).map(|n| format!("open o{n}, open p{n}, ")).collect::<String>()
            ),
            "54000",
        ),
        ("SELECT $1000000".to_owned(), "42P02"),
    ] {
        assert_eq!(
            [alice.ask(&sql), alice.extended(&sql, &[]).brief(), alice.ask(IDS)],
            [code, code, "1;3"],
            "{}",
            &sql[..15]
        );
    }
}

#[test]
fn logins_are_limited_and_give_nothing_away() {
    let (database, proxy) = start(&["--max-clients", "1", "--login-timeout", "3s"]);
    let attempt = |user, password| {
        Client::connect(proxy.port, password, &[("user", user), ("database", &database.name)]).err().unwrap()
    };
    for user in ["nobody", "fixed"] {
        let (wrong, unknown) = (attempt("alice", "wrong"), attempt(user, PASSWORD));
        assert_eq!(
            (unknown.brief(), &unknown.kinds, unknown.error.replace(user, "alice")),
            ("28P01".to_owned(), &wrong.kinds, wrong.error)
        );
    }
    let _only = proxy.connect("bob");
    assert_eq!(attempt("alice", PASSWORD).brief(), "53300");
    let (mut silent, mut oversized) = (Client::open(proxy.port), Client::open(proxy.port));
    assert_eq!(oversized.batch(&[vec![0, 1, 0, 0]]).brief(), "08P01");
    assert_eq!(silent.next(), None);
    assert!(!proxy.log().contains("wrong"));
    // Each failure is held back longer, until the wait outlasts the login's time limit.
    assert!((0..12).any(|_| attempt("nobody", "wrong").brief() == "57014"));
}

#[test]
fn short_text_cannot_make_long_work() {
    let (_database, proxy) = start(&[]);
    let mut alice = proxy.connect("alice");
    let doubled: String = (1..20).map(|n| format!(", t{n} AS (SELECT *, * FROM t{})", n - 1)).collect();
    let (ids, long) = (vec!["id"; 3_000].join(", "), "x".repeat(4 << 20));
    alice.run(&format!("PREPARE p AS SELECT length('{long}')"));
    for (sql, code) in [
        (format!("WITH t0 AS (SELECT 1){doubled} SELECT"), "54011"),
        (
            format!("{}SELECT 1{}", "UPDATE notes SET secret = (WITH u AS (".repeat(40), ") SELECT 1)".repeat(40)),
            "0A000",
        ),
        (format!("UPDATE notes SET ({ids}) = (SELECT '{long}')"), "54000"),
        (format!("UPDATE notes SET ({ids}) = notes.where || ARRAY[{ids}]"), "54000"),
        ("EXECUTE p;".repeat(800), "54000"),
    ] {
        assert_eq!([alice.simple(&sql).code.unwrap_or_default(), alice.ask(IDS)], [code, "1;3"], "{}", &sql[..30]);
    }
    let ctes: Vec<String> = (0..5_000).map(|n| format!("t{n} AS (SELECT {n} AS n)")).collect();
    assert_eq!(alice.run(&format!("WITH {} SELECT n FROM t4999", ctes.join(", "))), "4999");
}
