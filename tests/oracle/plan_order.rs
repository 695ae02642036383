//! The plan oracle. Rows miss a leak whose poison is not reached, so this reads where the plan computes the one expression that can fail.
//!
//! Only the policy reads `members`, and only that expression holds `'x'`.

use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::Value;

use super::cases::assert_none;
use super::generated::PLANNERS;
use super::guesses::Guesser;
use crate::support::{Answer, Client, Database, Proxy, number_from_environment};

const MARK: &str = "'x'::text";
const FILTERED: [&str; 4] = ["customers", "orders", "lines", "events"];
const SCAN_CONDITIONS: [&str; 3] = ["Filter", "Index Cond", "Recheck Cond"];

fn condition(table: &str, user: &str) -> String {
    format!("EXISTS (SELECT FROM members m WHERE m.team = {table}.team AND m.user_name = {user})")
}

/// The schema `plain` has the same names, as views that add the policy and no defence.
fn schema() -> String {
    let tables = FILTERED.into_iter().chain(["regions"]).zip([300, 2_000, 5_000, 40, 20]).map(|(table, rows)| {
        let passes = if table == "regions" { "true".to_owned() } else { condition(table, "'alice'") };
        format!(
            "CREATE TABLE {table} (id int PRIMARY KEY, team int, note text, qty int);
            INSERT INTO {table} SELECT n, n % 50, n, n % 90 FROM generate_series(1, {rows}) n;
            CREATE INDEX ON {table} (qty);
            CREATE VIEW plain.{table} AS SELECT * FROM {table} WHERE {passes};"
        )
    });
    format!(
        "CREATE SCHEMA plain; CREATE TABLE members AS SELECT n AS team, 'alice' AS user_name FROM generate_series(1, 40) n;
        {} ANALYZE",
        tables.collect::<String>()
    )
}

fn policy() -> String {
    let policies = FILTERED.map(|table| {
        format!(
            "  {table}: {{ applies_to: everyone, primary_table: {table}, where: '{}' }}\n",
            condition(table, ":user")
        )
    });
    format!(
        "version: 1
privileges: {{ all: {{ tables: {{ 'public.*': delete }} }} }}
roles: {{ user: {{ privileges: [all], inspect: true }} }}
users: {{ alice: {{ password_env: PW, roles: [user] }} }}
policies:\n{}",
        policies.concat()
    )
}

#[derive(Clone, Copy)]
struct Node<'a>(&'a Value);

impl<'a> Node<'a> {
    fn text(self, field: &str) -> &'a str {
        self.0[field].as_str().unwrap_or_default()
    }

    fn children(self) -> impl Iterator<Item = Self> {
        self.0["Plans"].as_array().into_iter().flatten().map(Self)
    }

    fn with_descendants(self) -> Vec<Self> {
        [self].into_iter().chain(self.children().flat_map(Self::with_descendants)).collect()
    }

    /// With the nodes whose rows flow into it. A subplan's do not.
    fn with_inputs(self) -> Vec<Self> {
        let inputs = self.children().filter(|it| !it.text("Parent Relationship").ends_with("Plan"));
        [self].into_iter().chain(inputs.flat_map(Self::with_inputs)).collect()
    }

    fn scans(self, tables: &[&str]) -> bool {
        self.text("Node Type").ends_with("Scan") && tables.contains(&self.text("Relation Name"))
    }

    /// In one of these fields, or in any if none is named.
    fn has_mark_in(self, fields: &[&str]) -> bool {
        let mut own = self.0.as_object().unwrap().iter().filter(|(field, _)| *field != "Plans");
        own.any(|(field, value)| {
            (fields.is_empty() || fields.contains(&field.as_str())) && value.to_string().contains(MARK)
        })
    }
}

struct Plan<'a> {
    nodes: Vec<Node<'a>>,
    /// The subplans that read nothing but `members`.
    policies: Vec<Node<'a>>,
}

impl<'a> Plan<'a> {
    fn new(root: Node<'a>) -> Self {
        let nodes = root.with_descendants();
        let is_policy = |it: &Node<'_>| {
            let read =
                it.with_descendants().into_iter().filter(|it| !it.text("Relation Name").is_empty()).collect::<Vec<_>>();
            it.text("Parent Relationship") == "SubPlan"
                && !read.is_empty()
                && read.iter().all(|it| it.scans(&["members"]))
        };
        Self { policies: nodes.iter().copied().filter(is_policy).collect(), nodes }
    }

    fn names_policy(&self, expression: &str) -> bool {
        self.policies.iter().any(|it| expression.contains(&format!("{})", it.text("Subplan Name"))))
    }

    /// The scan's conditions, less each `CASE WHEN <policy> THEN ... END`.
    fn unguarded_conditions(&self, scan: Node<'_>) -> String {
        let mut text = SCAN_CONDITIONS.map(|it| scan.text(it)).join(" ");
        while let Some(start) = text.rfind("CASE WHEN") {
            let end = start + text[start..].find(" END").unwrap() + " END".len();
            let (test, value) = text[start + "CASE WHEN".len()..end - " END".len()].split_once(" THEN ").unwrap();
            let kept = if self.names_policy(test) { String::new() } else { format!("{test} {value}") };
            text.replace_range(start..end, &kept);
        }
        text
    }

    /// The nodes that hidden rows leave, and those that bring the policy to them later.
    fn late_filtering(&self) -> Vec<Node<'a>> {
        let in_policies: Vec<Node<'_>> = self.policies.iter().flat_map(|it| it.with_descendants()).collect();
        let is_late = |it: &Node<'_>| {
            it.scans(&FILTERED) && !self.names_policy(&self.unguarded_conditions(*it))
                || it.scans(&["members"]) && !in_policies.iter().any(|other| std::ptr::eq(other.0, it.0))
        };
        // The planner strips the conditions from a scan that it knows will never start.
        let gates = self.nodes.iter().filter(|it| it.text("One-Time Filter").ends_with(" AND false)"));
        let unreached: Vec<Node<'_>> = gates.flat_map(|it| it.with_inputs()).collect();
        let is_reached = |it: &Node<'_>| !unreached.iter().any(|other| std::ptr::eq(other.0, it.0));
        self.nodes.iter().copied().filter(is_late).filter(is_reached).collect()
    }

    /// A rehearsal computes the mark whether or not a hidden row gets as far as the real condition.
    fn has_rehearsal(&self) -> bool {
        let conditions =
            |it: &Node<'_>| ["Filter", "Join Filter", "One-Time Filter"].map(|field| it.text(field).to_owned());
        self.nodes
            .iter()
            .flat_map(conditions)
            .any(|it| it.split_once("num_nulls(").is_some_and(|(_, it)| it.contains(MARK)))
    }

    fn fault(&self) -> Option<String> {
        let late = self.late_filtering();
        for node in self.nodes.iter().filter(|it| it.has_mark_in(&[])) {
            if node.scans(&FILTERED) {
                // The server runs a scan's conditions in any order. `(t0.qty)::text || 'x'::text` names its table just before the mark.
                let conditions = self.unguarded_conditions(*node);
                let own = format!("({}.", node.text("Alias"));
                let reads_row =
                    |before: &str| before.rsplit("((").next().is_some_and(|it| format!("({it}").contains(&own));
                let is_exposed = |(at, _)| reads_row(&conditions[..at]) || !self.has_rehearsal();
                if conditions.match_indices(MARK).any(is_exposed) {
                    return Some(format!("unguarded in the scan of {}", node.text("Alias")));
                }
            }
            let inputs = node.with_inputs();
            let follows_policies = late.iter().all(|it| inputs.iter().any(|input| std::ptr::eq(input.0, it.0)))
                && !node.has_mark_in(&["Filter", "Join Filter", "Hash Cond", "Merge Cond", "Index Cond"]);
            if !late.is_empty() && !follows_policies {
                return Some(format!("in a {} that may run before a policy", node.text("Node Type")));
            }
        }
        None
    }
}

fn explained(client: &mut Client, planner: &str, sql: &str) -> Answer {
    let answer = client.simple(&format!("BEGIN; {planner}; EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) {sql}"));
    client.run("ROLLBACK");
    answer
}

/// None if there is no plan, or the planner has dropped the mark.
fn verdict(explained: &Answer) -> Option<Result<(), String>> {
    let json: Value = serde_json::from_str(explained.rows.first().filter(|it| it.contains(MARK))?).unwrap();
    Some(Plan::new(Node(&json[0]["Plan"])).fault().map_or(Ok(()), Err))
}

#[test]
fn in_generated_plans_nothing_that_can_fail_comes_before_a_policy() {
    let (seed, total) =
        (number_from_environment("ROWGATE_TEST_SEED", 1), number_from_environment("ROWGATE_TEST_CASES", 1_000));
    let (mut guesser, database) = (Guesser(StdRng::seed_from_u64(seed)), Database::new(&schema()));
    let proxy = Proxy::start(&database, &policy(), &[]);
    let (mut alice, mut undefended) = (proxy.connect("alice"), database.connect());
    undefended.run("SET search_path = plain");
    let (mut faults, mut judged, mut caught) = (Vec::new(), 0, 0);
    for (_, planner) in (0..total).zip(PLANNERS.iter().cycle()) {
        let sql = guesser.statement();
        let answer = explained(&mut alice, planner, &sql);
        // The planner itself fails on a mark of constants.
        assert!(matches!(answer.code.as_deref(), None | Some("0A000" | "22P02")), "{sql}: {}", answer.error);
        if let Some(verdict) = verdict(&answer) {
            judged += 1;
            faults.extend(verdict.err().map(|fault| format!("{planner}: {sql}\n  {fault}")));
        }
        caught += u64::from(matches!(verdict(&explained(&mut undefended, planner, &sql)), Some(Err(_))));
    }
    eprintln!("{judged} plans judged, and {caught} faults found without the defence");
    faults.sort_by_key(String::len);
    assert_none(&faults);
    assert!(judged > total / 2 && caught > total / 2, "{judged} plans judged, {caught} faults without the defence");
}
