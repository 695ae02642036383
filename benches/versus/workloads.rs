//! What pgbench runs. Both sides get the same script.

pub struct Workload {
    /// For choosing it on the command line.
    pub key: &'static str,
    pub title: &'static str,
    /// The ratio to the natural policy that Rowgate aims for.
    pub target: f64,
    /// pgbench's expression for `:n`, and the values with which the sides' rows are compared.
    pub variable: (&'static str, [u32; 2]),
    pub statements: &'static [&'static str],
    pub most_clients: usize,
}

const OWN_ORDER: (&str, [u32; 2]) = ("20 * random(0, 49999)", [40, 41]);
const OWN_CUSTOMER: (&str, [u32; 2]) = ("20 * random(0, 999)", [40, 41]);
const CODE: (&str, [u32; 2]) = ("random(0, 49999)", [7, 4_321]);
const NOTHING: (&str, [u32; 2]) = ("0", [0, 0]);

const fn workload(
    key: &'static str,
    title: &'static str,
    target: f64,
    variable: (&'static str, [u32; 2]),
    statements: &'static [&'static str],
) -> Workload {
    // The natural policy takes seconds over each query that has no index, and a round of 64 would take minutes.
    Workload { key, title, target, variable, statements, most_clients: if target < 30.0 { 64 } else { 8 } }
}

/// Writes come last, since they change what the others read.
pub const WORKLOADS: [Workload; 12] = [
    workload(
        "open",
        "a table with no policy",
        1.0,
        ("random(0, 999)", [1, 2]),
        &["SELECT name FROM currencies WHERE id = :n"],
    ),
    workload("key", "a row by key", 1.0, OWN_ORDER, &["SELECT id, placed, total, note FROM orders WHERE id = :n"]),
    workload(
        "last",
        "one customer's last 20 orders",
        5.0,
        OWN_CUSTOMER,
        &["SELECT id, placed, total FROM orders WHERE customer_id = :n ORDER BY placed DESC LIMIT 20"],
    ),
    workload(
        "like",
        "LIKE on a trigram index",
        30.0,
        ("1000000 + 7919 * random(0, 999)", [1_007_919, 1_015_838]),
        &["SELECT id, total FROM orders WHERE note LIKE '%' || :n || '%'"],
    ),
    workload(
        "contains",
        "@> on a GIN index",
        30.0,
        CODE,
        &["SELECT id, total FROM orders WHERE tags @> ARRAY['t' || :n]"],
    ),
    workload(
        "search",
        "@@ on a GIN index",
        30.0,
        CODE,
        &["SELECT id, total FROM orders WHERE words @@ to_tsquery('simple', 'w' || :n)"],
    ),
    workload("scan", "a scan with an aggregate", 1.0, NOTHING, &["SELECT count(*), sum(total) FROM orders"]),
    workload(
        "unsafe",
        "the same with an unsafe condition",
        1.0,
        NOTHING,
        &["SELECT count(*), sum(total) FROM orders WHERE total / quantity > 100"],
    ),
    workload(
        "users",
        "a new end user every transaction",
        1.0,
        ("random(0, 9999)", [3, 9_998]),
        &[
            "BEGIN",
            "SELECT set_config('rowgate.act_as', :n ::text, true)",
            "SELECT id, placed, total, note FROM orders WHERE id = :n",
            "COMMIT",
        ],
    ),
    // pgbench holds each client's whole result in memory.
    Workload {
        most_clients: 8,
        ..workload(
            "stream",
            "a million rows streamed",
            0.95,
            NOTHING,
            &[
                "BEGIN",
                "SET LOCAL rowgate.act_as = manager",
                "SELECT id, customer_id, total, note FROM orders",
                "COMMIT",
            ],
        )
    },
    workload("update", "a checked UPDATE", 1.0, OWN_ORDER, &["UPDATE orders SET total = total + 1 WHERE id = :n"]),
    workload(
        "insert",
        "a checked INSERT",
        1.0,
        OWN_CUSTOMER,
        &["INSERT INTO orders (customer_id, placed, quantity, total) VALUES (:n, '2030-01-01', 1, 10)"],
    ),
];
