//! Keeps a catalog equal to a live database's, by reading only what has changed. It never waits for a table's lock.
//!
//! Each step is dearer and rarer than the one before:
//! 1. `glance`: has any transaction ended, and has the `watch` fired?
//! 2. `stamps`: which objects have other catalog rows than before?
//! 3. `objects`: read those, without the SQL that they hold.
//! 4. `definitions`: have that SQL printed. An object stays `unread` until this succeeds.

mod definitions;
mod objects;
mod stamps;
mod watch;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_postgres::{Client, IsolationLevel, Transaction};

use self::definitions::Pending;
use self::objects::Objects;
use self::stamps::{Stamps, Sweep};
use self::watch::Watch;
use super::{Catalog, CatalogError, Snapshot};

/// All catalogs are summed this often under traffic, in case a change reaches neither the watch nor a small catalog.
const THOROUGH_INTERVAL: Duration = Duration::from_secs(60);
const NEW_RELATIONS_INTERVAL: Duration = Duration::from_secs(5);

/// Its methods are cancel safe, though the connection is then of no more use.
pub struct Follower {
    /// The custom settings that the connection string gives the account.
    given_settings: BTreeSet<String>,
    stamps: Stamps,
    header: Option<Snapshot>,
    objects: Objects,
    pending: Pending,
    catalog: Option<Arc<Catalog>>,
    /// The objects may differ from `catalog`.
    is_ahead: bool,
    watch: Option<Watch>,
    /// Which transactions had ended at the last glance.
    transactions: String,
    due: Sweep,
    /// When a transaction was first seen to have ended since the last sweep that would show a new relation.
    may_have_grown_since: Option<Instant>,
    last_thorough: Instant,
}

/// What the server is at this moment.
pub struct Glance {
    pub is_standby: bool,
    pub is_read_only: bool,
}

impl Follower {
    pub fn new(given_settings: BTreeSet<String>) -> Self {
        Self {
            given_settings,
            stamps: Stamps::default(),
            header: None,
            objects: Objects::default(),
            pending: Pending::default(),
            catalog: None,
            is_ahead: false,
            watch: None,
            transactions: String::new(),
            due: Sweep::All,
            may_have_grown_since: None,
            last_thorough: Instant::now(),
        }
    }

    /// The watch lives on one connection. This must be called before another is used.
    pub fn forget_connection(&mut self) {
        (self.watch, self.due) = (None, Sweep::All);
    }

    /// Finds out whether `catch_up` has anything to look for. It takes the server some microseconds.
    /// If someone `is_waiting`, a new relation is looked for at once.
    pub async fn glance(&mut self, client: &Client, is_waiting: bool) -> Result<Glance, CatalogError> {
        let sql = "SELECT pg_catalog.concat(pg_catalog.pg_current_snapshot(), pg_catalog.pg_last_wal_replay_lsn()), \
            pg_catalog.pg_is_in_recovery(), pg_catalog.current_setting('default_transaction_read_only')::pg_catalog.bool";
        let row = client.query_typed_one(sql, &[]).await?;
        let transactions: String = row.try_get(0)?;
        if std::mem::replace(&mut self.transactions, transactions) != self.transactions {
            let is_time = self.last_thorough.elapsed() > THOROUGH_INTERVAL;
            self.due = self.due.max(if is_time { Sweep::All } else { Sweep::Small });
            self.may_have_grown_since.get_or_insert_with(Instant::now);
        }
        if self.may_have_grown_since.take_if(|at| is_waiting || at.elapsed() >= NEW_RELATIONS_INTERVAL).is_some() {
            self.due = self.due.max(Sweep::NewRelations);
        }
        let is_quiet = match &mut self.watch {
            Some(watch) => !watch.has_fired(client).await?,
            None => false,
        };
        self.due = if is_quiet { self.due } else { Sweep::All };
        Ok(Glance { is_standby: row.try_get(1)?, is_read_only: row.try_get(2)? })
    }

    /// The catalog as it is now. It is the same `Arc` as the last time if nothing differs.
    pub async fn catch_up(&mut self, client: &mut Client) -> Result<Arc<Catalog>, CatalogError> {
        let mut with_faulty = false;
        if self.due > Sweep::Nothing {
            let (transaction, search_path) = begin(client).await?;
            if self.due == Sweep::All || !self.stamps.differing(&transaction, self.due).await?.is_empty() {
                self.read_changes(&transaction, &search_path).await?;
                with_faulty = true;
            }
            transaction.commit().await?;
            self.due = Sweep::Nothing;
        }
        let was_ahead = std::mem::replace(&mut self.is_ahead, true);
        self.is_ahead = self.pending.read(client, &mut self.objects, with_faulty).await? > 0 || was_ahead;
        self.publish()
    }

    /// Without this, each `glance` has all catalogs summed.
    pub async fn keep_watch(&mut self, client: &Client) -> Result<(), CatalogError> {
        let mut known = self.objects.relations.keys().copied();
        if !self.watch.as_ref().is_some_and(|watch| known.all(|it| watch.covers(it))) {
            self.watch = Some(Watch::prepare(client, self.objects.relations.keys().copied().collect()).await?);
        }
        Ok(())
    }

    async fn read_changes(&mut self, transaction: &Transaction<'_>, search_path: &str) -> Result<(), CatalogError> {
        let (changes, stamps) = self.stamps.changes(transaction).await?;
        let mut update = self.objects.read_update(transaction, changes, search_path).await?;
        if let Some(mut header) = update.header.take() {
            let custom = self.given_settings.iter().filter(|it| !header.settings.contains_key(*it));
            header.account_settings.extend(custom.cloned());
            let is_news = self.header.as_ref().is_none_or(|it| it.server_version != header.server_version);
            if is_news && header.is_of_untested_server() {
                tracing::warn!(
                    "PostgreSQL {} is newer than any that Rowgate was tested on; every policy stays at its table's scan, which is slower",
                    header.server_version / 10_000
                );
            }
            self.header = Some(header);
        }
        self.pending.add(&update);
        self.objects.apply(update);
        self.stamps.adopt(stamps);
        (self.is_ahead, self.last_thorough) = (true, Instant::now());
        Ok(())
    }

    fn publish(&mut self) -> Result<Arc<Catalog>, CatalogError> {
        if let Some(catalog) = self.catalog.as_ref().filter(|_| !self.is_ahead) {
            return Ok(Arc::clone(catalog));
        }
        for (oid, relation) in &mut self.objects.relations {
            if relation.unread.as_ref() != self.pending.about(*oid) {
                Arc::make_mut(relation).unread = self.pending.about(*oid).cloned();
            }
        }
        let snapshot = Snapshot {
            relations: self.objects.relations.values().cloned().collect(),
            types: self.objects.types.values().cloned().collect(),
            functions: self.objects.functions.values().cloned().collect(),
            ..self.header.clone().ok_or(CatalogError::Empty)?
        };
        self.is_ahead = false;
        let unchanged = self.catalog.take().filter(|it| it.snapshot == snapshot);
        Ok(Arc::clone(self.catalog.insert(unchanged.unwrap_or_else(|| Arc::new(Catalog::new(snapshot))))))
    }
}

/// One snapshot, in which names are printed with their schemas. Also returns the connection's usual search path.
async fn begin(client: &mut Client) -> Result<(Transaction<'_>, String), CatalogError> {
    let transaction = client.build_transaction().isolation_level(IsolationLevel::RepeatableRead);
    let transaction = transaction.read_only(true).start().await?;
    let sql = "SELECT pg_catalog.current_setting('search_path'), pg_catalog.current_setting('server_version_num')::pg_catalog.oid";
    let row = transaction.query_typed_one(sql, &[]).await?;
    super::load::check_version(row.try_get(1)?)?;
    let setup = "SET LOCAL search_path = ''; SET LOCAL jit = off; SET LOCAL max_parallel_workers_per_gather = 0; \
        SET LOCAL statement_timeout = 0";
    transaction.batch_execute(setup).await?;
    Ok((transaction, row.try_get(0)?))
}
