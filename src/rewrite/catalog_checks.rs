//! Queries that run just before a statement, in its transaction, and fail if its rewrite rests on an outdated catalog.
//!
//! A statement that waits for a migration's lock runs as soon as that commits, before Rowgate can hear of the change.

use super::plan::{CHECK_MARKER, Check, Findings};
use super::template::ServerSql;
use crate::catalog::{Catalog, Oid, Relation, RelationKind};
use crate::error::{SqlError, sqlstate};
use crate::names::quote_text;

const IS: &str = "OPERATOR(pg_catalog.=)";

/// An older snapshot still shows a replaced row, with an `xmax` that is no older than the snapshot. So does a change that was rolled
/// back, and `pg_xact_status` tells the two apart. That needs `xmax` as a 64-bit id, so its distance from the snapshot's oldest id is
/// added to that one.
const IS_NOT_REPLACED: &str = "(SELECT CASE \
    WHEN pg_catalog.current_setting('transaction_isolation') OPERATOR(pg_catalog.=) 'read committed' \
    OR pg_catalog.age(xmax) OPERATOR(pg_catalog.>) pg_catalog.age(oldest::pg_catalog.xid) THEN true \
    ELSE pg_catalog.pg_xact_status((oldest::pg_catalog.text::pg_catalog.int8 OPERATOR(pg_catalog.+) pg_catalog.age(oldest::pg_catalog.xid) \
    OPERATOR(pg_catalog.-) pg_catalog.age(xmax))::pg_catalog.text::pg_catalog.xid8) OPERATOR(pg_catalog.=) 'aborted' END \
    FROM pg_catalog.pg_snapshot_xmin(pg_catalog.pg_current_snapshot()) oldest)";

/// What follows the marker where a name has passed to another relation.
pub(super) const NAME_CHECK: &str = "names";

/// A query of WITH that nothing reads is never run, and still takes its locks, so no change can come in between.
fn with_locks(relations: &[&Relation]) -> String {
    let reads: Vec<String> = relations.iter().map(|it| format!("SELECT FROM {}", it.name.to_sql())).collect();
    format!("WITH locks AS ({})", reads.join(" UNION ALL "))
}

fn resolves_to(name: &str, oid: Oid) -> String {
    format!("{}::pg_catalog.regclass::pg_catalog.oid {IS} '{oid}'", quote_text(name))
}

pub(super) fn outdated(what: impl Into<String>) -> SqlError {
    SqlError::new(sqlstate::SERIALIZATION_FAILURE, what).with_hint("Run the transaction again.")
}

impl Findings {
    /// After `ALTER TABLE open RENAME TO old; CREATE VIEW open AS TABLE secrets`, the name would lead to `secrets` unfiltered.
    /// Nearly every statement names a table, so this one is sent only while such a migration is under way.
    pub fn name_check(&self, catalog: &Catalog) -> Option<ServerSql> {
        let named: Vec<&Relation> = self.named_relations.iter().filter_map(|it| catalog.relation(*it)).collect();
        let same: Vec<String> = named.iter().map(|it| resolves_to(&it.name.to_sql(), it.oid)).collect();
        (!named.is_empty()).then(|| {
            ServerSql(format!(
                "{} SELECT pg_catalog.concat('{CHECK_MARKER}{NAME_CHECK} ', pg_catalog.count(*))::pg_catalog.int4 HAVING NOT ({})",
                with_locks(&named),
                same.join(" AND ")
            ))
        })
    }

    /// A view over open tables is left to the server, which takes the definition that it has by then. After
    /// `CREATE OR REPLACE VIEW v AS TABLE secrets`, that would read `secrets` unfiltered.
    pub(super) fn add_view_check(&mut self, catalog: &Catalog) {
        let named: Vec<&Relation> = self.named_views.iter().filter_map(|it| catalog.relation(*it)).collect();
        let Some(first) = named.first() else { return };
        let beneath = |it: &&'_ Relation| it.kind == RelationKind::View;
        let mut all: Vec<&Relation> =
            named.iter().copied().filter(beneath).flat_map(|it| catalog.sources(it)).collect();
        all.extend(&named);
        all.sort_by_key(|it| it.oid);
        all.dedup_by_key(|it| it.oid);
        let is_same = |relation: &&Relation| {
            let (oid, revision) = (relation.oid, relation.view.as_ref()?.revision);
            // Another view may have taken its name.
            let name = if self.named_views.contains(&oid) { relation.name.to_sql() } else { oid.to_string() };
            Some(format!("ev_class {IS} '{oid}' AND {} AND xmin {IS} '{revision}'", resolves_to(&name, oid)))
        };
        let same: Vec<String> = all.iter().filter_map(is_same).collect();
        self.view_check = Some(ServerSql(format!(
            "{} SELECT pg_catalog.concat('{CHECK_MARKER}{} ', pg_catalog.count(*))::pg_catalog.int4 \
             FROM pg_catalog.pg_rewrite WHERE ({}) AND ev_type {IS} '1' AND {IS_NOT_REPLACED} \
             HAVING pg_catalog.count(*) OPERATOR(pg_catalog.<>) {}",
            with_locks(&named),
            self.checks.len(),
            same.join(" OR "),
            same.len()
        )));
        let which = if same.len() == 1 { first.describe() } else { "a view that the statement reads".to_owned() };
        self.checks.push(Check::Failed(outdated(format!("{which} has just been redefined"))));
    }
}
