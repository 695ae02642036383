//! Each part of the security model, over the wire, on the example policies.

use crate::support::client::{message, query};
use crate::support::{Client, Database, Proxy, eventually, read, repository};

/// The ERP example, with more YAML beside it.
fn erp(more: &str) -> (Database<'static>, Proxy) {
    let database = Database::new(&read("fixtures/erp.sql"));
    let proxy = erp_proxy(&database, more);
    (database, proxy)
}

fn erp_proxy(database: &Database<'_>, more: &str) -> Proxy {
    let names = ["data.yaml", "roles.yaml", "policies.yaml", "users.yaml", "order_form.sql"];
    let (texts, more) = (names.map(|it| read(&format!("policies/erp/{it}"))), format!("version: 1\n{more}"));
    let files: Vec<(&str, &str)> =
        names.into_iter().zip(texts.iter().map(String::as_str)).chain([("policy.yaml", more.as_str())]).collect();
    Proxy::with_files(&database.url(), &files, &[])
}

/// Each line is `user: SQL => rows or SQLSTATE`, and is rolled back.
#[track_caller]
fn check(proxy: &Proxy, lines: &str) {
    let mut admin = proxy.connect("admin");
    for line in lines.lines().map(str::trim).filter(|it| !it.is_empty()) {
        let ((user, sql), expected) =
            line.rsplit_once(" =>").map(|(case, expected)| (case.split_once(": ").unwrap(), expected.trim())).unwrap();
        for run in [Client::simple, |client: &mut Client, sql: &str| client.extended(sql, &[])] {
            let (setup, sql) = sql.rsplit_once("; ").unwrap_or(("", sql));
            let started = admin.simple(&format!("BEGIN; SET LOCAL rowgate.act_as = {user}; {setup}"));
            let answer = if started.code.is_some() { started } else { run(&mut admin, sql) };
            assert_eq!(answer.brief(), expected, "{line}\n{}", answer.error);
            admin.run("ROLLBACK");
        }
    }
}

#[test]
fn tables_are_protected_by_levels_lists_and_overrides() {
    let (_database, proxy) = erp("");
    check(&proxy, "
        webapp: SELECT count(*) FROM currencies => 2
        webapp: DELETE FROM currencies => 42501
        alice: INSERT INTO order_log VALUES (101, 'called') =>
        alice: INSERT INTO order_log VALUES (101, 'called') RETURNING note => 42501
        alice: SELECT * FROM order_log => 42501
        alice: DELETE FROM customers => 42501
        alice: SELECT user_name FROM employees WHERE salary > 0 => alice
        alice: SELECT id FROM open_orders ORDER BY id => 101;102;105
        alice: EXPLAIN SELECT 1 => 42501
        alice: EXPLAIN (REWRITE) SELECT 1 => 42501
        victor: SELECT id FROM sales_lines ORDER BY id => 1;3
        victor: SELECT * FROM prices => 42501
        victor: SELECT id FROM sales_orders FOR UPDATE => 42501
        heidi: SELECT count(*), count(credit_limit) FROM customers => 4|0
        heidi: DELETE FROM payments => 42501
        frank: UPDATE purchase_lines SET item_id = 2 WHERE id = 1 RETURNING item_id => 2
        erin: UPDATE purchase_lines SET item_id = 2 WHERE id = 1 => 42501
        erin: UPDATE purchase_lines SET item_id = 1, quantity = 9 WHERE id = 1 RETURNING item_id, quantity => 1|9
        erin: SELECT rowgate.has_access('purchase_lines.item_id', 'update'), rowgate.has_access('purchase_lines', 'delete') => f|t");
}

#[test]
fn policies_combine_by_operation_union_and_bypass() {
    let (_database, proxy) = erp("
policies:
  only_open: { applies_to: { role: credit_manager }, primary_table: sales_orders, where: total < 1000, operations: [update, delete] }
  off: { applies_to: everyone, primary_table: sales_orders, where: 'false', enabled: false }
users:
  twofold: { roles: [sales_rep, credit_manager] }
  lifted: { roles: [sales_rep, auditor] }");
    check(&proxy, "
        carol: SELECT count(*) FROM sales_orders => 5
        carol: SELECT id FROM sales_orders ORDER BY id FOR UPDATE => 102;104;105
        carol: DELETE FROM sales_orders WHERE id < 103 RETURNING id => 102
        carol: UPDATE sales_orders SET total = 5000 WHERE id = 102 => 42501
        carol: INSERT INTO sales_orders (id, customer_id, total) VALUES (101, 1, 1) ON CONFLICT (id) DO UPDATE SET total = 1 => 42501
        carol: MERGE INTO sales_orders USING (VALUES (101)) v(n) ON id = n WHEN MATCHED THEN DELETE => 42501
        carol: DECLARE c CURSOR FOR SELECT id FROM sales_orders WHERE id = 101; MOVE c; UPDATE sales_orders SET total = 1 WHERE CURRENT OF c => 42501
        twofold: SELECT count(*) FROM sales_orders => 0
        lifted: SELECT count(*) FROM sales_orders => 5");
}

#[test]
fn roles_hold_in_their_companies() {
    let (database, _) = erp("");
    database.connect().run("CREATE VIEW totals AS SELECT company_id, sum(amount) FROM ledger_entries GROUP BY 1");
    let proxy = erp_proxy(&database, "
privileges: { totals: { tables: { totals: read } } }
roles: { analyst: { privileges: [totals] }, blind: { includes: [auditor], overrides: { fields: { ledger_entries.amount: none } } } }
policies: { gains: { applies_to: { role: analyst }, primary_table: ledger_entries, where: amount > 0 } }
users:
  mixed: { roles: [{ role: accountant, companies: us }, blind] }
  ana: { roles: [{ role: analyst, companies: [de] }] }
  partly: { roles: [analyst, { role: auditor, companies: [de] }] }");
    check(
        &proxy,
        "
        dave: SELECT id FROM ledger_entries ORDER BY id => 3;4
        dave: INSERT INTO ledger_entries VALUES (9, 'us', 'x', 1) => 42501
        dave: UPDATE ledger_entries SET company_id = 'us' => 42501
        dave: SET LOCAL rowgate.company = us; SELECT id FROM ledger_entries => 42501
        grace: SELECT count(*) FROM ledger_entries => 4
        grace: SET LOCAL rowgate.company = us; SELECT id FROM ledger_entries ORDER BY id => 1;2
        grace: SET LOCAL rowgate.company = us; INSERT INTO ledger_entries VALUES (9, 'de', 'x', 1) => 42501
        heidi: SET LOCAL rowgate.company = 'de\", \"us'; SELECT count(*) FROM ledger_entries => 0
        mixed: SELECT count(*), count(amount) FROM ledger_entries => 4|2
        mixed: WITH u AS (UPDATE ledger_entries SET account = 'x' RETURNING id) SELECT id FROM u ORDER BY id => 1;2
        ana: SELECT * FROM totals => de|2210.00
        partly: SELECT * FROM totals ORDER BY 1 => de|410.00;us|5130.00",
    );
}

#[test]
fn valid_time_limits_each_period() {
    let (database, _) = erp("");
    database.connect().run("CREATE TABLE shifts (id int, starts timestamp, ends timestamptz);
        INSERT INTO shifts VALUES (1, NULL, now()), (2, now() AT TIME ZONE 'America/New_York', NULL), (3, now() AT TIME ZONE 'America/New_York' + '1 hour', NULL)");
    let proxy = erp_proxy(
        &database,
        "
tables: { shifts: { valid_time: { from: starts, to: ends } } }
privileges: { price: { tables: { prices: create, shifts: read } } }
roles:
  pricer: { privileges: [price] }
  present: { includes: [pricer], valid_time: { past: none, future: none } }
  planner: { includes: [present], valid_time: { future: update } }
  keeper: { includes: [buyer], valid_time: { past: read } }
users: { kim: { roles: [keeper] }, pia: { roles: [pricer] }, pat: { roles: [present] }, pam: { roles: [planner] } }",
    );
    check(
        &proxy,
        "
        alice: SELECT price FROM prices WHERE item_id = 1 ORDER BY 1 => 55.00;60.00
        frank: UPDATE prices SET price = 54 WHERE price = 55 RETURNING price => 54.00
        pia: UPDATE prices SET price = 54 WHERE price = 55 RETURNING price =>
        pia: UPDATE prices SET valid_to = current_date - 2 WHERE price = 60 => 42501
        pia: INSERT INTO prices VALUES (2, 1, '2001-01-01', '2002-01-01') => 42501
        pam: UPDATE prices SET price = 67 WHERE price = 66 RETURNING price => 67.00
        pam: INSERT INTO prices VALUES (2, 1, '2100-01-01') => 42501
        frank: SELECT rowgate.has_access('prices', 'correct') => t
        kim: SELECT rowgate.has_access('prices', 'correct') => f
        pat: SELECT id FROM shifts => 2
        pat: SET LOCAL timezone = 'Asia/Tokyo'; SELECT id FROM shifts => 2
        pam: SELECT id FROM shifts ORDER BY id => 2;3",
    );
}

#[test]
fn constructs_are_as_fresh_as_their_refresh_says() {
    let construct = |name, refresh, rows| {
        format!(
            "  {name}: {{ refresh: {refresh}, query: 'SELECT g.group_id, n FROM group_members g, generate_series(1, {rows}) n WHERE user_name = :context' }}\n"
        )
    };
    let policy = |name| {
        format!(
            "  {name}: {{ applies_to: {{ role: {name} }}, primary_table: customers, where: 'EXISTS (SELECT FROM {name} c WHERE c.group_id = customers.group_id)' }}\n"
        )
    };
    let names = ["live", "sticky", "timed", "large"];
    let yaml = [
        format!(
            "constructs:\n{}{}{}{}",
            construct("live", "per_invocation", 1),
            construct("sticky", "per_session", 2),
            construct("timed", "300ms", 1),
            construct("large", "1h", 1_001)
        ),
        format!("policies:\n{}roles:\n", names.map(policy).concat()),
        names.map(|it| format!("  {it}: {{ privileges: [view_orders], inspect: true }}\n")).concat(),
        format!("users:\n{}", names.map(|it| format!("  {it}: {{ roles: [{it}] }}\n")).concat()),
    ];
    let (database, proxy) = erp(&yaml.concat());
    let seen = |client: &mut Client, user: &str, context: &str| {
        client.run(&format!("SET rowgate.act_as = {user}; SET rowgate.context = {context}"));
        client.extended("SELECT id FROM customers ORDER BY id", &[]).ok().brief()
    };
    let mut app = proxy.connect("webapp");
    assert_eq!(names.map(|it| [seen(&mut app, it, "alice"), seen(&mut app, it, "bob")]), [["1;2", "3;4"]; 4]);
    let plans = names
        .map(|it| app.run(&format!("SET rowgate.act_as = {it}; EXPLAIN TABLE customers")).contains("group_members"));
    assert_eq!(plans, [true, false, false, true]);
    database.connect().run("DELETE FROM group_members WHERE user_name = 'alice'");
    assert_eq!(["live", "sticky", "large"].map(|it| seen(&mut app, it, "alice")), ["", "1;2", ""]);
    assert_eq!(seen(&mut proxy.connect("webapp"), "sticky", "alice"), "");
    eventually("the timed construct was computed again", || seen(&mut app, "timed", "alice").is_empty());
    proxy.reload(&format!("version: 1\n{}", yaml.concat()));
    assert_eq!(seen(&mut app, "sticky", "alice"), "");
}

#[test]
fn assignments_reach_open_connections_and_trouble_takes_only_grants() {
    let (database, _) = erp("");
    let mut direct = database.connect();
    direct.run("CREATE TABLE jobs (who text, job text, company text)");
    let proxy = erp_proxy(&database, "
policies: { no_payments: { applies_to: { role: warehouse_clerk }, primary_table: payments, where: 'false' } }
assignments:
  reps: { role: sales_rep, query: \"SELECT who FROM jobs WHERE job = 'rep'\", every: 100ms }
  clerks: { role: warehouse_clerk, query: \"SELECT who FROM jobs WHERE job = 'clerk'\", every: 100ms }
  books: { role: accountant, query: \"SELECT who, company FROM jobs WHERE job = 'books'\", every: 100ms }
users: { ivan: { password_env: PW, roles: [vendor], attributes: {} }, judy: { password_env: PW, roles: [credit_manager] } }");
    let [mut ivan, mut judy, mut grace] = ["ivan", "judy", "grace"].map(|it| proxy.connect(it));
    direct.run("INSERT INTO jobs VALUES ('ivan', 'books', 'de'), ('judy', 'rep', NULL), ('grace', 'clerk', NULL)");
    eventually("ivan kept books in one company", || ivan.ask("SELECT count(*) FROM ledger_entries") == "2");
    eventually("judy became a sales rep", || judy.ask("SELECT count(*) FROM customers") == "0");
    eventually("the withheld role brought its policy", || grace.ask("SELECT count(*) FROM payments") == "0");
    assert_eq!(grace.ask("TABLE receipts"), "42501");
    assert!(proxy.log().contains("receive_and_pay"));
    direct.run("ALTER TABLE jobs RENAME TO gone");
    eventually("the grants were withdrawn", || {
        ivan.ask("TABLE ledger_entries") == "42501" && proxy.log().matches("grants nothing").count() == 3
    });
    assert_eq!(judy.run("SELECT count(*) FROM customers"), "0");
    direct.run("ALTER TABLE gone RENAME TO jobs");
    eventually("they came back", || ivan.ask("SELECT count(*) FROM ledger_entries") == "2");
}

#[test]
fn entry_points_give_and_narrow_permissions() {
    let (_database, proxy) = erp("");
    check(
        &proxy,
        "
        alice: SELECT count(*) FROM vendors => 2
        alice: SET LOCAL rowgate.entry_point = order_form; DELETE FROM sales_lines WHERE id < 4 RETURNING id => 1;2
        alice: SET LOCAL rowgate.entry_point = order_form; SELECT * FROM employees => 42501
        alice: SET LOCAL rowgate.entry_point = order_form; UPDATE customers SET name = 'x' => 42501
        carol: SET LOCAL rowgate.entry_point = order_form; SELECT post_invoice(101) => 42501
        victor: SET LOCAL rowgate.entry_point = order_form; SELECT count(*) FROM sales_orders => 2
        victor: DELETE FROM sales_lines => 42501
        frank: SET LOCAL rowgate.entry_point = order_form; SELECT 1 => 42501",
    );
}

#[test]
fn functions_need_a_grant_and_checked_ones_full_access() {
    let (database, _) = erp("");
    database.connect().run("
        CREATE FUNCTION total() RETURNS numeric RETURN (SELECT sum(total) FROM sales_orders);
        CREATE FUNCTION total(code text) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM currencies';
        CREATE FUNCTION nested() RETURNS numeric LANGUAGE plpgsql AS 'DECLARE t numeric; BEGIN t := total(); RETURN t; END';
        CREATE FUNCTION declared() RETURNS numeric LANGUAGE plpgsql AS '
          DECLARE c CURSOR FOR SELECT WHERE 1 = 1; BEGIN DECLARE r record := (SELECT o FROM sales_orders o WHERE id = 103); BEGIN RETURN r.total; END; END';
        CREATE VIEW totals AS SELECT total();
        CREATE FUNCTION viewed() RETURNS numeric RETURN (SELECT * FROM totals);
        CREATE FUNCTION dotted(sql text) RETURNS text LANGUAGE sql AS 'SELECT sql';
        CREATE PROCEDURE count_orders(OUT n bigint) LANGUAGE sql AS 'SELECT count(*) FROM sales_orders'");
    let proxy = erp_proxy(
        &database,
        "
functions: { total: { mode: checked }, nested: { mode: checked }, declared: { mode: checked },
  viewed: { mode: checked }, dotted: { mode: checked } }
privileges: { call: { functions: [total, nested, declared, viewed, dotted, count_orders, post_invoice], tables: { totals: read } } }
roles: { caller: { privileges: [call] } }
users: { rep: { roles: [sales_rep, caller] }, boss: { roles: [credit_manager, caller] } }",
    );
    check(
        &proxy,
        "
        alice: CALL count_orders(NULL) => 42501
        rep: CALL count_orders(NULL) => 5
        rep: SELECT total('x') => 2
        rep: SELECT total() => 42501
        rep: SELECT nested() => 42501
        rep: SELECT declared() => 42501
        boss: SELECT declared() => 3300.00
        rep: SELECT viewed() => 42501
        boss: SELECT viewed() => 6030.00
        boss: SELECT dotted('x') => x
        rep: SELECT post_invoice(103) => 42501
        boss: SELECT nested() => 6030.00
        carol: SELECT post_invoice(103); SELECT status FROM sales_orders WHERE id = 103 => invoiced",
    );
    proxy
        .connect("admin")
        .run("CREATE OR REPLACE FUNCTION total() RETURNS numeric RETURN (SELECT sum(amount) FROM payments)");
    check(&proxy, "boss: SELECT nested() => 42501");
    proxy
        .connect("admin")
        .run("CREATE OR REPLACE FUNCTION dotted(sql text) RETURNS text LANGUAGE sql AS 'SELECT (sql).ts_stat::text'");
    check(&proxy, "boss: SELECT dotted('SELECT to_tsvector(name) FROM customers') => 42501");
}

#[test]
fn features_switch_off_tables_fields_and_entry_points() {
    let soon = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(5);
    let (_database, proxy) = erp(&format!(
        "
features:
  old: {{ expires: 2020-01-01 }}
  paying: {{ requires: [old], tables: [payments] }}
  trial: {{ expires: '{soon}', entry_points: [order_form] }}"
    ));
    check(
        &proxy,
        "
        alice: SELECT * FROM customs_declarations => 42501
        grace: SELECT * FROM payments => 42501
        heidi: SELECT count(tariff_code) FROM items => 0
        admin: SELECT count(tariff_code) FROM items => 2",
    );
    let mut victor = proxy.connect("victor");
    eventually("the trial ended", || victor.ask("SELECT count(*) FROM sales_orders") == "42501");
}

#[test]
fn the_saas_example_keeps_tenants_apart() {
    let database = Database::new(&read("fixtures/saas.sql"));
    let proxy =
        Proxy::with_files(&database.url(), &[], &["--policy", repository("policies/saas.yaml").to_str().unwrap()]);
    let mut app = proxy.connect("app");
    let cases = [
        "SELECT count(*) FROM tasks",
        "SET rowgate.tenant_id = 2; SELECT title FROM tasks",
        "INSERT INTO tasks (project_id, title) VALUES (1, 'x')",
    ];
    assert_eq!(cases.map(|it| app.ask(it)), ["42501", "Sign the lease", "42501"]);
}

/// Before PostgreSQL 18 the function does not exist.
#[test]
fn the_state_of_a_sequence_follows_its_table() {
    let (database, proxy) = erp("");
    let states =
        "SELECT last_value FROM unnest('{customers_id_seq,payments_id_seq}'::regclass[]) s, pg_get_sequence_data(s)";
    assert_eq!(proxy.connect("alice").ask(states), if database.version() >= 18 { "4;" } else { "42883" });
}

/// From PostgreSQL 18 the columns are virtual, and a hidden row can hold what makes one fail.
#[test]
fn generated_columns_neither_fail_on_hidden_rows_nor_show_hidden_inputs() {
    let database = Database::new("");
    let (kind, hidden) = if database.version() >= 18 { ("VIRTUAL", "POISON") } else { ("STORED", "2") };
    database.connect().run(&format!(
        "CREATE TABLE teams (id int PRIMARY KEY, owner text);
         CREATE TABLE pay (id int PRIMARY KEY, team int REFERENCES teams, note text, salary int,
           number int GENERATED ALWAYS AS (note::int) {kind}, bonus int GENERATED ALWAYS AS (salary / 10) {kind});
         INSERT INTO teams VALUES (1, 'ann'), (2, 'ben'); INSERT INTO pay VALUES (1, 1, '1', 50), (2, 2, '{hidden}', 70); ANALYZE"
    ));
    let policy = "
version: 1
tables: { pay: { fields: { salary: trim } } }
privileges: { all: { tables: { pay: delete, teams: read } } }
roles: { staff: { privileges: [all] } }
policies: { own: { applies_to: everyone, primary_table: teams, where: 'owner = :user', constrained: { pay: {} } } }
users: { ann: { password_env: PW, roles: [staff] } }";
    let proxy = Proxy::start(&database, policy, &[]);
    let mut ann = proxy.connect("ann");
    for planner in ["RESET ALL", "SET enable_hashjoin = off", "SET enable_nestloop = off"] {
        ann.run(planner);
        for (sql, expected) in [
            ("TABLE pay", "1|1|1||1|"),
            ("SELECT id FROM pay WHERE number = 1", "1"),
            ("SELECT id FROM pay WHERE number IS NULL OR bonus = 5", ""),
            ("SELECT id FROM pay p WHERE p IS NOT NULL OR number > 0", "1"),
            ("SELECT id FROM pay p WHERE p IS NULL", ""),
            ("SELECT p.id FROM pay p JOIN generate_series(1, 2) n ON n = p.number", "1"),
            ("SELECT p.id FROM pay p JOIN (SELECT 1 AS number) n USING (number)", "1"),
            ("SELECT p.number FROM generate_series(1, 2) n LEFT JOIN pay p ON p.id = n ORDER BY 1", "1;"),
            ("SELECT DISTINCT number FROM pay ORDER BY number", "1"),
            ("UPDATE pay SET note = '1' WHERE number = 1 RETURNING number, bonus", "1|"),
            ("DELETE FROM pay p WHERE p IS NULL", ""),
            ("MERGE INTO pay p USING (SELECT 2 AS n) s ON p.number = n WHEN MATCHED THEN DELETE", ""),
            ("INSERT INTO pay VALUES (2, 1) ON CONFLICT (id) DO UPDATE SET note = '1' WHERE pay.number = 2", "42501"),
            ("DELETE FROM pay WHERE number = 2 RETURNING id", ""),
        ] {
            assert_eq!(ann.ask(sql), expected, "{planner}: {sql}");
        }
    }
}

#[test]
fn a_field_check_takes_no_collation_or_rounding_from_the_client() {
    let database = Database::new(
        "CREATE DOMAIN label AS text COLLATE \"C\";
         CREATE TABLE items (id int, code text COLLATE \"C\", kind label, secret text, rate float8 DEFAULT 1);
         INSERT INTO items VALUES (1, 'a', 'a', 'hidden', 1)",
    );
    let policy = "
        version: 1
        tables: { items: { fields: { secret: trim, rate: trim } } }
        privileges:
          work:
            tables: { items: create }
            fields:
              items.secret: { access: read, where: \"code > 'a' OR kind > 'a'\" }
              items.rate: { access: create, where: id = 1 }
        roles: { worker: { privileges: [work] } }
        users: { alice: { password_env: PW, roles: [worker] } }";
    let proxy = Proxy::start(&database, policy, &[]);
    let mut alice = proxy.connect("alice");
    for column in ["code", "kind"] {
        let update = |value: &str| format!("UPDATE items SET {column} = {value} RETURNING secret IS NULL");
        assert_eq!([alice.ask(&update("'B'")), alice.ask(&update("'{'"))], ["t", "42501"]);
        // Where the server has ICU, that sorts this before the letters.
        for name in alice.simple("SELECT collname FROM pg_collation WHERE collname IN ('POSIX', 'en-x-icu')").rows {
            assert_eq!(alice.ask(&update(&format!("'{{' COLLATE \"{name}\""))), "42501");
        }
    }
    alice.run("SET extra_float_digits = -15; INSERT INTO items (id, rate) VALUES (2, 1)");
    assert_eq!(alice.ask("INSERT INTO items (id, rate) VALUES (3, 1.4)"), "42501");
}

#[test]
fn the_collation_of_a_domain_shows_no_hidden_row() {
    let database = Database::new(
        "CREATE DOMAIN label AS text COLLATE \"C\";
         CREATE TYPE pair AS (first text COLLATE \"POSIX\", second int);
         CREATE TABLE items (id int, kind label, kinds label[], code text COLLATE \"POSIX\", both_parts pair);
         INSERT INTO items VALUES (1, 'a', '{a}', 'a', ('a', 1))",
    );
    let policy = "
        version: 1
        privileges: { work: { tables: { items: read } } }
        roles: { worker: { privileges: [work] } }
        policies: { none: { applies_to: { role: worker }, primary_table: items, where: \"id::text::int + 0 + 0 + 0 = 0\" } }
        users: { alice: { password_env: PW, roles: [worker] } }";
    let proxy = Proxy::start(&database, policy, &[]);
    let mut alice = proxy.connect("alice");
    // Each of these fails on any row, since its two sides have different collations.
    for condition in ["kind = code", "code = ANY (kinds)", "kind = first"] {
        let sql = format!("SELECT count(*) FROM (SELECT *, (both_parts).* FROM items) i WHERE {condition}");
        assert_eq!((database.connect().ask(&sql), alice.ask(&sql)), ("42P22".to_owned(), "0".to_owned()), "{sql}");
    }
}

#[test]
fn null_is_stored_wherever_the_user_may_write_the_field() {
    let database = Database::new(
        "CREATE TABLE projects (id int PRIMARY KEY, owner text, company text, budget int DEFAULT 7);
         INSERT INTO projects VALUES (1, 'ann', 'us', 5)",
    );
    let policy = "
        version: 1
        tables: { projects: { company: company, fields: { budget: trim } } }
        privileges:
          work: { tables: { projects: create } }
          own: { fields: { projects.budget: { access: create, where: owner = :user } } }
          any: { fields: { projects.budget: create } }
          revise: { fields: { projects.budget: update } }
        roles: { worker: { privileges: [work] }, owner: { privileges: [own] }, local: { privileges: [any] }, editor: { privileges: [revise] } }
        users:
          ann: { password_env: PW, roles: [worker, owner] }
          ben: { password_env: PW, roles: [worker, { role: local, companies: us }] }
          cy: { password_env: PW, roles: [worker, editor] }";
    let (proxy, mut direct) = (Proxy::start(&database, policy, &[]), database.connect());
    let upsert =
        "INSERT INTO projects VALUES (1, 'ann', 'us', NULL) ON CONFLICT (id) DO UPDATE SET budget = excluded.budget";
    let mut stored = || {
        let rows = direct.run("SELECT id, budget FROM projects ORDER BY id");
        direct.run("DELETE FROM projects WHERE id > 1; UPDATE projects SET budget = 5");
        rows
    };
    // Row 2 is the user's to fill, and row 3 is not.
    let rows = "VALUES (2, 'ann', 'us', NULL::int), (3, 'bob', 'de', NULL)";
    for user in ["ann", "ben"] {
        let mut client = proxy.connect(user);
        for (sql, expected) in [
            (format!("INSERT INTO projects {rows}"), "1|5;2|;3|7"),
            (format!("INSERT INTO projects SELECT * FROM ({rows}) v"), "1|5;2|;3|7"),
            (format!("WITH w AS (INSERT INTO projects {rows}) SELECT"), "1|5;2|;3|7"),
            ("INSERT INTO projects VALUES (2, 'ann', 'us', DEFAULT)".to_owned(), "1|5;2|7"),
            ("INSERT INTO projects VALUES (2, 'ann' || left(random()::text, 0), 'us', NULL)".to_owned(), "1|5;2|"),
            (upsert.to_owned(), "1|"),
            ("MERGE INTO projects p USING (SELECT 2) s(id) ON p.id = s.id WHEN NOT MATCHED THEN INSERT VALUES (id, 'ann', 'us', NULL)".to_owned(), "1|5;2|"),
        ] {
            client.run(&sql);
            assert_eq!(stored(), expected, "{user}: {sql}");
        }
        client.extended("INSERT INTO projects VALUES ($1, $2, $3, nullif($4, 0))", &["2", "ann", "us", "0"]).ok();
        assert_eq!(stored(), "1|5;2|");
        let data = message(b'd', &[b"2\tann\tus\t\\N\n3\tbob\tde\t\\N\n"]);
        client.batch(&[query("COPY projects FROM STDIN"), data, message(b'c', &[])]).ok();
        assert_eq!(stored(), "1|5;2|;3|7");
        let unknown = "left(random()::text, 0)";
        assert_eq!(client.ask(&format!("INSERT INTO projects VALUES (3, {unknown}, {unknown}, NULL)")), "42501");
    }
    proxy.connect("cy").run(&format!("{upsert}; INSERT INTO projects {rows}"));
    assert_eq!(stored(), "1|;2|7;3|7");
}
