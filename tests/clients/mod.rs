//! Real drivers and tools, each at its ordinary work as a restricted user. `make test` installs them.

use std::process::Command;

use crate::support::{Database, Proxy, finished, psql, read, repository, tool};

fn start() -> (Database<'static>, Proxy) {
    let database = Database::new(&read("tests/clients/schema.sql"));
    let proxy = Proxy::start(
        &database,
        &read("tests/clients/policy.yaml"),
        &["--pool-mode", "transaction", "--pool-size", "3"],
    );
    (database, proxy)
}

#[track_caller]
fn succeeds(command: &mut Command) -> String {
    let (status, output) = finished(command);
    assert_eq!(status, 0, "{output}");
    output
}

/// The program, with the block of `docs/applications.md` under this heading put in its place.
fn with_documented_lines(proxy: &Proxy, program: &str, heading: &str) -> String {
    let page = read("docs/applications.md");
    let block = page
        .split(&format!("### {heading}\n"))
        .nth(1)
        .unwrap()
        .split("```")
        .nth(1)
        .unwrap()
        .split_once('\n')
        .unwrap()
        .1;
    let source = read(&format!("tests/clients/{program}"));
    let (before, after) = source.split_once("The documented lines go here.").unwrap();
    proxy.write(program, &format!("{before}\n{block}{after}"));
    proxy.folder.path().join(program).display().to_string()
}

fn python(proxy: &Proxy, program: &str) {
    succeeds(
        Command::new(repository("target/clients/python/bin/python"))
            .arg(program)
            .arg(proxy.port.to_string())
            .arg(&proxy.database),
    );
}

#[test]
fn psql_browses_and_copies() {
    let (database, proxy) = start();
    let (status, output) = psql(
        &proxy.url("alice"),
        &["\\d", "\\d+ notes", "\\l", "\\dt+", "\\dn", "\\df", "\\di", "\\dx", "\\du", "\\dp", "\\dT", "\\dv"],
    );
    assert!(
        status == 0 && output.contains("secret") && output.contains(&database.name) && !output.contains("internal|"),
        "{output}"
    );
    proxy.write("rows.csv", "10,alice,copied\n");
    let load = format!("\\copy notes (id, owner, body) FROM '{}/rows.csv' CSV", proxy.folder.path().display());
    assert_eq!(
        psql(&proxy.url("alice"), &[&load, "\\copy (SELECT id FROM notes ORDER BY id) TO STDOUT"]),
        (0, "COPY 1\n1\n3\n10\n".to_owned())
    );
}

#[test]
fn pg_dump_dumps_what_the_user_sees() {
    let (_database, proxy) = start();
    for style in ["--no-owner", "--inserts"] {
        let dump = succeeds(tool("pg_dump").args(["-t", "notes", style, &proxy.url("alice")]));
        assert!(
            dump.contains("three") && !dump.contains("two") && !dump.contains("stored") && !dump.contains("internal"),
            "{dump}"
        );
    }
}

#[test]
fn pgbench_runs_in_all_three_modes() {
    let database = Database::new("");
    succeeds(tool("pgbench").args(["-i", "-q", &database.url()]));
    let policy = "
version: 1
privileges: { bank: { tables: { 'public.*': delete } } }
roles: { teller: { privileges: [bank] } }
policies:
  branch: { applies_to: everyone, primary_table: pgbench_branches, where: \"bid = 1 AND :user = 'ann'\", constrained: { pgbench_accounts: { join: { bid: bid } }, pgbench_history: { join: { bid: bid } } } }
users: { ann: { password_env: PW, roles: [teller] } }";
    let proxy = Proxy::start(&database, policy, &["--pool-mode", "transaction", "--pool-size", "2"]);
    for mode in ["simple", "extended", "prepared"] {
        succeeds(tool("pgbench").args(["-n", "-c", "4", "-j", "4", "-t", "25", "-M", mode, &proxy.url("ann")]));
    }
    assert_eq!(
        database
            .connect()
            .run("SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts) FROM pgbench_history"),
        "300|t"
    );
}

#[tokio::test]
async fn tokio_postgres_pipelines_binary_values() {
    let (_database, proxy) = start();
    let (client, connection) = tokio_postgres::connect(&proxy.url("alice"), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    let by_id = client.prepare("SELECT body, secret, mood FROM notes WHERE id = $1").await.unwrap();
    let (own, other, refused) = tokio::join!(
        client.query_one(&by_id, &[&1]),
        client.query(&by_id, &[&2]),
        client.execute("UPDATE notes SET owner = $1", &[&"bob"])
    );
    assert_eq!(
        own.map(|row| (row.get::<_, String>(0), row.get::<_, Option<String>>(1))).unwrap(),
        ("one".to_owned(), None)
    );
    assert_eq!((other.unwrap().len(), refused.unwrap_err().code().unwrap().code()), (0, "42501"));
}

#[test]
fn psycopg_and_asyncpg() {
    python(&start().1, repository("tests/clients/drivers.py").to_str().unwrap());
}

#[test]
fn sqlalchemy_reflects_and_queries() {
    let (_database, proxy) = start();
    python(&proxy, &with_documented_lines(&proxy, "with_sqlalchemy.py", "SQLAlchemy"));
}

#[test]
fn django_migrates_and_keeps_a_trimmed_field_on_save() {
    let (database, proxy) = start();
    python(&proxy, &with_documented_lines(&proxy, "with_django.py", "Django"));
    assert_eq!(database.connect().run("SELECT body, secret FROM notes WHERE id = 1"), "saved|stored");
}

#[test]
fn node_postgres() {
    let (_database, proxy) = start();
    let program = with_documented_lines(&proxy, "with_node.cjs", "node-postgres");
    succeeds(
        Command::new("node")
            .args([program, proxy.url("app")])
            .env("NODE_PATH", repository("target/clients/node_modules")),
    );
}

#[test]
fn jdbc() {
    let (_database, proxy) = start();
    let (program, url) = (
        with_documented_lines(&proxy, "WithJdbc.java", "JDBC"),
        format!("jdbc:postgresql://127.0.0.1:{}/{}", proxy.port, proxy.database),
    );
    succeeds(
        Command::new("java")
            .arg("-ea")
            .arg("-cp")
            .arg(repository("target/clients/postgresql.jar"))
            .args([program, url]),
    );
}
