//! One policy three times over: as YAML for Rowgate, as deleted rows for the twin, and as native policies.

use rand::RngExt;
use rand::rngs::StdRng;

use crate::support::{Answer, Client, Database, Proxy, read};

/// On `customers`. Each is SQL that means the same with `:user` replaced.
const CONDITIONS: [&str; 6] = [
    "region_id IN (SELECT region_id FROM members WHERE user_name = :user)",
    "owner = :user",
    "id % 2 = 1 OR owner IS NULL",
    "EXISTS (SELECT FROM members m WHERE m.region_id = customers.region_id AND m.user_name <> :user) AND id > 1",
    "region_id BETWEEN 2 AND 4",
    "name LIKE '%1%'",
];

/// Each filtered table, and SQL that leads from its row `t` to a customer `c`.
const CHAINS: [(&str, &str); 6] = [
    ("customers", ""),
    ("orders", "c.id = t.customer_id"),
    ("lines", "c.id = (SELECT customer_id FROM raw.orders WHERE id = t.order_id)"),
    ("events", "c.id = t.customer_id"),
    ("memos", "c.id = t.customer_id"),
    ("archive.orders", "c.id = t.customer_id"),
];

#[derive(Debug, Clone, Copy)]
pub struct Rule {
    condition: &'static str,
    not_exists: bool,
    constrain_primary: bool,
    pub filters_orders: bool,
}

#[derive(Debug, Clone)]
pub struct Scenario {
    pub rules: Vec<Rule>,
    is_union: bool,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            rules: vec![Rule {
                condition: CONDITIONS[0],
                not_exists: false,
                constrain_primary: true,
                filters_orders: true,
            }],
            is_union: false,
        }
    }
}

impl Scenario {
    pub fn random(random: &mut StdRng) -> Self {
        let count = random.random_range(1..=2);
        let mut rule = |_| Rule {
            condition: CONDITIONS[random.random_range(0..CONDITIONS.len())],
            not_exists: random.random_bool(0.3),
            constrain_primary: random.random_bool(0.8),
            filters_orders: random.random_bool(0.8),
        };
        Self { rules: (0..count).map(&mut rule).collect(), is_union: random.random_bool(0.5) }
    }

    pub fn yaml(&self) -> String {
        let mut yaml = read("fixtures/twin/policy.yaml");
        for (number, Rule { condition, not_exists, constrain_primary, filters_orders }) in self.rules.iter().enumerate()
        {
            let union = if self.is_union { "union: any" } else { "" };
            yaml += &format!(
                "
  rule{number}:
    applies_to: {{ role: rep }}
    primary_table: customers
    where: \"{condition}\"
    not_exists: {not_exists}
    constrain_primary: {constrain_primary}
    {union}
    constrained:
      orders: {{ filter: {filters_orders}, constrained: {{ lines: {{}} }} }}
      events: {{ join: {{ customer_id: id }} }}
      memos: {{ join: memos.customer_id = customers.id }}
      archive.orders: {{ join: {{ customer_id: id }} }}"
            );
        }
        yaml
    }

    /// What a row of the table must pass, written without Rowgate's help. `raw` holds unfiltered views.
    fn passes(&self, table: &str, chain: &str) -> String {
        let own = table.rsplit('.').next().unwrap();
        let applying = self
            .rules
            .iter()
            .filter(|it| (table != "customers" || it.constrain_primary) && (table != "orders" || it.filters_orders));
        let matches = applying.map(|rule| {
            let condition = rule.condition.replace(":user", "'alice'");
            let chain = chain.replace("c.id", "customers.id").replace("t.", &format!("{own}."));
            let matches = if chain.is_empty() {
                format!("coalesce({condition}, false)")
            } else {
                format!("EXISTS (SELECT FROM raw.customers WHERE {chain} AND ({condition}))")
            };
            format!("{}{matches}", if rule.not_exists { "NOT " } else { "" })
        });
        Some(matches.collect::<Vec<_>>().join(if self.is_union { " OR " } else { " AND " }))
            .filter(|it| !it.is_empty())
            .unwrap_or("true".to_owned())
    }

    fn for_each_table(&self, statement: impl Fn(&str, &str) -> String) -> String {
        CHAINS.iter().map(|(table, chain)| statement(table, &self.passes(table, chain))).collect()
    }
}

/// The same data behind Rowgate, as the twin, and under native row-level security.
pub struct World {
    pub real: Database<'static>,
    pub proxy: Proxy,
    twin: Database<'static>,
    native: Database<'static>,
}

impl World {
    pub fn new(scenario: &Scenario) -> Self {
        Self::enforcing(scenario, &scenario.yaml())
    }

    pub fn enforcing(scenario: &Scenario, policy: &str) -> Self {
        let poison = scenario.for_each_table(|table, passes| {
            let qty = if table == "memos" || table == "archive.orders" { "" } else { ", qty = 0" };
            format!("UPDATE {table} SET note = 'POISON'{qty} WHERE NOT ({passes});")
        });
        let data = format!(
            "{} CREATE SCHEMA raw; CREATE VIEW raw.customers AS TABLE customers; CREATE VIEW raw.orders AS TABLE orders; {poison}",
            read("fixtures/twin/schema.sql")
        );
        let deletions = scenario.for_each_table(|table, _| format!("DELETE FROM {table} WHERE note = 'POISON';"));
        let policies = scenario.for_each_table(|table, passes| {
            format!("ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON {table} USING ({passes});")
        });
        let real = Database::new(&format!("{data} ANALYZE"));
        let twin = Database::new(&format!(
            "{data} SET session_replication_role = replica; {deletions} {} ANALYZE",
            read("fixtures/twin/blank.sql")
        ));
        let native = Database::new(&format!("{data} {policies} ANALYZE"));
        let proxy = Proxy::start(&real, policy, &["--pool-mode", "transaction", "--log", "error,rowgate::cli=info"]);
        Self { real, proxy, twin, native }
    }

    pub fn judge(&self) -> Judge {
        let mut native = self.native.connect();
        let twin = self.twin.connect();
        native.run(&format!("CREATE ROLE {0} IN ROLE pg_read_all_data, pg_write_all_data", self.native.name));
        Judge {
            alice: self.proxy.connect("alice"),
            admin: self.proxy.connect("admin"),
            twin,
            native,
            role: self.native.name.clone(),
            protocols: &[Protocol::Simple, Protocol::Extended],
        }
    }
}

pub struct Judge {
    pub alice: Client,
    admin: Client,
    pub twin: Client,
    native: Client,
    role: String,
    pub protocols: &'static [Protocol],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Simple,
    Extended,
}

impl Protocol {
    fn run(self, client: &mut Client, sql: &str) -> Answer {
        // Only a simple query can hold several statements.
        if self == Self::Simple || sql.contains(';') { client.simple(sql) } else { client.extended(sql, &[]) }
    }
}

const CONTENTS: &str = "SELECT t::text FROM customers t UNION ALL SELECT t::text FROM orders t UNION ALL SELECT t::text FROM lines t \
    UNION ALL SELECT t::text FROM regions t UNION ALL SELECT t::text FROM events t UNION ALL SELECT t::text FROM memos t ORDER BY 1";

impl Judge {
    pub fn set(&mut self, settings: &str) {
        self.alice.run(settings);
        self.admin.run(settings);
    }

    /// Returns the twin's answer, or how Rowgate's differs from it in either protocol.
    pub fn read(&mut self, sql: &str) -> Result<Answer, String> {
        let expected = self.twin.simple(sql);
        for protocol in self.protocols {
            same(sql, &protocol.run(&mut self.alice, sql), &expected)?;
        }
        Ok(expected)
    }

    /// The same against native row-level security, and for what the tables hold afterwards.
    pub fn write(&mut self, sql: &str) -> Result<Answer, String> {
        let attempt = |client: &mut Client, become_user: &str, undo: &str, protocol: Protocol| {
            client.run(&format!("BEGIN; SET LOCAL {become_user}"));
            let answer = protocol.run(client, sql);
            let contents = client.simple(&format!("RESET {undo}; {CONTENTS}"));
            client.run("ROLLBACK");
            (answer, contents)
        };
        let (expected, expected_contents) =
            attempt(&mut self.native, &format!("ROLE {}", self.role), "ROLE", Protocol::Simple);
        for &protocol in self.protocols {
            let (answer, contents) = attempt(&mut self.admin, "rowgate.act_as = alice", "rowgate.act_as", protocol);
            same(sql, &answer, &expected)?;
            if contents.brief() != expected_contents.brief() {
                let only = |a: &Answer, b: &Answer| {
                    a.rows.iter().filter(|it| !b.rows.contains(it)).cloned().collect::<Vec<_>>()
                };
                return Err(format!(
                    "{sql}\n  stored only by rowgate: {:?}\n  only natively: {:?}",
                    only(&contents, &expected_contents),
                    only(&expected_contents, &contents)
                ));
            }
        }
        Ok(expected)
    }
}

pub fn same(sql: &str, actual: &Answer, expected: &Answer) -> Result<(), String> {
    let essence = |answer: &Answer| {
        let mut rows = answer.rows.clone();
        if !sql.trim_end().ends_with("-- ordered") {
            rows.sort();
        }
        // The OIDs of the schema's own types differ between databases.
        let columns: Vec<_> =
            answer.columns.iter().map(|(name, oid, modifier)| (name.clone(), *oid.min(&16_384), *modifier)).collect();
        (answer.code.clone(), answer.code.is_none().then_some((columns, rows, answer.tags.clone())))
    };
    if essence(actual) == essence(expected) && !actual.error.contains("POISON") {
        return Ok(());
    }
    let shown = |answer: &Answer| {
        format!("{:?} {}", essence(answer), answer.error.trim()).chars().take(600).collect::<String>()
    };
    Err(format!("{sql}\n  rowgate:  {}\n  expected: {}", shown(actual), shown(expected)))
}
