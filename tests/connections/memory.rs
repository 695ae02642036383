//! Large statements: what they give, and the memory that they take.

use std::process::Command;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{IDS, POLICY, SCHEMA, start};
use crate::support::client::*;
use crate::support::{Database, Proxy};

fn list(count: usize, item: impl FnMut(usize) -> String) -> String {
    (10..10 + count).map(item).collect::<Vec<_>>().join(",")
}

/// No two neighbours have one shape, so all of it becomes a tree.
fn tangled(count: usize) -> String {
    format!(
        "SELECT count(*) FROM notes WHERE {}",
        (0..count).map(|n| format!("id = {n}")).collect::<Vec<_>>().join(" OR ")
    )
}

#[test]
fn a_long_run_of_literals_takes_little_memory() {
    let (_database, proxy) = start(&["--audit-log", "audit.log"]);
    let insert =
        format!("INSERT INTO notes (id, owner, body) VALUES {}", list(100_000, |n| format!("({n},'alice',';')")));
    let select = format!("SELECT count(*) FROM notes WHERE id IN ({})", list(580_000, |n| n.to_string()));
    assert!(insert.len() > 1_980_000 && select.len() > 3_900_000);
    for user in ["admin", "alice"] {
        let mut client = proxy.connect(user);
        client.run("DELETE FROM notes WHERE id > 9");
        assert_eq!(client.simple(&insert).ok().tags, ["INSERT 0 100000"]);
        assert_eq!(client.extended(&select, &[]).brief(), "100000");
    }
    assert!(proxy.peak_memory() < 150 << 10, "{} KiB", proxy.peak_memory());
}

#[test]
fn long_lists_give_what_the_same_items_give_in_short_ones() {
    let fields = "ALTER TABLE notes ADD amount numeric DEFAULT 7, ADD tags int[], ADD serial serial";
    let policy = POLICY
        .replace("secret: trim", "secret: trim, amount: trim")
        .replace("open: delete }", "open: delete }, fields: { notes.amount: { access: create, where: 'tenant = 1' } }");
    let texts = [
        "'a'",
        "'it''s), ('",
        "E'\\\\\\''",
        "$q$',$q$",
        "NULL",
        "DEFAULT",
        "'x'\n'y'",
        "upper('é')",
        "'b'::varchar(9)",
    ];
    let numbers = [
        "1",
        "-2",
        "- /* , */ 3.5",
        "1e3",
        "5000000000",
        "-2147483648",
        "NULL",
        "(4) - 1",
        "-1::numeric(4, 1)",
        "DEFAULT",
    ];
    let tags = ["NULL", "ARRAY[1, -2]", "'{3}'", "ARRAY[]::int[]"];
    for (seed, last_column) in [(1, "DEFAULT"), (2, "nextval('notes_serial_seq')")] {
        let mut random = StdRng::seed_from_u64(seed);
        let mut pick = |from: &[&'static str]| from[random.random_range(0..from.len())];
        let rows: Vec<String> = (10..4_000)
            .map(|n| {
                format!("({n}, 'alice', {}, {}, {}, NULL, {last_column})", pick(&texts), pick(&numbers), pick(&tags))
            })
            .collect();
        let stored = [rows.len(), 20].map(|size| {
            let database = Database::new(&format!("{SCHEMA}; {fields}"));
            let proxy = Proxy::start(&database, &policy, &[]);
            let mut alice = proxy.connect("alice");
            let insert = |rows: &[String]| {
                format!("INSERT INTO notes (id, owner, body, amount, tags, secret, serial) VALUES {}", rows.join(", "))
            };
            // One row in the middle breaks a rule.
            for (old, new) in
                [("'alice'", "'bob'"), ("NULL, DEFAULT)", "'mine', DEFAULT)"), ("'alice'", "pg_read_file('x')")]
            {
                let mut wrong = rows.clone();
                wrong[2_000] = wrong[2_000].replace(last_column, "DEFAULT").replace(old, new);
                assert_eq!(alice.ask(&insert(&wrong)), "42501", "{new}");
            }
            rows.chunks(size).for_each(|it| drop(alice.run(&insert(it))));
            database.connect().run("SELECT id, body, amount, tags, secret FROM notes ORDER BY id")
        });
        assert!(stored[0] == stored[1] && stored[0].len() > 50_000);
    }
}

#[test]
fn every_item_of_a_long_list_counts_wherever_the_list_stands() {
    let (_database, proxy) = start(&[]);
    let (mut alice, padding) = (proxy.connect("alice"), list(10_000, |n| format!("-{n}")));
    let long = format!("{padding}, NULL, 2, 3, {padding}");
    alice.run("PREPARE p(int[]) AS SELECT id FROM notes WHERE id = ANY ($1)");
    for sql in [
        format!("SELECT id FROM notes WHERE id IN ({long})"),
        format!("SELECT id FROM notes WHERE (id::text || '')::int IN ({long}) AND id = ANY (ARRAY[{long}])"),
        format!("SELECT n FROM notes JOIN (VALUES ({})) v(n) ON n = id", long.replace(',', "),(")),
        format!("UPDATE notes SET body = 'x' WHERE id IN ({long}) RETURNING id"),
        format!("SELECT 0 WHERE ';' = ''; SELECT id FROM notes WHERE id IN ({long}); SELECT 0 WHERE 5 IN ({long});"),
        format!("EXECUTE p(ARRAY[{long}])"),
        format!("PREPARE q AS SELECT id FROM notes WHERE id IN ({long}); EXECUTE q"),
        format!("COPY (SELECT id FROM notes WHERE id IN ({long})) TO STDOUT"),
    ] {
        assert_eq!(alice.ask(&sql), "3", "{}", &sql[..50]);
    }
    assert_eq!(proxy.connect("admin").ask(&format!("SELECT id FROM notes WHERE id IN ({long})")), "2;3");
}

#[test]
fn past_the_budget_a_statement_waits_or_is_refused_and_others_go_on() {
    let (_database, proxy) = start(&["--rewrite-memory", "64", "--pool-timeout", "2s"]);
    let [mut alice, mut bob, mut slow] = ["alice", "bob", "alice"].map(|it| proxy.connect(it));
    assert_eq!([alice.ask(&tangled(3_000)), alice.ask(&tangled(50_000)), alice.ask(IDS)], ["2", "54000", "1;3"]);
    // It has announced a message that takes all the room for long ones, and is slow to send it.
    let hog =
        [parse("", "SELECT length($1)", &[]), bind("", "", &[&"x".repeat(12 << 20)]), execute("", 0), sync()].concat();
    slow.send(&[hog[..10 << 20].to_vec()]);
    let long = format!("SELECT length('{}')", "x".repeat(1 << 20));
    assert_eq!([alice.ask(&long), bob.ask(IDS), bob.ask(&tangled(1_000))], ["53200", "2", "1"]);
    alice.send(&[query(&long)]);
    assert_eq!(slow.batch(&[hog[10 << 20..].to_vec()]).brief(), (12 << 20).to_string());
    assert_eq!(alice.until("Z").brief(), (1 << 20).to_string());
}

#[test]
fn a_client_that_stalls_in_a_long_message_gives_up_its_room() {
    let (_database, proxy) = start(&["--rewrite-memory", "64", "--pool-timeout", "60s"]);
    let [mut alice, mut stalled] = ["alice", "bob"].map(|it| proxy.connect(it));
    stalled.send(&[query(&"x".repeat(12 << 20))[..11 << 20].to_vec()]);
    assert_eq!(alice.ask(&format!("SELECT length('{}')", "x".repeat(1 << 20))), (1 << 20).to_string());
    assert_eq!(stalled.until("E").brief(), "08006");
}

#[test]
fn under_a_limit_on_address_space_it_survives_the_largest_statements() {
    let database = Database::new(SCHEMA);
    for (kibibytes, threads) in [(2 << 20, "1"), (3 << 20, "4")] {
        let mut limited = Command::new("sh");
        limited.args(["-c", &format!("ulimit -v {kibibytes} && exec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_rowgate")]);
        let flags = ["--threads", threads, "--pool-timeout", "80s"];
        let proxy = Proxy::run_by(limited, &database.url(), &[("policy.yaml", POLICY)], &flags);
        // The server need not plan these.
        let unplanned = |sql: String| [parse("", &sql, &[]), sync()].concat();
        let mut alice = proxy.connect("alice");
        let mut sizes = std::iter::successors(Some(100_000), |it| Some(it * 4 / 5));
        let largest = sizes.find(|it| alice.batch(&[unplanned(tangled(*it))]).code.is_none()).unwrap();
        assert!(largest > 20_000, "{largest}");
        let statements = [
            (tangled(largest), ""),
            (tangled(largest), ""),
            (format!("SELECT length('{}')", "x".repeat((16 << 20) - 20)), ""),
            (format!("SELECT length('{}')", "[1,2],".repeat(2_790_000)), ""),
            (format!("SELECT 1{}", "+1".repeat(4_990)), "54001"),
            (format!("SELECT 1{}", ",1".repeat(8_000_000)), "54000"),
        ];
        std::thread::scope(|scope| {
            for (sql, expected) in statements {
                let mut client = proxy.connect("alice");
                scope.spawn(move || assert_eq!(client.batch(&[unplanned(sql)]).brief(), expected));
            }
            assert_eq!(proxy.connect("bob").ask(IDS), "2");
        });
    }
}
