//! Keeps the rules' catalog equal to the database's, on a connection of its own.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::Proxy;
use super::constructs::has_retyped_construct_input;
use crate::access::Rules;
use crate::catalog::{Catalog, CatalogError, Follower};
use crate::loading::LoadError;
use crate::upstream::{OwnConnection, OwnPool, PROMPT, Retirement, Role, UpstreamError};

/// On a new connection, where no second try follows.
const LONGEST_GLANCE: Duration = Duration::from_secs(15);
/// Between tries to replace a connection that is past its lifetime.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_READ: Duration = Duration::from_secs(60);

pub struct Following {
    follower: Follower,
    connection: Option<OwnConnection>,
    retirement: Retirement,
    /// Of the last look that someone waited for.
    last_began: Instant,
    last_renewal: Instant,
}

impl Following {
    pub fn new(database: &OwnPool, retirement: Retirement) -> Self {
        let follower = Follower::new(database.upstream().custom_settings());
        Self { follower, connection: None, retirement, last_began: Instant::now(), last_renewal: Instant::now() }
    }

    /// The connection that was kept may have died, gone silent or ceased to fit. Only a new one's failure counts.
    pub async fn look(&mut self, database: &OwnPool, is_waiting: bool) -> Result<Arc<Catalog>, LoadError> {
        self.last_began = if is_waiting { Instant::now() } else { self.last_began };
        let age = self.connection.as_ref().map(|it| OwnConnection::metrics(it).age());
        // The old one stays until there is a new one: a server that is full would give none.
        if age.is_some_and(|it| self.retirement.is_due(it, Duration::ZERO))
            && !is_waiting
            && self.last_renewal.elapsed() >= RENEWAL_INTERVAL
        {
            self.last_renewal = Instant::now();
            if let Ok(Ok(new)) = timeout(PROMPT, database.get()).await {
                self.connection.replace(new).into_iter().for_each(OwnPool::discard);
                self.follower.forget_connection();
            }
        }
        if let Some(kept) = self.connection.take() {
            match self.look_through(kept, database, PROMPT, is_waiting).await {
                Ok(catalog) => return Ok(catalog),
                Err(error) => {
                    tracing::warn!(error = %with_causes(error), "reconnecting to follow the database's schema")
                }
            }
        }
        self.follower.forget_connection();
        self.look_through(database.get().await?, database, LONGEST_GLANCE, is_waiting).await
    }

    async fn look_through(
        &mut self,
        mut client: OwnConnection,
        database: &OwnPool,
        patience: Duration,
        is_waiting: bool,
    ) -> Result<Arc<Catalog>, LoadError> {
        let Ok(glance) = timeout(patience, self.follower.glance(&client, is_waiting)).await else {
            return Err(database.give_up_on(client).into());
        };
        let role = glance.map(|it| Role { is_standby: it.is_standby, is_read_only: it.is_read_only });
        if role.as_ref().is_ok_and(|it| !database.upstream().accepts(*it)) {
            database.start_afresh(client);
            return Err(UpstreamError::Refused("the server no longer fits target_session_attrs".to_owned()).into());
        }
        let reading = async {
            role?;
            let catalog = self.follower.catch_up(&mut client).await?;
            self.follower.keep_watch(&client).await?;
            Ok::<_, CatalogError>(catalog)
        };
        match timeout(LONGEST_READ, reading).await {
            Ok(Ok(catalog)) => {
                self.connection = Some(client);
                Ok(catalog)
            }
            Ok(Err(error)) => {
                OwnPool::discard(client);
                Err(error.into())
            }
            Err(_) => Err(database.give_up_on(client).into()),
        }
    }
}

pub fn with_causes(error: LoadError) -> String {
    format!("{:#}", anyhow::Error::from(error))
}

fn move_to(rules: &mut Rules, catalog: &Arc<Catalog>) {
    rules.catalog = Arc::clone(catalog);
    if has_retyped_construct_input(rules) {
        rules.cached_constructs = Arc::default();
    }
}

impl Proxy {
    /// Returns after a look that began no earlier than this call. Callers share looks. Cancel safe.
    pub(super) async fn follow_catalog(self: Arc<Self>) {
        let asked = Instant::now();
        let looking = tokio::spawn(async move {
            let mut following = self.following.lock().await;
            if following.last_began < asked {
                let _ = self.take_a_look(&mut following, true).await;
            }
        });
        let _ = looking.await;
    }

    pub(super) async fn current_catalog(&self) -> Result<Arc<Catalog>, LoadError> {
        self.take_a_look(&mut *self.following.lock().await, true).await
    }

    pub(super) async fn poll_catalog(self: Arc<Self>) {
        let _ = self.take_a_look(&mut *self.following.lock().await, false).await;
    }

    async fn take_a_look(&self, following: &mut Following, is_waiting: bool) -> Result<Arc<Catalog>, LoadError> {
        let found = following.look(&self.database, is_waiting).await;
        if let Some(catalog) = found.as_ref().ok().filter(|it| !Arc::ptr_eq(it, &self.rules.load().catalog)) {
            self.rules.rcu(|rules| rules.changed(|rules| move_to(rules, catalog)));
            tracing::info!("the database's schema has changed");
        }
        match (self.catalog_is_stale.swap(found.is_err(), Ordering::Relaxed), &found) {
            (false, Err(error)) => {
                let cause = std::error::Error::source(error).map(|it| format!(": {it}")).unwrap_or_default();
                tracing::error!(error = %format!("{error}{cause}"), "cannot follow the database's schema; refusing statements");
            }
            (true, Ok(_)) => tracing::info!("following the database's schema again"),
            _ => {}
        }
        found
    }

    /// The catalog may have moved on while the new rules were loaded. It must never go back.
    pub(super) fn install(&self, new: &Rules) {
        self.rules.rcu(|old| new.changed(|rules| move_to(rules, &old.catalog)));
    }

    /// Whether a name may by now mean another relation than it does in `catalog`. A migration that bypasses Rowgate is not seen.
    pub(super) fn may_have_renamed(&self, catalog: &Arc<Catalog>) -> bool {
        // In this order, since a migration that ends first replaces the catalog and then lets go.
        let is_under_way = Arc::strong_count(&self.renamings) > 1;
        std::sync::atomic::fence(Ordering::Acquire);
        is_under_way || !Arc::ptr_eq(catalog, &self.rules.load().catalog)
    }

    pub(super) fn catalog_is_stale(&self) -> bool {
        self.catalog_is_stale.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::demo::postgres::Postgres;
    use crate::loading::read_catalog;
    use crate::upstream::Upstream;

    #[tokio::test]
    async fn after_each_migration_the_followed_catalog_is_what_a_full_read_gives() {
        let postgres = Postgres::start().unwrap();
        let database = OwnPool::new(Arc::new(Upstream::parse(&postgres.url("postgres")).unwrap())).unwrap();
        let (migrator, mut following) =
            (database.get().await.unwrap(), Following::new(&database, Retirement::default()));
        let tables =
            "CREATE TABLE notes (id int, body text); CREATE TABLE open (LIKE notes); CREATE TABLE still (id serial)";
        migrator.batch_execute(tables).await.unwrap();
        for step in include_str!("../../tests/cases/migrations.sql").lines().filter(|it| !it.starts_with("--")) {
            // The second look finds nothing, so that the next relies on the watch and the small catalogs.
            let before = following.look(&database, true).await.unwrap();
            migrator.batch_execute("CREATE TEMPORARY TABLE passing (id serial); DROP TABLE passing").await.unwrap();
            assert!(Arc::ptr_eq(&before, &following.look(&database, true).await.unwrap()), "before {step}");
            migrator.batch_execute(&step.replace("pg_sleep", "abs")).await.unwrap();
            let (followed, whole) =
                (following.look(&database, true).await.unwrap(), read_catalog(&database).await.unwrap());
            assert!(!whole.awaits_lock() && whole.relations().all(|it| it.unread.is_none()), "{step}");
            whole.relations().for_each(|it| assert_eq!(followed.relation(it.oid), Some(it), "{step}"));
            whole.snapshot.functions.iter().for_each(|it| assert_eq!(followed.function(it.oid), Some(&**it), "{step}"));
            assert!(followed.snapshot == whole.snapshot, "{step}");
            if step.starts_with("ALTER TABLE") {
                let [then, now] = [&before, &followed].map(|it| it.relation_in("public", "still").unwrap());
                assert!(std::ptr::eq(then, now), "another table was read again after {step}");
            }
        }
    }
}
