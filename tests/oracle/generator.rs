//! Makes statements that succeed on every visible row, and fail on every hidden one that they meet.

use rand::RngExt;
use rand::rngs::StdRng;

/// Each table or view with the column that leads to its parent. All have `id`, `note` and `qty`.
const TABLES: [(&str, &str); 5] = [
    ("customers", "region_id"),
    ("orders", "customer_id"),
    ("lines", "order_id"),
    ("events", "customer_id"),
    ("regions", "id"),
];

/// A FROM item's name and its fourth column.
type Item = (String, &'static str);

pub struct Generator {
    pub random: StdRng,
    names: usize,
    ctes: Vec<String>,
}

impl Generator {
    pub fn new(random: StdRng) -> Self {
        Self { random, names: 0, ctes: Vec::new() }
    }

    fn below(&mut self, count: usize) -> usize {
        self.random.random_range(0..count)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("t{}", self.names)
    }

    fn key(&mut self, scope: &[Item]) -> String {
        let (name, parent) = self.pick(scope);
        format!("{name}.{}", self.pick(&["id", parent, parent, "qty"]))
    }

    fn number(&mut self, scope: &[Item], depth: usize) -> String {
        let (name, _) = self.pick(scope);
        match self.below(if depth == 0 { 6 } else { 9 }) {
            0..=2 => self.key(scope),
            3 => format!("{name}.note::int"),
            4 => format!("(12 / {name}.qty)"),
            5 => self.below(13).to_string(),
            6 => format!("coalesce({}, {})", self.number(scope, depth - 1), self.number(scope, 0)),
            7 => format!("CASE WHEN {} THEN {} ELSE 1 END", self.condition(scope, depth - 1), self.number(scope, 0)),
            _ => {
                let (from, own) = self.from(scope, depth - 1, 1);
                format!(
                    "(SELECT max({}) FROM {from} WHERE {})",
                    self.number(&own, 0),
                    self.condition(&[scope, &own].concat(), depth - 1)
                )
            }
        }
    }

    fn condition(&mut self, scope: &[Item], depth: usize) -> String {
        match self.below(if depth == 0 { 7 } else { 13 }) {
            0..=2 => format!(
                "{} {} {}",
                self.number(scope, depth.min(1)),
                self.pick(&["=", "=", "<", ">=", "<>"]),
                self.number(scope, 0)
            ),
            3 => format!("{} = {}", self.key(scope), self.below(13)),
            4 => format!("{} IN (1, 2, {})", self.number(scope, 0), self.number(scope, 0)),
            5 => format!("{} IS {}NULL", self.number(scope, 0), self.pick(&["", "NOT "])),
            6 => format!(
                "{}.note {}",
                self.pick(scope).0,
                self.pick(&["LIKE '%1%'", "~ '^[0-3]'", "NOT LIKE '2'", "IS DISTINCT FROM '1'"])
            ),
            7..=9 => format!(
                "({} {} {})",
                self.condition(scope, depth - 1),
                self.pick(&["AND", "AND", "OR"]),
                self.condition(scope, depth - 1)
            ),
            10 | 11 => {
                let (from, own) = self.from(scope, depth - 1, 1);
                let link = format!("{} = {}", self.number(&own, 0), self.number(scope, 0));
                format!(
                    "{}EXISTS (SELECT FROM {from} WHERE {link} AND {})",
                    self.pick(&["", "NOT "]),
                    self.condition(&[scope, &own].concat(), depth - 1)
                )
            }
            _ => {
                let (from, own) = self.from(scope, depth - 1, 1);
                format!(
                    "{} {} (SELECT {} FROM {from} WHERE {})",
                    self.number(scope, 0),
                    self.pick(&["IN", "IN", "NOT IN", "> ALL"]),
                    self.number(&own, 0),
                    self.condition(&own, 0)
                )
            }
        }
    }

    fn item(&mut self, outer: &[Item], depth: usize) -> (String, Item) {
        let name = self.name();
        match self.below(if depth == 0 { 3 } else { 5 }) {
            0 if !self.ctes.is_empty() => (format!("{} {name}", self.pick(&self.ctes.clone())), (name, "parent")),
            0..=2 => {
                let (table, parent) = self.pick(&TABLES);
                (format!("{table} {name}"), (name, parent))
            }
            _ => (
                format!("{}({}) {name}", if outer.is_empty() { "" } else { "LATERAL " }, self.rows(outer, depth - 1)),
                (name, "parent"),
            ),
        }
    }

    fn from(&mut self, outer: &[Item], depth: usize, most_joins: usize) -> (String, Vec<Item>) {
        let (mut sql, first) = self.item(outer, depth);
        let mut items = vec![first];
        for _ in 0..self.below(most_joins + 1) {
            let kind = self.pick(&["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
            let may_see_left = matches!(kind, "JOIN" | "LEFT JOIN") && self.random.random_bool(0.3);
            let (right, item) = self.item(if may_see_left { &items } else { &[] }, depth);
            let own = [item.clone()];
            let sides = [&items[..], &own].map(|side| {
                if self.random.random_bool(0.25) { format!("{}.note::int", self.pick(side).0) } else { self.key(side) }
            });
            items.push(item);
            let more = if self.random.random_bool(0.4) {
                format!(" AND {}", self.condition(&items, depth.min(1)))
            } else {
                String::new()
            };
            sql += &format!(" {kind} {right} ON {} = {}{more}", sides[0], sides[1]);
        }
        (sql, items)
    }

    /// A query with the columns `id`, `parent`, `note` and `qty`.
    fn rows(&mut self, outer: &[Item], depth: usize) -> String {
        let (from, own) = self.from(&[], depth, 1);
        let scope = [outer, &own].concat();
        let filter = if self.random.random_bool(0.6) {
            format!(" WHERE {}", self.condition(&scope, depth))
        } else {
            String::new()
        };
        let (name, _) = self.pick(&own);
        let (id, parent) = (self.number(&own, 0), self.number(&scope, 0));
        let plain = format!("{id} AS id, {parent} AS parent, {name}.note, {name}.qty FROM {from}{filter}");
        match self.below(9) {
            0 => format!("SELECT DISTINCT {plain}"),
            1 => format!("SELECT {plain} ORDER BY 1, 2, 3, 4 LIMIT 7"),
            2 => format!(
                "(SELECT {plain}) {} ({})",
                self.pick(&["UNION ALL", "UNION ALL", "UNION", "EXCEPT", "INTERSECT"]),
                self.rows(outer, depth.saturating_sub(1))
            ),
            3 => format!(
                "SELECT count(*)::int AS id, max({id}) AS parent, {name}.note, {name}.qty FROM {from}{filter} GROUP BY 3, 4 HAVING 12 / {name}.qty > 1"
            ),
            4 => format!(
                "SELECT (rank() OVER (PARTITION BY {name}.note ORDER BY {id} + 0))::int AS id, {parent} AS parent, {name}.note, {name}.qty FROM {from}{filter}"
            ),
            _ => format!("SELECT {plain}"),
        }
    }

    fn with(&mut self) -> String {
        (self.names, self.ctes) = (0, Vec::new());
        if self.random.random_bool(0.7) {
            return String::new();
        }
        let (name, body) = (self.name(), self.rows(&[], 1));
        self.ctes.push(name.clone());
        format!("WITH {name} AS {}({body}) ", self.pick(&["", "MATERIALIZED ", "NOT MATERIALIZED "]))
    }

    /// A lookup by key or by parent gets a form of the policy of its own.
    fn filter(&mut self, scope: &[Item]) -> String {
        match self.below(8) {
            0 | 1 => format!("{} = {} AND {}", self.key(scope), self.below(13), self.condition(scope, 1)),
            2 => self.condition(scope, 0),
            _ => self.condition(scope, 2),
        }
    }

    pub fn read(&mut self) -> String {
        let with = self.with();
        let (from, own) = self.from(&[], 2, 2);
        let filter = self.filter(&own);
        match self.below(6) {
            // Beside a table with an index, the planner reads an extreme from each branch by itself.
            5 => {
                let (table, item) = self.item(&[], 0);
                let (own, extreme) = ([item], self.pick(&["min", "max"]));
                let branch = format!("SELECT {} AS n FROM {table} WHERE {}", self.number(&own, 0), self.filter(&own));
                format!("{with}SELECT {extreme}(n) FROM ({branch} UNION ALL SELECT id FROM regions) s")
            }
            0 => format!("{with}SELECT * FROM {from} WHERE {filter}"),
            1 => format!("{with}SELECT count(*), sum({}) FROM {from} WHERE {filter}", self.number(&own, 0)),
            2 => format!(
                "{with}SELECT {0} + 0, count(*) FROM {from} GROUP BY 1 HAVING count(*) > 1",
                self.number(&own, 0)
            ),
            3 => format!("{with}SELECT {} FROM {from} WHERE {filter} ORDER BY 1 LIMIT 5", self.number(&own, 1)),
            _ => {
                format!("{with}SELECT {}, {}.note FROM {from} WHERE {filter}", self.number(&own, 1), self.pick(&own).0)
            }
        }
    }

    pub fn write(&mut self) -> String {
        let with = self.with();
        let (table, parent) = self.pick(&TABLES[1..4]);
        let target = [("w".to_owned(), parent)];
        let (from, others) = self.from(&[], 1, 1);
        let joined =
            format!("w.{parent} = {} AND {}", self.key(&others), self.condition(&[&target[..], &others].concat(), 1));
        let (filter, returning) = (self.filter(&target), self.pick(&["", " RETURNING w.id, 12 / w.qty"]));
        // Always a row that exists, since a constraint's error may come before the policy's.
        let new_parent = 1 + self.below(12);
        match self.below(8) {
            7 => format!("{with}INSERT INTO {table} AS w (id, {parent}, qty) VALUES (100, {new_parent}, 1){returning}"),
            0 => format!(
                "{with}UPDATE {table} w SET qty = 1 + abs(coalesce({}, 0)) WHERE {filter}{returning}",
                self.number(&target, 1)
            ),
            1 => format!("{with}UPDATE {table} w SET {parent} = {new_parent} WHERE {filter}{returning}"),
            2 => format!("{with}UPDATE {table} w SET note = '5' FROM {from} WHERE {joined}{returning}"),
            3 => format!("{with}DELETE FROM {table} w WHERE {filter}{returning}"),
            4 => format!("{with}DELETE FROM {table} w USING {from} WHERE {joined}{returning}"),
            5 => format!(
                "{with}INSERT INTO {table} AS w (id, {parent}, qty) SELECT 100 + row_number() OVER (), {new_parent}, 1 FROM {from} WHERE {} LIMIT 9{returning}",
                self.condition(&others, 1)
            ),
            _ => format!(
                "{with}MERGE INTO {table} w USING (SELECT DISTINCT {} AS id FROM {from}) s ON w.id = s.id AND {} WHEN MATCHED THEN UPDATE SET {parent} = {new_parent}",
                self.key(&others),
                self.condition(&target, 0)
            ),
        }
    }
}
