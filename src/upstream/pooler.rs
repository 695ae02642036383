//! Notices a transaction pooler between Rowgate and the database.
//!
//! Rowgate keeps each client's settings and statements on a server connection. Behind such a pooler they would land on another
//! client's backend. A session pooler, or a provider's gateway, does no harm.

use std::collections::HashSet;
use std::time::Duration;

use super::server::ServerConnection;
use super::{Upstream, UpstreamError};

/// Which of two connections asks next. A pooler that hands out its newest backend gives the second connection the first one's.
/// One that takes turns gives a connection another backend when it asks twice.
const TURNS: [usize; 12] = [0, 0, 1, 1, 0, 1, 0, 0, 1, 1, 1, 0];
/// A session pooler with no backend to spare keeps the second connection waiting.
const PATIENCE: Duration = Duration::from_secs(3);

pub async fn refuse_transaction_pooler(upstream: &Upstream, first: &mut ServerConnection) -> Result<(), UpstreamError> {
    let mut second = tokio::time::timeout(PATIENCE, upstream.connect(Some("rowgate"))).await.ok().and_then(Result::ok);
    let mut backends = [HashSet::from([first.vitals.pid().to_string()]), HashSet::new()];
    for turn in TURNS {
        let Some(server) = (if turn == 0 { Some(&mut *first) } else { second.as_mut() }) else { continue };
        let mut state = server.state.take().unwrap_or_default();
        let pid = server.ask(&mut state, "SELECT pg_catalog.pg_backend_pid()").await?;
        server.state = Some(state);
        backends.get_mut(turn).into_iter().for_each(|it| it.extend(pid.clone()));
    }
    let [own, other] = &backends;
    if own.len() > 1 || other.len() > 1 || !own.is_disjoint(other) {
        return Err(UpstreamError::Refused(
            "the upstream is a transaction pooler, such as PgBouncer in transaction mode: it moves a connection between \
             backends, so one user's settings and statements could reach another; connect to the database itself or to a \
             session pooler, and pool with --pool-mode transaction"
                .to_owned(),
        ));
    }
    Ok(())
}
