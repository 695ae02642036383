//! Makes statements that hold a guess which only hidden rows meet, and one value that fails on every row.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

pub const GUESS: &str = "'poison'";

/// Each has `id` and `qty`. `$g` is the guess, `$f` a value that may be the failing one, and `$l` an item to its left.
const RESTRICTED: [&str; 10] = [
    "orders",
    "customers",
    "events",
    "(SELECT id, qty FROM orders WHERE $g)",
    "(SELECT id, 1 AS qty FROM customers WHERE $g)",
    "(SELECT id, $f AS qty FROM lines t WHERE $g)",
    "(SELECT id, qty FROM orders WHERE $g UNION ALL SELECT id, 1 FROM lines WHERE $g)",
    "(SELECT qty AS id, min(id) AS qty FROM orders WHERE $g GROUP BY 1)",
    "(SELECT t.id, v.qty FROM orders t, (VALUES (2)) v(qty) WHERE $g)",
    "LATERAL (SELECT id, $l.qty FROM orders WHERE $g)",
];
const OPEN: [&str; 7] = [
    "regions",
    "regions",
    "(SELECT n AS id, n AS qty FROM generate_series(1, 500) n)",
    "(SELECT id, $f AS qty FROM regions t)",
    "(SELECT id, qty FROM regions t WHERE $f = 1)",
    "(SELECT 1 AS id, 2 AS qty)",
    "LATERAL (SELECT $l.id, $l.qty WHERE $l.qty IN (SELECT $f FROM regions t))",
];

pub struct Guesser(pub StdRng);

impl Guesser {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    /// `<...>` marks a value that could be made to fail.
    fn value(&mut self, items: &[String]) -> String {
        format!("<{}.{}>", self.pick(items), self.pick(&["id", "qty"]))
    }

    fn condition(&mut self, left: &[String], right: &[String]) -> String {
        let (a, b) = (self.value(left), self.value(right));
        self.pick(&[
            format!("{a} = {b}"),
            format!("{a} = {b}"),
            format!("{a} = {b}"),
            format!("{a} != {b}"),
            format!("NOT ({a} != {b})"),
            format!("({a}, 1) = ({b}, 1)"),
            format!("{a} = {b} + {}.id", left[0]),
            format!("{b} = <3>"),
            format!("{b} IS NOT NULL"),
            format!("{b} IN (SELECT <t.id> FROM regions t)"),
            format!("EXISTS (SELECT FROM regions t WHERE <t.id> = {b})"),
        ])
    }

    /// Returns the FROM item, its names, and the guesses that are still to be placed.
    fn joins(&mut self, restricted: Option<usize>) -> (String, Vec<String>, Vec<String>) {
        let (mut sql, mut names, mut guesses) = (String::new(), Vec::<String>::new(), Vec::new());
        for position in 0..self.0.random_range(2..=3) {
            let is_restricted = restricted == Some(position) || self.0.random_bool(0.15);
            let kind = self.pick(&["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
            let sees_left = position > 0 && matches!(kind, "JOIN" | "LEFT JOIN");
            let choices: &[&str] = if is_restricted { &RESTRICTED } else { &OPEN };
            let item = self.pick(&choices[..choices.len() - usize::from(!sees_left)]);
            let (name, left) = (format!("t{position}"), names.last().cloned().unwrap_or_default());
            if is_restricted && !item.contains("$g") {
                guesses.push(format!("lower({name}.note) = {GUESS}"));
            }
            let item =
                item.replace("$g", &format!("lower(note) = {GUESS}")).replace("$f", "<t.qty>").replace("$l", &left);
            let own = [name.clone()];
            sql += &match self.0.random_range(0..6) {
                _ if position == 0 => format!("{item} {name}"),
                0 => format!(" {kind} {item} {name} ON true"),
                1 if position == 1 => format!(" {kind} {item} {name} USING (qty)"),
                2 => format!(" {kind} {item} {name} ON {left}.id = {name}.id AND {}", self.condition(&names, &own)),
                3 if kind != "FULL JOIN" => format!(" {kind} {item} {name} ON {}", self.condition(&names, &own)),
                _ => format!(" {kind} {item} {name} ON {} = {}", self.value(&names), self.value(&own)),
            };
            names.push(name);
        }
        (sql, names, guesses)
    }

    pub fn statement(&mut self) -> String {
        let is_write = self.0.random_bool(0.25);
        let restricted = self.0.random_range(0..2);
        let (from, names, mut filter) = self.joins((!is_write).then_some(restricted));
        filter.push(if self.0.random_bool(0.7) { self.condition(&names, &names) } else { "true".to_owned() });
        let (filter, value) = (filter.join(" AND "), self.value(&names));
        let target = format!("lower(w.note) = {GUESS} AND {}", self.condition(&names, &["w".to_owned()]));
        let reads = [
            format!("SELECT {value} FROM {from} WHERE {filter}"),
            format!("SELECT {value} FROM {from} WHERE {filter} ORDER BY 1 LIMIT 1"),
            format!("SELECT max({value}) FROM {from} WHERE {filter}"),
            format!("SELECT {value} FROM {from} WHERE {filter} GROUP BY ROLLUP (1)"),
            format!("SELECT id FROM regions r WHERE EXISTS (SELECT FROM {from} WHERE {filter} AND {value} = <r.id>)"),
        ];
        let writes = [
            format!("UPDATE orders w SET qty = {value} FROM {from} WHERE {target} AND {filter}"),
            format!("DELETE FROM lines w USING {from} WHERE {target} AND {filter}"),
        ];
        let marked = self.pick(if is_write { &writes } else { &reads });
        self.with_one_failure(&marked)
    }

    fn with_one_failure(&mut self, marked: &str) -> String {
        let (failing, mut sql) = (self.0.random_range(1..=marked.matches('<').count().max(1)), String::new());
        for (position, part) in marked.split('<').enumerate() {
            sql += &match part.split_once('>') {
                Some((value, rest)) if position == failing => format!("({value} || 'x')::int{rest}"),
                _ => part.replacen('>', "", 1),
            };
        }
        sql
    }
}
