//! The docs' examples, and the help.

use std::path::Path;
use std::process::Command;

use serde_yaml::Value;

use crate::support::{Database, Proxy, code_blocks, finished, free_port, read, repository, rowgate};

fn pages() -> Vec<String> {
    let names = repository("docs").read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    names.filter(|it| it.ends_with(".md")).map(|it| format!("docs/{it}")).collect()
}

/// What the example says of an entry is added to what the policy says of it.
fn merge(known: &mut Value, example: Value, depth: usize) {
    match (known, example) {
        (Value::Mapping(known), Value::Mapping(entries)) if depth > 0 => {
            entries.into_iter().for_each(|(key, it)| merge(known.entry(key).or_insert(Value::Null), it, depth - 1));
        }
        (known, example) => *known = example,
    }
}

fn add(policy: &mut Value, example: &str) {
    for (section, entries) in serde_yaml::from_str::<serde_yaml::Mapping>(example).unwrap() {
        // A user may have only one kind of password, so users are replaced whole.
        merge(&mut policy[&section], entries, if section == "users" { 1 } else { 2 });
    }
}

#[test]
fn each_policy_example_loads_as_a_part_of_the_example_company() {
    let (database, folder) = (Database::new(&read("fixtures/erp.sql")), tempfile::tempdir().unwrap());
    std::fs::copy(repository("policies/erp/order_form.sql"), folder.path().join("order_form.sql")).unwrap();
    let mut company: Value = serde_yaml::from_str("attributes: { regions: 'text[]' }").unwrap();
    ["data", "roles", "policies", "users"]
        .iter()
        .for_each(|it| add(&mut company, &read(&format!("policies/erp/{it}.yaml"))));
    let examples: Vec<String> = pages().iter().flat_map(|it| code_blocks(it, "yaml")).collect();
    assert!(examples.len() > 10);
    for example in examples {
        let command = if example.starts_with("tests:") { "test" } else { "check" };
        let mut policy = company.clone();
        add(&mut policy, &example);
        std::fs::write(folder.path().join("policy.yaml"), serde_yaml::to_string(&policy).unwrap()).unwrap();
        let (status, output) =
            finished(rowgate(&[command, "--policy", ".", "--upstream", &database.url()]).current_dir(&folder));
        assert_eq!(status, 0, "{example}\n{output}");
    }
}

#[test]
fn each_sql_example_runs() {
    let database = Database::new(&read("fixtures/erp.sql"));
    let proxy = Proxy::with_files(&database.url(), &[], &["--policy", repository("policies/erp").to_str().unwrap()]);
    let examples: Vec<String> = pages().iter().flat_map(|it| code_blocks(it, "sql")).collect();
    assert!(!examples.is_empty());
    examples.iter().for_each(|it| drop(proxy.connect("webapp").run(it)));
}

#[test]
fn the_readmes_policy_gives_the_rows_of_the_readmes_sql() {
    let database = Database::new(
        "CREATE TABLE customers (id int PRIMARY KEY, owner text); CREATE TABLE orders (id int, customer_id int REFERENCES customers, margin numeric);
         INSERT INTO customers VALUES (1, 'alice'), (2, 'bob'); INSERT INTO orders VALUES (10, 1, 5), (20, 2, 6)",
    );
    let proxy = Proxy::start(&database, &code_blocks("README.md", "yaml")[0].replace("ALICE_PASSWORD", "PW"), &[]);
    let mut alice = proxy.connect("alice");
    assert_eq!(
        [alice.run("SELECT id, margin FROM orders"), database.connect().run(&code_blocks("README.md", "sql")[0])],
        ["10|"; 2]
    );
    assert_eq!(alice.ask("INSERT INTO orders (id, customer_id) VALUES (30, 2)"), "42501");
}

#[test]
fn the_readmes_commands_work_on_a_database_as_they_stand() {
    let database = Database::new(
        "CREATE TABLE customers (id int PRIMARY KEY, owner text); CREATE TABLE orders (id int PRIMARY KEY, customer_id int REFERENCES customers, item text);
         INSERT INTO customers VALUES (1, 'alice'), (2, 'bob'); INSERT INTO orders VALUES (7, 1, 'anvil'), (8, 2, 'bellows')",
    );
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let script = code_blocks("README.md", "sh")[1]
        .replace("cargo install --locked --path .", "trap 'kill $!' EXIT")
        .replace("postgres://app:secret@localhost/shop", &database.url())
        .replace("6543/shop", &format!("6543/{}", database.name))
        .replace("6543", &port);
    let programs = [Path::new(env!("CARGO_BIN_EXE_rowgate")).parent().unwrap(), &database.postgres.binaries];
    let path = format!("{}:{}", std::env::join_paths(programs).unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("timeout");
    shell.args(["120", "sh", "-ec", &script]).env("PATH", path).env("ROWGATE_LISTEN", format!("127.0.0.1:{port}"));
    let (status, output) = finished(shell.current_dir(&folder));
    assert!(status == 0 && output.contains("anvil") && !output.contains("bellows"), "{output}");
}

#[test]
fn each_command_has_an_example_a_man_page_and_a_row_in_the_docs() {
    let (help, folder) = (finished(&mut rowgate(&["--help"])).1, tempfile::tempdir().unwrap());
    assert_eq!(finished(rowgate(&["generate", "man"]).arg(folder.path())).0, 0);
    let listed = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap().lines();
    let commands: Vec<&str> = listed.filter_map(|it| it.split_whitespace().next()).filter(|it| *it != "help").collect();
    assert!(commands.len() > 15, "{help}");
    let completions = finished(&mut rowgate(&["generate", "completions", "bash"])).1;
    for command in commands {
        let own = finished(&mut rowgate(&[command, "--help"])).1;
        assert!(own.split_once("Example:").is_some_and(|(_, it)| it.contains(&format!("rowgate {command}"))), "{own}");
        assert!(
            folder.path().join(format!("rowgate-{command}.1")).exists() && completions.contains(command),
            "{command}"
        );
        assert!(read("docs/operations.md").contains(&format!("`rowgate {command}`")), "{command}");
    }
}
