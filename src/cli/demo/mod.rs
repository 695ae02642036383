pub mod postgres;

use std::process::ExitCode;

use anyhow::Context;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use self::postgres::Postgres;
use super::arguments::{database, upstream};
use super::output::{say, table};
use super::serve::stop_signal;
use crate::proxy::{Listener, Options, Proxy};

/// Start a throwaway database and the proxy, and take a short tour
#[derive(clap::Args)]
#[command(
    after_help = "It needs PostgreSQL's binaries. ROWGATE_PG_BIN names their folder if they are not found.\n\nExample:\n  rowgate demo --keep"
)]
pub struct Arguments {
    /// Stay up after the tour, until Ctrl-C
    #[arg(long, env = "ROWGATE_KEEP", value_parser = clap::builder::BoolishValueParser::new())]
    keep: bool,
}

const COMPANY: &str = include_str!("../../../fixtures/erp.sql");
const POLICY: [(&str, &str); 5] = [
    ("data.yaml", include_str!("../../../policies/erp/data.yaml")),
    ("roles.yaml", include_str!("../../../policies/erp/roles.yaml")),
    ("policies.yaml", include_str!("../../../policies/erp/policies.yaml")),
    ("users.yaml", include_str!("../../../policies/erp/users.yaml")),
    ("order_form.sql", include_str!("../../../policies/erp/order_form.sql")),
];
/// Of every user in the example policy.
const PASSWORD: &str = "demo";

const QUERY: &str = "SELECT o.id, c.name, c.email, c.credit_limit, o.total\n  FROM sales_orders o JOIN customers c ON c.id = o.customer_id ORDER BY o.id";
const TOUR: [(&str, &str, &str); 5] = [
    ("alice", "Alice is a sales rep. She sees her own customers, with emails masked and no credit limits.", QUERY),
    ("victor", "Victor works for an outside vendor. The same query shows only the orders that he supplies.", QUERY),
    ("carol", "Carol is the credit manager. She sees every order, and the protected fields.", QUERY),
    (
        "bob",
        "Bob, another sales rep, may inspect. He asks what the database gets when he reads order lines.",
        "EXPLAIN (REWRITE) SELECT item_id, quantity FROM sales_lines",
    ),
    (
        "alice",
        "Alice tries to enter an order for someone else's customer.",
        "INSERT INTO sales_orders (customer_id, total) VALUES (3, 990)",
    ),
];

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let mut stop = Box::pin(stop_signal()?);
    say("Starting a throwaway PostgreSQL with a small trading company in it...");
    let postgres = Postgres::start()?;
    database(&postgres.url("postgres"))?.get().await?.batch_execute("CREATE DATABASE erp").await?;
    database(&postgres.url("erp"))?
        .get()
        .await?
        .batch_execute(COMPANY)
        .await
        .context("cannot load the example company")?;
    let policy = tempfile::Builder::new().prefix("rowgate-policy-").tempdir()?;
    POLICY.iter().try_for_each(|(name, text)| std::fs::write(policy.path().join(name), text))?;
    let options = Options::small(policy.path().to_owned());
    let proxy = Proxy::start(options, upstream(&postgres.url("erp"))?).await?;
    let listener = match Listener::bind(if arguments.keep { "127.0.0.1:6543" } else { "127.0.0.1:0" }).await {
        Ok(listener) => listener,
        Err(_) => Listener::bind("127.0.0.1:0").await?,
    };
    let address = listener.address()?;
    let url = |user: &str| format!("postgres://{user}:{PASSWORD}@{address}/erp");
    let serving = tokio::spawn(listener.serve(proxy, std::future::pending()));
    for (user, story, sql) in TOUR {
        let (client, connection) = tokio_postgres::connect(&url(user), NoTls).await?;
        tokio::spawn(connection);
        say(format!("\n{story}\n\n{user}=> {sql};\n\n{}", answer(&client, sql).await?));
    }
    if arguments.keep {
        super::start_logging("warn")?;
        say("\nThe proxy stays up until Ctrl-C. Try:\n");
        ["alice", "victor", "carol", "bob", "admin"].iter().for_each(|user| say(format!("  psql {}", url(user))));
        say(format!("\nChanges to the policy in {} take effect when you save them.", policy.path().display()));
        stop.as_mut().await;
    }
    serving.abort();
    say(if arguments.keep {
        "\nCleaning up."
    } else {
        "\nCleaning up. To try it yourself with psql, run the demo with --keep."
    });
    Ok(ExitCode::SUCCESS)
}

async fn answer(client: &Client, sql: &str) -> anyhow::Result<String> {
    let messages = match client.simple_query(sql).await {
        Ok(messages) => messages,
        Err(error) => {
            let refusal =
                error.as_db_error().filter(|it| it.code().code() == crate::error::sqlstate::INSUFFICIENT_PRIVILEGE);
            return refusal
                .map(|it| format!("ERROR 42501: {}", it.message()))
                .ok_or_else(|| anyhow::anyhow!("{error:?}"));
        }
    };
    let row = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::RowDescription(columns) => Some(columns.iter().map(|it| it.name().to_owned()).collect()),
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL").to_owned()).collect())
        }
        _ => None,
    };
    let mut rows = messages.iter().filter_map(row);
    let heading: Vec<String> = rows.next().unwrap_or_default();
    Ok(table(&heading, rows))
}
