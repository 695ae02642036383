//! A rewrite from the cache and a first one, beside the bare parse and print of the same statement.

use std::sync::Arc;
use std::time::Duration;

use criterion::{BatchSize, Criterion};

use crate::access::{Access, Identity, Requested, Rules};
use crate::catalog::SearchPath;
use crate::rewrite::{Request, Rewriter, Style};

/// `{}` stands for a number.
const STATEMENTS: [(&str, &str); 4] = [
    ("key", "SELECT id, status, total FROM sales_orders WHERE id = {}"),
    (
        "join",
        "SELECT o.id, c.name, o.total FROM sales_orders o JOIN customers c ON c.id = o.customer_id WHERE o.total > {} ORDER BY o.id LIMIT 20",
    ),
    ("unsafe", "SELECT count(*) FROM sales_lines WHERE 100 / quantity > {}"),
    ("update", "UPDATE sales_orders SET status = 'paid' WHERE id = {}"),
];

pub fn run(rules: Arc<Rules>) -> anyhow::Result<()> {
    let access = Access::new(Arc::clone(&rules), Identity::assume(&rules, "victor", &Requested::new())?);
    let writer = Access::new(Arc::clone(&rules), Identity::assume(&rules, "alice", &Requested::new())?);
    let (path, rewriter) = (SearchPath::new(&rules.catalog, None), Rewriter::default());
    let timed = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    let mut criterion = timed.nresamples(5_000).configure_from_args();
    for (name, text) in STATEMENTS {
        let access = if name == "update" { &writer } else { &access };
        let rewrite =
            |sql: &str| rewriter.rewrite(Request::standalone(access, &path, Style::Wire), sql)?.with_values(access);
        let texts: Vec<String> = (0..1_000).map(|number| text.replace("{}", &number.to_string())).collect();
        let (sql, mut others, mut fresh) = (text.replace("{}", "101"), texts.iter().cycle(), 0_u64..);
        rewrite(&sql)?;
        let mut group = criterion.benchmark_group(name);
        group.bench_function("parse and print", |it| {
            it.iter(|| pg_query::parse(&sql, 0).map(|it| pg_query::deparse(&it.protobuf, Default::default())))
        });
        group.bench_function("cached", |it| it.iter(|| rewrite(&sql)));
        group.bench_function("cached, other literals", |it| it.iter(|| others.next().map(|it| rewrite(it))));
        // A comment makes a shape that the cache has not seen.
        let mut unseen = || format!("{sql} -- {:?}", fresh.next());
        group.bench_function("first", |it| it.iter_batched(&mut unseen, |sql| rewrite(&sql), BatchSize::SmallInput));
        group.finish();
    }
    criterion.final_summary();
    Ok(())
}
