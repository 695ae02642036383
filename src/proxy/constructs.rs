//! The cache of constructs' values.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Proxy;
use crate::access::{Access, Rules};
use crate::catalog::{Column, Relation, SearchPath};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::policy::{Refresh, array_text_with_nulls};
use crate::rewrite::{Request, Style};

/// With more rows, the construct goes into each statement as a subquery.
const MAX_ROWS: usize = 1_000;
const CACHE_BYTES: u64 = 64 << 20;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ConstructKey {
    policy: u64,
    id: usize,
    /// For one that is computed once for each session.
    client: Option<u32>,
    /// All that its placeholders can stand for.
    names: [Option<String>; 3],
    attributes: BTreeMap<usize, String>,
}

impl ConstructKey {
    pub fn new(access: &Access, id: usize, client: u32) -> Self {
        let identity = &access.identity;
        let is_per_session =
            access.rules.policy.constructs.get_index(id).is_some_and(|(_, it)| it.refresh == Refresh::PerSession);
        let names = [Some(identity.user.clone()), Some(identity.login.clone()), identity.context.clone()];
        Self {
            policy: access.rules.policy_version,
            id,
            client: is_per_session.then_some(client),
            names,
            attributes: identity.attributes.clone(),
        }
    }
}

pub struct Computed {
    /// Each as an array's text. None if there are too many rows, or a table is locked.
    pub columns: Option<Vec<String>>,
    expires: Option<Instant>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<ConstructKey, Arc<Computed>> for BySize {
    fn weight(&self, key: &ConstructKey, computed: &Arc<Computed>) -> u64 {
        let texts = computed.columns.iter().flatten().chain(key.attributes.values()).chain(key.names.iter().flatten());
        512 + texts.map(|it| it.len() as u64).sum::<u64>()
    }
}

pub struct Constructs(Cache<ConstructKey, Arc<Computed>, BySize>);

impl Default for Constructs {
    fn default() -> Self {
        Self(Cache::with_weighter(20_000, CACHE_BYTES, BySize))
    }
}

impl Constructs {
    pub fn get(&self, key: &ConstructKey) -> Option<Arc<Computed>> {
        self.0.get(key).filter(|it| it.expires.is_none_or(|at| at > Instant::now()))
    }

    pub fn clear(&self) {
        self.0.clear();
    }
}

/// The types of cached values were found when the policy was loaded, and may no longer hold.
pub fn has_retyped_construct_input(rules: &Rules) -> bool {
    let is_named = |table: &Relation| {
        let name = table.name.name.to_lowercase();
        rules.policy.constructs.values().any(|it| it.sql.to_lowercase().contains(&name))
    };
    let kind = |column: &Column| (column.type_oid, column.collation.as_ref().map(|it| it.name.clone()));
    let is_retyped = |old: &&Relation| {
        let new = rules.catalog.relation_named(&old.name);
        old.columns.iter().any(|old| new.and_then(|it| it.column(&old.name)).is_some_and(|new| kind(new) != kind(old)))
    };
    rules.loaded.relations().filter(is_retyped).any(is_named)
}

impl Proxy {
    /// Cancel safe. A query that has started runs on, so that nobody gets a connection that is still busy with it.
    pub(super) async fn compute_construct(
        self: Arc<Self>,
        key: ConstructKey,
        access: Arc<Access>,
    ) -> SqlResult<Arc<Computed>> {
        let turn = self.database.turn_for_query().await;
        let computing = tokio::spawn(async move {
            let _turn = turn;
            self.read_construct(&key, &access).await
        });
        computing.await.map_err(SqlError::internal)?
    }

    /// On a connection of Rowgate's own, so that a client's uncommitted rows never reach the cache.
    async fn read_construct(&self, key: &ConstructKey, access: &Access) -> SqlResult<Arc<Computed>> {
        let constructs = &access.rules.policy.constructs;
        let (name, construct) =
            constructs.get_index(key.id).ok_or_else(|| SqlError::internal("a construct was lost"))?;
        let request = Request::standalone(access, SearchPath::for_policies(), Style::Wire);
        let query = self.rewriter.policy_query(request, &construct.sql)?.with_values(access, &[])?;
        let started = Instant::now();
        let read =
            self.database.read_rows(&format!("SELECT * FROM ({}) AS construct LIMIT {}", &*query, MAX_ROWS + 1)).await;
        if read.as_ref().is_err_and(|it| it.is_locked()) {
            // As a subquery it waits in the client's own transaction, where the server can see who waits for whom.
            return Ok(Arc::new(Computed { columns: None, expires: None }));
        }
        let (width, rows) = read.map_err(|error| {
            // The cause can quote rows that the user may not see.
            tracing::error!(construct = ?name, %error, "a construct's query failed");
            SqlError::new(
                sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!("construct \"{name}\" could not be computed"),
            )
            .with_hint("The proxy's log has the cause.")
        })?;
        let columns = (rows.len() <= MAX_ROWS)
            .then(|| (0..width).map(|column| array_text_with_nulls(rows.iter().map(|row| row.get(column)))).collect());
        let expires = match construct.refresh {
            Refresh::Every(interval) => Some(started + interval),
            _ => None,
        };
        let computed = Arc::new(Computed { columns, expires });
        self.constructs.0.insert(key.clone(), Arc::clone(&computed));
        Ok(computed)
    }
}
