//! Has the server say when a known relation changes, at next to no cost.
//!
//! The server parses a prepared statement anew whenever a relation that it names is invalidated, and a `regclass` constant names
//! one without locking it. The literal `'now'` is evaluated by the parser, so its value tells when that last happened.

use std::collections::HashSet;

use tokio_postgres::{Client, Error, Statement};

use crate::catalog::Oid;

pub struct Watch {
    statement: Statement,
    relations: HashSet<Oid>,
    parsed_at: String,
}

impl Watch {
    /// Its first answer is always that something has changed, which covers the time before it was prepared.
    pub async fn prepare(client: &Client, relations: HashSet<Oid>) -> Result<Self, Error> {
        let mut sql = "SELECT 'now'::pg_catalog.timestamptz::pg_catalog.text WHERE true OR ARRAY[NULL".to_owned();
        sql.extend(relations.iter().map(|oid| format!(", '{oid}'::pg_catalog.regclass")));
        sql.push_str("] IS NULL");
        Ok(Self { statement: client.prepare(&sql).await?, relations, parsed_at: String::new() })
    }

    pub fn covers(&self, relation: Oid) -> bool {
        self.relations.contains(&relation)
    }

    pub async fn has_fired(&mut self, client: &Client) -> Result<bool, Error> {
        let parsed_at: String = client.query_one(&self.statement, &[]).await?.try_get(0)?;
        Ok(std::mem::replace(&mut self.parsed_at, parsed_at) != self.parsed_at)
    }
}
