use std::collections::BTreeSet;

use super::{Site, entry, items};
use crate::support::{PASSWORD, read};

const SCHEMA: &str = "
CREATE TABLE regions (id int PRIMARY KEY);
CREATE TABLE shops (id int PRIMARY KEY, owner text, region_id int REFERENCES regions ON DELETE CASCADE);
CREATE TABLE sales (id int PRIMARY KEY, shop_id int REFERENCES shops ON DELETE CASCADE);
CREATE TABLE notes (shop_id int REFERENCES shops);
CREATE TABLE rates (shop_id int, starts date, ends date);
CREATE TABLE payments (id serial);
CREATE FUNCTION total() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM sales';
CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql AS 'SELECT $1 * 2';
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE shops SET owner = owner; RETURN NEW; END';
CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$
  BEGIN NEW.id := NEW.id + 1; IF TG_OP = 'UPDATE' THEN RAISE EXCEPTION '%', OLD.id; END IF; RETURN NEW; END $$;
CREATE TRIGGER touch AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER stamp BEFORE INSERT ON sales FOR EACH ROW EXECUTE FUNCTION stamp();
DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET app.jwt_secret = hunter2; ALTER DATABASE %1$I SET app.keyboard = de', current_database()); END $$";

fn warnings(site: &Site, flags: &[&str]) -> BTreeSet<String> {
    let report = site.json(&[&["check"], flags].concat());
    items(&report["warnings"]).iter().map(|it| format!("{} {}", it["name"], it["subject"]).replace('"', "")).collect()
}

#[test]
fn each_warning_is_found_and_can_be_silenced() {
    let policy = read("tests/cases/warnings.yaml");
    let marks = policy.lines().skip(1).flat_map(|line| line.split("#! ").skip(1));
    let (site, mut expected) =
        (Site::new(SCHEMA, &policy), marks.map(|it| it.trim().to_owned()).collect::<BTreeSet<_>>());
    assert_eq!(warnings(&site, &[]), expected);
    assert_eq!(site.run(&["check", "--deny-warnings"]).0, 1);
    site.write("catalog.json", site.text(&["catalog"]));
    assert_eq!(warnings(&site, &["--catalog", "catalog.json"]), expected);

    site.write("silence.yaml", "version: 1\nsilence: { unindexed_join: sales.shop_id, unfiltered_cascade: '*' }");
    expected.retain(|it| it != "unindexed_join sales.shop_id" && !it.starts_with("unfiltered_cascade"));
    assert_eq!(warnings(&site, &[]), expected);
    let all: Vec<&str> = expected.iter().map(|it| it.split(' ').next().unwrap()).collect();
    site.write("silence.yaml", format!("version: 1\nsilence: [unfiltered_cascade, {}]", all.join(", ")));
    assert_eq!(site.run(&["check", "--deny-warnings"]).0, 0);
    site.write("silence.yaml", "version: 1\nsilence: unindexed_joins");
    assert!(site.run(&["check"]).2.contains("did you mean \"unindexed_join\""));
}

#[test]
fn the_printed_sql_mends_what_was_warned_of() {
    let site = Site::new(SCHEMA, &read("tests/cases/warnings.yaml"));
    let (account, mut direct) = (format!("{}_account", site.database.name), site.database.connect());
    direct.run(&format!("CREATE ROLE {account} LOGIN PASSWORD '{PASSWORD}'"));
    let url =
        format!("postgres://{account}:{PASSWORD}@127.0.0.1:{}/{}", site.database.postgres.port, site.database.name);
    let (report, with_sql) = (
        site.json(&["check", "--upstream", &url]),
        ["unindexed_join", "overlapping_periods", "upstream_lacks_privilege"],
    );
    assert_eq!(entry(&report["warnings"], "name", "overlapping_periods")["line"], 4);
    assert_eq!(entry(&report["warnings"], "name", "upstream_lacks_privilege")["subject"], "notes");
    for warning in items(&report["warnings"]).iter().filter(|it| with_sql.contains(&it["name"].as_str().unwrap())) {
        direct.run(warning["help"].as_str().unwrap());
    }
    assert_eq!(direct.ask(&format!("SET ROLE {account}; INSERT INTO payments DEFAULT VALUES RETURNING id")), "1");
    let left = warnings(&site, &["--upstream", &url]);
    assert!(
        left.iter().all(|it| !it.starts_with("superuser") && with_sql.iter().all(|name| !it.starts_with(name))),
        "{left:?}"
    );
}

#[test]
fn the_example_policy_draws_no_warning_of_its_own() {
    assert_eq!(Vec::from_iter(warnings(&Site::erp(""), &[])), ["superuser_upstream postgres"]);
}

#[test]
fn a_snapshot_without_indexes_still_loads_and_draws_no_false_warning() {
    let site = Site::new(SCHEMA, &read("tests/cases/warnings.yaml"));
    let mut snapshot: serde_json::Value = serde_json::from_str(&site.text(&["catalog"])).unwrap();
    snapshot.as_object_mut().unwrap().remove("account_is_superuser").unwrap();
    for relation in snapshot["relations"].as_array_mut().unwrap() {
        relation
            .as_object_mut()
            .unwrap()
            .retain(|key, _| !["indexes", "triggers", "account_lacks"].contains(&key.as_str()));
    }
    site.write("catalog.json", snapshot.to_string());
    let found = warnings(&site, &["--catalog", "catalog.json"]);
    assert!(
        found.contains("unconstrained_child notes") && found.iter().all(|it| !it.starts_with("unindexed")),
        "{found:?}"
    );
}
