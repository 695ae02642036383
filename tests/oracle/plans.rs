//! Safe conditions keep their indexes, also beside one that can fail.

use crate::support::{Database, Proxy};

const SCHEMA: &str = "
CREATE EXTENSION pg_trgm;
CREATE TABLE accounts (id int PRIMARY KEY, owner text);
CREATE TABLE docs (id bigint PRIMARY KEY, account_id int REFERENCES accounts, title varchar(80), price numeric, tags text[], body jsonb, words tsvector, at timestamptz, code text COLLATE \"C\" GENERATED ALWAYS AS (id::text) STORED UNIQUE);
INSERT INTO accounts SELECT n, CASE WHEN n % 10 > 0 THEN 'alice' END FROM generate_series(1, 3000) n;
INSERT INTO docs SELECT n, n % 3000 + 1, md5(n::text), n, ARRAY[n::text], jsonb_build_object('n', n), to_tsvector('simple', 'w' || n), now() - n * interval '1 hour' FROM generate_series(1, 20000) n;
CREATE INDEX by_account ON docs (account_id);
CREATE INDEX by_price ON docs (price);
CREATE INDEX by_time ON docs (at);
CREATE INDEX by_lower ON docs (lower(title));
CREATE INDEX by_trigram ON docs USING gin (title gin_trgm_ops);
CREATE INDEX by_tags ON docs USING gin (tags);
CREATE INDEX by_body ON docs USING gin (body);
CREATE INDEX by_words ON docs USING gin (words);
CREATE INDEX by_title_words ON docs USING gin (to_tsvector('simple', title));
CREATE INDEX by_code_words ON docs USING gin (to_tsvector('simple', code));
CREATE VIEW listed AS SELECT id, title, code FROM docs;
ANALYZE";

const POLICY: &str = "
version: 1
privileges: { all: { tables: { 'public.*': delete } } }
roles: { user: { privileges: [all], inspect: true } }
policies:
  own: { applies_to: everyone, primary_table: accounts, where: 'owner = :user', constrained: { docs: {} } }
users: { alice: { password_env: PW, roles: [user] } }";

#[test]
fn indexes_are_kept() {
    let database = Database::new(SCHEMA);
    let proxy = Proxy::start(&database, POLICY, &[]);
    let mut alice = proxy.connect("alice");
    let cases: [(&str, &[&str], &str); 27] = [
        ("SELECT * FROM docs WHERE id = 7", &[], "docs_pkey"),
        ("SELECT * FROM docs WHERE id = $1", &["7"], "docs_pkey"),
        ("SELECT * FROM docs WHERE id = ANY ($1)", &["{7,8}"], "docs_pkey"),
        ("SELECT * FROM docs WHERE id IN ($1, $2)", &["7", "8"], "docs_pkey"),
        ("SELECT * FROM docs WHERE id = $1 + 1", &["7"], "docs_pkey"),
        ("SELECT * FROM listed WHERE id = 7", &[], "docs_pkey"),
        ("UPDATE docs SET price = 1 WHERE id = 7", &[], "docs_pkey"),
        ("SELECT * FROM accounts a JOIN docs d ON d.account_id = a.id WHERE a.id = 7", &[], "by_account"),
        ("SELECT * FROM docs WHERE price BETWEEN 5 AND 7.5", &[], "by_price"),
        ("SELECT * FROM docs WHERE at > now() - interval '5 hours'", &[], "by_time"),
        ("SELECT * FROM docs WHERE lower(title) = $1", &["abc"], "by_lower"),
        ("SELECT * FROM docs WHERE title LIKE '%abcde%'", &[], "by_trigram"),
        ("SELECT * FROM docs WHERE title::text ILIKE $1", &["%abcde%"], "by_trigram"),
        ("SELECT * FROM docs WHERE title LIKE '%' || $1 || '%'", &["abcde"], "by_trigram"),
        ("SELECT * FROM docs WHERE title LIKE '%' || $1::varchar || '%'", &["abcde"], "by_trigram"),
        ("SELECT * FROM docs WHERE tags @> ARRAY['7']", &[], "by_tags"),
        ("SELECT * FROM docs WHERE body @> '{\"n\": 7}'", &[], "by_body"),
        ("SELECT * FROM docs WHERE words @@ to_tsquery('simple', 'w7')", &[], "by_words"),
        ("SELECT * FROM docs WHERE words @@ plainto_tsquery($1)", &["w7"], "by_words"),
        ("SELECT * FROM docs WHERE to_tsvector('simple', title) @@ to_tsquery($1)", &["w7"], "by_title_words"),
        ("SELECT * FROM docs WHERE to_tsvector('simple'::regconfig, title) @@ 'w7'", &[], "by_title_words"),
        ("SELECT * FROM docs WHERE at > '2100-01-01'::date + 1", &[], "by_time"),
        ("SELECT * FROM docs WHERE (id = 7 OR at > '2100-01-01'::date + 1)", &[], "by_time"),
        ("SELECT * FROM docs WHERE at IN ('2020-01-03'::date, '2020-01-05'::date)", &[], "by_time"),
        ("SELECT * FROM listed WHERE to_tsvector('simple', code) @@ 'w7'", &[], "by_code_words"),
        ("SELECT * FROM docs WHERE (id, price) = (7, 7)", &[], "Index"),
        ("SELECT * FROM (TABLE docs UNION ALL TABLE docs) d WHERE code = '7'", &[], "docs_code_key"),
    ];
    for (sql, values, index) in cases {
        for beside in ["", " AND title::int > 0"] {
            let plan = alice.extended(&format!("EXPLAIN {sql}{beside}"), values).ok().rows.join("\n");
            assert!(plan.contains(index) && !plan.contains("Seq Scan on docs"), "{sql}{beside}\n{plan}");
        }
    }
}

/// As a join, the policy could come after another table's condition, whose error would then show that a hidden
/// row exists.
#[test]
fn a_condition_that_can_fail_keeps_policies_at_their_scans() {
    let database = Database::new(SCHEMA);
    let proxy = Proxy::start(&database, POLICY, &[]);
    let mut alice = proxy.connect("alice");
    let mut is_joined = |from: &str, condition: &str| {
        let plan = alice.run(&format!("EXPLAIN SELECT docs.id FROM {from} WHERE {condition}"));
        // Without the policy, two tables make one join.
        plan.matches("Join  (").count() + plan.matches("Nested Loop  (").count() > from.matches(',').count()
    };
    let two = "docs, unnest(ARRAY[1])";
    assert!(is_joined(two, "price > 5") && is_joined(two, "at > now() - interval '1 day'"));
    for condition in ["title::int > 0", "title ~ 'a'", "NOT title::bool", "id = 1 OR title::int > 0"] {
        assert!(!is_joined(two, condition), "{condition}");
        assert!(is_joined("docs", condition), "alone, a guard is enough for {condition}");
    }
    assert!(!is_joined("docs", "random() < 0.5") && !is_joined(two, "random() < 0.5"));
}

/// A guard repeats the policy as a subplan, whose estimated cost starts the JIT compiler.
#[test]
fn a_table_is_filtered_first_only_where_no_index_helps() {
    let database = Database::new(SCHEMA);
    let proxy = Proxy::start(&database, POLICY, &[]);
    let mut alice = proxy.connect("alice");
    let plan = alice.run("EXPLAIN SELECT count(*) FROM docs WHERE title::int > 0");
    assert!(plan.contains("Subquery Scan") && !plan.contains("SubPlan"), "{plan}");
    for sql in [
        "SELECT min(price), max(price) FROM docs",
        "SELECT max(price) FROM docs WHERE title::int > 0",
        "SELECT * FROM docs WHERE title::int > 0 ORDER BY price LIMIT 1",
    ] {
        let plan = alice.run(&format!("EXPLAIN {sql}"));
        assert!(plan.contains("by_price"), "{plan}");
    }
}

/// The index shows that no text is too long under its own configuration, and under no other.
#[test]
fn a_text_search_index_vouches_only_for_its_configuration() {
    let database = Database::new(
        "CREATE TABLE accounts (id int PRIMARY KEY, owner text);
        CREATE TABLE docs (id int PRIMARY KEY, account_id int REFERENCES accounts, title text);
        CREATE TEXT SEARCH CONFIGURATION public.wordless (PARSER = default);
        CREATE INDEX ON docs USING gin (to_tsvector('public.wordless', title));
        CREATE SCHEMA other;
        CREATE TEXT SEARCH CONFIGURATION other.wordless (COPY = simple);
        INSERT INTO accounts VALUES (1, 'alice'), (2, 'bob');
        INSERT INTO docs VALUES (1, 1, 'word');
        INSERT INTO docs SELECT 2, 2, string_agg(md5(n::text), ' ') FROM generate_series(1, 40000) n",
    );
    let proxy = Proxy::start(&database, POLICY, &[]);
    let mut alice = proxy.connect("alice");
    alice.run("SET search_path = other, public");
    // The first comes first so that its cached rewrite could serve the others.
    for (configuration, count) in
        [("'public.wordless'", "0"), ("'simple'", "1"), ("'simple'::regconfig", "1"), ("'wordless'", "1")]
    {
        let sql = format!("SELECT count(*) FROM docs WHERE to_tsvector({configuration}, title) @@ 'word'");
        assert_eq!(alice.ask(&sql), count, "{sql}");
    }
}

#[test]
fn on_a_server_newer_than_those_tested_no_policy_becomes_a_join() {
    let database = Database::new(&format!(
        "{SCHEMA}; ALTER FUNCTION pg_catalog.current_setting(text) RENAME TO true_setting;
        CREATE FUNCTION pg_catalog.current_setting(text) RETURNS text STABLE
            RETURN CASE WHEN $1 = 'server_version_num' THEN '990000' ELSE pg_catalog.true_setting($1) END"
    ));
    let proxy = Proxy::start(&database, POLICY, &[]);
    assert_eq!(proxy.log().matches("PostgreSQL 99 is newer than").count(), 1, "{}", proxy.log());
    let mut alice = proxy.connect("alice");
    for sql in ["SELECT sum(price * 2) FROM docs", "SELECT * FROM docs WHERE price > 5", "DELETE FROM docs"] {
        let plan = alice.run(&format!("EXPLAIN {sql}"));
        assert!(plan.contains("SubPlan") && !plan.contains("Join") && !plan.contains("Nested Loop"), "{plan}");
    }
    assert_eq!(alice.ask("SELECT count(*) FROM docs"), "18000");
}
